"""What the numbers of a design must hold."""

from typing import Any

import numpy as np
from jax import Array

from jaxcensor._core.checks import Mask, Valid

# What must hold, elementwise; the field at fault; and the words for it.
Rule = tuple[Valid, str, str]


def is_count(value: Any, least: int) -> Mask:
    """Where it is a whole number from ``least`` on."""
    return (value >= least) & (value < np.inf) & (value % 1 == 0)


def failures_rule(failures: Array, n: Array) -> Rule:
    """That of a count of failures among ``n`` units."""
    return is_count(failures, 1) & (failures <= n), "failures", "a whole number from 1 to n"


def time_rule(time: Array, field: str = "time") -> Rule:
    """That of one time."""
    return (time > 0) & (time < np.inf), field, "positive and finite"


def removals_rule(removals: Array) -> Rule:
    """That of the planned removals of a progressive test."""
    if np.ndim(removals) == 0 or removals.shape[-1] == 0:
        return False, "removals", "a list with one count for each failure"
    return is_count(removals, 0).all(-1), "removals", "whole numbers of at least 0"


def timing_rules(time: Array, limit: Array | None) -> list[Rule]:
    """Those of a time, and of any later one at which the test stops at the latest."""
    if limit is None:
        return [time_rule(time)]
    return [time_rule(time), ((limit >= time) & (limit < np.inf), "limit", "finite, and no earlier than time")]


def stop_rules(stop: str, least: Array | None, failures: Array | int) -> list[Rule]:
    """Those of a choice between a count of failures and a time."""
    known: Rule = stop in ("first", "last"), "stop", "'first' or 'last'"
    if least is None:
        return [known]
    if stop == "last":
        return [known, (least == 0, "least", "0 with stop='last', which waits for all its failures anyway")]
    return [known, (is_count(least, 0) & (least <= failures), "least", "a whole number from 0 to the failures")]
