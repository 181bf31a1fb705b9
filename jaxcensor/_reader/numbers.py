"""Numbers as people write them: decimal commas, thousands separators, and ``12+`` for a censored time."""

import math
import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcensor._reader import cells, durations
from jaxcensor._reader.faults import Faults
from jaxcensor._reader.sheet import Column

MARKS = {"point": ".", "comma": ","}
_OTHER = {".": ",", ",": "."}
# A number under each decimal mark. Groups of two before the last are the Indian lakhs and crores.
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}(?P<gap>[{other} '\u2019])(\d{{2,3}}(?P=gap))*\d{{3}})"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}
_GAPS = {mark: str.maketrans({mark: ".", other: "", " ": "", "'": "", "\u2019": ""}) for mark, other in _OTHER.items()}
_MIGHT_BE_GROUPED = r"^([1-9]\d{0,2}\.\d{3}|\d+)$"


class Numbers(NamedTuple):
    """A column's values, NaN where a cell holds none; which are marked as censored; and whether they are durations."""

    values: np.ndarray
    marked: np.ndarray
    are_durations: bool = False


def parse(column: Column, faults: Faults, decimal: str | None, skip: np.ndarray | None = None) -> Numbers:
    """The numbers of a column, but for the rows to ``skip``. Durations are in hours. No row is reported."""
    kept = np.ones(len(column.cells), bool) if skip is None else ~skip
    if (plain := _plain(column if kept.all() else column.only(np.flatnonzero(kept)), decimal)) is not None:
        values = np.full(len(kept), np.nan)
        values[kept] = plain
        return Numbers(values, np.zeros(len(kept), bool))
    texts, codes = column.distinct
    texts = [text if text.isascii() else unicodedata.normalize("NFKC", text).replace("\u2212", "-") for text in texts]
    bare = [text[:-1].rstrip() if text.endswith("+") else text.removeprefix(">").lstrip() for text in texts]
    marked = np.array([a != b for a, b in zip(texts, bare, strict=True)], bool)[codes] & kept
    mark = MARKS[decimal] if decimal else _decimal_mark(bare, column, faults)
    values = np.array([read(text, mark) for text in bare])
    hours = np.array([durations.hours(text) if x != x else np.nan for text, x in zip(bare, values, strict=True)])
    # Beside durations, a plain number has no known unit; and a lone 12:30 among numbers is a slip.
    if are_durations := np.isfinite(hours[codes]).sum() > np.count_nonzero(values[codes] > 0):
        values = np.where(values == 0, 0, hours)
        doubt = " If its two fields are minutes and seconds, the unit is a minute." * durations.may_be_minutes(bare)
        faults.notes.append(f"The durations in column {column.name!r} were read in hours.{doubt}")
    return Numbers(np.where(kept, values[codes], np.nan), marked, bool(are_durations))


def checked(column: Column, faults: Faults, decimal: str | None, skip: np.ndarray | None = None) -> Numbers:
    """``parse``, with a fault for each cell that is no finite number, or is negative."""
    found = parse(column, faults, decimal, skip)
    problem = "is not a number" + f" with a decimal {decimal}" * bool(decimal)
    unread = np.isnan(found.values) if skip is None else np.isnan(found.values) & ~skip
    if unread.any():
        problem = "is not a duration such as 36:15:00" if found.are_durations else problem
        is_other_form = cells.holding(column, r"[\d.,]+" if found.are_durations else r"\d+:[\d:]+")
        faults.report(unread & is_other_form, column, problem, "Write all the column's times in one form")
        faults.report(unread, column, problem)
    faults.report(np.isinf(found.values), column, "is not finite")
    faults.report(found.values < 0, column, "is negative")
    return found


def _plain(column: Column, decimal: str | None) -> np.ndarray | None:
    """The numbers at once, where the cells hold nothing else and can be read in one way only."""
    texts = column.cells
    if not pa.types.is_string(texts.type):
        return texts.to_numpy(zero_copy_only=False).astype(float)
    if decimal == "comma" or (values := column.plain_numbers) is None:
        return None
    might_be_grouped = lambda part: not pc.match_substring_regex(part, _MIGHT_BE_GROUPED).false_count
    if might_be_grouped(texts[:1000]) and pc.match_substring(texts, ".").true_count and might_be_grouped(texts):
        return None
    return values


def read(text: str, mark: str) -> float:
    """One number under a decimal mark; NaN if the text is none."""
    return float(text.translate(_GAPS[mark])) if _FORMS[mark].fullmatch(text) else math.nan


def _decimal_mark(texts: list[str], column: Column, faults: Faults) -> str:
    """The mark that some cell proves; failing that the one that the file's kind implies, if no cell casts doubt."""
    proof: dict[str, int] = {}
    doubtful: dict[str, list[int]] = {}
    for place, text in enumerate(texts):
        if "." in text or "," in text:
            marks = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
            if len(marks) == 1:
                proof.setdefault(marks[0], place)
            elif marks:
                doubtful.setdefault("." if "." in text else ",", []).append(place)
    cell = lambda place: f"{faults.first(place, column)} holds {texts[place]!r}"
    if len(proof) > 1:
        raise ValueError(
            f"{cell(proof['.'])} but {cell(proof[','])}: they disagree on the decimal mark. Mend one, or give "
            "--decimal point or --decimal comma"
        )
    if not doubtful:
        return next(iter(proof), ".")
    mark = next(iter(proof), None) or _implied_mark(texts, doubtful, column.convention)
    if mark is None:
        raise ValueError(
            f"{cell(next(iter(doubtful.values()))[0])}, which may have a decimal mark or a thousands separator: "
            "give --decimal point or --decimal comma"
        )
    if grouped := doubtful.get(_OTHER[mark]):
        faults.notes.append(
            f"In column {column.name!r}, {texts[grouped[0]]} was read as {read(texts[grouped[0]], mark):g}."
        )
    return mark


def _implied_mark(texts: list[str], doubtful: dict[str, list[int]], convention: str) -> str | None:
    if len(doubtful) > 1:
        return None
    ((seen, places),) = doubtful.items()
    if seen == "," and convention == ".":
        return "."
    # Beside 439 and 904, 1.092 is more likely a thousand than one.
    largest_whole = max((float(text) for text in texts if text.isascii() and text.isdigit()), default=0)
    looks_grouped = max(read(texts[place], seen) for place in places) < largest_whole < 1000 and largest_whole >= 100
    return seen if seen == (convention or ".") and not looks_grouped else None
