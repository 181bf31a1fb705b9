"""Checked records, either reduced to what each row adds to the sufficient statistics or retained whole."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.designs import Design, observed, observed_intervals, sees_intervals
from jaxcensor._numerics import loops
from jaxcensor._numerics.batching import float_type, precision
from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.elementary import log1mexp
from jaxcensor._numerics.pytree import Numbers, Numeric, OptionalNumbers, Pytree, Tree, as_leaf, vector

_BLOCK = 128


class Rows(NamedTuple):
    """For each row: its failures, units and exposure; whether it counts and is valid; and whether it is complete.

    Concrete rows are NumPy arrays, so that a file of a new length compiles nothing.
    """

    failures: Any
    units: Any
    exposure: Any
    kept: Any
    valid: Any
    complete: Any

    def total(self, column: Any, axis: int = -1) -> Any:
        """The sum of a column over each dataset; NaN for a traced dataset that has a bad row."""
        xp = jnp if is_traced((self, column)) else np
        valid = self.valid.all(-1)
        return jnp.asarray(xp.where(valid if axis == -1 else valid[..., None], column.sum(axis), np.nan))


def read_rows(
    alpha: Any,
    time: Numeric,
    event: Numeric | None,
    count: Numeric | None,
    entry: Numeric | None,
    removed: Numeric | None,
    mask: Numeric | None,
) -> Rows:
    """Rows on the clock ``time**alpha``. Whatever masked rows hold, it reaches no sum and no gradient."""
    columns = {"time": time, "event": event, "count": count, "entry": entry, "removed": removed, "mask": mask}
    padding = {"time": 1, "event": 1, "count": 1, "entry": 0, "removed": 0, "mask": 1}
    given = checks.on_host({name: as_leaf(value) for name, value in columns.items() if value is not None})
    for name, value in given.items():
        if value.dtype.kind not in "biuf":
            raise ValueError(f"{name} must be numeric; jaxcensor.read turns words and dates into numbers")
    if "time" not in given or given["time"].ndim == 0:
        raise ValueError("time must be an array with the units on its last axis")
    try:
        shape = np.broadcast_shapes(*(value.shape for value in given.values()))
    except ValueError:
        raise ValueError(f"shapes differ: {', '.join(f'{k} {v.shape}' for k, v in given.items())}") from None
    dtype = precision([as_leaf(value) for value in (alpha, time, count, entry)])

    def column(name: str) -> Any:
        value = given.get(name, np.asarray(padding[name]))
        xp = jnp if is_traced((value, kept)) else np
        return xp.where(kept, xp.broadcast_to(value, shape), padding[name])

    def require(name: str, value: Any, holds: Any, wording: str) -> Valid:
        return checks.require(name, value, holds, wording, place="row")

    is_flag, is_size = (lambda x: (x == 0) | (x == 1)), (lambda x: (x >= 0) & (x < np.inf))
    kept = given.get("mask", np.True_)
    valid = require("mask", kept, is_flag, "true for a record and false for padding")
    kept = kept != 0
    time, event, count, entry, removed = (column(name) for name in ("time", "event", "count", "entry", "removed"))
    valid = valid & require("event", event, is_flag, "1 for a failure or 0 for a censored time")
    for name, value in (("time", time), ("count", count), ("entry", entry), ("removed", removed)):
        valid = valid & require(name, value, is_size, "finite and not negative")
    valid = valid & require("entry", entry, lambda x: x <= time, "no later than the time of exit")

    xp = jnp if is_traced((given, alpha)) else np
    with np.errstate(all="ignore"):
        time, count, entry, removed = (xp.asarray(value, dtype) for value in (time, count, entry, removed))
        count = xp.where(kept, count, 0)
        span = _clock_span(xp, alpha if isinstance(alpha, float) else xp.asarray(alpha, dtype)[..., None], entry, time)
        exposure = (count + removed) * span
        total, elapsed = exposure.sum(-1), ((count + removed > 0) & (time > entry)).any(-1)
        fits = (total < np.inf) & ((total >= np.finfo(dtype).tiny) | ~elapsed)
    fits = checks.require("the exposure", total, lambda _: fits, f"within the range of {dtype} (rescale the times)")
    complete = (count + removed == 0) | ((event == 1) & (entry == 0) & (removed == 0))
    failures = xp.where(event == 1, count, 0)
    failures, units, exposure = xp.broadcast_arrays(failures, count + removed, exposure)
    return Rows(failures, units, exposure, kept, valid & fits[..., None], complete)


def read_rows_with_causes(
    causes: int,
    time: Numeric,
    event: Numeric | None,
    cause: Numeric | None,
    count: Numeric | None,
    entry: Numeric | None,
    removed: Numeric | None,
    mask: Numeric | None,
) -> tuple[Rows, Array]:
    """The rows, and the causes as an array whose values are yet to be checked. With no ``event``, -1 is censored."""
    if cause is None:
        raise ValueError(f"cause is needed: for each failure, a number from 0 to {causes - 1}")
    cause = checks.on_host(as_leaf(cause))
    checks.require("cause", cause, lambda _: True, "numeric")
    rows = read_rows(1.0, time, cause != -1 if event is None else event, count, entry, removed, mask)
    if cause.ndim and cause.shape[-1] not in (1, rows.failures.shape[-1]):
        raise ValueError(f"cause has {cause.shape[-1]} entries for {rows.failures.shape[-1]} times")
    return rows, cause


def _clock_span(xp: Any, alpha: Any, entry: Any, time: Any) -> Any:
    """``time**alpha - entry**alpha``, which keeps its digits when the two are close."""
    if isinstance(alpha, float) and alpha in (1, 2):
        return (time - entry) * (time + entry if alpha == 2 else 1)
    late, started = entry > 0, time > 0
    safe = xp.where(started, time, 1)
    share = xp.where(late, -xp.expm1(-alpha * xp.log1p((time - entry) / xp.where(late, entry, 1))), 1)
    return xp.where(started, safe**alpha * share, 0)


class Records(Pytree):
    """Checked records, for data that have no sufficient statistic.

    ``summarize_intervals`` gives them, and so does the ``summarize`` of a ``Parametric`` model. Build them that way and
    not directly, so that they are checked. Each column has the shape ``batch + (rows,)``.

    Attributes:
        time: When the row's units failed, or were last seen alive.
        failures: How many failed at ``time``.
        survivors: How many were right-censored at ``time``.
        entry: The age at which they came under observation; None if all were followed from new.
        upper: The end of the interval in which the units of ``between`` failed; None for right-censored data.
        between: How many failed after ``time`` and by ``upper``; None for right-censored data.
    """

    time: Numbers = vector()
    failures: Numbers = vector()
    survivors: Numbers = vector()
    entry: OptionalNumbers = vector(default=None)
    upper: Numbers = vector(default=None)
    between: Numbers = vector(default=None)

    @property
    def units(self) -> Array:
        """How many units each row holds, of shape ``batch + (rows,)``."""
        return self.failures + self.survivors + (0 if self.between is None else self.between)


def right_censored(
    time: Numeric,
    event: Numeric | None,
    count: Numeric | None,
    entry: Numeric | None,
    removed: Numeric | None,
    mask: Numeric | None,
) -> Records:
    """Checked records. Masked rows hold no units, and a traced dataset with a bad row is NaN."""
    rows = read_rows(1.0, time, event, count, entry, removed, mask)
    xp = jnp if is_traced(rows) else np

    def column(value: Numeric | None, padding: float) -> Any:
        return xp.where(rows.units > 0, xp.asarray(as_leaf(value), rows.units.dtype), padding)

    time = column(time, 1)
    wording = "above 0 for a failure (summarize_intervals takes one that came before the first inspection)"
    valid = rows.valid & checks.require("time", time, lambda x: (x > 0) | (rows.failures == 0), wording, place="row")
    failures = xp.where(valid, rows.failures, np.nan)
    return Records(time, failures, rows.units - rows.failures, None if entry is None else column(entry, 0))


def interval_censored(
    lower: Numeric, upper: Numeric, count: Numeric | None, entry: Numeric | None, mask: Numeric | None
) -> Records:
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


def censored_records(design: Design, key: Array, lifetimes: Array, mask: Numeric | None = None) -> Records:
    """What a design sees of the lifetimes of one test, with a row for each unit."""
    if sees_intervals(design):
        return interval_censored(*observed_intervals(design, key, lifetimes), None, None, mask)
    return right_censored(*observed(design, key, lifetimes), None, None, None, mask)


def merged(records: Records, rows: int) -> Records:
    """One test's records with one row for each distinct time, padded to ``rows``. Equal times need equal intervals."""
    is_held = records.units != 0
    ordered = jnp.sort(times := jnp.where(is_held, records.time, jnp.inf))
    is_new = jnp.append(True, ordered[1:] != ordered[:-1])
    # Only empty rows and times that are no number can be too many, and the second kind must not drop out.
    places = jnp.minimum(jnp.cumsum(is_new, dtype=jnp.int32)[jnp.searchsorted(ordered, times)], rows) - 1
    total = lambda column: jnp.zeros(rows, column.dtype).at[places].add(jnp.where(is_held, column, 0))
    sharing = total(jnp.ones_like(times))
    shared = lambda column: jnp.where(sharing > 0, total(column) / jnp.maximum(sharing, 1), 1)
    whole = Records(shared(records.time), total(records.failures), total(records.survivors))
    if records.between is None:
        return whole
    return whole.replace(upper=shared(records.upper), between=total(records.between))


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


def no_records() -> Records:
    """The records of a test that has not begun."""
    return Records(np.ones(1, int), np.zeros(1, int), np.zeros(1, int))


def log_likelihood_of(
    records: Records, log_density: Callable[[Array], Array], log_survival: Callable[[Array], Array]
) -> Array:
    """The log-likelihood of one dataset. A term that no unit has is masked, so it spoils no gradient."""
    harmless = jax.lax.stop_gradient(jnp.exp(typical_log_time(records)))

    def term(function: Callable[[Array], Array], time: Array, units: Array) -> Array:
        counted = (units != 0) & (time != 0)
        return jnp.where(counted, function(jnp.where(counted, time, harmless)), 0)

    alive = records.survivors if records.between is None else records.survivors + records.between
    log_alive = term(log_survival, records.time, alive)
    rows = records.failures * term(log_density, records.time, records.failures) + alive * log_alive
    if records.between is not None:
        fall = term(log_survival, records.upper, records.between) - log_alive
        rows = rows + records.between * log1mexp(jnp.where((records.between != 0) & (log_alive > -jnp.inf), fall, -1))
    if records.entry is not None:
        rows = rows - records.units * term(log_survival, records.entry, records.units)
    return rows.sum()


def sum_over_rows(function: Callable[[Tree], Array], columns: Tree) -> Array:
    """A sum over the rows of one dataset, a block at a time, because a quadrature holds the rows for every node.

    The last block is filled with rows of zeros.
    """
    rows = max(np.shape(column)[-1] for column in jax.tree.leaves(columns))
    if (blocks := -(-rows // _BLOCK)) <= 1:
        return function(columns)
    size = -(-rows // blocks)
    in_blocks = lambda column: jnp.pad(jnp.broadcast_to(column, rows), (0, blocks * size - rows)).reshape(blocks, size)
    term = jax.checkpoint(function)
    add = lambda total, block: (total + term(block), None)
    return loops.scan(add, jnp.zeros((), float_type(columns)), jax.tree.map(in_blocks, columns))[0]
