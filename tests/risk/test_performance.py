"""Performance at a fixed truth, the law of an estimate, and exact sweeps beside simulated ones."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcensor as jc
from jaxcensor import designs, losses, priors
from tests.assertions import assert_allclose, assert_close

MODEL, PRIOR, DESIGN, TRUTH = jc.Exponential(), priors.Gamma(3.0, 2.0), designs.TypeII(20, 8), {"rate": 2.5}
EXPOSURE = stats.gamma(8, scale=1 / 2.5)


@pytest.mark.slow
def test_an_estimate_that_is_mostly_clipped_to_the_truth():
    """Its squared error is 0 up to a kink far out in the tail of the data."""
    prior, truth = priors.PowerScale(8.5, 2e4, 7e4), {"mean_life": 2e4}
    found = jc.performance(
        jc.Exponential(), prior, designs.Complete(5), "mean_life", truth, estimator="mode", interval=None
    )
    assert_allclose(found.variance, 19898.2066244318, rtol=1e-7)


def test_against_scipy_about_several_values():
    about = np.array([0.01, 0.3, 0.4, 0.9])
    result = jc.performance(MODEL, PRIOR, DESIGN, "mean_life", TRUTH, level=0.9, about=about)
    mean, variance, ends = (2 + EXPOSURE.mean()) / 10, EXPOSURE.var() / 100, stats.gamma(11).ppf([0.05, 0.95])
    assert_close(result.bias, mean - about, 1e-10)
    assert_close(result.mse, variance + (mean - about) ** 2, 1e-10)
    assert_close(result.coverage, np.diff(EXPOSURE.cdf(about[:, None] * ends - 2))[:, 0], 1e-9)
    assert_close(result.length, 10 * mean * -np.diff(1 / ends), 1e-10)


@pytest.mark.exhaustive
def test_the_gradient_of_coverage():
    coverage = lambda rate: jc.performance(MODEL, priors.Gamma(3.0, rate), DESIGN, "rate", TRUTH).coverage
    expected = -np.diff(EXPOSURE.pdf(stats.gamma(11).ppf([0.025, 0.975]) / 2.5 - 2))[0]
    assert_close(jax.grad(coverage)(2.0), expected, 1e-8)


@pytest.mark.exhaustive_except("design0", "design2", "design3")
@pytest.mark.parametrize(
    "design",
    [
        designs.TypeI([1, 5, 30], 0.3),
        pytest.param(designs.TypeI(200, 0.3), marks=pytest.mark.slow),
        pytest.param(designs.Hybrid(12, [1, 5, 12], 0.3, "first"), marks=pytest.mark.slow),
        pytest.param(designs.Hybrid(12, [1, 5, 12], 0.3, "last"), marks=pytest.mark.slow),
    ],
)
def test_the_law_of_the_data_under_a_time_limit(design):
    """In any design, the mean exposure is the mean count of failures over the rate."""
    found = jc.performance(MODEL, PRIOR, design, truth=TRUTH, estimator=_exposure, interval=None).mean
    counts = np.arange(201)[:, None]
    chances = stats.binom(design.n, -np.expm1(-2.5 * 0.3)).pmf(counts)
    assert_close(found, (chances * np.clip(counts, *design.failure_range)).sum(0) / 2.5, 1e-9)


def _exposure(stats):
    return stats.exposure


def test_the_law_of_a_linear_estimate():
    law = jc.sampling_distribution(MODEL, PRIOR, DESIGN, "mean_life", TRUTH, estimator="mode")
    expected, x = stats.gamma(8, loc=2 / 12, scale=1 / 30), np.array([0.1, 0.3, 0.5, 1.0])
    assert_close(law.cdf(x), expected.cdf(x), 1e-9)
    assert_close(law.quantile([0.05, 0.9]), expected.ppf([0.05, 0.9]), 1e-9)


@pytest.mark.slow
def test_shalabys_mode_has_an_atom_on_each_bound():
    prior, truth = priors.PowerScale(1.0, 0.3, 0.5), TRUTH
    law = jc.sampling_distribution(MODEL, prior, DESIGN, "mean_life", truth, estimator="mode")
    expected = np.array([0, EXPOSURE.cdf(9 * 0.3), EXPOSURE.cdf(9 * 0.4), 1])
    assert_close(law.cdf([0.29, 0.3, 0.4, 0.5]), expected, 1e-8)


@pytest.mark.slow
def test_the_density_and_moments_of_an_estimate():
    law = jc.sampling_distribution(MODEL, PRIOR, DESIGN, "rate", TRUTH, estimator="mle")
    expected = stats.invgamma(8, scale=20)
    assert_close(law.pdf([1.0, 3.0]), expected.pdf([1.0, 3.0]), 1e-8)
    assert_close([law.mean(), law.std()], np.array([expected.mean(), expected.std()]), 1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "truth", "design", "prior"),
    [
        (jc.Rayleigh(), TRUTH, designs.TypeI(12, 0.5), priors.Gamma([0.0, 3.0], [0.0, 2.0])),
        (
            jc.KoziolGreen(),
            priors.KoziolGreenConjugate(4, 9, 3),
            designs.Complete(15),
            priors.KoziolGreenConjugate(1, [1, 2], 1),
        ),
    ],
)
def test_an_exact_sweep_agrees_with_a_simulated_one(model, truth, design, prior):
    study = {"truth": truth, "designs": design, "priors": prior, "estimators": ["mean", "mle"]}
    study |= {"losses": [losses.Squared()]}
    exact = jc.sweep(None, model, exact=True, **study).to_dict()
    simulated = jc.sweep(jax.random.key(1), model, replicates=40_000, **study).to_dict()
    assert list(exact) == list(simulated)
    assert np.all(exact["mcse"] == 0)
    assert np.all(np.abs(exact["value"] - simulated["value"]) < 4 * simulated["mcse"])


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "truth", "family", "target"),
    [
        (MODEL, {"rate": 0.3}, priors.Gamma, "rate"),
        (
            jc.CompetingRisks(3),
            {"rate": [0.1, 0.05, 0.15]},
            lambda shape, rate: priors.GammaDirichlet([shape] * 3, rate) if rate else priors.Jeffreys(),
            "total_rate",
        ),
    ],
)
def test_exact_comparisons_between_priors_agree_with_simulated_ones(model, truth, family, target):
    study = {"truth": truth, "designs": designs.TypeI(6, 0.7), "priors": {"vague": family(0, 0), "firm": family(3, 2)}}
    study |= {"targets": target, "baseline": "vague", "measures": ["bias_difference", "coverage_difference"]}
    exact = jc.sweep(None, model, exact=True, **study).to_dict()
    simulated = jc.sweep(jax.random.key(1), model, replicates=40_000, **study).to_dict()
    assert np.all(np.abs(exact["value"] - simulated["value"]) < 4 * simulated["mcse"] + 1e-9)
    assert set(exact["note"]) == {f"no estimate in {100 * np.exp(-6 * 0.21):.3g}%"}


def test_an_exact_sweep_compares_with_its_baseline():
    study = {"truth": PRIOR, "designs": DESIGN, "priors": PRIOR, "estimators": ["mean", "mle"], "baseline": "mle"}
    table = jc.sweep(None, MODEL, exact=True, measures=["mse", "relative_efficiency"], **study).to_dict()
    assert_close(table["value"], np.array([0.25, 20 / 7, 5 / 7, 1]), 1e-9)


def test_an_exact_comparison_is_over_the_datasets_where_both_sides_have_an_estimate():
    study = {"truth": {"rate": 0.3}, "designs": designs.TypeI(1, 0.7), "priors": PRIOR, "estimators": ["mean", "mle"]}
    table = jc.sweep(
        None, MODEL, exact=True, baseline="mean", measures=["mse", "mse_ratio"], targets="mean_life", **study
    ).to_dict()
    failed = stats.truncexpon(0.21, scale=1 / 0.3)
    of_mle, of_mean = (failed.expect(lambda t, f=f: (f(t) - 1 / 0.3) ** 2) for f in (float, lambda t: (2 + t) / 3))
    assert_close(table["value"][1:], np.array([1, of_mle, of_mle / of_mean]), 1e-8)
    assert list(table["note"]) == ["", "", *[f"no estimate in {100 * np.exp(-0.21):.3g}%"] * 2]


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="bayes_risk averages over a prior"):
        jc.performance(MODEL, PRIOR, DESIGN, truth=PRIOR)
    with pytest.raises(ValueError, match="unknown interval"):
        jc.performance(MODEL, PRIOR, DESIGN, truth=TRUTH, interval="shortest")
    with pytest.raises(ValueError, match="needs a one-rate model"):
        jc.sampling_distribution(MODEL, PRIOR, designs.TypeI(5, 1.0), truth=TRUTH)
