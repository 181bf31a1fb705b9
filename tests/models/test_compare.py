"""``compare`` against closed forms, SciPy's quadrature and exact draws made in NumPy."""

import chex
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, optimize, special, stats

import jaxcensor as jc
from jaxcensor import losses, priors, targets
from tests.assertions import assert_allclose, assert_close, check_grads

WEIBULL = jc.parametric.weibull
TREATED, CONTROL = (9.0, 359.0), (21.0, 182.0)
RATIO = stats.f(18, 42, scale=(9 / 359) / (21 / 182))
LEVELS = np.array([1e-12, 0.025, 0.5, 0.975])


def post(failures, exposure, prior=None):
    return jc.posterior(jc.Exponential(), prior, jc.Stats(failures, exposure))


def rates(first=TREATED, second=CONTROL, prior=None, target="rate"):
    return jc.compare(post(*first, prior).marginal(target), post(*second, prior).marginal(target))


def gamma(failures, exposure):
    return stats.gamma(failures, scale=1 / exposure)


def quad(function, *edges):
    pieces = zip(edges, edges[1:], strict=False)  # noqa: RUF007
    return sum(integrate.quad(function, *piece, epsabs=0, epsrel=1e-12, limit=200)[0] for piece in pieces)


def difference_cdf(z):
    return quad(lambda y: gamma(*TREATED).cdf(y + z) * gamma(*CONTROL).pdf(y), max(0, -z), 1)


def assert_agrees_with_draws(comparison, x, y, kinds=("ratio", "difference")):
    """Each probability is within four standard errors of the share of the draws."""
    near = lambda share, p: np.all(np.abs(share - p) < 4 * np.sqrt(p * (1 - p) / len(x)))
    assert near((x < y).mean(), comparison.probability)
    for kind in kinds:
        quantiles, draws = getattr(comparison, kind).quantile(LEVELS[1:]), {"ratio": x / y, "difference": x - y}[kind]
        assert near((draws[:, None] <= np.asarray(quantiles)).mean(0), LEVELS[1:]), kind


@pytest.mark.slow
@pytest.mark.core
def test_the_ratio_of_the_leukaemia_rates_is_an_f_variate():
    both = rates()
    assert (both.shape, both.status) == ((), jc.Status.OK)
    assert_close(both.probability, RATIO.cdf(1), 1e-9)
    summary = both.ratio.summary(LEVELS)
    assert_close([summary.mean, summary.std, *summary.quantiles], [RATIO.mean(), RATIO.std(), *RATIO.ppf(LEVELS)], 1e-9)


def test_both_tails_of_a_ratio_keep_their_digits():
    x, ratio = np.array([1e-3, 0.05, 0.3, 1, 5]), rates().ratio
    assert_close([ratio.cdf(x), ratio.sf(x)], [RATIO.cdf(x), RATIO.sf(x)], 1e-9)


@pytest.mark.exhaustive
def test_the_density_the_mode_and_the_shortest_interval_of_a_ratio():
    x, ratio = np.array([1e-3, 0.3, 5]), rates().ratio
    assert_close(ratio.log_prob(x), RATIO.logpdf(x), 1e-9)
    assert_close(ratio.mode(), RATIO.kwds["scale"] * 16 / 18 * 42 / 44, 1e-9)
    lower, upper = ratio.hpd(0.9)
    assert_close([RATIO.pdf(lower), RATIO.cdf(upper) - RATIO.cdf(lower)], [RATIO.pdf(upper), 0.9], 1e-9)
    assert rates((1.0, 2.0)).ratio.mode() == 0


@pytest.mark.exhaustive
def test_estimates_under_losses_and_draws():
    both = rates()
    assert_close(both.ratio.estimate(losses.Entropy(1.0)), 1 / RATIO.expect(lambda x: 1 / x), 1e-7)
    assert_close(both.ratio.estimate(losses.Balanced(0.5)), (RATIO.kwds["scale"] + RATIO.mean()) / 2, 1e-9)
    log_mean = special.digamma(9) - special.digamma(21) + np.log(182 / 359)
    assert_close(both.ratio.estimate(losses.SquaredLog()), np.exp(log_mean), 1e-9)
    assert_close(both.ratio.expected_loss(0.2, losses.Absolute()), RATIO.expect(lambda x: abs(x - 0.2)), 1e-7)
    assert_close(
        both.difference.estimate(losses.Linex(5.0)), (9 * np.log1p(5 / 359) + 21 * np.log1p(-5 / 182)) / 5, 1e-9
    )
    assert stats.kstest(both.ratio.sample(jax.random.key(0), (20_000,)), RATIO.cdf).pvalue > 0.01


@pytest.mark.exhaustive
def test_a_difference_on_either_side_of_zero():
    difference, x = rates().difference, np.array([-0.3, -0.1, 0, 0.02])
    assert_close(difference.cdf(x), list(map(difference_cdf, x)), 1e-9)
    summary = difference.summary(LEVELS[1:])
    assert_close(list(map(difference_cdf, np.asarray(summary.quantiles))), LEVELS[1:], 1e-9)
    assert_close([summary.mean, summary.std], [9 / 359 - 21 / 182, np.hypot(3 / 359, 21**0.5 / 182)], 1e-9)


@pytest.mark.exhaustive
def test_a_difference_of_chances_that_span_hundreds_of_powers_of_ten():
    random, data, times = np.random.default_rng(0), [(3.0, 100.0), (5.0, 120.0)], np.array([5e2, 5e3, 1e4])
    quantiles = rates(*data, target=targets.Reliability(times)).difference.summary([0.1, 0.5, 0.9]).quantiles
    first, second = (np.exp(-times[:, None] * gamma(*one).rvs(10**6, random)) for one in data)
    levels = ((first - second)[:, None] <= np.asarray(quantiles)[..., None]).mean(-1)
    assert_allclose(levels, [[0.1, 0.5, 0.9]] * 3, 0, 2e-3)


@given(*[st.floats(0.05, 1e5)] * 2, st.floats(-3, 3), st.floats(-100, 100))
def test_the_probability_for_any_two_gammas_in_any_unit(first, second, deviations, log_unit):
    shift, unit = np.exp(deviations * np.sqrt(1 / first + 1 / second)), np.exp(log_unit)
    found = rates((first, first * shift * unit), (second, second * unit)).probability
    assert_close(found, special.betainc(first, second, first * shift / (first * shift + second)), 1e-9)


@pytest.mark.exhaustive
def test_batches_broadcast_and_a_moment_that_diverges_is_infinite():
    shapes = np.array([0.05, 0.5, 1, 2, 3, 30, 1e4])
    a, b = shapes[:, None], shapes[None]
    both, law = rates((a, 1.1 * a), (b, b)), stats.betaprime(a, b, scale=b / (1.1 * a))
    summary = both.ratio.summary([0.025, 0.975])
    assert both.shape == (7, 7)
    assert_close(both.probability, law.cdf(1), 1e-9)
    assert_close(np.moveaxis(summary.quantiles, -1, 0), [law.ppf(0.025), law.ppf(0.975)], 1e-9)
    assert_close([summary.mean, summary.std], np.where([b > 1, b > 2], [law.mean(), law.std()], np.inf), 1e-9)
    assert_close(rates((a, 1.1 * a), (b, b), target=targets.Reliability(1.0)).probability, law.sf(1), 1e-9)


@pytest.mark.slow
def test_one_trace_under_jit_vmap_and_grad_and_an_improper_side():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def value_and_slope(failures):
        return jax.vmap(jax.value_and_grad(lambda exposure, d: rates((d, exposure)).probability), (None, 0))(
            90.0, failures
        )

    for failures in np.array([[0.0, 4, 9], [0, 15, 20]]):
        (value, slope), law = value_and_slope(failures), stats.beta(failures[1:], 21)
        assert np.isnan(value[0])
        assert_close([value[1:], slope[1:]], [law.cdf(90 / 272), law.pdf(90 / 272) * 182 / 272**2], 1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "read",
    [lambda both: both.ratio.quantile(0.9), lambda both: both.difference.median(), lambda both: both.ratio.std()],
    ids=["ratio", "difference", "deviation"],
)
@pytest.mark.parametrize("prior", [priors.Gamma, lambda *ends: priors.PowerScale(0.0, *ends)], ids=["gamma", "bounded"])
def test_gradients_in_the_prior(prior, read):
    check_grads(lambda *two: read(rates((3.0, 2.0), (5.0, 4.0), prior(*two))), (0.5, 2.0), order=1, modes=["rev"])


@pytest.mark.exhaustive
def test_stress_against_strength_down_to_a_tiny_chance():
    failures, exposures = np.array([9.0, 3, 20]), np.array([359, 1e9, 1])
    found = jc.compare(post(failures, exposures).predictive(), post(*CONTROL).predictive()).probability
    strength = stats.lomax(21, scale=182)
    for value, stress in zip(found, map(stats.lomax, failures, np.zeros(3), exposures), strict=True):
        assert_close(value, quad(lambda t, stress=stress: stress.cdf(t) * strength.pdf(t), 0, 1, 100, np.inf), 1e-9)


def weibull_draws(time, event, size, seed, shapes=(1e-3, 30)):
    """The shape and the rate under ``RightHaar``. Given the shape, the rate is a gamma variate."""
    random, grid, failures = np.random.default_rng(seed), np.geomspace(*shapes, 200_001), event.sum()
    exposure = lambda shape: (time ** shape[:, None]).sum(-1)
    logs = (failures - 1) * np.log(grid) + grid * np.log(time[event]).sum() - failures * np.log(exposure(grid))
    running = integrate.cumulative_trapezoid(np.exp(logs - logs.max()), initial=0)
    shape = np.interp(random.uniform(size=size), running / running[-1], grid)
    return shape, random.standard_gamma(failures, size) / exposure(shape)


def weibull_tests():
    lives = np.random.default_rng(1).weibull([[2.0], [1.4]], (2, 40)) * [[1.0], [1.3]]
    return np.minimum(lives, 1.6), lives < 1.6


@pytest.mark.slow
@pytest.mark.exhaustive_except("probability")
@pytest.mark.parametrize("kinds", [(), ("ratio", "difference")], ids=["probability", "quantiles"])
def test_weibull_b10_lives_agree_with_exact_draws(kinds):
    tests = list(zip(*weibull_tests(), strict=True))
    lives = [jc.posterior(WEIBULL, priors.RightHaar(), WEIBULL.summarize(*test)).marginal("b10") for test in tests]
    draws = (weibull_draws(*test, 400_000, seed) for seed, test in enumerate(tests))
    assert_agrees_with_draws(
        jc.compare(*lives), *((-np.log(0.9) / rate) ** (1 / shape) for shape, rate in draws), kinds
    )


@pytest.mark.exhaustive
def test_a_weibull_prediction_against_an_exponential_one():
    (time, _), (event, _), random = *weibull_tests(), np.random.default_rng(2)
    stress = jc.posterior(WEIBULL, priors.RightHaar(), WEIBULL.summarize(time, event)).predictive()
    shape, rate = weibull_draws(time, event, size := 400_000, 0)
    draws = (random.exponential(size=size) / rate) ** (1 / shape), stats.lomax(5, scale=9).rvs(size, random)
    assert_agrees_with_draws(jc.compare(stress, post(5.0, 9.0).predictive()), *draws, ["ratio"])


@pytest.mark.exhaustive
def test_bounded_priors_on_both_weibull_parameters():
    def on_a_grid(time):
        shape, scale = np.meshgrid(*((np.arange(2000) + 0.5) / 2000 * [[1], [0.4]] + [[1], [0.8]]), sparse=True)
        logs = len(time) * np.log(shape / scale**shape) + shape * np.log(time).sum()
        logs = logs - (time ** shape[..., None]).sum(-1) / scale**shape
        lives = (scale * (-np.log(0.9)) ** (1 / shape)).ravel()
        return np.sort(lives), special.softmax(logs).ravel()[np.argsort(lives)]

    times, prior = weibull_tests()[0], {"shape": dist.Uniform(1.0, 2.0), "scale": dist.Uniform(0.8, 1.2)}
    both = jc.compare(*(jc.posterior(WEIBULL, prior, WEIBULL.summarize(time)).marginal("b10") for time in times))
    (x, own), (y, other) = map(on_a_grid, times)
    assert both.probability == approx(np.interp(y, x, np.cumsum(own) - own / 2) @ other, abs=1e-6)


@pytest.mark.exhaustive
def test_targets_of_either_sign():
    logs = np.random.default_rng(0).normal([[-0.3], [0.2]], 1, (2, 12))
    law = jc.parametric.lognormal
    both = jc.compare(*(jc.posterior(law, priors.RightHaar(), law.summarize(np.exp(x))).marginal("mu") for x in logs))
    first, second = (stats.t(11, x.mean(), x.std(ddof=1) / 12**0.5) for x in logs)
    mean = lambda function: quad(lambda y: function(y) * second.pdf(y), -np.inf, -1, 0, 1, np.inf)
    x = np.array([-30, -2, -0.1, 0, 0.5, 9])
    ratios = [mean(lambda y, r=r: first.cdf(r * y) if y > 0 else first.sf(r * y)) for r in x]
    assert_allclose([both.probability, *both.ratio.cdf(x)], [mean(first.cdf), *ratios], 0, 1e-6)


def test_two_discrete_posteriors_leave_ties_out_of_the_probability():
    values, weights = np.array([0.5, 1, 2]), np.array([0.2, 0.5, 0.3])
    both = rates((3.0, 2.0), (1.0, 2.0), priors.Discrete(values, weights))
    first, second = (special.softmax(np.log(weights) + d * np.log(values) - 2 * values) for d in (3, 1))
    joint = np.outer(first, second)
    assert_close([both.probability, both.ratio.cdf(1.0)], [np.triu(joint, 1).sum(), np.triu(joint).sum()], 1e-12)


@pytest.mark.exhaustive
@pytest.mark.parametrize("order", [1, -1], ids=["discrete first", "discrete second"])
def test_a_discrete_posterior_against_a_continuous_one(order):
    values, weights, law = np.array([0.5, 1, 2]), np.array([0.2, 0.5, 0.3]), gamma(4, 2)
    sides = jc.posterior(jc.Exponential(), priors.Discrete(values, weights)), post(4.0, 2.0)
    both = jc.compare(*(side.marginal("rate") for side in sides[::order]))
    cdf = lambda r: weights @ (law.sf(values / r) if order > 0 else law.cdf(values * r))
    assert_close(
        [both.probability, both.ratio.median()], [cdf(1), optimize.brentq(lambda r: cdf(r) - 0.5, 0.1, 9)], 1e-9
    )


@pytest.mark.exhaustive
def test_mixtures_with_peaks_far_apart():
    shapes, decays = np.array([200.0, 300]), np.array([400.0, 100])
    prior = priors.Mixture([0.4, 0.6], list(map(priors.Gamma, shapes, decays)))
    rate = jc.posterior(jc.Exponential(), prior).marginal("rate")
    x, pairs = np.array([0.15, 0.5, 1.1, 6]), stats.betaprime(shapes[:, None], shapes, scale=decays / decays[:, None])
    expected = [(np.outer([0.4, 0.6], [0.4, 0.6]) * pairs.cdf(r)).sum() for r in x]
    assert_close(jc.compare(rate, rate).ratio.cdf(x), expected, 1e-9)


@pytest.mark.exhaustive
def test_each_cause_is_set_against_itself_or_against_one_target():
    causes = lambda *two: jc.posterior(jc.CompetingRisks(2), priors.CauseGammas([1, 1], [2, 2]), jc.Stats(*two))
    first, second = causes(np.array([2, 4]), 8.0).marginal("rate"), causes(np.array([5, 1]), 10.0).marginal("rate")
    assert_close(jc.compare(first, second).probability, special.betainc([3, 5], [6, 2], 10 / 22), 1e-9)
    assert_close(
        jc.compare(first, post(6.0, 12.0).marginal("rate")).probability, special.betainc([3, 5], 6, 10 / 22), 1e-9
    )


@pytest.mark.exhaustive
def test_a_ratio_can_be_compared_in_turn():
    random, data = np.random.default_rng(0), [TREATED, CONTROL, (5.0, 100.0), (7.0, 90.0)]
    a, b, c, d = (gamma(*one).rvs(400_000, random) for one in data)
    assert_agrees_with_draws(jc.compare(rates(*data[:2]).ratio, rates(*data[2:]).ratio), a / b, c / d, ())


@pytest.mark.exhaustive
def test_two_runs_of_a_sampler_with_one_key():
    run = lambda data: jc.mcmc(jax.random.key(0), jc.Exponential(), None, jc.Stats(*data), draws=4000).marginal("rate")
    both, law = jc.compare(run(TREATED), run((9.0, 300.0))), stats.betaprime(9, 9, scale=300 / 359)
    summary = both.ratio.summary(LEVELS[1:])
    assert_allclose([both.probability, *law.cdf(summary.quantiles)], [law.cdf(1), *LEVELS[1:]], 0, 0.02)
    assert summary.mean == approx(law.mean(), rel=0.03)


@pytest.mark.exhaustive
def test_the_lives_of_two_systems_and_the_gradient():
    model, cause = jc.Series([jc.Exponential()] * 2), np.arange(12) % 2

    def lives(stretch):
        life = lambda time: jc.posterior(model, None, model.summarize(np.ones(12) * time, None, cause)).marginal("b10")
        return jc.compare(life(stretch), life(1.0))

    both, law = lives(0.8), stats.betaprime(12, 12)
    assert both.status == jc.Status.QUASI_RANDOM
    assert_allclose([both.probability, law.cdf(both.ratio.quantile(0.9) / 0.8)], [law.cdf(1.25), 0.9], 0, 2e-3)
    assert jax.grad(lambda stretch: lives(stretch).probability)(0.8) == approx(-law.pdf(1.25) / 0.64, rel=0.02)


def test_bad_sides_are_named():
    causes = lambda k: jc.posterior(jc.CompetingRisks(k), None, jc.Stats(np.ones(k), 1.0)).marginal("rate")
    with pytest.raises(ValueError, match=r"b must be a Marginal.*got Posterior"):
        jc.compare(causes(2), post(*CONTROL))
    with pytest.raises(ValueError, match="same causes, got 2 and 3"):
        jc.compare(causes(2), causes(3))
    with pytest.raises(ValueError, match="do not broadcast"):
        rates((np.ones(2), 1.0), (np.ones(3), 1.0))


@pytest.mark.exhaustive
def test_a_mean_life_that_may_be_infinite():
    law, shapes = jc.parametric.loglogistic, np.array([[12], [1.5]])
    lives = np.exp(np.random.default_rng(0).logistic(size=(2, 30)) / shapes)
    life = jc.posterior(law, None, law.summarize(lives)).marginal("mean_life")
    both = jc.compare(life, life)
    assert both.status.tolist() == [jc.Status.OK, jc.Status.UNKNOWN_TAIL]
    assert_allclose(both.probability, [0.5, np.nan], 0, 1e-6, equal_nan=True)
