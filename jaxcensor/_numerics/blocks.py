"""Mapping over a long axis in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def map_in_blocks(function: Callable[[Any], Any], items: Any, width: int) -> Any:
    """``vmap`` over at most ``width`` items at a time. ``lax.map`` would compile a second copy for the remainder."""
    count = jax.tree.leaves(items)[0].shape[0]
    if count <= max(width, 1):
        return jax.vmap(function)(items)
    blocks = -(-count // max(width, 1))
    width = -(-count // blocks)
    index = jnp.minimum(jnp.arange(blocks * width), count - 1).reshape(blocks, width)
    results = jax.lax.map(jax.vmap(function), jax.tree.map(lambda leaf: leaf[index], items))
    return jax.tree.map(lambda leaf: leaf.reshape(blocks * width, *leaf.shape[2:])[:count], results)


def broadcast_in_blocks(function: Callable[[Any], Any], scalars: Any, width: int) -> Any:
    """A function of a tree of scalars, over the shape that the leaves broadcast to."""
    shape = jnp.broadcast_shapes(*(jnp.shape(leaf) for leaf in jax.tree.leaves(scalars)))
    results = map_in_blocks(function, jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), scalars), width)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)
