"""JAX's loops, made to work under ``shard_map``.

There a value's type says whether it differs between devices, and a loop's state must keep its type. So a state that
starts from constants is first given the type that one step would leave.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._numerics.caller import types_vary, vary, varying_axes
from jaxcensor._numerics.pytree import Tree


def _typed(state: Tree, step: Callable[[], Any], *others: Any) -> Tree:
    return vary(state, varying_axes((state, jax.eval_shape(step), others))) if types_vary() else state


def _kept(new: Tree, old: Tree) -> Tree:
    return vary(new, varying_axes(old)) if types_vary() else new


def while_loop(going: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """``lax.while_loop``."""
    first = _typed(state, lambda: (going(state), step(state)))
    return jax.lax.while_loop(going, lambda old: _kept(step(old), old), first)


def fori_loop(start: Any, stop: Any, step: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
    """``lax.fori_loop``."""
    first = _typed(state, lambda: step(jnp.asarray(start), state), stop)
    return jax.lax.fori_loop(start, stop, lambda index, old: _kept(step(index, old), old), first)


def scan(step: Callable[[Tree, Any], tuple[Tree, Any]], state: Tree, items: Any, reverse: bool = False) -> Any:
    """``lax.scan``."""

    def keeping(old: Tree, item: Any) -> tuple[Tree, Any]:
        new, result = step(old, item)
        return _kept(new, old), result

    one = lambda: jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype) if not len(x) else x[0], items)
    return jax.lax.scan(keeping, _typed(state, lambda: step(state, one())), items, reverse=reverse)


def cond(condition: Array, then: Callable[[], Tree], otherwise: Callable[[], Tree]) -> Tree:
    """``lax.cond``."""
    if not types_vary():
        return jax.lax.cond(condition, then, otherwise)
    axes = varying_axes((condition, jax.eval_shape(then), jax.eval_shape(otherwise)))
    return jax.lax.cond(condition, lambda: vary(then(), axes), lambda: vary(otherwise(), axes))
