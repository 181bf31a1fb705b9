"""A table of cells with named columns, whatever it was read from."""

import dataclasses
import functools
import re
import shlex
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcensor._reader import names

MAX_COLUMNS = 100_000
PADDING = " \t\r\n\x00\xa0\u200b\u2007\u202f\u3000\ufeff"
_HEAD = 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """The cells of one column, as text or as numbers.

    ``convention`` is the decimal mark that the source suggests: "." for a file separated by commas, "," for one
    separated by semicolons, "" where nothing does, and "?" for text in a workbook, which follows its author's habits.
    In a workbook, ``letter`` is the column's own, and ``uncomputed`` marks the formulas whose value was not saved.
    ``merged`` marks the cells that were filled from a merged one, whose number must not be counted again.
    ``value_labels`` holds the words for a column of codes, which its text shows in place of the numbers in ``cells``.
    """

    name: str
    cells: pa.Array
    convention: str = ""
    letter: str = ""
    uncomputed: np.ndarray | None = None
    merged: np.ndarray | None = None
    value_labels: Mapping[str, str] | None = None

    @functools.cached_property
    def distinct(self) -> tuple[list[str], np.ndarray]:
        """The different cells as trimmed text, in order of appearance, and each row's place among them."""
        encoded = self.cells.dictionary_encode(null_encoding="encode")
        trimmed = pc.utf8_trim(encoded.dictionary.cast(pa.string()), PADDING).to_pylist()
        texts = [text or "" for text in trimmed]
        if self.value_labels:
            texts = [self.value_labels.get(text, text) for text in texts]
        if not "".join(texts).isascii():
            texts = [unicodedata.normalize("NFC", text) for text in texts]
        return texts, as_numpy(encoded.indices)

    @functools.cached_property
    def plain_numbers(self) -> np.ndarray | None:
        """The cells if each is a finite number as a program writes it, which spares a search for anything else."""
        # A cast that fails still tries every cell.
        if self.cells.null_count or (len(self.cells) > _HEAD and self.head.plain_numbers is None):
            return None
        try:
            values = as_numpy(self.cells.cast(pa.float64(), safe=False))
        except pa.ArrowException:
            return None
        return values if np.isfinite(values).all() else None

    @functools.cached_property
    def head(self) -> "Column":
        """The first cells, which tell what kind of column a long one is."""
        return Column(self.name, self.cells[:_HEAD], self.convention, value_labels=self.value_labels)

    @property
    def typed(self) -> str:
        """The name as it is typed after a flag."""
        return shlex.quote(self.name)

    def text(self, index: int) -> str:
        """One cell, for a message."""
        text = (self.cells[index : index + 1].cast(pa.string())[0].as_py() or "").strip(PADDING)
        return (self.value_labels or {}).get(text, text)

    def only(self, kept: np.ndarray) -> "Column":
        """The column in the rows at these places."""
        marks = lambda mask: None if mask is None or not mask[kept].any() else mask[kept]
        cells = self.cells.take(pa.Array.from_buffers(pa.int64(), len(kept), [None, pa.py_buffer(kept)]))
        return dataclasses.replace(self, cells=cells, uncomputed=marks(self.uncomputed), merged=marks(self.merged))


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


def check_width(width: int) -> None:
    """Refuse a table of too many columns."""
    if width > MAX_COLUMNS:
        raise ValueError(
            f"the table has {width:,} columns, more than the limit of {MAX_COLUMNS:,}: keep only those that are "
            "needed, with a row for each unit"
        )


def assemble(columns: Sequence[Column], first_row: int, notes: Sequence[str] = ()) -> Sheet:
    """The sheet of the columns below a header, without its empty rows and columns and without a row of units."""
    check_width(len(columns))
    named = []
    for place, column in enumerate(columns, start=1):
        name = " ".join(unicodedata.normalize("NFC", column.name).strip(PADDING).split())
        if name or any(column.distinct[0]):
            named.append(
                column if name == column.name != "" else dataclasses.replace(column, name=name or f"column {place}")
            )
    kept = _filled_rows(named)
    if len(kept) > 1 and len(named) > 1 and all(is_unit(column.text(kept[0])) for column in named):
        notes, kept = [*notes, f"Row {kept[0] + first_row} holds units, and was skipped."], kept[1:]
    if named and len(kept) < len(named[0].cells):
        named = [column.only(kept) for column in named]
    return Sheet(named, kept + first_row, list(notes))


def is_unit(cell: str) -> bool:
    """Whether a cell is a unit, in brackets, a dash or empty. "S" is a suspension, and not seconds."""
    return (cell != "S" and cell.lower() in names.UNITS) or bool(re.fullmatch(r"[(\[].*[)\]]|-*|°.|V|%", cell))


def _filled_rows(columns: Iterable[Column]) -> np.ndarray:
    filled = None
    for cells in (column.cells for column in columns):
        has_text = pa.types.is_string(cells.type)
        here = pc.binary_length(pc.utf8_trim(cells, PADDING)).cast(pa.bool_()) if has_text else cells.is_valid()
        filled = here if filled is None else pc.or_kleene(filled, here)
        if filled.true_count == len(cells):
            return np.arange(len(cells), dtype=np.int64)
    if filled is None or not filled.true_count:
        return np.zeros(0, np.int64)
    return as_numpy(pc.indices_nonzero(filled)).astype(np.int64)
