"""What one worksheet stores: its values, the formulas that lack one, and what is merged or hidden."""

import dataclasses
import datetime
import functools
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.formula.tokenizer import TokenizerError
from openpyxl.formula.translate import TranslatorError
from openpyxl.styles.numbers import STRIP_RE, is_date_format, is_timedelta_format
from openpyxl.utils import get_column_letter, range_boundaries
from openpyxl.utils.datetime import from_excel
from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser

TRUE = ("1", "true")

_MAX_CELLS = 200_000_000
_MAX_ROW = 2**24  # Excel stops at 2**20, but some writers do not.
# A number of days that shows no year is a duration below this, and a moment since 1927 above it.
_LONGEST_DURATION = 10_000


class Uncomputed(str):
    """The text of a formula whose value was not saved."""


class Area(NamedTuple):
    """The places, from 0, of a rectangle of cells."""

    rows: range
    columns: range

    def __str__(self) -> str:
        return ":".join(f"{get_column_letter(self.columns[end] + 1)}{self.rows[end] + 1}" for end in (0, -1))


@dataclasses.dataclass(frozen=True)
class Grid:
    """Rows of equal length. ``doubtful_columns`` hold only formulas that may have placeholders for values."""

    rows: list[list[Any]]
    merges: list[Area]
    hidden_rows: list[int]
    hidden_columns: set[int]
    doubtful_columns: set[int]


def read_grid(page: Any, awaits_calculation: bool, max_rows: int | None = None) -> Grid:
    """The grid of a worksheet that openpyxl opened for streaming, or of its first rows.

    ``awaits_calculation`` is whether the workbook's writer left its formulas for a spreadsheet to compute.
    """
    rows: list[list[Any]] = []
    with page._get_source() as source:  # noqa: SLF001
        parser = _Parser(source, page)
        for number, cells in parser.parse():
            if max_rows and number > max_rows:
                break
            if not 0 < number <= _MAX_ROW:
                raise IndexError(number)
            if values := {cell["column"]: cell["value"] for cell in cells if cell["value"] is not None}:
                rows += ([] for _ in range(number - len(rows)))
                rows[number - 1] = [values.get(column) for column in range(1, max(values) + 1)]
    # Some writers store 0 or "" for each formula, but others store true values and still ask for calculation.
    computed = {formula.area.columns[0] for formula in parser.formulas if _has_value(rows, formula)}
    for formula in parser.formulas:
        if not formula.is_saved(bool(computed)) or (awaits_calculation and not computed):
            _show_formula(rows, formula)
    width = max(map(len, rows), default=0)
    if width * len(rows) > _MAX_CELLS:
        raise ValueError(
            f"the sheet {page.title!r} reaches to {get_column_letter(width)}{len(rows)}, past the limit of "
            f"{_MAX_CELLS:,} cells: delete stray cells far from the table, or save it as CSV"
        )
    for row in rows:
        row += [None] * (width - len(row))
    zeros = {formula.area.columns[0] for formula in parser.formulas if formula.value == 0}
    hidden = [span for span in parser.column_dimensions.values() if span.get("hidden") in TRUE]
    return Grid(
        rows,
        [_area(merge.ref) for merge in parser.merged_cells.mergeCell] if parser.merged_cells else [],
        [int(number) - 1 for number, row in parser.row_dimensions.items() if row.get("hidden") in TRUE],
        {place for span in hidden for place in range(int(span["min"]) - 1, min(int(span["max"]), width))},
        zeros - computed if awaits_calculation and computed else set(),
    )


class _Formula(NamedTuple):
    area: Area
    text: str
    value: Any
    gives_text: bool

    def is_saved(self, others_are: bool) -> bool:
        """Whether the value is there. An empty one is, if it is said to be text or the formula can give one."""
        return self.value is not None or self.gives_text or (others_are and '""' in self.text)


class _Parser(WorkSheetParser):
    """The parser behind openpyxl's streaming mode, which alone reports neither merges nor a formula with its value."""

    def __init__(self, source: Any, page: Any) -> None:
        super().__init__(source, page._shared_strings, data_only=True)  # noqa: SLF001
        self.formulas: list[_Formula] = []
        self._epoch = page.parent.epoch
        self._shown_as = functools.cache(lambda style: _shown_as(page, style))

    def parse(self) -> Iterator[tuple[int, list[dict[str, Any]]]]:
        try:
            yield from super().parse()
        except ValueError as error:
            raise ValueError(f"the workbook is damaged near row {self.row_counter}: {error}") from None

    def parse_cell(self, element: Element) -> dict[str, Any]:
        cell = super().parse_cell(element)
        value = cell["value"]
        if (formula := element.find(FORMULA_TAG)) is not None:
            area = Area(range(cell["row"] - 1, cell["row"]), range(cell["column"] - 1, cell["column"]))
            if formula.get("t") != "shared" and (filled := formula.get("ref")):
                area = _area(filled)
            text = self._formula_text(element, formula) if formula.text or not value else ""
            gives_text = element.get("t") == "str" and element.find(VALUE_TAG) is not None
            self.formulas.append(_Formula(area, text, value, gives_text))
        if value is not None and cell["data_type"] == "n" and (kind := self._shown_as(cell["style_id"])):
            cell["value"] = _date_or_duration(value, kind, self._epoch)
        elif isinstance(value, datetime.timedelta):
            cell["value"] = _clock_text(value.total_seconds())
        elif isinstance(value, datetime.time):
            cell["value"] = _clock_text(value.hour * 3600 + value.minute * 60 + value.second + value.microsecond / 1e6)
        return cell

    def _formula_text(self, element: Element, formula: Element) -> str:
        try:
            text = self.parse_formula(element) if formula.get("t") == "shared" else "="
        except (TokenizerError, TranslatorError):
            text = "="
        return f"={formula.text or '...'}" if text == "=" else text


def _area(reference: str) -> Area:
    left, top, right, bottom = range_boundaries(reference)
    return Area(range(top - 1, bottom), range(left - 1, right))


def _has_value(rows: list[list[Any]], formula: _Formula) -> bool:
    """Whether the formula, or the rest of the array that it fills, holds anything but 0 or nothing."""
    down, across = formula.area
    cells = (cell for row in rows[down.start : down.stop] for cell in row[across.start : across.stop])
    return bool(formula.value) or (len(down) * len(across) > 1 and any(itertools.islice(cells, 1, None)))


def _show_formula(rows: list[list[Any]], formula: _Formula) -> None:
    # A label such as =1+1 is saved as a formula by writers that go by its first sign.
    is_label = formula.value is None and formula.text != "=..." and not any(map(str.isalpha, formula.text))
    columns = formula.area.columns
    rows += ([] for _ in range(formula.area.rows.start + 1 - len(rows)))
    for row in rows[formula.area.rows.start : formula.area.rows.stop]:
        row += [None] * (columns.stop - len(row))
        row[columns.start : columns.stop] = [formula.text if is_label else Uncomputed(formula.text)] * len(columns)


def _shown_as(page: Any, style: int) -> str:
    """What a style makes of a number: "elapsed" time, a "clock" with no month or year, a "date", or ""."""
    try:
        form = ReadOnlyCell(page, 1, 1, None, style_id=style or 0).number_format
    except IndexError:
        return ""
    if not is_date_format(form):
        return ""
    codes = re.sub(r"\\.|am/pm", "", STRIP_RE.sub("", form).lower())
    is_clock = re.search("[hs]", codes) and not re.search(r"y|mmm|m\W*d|d[-/.]m", codes)
    return "elapsed" if is_timedelta_format(form) else "clock" if is_clock else "date"


def _date_or_duration(days: float, kind: str, epoch: datetime.datetime) -> Any:
    try:
        if kind == "elapsed" or 0 <= days < 1 or (kind == "clock" and days < _LONGEST_DURATION):
            return _clock_text(days * 86400)
        return from_excel(days, epoch)
    except (OverflowError, ValueError):
        return "#VALUE!"


def _clock_text(seconds: float) -> str:
    """A duration with unbounded hours.

    >>> _clock_text(130500), _clock_text(-1.25)
    ('36:15:00', '-0:00:01.250000')
    """
    whole, micro = divmod(round(abs(seconds) * 1e6), 10**6)
    return f"{'-' * (seconds < 0)}{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}" + f".{micro:06}" * bool(micro)
