"""When chains, and the moments of their draws, are not to be trusted."""

import importlib
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy import signal, stats

import jaxcensor as jc
from jaxcensor import losses, priors, targets
from jaxcensor._analyses.mcmc.chains import convergence, mixing
from jaxcensor._numerics.pareto import pareto_shape, reliable_moments
from tests.assertions import assert_close

KEY, INPUTS = jax.random.key(0), Path(__file__).parents[1] / "inputs"
each_seed = pytest.mark.parametrize("seed", range(2))
WHOLE_LINE = np.array([-np.inf, np.inf])


@pytest.fixture
def arviz():
    """Its first import of a day writes a file, and fails if two workers collect the tests at once."""
    return importlib.import_module("arviz")


def autoregression(memory, seed=0):
    return signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=(4, 2000)))


def test_r_hat_and_the_effective_size_agree_with_numpyro():
    draws = autoregression(0.7) + np.array([[0], [0], [0], [0.1]])
    r_hat, ess = jax.jit(mixing)(draws)
    assert r_hat == pytest.approx(split_gelman_rubin(draws), rel=1e-9)
    assert ess == pytest.approx(effective_sample_size(draws.reshape(8, -1)), rel=0.02)


@pytest.mark.parametrize(
    "draws",
    [
        np.exp(5 * autoregression(0.7)),
        np.round(autoregression(0.5), 1),
        autoregression(0, 1) * np.exp(autoregression(0.98) / 4),
    ],
    ids=["heavy tail", "ties", "slow spread"],
)
def test_bulk_and_tail_sizes_agree_with_arviz(draws, arviz):
    r_hat, ess = jax.jit(convergence)(draws)
    assert_close(r_hat, arviz.rhat(draws, method="z_scale"), 1e-9)
    assert_close(ess, min(arviz.ess(draws, method="bulk"), arviz.ess(draws, method="tail")), 0.03)


@pytest.mark.parametrize(
    "law", [stats.norm(), stats.uniform(), stats.lognorm(1), stats.pareto(0.8)], ids=lambda x: x.dist.name
)
def test_the_pareto_shape_agrees_with_arviz(law, arviz):
    draws = np.sort(np.abs(law.rvs(4000, random_state=0)))
    assert_close(jax.jit(pareto_shape)(draws[::-1][:191]), arviz.psislw(np.log(draws))[1], 1e-9)


@pytest.mark.parametrize(
    ("law", "ends", "trusted"),
    [
        (stats.norm(), WHOLE_LINE, [True, True]),
        (stats.invgamma(10), [0, np.inf], [True, True]),
        (stats.cauchy(1e6), WHOLE_LINE, [False, False]),
        (stats.levy_l(), [-np.inf, 0], [False, False]),
        (stats.invgamma(0.05), [0, np.inf], [False, False]),
        (stats.beta(0.05, 0.05), [0, 1], [True, True]),
        (stats.beta(0.002, 1e3), [0, 1], [False, False]),
        (stats.beta(1e3, 0.003), [0, 1], [True, False]),
        (stats.randint(1, 2), [0, np.inf], [True, True]),
    ],
    ids=lambda x: getattr(getattr(x, "dist", None), "name", ""),
)
def test_which_moments_are_trusted(law, ends, trusted):
    draws = np.sort(law.rvs((50, 4000), random_state=0)) * 1.0
    found = jax.jit(jax.vmap(reliable_moments, (0, None)))(draws, np.array(ends, float))
    assert (found == np.array(trusted)).all(1).mean() >= 0.96


def sampled(name, model, seed=0):
    return jc.mcmc(jax.random.key(seed), model, None, model.summarize(**pd.read_csv(INPUTS / name).to_dict("list")))


@pytest.mark.slow
@each_seed
def test_two_failures_give_quantiles_and_no_mean_life(seed):
    chains = sampled("two_failures.csv", jc.parametric.weibull, seed)
    life = chains.marginal("mean_life")
    summary = life.summary([0.5])
    assert not np.isfinite([summary.mean, summary.std, life.estimate(losses.Entropy(-1.0))]).any()
    assert (np.isinf(summary.mean) | (summary.status == jc.Status.UNKNOWN_TAIL)).all()
    assert np.isfinite([summary.quantiles[0], life.estimate(losses.Linex(1e-3))]).all()
    # By quadrature over both parameters.
    for target, mean, std in (("shape", 0.9976381, 0.6620629), (targets.Reliability(720.0), 0.9555259, 0.1286946)):
        summary = chains.marginal(target).summary()
        assert not summary.status.any()
        assert (np.abs(summary.mean - mean) < 4 * chains.mcse(target)).all()
        assert_close(summary.std, std, 0.2)


@pytest.mark.slow
@each_seed
def test_a_long_ridge_is_flagged_even_where_a_moment_is_left_out(seed):
    chains = sampled("late_entry.csv", jc.parametric.lognormal, seed)
    assert (chains.ess < 400).all()
    assert (chains.marginal("mu").summary().status == jc.Status.BAD_MIXING).all()


def test_late_entry_alone_leaves_the_loglogistic_posterior_improper():
    with pytest.raises(ValueError, match="improper"):
        sampled("late_entry.csv", jc.parametric.loglogistic)


@pytest.mark.slow
def test_exact_tails_still_say_what_diverges():
    data = jc.Stats(np.array([1.0, 1.1, 30.0]), 5.0)
    chains = jc.mcmc(KEY, jc.Exponential(), priors.Jeffreys(), data, kernel="metropolis")
    summary = chains.marginal("mean_life").summary()
    assert summary.status.tolist() == [jc.Status.OK, jc.Status.UNKNOWN_TAIL, jc.Status.OK]
    assert summary.mean[0] == np.inf and np.isnan(summary.mean[1]) and (summary.std[:2] == np.inf).all()
    assert_close([summary.mean[2], summary.std[2]], [5 / 29, 5 / 29 / 28**0.5], 0.03)
