import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcensor as jc
from jaxcensor import designs, priors
from tests.assertions import assert_allclose, check_grads
from tests.cases import column, load

ONE = designs.Complete(1)
DESIGNS = [
    designs.Complete(9),
    designs.TypeI(9, 0.7),
    designs.TypeII(9, 4),
    designs.Progressive([2, 0, 3, 0]),
    designs.Hybrid(9, 4, 0.4),
    designs.Hybrid(9, 4, 0.4, "last"),
]
by_design = pytest.mark.parametrize("design", DESIGNS, ids=repr)
OWN_EXPONENTIAL = jc.Parametric(
    lambda p, t: jnp.log(p["rate"]) - p["rate"] * t, lambda p, t: -p["rate"] * t, {"rate": "positive"}
)


def expected_failures(design, chance):
    counts = np.arange(design.units + 1)
    return stats.binom.pmf(counts, design.units, chance) @ np.clip(counts, *design.failure_range)


def by_probability(x):
    return {"rate": x[0], "censoring_odds": 1 / x[1] - 1}


def test_koziol_green_reference():
    cases, model = load("koziol_green")["information"], jc.KoziolGreen()
    params = {name: column(cases, name) for name in model.parameters}
    assert_allclose(jc.fisher_information(model, params, ONE), column(cases, "fisher_rate_odds"), rtol=1e-9)
    x = np.stack([params["rate"], 1 / (1 + params["censoring_odds"])], -1)
    information = jc.fisher_information(model, x, ONE, transform=by_probability)
    assert_allclose(information, column(cases, "fisher_rate_probability"), rtol=1e-9)
    density = np.exp(priors.Jeffreys().log_density(model, params))
    assert_allclose(density, column(cases, "sqrt_det_rate_odds"), rtol=1e-9)


@pytest.mark.parametrize("case", load("competing_risks")["asymptotic"], ids=lambda case: str(case["rates"]))
def test_competing_risks_reference(case):
    model, params = jc.CompetingRisks(len(case["rates"])), {"rate": case["rates"]}
    design = ONE if case["censoring_time"] is None else designs.TypeI(1, case["censoring_time"])
    assert_allclose(jc.fisher_information(model, params, design), case["fisher"], rtol=1e-9, atol=1e-14)
    assert_allclose(priors.Jeffreys(design).log_density(model, params), case["half_log_det"], rtol=1e-9)


@by_design
def test_one_rate_information_is_the_expected_failures_over_the_squared_rate(design):
    rate = np.array([1e-9, 0.03, 1.7, 400.0])
    chances = -np.expm1(-rate * (design.time_limit or 1) ** 2)
    expected = [expected_failures(design, chance) for chance in chances] / rate**2
    assert_allclose(jc.fisher_information(jc.Rayleigh(), {"rate": rate}, design)[:, 0, 0], expected, rtol=1e-11)


@pytest.mark.parametrize(
    "design", [DESIGNS[1], *(pytest.param(d, marks=pytest.mark.slow) for d in DESIGNS[2:])], ids=repr
)
def test_the_integral_agrees_with_the_sufficient_statistics(design):
    params = {"rate": np.array([1e-9, 0.03, 1.7, 1e5])}
    expected = jc.fisher_information(jc.Exponential(), params, design)
    assert_allclose(jc.fisher_information(OWN_EXPONENTIAL, params, design), expected, rtol=1e-9)


def test_complete_weibull_information_has_its_textbook_form():
    shape, scale = np.array([0.2, 1.0, 3.2, 60.0]), np.array([1e-6, 1.0, 27000.0, 5.0])
    rest = 1 - np.euler_gamma
    expected = [[(rest**2 + np.pi**2 / 6) / shape**2, -rest / scale], [-rest / scale, (shape / scale) ** 2]]
    information = jc.fisher_information(jc.parametric.weibull, {"shape": shape, "scale": scale}, designs.Complete(7))
    assert_allclose(information, 7 * np.moveaxis(expected, -1, 0), rtol=1e-9)


@pytest.mark.slow
def test_progressive_weibull_information_is_the_mean_observed_information():
    removals, size, rng = np.array([3, 0, 2, 1]), 200_000, np.random.default_rng(0)
    on_test = np.cumsum((removals + 1)[::-1])[::-1]
    time = 3 * np.cumsum(rng.exponential(size=(size, 4)) / on_test, -1) ** (1 / 2)
    model, params = jc.parametric.weibull, {"shape": 2.0, "scale": 3.0}
    observed = np.asarray(jc.observed_information(model, params, model.summarize(time, removed=removals)))
    expected = jc.fisher_information(model, params, designs.Progressive(removals))
    assert np.all(np.abs(observed.mean(0) - expected) < 4 * observed.std(0) / size**0.5)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_censored_lognormal_information_and_its_gradient():
    z = (np.log(2.0) - 0.3) / 0.8
    scores = lambda x: np.array([x, x**2 - 1]) / 0.8
    seen = integrate.quad_vec(lambda x: np.outer(scores(x), scores(x)) * stats.norm.pdf(x), -12, z, epsrel=1e-13)[0]
    unseen = np.outer([1, z], [1, z]) * (stats.norm.pdf(z) / 0.8) ** 2 / stats.norm.sf(z)

    def information(mu, time):
        return jc.fisher_information(jc.parametric.lognormal, {"mu": mu, "sigma": 0.8}, designs.TypeI(5, time))

    assert_allclose(information(0.3, 2.0), 5 * (seen + unseen), rtol=1e-9)
    check_grads(information, (0.3, 2.0), order=1, modes=["rev"])


@pytest.mark.slow
def test_censored_gamma_information():
    nu, rate, limit = 2.5, 1.3, 1.1**1.5
    law = stats.gamma(nu, scale=1 / rate)
    seen = integrate.quad(lambda x: (nu / rate - x) ** 2 * law.pdf(x), 0, limit, epsrel=1e-13)[0]
    unseen = (limit * law.pdf(limit) / rate) ** 2 / law.sf(limit)
    model = jc.GeneralizedGamma(1.5, nu)
    assert_allclose(jc.fisher_information(model, {"rate": rate}, designs.TypeI(4, 1.1)), 4 * (seen + unseen), rtol=1e-9)
    assert_allclose(jc.fisher_information(model, {"rate": rate}, designs.Complete(4)), 4 * nu / rate**2, rtol=1e-12)


def test_observed_information():
    params, data = {"rate": 2.0, "censoring_odds": 0.25}, jc.Stats(7, 0.4, n=10)
    assert_allclose(jc.observed_information(jc.KoziolGreen(), params, data), [[10 / 4, 0.4], [0.4, 3 * 16]], rtol=1e-12)
    in_logs = jc.observed_information(jc.Exponential(), [0.5], data, transform=lambda x: {"rate": jnp.exp(x[0])})
    assert_allclose(in_logs, [[0.4 * np.exp(0.5)]], rtol=1e-12)


def test_information_is_differentiable_in_the_design_and_the_parameters():
    information = lambda rate, time: jc.fisher_information(jc.Exponential(), {"rate": rate}, designs.Hybrid(9, 4, time))
    check_grads(information, (1.3, 0.5), order=1, modes=["rev"])


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (jc.Rayleigh(), {"rate": np.array([0.01, 1, 30])}),
        (jc.KoziolGreen(), {"rate": np.array([0.01, 1, 30]), "censoring_odds": np.array([4, 0.1, 1])}),
        (jc.CompetingRisks(3), {"rate": np.array([[1, 2, 3], [0.1, 5, 1], [9, 9, 0.01]])}),
    ],
)
def test_the_closed_forms_of_jeffreys_prior_equal_the_derived_ones(model, params):
    closed = model.default_prior().log_prob(params["rate"] if isinstance(model, jc.Rayleigh) else params)
    assert np.ptp(priors.Jeffreys(designs.TypeII(9, 4)).log_density(model, params) - closed) < 1e-12


def test_jeffreys_density_transforms_as_a_density():
    prior, x = priors.Jeffreys(designs.TypeI(5, 0.8)), np.array([[2.0, 0.8], [0.1, 0.3]])
    direct = prior.log_density(jc.KoziolGreen(), x, transform=by_probability)
    assert_allclose(direct, prior.log_density(jc.KoziolGreen(), by_probability(x.T)) - 2 * np.log(x[:, 1]), rtol=1e-12)


@pytest.mark.parametrize(
    "design", [DESIGNS[1], *(pytest.param(d, marks=pytest.mark.exhaustive) for d in DESIGNS[4:])], ids=repr
)
def test_posterior_under_the_derived_prior(design):
    least, most = design.failure_range
    failures, exposure = np.array([least, 4]), 2.9

    def integral(power):
        def kernel(x):
            chance = -mpmath.expm1(-x * design.time)
            terms = (
                mpmath.binomial(9, k) * chance**k * (1 - chance) ** (9 - k) * min(max(k, least), most)
                for k in range(10)
            )
            return x ** (power - 1) * mpmath.exp(-x * exposure) * mpmath.sqrt(sum(terms))

        return float(mpmath.quad(lambda s: 2 * s * kernel(s * s), [0, 1, 2, 8]))

    post = jc.posterior(jc.Exponential(), priors.Jeffreys(design), jc.Stats(failures, exposure))
    assert_allclose(post.marginal("rate").mean(), [integral(d + 1) / integral(d) for d in failures], rtol=1e-9)


def test_bad_input_is_named_and_under_tracing_spoils_its_element_alone():
    with pytest.raises(ValueError, match="keys rate, censoring_odds"):
        jc.fisher_information(jc.KoziolGreen(), {"rate": 1.0}, ONE)
    with pytest.raises(ValueError, match="rate must be positive"):
        jc.fisher_information(jc.Exponential(), {"rate": -1.0}, ONE)
    with pytest.raises(ValueError, match="design must come from"):
        jc.fisher_information(jc.Exponential(), {"rate": 1.0}, 10)
    with pytest.raises(ValueError, match="3 causes"):
        jc.fisher_information(jc.CompetingRisks(3), {"rate": [1.0, 2.0]}, ONE)
    with pytest.raises(ValueError, match="time must be positive"):
        jc.posterior(jc.Exponential(), priors.Jeffreys(designs.TypeI(5, -1.0)), jc.Stats(1, 1.0))
    traced = jax.jit(lambda rate: jc.fisher_information(jc.Exponential(), {"rate": rate}, ONE))
    assert_allclose(traced(jnp.array([2.0, -2.0])).ravel(), [0.25, np.nan], equal_nan=True)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("model", [jc.KoziolGreen(), jc.CompetingRisks(2)], ids=repr)
def test_posterior_of_two_rates_under_the_derived_prior(model):
    prior, is_pair = priors.Jeffreys(designs.TypeI(12, 0.3)), isinstance(model, jc.KoziolGreen)
    data = jc.Stats(3, 2.9, n=5) if is_pair else jc.Stats([3, 2], 2.9)
    first, second = np.exp(np.meshgrid(*[np.linspace(-16, 3.2, 400)] * 2, indexing="ij"))
    params = {"rate": first, "censoring_odds": second / first} if is_pair else {"rate": np.stack([first, second], -1)}
    density = np.exp(prior.log_density(model, params) + model.log_likelihood(params, data))
    weights = density * (second if is_pair else first * second)
    post = jc.posterior(model, prior, data)
    for target, values in [("total_rate", first + second), ("rate", first)]:
        assert_allclose(np.ravel(post.marginal(target).mean())[0], np.average(values, weights=weights), rtol=1e-9)
    peak = np.unravel_index(density.argmax(), density.shape)
    assert_allclose(np.ravel(post.joint_mode()["rate"])[0], first[peak], rtol=0.05)
    draws = post.sample(jax.random.key(0), (4000,))["rate"].reshape(4000, -1)[:, 0]
    assert abs(draws.mean() - np.average(first, weights=weights)) < 4 * draws.std() / 4000**0.5
    assert post.status == jc.Status.OK
