"""The outcomes of a test: in each the counts are fixed, and one variable ``x`` sets the exposure."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcensor._core.data import Stats
from jaxcensor._core.designs import Design, has_least, has_most
from jaxcensor._models.rate_model import RateModel
from jaxcensor._numerics import loops
from jaxcensor._numerics.elementary import safe_log
from jaxcensor._numerics.gamma_function import log_gamma_ratio
from jaxcensor._numerics.pytree import Pytree, static

MOST_OUTCOMES = 300_000
MOST_TIMED_FAILURES = 255


class Outcome(Pytree):
    """A test that stops at a count of failures. ``x`` is the log of the exposure.

    Attributes:
        counts: The units that each hazard ended; under ``GeneralizedGamma``, times ``nu``.
    """

    counts: Array
    units: Array

    @property
    def events(self) -> Array:
        """The power of the total rate in the likelihood."""
        return self.counts.sum()

    def stats(self, model: RateModel, exposure: Array) -> Stats:
        """The statistics at this exposure."""
        return model.stats_of(self.counts, exposure, self.units)

    def log_ways(self) -> Array:
        """The log of the number of orders in which the hazards can give these counts."""
        if len(self.counts) == 1:
            return jnp.zeros_like(self.events)
        return gammaln(self.events + 1) - gammaln(self.counts + 1).sum()

    def log_exposure(self, x: Array) -> Array:
        """The log of the exposure."""
        return x

    def log_share(self, x: Array) -> Array:
        """The log-density of ``x``, less that of the log exposure of a test that stops at these counts."""
        return jnp.zeros_like(x)

    def bounds(self) -> tuple[Array, Array]:
        """The range of ``x``."""
        far = jnp.full_like(self.units, jnp.inf)
        return -far, far

    def reaches(self) -> tuple[Any, Any]:
        """Whether the exposure comes near 0, and whether it grows without bound."""
        return True, True

    def guess(self, log_rate: Array) -> Array:
        """A likely ``x`` at this total rate."""
        return jnp.log(self.events) - log_rate


class TimedOutcome(Outcome):
    """A test with a time limit. The exposure is ``clock * (shift + exp(x))``.

    Attributes:
        clock: The limit, on the model's clock.
        stopped: Whether the last failure ended the test: before the limit, or after it if ``late``.
        capacity: More than the most failures.
    """

    clock: Array
    stopped: Array
    late: Array
    capacity: int = static()

    def _shift(self) -> Array:
        survivors = self.units - self.events
        return jnp.where(self.stopped, jnp.where(self.late, survivors + 1, 0), survivors)

    def _longest(self) -> Array:
        return jnp.where(self.late, jnp.inf, self.units)

    def log_exposure(self, x: Array) -> Array:
        # With no failure the exposure is certain, and x is a mere place holder.
        varying = jnp.logaddexp(safe_log(self._shift()), x)
        return jnp.log(self.clock) + jnp.where(self.events == 0, jnp.log(self.units), varying)

    def log_share(self, x: Array) -> Array:
        n, count = self.units, jnp.maximum(self.events, 1)
        y = jnp.minimum(jnp.exp(x), jnp.exp(self.bounds()[1]))
        total, places = self._shift() + y, jnp.arange(self.capacity, dtype=x.dtype)
        # The time of the last failure over the exposure is a random average of 1 / (units at risk). Otherwise y is a
        # sum of uniform variates, whose density is symmetric.
        knots = jnp.where(self.stopped, 1 / (n - places), places)
        point = jnp.where(self.stopped, 1 / jnp.minimum(total, self._longest()), jnp.minimum(y, count - y))
        log_scale, (tail, next_tail) = _spline_tails(knots, count - 1, jnp.maximum(point, 0), self.late)
        log_spline = log_scale + safe_log(tail - jnp.where(self.stopped, 0, next_tail))
        log_choices = log_gamma_ratio(n - count + 1, count) - jnp.log(count)
        factor = jnp.where(self.stopped, -jnp.log(total), log_choices - count * jnp.log(total))
        return x + jnp.where(self.events == 0, 0, log_spline + factor)

    def bounds(self) -> tuple[Array, Array]:
        span = jnp.where(self.stopped, self._longest(), jnp.maximum(self.events, 1))
        return jnp.full_like(span, -jnp.inf), safe_log(span)

    def reaches(self) -> tuple[Any, Any]:
        return self._shift() == 0, self.late

    def guess(self, log_rate: Array) -> Array:
        free = jnp.log(jnp.maximum(self.events, 1)) - log_rate - jnp.log(self.clock)
        return -jnp.logaddexp(-free, jnp.log(2.0).astype(free.dtype) - self.bounds()[1])


def stages(design: Design) -> Any:
    """How many ways the test can end in: one for each count of failures, and one for running past its limit."""
    least, most = design.failure_range
    return most - least + 1 + _may_run_late(design)


def outcome_count(hazards: int, design: Design) -> Any:
    """How many indices ``outcome_at`` takes."""
    return stages(design) * (design.failure_range[1] + 1.0) ** (hazards - 1)


def outcome_at(model: RateModel, design: Design, capacity: int, index: Array) -> tuple[Outcome, Array]:
    """The outcome of this index, and whether there is one: the first hazards' counts may leave none for the last."""
    radix = jnp.asarray(design.failure_range[1]).astype(jnp.int32) + 1
    digits = []
    for _ in range(model.hazard_count - 1):
        index, digit = jnp.divmod(index, radix)
        digits.append(digit)
    first = jnp.asarray(digits, design.units.dtype)
    ended = _ended(design, index)
    exists = (first.sum() <= ended) & ((ended > 0) | (index == 0))
    first = jnp.where(exists, first, 0)
    return _outcome(model, design, capacity, index, jnp.append(first, ended - first.sum())), exists


def extreme_outcome(model: RateModel, design: Design, stage: Array, hazard: Array) -> Outcome:
    """The outcome in which one hazard ended every unit. If a mean is infinite, it is so in such an outcome."""
    return _outcome(model, design, 0, stage, _ended(design, stage) * (jnp.arange(model.hazard_count) == hazard))


def _may_run_late(design: Design) -> bool:
    return design.time_limit is not None and has_least(design)


def _ended(design: Design, stage: Array) -> Array:
    least, most = design.failure_range
    return jnp.where(least + stage > most, least, least + stage).astype(design.units.dtype)


def _outcome(model: RateModel, design: Design, capacity: int, stage: Array, counts: Array) -> Outcome:
    if design.time_limit is None:
        return Outcome(counts * model.nu, design.units)
    least, most = design.failure_range
    late = (least + stage > most) & (least > 0)
    stopped = late | ((least + stage == most) & has_most(design))
    return TimedOutcome(counts, design.units, design.time_limit**model.alpha, stopped, late, capacity)


def _spline_tails(knots: Array, last: Array, y: Array, upper: Array) -> tuple[Array, Array]:
    """The chance that a uniformly random average of ``knots[: last + 1]`` is at most ``y``, or is above it (Varsi).

    B-splines are the laws of the exposure under a time limit. This recursion has positive terms, where the usual
    alternating sums lose every digit beyond some thirty failures. It returns a log scale and, in that unit, the chance;
    then the same for the window of knots that starts one later.
    """
    places = jnp.arange(len(knots))

    def widen(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log_scale, tails, ahead = state
        ahead = jnp.roll(ahead, -1)
        share = jnp.clip((y - knots) / (ahead - knots), 0, 1)
        tails = jnp.where(places + step <= last, share * tails + (1 - share) * jnp.roll(tails, -1), 0)
        top = jax.lax.stop_gradient(tails.max())
        return log_scale + jnp.log(top), tails / jnp.where(top > 0, top, 1), ahead

    start = jnp.zeros_like(y), ((knots <= y) ^ upper).astype(y.dtype), knots
    log_scale, tails, _ = loops.fori_loop(jnp.int32(0), last.astype(jnp.int32), widen, start)
    return log_scale, tails[:2]
