"""A table of cells with named columns, whatever it was read from, and the search for its header."""

import dataclasses
import functools
import re
import shlex
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcensor._reader import names

HEADER_SEARCH_ROWS = 100
NO_HEADER = "no header was found: the first row of the table must name its columns, such as time,event"

_NUMBER = re.compile(r"[-+>]?[.,]?\d[\d.,\s']*([eE][-+]?\d+)?\+?")
_PADDING = " \t\r\n\x00\xa0\u200b\u2007\u202f\u3000\ufeff"


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """The cells of one column, as text or as numbers.

    ``convention`` is the decimal mark that the source suggests: "." for a file separated by commas, "," for one
    separated by semicolons, "" where nothing does, and "?" for text in a workbook, which follows its author's habits.
    In a workbook, ``letter`` is the column's own, and ``uncomputed`` marks the formulas whose value was not saved.
    """

    name: str
    cells: pa.Array
    convention: str = ""
    letter: str = ""
    uncomputed: np.ndarray | None = None

    @functools.cached_property
    def distinct(self) -> tuple[list[str], np.ndarray]:
        """The different cells as trimmed text, in order of appearance, and each row's place among them."""
        encoded = self.cells.dictionary_encode(null_encoding="encode")
        trimmed = pc.utf8_trim(encoded.dictionary.cast(pa.string()), _PADDING).to_pylist()
        texts = [text or "" for text in trimmed]
        if not "".join(texts).isascii():
            texts = [unicodedata.normalize("NFC", text) for text in texts]
        return texts, as_numpy(encoded.indices)

    @property
    def typed(self) -> str:
        """The name as it is typed after a flag."""
        return shlex.quote(self.name)

    def text(self, index: int) -> str:
        """One cell, for a message."""
        return (self.cells[index : index + 1].cast(pa.string())[0].as_py() or "").strip(_PADDING)


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Columns, the number by which the user knows each row, and notes on how they were found."""

    columns: list[Column]
    rows: np.ndarray
    notes: list[str]


def as_numpy(array: pa.Array) -> np.ndarray:
    """A numeric array without nulls, as NumPy's. Arrow's own ``to_numpy`` imports pandas, which slows every run."""
    return np.from_dlpack(array)


def as_stream(data: bytes) -> pa.BufferReader:
    """A copy of the bytes in Arrow's own memory, for its threaded readers.

    One of their threads may be the last to let go of the input. To free Python's bytes it would need the interpreter,
    and if that is shutting down the process aborts.
    """
    copy = pa.allocate_buffer(len(data))
    pa.FixedSizeBufferWriter(copy).write(data)
    return pa.BufferReader(copy)


def as_cells(values: Sequence[Any]) -> pa.Array:
    """Python values as numbers if all are, and otherwise as text."""
    if set(map(type, values)) <= {int, float, type(None)}:
        return pa.array([None if value is None else float(value) for value in values], pa.float64())
    return pa.array([as_text(value) for value in values], pa.string())


def as_text(value: Any) -> str:
    """A cell as it would be typed."""
    return "" if value is None else str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def header_score(row: Sequence[str], wanted: Collection[str]) -> int:
    """How many cells are obvious names, or names that the user gave."""
    return sum(names.stem(cell) in names.KNOWN or names.stem(cell) in wanted for cell in row if cell.strip())


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> int | None:
    """The place of the header among the first rows, below any title; None if no row can be one.

    It is the row with most known names, then most cells, among those in which words outnumber numbers.
    """
    filled = [[cell.strip(_PADDING) for cell in row if cell.strip(_PADDING)] for row in rows]
    numbers = [sum(bool(_NUMBER.fullmatch(cell)) for cell in row) for row in filled]
    best, best_rank = None, (0, 0)
    for place, row in enumerate(filled):
        if best is not None and best_rank[0] and numbers[place] and len(row) == best_rank[1]:
            # Data start here, unless this was a title such as "Test, 7" above a fuller header.
            later = (other for other, count in zip(filled[place:], numbers[place:], strict=True) if not count)
            if not any(len(other) >= len(row) and header_score(other, wanted) > best_rank[0] for other in later):
                break
        if 2 * numbers[place] < len(row) and (rank := (header_score(row, wanted), len(row))) > best_rank:
            best, best_rank = place, rank
    if best is not None and any(numbers[place] and len(filled[place]) == best_rank[1] > 2 for place in range(best)):
        return None
    return best


def assemble(header: Sequence[str], cells: Sequence[pa.Array], first_row: int, conventions: Sequence[str]) -> Sheet:
    """The sheet of the cells below a header, without its empty rows and columns and without a row of units."""
    rows = np.arange(len(cells[0]) if cells else 0) + first_row
    filled = None
    for column in cells:
        has_text = pa.types.is_string(column.type)
        here = pc.binary_length(pc.utf8_trim(column, _PADDING)).cast(pa.bool_()) if has_text else column.is_valid()
        filled = here if filled is None else pc.or_kleene(filled, here)
        if filled.true_count == len(rows):
            break
    else:
        if filled is not None:
            rows, cells = rows[as_numpy(pc.indices_nonzero(filled))], [column.filter(filled) for column in cells]
    columns = [
        Column(" ".join(unicodedata.normalize("NFC", name).strip(_PADDING).split()), *rest)
        for name, *rest in zip(header, cells, conventions, strict=True)
    ]
    columns = [
        column if column.name else dataclasses.replace(column, name=f"column {place}")
        for place, column in enumerate(columns, start=1)
        if column.name or any(column.distinct[0])
    ]
    if len(rows) > 1 and _holds_units([column.text(0) for column in columns]):
        columns = [dataclasses.replace(column, cells=column.cells[1:]) for column in columns]
        return Sheet(columns, rows[1:], [f"Row {rows[0]} holds units, and was skipped."])
    return Sheet(columns, rows, [])


def _holds_units(row: Sequence[str]) -> bool:
    """Whether each cell is a unit, in brackets, a dash or empty. "S" is a suspension, and not seconds."""
    is_unit = lambda cell: (
        (cell != "S" and cell.lower() in names.UNITS) or re.fullmatch(r"[(\[].*[)\]]|-*|°.|V|%", cell)
    )
    return len(row) > 1 and all(map(is_unit, row))
