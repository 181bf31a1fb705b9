"""Excel workbooks: which sheet holds the table, and its columns."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Collection, Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np
from openpyxl.reader.excel import ExcelReader
from openpyxl.utils import get_column_letter

from jaxcensor._core.names import match_name
from jaxcensor._reader.advice import first_few
from jaxcensor._reader.sheet import Column, Sheet, as_cells, assemble
from jaxcensor._reader.sources.header import NO_HEADER, SEARCH_ROWS, find_header
from jaxcensor._reader.sources.merges import as_name, fill_merges, header_names
from jaxcensor._reader.sources.worksheet import TRUE, Grid, Uncomputed, read_grid

_DAMAGE = (zipfile.BadZipFile, zlib.error, LookupError, ElementTree.ParseError, OSError, EOFError, TypeError)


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
    reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
    reader.read()
    pages = {page.title: page for page in reader.wb.worksheets}
    chosen = pages if name is None else [name if name in pages else match_name("--sheet", name, list(pages))]
    page, place = _find_table([pages[title] for title in chosen], wanted)
    grid = read_grid(page, _awaits_calculation(reader))
    names, first = header_names(grid, place)
    on_spare_rows = _clear_spare_rows(grid, first)
    merged, on_merges = fill_merges(grid, names, first)
    by_column = list(zip(*grid.rows[first:], strict=True)) or [()] * len(names)
    columns = [_column(at, names[at], values, merged.get(at)) for at, values in enumerate(by_column)]

    notes = [f"Read the sheet {page.title!r} from row {place + 1}."] if place or len(pages) > 1 else []
    if first > place + 1:
        notes.append(f"The header goes on to row {first}.")
    if page.sheet_state != "visible":
        notes.append(f"{'warning: the' if name is None else 'The'} sheet {page.title!r} is hidden, and was read.")
    if name is None and (
        others := [t for t, other in pages.items() if other.sheet_state != "visible" and other is not page]
    ):
        notes.append(f"Hidden sheets were passed over: {first_few(list(map(repr, others)))}. --sheet NAME reads one.")
    sheet = assemble(columns, first + 1, notes + on_spare_rows + on_merges)
    return Sheet(sheet.columns, sheet.rows, sheet.notes + _notes_on_unseen(grid, sheet))


def _awaits_calculation(reader: ExcelReader) -> bool:
    # The attribute is looked up here, since openpyxl takes it to be set wherever it is absent.
    settings = ElementTree.fromstring(reader.archive.read(reader.parser.workbook_part_name)).find("{*}calcPr")
    return settings is not None and (
        settings.get("fullCalcOnLoad") in TRUE or settings.get("calcOnSave", "1") not in TRUE
    )


def _find_table(pages: Sequence[Any], wanted: Collection[str]) -> tuple[Any, int]:
    """The page whose table is plainest, a visible one before a hidden one; and the place of its header."""
    found = []
    for page in pages:
        head = [list(map(as_name, row)) for row in read_grid(page, False, SEARCH_ROWS).rows]
        if header := find_header(head, wanted):
            has_digits = any(sign.isdigit() for row in head[header.place + 1 :] for cell in row for sign in cell)
            found.append(((header.score > 0, has_digits, page.sheet_state == "visible"), page, header.place))
    if not found:
        raise ValueError(NO_HEADER)
    best_rank = max(rank for rank, _, _ in found)
    best = [(page, place) for rank, page, place in found if rank == best_rank]
    if len(best) > 1:
        titles = ", ".join(repr(page.title) for page, _ in best)
        raise ValueError(f"the sheets {titles} each hold a table: pick one with --sheet")
    return best[0]


def _clear_spare_rows(grid: Grid, first: int) -> list[str]:
    """Empty the rows that hold only formulas without values, copied down past the data; and return a note.

    The same columns must lack values beside the data too, so that to use one of them is still refused.
    """
    spare, beside_data = {}, set[int]()
    for place, row in enumerate(grid.rows[first:], first):
        if Uncomputed in map(type, row):
            formulas = {column for column, cell in enumerate(row) if type(cell) is Uncomputed}
            if len(formulas) + row.count(None) == len(row):
                spare[place] = formulas
            else:
                beside_data |= formulas
    cleared = [place for place, formulas in spare.items() if formulas <= beside_data]
    for place in cleared:
        grid.rows[place] = [None] * len(grid.rows[place])
    numbers = first_few([place + 1 for place in cleared])
    return [f"Rows that hold only formulas without values were skipped: {numbers}."] * bool(cleared)


def _column(place: int, name: str, values: Sequence[Any], merged: np.ndarray | None) -> Column:
    kinds = set(map(type, values))
    uncomputed = np.array([type(value) is Uncomputed for value in values]) if Uncomputed in kinds else None
    return Column(
        name, as_cells(values), "." if float in kinds else "?", get_column_letter(place + 1), uncomputed, merged
    )


def _notes_on_unseen(grid: Grid, sheet: Sheet) -> list[str]:
    """What was read that a spreadsheet would not show."""
    notes = []
    if rows := np.intersect1d(sheet.rows, np.array(grid.hidden_rows, int) + 1).tolist():
        counted = "1 hidden or filtered row was" if len(rows) == 1 else f"{len(rows):,} hidden or filtered rows were"
        notes.append(f"{counted} read with the others: {first_few(rows)}.")
    for places, note in (
        (grid.hidden_columns, "Hidden columns were read like the others: {}."),
        (
            grid.doubtful_columns,
            "warning: every formula in column {} holds 0, which may be its writer's placeholder. If so, recalculate "
            "the workbook in a spreadsheet and save it.",
        ),
    ):
        letters = {get_column_letter(place + 1) for place in places}
        if names := [repr(column.name) for column in sheet.columns if column.letter in letters]:
            notes.append(note.format(first_few(names)))
    return notes
