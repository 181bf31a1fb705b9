"""The peak of a smooth function of a few variables, by Newton steps in a trust region.

JAX's own BFGS stalls far from a peak, and gives no curvature that a sampler could trust.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._numerics.elementary import by_precision

_MOST_STEPS = 200


class Peak(NamedTuple):
    """A point, columns along which the function falls like a unit normal's log-density, and whether it is a peak."""

    point: Array
    axes: Array
    found: Array


class _Climb(NamedTuple):
    point: Array
    value: Array
    newton: Array
    gain: Array
    axes: Array
    concave: Array
    radius: Array
    steps: Array


def find_peak(function: Callable[[Array], Array], start: Array) -> Peak:
    """Climb from ``start``. The curvature comes from differences of the gradient, so one derivative is compiled."""
    size, eps = len(start), float(jnp.finfo(start.dtype).eps)
    spacing = by_precision(start, 1e-5, 3e-3)
    stencil = spacing * jnp.concatenate([jnp.zeros((1, size)), jnp.eye(size), -jnp.eye(size)]).astype(start.dtype)
    enough = by_precision(start, 1e-18, 1e-5)

    def step(s: _Climb) -> _Climb:
        length = jnp.abs(s.newton).max()
        trial = s.point + s.newton * jnp.minimum(1, s.radius / length)
        values, slopes = jax.vmap(jax.value_and_grad(function))(trial + stencil)
        bend = (slopes[size + 1 :] - slopes[1 : size + 1]) / (2 * spacing)
        usable = jnp.isfinite(values[0]) & jnp.isfinite(slopes).all()
        curvatures, directions = _conjugate((bend + bend.T) / 2)
        axes = directions * jax.lax.rsqrt(jnp.maximum(jnp.abs(curvatures), eps))
        rise = (axes * slopes[0][:, None]).sum(0)
        gain, concave = (rise**2).sum(), (curvatures > eps**0.5).all()
        # Next to the peak, values differ by less than their rounding.
        better = usable & ((values[0] > s.value) | ((gain < s.gain) & (s.gain < 0.1)))
        moved = _Climb(trial, values[0], (axes * rise).sum(1), gain, axes, concave, 2 * s.radius, s.steps + 1)
        stayed = s._replace(radius=jnp.minimum(s.radius, length) / 4, steps=s.steps + 1)
        return jax.tree.map(lambda new, old: jnp.where(better, new, old), moved, stayed)

    zero = jnp.zeros_like(start[0])
    identity = jnp.eye(size, dtype=start.dtype) + zero
    first = _Climb(start, zero - jnp.inf, 0 * start, zero + jnp.inf, identity, zero > 0, zero + 1, jnp.int32(0))
    end = jax.lax.while_loop(lambda s: (s.gain > enough) & (s.radius > eps) & (s.steps < _MOST_STEPS), step, first)
    return Peak(end.point, end.axes, end.concave & (end.gain < by_precision(start, 1e-10, 1e-2)))


def _conjugate(bend: Array) -> tuple[Array, Array]:
    """The curvatures along columns that do not interact. Unlike a Cholesky factor they exist at a saddle too."""
    places, eps = jnp.arange(len(bend)), jnp.finfo(bend.dtype).eps

    def separate(directions: Array, j: Array) -> tuple[Array, Array]:
        overlaps = (directions * (bend * directions[:, j]).sum(1, keepdims=True)).sum(0)
        shares = jnp.where((places > j) & (jnp.abs(overlaps[j]) > eps), overlaps / overlaps[j], 0)
        return directions - directions[:, j, None] * shares, overlaps[j]

    directions, curvatures = jax.lax.scan(separate, jnp.eye(len(bend), dtype=bend.dtype), places)
    return curvatures, directions
