"""Readouts: at each inspection of a test, the units that were at risk since the last, and how many had failed."""

from typing import NamedTuple

import numpy as np

from jaxcensor._reader import advice, cells, intervals, names
from jaxcensor._reader.layouts.readout_columns import ONCE_EACH, columns_of, is_cumulative
from jaxcensor._reader.sheet import Column
from jaxcensor._reader.table import Rows, Table

_BY_TEST = advice.offer([("the rows are of several tests", "--by COL")])


class _Readouts(NamedTuple):
    """The readouts of each test in turn, in the order of time. ``places`` are theirs in the sheet."""

    places: np.ndarray
    is_first: np.ndarray
    times: np.ndarray
    failures: np.ndarray
    removed: np.ndarray
    at_risk: np.ndarray


def read(table: Table) -> Rows:
    """A row for the failures in each interval, and one for the units that were last seen working at its end."""
    roles, found = table.roles, columns_of(table)
    if "removed" not in found and "n" not in found:
        raise ValueError("no column plainly holds the units at risk: name one with --n")
    for role in ("failures", *(() if "lower" in found else ("time",))):
        found[role] = found.get(role) or roles.require(role)
    roles.chosen.pop("upper", None)
    for role, column in found.items():
        roles.take(role, column)
    readouts = _with_own_failures(table, _readouts(table))
    starts, ends = _from_ends(table, readouts) if "time" in found else _from_starts(table, readouts)
    entry = starts[readouts.is_first][np.cumsum(readouts.is_first) - 1]
    count = np.stack([readouts.failures, _survivors(table, readouts)], -1).ravel()
    kept = count > 0
    lower, upper = (np.stack(pair, -1).ravel()[kept] for pair in ((starts, ends), (ends, np.full(len(ends), np.inf))))
    good = np.ones(kept.sum(), bool)
    arrays = {"count": count[kept], "entry": np.repeat(entry, 2)[kept]}
    return Rows(np.repeat(readouts.places, 2)[kept], good, intervals.with_ends(table, arrays, lower, upper, good))


def _readouts(table: Table) -> _Readouts:
    chosen, faults = table.roles.chosen, table.faults
    time, counts = chosen.get("time") or chosen["lower"], {}
    times = table.amounts(time)
    for role in ("failures", "removed", "n"):
        is_empty = cells.holding(chosen[role], cells.EMPTY) if role in chosen else np.ones(len(table), bool)
        counts[role] = table.counts(chosen[role], is_empty) if role in chosen else np.zeros(len(table))
        if role == "n":  # It is often written in the first row alone.
            counts[role] = np.where(is_empty, np.nan, counts[role])
        elif role == "failures" and (empty := np.flatnonzero(is_empty & faults.good)).size:
            table.warn(f"{faults.describe(empty, chosen[role], 'is no number')}. That is read as no failure")
    for fault in faults.found:
        raise ValueError(f"{fault.message}. {fault.remedy or 'Mend the data: each readout rests on those before it'}")
    places = np.flatnonzero(faults.good)
    places = places[np.lexsort((times[places], table.groups[1][places]))]
    is_first = np.diff(table.groups[1][places], prepend=-1) != 0
    faults.refuse(places[~is_first & (np.diff(times[places], prepend=0) == 0)], time, "is read out twice", _BY_TEST)
    return _Readouts(places, is_first, *(each[places] for each in (times, *counts.values())))


def _with_own_failures(table: Table, readouts: _Readouts) -> _Readouts:
    """The readouts with the failures of each interval alone, and the units at its start, whatever the file counts."""
    chosen, (places, is_first, _, failures, _, units) = table.roles.chosen, readouts
    failed, new = chosen["failures"], failures - np.where(is_first, 0, np.roll(failures, 1))
    if is_cumulative(failed):
        table.faults.refuse(places[new < 0], failed, "is less than the sum before it", _BY_TEST)
        table.faults.notes.append(f"Column {failed.name!r} is cumulative, so its steps are the failures.")
        failures = new
    elif names.says(failed.name, "total") and (new >= 0).all() and (new != failures).any():
        table.warn(f"column {failed.name!r} is read as new failures. If it is cumulative, say so in its name")
    if "n" in chosen and names.says(chosen["n"].name, names.LEFT_AFTER_READOUT):
        table.faults.notes.append(
            f"Column {chosen['n'].name!r} is read as the units left after each readout's failures."
        )
        units = units + failures
    return readouts._replace(failures=failures, at_risk=units)


def _from_ends(table: Table, readouts: _Readouts) -> tuple[np.ndarray, np.ndarray]:
    """Each interval starts at the readout before, and the first at 0 unless a column gives another start."""
    chosen, refuse, (places, is_first, ends, failures, *_) = table.roles.chosen, table.faults.refuse, readouts
    time, starts = chosen["time"], np.where(is_first, 0, np.roll(ends, 1))
    as_starts = f"{advice.flags(lower=time)}{' in place of --time' * ('time' in table.roles.asked)}"
    as_starts = advice.offer([(f"{time.name!r} is the start of each interval, as in a life table", as_starts)])
    refuse(places[(ends == 0) & (failures > 0)], chosen["failures"], "failed by the time 0", as_starts)
    if lower := chosen.get("lower"):
        given = table.amounts(lower, cells.holding(lower, cells.EMPTY, cells.STAR))[places]
        starts = np.where(is_first, np.nan_to_num(given), starts)
        refuse(places[abs(given - starts) > 0], lower, "is not the end of the interval before", "Mend the data")
        refuse(places[ends < starts], time, f"is before its {lower.name!r}", "Mend the data")
        return starts, ends
    lengths = ends - starts
    is_late = len(ends) > 2 and lengths[is_first].min() > 3 * lengths[~is_first].max(initial=0) > 0
    if is_late or names.says(time.name, names.START):
        table.warn(f"each time is read as the end of an interval, and the first as running from 0. {as_starts}")
    return starts, ends


def _from_starts(table: Table, readouts: _Readouts) -> tuple[np.ndarray, np.ndarray]:
    """Each interval ends where the next starts, and the last is as long as the one before."""
    places, is_first, starts, *_ = readouts
    is_last, column = np.roll(is_first, -1), table.roles.chosen["lower"]
    table.faults.refuse(
        places[is_first & is_last], column, "starts an interval with no end", "Name its end with --time"
    )
    table.faults.notes.append("No column ends the intervals, so the last is taken to be as long as the one before.")
    return starts, np.where(is_last, 2 * starts - np.roll(starts, 1), np.roll(starts, -1))


def _survivors(table: Table, readouts: _Readouts) -> np.ndarray:
    """The units that were seen working at each readout, and not at the next."""
    faults, (places, is_first, _, failures, removed, units) = table.faults, readouts
    if (column := table.roles.chosen.get("n")) is None:
        name = table.roles.chosen["removed"].name
        faults.notes.append(f"No column has the units at risk, so {name!r} is taken to hold all the survivors.")
        return removed
    faults.refuse(places[is_first & np.isnan(units)], column, "is no number", "Write there the units at the start")
    units, is_last = _carried_down(units, failures + removed), np.roll(is_first, -1)
    faults.refuse(places[failures + removed > units], column, "is fewer than failed or were removed", "Mend the data")
    survivors = units - failures - np.where(is_last, 0, np.roll(units, -1))
    remedy = "Each row needs the units at its start, and its own failures unless their column is named cumulative"
    remedy += f". {_BY_TEST}. {ONCE_EACH}"
    faults.refuse(places[np.roll(survivors < removed, 1)], column, "is more than the readout before left", remedy)
    if withdrawn := survivors[~is_last].sum():
        faults.notes.append(f"Units withdrawn before the last readout: {withdrawn:,.0f}.")
        _warn_if_left_after(table, column, readouts._replace(at_risk=units))
    return survivors


def _warn_if_left_after(table: Table, column: Column, readouts: _Readouts) -> None:
    _, is_first, _, failures, _, units = readouts
    if (~is_first).sum() > 1 and (np.roll(units, 1) - failures == units)[~is_first].all():
        table.warn(
            f"column {column.name!r} is read as the units at the start of each interval, but falls as if it were "
            "those left at its end. If it is, name it survivors"
        )


def _carried_down(units: np.ndarray, gone: np.ndarray) -> np.ndarray:
    """The units at risk, with each missing number taken from the last one given, less those gone since."""
    last = np.maximum.accumulate(np.where(np.isnan(units), 0, np.arange(len(units))))
    before = np.cumsum(gone) - gone
    return units[last] - (before - before[last])
