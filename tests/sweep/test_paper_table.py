"""The table as papers print it."""

import dataclasses
import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcensor as jc
from jaxcensor._analyses.sweep.measures import Measure, Score
from jaxcensor._analyses.sweep.result import Cells
from jaxcensor._analyses.sweep.study import build_study
from jaxcensor._cli.main import main

FORMATS = Path(__file__).parents[1] / "formats"
PRIORS = ["=vague", "grid(shape=1)", "grid(shape=2)"]


@pytest.fixture(scope="module")
def result():
    return jc.load_sweep(FORMATS / "sweep_v1_hybrid/run")


@pytest.fixture(scope="module")
def small():
    """Numbers set by hand. Along the last axis: the mean's MSE, coverage, a function's MSE, and the MLE's interval."""
    study = build_study(
        jc.Exponential(),
        truth={"rate": 1.0},
        designs=[jc.designs.Progressive([10] + [0] * 19), jc.designs.Complete(5)],
        priors={"a_1": jc.priors.Jeffreys(), "b": jc.priors.Gamma(1, 1)},
        estimators={"mean": "mean", "mine": lambda stats: 1.0},
        measures=["mse", "coverage"],
    )
    wald = Measure("wald_coverage", "mle", Score("covered", interval="wald"), "mean", None)
    value = np.array([[[0.123456, 0.95, 3, 0.9], [np.inf, 0.94, 3, 0.9]], [[-2e-9, 1, np.nan, 0.8]] * 2])[:, :, None]
    used, infinite = np.full(value.shape, 100), np.isinf(value).astype(int)
    used[0, 0, 0, 1], used[1, :, 0, 2] = 97, 0
    mcse = np.where(np.isfinite(value), np.where(value < 0, 1e-10, 0.00432), np.nan)
    study = dataclasses.replace(study, measures=[*study.measures, wald])
    return jc.SweepResult(study, Cells(value, mcse, used, infinite), 100)


def test_print(small):
    assert str(small.table()).splitlines() == [
        "                               a_1                   b",
        "                       -------------------  -------------------",
        "design                                mean                 mean             mine",
        "---------------------  -------------------  -------------------  ---------------",
        "progressive(10, 0*19)      0.1235 (0.0043)                 inf‡  3.0000 (0.0043)",
        "complete(5)            -2.00e-09 (1.0e-10)  -2.00e-09 (1.0e-10)       undefined†",
        "",
        "Simulated mse for rate, from 100 replicates; Monte Carlo errors in brackets.",
        "† Leaves out 100 of the replicates, which had no estimate.",
        "‡ Infinite in at least one replicate.",
    ]


def test_latex(small, tmp_path):
    text = small.table(["mse", "coverage"], prior="a_1").to_latex(tmp_path / "table.tex")
    assert (tmp_path / "table.tex").read_text() == text
    assert text.isascii()
    assert [" ".join(line.split()) for line in text.splitlines()[:11]] == [
        r"\begin{tabular}{lrrr}",
        r"\toprule",
        r"& \multicolumn{2}{c}{a\_1} & \\",
        r"\cmidrule(lr){2-3}",
        r"& \multicolumn{1}{c}{mean} & & \multicolumn{1}{c}{mine} \\",
        r"\cmidrule(lr){2-2} \cmidrule(lr){4-4}",
        r"design & mse & coverage & mse \\",
        r"\midrule",
        r"progressive(10, 0{*}19) & 0.1235 (0.0043) & 0.9500 (0.0043)$^{\dagger}$ & 3.0000 (0.0043) \\",
        r"complete(5) & $-2.00 \times 10^{-9}$ ($1.0 \times 10^{-10}$) & 1.0000 (0.0043) & undefined$^{\dagger}$ \\",
        r"\bottomrule",
    ]
    assert r"$^{\dagger}$ Leaves out 3 to 100 of the replicates" in text


def test_markdown_has_a_column_for_each_interval(small):
    lines = small.table(["coverage", "wald_coverage"]).to_markdown().splitlines()
    assert [[cell.strip() for cell in line.split("|")[1:-1]] for line in (lines[0], lines[2])] == [
        ["design", "a_1, coverage", "b, coverage", "mle, wald_coverage"],
        [r"progressive(10, 0\*19)", "0.9500 (0.0043)†", "0.9400 (0.0043)", "0.9000 (0.0043)"],
    ]
    assert lines[-1] == "† Leaves out 3 of the replicates, which had no estimate."


@pytest.mark.parametrize("cells", ["value", "mcse", "used", "note"])
def test_every_cell_is_that_of_the_long_table(result, cells):
    long = result.to_pandas()
    frame = result.table(list(long.measure.unique())).to_pandas(cells)
    assert frame.index.names == ["design", "truth"]
    assert frame.index[-1] == ("progressive(4, 0*5)", "rate=2")
    for row in long.assign(place=np.arange(len(long)) // (len(long) // len(frame))).itertuples():
        prior = row.prior if row.prior != "grid" else f"grid(shape={row.shape:g})"
        if row.estimator == "mle" and row.measure != "relative_efficiency":
            prior = ""
        estimator = "" if row.measure == "coverage" else row.estimator
        shown = frame[prior, estimator, "risk(entropy(1))" if row.measure == "risk" else row.measure].iloc[row.place]
        expected = getattr(row, cells)
        assert shown == (expected if cells == "note" else pytest.approx(expected, rel=1e-12, nan_ok=True))


def test_the_mle_stands_once_unless_it_is_compared_under_each_prior(result):
    columns = lambda measure: [column[:2] for column in result.table(measure).to_pandas().columns]
    assert columns("mse") == [*((prior, "mean") for prior in PRIORS), ("", "mle")]
    assert columns("relative_efficiency") == [(prior, name) for prior in PRIORS for name in ("mean", "mle")]
    assert columns("coverage") == [(prior, "") for prior in PRIORS]


def test_selection(result):
    frame = result.table("MSE", prior=["grid(shape=2)", "=vague"], estimator="mean").to_pandas()
    assert list(frame.columns) == [("grid(shape=2)", "mean", "mse"), ("=vague", "mean", "mse")]
    assert result.table(prior="grid", estimator="mean").to_pandas().shape == (6, 2)
    causes = jc.load_sweep(FORMATS / "sweep_v1_causes/run")
    assert list(causes.table(target="rate").to_pandas().index.unique("target")) == ["rate(cause=0)", "rate(cause=1)"]
    assert "mse for total_rate" in causes.table(target="total_rate").to_pandas().attrs["footnotes"][0]


def test_exact_values_have_no_brackets():
    frame = jc.load_sweep(FORMATS / "sweep_v1_exact/run").table(target="rate", estimator="mle").to_pandas()
    assert list(frame.iloc[:, 0]) == ["0.729504†", "2.0144†", "inf‡", "inf‡"]
    assert frame.attrs["footnotes"][1] == "† Leaves out 1.44% to 12% of the datasets, which had no estimate."


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"measure": "bias"}, "unknown measure in this sweep 'bias'.*mse, risk"),
        ({"measure": []}, "measure must be a name"),
        ({"prior": "gird"}, "Did you mean grid"),
        ({"target": jc.targets.Reliability(1.0)}, "target must be a name"),
        ({"estimator": "median"}, "unknown estimator"),
    ],
)
def test_bad_names(result, arguments, words):
    with pytest.raises(ValueError, match=words):
        result.table(**arguments)


def test_the_command(tmp_path, capsys):
    folder = shutil.copytree(FORMATS / "sweep_v1/run", tmp_path / "run")
    command = ["sweep", str(FORMATS / "sweep_v1/study.toml"), "--quiet", "--table", "bias", "mse", "--out"]
    table = jc.load_sweep(folder).table(["bias", "mse"])
    assert main([*command, str(folder)]) == 0
    assert capsys.readouterr().out == f"{table}\n"
    assert main([*command, str(folder), "--output", str(tmp_path / "table.tex")]) == 0
    assert (tmp_path / "table.tex").read_text() == table.to_latex()
    assert main([*command, str(folder), "--format", "csv"]) == 0
    wide = pd.read_csv(io.StringIO(capsys.readouterr().out), dtype=str)
    assert list(map(float, wide["grid(shape=3), mean, mse, mcse"])) == list(table.to_pandas("mcse").iloc[:, -1])
    assert main([*command, str(tmp_path / "new"), "--table", "mes"]) == 2
    assert "Did you mean mse" in capsys.readouterr().err
    assert not (tmp_path / "new").exists()
