"""Readouts, failures beside suspensions, and warranty tables."""

import datetime
import io

import openpyxl
import pandas as pd
import pytest

import jaxcensor as jc
from tests.reading import inf, read, said, units

READOUT = {(0, 100): 2, (100, inf): 3, (200, 300): 4, (300, inf): 11}


@pytest.mark.parametrize(
    ("source", "flags"),
    [
        ("Time,units,fail / 100,20,2 / 200,15,0 / 300,15,4", ""),
        ("Readout (h),At risk,Failures / 300,15,4 / 0,20,0 / 100,20,2 / 200,15,", ""),
        ("Start,End,Entering,Deaths / 0,100,20,2 / 100,200,15,0 / 200,300,15,4", ""),
        ("hours,n,failed,removed / 100,20,2,3 / 200,,0,0 / 300,,4,", ""),
        ("hours,failed,suspended / 100,2,3 / 200,0,0 / 300,4,11", ""),
        (
            "Time,Sample size,Failures,Cumulative failures,Failure rate / 100,20,2,2,.1 / 200,15,0,2,0 / 300,15,4,6,.3",
            "",
        ),
        ("hours,at risk,Failures (cumulative) / 100,20,2 / 200,15,2 / 300,15,6", ""),
        ("hours,passed,failed / 100,18,2 / 200,15,0 / 300,11,4", ""),
        ("start,at risk,deaths / 0,20,2 / 100,15,0 / 200,15,4", ""),
        ("a,b,c / 100,20,2 / 200,15,0 / 300,15,4", "--time a --n b --failures c"),
        ("lot,time,n,fail / x,100,5,2 / y,100,15,0 / y,200,15,0 / y,300,15,4", "--by lot"),
        ("lot,time,n,fail / x,100,20,2 / x,200,15,0 / x,300,15,4 / Total,,,6", "--by lot"),
    ],
)
def test_readouts(source, flags):
    assert units(read(source, f"--layout readout {flags}")) == READOUT
    if not flags:
        message = said(source)
        assert message.startswith("error") and "--layout readout" in message


def test_readouts_whose_counts_may_mean_something_else():
    assert "If it is cumulative" in said("time,n,total failures / 1,40,0 / 2,40,1 / 3,39,3", "--layout readout")
    assert "left at its end" in said("time,n,fail / 1,39,1 / 2,37,2 / 3,34,3", "--layout readout")


def test_a_readout_that_begins_late():
    assert units(read("from,to,n,fail / 5,9,4,1", "--layout readout")) == {
        ("from 5", (5, 9)): 1,
        ("from 5", (9, inf)): 3,
    }


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("100,20,2 / 200,20,1", "row 3, column 'n': '20' is more than.*inspected once"),
        ("100,20,21", "row 2, column 'n'.*fewer than"),
        ("100,20,2 / 100,18,1", "row 3, column 'time'.*twice"),
        ("0,20,2 / 100,18,1", "row 2, column 'fail'.*life table"),
        ("100,,2 / 200,18,1", "row 2, column 'n'"),
        ("100,20,2 / 200,18,x / 300,17,1", "row 3, column 'fail'.*rests on"),
    ],
)
def test_readouts_that_do_not_add_up_are_refused_and_never_thinned(rows, message):
    with pytest.raises(ValueError, match=message):
        read(f"time,n,fail / {rows}", "--layout readout --drop-bad-rows")


PAIRED = {12: 1, 34: 2, (50, inf): 3}


@pytest.mark.parametrize(
    ("source", "flags"),
    [
        ("Failures,Suspensions / 12,50 / 34,50 / 34,50", ""),
        ("Right censored;Failures (h) / 50;12,0 / 50;34 / 50; / ;34", ""),
        ("unit,failure time,censoring time / a,12, / b,34, / c,34, / d,,50 / e,,50 / f,,50", ""),
        ("time,status,survived to / 12,1, / 34,1, / 34,1, / ,0,50 / ,0,50 / ,0,50", ""),
        ("failures,number of failures,right censored,number of right censored / 12,1,50,3 / 34,2,,", ""),
        ("Failures,Suspensions / 12,50 / 34,50 / 34,50 / 0,0", ""),
        ("Qty,TTF,Qty,Suspended / 1,12,3,50 / 2,34,,", ""),
        ("failed at,censored at,count / 12,,1 / 34,,2 / ,50,3", ""),
        ("a,b / 12,50+ / 34,50+ / 34,50+", "--failures a --censored b"),
        ("a,b / 12,50 / 34,50 / 34,50", "--time a --censored b"),
        ("Failures,Suspensions / 12,50 / 34,50 / 34,x / ,50", "--drop-bad-rows"),
    ],
)
def test_failures_beside_suspensions(source, flags):
    assert units(read(source, f"--layout columns {flags}")) == PAIRED
    if not flags:
        message = said(source)
        assert message.startswith("error") and "--layout columns" in message


def test_paired_columns_keep_their_groups_and_rows():
    assert "row 2, column 'failures': 'NA' is no time" in said("failures,suspensions / NA,5 / 2,6", "--layout columns")
    data = read("lot,failures,suspensions / a,12,50 / b,,60", "--layout columns --by lot")
    assert (data.total(data.time).tolist(), data.total(data.event).tolist()) == ([62, 60], [1, 0])
    assert "row 3, column 'failures'" in said("failures,suspensions / 12,50 / 13+,60", "--layout columns")
    assert "row 3, column 'failures': '0' counts as a unit" in said(
        "failures,suspensions / 1,5 / 0,6 / 2,7", "--layout columns"
    )


WARRANTY = {1: 5, 2: 8, 3: 4, (3, inf): 191, (2, inf): 294, (1, inf): 248}


def chart(periods, corner="Month", gap=""):
    a, b, c, d = periods.split(",")
    return f"{corner},Shipped,{b},{c},{d} / {a},200,2,3,4 / {b},300,{gap},1,5 / {c},250,{gap},{gap},2"


@pytest.mark.parametrize("gap", ["", "0", "-"])
@pytest.mark.parametrize(
    ("periods", "unit"),
    [
        ("Jan,Feb,Mar,Apr", "month"),
        ("November,December,January,February", "month"),
        ("Nov-23,Dec-23,Jan-24,Feb-24", "month"),
        ("2023-11,2023-12,2024-01,2024-02", "month"),
        ("202311,202312,202401,202402", "month"),
        ("2023-11-30,2023-12-31,2024-01-31,2024-02-29", "month"),
        ("01/01/2024,01/02/2024,01/03/2024,01/04/2024", "month"),
        ("1/1/2024,2/1/2024,3/1/2024,4/1/2024", "month"),
        ("2024-01-01,2024-01-08,2024-01-15,2024-01-22", "week"),
        ("2020-W52,2020-W53,2021-W01,2021-W02", "week"),
        ("Q3 2023,Q4 2023,Q1 2024,Q2 2024", "quarter"),
        ("2021,2022,2023,2024", "year"),
        ("1,2,3,4", "month"),
        ("Week 5,Week 6,Week 7,Week 8", "week"),
    ],
)
def test_warranty_tables_by_the_calendar(periods, unit, gap):
    data = read(chart(periods, gap=gap), "--layout warranty")
    assert units(data) == WARRANTY
    assert f"Times are in {unit}s" in data.notes[-1] and not said(chart(periods, gap=gap), "--layout warranty")
    assert "--layout warranty" in said(chart(periods, gap=gap))


@pytest.mark.parametrize(
    "source",
    [
        chart("Jan,Feb,Mär,Apr"),
        chart("Jan,Feb,Mar,Apr") + " / Total,750,2,4,11",
        chart("Lot A,x,y,z", corner="Lot"),
        chart("Jan,Feb,Mar,Apr", corner=""),
        "Month,Sold,Apr,Feb,Mar / Mar,250,2,, / Jan,200,4,2,3 / Feb,300,5,,1",
        "Month,Sold,Returns Feb,Returns Mar,Returns Apr,Total / Jan,200,2,3,4,9 / Feb,300,,1,5,6 / Mar,250,,,2,2",
        "Month,Qty,Feb,Mar,Apr,May / Jan,200,2,3,4, / Feb,300,,1,5, / Mar,250,,,2,",
        "Month,Shipped,Jan,Feb,Mar / Jan,200,2,3,4 / Feb,300,,1,5 / Mar,250,,,2",
        "Month,Shipped,1,2,3 / Jan,200,2,3,4 / Feb,300,1,5, / Mar,250,2,,",
        "Month,Shipped,1,2,3 / 1,200,2,3,4 / 2,300,1,5, / 3,250,2,,",
        "Month,Shipped,0,1,2,3 / Jan,200,,2,3,4 / Feb,300,,1,5, / Mar,250,,2,,",
        "Lot,Shipped,MIS 0,MIS 1,MIS 2 / a,200,2,3,4 / b,300,1,5, / c,250,2,,",
        "Ship date,Sold,Feb 2024,Mar 2024,Apr 2024 / 2024-01-15,200,2,3,4 / 2024-02-20,300,,1,5 / 2024-03-03,250,,,2",
    ],
)
def test_other_warranty_tables(source):
    assert units(read(source, "--layout warranty")) == WARRANTY


def test_a_warranty_table_of_more_than_a_year_and_of_several_products():
    months = [datetime.date(2023 + k // 12, k % 12 + 1, 1) for k in range(16)]
    rows = [[lot, ship, 100, *(1 if month > ship else None for month in months[1:])] for lot in "ab" for ship in months]
    expected = {age: 2 * (16 - age) for age in range(1, 16)} | {(age, inf): 2 * (100 - age) for age in range(16)}
    for label in (lambda day: day, lambda day: day.strftime("%b")):
        book, file = openpyxl.Workbook(), io.BytesIO()
        for row in (["Product", "Month", "Shipped", *months[1:]], *rows):
            book.active.append([label(cell) if isinstance(cell, datetime.date) else cell for cell in row])
        book.save(file)
        assert units(read(file.getvalue(), "--layout warranty --by Product")) == expected
    frame = pd.DataFrame(rows, columns=["Product", "Month", "Shipped", *pd.to_datetime(months[1:])])
    assert units(jc.read(frame, layout="warranty")) == expected


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("Month,Shipped,Feb,Mar / Jan,4,2,3 / Feb,9,,1", "error: row 2, column 'Shipped'.*fewer than were returned"),
        ("Month,Shipped,Feb,Mar / Jan,9,2,3 / Mar,9,1,1", "error: row 3, column 'Feb'.*before they were shipped"),
        ("Month,Shipped,Feb,Mar / Jan,9,2,x / Feb,9,,1", "error: row 2, column 'Mar'.*not a number"),
        ("Month,Shipped,Feb,Mar / Jan,9,2,3 / soon,9,1,1", "error: row 3, column 'Month': 'soon' is no period"),
        ("Month,Shipped,1,2 / Jan,9,2,3 / Feb,9,1,0", "error: the later shipments end in zeros"),
        ("Month,Shipped,Feb,February / Jan,9,2,3", "error: .*of one period"),
        ("Month,Shipped,Feb,Mar,May / Jan,9,2,3,1", "warning: no column lies between 'Mar' and 'May'"),
        ("Month,Shipped,Mar,Apr / Jan,9,2,3", "warning: shipments begin well before 'Mar'"),
        ("Month,Shipped,Feb,Mar / Jan,9,2, / Feb,9,,", "warning: column 'Mar' is empty"),
        ("Month,Shipped,Jan,Feb / Jan,9,0,2 / Feb,9,,0", "warning: each shipment's own period holds 0"),
        ("Month,Shipped,Feb,Later / Jan,9,2,4", "warning: column 'Later' names no period"),
    ],
)
def test_warranty_tables_that_leave_doubt(source, message):
    with pytest.raises(ValueError, match=message):
        raise ValueError(said(source, "--layout warranty"))


def test_flags_of_another_layout_are_refused():
    with pytest.raises(ValueError, match="--event does not go with --layout readout"):
        read("readout.csv", "--layout readout --event fail")
    with pytest.raises(ValueError, match="layout must be"):
        jc.read({"time": [1]}, layout="wide")
