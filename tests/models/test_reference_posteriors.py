"""Every posterior, prior and prediction case of the four parametric papers."""

from collections import defaultdict

import numpy as np
import pytest

import jaxcensor as jc
from jaxcensor import losses
from tests.assertions import assert_allclose, assert_close
from tests.cases import as_generalized_f, batches, column, load, posterior_of, prior_of, stack, target_of

pytestmark = pytest.mark.core

LEVELS = {"q025": 0.025, "q500": 0.5, "q975": 0.975}
QUICK = ("-inverse_gamma", "-power", "-compound_gamma", "-conjugate", "koziol_green-independent_gamma", "-gamma-2")


def groups(section, *papers):
    return [
        pytest.param(paper, cases, id=name, marks=[pytest.mark.slow] * (not name.endswith(QUICK)))
        for paper in papers
        for name, cases in batches(paper, section).items()
    ]


def check_marginal(marginal, cases, *path):
    expected = np.stack([column(cases, *path, key) for key in LEVELS], -1)
    # The files leave out some quantiles of totals and shares of many causes.
    wanted = np.isfinite(expected).any()
    summary = marginal.summary(list(LEVELS.values()) if wanted else ())
    many = np.array(
        [
            np.sum(case.get("data", {}).get("failures", 0)) > 1e5 or case.get("data", {}).get("n", 0) > 1e5
            for case in cases
        ]
    )
    assert_close(summary.mean, column(cases, *path, "mean"), 1e-9, f"{path} mean")
    assert_close(summary.std.T**2, column(cases, *path, "var").T, np.where(many, 1e-7, 1e-9), f"{path} variance")
    if wanted:
        assert_close(summary.quantiles, expected, 1e-9, f"{path} quantiles", where=~np.isnan(expected))
    assert np.isin(summary.status, [jc.Status.OK, jc.Status.UNDERFLOW]).all()


@pytest.mark.exhaustive_except(
    "exponential-inverse_gamma",
    "exponential-power",
    "exponential-exponential",
    "rayleigh-compound_gamma",
    "rayleigh-generalized_f",
    "koziol_green-conjugate",
    "koziol_green-independent_gamma",
    "competing_risks-gamma-2",
    "competing_risks-independent_gamma-3",
)
@pytest.mark.parametrize(
    ("paper", "cases"), groups("posterior", "exponential", "rayleigh", "koziol_green", "competing_risks")
)
def test_moments_quantiles_and_evidence(paper, cases):
    post = posterior_of(paper, cases)
    for name in cases[0]["expect"]:
        check_marginal(post.marginal(target_of(name, column(cases, "expect", name, "t"))), cases, "expect", name)
    expected = np.where([case.get("prior_is_proper", True) for case in cases], column(cases, "log_evidence"), np.nan)
    assert_allclose(post.log_evidence, expected, rtol=1e-9, atol=1e-9, equal_nan=True)
    assert not post.status.any()


@pytest.mark.exhaustive_except("exponential-power")
@pytest.mark.parametrize(("paper", "cases"), groups("posterior", "exponential"))
def test_modes_shortest_intervals_and_losses(paper, cases):
    post = posterior_of(paper, cases)
    life = post.marginal("mean_life")
    assert_close(life.mode(), column(cases, "expect", "mean_life", "mode"), 1e-9, "mode")
    assert_close(np.transpose(life.hpd(0.95)), column(cases, "expect", "mean_life", "hpd95"), 1e-9, "hpd")
    for name, loss, key in (("mean_life", "Linex", "a"), ("rate", "Linex", "a"), ("mean_life", "Entropy", "q")):
        entry = lambda part: column(cases, "expect", name, loss.lower(), part)  # noqa: B023
        assert_close(
            post.marginal(name).estimate(getattr(losses, loss)(entry(key))), entry("value"), 1e-9, (name, loss)
        )


@pytest.mark.parametrize(("paper", "cases"), groups("prior", "rayleigh"))
def test_priors(paper, cases):
    prior = stack([prior_of(case["prior"]) for case in cases])
    check_marginal(jc.posterior(jc.Rayleigh(), prior).marginal("rate"), cases, "expect", "rate")
    assert_allclose(prior.log_prob(column(cases, "theta").T).T, column(cases, "log_density"), rtol=1e-11, atol=1e-11)


def predictions():
    groups = defaultdict(list)
    for case in map(as_generalized_f, load("rayleigh")["prediction"]):
        groups[f"{case['prior']['family']}-{case['design']['kind']}"].append(case)
    return [pytest.param(cases, id=name, marks=pytest.mark.slow) for name, cases in groups.items()]


def check_prediction(future, cases):
    check_marginal(future, cases, "expect")
    assert_close(future.cdf(column(cases, "y").T).T, column(cases, "cdf"), 1e-9, "cdf")
    assert_close(future.sf(column(cases, "y").T).T, column(cases, "survival"), 1e-9, "survival")


@pytest.mark.exhaustive_except("generalized_f-same_sample")
@pytest.mark.parametrize("cases", predictions())
def test_prediction(cases):
    units = [case["design"].get("n2") or case["design"]["n1"] - case["data"]["failures"] for case in cases]
    after = column(cases, "design", "last_failure") if "last_failure" in cases[0]["design"] else None
    check_prediction(
        posterior_of("rayleigh", cases).predictive(units, column(cases, "design", "k"), after=after), cases
    )


@pytest.mark.slow
def test_first_failure_takes_its_own_path():
    case = load("rayleigh")["prediction"][3]
    check_prediction(posterior_of("rayleigh", [case]).predictive(n=case["design"]["n2"]), [case])
