"""The maximum of a smooth function of a few variables, by Newton steps in a trust region.

JAX's BFGS stalls far from a peak, and neither it nor optax's L-BFGS gives the curvature that callers go on to use.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcensor._numerics import loops
from jaxcensor._numerics.elementary import by_precision

# The value, gradient and Hessian at a point.
Expansion = tuple[Array, Array, Array]

_MOST_STEPS = 200
# Below this gain and this step, two values may differ by less than their rounding, and the gains decide.
_NEAR_THE_PEAK = 0.1


class Maximum(NamedTuple):
    """Where a search ended, the expansion there, and whether it ended because no step could gain any more."""

    point: Array
    value: Array
    gradient: Array
    hessian: Array
    converged: Array


class LaplacePeak(NamedTuple):
    """A point, columns that are the axes of the normal approximation there, and whether the point is a peak."""

    point: Array
    axes: Array
    found: Array


class _Search(NamedTuple):
    best: Maximum
    newton: Array  # The full step from the best point.
    gain: Array  # Twice what that step promises.
    radius: Array
    steps: Array


def maximize(
    expand: Callable[[Array], Expansion], start: Array, noise: ArrayLike, longest_step: float = math.inf
) -> Maximum:
    """Climb until a step promises less than ``noise``, the rounding error of the value, and then take that step too."""

    def step(search: _Search) -> _Search:
        best, length = search.best, jnp.abs(search.newton).max()
        share = jnp.minimum(1, search.radius / length)
        is_last, point = share * search.gain <= noise, best.point + share * search.newton
        trial = Maximum(point, *expand(point), is_last)
        newton = (inverse_curvature(trial.hessian) * trial.gradient[None]).sum(-1)
        gain = (newton * trial.gradient).sum()
        is_closer = (gain < search.gain) & (jnp.maximum(search.gain, length) < _NEAR_THE_PEAK)
        is_better = jnp.isfinite(trial.value + gain) & ((trial.value >= best.value - noise) | is_closer)
        moved = _Search(trial, newton, gain, jnp.minimum(2 * search.radius, longest_step), search.steps + 1)
        stayed = _Search(best._replace(converged=is_last), search.newton, search.gain, share * length / 4, moved.steps)
        return jax.tree.map(functools.partial(jnp.where, is_better), moved, stayed)

    zeros, zero = jnp.zeros_like(start), jnp.zeros_like(start[0])
    nowhere = Maximum(start, zero - jnp.inf, zeros, jnp.outer(zeros, zeros), zero > 0)
    first = _Search(nowhere, zeros, zero + jnp.inf, zero + 1, jnp.int32(0))
    going = lambda search: ~search.best.converged & (search.radius > 0) & (search.steps < _MOST_STEPS)
    return loops.while_loop(going, step, first).best


def find_peak(function: Callable[[Array], Array], start: Array) -> LaplacePeak:
    """The peak of a log-density. The curvature comes from differences of the gradient, so one derivative compiles."""
    size, spacing = len(start), by_precision(start, 1e-5, 3e-3)
    stencil = spacing * jnp.concatenate([jnp.zeros((1, size)), jnp.eye(size), -jnp.eye(size)]).astype(start.dtype)

    def expand(point: Array) -> Expansion:
        values, slopes = jax.vmap(jax.value_and_grad(function))(point + stencil)
        hessian = (slopes[1 : size + 1] - slopes[size + 1 :]) / (2 * spacing)
        return values[0], slopes[0], (hessian + hessian.T) / 2

    top = maximize(expand, start, by_precision(start, 1e-12, 1e-5))
    curvatures, axes = _conjugate_axes(top.hessian)
    gain = ((axes * top.gradient[:, None]).sum(0) ** 2).sum()
    is_concave = (curvatures > jnp.finfo(start.dtype).eps ** 0.5).all()
    return LaplacePeak(top.point, axes, is_concave & (gain < by_precision(start, 1e-10, 1e-2)))


def inverse_curvature(hessian: Array) -> Array:
    """The inverse of minus the Hessian, with each curvature taken as positive so that a step always climbs."""
    axes = _conjugate_axes(hessian)[1]
    return (axes[:, None] * axes[None]).sum(-1)


def _conjugate_axes(hessian: Array) -> tuple[Array, Array]:
    """Curvatures, and columns of unit curvature that do not interact. Unlike Cholesky's they exist at a saddle too."""
    places, eps = jnp.arange(len(hessian)), jnp.finfo(hessian.dtype).eps

    def separate(directions: Array, j: Array) -> tuple[Array, Array]:
        overlaps = -(directions * (hessian * directions[:, j]).sum(1, keepdims=True)).sum(0)
        shares = jnp.where(places > j, overlaps / jnp.where(jnp.abs(overlaps[j]) > eps, overlaps[j], jnp.inf), 0)
        return directions - directions[:, j, None] * shares, overlaps[j]

    directions, curvatures = loops.scan(separate, jnp.eye(len(hessian), dtype=hessian.dtype), places)
    return curvatures, directions * jax.lax.rsqrt(jnp.maximum(jnp.abs(curvatures), eps))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative(expand: Callable[[Any, Array], Expansion], data: Any, top: Maximum, moves: Array) -> Maximum:
    """Give a maximum its implicit derivative in ``data``. Its point has a derivative only where ``moves`` is true."""
    return top


@with_derivative.defjvp
def _with_derivative_jvp(
    expand: Callable[..., Expansion], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Any, Any]:
    data, top, moves = primals
    top = with_derivative(expand, data, top, moves)
    pull = jax.jvp(lambda data: expand(data, top.point)[1], (data,), tangents[:1])[1]
    move = jnp.where(moves, jnp.sum(inverse_curvature(top.hessian) * pull[None], -1), 0)
    change = jax.jvp(expand, (data, top.point), (tangents[0], move))[1]
    return top, Maximum._make((move, *change, jnp.zeros_like(top.converged, jax.dtypes.float0)))
