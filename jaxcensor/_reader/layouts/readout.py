"""Readouts: at each inspection of a test, the units that were at risk since the last, and how many had failed."""

from typing import NamedTuple

import numpy as np

from jaxcensor._reader import advice, cells, intervals, names
from jaxcensor._reader.sheet import Column
from jaxcensor._reader.table import Rows, Suggestion, Table

FLAGS = frozenset({"time", "lower", "upper", "n", "failures", "removed"})
# In the order in which they are tried.
_NAMES = (
    ("removed", r"(n|num)?(susp|cens|withdr|remov)"),
    ("failures", names.FAILURE_COUNT),
    ("n", r"^n$|n ?risk|at ?risk|risk|units\b|on test|enter(ing|ed)|sample|tested|inspected|population"),
    ("lower", r"start|from\b|lower|begin"),
    ("time", rf"{names.TIME}|^t$|read ?(out|point)"),
    ("n", r"count|qty|quantit|number|total"),
    ("time", r"end\b|to\b|upper|stop|inspection|hour|day|week|month|year|cycle"),
    ("failures", r"event|status"),
)
_NO_COUNT = rf"cum|rate|perc|pct|frac|prob|{names.TIME}"
_LAYOUT = advice.flags(layout="readout")
_ONCE_EACH = (
    "If each row is of other units, inspected once, write it as two rows of lower, upper and count: the failed ones "
    "from 0 to the time, and the rest from the time to inf"
)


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
    roles, found = table.roles, _columns(table)
    for role in ("time", "failures", *(() if "removed" in found else ("n",))):
        found[role] = found.get(role) or roles.require(role)
    roles.chosen.pop("upper", None)
    for role, column in found.items():
        roles.take(role, column)
    readouts = _readouts(table)
    starts, ends = _starts(table, readouts), readouts.times
    entry = starts[readouts.is_first][np.cumsum(readouts.is_first) - 1]
    count = np.stack([readouts.failures, _survivors(table, readouts)], -1).ravel()
    kept = count > 0
    lower, upper = (np.stack(pair, -1).ravel()[kept] for pair in ((starts, ends), (ends, np.full(len(ends), np.inf))))
    good = np.ones(kept.sum(), bool)
    arrays = intervals.as_arrays(table, lower, upper, count[kept], good) | {"entry": np.repeat(entry, 2)[kept]}
    return Rows(np.repeat(readouts.places, 2)[kept], good, arrays)


def _readouts(table: Table) -> _Readouts:
    chosen, faults = table.roles.chosen, table.faults
    times, counts = table.amounts(chosen["time"]), {}
    for role in ("failures", "removed", "n"):
        is_empty = cells.holding(chosen[role], cells.EMPTY) if role in chosen else np.ones(len(table), bool)
        counts[role] = table.counts(chosen[role], is_empty) if role in chosen else np.zeros(len(table))
        if role == "n":  # It is often written in the first row alone.
            counts[role] = np.where(is_empty, np.nan, counts[role])
        elif role == "failures" and (empty := np.flatnonzero(is_empty & faults.good)).size:
            table.warn(f"{faults.describe(empty, chosen[role], '')}. That is read as no failure")
    for fault in faults.found:
        raise ValueError(f"{fault.message}. {fault.remedy or 'Mend the data: each readout rests on those before it'}")
    places = np.flatnonzero(faults.good)
    places = places[np.lexsort((times[places], table.groups[1][places]))]
    is_first = np.diff(table.groups[1][places], prepend=-1) != 0
    return _Readouts(places, is_first, *(each[places] for each in (times, *counts.values())))


def _starts(table: Table, readouts: _Readouts) -> np.ndarray:
    """The start of each interval: the readout before, and for the first 0, unless a column gives another."""
    chosen, refuse, (places, is_first, times, failures, *_) = table.roles.chosen, table.faults.refuse, readouts
    starts = np.where(is_first, 0, np.roll(times, 1))
    remedy = advice.offer([("the rows are of several tests", "--by COL")])
    refuse(places[~is_first & (times == starts)], chosen["time"], "is read out twice", remedy)
    remedy = "Take these units out of the data"
    refuse(places[(times == 0) & (failures > 0)], chosen["failures"], "failed before the test began", remedy)
    if lower := chosen.get("lower"):
        given = table.amounts(lower, cells.holding(lower, cells.EMPTY, cells.STAR))[places]
        starts = np.where(is_first, np.nan_to_num(given), starts)
        refuse(places[abs(given - starts) > 0], lower, "is not the end of the interval before", "Mend the data")
        refuse(places[times < starts], chosen["time"], f"is before its {lower.name!r}", "Mend the data")
    return starts


def _survivors(table: Table, readouts: _Readouts) -> np.ndarray:
    """The units that were seen working at each readout, and not at the next."""
    faults, (places, is_first, _, failures, removed, units) = table.faults, readouts
    if (column := table.roles.chosen.get("n")) is None:
        name = table.roles.chosen["removed"].name
        faults.notes.append(f"No column has the units at risk, so {name!r} is taken to hold all the survivors.")
        return removed
    faults.refuse(places[is_first & np.isnan(units)], column, "", "Write there how many units the test began with")
    units, is_last = _carried_down(units, failures + removed), np.roll(is_first, -1)
    faults.refuse(places[failures + removed > units], column, "is fewer than failed or were removed", "Mend the data")
    survivors = units - failures - np.where(is_last, 0, np.roll(units, -1))
    remedy = f"Each row needs the units at the start of its interval. {_ONCE_EACH}"
    faults.refuse(places[np.roll(survivors < removed, 1)], column, "is more than the readout before left", remedy)
    if withdrawn := survivors[~is_last].sum():
        faults.notes.append(f"Units withdrawn before the last readout: {withdrawn:,.0f}.")
        if (~is_first).sum() > 1 and (np.roll(units, 1) - failures == units)[~is_first].all():
            table.warn(
                f"column {column.name!r} is read as the units at the start of each interval, but falls as if it were "
                "those left at its end. If it does, add each row's failures to it"
            )
    return survivors


def _carried_down(units: np.ndarray, gone: np.ndarray) -> np.ndarray:
    """The units at risk, with each missing number taken from the last one given, less those gone since."""
    last = np.maximum.accumulate(np.where(np.isnan(units), 0, np.arange(len(units))))
    before = np.cumsum(gone) - gone
    return units[last] - (before - before[last])


def _columns(table: Table) -> dict[str, Column]:
    """Those that the user named, and those that only one column's name fits."""
    roles = table.roles
    found = {"time" if role == "upper" else role: column for role, column in roles.chosen.items() if role in FLAGS}
    numeric = [column for column in roles.columns[:100] if column not in roles.set_aside and table.seen(column).size]
    for role, pattern in _NAMES:
        fitting = [column for column in numeric if column not in found.values() and names.says(column.name, pattern)]
        if role not in ("time", "lower"):
            fitting = [column for column in fitting if not names.says(column.name, _NO_COUNT)]
        if role not in found and len(fitting) == 1:
            found[role] = fitting[0]
    return found


def _steps(table: Table, found: dict[str, Column]) -> np.ndarray | None:
    """For each readout but a test's last, the units that went missing by the next; None if the counts cannot be so."""
    if not {"time", "n", "failures"} <= set(found):
        return None
    time, units, failures = (table.peek(found[role])[table.faults.is_data] for role in ("time", "n", "failures"))
    # Without --by, the file may hold several tests, each of which starts again from its first time.
    is_same = np.diff(time) > 0
    missing = ((units - np.nan_to_num(failures))[:-1] - units[1:])[is_same]
    missing = missing[~np.isnan(missing)]
    is_possible = not (failures > units).any() and not (missing < 0).any() and 2 * is_same.sum() >= len(time) - 1
    return missing if is_possible and missing.size else None


def suggest(table: Table) -> Suggestion | None:
    """A readout has failures in counts, or units that fall by each failure and do not end in a single one."""
    found = _columns(table)
    if "failures" not in found or "time" not in found:
        return None
    time, failed, units, removed = (found.get(role) for role in ("time", "failures", "n", "removed"))
    assert time and failed
    are_counts = table.seen(failed).max() > 1 and names.says(failed.name, names.FAILURE_COUNT)
    readings = [("the failures were found at inspections at these times", _LAYOUT)]
    if removed:
        exact = advice.flags(count=failed, removed=removed, **({"ignore": units} if units else {}))
        readings.append((f"they came at these very times, and {removed.name!r} holds all the survivors", exact))
    if units is None:
        if not removed or not (are_counts or table.seen(removed).max() > 1):
            return None
        what = f"{advice.named((failed, removed))} look like counts of units at each {time.name!r}"
        return Suggestion(f"columns {what}. {advice.offer(readings)}")
    both = advice.named((units, failed))
    others = {*table.roles.candidates("event"), *table.roles.candidates("count")} - {failed}
    is_only_outcome = not others and not table.roles.asked - {"time"}
    if (missing := _steps(table, found)) is None:
        if not are_counts or (table.peek(failed) > table.peek(units)).any():
            return None
        what = f"{both} look like units and their failures, but the units do not fall with each failure"
        message = f"columns {what}. If they are of one test, {_LAYOUT} shows the row at fault. {_ONCE_EACH}"
        return Suggestion(message, (units, failed), is_only_outcome)
    message = f"columns {both} look like the units at risk and the failures up to each {time.name!r}"
    message += f". {advice.offer(readings)}"
    is_chain = len(missing) > 1 and 2 * (missing == 0).sum() > len(missing) and table.seen(failed)[:-1].any()
    is_named = names.stem(units.name) in names.OBVIOUS["at risk"][0]
    if (is_named or is_chain) and (are_counts or table.seen(units).min() > 1):
        return Suggestion(message, (units,), is_certain="removed" not in table.roles.asked)
    return Suggestion(f"{message}. {_ONCE_EACH}", (units, failed), is_only_outcome) if are_counts else None


def possible_reading(table: Table) -> str:
    """A sentence to add, if the sheet could be a readout although nothing shows that it is one."""
    reading = "it is the units at risk up to each time", _LAYOUT
    return "" if _steps(table, _columns(table)) is None else f". {advice.offer([reading])}"
