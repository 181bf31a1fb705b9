"""Support for a caller's JAX settings: strict promotion, meshes with explicit axes, and ``shard_map``."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxcensor._numerics.pytree import Tree, with_leaves

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def standard_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A function that broadcasts and promotes as NumPy does, even if its caller has made JAX strict.

    A rule for a derivative needs this too, because JAX calls it after the function has returned.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return call


def mesh_of(tree: Any) -> Any:
    """The abstract mesh of the context, or else of the leaves. It is empty if they are on one device."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    context = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in meshes if not mesh.empty), context) if context.empty else context


def placed_by_xla(function: Callable[Arguments, Result], spec: Any = None) -> Callable[Arguments, Result]:
    """A function inside which explicit mesh axes are automatic. JAX cannot type our loops and gathers on explicit ones.

    Its results are sharded by ``spec``, or else are whole on every device.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if not (mesh := mesh_of((arguments, options))).explicit_axes:
            return function(*arguments, **options)
        leaves = jax.tree.leaves((arguments, options))

        def of_arrays(arrays: dict[int, Any]) -> Result:
            own, own_options = with_leaves((arguments, options), arrays)
            return function(*own, **own_options)

        automatic = jax.sharding.auto_axes(of_arrays, axes=mesh.explicit_axes, out_sharding=spec or jax.P())
        with jax.sharding.use_abstract_mesh(mesh):
            return automatic({place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)})

    return call


def can_split(mesh: Any) -> bool:
    """Whether a ``shard_map`` may take all the axes of a mesh. If a ``vmap`` holds one, JAX tells only by refusing."""
    identity = jax.shard_map(lambda x: x, mesh=mesh, in_specs=jax.P(mesh.axis_names), out_specs=jax.P(mesh.axis_names))
    try:
        jax.eval_shape(identity, jax.ShapeDtypeStruct((mesh.size,), bool))
    except ValueError:
        return False
    return not mesh.manual_axes


def types_vary() -> bool:
    """Whether this runs inside a ``shard_map`` whose types record which values differ between devices."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return bool(axes and varying_axes(jax.lax.pcast(np.int32(0), axes, to="varying")))


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of a ``shard_map`` along which any leaf differs between devices."""
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


def vary(tree: Tree, axes: frozenset[Any]) -> Tree:
    """Every leaf, typed as differing along these axes."""
    cast = lambda leaf, missing: jax.lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf
    return jax.tree.map(lambda leaf: cast(leaf, axes - varying_axes(leaf)), tree)


def vary_alike(tree: Tree) -> Tree:
    """Under ``shard_map``, make all leaves vary along the same axes, as a custom derivative rule requires."""
    return vary(tree, varying_axes(tree)) if types_vary() else tree


def unchecked(function: Callable[[], Tree], inputs: Any) -> Tree:
    """Run another library's loops, which ``shard_map`` would refuse, on ``inputs``. The result has no derivative."""
    if not types_vary() or not (axes := varying_axes(inputs)):
        return function()
    return vary(jax.shard_map(function, in_specs=(), out_specs=jax.P(), check_vma=False)(), axes)
