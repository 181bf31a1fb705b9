"""Sweeps with no sufficient statistic, and the classical rivals, against what theory fixes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxcensor as jc
from jaxcensor import designs, losses, priors, targets
from tests.assertions import assert_close

KEY, WEIBULL, EXPONENTIAL = jax.random.key(17), jc.parametric.weibull, jc.Exponential()
GAMMAS = {"shape": priors.Gamma(12.0, 8.0), "rate": priors.Gamma(6.0, 12.0)}
REMOVALS = [3, 0, 2, 0, 0, 1, 0, 2]
EVERY_DESIGN = [
    designs.TypeI(16, 1.2),
    designs.Adaptive(REMOVALS, 0.7),
    designs.Adaptive(REMOVALS, 0.7, limit=1.5),
    designs.ProgressiveHybrid(REMOVALS, 1.2, least=3),
    designs.ProgressiveHybrid(REMOVALS, 2.0, "last"),
    designs.Hybrid(16, 8, 1.0, least=4),
    designs.Hybrid(16, 8, 1.0, "last", limit=1.5),
    designs.FirstFailure(REMOVALS, 3),
    designs.RandomCensoring(16, dist.Exponential(0.5)),
    designs.Inspection(16, [0.4, 0.8, 1.5, 2.5]),
]
CHEN = jc.Parametric(
    log_survival=lambda p, t: -p["rate"] * jnp.expm1(t ** p["shape"]),
    parameters={"shape": "positive", "rate": "positive"},
)
long = lambda *values, **named: pytest.param(*values, marks=pytest.mark.exhaustive, **named)


def assert_within_errors(table, expected):
    assert len(table) and (np.abs(table["value"] - expected) < 4 * table["mcse"]).all(), table


def assert_covers(result):
    table = result.to_pandas()
    assert (table["used"] == result.replicates).all(), table
    assert (np.abs(table["value"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / result.replicates)).all(), table


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "truth", "replicates"),
    [
        (WEIBULL, {"shape": 1.5, "scale": 2.0}, 1000),
        long(WEIBULL, {"shape": 0.7, "scale": 3.0}, 20_000),
        long(jc.parametric.lognormal, {"mu": 0.5, "sigma": 0.8}, 10_000),
    ],
    ids=["weibull", "weibull, long", "lognormal"],
)
def test_right_haar_intervals_have_exact_coverage(model, truth, replicates):
    study = {"designs": [designs.TypeII(20, 3), designs.Progressive(REMOVALS)], "priors": priors.RightHaar()}
    wanted = ["shape", "b10", targets.Reliability(1.0)]
    assert_covers(
        jc.sweep(KEY, model, truth=truth, targets=wanted, measures="coverage", replicates=replicates, **study)
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "prior", "wanted", "measures"),
    [
        (WEIBULL, GAMMAS, ["shape"], ["coverage"]),
        long(WEIBULL, GAMMAS, ["rate", "b10"], ["coverage", "hpd_coverage"]),
        long(CHEN, GAMMAS | {"shape": priors.Gamma(12.0, 16.0)}, ["shape", targets.Reliability(0.5)], ["coverage"]),
        long(jc.Rayleigh(), priors.Gamma(6.0, 12.0), ["rate"], ["coverage"]),
        long(jc.GeneralizedGamma(1.5, 1.7), priors.Gamma(6.0, 6.0), ["rate"], ["coverage"]),
    ],
    ids=["weibull", "weibull, more", "chen", "rayleigh", "generalized gamma"],
)
def test_with_the_truth_drawn_from_the_prior_every_design_covers(model, prior, wanted, measures):
    study = {"truth": prior, "priors": prior, "targets": wanted, "measures": measures}
    assert_covers(jc.sweep(KEY, model, designs=EVERY_DESIGN, replicates=1500, **study))


def test_wald_and_bootstrap_intervals_of_an_exponential_rate():
    """The MLE is 8 over a gamma variate, and so is each resample's over the MLE itself."""
    measures = ["wald_coverage", "wald_length", "bootstrap_coverage", "bootstrap_length"]
    study = {"truth": {"rate": 2.0}, "designs": designs.TypeII(12, 8), "priors": None, "replicates": 3000}
    table = jc.sweep(KEY, EXPONENTIAL, measures=measures, resamples=399, **study).to_pandas()
    assert table["measure"].tolist() == measures and set(table["estimator"]) == {"mle"}
    law, half = stats.gamma(8, scale=1 / 8), stats.norm.ppf(0.975) / np.sqrt(8)
    levels = stats.beta([10, 390], [390, 10]).rvs((100_000, 2), random_state=0)
    low, high = 1 / law.isf(levels).T
    expected = [law.cdf(1 + half) - law.cdf(1 - half), 2 * half * 16 / 7]
    assert_within_errors(table, [*expected, np.mean(law.cdf(high) - law.cdf(low)), np.mean(high - low) * 16 / 7])


def test_a_dataset_with_no_mle_is_counted():
    balanced = losses.Balanced(0.25)
    study = {"truth": {"rate": 2.0}, "designs": designs.TypeI(5, 0.1), "priors": priors.Gamma(3.0, 2.0)}
    result = jc.sweep(KEY, EXPONENTIAL, estimators=["mle", balanced], measures=["bias", "wald_coverage"], **study)
    table = result.to_pandas()
    assert len(table) == 3 and table["used"].nunique() == 1
    assert abs(table["used"][0] / 10_000 + np.expm1(-1)) < 0.02
    assert (table["note"] == f"no estimate in {10_000 - table['used'][0]}").all()


def test_the_balanced_estimate_is_a_weighted_mean():
    rate = jc.posterior(EXPONENTIAL, priors.Gamma(3.0, 2.0), jc.Stats(4, 10.0)).marginal("rate")
    balanced = losses.Balanced(np.array([0.0, 0.25, 1.0]))
    assert_close(rate.estimate(balanced), balanced.weight * 0.4 + (1 - balanced.weight) * 7 / 12, 1e-12)
    assert_close(rate.expected_loss(0.5, losses.Balanced(0.25)), 0.25 * 0.01 + 0.75 * (7 / 144 + 1 / 144), 1e-12)
    with pytest.raises(ValueError, match="mle="):
        balanced(1.0, 2.0)


@pytest.mark.exhaustive
def test_the_balanced_risk_is_the_same_exact_and_simulated():
    balanced, test = losses.Balanced(0.3), designs.TypeII(12, 8)
    study = {"truth": {"rate": 2.0}, "designs": test, "priors": priors.Gamma(3.0, 2.0), "measures": "risk"}
    table = jc.sweep(KEY, EXPONENTIAL, estimators=balanced, losses=balanced, **study).to_pandas()
    estimate = lambda total: 0.3 * 8 / total + 0.7 * 11 / (2 + total)
    loss = lambda total: 0.3 * (estimate(total) - 8 / total) ** 2 + 0.7 * (estimate(total) - 2) ** 2
    expected = stats.gamma(8, scale=0.5).expect(loss)
    assert_within_errors(table, expected)
    assert_close(jc.bayes_risk(EXPONENTIAL, study["priors"], test, "rate", balanced, study["truth"]), expected, 1e-7)


@pytest.mark.exhaustive
def test_the_classical_rivals_of_a_lognormal_sample():
    """In a complete sample the MLE of mu is a normal mean, and its Wald interval a multiple of Student's."""
    study = {"truth": {"mu": -1.0, "sigma": 0.5}, "designs": designs.Complete(8), "priors": None, "targets": "mu"}
    measures = ["mse", "wald_coverage", "bootstrap_coverage"]
    result = jc.sweep(
        KEY, jc.parametric.lognormal, estimators="mle", measures=measures, resamples=199, replicates=3000, **study
    )
    ends = special.ndtri(stats.beta(195, 5).rvs(100_000, random_state=0)), special.ndtri(0.975)
    bootstrap, wald = (np.mean(2 * stats.t(7).cdf(z * np.sqrt(7 / 8)) - 1) for z in ends)
    assert_within_errors(result.to_pandas(), [0.25 / 8, wald, bootstrap])


@pytest.mark.exhaustive
def test_chains_agree_with_the_exact_posterior_and_failures_are_counted():
    study = {"truth": {"rate": 2.0}, "designs": designs.TypeII(12, 8), "priors": priors.Gamma(3.0, 2.0)}
    study |= {"estimators": "median", "measures": "bias", "replicates": 30}
    exact = jc.sweep(KEY, EXPONENTIAL, **study).to_pandas()
    sampled = jc.sweep(KEY, EXPONENTIAL, method="nuts", sampler={"chains": 2, "draws": 330}, **study).to_pandas()
    (bias, failed), (used, counted) = sampled["value"], sampled["used"]
    assert sampled["measure"].tolist() == ["bias", "failed_chains"]
    assert 0 < failed < 30 and used == 30 - failed and counted == 30
    assert abs(bias - exact["value"][0]) < 2 * sampled["mcse"][0]


@pytest.mark.exhaustive
def test_chains_cover_under_a_law_with_three_parameters():
    law = jc.Parametric(
        log_survival=lambda p, t: -p["a"] * t - p["b"] * t ** p["c"], parameters=dict.fromkeys("abc", "positive")
    )
    prior = {"a": priors.Gamma(8.0, 20.0), "b": priors.Gamma(8.0, 16.0), "c": dist.LogNormal(0.7, 0.2)}
    study = {"truth": prior, "priors": prior, "designs": designs.Adaptive(REMOVALS, 0.7), "targets": ["c", "b10"]}
    with pytest.raises(ValueError, match="method='nuts'"):
        jc.sweep(KEY, law, **study)
    assert len(jc.sweep(KEY, law, estimators="mle", measures="bias", replicates=20, **study)) == 2
    table = jc.sweep(KEY, law, method="nuts", measures="coverage", replicates=300, **study).to_pandas()
    assert_within_errors(table.query("measure == 'coverage'"), 0.95)
    assert (table.query("measure == 'failed_chains'")["value"] < 15).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"measures": "failed_chains"}, "goes with method='nuts'"),
        ({"sampler": {"draws": 10}}, "goes with method='nuts'"),
        ({"method": "gibbs"}, "unknown method"),
        ({"method": "nuts", "sampler": {"drawz": 10}}, "Did you mean draws"),
        ({"method": "nuts", "estimators": "joint_mode"}, "no joint_mode"),
        ({"resamples": 0}, "resamples must be"),
        ({"truth": {"shape": 1.5, "rate": -1.0}}, "the true rate"),
        ({"truth": priors.RightHaar()}, "proper"),
        ({"priors": priors.Gamma(1, 1)}, "a distribution for each"),
        ({"targets": "shap"}, "Did you mean shape"),
        ({"measures": "wald_length", "exact": True}, "only simulated"),
    ],
)
def test_a_bad_study_is_named(changes, words):
    study = {"truth": {"shape": 1.5, "scale": 2.0}, "designs": designs.Complete(5), "priors": GAMMAS} | changes
    with pytest.raises(ValueError, match=words):
        jc.sweep(KEY, WEIBULL, **study)
