"""Other programs' names for columns are known, and a column that gets no role is named."""

import pytest

import jaxcensor as jc
from tests.reading import inf, read, said, units

LATE = {(5, inf): 1, ("from 5", 14): 1, ("from 12", 30): 1}
ENDS = {(0, 5): 1, 7: 1, (2, 9): 1, (4, inf): 1}


@pytest.mark.parametrize(
    "header",
    ["tstart,tstop,status", "start,stop,event", "_t0,_t,_d", "enter,exit,event", "time0,time,died", "t0,t,failed",
     "EntryTime,Time,Status", "age_entry,age_exit,death", "trunc,hours,event", "entry,T,E"],
)  # fmt: skip
def test_conventional_names_for_late_entry(header):
    assert units(read(f"{header} / 0,5,0 / 5,14,1 / 12,30,1")) == LATE
    assert not said(f"{header} / 0,5,0 / 5,14,1 / 12,30,1")


@pytest.mark.parametrize(
    "header",
    ["lower,upper", "left,right", "lower_bound,upper_bound", "ltime,rtime", "L,R", "l,u", "xl,xr", "time1,time2",
     "time,time2", "t1,t2", "Left Time (h),Right Time (h)", "interval start,interval end"],
)  # fmt: skip
@pytest.mark.parametrize("open_end", ["", "NA", "."])
def test_conventional_names_for_the_ends_of_intervals(header, open_end):
    assert units(read(f"{header},age / {open_end},5,61 / 7,7,45 / 2,9,70 / 4,{open_end},52")) == ENDS


@pytest.mark.parametrize("name", ["Freq", "_FREQ_", "Frequency", "fweight", "Number in State"])
def test_conventional_names_for_counts(name):
    assert units(read(f"time,event,{name} / 5,1,3 / 8,0,20")) == {5: 3, (8, inf): 20}


def test_the_columns_of_stset_come_before_those_that_they_were_made_from():
    data = read("studytime,status,_st,_d,_t,_t0 / 5,2,1,0,5,0 / 14,1,1,1,14,5 / 30,1,1,1,30,12")
    assert (units(data), data.notes[1]) == (LATE, "Not used: 'studytime', 'status', '_st'.")


@pytest.mark.parametrize(
    "name", ["weight", "weights", "wt", "W", "caseWeight", "Number", "num units", "N_items", "Anzahl"]
)
def test_a_weight_is_not_used_unasked(name):
    source = f"time,event,{name} / 5,1,30 / 8,0,20"
    assert units(read(source)) == {5: 1, (8, inf): 1}
    assert f"'{name}'" in said(source) and "--count" in said(source)
    assert not said(source, f"--ignore '{name}'") and not said(source, f"--count '{name}'")


@pytest.mark.parametrize(
    ("name", "values", "flag"),
    [
        ("t0", "1,2,3,4", "--entry"),
        ("start", "1,2,1,4", "--entry"),
        ("tstart", "1,2,30,4", "--entry"),
        ("joined", "0,0,3,4", "--entry"),
        ("Beginn", "4,7,9,15", "--entry"),
        ("seen", "4,7,,15", "--lower"),
        ("found", "6,9,13,25", "--upper"),
        ("time to relapse", "9,1,30,2", "--time"),
    ],
)
def test_another_time_draws_a_warning(name, values, flag):
    data = jc.read({"time": [5, 8, 12, 20], "event": [1, 0, 1, 1], name: values.split(",")})
    (warning,) = (note for note in data.notes if note.startswith("warning"))
    assert repr(name) in warning and flag in warning
    assert units(data) == {5: 1, (8, inf): 1, 12: 1, 20: 1}


def test_every_unused_column_is_named_and_harmless_ones_draw_no_warning():
    source = (
        "id,serial number,time,event,age,sex,temperature,dose,remark,weight / 1,4,50,1,61,1,170,0,ok,1 / "
        "2,9,80,0,45,2,180,1,,1 / 3,2,12,1,70,1,170,0,x,1 / 4,7,200,1,52,2,180,1,,1"
    )
    listed = "Not used: 'id', 'serial number', 'age', 'temperature', 'dose', 'weight'."
    assert listed in read(source, "--by sex --ignore remark").notes
    assert not said(source)
    for name in jc.examples.CREDITS:
        assert not any(note.startswith("warning") for note in jc.examples.load(name).notes)


@pytest.mark.parametrize(
    "source",
    [
        "time,event,left,right / 5,1,1,2 / 8,0,3,4",
        "hours,event,lower,upper / 5,1,1,2 / 8,0,3,4",
        "time,event,start,stop / 5,1,100,105 / 8,0,30,38",
        "time,event,tstart / 5,1,100 / 8,0,3",
        "time,event,age at entry / 5,1,2 / 8,0,3",
        "hours,event,start time,end time / 5,1,2,7 / 8,0,3,11",
        "time,event,at risk / 5,1,2 / 8,0,1",
        "time,event,censoring time / 5,1,9 / 8,0,8",
        "time,event,last inspection / 5,1,2024-01-01 / 8,0,2024-01-05",
    ],
)
def test_a_plain_time_is_read_as_it_stands_whatever_is_beside_it(source):
    assert units(read(source)) == {5: 1, (8, inf): 1}


@pytest.mark.parametrize(
    "source",
    [
        "USUBJID,AVAL,CNSR / 01,5,0 / 02,8,2",
        "Number in State,State F or S,State End Time,Subset ID / 1,F,5,a / 1,S,8,a",
        "cycles,status,frequency (Hz) / 5,F,50 / 8,S,10",
        "hours,cause / 5,seal / 8,end of test",
    ],
)
def test_other_programs_records(source):
    assert units(read(source)) == {5: 1, (8, inf): 1}


def test_statistics_below_the_rows_are_no_units():
    source = "unit,hours / a,100 / b,200 / c,600 / Average,300 / Std dev,265"
    assert said(source).startswith("error: row 5, column 'unit'")
    assert units(read(source, "--drop-bad-rows")) == {100: 1, 200: 1, 600: 1}
    assert len(read("quality,hours / good,1 / average,2 / poor,3 / average,4").time) == 4


def test_times_in_several_units_draw_a_warning():
    assert "several units of time" in said("time,unit,status / 100,hours,F / 5,days,S")
