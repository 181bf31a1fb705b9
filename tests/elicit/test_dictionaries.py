"""A dictionary of priors from beliefs about its own keys, against closed forms; and what is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, special, stats

import jaxcensor as jc
from jaxcensor import priors, targets
from jaxcensor.beliefs import Between, Mean, Mode, Quantile, Std, Worth
from tests.assertions import assert_allclose

WEIBULL = jc.parametric.weibull
FAMILY = {"shape": priors.LogNormal, "b10": priors.LogNormal}
SHAPE = [Quantile("shape", 0.1, 1.5), Quantile("shape", 0.9, 3)]
THREE = jc.Parametric(
    log_survival=lambda p, t: -((t / p["scale"]) ** p["shape"]) - p["rate"] * t,
    parameters={"shape": "positive", "scale": "positive", "rate": "positive"},
)
exhaustive = pytest.mark.exhaustive


def through(low, high):
    """The normal law with these 10% and 90% points."""
    return (low + high) / 2, (high - low) / (2 * special.ndtri(0.9))


@exhaustive
def test_keys_at_any_scale_and_spread_in_a_batch(tmp_path):
    low = np.array([500.0, 1e-100, 1e100, 1.0, 7.0, 3e8])
    high = low * np.array([4, 4, 1.5, 1e12, 1.0001, 30])
    stated = [Quantile("b10", 0.1, low), *SHAPE, Quantile(targets.LifeQuantile(0.1), 0.9, high)]
    fit = jc.elicit(WEIBULL, FAMILY, stated)
    np.testing.assert_array_equal(fit.status, 0)
    assert type(fit.prior) is dict and list(fit.prior) == ["shape", "b10"]
    assert_allclose(fit.achieved, np.tile([0.1, 0.1, 0.9, 0.9], (6, 1)), rtol=1e-8)
    assert_allclose([fit.prior["b10"].mu, fit.prior["b10"].sigma], through(np.log(low), np.log(high)), rtol=1e-8)
    jc.save_prior(fit.prior, tmp_path / "prior.json")
    assert_allclose(jc.load_prior(tmp_path / "prior.json")["shape"].sigma, through(*np.log([1.5, 3]))[1], rtol=1e-8)


@exhaustive
def test_gamma_parts_from_vague_to_sharp():
    shape, rate = np.array([0.1, 0.6, 4.0, 3e3, 1e5]), np.array([1.0, 1e-30, 1e30, 7.0, 1e-3])
    stated = [Quantile("rate", p, special.gammaincinv(shape, p) / rate) for p in (0.05, 0.8)]
    fit = jc.elicit(WEIBULL, {"rate": priors.Gamma}, stated, fixed={"shape": dist.Uniform(1.0, 3.0)})
    np.testing.assert_array_equal(fit.status, 0)
    assert_allclose([fit.prior["rate"].shape, fit.prior["rate"].rate], [shape, rate], rtol=1e-7)
    assert isinstance(fit.prior["shape"], dist.Uniform)


@exhaustive
def test_a_real_parameter_and_an_interval_of_greatest_entropy():
    mean, std = np.array([-3.0, 0.0, 5e6, 2e-9]), np.array([0.5, 2.0, 1e4, 1e-9])
    stated = [Mean("mu", mean), Between("sigma", 0.3, 0.9, 0.9), Std("mu", std)]
    fit = jc.elicit(jc.parametric.lognormal, {"mu": dist.Normal, "sigma": priors.Gamma}, stated)
    np.testing.assert_array_equal(fit.status, 0)
    assert fit.prior["mu"].batch_shape == (4,)
    assert_allclose([(fit.prior["mu"].loc - mean) / std, fit.prior["mu"].scale / std - 1], 0, atol=1e-8)
    alone = jc.elicit(jc.Exponential(), priors.Gamma, [Between("rate", 0.3, 0.9, 0.9)]).prior
    assert_allclose([fit.prior["sigma"].shape[0], fit.prior["sigma"].rate[0]], [alone.shape, alone.rate], rtol=1e-6)


@exhaustive
def test_three_parameters_with_modes_moments_and_a_held_hyperparameter():
    family = {"shape": priors.Gamma, "scale": dist.Weibull, "rate": priors.LogNormal}
    scale = stats.weibull_min(3, scale=8e5)
    stated = [Mode("shape", 2.0), Std("shape", np.sqrt(5) / 2), Mean("rate", 1e-7)]
    stated += [Between("scale", 0, 5e5, scale.cdf(5e5)), Between("scale", 9e5, np.inf, scale.sf(9e5))]
    fit = jc.elicit(THREE, family, stated, fixed={"rate": {"sigma": 1.5}})
    assert fit.status == jc.Status.OK
    shape, scale, rate = fit.prior.values()
    found = shape.shape, shape.rate, scale.scale, scale.concentration, rate.mu, rate.sigma
    assert_allclose(found, [5, 2, 8e5, 3, np.log(1e-7) - 1.5**2 / 2, 1.5], rtol=1e-7)


@exhaustive
def test_a_part_is_cut_to_its_domain_as_in_a_posterior():
    stated = [*SHAPE, Quantile("mean_life", 0.1, 200), Quantile("mean_life", 0.9, 2000)]
    fit = jc.elicit(jc.parametric.loglogistic, {"shape": priors.LogNormal, "mean_life": dist.Normal}, stated)
    assert fit.status == jc.Status.OK
    shape, life = fit.prior.values()
    for law, least, values in (
        (stats.lognorm(shape.sigma, scale=np.exp(shape.mu)), 1, [1.5, 3]),
        (stats.norm(life.loc, life.scale), 0, [200, 2000]),
    ):
        assert_allclose(law.sf(values) / law.sf(least), [0.9, 0.1], rtol=1e-7)


@exhaustive
def test_statuses_in_a_batch():
    values, chances = np.array([400.0, 600.0, 1100.0]), np.array([0.25, 0.5, 0.75])
    weights = np.array([[1.0, 1, 1], [1, 0, 1], [0, 1, 0], [1, -1, 1]]).T

    @jax.jit
    def fitted(weights):
        stated = [Quantile("b10", *row) for row in zip(chances, values, weights, strict=True)]
        return jc.elicit(WEIBULL, FAMILY, stated, fixed={"shape": priors.Gamma(8, 4)})

    fit = fitted(weights)
    assert [jc.Status(int(code)).name for code in fit.status] == ["BELIEFS_NOT_MET", "OK", "UNDETERMINED", "INVALID"]
    misses = lambda x: special.ndtr((np.log(values) - x[0]) / x[1]) - chances
    best = optimize.least_squares(misses, [6, 1], jac="3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    assert_allclose([fit.prior["b10"].mu[0], fit.prior["b10"].sigma[0]], best, rtol=1e-6)
    assert np.isnan(fit.prior["b10"].mu[3])


@exhaustive
def test_a_part_with_no_belief_is_undetermined():
    fit = jc.elicit(WEIBULL, FAMILY, SHAPE)
    assert fit.status == jc.Status.UNDETERMINED
    assert_allclose(fit.achieved, [0.1, 0.9], rtol=1e-7)


@exhaustive
def test_a_mean_that_does_not_exist_is_flagged():
    stated = [Mean("mu", 1.0), Quantile("mu", 0.9, 3.0)]
    fit = jc.elicit(jc.parametric.lognormal, {"mu": dist.Cauchy}, stated, fixed={"sigma": priors.Gamma(4, 4)})
    assert fit.status in (jc.Status.UNKNOWN_TAIL, jc.Status.NOT_CONVERGED)
    assert np.isnan(fit.achieved).all()


@exhaustive
def test_derivatives_through_jit_and_vmap():
    def scale(low):
        stated = [Quantile("mu", 0.1, low), Quantile("mu", 0.9, 4.0)]
        fit = jc.elicit(jc.parametric.lognormal, {"mu": dist.Normal}, stated, fixed={"sigma": priors.Gamma(4, 4)})
        return fit.prior["mu"].scale * fit.prior["mu"].loc

    low = jnp.array([-2.0, 0.0, 3.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(scale)))(low)
    assert_allclose(values, np.prod(through(low, 4.0), 0), rtol=1e-8)
    assert_allclose(slopes, -low / (2 * special.ndtri(0.9)), atol=1e-7)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"family": priors.Gamma}, "family must be a dictionary of families"),
        ({"family": {"shape": priors.Gamma}}, "with the keys shape, scale; or the shape, and"),
        ({"family": FAMILY | {"b10": priors.GammaBeta}}, "in the family of b10: it must be a class"),
        ({"family": FAMILY | {"b10": dist.Uniform}}, "Uniform cannot be fitted"),
        ({"family": FAMILY | {"b10": priors.Discrete([1, 2], [1, 1])}}, "no density"),
        ({"fixed": {"sigma": 0.3}}, "fixed must give, for any of shape, b10"),
        ({"fixed": {"shape": 2.0}}, "a whole prior or a dictionary"),
        ({"fixed": {"shape": {"rate": 0.3}}}, "LogNormal has no hyperparameter 'rate'"),
        ({"fixed": {"shape": {"sigma": -1.0}}}, "sigma must be above 0"),
        ({"fixed": {"shape": priors.Gamma(0, 0)}}, "proper"),
        ({"fixed": dict.fromkeys(FAMILY, priors.Gamma(2, 1))}, "no part of the family has a free"),
        ({"beliefs": [Worth(3)]}, "only a prior on a rate"),
        ({"beliefs": [Mean("size", 3)]}, r"in beliefs\[0\], Mean: this model has no target 'size'"),
        ({"beliefs": [Mean(targets.Reliability(5), 3)]}, "value must be"),
        ({"beliefs": [Mean(targets.Lifetime(3), 3)]}, "lifetime of one unit"),
        ({"beliefs": [Mean(targets.Lifetime(after=2), 3)]}, "one new unit"),
        ({"beliefs": [*SHAPE, Quantile("shape", 0.5, 4)]}, "contradict"),
        ({"beliefs": [Quantile("b10", 0.5, 4), Quantile(targets.LifeQuantile(0.1), 0.4, 5)]}, "contradict"),
        ({"beliefs": [Quantile(f := lambda p: p["shape"] - 9, 0.5, -4), Quantile(f, 0.4, -3)]}, "contradict"),
        (
            {"model": THREE, "family": dict.fromkeys(THREE.parameters, priors.Gamma), "beliefs": [Mean("b10", 3)]},
            "one or two parts",
        ),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        jc.elicit(**{"model": WEIBULL, "family": FAMILY, "beliefs": SHAPE} | changes)
