"""Newton's ascent in a few unconstrained parameters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

_MAX_EVALUATIONS = 200
_LONGEST_STEP = 2.0

# The value, gradient and Hessian at a point.
Expansion = tuple[jax.Array, jax.Array, jax.Array]


class Maximum(NamedTuple):
    """Where the ascent ended, the expansion there, and whether it ended because nothing was left to gain."""

    point: jax.Array
    value: jax.Array
    gradient: jax.Array
    hessian: jax.Array
    converged: jax.Array


def inverse_curvature(hessian: jax.Array) -> jax.Array:
    """The inverse of minus the Hessian, with each curvature taken as positive so that a step always climbs."""
    values, vectors = jnp.linalg.eigh(-hessian)
    precision = jnp.finfo(values.dtype)
    values = jnp.maximum(jnp.abs(values), precision.eps * jnp.abs(values).max() + precision.tiny)
    return jnp.sum(vectors[:, None] * vectors[None] / values[None, None], -1)


def ascend(expand: Callable[[jax.Array], Expansion], start: jax.Array, noise: jax.Array, wanted: Any = True) -> Maximum:
    """Climb until a step promises less than ``noise``, the rounding error of the value, and then take that step too."""

    def newton_step(at: Maximum) -> jax.Array:
        step = jnp.sum(inverse_curvature(at.hessian) * at.gradient[None], -1)
        return step / jnp.maximum(jnp.abs(step).max() / _LONGEST_STEP, 1)

    def attempt(state: tuple[Maximum, jax.Array, jax.Array]) -> tuple[Maximum, jax.Array, jax.Array]:
        best, step, count = state
        last = (count > 0) & (jnp.sum(step * best.gradient) <= noise)
        trial = Maximum(best.point + step, *expand(best.point + step), last)
        better = (trial.value >= best.value - noise) & jnp.isfinite(trial.hessian).all()
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best)
        done = ((count == 0) & ~jnp.asarray(wanted)) | last
        return best._replace(converged=done), jnp.where(better, newton_step(best), step / 4), count + 1

    zero = jnp.zeros_like(start)
    nowhere = Maximum(start, zero[0] - jnp.inf, zero, jnp.outer(zero, zero), jnp.bool(False))
    going = lambda state: ~state[0].converged & (state[2] < _MAX_EVALUATIONS)
    best = lax.while_loop(going, attempt, (nowhere, zero, jnp.int32(0)))[0]
    return best._replace(converged=best.converged & jnp.isfinite(best.value))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def follow(expand: Callable[[Any, jax.Array], Expansion], data: Any, top: Maximum, moves: jax.Array) -> Maximum:
    """``top``, found with the data held fixed, with the derivative that keeps its gradient 0 where it ``moves``."""
    return top


@follow.defjvp
def _follow_jvp(
    expand: Callable[..., Expansion], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Any, Any]:
    data, top, moves = primals
    top = follow(expand, data, top, moves)
    pull = jax.jvp(lambda data: expand(data, top.point)[1], (data,), tangents[:1])[1]
    move = jnp.where(moves, jnp.sum(inverse_curvature(top.hessian) * pull[None], -1), 0)
    change = jax.jvp(expand, (data, top.point), (tangents[0], move))[1]
    return top, Maximum._make((move, *change, jnp.zeros_like(top.converged, jax.dtypes.float0)))
