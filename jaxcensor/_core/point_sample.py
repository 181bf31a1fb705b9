"""A distribution that is known only by its values at quasi-random points."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.tree_util import Partial

from jaxcensor._core.mixtures import Atoms, pooled_moments
from jaxcensor._core.status import Status, flag, worst
from jaxcensor._core.target_distribution import SmoothedSample, Summary
from jaxcensor._core.transforms import Power
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.pareto import reliable_moments
from jaxcensor._numerics.pytree import static

# A quantile needs this many points beyond it. A tail is judged by the spread of this many outermost points.
_OUTERMOST = 8
# A quantile is smoothed over the points whose normal scores are within this of its own.
_WINDOW = 0.15
# As in ``plane.sums``, a moment is trusted once its integrand has fallen to this fraction of it.
_NEGLIGIBLE = 1e-6


class PointSample(SmoothedSample):
    """The sorted values of a target at quasi-random points. If any is NaN, all are.

    Attributes:
        far: A function that gives the target at points in the far tails, and the log of the chance of lying beyond
            each. Without it, the sample alone decides whether a moment exists.
        is_bounded: Whether the target is a probability.
        exact: The mean, the standard deviation and their status, if they are known without the sample.
    """

    far: Any = None
    is_bounded: bool = static(default=False)
    exact: Summary | None = None

    @staticmethod
    def of_values(
        values: Array, far: Partial | None = None, *, is_bounded: bool = False, exact: Summary | None = None
    ) -> "PointSample":
        """From the values in any order."""
        ordered = jnp.where(jnp.isnan(values).any(), jnp.nan, _sorted(values))
        law = Atoms(ordered, jnp.full_like(values, 1 / len(values)))
        return PointSample(law, Power(1.0, 1.0), far=far, is_bounded=is_bounded, exact=exact)

    def is_sound(self) -> Array:
        """Whether the target was found at every point."""
        return ~jnp.isnan(self.law.values[0])

    def _checked(self, result: Array) -> Array:
        return jnp.where(self.is_sound(), result, jnp.nan)

    def summary(self, log_odds: Array | None = None) -> Summary:
        moments = self.exact or self._moments()
        if log_odds is None:
            return moments.replace(status=worst(moments.status, Status.QUASI_RANDOM.value))
        quantiles = self.quantiles_at(log_odds)
        missed = flag(jnp.isnan(quantiles).any(), Status.NOT_CONVERGED)
        return moments.replace(quantiles=quantiles, status=worst(moments.status, missed, Status.QUASI_RANDOM.value))

    def _moments(self) -> Summary:
        values = self.law.values
        moments = jnp.stack(pooled_moments(self.law.weights, values, jnp.zeros_like(values)))
        trusted = jnp.isfinite(moments) & (self.is_bounded or _has_moments(values, *self._far(lambda x: x)))
        failed = flag(~self.is_sound(), Status.NOT_CONVERGED)
        mean, std = jnp.where(trusted, moments, jnp.nan)
        return Summary(mean, std, values[:0], worst(failed, flag(~trusted.all(), Status.UNKNOWN_TAIL)))

    def quantiles_at(self, log_odds: Array) -> Array:
        return jax.vmap(self._quantile)(log_odds)

    def _quantile(self, log_odds: Array) -> Array:
        """A local linear fit through the nearest values. One value alone would have a rough derivative."""
        from scipy import special

        values, size = self.law.values, len(self.law.values)
        scores = jnp.asarray(special.ndtri((np.arange(size) + 0.5) / size), values.dtype)
        tail = jax.nn.sigmoid(-jnp.abs(log_odds))
        # The sign is chosen and not multiplied in, so that the median has a derivative in its level.
        score = jnp.where(log_odds > 0, -1, 1) * ndtri(jax.nn.sigmoid(jnp.where(log_odds > 0, -log_odds, log_odds)))
        middle = jnp.clip(jax.nn.sigmoid(log_odds) * size, 0, size - 1).astype(jnp.int32)
        nearest, gaps = values[middle], (scores - score) / _WINDOW
        kernel = jnp.maximum(1 - gaps**2, 0) ** 2
        near = jnp.where(kernel > 0, values, nearest)
        least, most = jax.lax.stop_gradient((near.min(), near.max()))
        # A positive target may grow by powers of ten, and is then straighter in its logarithm.
        is_positive, is_finite = least > 0, most - least < jnp.inf
        near, origin = (jnp.where(is_finite, x, 1) for x in (near, jax.lax.stop_gradient(nearest)))
        logs = jnp.log(jnp.where(is_positive, near, 1) / jnp.where(is_positive, origin, 1))
        first, second = (kernel * gaps).sum(), (kernel * gaps**2).sum()
        weights = kernel * (second - first * gaps)
        change = (weights * jnp.where(is_positive, logs, near - origin)).sum() / weights.sum()
        smooth = jnp.where(is_positive, origin * jnp.exp(jnp.where(is_positive, change, 0)), origin + change)
        # Beside an atom, or at a gap between two peaks, a line would give a value that the target never has.
        rises = jnp.where((kernel[1:] > 0) & (kernel[:-1] > 0), jnp.diff(jax.lax.stop_gradient(values)), 0)
        is_smooth = is_finite & (rises.max() <= (most - least) * _largest_gap((kernel > 0).sum(dtype=values.dtype)))
        found = jnp.where(is_smooth, smooth, nearest)
        return jnp.where((tail * size >= _OUTERMOST) & jnp.isfinite(found), found, jnp.nan)

    def log_tails(self, x: Array) -> Array:
        """The share of the points, with the derivative of a kernel estimate."""
        shares = jnp.exp(super().log_tails(x))
        ordered, size = jax.lax.stop_gradient(self.law.values), len(self.law.values)
        place = jnp.searchsorted(ordered, jax.lax.stop_gradient(x))
        reach = jnp.clip(jnp.minimum(place, size - place) // 8, 1, size // 32)
        low, high = (ordered[jnp.clip(place + side * reach, 0, size - 1)] for side in (-1, 1))
        width = jnp.minimum(high - ordered[jnp.minimum(place, size - 1)], ordered[jnp.maximum(place - 1, 0)] - low)
        is_near = (jnp.abs(ordered - jax.lax.stop_gradient(x)) < width) & (width < jnp.inf)
        gaps = jnp.where(is_near, x - self.law.values, 0) / jnp.where(is_near, width, 1)
        rising = (gaps * (3 - gaps**2) / 4).mean()
        moved = shares + (rising - jax.lax.stop_gradient(rising)) * np.array([1, -1], shares.dtype)
        return self._checked(jnp.where(shares == 0, -jnp.inf, jnp.log(jnp.where(shares == 0, 1, moved))))

    def mode(self) -> Array:
        return self._checked(super().mode())

    def shortest(self, level: Array) -> Array:
        ends = super().shortest(level)
        return jnp.where(((1 - level) * len(self.law.values) >= 2 * _OUTERMOST) & jnp.isfinite(ends), ends, jnp.nan)

    def log_moment(self, power: Array) -> Array:
        return self._if_trusted(super().log_moment(power), lambda x: power * jnp.log(x))

    def log_mgf(self, amount: Array) -> Array:
        return self._if_trusted(super().log_mgf(amount), lambda x: amount * x)

    def _if_trusted(self, cumulant: Array, logs: Callable[[Array], Array]) -> Array:
        scaled = lambda x: jnp.exp(logs(x) - logs(self.law.values).max())
        return jnp.where(_has_moments(scaled(self.law.values), *self._far(scaled))[0], cumulant, jnp.nan)

    def expect(self, function: Callable[[Array], Array], *, of_log: bool = False) -> Array:
        values = self._apply(function, of_log)
        far = self._far(lambda x: jax.vmap(function)(jnp.log(x) if of_log else x))
        return self._checked(jnp.where(_has_moments(_sorted(values), *far)[0], values.mean(), jnp.nan))

    def _far(self, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        """A function of the target in the far tails, and the log-chances there."""
        values, log_chances = (
            self.far() if self.far else (self.law.values[:1], jnp.full(1, -jnp.inf, self.law.values.dtype))
        )
        if self.is_bounded:
            # An incidence may be past its rule's reach out there, and is still no more than 1.
            values = jnp.where(jnp.isnan(values), 1, values)
        return function(values), log_chances


def _largest_gap(count: Array) -> Array:
    """A generous bound on the largest gap among ``count`` values of a smooth law, as a fraction of their range."""
    return 4 * jnp.log(count + 1) / (count + 1) + 0.1


def _has_moments(ordered: Array, far: Array, log_chances: Array) -> Array:
    """Whether the mean of some sorted values can be trusted, and whether their standard deviation can.

    The integrand must be negligible at the ``far`` values. Each tail must also pass the generalised Pareto test, which
    detects a pole among the points, and its last point must move the moment no more than chance would.
    """
    (ordered, far), size = jax.lax.stop_gradient((ordered, far)), len(ordered)
    middle = ordered[size // 2]
    unit = jnp.abs(ordered - middle).mean()
    gaps = (ordered - middle) / jnp.where(unit > 0, unit, 1)
    rounding = by_precision(unit, 1e-13, 1e-6) * jnp.abs(middle)
    # The mean is measured against its own size, and a deviation of 0 against rounding.
    sizes = jnp.stack([unit + jnp.abs(middle), unit * jnp.sqrt((gaps**2).mean()) + rounding])
    beyond = (jnp.log(jnp.abs(far - middle)) - jnp.log(sizes + jnp.finfo(unit.dtype).tiny)[:, None]).T
    has_fallen = (beyond * np.arange(1, 3, dtype=unit.dtype) + log_chances[:, None] < math.log(_NEGLIGIBLE)).all(0)
    reach = jnp.abs(gaps[np.array([0, -1])] - gaps[np.array([_OUTERMOST, -1 - _OUTERMOST])]).max()
    is_held = jnp.stack([reach, reach**2 / 4 / (gaps**2).mean()]) < math.sqrt(size)
    is_light = reliable_moments(gaps, jnp.asarray([-jnp.inf, jnp.inf], gaps.dtype))
    # Values that level off at both ends, or differ by rounding alone, have no tail to fit.
    is_level = reach * unit <= rounding + 1e-3 * unit
    return jnp.isfinite(unit) & has_fallen & has_fallen[0] & ((is_held & is_held[0] & is_light) | is_level)


@jax.custom_jvp
def _sorted(values: Array) -> Array:
    """``jnp.sort`` of numbers that are not NaN. XLA sorts integers several times quicker."""
    kind: Any = by_precision(values, jnp.int64, jnp.int32)
    flipped = lambda bits: jnp.where(bits < 0, bits ^ jnp.iinfo(kind).max, bits)
    keys = jax.lax.sort(flipped(jax.lax.bitcast_convert_type(values, kind)), is_stable=False)
    return jax.lax.bitcast_convert_type(flipped(keys), values.dtype)


@_sorted.defjvp
def _sorted_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    order = jnp.argsort(primals[0])
    return primals[0][order], tangents[0][order]
