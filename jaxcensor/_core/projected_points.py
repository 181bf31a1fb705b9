"""The ``locate`` functions of a ``Question``: quantiles, tails, modes and shortest intervals of a ``Projection``.

Each returns the points at which the quadrature must be accurate, and then its result.
"""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core import mode_and_hpd
from jaxcensor._core.links import Link
from jaxcensor._numerics import loops
from jaxcensor._numerics.elementary import by_precision, safe_log, stop_gradient_unless
from jaxcensor._numerics.plane.mesh import TailMasses
from jaxcensor._numerics.plane.projection import Projection
from jaxcensor._numerics.pytree import Pytree
from jaxcensor._numerics.roots import find_root, implicit, with_rough_slope
from jaxcensor._numerics.tangents import already_known

# The log-odds of the quantiles among which a mode is looked for.
_SCANNED = np.sinh(np.linspace(-3, 3, 25))
_NEWTON_STEPS = 16


def quantiles(log_odds: Array, projection: Projection) -> tuple[Array, Array]:
    """The quantiles at a vector of log-odds."""
    points = projection.quantile(log_odds)
    return points, points


def whole_law(log_odds: Array, projection: Projection) -> tuple[Array, tuple[Projection, Array]]:
    """The projection itself, with its quantiles at some log-odds. Those are not differentiated."""
    points = jax.lax.stop_gradient(projection).quantile(log_odds)
    return points, (projection, points)


def tails(y: Array, projection: Projection) -> tuple[Array, TailMasses]:
    """The tails and the density at a scalar."""
    is_finite = jnp.isfinite(y)
    found = projection.tails(jnp.where(is_finite, y, projection.centre_and_spread()[0]))
    return y[None], jax.tree.map(
        functools.partial(jnp.where, is_finite), found, TailMasses(y > 0, y < 0, jnp.zeros_like(y))
    )


class _Law(Pytree):
    """A projection, with the methods of a ``LogScaleDistribution`` that the search for a shortest interval uses."""

    projection: Projection

    def normalised(self) -> "_Law":
        return self

    def log_prob(self, y: Array) -> Array:
        return safe_log(jnp.maximum(jax.vmap(self.projection.tails)(y.ravel()).density, 0)).reshape(y.shape)

    def quantile(self, log_odds: Array) -> Array:
        is_end = jnp.isinf(log_odds)
        return jnp.where(
            is_end, jax.lax.stop_gradient(log_odds), self.projection.quantile(jnp.where(is_end, 0, log_odds))
        )


def shortest(link: Link, level: Array, projection: Projection) -> tuple[Array, Array]:
    """The ends of the shortest interval of the target. One on an end of the support is infinite."""
    ends = mode_and_hpd.shortest(cast(Any, _Law(projection)), cast(Any, link), level, by_precision(level, 14.0, 12.5))
    return ends, ends


def shortest_about_peak(link: Link, support: Array, level: Array, projection: Projection) -> tuple[Array, Array]:
    """``shortest`` by Newton steps on both ends at once, with no scan; NaN where that is in doubt."""
    fixed, fixed_link, support, mass = jax.lax.stop_gradient((projection, link, support, level))
    centre, spread = fixed.centre_and_spread()
    offsets = spread * by_precision(level, 1e-4, 3e-2) * np.array([[0], [1]], level.dtype)

    def read(y: Array) -> tuple[TailMasses, Array]:
        found = jax.tree.map(lambda x: x.reshape(y.shape), jax.vmap(fixed.tails)(y.ravel()))
        return found, jnp.log(found.density) - fixed_link.log_slope(y)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ends, _, steps = state
        found, heights = read(ends + offsets)
        slopes, outside = (heights[1] - heights[0]) / offsets[1], found.below[0, 0] + found.above[0, 1]
        # Both conditions are nearly straight in these logarithms.
        gap, excess, gains = heights[0, 0] - heights[0, 1], jnp.log(outside / (1 - mass)), found.density[0] / outside
        moves = (gap * gains[::-1] - excess * slopes[::-1]) / (slopes[1] * gains[0] - slopes[0] * gains[1])
        longest = jnp.where((slopes[0] > slopes[1]), jnp.abs(moves).max() / spread, jnp.nan)
        return ends + moves / jnp.maximum(longest, 1), longest, steps + 1

    enough = by_precision(level, 1e-5, 3e-3)
    start = centre + spread * jax.scipy.special.ndtri((1 + mass) / 2) * np.array([-1, 1], level.dtype)
    going = lambda state: (state[1] > enough) & (state[2] < _NEWTON_STEPS)
    ends, last_move, _ = loops.while_loop(going, step, (start, jnp.full_like(spread, jnp.inf), jnp.int32(0)))

    # As long an interval from either end of the support must hold less, and the density must not dip within it.
    length, bounds = jnp.diff(fixed_link.value(ends)), fixed_link.value(support)
    rivals = fixed_link.inverse(bounds + length * np.array([1, -1], level.dtype))
    within = ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, 7, dtype=level.dtype)
    found, heights = read(jnp.concatenate([jnp.where(jnp.isfinite(bounds), rivals, centre), within]))
    is_beaten = jnp.isfinite(bounds) & ~(jnp.stack([found.below[0], found.above[1]]) < mass)
    holds = (last_move <= enough) & (ends[0] < ends[1]) & ~is_beaten.any() & (heights[3:-1] > heights[2]).all()
    split = jnp.where(holds, jnp.log(found.below[2] / found.above[-1]), 0)
    ends = already_known(mode_and_hpd.balanced_ends, (_Law(projection), link, level, split, holds), ends)
    return (jnp.where(holds, ends, jnp.nan),) * 2


def mode(link: Link, support: Array, projection: Projection) -> tuple[Array, Array]:
    """The target's highest peak in the bulk of its law. It is infinite for a density that rises to an end instead.

    The density of a life is often unbounded at 0, through a tail with next to no mass. That is not taken for a peak.
    """
    law, (fixed, fixed_link) = _Law(projection), jax.lax.stop_gradient((_Law(projection), link))
    grid = fixed.quantile(jnp.asarray(_SCANNED, support.dtype))
    heights = jnp.nan_to_num(mode_and_hpd.log_height(cast(Any, fixed), cast(Any, fixed_link), grid), nan=-jnp.inf)
    is_peak = (heights[1:-1] >= heights[:-2]) & (heights[1:-1] > heights[2:] + 1e-6)
    ends = jnp.where(jnp.isfinite(support) | ~is_peak.any(), heights[:: len(grid) - 1], -jnp.inf)
    best = jnp.argmax(jnp.concatenate([ends[:1], jnp.where(is_peak, heights[1:-1], -jnp.inf), ends[1:]]))
    inside = (best > 0) & (best < len(grid) - 1)
    lower, start, upper = grid[jnp.clip(best, 1, len(grid) - 2) + np.arange(-1, 2)]
    descent = Partial(_descent, law, link, (upper - lower) * by_precision(start, 3e-4, 3e-2))
    searched = with_rough_slope(jax.lax.stop_gradient(descent), (upper - lower) / 100)
    root = find_root(
        searched, start, lower=lower, upper=upper, scale=upper - lower, tolerance=by_precision(start, 1e-6, 1e-2)
    )
    point = jnp.where(
        inside, implicit(stop_gradient_unless(inside, descent), root.x), jnp.where(best == 0, -jnp.inf, jnp.inf)
    )
    return point[None], point


def _descent(law: _Law, link: Link, step: Array, y: Array) -> Array:
    before, after = mode_and_hpd.log_height(cast(Any, law), cast(Any, link), jnp.stack([y - step, y + step]))
    return (before - after) / (2 * step)
