"""The conditions on the numbers of a design, which ``Design.check`` tests."""

from typing import Any

import numpy as np
from jax import Array

from jaxcensor._core.checks import Mask, Valid

# Where a condition holds, the name of the field that it is about, and what that field "must be" in the error message.
Rule = tuple[Valid, str, str]


def is_count(value: Any, least: int) -> Mask:
    """Where a value is a whole number of at least ``least``."""
    return (value >= least) & (value < np.inf) & (value % 1 == 0)


def failures_rule(failures: Array, n: Array) -> Rule:
    """The condition on a count of failures among ``n`` units."""
    return is_count(failures, 1) & (failures <= n), "failures", "a whole number from 1 to n"


def time_rule(time: Array, field: str = "time") -> Rule:
    """The condition on one time."""
    return (time > 0) & (time < np.inf), field, "positive and finite"


def removals_rule(removals: Array) -> Rule:
    """The condition on the planned removals of a progressive test."""
    if np.ndim(removals) == 0 or removals.shape[-1] == 0:
        return False, "removals", "a list with one count for each failure"
    return is_count(removals, 0).all(-1), "removals", "whole numbers of at least 0"


def timing_rules(time: Array, limit: Array | None) -> list[Rule]:
    """The conditions on a time, and on any later ``limit`` at which the test must stop."""
    if limit is None:
        return [time_rule(time)]
    return [time_rule(time), ((limit >= time) & (limit < np.inf), "limit", "finite, and no earlier than time")]


def stop_rules(stop: str, least: Array | None, failures: Array | int) -> list[Rule]:
    """The conditions on ``stop`` and ``least`` of a hybrid design."""
    known: Rule = stop in ("first", "last"), "stop", "'first' or 'last'"
    if least is None:
        return [known]
    if stop == "last":
        return [known, (least == 0, "least", "0 with stop='last', which waits for all its failures anyway")]
    return [known, (is_count(least, 0) & (least <= failures), "least", "a whole number from 0 to the failures")]
