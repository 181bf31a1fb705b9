"""Lifetime laws of a user's own, and those that ship, against SciPy and published fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcensor as jc
from jaxcensor import parametric, targets
from jaxcensor._numerics.log_survivals import gamma_log_survival, normal_log_survival
from tests.assertions import assert_allclose, assert_close

OWN = jc.Parametric(lambda p, t: jnp.log(p["rate"]) - p["rate"] * t, lambda p, t: -p["rate"] * t, {"rate": "positive"})
KEY, PRIOR, TRUTH, DESIGN = jax.random.key(0), jc.priors.Gamma(2, 1), {"rate": 1.0}, jc.designs.TypeII(5, 3)
LAWS = [
    (parametric.weibull, {"shape": 2.5, "scale": 3.0}, stats.weibull_min(2.5, scale=3)),
    (parametric.lognormal, {"mu": 0.7, "sigma": 0.4}, stats.lognorm(0.4, scale=np.exp(0.7))),
    (parametric.loglogistic, {"shape": 2.5, "scale": 3.0}, stats.fisk(2.5, scale=3)),
    (parametric.gamma, {"shape": 2.5, "scale": 3.0}, stats.gamma(2.5, scale=3)),
    (parametric.gompertz, {"shape": 0.5, "scale": 3.0}, stats.gompertz(0.5, scale=3)),
    (parametric.lomax, {"shape": 2.5, "scale": 3.0}, stats.lomax(2.5, scale=3)),
    (parametric.burr, {"shape": 2.5, "rate": 1.5}, stats.burr12(2.5, 1.5)),
    (OWN, {"rate": 0.5}, stats.expon(scale=2)),
]
each_law = pytest.mark.parametrize(("model", "params", "law"), LAWS, ids=[law.dist.name for *_, law in LAWS])


@each_law
def test_every_kind_of_record(model, params, law):
    lower, upper, entry = [2.0, 0, 1.5, 4, np.nan], [2.0, 1, 2.5, np.inf, np.nan], [0.5, 0, 1, 0, np.nan]
    records = model.summarize_intervals(lower, upper, count=[1, 2, 3, 1e6, 1], entry=entry, mask=[1, 1, 1, 1, 0])
    terms = law.logpdf(2) - law.logsf(0.5), law.logcdf(1), np.log((law.sf(1.5) - law.sf(2.5)) / law.sf(1)), law.logsf(4)
    value, gradient = jax.value_and_grad(model.log_likelihood)(params, records)
    assert_allclose(value, np.dot([1, 2, 3, 1e6], terms), rtol=1e-12)
    assert np.isfinite(list(gradient.values())).all()


@each_law
def test_targets(model, params, law):
    expected = {
        "mean_life": law.mean(),
        "life_variance": law.var(),
        targets.Reliability(2.0): law.sf(2),
        targets.Hazard(2.0): law.pdf(2) / law.sf(2),
        targets.LifeQuantile(0.1): law.ppf(0.1),
    }
    assert_allclose([model.evaluate(target, params) for target in expected], list(expected.values()), rtol=1e-9)


@np.errstate(all="ignore")
def test_the_gamma_and_normal_log_survivals_keep_their_digits_in_both_tails():
    shape = np.geomspace(1e-3, 1e5, 17)[:, None]
    x = np.c_[shape * np.exp(np.linspace(-6, 3, 20) / np.sqrt(1 + shape)), np.geomspace(1e-3, 600, 20) + 0 * shape]
    below = special.gammainc(shape, x)
    expected = np.where(below < 0.5, np.log1p(-below), np.log(special.gammaincc(shape, x)))
    is_held = np.isfinite(expected) & (expected < -1e-290)
    assert_close(gamma_log_survival(shape, np.log(x)), expected, 1e-11, where=is_held)
    z = np.linspace(-37, 50, 200)
    assert_close(normal_log_survival(z), special.log_ndtr(-z), 1e-12)


def test_log_survival_is_computed_directly():
    value, slope = jax.value_and_grad(OWN.log_likelihood)({"rate": 1.0}, OWN.summarize([50.0], [0]))
    assert (value, slope["rate"]) == (-50, -50)
    far = parametric.weibull.summarize([5e4], [0])
    assert_allclose(parametric.weibull.log_likelihood({"shape": 1.0, "scale": 1.0}, far), -5e4, rtol=1e-13)


def test_the_shock_absorbers_peak_at_the_published_shape_and_scale():
    data, model = jc.examples.load("shock_absorbers"), parametric.weibull
    peak = model.mle(records := model.summarize(data.time, data.event))
    assert_allclose([np.log(peak["scale"]), 1 / peak["shape"]], [10.2298632, 0.3164086], atol=1e-7)
    assert_allclose(model.log_likelihood(peak, records), -123.9954, atol=5e-5)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="row 1"):
        OWN.summarize_intervals([1, 3], [2, 2])
    with pytest.raises(ValueError, match="no default prior"):
        jc.mcmc(jax.random.key(0), OWN, None, OWN.summarize([1.0]))
    with pytest.raises(ValueError, match="no target 'shape'"):
        OWN.evaluate("shape", {"rate": 1.0})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model: jc.sweep(KEY, model, truth=TRUTH, designs=DESIGN, priors=PRIOR, exact=True), "pass key="),
        (lambda model: jc.bayes_risk(model, PRIOR, DESIGN), "pass key="),
        (lambda model: jc.relative_risk(model, PRIOR, DESIGN), "pass key="),
        (lambda model: jc.performance(model, PRIOR, DESIGN, truth=TRUTH), "pass key="),
        (lambda model: jc.sampling_distribution(model, PRIOR, DESIGN, truth=TRUTH), "built-in rate model"),
        (lambda model: jc.plan.smallest(model, PRIOR, risk=0.1), "pass key="),
        (lambda model: jc.plan.best(model, PRIOR, cost=0.1), "pass key="),
        (lambda model: jc.conflict(model, PRIOR, jc.Stats(1, 1)), "sufficient statistics.*works with posterior"),
        (lambda model: jc.asymptotics.risk_limit(model, PRIOR, "rate"), "built-in"),
        (lambda model: jc.asymptotics.deficiency(model, PRIOR, "rate", truth={"rate": PRIOR}), "built-in"),
    ],
)
def test_analyses_that_need_statistics_say_so(call, words):
    with pytest.raises(ValueError, match=words):
        call(OWN)
