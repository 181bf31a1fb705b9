"""Designs of a life test: how many units start, and when the test stops."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Mask, Valid
from jaxcensor._numerics import loops
from jaxcensor._numerics.pytree import Numbers, Pytree, static, vector

# What must hold, elementwise; the field at fault; and the words for it.
Rule = tuple[Valid, str, str]


class Design(Pytree):
    """A rule that censors lifetimes. Its numbers batch, so one design with arrays in it is many designs.

    A subclass has a field ``n``, the units on test, and says how the test ends in one of two ways:

    - by ``failure_range`` and any ``time_limit``. It stops at the limit, but not before the least count of failures,
      nor after the most. Such a design has exact risks and information.
    - by ``observe``, for any other rule. Such a design is simulated unit by unit.
    """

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
        least, most = (jnp.asarray(count, jnp.int32) for count in self.failure_range)
        limit = jnp.inf if self.time_limit is None else self.time_limit
        by_limit = (lifetimes <= limit).sum(dtype=jnp.int32)
        failures, order = jnp.clip(by_limit, least, most), jnp.argsort(lifetimes)
        stop = jnp.where((by_limit >= most) | (by_limit < least), lifetimes[order[jnp.maximum(failures - 1, 0)]], limit)
        # Ranks decide who failed, so that a tie cannot.
        return jnp.minimum(lifetimes, stop), jnp.argsort(order) < failures

    def check(self) -> jax.Array:
        """Which elements are valid. Concrete values that are not raise ``ValueError``."""
        valid = jnp.asarray(True)
        for holds, field, wanted in itertools.chain(self._rules(), self._stopping_rules()):
            if not isinstance(holds, jax.core.Tracer) and not np.all(holds):
                raise ValueError(f"{type(self).__name__}: {field} must be {wanted}, got {getattr(self, field)}")
            valid = valid & holds
        return valid

    def _rules(self) -> list[Rule]:
        return [(_is_count(self.units, 1), "n", "a whole number of at least 1")]

    def _stopping_rules(self) -> Iterator[Rule]:
        """What any subclass must hold. They are read only once its own rules have passed."""
        least, most = self.failure_range
        counts = _is_count(least, 0) & _is_count(most, 1) & (least <= most) & (most <= self.units)
        yield counts, "failure_range", "two whole numbers in order, the second from 1 to the number of units"
        if self.time_limit is not None:
            yield _time_rule(self.time_limit, "time_limit")
        elif not has_own_rule(self):
            if type(self).failure_range is Design.failure_range:
                raise ValueError(f"{type(self).__name__} never ends: give it observe, failure_range or time_limit")
            yield least == most, "failure_range", "two equal numbers, unless there is a time_limit"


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
        return [*super()._rules(), _time_rule(self.time)]


class TypeII(Design):
    """``n`` units are followed until ``failures`` of them have failed."""

    n: Numbers
    failures: Numbers

    @property
    def failure_range(self) -> tuple[Array | int, Array | int]:
        return self.failures, self.failures

    def _rules(self) -> list[Rule]:
        return [*super()._rules(), _failures_rule(self.failures, self.n)]


class Progressive(Design):
    """Progressive type II censoring: ``removals[i]`` survivors are withdrawn at the failure numbered ``i``, from 0.

    >>> int(Progressive([2, 0, 3]).units)
    8
    """

    removals: Numbers = vector()

    @property
    def units(self) -> Array:
        return self.removals.sum(-1) + self.removals.shape[-1]

    @property
    def failure_range(self) -> tuple[Array | int, Array | int]:
        return self.removals.shape[-1], self.removals.shape[-1]

    def observe(self, key: Array, lifetimes: Array) -> tuple[Array, Array]:
        def fail_and_withdraw(on_test: Array, removed: Array) -> tuple[Array, Array]:
            first = jnp.argmin(jnp.where(on_test, shuffled, jnp.inf))
            survivors = on_test.at[first].set(False)
            return survivors & (jnp.cumsum(survivors) > removed), shuffled[first]

        shuffled = jax.random.permutation(key, lifetimes)
        failure_times = loops.scan(fail_and_withdraw, jnp.ones(len(lifetimes), bool), self.removals)[1]
        return progressive_records(failure_times, self.removals, len(lifetimes))

    def _rules(self) -> list[Rule]:
        if np.ndim(self.removals) == 0 or self.removals.shape[-1] == 0:
            return [(False, "removals", "a list with one count for each failure")]
        return [(_is_count(self.removals, 0).all(-1), "removals", "whole numbers of at least 0")]


class Hybrid(Design):
    """``n`` units are followed until ``failures`` have failed or until ``time``.

    ``stop="first"`` stops at the earlier (type I hybrid), and ``stop="last"`` at the later (type II hybrid).
    """

    n: Numbers
    failures: Numbers
    time: Numbers
    stop: str = static(default="first")

    @property
    def time_limit(self) -> Array | None:
        return self.time

    @property
    def failure_range(self) -> tuple[Array | int, Array | int]:
        return (0, self.failures) if self.stop == "first" else (self.failures, self.n)

    def _rules(self) -> list[Rule]:
        known_stop = (self.stop in ("first", "last"), "stop", "'first' or 'last'")
        return [*super()._rules(), _failures_rule(self.failures, self.n), _time_rule(self.time), known_stop]


def check_design(design: object) -> Valid:
    """Where a design is valid. Anything concrete that is not raises ``ValueError``."""
    if not isinstance(design, Design):
        raise ValueError(f"a design must come from jaxcensor.designs, such as TypeII(18, 12), got {design!r}")
    return design.check()


def has_own_rule(design: Design) -> bool:
    """Whether a user's ``observe`` censors the units, so that counts and a time limit do not describe the test."""
    return type(design).observe not in (Design.observe, Progressive.observe)


def progressive_records(failure_times: Array, removals: Array, units: int) -> tuple[Array, Array]:
    """Times and events in order of time, each failure before those withdrawn at it."""
    gone_before, unit = jnp.cumsum(removals + 1) - removals - 1, jnp.arange(units, dtype=failure_times.dtype)
    stage = jnp.searchsorted(gone_before, unit, side="right") - 1
    time = failure_times[..., stage]
    return time, jnp.broadcast_to(gone_before[stage] == unit, time.shape)


def has_least(design: Design) -> bool:
    """Whether a design of this kind can wait for failures past its time limit. If not, no code is traced for that."""
    least = design.failure_range[0]
    return not (isinstance(least, int) and least == 0)


def has_most(design: Design) -> bool:
    """Whether a design of this kind can stop at a count of failures while units still run."""
    return design.failure_range[1] is not design.units


def _is_count(value: Any, least: int) -> Mask:
    return (value >= least) & (value < np.inf) & (value % 1 == 0)


def _failures_rule(failures: Array, n: Array) -> Rule:
    return _is_count(failures, 1) & (failures <= n), "failures", "a whole number from 1 to n"


def _time_rule(time: Array, field: str = "time") -> Rule:
    return (time > 0) & (time < np.inf), field, "positive and finite"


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
