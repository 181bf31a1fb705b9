"""The age at which the units in each cell of a warranty table came back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcensor._reader import advice, names
from jaxcensor._reader.layouts import periods
from jaxcensor._reader.layouts.periods import Period
from jaxcensor._reader.sheet import Column
from jaxcensor._reader.table import Table

_UNITS = ("month", "week", "quarter", "year", "day")


class Returns(NamedTuple):
    """The cells of returns, with a row for each shipment. ``places`` are those of the shipments in the sheet."""

    columns: Sequence[Column]
    places: np.ndarray
    counts: np.ndarray
    is_empty: np.ndarray

    def has_gap(self, column: int) -> bool:
        """Whether a row that has returns is empty in this one of the columns that have any."""
        is_empty = self.is_empty[~self.is_empty.all(-1)][:, ~self.is_empty.all(0)]
        return bool(is_empty.size and is_empty[:, column].any())


def ages_of(table: Table, returns: Returns, start: Column | None) -> tuple[np.ndarray, str]:
    """Each cell's period less that of its shipment, NaN where it has not been observed; and the unit of time.

    The columns are periods of the calendar, as the rows are; or ages; or else the staircase of empty cells tells.
    """
    headers = [column.name for column in returns.columns]
    labels = [start.text(place) for place in returns.places] if start else []
    found = periods.periods(headers, labels, table.settings.date_order)
    across, down = found[: len(headers)], found[len(headers) :]
    known = [each for each in found if each]
    are_numbers = all(each and each.unit == "period" for each in across)
    titles = [headers[0], start.name] if start else headers[:1]
    unit = next((word for title in titles for word in _UNITS if names.says(title, word)), "period")
    may_be_ages = are_numbers and not returns.has_gap(0)
    if down and len(known) == len(found) and len({(each.unit, each.cycle) for each in known}) == 1:
        columns, rows = np.split(np.array([each.place for each in known]), [len(headers)])
        if known[0].cycle:
            columns, rows = periods.unwound(columns, rows, table.groups[1][returns.places], known[0].cycle)
        ages = (columns - rows[:, None]).astype(float)
        if not (may_be_ages and (returns.has_gap(-1) or returns.counts[ages < 0].any())):
            _check_coverage(table, returns.columns, columns, rows)
            return ages, unit if are_numbers else known[0].unit
    if may_be_ages:
        return _by_age(table, returns, np.array([each.place for each in known[: len(headers)]], float)), unit
    if (ages := _by_staircase(table, returns)) is not None:
        return ages, unit
    problem = _mismatch(table, returns, start, across, down)
    raise ValueError(f"{problem}. Write the periods of shipments and of returns alike, such as 2023-02")


def _check_coverage(table: Table, returns: Sequence[Column], columns: np.ndarray, rows: np.ndarray) -> None:
    order = np.argsort(columns, kind="stable")
    steps = np.diff(columns[order])
    pair = lambda place: advice.named(returns[j] for j in order[place : place + 2])
    if (steps == 0).any():
        raise ValueError(f"columns {pair(int(np.argmin(steps)))} are of one period: add them up in one column")
    if len(set(steps)) > 1:
        table.warn(f"no column lies between {pair(int(np.argmax(steps)))}, so no unit is taken to have come back then")
    if columns.min() - rows.min() > min(steps, default=1):
        first = returns[order[0]].name
        table.warn(f"shipments begin well before {first!r}, and no unit is taken to have come back sooner")


def _by_age(table: Table, returns: Returns, ages: np.ndarray) -> np.ndarray:
    first, last = returns.columns[0].name, returns.columns[-1].name
    if (np.diff(ages) <= 0).any():
        raise ValueError(f"the columns from {first!r} to {last!r} are ages, and must rise from left to right")
    rows, width = returns.counts.shape
    is_corner = np.arange(width) >= width - np.arange(rows)[:, None]
    if rows > 1 and not returns.is_empty.any() and not returns.counts[is_corner].any():
        raise ValueError(
            f"the later shipments end in zeros, as in column {last!r}, at ages that they may not have reached. Leave "
            "such cells empty; or if all were reached, name each column for its period, such as 2023-02"
        )
    table.faults.notes.append("The columns are ages, and each shipment was followed up to its last filled cell.")
    is_reached = np.logical_or.accumulate(~returns.is_empty[:, ::-1], -1)[:, ::-1]
    return np.where(is_reached, ages, np.nan)


def _by_staircase(table: Table, returns: Returns) -> np.ndarray | None:
    """The ages, if each shipment's row begins one cell further to the right than the last."""
    rows, width = returns.counts.shape
    gaps = np.argmin(np.column_stack([returns.is_empty, np.zeros(rows, bool)]), -1)
    follows = np.diff(table.groups[1][returns.places]) == 0
    if not follows.any() or (np.diff(gaps)[follows] != 1).any():
        return None
    table.faults.notes.append("The labels do not tell the periods, so each row's first filled cell is at the age 1.")
    return np.arange(width) + 1.0 - gaps[:, None]


def _mismatch(
    table: Table, returns: Returns, start: Column | None, across: list[Period | None], down: list[Period | None]
) -> str:
    if start is None:
        return "no column plainly has the period of each shipment: name one with --start"
    if None in down:
        return table.faults.describe(returns.places[[down.index(None)]], start, "is no period")
    odd = returns.columns[across.index(None) if None in across else 0]
    return f"the column {odd.name!r} and the periods in {start.name!r} are not of one kind"
