import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcensor as jc
from jaxcensor import designs, priors
from tests.assertions import assert_allclose

KEY, OTHER_KEY = jax.random.split(jax.random.key(5))
DRAWS = 20_000
ALPHA = 1e-4
CENSORING = json.loads((Path(__file__).parents[1] / "reference/exponential.json").read_text())["censoring"]
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def summarize(model, records):
    if isinstance(model, jc.CompetingRisks):
        return model.summarize(records.time, records.event, cause=records.cause)
    return model.summarize(records.time, records.event)


def assert_same_law(one, other):
    """The margins, and a ratio that depends on how the two statistics vary together."""

    def views(found):
        counts = np.asarray(found.failures).reshape(len(found.exposure), -1).T
        exposure = np.asarray(found.exposure, np.float32)  # Rounded, so that an atom is one value.
        return [*counts, exposure, (counts.sum(0) + 1) / exposure]

    for ours, theirs in zip(views(one), views(other), strict=True):
        assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > ALPHA


@pytest.mark.parametrize(
    "design",
    [
        designs.TypeI(12, 0.4),
        designs.TypeII(12, 5),
        designs.Progressive([3, 0, 0, 4, 0]),
        slow(designs.Complete(12)),
        slow(designs.Hybrid(12, 4, 0.4, "first")),
        slow(designs.Hybrid(12, 4, 0.4, "last")),
    ],
    ids=str,
)
def test_direct_draws_agree_with_summarised_records(design):
    model, truth = jc.Rayleigh(), {"rate": 2.5}
    records = jc.simulate_records(OTHER_KEY, model, truth, design, (DRAWS,))
    assert records.time.shape == (DRAWS, 12)
    assert_same_law(jc.simulate(KEY, model, truth, design, (DRAWS,)), summarize(model, records))


@pytest.mark.exhaustive_except("model1-truth1-design1", "model2-truth2-design2", "model3-truth3-design3")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "truth", "design"),
    [
        (jc.Exponential(), {"rate": 1.0}, designs.TypeI(500, 1.0)),
        (jc.Exponential(), {"rate": 1.0}, designs.TypeI(500, 1e4)),
        (jc.Exponential(), {"rate": 1.0}, designs.Hybrid(500, 315, 1.0)),
        (jc.Weibull(0.5), priors.Gamma(3.0, 2.0), designs.Hybrid(12, 4, 0.4, "last")),
        (jc.GeneralizedGamma(2.0, 0.7), {"rate": 3.0}, designs.Complete(6)),
        (jc.KoziolGreen(), {"rate": 2.0, "censoring_odds": 0.5}, designs.Complete(12)),
        (jc.CompetingRisks(3), {"rate": [1.0, 0.2, 3.0]}, designs.TypeI(12, 0.2)),
        (jc.CompetingRisks(3), {"rate": [1.0, 0.2, 3.0]}, designs.Progressive([3, 0, 0, 4, 0])),
    ],
)
def test_other_models_and_large_tests_agree_with_records(model, truth, design):
    records = jc.simulate_records(OTHER_KEY, model, truth, design, (DRAWS // 2,))
    assert_same_law(jc.simulate(KEY, model, truth, design, (DRAWS // 2,)), summarize(model, records))


@pytest.mark.parametrize("case", CENSORING, ids=lambda case: case["design"]["scheme"])
def test_reference_censoring_cases(case):
    given = case["design"]
    design = designs.TypeI(given["units"], given["time_limit"])
    if given["scheme"] != "type1":
        design = designs.Hybrid(design.n, given["failures"], design.time, "first" if "1" in given["scheme"] else "last")
    found = jc.simulate(KEY, jc.Exponential(), {"rate": 1 / given["mean_life"]}, design, (10 * DRAWS,))
    drawn = {"mean_failures": found.failures, "mean_exposure": found.exposure, "prob_no_failure": found.failures == 0}
    for name, values in drawn.items():
        assert abs(np.mean(np.asarray(values)) - case[name]) <= 4 * stats.sem(np.asarray(values, float))


def test_a_billion_units_cost_no_more_than_a_thousand():
    n, chance = 1e9, 1 - np.exp(-1)
    found = jc.simulate(KEY, jc.Exponential(), {"rate": 1.0}, designs.TypeI(n, 1.0), (DRAWS,))
    # Failures less the exposure is a martingale whose variance is the mean number of failures.
    standard = (np.asarray(found.failures) - np.asarray(found.exposure)) / np.sqrt(n * chance)
    assert stats.kstest(standard, "norm").pvalue > ALPHA


def test_truths_and_designs_broadcast_after_the_shape():
    found = jc.simulate(KEY, jc.Exponential(), {"rate": [[1.0], [10.0]]}, designs.TypeII(9, [2, 4, 8]), (4000,))
    assert found.exposure.shape == found.failures.shape == (4000, 2, 3)
    assert_allclose(found.exposure.mean(0), np.outer([1, 0.1], [2, 4, 8]), rtol=0.05)


def test_gradient_of_the_mean_exposure():
    def mean_exposure(rate, time):
        return jc.simulate(KEY, jc.Exponential(), {"rate": rate}, designs.TypeI(20, time), (2000,)).exposure.mean()

    exact = lambda rate, time: -20 * jnp.expm1(-rate * time) / rate
    gradient = lambda function: jax.jit(jax.grad(function, (0, 1)))(2.0, 0.4)
    assert_allclose(gradient(mean_exposure), gradient(exact), rtol=0.03)


def test_a_bad_traced_element_alone_is_nan():
    draw = lambda rate, failures: jc.simulate(KEY, jc.Exponential(), {"rate": rate}, designs.TypeII(5, failures))
    found = jax.jit(jax.vmap(draw))(jnp.array([1.0, -1.0, 1.0]), jnp.array([3, 3, 6]))
    np.testing.assert_array_equal(np.isnan(found.exposure), [False, True, True])


@pytest.mark.parametrize(
    ("model", "truth", "design", "words"),
    [
        (jc.Exponential(), {"rate": -1.0}, designs.Complete(5), "rate"),
        (jc.Exponential(), {"rte": 1.0}, designs.Complete(5), "rate"),
        (jc.Exponential(), 2.5, designs.Complete(5), "truth"),
        (jc.Exponential(), priors.Jeffreys(), designs.Complete(5), "proper"),
        (jc.Exponential(), priors.Gamma(0.5, 0), designs.Complete(5), "proper"),
        (jc.Exponential(), {"rate": 1.0}, designs.TypeII(5, 6), "failures"),
        (jc.Exponential(), {"rate": 1.0}, designs.Complete(2.5), "whole"),
        (jc.Exponential(), {"rate": 1.0}, designs.TypeI(5, 0), "time"),
        (jc.Exponential(), {"rate": 1.0}, designs.Progressive([1, -1]), "removals"),
        (jc.Exponential(), {"rate": 1.0}, designs.Hybrid(5, 2, 1.0, "max"), "stop"),
        (jc.KoziolGreen(), {"rate": 1.0, "censoring_odds": 1.0}, designs.TypeI(5, 1.0), "Complete"),
    ],
)
def test_bad_input_is_named(model, truth, design, words):
    with pytest.raises(ValueError, match=words):
        jc.simulate(KEY, model, truth, design)
