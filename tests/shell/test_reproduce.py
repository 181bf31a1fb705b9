"""The reproductions against the exact values of the reference files, and their verdicts."""

import io
import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxcensor._cli.main import main
from jaxcensor._cli.reproduce import cell
from tests.assertions import assert_close
from tests.cases import load

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("figures")


@pytest.fixture(scope="module")
def table(folder):
    command = [sys.executable, "-m", "jaxcensor", "reproduce", "--format", "csv", "--figures", str(folder)]
    return (
        pd.read_csv(io.BytesIO(subprocess.check_output(command)))
        .set_index(["paper", "place"])
        .sort_index(kind="stable")
    )


@slow
def test_every_cell_is_explained_and_every_figure_drawn(table, folder):
    assert cell.UNEXPLAINED not in set(table.verdict)
    unknown = table[table.verdict == cell.OPEN].groupby("row").size().to_dict()
    assert unknown == {"y=6.5": 2, "y=7": 2, "y=7.5": 2, "y=8": 2, "U(alpha,beta)": 4, "E": 1}
    assert len(list(folder.glob("*.png"))) == 6


@slow
def test_shalabys_example(table):
    ours = table.loc["exponential", "table"]
    exact = {row["row"]: row["cells"] for row in load("exponential")["published"]["table"]}
    assert_close(ours.computed, [exact[row.row][row.quantity]["exact"] for row in ours.itertuples()], 1e-7)
    assert (ours.verdict == cell.AGREES).sum() == 31


@slow
@pytest.mark.parametrize("number", [2, 3, 4, 5, 6, 8, 9])
def test_the_rayleigh_tables(table, number):
    rows, place = load("rayleigh")["published"][f"table{number}"]["rows"], 2 if number in (4, 5, 6) else 1
    exact = [values[place] for row in rows for values in row.values() if isinstance(values, list)]
    assert_close(np.sort(table.loc["rayleigh", f"table {number}"].computed), np.sort(exact), 1e-5)


@slow
def test_the_simulated_tables(table):
    cells = load("koziol_green")["published"]["cells"]
    modes = pd.DataFrame([row[name]["posterior_mode"] for name in ("rate", "censoring_odds") for row in cells])
    ours = table.loc["koziol-green", "section 4"].computed.to_numpy()
    assert (np.abs(ours - modes.exact) < 4 * modes.mcse_5000 / 10**0.5).all()
    for number in (1, 2):
        reruns = pd.DataFrame(load("empirical_bayes")["published"][f"table{number}"])
        ours = table.loc["empirical-bayes", f"table {number}"].query("quantity == 'regret'").computed.to_numpy()
        assert (np.abs(ours - reruns.rerun) < 4 * np.hypot(reruns.mcse, reruns.sd_of_200_replicates / 5**0.5)).all()


@pytest.mark.parametrize(
    ("computed", "known", "verdict"),
    [
        (1.005, {"slack": 0.01}, cell.AGREES),
        (1.3, {"noise": 0.1}, cell.NOISE),
        (1.5, {"noise": 0.1}, cell.UNEXPLAINED),
        (0.5, {"fault": cell.Fault("formula", cell.near(0.5), replayed=1.0)}, cell.MISPRINT),
        (0.6, {"fault": cell.Fault("formula", cell.near(0.5), replayed=1.0)}, cell.UNEXPLAINED),
        (0.5, {"fault": cell.Fault("formula", cell.near(0.5), replayed=1.2)}, cell.UNEXPLAINED),
        (0.5, {"fault": cell.Fault("formula", cell.near(0.5), replayed=math.nan)}, cell.UNEXPLAINED),
        (0.9, {"fault": cell.Fault("biased", cell.below(1.0, 0.1, 0.2))}, cell.MISPRINT),
        (0.9, {"fault": cell.Fault("high", cell.below(1.0, 0.1, 0.2), understood=False), "noise": 0.1}, cell.OPEN),
        (0.8, {"fault": cell.Fault("biased", cell.below(1.0, 0.1, 0.2)), "noise": 0.1}, cell.UNEXPLAINED),
        (1.0, {"fault": cell.Fault("biased", cell.below(1.0, 0.1, 0.2))}, cell.UNEXPLAINED),
        (math.nan, {"fault": cell.Fault("formula", cell.near(0.5), replayed=1.0)}, cell.UNEXPLAINED),
    ],
)
def test_verdicts(computed, known, verdict):
    assert cell.Cell("", "", "", 1.0, computed, **known).judged()[0] == verdict


def test_a_misspelt_paper_gets_the_nearest(capsys):
    assert main(["reproduce", "raleigh"]) == 2
    assert "Did you mean rayleigh?" in capsys.readouterr().err
