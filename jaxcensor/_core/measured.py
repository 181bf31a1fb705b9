"""Numerical probes of a user's function, for what built-in classes declare: growth, tails, a peak and monotonicity.

A *ladder* is a set of points at doubling distances from a peak, on the log scale. Each point is a *rung*.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcensor._core.checks import Valid
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.tails import Tail, Tails, cut_off, power_index
from jaxcensor._core.transforms import Transform, log_excess
from jaxcensor._numerics.elementary import by_precision, safe_log
from jaxcensor._numerics.roots import solve

# A ``Tail.power`` that beats that of every density, except the infinite one of a bounded support.
_RUNAWAY_POWER = 1e30
_SCAN_POINTS = 257

_RUNGS = 10


class Growth(NamedTuple):
    """How a function grows along one ladder.

    Attributes:
        slope: The slope of the function's logarithm, against the distance on the log scale.
        runs_away: Whether the function overflowed sooner than a power would.
        is_power: Whether it followed a power up to the last usable rung.
        wins: Whether it grew faster there than the density fell.
    """

    slope: Array
    runs_away: Array
    is_power: Array
    wins: Array


def ladder(like: Array) -> Array:
    """Distances on the log scale, each twice the last."""
    return jnp.asarray(by_precision(like, 80.0, 24.0) * 0.5 ** np.arange(_RUNGS)[::-1], like.dtype)


def read_growth(log_values: Array, log_densities: Array, regular: Array) -> Growth:
    """The growth along one ladder. It ends where the function overflows, or its argument is no longer ``regular``."""
    usable = jnp.cumprod(regular & (log_values < jnp.inf)).sum()
    last = jnp.maximum(usable - 1, 2)
    near, middle, far = log_values[last - 2], log_values[last - 1], log_values[last]
    # Exact for a power times a power of its logarithm.
    slope = (far - 2 * middle + near) / ladder(far)[last - 2]
    slope = jnp.where(jnp.isfinite(near + middle + far), slope, 0)
    overflows = (usable < _RUNGS) & (regular & (log_values == jnp.inf))[jnp.minimum(usable, _RUNGS - 1)]
    is_power = jnp.abs(far - 3 * middle + 2 * near) <= 0.1 * (far - middle)
    foreseen = is_power & (far + 2 * (far - middle) > jnp.log(jnp.finfo(far.dtype).max) / 2)
    wins = ~(far + log_densities[last] < middle + log_densities[last - 1])
    return Growth(slope, overflows & ~foreseen, is_power, wins)


def with_margin(slope: Array) -> Array:
    """A slightly steeper slope, so that a function that grows just as fast as a density falls counts as divergent."""
    return slope * (1 + by_precision(slope, 1e-6, 1e-2))


# In widths of the posterior: where a target must be monotone.
_BULK = np.linspace(-12, 12, 49)

Range = tuple[ArrayLike, ArrayLike]


def measure_peak(
    log_density: Callable[[Array], Array], probed: tuple[Array, Array], bounds: Range, is_proper: Valid
) -> Array:
    """The highest point of a coarse scan; the middle of the scan for a density with no peak."""
    grid = jnp.linspace(jnp.maximum(probed[0], bounds[0]), jnp.minimum(probed[1], bounds[1]), _SCAN_POINTS)
    heights = log_density(grid)
    best = jnp.argmax(jnp.where(jnp.isfinite(heights), heights, -jnp.inf))
    return grid[jnp.where(is_proper, jnp.clip(best, 1, _SCAN_POINTS - 2), _SCAN_POINTS // 2)]


def measure_tails(
    log_density: Callable[[Array], Array], probed: tuple[Array, Array], bounds: Range, peaks: ArrayLike
) -> Tails:
    """The tails of a density. One that follows no power, log-normal or exponential law is not ``known``."""
    left, right = (_measure_tail(log_density, jnp.ravel(peaks)[0].astype(end.dtype), end) for end in probed)
    return cut_off(jnp.isfinite(bounds[0]), left), cut_off(jnp.isfinite(bounds[1]), right)


def _measure_tail(log_density: Callable[[Array], Array], peak: Array, end: Array) -> Tail:
    """Classify a tail by the log-density's slope at four points toward ``end``: constant, linear or exponential."""
    spacing = jnp.sign(end - peak) * jnp.minimum(jnp.abs(end - peak) / 5, by_precision(peak, 20.0, 4.0))
    points = peak + spacing * jnp.arange(2, 6, dtype=peak.dtype)
    logs, slopes = jax.jvp(log_density, (points,), (-jnp.sign(spacing) * jnp.ones_like(points),))
    slack = by_precision(peak, 1e-9, 1e-3)
    steps = jnp.diff(slopes)
    # A slope that settles geometrically is extrapolated to its limit.
    ratio = steps[2] / steps[1]
    settling = (ratio > 0) & (ratio < 0.2) & (jnp.abs(steps[1] / steps[0] - ratio) < 0.5 * ratio)
    level = jnp.abs(steps[1:]).max() <= slack * (1 + jnp.abs(slopes[3]))
    index = jnp.round((slopes[3] + jnp.where(settling, steps[2] * ratio / (1 - ratio), 0)) / slack) * slack
    whole = jnp.round(2 * index) / 2
    index = jnp.where(jnp.abs(index - whole) < 2 * slack, whole, index)
    growing = (steps > 0).all() & (ratio > 0.99)
    vanished = (logs[3] == -jnp.inf) & (slopes[0] > 100 * jnp.abs(spacing))
    exploding = (growing & (ratio > 2)) | vanished | (logs == -jnp.inf).all()
    power = jnp.round(jnp.log(ratio) / jnp.abs(spacing) / slack) * slack
    power = jnp.where(jnp.abs(power - 1) < 2 * slack, 1, power)
    scale = slopes[3] / power * jnp.exp(-power * jnp.sign(spacing) * points[3])
    measured = growing & (scale > 0) & (scale < jnp.inf)
    return Tail(
        jnp.where(level | settling, index, jnp.where(growing & ~exploding, jnp.inf, 0)),
        jnp.where(exploding, jnp.where(measured, scale, 1), 0),
        jnp.where(measured, power, by_precision(peak, 8.0, 4.0)),
        level | settling | growing | exploding,
    )


class MeasuredTransform(Transform):
    """A target that is known only as a function of ``exp(u)``. It is NaN unless that is positive and monotone."""

    function: Callable[[Array], Array]
    domain: Array  # The range of u in which the function may be called.
    centre: Array
    sign: Array
    ends: Tails
    scale: Array

    @staticmethod
    def of(function: Callable[[Array], Array], law: LogScaleDistribution) -> "MeasuredTransform":
        """Probe a function of one scalar, which must be a pytree, over the range of a variable with this law."""
        fixed, law = jax.lax.stop_gradient((function, law))
        (peaks, widths), rungs = law.peaks_and_widths(), ladder(law.bounds()[0])
        far, inset = by_precision(rungs, 700.0, 85.0), 4 * jnp.finfo(rungs.dtype).eps
        domain = jnp.clip(jnp.stack(law.bounds()), -far, far) + inset * jnp.asarray([1, -1], rungs.dtype)
        bulk = peaks[0] + (widths.max() + jnp.ptp(peaks) / 6) * _BULK.astype(rungs.dtype)
        points = jnp.concatenate([peaks[0] - rungs, peaks[0] + rungs, bulk])
        logs = safe_log(jax.vmap(fixed)(jnp.exp(jnp.clip(points, *domain))))
        outer, inner = logs[: -len(bulk)].reshape(2, -1), logs[-len(bulk) :]
        steps, slack = jnp.diff(inner), 16 * inset * (1 + jnp.fmin(jnp.abs(inner[1:]), far))
        rises, falls = (steps > slack).any(), (steps < -slack).any()
        sign = jnp.where((rises & falls) | jnp.isnan(inner).any(), jnp.nan, jnp.where(falls, -1, 1)).astype(logs.dtype)
        left, right = map(_target_tail, outer, law.tails())
        # Where the target grows like c * exp(b |u|), that c.
        index, last = jnp.where(falls, left.index, right.index), jnp.where(falls, outer[0, -1], outer[1, -1])
        scale = jnp.exp(last + index * (sign * peaks[0] + rungs[-1]))
        return MeasuredTransform(function, domain, peaks[0], sign, (left, right), scale)

    def log_value(self, u: Array) -> Array:
        values = jax.vmap(self.function)(jnp.exp(jnp.clip(u, *self.domain)).ravel())
        return safe_log(values.reshape(jnp.shape(u))) * jnp.abs(self.sign)

    def tails(self) -> Tails:
        return self.ends

    def direction(self) -> Array:
        return self.sign

    def coefficient(self) -> Array:
        return self.scale

    def inverse(self, x: Array) -> Array:
        return solve(Partial(log_excess, self, x), self.centre, *self.domain)


def _target_tail(log_values: Array, density: Tail) -> Tail:
    """The tail of a target from its logarithms along a ladder, at an end where the density has this tail."""
    falling, is_number = (log_values[-1] < log_values[0]) | (log_values[-1] == -jnp.inf), ~jnp.isnan(log_values)
    growth = read_growth(jnp.where(falling, -log_values, log_values), jnp.zeros_like(log_values), is_number)
    index = jnp.round(jnp.where(falling, growth.slope, -growth.slope), by_precision(log_values, 7, 2))
    runs_away = growth.runs_away | ~is_number.all()
    # A sudden overflow may be mere rounding, and against a light tail only a formula could tell which wins.
    is_sure = ~falling & is_number.all() & ~growth.is_power & (power_index(density) < jnp.inf)
    scale = jnp.where(runs_away, jnp.where(falling, 1, -1), 0).astype(index.dtype)
    return Tail(jnp.where(runs_away, 0, index), scale, _RUNAWAY_POWER, ~runs_away | is_sure)
