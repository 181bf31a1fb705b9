"""The one table writer: terminal, CSV, strict JSON, Markdown, LaTeX and Excel.

A table is a mapping from column names to equally long columns, or a pandas frame. CSV, JSON and Excel are for programs
and keep every digit; the others are for readers and are rounded. In each of them a user's text stays text.
"""

import abc
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcensor._formats import cells
from jaxcensor._formats.cells import Cells

FORMATS = ("table", "csv", "json", "markdown", "latex")
SUFFIXES = {".txt": "table", ".csv": "csv", ".json": "json", ".md": "markdown", ".tex": "latex", ".xlsx": "xlsx"}

Columns = dict[str, np.ndarray]

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*([eE][+-]?\d+)?|inf)")
_NEEDS_QUOTES = re.compile('[",;\t\r\n]')
_MARKDOWN = re.compile(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])")
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # At the start of a row they would bind to \\.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


class LaidOut(abc.ABC):
    """A table that has a layout of its own for readers."""

    @abc.abstractmethod
    def items(self) -> Iterable[tuple[str, Any]]:
        """Its plain columns by name, for programs."""

    @abc.abstractmethod
    def lay_out(self, format: str) -> str:
        """Its text as ``"table"``, ``"markdown"`` or ``"latex"``."""


def render(table: Any, format: str = "table", *, errors: Mapping[str, str] | None = None, digits: int = 6) -> str:
    """The table as text in one of ``FORMATS``, ending in a newline.

    Args:
        table: Column names to columns, or a pandas frame. ``None`` is an empty cell.
        format: ``"table"`` is for the terminal. JSON is a list of rows, with infinity as ``"inf"`` and NaN as null.
        errors: For a column of values, the column of their standard errors. For readers, each value is rounded to the
            digits that its error supports.
        digits: The significant digits, for readers, of every other number.

    >>> print(render({"n": [10], "bias": [0.123456], "mcse": [0.00432]}, errors={"bias": "mcse"}), end="")
     n    bias    mcse
    --  ------  ------
    10  0.1235  0.0043
    """
    if isinstance(table, LaidOut) and format in _LAYOUTS:
        return table.lay_out(format)
    columns = _columns(table)
    if format == "csv":
        body = [
            _cells(column, _csv_text, lambda values: cells.numbers(values, {"nan": ""})) for column in columns.values()
        ]
        return ",".join(map(_csv_text, columns)) + "\n" + cells.lines(cells.rows(body, _between(",", body)))
    if format == "json":
        return _json(columns)
    if format not in _LAYOUTS:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, got {format!r}")
    _, set_numbers, lay_out = _LAYOUTS[format]
    text = lambda cell: escape(cell, format)
    number = lambda values: set_numbers(cells.numbers(values, {"nan": ""}, digits))
    shown = {name: _cells(column, text, number) for name, column in columns.items()}
    for value, error in (errors or {}).items():
        pairs = [with_error(*pair, digits) for pair in zip(columns[value], columns[error], strict=True)]
        shown[value], shown[error] = (set_numbers(cells.of([pair[side] for pair in pairs])) for side in (0, 1))
    numeric = [
        not any(isinstance(cell, str) for cell in column) if column.dtype == object else True
        for column in columns.values()
    ]
    headed = [pa.concat_arrays([cells.of([text(name)]), column]) for name, column in shown.items()]
    padded, widths = zip(*map(cells.padded, headed, numeric), strict=True)
    return lay_out(padded, widths, numeric)


def write(
    table: Any, path: str | os.PathLike[str], format: str | None = None, *, errors: Mapping[str, str] | None = None
) -> None:
    """Write the table to a file, in the format that its suffix names unless one is given."""
    path = Path(path)
    format = format or SUFFIXES.get(path.suffix.lower())
    if format is None:
        raise ValueError(f"cannot tell a format from the name {path.name!r}: end it in {', '.join(SUFFIXES)}")
    if format == "xlsx":
        _write_workbook(_columns(table), path)
    else:
        saved(render(table, format, errors=errors), path)


def saved(text: str, path: str | os.PathLike[str] | None) -> str:
    """The text, also written to ``path`` if there is one."""
    if path is not None:
        Path(path).write_text(text, encoding="utf-8", newline="")
    return text


def escape(text: str, format: str) -> str:
    """A user's text, such that a format for readers shows it as it is."""
    return _LAYOUTS[format][0](printable(text))


def typeset(numbers: Sequence[str], format: str) -> list[str]:
    """Rounded numbers in the markup of a format for readers, such as LaTeX's powers of ten."""
    return _LAYOUTS[format][1](cells.of(numbers)).to_pylist()


def from_csv_text(cell: str) -> str:
    """A label that was read from our CSV, without the apostrophe that kept a spreadsheet from running it."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell[1:]) else cell


def with_error(value: float | None, error: float | None, digits: int = 6) -> tuple[str, str]:
    """An error to two significant digits, and its value to the same place. An exact value keeps ``digits`` digits.

    >>> with_error(1234.5678, 0.0996), with_error(1234.5678, 250.0), with_error(3.14159e-9, 2e-12)
    (('1234.57', '0.10'), ('1230', '250'), ('3.1416e-09', '2.0e-12'))
    """
    if value is None or error is None or not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return _number(value, digits), _number(error, 2)
    place = _exponent(error, 2) - 1
    if value and place < _exponent(value, 15) - 14:
        return _number(value, 15), _number(error, 2)
    value, error = round(float(value), -place) + 0.0, round(float(error), -place)
    if -8 <= place <= 6:
        return f"{value:.{max(-place, 0)}f}", f"{error:.{max(-place, 0)}f}"
    return f"{value:.{_exponent(value, 15) - place}e}" if value else "0", f"{error:.1e}"


def printable(text: str) -> str:
    r"""The text with its control characters spelled out, so that they cannot drive a terminal.

    >>> print(printable("\x1b[31m[red]"))
    \x1b[31m[red]
    """
    return text if text.isprintable() else _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def _exponent(value: float, digits: int) -> int:
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def _number(value: float | None, digits: int) -> str:
    return "" if value is None or value != value else f"{value:.{digits}g}"


def _columns(table: Any) -> Columns:
    columns = {}
    for name, column in table.items():
        if hasattr(column, "isna") and not isinstance(column.dtype, np.dtype):
            column = column.astype(object).where(column.notna(), None)
        array = np.asarray(column) if hasattr(column, "dtype") else np.fromiter(column, object)
        columns[str(name)] = array if array.dtype.kind in "fiu" else array.astype(object, copy=False)
    if not columns:
        raise ValueError("a table needs at least one column")
    if len({column.shape for column in columns.values()}) > 1:
        raise ValueError(f"columns differ in length: { {name: len(column) for name, column in columns.items()} }")
    return columns


def _cells(
    column: np.ndarray, text: Callable[[str], str], number: Callable[[np.ndarray], Cells], empty: str = ""
) -> Cells:
    """Each cell through the function for its kind."""
    if column.dtype != object:
        return number(column)
    values = column.tolist()
    if set(map(type, values)) <= {str, type(None)}:
        return cells.labels(values, text, empty)
    is_number = [isinstance(value, int | float | np.number) and not isinstance(value, bool) for value in values]
    numbers = number(np.where(is_number, column, np.nan).astype(float)).to_pylist()
    mixed = zip(values, is_number, numbers, strict=True)
    return cells.of([shown if numeric or value is None else text(str(value)) for value, numeric, shown in mixed])


def _between(separator: str, columns: Sequence[Cells], first: str = "") -> list[str]:
    return [first] + [separator] * (len(columns) - 1)


def _csv_text(cell: str) -> str:
    # A spreadsheet runs a cell that starts like a formula, even in quotes. The apostrophe is its mark for text.
    if _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell):
        cell = "'" + cell
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def _json(columns: Columns) -> str:
    number = lambda values: cells.numbers(values, {"nan": "null", "inf": '"inf"', "-inf": '"-inf"'})
    body = [_cells(column, json.dumps, number, "null") for column in columns.values()]
    keys = [f"{start}{json.dumps(name)}: " for start, name in zip(_between(", ", body, "{"), columns, strict=True)]
    return "[\n" + cells.lines(cells.rows(body, keys), "},\n")[:-2] + "\n]\n"


def _write_workbook(columns: Columns, path: Path) -> None:
    import openpyxl

    if any(len(column) >= 2**20 for column in columns.values()):
        raise ValueError("a worksheet holds at most 1,048,575 rows of results: write CSV instead")

    def cell(value: Any) -> Any:
        is_number = isinstance(value, int | float | np.number)
        if value is None or (is_number and value != value):
            return None
        if isinstance(value, bool):
            return value
        # Left to itself, openpyxl rounds a number to 16 digits, and stores "=1+1" as a formula.
        written = openpyxl.cell.WriteOnlyCell(
            sheet, printable(str(float(value) if isinstance(value, np.floating) else value))
        )
        written.data_type = "n" if is_number and math.isfinite(value) else "s"
        return written

    with path.open("wb") as file:
        workbook = openpyxl.Workbook(write_only=True)
        sheet = workbook.create_sheet("results")
        for row in (columns, *zip(*(column.tolist() for column in columns.values()), strict=True)):
            sheet.append([cell(value) for value in row])
        workbook.save(file)


def _terminal(body: Sequence[Cells], widths: Sequence[int], numeric: Sequence[bool]) -> str:
    rows = pc.ascii_rtrim_whitespace(cells.rows(body, _between("  ", body)))
    return cells.lines(rows[:1]) + "  ".join("-" * width for width in widths) + "\n" + cells.lines(rows[1:])


def _markdown(body: Sequence[Cells], widths: Sequence[int], numeric: Sequence[bool]) -> str:
    rows = cells.rows(body, _between(" | ", body, "| "), " |")
    rule = ["-" * max(width - 1, 1) + (":" if right else "-") for width, right in zip(widths, numeric, strict=True)]
    return f"{cells.lines(rows[:1])}| {' | '.join(rule)} |\n{cells.lines(rows[1:])}"


def _latex(body: Sequence[Cells], widths: Sequence[int], numeric: Sequence[bool]) -> str:
    rows = cells.rows(body, _between(" & ", body), r" \\")
    alignment = "".join("r" if right else "l" for right in numeric)
    top = f"\\begin{{tabular}}{{{alignment}}}\n\\toprule\n{cells.lines(rows[:1])}\\midrule\n"
    return top + cells.lines(rows[1:]) + "\\bottomrule\n\\end{tabular}\n"


def _latex_numbers(numbers: Cells) -> Cells:
    for pattern, replacement in (
        (r"e\+?(-?)0*(\d+)$", r" \\times 10^{\1\2}"),
        ("inf", r"\\infty"),
        (r"^(-.*|.*\\.*)$", r"$\1$"),
    ):
        numbers = pc.replace_substring_regex(numbers, pattern, replacement)
    return numbers


# For each format for readers: how it escapes text, how it sets rounded numbers, and how it lays out the padded cells.
_LAYOUTS: dict[str, tuple[Callable[[str], str], Callable[[Cells], Cells], Callable[..., str]]] = {
    "table": (str, lambda numbers: numbers, _terminal),
    "markdown": (lambda text: _MARKDOWN.sub(r"\\\g<0>", text), lambda numbers: numbers, _markdown),
    "latex": (lambda text: text.translate(_LATEX), _latex_numbers, _latex),
}
