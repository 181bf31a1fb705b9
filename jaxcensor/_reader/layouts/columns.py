"""Two columns of times, side by side: those of the failures, and those of the units that had not failed."""

import numpy as np

from jaxcensor._reader import advice, cells, events, names, numbers
from jaxcensor._reader.sheet import Column
from jaxcensor._reader.table import Certainty, Rows, Suggestion, Table

FLAGS = frozenset({"time", "failures", "censored", "count"})


def read(table: Table) -> Rows:
    """A row for each filled cell. Cells that share a row of the sheet share its group, and nothing else."""
    roles = table.roles
    if table.settings.coding is not None:
        raise ValueError("under --layout columns, --censored names a column of times, and takes no =VALUE")
    found = dict(zip(("failures", "censored"), _columns(table), strict=True))
    for role, column in found.items():
        if column is None:
            kind = "failures" if role == "failures" else "units that had not failed"
            raise ValueError(f"no column plainly holds the times of the {kind}: name one with --{role}")
    roles.chosen.pop("time", None)
    times = [roles.take(role, column) for role, column in found.items() if column]
    if times[0] is times[1]:
        raise ValueError(f"--layout columns needs two columns, and {times[0].name!r} is named for both")
    empties = _without_units(table, times)
    parts = [
        _part(table, column, is_empty, count, is_failure=column is times[0])
        for column, is_empty, count in zip(times, empties, _counts(table, times, empties), strict=True)
    ]
    places, good, time, count, event = map(np.concatenate, zip(*parts, strict=True))
    table.faults.notes.append(
        f"Failures: {count[event & good].sum():,.0f}. Survivors: {count[~event & good].sum():,.0f}."
    )
    return Rows(places, good, {"time": time, "event": event, "count": count, "entry": np.zeros(len(time))})


def _without_units(table: Table, times: list[Column]) -> list[np.ndarray]:
    """For each column, the cells that stand for no unit: the empty ones, and zeros that only fill it up."""
    faults, is_time = table.faults, [table.peek(column) > 0 for column in times]
    # Either each row is one unit, or the columns are lists that run down from the top.
    is_split, found = (is_time[0] != is_time[1])[faults.is_data].all(), []
    for column, own in zip(times, is_time, strict=True):
        is_inside = np.logical_or.accumulate((own & faults.is_data)[::-1])[::-1] & (not is_split)
        is_empty, is_zero = cells.holding(column, cells.EMPTY, cells.STAR), table.peek(column) == 0
        if (fillers := np.flatnonzero(is_zero & ~is_inside & faults.good)).size:
            faults.notes.append(f"Skipped {faults.describe(fillers, column, 'only fills the column up')}.")
        if (zeros := np.flatnonzero(is_zero & is_inside & faults.good)).size:
            table.warn(f"{faults.describe(zeros, column, 'counts as a unit')}. Leave a filler's cell empty")
        if (gaps := np.flatnonzero(is_empty & is_inside & faults.good)).size and len(table.groups[0]) == 1:
            table.warn(f"{faults.describe(gaps, column, 'is no time')}. It stands for no unit, although later rows do")
        found.append(is_empty | (is_zero & ~is_inside))
    return found


def _part(
    table: Table, column: Column, is_empty: np.ndarray, count: Column | None, *, is_failure: bool
) -> tuple[np.ndarray, ...]:
    faults = table.faults.apart()
    found = numbers.checked(column, faults, table.settings.decimal, is_empty)
    faults.report(found.marked & is_failure, column, "is marked as censored, among the failures")
    counts = table.counts(count, is_empty, faults) if count else np.ones(len(table))
    places = np.flatnonzero(~is_empty)
    return places, faults.good[places], found.values[places], counts[places], np.full(len(places), is_failure)


def _counts(table: Table, times: list[Column], empties: list[np.ndarray]) -> list[Column | None]:
    """The counts of each column of times: one that both share, or the one beside it."""
    roles = table.roles
    found = (
        [roles.chosen["count"]] if "count" in roles.chosen else [column for column in roles.unused if _is_count(column)]
    )
    if len(found) == 1 and (empties[0] | empties[1]).all():
        return [roles.take("count", found[0])] * 2
    place = roles.columns.index
    side = -1 if found and place(found[0]) < min(map(place, times)) else 1
    beside = [next((each for each in found if place(each) == place(column) + side), None) for column in times]
    if len(found) == 1 and "count" in roles.asked and not any(beside):
        return [found[0]] * 2
    for column, count in zip(times, beside, strict=True):
        if count:
            roles.use("count", [count])
            table.faults.notes.append(f"Column {count.name!r} counts the units at each time in {column.name!r}.")
    return beside


def _is_count(column: Column) -> bool:
    is_label = (
        names.says(column.name, r"serial|unit\b|part\b|lot\b|batch|item\b|sample\b") or names.key(column.name) == "no"
    )
    return names.says(column.name, names.COUNT) and not is_label and not names.says(column.name, "no ?fail")


def _columns(table: Table) -> tuple[Column | None, Column | None]:
    """The times of the failures and of the others: as the user named them, or where only one column's name fits."""
    roles = table.roles
    only = lambda columns: columns[0] if len(columns) == 1 else None
    is_numeric = lambda column: table.seen(column).size or cells.holding(column, cells.EMPTY).all()
    free = [column for column in roles.first_unused if is_numeric(column) and not _is_count(column)]
    named = lambda pattern, other: [each for each in free if each is not other and names.says(each.name, pattern)]
    failed = roles.chosen.get("failures") or roles.chosen.get("time")
    censored = roles.chosen.get("censored") or only(named(names.SUSPENSION_TIMES, failed))
    return failed or only(named(names.FAILURE_TIMES, censored)) or only(named(names.TIME, censored)), censored


def suggest(table: Table) -> Suggestion | None:
    """Suggest this layout if neither of the two columns holds flags, and no third gives their times or a status."""
    failed, censored = _columns(table)
    if failed is None or censored is None or table.settings.coding is not None:
        return None
    others = [column for column in table.roles.candidates("time") if column not in (failed, censored)]
    gaps = [~(table.peek(column) > 0) for column in (failed, censored)]
    is_split = gaps[0].any() and not (gaps[0] == gaps[1]).any()
    has_status = "event" in table.roles.chosen or any(each is not failed for each in table.roles.candidates("event"))
    is_bare = is_split or not (table.roles.candidates("time") or "time" in table.roles.chosen)
    are_times = events.holds_times(table, censored) or (is_bare and table.seen(censored).max(initial=0) > 1)
    if not are_times or others or (has_status and not is_split) or table.seen(failed).max(initial=2) <= 1:
        return None
    readings = [("each cell is a unit of its own", advice.flags(layout="columns"))]
    message = (
        f"columns {failed.name!r} and {censored.name!r} look like the times of failures beside those of units that had "
        f"not failed. {advice.offer(readings)}"
    )
    if not gaps[1].any():
        message += ". If each row is one unit, put the earlier of its two times in one column, and a status in another"
    return Suggestion(message, (censored,), Certainty.CERTAIN if is_split else Certainty.POSSIBLE)
