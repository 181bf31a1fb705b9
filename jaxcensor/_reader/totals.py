"""Rows of totals, which would count their data twice."""

import itertools
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcensor._reader import names
from jaxcensor._reader.sheet import Column
from jaxcensor._reader.table import Table

_HINT = r"total|^\W*(sum|overall)\W*$"
_CERTAIN = re.compile(r"\b(grand|sub)[\W_]*totals?\b", re.IGNORECASE)
_STATISTIC = re.compile(r"total|sum|average|avg|mean|median|mt[bt]f|std?dev|standarddeviation|min|max|count")
_BARE = re.compile(r"totals?|sum|overall")


def report_totals(table: Table, *, skip: bool) -> None:
    """Report the rows of totals, or ``skip`` them. "Total" can also be a maker, so the word alone is not enough."""
    columns, faults = table.roles.columns, table.faults
    for column in columns:
        if not pa.types.is_string(column.cells.type) or column.plain_numbers is not None:
            continue
        _report_statistics(table, column)
        if not pc.match_substring_regex(column.cells, _HINT, ignore_case=True).true_count:
            continue
        texts, codes = column.distinct
        hinted = np.array([bool(re.search(_HINT, text, re.IGNORECASE)) for text in texts])[codes]
        totals = np.array([bool(_CERTAIN.search(text)) for text in texts])[codes]
        if len(codes) > 2 and _BARE.fullmatch(names.key(texts[codes[-1]])):
            totals[-1] |= np.count_nonzero(codes == codes[-1]) == 1
        if (hinted & ~totals).any() and any(_adds_up(table.peek(other), hinted) for other in columns):
            totals = hinted
        if skip and (places := np.flatnonzero(totals & faults.good)).size:
            faults.notes.append(f"Skipped {faults.describe(places, column, 'marks a row of totals')}.")
            faults.good &= ~totals
        faults.report(totals, column, "marks a row of totals, which are not data")
        faults.is_data &= ~totals


def _report_statistics(table: Table, column: Column) -> None:
    """Report the last rows, if each has the name of a statistic that no row above has."""
    labels = (names.key(column.text(place)) for place in range(len(table) - 1, max(len(table) - 9, 1), -1))
    last = list(itertools.takewhile(_STATISTIC.fullmatch, labels))
    if not set(last) - {"total", "sum", "min", "max", "count"} or len(set(last)) < len(last):
        return
    rows, codes = np.arange(len(table)) >= len(table) - len(last), column.distinct[1]
    if not np.isin(codes[~rows], codes[rows]).any():
        table.faults.report(rows, column, "marks a statistic of the rows above, which is not data")
        table.faults.is_data &= ~rows


def _adds_up(values: np.ndarray, marked: np.ndarray) -> bool:
    """Whether each marked row holds the sum of the run of rows above it, of that below it, or of all the others."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    run, runs = np.cumsum(marked)[~marked], marked.sum() + 1
    sums, lengths = np.bincount(run, values[~marked], runs), np.bincount(run, minlength=runs)
    is_sum = lambda expected: np.isclose(values[marked], expected, rtol=1e-3, atol=0)
    whole = is_sum(sums.sum())
    # Flags of 0 and 1, and single rows, add up by chance.
    is_telling = lengths.max() > 1 and values[marked].any() and not np.isin(values, (0, 1)).all()
    return is_telling and any((is_sum(side) | whole).all() for side in (sums[:-1], sums[1:]))
