"""The periods of a warranty table, from labels such as Feb, 2023-02, Q1 2024, Week 7 or a date."""

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcensor._reader import dates
from jaxcensor._reader.faults import Faults
from jaxcensor._reader.sheet import Column, as_cells

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:length]: place for place, name in enumerate(_MONTH_NAMES.split()) for length in range(3, 10)}
_FILLER = re.compile(r"(?<![a-z])(return(s|ed)?|fail(ures|ed|s)?|claims|ship(ped|ments?)?|in|of)(?![a-z])")
_YEAR = r"(?P<year>(19|20)\d\d)"
_SHORT_YEAR = r"'?(?P<year>(19|20)?\d\d)"
_FORMS = {
    "month": (
        rf"(?P<name>[a-z]+)( ?{_SHORT_YEAR})?",
        rf"{_SHORT_YEAR} ?(?P<name>[a-z]+)",
        rf"{_YEAR}( ?m ?| |(?=\d\d$))(?P<part>0?[1-9]|1[0-2])",
        rf"(?P<part>0?[1-9]|1[0-2]) {_YEAR}",
    ),
    "quarter": (rf"q(?P<part>[1-4])( ?(fy)?{_SHORT_YEAR})?", rf"(fy)?{_SHORT_YEAR} ?q(?P<part>[1-4])"),
    "week": (rf"{_YEAR} ?[ck]?wk? ?(?P<part>\d\d?)", rf"[ck]?w(k|eek)? ?(?P<part>\d\d?) {_YEAR}"),
    "year": (rf"(fy ?)?{_YEAR}",),
}
_COUNTED = re.compile(
    r"(?:(?:month|week|year|quarter|day|period|age|mis|mo|wk|[mwpyt]) ?)?(\d{1,3})"
    r"(?: ?(?:month|week|year|quarter|day|mi)s?)?"
)
_IN_A_YEAR = {"month": 12, "quarter": 4, "year": 1}


class Period(NamedTuple):
    """A period's place in a count of such periods. ``cycle`` is their number in a year, if its year is not given.

    The unit "period" is for a plain number, which may be an age.
    """

    unit: str
    place: int
    cycle: int = 0


def period(label: str) -> Period | None:
    """The period that a label names, unless it is a whole date.

    >>> period("Returns Feb-23") == period("2023/02") == period("202302"), period("Month 3")
    (True, Period(unit='period', place=3, cycle=0))
    """
    text = " ".join(re.sub(r"[-_/.,():]", " ", _FILLER.sub(" ", label.casefold())).split())
    if counted := _COUNTED.fullmatch(text):
        return Period("period", int(counted[1]))
    for unit, forms in _FORMS.items():
        for match in filter(None, (re.fullmatch(form, text) for form in forms)):
            parts = match.groupdict()
            if (part := _MONTHS.get(parts["name"]) if "name" in parts else int(parts.get("part", 1)) - 1) is None:
                continue
            if parts["year"] is None:
                return Period(unit, part, _IN_A_YEAR[unit])
            year = int(parts["year"]) + (0 if len(parts["year"]) == 4 else 2000 if parts["year"] < "69" else 1900)
            if unit == "week":
                return Period(unit, datetime.date.fromisocalendar(year, 1, 1).toordinal() // 7 + part)
            return Period(unit, year * _IN_A_YEAR[unit] + part)
    return None


def is_period(label: str) -> bool:
    """Whether a label names a period, or is a date."""
    return period(label) is not None or (label[:1].isalnum() and dates.holds_dates(_as_column([label])))


def periods(returns: Sequence[str], shipments: Sequence[str], order: str | None) -> list[Period | None]:
    """The periods of the columns of returns and then of the shipments, in one unit where their labels allow it."""
    labels = [*returns, *shipments]
    found = [period(label) for label in labels]
    dated = [place for place, each in enumerate(found) if each is None]
    if dated and all(is_period(labels[place]) for place in dated):
        days = _days([labels[place] for place in dated], order)
        # Beside months, a date stands for its month.
        spaced = days[: len(returns)] if len(returns) > 1 else days
        is_monthly = len(dated) < len(found) or all(
            (b - a).days >= 28 and a.replace(day=1) != b.replace(day=1)
            for a, b in itertools.pairwise(sorted(set(spaced)))
        )
        unit, length = ("week", 7) if len({day.weekday() for day in days}) == 1 else ("day", 1)
        for place, day in zip(dated, days, strict=False):
            month = Period("month", day.year * 12 + day.month - 1)
            found[place] = month if is_monthly else Period(unit, day.toordinal() // length)
    if len({each and each.unit for each in found}) == 1 and (cycle := max(each.cycle if each else 0 for each in found)):
        return [each and Period(each.unit, each.place % cycle, cycle) for each in found]
    return found


def _as_column(texts: Sequence[str]) -> Column:
    return Column("the periods", as_cells(texts))


def _days(labels: Sequence[str], order: str | None) -> list[datetime.date]:
    """The dates, or none if any label is not a date. With no ``order``, 01/02 and 01/03 begin two months."""
    column, faults = _as_column([*labels, "2000-01-01"]), Faults(np.arange(len(labels) + 1))
    for tried in [order] if order else ["dmy", "mdy", None]:
        seconds = dates.Calendar([column], faults, tried).seconds(column)
        days = (seconds[:-1] - seconds[-1]) // 86400
        if np.isfinite(days).all() and (tried == order or (np.diff(np.unique(days)) >= 7).all()):
            return [datetime.date(2000, 1, 1) + datetime.timedelta(each) for each in days]
    return []


def unwound(returns: np.ndarray, shipments: np.ndarray, group: np.ndarray, cycle: int) -> tuple[np.ndarray, np.ndarray]:
    """Number periods that have no year across the years, in the file's order where that makes them consecutive."""
    if len(returns) < cycle and len(set(returns)) == len(returns):
        in_order = np.sort(returns)
        first = in_order[np.argmax(np.diff(in_order, prepend=in_order[-1] - cycle))]
        returns = first + (returns - first) % cycle
    else:
        returns = returns[0] + np.cumsum(np.diff(returns, prepend=returns[0]) % cycle)
    start = returns.min() - 1
    line = start + (shipments - start) % cycle
    for rows in (group == each for each in np.unique(group)):
        own = shipments[rows]
        steps = np.diff(own, prepend=own[0]) % cycle
        if 2 * steps.max() < cycle:
            # The first shipment is the one nearest to the first returns.
            nearest = start + (own[0] - start + cycle // 2) % cycle - cycle // 2
            line[rows] = (line[rows][0] if line[rows][0] <= returns.max() else nearest) + np.cumsum(steps)
    return returns, line
