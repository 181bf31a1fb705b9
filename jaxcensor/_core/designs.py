"""Designs of a life test: how many units start, and when the test stops."""

import abc
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcensor._numerics.pytree import Numeric, Pytree, static, vector

# What must hold, elementwise; the field at fault; and the words for it.
Rule = tuple[Any, str, str]


class Design(Pytree, abc.ABC):
    """Base of the designs. Their numbers batch, so one design with arrays in it is many designs.

    A subclass gives ``n``, ``failure_range`` and any ``time_limit``. Its test stops at the limit, but not before the
    least count of failures, nor after the most.
    """

    @property
    def units(self) -> Numeric:
        """How many units go on test."""
        return self.n  # type: ignore[attr-defined]

    @property
    def time_limit(self) -> Numeric:
        """The time that can stop the test, or None where only a count of failures does."""
        return None

    @property
    @abc.abstractmethod
    def failure_range(self) -> tuple[Numeric, Numeric]:
        """The least and the most failures that the test can see. Without a time limit the two are equal."""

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
        if self.time_limit is None:
            yield least == most, "failure_range", "two equal numbers, unless there is a time_limit"
        else:
            yield _time_rule(self.time_limit, "time_limit")


class Complete(Design):
    """All ``n`` units are followed to their end."""

    n: Numeric

    @property
    def failure_range(self) -> tuple[Numeric, Numeric]:
        return self.n, self.n


class TypeI(Design):
    """``n`` units are followed until ``time``, and failed units are not replaced."""

    n: Numeric
    time: Numeric

    @property
    def time_limit(self) -> Numeric:
        return self.time

    @property
    def failure_range(self) -> tuple[Numeric, Numeric]:
        return 0, self.n

    def _rules(self) -> list[Rule]:
        return [*super()._rules(), _time_rule(self.time)]


class TypeII(Design):
    """``n`` units are followed until ``failures`` of them have failed."""

    n: Numeric
    failures: Numeric

    @property
    def failure_range(self) -> tuple[Numeric, Numeric]:
        return self.failures, self.failures

    def _rules(self) -> list[Rule]:
        return [*super()._rules(), _failures_rule(self.failures, self.n)]


class Progressive(Design):
    """Progressive type II censoring: ``removals[i]`` survivors are withdrawn at the failure numbered ``i``, from 0.

    >>> int(Progressive([2, 0, 3]).units)
    8
    """

    removals: Numeric = vector()

    @property
    def units(self) -> Numeric:
        return self.removals.sum(-1) + self.removals.shape[-1]

    @property
    def failure_range(self) -> tuple[Numeric, Numeric]:
        return self.removals.shape[-1], self.removals.shape[-1]

    def _rules(self) -> list[Rule]:
        if np.ndim(self.removals) == 0 or self.removals.shape[-1] == 0:
            return [(False, "removals", "a list with one count for each failure")]
        return [(_is_count(self.removals, 0).all(-1), "removals", "whole numbers of at least 0")]


class Hybrid(Design):
    """``n`` units are followed until ``failures`` have failed or until ``time``.

    ``stop="first"`` stops at the earlier (type I hybrid), and ``stop="last"`` at the later (type II hybrid).
    """

    n: Numeric
    failures: Numeric
    time: Numeric
    stop: str = static(default="first")

    @property
    def time_limit(self) -> Numeric:
        return self.time

    @property
    def failure_range(self) -> tuple[Numeric, Numeric]:
        return (0, self.failures) if self.stop == "first" else (self.failures, self.n)

    def _rules(self) -> list[Rule]:
        known_stop = (self.stop in ("first", "last"), "stop", "'first' or 'last'")
        return [*super()._rules(), _failures_rule(self.failures, self.n), _time_rule(self.time), known_stop]


def has_least(design: Design) -> bool:
    """Whether a design of this kind can wait for failures past its time limit. If not, no code is traced for that."""
    least = design.failure_range[0]
    return not (isinstance(least, int) and least == 0)


def has_most(design: Design) -> bool:
    """Whether a design of this kind can stop at a count of failures while units still run."""
    return design.failure_range[1] is not design.units


def _is_count(value: Numeric, least: int) -> Any:
    return (value >= least) & (value < np.inf) & (value % 1 == 0)


def _failures_rule(failures: Numeric, n: Numeric) -> Rule:
    return _is_count(failures, 1) & (failures <= n), "failures", "a whole number from 1 to n"


def _time_rule(time: Numeric, field: str = "time") -> Rule:
    return (time > 0) & (time < np.inf), field, "positive and finite"
