"""Dates mean the same on every machine and every day: zones, centuries, and a date given after a flag."""

import io
import re
import time

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxcensor as jc
from jaxcensor._reader.dates import Calendar
from jaxcensor._reader.faults import Faults
from jaxcensor._reader.sheet import Column


def read(*rows, **options):
    return jc.read(io.StringIO("start;end\n" + "".join(f"{start};{end}\n" for start, end in rows)), **options)


def warnings(notes):
    return " ".join(note for note in notes if note.startswith("warning: "))


def hours_until(text, starts, order=None):
    column, faults = Column("start", pa.array(starts)), Faults(np.arange(len(starts)) + 2)
    calendar = Calendar([column], faults, order)
    return ((calendar.as_of(text) - calendar.seconds(column)) / 3600).tolist(), faults.notes


@pytest.fixture(params=["UTC", "EST5EDT", "IST-5:30"])
def any_machine(request, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", request.param)
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("end", "hours"),
    [
        ("2024-01-02 12:00 GMT+3", 9),
        ("2024-01-02 12:00:00 UTC+03:00", 9),
        ("2024-01-02 12:00 (UTC-3:30)", 15.5),
        ("2024-01-02T12:00:00.000+0530", 6.5),
        ("2024-01-02T12:00:00-05", 17),
        ("2024-01-03+03:00", 21),
        ("Tue Jan 02 2024 12:00:00 GMT+0300 (Moscow Standard Time)", 9),
        ("Tue, 02 Jan 2024 12:00:00 -0500", 17),
        ("Tue Jan  2 12:00:00 EST 2024", 17),
        ("January 2, 2024 at 1:00 PM EDT", 17),
        ("2024-01-02 12:00 CET", 11),
        ("2024-01-02 12:00 CEST", 10),
        ("2024-01-02 12:00 Europe/Berlin", 11),
        ("2024-01-02T12:00+01:00[Europe/Berlin]", 11),
        ("02JAN2024:10:30:00 UTC", 10.5),
    ],
)
def test_zones_are_honoured(end, hours):
    data = read(("2024-01-02T00:00Z", end))
    assert (data.time.tolist(), warnings(data.notes)) == ([hours / 24], "")


@pytest.mark.parametrize(
    ("winter", "summer", "hours"),
    [("EST", "EDT", 23), ("CST", "CDT", 23), ("GMT", "BST", 23), ("US/Eastern", "ET", 23), ("IST", "IST", 24)],
)
def test_a_day_on_which_clocks_change(winter, summer, hours, any_machine):
    assert read((f"2024-03-09 12:00 {winter}", f"2024-03-10 12:00 {summer}")).time.tolist() == [hours / 24]


def test_a_frame_with_zones():
    start, end = (pd.to_datetime([day]).tz_localize("Europe/Berlin") for day in ("2024-03-31", "2024-04-01"))
    assert jc.read({"start": start, "end": end}).time.tolist() == [23 / 24]


@pytest.mark.parametrize("zone", ["IST", "CST", "BST", "XYZ", "China Standard Time"])
def test_an_ambiguous_zone_is_refused_where_it_matters(zone, any_machine):
    rows = [(f"2024-01-01 00:00 {zone}", f"2024-01-02 00:00 {zone}"), ("2024-01-01 00:00 UTC", "2024-01-03 00:00 UTC")]
    assert read(*rows).time.tolist() == [1, 2]
    with pytest.raises(ValueError, match=r"row 4, column 'end'.*ambiguous"):
        read(*rows, ("2024-01-01 00:00 UTC", f"2024-01-02 00:00 {zone}"))


def test_a_date_with_no_zone_takes_that_of_its_row():
    data = read(("2024-01-01", "2024-01-02 12:00+03:00"), ("2024-01-01", "2024-01-02 12:00 EST"))
    assert data.time.tolist() == [1.5, 1.5]
    assert re.search("row 2, column 'start'.*no zone", warnings(data.notes))


def test_an_hour_that_came_twice_is_pointed_out():
    data = read(("2024-10-27 00:00 UTC", "2024-10-27 02:30 Europe/Berlin"))
    assert data.time.tolist() == [0.5 / 24]
    assert re.search("row 2, column 'end'.*repeated", warnings(data.notes))


@pytest.mark.parametrize("end", ["2024-02-30", "2024-01-05 TBD", "2024-01-05 10:00 N/A", "31feb2024", "Jan 5 10:00"])
def test_what_is_no_date(end):
    with pytest.raises(ValueError, match=r"row 2, column 'end'.*not a date"):
        read(("2024-01-01", end))


@pytest.mark.parametrize(
    ("start", "end", "days", "warned"),
    [
        ("31/12/99", "2000-03-01", 61, False),
        ("31dec99", "01MAR00:12:00:00", 61.5, False),
        ("1 Jan 67", "1 Jan 77", 3653, True),
        ("Dec 31, 50", "1951-01-01", 1, True),
        ("2048-12-31", "01-Jan-49", 1, True),
    ],
)
def test_years_of_two_digits_follow_one_rule(start, end, days, warned):
    data = read((start, end))
    assert data.time.tolist() == [days]
    assert [note.startswith("warning") for note in data.notes if "1950 to 2049" in note] == [warned]


def test_a_short_year_that_may_come_first_is_pointed_out():
    assert "If it is first" in warnings(read(("23-01-05", "23-06-17"), ("23-02-01", "24-01-28")).notes)


def test_dates_of_stata_and_sas():
    assert read(("01jan2023", "02JAN2023:12:00:00"), ("1feb2023 06:00:00", "01Mar2023")).time.tolist() == [1.5, 27.75]


@pytest.mark.parametrize("text", ["2023-12-31", " 31/12/2023", "12/31/2023", "31 Dec 2023", "31dec2023"])
def test_as_of_is_the_start_of_its_day(text):
    assert hours_until(text, ["2023-01-01"]) == ([364 * 24], [])


def test_as_of_follows_the_order_of_the_columns():
    assert hours_until("01/02/2024", ["31/01/2024"])[0] == [24]
    assert hours_until("01/02/2024", ["12/31/2023"])[0] == [48]
    with pytest.raises(ValueError, match="--date-order dmy or --date-order mdy"):
        hours_until("01/02/2024", ["2024-01-01"])
    assert [hours_until("01/02/2024", ["2024-01-01"], order)[0] for order in ("dmy", "mdy")] == [[31 * 24], [24]]
    with pytest.raises(ValueError, match="not a date"):
        hours_until("today", ["2024-01-01"])


def test_as_of_follows_the_zone_of_the_columns():
    for zone in ("GMT+3", "IST", "Asia/Tokyo"):
        assert hours_until("2024-01-02", [f"2024-01-01 12:00 {zone}"]) == ([12], [])
    assert hours_until("2024-01-02 00:00Z", ["2024-01-01 12:00 GMT+3"]) == ([15], [])
    hours, notes = hours_until("2024-03-11", ["2024-03-10 00:00 EST", "2024-03-10 12:00 EDT"])
    assert (hours, "in EDT" in notes[0]) == ([23, 12], True)
    hours, notes = hours_until("2024-01-02 00:00 CET", ["2024-01-01"])
    assert (hours, "no zone" in warnings(notes)) == ([24], True)
    with pytest.raises(ValueError, match=r"row 2.*ambiguous"):
        hours_until("2024-01-02 00:00Z", ["2024-01-01 12:00 IST"])
    with pytest.raises(ValueError, match=r"--as-of.*ambiguous"):
        hours_until("2024-01-02 00:00 IST", ["2024-01-01 12:00Z"])
