"""Laws with an unknown shape, and the timed designs, from study files and the command line."""

import io

import jax
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxcensor as jc
from jaxcensor import designs, priors
from jaxcensor._analyses.sweep.description import definitions, describe
from jaxcensor._analyses.sweep.study import build_study
from jaxcensor._cli.main import main
from jaxcensor._cli.study_file import read_study
from tests.assertions import assert_close

GAMMAS, FLAG = {"shape": priors.Gamma(12, 8), "rate": priors.Gamma(6, 12)}, "shape=gamma(12, 8); rate=gamma(6, 12)"
STUDY = """
model = "weibull"
truth = [{ shape = [1.5, 2], b10 = 0.4 }, { shape = "gamma(12, 8)", rate = "gamma(6, 12)" }]
designs = [
    { family = "adaptive", removals = [[2, 0], [0, 2]], time = 0.5 },
    { family = "random_censoring", n = 9, distribution = "exponential(0.5)" },
    "inspection(9, [1, 2])",
]
targets = ["shape", "b10"]
estimators = ["mle", "balanced(0.5)"]
measures = ["mse", "bootstrap_coverage"]
resamples = 99
method = "nuts"
sampler = { draws = 500 }

[priors]
usual = "default"
haar = "right_haar"
text = "shape=gamma(12, 8); rate=gamma(6, 12)"
grid = { shape = "uniform(0.5, 4)", b10 = { family = "log_normal", mu = [-1, 0], sigma = 1 } }
"""


def test_a_study_file_says_what_python_does(tmp_path):
    (file := tmp_path / "study.toml").write_text(STUDY)
    grid = {"shape": dist.Uniform(0.5, 4.0), "b10": priors.LogNormal([-1, 0], 1)}
    ours = build_study(
        jc.parametric.weibull,
        truth=[{"shape": [1.5, 2], "b10": 0.4}, GAMMAS],
        designs=[
            designs.Adaptive([[2, 0], [0, 2]], 0.5),
            designs.RandomCensoring(9, dist.Exponential(0.5)),
            designs.Inspection(9, [1, 2]),
        ],
        priors={"usual": None, "haar": priors.RightHaar(), "text": GAMMAS, "grid": grid},
        targets=["shape", "b10"],
        estimators=["mle", jc.losses.Balanced(0.5)],
        measures=["mse", "bootstrap_coverage"],
        resamples=99,
        method="nuts",
        sampler={"draws": 500},
    )
    theirs = read_study(file).study
    assert (describe(theirs), definitions(theirs)) == (describe(ours), definitions(ours))
    assert [len(axis) for axis in (ours.designs, ours.truths, ours.priors)] == [4, 3, 5]
    assert [option.labels for option in ours.priors[-2:]] == [{"prior": "grid", "b10_mu": mu} for mu in (-1, 0)]
    assert describe(ours)["resamples"] == 99 and describe(ours)["sampler"]["draws"] == 500


def test_one_table_of_priors_on_the_parameters_is_one_prior(tmp_path):
    head = 'model = "weibull"\ntruth = { shape = 2, scale = 1 }\ndesigns = "complete(9)"\n'
    (file := tmp_path / "study.toml").write_text(head + '[priors]\nshape = "gamma(3, 2)"\nrate = "gamma(2, 4)"\n')
    (prior,) = read_study(file).study.priors
    assert prior.labels == {"prior": "shape=gamma(shape=3, rate=2); rate=gamma(shape=2, rate=4)"}


@pytest.mark.exhaustive
def test_risk_and_plan_commands(capsys):
    def table(*words):
        settings = "--model", "weibull", "--prior", FLAG, "--target", "shape", "--seed", "1", "--replicates", "500"
        assert main([*words, *settings, "--format", "csv"]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    test, truth, key = designs.Adaptive([2, 0, 0, 1] * 3, 0.5), {"shape": 1.5, "rate": 0.5}, jax.random.key(1)
    row = table("risk", "--design", f"adaptive({[2, 0, 0, 1] * 3}, 0.5)", "--truth", "shape=1.5,rate=0.5").iloc[0]
    found = jc.performance(jc.parametric.weibull, GAMMAS, test, "shape", truth, key=key, replicates=500)
    assert_close([row.risk, row.coverage, row.bias_mcse], [found.mse, found.coverage, found.mcse.bias], 1e-6)
    plans = table("plan", "--length", "1.0", "0.8", "--design", "type_i(n=size, time=2)")
    assert plans.design.tolist() == [f"type_i(n={n}, time=2)" for n in plans.units]
    assert plans.units.is_monotonic_increasing and (plans.achieved <= plans.length).all()
    assert (plans.achieved > 0.95 * plans.length).all()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["risk", "--model", "weibull", "--prior", FLAG, "--n", "9"], "--seed"),
        (["plan", "--model", "weibull", "--prior", FLAG, "--risk", "0.1"], "--seed"),
        (["plan", "--prior", "gamma(3, 2)", "--risk", "0.1", "--design", "complete(9)"], "the word size"),
        (["risk", "--model", "weibull", "--n", "9", "--seed", "1"], "the prior is improper"),
    ],
)
def test_a_command_that_cannot_run_says_why(words, message, capsys):
    assert main(words) == 2
    assert message in capsys.readouterr().err
