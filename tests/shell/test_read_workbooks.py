"""What a workbook holds besides plain values: formulas, errors, merges, hidden parts and durations."""

import datetime
import io
import re
import zipfile
from pathlib import Path

import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

import jaxcensor as jc
from jaxcensor._reader.sources import open_sheet

INPUTS = Path(__file__).parents[1] / "inputs"


def book_of(rows, *merges):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for merge in merges:
        book.active.merge_cells(merge)
    return book


def saved(book):
    book.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def opened(source, wanted=()):
    source = saved(source) if isinstance(source, openpyxl.Workbook) else source
    return open_sheet(source, wanted, sheet=None, encoding=None, decimal=None)


def texts(column):
    return [column.text(place) for place in range(len(column.cells))]


def table(sheet):
    return {column.name: texts(column) for column in sheet.columns}


def marks(mask):
    return None if mask is None else mask.nonzero()[0].tolist()


def with_cells(cells, asks_for_calculation):
    """A workbook whose second column holds these cells, as XML that follows each cell's address."""
    plain = zipfile.ZipFile(saved(book_of([["time", "event"], *([5, 7] for _ in cells)])))
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name in plain.namelist():
            text = plain.read(name).decode()
            for row, cell in enumerate(cells, start=2):
                text = re.sub(f'<c r="B{row}".*?</c>', f'<c r="B{row}"{cell}</c>', text)
            archive.writestr(name, text if asks_for_calculation else text.replace('fullCalcOnLoad="1"', ""))
    return io.BytesIO(file.getvalue())


ZERO, ONE, EMPTY = "><f>A2</f><v>0</v>", "><f>A2</f><v>1</v>", ' t="str"><f>A2</f><v></v>'
FORMULAS = {
    "no value": (["><f>A2</f><v/>", ' t="str"><f>A3</f>'], False, ["=A2", "=A3"], [0, 1]),
    "placeholders": ([ZERO, EMPTY, "><v>0</v>"], True, ["=A2", "=A2", "0"], [0, 1]),
    "true zeros": ([ZERO, ZERO], False, ["0", "0"], None),
    "true values despite the request": ([ZERO, ONE, EMPTY], True, ["0", "1", ""], None),
    "computed to nothing": ([EMPTY, EMPTY], False, ["", ""], None),
    "nothing, with no type": ([ONE, '><f>IF(A3,"",1)</f><v></v>'], True, ["1", ""], None),
    "one without": ([ONE, "><f>A3</f>"], False, ["1", "=A3"], [1]),
    "shared": (['><f t="shared" ref="B2:B3" si="0">A2</f>', '><f t="shared" si="0"/>'], False, ["=A2", "=A3"], [0, 1]),
    "array": (['><f t="array" ref="B2:B3">A2:A3</f><v>0</v>', "><v>0</v>"], True, ["=A2:A3"] * 2, [0, 1]),
    "computed array": (['><f t="array" ref="B2:B3">A2:A3</f><v>0</v>', "><v>1</v>"], True, ["0", "1"], None),
    "label": (["><f>1+1</f><v/>"], True, ["=1+1"], None),
    "error": ([' t="e"><f>A2</f><v>#REF!</v>'], True, ["#REF!"], None),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_formulas_are_marked_where_their_values_were_not_saved(name):
    cells, asks_for_calculation, shown, marked = FORMULAS[name]
    column = opened(with_cells(cells, asks_for_calculation)).columns[1]
    assert (column.letter, texts(column), marks(column.uncomputed)) == ("B", shown, marked)


@pytest.mark.parametrize("name", ["formula_placeholder.xlsx", "formula_cause.xlsx"])
def test_formulas_as_writers_leave_them(name):
    assert [marks(column.uncomputed) for column in opened(INPUTS / name).columns] == [None, [0, 1, 2, 3]]


def test_marks_stay_with_their_rows():
    sheet = opened(book_of([[None, "time", "mode"], [None, "h"], [], [None, 1, "a"], [None, "=B4"]], "C4:C5"))
    time, mode = sheet.columns
    assert (sheet.rows.tolist(), time.letter, marks(time.uncomputed), marks(mode.merged)) == ([4, 5], "B", [1], [1])


def test_formulas_that_run_on_past_the_data_make_no_rows():
    rows = [["time", "check"], [5, '=IF(A2,"ok","")'], [None, '=IF(A3,"ok","")']]
    sheet = opened(book_of(rows))
    assert (sheet.rows.tolist(), marks(sheet.columns[1].uncomputed)) == ([2], [0])
    assert sheet.notes == ["Rows that hold only formulas without values were skipped: 3."]
    assert opened(book_of([*rows, ["=A2*2", "=B2"]])).rows.tolist() == [2, 4]


def test_a_column_of_zeros_among_true_values_is_doubted():
    plain = zipfile.ZipFile(saved(book_of([["time", "event"], ["=C2", "=C2>1"]])))
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name in plain.namelist():
            content = re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", plain.read(name))
            archive.writestr(name, content.replace(b"<v>0</v>", b"<v>5</v>", 1))
    sheet = opened(io.BytesIO(file.getvalue()))
    assert table(sheet) == {"time": ["5"], "event": ["0"]}
    assert re.match("warning: .*'event'.*placeholder", sheet.notes[0])


def test_a_garbled_cell_is_damage():
    with pytest.raises(ValueError, match="damaged near row 3"):
        opened(with_cells([ONE, "><v>1x</v>"], False))


def test_an_error_in_a_cell_for_dates_keeps_its_text():
    book = book_of([["start", "end"], [datetime.date(2024, 1, 2), "#N/A"]])
    book.active["B2"].number_format = "yyyy-mm-dd"
    assert table(opened(book))["end"] == ["#N/A"]


def test_values_merged_down_fill_the_rows_of_data():
    day = datetime.date(2024, 1, 2)
    sheet = opened(book_of([["id", "time", "start"], ["a", 5, day], ["b"], [], ["c", 7]], "B2:B4", "C2:C5"))
    assert table(sheet) == {"id": ["a", "b", "c"], "time": ["5", "5", "7"], "start": ["2024-01-02 00:00:00"] * 3}
    assert [marks(column.merged) for column in sheet.columns] == [None, [1], [1, 2]]
    assert "B2:B4" in sheet.notes[0]


def test_merges_that_only_make_room_change_nothing():
    rows = [["time", None, "count"], [5, None, 2], [], [7, None, 3], []]
    sheet = opened(book_of(rows, "A1:B1", "A2:B3", "C2:C3", "A4:B5", "C4:C5"))
    assert table(sheet) == {"time": ["5", "7"], "count": ["2", "3"]}
    assert (sheet.notes, sheet.columns[1].merged) == ([], None)


def test_a_value_merged_across_fills_columns_of_its_kind_with_a_warning():
    sheet = opened(book_of([["start", "end", "cause"], [1, 2, "seal"], [3]], "A3:C3"))
    assert table(sheet) == {"start": ["1", "3"], "end": ["2", "3"], "cause": ["seal", ""]}
    assert re.match("warning: .*A3:C3", sheet.notes[0])


HEADERS = {
    "merged down": ([["time", "event", "mode"], []], "A1:A2 B1:B2 C1:C2", "time,event,mode"),
    "banner": ([["time", "Failure"], [None, "event", "mode"]], "A1:A2 B1:C1", "time,event,mode"),
    "banner alone": ([["count", "Age"], [None, "entry", "exit"]], "B1:C1", "count,entry,exit"),
    "found at the top": ([["count", "Time"], [None, "in", "out"]], "B1:C1", "count,in,out"),
    "units": ([["time", "event", "Load"], ["h", None, "at start"]], "B1:B2", "time,event,Load at start"),
    "periods": ([["Shipped", "Returns"], [None, 1, 2]], "A1:A2 B1:C1", "Shipped,1,2"),
    "equal names": ([["A", None, "B"], ["time", "n", "time", "n"]], "A1:B1 C1:D1", "A time,A n,B time,B n"),
    "title": ([["Life test"], ["time", "event", "mode"]], "A1:C1", "time,event,mode"),
    "remark at the side": ([["time", "event", "Read me"]], "C1:C9", "time,event,Read me"),
    "dates": ([["Shipped", datetime.date(2023, 2, 1), datetime.date(2023, 3, 1)]], "", "Shipped,2023-02-01,2023-03-01"),
}


@pytest.mark.parametrize("name", HEADERS)
def test_headers_with_merged_cells(name):
    rows, merges, names = HEADERS[name]
    sheet = opened(book_of([*rows, [5, 1], [7, 0]], *merges.split()))
    assert [column.name for column in sheet.columns] == names.split(",")
    assert (sheet.rows.tolist(), texts(sheet.columns[0])) == ([len(rows) + 1, len(rows) + 2], ["5", "7"])


def test_hidden_rows_and_columns_are_read_and_named():
    book = book_of([["time", "event"], [5, 1], [6, 0], [], [7, 1]])
    for row in (3, 4, 5):
        book.active.row_dimensions[row].hidden = True
    book.active.column_dimensions["B"].hidden = True
    data = jc.read(saved(book))
    assert (data.time.tolist(), data.event.tolist()) == ([5, 6, 7], [True, False, True])
    assert "2 hidden or filtered rows were read with the others: 3, 5." in data.notes
    assert "Hidden columns were read like the others: 'event'." in data.notes


def test_a_visible_table_goes_before_a_hidden_one():
    book = book_of([["time"], [5]])
    old = book.create_sheet("old")
    old["A1"], old["A2"], old.sheet_state = "time", 9, "hidden"
    data = jc.read(saved(book))
    assert data.time.tolist() == [5]
    assert any(re.search("passed over: 'old'.*--sheet", note) for note in data.notes)
    assert jc.read(saved(book), sheet="old").time.tolist() == [9]
    book.active["A1"], book.active["A2"] = "Read me", None
    data = jc.read(saved(book))
    assert data.time.tolist() == [9]
    assert "warning: the sheet 'old' is hidden, and was read." in data.notes


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
@pytest.mark.parametrize("form", ["[h]:mm:ss", "h:mm", "mm:ss.0", "[mm]", "h:mm AM/PM", 'd "days" hh:mm'])
def test_durations_have_unbounded_hours(form, epoch):
    hours = [0, 8.5, 36.25, 59.5 * 24, 60.5 * 24, 61.5 * 24, 0.25 / 3600]
    book = book_of([["time"], *([each / 24] for each in hours)])
    book.epoch = epoch
    for (cell,) in book.active["A2:A8"]:
        cell.number_format = form
    expected = ["0:00:00", "8:30:00", "36:15:00", "1428:00:00", "1452:00:00", "1476:00:00", "0:00:00.250000"]
    assert table(opened(book)) == {"time": expected}


def test_durations_that_are_stored_as_iso_text():
    book = book_of([["time"], [datetime.time(8, 30)], [datetime.timedelta(hours=36.25)]])
    book.iso_dates = True
    assert table(opened(book)) == {"time": ["8:30:00", "36:15:00"]}


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
def test_moments_that_show_only_their_hour_are_dates(epoch):
    book = book_of([["start", "end"], [datetime.datetime(2024, 1, 2, 6), datetime.datetime(2024, 1, 4, 18)]])
    book.epoch = epoch
    book.active["A2"].number_format = "h:mm"
    assert jc.read(saved(book)).time.tolist() == [2.5]


def test_formulas_without_values_that_may_be_the_status_draw_a_warning():
    book = book_of([["time", "result"], [5, '=IF(A2<7,"failed","censored")']])
    assert any(note.startswith("warning: column 'result'") for note in jc.read(saved(book)).notes)


def test_a_merged_count_is_not_added_twice():
    book = book_of([["time", "count"], [5, 3], [7, None]], "B2:B3")
    with pytest.raises(ValueError, match=r"row 3, column 'count'.*would count twice") as error:
        jc.read(saved(book))
    assert "--" not in str(error.value)


@pytest.mark.parametrize("name", ["last inspection", "weight"])
@pytest.mark.parametrize("formula", ["=A2-2", "=1+1"])
def test_a_column_that_may_matter_is_not_passed_over_for_want_of_values(name, formula):
    notes = jc.read(saved(book_of([["time", "status", name], [5, "F", formula]]))).notes
    assert any(note.startswith(f"warning: column {name!r}") and "open and save" in note for note in notes)


def test_a_unit_merged_over_two_rows_draws_a_warning():
    book = book_of([["time", "status", "remark"], [5, "F", "a"], [None, None, "b"], [7, "S", "c"]], "A2:A3", "B2:B3")
    assert any(note.startswith("warning: row 3") for note in jc.read(saved(book)).notes)
