"""What every posterior promises: purity, gradients, scale, and a status in place of a wrong number."""

import chex
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats as laws

import jaxcensor as jc
from jaxcensor import losses, priors, targets
from tests.assertions import assert_allclose, assert_close, check_grads

pytestmark = pytest.mark.core

MODEL = jc.Exponential()


def answers(hyper, exposure):
    post = jc.posterior(jc.Rayleigh(), priors.CompoundGamma(*hyper), jc.Stats(4.0, exposure))
    summary = post.marginal("rate").summary([0.9])
    return jnp.stack([summary.mean, summary.quantiles[0], post.log_evidence])


def test_jit_and_vmap_agree_and_trace_once():
    chex.clear_trace_counter()
    batched = jax.jit(jax.vmap(chex.assert_max_traces(answers, n=1), (None, 0)))
    for p in (3.0, 5.0):
        hyper = np.array([p, 4.0, 1.5])
        assert_allclose(batched(hyper, np.array([2.0, 7.0]))[1], answers(hyper, 7.0), rtol=1e-11)


@pytest.mark.slow
@pytest.mark.exhaustive_except("1")
@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_gradients_of_the_mean_a_quantile_and_the_evidence(order):
    function, point = (lambda x: answers(x[:3], x[3])), np.array([5.0, 4.0, 1.5, 2.0])
    inner = jax.jit(function if order == 1 else jax.jacfwd(function))
    differences = [(inner(point + step) - inner(point - step)) / 2e-4 for step in 1e-4 * np.eye(4)]
    assert_allclose(jax.jit(jax.jacrev(inner))(point), np.moveaxis(differences, 0, -1), rtol=1e-5, atol=1e-8)


@pytest.mark.exhaustive
def test_gradients_follow_the_bounds_the_mode_and_the_shortest_interval():
    def results(lower, upper, exposure):
        life = jc.posterior(MODEL, priors.PowerScale(2.0, lower, upper), jc.Stats(5.0, exposure)).marginal("mean_life")
        return life.mean(), life.mode(), *life.hpd(0.8), life.cdf(3.0), life.estimate(losses.Linex(0.3))

    for point in ((1.0, 9.0, 20.0), (2.5, 9.0, 10.0)):
        check_grads(jax.jit(results), point, order=1, modes=["fwd"], eps=1e-5, rtol=1e-4, atol=1e-6)


def test_rescaling_time_rescales_every_answer():
    scale = np.array([1, 1e-12, 1e12])
    stats = jc.Rayleigh().summarize(scale[:, None] * np.array([0.3, 0.9, 1.4]), [1, 1, 0])
    life = jc.posterior(jc.Rayleigh(), priors.CompoundGamma(5, 4, 1.5 / scale**2), stats).marginal("mean_life")
    summary = life.summary([0.025, 0.975])
    for values in (summary.mean, summary.std, *summary.quantiles.T):
        assert_close(values / scale, values[0], 1e-11)


def test_zero_failures_is_ordinary_input():
    stats = MODEL.summarize([100, 200, 300], [0, 0, 0])
    post = jc.posterior(MODEL, priors.Gamma(1, 100), stats)
    assert post.marginal("rate").quantile(0.95) == pytest.approx(0.00427962, abs=5e-9)
    assert post.marginal("mean_life").mean() == np.inf
    with pytest.raises(ValueError, match=r"improper.*Use a proper prior"):
        jc.posterior(MODEL, priors.Jeffreys(), stats)


def test_a_bad_element_spoils_neither_its_neighbours_nor_their_gradient():
    def means(rate):
        rates = jc.posterior(MODEL, priors.Gamma(0.0, rate), jc.Stats([0, 3, 3], jnp.array([5, 5, -1.0]) + 0 * rate))
        return rates.marginal("rate").mean(), rates.status

    mean, status = jax.jit(means)(1.0)
    assert_allclose(mean, [np.nan, 0.5, np.nan], equal_nan=True)
    assert status.tolist() == [jc.Status.IMPROPER, jc.Status.OK, jc.Status.INVALID]
    assert jax.jit(jax.grad(lambda rate: jnp.nansum(means(rate)[0])))(1.0) == pytest.approx(-3 / 36)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.posterior(MODEL, priors.Gamma(-1, 1)), "shape must be at least 0"),
        (lambda: jc.posterior(MODEL, priors.Gamma(1, 1), jc.Stats([1, 1], [1, np.nan])), "exposure .* index 1"),
        (
            lambda: jc.posterior(MODEL, priors.Gamma([1, 2], 1), jc.Stats([1, 1, 1], 1)),
            r"shape \(2,\), failures \(3,\)",
        ),
        (lambda: jc.posterior(MODEL, priors.PowerScale(1, 3, 2)), "upper must be above lower"),
        (lambda: jc.posterior(MODEL, priors.Hypergeometric(3, 4, 2, 1, 1, 1)), "delta must be at least"),
        (lambda: jc.posterior(MODEL, priors.Mixture([1, 1], [priors.Gamma(1, 1), priors.Jeffreys()])), "proper priors"),
        (lambda: jc.posterior(MODEL, priors.GammaGamma(1, 1, 1, 1)), "does not suit Exponential"),
        (lambda: jc.posterior(jc.KoziolGreen(), priors.Jeffreys(), jc.Stats(1, 1)), "number of units"),
        (lambda: jc.posterior(jc.CompetingRisks(3), priors.GammaDirichlet([1, 1], 1)), "3 causes"),
        (lambda: jc.posterior(jc.CompetingRisks(2), priors.CauseGammas([1, 1], [1, 2], 11)), "max_power"),
        (lambda: jc.posterior(MODEL, priors.Gamma([1], 1)).marginal("mtbf"), "no target 'mtbf'"),
        (lambda: jc.posterior(MODEL, priors.Gamma([1], 1)).marginal("rate").interval(95), "level must be between"),
        (lambda: priors.Gamma(1, 0).sample(jax.random.key(0)), "proper"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_component_of_weight_zero_is_absent():
    # The second component alone would make the mean life infinite.
    mixture = priors.Mixture([1, 0], [priors.Gamma(3, 2), priors.Gamma(0.2, 1)])
    post = jc.posterior(MODEL, mixture, jc.Stats(0, 4.0))
    summary, exact = post.marginal("mean_life").summary([0.1]), laws.invgamma(3, scale=6)
    assert_close([summary.mean, summary.std, summary.quantiles[0]], [exact.mean(), exact.std(), exact.ppf(0.1)], 1e-10)
    gradient = jax.jit(jax.grad(lambda prior: jc.posterior(MODEL, prior, jc.Stats(0, 4.0)).log_evidence))(
        mixture.replace(weights=[1.0, 0.0], components=[priors.Gamma(3.0, 2.0), priors.Gamma(0.2, 1.0)])
    )
    assert_allclose(gradient.weights, [0, 5**-0.2 * 27 - 1], atol=1e-12)


@pytest.mark.exhaustive
def test_two_peaks_across_a_deep_valley():
    prior, failures, exposure = (2, 90, 2 + 1e-9, 1, 1, 1), 30, 1e-4
    kernel = lambda u: (
        mpmath.exp((1 + failures) * u - exposure * mpmath.exp(u)) * mpmath.hyp2f1(*prior[:3], -mpmath.exp(u))
    )
    nodes, weights = np.polynomial.legendre.leggauss(20)
    u = (np.arange(-3.5, 14.5)[:, None] + nodes / 2).ravel()
    with mpmath.workdps(30):
        logs = np.array([float(mpmath.log(kernel(mpmath.mpf(x)))) for x in u])
    moment = lambda power: np.sum(np.tile(weights, 18) * np.exp(logs + power * u))
    post = jc.posterior(MODEL, priors.Hypergeometric(*prior), jc.Stats(failures, exposure))
    assert_close(
        post.marginal(targets.RatePower([1.0, -5.0])).mean(), [moment(1) / moment(0), moment(-5) / moment(0)], 1e-9
    )


SHARED_PRIORS = {
    "gamma": lambda x: priors.Gamma(x, 1.0),
    "discrete": lambda x: priors.Discrete(x * np.arange(1.0, 4), np.ones(3)),
    "beta prime": lambda x: priors.BetaPrime(x, 3.0),
}


@pytest.mark.slow
@pytest.mark.exhaustive_except("gamma", "discrete")
@pytest.mark.parametrize("family", SHARED_PRIORS)
def test_gradients_in_a_prior_that_a_batch_shares(family):
    """Each dataset's status cuts its own part of the derivative."""

    def of_data(x, failures):
        post = jc.posterior(jc.Exponential(), SHARED_PRIORS[family](x), jc.Stats(failures, 2.0))
        return post.log_evidence + post.marginal("rate").mean()

    failures = np.array([0.0, 3.0, 7.0])
    slope = (of_data(2 + 1e-5, failures) - of_data(2 - 1e-5, failures)).sum() / 2e-5
    assert_close(jax.grad(lambda x: of_data(x, failures).sum())(2.0), slope, 1e-7)
    mapped = jax.jit(lambda x: jax.vmap(of_data, (None, 0))(x, np.append(failures, -1.0))[:-1].sum())
    assert_close(jax.grad(mapped)(2.0), slope, 1e-7)
