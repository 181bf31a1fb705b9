"""Broadcasting for functions that are written for one element of a batch, and the choice of their precision."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcensor._numerics import loops
from jaxcensor._numerics.caller import mesh_of, placed_by_xla, standard_promotion, vary_alike
from jaxcensor._numerics.devices import DevicePolicy, is_direct, is_traced, kernel
from jaxcensor._numerics.pytree import Tree, as_leaf, event_ranks, flatten, with_leaves
from jaxcensor._numerics.tangents import as_operands, as_tangent, float_leaves, moving_leaves

_FEW = 256
Shape: TypeAlias = int | Sequence[int]
_warned_of_rounding = False


def is_key(leaf: Any) -> bool:
    """Whether an array holds random keys."""
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def leaf_batch_shapes(tree: Any) -> list[tuple[int, ...]]:
    """The batch axes of each leaf."""
    shapes = (np.shape(leaf) for leaf in jax.tree.leaves(tree))
    return [shape[: max(len(shape) - rank, 0)] for shape, rank in zip(shapes, event_ranks(tree), strict=True)]


def batch_shape(tree: Any) -> tuple[int, ...]:
    """The shape that the batch axes of all leaves broadcast to."""
    shapes = leaf_batch_shapes(tree)
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        paths = (path for path, _ in jax.tree.leaves_with_path(tree))
        named = [
            f"{getattr(p[-1], 'name', 'argument')} {shape}" for p, shape in zip(paths, shapes, strict=True) if shape
        ]
        raise ValueError(f"These batch shapes do not broadcast together: {', '.join(named)}") from None


def precision(tree: Any) -> np.dtype:
    """The floating type of a computation on these leaves. Python numbers and integers take that of the others."""
    global _warned_of_rounding
    stated = {
        np.dtype(leaf.dtype)
        for leaf in jax.tree.leaves(tree)
        if hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating) and not getattr(leaf, "weak_type", False)
    }
    default = np.dtype(jax.dtypes.canonicalize_dtype(float))
    if np.dtype(np.float64) not in stated:
        return np.dtype(np.float32) if stated else default
    if default != np.float64 and not _warned_of_rounding:
        _warned_of_rounding = True
        message = (
            "float64 input is rounded to float32. Call jax.config.update('jax_enable_x64', True) first to keep it."
        )
        warnings.warn(message, UserWarning, stacklevel=3)
    return default


def as_floats(tree: Tree) -> Tree:
    """Every leaf, keys apart, as an array of the tree's precision. Host values stay on the host."""
    dtype = precision(tree)

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            with np.errstate(over="ignore"):
                return np.asarray(leaf, dtype)
        if is_key(leaf) or (leaf.dtype == dtype and not leaf.weak_type):
            return leaf
        return jax.lax.convert_element_type(leaf, dtype)

    return vary_alike(jax.tree.map(convert, tree))


def float_type(tree: Any) -> np.dtype:
    """The one type of a tree whose leaves have been through ``as_floats``."""
    numbers = (leaf for leaf in jax.tree.leaves(tree) if not (isinstance(leaf, Array) and is_key(leaf)))
    return np.dtype(jnp.result_type(float, *numbers))


def as_type(tree: Tree, dtype: DTypeLike) -> Tree:
    """Every leaf as a JAX array of this type."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def trace_one(function: Callable[..., Any], *arguments: Any) -> Any:
    """The shapes that a function gives for one element. It raises what the function would, and computes nothing."""
    (leaves, structure), dtype = flatten(arguments), jnp.result_type(float)
    shapes = (np.shape(leaf)[len(batch) :] for leaf, batch in zip(leaves, leaf_batch_shapes(arguments), strict=True))
    types = (leaf.dtype if isinstance(leaf, jax.Array) and is_key(leaf) else dtype for leaf in leaves)
    return _trace(function, structure, tuple(map(jax.ShapeDtypeStruct, shapes, types)))


@functools.lru_cache(maxsize=1024)
def _trace(function: Callable[..., Any], structure: Any, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> Any:
    return jax.eval_shape(standard_promotion(function), *structure.unflatten(leaves))


def on_any_mesh(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """A function of a batch whose arguments may be sharded on explicit axes: all, some, or each in its own way.

    XLA places the work inside, and each batch axis of the results is sharded as the first argument that splits it.
    """
    mesh, shape = mesh_of(arguments), batch_shape(arguments)
    if not mesh.explicit_axes:
        return function(*arguments)
    spec: list[Any] = [None] * len(shape)
    for leaf, own in zip(jax.tree.leaves(arguments), leaf_batch_shapes(arguments), strict=True):
        for axis, names in zip(range(-len(own), 0), jax.typeof(leaf).sharding.spec, strict=False):
            if spec[axis] is None and not set(jax.tree.leaves(names)) & set(jax.tree.leaves(spec)):
                spec[axis] = names
    return placed_by_xla(function, jax.P(*spec))(*arguments)


def vectorize(function: Callable[..., Any], *arguments: Any) -> Any:
    """``broadcast_map`` for a jitted function, whose derivative is taken for one element and then mapped.

    JAX would map first. That fails where one element's status stops the derivative of a parameter that all share.
    """
    pairs = zip(jax.tree.leaves(arguments), leaf_batch_shapes(arguments), strict=True)
    element = [jax.ShapeDtypeStruct(np.shape(leaf)[len(own) :], jax.typeof(leaf).dtype) for leaf, own in pairs]
    # A custom derivative rule cannot see a traced value that a user's function closes over.
    if is_traced(jax.make_jaxpr(function)(*flatten(arguments)[1].unflatten(element)).consts):
        return broadcast_map(function, *arguments)
    return _vectorized(function, as_operands(arguments))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _vectorized(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    return broadcast_map(function, *arguments)


def _vectorized_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    (arguments,), moving = primals, moving_leaves(tangents)

    def one(arguments: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Any, Any]:
        def floats(values: dict[int, Array]) -> tuple[dict[int, Array], Any]:
            result = function(*with_leaves(arguments, values))
            return float_leaves(result), result

        at, along = ({place: jax.tree.leaves(tree)[place] for place in moving} for tree in (arguments, changes))
        return jax.jvp(floats, (at,), (along,), has_aux=True)[1:]

    changes, result = broadcast_map(one, arguments, with_leaves(arguments, moving))
    return result, as_tangent(result, changes)


_vectorized.defjvp(_vectorized_jvp, symbolic_zeros=True)


@standard_promotion
def broadcast_map(function: Callable[..., Any], *arguments: Any) -> Any:
    """Apply a function of scalars over the broadcast batch axes of its arguments.

    A leaf is mapped only along the axes that it has, so work that does not depend on an axis is done once.
    """
    return on_any_mesh(functools.partial(_map_axes, function), arguments)


def _map_axes(function: Callable[..., Any], *arguments: Any) -> Any:
    shape = batch_shape(arguments)
    leaves, structure = flatten(arguments)
    padded = [(1,) * (len(shape) - len(own)) + own for own in leaf_batch_shapes(arguments)]
    mapped = lambda *leaves: function(*structure.unflatten(leaves))
    for axis, size in reversed(list(enumerate(shape))):
        axes = tuple(0 if own[axis] != 1 else None for own in padded)
        mapped = jax.vmap(mapped, in_axes=axes, axis_size=size)
    squeezed = [
        jnp.reshape(leaf, tuple(size for size in own if size != 1) + jnp.shape(leaf)[len(batch) :])
        for leaf, own, batch in zip(leaves, padded, leaf_batch_shapes(arguments), strict=True)
    ]
    return mapped(*squeezed)


def elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of scalars, compiled and made to broadcast."""
    return lambda *arguments: for_each(function, *map(as_leaf, arguments))


def for_each(function: Callable[..., Any], *arguments: Any) -> Any:
    """``vectorize``, compiled once for each function, in the precision of the arguments.

    A direct call on a few elements mostly waits to compile. So on a CPU they go one at a time through code with little
    optimisation, which compiles four times faster and serves batches of every shape.
    """
    arguments = as_floats(arguments)
    (leaves, structure), shape = flatten(arguments), batch_shape(arguments)
    if not is_few(arguments):
        return _all_at_once(function, arguments)
    if not shape:
        return _one(function, arguments, little_work=True)
    spread = [
        (jnp if is_key(leaf) else np).broadcast_to(leaf, shape + leaf.shape[len(own) :])
        for leaf, own in zip(leaves, leaf_batch_shapes(arguments), strict=True)
    ]
    elements = (structure.unflatten(leaf[place] for leaf in spread) for place in np.ndindex(shape))
    parts = [_one(function, element, little_work=True) for element in elements]
    return jax.tree.map(lambda *each: jax.device_put(np.stack(each).reshape(shape + each[0].shape)), *parts)


def is_few(arguments: Any) -> bool:
    """Whether this is a direct call on a few elements, on one CPU device."""
    small = 0 < math.prod(batch_shape(arguments)) <= _FEW and all(
        np.size(x) <= _FEW for x in jax.tree.leaves(arguments)
    )
    return small and is_direct(arguments) and mesh_of(arguments).empty and DevicePolicy.current().is_cpu


@kernel(static=1)
def _all_at_once(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    return vectorize(lambda *one: _one(function, one), *arguments)


@kernel(static=1)
@standard_promotion
def _one(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    return function(*arguments)


def as_shape(shape: Shape) -> tuple[int, ...]:
    """A number of draws, or their shape, as a tuple."""
    return tuple(int(size) for size in np.atleast_1d(shape))


def split_key(key: Array, shape: tuple[int, ...]) -> Array:
    """One typed key for each element of a batch."""
    typed = key if is_key(key) else jax.random.wrap_key_data(key)
    return jax.random.split(typed, shape) if shape else typed


def as_key(key: Any) -> Array:
    """One typed random key, from a typed or a raw one."""
    is_raw = getattr(key, "dtype", None) == jnp.uint32 and key.ndim == 1
    is_typed = isinstance(key, Array) and is_key(key) and key.ndim == 0
    if not (is_raw or is_typed):
        raise ValueError(f"key must be one random key, such as jax.random.key(0), got {key!r}")
    return split_key(key, ())


def draw_each(draw: Callable[..., Tree], source: Any, key: Array, shape: Shape) -> Tree:
    """``draw(element, key, shape)`` with its own key for each element of a batch. The draws are the first axes."""
    return _draw_each(draw, as_shape(shape), as_floats(source), split_key(key, batch_shape(source)))


@kernel(static=2, draws=True)
def _draw_each(draw: Callable[..., Tree], shape: tuple[int, ...], source: Any, keys: Array) -> Tree:
    drawn = broadcast_map(lambda one, key: draw(one, key, shape), source, keys)
    axes = range(keys.ndim, keys.ndim + len(shape))
    return jax.tree.map(lambda x: jnp.moveaxis(x, axes, range(len(shape))), drawn)


def map_chunk(function: Callable[[Any], Tree], items: Any) -> Tree:
    """``vmap`` over the first axis. A single item skips ``vmap``, so that a loop or a branch inside is not batched."""
    if len(jax.tree.leaves(items)[0]) != 1:
        return jax.vmap(function)(items)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], items)))


def map_in_chunks(function: Callable[[Any], Tree], items: Any, size: int, count: Array | None = None) -> Tree:
    """A function over the first axis of some items, ``size`` of them at a time, and so in bounded memory.

    ``lax.map`` would compile a second copy for the remainder. Chunks past the first ``count`` items are left as zeros.
    """
    total = len(jax.tree.leaves(items)[0])
    chunks = max(-(-total // max(size, 1)), 1)
    size, chunk = -(-total // chunks), functools.partial(map_chunk, function)
    if chunks == 1:
        return chunk(items)
    pad = lambda x: x if total == chunks * size else x[jnp.minimum(jnp.arange(chunks * size), total - 1)]
    stacked = jax.tree.map(lambda x: pad(jnp.asarray(x)).reshape(chunks, size, *x.shape[1:]), items)
    if count is None:
        results = jax.lax.map(chunk, stacked)
    else:
        at = jax.jit(lambda place: chunk(jax.tree.map(lambda x: x[place], stacked)))
        zeros = jax.tree.map(lambda x: jnp.zeros((chunks, *x.shape), x.dtype), jax.eval_shape(at, jnp.int32(0)))

        def write(place: Array, whole: Tree) -> Tree:
            return jax.tree.map(lambda x, y: jax.lax.dynamic_update_index_in_dim(x, y, place, 0), whole, at(place))

        results = loops.fori_loop(jnp.int32(0), (-(-count // size)).astype(jnp.int32), write, zeros)
    return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[:total], results)


def broadcast_in_chunks(function: Callable[[Any], Tree], scalars: Any, size: int) -> Tree:
    """``map_in_chunks`` for a function of a tree of scalars, over the shape that the leaves broadcast to."""
    shape = batch_shape(scalars)
    results = map_in_chunks(function, jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), scalars), size)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)
