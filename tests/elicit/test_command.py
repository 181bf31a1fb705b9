"""``jaxcensor elicit``, and the saved prior in ``jaxcensor fit``."""

import json

import numpy as np
import pytest
from scipy import special

import jaxcensor as jc
from jaxcensor._cli import elicit_families, options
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


@pytest.mark.exhaustive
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


WEIBULL = ["elicit", "--model", "weibull", "--belief", "quantile(b10, 0.1, 5e3)", "--belief", "quantile(b10, 0.9, 2e4)"]


@pytest.mark.exhaustive
def test_a_dictionary_is_fitted_plotted_saved_and_used(tmp_path, capsys):
    saved, picture = tmp_path / "prior.json", tmp_path / "prior.svg"
    more = ["--belief", "quantile(shape, 0.5, 2.5)", "--fix", "shape.sigma=0.3", "--plot", str(picture)]
    assert main([*WEIBULL, *more, "--save", str(saved), "--format", "json"]) == 0
    rows, prior = json.loads(capsys.readouterr().out), jc.load_prior(saved)
    assert rows[0]["prior"].startswith("shape=log_normal(mu=0.91629") and "; b10=log_normal(" in rows[0]["prior"]
    assert_allclose([prior["b10"].mu, prior["b10"].sigma], np.log([1e4, 2]) / [1, special.ndtri(0.9)], rtol=1e-8)
    assert "<svg" in picture.read_text()

    fit = ["fit", "example:shock_absorbers", "--model", "weibull", "--target", "shape", "--format", "json"]
    assert main([*fit, "--prior", str(saved)]) == 0
    shocks, weibull = jc.examples.load("shock_absorbers"), jc.parametric.weibull
    shape = jc.posterior(weibull, prior, weibull.summarize(shocks.time, shocks.event)).marginal("shape")
    assert_allclose(json.loads(capsys.readouterr().out)[0]["mean"], shape.mean(), rtol=1e-6)


@pytest.mark.exhaustive
def test_a_normal_part_is_saved(tmp_path):
    stated = ["--belief", "mean(mu, -2)", "--fix", "mu.scale=0.5", "--fix", "sigma=gamma(4, 4)"]
    assert main(["elicit", "--model", "lognormal", *stated, "--save", str(tmp_path / "prior.json")]) == 0
    prior = jc.load_prior(tmp_path / "prior.json")
    assert_allclose([prior["mu"].loc, prior["mu"].scale, prior["sigma"].shape], [-2, 0.5, 4], rtol=1e-8)


@pytest.mark.parametrize(
    "law, about, fixed, expected",
    [
        ("weibull", ["b10", "b10", "mean_life"], [], {"shape": "LogNormal", "b10": "LogNormal"}),
        ("weibull", ["b0.1"], ["b0.1.sigma=1"], {"shape": "LogNormal", "b0.1": "LogNormal"}),
        ("weibull", ["b10"], ["rate=gamma(2, 3)"], {"shape": "LogNormal", "rate": "LogNormal"}),
        ("gamma", ["reliability(5)", "lifetime"], [], {"shape": "LogNormal", "scale": "LogNormal"}),
        ("lognormal", ["mu"], [], {"mu": "Normal", "sigma": "LogNormal"}),
        ("lognormal", ["b50"], [], {"sigma": "LogNormal", "b50": "LogNormal"}),
        ("burr", ["b10"], [], {"shape": "LogNormal", "b10": "LogNormal"}),
    ],
)
def test_the_default_family_follows_the_beliefs(law, about, fixed, expected):
    beliefs = [options.parse("belief", f"mean({target}, 0.5)") for target in about]
    family, _ = elicit_families.parse(getattr(jc.parametric, law), None, fixed, beliefs)
    assert {name: kind.__name__ for name, kind in family.items()} == expected


@pytest.mark.parametrize(
    "more, message",
    [
        (["--family", "gamma"], "one family for each part"),
        (["--family", "shape=gama; b10=gamma"], "Did you mean gamma"),
        (["--family", "shape=gamma; size=gamma"], "with the keys shape, scale"),
        (["--fix", "shape=2"], "PART.NAME=VALUE"),
        (["--fix", "shape.size=2"], "unknown hyperparameter"),
        (["--fix", "size.sigma=2"], "unknown part"),
        (["--belief", "worth(3)"], "only a prior on a rate"),
    ],
)
def test_bad_input_under_a_law_exits_2(more, message, capsys):
    assert main([*WEIBULL, *more]) == 2
    assert message in capsys.readouterr().err
