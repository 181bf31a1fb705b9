"""CSV and its kin: finds the separator and the header, then splits the rest."""

import contextlib
import csv
import io
import itertools
import re
import statistics
from collections.abc import Collection, Iterator

import pyarrow as pa
import pyarrow.csv

from jaxcensor._reader.decoding import decode
from jaxcensor._reader.sheet import Column, Sheet, as_stream, assemble, check_width
from jaxcensor._reader.sources.header import NO_HEADER, SEARCH_ROWS, find_header

_SEPARATORS = ",;\t| "
_LONG_LINE, _LONG_LINES_SEARCHED, _MAX_LINE = 10_000, 5, 2**26
_ROW_OF_DATA = re.compile(r"^\s*\d|[,;|]\d+[,;|][\d.]+$")
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)


def read_delimited(data: bytes, wanted: Collection[str], encoding: str | None, decimal: str | None) -> Sheet:
    """The sheet of a text file. ``wanted`` holds the stems of the column names that the user gave."""
    text, notes = decode(data, encoding)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = (_FENCE.sub("", text) if "```" in text[:1000] else text).rstrip("\n\x00\x1a") + "\n"
    if not text.strip():
        raise ValueError("the file is empty")
    if re.search("\x00{2}[\x01-\x08]|[\x01-\x08]\x00|\x1a\n\x00|^%PDF", text[:1000]):
        raise ValueError("the file is not text, an .xlsx workbook, or a Parquet, Stata or SAS file")
    head = _first_lines(text)
    separator, place, header = _layout(head, wanted)
    check_width(len(header))
    if len(header) == 1 and decimal:
        separator = "\t"  # A lone column has no separator, so its commas belong to its numbers.
    if any(line.strip(_SEPARATORS) for line in head[:place]):
        notes.append(f"The header is in row {place + 1}; the rows above it were skipped.")
    body = text.split("\n", place + 1)[-1]
    cells = _split_regular(body, separator, len(header)) or _split_any(body, separator, len(header), place + 2)
    convention = {",": ".", ";": ","}.get(separator, "")
    return assemble([Column(*pair, convention) for pair in zip(header, cells, strict=True)], place + 2, notes)


def _first_lines(text: str) -> list[str]:
    """The whole lines among which the header is sought: fewer where they are long."""
    lines: list[str] = []
    long_lines = 0
    for match in itertools.islice(re.finditer(".*\n", text), SEARCH_ROWS):
        if (length := match.end() - match.start()) > _MAX_LINE:
            raise ValueError(f"row {len(lines) + 1} is longer than the limit of {_MAX_LINE:,} characters")
        lines.append(match[0][:-1])
        if (long_lines := long_lines + (length > _LONG_LINE)) == _LONG_LINES_SEARCHED:
            break
    return lines


@contextlib.contextmanager
def _cells_of_any_length() -> Iterator[None]:
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


@_cells_of_any_length()
def _layout(lines: list[str], wanted: Collection[str]) -> tuple[str, int, list[str]]:
    """The separator under which the header looks best and matches the rows below; the header's place; its cells."""
    found = []
    for separator in _SEPARATORS:
        rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines]
        if (candidate := find_header(rows, wanted)) is None:
            continue
        place, score = candidate
        header, widths = rows[place], [len(row) for row in rows[place + 1 :] if any(row)]
        regular = len(header) > 1 and statistics.mode(widths or [len(header)]) == len(header)
        if regular or separator != " ":
            found.append(((score > 0, len(header) > 1 and separator != " ", regular, score), separator, place, header))
    best = max(found, key=lambda layout: layout[0], default=None)
    if best is None or (len(best[3]) == 1 and _ROW_OF_DATA.search(best[3][0][:_LONG_LINE])):
        raise ValueError(NO_HEADER)
    return best[1:]


def _split_regular(body: str, separator: str, width: int) -> list[pa.Array] | None:
    """Arrow's quick parser, for text in which each line is one full row; None for any other."""
    if separator == " " or ' "' in body or (body.count('"') % 2):
        return None
    columns = [str(place) for place in range(width)]
    # Each block must hold a whole row, and costs an array for each column.
    block_size = min(max(2**20, 2**12 * width), 2**30)
    try:
        table = pyarrow.csv.read_csv(
            as_stream(body.encode()),
            pyarrow.csv.ReadOptions(column_names=columns, block_size=block_size),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(columns, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns] if len(table) == body.count("\n") else None


@_cells_of_any_length()
def _split_any(body: str, separator: str, width: int, first_row: int) -> list[pa.Array]:
    """The standard library's parser, which takes short rows and line breaks in cells, and tells where a fault is."""

    def full_rows() -> Iterator[list[str]]:
        # Strict parsing finds a quote that is never closed, but would also refuse a space after one that is.
        text = re.sub(f'" +(?=[{re.escape(separator)}\n])', '"', body) if separator != " " else body
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
        for number in itertools.count(first_row):
            try:
                row = next(reader, None)
            except csv.Error:
                raise ValueError(
                    f"row {number} has a quotation mark that does not close at the end of its cell"
                ) from None
            if row is None:
                return
            if "".join(row[width:]).strip():
                fix = (
                    "Put quotes round a cell that holds the separator"
                    if width > 1
                    else "For decimal commas give --decimal comma"
                )
                raise ValueError(f"row {number} has {len(row)} cells, but the header has {width}. {fix}")
            yield row[:width] + [""] * (width - len(row))

    columns = list(zip(*full_rows(), strict=True)) or [()] * width
    return [pa.array(column, pa.string()) for column in columns]
