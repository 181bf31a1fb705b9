"""Failures of unknown cause, against the sum over the causes that they may have had.

Given those, the rates are independent gammas. So the posterior is a finite mixture, which needs no integral.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import jaxcensor as jc
from jaxcensor import priors, targets
from jaxcensor._numerics.gamma_difference import log_sum_moment
from tests.assertions import assert_allclose, assert_close

TWO, THREE = jc.CompetingRisks(2), jc.CompetingRisks(3)
KEY = jax.random.key(0)


def enumerated(shapes, rates, unknown):
    """The shapes under each split of the lost causes, their weights, and the log of the kernel's integral."""
    firsts = np.array([x for x in itertools.product(range(unknown + 1), repeat=len(shapes) - 1) if sum(x) <= unknown])
    splits = np.column_stack([firsts, unknown - firsts.sum(1)])
    each = shapes + splits
    logs = (special.gammaln(each) - each * np.log(rates) - special.gammaln(splits + 1)).sum(1)
    return each, special.softmax(logs), special.logsumexp(logs) + special.gammaln(unknown + 1)


def assert_rate(found, shapes, rates, unknown, tolerance=1e-9):
    """The mean, the deviation and the 95% interval of the first cause's rate."""
    each, weights, _ = enumerated(shapes, rates, unknown)
    law = stats.gamma(each[:, 0], scale=1 / rates[0])
    mean = weights @ law.mean()
    assert_close(found[:2], [mean, np.sqrt(weights @ (law.var() + (law.mean() - mean) ** 2))], tolerance)
    assert_close([weights @ law.cdf(found[2]), weights @ law.sf(found[3])], 0.025, 10 * tolerance)


def test_summarize_counts_them_and_otherwise_leaves_the_field_out():
    time, event = np.array([10.0, 20, 3, 40, 50, 5]), np.array([1, 1, 1, 1, 0, 1])
    found = TWO.summarize(time, event, [1, 0, -1, 1, -1, np.nan], count=[1, 1, 2, 1, 7, 1])
    assert (found.failures.tolist(), found.unknown, found.exposure, found.n) == ([1, 2], 3, 431, 13)
    known, lost = np.array([1, 0, 0, 1, -1, 1]), np.array([1, 0, -1, 1, -1, -1])
    assert TWO.summarize(time, event, known).unknown is None
    assert TWO.summarize(time, cause=lost).unknown is None
    assert TWO.summarize(time, event, lost, mask=lost >= 0).unknown is None
    assert jax.eval_shape(lambda time: TWO.summarize(time, event, known), time).unknown is None
    assert jc.posterior(TWO, None, jc.Stats([[1, 2]], 9.0, unknown=0)).stats.unknown is None
    traced = jax.jit(jax.vmap(lambda cause: TWO.summarize(time, event, cause)))(np.stack([known, lost, lost - 1]))
    assert_allclose(traced.unknown, [0, 2, np.nan], equal_nan=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TWO.summarize([1.0, 2.0], cause=[0, np.nan]), "needs event"),
        (lambda: TWO.summarize([1.0, 2.0], [1, 1], [0, -2]), "-1 or NaN if unknown"),
        (lambda: jc.posterior(TWO, None, jc.Stats([1, 2], 9.0, unknown=-1)), "unknown must be"),
        (lambda: jc.posterior(jc.Exponential(), None, jc.Stats(3, 9.0, unknown=1)), "has no causes"),
        (lambda: jc.Rayleigh().mle(jc.Stats(3, 9.0, unknown=1)), "has no causes"),
        (lambda: jc.KoziolGreen().mle(jc.Stats(3, 9.0, 5, unknown=1)), "has no causes"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def spans(low, high, size=None):
    one = st.floats(np.log(low), np.log(high)).map(np.exp)
    return one if size is None else st.lists(one, min_size=size, max_size=size).map(np.array)


@given(spans(0.05, 300, 2), spans(1e-3, 1e3, 2), st.integers(0, 3000), spans(1e-6, 30))
def test_any_power_of_a_shifted_sum(shapes, rates, power, relative):
    """By the multinomial theorem, in which every term is positive."""
    shift, orders = relative * (power + 1) / rates.min(), np.arange(power + 1)
    first, second = (
        special.gammaln(c + orders) - special.gammaln(c) - orders * np.log(b)
        for c, b in zip(shapes, rates, strict=True)
    )
    first, second, third = np.stack([first, second, orders * np.log(shift)]) - special.gammaln(orders + 1)
    pairs = np.array([np.logaddexp.reduce(first[: n + 1] + second[n::-1]) for n in orders])
    expected = special.logsumexp(pairs + third[::-1]) + special.gammaln(power + 1)
    found = jax.jit(log_sum_moment)(shapes, rates, float(power), np.log(shift))
    assert_allclose(found, expected, rtol=1e-13, atol=1e-9)


@pytest.mark.exhaustive_except("3")
@pytest.mark.slow
@pytest.mark.parametrize("causes", [2, 3])
def test_unequal_rates_from_none_to_hundreds(causes):
    rng, unknown = np.random.default_rng(causes), np.array([0, 1, 2, 5, 12, 40, 150, 400])
    span = lambda low, high, *shape: np.exp(rng.uniform(np.log(low), np.log(high), (len(unknown), *shape)))
    unit, shapes, failures = span(1e-6, 1e6), span(0.1, 3, causes), np.floor(span(0.3, 30, causes))
    rates, exposure = span(0.1, 10, causes) * unit[:, None], span(0.5, 20) * unit
    prior, data = priors.CauseGammas(shapes, rates), jc.Stats(failures, exposure, unknown=unknown)
    post = jc.posterior(jc.CompetingRisks(causes), prior, data)
    summary, evidence = post.marginal(targets.Cause(0, "rate")).summary([0.025, 0.975]), post.log_evidence
    assert not summary.status.any()
    for i, count in enumerate(unknown):
        updated = shapes[i] + failures[i], rates[i] + exposure[i], count
        assert_rate([summary.mean[i], summary.std[i], *summary.quantiles[i]], *updated)
        assert_allclose(evidence[i], enumerated(*updated)[2] - enumerated(shapes[i], rates[i], 0)[2], 1e-12, 1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("causes", [2, 3])
@pytest.mark.parametrize("unknown", [3, 300])
def test_totals_shares_and_draws(causes, unknown):
    shapes, rates = np.array([2.5, 9.0, 3.0])[:causes], np.array([2.0, 2.5, 7.0])[:causes]
    data = jc.Stats(np.zeros(causes), 0.0, unknown=unknown)
    post = jc.posterior(jc.CompetingRisks(causes), priors.CauseGammas(shapes, rates), data)
    (each, weights, log_mass), first = enumerated(shapes, rates, unknown), np.eye(causes)[0]
    ratio = lambda shapes, unknown: np.exp(enumerated(shapes, rates, unknown)[2] - log_mass)
    assert_close(post.marginal("total_rate").mean(), ratio(shapes, unknown + 1), 1e-9)
    share = post.marginal(targets.Cause(0, "cause_probability")).summary()
    moments = ratio(shapes + first, unknown - 1), ratio(shapes + 2 * first, unknown - 2)
    assert_close([share.mean, share.std**2 + share.mean**2], moments, 1e-9)
    draws = np.asarray(post.sample(KEY, (4000,))["rate"])
    for j in range(causes):
        values, places = np.unique(each[:, j], return_inverse=True)
        levels = stats.gamma.cdf(draws[:, j, None] * rates[j], values) @ np.bincount(places, weights)
        assert stats.kstest(levels, "uniform").pvalue > 1e-3


@pytest.mark.exhaustive
def test_the_count_adds_to_any_real_power():
    """The reference is the series of a prior with the whole power, which inverts no Laplace transform."""
    shapes, rates, data = [1.5, 2.0, 3.0], [1.0, 4.0, 9.0], jc.Stats([0, 2, 1], 2.0)
    power, unknown = np.array([-6.2, -2.7, -1.5, -1.0, 0.4, 3.5]), np.array([1, 1, 1, 1, 2.5, 6])
    post = jc.posterior(THREE, priors.CauseGammas(shapes, rates, power), data.replace(unknown=unknown))
    same = jc.posterior(THREE, priors.CauseGammas(shapes, rates, power + unknown), data)
    found, expected = (x.marginal(targets.Cause(0, "rate")).summary([0.025, 0.975]) for x in (post, same))
    jax.tree.map(lambda *pair: assert_close(*pair, 1e-9), found, expected)
    at_unit_total = [x.prior.log_prob({"rate": [0.5, 0.25, 0.25]}) for x in (post, same)]
    assert_allclose(post.log_evidence - at_unit_total[0], same.log_evidence - at_unit_total[1], atol=1e-9)
    draws = np.asarray(post.sample(KEY, (20_000,))["rate"][..., 0])
    assert_allclose((draws < expected.quantiles[:, 1]).mean(0), 0.975, atol=0.004)


@pytest.mark.slow
def test_a_traced_count_takes_the_closed_form_only_where_it_is_zero():
    prior, unknown = priors.GammaDirichlet([1.5, 0.5], 2.0), np.array([0.0, 4.0, 0.0, 250.0])

    def rate(unknown):
        return jc.estimate(TWO, prior, jc.Stats([2, 5], 7.0, unknown=unknown), targets.Cause(0, "rate"))

    found = jax.jit(rate)(unknown)
    assert not found.status.any()
    for i, count in enumerate(unknown):
        ends = [found.mean[i], found.std[i], found.lower[i], found.upper[i]]
        assert_rate(ends, np.array([3.5, 5.5]), np.array([9.0, 9.0]), int(count))


@pytest.mark.exhaustive
def test_derivatives():
    def mean(model, prior, unknown):
        data = jc.Stats([2.0, 5.0, 1.0][: model.causes], 7.0, unknown=unknown)
        return jc.posterior(model, prior, data).marginal(targets.Cause(0, "rate")).mean()

    # The mean is (9 + unknown) / 9 times the share 3.5 / 9, at a count of 0 too.
    slope = jax.jit(jax.vmap(jax.grad(lambda unknown: mean(TWO, priors.GammaDirichlet([1.5, 0.5], 2.0), unknown))))
    assert_close(slope(np.array([0.0, 3.0])), 3.5 / 81, 1e-9)
    shapes, rates = np.array([3.0, 6.0, 2.0]), np.array([1.0, 3.0, 8.0])
    each, weights, _ = enumerated(shapes, rates + 7, 30)
    means = each / (rates + 7)
    covariances = weights @ (means * means[:, :1]) - (weights @ means) * (weights @ means[:, 0])
    covariances[0] += weights @ means[:, 0] / 8
    found = jax.grad(lambda rates: mean(THREE, priors.CauseGammas([1.0, 1.0, 1.0], rates), 30.0))(rates)
    assert_close(found, -covariances, 1e-8)


@pytest.mark.exhaustive
def test_jeffreys_with_a_time_limit():
    data, design = jc.Stats([0, 2], 20.0, unknown=3), jc.designs.TypeI(10, 3.0)
    # The total's density is (1 - exp(-3 total)) total**3 exp(-20 total), and the shares keep their Dirichlet law.
    integral = lambda n: special.gamma(n) * (20.0**-n - 23.0**-n)
    for each in (design, jc.designs.UnknownCauses(design, 0.3)):
        post = jc.posterior(TWO, priors.Jeffreys(each), data)
        assert_close(post.marginal("total_rate").mean(), integral(6) / integral(5), 1e-9)
    assert_close(post.marginal("rate").mean(), integral(6) / integral(5) * np.array([0.5, 2.5]) / 3, 1e-9)


@pytest.mark.slow
def test_the_joint_mode_also_where_a_shape_is_one():
    rates, failures = np.array([1.0, 4.0, 9.0]), np.array([[3, 1, 2], [0, 1, 2], [0, 9, 2], [0, 0, 0]])
    unknown = np.array([200, 30, 1, 4])
    post = jc.posterior(THREE, priors.CauseGammas(np.ones(3), rates), jc.Stats(failures, 5.0, unknown=unknown))
    for mode, counts, count in zip(np.asarray(post.joint_mode()["rate"]), failures, unknown, strict=True):
        slopes = counts / np.where(counts > 0, mode, 1) + count / mode.sum() - (rates + 5)
        # The log-density is concave: it is level in each rate, or falls from 0.
        assert_allclose(np.where(mode > 0, slopes, np.maximum(slopes, 0)), 0, atol=1e-9)


@pytest.mark.slow
def test_likelihood_information_and_conflict():
    data, rates = jc.Stats([1, 3], 10.0, unknown=2), np.array([0.15, 0.45])
    log_likelihood = lambda x: np.log(x) @ [1, 3] + 2 * np.log(x.sum()) - 10 * x.sum()
    assert_close(TWO.log_likelihood({"rate": rates}, data), log_likelihood(rates), 1e-12)
    assert_close(TWO.mle(data)["rate"], rates, 1e-12)
    assert_allclose(optimize.approx_fprime(rates, log_likelihood), 0, atol=1e-5)
    nothing_known = TWO.mle(jc.Stats([0, 0], 10.0, unknown=[0, 2]))["rate"]
    assert_allclose(nothing_known, [[0, 0], [np.nan, np.nan]], equal_nan=True)
    assert_close(jc.observed_information(TWO, {"rate": rates}, data), np.diag([1, 3] / rates**2) + 2 / 0.36, 1e-12)
    assert_close(jc.asymptotics.interval(TWO, data, "total_rate"), stats.norm(0.6, 6**0.5 / 10).interval(0.95), 1e-9)
    found, predicted = jc.conflict(TWO, priors.GammaDirichlet([2, 3], 5.0), data), stats.nbinom([2, 3], 1 / 3)
    assert_close([found.as_few, found.as_many], [predicted.cdf([3, 5]), predicted.sf([0, 2])], 1e-9)


@pytest.mark.exhaustive
def test_chains_and_single_precision():
    shapes, rates = np.array([1.0, 2.0, 1.5]), np.array([1.0, 4.0, 9.0])
    prior, data = priors.CauseGammas(shapes, rates), jc.Stats([2, 1, 0], 5.0, unknown=200)
    each, weights, _ = enumerated(shapes + data.failures, rates + 5, 200)
    assert_close(jc.mcmc(KEY, THREE, prior, data).marginal("rate").mean(), weights @ each / (rates + 5), 0.06)
    single = jc.posterior(THREE, *jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), (prior, data)))
    summary = single.marginal(targets.Cause(0, "rate")).summary(np.float32([0.025, 0.975]))
    assert (summary.mean.dtype, summary.status) == (np.float32, jc.Status.OK)
    assert_rate([summary.mean, summary.std, *summary.quantiles], shapes + data.failures, rates + 5, 200, 1e-3)
    assert (
        jc.posterior(THREE, single.prior, single.stats.replace(unknown=np.float32(2e4))).status
        == jc.Status.LOW_PRECISION
    )
