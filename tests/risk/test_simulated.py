"""Risks and plans by simulation. An exponential law written by a user must give what the built-in one gives exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxcensor as jc
from jaxcensor import designs, losses, priors
from jaxcensor._numerics.pareto import reliable_mean
from tests.assertions import assert_close
from tests.test_extending import DropOuts

pytestmark = pytest.mark.slow

KEY, EXPONENTIAL, PRIOR = jax.random.key(4), jc.Exponential(), priors.Gamma(6.0, 3.0)
OWN = jc.Parametric(log_survival=lambda p, t: -p["rate"] * t, parameters={"rate": "positive"})
GAMMAS = {"shape": priors.Gamma(12.0, 8.0), "rate": priors.Gamma(6.0, 12.0)}


def assert_within_errors(found, expected):
    assert (np.abs(found.value - np.asarray(expected)) < 4 * found.mcse).all(), (found, expected)


def failures(data):
    return data.failures.sum() if isinstance(data, jc.Stats) else (data.units - data.survivors).sum()


class Estimate(losses.Loss):
    """With it, a risk is the mean of the estimate."""

    def __call__(self, estimate, truth):
        return estimate


def test_a_batch_of_sizes_has_the_closed_form_risk():
    sizes = np.array([3, 10, 20])
    assert_within_errors(
        jc.bayes_risk(OWN, PRIOR, designs.Complete(sizes), key=KEY, replicates=4000), 42 / 9 / (7 + sizes)
    )


@pytest.mark.parametrize(
    ("model", "design", "mean"),
    [
        (OWN, lambda t: designs.TypeI(10, t), lambda rate, t: -10 * jnp.expm1(-rate * t)),
        (
            EXPONENTIAL,
            lambda t: designs.Inspection(10, jnp.stack([t / 2, t])),
            lambda rate, t: -10 * jnp.expm1(-rate * t),
        ),
        (
            EXPONENTIAL,
            lambda t: designs.RandomCensoring(10, dist.Uniform(0.0, t)),
            lambda rate, t: 10 * (1 + jnp.expm1(-rate * t) / (rate * t)),
        ),
    ],
    ids=["type I", "inspection", "random"],
)
@pytest.mark.exhaustive_except("random")
def test_a_gradient_sees_the_units_that_pass_a_cutoff(model, design, mean):
    def simulated(rate, t):
        settings = {"loss": Estimate(), "key": KEY, "replicates": 40_000}
        return jc.bayes_risk(model, PRIOR, design(t), "rate", failures, {"rate": rate}, **settings).value

    found, expected = (jax.value_and_grad(function, (0, 1))(2.0, 0.4) for function in (simulated, mean))
    assert_close(jax.tree.leaves(found), jax.tree.leaves(expected), 0.04)


def test_a_users_design_has_a_gradient_in_the_truth_and_refuses_its_own():
    def simulated(rate, stay):
        settings = {"loss": Estimate(), "key": KEY, "replicates": 40_000}
        return jc.bayes_risk(EXPONENTIAL, PRIOR, DropOuts(10, stay), "rate", failures, {"rate": rate}, **settings).value

    assert_close(jax.grad(simulated)(2.0, 0.5), 10 * 2 / 16, 0.04)
    with pytest.raises(ValueError, match="not in the design"):
        jax.grad(simulated, 1)(2.0, 0.5)


@pytest.mark.exhaustive
def test_performance_and_its_gradient_agree_with_the_exact_ones():
    def measure(rate, time, **simulation):
        found = jc.performance(EXPONENTIAL, PRIOR, designs.TypeI(12, time), truth={"rate": rate}, **simulation)
        return jnp.stack([found.mse, found.length, found.coverage]), found

    exact, simulated = (
        jax.jacfwd(measure, (0, 1), True)(3.0, 0.4, **x) for x in ({}, {"key": KEY, "replicates": 400_000})
    )
    for name in ("mean", "bias", "variance", "mse", "coverage", "length"):
        assert abs(getattr(simulated[1], name) - getattr(exact[1], name)) < 4 * getattr(simulated[1].mcse, name)
    np.testing.assert_array_less(np.abs(np.subtract(simulated[0], exact[0])), 0.05 * np.abs(exact[0]) + 0.02)


@pytest.mark.exhaustive
def test_performance_and_a_relative_risk():
    test, truth, simulation = designs.Adaptive([2, 0, 0, 1] * 3, 0.2), {"rate": 2.0}, {"key": KEY, "replicates": 20_000}
    found = jc.performance(EXPONENTIAL, None, test, truth=truth, **simulation)
    assert abs(found.coverage - 0.95) < 4 * found.mcse.coverage and abs(found.bias - 2 / 11) < 4 * found.mcse.bias
    mse = lambda estimate: stats.gamma(12, scale=0.5).expect(lambda total: (estimate(total) - 2) ** 2)
    ratio = jc.relative_risk(EXPONENTIAL, PRIOR, test, truth=truth, **simulation)
    assert_within_errors(ratio, mse(lambda total: 18 / (3 + total)) / mse(lambda total: 12 / total))


@pytest.mark.exhaustive
def test_causes_come_last():
    model, prior = jc.CompetingRisks(2), priors.GammaDirichlet([6.0, 3.0], 3.0)
    test = designs.ProgressiveHybrid([2, 0, 3], [50.0, 80.0, 90.0])
    found = jc.bayes_risk(model, prior, test, key=KEY, replicates=20_000)
    assert found.value.shape == (3, 2)
    assert_within_errors(found, jc.bayes_risk(model, prior, designs.TypeII(8, 3)))


@pytest.mark.exhaustive
def test_the_gradient_of_a_weibull_risk_under_jit():
    def risk(x):
        prior = GAMMAS | {"shape": priors.Gamma(x[0], 8.0)}
        truth, test = {"shape": x[1], "rate": 0.5}, designs.Progressive([2, 0, 0, 1] * 3)
        return jc.bayes_risk(jc.parametric.weibull, prior, test, "shape", truth=truth, key=KEY, replicates=300).value

    x, steps = jnp.array([12.0, 1.4]), 1e-4 * np.eye(2)
    assert_close(jax.jit(jax.grad(risk))(x), [(risk(x + step) - risk(x - step)) / 2e-4 for step in steps], 1e-4)


@pytest.mark.exhaustive
def test_a_plan_by_simulation():
    plan = jc.plan.smallest(OWN, PRIOR, risk=[0.4, 0.15], key=KEY, replicates=4000)
    assert (plan.status == 0).all() and (plan.achieved <= [0.4, 0.15]).all()
    assert (np.abs(42 / 9 / (7 + plan.size) - plan.achieved) < 4 * plan.mcse).all()
    assert (42 / 9 / (6 + plan.size) > np.array([0.4, 0.15]) - 4 * plan.mcse).all()


@pytest.mark.exhaustive
def test_a_plan_for_a_duration_a_cost_and_any_design():
    simulation = {"key": KEY, "replicates": 20_000}
    timed = {"length": 1.8, "vary": "time", "units": 20}
    assert_close(
        *(jc.plan.smallest(model, PRIOR, **timed, **x).size for model, x in ((OWN, simulation), (EXPONENTIAL, {}))),
        0.03,
    )
    assert (
        abs(jc.plan.best(OWN, PRIOR, cost=0.02, **simulation).size - jc.plan.best(EXPONENTIAL, PRIOR, cost=0.02).size)
        <= 2
    )
    grouped = lambda failures: designs.FirstFailure([1] * failures, 3)
    plan = jc.plan.smallest(EXPONENTIAL, PRIOR, risk=0.3, vary="failures", design=grouped)
    assert plan.size == 9 and plan.design.units == 54


def test_an_improper_prior_needs_a_truth():
    with pytest.raises(ValueError, match="the prior is improper"):
        jc.bayes_risk(jc.parametric.weibull, None, designs.Complete(9), "shape", key=KEY)


@pytest.mark.parametrize("size", [500, 5000])
def test_clustered_losses_are_averaged_and_an_infinite_mean_is_not(size):
    random, judge = np.random.default_rng(0), jax.jit(jax.vmap(reliable_mean))
    counts = random.binomial(5, 0.1, (200, size))
    clustered = (counts / random.normal(1, 0.02, counts.shape) - 0.5) ** 2
    assert judge(clustered).mean() > 0.97 and judge(random.pareto(0.8, counts.shape)).mean() < 0.03
