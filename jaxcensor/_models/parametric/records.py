"""Records that are kept whole, because no statistic sums them up."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._models.records import read_rows
from jaxcensor._numerics.batching import is_traced, precision
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf, vector


class Records(Pytree):
    """The data of a ``Parametric`` model, from its ``summarize`` or ``summarize_intervals``. Rows are the last axis.

    Attributes:
        time: When the row's units failed, or were last seen alive.
        failures: How many failed at ``time``.
        survivors: How many were last seen alive at ``time``.
        entry: The age at which they came under observation; None if all were followed from new.
        upper: With ``between``, the time by which some were found to have failed; None if there are no such units.
        between: How many failed after ``time`` and by ``upper``.
    """

    time: Numeric = vector()
    failures: Numeric = vector()
    survivors: Numeric = vector()
    entry: Numeric = vector(default=None)
    upper: Numeric = vector(default=None)
    between: Numeric = vector(default=None)

    @property
    def units(self) -> Numeric:
        """How many units each row holds."""
        return self.failures + self.survivors + (0 if self.between is None else self.between)


def right_censored(
    time: Numeric, event: Numeric, count: Numeric, entry: Numeric, removed: Numeric, mask: Numeric
) -> Records:
    """Checked records. Masked rows hold no units, and a traced dataset with a bad row is NaN."""
    rows = read_rows(1.0, time, event, count, entry, removed, mask)
    xp = jnp if is_traced(rows) else np

    def column(value: Numeric, padding: float) -> Any:
        return xp.where(rows.units > 0, xp.asarray(as_leaf(value), rows.units.dtype), padding)

    time = column(time, 1)
    wording = "above 0 for a failure (summarize_intervals takes one that came before the first inspection)"
    valid = rows.valid & checks.require("time", time, lambda x: (x > 0) | (rows.failures == 0), wording, place="row")
    failures = xp.where(valid, rows.failures, np.nan)
    return Records(time, failures, rows.units - rows.failures, None if entry is None else column(entry, 0))


def interval_censored(lower: Numeric, upper: Numeric, count: Numeric, entry: Numeric, mask: Numeric) -> Records:
    """Checked records of lifetimes that lie from ``lower`` to ``upper``."""
    lower, upper, entry, kept = checks.on_host(
        tuple(map(as_leaf, (lower, upper, entry, True if mask is None else mask)))
    )
    xp = jnp if is_traced((lower, upper, count, entry, mask)) else np
    if upper is None or np.shape(lower) != np.shape(upper):
        raise ValueError(f"lower and upper must have one shape, got {np.shape(lower)} and {np.shape(upper)}")
    dtype, padding = precision((lower, upper)), kept == 0
    wording = "finite and not negative (0 for a left-censored unit)"
    valid = checks.require("lower", lower, lambda x: padding | ((x >= 0) & (x < np.inf)), wording, place="row")
    # A unit was alive when it entered, even if nothing later is known.
    lower = lower if entry is None else xp.where(lower == 0, entry, lower)
    wording = "above 0, and at least lower and entry (inf for a right-censored unit)"
    valid = valid & checks.require("upper", upper, lambda x: padding | ((x >= lower) & (x > 0)), wording, place="row")
    records = right_censored(lower.astype(dtype), lower == upper, count, entry, None, mask)
    closed = (upper > lower) & (upper < np.inf) & (records.survivors > 0)
    return records.replace(
        failures=xp.where(valid, records.failures, np.nan),
        survivors=xp.where(closed, 0, records.survivors),
        upper=xp.where(closed, upper, 1).astype(records.time.dtype),
        between=xp.where(closed, records.survivors, 0),
    )


def typical_log_time(records: Records) -> Array:
    """The mean of the log times of one dataset; 0 if it has none."""
    time = (
        records.time
        if records.upper is None
        else jnp.where(records.between > 0, (records.time + records.upper) / 2, records.time)
    )
    weights = jnp.where(time > 0, records.units, 0)
    total = weights.sum()
    return (weights * jnp.log(jnp.where(time > 0, time, 1))).sum() / jnp.where(total > 0, total, 1)
