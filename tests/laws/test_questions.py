"""Every question of a quadrature, against closed forms: a complete lognormal sample under the right Haar prior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxcensor as jc
from jaxcensor import losses, priors, targets
from jaxcensor._models.quadrature.joint import QuadraturePosterior
from tests.assertions import assert_allclose, assert_close

pytestmark = pytest.mark.slow

MODEL, KEY, N = jc.parametric.lognormal, jax.random.key(0), 14
LOGS = np.random.default_rng(0).normal(-0.3, 0.6, N)
CENTRE, SPREAD = LOGS.mean(), LOGS.std(ddof=1)
POST = jc.posterior(MODEL, priors.RightHaar(), MODEL.summarize(np.exp(LOGS)))
SHAPE, MU = stats.chi(N - 1, scale=1 / (SPREAD * (N - 1) ** 0.5)), stats.t(N - 1, CENTRE, SPREAD / N**0.5)
# The log of B10 is a noncentral t variate.
LOG_B10 = stats.nct(N - 1, stats.norm.ppf(0.1) * N**0.5, CENTRE, SPREAD / N**0.5)
LEVELS = np.array([0.025, 0.5, 0.975])


def b10_density(x):
    return LOG_B10.pdf(np.log(x)) / x


def test_a_signed_parameter():
    summary = POST.marginal("mu").summary([0, *LEVELS, 1])
    assert_close([summary.mean, summary.std, *summary.quantiles], [MU.mean(), MU.std(), *MU.ppf([0, *LEVELS, 1])], 1e-6)


def test_sigma_is_the_inverse_of_the_shape():
    assert_close(POST.marginal("sigma").quantile(LEVELS), 1 / SHAPE.isf(LEVELS), 1e-6)


def test_tails_and_density():
    b10, x = POST.marginal("b10"), np.array([0.2, 0.35, 0.6])
    assert_close(b10.cdf(np.array([0, *x, np.inf])), [0, *LOG_B10.cdf(np.log(x)), 1], 1e-6)
    assert_close(np.exp(b10.log_prob(x)), b10_density(x), 1e-6)


@pytest.mark.exhaustive
def test_far_tails_keep_their_digits():
    chances = np.array([1e-6, 1e-12, 1e-20])
    assert_close(POST.marginal("mu").sf(MU.isf(chances)), chances, 1e-6)
    assert_close(POST.marginal("shape").quantile(chances), SHAPE.ppf(chances), 1e-6)


def test_modes_and_the_shortest_interval():
    b10, ends = POST.marginal("b10"), lambda left: np.exp(LOG_B10.ppf([left, left + 0.9]))
    left = optimize.brentq(lambda left: np.diff(b10_density(ends(left)))[0], 0.01, 0.09, xtol=1e-13)
    assert_close(b10.hpd(0.9), ends(left), 1e-6)
    assert_close(b10.mode(), optimize.brentq(lambda x: b10_density(x + 1e-5) - b10_density(x - 1e-5), 0.2, 0.6), 1e-6)
    assert_close(
        [POST.joint_mode()[name] for name in ("mu", "sigma")], [CENTRE, SPREAD * ((N - 1) / (N + 1)) ** 0.5], 1e-6
    )


def test_losses_with_closed_forms():
    shape = POST.marginal("shape")
    assert_close(shape.estimate(losses.Linex(0.7)), -np.log(SHAPE.expect(lambda x: np.exp(-0.7 * x))) / 0.7, 1e-6)
    assert_close(shape.estimate(losses.Entropy(2.0)), SHAPE.expect(lambda x: x**-2) ** -0.5, 1e-6)
    assert_close(POST.marginal("scale").estimate(losses.SquaredLog()), np.exp(CENTRE), 1e-6)


@pytest.mark.exhaustive
def test_losses_with_none():
    relative = losses.Custom(lambda estimate, truth: (estimate / truth - 1) ** 2)
    assert_close(
        POST.marginal("shape").estimate(relative), SHAPE.expect(lambda x: 1 / x) / SHAPE.expect(lambda x: x**-2), 1e-6
    )
    expected = MU.expect(lambda x: 0.3 * (x + 0.5), lb=-0.5) + MU.expect(lambda x: -0.7 * (x + 0.5), ub=-0.5)
    assert_close(POST.marginal("mu").expected_loss(-0.5, losses.Pinball(0.3)), expected, 1e-6)


def test_draws():
    draws = POST.sample(KEY, (1000,))
    assert stats.kstest(1 / draws["sigma"], SHAPE.cdf).pvalue > 0.01
    assert stats.kstest((draws["mu"] - CENTRE) / draws["sigma"] * N**0.5, "norm").pvalue > 0.01


def test_a_new_lifetime():
    new = stats.t(N - 1, CENTRE, SPREAD * (1 + 1 / N) ** 0.5)
    assert_close(POST.predictive().quantile(LEVELS), np.exp(new.ppf(LEVELS)), 1e-6)


@pytest.mark.exhaustive
def test_a_later_failure_among_survivors():
    later = POST.predictive(6, 2, after=0.8)
    time = float(later.quantile(0.7))

    def chance(z, shape):
        alive = stats.norm.sf((np.log([time, 0.8]) - CENTRE) * shape - z / N**0.5)
        return stats.binom.sf(1, 6, 1 - alive[0] / alive[1])

    z, weights = np.polynomial.hermite_e.hermegauss(40)
    given = lambda shape: np.average([chance(each, shape) for each in z], weights=weights)
    assert_close(integrate.quad(lambda shape: given(shape) * SHAPE.pdf(shape), 0, 6)[0], 0.7, 1e-6)
    assert_allclose(np.mean(later.sample(KEY, (2000,)) < time), 0.7, atol=0.04)
    assert stats.kstest(np.log(POST.marginal("b10").sample(KEY, (1000,))), LOG_B10.cdf).pvalue > 0.01


def test_a_function_of_the_parameters():
    summary = POST.marginal(lambda p: p["mu"] + stats.norm.ppf(0.1) * p["sigma"]).summary(LEVELS)
    assert_close(
        [summary.mean, summary.std, *summary.quantiles], [LOG_B10.mean(), LOG_B10.std(), *LOG_B10.ppf(LEVELS)], 1e-6
    )
    assert summary.status == jc.Status.OK


@pytest.mark.exhaustive
def test_a_function_that_is_monotone_in_the_shape_alone_is_exact():
    """The square of this standard normal variate is independent of sigma, whose inverse square is chi-square too."""
    target = lambda p: (N * (p["mu"] - CENTRE) ** 2 + (N - 1) * SPREAD**2) / p["sigma"] ** 2
    summary = POST.marginal(target).summary(LEVELS)
    assert_close([summary.mean, *summary.quantiles], [N, *stats.chi2(N).ppf(LEVELS)], 1e-6)
    assert summary.status == jc.Status.OK


@pytest.mark.exhaustive
def test_one_that_is_monotone_in_neither_says_so():
    def target(p):
        other = jax.scipy.special.ndtri(
            jax.scipy.special.gammainc((N - 1) / 2, (N - 1) * (SPREAD / p["sigma"]) ** 2 / 2)
        )
        return N * ((p["mu"] - CENTRE) / p["sigma"]) ** 2 + jnp.clip(other, -8, 8) ** 2

    summary = POST.marginal(target).summary(LEVELS)
    assert summary.status == jc.Status.QUASI_RANDOM
    assert_close(summary.mean, 2, 1e-6)
    assert_allclose(stats.chi2(2).cdf(summary.quantiles), LEVELS, atol=1e-3)


def test_questions_share_the_nodes(monkeypatch):
    POST.marginal("mu").summary(LEVELS)
    monkeypatch.setattr(QuadraturePosterior, "lay", lambda self: pytest.fail("laid again"))
    monkeypatch.setattr("jaxcensor._numerics.plane.quadrature.lay", lambda *_: pytest.fail("laid again"))
    assert_close(POST.marginal(targets.Reliability(np.exp([CENTRE, CENTRE]))).median(), 0.5, 1e-6)


@pytest.mark.exhaustive
def test_a_life_whose_moments_are_near_to_diverging_has_a_mean_or_an_infinite_one():
    random, law = np.random.default_rng(3), jc.parametric.weibull
    lives = np.sort(random.weibull(random.uniform(0.6, 2, (60, 1)), (60, 31)))
    ends = lives[np.arange(60), random.integers(5, 22, 60)][:, None]
    summary = jc.posterior(law, None, law.summarize(np.minimum(lives, ends), lives <= ends)).marginal("b10").summary()
    assert not summary.status.any()
    assert 0 < np.isinf(summary.std).sum() < 60
