"""Test plans against the NIST handbook, closed forms and SciPy; and the two commands."""

import json

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcensor as jc
from jaxcensor import designs, priors, targets
from jaxcensor._cli.main import main
from tests.assertions import assert_allclose, assert_close

MODEL, PRIOR = jc.Exponential(), priors.Gamma(3.0, 2.0)


def test_the_demonstration_tests_of_the_nist_handbook():
    shape, rate = np.array([2.863, 2.0, 2.0]), np.array([1522.46, 1400.0, 1400.0])
    test = jc.plan.demonstration(MODEL, priors.Gamma(shape, rate), requirement=[500, 600, 50], level=0.8, failures=2)
    assert_allclose(test.time, [1756.117, 1909.027, 0], atol=5e-4)
    assert_close(test.pass_probability, stats.nbinom(shape, rate / (rate + test.exposure)).cdf(2), 1e-9)


@pytest.mark.slow
def test_a_classical_demonstration_of_reliability():
    asked = {"requirement": 0.99, "level": 0.9, "failures": 1, "units": 20, "truth": {"rate": 1e-7}}
    test = jc.plan.demonstration(jc.Rayleigh(), priors.Gamma(1, 0), targets.Reliability(100.0), **asked)
    exposure = stats.chi2(4).ppf(0.9) / 2 * 100**2 / -np.log(0.99)
    expected = np.array([exposure, np.sqrt(exposure / 20), stats.poisson(1e-7 * exposure).cdf(1)])
    assert_close([test.exposure, test.time, test.pass_probability], expected, 1e-9)


@pytest.mark.slow
def test_a_demonstration_has_a_gradient():
    time = lambda life: (
        jc.plan.demonstration(MODEL, priors.Gamma(2, 1400), requirement=life, level=0.8, failures=2).time
    )
    assert_close(jax.grad(time)(600.0), stats.gamma(4).ppf(0.8), 1e-8)


def test_the_smallest_sample():
    """The risk is 3 / (n + 4)."""
    plan = jc.plan.smallest(MODEL, PRIOR, risk=[5.0, 0.2, 0.1001, 0.0999, 1e-9])
    assert plan.size.tolist() == [1, 11, 26, 27, 10**6]
    assert plan.status.tolist() == [0, 0, 0, 0, jc.Status.OUT_OF_REACH]
    assert_close(plan.achieved, 3 / (plan.design.n + 4), 1e-9)


def test_the_best_sample_under_a_cost():
    cost, n = np.array([1.0, 0.01, 0.0012, 1e-5, 3e-7]), np.arange(1, 5000)[:, None]
    plan = jc.plan.best(MODEL, PRIOR, cost=cost)
    assert plan.size.tolist() == (np.argmin(3 / (n + 4) + cost * n, 0) + 1).tolist()
    assert not plan.status.any()


def test_the_shortest_and_the_best_duration():
    risk = lambda time: jc.bayes_risk(MODEL, PRIOR, designs.TypeI(6, time))
    plan = jc.plan.smallest(MODEL, PRIOR, risk=[0.4, 0.29], vary="time", units=6)
    assert plan.status.tolist() == [0, jc.Status.OUT_OF_REACH]
    assert_close(risk(plan.size[0]), 0.4, 1e-7)
    times = jc.plan.best(MODEL, PRIOR, cost=0.1, vary="time", units=6).size * np.array([0.999, 1, 1.001])
    assert np.argmin(risk(times) + 0.1 * times) == 1


@pytest.mark.slow
def test_the_fewest_failures_for_an_interval_length():
    count = np.arange(1, 101)
    lengths = (stats.gamma(3 + count).ppf(0.975) - stats.gamma(3 + count).ppf(0.025)) * 1.5 / (3 + count)
    plan = jc.plan.smallest(MODEL, PRIOR, length=1.0, vary="failures", units=100)
    assert plan.design.failures == count[lengths <= 1][0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "one goal"),
        ({"risk": -1}, "risk must be positive"),
        ({"risk": 1, "vary": "time"}, "number of units"),
        ({"risk": 1, "vary": "cost"}, "unknown vary"),
        ({"risk": 1, "units": 5}, "units is what is sought"),
    ],
)
def test_bad_plans_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        jc.plan.smallest(MODEL, PRIOR, **settings)


def _rows(capsys, *words, status=0):
    assert main([*words, "--format", "json"]) == status
    return json.loads(capsys.readouterr().out)


def test_the_plan_command(capsys):
    rows = _rows(
        capsys, "plan", "--prior", "gamma(2, 1400)", "--demonstrate", "600", "--level", "0.8", "--failures", "0", "2"
    )
    assert_close(rows[1]["time"], 1909.027, 1e-6)
    rows = _rows(capsys, "plan", "--prior", "gamma(3, 2)", "--risk", "0.2", "0.01", "--most", "50", status=1)
    assert [(row["units"], row["status"]) for row in rows] == [(11, "ok"), (50, "out_of_reach")]


def test_the_risk_command(capsys, tmp_path):
    rows = _rows(capsys, "risk", "--prior", "gamma(3, 2)", "--n", "8", "26", "--plot", str(tmp_path / "risk.png"))
    assert_close([[row["risk"], row["limit"]] for row in rows], np.array([[0.25, 3], [0.1, 3]]), 1e-9)
    assert (tmp_path / "risk.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_risk_command_at_a_fixed_truth(capsys):
    (row,) = _rows(capsys, "risk", "--design", "type_ii(18, 11)", "--truth", "rate=2.5")
    assert_close([row["bias"], row["coverage"]], np.array([0.25, 0.95]), 1e-9)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["risk"], "give the test"),
        (["risk", "--n", "5"], "improper"),
        (["risk", "--n", "5", "--truth", "rate=fast"], "--truth must read like"),
        (["risk", "--n", "5", "--prior", "gamma([1, 2], 1)"], "one number"),
        (["plan", "--demonstrate", "600"], "no test can show this"),
        (["plan", "--demonstrate", "600", "--vary", "time"], "does not go with"),
    ],
)
def test_the_commands_refuse_bad_input(capsys, words, message):
    assert main(words) == 2
    assert message in capsys.readouterr().err
