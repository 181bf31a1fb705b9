"""The batch runner."""

import logging

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

import jaxcensor as jc
from jaxcensor import priors
from jaxcensor._execution.mappers import ThreadedMapper
from jaxcensor._numerics.devices import DevicePolicy
from tests.assertions import assert_allclose, assert_close

pytestmark = pytest.mark.core

MODEL, RNG = jc.Exponential(), np.random.default_rng(0)


def gamma_batch(size, least_shape=0.01):
    shapes = np.exp(RNG.uniform(np.log(least_shape), np.log(1e4), size))
    return priors.Gamma(shapes, 1.0), jc.Stats(np.zeros(size), RNG.uniform(1, 9, size))


def test_many_blocks_of_easy_and_hard_datasets_from_one_compilation(caplog):
    jc.estimate(MODEL, priors.Gamma(np.array([0.1, 2.0]), 1.0), jc.Stats(np.zeros(2), np.ones(2)), quantiles=[0.5])
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for size in (0, 3, 9001):
            prior, data = gamma_batch(size, 0.1)
            result = jc.estimate(MODEL, prior, data, "rate", level=0.9, quantiles=[0.3])
            exact = stats.gamma(prior.shape, scale=1 / (1 + data.exposure))
            ours = np.array([result.mean, result.std, result.lower, result.upper, *result.quantiles])
            assert_allclose(ours, [exact.mean(), exact.std(), *exact.interval(0.9), exact.ppf(0.3)], rtol=1e-9)
            assert not result.status.any()
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_priors_broadcast_against_datasets_as_they_do_under_jit():
    prior, data = priors.BetaPrime(np.array([[0.5], [8.0]]), 4.2), jc.Stats(np.arange(5.0), np.full(5, 2.0))
    direct, traced = jc.estimate(MODEL, prior, data), jax.jit(lambda data: jc.estimate(MODEL, prior, data))(data)
    assert direct.mean.shape == (2, 5)
    for field in ("mean", "std", "lower", "upper"):
        assert_close(getattr(direct, field), getattr(traced, field), 1e-9, field)


def test_crowded_datasets_read_off_series_equal_their_own_integrals(monkeypatch):
    """Two priors by many datasets, with an improper count, no exposure, and a mean that does not exist."""
    failures = RNG.choice(4, 6000, p=[0.85, 0.05, 0.05, 0.05]).astype(float)
    exposure = np.append(RNG.standard_gamma(3, 5990), [0, 1e-310, *10.0 ** RNG.uniform(-99, 99, 8)])
    arguments = MODEL, priors.Gamma(np.array([[0.0], [0.5]]), 0.0), jc.Stats(failures, exposure), "mean_life"
    direct, integrals = jc.estimate(*arguments, interpolate=False), []
    fill = ThreadedMapper.fill

    def counted(self, step, rows, wanted, results):
        integrals.append(0 if step.may_fail else np.count_nonzero(wanted))
        return fill(self, step, rows, wanted, results)

    monkeypatch.setattr(ThreadedMapper, "fill", counted)
    for ours, theirs in zip(jax.tree.leaves(jc.estimate(*arguments)), jax.tree.leaves(direct), strict=True):
        assert_allclose(ours, theirs, rtol=1e-10, equal_nan=True)
    ordinary = (failures > 0) & (exposure > 1e-99)
    assert not direct.status[:, ordinary].any() and not np.isnan(direct.mean[:, ordinary]).any()
    assert 0 < sum(integrals) < 500


def test_a_patch_in_which_a_quantile_jumps_is_not_interpolated():
    prior, data = priors.Discrete([0.5, 1.0, 4.0], [1.0, 1.0, 1.0]), jc.Stats(3.0, RNG.standard_gamma(3, 5000))
    ours, direct = (jc.estimate(MODEL, prior, data, interpolate=choice) for choice in (True, False))
    assert_allclose([ours.mean, ours.lower, ours.upper], [direct.mean, direct.lower, direct.upper], rtol=1e-9)


def test_the_exposure_table_keeps_the_axis_of_causes():
    data = jc.Stats(RNG.integers(0, 3, (5000, 2)).astype(float), RNG.uniform(1, 3, 5000))
    found = jc.estimate(jc.CompetingRisks(2), priors.GammaDirichlet([1.0, 2.0], 0.5), data)
    exact = stats.gamma(data.failures + np.array([1, 2]), scale=1 / (0.5 + data.exposure[:, None]))
    assert_close([found.mean, found.lower, found.upper], np.array([exact.mean(), *exact.interval(0.95)]), 1e-9)


def crowd(size):
    """Datasets that share a prior, among them some that the quick rule cannot do and one that is improper."""
    random = np.random.default_rng(1)
    failures = random.choice([0.0, 3.0, 20.0], size)
    return jc.Stats(failures, np.append(random.standard_gamma(failures + 1)[1:], np.nan))


@pytest.mark.slow
def test_jit_and_vmap_get_the_table_and_the_fallback():
    data, shapes = crowd(5000), np.array([0.3, 8.0])
    ends = lambda shape, data, **options: jax.tree.leaves(
        jc.estimate(MODEL, priors.BetaPrime(shape, 4.2), data, **options)
    )
    traced = jax.jit(jax.vmap(jax.vmap(ends, (None, 0)), (0, None)))(shapes, data)
    valid = jax.tree.map(lambda x: x[:-1], data)
    for ours, theirs in zip(traced[:5], ends(shapes[:, None], valid, interpolate=False), strict=False):
        assert_allclose(ours[:, :-1], theirs, rtol=2e-10)
    assert np.isnan(traced[0][:, -1]).all() and (traced[4][:, -1] == jc.Status.INVALID).all()


@pytest.mark.slow
def test_derivatives_of_the_quick_rule_and_of_its_fallback_are_exact():
    shapes, exposure = np.array([0.2, 0.81, 3.0, 400.0]), np.array([0.5, 1.0, 2.0, 30.0])
    upper = lambda shapes, exposure: jc.estimate(MODEL, priors.Gamma(shapes, 1.0), jc.Stats(0.0, exposure)).upper
    by_shape, by_exposure = jax.grad(lambda *x: upper(*x).sum(), (0, 1))(shapes, exposure)
    for shape, time, *slopes in zip(shapes, exposure, by_shape, by_exposure, strict=True):
        x = mpmath.mpf(stats.gamma(shape).ppf(0.975))
        cdf = lambda a, x: mpmath.gammainc(a, 0, x, regularized=True)
        slope = -mpmath.diff(cdf, (shape, x), (1, 0)) / mpmath.diff(cdf, (shape, x), (0, 1))
        assert_close(slopes, np.array([slope / (1 + time), -x / (1 + time) ** 2], float), 1e-9)


@pytest.mark.exhaustive
def test_derivatives_are_read_off_the_table_too():
    data = jc.Stats(12.0, RNG.standard_gamma(12, 5000))

    def slopes(**options):
        found = lambda q: jax.tree.leaves(jc.estimate(MODEL, priors.BetaPrime(8.0, q), data, **options))[:4]
        return np.array(jax.jit(lambda q: jax.jvp(found, (q,), (1.0,))[1])(4.2))

    step = lambda q: np.array(
        jax.tree.leaves(jc.estimate(MODEL, priors.BetaPrime(8.0, q), data, interpolate=False))[:4]
    )
    assert_allclose(tabled := slopes(), slopes(interpolate=False), rtol=1e-9)
    assert_allclose(tabled, (step(4.201) - step(4.199)) / 0.002, rtol=1e-5)


@pytest.mark.slow
def test_a_function_may_close_over_what_is_traced():
    def mean(rate):
        class Closed(priors.Gamma):
            def update(self, failures, exposure):
                return super().update(failures, exposure + rate)

        return jc.estimate(MODEL, Closed(3.0, 0.0), jc.Stats(np.array([4.0, 1.0]), 2.0)).mean

    assert_allclose(jax.jacobian(mean)(1.0), [-7 / 9, -4 / 9], rtol=1e-12)
    assert_allclose(jax.jit(jax.vmap(mean))(np.array([1.0, 2.0])), [[7 / 3, 4 / 3], [7 / 4, 1]], rtol=1e-12)


def test_slabs_progress_and_a_data_frame(monkeypatch, capsys):
    prior, data = gamma_batch(3000, 2.0)
    whole = jc.estimate(MODEL, prior, data, quantiles=[0.5])
    assert not capsys.readouterr().err
    monkeypatch.setattr(DevicePolicy, "slab_bytes", 2**16)
    by_three = jax.tree.map(lambda x: x.reshape(1000, 3) if np.ndim(x) else x, (prior, data))
    frame = jc.estimate(MODEL, *by_three, quantiles=[0.5], progress=True).to_pandas()
    assert "3.00k/3.00k" in capsys.readouterr().err
    assert list(frame) == ["mean", "std", "lower", "upper", "quantile_0", "status"] and (frame.status == "ok").all()
    assert_allclose([frame["mean"], frame.quantile_0], [whole.mean, whole.quantiles[0]], rtol=1e-14)
    assert frame.upper[7, 2] == whole.upper[23]


def test_an_empty_batch_under_vmap():
    mean = lambda exposure: jc.estimate(MODEL, None, jc.Stats(3.0, exposure)).mean
    assert jax.eval_shape(jax.vmap(mean), np.ones(0)).shape == (0,)
