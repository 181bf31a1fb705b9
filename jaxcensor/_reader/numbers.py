"""Numbers as people write them: decimal commas, thousands separators, and ``12+`` for a censored time."""

import math
import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcensor._reader.faults import Faults
from jaxcensor._reader.sheet import Column, as_numpy

_MARKS = {"point": ".", "comma": ","}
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


def amounts(column: Column, faults: Faults, decimal: str | None, *, whole: bool = False) -> np.ndarray:
    """The column as finite numbers, none negative."""
    values, open_ended = times(column, faults, decimal)
    faults.report(open_ended, column, "is not a number")
    if whole:
        faults.report(values != np.floor(values), column, "is not a whole number")
        faults.report(values > 2**53, column, "is too large for a count")
    return values


def times(column: Column, faults: Faults, decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The column as finite numbers, none negative, and which of them are marked as censored: ``12+`` or ``>12``."""
    if decimal is not None and decimal not in _MARKS:
        raise ValueError(f"decimal must be 'point' or 'comma', got {decimal!r}")
    values = _plain(column, decimal)
    open_ended = np.zeros(len(column.cells), bool)
    if values is None:
        texts, codes = column.distinct
        texts = [
            text if text.isascii() else unicodedata.normalize("NFKC", text).replace("\u2212", "-") for text in texts
        ]
        bare = [text[:-1].rstrip() if text.endswith("+") else text.removeprefix(">").lstrip() for text in texts]
        mark = _MARKS[decimal] if decimal else _decimal_mark(bare, column, faults)
        values = np.array([_read(text, mark) for text in bare])[codes]
        open_ended = np.array([a != b for a, b in zip(texts, bare, strict=True)], bool)[codes]
    faults.report(np.isnan(values), column, "is not a number" + f" with a decimal {decimal}" * bool(decimal))
    faults.report(np.isinf(values), column, "is not finite")
    faults.report(values < 0, column, "is negative")
    return values, open_ended


def _plain(column: Column, decimal: str | None) -> np.ndarray | None:
    """The numbers at once, where the column holds nothing else and can be read in one way only."""
    cells = column.cells
    if not pa.types.is_string(cells.type):
        return cells.to_numpy(zero_copy_only=False).astype(float)
    if decimal == "comma" or cells.null_count:
        return None
    try:
        values = as_numpy(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None
    might_be_grouped = lambda part: not pc.match_substring_regex(part, _MIGHT_BE_GROUPED).false_count
    if might_be_grouped(cells[:1000]) and pc.match_substring(cells, ".").true_count and might_be_grouped(cells):
        return None
    return values


def _read(text: str, mark: str) -> float:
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
            f"In column {column.name!r}, {texts[grouped[0]]} was read as {_read(texts[grouped[0]], mark):g}."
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
    looks_grouped = max(_read(texts[place], seen) for place in places) < largest_whole < 1000 and largest_whole >= 100
    return seen if seen == (convention or ".") and not looks_grouped else None
