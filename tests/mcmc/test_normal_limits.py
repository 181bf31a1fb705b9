import jax
import numpy as np
import pytest
from scipy import stats

import jaxcensor as jc
from jaxcensor import asymptotics, designs, priors, targets
from tests.assertions import assert_allclose
from tests.cases import column, load, prior_of, target_of

ONE = designs.Complete(1)


@pytest.mark.parametrize("name", ["rate", "mean_life", "reliability", "censoring_odds", "failure_probability"])
def test_koziol_green_reference(name):
    cases, model = load("koziol_green")["information"], jc.KoziolGreen()
    params = {name: column(cases, name) for name in model.parameters}
    variance = asymptotics.variance(model, params, ONE, target_of(name, column(cases, "t")))
    assert_allclose(variance, column(cases, "asymptotic_variance", name), rtol=1e-9)


@pytest.mark.parametrize("case", load("competing_risks")["asymptotic"], ids=lambda case: str(case["rates"]))
def test_competing_risks_reference(case):
    model, params = jc.CompetingRisks(len(case["rates"])), {"rate": case["rates"]}
    design = ONE if case["censoring_time"] is None else designs.TypeI(1, case["censoring_time"])
    expected = dict(case["covariance"])
    process = asymptotics.reliability_process(model, params, design, case["times"])
    assert_allclose(process[0], expected.pop("reliability_process_cause_0"), rtol=1e-9)
    whole, start = asymptotics.covariance(model, params, design, [target_of(name) for name in expected]), 0
    for block in map(np.atleast_2d, expected.values()):
        rows, start = slice(start, start + len(block)), start + len(block)
        assert_allclose(whole[rows, rows], block, rtol=1e-9, atol=1e-13 * block.min(where=block > 0, initial=1))
    assert start == len(whole)


@pytest.mark.exhaustive
def test_the_constant_band_has_the_reference_coverage():
    size, rng = 10_000, np.random.default_rng(1)
    for case in load("competing_risks")["band"]:
        rates, n, cause = np.array(case["rates"]), case["design"]["n"], case["cause"]
        data = jc.Stats(rng.multinomial(n, rates / rates.sum(), size), rng.gamma(n, 1 / rates.sum(), size))
        t = np.arange(1, 161)[:, None] * 0.05 / rates[cause]
        lower, upper = asymptotics.band(
            jc.posterior(jc.CompetingRisks(3), prior_of(case["prior"]), data), t, case["level"]
        )
        truth = np.exp(-rates[cause] * t)
        coverage = np.all((np.asarray(lower)[..., cause] <= truth) & (truth <= np.asarray(upper)[..., cause]), 0).mean()
        assert abs(coverage - case["coverage"]) < 4 * np.hypot(case["mcse"], (coverage * (1 - coverage) / size) ** 0.5)


def test_no_band_is_called_simultaneous_with_an_unknown_shape():
    weibull = jc.parametric.weibull
    post = jc.posterior(weibull, None, weibull.summarize([[1.0, 2.0, 3.0]]))
    with pytest.raises(ValueError, match="for the interval at each time"):
        asymptotics.band(post, [1.0, 2.0], kind="credible")


def test_the_three_bands():
    post, t = jc.posterior(jc.Rayleigh(), priors.Gamma(2, 1), jc.Stats(48, 24.0)), np.array([0.0, 0.5, 0.9])
    centre, z = (1 + t**2 / 25) ** -50, stats.norm.ppf(0.95) * np.array([[-1], [1]])
    assert_allclose(asymptotics.band(post, t, 0.9), np.minimum(centre + z / np.e / 50**0.5, 1), rtol=1e-12)
    pointwise = centre * (1 + z * t**2 * 50**0.5 / 25)
    assert_allclose(asymptotics.band(post, t, 0.9, kind="proportional"), pointwise, rtol=1e-12)
    rates = stats.gamma.ppf([[0.95], [0.05]], 50) / 25
    assert_allclose(asymptotics.band(post, t, 0.9, kind="credible"), np.exp(-rates * t**2), rtol=1e-9)
    with pytest.raises(ValueError, match="constant, proportional, credible"):
        asymptotics.band(post, t, kind="wide")


def test_the_published_wald_interval_of_the_shock_absorbers():
    ends = asymptotics.interval(jc.Exponential(), jc.Stats([11, 0], 625000.0), "mean_life", log=True)
    assert_allclose(ends, [[31465.92, np.nan], [102596.9, np.nan]], rtol=1e-6, equal_nan=True)


def test_normal_intervals_for_each_cause():
    failures = np.array([7.0, 4.0])
    ends = asymptotics.interval(jc.CompetingRisks(2), jc.Stats(failures, 10.0), "rate", 0.9)
    assert_allclose(ends, (failures + stats.norm.ppf([[0.05], [0.95]]) * failures**0.5) / 10, rtol=1e-12)


def test_variance_has_a_gradient_in_the_time_limit():
    variance = lambda time: asymptotics.variance(jc.Exponential(), {"rate": 2.0}, designs.TypeI(10, time), "rate")
    assert_allclose(jax.jit(jax.grad(variance))(0.3), -0.4 * 2 * np.exp(-0.6) / np.expm1(-0.6) ** 2, rtol=1e-12)


@pytest.mark.slow
def test_weibull_variances():
    model, params = jc.parametric.weibull, {"shape": 2.0, "scale": 30.0}
    scale_target = targets.LifeQuantile(1 - np.exp(-1))
    matrix = asymptotics.covariance(model, params, designs.Complete(50), ["shape", scale_target])
    expected = 6 / np.pi**2 * np.array([2.0**2, ((1 - np.euler_gamma) ** 2 + np.pi**2 / 6) * 15.0**2]) / 50
    assert_allclose(np.diagonal(matrix), expected, rtol=1e-9)
