"""Priors of two parameters, the rule for moments, improper posteriors, derivatives and float32."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib.figure import Figure
from scipy import integrate, special, stats

import jaxcensor as jc
from jaxcensor import designs, parametric, priors, targets
from tests import random_laws
from tests.assertions import assert_allclose, assert_close

pytestmark = pytest.mark.slow

WEIBULL, KEY, SHOCKS = parametric.weibull, jax.random.key(0), jc.examples.load("shock_absorbers")
TIME, EVENT = SHOCKS.time / 1e4, SHOCKS.event
RECORDS = WEIBULL.summarize(TIME, EVENT)
OWN_LOMAX = jc.Parametric(
    log_survival=lambda p, t: -p["index"] * jnp.log1p(t / p["scale"]),
    parameters={"index": "positive", "scale": "positive"},
)


def numbers(*arguments):
    found = jc.estimate(*arguments)
    assert (found.status == jc.Status.OK).all()
    return np.array([found.mean, found.std, found.lower, found.upper])


def test_a_tight_prior_on_the_shape_gives_the_one_rate_answer():
    prior, known = {"shape": priors.LogNormal(np.log(2), 1e-6), "rate": priors.Gamma(2, 1)}, jc.Rayleigh()
    expected = numbers(known, prior["rate"], known.summarize(TIME, EVENT), "b10")
    assert_close(numbers(WEIBULL, prior, RECORDS, "b10"), expected, 1e-8)


def test_one_parameter_gets_nine_digits_from_its_survival_alone():
    model = jc.Parametric(log_survival=lambda p, t: -p["rate"] * t, parameters={"rate": "positive"})
    law = stats.gamma(2 + EVENT.sum(), scale=1 / (1 + TIME.sum()))
    found = numbers(model, priors.Gamma(2, 1), model.summarize(TIME, EVENT))
    assert_close(found, [law.mean(), law.std(), *law.interval(0.95)], 1e-9)


@pytest.mark.exhaustive
def test_a_users_law_is_the_built_in_one():
    shape, life = priors.Gamma(9, 2), priors.LogNormal(0.0, 1.0)
    own = numbers(OWN_LOMAX, {"index": shape, "b10": life}, RECORDS, targets.Reliability(1.0))
    assert_close(own, numbers(parametric.lomax, {"shape": shape, "b10": life}, RECORDS, targets.Reliability(1.0)), 1e-6)


SAMPLED = {
    "b10": (WEIBULL, {"shape": dist.Uniform(1.0, 3.0), "b10": priors.LogNormal(0.0, 1.0)}),
    "mean life": (parametric.loglogistic, {"shape": priors.Gamma(4, 1), "mean_life": priors.Gamma(6, 2)}),
    "rate": (parametric.gompertz, {"shape": priors.Gamma(1, 10), "rate": priors.Gamma(1, 10)}),
    "right haar": (parametric.lognormal, priors.RightHaar()),
    "jeffreys": (WEIBULL, priors.Jeffreys(designs.TypeII(38, 11))),
    "jeffreys with a limit": (WEIBULL, priors.Jeffreys(designs.TypeI(38, 2.5))),
    "default": (parametric.gamma, None),
    "function": (parametric.burr, lambda p: -p["shape"] / 3 - p["rate"]),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", SAMPLED)
def test_nuts_agrees(name):
    (model, prior), target = SAMPLED[name], targets.Reliability(1.5)
    chains = jc.mcmc(KEY, model, prior, RECORDS, **({"draws": 200, "warmup": 100} if "limit" in name else {}))
    exact = jc.posterior(model, prior, RECORDS).marginal(target).mean()
    assert abs(chains.marginal(target).mean() - exact) < 4 * chains.mcse(target)


@pytest.mark.exhaustive
def test_jeffreys_prior_is_that_of_the_information():
    for model, design in (WEIBULL, designs.TypeI(9, 2.0)), (parametric.lognormal, None), (parametric.gamma, None):
        prior = priors.Jeffreys(design)
        points = [dict(zip(model.parameters, jnp.array(x), strict=True)) for x in ([0.7, 1.5], [2.5, 3.0])]
        changes = [
            f(points[1]) - f(points[0])
            for f in (prior.for_model(model).log_joint, lambda p, m=model, j=prior: j.log_density(m, p))
        ]
        assert_close(*changes, 1e-7)


@pytest.mark.exhaustive
def test_a_function_with_two_peaks_or_with_bounds_is_the_dictionary():
    peaks, scale = [priors.LogNormal(np.log(shape), 0.01) for shape in (2, 4)], priors.LogNormal(1.0, 1.0)
    shape = priors.Mixture([1, 1], peaks)
    both = lambda p: shape.log_prob(p["shape"]) + scale.log_prob(p["scale"])
    assert_close(
        numbers(WEIBULL, both, RECORDS, "shape"),
        numbers(WEIBULL, {"shape": shape, "scale": scale}, RECORDS, "shape"),
        1e-6,
    )
    box = lambda p: jnp.where((jnp.abs(p["shape"] - 3) < 1) & (jnp.abs(p["scale"] - 2.5) < 0.5), 0.0, -jnp.inf)
    uniform = {"shape": dist.Uniform(2.0, 4.0), "scale": dist.Uniform(2.0, 3.0)}
    assert_close(numbers(WEIBULL, box, RECORDS, "shape"), numbers(WEIBULL, uniform, RECORDS, "shape"), 1e-6)


def test_a_moment_is_summed_to_where_it_turns_or_is_infinite():
    """Given the shape, the mean of the scale is a ratio of gamma functions."""
    counts = np.array([[1], [5]]) * np.ones(6)
    times = np.array([0.5, 0.8, 0.9, 1.2, 1.3, 1.7])
    found = jc.estimate(WEIBULL, None, WEIBULL.summarize(times, count=counts), "scale")
    assert found.mean[0] == found.std[0] == np.inf and (found.status == jc.Status.OK).all()

    def integrand(log_shape, power):
        shape = np.exp(log_shape)
        log_exposure = np.log(5 * (times**shape).sum())
        log = 29 * log_shape + 5 * shape * np.log(times).sum() - log_shape**2 / 2
        return np.exp(log - (30 - power / shape) * log_exposure + special.gammaln(30 - power / shape))

    moment = lambda power: integrate.quad(integrand, -2, 3, (power,), epsabs=0, points=[1.2])[0]
    assert_close(found.mean[1], moment(1) / moment(0), 1e-6)


@pytest.mark.exhaustive
def test_a_tail_that_no_law_vouches_for_is_unknown():
    post = jc.posterior(WEIBULL, None, WEIBULL.summarize([0.5, 0.8, 0.9]))
    own, named = (post.marginal(target).summary([0.5]) for target in (lambda p: p["scale"], "scale"))
    assert np.isnan(own.mean) and own.status == jc.Status.UNKNOWN_TAIL and named.mean == np.inf
    assert_close(own.quantiles, named.quantiles, 1e-6)
    life = jc.posterior(parametric.loglogistic, None, WEIBULL.summarize([0.1, 1, 30])).marginal("mean_life")
    assert life.mean() == life.quantile(0.9) == np.inf


IMPROPER = {
    "no failure": (WEIBULL, None, WEIBULL.summarize([1.0, 2.0], [0, 0])),
    "one failure": (WEIBULL, priors.RightHaar(), WEIBULL.summarize([1.0, 2.0], [1, 0])),
    "ties": (WEIBULL, priors.RightHaar(), WEIBULL.summarize([2.0, 2.0])),
    "late entry": (parametric.loglogistic, None, WEIBULL.summarize([14.0, 30.0], entry=[10.0, 12.0])),
    "no data": (WEIBULL, None, None),
    "a plateau": (parametric.gompertz, lambda p: -jnp.log(p["shape"]) - jnp.log(p["scale"]), RECORDS),
    "a ridge": (OWN_LOMAX, lambda p: -jnp.log(p["index"]) - jnp.log(p["scale"]), RECORDS),
    "ties and a heavy tail": (
        WEIBULL,
        {"shape": dist.HalfCauchy(1.0), "scale": priors.Gamma(2, 1)},
        WEIBULL.summarize(np.ones(6)),
    ),
}


@pytest.mark.exhaustive_except("no failure", "one failure", "ties", "late entry", "no data", "a ridge")
@pytest.mark.parametrize("name", IMPROPER)
def test_an_improper_posterior_is_called_so(name):
    with pytest.raises(ValueError, match="improper"):
        raise ValueError(jc.Status(int(jc.posterior(*IMPROPER[name]).status)).advice)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.posterior(parametric.lomax, None, RECORDS), "no default prior"),
        (lambda: jc.posterior(parametric.gamma, priors.RightHaar(), RECORDS), "RightHaar suits"),
        (lambda: jc.posterior(WEIBULL, dict.fromkeys(("b10", "scale"), priors.Gamma(1, 1)), RECORDS), "the shape, and"),
        (lambda: jc.posterior(WEIBULL, {"shape": priors.Discrete([1], [1]), "b5": priors.Gamma(1, 1)}), "Discrete"),
        (lambda: jc.posterior(WEIBULL, None, RECORDS).marginal(lambda p: jnp.ones(2)), "one number"),
        (lambda: jc.Parametric(lambda p, t: -t, parameters={"a": "real"}), "by name"),
        (
            lambda: jc.posterior(jc.Parametric(None, lambda p, t: -t, dict.fromkeys("abc", "real")), lambda p: 0.0),
            "3 parameters.*mcmc",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def gammas(x):
    prior = {"shape": priors.Gamma(x[0], 1.0), "rate": priors.Gamma(2.0, x[1])}
    return jc.estimate(WEIBULL, prior, WEIBULL.summarize(TIME ** x[2], EVENT), "b10").lower


def few_failures(x):
    records = WEIBULL.summarize_intervals(jnp.array([0.0, x[2], x[0]]), jnp.array([x[2], x[0], jnp.inf]), count=x)
    return jc.posterior(parametric.lognormal, None, records).marginal(targets.Reliability(x[1])).mean()


def bounded(x):
    prior = {"shape": dist.Uniform(x[2], x[1]), "scale": dist.Uniform(2.0, x[0])}
    return jc.posterior(WEIBULL, prior, RECORDS).log_evidence


def own_law(x):
    prior = {"index": priors.Gamma(x[0], 1.0), "scale": priors.LogNormal(x[1], x[2])}
    return jc.posterior(OWN_LOMAX, prior, RECORDS).marginal("b10").median()


def mode_and_prediction(x):
    post = jc.posterior(WEIBULL, {"shape": priors.Gamma(x[0], 1.0), "b10": priors.Gamma(x[1], x[2])}, RECORDS)
    return post.joint_mode()["shape"] + post.predictive().median() + post.marginal("b10").hpd()[0]


@pytest.mark.exhaustive
@pytest.mark.parametrize("function", [gammas, few_failures, bounded, own_law, mode_and_prediction])
def test_gradients_agree_with_differences(function):
    x = np.array([3.0, 4.0, 1.1])
    differences = [(function(x + step) - function(x - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    assert np.isfinite(differences).all()
    assert_allclose(jax.grad(function)(x), differences, rtol=1e-4, atol=1e-7)


@pytest.mark.exhaustive
def test_a_gradient_in_many_records_under_jit():
    """B10 is in the unit of time, so its slopes in all the times add up as Euler's theorem says."""
    median = lambda time: jc.posterior(WEIBULL, None, WEIBULL.summarize(time, EVENT)).marginal("b10").median()
    value, slopes = jax.jit(jax.value_and_grad(median))(TIME)
    assert_close([slopes @ TIME, value], median(TIME), 1e-6)


@pytest.mark.exhaustive
def test_an_infinite_mean_spoils_no_gradient_of_a_quantile():
    event = np.arange(12) < 3
    upper = lambda time: jc.estimate(WEIBULL, None, WEIBULL.summarize(time, event), "mean_life").upper
    time = np.linspace(1, 2, 12)
    assert_close(jax.grad(upper)(time) @ time, upper(time), 1e-6)


@pytest.mark.exhaustive
def test_the_pictures_of_a_posterior():
    post, axes = jc.posterior(parametric.lognormal, None, RECORDS), Figure().subplots(1, 2)
    line = jc.plots.probability(post, TIME, EVENT, ax=axes[0]).lines[0]
    assert np.corrcoef(np.log(line.get_xdata()), line.get_ydata())[0, 1] > 0.999
    centre = jc.plots.joint(post, ax=axes[1]).lines[0].get_xydata()[0]
    assert_close(centre, [np.log(26703.50606 / 1e4), 1 / 1.697997672], 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("law", ["weibull", "lognormal"])
def test_float32_holds_three_digits_or_flags(law):
    model, random = getattr(parametric, law), np.random.default_rng(1)
    rows = np.float32([random_laws.draw(random, law, False)[0] for _ in range(24)])
    lower, upper, count = np.moveaxis(rows, -1, 0)
    found = lambda kind: jc.estimate(
        model, None, model.summarize(kind(lower), lower == upper, count=kind(count)), "b10"
    )
    with jax.enable_x64(False):
        single = found(np.float32)
    double, is_ok = found(np.float64), single.status == jc.Status.OK
    assert single.mean.dtype == np.float32 and is_ok.sum() >= 12
    for name in ("mean", "std", "lower", "upper"):
        assert_close(getattr(single, name), getattr(double, name), 1e-3, name, where=is_ok)
