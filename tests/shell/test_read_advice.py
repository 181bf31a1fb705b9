"""Advice gives each plausible reading in words, and its flags read the file in that way. None corrupts the data."""

import pytest

from tests.reading import advised, inf, read, said, units

INSPECTED = {(0, 500): 3, (500, 1000): 5, (1000, 1500): 4, (1500, inf): 8}
STATUS = "time,status / 5,failed / 8,{} / 9,censored"
LIFE_TABLE = "time,failed,censored / 10,2,1 / 20,0,3 / 30,4,5"
SPANS = "start,end / 2,7 / 4,10"
DOUBTFUL_ENDS = "lower,upper,status / 2,5,F / 4,9,S"
DATES = "start,end,{} / 2024-01-01,2024-01-11,2024-01-05"

# The file, its flags, words of the advice, and the units that following it gives.
ADVICE = [
    ("weights.csv", "", "counts the units", {2: 5, 4: 3, 6: 2, (6, inf): 90}),
    ("weights.csv", "", "no bearing", {2: 1, 4: 1, 6: 1, (6, inf): 1}),
    ("readout.csv", "", "found at inspections", {(0, 100): 1, (200, 300): 1, (300, 400): 1, (400, inf): 37}),
    ("two_columns.csv", "", "unit of its own", {120: 1, 340: 1, 410: 1, (500, inf): 2, (650, inf): 1}),
    (
        "two_columns.csv",
        "--censored 'Time to suspension'",
        "unit of its own",
        {120: 1, 340: 1, 410: 1, (500, inf): 2, (650, inf): 1},
    ),
    ("Month,Sold,Feb,Mar / Jan,9,1,2 / Feb,5,,1", "", "is a shipment", {1: 2, 2: 2, (2, inf): 6, (1, inf): 4}),
    ("interval_codes.csv", "", "If that is so", {5: 1, (8, inf): 1, (12, 15): 1, 20: 1, (3, 6): 1}),
    ("interval_codes.csv", "", "if not", {5: 1, (8, inf): 1, (12, inf): 1, 20: 1, (3, inf): 1}),
    ("time,censored,back / 5,0, / 8,1, / 3,2,6", "", "their other end", {5: 1, (8, inf): 1, (3, 6): 1}),
    ("time,status,seen / 5,exact, / 8,interval,6", "", "their other end", {5: 1, (6, 8): 1}),
    ("start_end.csv", "--time End", "came after", INSPECTED),
    (SPANS, "", "between the two", {(2, 7): 1, (4, 10): 1}),
    (SPANS, "", "clock readings", {5: 1, 6: 1}),
    (SPANS, "", "ages at entry", {("from 2", 7): 1, ("from 4", 10): 1}),
    ("start,end / 2,7 / 4,", "", "between the two", {(2, 7): 1, (4, inf): 1}),
    (DOUBTFUL_ENDS, "", "working at 'upper'", {(2, 5): 1, (9, inf): 1}),
    (DOUBTFUL_ENDS, "", "working at 'lower'", {(2, 5): 1, (4, inf): 1}),
    (DOUBTFUL_ENDS, "", "failed between", {(2, 5): 1, (4, 9): 1}),
    (STATUS.format("sold"), "", "had not failed", {5: 1, (8, inf): 1, (9, inf): 1}),
    (STATUS.format("burst"), "", "at that time", {5: 1, 8: 1, (9, inf): 1}),
    (STATUS.format("left"), "", "unknown time before", {5: 1, (0, 8): 1, (9, inf): 1}),
    (STATUS.format("burst"), "--censored status", "at that time", {5: 1, 8: 1, (9, inf): 1}),
    (STATUS.format("left"), "--event status=failed", "had failed by", {5: 1, (0, 8): 1, (9, inf): 1}),
    ("time,censored / 5,0 / 8,-1 / 9,1", "", "had not failed", {5: 1, (8, inf): 1, (9, inf): 1}),
    ("time,censored / 5,0 / 8,-1", "", "unknown time before", {5: 1, (0, 8): 1}),
    ("time,status / 5,failed / 8, / 9,NA", "", "had not failed", {5: 1, (8, inf): 1, (9, inf): 1}),
    ("time,suspended / 5, / 8,yes", "", "these units failed", {5: 1, (8, inf): 1}),
    ("time,status / 5,open / 8,closed", "", "does not tell", {5: 1, 8: 1}),
    ("time,failed / 5,2 / 8,3", "", "counts the failures", {5: 2, 8: 3}),
    ("time,failed / 5,12 / 8,30", "", "count the failures", {5: 12, 8: 30}),
    ("time,deaths / 5,2 / 8,3", "", "counts the failures", {5: 2, 8: 3}),
    ("time,d / 5,1 / 8,0", "", "every row is a failure", {5: 1, 8: 1}),
    ("time,censored / 5,0 / 0,12 / 0,30", "", "--layout", {5: 1, (12, inf): 1, (30, inf): 1}),
    (LIFE_TABLE, "", "very times", {10: 2, 30: 4, (10, inf): 1, (20, inf): 3, (30, inf): 5}),
    (LIFE_TABLE, "", "at inspections", {(0, 10): 2, (20, 30): 4, (10, inf): 1, (20, inf): 3, (30, inf): 5}),
    ("time,n.risk,n.event,n.censor / 1,5,1,0 / 2,4,2,2", "", "very times", {1: 1, 2: 2, (2, inf): 2}),
    ("time,n,event / 5,9,1 / 8,3,0", "", "may count", {5: 9, (8, inf): 3}),
    ("time,n,event / 5,9,1 / 8,3,0", "", "units at risk", {(0, 5): 1, (5, inf): 5, (8, inf): 3}),
    ("time,event,frequency / 5,1,49.9 / 8,0,50.1", "", "is no count", {5: 1, (8, inf): 1}),
    ("entry,time,event / 1,5,1 / 2,8,0 / 3,2,1", "", "is no age at entry", {5: 1, (8, inf): 1, 2: 1}),
    ("time,event,removed / 5,1,2024-01-02 / 8,0,2024-03-04", "", "is no count", {5: 1, (8, inf): 1}),
    ("entry,exit,time,event / 70,75,5,1", "", "age at exit", {("from 70", 75): 1}),
    ("time,event,age at start / 5,1,2 / 8,0,3", "", "under observation", {("from 2", 5): 1, ("from 3", (8, inf)): 1}),
    ("time,event,checked at (hours) / 5,1,2 / 8,0,3", "", "seen working", {(2, 5): 1, (8, inf): 1}),
    ("time,time2,event / 2,5,1 / 3,8,0", "", "is the exit", {("from 2", 5): 1, ("from 3", (8, inf)): 1}),
    ("time,time2,event / 2,5,1 / 3,8,0", "", "came between", {(2, 5): 1, (3, inf): 1}),
    ("time,cycles,event / 2,50,1 / 30,8,0", "", "is the lifetime", {50: 1, (8, inf): 1}),
    ("time,event,survivors / 2,1,4 / 3,1,0", "", "withdrawn", {2: 1, 3: 1, (2, inf): 4}),
    ("time,tstart,tstop,status / 9,0,4,0 / 9,4,9,1", "", "If they are", {(4, inf): 1, ("from 4", 9): 1}),
    ("start,end,hours / 2024-01-01,2024-01-11,37", "", "is the lifetime", {37: 1}),
    ("failures,suspensions,entry / 5,8,2", "--layout columns", "no bearing", {5: 1, (8, inf): 1}),
    ("hours,qty,failed / 168,77,0 / 500,77,0 / 900,77,1", "", "at inspections", {(500, 900): 1, (900, inf): 76}),
    ("hours,devices,failed / 168,77,0 / 500,77,1 / 900,76,0", "", "at inspections", {(168, 500): 1, (900, inf): 76}),
    ("Hours,Sample Size,Rejects / 5,77,1 / 9,76,2", "", "at inspections", {(0, 5): 1, (5, 9): 2, (9, inf): 74}),
    ("hours,survivors,failed / 5,39,1 / 9,37,2", "", "at inspections", {(0, 5): 1, (5, 9): 2, (9, inf): 37}),
    ("hours,failed,survived / 1,1,0 / 2,1,0 / 3,0,12", "", "very times", {1: 1, 2: 1, (3, inf): 12}),
    ("age,lx,dx / 0,100,10 / 1,90,20", "--layout readout", "life table", {(0, 1): 10, (1, 2): 20, (2, inf): 70}),
    (
        "age,at risk,deaths / 60,9,2 / 61,7,0 / 62,7,0",
        "--layout readout",
        "life table",
        {("from 60", (60, 61)): 2, ("from 60", (63, inf)): 7},
    ),
    ("age,followup,status / 61,10,1 / 45,20,0", "", "is the lifetime", {10: 1, (20, inf): 1}),
    ("age,wait,status / 61,10,1 / 45,20,0 / 70,80,1", "", "is the lifetime", {10: 1, (20, inf): 1, 80: 1}),
    ("entry,exit,time,death / 2,15,13,1", "", "is the lifetime", {("from 2", 15): 1}),
    ("start,end,last seen / 2024-01-01,,2024-01-09", "", "last seen working", {(8, inf): 1}),
    (DATES.format("checked"), "", "seen working", {(4, 10): 1}),
    (DATES.format("observed since"), "", "under observation", {("from 4", 10): 1}),
    ("time,event / 5,1 / 6,0 / x,1 / 8,1", "", "leave such rows out", {5: 1, (6, inf): 1, 8: 1}),
]


@pytest.mark.parametrize(("source", "flags", "words", "expected"), ADVICE)
def test_following_the_advice_gives_the_reading_that_it_names(source, flags, words, expected):
    assert units(read(source, f"{flags} {advised(said(source, flags), words)}")) == expected


# Advice that leaves a part to the user: the file, its flags, the advice, and what the user makes of it.
TEMPLATES = [
    (
        "still_running.csv",
        "",
        "--as-of with the DATE",
        "--as-of 2023-12-31",
        {100: 1, 200: 1, (364, inf): 1, (213, inf): 1},
    ),
    (
        "start,end / 2,7 / 4,",
        "",
        "--end end --as-of READING",
        "--start start --end end --as-of 10",
        {5: 1, (6, inf): 1},
    ),
    ("time,status / 5,2 / 8,1", "", "--event status=VALUE", "--event status=2", {5: 1, (8, inf): 1}),
    ("time,status / 5,1 / 8,2 / 9,0", "", "--left-censored VALUE", "--left-censored 2", {5: 1, (0, 8): 1, (9, inf): 1}),
    ("time,d / 5,1 / 8,0", "", "--censored d[=VALUE]", "--censored d", {(5, inf): 1, 8: 1}),
    (
        "time,event,type / 5,1,left censored / 8,1,exact",
        "",
        "--censored type[=VALUE]",
        "--censored type",
        {(0, 5): 1, 8: 1},
    ),
    ("time,status,x / 5,exact,1 / 8,interval,9", "", "--lower or --upper", "--upper x", {5: 1, (8, 9): 1}),
    ("time,since / 2024-01-09,2024-01-01", "", "--start COL --end time", "--start since --end time", {8: 1}),
    ("hours,result / 5,F / 8,P", "", "--event result=VALUE", "--event result=F", {5: 1, (8, inf): 1}),
    ("time,etype / 5,1 / 8,0 / 9,2", "", "--event etype=VALUE", "--event etype=1,2", {5: 1, (8, inf): 1, 9: 1}),
    ("start,end / 2024-01-01,2099-12-31", "", "--as-of DATE", "--as-of 2024-01-09", {(8, inf): 1}),
    (
        "lot,hours,qty,failed / A,9,7,0 / B,9,7,1",
        "",
        "--layout readout --by COL",
        "--layout readout --by lot",
        {(0, 9): 1, (9, inf): 13},
    ),
    ("hours,days / 5,7", "", "pick one with --time", "--time days", {7: 1}),
    ("time,event,censored / 5,1,1", "", "pick one with --event or --censored", "--censored censored", {(5, inf): 1}),
    (
        "time,b,fail / 5,9,2",
        "--layout readout",
        "name one with --n",
        "--layout readout --n b",
        {(0, 5): 2, (5, inf): 7},
    ),
    (
        "Month,Date,Sold,Mar / Jan,Feb,9,2",
        "--layout warranty",
        "pick one with --start",
        "--layout warranty --start Date",
        {1: 2, (1, inf): 7},
    ),
    (
        "start,end,scrapped,status / 2024-01-01,2024-01-03,2024-01-09,S",
        "",
        "give --end scrapped",
        "--end scrapped",
        {(8, inf): 1},
    ),
    ("time / 1,5", "", "--decimal comma", "--decimal comma", {1.5: 1}),
    ("time,used / a,5 / b,8", "", "--time COL", "--time used", {5: 1, 8: 1}),
    ("a,b / 2,5 / 3,", "--lower a", "both --lower and --upper", "--lower a --upper b", {(2, 5): 1, (3, inf): 1}),
    (
        "x,y / 2,5",
        "--layout columns",
        "with --failures",
        "--layout columns --failures x --censored y",
        {2: 1, (5, inf): 1},
    ),
    (
        "lot,time,n,fail / a,5,3,1 / b,5,4,2",
        "--layout readout",
        "--by COL",
        "--layout readout --by lot",
        {(0, 5): 3, (5, inf): 4},
    ),
    (
        "Month,Out,Feb / Jan,9,2",
        "--layout warranty",
        "with --count",
        "--layout warranty --count Out",
        {1: 2, (1, inf): 7},
    ),
]


@pytest.mark.parametrize(("source", "flags", "template", "followed", "expected"), TEMPLATES)
def test_advice_that_leaves_a_choice(source, flags, template, followed, expected):
    assert template in said(source, flags)
    assert units(read(source, followed)) == expected


def test_advice_that_asks_for_a_change_to_the_file():
    assert "--left-censored VALUE" in said("time,event,left censored / 5,1,1 / 8,0,0 / 9,1,0")
    assert units(read("time,event / 5,2 / 8,0 / 9,1", "--left-censored 2")) == {(0, 5): 1, (8, inf): 1, 9: 1}
    truncated = said("time,event,right truncation / 5,1,9 / 8,1,9")
    assert "no model here" in truncated and "--upper" not in truncated and "--entry" not in truncated


def test_advice_on_summaries_causes_and_labels():
    counts = "hours,deaths / 50,2 / 80,3"
    assert "--failures deaths --exposure COL" in said(counts)
    assert read(counts, "--failures deaths --exposure hours").exposure.tolist() == [50, 80]
    second = "failures,exposure,running hours / 1,10,7"
    assert read(second, advised(said(second), "total time")).exposure.tolist() == [7]
    shared = "cause,failures,exposure / a,1,10 / b,2,10"
    assert read(shared, advised(said(shared), "share it")).groups == ("a", "b")
    assert read(shared, advised(said(shared), "own units")).groups == ("all",)
    clash = "time,event,cause / 1,1,none / 2,1,seal / 3,0,"
    assert read(clash, advised(said(clash, "--cause cause"), "not known")).cause.tolist() == [-1, 0, -1]
    assert read(clash, advised(said(clash, "--by cause"), "each cause") + " --unknown-cause none").causes == ("seal",)
    lots = "lot,hours,n,failed / A,1,40,1 / A,2,39,0 / B,3,30,2 / B,4,28,1"
    by_lot = read(lots, f"--layout readout {advised(said(lots, '--layout readout'), 'several tests')}")
    assert by_lot.total(by_lot.count).tolist() == [40, 30]
    slip = "time,lot / 1,Pump / 2,pump"
    assert read(slip, f"--by lot {advised(said(slip, '--by lot'), 'form')}").groups == ("Pump",)


@pytest.mark.parametrize(
    ("source", "flags", "wrong"),
    [
        ("start_end.csv", "--entry Start --time End", "--entry"),
        ("readout.csv", "", "--count"),
        ("Time,at risk,fail / 100,40,1 / 200,30,0 / 300,20,1", "", "--count"),
        ("hours,inspected,cracked / 4,39,0 / 10,53,4 / 14,33,2", "", "--count"),
        ("two_columns.csv", "", "--censored"),
        ("time,censoring time / 120,500 / 340,200", "", "--censored"),
        ("start,end / ,7 / 4,", "", "--entry"),
        ("formula_cause.xlsx", "", "--ignore"),
        ("error_cells.xlsx", "", "--ignore"),
        ("time,event / 5,1 / 8,0 / 9,", "", "--ignore"),
    ],
)
def test_a_flag_that_would_corrupt_the_data_is_not_offered(source, flags, wrong):
    message = said(source, flags)
    assert message.startswith("error") and wrong not in message


@pytest.mark.parametrize(
    ("source", "flags", "row"),
    [
        ("still_running.csv", "", 3),
        ("start,end / 2024-01-01,2024-02-01 / 2024-01-01,2024-03-01 / 2024-01-01,still running", "", 4),
        ("start_end.csv", "--entry Start --time End", 5),
        ("id,time / a,5 / b,6 / c,7 / d,", "", 5),
        ("time / 5 / 6 / 7 / inf", "", 5),
        ("time / 5 / 6 / 7 / passed", "", 5),
        ("time / 5 / 6 / 7 / 8*", "", 5),
        ("time / 5 / 6 / 7 / 36:15", "", 5),
        ("start,end / 1:00,2:00 / 1:00,3:00 / 23:00,1:00", "--start start --end end", 4),
        ("time / 5 / 6 / 7 / <3", "", 5),
        ("time / 5 / 6 / 7 / 3-4", "", 5),
        ("start,end / 2024-01-01,2024-02-01 / 2024-01-01,2024-03-01 / 2024-01-01,9999-12-31", "", 4),
        ("start,end / 2024-01-01,2024-02-01 / 2024-01-01,2024-03-01 / 2024-01-01,not yet", "", 4),
        ("time,event / 5,1 / 6,1 / 7,0 / 7,0 / running,0", "", 6),
        ("time,event / 5,1 / 6,1 / 7,1 / ,0", "", 5),
        ("time,event / 5,1 / 6,1 / 7,0 / 7,0 / 7,0 / ,0 / ,0", "", 7),
        ("time,event,count / 5,1,1 / 6,1,1 / 7,0,1 / x,0,900", "", 5),
        ("time,event / 5,0 / 6,0 / 7,0 / x,1", "", 5),
        ("time,event / 5,1 / 6,1 / 7,1 / 8,", "", 5),
        ("time,status / 5,F / 6,F / 7,S / 8,removed", "", 5),
        ("time,event / 5,1 / 6,0 / 7 h,1 / 8 h,0 / 9 h,1", "", 4),
        ("time,event,count / 5,1,1 / 6,0,1 / x,1,1 / 8,0,y / 9,1,z", "", 5),
        ("lower,upper / 1,2 / 2,3 / 3,4 / 4,-1", "", 5),
        ("lower,upper / 1,2 / 2,3 / 3,4 / 4,0", "", 5),
        ("lower,upper / 1,2 / 2,3 / 3,4 / 4,#N/A", "", 5),
        ("entry,time / 1,2 / 2,3 / 3,4 / ,5", "--entry entry", 5),
        ("time,event,cause / 1,1,a / 2,1,b / 3,1,a / 4,1,none", "--cause cause", 5),
        ("time,event,cause / 1,1,a / 2,1,b / 3,1,a / 4,1,#N/A", "--cause cause", 5),
        ("time,event,cause / 1,1,a / 2,1,b / 3,1,a / 4,1,", "--by cause", 5),
    ],
)
def test_survivors_open_ends_unknown_causes_and_most_of_a_file_are_not_for_dropping(source, flags, row):
    message = said(source, flags)
    assert message.startswith(f"error: row {row},") and "--drop-bad-rows" not in message
    assert said(source, f"{flags} --drop-bad-rows").startswith("warning")


@pytest.mark.parametrize("source", ["time,censored / 120,500 / 340,650", "time,censored / 120,0 / 340,2.5"])
@pytest.mark.parametrize("flags", ["", "--censored censored"])
def test_a_censoring_column_that_holds_times_is_no_flag(source, flags):
    message = said(source, flags)
    assert message.startswith("error") and "--layout columns" in message


def test_codes_of_censoring_stay_codes():
    assert units(read("time,censored / 5,0 / 8,99")) == units(read("time,censored / 5,0 / 8,8")) == {5: 1, (8, inf): 1}
    assert units(read("time,censored / 5,2 / 8,2")) == {(5, inf): 1, (8, inf): 1}
