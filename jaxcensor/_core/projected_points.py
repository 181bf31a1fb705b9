"""What is read off the law of a quantity. Each function gives the points that it rests on, and its result."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core import mode_and_hpd
from jaxcensor._core.links import Link
from jaxcensor._numerics.elementary import by_precision, safe_log, stop_gradient_unless
from jaxcensor._numerics.plane.mesh import Tails
from jaxcensor._numerics.plane.projection import Projection
from jaxcensor._numerics.pytree import Pytree
from jaxcensor._numerics.roots import find_root, implicit, with_rough_slope

# The log-odds of the quantiles among which a mode is looked for.
_SCANNED = np.sinh(np.linspace(-3, 3, 25))


def quantiles(log_odds: Array, projection: Projection) -> tuple[Array, Array]:
    """The quantiles at a vector of log-odds."""
    points = projection.quantile(log_odds)
    return points, points


def tails(y: Array, projection: Projection) -> tuple[Array, Tails]:
    """The tails and the density at a scalar."""
    is_finite = jnp.isfinite(y)
    found = projection.tails(jnp.where(is_finite, y, projection.centre_and_spread()[0]))
    return y[None], jax.tree.map(functools.partial(jnp.where, is_finite), found, Tails(y > 0, y < 0, jnp.zeros_like(y)))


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
