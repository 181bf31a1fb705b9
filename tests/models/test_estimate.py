"""The batch runner."""

import logging

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcensor as jc
from jaxcensor import priors
from jaxcensor._analyses import estimate
from jaxcensor._execution import runner
from tests.assertions import assert_allclose, assert_close

pytestmark = pytest.mark.core

MODEL, RNG = jc.Exponential(), np.random.default_rng(0)


def gamma_batch(size, least_shape=0.01):
    shapes = np.exp(RNG.uniform(np.log(least_shape), np.log(1e4), size))
    return priors.Gamma(shapes, 1.0), jc.Stats(np.zeros(size), RNG.uniform(1, 9, size))


def test_many_blocks_of_easy_and_hard_datasets_from_one_compilation(caplog):
    jc.estimate(MODEL, *gamma_batch(1, 2.0), "rate", quantiles=[0.5])
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for size in (0, 3, 9001):
            prior, data = gamma_batch(size, 0.1)
            result = jc.estimate(MODEL, prior, data, "rate", level=0.9, quantiles=[0.3])
            exact = stats.gamma(prior.shape, scale=1 / (1 + data.exposure))
            ours = np.array([result.mean, result.std, result.lower, result.upper, *result.quantiles])
            assert_allclose(ours, [exact.mean(), exact.std(), *exact.interval(0.9), exact.ppf(0.3)], rtol=1e-9)
            assert not result.status.any()
    assert "Compiling" not in caplog.text


def test_priors_broadcast_against_datasets_as_they_do_under_jit():
    prior, data = priors.BetaPrime(np.array([[0.5], [8.0]]), 4.2), jc.Stats(np.arange(5.0), np.full(5, 2.0))
    direct, traced = jc.estimate(MODEL, prior, data), jax.jit(lambda data: jc.estimate(MODEL, prior, data))(data)
    assert direct.mean.shape == (2, 5)
    for field in ("mean", "std", "lower", "upper"):
        assert_close(getattr(direct, field), getattr(traced, field), 1e-9, field)


def test_crowded_datasets_read_off_series_equal_their_own_integrals(monkeypatch):
    """Two priors by many datasets, with an improper count, no exposure, and a mean that does not exist."""
    failures = RNG.integers(0, 4, 6000).astype(float)
    exposure = np.append(RNG.standard_gamma(3, 5990), [0, 1e-310, *10.0 ** RNG.uniform(-99, 99, 8)])
    arguments = MODEL, priors.Gamma(np.array([[0.0], [0.5]]), 0.0), jc.Stats(failures, exposure), "mean_life"
    direct, integrals = jc.estimate(*arguments, interpolate=False), []
    counted = lambda *call, **options: integrals.append(call[1].data.exposure.size) or runner.run(*call, **options)
    monkeypatch.setattr(estimate, "run", counted)
    monkeypatch.setattr(estimate, "_SLAB", 7000)
    for ours, theirs in zip(jax.tree.leaves(jc.estimate(*arguments)), jax.tree.leaves(direct), strict=True):
        assert_allclose(ours, theirs, rtol=1e-10, equal_nan=True)
    ordinary = (failures > 0) & (exposure > 1e-99)
    assert not direct.status[:, ordinary].any() and not np.isnan(direct.mean[:, ordinary]).any()
    assert sum(integrals) < 2000


def test_a_patch_in_which_a_quantile_jumps_is_not_interpolated():
    prior, data = priors.Discrete([0.5, 1.0, 4.0], [1.0, 1.0, 1.0]), jc.Stats(3.0, RNG.standard_gamma(3, 5000))
    ours, direct = (jc.estimate(MODEL, prior, data, interpolate=choice) for choice in (True, False))
    assert_allclose([ours.mean, ours.lower, ours.upper], [direct.mean, direct.lower, direct.upper], rtol=1e-9)


def test_the_exposure_table_keeps_the_axis_of_causes():
    data = jc.Stats(RNG.integers(0, 3, (5000, 2)).astype(float), RNG.uniform(1, 3, 5000))
    found = jc.estimate(jc.CompetingRisks(2), priors.GammaDirichlet([1.0, 2.0], 0.5), data)
    exact = stats.gamma(data.failures + np.array([1, 2]), scale=1 / (0.5 + data.exposure[:, None]))
    assert_close([found.mean, found.lower, found.upper], np.array([exact.mean(), *exact.interval(0.95)]), 1e-9)
