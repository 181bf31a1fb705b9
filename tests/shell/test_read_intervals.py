"""Interval and left censoring, units that still run, and durations."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcensor as jc
from tests.reading import inf, read, said, units

KINDS = {5: 1, (8, inf): 1, (0, 4): 1, (3, 6): 1}


@pytest.mark.parametrize(
    ("low", "high"), [("", ""), ("*", "*"), ("NA", "NA"), ("0", "inf"), ("-Inf", "Inf"), (" ", "∞")]
)
def test_open_ends(low, high):
    source = f"a,b / 5,5 / 8,{high} / {low},4 / 3,6"
    assert units(read(source, "--lower a --upper b")) == KINDS
    assert units(read(source.replace(",", ";").replace("3;", "3,0;"), "--lower a --upper b")) == KINDS


def test_frames_and_what_they_give():
    columns = {"lower": [5, 8, None, 3], "upper": [5, inf, 4, 6]}
    for frame in (columns, pd.DataFrame(columns), pl.DataFrame(columns, strict=False)):
        data = jc.read(frame)
        assert units(data) == KINDS
        np.testing.assert_array_equal(data.time, [5, 8, np.nan, np.nan])
        assert data.event.tolist() == [True, False, True, True]


def test_ends_that_hold_no_interval_are_plain_records():
    data = read("lower,upper / 5,5 / 8,")
    assert (data.has_intervals, data.time.tolist(), data.event.tolist()) == (False, [5, 8], [True, False])


@pytest.mark.parametrize(
    ("source", "flags"),
    [
        ("time,censored,y2 / 5,0, / 8,1, / 4,-1, / 3,2,6", ""),
        ("time,cens,y2 / 5,0,5 / 8,1,9 / 4,-1,0 / 3,2,6", ""),
        ("time,censored,y2 / 5,none, / 8,right, / 4,left, / 3,interval,6", ""),
        ("time,time2,status / 5,,1 / 8,,0 / 4,,2 / 3,6,3", ""),
        ("time1,time2,status / 5,1,1 / 8,1,0 / 4,1,2 / 3,6,3", ""),
        ("time,type,upper / 5,Exact, / 8,Right censored, / 4,Left-censored, / 3,Interval censored,6", ""),
        ("time,status,last inspection / 5,F, / 8,S, / 4,L, / 6,I,3", ""),
        ("time,s,b / 5,7, / 8,0, / 4,8, / 3,9,6", "--event s=7 --left-censored 8 --interval-censored 9 --upper b"),
        ("time,status,upper / 5,kaputt, / 8,ok, / 4,left censored, / 3,interval,6", "--event status=kaputt"),
        ("Last Inspected,State F or S,State End Time / 5,F,5 / 2,S,8 / 0,F,4 / 3,F,6", ""),
        ("a,b / 5,5 / 2,8+ / 0,4 / 3,6", "--lower a --time b"),
        ("a,b / 5,5 / 8, / ,4 / 3,6", "--lower a --time b"),
        ("a,b / 5,5 / 8, / ,4 / 3,6", "--time a --upper b"),
        ("lower,upper,status / 5,5,1 / 8,8,0 / ,4,1 / 3,6,1", ""),
        ("lower_bound,upper_bound,event / 5,5,1 / 8,inf,0 / 0,4,0 / 3,6,0", ""),
        ("lower,upper,censored / 5,5,0 / 8,,1 / ,4,2 / 3,6,3", ""),
        ("lower,upper,type / 5,,exact / 8,,right / 4,,left / 3,6,interval", ""),
        ("lower,upper,sex / 5,5,1 / 8,,2 / ,4,1 / 3,6,2", ""),
        ("start,lower,upper / 2024-01-01,2024-01-06,2024-01-06 / 2024-02-01,2024-02-09, / 2024-01-01,,2024-01-05 / "
         "2023-12-30,2024-01-02,2024-01-05", ""),
        ("start,end,last inspection / 2024-01-01,2024-01-06,2024-01-06 / 2024-02-01,,2024-02-09 / "
         "2024-01-01,2024-01-05, / 2023-12-30,2024-01-05,2024-01-02", ""),
    ],
)  # fmt: skip
def test_the_four_kinds_as_programs_write_them(source, flags):
    assert units(read(source, flags)) == KINDS


def test_an_empty_last_inspection_is_never_settled_in_silence():
    for other, first in (("0", 5), ("2", (0, 5))):
        source = f"time,event,last inspection / 5,1, / 9,1,{other}"
        assert units(read(source)) == {first: 1, (int(other), 9): 1}
        assert "row 2, column 'last inspection' is empty" in said(source)


def test_intervals_with_entry_withdrawals_and_causes():
    data = read("entry,lower,upper,removed,cause / 1,0,4,2,seal / 2,3,6,0, / 0,7,,0,")
    assert units(data) == {("from 1", (0, 4)): 1, ("from 1", (4, inf)): 2, ("from 2", (3, 6)): 1, (7, inf): 1}
    assert (data.cause.tolist(), data.notes[-1]) == ([0, -1, -1, -1], "1 failure is of unknown cause.")


@pytest.mark.parametrize(
    ("source", "flags", "message"),
    [
        ("lower,upper / 1,2 / 5,3 / 1,2", "", "row 3, column 'upper': '3' is before its 'lower'"),
        ("lower,upper,id / 1,2,a / *,*,b", "", "row 3, column 'lower'.*so is 'upper'"),
        ("lower,upper / 1,2 / inf,inf", "", "row 3, column 'lower': 'inf' is not"),
        ("entry,lower,upper / 3,2,5", "", "row 2, column 'entry'.*after the exit"),
        ("entry,lower,upper / 5,0,5", "", "row 2, column 'entry'.*after the exit"),
        ("lower,upper,event / 1,2,1 / 5,inf,1", "", "row 3, column 'upper'.*says it failed"),
        ("time,status,upper / 1,interval,2 / 5,interval,", "--upper upper", "row 3, column 'upper'"),
        ("time,censored,y2 / 1,0, / 5,2,7 / 6,2,", "", "row 4, column 'y2'"),
        ("time,status / 1,exact / 5,interval", "", "row 3, column 'status'.*one end only"),
        ("time,censored,b / 1,0, / 5,2, / 6,3,8", "--upper b", "not guessed"),
        ("time,event / 1,1 / 2,0", "--left-censored 7", "never holds '7'"),
        ("time / 1 / 2", "--left-censored 7", "name their column"),
        ("a,b,c / 1,2,3", "--lower a --upper b --time c", "--time must name one of"),
    ],
)
def test_refusals_cite_the_row(source, flags, message):
    with pytest.raises(ValueError, match=message):
        read(source, flags)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(0, 50), st.sampled_from([0, 1, 7, inf]), st.integers(1, 9)), min_size=1, max_size=8)
)
def test_each_way_to_write_intervals_gives_the_same_units(drawn):
    rows = [(lower, lower + width, count) for lower, width, count in drawn if lower or 0 < width < inf] + [(1, 2, 1)]
    forms = {
        "Start,End,Freq": lambda a, b: (a or "*", "*" if b == inf else b),
        "time,status,last inspection,count": lambda a, b: (a, "S", "") if b == inf else (b, "F", a),
        "time,censored,y2,qty": lambda a, b: (a, 0, "") if a == b else (a, 1, "") if b == inf else (a, 2, b),
    }
    expected = units(jc.read(dict(zip(("lower", "upper", "count"), zip(*rows, strict=True), strict=True))))
    for header, form in forms.items():
        source = " / ".join([header, *(",".join(map(str, (*form(a, b), count))) for a, b, count in rows)])
        flags = {
            "S": "--lower Start --upper End",
            "t": "--censored censored=1 --interval-censored 2" * ("y2" in header),
        }
        assert units(read(source, flags[header[0]])) == expected


RUNNING = "start,end,status / 2024-01-01,2024-01-11,{} / 2024-01-21,{},{}"


@pytest.mark.parametrize("end", ["", "NA", "-", "still running", "In service", "9999-12-31", "0000-00-00"])
def test_units_with_no_end_run_until_the_date_given(end):
    expected = {10: 1, (10, inf): 1}
    assert units(read(RUNNING.format("F", end, "S"), "--as-of 2024-01-31")) == expected
    assert units(read(RUNNING.format("", end, ""), "--as-of '31 Jan 2024' --ignore status")) == expected


def test_the_date_given_against_the_others():
    frame = pd.DataFrame({"start": pd.to_datetime(["2024-01-01"] * 2), "end": pd.to_datetime(["2024-01-03", None])})
    assert units(jc.read(frame, as_of=datetime.date(2024, 1, 6))) == {2: 1, (5, inf): 1}
    later = RUNNING.format("F", "2024-03-01", "F")
    assert units(read(later, "--as-of 2024-01-31")) == {10: 1, (10, inf): 1}
    assert "row 3, column 'end': '2024-03-01' is after" in said(later, "--as-of 2024-01-31")
    assert units(read(RUNNING.format("F", "2024-01-31 12:00", "F"), "--as-of 2024-01-31")) == {10: 1, 10.5: 1}
    assert "row 3, column 'start'" in said(RUNNING.format("F", "", "S"), "--as-of 2024-01-15")
    assert said(RUNNING.format("F", "", "F"), "--as-of 2024-01-31").startswith("error: row 3, column 'end'")
    assert "is not a date" in said(later, "--as-of soon")
    assert "--time or --as-of" in said("time / 5", "--time time --as-of 2024-01-31")


def test_dates_without_hyphens_and_months():
    assert units(read("start,end / 20240115,20240320 / 20231102,", "--as-of 2024-02-10")) == {
        (26, inf): 1,
        (100, inf): 1,
    }
    assert units(read("start,end / 20240115,20240320")) == {65: 1}
    assert units(read("start,end / 2020-01,2020-03")) == {60: 1}


def test_years_of_two_digits_on_both_sides_of_fifty():
    assert units(read("start,end / 01/15/48,03/20/49 / 02/15/45,03/20/55")) == {430: 1, 3685: 1}


@pytest.mark.parametrize("text", ["36:15:00", "36:15", "1 days 12:15:00", "1 day, 12:15:00", "1.12:15:00", "PT36H15M"])
def test_durations_are_read_in_hours(text):
    data = jc.read({"time": [text, "0:00:01.8+"]})
    assert units(data) == {36.25: 1, (0.0005, inf): 1}
    assert "The durations in column 'time' were read in hours." in data.notes


def test_durations_that_leave_doubt():
    assert "the unit is a minute" in " ".join(read("time / 36:15 / 2:30").notes)
    assert "row 4, column 'time': '1.5' is not a duration" in said("time / 36:15:00 / 2:30:00 / 1.5")
    assert "row 3, column 'time': '2:30' is not a number" in said("time / 36 / 2:30 / 1.5")
    assert "row 2, column 'time'" in said("time / 12:75:00")
    assert "must all be in hours" in said("entry,time / 1,36:15:00")
    assert "row 2, column 'count'" in said("time,count / 1,2:00:00")
    assert units(read("lower,upper / 1:30:00,2:00:00 / 0,0:30:00 / 3:00:00,")) == {
        (1.5, 2): 1,
        (0, 0.5): 1,
        (3, inf): 1,
    }
