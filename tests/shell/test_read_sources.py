"""Headers of periods, wide and long text, and the files of statistical packages."""

import bz2
import gzip
import io
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxcensor as jc
from jaxcensor._reader import sheet as sheets
from jaxcensor._reader import sources
from jaxcensor._reader.sources import open_sheet

INPUTS = Path(__file__).parents[1] / "inputs"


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


def as_stata(columns, **options):
    pd.DataFrame(columns).to_stata(file := io.BytesIO(), write_index=False, **options)
    return file.getvalue()


def read(content, **options):
    return jc.read(io.BytesIO(content), **options)


def texts(content, **options):
    sheet = opened(content, **options)
    return {column.name: [column.text(place) for place in range(len(sheet.rows))] for column in sheet.columns}


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_from_a_path_a_file_and_standard_input(version, tmp_path, monkeypatch):
    columns = {
        "time": np.float32([0.1, 123456792, 3]),
        "status": [2, 1, 2],
        "arm": [1, 3, 1],
        "site": ["Café", "b", "b"],
    }
    labels = {"status": {1: "censored", 2: "died"}, "arm": {1: "placebo"}, "time": {3: "three"}}
    (tmp_path / "data").write_bytes(content := as_stata(columns, version=version, value_labels=labels))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    for source in (tmp_path / "data", io.BytesIO(content), "-"):
        data = jc.read(source, by="arm,site")
        assert (data.time.tolist(), data.event.tolist()) == ([0.1, 123456792, 3], [True, False, True])
        assert [data.groups[place] for place in data.group] == ["placebo / Café", "3 / b", "placebo / b"]
        assert any(re.match("warning: .*'time'.*3 for 'three'", note) for note in data.notes)


def test_a_labelled_number_of_any_name_stays_a_number():
    content = as_stata({"wait": [1, 5]}, value_labels={"wait": {1: "one", 5: "five"}})
    assert read(content, time="wait").time.tolist() == [1, 5]


@pytest.mark.parametrize(
    ("codes", "labels", "failure"),
    [
        ([1, 0], {0: "in remission", 1: "ill again"}, "ill again"),
        ([2, 1], {2: "dead"}, "dead"),
        ([0, 1], {1: "alive"}, "code 0"),
    ],
)
def test_a_status_with_unknown_or_missing_labels_is_not_guessed(codes, labels, failure):
    content = as_stata({"time": [5, 7], "status": codes}, value_labels={"status": labels})
    with pytest.raises(ValueError, match="--event"):
        read(content)
    for code in (failure, codes[0]):
        assert read(content, event=f"status={code}").event.tolist() == [True, False]


def test_a_bare_zero_keeps_its_meaning_beside_labelled_failures():
    for name, labels in (("died", {1: "died"}), ("cause", {1: "death"})):
        assert read(as_stata({"time": [5, 7], name: [1, 0]}, value_labels={name: labels})).event.tolist() == [
            True,
            False,
        ]


def test_a_labelled_zero_among_causes_is_pointed_out():
    content = as_stata({"time": [5, 7], "cause": [1, 0]}, value_labels={"cause": {0: "not yet", 1: "seal"}})
    (warning,) = (note for note in read(content).notes if "0 is labelled" in note)
    _, cause, _, censored = shlex.split(warning.partition("give ")[2].removesuffix("."))
    data = read(content, cause=cause, censored=censored)
    assert (data.event.tolist(), data.causes) == ([True, False], ("seal",))


def test_stata_dates_and_missing_values():
    days = {"start": pd.to_datetime(["2023-01-01", None]), "stop": pd.to_datetime(["2023-01-03 12:00"] * 2)}
    content = as_stata(days, convert_dates={"start": "td", "stop": "tc"})
    with pytest.raises(ValueError, match="row 2, column 'start'"):
        read(content)
    assert read(content, drop_bad_rows=True).time.tolist() == [2.5]
    # As a byte, 102 is the missing value .a.
    content = as_stata({"time": np.int8([99, 98, 97]), "n": np.int8([1, 1, 1])}).replace(b"\x62\x01", b"\x66\x01")
    assert texts(content)["time"] == ["99", "", "97"]


@pytest.mark.parametrize("kind", ["stata", "sas"])
def test_text_in_another_encoding(kind):
    plain = as_stata({"time": [5], "group": ["Cafes"]}) if kind == "stata" else (INPUTS / "pumps_v5.xpt").read_bytes()
    content = re.sub(b"Caf..", "Шифры".encode("cp1251"), plain)
    with pytest.raises(ValueError, match=r"row 1, column 'group'.*--encoding"):
        read(content, by="group", ignore="start,end" if kind == "sas" else None)
    assert texts(content, encoding="cp1251")["group"][0] == "Шифры"


def test_sas_transport_files():
    assert texts((INPUTS / "pumps_v5.xpt").read_bytes()) == {
        "time": ["0.1", "0", "1200.5", "7"],
        "event": ["1", "0", "1", "0"],
        "group": ["Café", "b", "Café", ""],
        "start": ["2023-01-01 00:00:00.000"] * 3 + [""],
        "end": ["2023-01-02 12:00:00.000"] * 4,
        "load": ["-2.5", "", "0.00001", "1e+20"],
    }
    data = jc.read(INPUTS / "pumps_v8.xpt")
    assert (data.time.tolist(), data.event.tolist(), data.causes) == ([5, 8, 0], [True, False, False], ("seal",))


def test_packages_files_that_are_cut_doubled_or_too_long(monkeypatch):
    transport = (INPUTS / "pumps_v5.xpt").read_bytes()
    old, new = (as_stata({"time": np.arange(4.0)}, version=version) for version in (114, 118))
    for content in (old[:-9], old[:50], new[:-9], transport[:-80], transport[:500], sources.sas.DATA_SET + bytes(999)):
        with pytest.raises(ValueError, match="file is damaged"):
            read(content)
    with pytest.raises(ValueError, match="holds 2 data sets"):
        read(transport + transport[240:])
    with pytest.raises(ValueError, match="no rows"):
        read(as_stata({"time": np.zeros(0)}))
    monkeypatch.setattr(sources, "MAX_ROWS", 3)
    for content in (old, transport):
        with pytest.raises(ValueError, match="limit of 3 rows"):
            read(content)


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"$FL2@(#) IBM SPSS STATISTICS", "an SPSS data file"),
        (gzip.compress(b"X\n\0\0\0\3\0\4"), "an R data file"),
        (bz2.compress(b"RDX3\nX\n"), "an R data file"),
        (b"**COMPRESSED** **COMPRESSED**", "a SAS CPORT file"),
        (gzip.compress(b"time\n5\n"), "compressed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_packages_files_are_named(content, kind):
    with pytest.raises(ValueError, match=f"the file is {kind}"):
        read(content)
