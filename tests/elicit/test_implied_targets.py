"""Beliefs about targets that both parts of a dictionary bear on, against SciPy's integrals."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxcensor as jc
from jaxcensor import priors, targets
from jaxcensor.beliefs import Between, Mean, Mode, Quantile, Std
from tests.assertions import assert_allclose
from tests.elicit import implied_laws as scipy_laws

WEIBULL, B10 = jc.parametric.weibull, {"b10": priors.LogNormal}
SHAPE = priors.LogNormal(0.8, 0.25)
CHEN = jc.Parametric(
    log_survival=lambda p, t: -p["rate"] * jnp.expm1(t ** p["shape"]),
    parameters={"shape": "positive", "rate": "positive"},
)
exhaustive = pytest.mark.exhaustive


def element(prior, index):
    return jax.tree.map(lambda x: x[index] if np.ndim(x) else x, prior)


def assert_met(fit):
    np.testing.assert_array_equal(fit.status, 0)
    assert_allclose(fit.achieved, fit.asked, rtol=1e-7)


@pytest.mark.exhaustive
def test_reliability_at_any_time_scale():
    time = np.array([2000.0, 1e-40, 1e40])
    stated = [Quantile(targets.Reliability(time), p, value) for p, value in ((0.1, 0.3), (0.9, 0.9))]
    assert_met(fit := jc.elicit(WEIBULL, B10, stated, fixed={"shape": SHAPE}))
    assert_allclose(fit.prior["b10"].mu - np.log(time), fit.prior["b10"].mu[0] - np.log(2000), rtol=1e-8)
    found = [scipy_laws.reliability_below("weibull", element(fit.prior, 0), 2000, value) for value in (0.3, 0.9)]
    assert_allclose(found, [0.1, 0.9], rtol=1e-7)


@exhaustive
@pytest.mark.parametrize("law", scipy_laws.STANDARD)
def test_each_law_from_a_life_and_a_lifetime(law):
    truth = {"shape": SHAPE, "b10": priors.LogNormal(16.0, 0.7)}
    stated = [
        Quantile("b50", scipy_laws.life_below(law, truth, 0.5, 2e7), 2e7),
        Quantile("lifetime", scipy_laws.lifetime_below(law, truth, 3e6), 3e6),
    ]
    assert_met(fit := jc.elicit(getattr(jc.parametric, law), B10, stated, fixed={"shape": SHAPE}))
    assert_allclose([fit.prior["b10"].mu, fit.prior["b10"].sigma], [16, 0.7], rtol=1e-6)


@exhaustive
def test_both_parts_from_lives_that_are_neither():
    """Among them a sharp B10 under a vague shape, the reverse, and a shape with mass near 0."""
    shapes, rates, sigmas = np.array([[12, 4, 400, 1.5, 30], [6, 2, 100, 1, 60], [0.5, 0.05, 2.0, 0.5, 1.0]])
    truth = {"shape": priors.Gamma(shapes, rates), "b10": priors.LogNormal(np.full(5, 7.0), sigmas)}
    draws = {name: part.sample(jax.random.key(0), (400,))["rate"] for name, part in truth.items()}
    stated = []
    for p in (0.08, 0.6):
        lives = draws["b10"] * (np.log1p(-p) / np.log(0.9)) ** (1 / draws["shape"])
        for values in np.quantile(lives, [0.2, 0.8], axis=0):
            chances = [scipy_laws.life_below("weibull", element(truth, i), p, x) for i, x in enumerate(values)]
            stated.append(Quantile(targets.LifeQuantile(p), chances, values))
    assert_met(fit := jc.elicit(WEIBULL, {"shape": priors.Gamma} | B10, stated))
    assert_allclose(jax.tree.leaves(fit.prior), jax.tree.leaves(truth), rtol=1e-5)


@exhaustive
def test_moments_of_a_reliability_and_of_a_lifetime():
    truth = {"shape": priors.LogNormal(1.2, 0.15), "b10": priors.LogNormal(7.0, 0.6)}
    moment = lambda j: scipy_laws.given_shape(
        truth, lambda k, b10: (b10 / (-np.log(0.9)) ** (1 / k)) ** j * special.gamma(1 + j / k)
    )
    reliability = 1 - scipy_laws.lifetime_below("weibull", truth, 900)
    stated = [Mean(targets.Reliability(900), reliability), Std("lifetime", np.sqrt(moment(2) - moment(1) ** 2))]
    assert_met(fit := jc.elicit(WEIBULL, B10, stated, fixed={"shape": truth["shape"]}))
    assert_allclose([fit.prior["b10"].mu, fit.prior["b10"].sigma], [7, 0.6], rtol=1e-6)


@exhaustive
def test_a_mean_life_is_flagged_where_small_shapes_make_it_infinite():
    shape = priors.LogNormal(0.8, np.array([0.2, 1.5]))
    fit = jc.elicit(WEIBULL, B10, [Mean("mean_life", 3e3)], fixed={"shape": shape, "b10": {"sigma": 0.5}})
    assert fit.status.tolist() == [jc.Status.OK, jc.Status.UNKNOWN_TAIL]
    mean_life = lambda k, b10: b10 / (-np.log(0.9)) ** (1 / k) * special.gamma(1 + 1 / k)
    assert_allclose(scipy_laws.given_shape(element(fit.prior, 0), mean_life), 3e3, rtol=1e-7)
    assert np.isnan(fit.prior["b10"].mu[1])


@exhaustive
def test_the_mode_of_a_life():
    fit = jc.elicit(WEIBULL, B10, [Mode("b50", 1e3)], fixed={"shape": SHAPE, "b10": {"sigma": np.array([0.1, 1.5])}})
    assert_met(fit)
    for index in range(2):
        b10, ratio = scipy_laws.frozen(element(fit.prior["b10"], index)), np.log(0.9) / np.log(0.5)
        given = lambda x, k, b10=b10, ratio=ratio: b10.pdf(x * ratio ** (1 / k)) * ratio ** (1 / k)
        density = lambda x, given=given: scipy_laws.average(SHAPE, lambda k: given(x, k))
        assert_allclose(scipy_laws.mode_of(density, 990, 1010), 1e3, rtol=1e-6)


@exhaustive
@pytest.mark.parametrize(
    "model, log_rate",
    [
        (CHEN, lambda k, t, r: np.log(-np.log(r) / np.expm1(t**k))),
        (jc.parametric.burr, lambda k, t, r: np.log(-np.log(r) / np.log1p(t**k))),
    ],
    ids=["chen", "burr"],
)
def test_laws_with_no_scale(model, log_rate):
    shape = [Quantile("shape", 0.1, 0.25), Quantile("shape", 0.9, 0.3)]
    stated = [*shape, Quantile("b10", 0.1, 200), Quantile(targets.Reliability(2000), 0.9, 0.9)]
    assert_met(fit := jc.elicit(model, dict.fromkeys(("shape", "rate"), priors.LogNormal), stated))
    rate = stats.norm(fit.prior["rate"].mu, fit.prior["rate"].sigma)
    found = [scipy_laws.average(fit.prior["shape"], lambda k, t=t: rate.sf(log_rate(k, t, 0.9))) for t in (200, 2000)]
    assert_allclose(found, [0.1, 0.9], rtol=1e-7)


@exhaustive
def test_a_restated_law_of_ones_own():
    shape = priors.LogNormal(-1.3, 0.1)
    stated = [Quantile(targets.Reliability(1000), p, value) for p, value in ((0.1, 0.5), (0.9, 0.95))]
    assert_met(fit := jc.elicit(CHEN, B10, stated, fixed={"shape": shape}))
    b10 = scipy_laws.frozen(fit.prior["b10"])
    chance = lambda r: lambda k: b10.cdf(np.log1p(np.expm1(1000**k) * np.log(0.9) / np.log(r)) ** (1 / k))
    assert_allclose([scipy_laws.average(shape, chance(r)) for r in (0.5, 0.95)], [0.1, 0.9], rtol=1e-7)


class NormalLife(jc.Model):
    domains = {"loc": "real", "spread": "positive"}  # noqa: RUF012

    def log_likelihood(self, params, data):
        return jax.scipy.stats.norm.logpdf(data, params["loc"], params["spread"]).sum()


@exhaustive
def test_a_signed_function_under_a_model_of_ones_own():
    spread, lowest = priors.Gamma(9, 0.03), lambda p: p["loc"] - 3 * p["spread"]
    stated = [Between(lowest, -500, 4000, 0.8), Mean(lowest, 2000)]
    assert_met(fit := jc.elicit(NormalLife(), {"loc": dist.Normal}, stated, fixed={"spread": spread}))
    loc = stats.norm(fit.prior["loc"].loc, fit.prior["loc"].scale)
    inside = scipy_laws.average(spread, lambda s: loc.cdf(4000 + 3 * s) - loc.cdf(-500 + 3 * s))
    assert_allclose([inside, loc.mean()], [0.8, 2900], rtol=1e-7)


@exhaustive
def test_a_function_that_turns_back_is_flagged():
    stated = [Quantile(lambda p: jnp.sin(3 * jnp.log(p["scale"])) * p["shape"], 0.6, 0.5)]
    fit = jc.elicit(WEIBULL, {"scale": priors.LogNormal}, stated, fixed={"shape": SHAPE, "scale": {"sigma": 1.0}})
    assert fit.status == jc.Status.NOT_CONVERGED


@exhaustive
@pytest.mark.parametrize("kind", ["bounded", "mixture"])
def test_held_parts_with_bounds_or_two_peaks(kind):
    parts = [priors.LogNormal(-0.3, 0.05), priors.LogNormal(1.5, 0.1)]
    shape = dist.Uniform(1.0, 4.0) if kind == "bounded" else priors.Mixture([1, 1], parts)
    stated = [Quantile("b50", 0.3, 1e3)]
    assert_met(fit := jc.elicit(WEIBULL, B10, stated, fixed={"shape": shape, "b10": {"sigma": 0.2}}))
    below = lambda k: scipy_laws.frozen(fit.prior["b10"]).cdf(1e3 * (np.log(0.9) / np.log(0.5)) ** (1 / k))
    if kind == "bounded":
        assert_allclose(stats.uniform(1, 3).expect(below), 0.3, rtol=1e-7)
    else:
        assert_allclose(np.mean([scipy_laws.average(part, below) for part in parts]), 0.3, rtol=1e-7)


@exhaustive
def test_gradients_in_a_belief_and_in_a_held_part():
    def mu(x):
        stated = [Quantile(targets.Reliability(x[0]), x[1], x[2])]
        fixed = {"shape": priors.LogNormal(x[3], 0.3), "b10": {"sigma": x[4]}}
        return jc.elicit(WEIBULL, B10, stated, fixed=fixed).prior["b10"].mu

    def chance(x):
        prior = {"shape": priors.LogNormal(x[3], 0.3), "b10": priors.LogNormal(x[5], x[4])}
        return scipy_laws.reliability_below("weibull", prior, x[0], x[2]) - x[1]

    x = np.array([2000, 0.3, 0.6, 0.8, 0.5])
    value, gradient = jax.jit(jax.value_and_grad(mu))(x)
    point = np.append(x, value)
    slopes = np.array([(chance(point + h) - chance(point - h)) / (2 * h.sum()) for h in 1e-5 * np.diag(point)])
    assert_allclose(gradient, -slopes[:5] / slopes[5], rtol=1e-5)


@exhaustive
def test_float32_holds_three_digits():
    stated = [Quantile(targets.Reliability(2000), p, value) for p, value in ((0.1, 0.3), (0.9, 0.9))]
    stated, shape = jax.tree.map(np.float32, (stated, SHAPE))
    fit = jc.elicit(WEIBULL, B10, stated, fixed={"shape": shape})
    assert fit.status == jc.Status.OK and fit.achieved.dtype == np.float32
    found = [scipy_laws.reliability_below("weibull", fit.prior, 2000, value) for value in (0.3, 0.9)]
    assert_allclose(found, [0.1, 0.9], rtol=1e-3)


@exhaustive
def test_a_law_with_one_parameter():
    own = jc.Parametric(log_survival=lambda p, t: -p["rate"] * t, parameters={"rate": "positive"})
    stated = [Quantile(targets.LifeQuantile(0.1), 0.1, 200), Quantile("lifetime", 0.5, 3000)]
    assert_met(fit := jc.elicit(own, {"rate": priors.Gamma}, stated))
    law = scipy_laws.frozen(gamma := fit.prior["rate"])
    assert_allclose([law.sf(-np.log(0.9) / 200), (1 + 3000 / gamma.rate) ** -gamma.shape], [0.1, 0.5], rtol=1e-7)


@exhaustive
def test_the_mode_of_a_lifetime():
    fit = jc.elicit(WEIBULL, B10, [Mode("lifetime", 1e3)], fixed={"shape": SHAPE, "b10": {"sigma": 0.3}})
    assert_met(fit)
    given = lambda t: lambda k, b10: stats.weibull_min.pdf(t, k, scale=b10 / (-np.log(0.9)) ** (1 / k))
    assert_allclose(
        scipy_laws.mode_of(lambda t: scipy_laws.given_shape(fit.prior, given(t)), 990, 1010), 1e3, rtol=1e-6
    )
