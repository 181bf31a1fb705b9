"""Event coding is read from words, flags and obvious names, and is never guessed."""

import io

import pytest

import jaxcensor as jc

TIMES = [5, 8, 12, 20]


def events(name, codes, **options):
    return jc.read({"time": TIMES, name: codes.split(",")}, **options).event.tolist()


@pytest.mark.parametrize(
    ("name", "codes", "options"),
    [
        ("event", "1,0,1,0", {}),
        ("Status", "Failed,censored,FAILURE.,Suspended", {}),
        ("state", "F,S,F,C", {}),
        ("cens", "failed,censored,failed,censored", {}),
        ("failed", "yes,no,Y,N", {}),
        ("event", "T,F,TRUE,false", {}),
        ("censored", "0,1,0,1", {}),
        ("censored", "F,T,F,T", {}),
        ("censored", "no,yes,no,yes", {}),
        ("censored", "failed,censored,failed,censored", {}),
        ("x", "1,0,1,0", {"event": "x"}),
        ("event", "0,1,0,1", {"censored": "event"}),
        ("x", "0,2,0,7", {"censored": "x"}),
        ("x", "0,1,0,2", {"censored": "x"}),
        ("status", "2,1,2,1", {"event": "status=2"}),
        ("status", "2.0,1,2,1", {"censored": "STATUS=1"}),
        ("status", "1,0,2,0", {"event": "status=1,2"}),
        ("result", "Kaputt,ok,kaputt,verkauft", {"event": "result=kaputt"}),
        ("mark", ",*,,*", {"censored": "mark=*"}),
        ("cause", "seal,,bearing,Censored", {}),
        ("cause", "C,none,S,suspended", {}),
        ("cause", "seal,OK,bearing,passed", {}),
        ("status", "1,0,2,0", {"cause": "status"}),
    ],
)
def test_codings_that_are_plain(name, codes, options):
    assert events(name, codes, **options) == [True, False, True, False]


@pytest.mark.parametrize(
    ("name", "codes", "options", "message"),
    [
        ("status", "2,1,2,1", {}, "--event status=VALUE"),
        ("status", "2,1,2,1", {"event": "status"}, "--event status=VALUE"),
        ("status", "2,1,2,1", {"censored": "status"}, "--event status=VALUE"),
        ("status", "0,1,2,1", {}, "not guessed"),
        ("status", "-1,1,-1,1", {}, "not guessed"),
        ("status", "A,B,A,B", {}, "not guessed"),
        ("cens", "1,0,1,0", {}, "not guessed"),
        ("event", "F,F,F,F", {}, "not guessed"),
        ("status", "failed,faild,censored,failed", {}, "row 3, column 'status'"),
        ("status", "1,,0,1", {}, "row 3, column 'status': the cell is empty"),
        ("status", "2,NA,1,1", {"event": "status=2"}, "row 3, column 'status'"),
        ("censored", "0,-2,0,1", {}, "row 3, column 'censored'"),
        ("status", "failed,ok,ok,ok", {"event": "status=faild"}, "never holds 'faild'"),
        ("d", "1,0,1,0", {}, "looks like a status"),
        ("d", "2,1,2,1", {}, "looks like a status"),
        ("type", "F,S,F,S", {}, "looks like a status"),
        ("vital status", "a,b,a,b", {}, "looks like a status"),
        ("event", "1,0,1,0", {"event": "evnt"}, "Did you mean event"),
        ("event", "1,0,1,0", {"event": "event", "censored": "event"}, "not both"),
    ],
)
def test_codings_that_are_not(name, codes, options, message):
    rows = "".join(f"{time},{code}\n" for time, code in zip(TIMES, codes.split(","), strict=True))
    with pytest.raises(ValueError, match=message):
        jc.read(io.StringIO(f"time,{name}\n{rows}"), **options)


def test_no_censoring_and_no_failures_are_ordinary():
    assert events("d", "1,0,1,0", ignore="d") == events("d", "1,0,1,0", by="d") == [True] * 4
    assert events("event", "0,0,0,0") == events("status", "1,1,1,1", event="status=2") == [False] * 4
    assert "all rows are failures" in jc.read({"time": TIMES}).notes[-1]


def test_a_plus_marks_a_censored_time():
    data = jc.read({"weeks": [5, "8+", "12", "20 +"]})
    assert (data.time.tolist(), data.event.tolist()) == (TIMES, [True, False, True, False])
    with pytest.raises(ValueError, match="marked as censored, in a row that says it failed"):
        jc.read({"time": ["5", "8+"], "event": [1, 1]})


def test_the_choices_are_shown():
    notes = jc.read({"Hours": TIMES, "Status": list("FSFS"), "Qty": [1, 2, 3, 4]}).notes
    assert notes == (
        "Read 4 rows: time from 'Hours', count from 'Qty', event from 'Status'.",
        "In column 'Status', failed: F; censored: S.",
    )


def test_doubtful_columns_are_not_chosen():
    with pytest.raises(ValueError, match="could each tell which units failed"):
        jc.read({"time": [1], "event": [1], "censored": [1]})
    with pytest.raises(ValueError, match="--count n or --ignore n"):
        jc.read({"time": [1], "event": [1], "n": [5]})


def test_causes_are_sorted_and_must_agree_with_the_events():
    data = jc.read({"time": TIMES, "cause": ["mode10", "", "mode2", "mode10"]})
    assert (data.causes, data.cause.tolist()) == (("mode2", "mode10"), [1, -1, 0, 1])
    clash = {"time": TIMES, "event": [1, 1, 0, 1], "cause": ["a", "none", "", "b"]}
    assert jc.read(clash).causes == ()
    assert any("--cause cause shows it" in note for note in jc.read(clash).notes)
    with pytest.raises(ValueError, match=r"row 1, column 'cause'.*--unknown-cause") as error:
        jc.read(clash, cause="cause")
    assert "--drop-bad-rows" not in str(error.value)
    assert jc.read(clash, unknown_cause="none").cause.tolist() == [0, -1, -1, 1]


@pytest.mark.parametrize("blank", ["", None, " ", "NA", "n/a", "-"])
def test_a_failure_with_an_empty_cause_is_of_unknown_cause(blank):
    columns = {"time": TIMES, "event": [1, 1, 0, 1], "cause": ["a", blank, blank, "b"], "count": [1, 3, 5, 2]}
    data = jc.read(columns | {"lot": list("xyyx")}, by="lot", drop_bad_rows=True)
    assert (data.causes, data.notes[-1]) == (("a", "b"), "3 failures are of unknown cause.")
    stats = data.stats(jc.CompetingRisks(2))
    assert (stats.failures.tolist(), stats.unknown.tolist(), stats.n.tolist()) == ([[1, 2], [0, 0]], [0, 3], [3, 8])


def test_labels_of_an_unknown_cause():
    columns = {"time": TIMES, "cause": ["Unknown", "", "?", "seal"]}
    warned = lambda data: [note.split()[-1] for note in data.notes if note.startswith("warning")]
    plain, named = jc.read(columns), jc.read(columns, unknown_cause=["unknown", "?"])
    assert (plain.causes, warned(plain)) == (("?", "seal", "Unknown"), ["'?'.", "Unknown."])
    assert plain.stats(jc.CompetingRisks(3)).unknown is None
    assert (named.event.tolist(), named.cause.tolist(), warned(named)) == ([1, 0, 1, 1], [-1, -1, -1, 0], [])
    codes = {"time": TIMES, "cause": [1, 99, 2, 0]}
    assert jc.read(codes, unknown_cause=99).notes[-1] == "1 failure is of unknown cause."
    assert "never holds '9'" in jc.read(codes, unknown_cause="9").notes[-1]
    with pytest.raises(ValueError, match="name one with --cause"):
        jc.read({"time": TIMES}, unknown_cause="?")


def test_withdrawals_counts_and_entries():
    data = jc.read({"time": [5, 8], "removed": [3, 0]})
    assert (data.time.tolist(), data.event.tolist(), data.count.tolist()) == ([5, 8, 5], [True, True, False], [1, 1, 3])
    with pytest.raises(ValueError, match="row 3, column 'entry': '12' is an entry after the exit"):
        jc.read(io.StringIO("time,entry\n11,5\n11,12\n"))
    with pytest.raises(ValueError, match=r"row 2, column 'count': '1\.5' is not a whole number"):
        jc.read(io.StringIO("time,count\n11,1.5\n"))
