"""A file as people save it gives the same result as a clean one, or a message that names the cause."""

import datetime
import io
import re
import sys
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import jaxcensor as jc
from jaxcensor._reader import sources

ROWS = [["time", "event", "group"], [1200.5, 1, "Café"], [30, 0, "Café"], [4500, 1, "b"], [0.25, 0, "b"]]
CLEAN = "".join(",".join(map(str, row)) + "\n" for row in ROWS)
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(content, **options):
    return jc.read(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def assert_clean(data):
    assert data.time.tolist() == [1200.5, 30, 4500, 0.25]
    assert data.event.tolist() == [True, False, True, False]
    assert [data.groups[place] for place in data.group] == ["Café", "Café", "b", "b"]


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without its mark": CLEAN.encode("utf-16-le"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "cp1252": CLEAN.encode("cp1252"),
    "one stray byte": CLEAN.encode().replace("é".encode(), b"\xe9", 1),
    "one accent apart": CLEAN.replace("é", unicodedata.normalize("NFD", "é"), 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n", 2) + ",,\n  \n",
    "fence": f"```csv\n{CLEAN}```\n",
    "title": "Life test, 7\nExported: 2024-05-14\n\n" + CLEAN,
    "title that names a column": "Time,12:30\n" + CLEAN,
    "two header rows": "Values,,\n" + CLEAN,
    "units": f"{HEADER}\nhours,-,\n{BODY}",
    "header spelling": " Time (h) ,EVENT, Group \n" + BODY,
    "semicolons": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200").replace("4500", "4.500"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"').replace("4500", '"4,500"'),
    "thousands spaces": EUROPEAN.replace("1200", "1\xa0200").replace("4500", "4\u202f500"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "quoted and spaced": re.sub(r"[^,\n]+", r' "\g<0>" ', CLEAN),
    "padded": CLEAN.replace(",", " , ").replace("b\n", "b\x00\n", 1),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "other spellings of numbers": CLEAN.replace("4500", "4.5E+03")
    .replace(",1,", ",1.0,")
    .replace("30", "\uff13\uff10"),
    "line break in another column": f'{HEADER},remark\n{BODY[:-1]},"two\nlines"\n',
    "workbook": workbook(data=ROWS),
    "workbook as text": workbook(data=[list(map(str, row)) for row in ROWS]),
    "workbook with notes": workbook(notes=[["Read me"], ["The time is in hours"]], data=ROWS, empty=[]),
    "workbook with a title": workbook(data=[["Life test"], [], *([None, *row] for row in ROWS), []]),
}


@pytest.mark.parametrize("name", SAME)
def test_same_result_as_the_clean_file(name):
    assert_clean(read(SAME[name], by="group"))


def test_frames_parquet_paths_and_standard_input(tmp_path, monkeypatch):
    frame = pd.DataFrame(ROWS[1:], columns=ROWS[0])
    frame.to_parquet(tmp_path / "data.PARQUET")
    (tmp_path / "données (copy 2).CSV").write_bytes(CLEAN.encode())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    typed = frame.astype({"group": "category", "event": bool, "time": "Float64"})
    polars = pl.from_pandas(typed)
    for source in (frame, typed, frame.set_index("group"), polars, *tmp_path.iterdir(), "-", io.StringIO(CLEAN)):
        assert_clean(jc.read(source, by="group"))


@pytest.mark.parametrize(("encoding", "label"), [("cp1251", "Двигун"), ("gbk", "水泵"), ("cp932", "ポンプ")])
def test_other_code_pages_matter_only_for_labels(encoding, label):
    content = CLEAN.replace("Café", label).encode(encoding)
    assert read(content).time.sum() == 5730.75
    assert read(content, by="group", encoding=encoding).groups == (label, "b")
    with pytest.raises(ValueError, match=r"row 2, column 'group'.*--encoding"):
        read(content, by="group")


@pytest.mark.parametrize(
    "content", ["time;event\n1.234;1\n5.678;0\n", "time\tevent\n1,234\t1\n", "time,event\n439,1\n1.234,1\n"]
)
def test_a_mark_that_may_be_either_is_refused_until_settled(content):
    with pytest.raises(ValueError, match="--decimal"):
        read(content)
    assert {1.234, 1234.0} <= {time for mark in ("point", "comma") for time in read(content, decimal=mark).time}


def test_three_decimals_follow_the_kind_of_file():
    for content in ("time,event\n1.234,1\n2,0\n", "time;event\n1,234;1\n2;0\n", "time\tevent\n1.234\t1\n2\t0\n"):
        assert read(content).time.tolist() == [1.234, 2]
    assert read("time\n1,5\n2\n", decimal="comma").time.tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        ("5,1\n8,0\n", "no header"),
        ("5\n8\n", "no header"),
        ("time,event\n1,5,1\n", "row 2 has 3 cells"),
        ('time,event,remark\n1,1,"a\n2,0,b\n', "row 2 has a quotation mark"),
        ("time;event\n1,5;1\n2.5;0\n", "disagree on the decimal mark"),
        ("time,time,event\n1,2,1\n", "could each be the time"),
        ("x,y\n1.5,2.5\n", "--time. The columns are: x, y"),
        ("unit,failures,exposure\na,1,10\nb,2,20\nTotal,3,30\n", "row 4, column 'unit'.*totals"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"old \.xls"),
        (b"PK\x03\x04broken", "damaged"),
        (b"PAR1broken", "damaged"),
        (b"\x1f\x8b\x08", "compressed"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR\x00\x00\x01", "not text"),
        (workbook(first=ROWS, second=ROWS), "--sheet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_refusals_name_their_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "n/a", "#DIV/0!", "about 30", "-30", "1_000", "1 2"])
@pytest.mark.parametrize("kind", ["text", "workbook"])
def test_a_bad_cell_has_its_row_and_column_and_is_dropped_only_on_request(cell, kind):
    rows = [["Life test"], [], *ROWS[:2], [cell or None, 0, "Café"], *ROWS[3:]]
    content = workbook(data=rows) if kind == "workbook" else "Life test\n\n" + CLEAN.replace("30", cell)
    with pytest.raises(ValueError, match=r"row 5, column 'time'.*--drop-bad-rows"):
        read(content)
    data = read(content, drop_bad_rows=True)
    assert data.time.tolist() == [1200.5, 4500, 0.25]
    assert any("Dropped 1 row: row 5" in note for note in data.notes)


def test_labels_stay_text():
    groups = ("007", "7", "NA", "=1+1", "a_b&c", "1e3")
    rows = [["time", "group"], *([5, group] for group in groups)]
    assert read(workbook(data=rows), by="group").groups == groups
    assert read("".join(f"{time},{group}\n" for time, group in rows), by="group").groups == groups


@pytest.mark.parametrize("slip", ["CAFÉ", "Café.", "\uff23afé"])
def test_labels_that_differ_by_a_slip_need_a_decision(slip):
    content = CLEAN.replace("0,Café", f"0,{slip}")
    with pytest.raises(ValueError, match=r"row 2.*row 3.*--similar-labels"):
        read(content, by="group")
    assert_clean(read(content, by="group", similar_labels="merge"))
    assert read(content, by="group", similar_labels="keep").groups == ("Café", slip, "b")


def test_several_columns_of_groups():
    data = jc.examples.load("capacitors", by="Temperature,voltage")
    assert data.groups[:2] == ("170 / 200", "170 / 250")
    assert data.total(data.time).tolist() == [7960, 7616, 4209, 3803, 8524, 3351, 2788, 3192]


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%Y/%m/%d %H:%M", None]
)
def test_dates_in_place_of_a_time(form):
    spans = [
        (datetime.date(2024, 1, 2), datetime.date(2024, 3, 17)),
        (datetime.date(2023, 12, 1), datetime.date(2024, 1, 1)),
    ]
    rows = [["Start date", "End date"], *([day.strftime(form) if form else day for day in span] for span in spans)]
    assert read(workbook(data=rows)).time.tolist() == [75, 31]
    assert jc.read(pd.DataFrame(rows[1:], columns=rows[0])).time.tolist() == [75, 31]


def test_dates_that_leave_doubt():
    content = "start,end\n01/02/2024,01/03/2024\n"
    with pytest.raises(ValueError, match="--date-order"):
        read(content)
    assert [read(content, date_order=order).time[0] for order in ("dmy", "mdy")] == [29, 1]
    with pytest.raises(ValueError, match=r"row 2, column 'end'.*not a date"):
        read("start,end\n01/02/2024,25/03/2024\n", date_order="mdy")
    with pytest.raises(ValueError, match=r"row 2, column 'end'.*before its 'start'"):
        read("start,end\n2024-02-01,2024-01-01\n")
    with pytest.raises(ValueError, match="--entry start --time stop"):
        read("start,stop\n5,11\n")
    assert read("start,stop\n5,11\n", start="start", end="stop").time.tolist() == [6]


def test_summaries():
    data = read("Unit;Failures;Exposure (h)\nA;5;94,3\nB;0;15,7\nA;1;10\n")
    assert (data.groups, data.total(data.failures)[0], data.total(data.exposure)[0]) == (("all",), 6, 120)
    assert data.by_row().groups == ("A", "B", "A")
    with pytest.raises(ValueError, match=r"row 2, column 'failures'.*whole"):
        read("failures,exposure\n1.5,10\n")
    with pytest.raises(ValueError, match="count twice"):
        read("cause,failures,exposure\na,1,10\nb,2,10\n")


def test_sizes_past_the_limits_are_refused_before_they_are_read(tmp_path, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(sources.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 1,073,741,824 bytes"):
        jc.read(tmp_path / "huge.csv")
    monkeypatch.setattr(sources, "MAX_BYTES", 10_000)
    monkeypatch.setattr(sources, "MAX_ROWS", 3)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 20_000)
    for content in (CLEAN * 1000, packed.getvalue(), pd.DataFrame({"time": np.ones(4)}).to_parquet()):
        with pytest.raises(ValueError, match="limit"):
            read(content)


@pytest.mark.parametrize(
    "rows",
    [
        "a,1,10 b,2,20 Subtotal,3,30 c,4,40 Sub-total,4,40 Grand_total,7,70",
        "a,1,10 a,2,20 a_Total,3,30 c,4,40 c_Total,4,40",
        "a,1,10 b,2,20 Total,3,30 c,4,40 Total,4,40 Total,7,70",
        "Total,7,70 a,1,10 b,2,20 c,4,40",
        "Total,3,30 a,1,10 b,2,20 Total,4,40 c,4,40",
    ],
)
def test_totals_are_never_counted_twice(rows):
    content = "unit,failures,exposure\n" + rows.replace(" ", "\n").replace("_", " ")
    with pytest.raises(ValueError, match="row of totals"):
        read(content)
    data = read(content, drop_bad_rows=True)
    assert (data.failures.tolist(), data.exposure.tolist()) == ([1, 2, 4], [10, 20, 40])


def test_a_maker_called_total_is_data():
    data = read("oil,time,event\nShell,5,0\nShell,7,1\nTotal,9,1\nShell,4,1\nTotal,4,1\n", by="oil")
    assert (data.groups, data.time.tolist()) == (("Shell", "Total"), [5, 7, 9, 4, 4])


def test_a_row_of_formulas_without_values_is_not_lost():
    with pytest.raises(ValueError, match=r"row 3, column 'time': '=5\*2' is not a number"):
        read(workbook(data=[["time", "event"], [20, 0], ["=5*2", "=1"], [40, 1]]))


def test_a_cause_that_is_merged_over_rows_is_not_unknown(tmp_path):
    book = openpyxl.Workbook()
    for row in [("time", "event", "cause"), (1, 1, "seal"), (2, 1), (3, 1), (4, 1, "shaft"), (), (5, 1)]:
        book.active.append(row)
    book.active.merge_cells("C2:C4")
    book.active.merge_cells("C5:C6")
    book.save(tmp_path / "data.xlsx")
    assert jc.read(tmp_path / "data.xlsx", cause="cause").cause.tolist() == [0, 0, 0, 1, -1]
