"""The ages in the chosen columns: plain times, or dates and clock readings less a start."""

from typing import NamedTuple

import numpy as np

from jaxcensor._reader import advice, cells, dates, names, numbers
from jaxcensor._reader.sheet import Column
from jaxcensor._reader.table import Table

_DAY = 86400
OPEN = {
    "lower": (cells.EMPTY, cells.STAR, cells.MINUS_INFINITE),
    "upper": (cells.EMPTY, cells.STAR, cells.INFINITE, cells.RUNNING),
}
# What databases and spreadsheets write for a date that has not come.
_NO_DATE = r"9999[-/.].*|.*[-/. ]9999( .*)?|0000-00-00.*|1899-12-3[01].*|1900-01-00.*|00?[/.]0?[01][/.]1900|0:00:00"
_FAR_DATE = r"(209|2[1-9]\d|[3-9]\d\d)\d[-/.].*|.*[-/. ](209|2[1-9]\d|[3-9]\d\d)\d( .*)?"
_WORDS = r"[^\d#]*"
_OTHER_MARKS = r"(\x{2265}|>=) ?[\d.,]+|[\d.,]+ ?[*c]"
_RANGES = r"(<=?|\x{2264}) ?[\d.,]+|[(\[]?[\d.]+ ?([-\x{2013}]|to) ?[\d.]+[)\]]?|[(\[].*,.*[)\]]"
_WRITE_ENDS = "Mend the data. An open end is written as an empty cell, *, NA or inf"


class Exit(NamedTuple):
    """The ages in the column of times or of ends.

    Attributes:
        is_running: Whether the cell itself says that the unit had not failed.
        is_cut: Whether the row ends after ``--as-of``, so that its status does not count.
    """

    column: Column
    ages: np.ndarray
    is_running: np.ndarray
    is_cut: np.ndarray | np.bool_ = np.False_


class Clock:
    """Reads the ages in the chosen columns. With dates they are in days."""

    def __init__(self, table: Table) -> None:
        self.table, chosen = table, table.roles.chosen
        self.calendar, self._are_durations = None, dict[Column, bool]()
        if (start := chosen.get("start")) is None:
            return
        dated = [chosen[role] for role in ("end", "lower", "upper", "entry") if role in chosen]
        if dated := [column for column in (start, *dated) if dates.holds_dates(column)]:
            self.calendar = dates.Calendar(dated, table.faults, table.settings.date_order)
            table.faults.notes.append("Times are in days.")
        self._origin = self._readings(start, None)

    def exit(self, has_status: bool) -> Exit | None:
        """The ages in the column of times, or of ends; None if only the ends of intervals give any."""
        chosen = self.table.roles.chosen
        if end := chosen.get("end"):
            return self._exit_at(end)
        if (time := chosen.get("time")) is None:
            return None
        if self.calendar:
            return Exit(time, self.ends("upper", time), np.zeros(len(self.table), bool))
        if {"lower", "upper"} & set(chosen):
            with self.table.faults.keeping_rows(_WRITE_ENDS):
                found = self._numbers(time, cells.holding(time, *OPEN["lower"], *OPEN["upper"]))
        else:
            self._report_censored(time, has_status)
            found = self._numbers(time, None)
        return Exit(time, found.values, found.marked)

    def ages(self, column: Column, skip: np.ndarray | None = None) -> np.ndarray:
        """The ages that a column of numbers or of dates gives; NaN in the rows to ``skip``."""
        if self.calendar and dates.holds_dates(column):
            return self._since_start(column, skip)
        found = self._numbers(column, skip)
        self.table.faults.report(found.marked, column, "is not a number")
        return found.values

    def ends(self, role: str, column: Column) -> np.ndarray:
        """The lower or the upper ends of intervals, with NaN for an open one."""
        with self.table.faults.keeping_rows(_WRITE_ENDS):
            return self.ages(column, cells.holding(column, *OPEN[role]))

    def warn_of_units(self) -> None:
        """Warn if durations, which are read in hours, stand beside plain numbers."""
        kinds = {are_durations: column for column, are_durations in self._are_durations.items()}
        if True in kinds and (False in kinds or self.calendar):
            other = f"{kinds[False].name!r} holds plain numbers" if False in kinds else "the dates give days"
            self.table.warn(f"column {kinds[True].name!r} holds durations, but {other}: they must all be in hours")

    def _numbers(self, column: Column, skip: np.ndarray | None) -> numbers.Numbers:
        found = numbers.checked(column, self.table.faults, self.table.settings.decimal, skip)
        if (found.values > 0).any():
            self._are_durations[column] = found.are_durations
        return found

    def _readings(self, column: Column, skip: np.ndarray | None) -> np.ndarray:
        if self.calendar is None:
            return self.ages(column, skip)
        seconds = self.calendar.seconds(column)
        self.table.faults.report(np.isnan(seconds) & (True if skip is None else ~skip), column, "is not a date")
        return seconds

    def _since_start(self, column: Column, skip: np.ndarray | None) -> np.ndarray:
        ages = (self._readings(column, skip) - self._origin) / (_DAY if self.calendar else 1)
        problem = f"is before its {self.table.roles.chosen['start'].name!r}"
        remedy = "If it is on a later day, write the dates too" * self._are_durations.get(column, False)
        self.table.faults.report(ages < 0, column, problem, remedy)
        return ages

    def _exit_at(self, end: Column) -> Exit:
        """A unit with no end, or with one after the date of ``--as-of``, was running on that date."""
        table, text = self.table, self.table.settings.as_of
        is_running = cells.holding(end, *OPEN["upper"], *[_NO_DATE] * bool(self.calendar))
        remedy = "Mend the data. The end of a unit that is still running is an empty cell"
        table.faults.report(cells.holding(end, _WORDS) & ~is_running, end, "is no end", remedy)
        if text is None:
            if self.calendar and (far := np.flatnonzero(cells.holding(end, _FAR_DATE) & ~is_running)).size:
                stand_in = "it stands for a unit that still runs", "--as-of DATE"
                table.warn(f"{table.faults.describe(far, end, 'is far in the future')}. {advice.offer([stand_in])}")
            until = "the DATE up to which they were followed" if self.calendar else "the clock's last READING"
            readings = [("these units were still running", f"--as-of with {until}")]
            seen = (each for each in table.roles.first_unused if names.says(each.name, names.LAST_SEEN))
            for column in filter(dates.holds_dates, seen):
                readings.append((f"they were last seen working on their {column.name!r}", advice.flags(lower=column)))
            remedy = advice.offer(readings)
            # Without that date, a unit is known to have run until its last inspection.
            table.faults.report(is_running & ("lower" not in table.roles.chosen), end, "is no end", remedy)
            return Exit(end, self._since_start(end, is_running), is_running)
        ages, unit = self._since_start(end, is_running), _DAY if self.calendar else 1
        limit = ((self.calendar.as_of(text) if self.calendar else self._reading(text)) - self._origin) / unit
        # What happened in the course of that very day is not after it.
        is_after = (lambda gap: gap >= 1) if self.calendar and ":" not in text else (lambda gap: gap > 0)
        start = table.roles.chosen["start"]
        table.faults.report(is_after(-limit), start, f"is after --as-of {text}", "Mend the data, or that date")
        if (is_cut := is_after(ages - limit) & table.faults.good).any():
            later = table.faults.describe(np.flatnonzero(is_cut), end, f"is after --as-of {text}")
            table.warn(f"{later}. Such a unit counts as still running then")
        if (lower := table.roles.chosen.get("lower")) and (is_running & ~cells.holding(lower, cells.EMPTY)).any():
            table.warn(f"a unit with no end runs until --as-of. To censor it at its {lower.name!r}, omit that flag")
        is_running |= is_cut
        count = (is_running & table.faults.good).sum()
        table.faults.notes.append(f"{count:,} row{' is' if count == 1 else 's are'} of units still running at {text}.")
        return Exit(end, np.where(is_running, np.maximum(limit, 0), ages), is_running, is_cut)

    def _reading(self, text: str) -> float:
        if not np.isfinite(reading := numbers.read(text, ".")):
            raise ValueError(
                f"--as-of {text} is no number, but the start and the end are. If they are a spreadsheet's day numbers, "
                "format them as dates"
            )
        return reading

    def _report_censored(self, time: Column, has_status: bool) -> None:
        """Report cells that describe a survivor or an interval in place of a time. Their rows must not be dropped."""
        table = self.table
        if dates.holds_dates(time) and not table.seen(time).size:
            dated = "another column has the date on which each unit started", f"--start COL --end {time.typed}"
            raise ValueError(f"column {time.name!r} holds dates, and not ages. {advice.offer([dated])}")
        is_open = cells.holding(
            time, cells.STAR, cells.RUNNING, _OTHER_MARKS, *(() if has_status else (cells.EMPTY, _WORDS))
        )
        remedy = "If these units had not failed, write the age at which each was last seen working"
        remedy += "" if has_status else ", with a plus, as in 500+"
        earlier = [table.roles.chosen["entry"]] if "entry" in table.roles.chosen else table.roles.candidates("start")
        if is_open.any() and earlier and np.isfinite(table.peek(earlier[0])[is_open]).all():
            ends = f"{advice.flags(lower=earlier[0], upper=time)} in place of the other flags for these columns"
            remedy = f"{advice.offer([(f'each failure came after {earlier[0].name!r}', ends)])}. {remedy}"
        table.faults.report(is_open, time, "is not a number", remedy)
        remedy = "For a failure in an interval, write its ends in two columns called lower and upper"
        table.faults.report(cells.holding(time, _RANGES), time, "is not a number", remedy)
