"""Columns of dates: the order of day and month, the century and the zone that they are read under."""

import dataclasses
import datetime
import math
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcensor._reader.dates import zones
from jaxcensor._reader.dates.moments import (
    DAY_AND_MONTH,
    ORIGIN,
    plainly,
    read_iso,
    read_moment,
    written_date,
)
from jaxcensor._reader.faults import Faults
from jaxcensor._reader.sheet import PADDING, Column

_GIVE_ORDER = "give --date-order dmy or --date-order mdy"
_GIVE_OFFSET = "write an offset such as +05:30, or a region such as Asia/Kolkata, in its place"
# The years of two digits on whose century spreadsheets and POSIX disagree.
_DISPUTED_YEARS = range(30, 69)
_SHORT_FORMS = {
    r"^\s*((?:19|20)\d\d|9999)(0[1-9]|1[0-2])([0-2]\d|3[01])\s*$": r"\1-\2-\3",
    r"^\s*((?:19|20)\d\d)[-/](0[1-9]|1[0-2])\s*$": r"\1-\2-01",
}


def holds_dates(column: Column) -> bool:
    """Whether any of the column's first cells with digits is written as a date."""
    if not pa.types.is_string(column.cells.type):
        return False
    for cells in (column.cells[:10_000], column.cells):
        if texts := cells.filter(pc.match_substring_regex(cells, r"\d"))[:100].to_pylist():
            return any(written_date(text.strip(PADDING)) for text in texts)
    return False


def in_full(column: Column) -> Column:
    """The column as ISO dates, if its cells with digits are all like 20240115, or all like 2024-01; or else itself."""
    texts = column.cells.cast(pa.string())
    matches = lambda form, rows=None: pc.match_substring_regex(texts[:rows], form).true_count
    for form, iso in _SHORT_FORMS.items():
        if matches(form, 1000) == matches(r"\d", 1000) and matches(form) == matches(r"\d") > 0:
            return dataclasses.replace(column, cells=pc.replace_substring_regex(texts, form, iso))
    return column


class Calendar:
    """Reads the dates of some columns under one set of conventions, as seconds from a common origin."""

    def __init__(self, columns: Sequence[Column], faults: Faults, order: str | None) -> None:
        if order not in (None, "dmy", "mdy"):
            raise ValueError(f"date_order must be 'dmy' or 'mdy', got {order!r}")
        self._columns, self._faults = list(columns), faults
        iso = {column: read_iso(column.cells) for column in columns}
        others = [column for column in columns if iso[column] is None]
        self._order = order or _proven_order(others, faults)
        self._first_year = _first_short_year(text for column in others for text in column.distinct[0])
        self._zones = {"": 0}
        read = [iso[column] or self._read(column) for column in columns]
        zone = [
            np.array([self._zones.setdefault(name, len(self._zones)) for name in names], int)[places]
            for _, names, places in read
        ]
        self._seconds = np.array([clock for clock, _, _ in read])
        self._latest_zone, self._unsettled = "", ""
        self._note_short_years(text for column in others for text in column.distinct[0])
        if len(self._zones) > 1:
            self._to_utc(np.array(zone))

    def seconds(self, column: Column) -> np.ndarray:
        """Each row's date in seconds; NaN where the cell is not a date."""
        if column not in self._columns:
            return Calendar([*self._columns, column], self._faults, self._order).seconds(column)
        return self._seconds[self._columns.index(column)].copy()

    def as_of(self, text: str) -> float:
        """The date of ``--as-of`` in seconds. It is in the zone of the latest date, unless it has its own."""
        order = _order_of(text := text.strip())
        if order == "either" and self._order is None:
            raise ValueError(
                f"--as-of {text} may start with the day or the month: write it as 2024-12-31, or {_GIVE_ORDER}"
            )
        clock, zone = read_moment(text, (self._order if order == "either" else order) == "dmy", self._first_year)
        if math.isnan(clock):
            raise ValueError(f"--as-of {text} is not a date: write it as 2024-12-31")
        self._note_short_years([text])
        in_use = set(self._zones) - {""}
        if not in_use:
            if zone:
                self._note(f"warning: the dates have no zone, and were taken to be in that of --as-of {text}.")
            return clock
        if not zone and len(in_use) > 1:
            self._note(f"--as-of {text} was taken to be in {self._latest_zone}, as the latest date is.")
        zone = zone or self._latest_zone
        if self._unsettled and in_use != {zone}:
            raise ValueError(f"{self._unsettled}, so it cannot be compared with --as-of: {_GIVE_OFFSET}")
        if (rules := zones.rules(zone, in_use)) is None and in_use != {zone}:
            raise ValueError(f"the zone of --as-of {text} is ambiguous or not known: {_GIVE_OFFSET}")
        return clock - (_offsets(rules, np.array([clock]))[0] if rules else 0.0)

    def _read(self, column: Column) -> tuple[np.ndarray, list[str], np.ndarray]:
        """Each row's seconds on its own clock; a list of zones, and each row's place in it."""
        texts, codes = column.distinct
        moments = [read_moment(text, self._order == "dmy", self._first_year) for text in texts]
        return np.array([clock for clock, _ in moments], float)[codes], [zone for _, zone in moments], codes

    def _note(self, note: str) -> None:
        if note not in self._faults.notes:
            self._faults.notes.append(note)

    def _to_utc(self, zone: np.ndarray) -> None:
        """Take each cell's offset from its seconds. ``zone`` holds the numbers of their zones, in the same shape."""
        names, dated = list(self._zones), ~np.isnan(self._seconds)
        latest = zone.flat[np.argmax(np.where(zone > 0, self._seconds, -np.inf))]
        self._latest_zone = names[latest]
        if (bare := dated & (zone == 0)).any():
            zone = np.where(bare, np.where(zone.any(axis=0), zone.max(axis=0), latest), zone)
            self._note(
                f"warning: {self._cell(bare)}, with no zone, though other dates have one. Such dates were taken to "
                f"be in the zone of their row, or else in {names[latest]}."
            )
        for number, name in enumerate(names[1:], start=1):
            here = zone == number
            if rules := zones.rules(name, names[1:]):
                offsets = _offsets(rules, self._seconds[here])
                self._warn_of_changing_clocks(here, offsets != _offsets(rules, self._seconds[here], fold=1))
                self._seconds[here] -= offsets
                continue
            # Such a zone cancels between the dates of a row that all have it.
            fault = "{}, whose zone is ambiguous or not known"
            if (compared := here & (dated & ~here).any(axis=0) & self._faults.good).any():
                raise ValueError(f"{fault.format(self._cell(compared))}: {_GIVE_OFFSET}")
            self._unsettled = fault.format(self._cell(here))

    def _warn_of_changing_clocks(self, cells: np.ndarray, doubtful: np.ndarray) -> None:
        if doubtful.any():
            marked = cells.copy()
            marked[cells] = doubtful
            self._note(
                f"warning: {self._cell(marked)}, an hour that was repeated or skipped when the clocks changed. It was "
                "read by the clock before the change."
            )

    def _cell(self, marked: np.ndarray) -> str:
        row, place = np.argwhere(marked.T)[0].tolist()
        return f"{self._faults.where(row, self._columns[place])} holds {self._columns[place].text(row)!r}"

    def _note_short_years(self, texts: Iterable[str]) -> None:
        if not (short := [date for date in map(written_date, texts) if date and len(date["year"]) == 2]):
            return
        start = "warning: years" if any(int(date["year"]) in _DISPUTED_YEARS for date in short) else "Years"
        self._note(f"{start} of two digits were read as {self._first_year} to {self._first_year + 99}.")
        if fields := [(date[1], date[3], date["year"]) for date in short if date.re is DAY_AND_MONTH]:
            first, middle, last = np.array(fields, int).T
            # Years differ less than days do.
            if middle.max() <= 12 and 1 <= last.min() <= last.max() <= 31 and np.ptp(first) < np.ptp(last):
                self._note(
                    f"warning: in dates such as {short[0][0]} the year was read last. If it is first, write it in full."
                )


def _first_short_year(texts: Iterable[str]) -> int:
    """Years of two digits run from 1950, or from as early as 1930 if they lie on both sides of it."""
    years = {int(date["year"]) for date in map(written_date, texts) if date and len(date["year"]) == 2}
    early = [year for year in years if _DISPUTED_YEARS.start <= year < 50]
    return 1900 + min(early) if early and max(years) >= 50 else 1950


def _offsets(rules: datetime.tzinfo, clocks: np.ndarray, fold: int = 0) -> np.ndarray:
    """How many seconds the zone is ahead of UTC at each reading of its clock."""
    if (fixed := rules.utcoffset(None)) is not None:
        return np.full(len(clocks), fixed.total_seconds())
    minutes, places = np.unique(clocks // 60, return_inverse=True)
    moments = ((ORIGIN + datetime.timedelta(minutes=minute)).replace(fold=fold) for minute in minutes.tolist())
    return np.array([(rules.utcoffset(moment) or datetime.timedelta()).total_seconds() for moment in moments])[places]


def _order_of(text: str) -> str | None:
    """The order that a day past the 12th proves, or "either"; None where it does not matter."""
    match = DAY_AND_MONTH.match(plainly(text))
    if not match or (first := int(match[1])) == (second := int(match[3])):
        return None
    return "dmy" if first > 12 else "mdy" if second > 12 else "either"


def _proven_order(columns: Sequence[Column], faults: Faults) -> str | None:
    seen: dict[str, tuple[int, Column]] = {}
    for column in columns:
        for place, text in enumerate(column.distinct[0]):
            if order := _order_of(text):
                seen.setdefault(order, (place, column))
    cells = {order: f"{faults.first(*at)} holds {at[1].distinct[0][at[0]]!r}" for order, at in seen.items()}
    if "dmy" in cells and "mdy" in cells:
        raise ValueError(f"{cells['dmy']} but {cells['mdy']}: mend one, or {_GIVE_ORDER}")
    if set(cells) == {"either"}:
        raise ValueError(f"{cells['either']}, which may start with the day or with the month: {_GIVE_ORDER}")
    return next((order for order in ("dmy", "mdy") if order in cells), None)
