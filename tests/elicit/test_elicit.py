"""Fits against printed examples, and against SciPy's optimisers on SciPy's distributions."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, special, stats

import jaxcensor as jc
from jaxcensor import priors, targets
from jaxcensor._core.tails import Tail
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.prior import hyperparameter
from jaxcensor.beliefs import Between, Mean, Mode, Quantile, Std, Worth
from tests.assertions import assert_allclose

MODEL = jc.Exponential()
QUARTILES = np.array([0.25, 0.5, 0.75])
UNEVEN = np.array([400.0, 600.0, 1100.0])
slow = pytest.mark.slow


def quartiles(values, weights=(1.0, 1.0, 1.0)):
    return [Quantile("mean_life", p, value, w) for p, value, w in zip(QUARTILES, values, weights, strict=True)]


def least_squares(values, weights=(1.0, 1.0, 1.0)):
    def residuals(z):
        return np.sqrt(weights) * (special.gammaincc(np.exp(z[0]), np.exp(z[1]) / values) - QUARTILES)

    start = np.log([2, 2 * values[1]])
    return np.exp(optimize.least_squares(residuals, start, jac="3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x)


@pytest.mark.core
def test_the_handbook_prior_from_two_percentiles():
    fit = jc.elicit(MODEL, priors.Gamma, [Quantile("mean_life", 0.5, 600), Quantile("mean_life", 0.05, 250)])
    assert fit.status == jc.Status.OK
    assert (round(float(fit.prior.shape), 6), round(float(fit.prior.rate), 4)) == (2.863055, 1522.5056)
    assert_allclose(fit.achieved, [0.5, 0.05], rtol=1e-9)
    np.testing.assert_array_equal(fit.asked, [0.5, 0.05])


def test_far_tails_and_extreme_shapes_and_scales():
    shape, rate = np.array([0.03, 0.4, 3e3, 2e6, 5.0, 5.0]), np.array([1.0, 1e-30, 1e30, 7.0, 1e150, 1e-150])
    low, high = np.array([0.2, 1e-9, 0.1, 0.3, 1e-12, 0.49]), np.array([0.9, 0.5, 1 - 1e-7, 0.6, 1e-6, 0.5])
    stated = [Quantile("rate", p, special.gammaincinv(shape, p) / rate) for p in (low, high)]
    fit = jc.elicit(MODEL, priors.Gamma, stated)
    np.testing.assert_array_equal(fit.status, 0)
    assert_allclose([fit.prior.shape, fit.prior.rate], [shape, rate], rtol=1e-6)


def test_beliefs_beyond_the_family_get_the_weighted_least_squares_fit_and_a_flag():
    weights = np.array([[1.0, 1.0, 1.0], [9.0, 1.0, 0.2], [1.0, 1.0, 0.0]])
    fit = jc.elicit(MODEL, priors.Gamma, quartiles(UNEVEN, weights.T))
    assert fit.status.tolist() == [jc.Status.BELIEFS_NOT_MET, jc.Status.BELIEFS_NOT_MET, jc.Status.OK]
    expected = np.array([least_squares(UNEVEN, row) for row in weights])
    assert_allclose([fit.prior.shape, fit.prior.rate], expected.T, rtol=1e-7)
    assert_allclose(fit.achieved, special.gammaincc(expected[:, :1], expected[:, 1:] / UNEVEN), rtol=1e-7)


@slow
def test_a_wider_tolerance_accepts_a_near_miss():
    fit = jc.elicit(MODEL, priors.Gamma, quartiles(UNEVEN), tolerance=[0.01, 0.3])
    assert fit.status.tolist() == [jc.Status.BELIEFS_NOT_MET, jc.Status.OK]


@pytest.mark.exhaustive_except("lbfgs")
@slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs(), optax.sgd(0.5)], ids=["adam", "lbfgs", "sgd"])
def test_another_optimiser_finds_the_same_minimum(optimizer):
    prior = jc.elicit(MODEL, priors.Gamma, quartiles(UNEVEN), optimizer=optimizer).prior
    assert_allclose([prior.shape, prior.rate], least_squares(UNEVEN), rtol=1e-6)


@slow
def test_jit_vmap_and_the_gradient_in_the_stated_values():
    def fitted(values):
        fit = jc.elicit(MODEL, priors.Gamma, quartiles(values))
        results = jnp.stack([fit.prior.shape, fit.prior.rate, fit.achieved[0]])
        return results, results

    def reference(values):
        shape, rate = least_squares(values)
        return np.array([shape, rate, special.gammaincc(shape, rate / values[0])])

    values = np.stack([UNEVEN, 1500 / special.gammainccinv(3.0, QUARTILES), [400.0, -1.0, 900.0]])
    chex.clear_trace_counter()
    jacobians, results = jax.jit(jax.vmap(jax.jacrev(chex.assert_max_traces(fitted, n=1), has_aux=True)))(values)
    assert np.isnan(results[2]).all()
    for row, jacobian, result in zip(values[:2], jacobians, results, strict=False):
        # Long steps of fourth order, because the reference has only eight digits.
        across = lambda step, row=row: reference(row + step) - reference(row - step)
        differences = [(8 * across(step) - across(2 * step)) / 60 for step in 5 * np.eye(3)]
        assert_allclose(result, reference(row), rtol=1e-7)
        assert_allclose(jacobian, np.transpose(differences), rtol=1e-4)


@slow
def test_moments_modes_and_worth():
    mean, std = np.array([1e-7, 600.0, 3e8]), np.array([3e-7, 200.0, 1e6])
    fit = jc.elicit(MODEL, priors.Gamma, [Mean("mean_life", mean), Std("mean_life", std)])
    shape = 2 + (mean / std) ** 2
    assert_allclose([fit.prior.shape, fit.prior.rate], [shape, mean * (shape - 1)], rtol=1e-8)
    worth = np.array([1.1, 4.0, 500.0])
    fit = jc.elicit(MODEL, priors.Gamma, [Mode("rate", mean), Worth(worth)])
    assert_allclose([fit.prior.shape, fit.prior.rate], [worth, (worth - 1) / mean], rtol=1e-8)
    assert_allclose(fit.achieved, np.transpose([mean, worth]), rtol=1e-8)


@slow
def test_a_future_lifetime_and_a_reliability():
    shape, rate = 3.5, 2e6
    median = np.sqrt(stats.lomax(shape, scale=rate).median())
    inside = -np.diff(stats.gamma(shape, scale=1 / rate).cdf(-np.log([0.6, 0.9]) / 500**2))[0]
    stated = [Quantile("lifetime", 0.5, median), Between(targets.Reliability(500.0), 0.6, 0.9, inside)]
    fit = jc.elicit(jc.Rayleigh(), priors.Gamma, stated)
    assert_allclose([fit.prior.shape, fit.prior.rate], [shape, rate], rtol=1e-7)


def test_a_held_hyperparameter_stays():
    fit = jc.elicit(MODEL, priors.Gamma, [Between("mean_life", 600, np.inf, 0.8)], fixed={"shape": [2.0, 30.0]})
    np.testing.assert_array_equal(fit.status, 0)
    np.testing.assert_array_equal(fit.prior.shape, [2, 30])
    assert_allclose(fit.prior.rate, 600 * special.gammaincinv([2, 30], 0.8), rtol=1e-9)


@pytest.mark.exhaustive
@slow
def test_a_held_bound_far_from_one():
    upper = np.array([1e-7, 1e7])
    stated = [Quantile("mean_life", p, upper * (0.2 + 0.8 * p)) for p in (0.1, 0.6)]
    fit = jc.elicit(MODEL, priors.PowerScale, stated, fixed={"upper": upper})
    assert_allclose([fit.prior.exponent + 1, fit.prior.lower / upper], [[1, 1], [0.2, 0.2]], rtol=1e-7)


@slow
def test_too_few_beliefs_are_met_and_flagged():
    twice = [Quantile("mean_life", 0.3, 600.0), Quantile("rate", 0.7, 1 / 600)]
    for stated in (twice[:1], twice):
        fit = jc.elicit(MODEL, priors.Gamma, stated)
        assert fit.status == jc.Status.UNDETERMINED
        assert_allclose(special.gammaincc(fit.prior.shape, fit.prior.rate / 600), 0.3, rtol=1e-9)


@pytest.mark.exhaustive
@slow
def test_a_single_interval_gives_the_greatest_entropy():
    def greatest(lower, upper, mass):
        def negated(log_rate):
            def excess(shape):
                return np.diff(stats.invgamma(shape, scale=shape * np.exp(log_rate)).cdf([lower, upper]))[0] - mass

            shape = optimize.brentq(excess, 1e-3, 1e5, xtol=1e-14)
            return -stats.invgamma(shape, scale=shape * np.exp(log_rate)).entropy()

        return -optimize.minimize_scalar(
            negated, bounds=np.log([1.01 * lower, 0.99 * upper]), options={"xatol": 1e-8}
        ).fun

    cases = np.array([[400.0, 900.0, 0.9], [1e-6, 1e-4, 0.8], [5e6, 6e6, 0.95], [1.0, 3.0, 0.5], [100, 104, 0.6]])
    fit = jc.elicit(MODEL, priors.Gamma, [Between("mean_life", *cases.T)])
    np.testing.assert_array_equal(fit.status, 0)
    laws = stats.invgamma(fit.prior.shape, scale=fit.prior.rate)
    assert_allclose(laws.cdf(cases[:, 1]) - laws.cdf(cases[:, 0]), cases[:, 2], rtol=1e-7)
    assert_allclose(laws.entropy(), [greatest(*case) for case in cases], atol=1e-6)


class WeibullRate(RatePrior):
    power: float = hyperparameter()
    size: float = hyperparameter()

    def log_prob_of_log(self, u):
        z = self.power * (u - jnp.log(self.size))
        return jnp.log(self.power) + z - jnp.exp(z)

    def tails(self):
        return Tail(self.power), Tail(-self.power, self.size**-self.power, self.power)


@pytest.mark.exhaustive
@slow
def test_a_new_family_needs_only_its_density_and_tails():
    power, size = np.array([0.7, 2.0, 6.0]), np.array([1e-9, 1.0, 1e8])
    stated = [Quantile("rate", p, stats.weibull_min(power, scale=size).ppf(p)) for p in (0.1, 0.8)]
    fit = jc.elicit(MODEL, WeibullRate, stated)
    assert_allclose([fit.prior.power, fit.prior.size], [power, size], rtol=1e-7)


@slow
def test_float32_holds_three_digits_and_lowers_for_accelerators():
    fitted = jax.jit(
        lambda x: jc.elicit(MODEL, priors.Gamma, [Quantile("mean_life", 0.5, x), Quantile("mean_life", 0.05, 250)])
    )
    with jax.enable_x64(False):
        fit = fitted(np.float32(600))
        text = fitted.trace(np.float32(600)).lower(lowering_platforms=("tpu",)).as_text()
    assert fit.status == jc.Status.OK and fit.prior.rate.dtype == np.float32
    assert_allclose([fit.prior.shape, fit.prior.rate], [2.863055, 1522.5056], rtol=1e-3)
    assert "f64" not in text and "callback" not in text


@pytest.mark.parametrize(
    "first, second",
    [
        (Quantile("mean_life", 0.5, 600), Quantile("mean_life", 0.95, 250)),
        (Quantile("mean_life", 0.5, 600), Quantile("mean_life", 0.5, 700)),
        (Quantile("mean_life", 0.5, 600), Quantile("mean_life", 0.6, 600)),
        (Quantile("mean_life", 0.5, 600), Quantile("rate", 0.2, 1 / 300)),
        (Quantile("mean_life", 0.5, 600), Between("mean_life", 100, 500, 0.7)),
        (Quantile("mean_life", 0.5, 600), Between("mean_life", 700, 900, 0.7)),
        (Quantile("mean_life", 0.5, 600), Mean("mean_life", 250)),
        (Between("rate", 1, 4, 0.5), Between("rate", 2, 3, 0.6)),
        (Mean("rate", 1), Mean("rate", [1, 2])),
        (Worth(2), Worth(3)),
    ],
)
def test_contradictory_beliefs_are_named(first, second):
    with pytest.raises(ValueError, match=rf"contradict.*beliefs\[0\], {type(first).__name__}.*beliefs\[2\]"):
        jc.elicit(MODEL, priors.Gamma, [first, Std("life_variance", 1.0), second])


@pytest.mark.parametrize(
    "change, message",
    [
        ({"beliefs": []}, "one or more"),
        ({"beliefs": [Quantile("rate", 50, 1.0)]}, r"beliefs\[0\], Quantile: probability"),
        ({"beliefs": [Quantile("rate", 0.5, -1.0)]}, "value must be positive"),
        ({"beliefs": [Mean(targets.Reliability(1.0), 90)]}, "between 0 and 1"),
        ({"beliefs": [Between("rate", 2, 1, 0.5)]}, "upper must be above lower"),
        ({"beliefs": [Mean("rate", 1, weight=-1)]}, "weight"),
        ({"beliefs": [Mean("mtbf", 1)]}, "no target 'mtbf'"),
        ({"beliefs": [Mean("rate", [1, 2]), Std("rate", [1, 2, 3])]}, "broadcast"),
        ({"family": priors.Jeffreys}, "no free hyperparameter"),
        ({"family": priors.Mixture}, "pass one such prior"),
        ({"family": priors.Mixture(1.0, [priors.Gamma(1, 1)])}, "weights must be a list"),
        ({"family": priors.Mixture([1.0, 1.0], [priors.Gamma(1, 1)])}, "2 entries for 1 components"),
        ({"family": priors.GammaBeta}, "does not suit"),
        ({"family": "gamma"}, "family must be"),
        ({"fixed": {"scale": 1}}, "no hyperparameter 'scale'"),
        ({"fixed": {"shape": 0}}, "shape must be above 0"),
        ({"optimizer": "adam"}, "optax"),
        ({"model": jc.CompetingRisks(2), "family": priors.CauseGammas}, "targets.Cause"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        jc.elicit(**{"model": MODEL, "family": priors.Gamma, "beliefs": [Mean("rate", 1.0)], **change})
