"""Files as people keep them, from the command line to the right number. A rate is a mean under Jeffreys' prior.

two_failures.csv, late_entry.csv and unknown_cause.csv are with the tests of their models.
"""

import json
import shlex
import subprocess
import sys

import pytest

from tests.reading import INPUTS, advised, read

RATE = "--target", "rate"


def run(fit, name, flags="", status=0):
    rows, messages = fit(str(INPUTS / name), *RATE, *shlex.split(flags), status=status)
    return rows and rows[0], messages


@pytest.mark.parametrize(
    ("name", "flags", "words", "failures", "exposure"),
    [
        ("counting_process.csv", "--time tstop", None, 2, 38),
        ("weights.csv", "", "warning: column 'weight'", 10, 574),
        ("two_columns.csv", "", "error: columns", 3, 2520),
        ("warranty.csv", "", "error: columns", 17, 1442),
        ("still_running.csv", "--as-of 2023-12-31", None, 2, 877),
        ("durations.csv", "", None, 3, 100),
        ("merged_cause.xlsx", "", None, 4, 15),
    ],
)
def test_failures_and_exposure(fit, name, flags, words, failures, exposure):
    if words:
        flags += advised(run(fit, name, flags, status=2 * words.startswith("error"))[1], words)
    row, messages = run(fit, name, flags)
    assert (row["failures"], row["exposure"]) == (failures, exposure)
    assert row["mean"] == pytest.approx(failures / exposure, rel=1e-9)
    assert "was not used" not in messages


@pytest.mark.parametrize(
    ("name", "flags", "failures", "n", "rate"),
    [
        ("last_inspection.csv", "--time 'End Time'", 12, 20, 0.000562114),
        ("start_end.csv", "", 12, 20, 0.000562114),
        ("readout.csv", "--layout readout", 3, 40, 0.000194183),
        ("interval_codes.csv", "", 4, 5, 0.0786584),
    ],
)
def test_intervals(fit, name, flags, failures, n, rate):
    row, messages = run(fit, name, flags)
    assert (row["failures"], row["n"], f"{row['mean']:.6g}") == (failures, n, f"{rate:.6g}")
    assert ("warning: column 'y2'" in messages) == (name == "interval_codes.csv")


def test_the_unit_of_time_is_shown(fit):
    for name, flags, unit in [
        ("durations.csv", "", "read in hours"),
        ("warranty.csv", "--layout warranty", "Times are in months"),
        ("still_running.csv", "--as-of 2023-12-31", "Times are in days"),
    ]:
        assert unit in run(fit, name, flags)[1]


@pytest.mark.parametrize(
    ("name", "flags", "words"),
    [
        ("failure_at_zero.csv", "--model weibull", "row 2"),
        ("readout.csv", "", "--layout readout"),
        ("still_running.csv", "", "--as-of"),
        ("formula_placeholder.xlsx", "", "in cell B2 (also rows 3, 4, 5). Open and save the workbook first"),
        ("formula_cause.xlsx", "", "saved without its value, in cell B2"),
        ("error_cells.xlsx", "", "'#N/A' is a spreadsheet's error, in cell B3"),
    ],
)
def test_refusals(fit, name, flags, words):
    _, messages = run(fit, name, flags, status=2)
    assert words in messages and "--drop-bad-rows" not in messages and "summarize" not in messages


def test_a_merged_cause_is_that_of_each_row():
    data = read("merged_cause.xlsx")
    assert (data.causes, data.cause.tolist()) == (("crack", "wear"), [1, 1, 1, 0, -1])


@pytest.mark.exhaustive
def test_the_advice_on_single_precision_can_be_followed():
    def run(*flags):
        command = [sys.executable, "-m", "jaxcensor", "fit", "-", *RATE, "--format", "json", *flags]
        return subprocess.run(command, input="failures,exposure\n50000,7\n", capture_output=True, text=True, check=True)

    (row,) = json.loads(run(*advised(run("--precision", "float32").stderr, "float32 holds").split()).stdout)
    assert (row["status"], row["mean"]) == ("ok", pytest.approx(50000 / 7, rel=1e-9))


@pytest.mark.exhaustive
def test_the_advice_on_a_target_that_may_be_infinite_can_be_followed(fit):
    options = "example:leukaemia", "--by", "group", "--versus", "control", "--model", "loglogistic"
    flags = advised(fit(*options, "--target", "mean_life")[1], "compare a B-life")
    medians = {(row["group"], row["target"]): row["median"] for row in fit(*options, *flags.split())[0]}
    ratio = medians["6-MP", "life_quantile(0.5)"] / medians["control", "life_quantile(0.5)"]
    assert medians["6-MP", "ratio(life_quantile(0.5))"] == pytest.approx(ratio, rel=0.05)
