"""Designs whose withdrawals or inspections depend on the clock. They are simulated unit by unit."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.design_rules import Rule, removals_rule, stop_rules, timing_rules
from jaxcensor._core.designs import Design, omit_zero_least, sees_intervals
from jaxcensor._core.withdrawals import withdraw
from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.pytree import Numbers, OptionalNumbers, scalar, static, vector


class _TimedRemovals(Design):
    removals: Numbers = vector()

    @property
    def units(self) -> Array:
        return self.removals.sum(-1) + self.removals.shape[-1]


class Adaptive(_TimedRemovals):
    """Adaptive progressive type II censoring, which hastens a slow test by keeping its survivors on test.

    Before ``time``, survivors are withdrawn as under ``Progressive``. From ``time`` on none is withdrawn, until the
    m-th failure ends the test, where ``m = len(removals)``. The test starts with ``m + sum(removals)`` units.

    Args:
        removals: How many survivors are to be withdrawn at the first failure, at the second, and so on. Its shape is
            ``(..., m)``, where any leading axes are a batch.
        time: When withdrawals cease. It is positive and finite.
        limit: A finite time, no earlier than ``time``, at which the test stops whatever has failed; or None.

    Raises:
        ValueError: When used, if ``removals`` is not a list of one or more whole numbers of at least 0, or a time is
            outside the range given above.
    """

    removals: Numbers = vector()
    time: Numbers
    limit: OptionalNumbers = scalar(default=None)

    @property
    def time_limit(self) -> Array | None:
        return self.limit

    @property
    def failure_range(self) -> tuple[Array | int, Array | int]:
        planned = self.removals.shape[-1]
        return planned if self.limit is None else 0, planned

    def observe(self, key: Array, lifetimes: Array) -> tuple[Array, Array]:
        failures, withdrawn = withdraw(key, lifetimes, self.removals, self.time)
        end = failures[-1] if self.limit is None else jnp.minimum(failures[-1], self.limit)
        return _ended(lifetimes, withdrawn, end)

    def cutoffs(self, key: Array, units: int) -> Array | None:
        return jnp.asarray([self.time] if self.limit is None else [self.time, self.limit])

    def _rules(self) -> list[Rule]:
        return [removals_rule(self.removals), *timing_rules(self.time, self.limit)]


class ProgressiveHybrid(_TimedRemovals):
    """Progressive hybrid censoring: a ``Progressive`` test whose end also depends on a time.

    With ``m = len(removals)``, the test starts with ``m + sum(removals)`` units. With ``X(i)`` the time of the i-th
    failure, it stops at:

    - ``max(X(least), min(X(m), time))`` with ``stop="first"``.
    - ``max(X(m), time)`` with ``stop="last"``. No unit is withdrawn from ``X(m)`` on, so more than ``m`` may fail.

    Args:
        removals: How many survivors are withdrawn at the first failure, at the second, and so on. Its shape is
            ``(..., m)``, where any leading axes are a batch.
        time: The time, which is positive and finite.
        stop: ``"first"`` or ``"last"``.
        least: The number of failures to wait for even past ``time``, from 0 to ``m``. It must be 0 with
            ``stop="last"``.

    Raises:
        ValueError: When used, if ``removals`` is not a list of one or more whole numbers of at least 0, or another
            argument is outside the range given above.
    """

    removals: Numbers = vector()
    time: Numbers
    stop: str = static(default="first")
    least: OptionalNumbers = scalar(default=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        omit_zero_least(self)

    @property
    def time_limit(self) -> Array | None:
        return self.time

    @property
    def failure_range(self) -> tuple[Array | int, Array | int]:
        planned = self.removals.shape[-1]
        if self.stop == "first":
            return 0 if self.least is None else self.least, planned
        return planned, planned + self.removals[..., -1]

    def observe(self, key: Array, lifetimes: Array) -> tuple[Array, Array]:
        if self.stop == "last":
            failures, withdrawn = withdraw(key, lifetimes, jnp.asarray(self.removals).at[-1].set(0))
            return _ended(lifetimes, withdrawn, jnp.maximum(failures[-1], self.time))
        failures, withdrawn = withdraw(key, lifetimes, self.removals)
        earliest = 0 if self.least is None else jnp.pad(failures, (1, 0))[jnp.asarray(self.least, jnp.int32)]
        return _ended(lifetimes, withdrawn, jnp.maximum(earliest, jnp.minimum(failures[-1], self.time)))

    cutoffs = Design.cutoffs

    def _rules(self) -> list[Rule]:
        planned = self.removals.shape[-1] if np.ndim(self.removals) else 0
        return [
            removals_rule(self.removals),
            *timing_rules(self.time, None),
            *stop_rules(self.stop, self.least, planned),
        ]


def _ended(lifetimes: Array, withdrawn: Array, end: Array) -> tuple[Array, Array]:
    """Each unit's time and event, if it is followed until it is withdrawn or the test ends."""
    event = (withdrawn == jnp.inf) & (lifetimes <= end)
    return jnp.where(event, lifetimes, jnp.where(withdrawn < end, withdrawn, end)), event


class Inspection(Design):
    """Periodic inspection: units are seen only at fixed times, so their failures are interval-censored.

    The last inspection ends the test, and the survivors are right-censored there. No exact time of failure is seen, so
    the design has ``observe_intervals``, and its ``observe`` raises ``ValueError``.

    Args:
        n: The number of units on test.
        times: The times of the inspections, of shape ``(..., inspections)``, where any leading axes are a batch.

    Raises:
        ValueError: When used, if ``n`` is not a whole number of at least 1, or ``times`` is not a list of one or more
            positive, finite and increasing times.
    """

    n: Numbers
    times: Numbers = vector()

    @property
    def time_limit(self) -> Array | None:
        return self.times[..., -1]

    def observe_intervals(self, key: Array, lifetimes: Array) -> tuple[Array, Array]:
        ends = jnp.pad(jnp.asarray(self.times, lifetimes.dtype), 1, constant_values=(0, jnp.inf))
        passed = (lifetimes[:, None] > ends[1:-1]).sum(-1)
        return jnp.where(jnp.isnan(lifetimes), jnp.nan, ends[passed]), ends[passed + 1]

    def cutoffs(self, key: Array, units: int) -> Array | None:
        return jnp.asarray(self.times)

    def _rules(self) -> list[Rule]:
        if np.ndim(times := self.times) == 0 or times.shape[-1] == 0:
            return [(False, "times", "a list of at least one time")]
        rising = (times[..., 0] > 0) & (times[..., 1:] > times[..., :-1]).all(-1) & (times[..., -1] < np.inf)
        return [*super()._rules(), (rising, "times", "positive, finite and rising")]


def most_distinct_times(design: Design, units: int) -> int:
    """The most distinct times in the records of a concrete design. A user's design may give each unit its own."""
    if type(design).observe_intervals is Inspection.observe_intervals:
        return min(design.times.shape[-1] + 1, units)  # type: ignore[attr-defined]
    if not type(design).observe.__module__.startswith("jaxcensor.") or sees_intervals(design):
        return units
    # Units leave at a failure, or all at once at the time limit, and then at least one failure is missing.
    most = checks.on_host(design).failure_range[1]
    return units if is_traced(most) else int(np.max(most))
