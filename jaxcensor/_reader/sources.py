"""Opens the file, workbook or frame that the user names, by its content and not its suffix, within limits on size."""

import io
import itertools
import os
import re
import sys
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import openpyxl
import pyarrow as pa
from openpyxl.utils import range_boundaries

from jaxcensor._core.names import match_name
from jaxcensor._reader import examples
from jaxcensor._reader.delimited import read_delimited
from jaxcensor._reader.sheet import (
    HEADER_SEARCH_ROWS,
    NO_HEADER,
    Sheet,
    as_cells,
    as_stream,
    as_text,
    assemble,
    find_header,
    header_score,
)

MAX_BYTES = 2**30
MAX_ROWS = 50_000_000


def open_sheet(
    source: Any, wanted: Collection[str], *, sheet: str | None, encoding: str | None, decimal: str | None
) -> Sheet:
    """The cells of a path, ``-``, ``example:NAME``, an open file, a frame or a mapping of columns."""
    if isinstance(source, Mapping) or hasattr(source, "columns"):
        return _from_frame(source, first_row=0)
    data = _content(source)
    if isinstance(data, str):
        data, encoding = data.encode(errors="surrogateescape"), None
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, wanted, sheet, MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("the file is an old .xls workbook, or has a password: save it as a plain .xlsx or CSV file")
    if data.startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")):
        raise ValueError("the file is compressed: unpack it, or pipe it in and give - as the file")
    if sheet is not None:
        raise ValueError("--sheet is for workbooks, and this file is not one")
    return _from_parquet(data) if data.startswith(b"PAR1") else read_delimited(data, wanted, encoding, decimal)


def _content(source: Any) -> bytes | str:
    too_large = ValueError(f"the file is larger than the limit of {MAX_BYTES:,} bytes: split it, or count equal rows")
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    elif isinstance(source, str) and source.startswith("example:"):
        source = examples.path(source.removeprefix("example:"), ".csv")
    if isinstance(source, str | os.PathLike):
        if os.stat(source).st_size > MAX_BYTES:
            raise too_large
        with open(source, "rb") as file:
            return _content(file)
    if not hasattr(source, "read"):
        raise ValueError(f"source must be a path, an open file or a data frame, got {type(source).__name__}")
    pieces, size = [], 0
    while piece := source.read(2**26):
        pieces.append(piece)
        if (size := size + len(piece)) > MAX_BYTES:
            raise too_large
    return piece.join(pieces)


def _from_parquet(data: bytes) -> Sheet:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(as_stream(data))
        if file.metadata.num_rows > MAX_ROWS:
            raise ValueError(f"the file has more than the limit of {MAX_ROWS:,} rows: split it, or count equal rows")
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file is damaged: {error}") from None
    return _from_frame(table.select([name for name in table.column_names if "__index" not in name]), 1)


def _from_frame(frame: Any, first_row: int) -> Sheet:
    if any(getattr(getattr(frame, "index", None), "names", ())):
        frame = frame.reset_index(allow_duplicates=True)
    if hasattr(frame, "items"):
        pairs = list(frame.items())
    else:
        table = pa.table(frame)
        pairs = list(zip(table.column_names, table.columns, strict=True))
    header, cells = [str(name) for name, _ in pairs], [_as_arrow(column) for _, column in pairs]
    if len(set(map(len, cells))) > 1:
        raise ValueError(f"the columns differ in length: {dict(zip(header, map(len, cells), strict=True))}")
    notes = []
    for place, column in enumerate(cells):
        if pa.types.is_duration(column.type):
            cells[place] = pa.array(column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "D"), from_pandas=True)
            notes.append(f"The durations in column {header[place]!r} were read in days.")
    sheet = assemble(header, cells, first_row, [""] * len(header))
    return Sheet(sheet.columns, sheet.rows, notes + sheet.notes)


def _as_arrow(column: Any) -> pa.Array:
    """A column as numbers, durations or text."""
    try:
        if not isinstance(column, pa.ChunkedArray):
            plain = np.asanyarray(column) if hasattr(column, "__dlpack__") else column
            column = pa.array(plain, from_pandas=True)
        array = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        if pa.types.is_floating(array.type):
            return pa.array(array.to_numpy(zero_copy_only=False).astype(float), from_pandas=True)
        if pa.types.is_integer(array.type) or pa.types.is_duration(array.type):
            return array
        if pa.types.is_decimal(array.type):
            return array.cast(pa.float64())
        return array.cast(pa.string())
    except (pa.ArrowException, OverflowError):
        values = column.to_pylist() if hasattr(column, "to_pylist") else list(column)
        return as_cells([None if isinstance(value, float) and value != value else value for value in values])


_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, ParseError, OSError, EOFError, TypeError, IndexError)


def read_workbook(data: bytes, wanted: Collection[str], name: str | None, max_bytes: int) -> Sheet:
    """The sheet of that name, or else the only one that holds a table with known column names."""
    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > max_bytes:
            raise ValueError(f"the workbook unpacks to more than the limit of {max_bytes:,} bytes: save it as CSV")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles, which are not read.
            return _read(data, wanted, name)
    except _DAMAGE:
        raise ValueError(
            "the file is damaged, or is an archive but no .xlsx workbook: save it as .xlsx or CSV"
        ) from None


def _read(data: bytes, wanted: Collection[str], name: str | None) -> Sheet:
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    titles = [page.title for page in book.worksheets]
    headers = {}
    for title in titles if name is None else [name if name in titles else match_name("--sheet", name, titles)]:
        head = [[as_text(cell) for cell in row] for row in itertools.islice(_rows(book[title]), HEADER_SEARCH_ROWS)]
        if (place := find_header(head, wanted)) is not None:
            has_digits = any(character.isdigit() for row in head[place + 1 :] for cell in row for character in cell)
            headers[title] = (header_score(head[place], wanted) > 0, has_digits), place
    if not headers:
        raise ValueError(NO_HEADER)
    best = max(rank for rank, _ in headers.values())
    title, *others = [title for title, (rank, _) in headers.items() if rank == best]
    if others:
        raise ValueError(
            f"the sheets {', '.join(map(repr, [title, *others]))} each hold a table: pick one with --sheet"
        )
    place = headers[title][1]
    rows = list(_rows(book[title]))
    if any(None in row for row in rows[place + 1 :]):
        rows = _with_formulas(rows, openpyxl.load_workbook(io.BytesIO(data), read_only=True)[title])
    rows = _with_merged_labels(rows, book[title], place + 1)
    columns = list(itertools.zip_longest(*rows[place:]))
    conventions = ["." if any(isinstance(cell, float) for cell in column) else "?" for column in columns]
    sheet = assemble(
        [as_text(column[0]) for column in columns], [as_cells(column[1:]) for column in columns], place + 2, conventions
    )
    notes = [f"Read the sheet {title!r} from row {place + 1}."] if place or len(titles) > 1 else []
    return Sheet(sheet.columns, sheet.rows, notes + sheet.notes)


def _rows(page: Any) -> Iterator[tuple[Any, ...]]:
    page.reset_dimensions()  # Some programs declare too small a range, and rows beyond it would be lost.
    return page.iter_rows(values_only=True)


def _with_formulas(rows: list[tuple[Any, ...]], page: Any) -> list[tuple[Any, ...]]:
    """The rows, with a formula that was never computed as its text: a label such as ``=1+1`` is saved that way."""
    return [
        tuple(typed if value is None and '""' not in str(typed) else value for value, typed in zip(*pair, strict=True))
        for pair in zip(rows, _rows(page), strict=True)
    ]


def _with_merged_labels(rows: list[tuple[Any, ...]], page: Any, first: int) -> list[tuple[Any, ...]]:
    """The rows, with a label that is merged down a column in each that it covers. An empty cause would be unknown."""
    # In its streaming mode, openpyxl does not report merged cells.
    with page._get_source() as source:  # noqa: SLF001
        ranges = re.findall(rb"""mergeCell ref=["']([A-Z]+\d+:[A-Z]+\d+)""", source.read())
    for column, top, _, bottom in (range_boundaries(text.decode()) for text in ranges):
        if (
            first < top <= len(rows)
            and column <= len(rows[top - 1])
            and isinstance(label := rows[top - 1][column - 1], str)
        ):
            for place, row in enumerate(rows[top:bottom], top):
                if any(cell is not None for cell in row):
                    rows[place] = (*(*row, *[None] * column)[: column - 1], label, *row[column:])
    return rows
