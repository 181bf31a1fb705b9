"""Designs of a life test: how many units start, and when the test stops."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.design_rules import (
    Rule,
    failures_rule,
    is_count,
    removals_rule,
    stop_rules,
    time_rule,
    timing_rules,
)
from jaxcensor._core.withdrawals import progressive_records, withdraw
from jaxcensor._numerics.pytree import Numbers, OptionalNumbers, Pytree, scalar, static, vector


class Design(Pytree):
    """A rule that censors lifetimes. Its numbers batch, so one design with arrays in it is many designs.

    A subclass has a field ``n``, the units on test, and says how the test ends in one of three ways:

    - by ``failure_range`` and any ``time_limit``. It stops at the limit, but not before the least count of failures,
      nor after the most. Such a design has exact risks and information.
    - by ``observe``, for any other rule that sees the times of failures. Such a design is simulated unit by unit.
    - by ``observe_intervals``, for a rule that sees only between which times a unit failed.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # The cutoffs from above a class that changed the rule are those of another rule.
        if {"observe", "observe_intervals"} & set(vars(cls)) and "cutoffs" not in vars(cls):
            cls.cutoffs = _unknown_cutoffs  # type: ignore[method-assign, assignment]

    @property
    def units(self) -> Array:
        """How many units go on test."""
        return self.n  # type: ignore[attr-defined]

    @property
    def time_limit(self) -> Array | None:
        """The time that can stop the test, or None where only a count of failures does."""
        return None

    @property
    def failure_range(self) -> tuple[Array | int, Array | int]:
        """The least and the most failures that the test can see. If a count alone stops it, the two are equal."""
        return 0, self.units

    def observe(self, key: Array, lifetimes: Array) -> tuple[Array, Array]:
        """Each unit's time and whether it failed, from the vector of lifetimes of one test. A rule may use the key."""
        if sees_intervals(self):
            raise ValueError(f"{type(self).__name__} sees no time of failure: call its observe_intervals instead")
        least, most = (jnp.asarray(count, jnp.int32) for count in self.failure_range)
        limit = jnp.inf if self.time_limit is None else self.time_limit
        by_limit = (lifetimes <= limit).sum(dtype=jnp.int32)
        failures, order = jnp.clip(by_limit, least, most), jnp.argsort(lifetimes)
        stop = jnp.where((by_limit >= most) | (by_limit < least), lifetimes[order[jnp.maximum(failures - 1, 0)]], limit)
        # Ranks decide who failed, so that a tie cannot.
        return jnp.minimum(lifetimes, stop), jnp.argsort(order) < failures

    def observe_intervals(self, key: Array, lifetimes: Array) -> tuple[Array, Array]:
        """The same as the ``lower`` and ``upper`` that ``summarize_intervals`` takes."""
        time, event = observed(self, key, lifetimes)
        return time, jnp.where(event, time, jnp.inf)

    def cutoffs(self, key: Array, units: int) -> Array | None:
        """The times, in order, that ``observe`` compares lifetimes with under this key; or None if they are not known.

        They are a vector, or a row for each unit. With them a simulated risk has a gradient in the design.
        """
        return jnp.asarray([] if self.time_limit is None else [self.time_limit])

    def check(self) -> jax.Array:
        """Which elements are valid. Concrete values that are not raise ``ValueError``."""
        valid = jnp.asarray(True)
        for holds, field, wanted in itertools.chain(self._rules(), self._stopping_rules()):
            if not isinstance(holds, jax.core.Tracer) and not np.all(holds):
                raise ValueError(f"{type(self).__name__}: {field} must be {wanted}, got {getattr(self, field)}")
            valid = valid & holds
        return valid

    def _rules(self) -> list[Rule]:
        return [(is_count(self.units, 1), "n", "a whole number of at least 1")]

    def _stopping_rules(self) -> Iterator[Rule]:
        """What any subclass must hold. They are read only once its own rules have passed."""
        least, most = self.failure_range
        counts = is_count(least, 0) & is_count(most, 1) & (least <= most) & (most <= self.units)
        yield counts, "failure_range", "two whole numbers in order, the second from 1 to the number of units"
        if self.time_limit is not None:
            yield time_rule(self.time_limit, "time_limit")
        elif not has_own_rule(self):
            if type(self).failure_range is Design.failure_range:
                raise ValueError(f"{type(self).__name__} never ends: give it observe, failure_range or time_limit")
            yield least == most, "failure_range", "two equal numbers, unless there is a time_limit"


def _unknown_cutoffs(design: Design, key: Array, units: int) -> None:
    return None


class Complete(Design):
    """All ``n`` units are followed to their end."""

    n: Numbers

    @property
    def failure_range(self) -> tuple[Array | int, Array | int]:
        return self.n, self.n


class TypeI(Design):
    """``n`` units are followed until ``time``, and failed units are not replaced."""

    n: Numbers
    time: Numbers

    @property
    def time_limit(self) -> Array | None:
        return self.time

    @property
    def failure_range(self) -> tuple[Array | int, Array | int]:
        return 0, self.n

    def _rules(self) -> list[Rule]:
        return [*super()._rules(), time_rule(self.time)]


class TypeII(Design):
    """``n`` units are followed until ``failures`` of them have failed."""

    n: Numbers
    failures: Numbers

    @property
    def failure_range(self) -> tuple[Array | int, Array | int]:
        return self.failures, self.failures

    def _rules(self) -> list[Rule]:
        return [*super()._rules(), failures_rule(self.failures, self.n)]


class Progressive(Design):
    """Progressive type II censoring: ``removals[i]`` survivors are withdrawn at the failure numbered ``i``, from 0.

    >>> int(Progressive([2, 0, 3]).units)
    8
    """

    removals: Numbers = vector()

    @property
    def units(self) -> Array:
        return removals_of(self).sum(-1) + self.removals.shape[-1]

    @property
    def failure_range(self) -> tuple[Array | int, Array | int]:
        return self.removals.shape[-1], self.removals.shape[-1]

    def observe(self, key: Array, lifetimes: Array) -> tuple[Array, Array]:
        removals = removals_of(self)
        return progressive_records(withdraw(key, lifetimes, removals)[0], removals, len(lifetimes))

    cutoffs = Design.cutoffs

    def _rules(self) -> list[Rule]:
        return [removals_rule(self.removals)]


class FirstFailure(Progressive):
    """Progressive first-failure censoring: units go on test in groups, and a group leaves at its first failure.

    At the failure numbered ``i``, ``removals[i]`` further groups are withdrawn too.

    >>> int(FirstFailure([2, 0, 3], group_size=4).units)
    32
    """

    removals: Numbers = vector()
    group_size: Numbers

    def _rules(self) -> list[Rule]:
        return [*super()._rules(), (is_count(self.group_size, 1), "group_size", "a whole number of at least 1")]


class Hybrid(Design):
    """``n`` units are followed until ``failures`` have failed or until ``time``.

    Attributes:
        stop: ``"first"`` stops at the earlier (type I hybrid), and ``"last"`` at the later (type II hybrid).
        least: With ``"first"``, the failures that are waited for even past ``time`` (generalised type I hybrid).
        limit: A time, from ``time`` on, at which the test stops at the latest (generalised type II hybrid).
    """

    n: Numbers
    failures: Numbers
    time: Numbers
    stop: str = static(default="first")
    least: OptionalNumbers = scalar(default=0)
    limit: OptionalNumbers = scalar(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        omit_zero_least(self)

    @property
    def time_limit(self) -> Array | None:
        return self.time

    @property
    def failure_range(self) -> tuple[Array | int, Array | int]:
        if self.stop == "first":
            return 0 if self.least is None else self.least, self.failures
        return self.failures, self.n

    def observe(self, key: Array, lifetimes: Array) -> tuple[Array, Array]:
        time, event = super().observe(key, lifetimes)
        return (time, event) if self.limit is None else (jnp.minimum(time, self.limit), event & (time <= self.limit))

    def cutoffs(self, key: Array, units: int) -> Array | None:
        return jnp.asarray([self.time] if self.limit is None else [self.time, self.limit])

    def _rules(self) -> list[Rule]:
        own = [failures_rule(self.failures, self.n), *timing_rules(self.time, self.limit)]
        return [*super()._rules(), *own, *stop_rules(self.stop, self.least, self.failures)]


def check_design(design: object) -> Valid:
    """Where a design is valid. Anything concrete that is not raises ``ValueError``."""
    if not isinstance(design, Design):
        raise ValueError(f"a design must come from jaxcensor.designs, such as TypeII(18, 12), got {design!r}")
    return design.check()


def has_own_rule(design: Design) -> bool:
    """Whether counts and a time limit do not describe the test, so that its units must be drawn one by one."""
    observe = type(design).observe
    if observe is Hybrid.observe:
        return design.limit is not None  # type: ignore[attr-defined]
    return observe not in (Design.observe, Progressive.observe) or sees_intervals(design)


def sees_intervals(design: Design) -> bool:
    """Whether its failures are interval-censored."""
    return type(design).observe_intervals is not Design.observe_intervals


def omit_zero_least(design: Design) -> None:
    """Hold a plain ``least`` of 0 as None, so that it is no leaf to trace or differentiate, and no part of a name."""
    if isinstance(least := vars(design)["least"], int) and least == 0:
        vars(design)["least"] = None


def removals_of(design: Progressive) -> Array:
    """How many units are withdrawn at each failure."""
    if isinstance(design, FirstFailure):
        size = design.group_size
        return (size[..., None] if np.ndim(size) else size) * (design.removals + 1) - 1
    return design.removals


def has_least(design: Design) -> bool:
    """Whether a design of this kind can wait for failures past its time limit. If not, no code is traced for that."""
    least = design.failure_range[0]
    return not (isinstance(least, int) and least == 0)


def has_most(design: Design) -> bool:
    """Whether a design of this kind can stop at a count of failures while units still run."""
    return design.failure_range[1] is not design.units


def observed_intervals(design: Design, key: Array, lifetimes: Array) -> tuple[Array, Array]:
    """``design.observe_intervals``, with what a user's rule returns checked."""
    result = design.observe_intervals(key, lifetimes)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise ValueError("observe_intervals must return a pair (lower, upper), each with one entry for each unit")
    lower, upper = (checks.returned("for each end, observe_intervals", end, lifetimes.shape) for end in result)
    return lower.astype(lifetimes.dtype), upper.astype(lifetimes.dtype)


def observed(design: Design, key: Array, lifetimes: Array) -> tuple[Array, Array]:
    """``design.observe``, with what a user's rule returns checked. A unit whose event is not 0 or 1 has a NaN time."""
    result = design.observe(key, lifetimes)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise ValueError("observe must return a pair (time, event), each with one entry for each unit")
    time = checks.returned("for the times, observe", result[0], lifetimes.shape)
    event = checks.returned("for the events, observe", result[1], lifetimes.shape)
    if time.dtype == bool:
        raise ValueError("observe must return (time, event) in that order, and its times are true or false")
    return jnp.where((event == 0) | (event == 1), time, jnp.nan).astype(lifetimes.dtype), event.astype(bool)
