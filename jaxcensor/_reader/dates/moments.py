"""Dates as they are written: the reading of a clock, and its zone."""

import contextlib
import datetime
import functools
import math
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcensor._reader.dates import zones
from jaxcensor._reader.sheet import as_numpy

ORIGIN = datetime.datetime(2000, 1, 1)
DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(?P<year>\d\d|\d{4})(?!\d)")

_YEAR_FIRST = re.compile(r"(?P<year>\d{4})([-/.])\d\d?\2\d\d?(?!\d)")
_MONTH_NAME = re.compile(r"(\d\d?\w{0,2}\W+[^\W\d]{3,}|[^\W\d]{3,}\W+\d\d?\w{0,2})\W+(?P<year>\d\d|\d{4})(?![\d:])")
_ISO = re.compile(r"^(?P<clock>\d{4}-\d\d-\d\d(?:$|[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?))(?P<zone>(?:Z|[-+]\d\d:?\d\d)?)$")
_CLOCK = re.compile(r"(?:[\sTt,_@:-]*(?:at\s+)?\d[\d:.,hms]*(?:\s*[AaPp]\.?[Mm]\b\.?)?)?")
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# A day of the week goes; 01JAN2023:10:30 of SAS and Stata gets spaces; "Jan 2 10:30 EST 2024" gets its year early.
_RESPELLINGS = [
    (re.compile(pattern, re.IGNORECASE), replacement)
    for pattern, replacement in (
        (r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+", ""),
        (rf"^(\d\d?)({_MONTHS})(\d{{4}}|\d\d)(:|\b)", r"\1 \2 \3 "),
        (r"^([a-z]{3} +\d\d?) (\d\d:\d\d.*) (\d{4})$", r"\1 \3 \2"),
    )
]
_NO_DATE = math.nan, ""


def plainly(text: str) -> str:
    """The text with its date first, in one of the usual forms."""
    if _YEAR_FIRST.match(text):
        return text
    for pattern, replacement in _RESPELLINGS:
        text = pattern.sub(replacement, text)
    return text.strip()


def written_date(text: str) -> re.Match[str] | None:
    """The match of the date that the text starts with, in which ``year`` is a group."""
    text = plainly(text)
    return _YEAR_FIRST.match(text) or DAY_AND_MONTH.match(text) or _MONTH_NAME.match(text)


def read_iso(cells: pa.Array) -> tuple[np.ndarray, list[str], np.ndarray] | None:
    """``read_moment`` of all cells at once, with the zones as a list and places in it; None unless all are ISO."""
    if not pa.types.is_string(cells.type):
        return None
    encoded = cells.dictionary_encode(null_encoding="encode")
    cells, codes = encoded.dictionary, as_numpy(encoded.indices)
    parts = pc.extract_regex(cells, _ISO.pattern)
    if pc.match_substring_regex(cells.filter(parts.is_null()), r"\d").true_count or parts.null_count == len(cells):
        return None
    rows, parts = as_numpy(pc.indices_nonzero(parts.is_valid())), parts.drop_null()
    try:
        nanoseconds = as_numpy(parts.field("clock").cast(pa.timestamp("ns")).cast(pa.int64()))
    except pa.ArrowInvalid:
        return None
    written = parts.field("zone").dictionary_encode()
    seconds, places = np.full(len(cells), np.nan), np.zeros(len(cells), int)
    whole, fraction = np.divmod(nanoseconds, 10**9)
    seconds[rows] = whole - (ORIGIN - datetime.datetime(1970, 1, 1)).total_seconds() + fraction / 1e9
    places[rows] = as_numpy(written.indices) + 1
    return seconds[codes], ["", *(zones.named(zone, True) for zone in written.dictionary.to_pylist())], places[codes]


def read_moment(text: str, day_first: bool, first_year: int) -> tuple[float, str]:
    """The seconds from ``ORIGIN`` on the text's own clock, or NaN; and its zone, or "".

    A year of two digits lies in the hundred from ``first_year``.
    """
    try:
        if iso := _ISO.fullmatch(text):
            seconds = (datetime.datetime.fromisoformat(iso["clock"]) - ORIGIN).total_seconds()
            return seconds, zones.named(iso["zone"], True)
        return _read_any(date, day_first, first_year) if (date := written_date(text)) else _NO_DATE
    except (ValueError, ArithmeticError):
        return _NO_DATE


def _read_any(date: re.Match[str], day_first: bool, first_year: int) -> tuple[float, str]:
    text, clock = date.string, _CLOCK.match(date.string, date.end())
    assert clock is not None
    if zone := zones.named(text[clock.end() :], bool(clock[0])):
        text = text[: clock.end()]
    if date.re is _YEAR_FIRST:
        with contextlib.suppress(ValueError):
            if (moment := datetime.datetime.fromisoformat(text)).tzinfo is None:
                return (moment - ORIGIN).total_seconds(), zone
    numeric = date.re is DAY_AND_MONTH
    moment = _parser(first_year).parse(
        text, datetime.datetime.min, dayfirst=day_first and numeric, tzinfos=_refuse_zone
    )
    # The parser swaps day and month, without a word, where the order asked for gives no date.
    if moment.year == 1 or (numeric and moment.day != int(date[1 if day_first else 3])):
        return _NO_DATE
    return (moment - ORIGIN).total_seconds(), zone


def _refuse_zone(name: str | None, offset: int | None) -> None:
    """The parser would reverse GMT+3, and take a name from the machine's own zone."""
    if name or offset is not None:
        raise ValueError(name)


@functools.cache
def _parser(first_year: int) -> Any:
    import dateutil.parser

    class FixedCentury(dateutil.parser.parserinfo):
        def convertyear(self, year: int, century_specified: bool = False) -> int:
            return year if year >= 100 or century_specified else first_year + (year - first_year) % 100

    return dateutil.parser.parser(FixedCentury())
