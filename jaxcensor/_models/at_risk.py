"""The chance that a unit is still on test at an age that it lives to, under the designs that see times of failure.

A law enters only by its log-survival at that age. Withdrawn units are thought of as failing unseen: each failure among
all the units is then a seen one with the share of the living that is on test.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.designs import (
    Design,
    Hybrid,
    Progressive,
    has_least,
    has_most,
    has_own_rule,
    removals_of,
)
from jaxcensor._core.timed_designs import Adaptive, ProgressiveHybrid
from jaxcensor._numerics import loops
from jaxcensor._numerics.elementary import by_precision, log_failure
from jaxcensor._numerics.pytree import Pytree


class AtRisk(Pytree, abc.ABC):
    """Which units are on test through one period. Its fields are counts, and so have no derivative.

    Attributes:
        n: The units that start.
        failures: The count at which the test ends.
    """

    n: Array
    failures: Array

    @abc.abstractmethod
    def chance(self, log_survival: Array, at_start: Array) -> Array:
        """The chance at some ages, from the log-survival there and at the start of the period."""

    def failed_share(self) -> Array:
        """A share of the units that has failed by an age at which failures are seen."""
        return jnp.maximum(self.failures, 1) / (2 * self.n)


class Everyone(AtRisk):
    """No unit leaves but by failing."""

    def chance(self, log_survival: Array, at_start: Array) -> Array:
        return jnp.ones_like(log_survival)


class _UntilCount(AtRisk):
    def chance(self, log_survival: Array, at_start: Array) -> Array:
        return _at_least(self.n - self.failures, self.n - 1, jnp.exp(log_survival))


class OneFailure(AtRisk):
    """A test that sees only the failure of rank ``failures``."""

    def chance(self, log_survival: Array, at_start: Array) -> Array:
        return _rank_chance(self.n, self.failures - 1, log_survival)

    def failed_share(self) -> Array:
        return self.failures / (self.n + 1)


class _Withdrawing(AtRisk):
    """Planned removals. If the test waits for more failures than there are removals, the last is not made."""

    removals: Array

    def chance(self, log_survival: Array, at_start: Array) -> Array:
        stages = jnp.arange(len(self.removals) + 1, dtype=self.n.dtype)
        return self.in_stages(log_survival, (stages < self.failures).astype(stages.dtype))

    def in_stages(self, log_survival: Array, weights: Array) -> Array:
        """The chances of being on test after 0, 1, 2... seen failures, summed with these weights.

        The last row of weights is for the units of the last removal, had they stayed.
        """
        n, on_test = self.n, units_on_test(self.removals)

        def add(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            failed, stages, kept, total = state
            stages, seen = next_failure(stages, on_test, n - failed)
            weight = jnp.tensordot(jnp.append(seen, kept), weights, 1, precision="highest")
            # With no more withdrawals, the mean share of the living that is on test stays as it is.
            kept = kept + seen[-1] * self.removals[-1] / jnp.maximum(n - failed - 1, 1)
            return failed + 1, stages, kept, total + _rank_chance(n, failed, log_survival) * weight

        zero, total = jnp.zeros_like(n), jnp.zeros_like(log_survival * weights[0])
        first: Any = zero, jnp.zeros_like(on_test).at[0].set(1), zero, total
        return loops.while_loop(lambda state: state[0] < n, add, first)[-1]


class _NoLongerWithdrawing(_Withdrawing):
    """Removals were made until the period began. Those on test then stay until the count of failures is reached."""

    def chance(self, log_survival: Array, at_start: Array) -> Array:
        on_test, planned = units_on_test(self.removals), len(self.removals)
        to_come = jnp.arange(planned, 0, -1, dtype=on_test.dtype)
        lasts = jax.vmap(_at_least, (0, 0, None))(on_test - to_come, on_test - 1, jnp.exp(log_survival - at_start))
        stages = self.in_stages(at_start, jnp.eye(planned + 1, planned, dtype=on_test.dtype))
        return jnp.tensordot(stages, lasts, 1, precision="highest")


class Period(NamedTuple):
    """A stretch of time with one rule. None is no bound."""

    at_risk: AtRisk
    start: Array | None
    end: Array | None


def follows(design: Design, kind: type[Design]) -> bool:
    """Whether a design censors as this class does. A user's subclass may have overridden that."""
    return all(getattr(type(design), name) is getattr(kind, name) for name in ("observe", "observe_intervals"))


def has_periods(design: Design) -> bool:
    """Whether counts of failures, planned removals and fixed times describe the test."""
    known = any(follows(design, kind) for kind in (Hybrid, Adaptive, ProgressiveHybrid))
    return known or not has_own_rule(design)


def periods(design: Design) -> list[Period]:
    """The one or two periods of a design that ``has_periods``."""
    counted: Any = jax.lax.stop_gradient(design)
    n, timed = counted.units, vars(design)
    least, most = (jnp.asarray(count, n.dtype) for count in counted.failure_range)
    if follows(design, Adaptive):
        early, late = (kind(n, most, counted.removals) for kind in (_Withdrawing, _NoLongerWithdrawing))
        return [Period(early, None, timed["time"]), Period(late, timed["time"], timed["limit"])]
    limit = timed["limit"] if follows(design, Hybrid) else None

    def until(failures: Array) -> AtRisk:
        if follows(design, Progressive) or follows(design, ProgressiveHybrid):
            return _Withdrawing(n, failures, removals_of(counted))
        return _UntilCount(n, failures)

    first = Period(until(most) if has_most(design) else Everyone(n, most), None, design.time_limit)
    if design.time_limit is None or not has_least(design):
        return [first]
    return [first, Period(until(least), design.time_limit, limit)]


def units_on_test(removals: Array) -> Array:
    """How many units a progressive test has just before each failure. The failures are the first axis."""
    return jax.lax.cumsum(removals + 1, 0, reverse=True)


def next_failure(stages: Array, on_test: Array, living: Array) -> tuple[Array, Array]:
    """One living unit fails. Return the new chances of 0, 1, 2... seen failures, and that it is seen after each."""
    # A stage with all the living on test must empty exactly: what rounding left there would grow at each later step.
    seen = stages * jnp.where(on_test < living, on_test / living, 1)
    return stages - seen + jnp.concatenate([jnp.zeros_like(seen[:1]), seen[:-1]]), seen


def _rank_chance(n: Array, earlier: Array, log_survival: Array) -> Array:
    """The chance that just so many of the other units have failed."""
    log_failed = jnp.log(-jnp.expm1(jnp.minimum(log_survival, -(jnp.finfo(log_survival.dtype).tiny ** 0.5))))
    ways = jax.lax.lgamma(n) - jax.lax.lgamma(earlier + 1) - jax.lax.lgamma(n - earlier)
    return jnp.exp(ways + earlier * log_failed + (n - 1 - earlier) * log_survival)


def log_events(design: Design, log_hazard: Array | None) -> Array:
    """The log of the expected number of failures, from the log of the cumulative hazard at the time limit.

    The design must be one that ``failure_range`` and ``time_limit`` describe.
    """
    least, most = design.failure_range
    if log_hazard is None:
        return jnp.log(most * 1.0)
    n, log_chance = design.units, log_failure(log_hazard)
    if not has_most(design) and not has_least(design):
        return jnp.log(n) + log_chance
    # Below this chance, the count that is not guaranteed is proportional to it.
    floored = jnp.maximum(log_chance, by_precision(log_chance, -100.0, -40.0))
    chance = jnp.exp(floored)
    by_limit = _capped_mean(n, most, chance) if has_most(design) else n * chance
    overtime = least - _capped_mean(n, least, chance) if has_least(design) else 0
    return jnp.log(by_limit + overtime) + jnp.where(least == 0, log_chance - floored, 0)


def _at_least(count: Array, n: Array, chance: Array) -> Array:
    """``P(Binomial(n, chance) >= count)``. JAX's own function is enough here, and keeps a second integral out."""
    count, n = jax.lax.stop_gradient((count, n))
    inside, info = (count > 0) & (count <= n), jnp.finfo(chance.dtype)
    a, b = jnp.where(inside, count, 1), jnp.where(inside, n - count + 1, 1)
    return jnp.where(inside, jax.lax.betainc(a, b, jnp.clip(chance, info.tiny, 1 - info.epsneg)), count <= 0)


def _capped_mean(n: Array, cap: Array | int, chance: Array) -> Array:
    """``E min(Binomial(n, chance), cap)``."""
    # Stacked, so that one incomplete beta function is compiled.
    beyond, reached = _at_least(
        jnp.asarray([cap - 1, cap], n.dtype), jnp.stack([n - 1, n]), jnp.stack([chance, chance])
    )
    return n * chance * (1 - beyond) + cap * reached
