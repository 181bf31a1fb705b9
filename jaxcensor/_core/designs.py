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
    """Base class of the censoring schemes of a life test.

    The numbers of a design broadcast, so one design with arrays in it is a batch of designs. A design knows nothing of
    the distribution of the lifetimes.

    A subclass has a field ``n``, the number of units on test, and says how the test ends in one of three ways:

    - By ``failure_range`` and, if it has one, ``time_limit``. The test stops at the time limit, but not before the
      least count of failures, nor after the greatest. Such a design has exact risks and Fisher information.
    - By ``observe``, for any other scheme that records the times of failures. Such a design is simulated unit by unit.
    - By ``observe_intervals``, for a scheme that records only between which times a unit failed.

    Write the methods for one test, with no batch axes.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A subclass that censors in its own way must not inherit the cutoffs of its base.
        if {"observe", "observe_intervals"} & set(vars(cls)) and "cutoffs" not in vars(cls):
            cls.cutoffs = Design._unknown_cutoffs  # type: ignore[method-assign, assignment]

    @property
    def units(self) -> Array:
        """The number of units that go on test, as an array that broadcasts to the design's batch shape."""
        return self.n  # type: ignore[attr-defined]

    @property
    def time_limit(self) -> Array | None:
        """The time that can stop the test, which broadcasts to the batch shape; None if only failures stop it."""
        return None

    @property
    def failure_range(self) -> tuple[Array | int, Array | int]:
        """The least and the greatest number of failures of the test, each of which broadcasts to the batch shape.

        The two are equal if a count of failures alone stops the test.
        """
        return 0, self.units

    def observe(self, key: Array, lifetimes: Array) -> tuple[Array, Array]:
        """Censor the lifetimes of one test.

        Args:
            key: A random key, for a scheme that makes random choices, such as which survivors to withdraw.
            lifetimes: The uncensored lifetime of each unit, of shape ``(units,)``.

        Returns:
            A pair ``(time, event)``, each of shape ``(units,)``. ``time`` is when a unit failed or was censored, and
            ``event`` is true if it failed. The units need not be in the order of ``lifetimes``.

        Raises:
            ValueError: If the design records only intervals, as ``Inspection`` does. Call ``observe_intervals``.
        """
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
        """Censor the lifetimes of one test, and give for each unit the interval in which it is known to fail.

        By default this is the result of ``observe``, written in the form that ``summarize_intervals`` takes.

        Args:
            key: A random key, for a scheme that makes random choices.
            lifetimes: The uncensored lifetime of each unit, of shape ``(units,)``.

        Returns:
            A pair ``(lower, upper)``, each of shape ``(units,)``. The two are equal for an exact time of failure, and
            ``upper`` is ``inf`` for a right-censored unit.

        Raises:
            ValueError: If a subclass's ``observe`` does not return a time and an event for each unit.
        """
        time, event = observed(self, key, lifetimes)
        return time, jnp.where(event, time, jnp.inf)

    def cutoffs(self, key: Array, units: int) -> Array | None:
        """The times with which the design compares lifetimes, such as its time limit or its inspections.

        The data jump when a lifetime crosses such a time. A simulated risk must know these times to have a gradient in
        the design. A subclass that overrides ``observe`` or ``observe_intervals`` has None unless it overrides this
        too.

        Args:
            key: The random key that ``observe`` is given for the same test.
            units: The number of units on test.

        Returns:
            The times in increasing order, of shape ``(times,)``, or ``(units, times)`` if each unit has its own. None
            if they are not known.
        """
        return jnp.asarray([] if self.time_limit is None else [self.time_limit])

    def _unknown_cutoffs(self, key: Array, units: int) -> Array | None:
        """The times with which the design compares lifetimes, which this design does not declare.

        Args:
            key: Not used.
            units: Not used.

        Returns:
            None in place of an array of shape ``(times,)``, so a simulated risk has no gradient in the design.
        """
        return None

    def check(self) -> Array:
        """Check the numbers of the design. Every analysis that takes a design calls this.

        Returns:
            A boolean array that broadcasts to the batch shape. It is false only where a traced value is invalid.

        Raises:
            ValueError: If a concrete value is invalid, or if a subclass does not say how its test ends.
        """
        valid = jnp.asarray(True)
        for holds, field, wanted in itertools.chain(self._rules(), self._stopping_rules()):
            if not isinstance(holds, jax.core.Tracer) and not np.all(holds):
                raise ValueError(f"{type(self).__name__}: {field} must be {wanted}, got {getattr(self, field)}")
            valid = valid & holds
        return valid

    def _rules(self) -> list[Rule]:
        return [(is_count(self.units, 1), "n", "a whole number of at least 1")]

    def _stopping_rules(self) -> Iterator[Rule]:
        """The conditions on every design. A generator, so that they are evaluated only after ``_rules`` have passed."""
        least, most = self.failure_range
        counts = is_count(least, 0) & is_count(most, 1) & (least <= most) & (most <= self.units)
        yield counts, "failure_range", "two whole numbers in order, the second from 1 to the number of units"
        if self.time_limit is not None:
            yield time_rule(self.time_limit, "time_limit")
        elif not has_own_rule(self):
            if type(self).failure_range is Design.failure_range:
                raise ValueError(f"{type(self).__name__} never ends: give it observe, failure_range or time_limit")
            yield least == most, "failure_range", "two equal numbers, unless there is a time_limit"


class Complete(Design):
    """No censoring: every unit is followed until it fails.

    Args:
        n: The number of units on test.

    Raises:
        ValueError: When used, if ``n`` is not a whole number of at least 1.
    """

    n: Numbers

    @property
    def failure_range(self) -> tuple[Array | int, Array | int]:
        return self.n, self.n


class TypeI(Design):
    """Type I censoring: the test stops at a fixed time, so the number of failures is random and may be 0.

    Failed units are not replaced.

    Args:
        n: The number of units on test.
        time: When the test stops. The units that survive are censored at this time.

    Raises:
        ValueError: When used, if ``n`` is not a whole number of at least 1, or ``time`` is not positive and finite.
    """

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
    """Type II censoring: the test stops at a fixed number of failures, so its duration is random.

    Failed units are not replaced.

    Args:
        n: The number of units on test.
        failures: The number of failures at which the test stops. The survivors are censored at the last of them.

    Raises:
        ValueError: When used, if ``n`` is not a whole number of at least 1, or ``failures`` is not one from 1 to ``n``.

    Example:
        Four units are tested until two have failed, which happens at time 3.

        >>> import jaxcensor as jc
        >>> import jax, jax.numpy as jnp
        >>> time, event = jc.designs.TypeII(n=4, failures=2).observe(jax.random.key(0), jnp.array([5.0, 1.0, 3.0, 8.0]))
        >>> time.tolist(), event.tolist()
        ([3.0, 1.0, 3.0, 3.0], [False, True, True, False])
    """

    n: Numbers
    failures: Numbers

    @property
    def failure_range(self) -> tuple[Array | int, Array | int]:
        return self.failures, self.failures

    def _rules(self) -> list[Rule]:
        return [*super()._rules(), failures_rule(self.failures, self.n)]


class Progressive(Design):
    """Progressive type II censoring: at each failure, a planned number of survivors is withdrawn at random.

    With ``m = len(removals)``, the test starts with ``m + sum(removals)`` units and ends at the m-th failure.

    Args:
        removals: How many survivors are withdrawn at the first failure, at the second, and so on. Its shape is
            ``(..., m)``, where any leading axes are a batch.

    Raises:
        ValueError: When used, if ``removals`` is not a list of one or more whole numbers of at least 0.

    Example:
        >>> import jaxcensor as jc
        >>> int(jc.designs.Progressive([2, 0, 3]).units)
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

    At each failure a planned number of other groups is withdrawn too. With ``m = len(removals)``, the test starts with
    ``m + sum(removals)`` groups and ends at the m-th failure.

    Args:
        removals: How many other groups are withdrawn at the first failure, at the second, and so on. Its shape is
            ``(..., m)``, where any leading axes are a batch.
        group_size: The number of units in each group.

    Raises:
        ValueError: When used, if ``removals`` is not a list of one or more whole numbers of at least 0, or
            ``group_size`` is not a whole number of at least 1.

    Example:
        >>> import jaxcensor as jc
        >>> int(jc.designs.FirstFailure([2, 0, 3], group_size=4).units)
        32
    """

    removals: Numbers = vector()
    group_size: Numbers

    def _rules(self) -> list[Rule]:
        return [*super()._rules(), (is_count(self.group_size, 1), "group_size", "a whole number of at least 1")]


class Hybrid(Design):
    """Hybrid censoring: the test stops at a count of failures or at a time, whichever comes first, or last.

    With ``X(i)`` the time of the i-th failure, the test stops at:

    - ``min(X(failures), time)`` with ``stop="first"`` (type I hybrid).
    - ``max(X(failures), time)`` with ``stop="last"`` (type II hybrid).
    - ``max(X(least), min(X(failures), time))`` with ``"first"`` and ``least`` (generalised type I hybrid).
    - ``min(max(X(failures), time), limit)`` with ``"last"`` and ``limit`` (generalised type II hybrid).

    Args:
        n: The number of units on test.
        failures: The count of failures, from 1 to ``n``.
        time: The time, which is positive and finite.
        stop: ``"first"`` or ``"last"``.
        least: The number of failures to wait for even past ``time``, from 0 to ``failures``. It must be 0 with
            ``stop="last"``.
        limit: A finite time, no earlier than ``time``, at which the test stops whatever has failed; or None. It
            overrides ``least`` too. A design with a limit is simulated unit by unit, and has no exact risk.

    Raises:
        ValueError: When used, if a count is not a whole number, or an argument is outside the range given above.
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
    """``design.check()``, after refusing anything that is not a ``Design``."""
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
    """Whether the design's failures are interval-censored."""
    return type(design).observe_intervals is not Design.observe_intervals


def omit_zero_least(design: Design) -> None:
    """Store a ``least`` of 0 as None, so that it is not traced or differentiated, nor shown in the design's name."""
    if isinstance(least := vars(design)["least"], int) and least == 0:
        vars(design)["least"] = None


def removals_of(design: Progressive) -> Array:
    """How many units leave unfailed at each failure. Under ``FirstFailure`` the rest of the failed group does too."""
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
    """``design.observe_intervals``, with its result checked, since a user may have written it."""
    result = design.observe_intervals(key, lifetimes)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise ValueError("observe_intervals must return a pair (lower, upper), each with one entry for each unit")
    lower, upper = (checks.returned("for each end, observe_intervals", end, lifetimes.shape) for end in result)
    return lower.astype(lifetimes.dtype), upper.astype(lifetimes.dtype)


def observed(design: Design, key: Array, lifetimes: Array) -> tuple[Array, Array]:
    """``design.observe``, with its result checked. A unit whose event is not 0 or 1 gets a NaN time."""
    result = design.observe(key, lifetimes)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise ValueError("observe must return a pair (time, event), each with one entry for each unit")
    time = checks.returned("for the times, observe", result[0], lifetimes.shape)
    event = checks.returned("for the events, observe", result[1], lifetimes.shape)
    if time.dtype == bool:
        raise ValueError("observe must return (time, event) in that order, and its times are true or false")
    return jnp.where((event == 0) | (event == 1), time, jnp.nan).astype(lifetimes.dtype), event.astype(bool)
