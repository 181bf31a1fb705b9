"""A sum whose length is traced. JAX cannot differentiate such a loop in reverse, so the Jacobian is summed instead."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._numerics.pytree import with_leaves
from jaxcensor._numerics.roots import moving_leaves


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def sum_over(term: Callable[[Any, Array], Any], parameters: Any, count: Array, known: Any = None) -> Any:
    """The sum of ``term(parameters, index)`` over ``count`` indices. Under ``vmap`` too, no terms cost nothing.

    If the sum is ``known`` already, the terms are traced only for its derivatives.
    """
    if known is not None:
        return known
    term = jax.jit(term)
    shapes = jax.eval_shape(term, parameters, jnp.int32(0))
    add = lambda index, total: jax.tree.map(jnp.add, total, term(parameters, index))
    zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return jax.lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), add, zeros)


def _sum_over_jvp(term: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    parameters, count, known = primals
    moving = moving_leaves(tangents[0])
    if not (places := tuple(moving)):
        total = sum_over(term, *primals)
        return total, jax.tree.map(jnp.zeros_like, total)

    def with_jacobian(parameters: Any, index: Array) -> Any:
        leaves = jax.tree.leaves(parameters)

        def at(values: dict[int, Array]) -> Any:
            value = term(with_leaves(parameters, values), index)
            return value, value if known is None else None

        return jax.jacfwd(at, has_aux=True)({i: leaves[i] for i in places})

    def contract(_: Array, blocks: dict[int, Array]) -> Any:
        return sum((blocks[i] * tangent).sum(tuple(range(-tangent.ndim, 0))) for i, tangent in moving.items())

    jacobian, total = sum_over(with_jacobian, parameters, count)
    total = total if known is None else sum_over(term, *primals)
    return total, jax.tree.map(contract, total, jacobian)


sum_over.defjvp(_sum_over_jvp, symbolic_zeros=True)
