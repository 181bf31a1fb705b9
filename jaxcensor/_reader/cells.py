"""Cells that hold no value: empty ones, open ends, a spreadsheet's errors and formulas that were never computed."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcensor._reader.faults import Faults
from jaxcensor._reader.sheet import Column, as_numpy

EMPTY = r"|\.|[-\x{2013}\x{2014}]+|na|n/a|nan|nat|null|none|<na>"
FORMULA = r"=.*\d.*"
STAR = r"\*"
INFINITE = r"\+?(inf|infinity|\x{221e})"
MINUS_INFINITE = r"[-\x{2212}](inf|infinity|\x{221e})"
RUNNING = (
    r"(still[ _-])?(running|working|operating|alive|active|in[ _-]?service|in[ _-]?use)|ongoing|open|present|current|"
    r"survived|censored|suspended|not[ _-]failed|no[ _-]failure|never"
)
_RECALCULATE = "Open and save the workbook first, in a spreadsheet program that recalculates it"
_ERRORS = (
    r"#(n/a|n/d|nv|n/b|#+|getting_data|[\x{a1}\x{bf}]?\pL[\pL/.0]*[!?])|err:\d{3}"  # In any language, such as #BEZUG!
)


def holding(column: Column, *patterns: str) -> np.ndarray:
    """Which cells match, whole and in any letter case, one of some patterns for what is no number."""
    if column.plain_numbers is not None:
        return np.zeros(len(column.cells), bool)
    space = r"[\s\pZ\x00\x{200b}\x{feff}]*"
    whole = f"^{space}({'|'.join(patterns)}){space}$"
    found = pc.match_substring_regex(column.cells.cast(pa.string()), whole, ignore_case=True)
    is_null = column.cells.is_null()
    found = pc.or_kleene(found, is_null) if EMPTY in patterns else pc.and_not_kleene(found, is_null)
    return as_numpy(found.cast(pa.uint8())).astype(bool)


def report_flaws(column: Column, faults: Faults, accepted: Collection[str], *, may_drop: bool, is_label: bool) -> None:
    """Report the cells that a spreadsheet left without a value, unless the user has named their text as a code."""
    address = lambda bad: f", in cell {column.letter}{faults.rows[np.argmax(bad & faults.good)]}" * bool(column.letter)
    if (bad := column.uncomputed) is not None:
        faults.report(bad, column, f"is a formula that was saved without its value{address(bad)}", _RECALCULATE)
    if column.letter and not is_label:
        faults.report(holding(column, FORMULA), column, "is not a number, but a formula with no value", _RECALCULATE)
    if pa.types.is_string(column.cells.type) and (bad := holding(column, _ERRORS)).any():
        texts, codes = column.distinct
        bad &= ~np.isin([text.casefold() for text in texts], [text.casefold() for text in accepted])[codes]
        problem = f"is a spreadsheet's error{address(bad)}"
        faults.report(bad, column, problem, "" if may_drop else "Mend the cell, or the formula behind it")
