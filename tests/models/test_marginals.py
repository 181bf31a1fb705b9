"""Every method of ``Marginal``, and every one-rate target and prior, against SciPy and the papers' closed forms."""

import jax
import mpmath
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxcensor as jc
from jaxcensor import losses, priors, targets
from tests.assertions import assert_close

KEY, MODEL, DATA = jax.random.key(0), jc.Exponential(), jc.Stats(4, 3.0)
GAMMA, RATE = priors.Gamma(2, 1), stats.gamma(6, scale=1 / 4)
exhaustive = pytest.mark.exhaustive
slow = pytest.mark.slow


def test_density_tails_and_intervals():
    life, exact = jc.posterior(MODEL, GAMMA, DATA).marginal("mean_life"), stats.invgamma(6, scale=4)
    x = np.array([-1, 0, 0.02, 1.0, 1e6, np.inf])
    assert_close(life.cdf(x), exact.cdf(x), 1e-10)
    assert_close(life.sf(x), exact.sf(x), 1e-10)
    assert_close(life.log_prob(x[:-1]), exact.logpdf(x[:-1]), 1e-11)
    assert_close(life.quantile([0, 1e-12, 0.5, 1]), exact.ppf([0, 1e-12, 0.5, 1]), 1e-10)
    assert_close(life.interval(0.9), exact.interval(0.9), 1e-10)
    assert_close(life.mode(), 4 / 7, 1e-14)


@pytest.mark.parametrize(
    "loss",
    [losses.Squared(), losses.Absolute(), losses.Pinball(0.2), losses.Linex(-1.5), losses.Entropy(2.0)],
    ids=repr,
)
def test_a_bayes_estimate_minimises_its_loss(loss):
    rate = jc.posterior(MODEL, GAMMA, DATA).marginal("rate")
    best = float(rate.estimate(loss))
    estimates = best * np.array([1, 0.99, 1.01])
    nodes, weights = np.polynomial.legendre.leggauss(200)
    halves = lambda e: np.array([e * (nodes + 1) / 2, e + 15 * (nodes + 1)])
    risks = [(loss(e, halves(e)) * RATE.pdf(halves(e)) * weights).sum(1) @ np.array([e / 2, 15]) for e in estimates]
    assert_close(rate.expected_loss(estimates, loss), risks, 1e-9)
    assert np.argmin(risks) == 0


def test_a_loss_with_no_finite_risk_gives_its_limit():
    post = jc.posterior(MODEL, GAMMA, DATA)
    assert post.marginal("rate").estimate(losses.Linex(-4.0)) == np.inf
    assert post.marginal("rate").estimate(losses.Entropy(6.0)) == 0


@pytest.mark.parametrize(
    "model", [jc.Weibull(1.7), pytest.param(jc.GeneralizedGamma(1.7, 2.5), marks=slow)], ids=lambda m: type(m).__name__
)
def test_every_target_is_what_scipy_says_of_the_lifetime(model):
    life = lambda rate: stats.gengamma(model.nu, model.alpha, scale=rate ** (-1 / model.alpha))
    values = {
        "mean_life": lambda r: life(r).mean(),
        "life_variance": lambda r: life(r).var(),
        targets.Reliability(0.8): lambda r: life(r).sf(0.8),
        targets.Incidence(0.8): lambda r: life(r).cdf(0.8),
        targets.Hazard(0.8): lambda r: life(r).pdf(0.8) / life(r).sf(0.8),
        targets.LifeQuantile(0.1): lambda r: life(r).ppf(0.1),
    }
    nodes, weights = np.polynomial.legendre.leggauss(150)
    rates = np.exp(-3 + 6 * nodes)
    weights = 6 * weights * rates * RATE.pdf(rates)
    post = jc.posterior(model, GAMMA, DATA)
    for target, value in values.items():
        mean = weights @ value(rates)
        summary = post.marginal(target).summary()
        assert_close([summary.mean, summary.std**2], [mean, weights @ (value(rates) - mean) ** 2], 1e-9, target)
        assert_close(model.evaluate(target, {"rate": 1.3}), value(1.3), 1e-10, target)


def test_reliability_at_time_zero_is_one():
    for prior in (GAMMA, priors.LogNormal(0, 1)):
        summary = jc.posterior(MODEL, prior, DATA).marginal(targets.Reliability([0.0, 1.0])).summary([0.1])
        assert (summary.mean[0], summary.std[0], summary.quantiles[0, 0], summary.status[0]) == (1, 0, 1, 0)


def test_the_bessel_and_tricomi_forms():
    z, k = 2 * mpmath.sqrt(3 / 2.5), 3
    bessel = mpmath.sqrt(2.5 * 3) * mpmath.besselk(k - 1, z) / mpmath.besselk(k, z)
    assert_close(
        jc.posterior(MODEL, priors.ExponentialScale(2.5), DATA).marginal("mean_life").mean(), float(bessel), 1e-11
    )
    tricomi = 1.5**4 * mpmath.gamma(9) * mpmath.hyperu(9, 1, 4.5) / mpmath.beta(5, 4)
    assert_close(
        jc.posterior(MODEL, priors.CompoundGamma(5, 4, 1.5), DATA).log_evidence, float(mpmath.log(tricomi)), 1e-11
    )


def test_the_fox_function_by_its_mellin_barnes_integral():
    alpha, gamma, delta, p, b, m = 6.3, 8.9, 10.4, 2.5, 1.5, 1.3
    g = mpmath.gamma
    mellin = lambda s: g(s) * g(alpha - s) * g(gamma - s) / g(delta - s)
    term = lambda s: mellin(s) * g(p + 4 - m * s) * (b * 3**m) ** s
    fox = mpmath.quad(lambda t: term(2 + 1j * t).real, [0, 2, 5, 10, 25]) / mpmath.pi
    expected = mpmath.log(m * b ** (-p / m) / mellin(p / m) * 3 ** -(p + 4) * fox)
    assert_close(
        jc.posterior(MODEL, priors.Hypergeometric(alpha, gamma, delta, p, b, m), DATA).log_evidence,
        float(expected),
        1e-10,
    )


def test_a_discrete_prior_keeps_its_atoms():
    atoms, weights = np.array([3.0, 0.5, 1.1, 7.0]), np.array([2.0, 1.0, 1.0, 0.0])
    post = jc.posterior(MODEL, priors.Discrete(atoms, weights), DATA)
    joint = weights / 4 * atoms**4 * np.exp(-3 * atoms)
    rate = post.marginal("rate")
    assert_close([post.log_evidence, rate.mean()], [np.log(joint.sum()), joint @ atoms / joint.sum()], 1e-13)
    assert (rate.quantile([0, 0.5, 1]).tolist(), rate.mode(), rate.hpd(0.75)) == ([0.5, 1.1, 3], 1.1, (0.5, 1.1))
    assert_close(post.marginal("mean_life").cdf(1 / 1.1), joint[[0, 2]].sum() / joint.sum(), 1e-13)


@pytest.mark.parametrize("slight", [1e-20, 1e-30, 1e-60])
def test_a_nearly_certain_atom_keeps_the_digits_of_its_spread(slight):
    atoms = np.linspace(0.3, 3, 50)[:, None] * [1, 1, 1, 2]
    rate = jc.posterior(MODEL, priors.Discrete(atoms, [0.1, 0.7, 0.2, slight])).marginal("rate")
    assert_close(rate.summary().std, atoms[:, 0] * slight**0.5, 1e-12)


@pytest.mark.exhaustive
@slow
def test_a_mixture_with_two_peaks():
    parts = stats.gamma(40, scale=1 / 40), stats.gamma(300, scale=1 / 100)
    rate = jc.posterior(MODEL, priors.Mixture([0.3, 0.7], [priors.Gamma(40, 40), priors.Gamma(300, 100)])).marginal(
        "rate"
    )
    mixed = lambda name, x: 0.3 * getattr(parts[0], name)(x) + 0.7 * getattr(parts[1], name)(x)
    assert_close(mixed("cdf", rate.quantile([0.01, 0.29, 0.31])), [0.01, 0.29, 0.31], 1e-10)
    assert_close(rate.mode(), 2.99, 1e-9)
    lower, upper = rate.hpd(0.9)
    assert_close([mixed("cdf", upper) - mixed("cdf", lower), mixed("pdf", lower)], [0.9, mixed("pdf", upper)], 1e-8)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("custom", "same"),
    [
        pytest.param(priors.Custom(dist.InverseGamma(1.5, 2.0), on="mean_life"), priors.Gamma(1.5, 2), marks=slow),
        pytest.param(priors.Custom(dist.LogNormal(0.3, 2.0)), priors.LogNormal(0.3, 2), marks=slow),
        pytest.param(priors.Custom(dist.Uniform(0.5, 4.0), on="mean_life"), priors.PowerScale(0, 0.5, 4), marks=slow),
        pytest.param(priors.Custom(dist.Beta(0.5, 1.0), on=targets.Reliability(2.0)), priors.Gamma(1, 1), marks=slow),
        pytest.param(
            priors.Custom(
                dist.MixtureSameFamily(dist.Categorical(np.array([0.5, 0.5])), dist.Gamma(np.array([900.0, 5e3]), 1e3))
            ),
            priors.Mixture([1, 1], [priors.Gamma(900, 1e3), priors.Gamma(5e3, 1e3)]),
            marks=slow,
        ),
    ],
    ids=["InverseGamma", "LogNormal", "Uniform", "Beta", "Mixture"],
)
def test_a_custom_prior_equals_its_built_in_twin(custom, same):
    def results(prior):
        post = jc.posterior(MODEL, prior, jc.Stats([0, 4], 3.0))
        summary = post.marginal("mean_life").summary([0.1])
        return [summary.mean, summary.std, summary.quantiles[:, 0], post.log_evidence]

    assert_close(results(custom), np.array(results(same)), 1e-9)


@pytest.mark.exhaustive
@slow
def test_a_tail_that_cannot_be_told_is_flagged():
    log_student = dist.TransformedDistribution(dist.StudentT(3.0), dist.transforms.ExpTransform())
    summary = jc.posterior(MODEL, priors.Custom(log_student), jc.Stats([0, 4], 3.0)).marginal("mean_life").summary()
    assert summary.status.tolist() == [jc.Status.UNKNOWN_TAIL, jc.Status.OK]
    assert np.isnan(summary.mean).tolist() == [True, False]
    with pytest.raises(ValueError, match="truncate"):
        jc.posterior(MODEL, priors.Custom(dist.Normal(1.0, 1.0)))


@pytest.mark.exhaustive_except("GeneralizedF", "PowerScale")
@pytest.mark.parametrize(
    "prior",
    [
        priors.GeneralizedF(5, 4, 0.526, 0.8),
        pytest.param(priors.Hypergeometric(6.3, 8.9, 10.4, 2.5, 1.5, 1), marks=slow),
        pytest.param(priors.PowerScale(2, 0.5, 9), marks=slow),
        pytest.param(priors.ExponentialScale(2), marks=slow),
        pytest.param(priors.Mixture([1, 2], [GAMMA, priors.LogNormal(1, 0.2)]), marks=slow),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_draws_follow_the_prior_and_the_posterior(prior):
    levels = np.array([0.05, 0.5, 0.95])
    post = jc.posterior(MODEL, prior, jc.Stats([0, 4], [0, 3.0]))
    quantiles = post.marginal("rate").summary(levels).quantiles
    for draws, points in (
        (prior.sample(KEY, (4000,))["rate"], quantiles[0]),
        (post.sample(KEY, (4000,))["rate"][:, 1], quantiles[1]),
    ):
        assert (np.abs((draws[:, None] < points).mean(0) - levels) < 4 * np.sqrt(levels * (1 - levels) / 4000)).all()


def test_the_next_failure_under_a_gamma_posterior_is_lomax():
    future = jc.posterior(MODEL, GAMMA, DATA).predictive(n=5, after=2.0).summary([0.3])
    exact = stats.lomax(6, loc=2, scale=4 / 5)
    assert_close([future.mean, future.std, future.quantiles[0]], [exact.mean(), exact.std(), exact.ppf(0.3)], 1e-9)


@pytest.mark.exhaustive_except("Discrete")
@slow
@pytest.mark.parametrize(
    "prior", [GAMMA, priors.Discrete([0.01, 1.1, 7.0], [1.0, 1.0, 1.0])], ids=["Gamma", "Discrete"]
)
def test_a_later_failure_is_a_beta_tail_averaged_over_the_rate(prior):
    if prior is GAMMA:
        rates = np.exp(np.linspace(-12, 3.5, 800))
        weights = rates * RATE.pdf(rates)
    else:
        rates = prior.atoms
        weights = rates**4 * np.exp(-3 * rates)
    below = lambda y: np.average(stats.beta(3, 5).cdf(-np.expm1(-np.outer(y, rates))), 1, weights)
    future = jc.posterior(MODEL, prior, DATA).predictive(n=7, order=3)
    summary = future.summary([1e-6, 0.9])
    assert_close(below(summary.quantiles), [1e-6, 0.9], 1e-9)
    assert_close(summary.mean, np.average(1 / rates, weights=weights) * (1 / 7 + 1 / 6 + 1 / 5), 1e-9)


@pytest.mark.exhaustive
@slow
def test_a_new_generalized_gamma_lifetime_has_a_beta_prime_power():
    future = jc.posterior(jc.GeneralizedGamma(1.5, 2.0), GAMMA, DATA).predictive()
    assert_close(future.sf(1.2), stats.betaprime(2, 6, scale=4).sf(1.2**1.5), 1e-9)
