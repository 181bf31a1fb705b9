"""``jaxcensor elicit``, and the saved prior in ``jaxcensor fit``."""

import json

import pytest

import jaxcensor as jc
from jaxcensor._cli.main import main
from tests.assertions import assert_allclose

HANDBOOK = ["elicit", "--belief", "quantile(mean_life, 0.5, 600)", "--belief", "quantile(mean_life, 0.05, 250)"]


def test_a_prior_is_fitted_saved_and_used(tmp_path, capsys):
    saved, data = tmp_path / "prior.json", tmp_path / "test.csv"
    assert main([*HANDBOOK, "--save", str(saved), "--format", "json"]) == 0
    output = capsys.readouterr()
    rows, prior = json.loads(output.out), jc.load_prior(saved)
    assert [(row["belief"], row["status"]) for row in rows] == [(f"P(mean_life <= {x})", "ok") for x in (600, 250)]
    assert_allclose([row["achieved"] for row in rows], [0.5, 0.05], rtol=1e-8)
    assert_allclose([prior.shape, prior.rate], [2.863055, 1522.5056], rtol=2e-7)
    assert "warning" not in output.err

    for exposure, warns in ((1909, False), (1e6, True)):
        data.write_text(f"failures,exposure\n2,{exposure}\n")
        assert main(["fit", str(data), "--prior", str(saved), "--format", "json"]) == 0
        output = capsys.readouterr()
        mean = next(row["mean"] for row in json.loads(output.out) if row["target"] == "rate")
        assert_allclose(mean, (prior.shape + 2) / (prior.rate + exposure))
        assert ("conflicts with the data" in output.err) == warns


@pytest.mark.slow
def test_a_miss_is_warned_of_and_plotted(tmp_path, capsys):
    more = ["--belief", "between(lifetime, 100, 2000, 0.8)", "--belief", "worth(3)", "--fix", "shape=3"]
    assert main([*HANDBOOK, *more, "--plot", str(tmp_path / "prior.svg")]) == 0
    output = capsys.readouterr()
    assert "beliefs_not_met" in output.out and "warning: No prior of this family" in output.err
    assert "80% between 100 and 2000" in (tmp_path / "prior.svg").read_text()


@pytest.mark.parametrize(
    "more, message",
    [
        (["--belief", "quantile(mean_life, 0.9, 300)"], "contradict"),
        (["--belief", "median(rate, 3)"], "unknown belief"),
        (["--belief", "mean(rate, [1, 2])"], "one number"),
        (["--belief", "mean(3, 3)"], "target must be"),
        (["--family", "gama"], "Did you mean gamma"),
        (["--fix", "shape"], "NAME=VALUE"),
        (["--fix", "size=2"], "unknown hyperparameter"),
    ],
)
def test_bad_input_exits_2(more, message, capsys):
    assert main([*HANDBOOK, *more]) == 2
    assert message in capsys.readouterr().err
