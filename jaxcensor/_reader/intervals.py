"""Failures that are known only to an interval: from two ends, or from a time, a second time and a status."""

import numpy as np

from jaxcensor._reader import advice, cells, dates, names
from jaxcensor._reader.clock import Clock, Exit
from jaxcensor._reader.events import Kind
from jaxcensor._reader.sheet import Column
from jaxcensor._reader.status import Status
from jaxcensor._reader.table import Table

_REVERSED = "Mend the data. The upper end of a unit that had not failed is an empty cell, *, NA or inf"


def find_second_time(table: Table, status: Status) -> None:
    """Find the other end of the rows whose status stands for an interval, or would by a convention."""
    roles, rows = table.roles, status.interval_rows() & table.faults.is_data
    if not rows.any() or {"lower", "upper"} & set(roles.chosen) or "time" not in roles.chosen:
        return
    time, found = table.peek(roles.chosen["time"])[rows], []
    for column in roles.first_unused:
        values = table.peek(column)
        is_just_there = not np.isfinite(values[~rows]).any()
        if is_just_there or names.says(column.name, names.ANY_TIME):
            sides = [
                role for role, is_so in (("upper", np.greater), ("lower", np.less)) if is_so(values[rows], time).any()
            ]
            found += [(sides[0], column)] if len(sides) == 1 else []
    is_certain = Kind.INTERVAL in status.named.values()
    known = [(role, column) for role, column in found if column in roles.candidates(role)]
    code, name = status.column.text(int(np.argmax(rows))), status.column.name
    if len(known) == 1:
        role, column = known[0]
        roles.take(role, column)
        if not is_certain:
            readings = [("that is so", advice.flags(**{role: column})), ("not", advice.flags(ignore=column))]
            table.warn(
                f"column {column.name!r} holds a second time where {name!r} is {code}, so these rows are read as "
                f"failures between their two times. {advice.offer(readings)}"
            )
        return
    readings = [(f"{each.name!r} holds their other end", advice.flags(**{role: each})) for role, each in found]
    if is_certain:
        remedy = advice.offer(readings) if found else "Name the column of their other end with --lower or --upper"
        table.faults.refuse(np.flatnonzero(rows), status.column, "is an interval, and has one end only", remedy)
    elif found:
        table.questioned.update(column for _, column in found)
        table.warn(f"the rows where {name!r} is {code} may be failures in an interval. {advice.offer(readings)}")


def ends(table: Table, clock: Clock, own: Exit | None, kinds: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The ends between which each row's lifetime lies: equal for an exact failure, and up to inf for a survivor.

    Args:
        own: The row's own time, to which its status refers. It is one of the two ends.
        kinds: Each row's ``Kind``; None if only the ends tell.
    """
    chosen, faults = table.roles.chosen, table.faults
    own_column = own and own.column
    lower, upper = (chosen.get(role, own_column) for role in ("lower", "upper"))
    assert lower is not None and upper is not None
    first, second = (
        own.ages if own and column is own_column else clock.ends(role, column)
        for role, column in (("lower", lower), ("upper", upper))
    )
    faults.report(np.isnan(first) & np.isnan(second), lower, f"is open, and so is {upper.name!r}")
    if kinds is None:
        kinds = np.where(np.isnan(second), Kind.RIGHT, Kind.FAILED)
    elif own is None:
        kinds = _without_own_time(table, lower, upper, first, second, kinds)
    is_second = own_column is upper
    own_time = np.where(
        np.isnan(second if is_second else first), np.fmax(first, second), second if is_second else first
    )

    is_left, is_failure = kinds == Kind.LEFT, kinds == Kind.FAILED
    # Where intervals have a code of their own, a plain failure is exact, whatever its second column holds.
    is_exact = is_failure & (bool(own) & (kinds == Kind.INTERVAL).any() | (np.isnan(second) & (not is_second)))
    if is_second and lower is not upper:
        is_exact |= _empty_but_exact(table, lower, first, second, is_failure & ~is_exact)
    is_between = (is_failure & ~is_exact) | (kinds == Kind.INTERVAL)
    remedy = "Give it the time by which it had failed, or mark it as censored"
    faults.report(is_between & np.isnan(second), upper, "is open, in a row that says it failed", remedy)
    faults.report(is_between & (second < first), upper, f"is before its {lower.name!r}", _REVERSED)

    by_then = np.where((own_column is lower) & (first > 0), first, np.fmax(first, second))
    starts = np.where(is_between | (is_left & (first < by_then)), np.nan_to_num(first), np.where(is_left, 0, own_time))
    return starts, np.select([is_between, is_left, is_exact], [second, by_then, own_time], np.inf)


def _without_own_time(
    table: Table, lower: Column, upper: Column, first: np.ndarray, second: np.ndarray, kinds: np.ndarray
) -> np.ndarray:
    """The kinds, where the status stands beside two ends. A censored row with a closed interval leaves doubt."""
    is_censored, is_failure = kinds == Kind.RIGHT, kinds == Kind.FAILED
    is_closed = np.isfinite(second) & (first != second)
    ends = advice.flags(lower=lower, upper=upper)
    problem = "is open, in a row that says it failed"
    table.faults.report(is_failure & cells.holding(upper, cells.INFINITE), upper, problem, "Mend one of the two cells")
    # In lifelines, "observed" means exact, and every interval is "censored".
    if (is_censored & np.isnan(second)).any() and not (is_closed & ~is_censored).any():
        if (is_censored & is_closed).any():
            table.faults.notes.append(f"A censored row with an end in {upper.name!r} is a failure in that interval.")
        return np.where(is_censored & is_closed, Kind.INTERVAL, kinds)
    readings = [
        (f"such units were last seen working at {column.name!r}", f"{ends} {advice.flags(time=column)}")
        for column in (upper, lower)
    ]
    status = next(
        table.roles.chosen[role] for role in ("event", "censored", "coding", "cause") if role in table.roles.chosen
    )
    readings.append(("they failed between the two", f"{ends} {advice.flags(ignore=status)}"))
    problem = "closes an interval, in a row that says it is censored"
    table.faults.refuse(np.flatnonzero(is_censored & is_closed), upper, problem, advice.offer(readings))
    return kinds


def _empty_but_exact(
    table: Table, lower: Column, first: np.ndarray, second: np.ndarray, is_failure: np.ndarray
) -> np.ndarray:
    """The failures with no last inspection, if they are exact ones: that is so where others write 0 for none."""
    is_empty = is_failure & np.isnan(first) & cells.holding(lower, cells.EMPTY) & table.faults.good
    if not is_empty.any() or (is_failure & (first == second)).any():
        return np.zeros_like(is_empty)
    start = "the date of the start" if dates.holds_dates(lower) else "0"
    where, are_exact = table.faults.where(int(np.argmax(is_empty)), lower), (is_failure & (first == 0)).any()
    if are_exact:
        table.warn(f"{where} is empty, so its failure is read as exact. For one that came earlier, write {start} there")
    else:
        table.warn(
            f"{where} is empty, so its failure may have come at any earlier time. If it is exact, repeat the time"
        )
    return is_empty & are_exact


def with_ends(
    table: Table, arrays: dict[str, np.ndarray], lower: np.ndarray, upper: np.ndarray, good: np.ndarray
) -> dict[str, np.ndarray]:
    """The arrays with these lifetimes added. If there are intervals, a note counts the units of each kind."""
    event, is_between = upper < np.inf, (lower < upper) & (upper < np.inf)
    arrays = arrays | {"time": np.where(is_between, np.nan, lower), "event": event}
    if not (is_between & good).any():
        return arrays
    units = lambda rows: arrays["count"][rows & good].sum()
    survivors = units(~event) + (arrays["removed"][good].sum() if "removed" in arrays else 0)
    table.faults.notes.append(
        f"Failures at a known time: {units(lower == upper):,.0f}; "
        f"before a time: {units(is_between & (lower == 0)):,.0f}; "
        f"between two times: {units(is_between & (lower > 0)):,.0f}. Survivors: {survivors:,.0f}."
    )
    return arrays | {"lower": lower, "upper": upper}
