"""Trees of tangents, for custom derivative rules. A leaf's *place* is its index in ``jax.tree.leaves``."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.pytree import Tree, flatten, with_leaves


def moving_leaves(tangent: Any) -> dict[int, Array]:
    """The leaves of a tangent that are not symbolic zeros, by their place."""
    leaves = enumerate(jax.tree.leaves(tangent))
    return {i: leaf for i, leaf in leaves if not isinstance(leaf, jax.custom_derivatives.SymbolicZero)}


def is_float(leaf: Any) -> bool:
    """Whether an array can have a derivative."""
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def float_leaves(tree: Any) -> dict[int, Array]:
    """The leaves that can have a derivative."""
    return {place: leaf for place, leaf in enumerate(jax.tree.leaves(tree)) if is_float(leaf)}


def as_tangent(result: Any, changes: dict[int, Array]) -> Any:
    """The tangent of a result, from those of its ``float_leaves``."""
    leaves, structure = flatten(result)
    return structure.unflatten(
        changes[place] if place in changes else zero_from_primal(leaf, True) for place, leaf in enumerate(leaves)
    )


def as_operands(tree: Tree) -> Tree:
    """Copy the traced arguments of a ``custom_jvp``, which under ``jit`` fails on a ``vmap`` of a raw NumPy array."""
    return jax.tree.map(
        lambda leaf: jnp.copy(leaf) if isinstance(leaf, jax.core.Tracer) and is_float(leaf) else leaf, tree
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def already_known(function: Callable[..., Tree], arguments: tuple[Any, ...], value: Tree) -> Tree:
    """``value``, which is ``function(*arguments)``. The function is traced only for its derivatives."""
    return value


@standard_promotion
def _already_known_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    arguments, moving = primals[0], moving_leaves(tangents[0])
    floats = lambda values: float_leaves(function(*with_leaves(arguments, values)))
    changes = jax.jvp(floats, ({place: jax.tree.leaves(arguments)[place] for place in moving},), (moving,))[1]
    value = already_known(function, *primals)
    return value, as_tangent(value, changes)


already_known.defjvp(_already_known_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refusing_derivative(reason: str, tree: Tree) -> Tree:
    """The tree as it is. A derivative through it raises ``ValueError`` with the reason."""
    return tree


@refusing_derivative.defjvp
def _refuse(reason: str, primals: object, tangents: object) -> NoReturn:
    raise ValueError(reason)
