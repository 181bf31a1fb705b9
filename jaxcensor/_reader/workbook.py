"""Excel workbooks."""

import io
import itertools
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator
from typing import Any
from xml.etree.ElementTree import ParseError

import openpyxl

from jaxcensor._core.names import match_name
from jaxcensor._reader.sheet import (
    HEADER_SEARCH_ROWS,
    NO_HEADER,
    Sheet,
    as_cells,
    as_text,
    assemble,
    find_header,
    header_score,
)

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
