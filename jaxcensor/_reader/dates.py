"""Dates as people write them."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from jaxcensor._reader.faults import Faults
from jaxcensor._reader.sheet import Column

_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d\d|\d{4})(?!\d)")
_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?(?!\d)")
_MONTH_NAME = re.compile(r"(\d\d?\w{0,2}\W+[^\W\d]{3,}|[^\W\d]{3,}\W+\d\d?\w{0,2})\W+(\d\d|\d{4})(?![\d:])")
_ORIGIN = datetime.datetime(2000, 1, 1)


def holds_dates(column: Column) -> bool:
    """Whether any of the column's first cells is written as a date."""
    return any(_is_date(column.text(index)) for index in range(min(len(column.cells), 100)))


class Calendar:
    """Reads the dates of some columns under one set of conventions, as seconds from a common origin."""

    def __init__(self, columns: Sequence[Column], faults: Faults, order: str | None) -> None:
        if order not in (None, "dmy", "mdy"):
            raise ValueError(f"date_order must be 'dmy' or 'mdy', got {order!r}")
        self._day_first = (order or _order(columns, faults)) == "dmy"

    def seconds(self, column: Column) -> np.ndarray:
        """Those of each row; NaN where the cell is no date."""
        texts, codes = column.distinct
        return np.array([_seconds(text, self._day_first) for text in texts])[codes]

    def as_of(self, text: str) -> float:
        """Those of the date given with ``--as-of``."""
        if np.isnan(seconds := _seconds(text, self._day_first)):
            raise ValueError(f"--as-of {text} is not a date: write it as 2024-12-31")
        return seconds


def _is_date(text: str) -> bool:
    return any(form.match(text) for form in (_YEAR_FIRST, _DAY_AND_MONTH, _MONTH_NAME))


def _order(columns: Sequence[Column], faults: Faults) -> str:
    """The order that a day past the 12th proves."""
    seen: dict[str, tuple[int, Column]] = {}
    for column in columns:
        for place, text in enumerate(column.distinct[0]):
            if (match := _DAY_AND_MONTH.match(text)) and (first := int(match[1])) != (second := int(match[3])):
                seen.setdefault("dmy" if first > 12 else "mdy" if second > 12 else "either", (place, column))
    cells = {order: f"{faults.first(*at)} holds {at[1].distinct[0][at[0]]!r}" for order, at in seen.items()}
    fix = "give --date-order dmy or --date-order mdy"
    if "dmy" in cells and "mdy" in cells:
        raise ValueError(f"{cells['dmy']} but {cells['mdy']}: mend one, or {fix}")
    if set(cells) == {"either"}:
        raise ValueError(f"{cells['either']}, which may start with the day or with the month: {fix}")
    return "dmy" if "dmy" in cells else "mdy"


def _seconds(text: str, day_first: bool) -> float:
    if not _is_date(text):
        return np.nan
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        import dateutil.parser

        numeric = _DAY_AND_MONTH.match(text)
        try:
            moment = dateutil.parser.parse(text, dayfirst=day_first and numeric is not None)
        except (ValueError, OverflowError):
            return np.nan
        # The parser swaps day and month, without a word, where the order asked for gives no date.
        if numeric and moment.day != int(numeric[1 if day_first else 3]):
            return np.nan
    offset = moment.utcoffset() or datetime.timedelta()
    return (moment.replace(tzinfo=None) - _ORIGIN - offset).total_seconds()
