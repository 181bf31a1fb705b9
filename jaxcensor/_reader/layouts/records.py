"""Records: a sheet with a row for each unit, or for several that share their lifetime."""

import numpy as np

from jaxcensor._reader import advice, cells, conventions, intervals, labels, time_columns
from jaxcensor._reader.causes import read_causes
from jaxcensor._reader.clock import Clock, Exit
from jaxcensor._reader.events import Kind
from jaxcensor._reader.faults import Faults
from jaxcensor._reader.layouts import readout_columns
from jaxcensor._reader.status import find_status, refuse_unused_status
from jaxcensor._reader.table import Rows, Table


def records(table: Table) -> Rows:
    """Each row's time or interval, event, count, entry and cause, and any withdrawals."""
    roles, faults = table.roles, table.faults
    conventions.apply(table)
    time_columns.choose(table)
    count, entry, removed = map(roles.find, ("count", "entry", "removed"))
    _refuse_unused_count(table)
    kinds, causes = _kinds(table)
    clock = Clock(table)
    own = clock.exit(has_status=kinds is not None)
    kinds = _with_marks(table, own, kinds) if own else kinds
    if own and {"lower", "upper"}.isdisjoint(roles.chosen):
        lower, upper = np.where(kinds == Kind.LEFT, 0, own.ages), np.where(kinds == Kind.RIGHT, np.inf, own.ages)
    else:
        lower, upper = intervals.ends(table, clock, own, kinds)
    arrays = {
        "count": table.counts(count) if count else np.ones(len(table)),
        "entry": _entries(table, clock, lower, upper) if entry else np.zeros(len(table)),
        **({"removed": table.counts(removed)} if removed else {}),
    }
    clock.warn_of_units()
    _warn_of_merged_units(table)

    arrays = intervals.with_ends(table, arrays, lower, upper, faults.good)
    # A bad time leaves no event, yet the status tells what dropping its row would lose.
    survived = upper == np.inf if kinds is None else kinds == Kind.RIGHT
    arrays["event"] = ~survived if kinds is None else ~survived & (kinds != Kind.UNREAD)
    if causes := causes or _causes(table, arrays["event"]):
        arrays["cause"] = causes[1]
    return Rows(np.arange(len(table)), faults.good, arrays, survived, causes[0] if causes else ())


def _refuse_unused_count(table: Table) -> None:
    for column in [] if "count" in table.roles.chosen else table.roles.candidates("n"):
        if column.text(0)[:1].isdigit():
            name = column.typed
            message = f"column {column.name!r} may count the units in each row: give --count {name} or --ignore {name}"
            raise ValueError(message + readout_columns.possible_reading(table))


def _warn_of_merged_units(table: Table) -> None:
    """A row in which every column in use is merged may be a second line of the unit above."""
    columns = list(table.roles.chosen.values())
    marks = [np.zeros(len(table), bool) if column.merged is None else column.merged for column in columns]
    if (repeated := np.flatnonzero(np.logical_and.reduce(marks) & table.faults.good)).size:
        where = table.faults.describe(repeated, columns[0], "is merged with the cell above")
        table.warn(f"{where}. The row counts as another unit; if it is none, delete it")


def _kinds(table: Table) -> tuple[np.ndarray | None, labels.Labels | None]:
    """Each row's ``Kind``, if a column tells; and the causes, if it is they that tell."""
    roles, settings = table.roles, table.settings
    if settings.unknown_causes:
        roles.require("cause")
    if status := find_status(table):
        intervals.find_second_time(table, status)
        return status.kinds(), None
    if settings.left_censored is not None or settings.interval_censored is not None:
        raise ValueError(
            "--left-censored and --interval-censored name codes: name their column with --event or --censored"
        )
    if "upper" in roles.chosen:
        return None, None
    column = roles.find("cause")
    refuse_unused_status(table)
    if column is None:
        return None, None
    event, causes = read_causes(column, None, table.faults, settings.similar_labels, settings.unknown_causes)
    return np.where(event, Kind.FAILED, Kind.RIGHT), causes


def _with_marks(table: Table, own: Exit, kinds: np.ndarray | None) -> np.ndarray | None:
    """The kinds, with the rows whose own time says that they had not failed."""
    is_time = "time" in table.roles.chosen
    if kinds is not None:
        problem = f"{'is marked as censored' if is_time else 'is no end'}, in a row that says it failed"
        says_failed = ~np.isin(kinds, (Kind.RIGHT, Kind.UNREAD))
        table.faults.report(own.is_running & ~own.is_cut & says_failed, own.column, problem)
        return np.where(own.is_cut, Kind.RIGHT, kinds)
    if "upper" in table.roles.chosen and not own.is_running.any():
        return None
    is_censored = own.is_running | (np.isnan(own.ages) & ("lower" in table.roles.chosen))
    if not (is_censored & table.faults.good).any():
        table.faults.notes.append("No column marks censored times, so all rows are failures.")
    elif is_time and own.is_running.any():
        table.faults.notes.append("Times marked with + or > are censored, so the other rows are failures.")
    else:
        table.faults.notes.append(f"No column has a status, so each row with an end in {own.column.name!r} failed.")
    return np.where(is_censored, Kind.RIGHT, Kind.FAILED)


def _entries(table: Table, clock: Clock, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    column = table.roles.chosen["entry"]
    remedy = "Write 0 there, or the start, for a unit that was followed from new"
    table.faults.report(cells.holding(column, cells.EMPTY, cells.STAR), column, "is not a number", remedy)
    entry = clock.ages(column)
    is_left = (lower == 0) & (lower < upper) & (upper < np.inf)
    table.faults.report(np.where(is_left, entry >= upper, entry > lower), column, "is an entry after the exit")
    return entry


def _causes(table: Table, event: np.ndarray) -> labels.Labels | None:
    roles, faults, similar = table.roles, table.faults, table.settings.similar_labels
    if column := roles.chosen.get("cause"):
        return read_causes(column, event, faults, similar, table.settings.unknown_causes)[1]
    if len(found := roles.candidates("cause")) != 1:
        return None
    # Most models need no causes, so a column that was not asked for is taken only if it is faultless.
    column, trial = found[0], Faults(faults.rows)
    try:
        table.report_flaws("cause", column, trial)
        _, causes = read_causes(column, event & faults.good, trial, similar, ())
    except ValueError:
        trial.good[:] = False
    if trial.good.all():
        roles.take("cause", column)
        return causes
    faults.notes.append(f"Column {column.name!r} has a fault, and was not read: {advice.flags(cause=column)} shows it.")
    return None
