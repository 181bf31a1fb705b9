"""Headers of periods, wide and long text, and the files of statistical packages."""

import io

import openpyxl
import pytest

import jaxcensor as jc
from jaxcensor._reader import sheet as sheets
from jaxcensor._reader.sources import open_sheet


def opened(content, wanted=(), encoding=None):
    file = io.BytesIO(content.encode() if isinstance(content, str) else content)
    return open_sheet(file, wanted, sheet=None, encoding=encoding, decimal=None)


def as_workbook(text):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for line in text.splitlines():
        book.active.append([int(cell) if cell.isdigit() else cell or None for cell in line.split(",")])
    book.create_sheet("notes").append(["Written by", "QA"])
    book["notes"].append(["in", 2024])
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize("save", [str, lambda text: text.replace(",", ";"), as_workbook], ids=["csv", "ssv", "xlsx"])
@pytest.mark.parametrize("title", ["", "Sales and returns\nTime unit,months\n"])
@pytest.mark.parametrize(
    "header",
    [
        "Month,Shipped,1,2,3",
        "Lot,Qty shipped,2023-02,2023-03,2023-04",
        "Ship date,Sold,202302,202303,202304",
        ",Shipped,1,2,3",
        "Lot,Stück,1,2,3",
    ],
)
def test_a_header_may_name_periods_by_numbers(header, title, save):
    sheet = opened(save(f"{title}{header}\nJan,100,1,2,3\nFeb,120,-,2,1\nMar,90,-,-,4\n"), wanted={"stück"})
    assert [column.name for column in sheet.columns] == [name or "column 1" for name in header.split(",")]
    assert [sheet.columns[1].text(place) for place in range(len(sheet.rows))] == ["100", "120", "90"]


@pytest.mark.parametrize("content", ["1,100,1,2\n2,120,3,4\n", "Sales,5,6\nRepairs,7,8\n", "Jan,100,1,2\nFeb,90,3,4\n"])
def test_rows_of_data_are_no_header(content):
    with pytest.raises(ValueError, match="no header"):
        opened(content, wanted={"1"})


def test_a_header_of_many_columns_is_read_whole():
    names, filler = [f"measurement {place:030}" for place in range(25_000)], "1," * 25_000
    sheet = opened(f"{','.join(names)},time\n{filler}5\n{filler}7\n")
    assert [column.name for column in sheet.columns] == [*names, "time"]
    assert sheet.columns[-1].cells.to_pylist() == ["5", "7"]


def test_too_many_columns_are_refused_as_such(monkeypatch):
    with pytest.raises(ValueError, match="100,001 columns, more than the limit of 100,000"):
        opened("x," * 100_000 + "time\n" + "1," * 100_000 + "5\n")
    monkeypatch.setattr(sheets, "MAX_COLUMNS", 2)
    for source in ({"time": [1], "a": [2], "b": [3]}, io.BytesIO(as_workbook("time,a,b\n1,2,3"))):
        with pytest.raises(ValueError, match="3 columns, more than the limit of 2"):
            jc.read(source)


@pytest.mark.parametrize(
    "form", ["{}\ntime,remark\n5,a\n7,b\n", "time,remark\n5,{}\n7,b\n", 'time,remark\n5,"{}\n"\n7\n']
)
def test_long_titles_and_cells(form):
    assert opened(form.format("lengthy-text " * 90_000)).columns[0].cells.to_pylist() == ["5", "7"]
