"""The information of the designs with rules of their own: against sums in SciPy, and against simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, linalg, stats

import jaxcensor as jc
from jaxcensor import designs, priors
from jaxcensor._numerics.batching import as_floats
from tests.assertions import assert_allclose, check_grads

KEY, WEIBULL, TRUTH = jax.random.key(0), jc.parametric.weibull, {"shape": 1.5, "scale": 2.0}
LAW, REMOVALS = stats.weibull_min(1.5, scale=2.0), [2, 0, 1, 3]
TIMED = {
    "first failure": designs.FirstFailure([1, 0, 1], 2),
    "least": designs.Hybrid(10, 6, 1.0, least=3),
    "limit": designs.Hybrid(10, 6, 1.0, "last", limit=1.8),
    "least and limit": designs.Hybrid(10, 6, 1.0, least=3, limit=1.3),
    "progressive first": designs.ProgressiveHybrid(REMOVALS, 1.2),
    "progressive least": designs.ProgressiveHybrid(REMOVALS, 0.7, least=2),
    "progressive last": designs.ProgressiveHybrid(REMOVALS, 1.8, "last"),
    "adaptive": designs.Adaptive(REMOVALS, 0.7),
    "adaptive limit": designs.Adaptive(REMOVALS, 0.7, 1.4),
}
OTHERS = {
    "inspection": designs.Inspection(10, [0.5, 1.5, 3]),
    "random": designs.RandomCensoring(10, dist.Uniform(1, 3)),
}
ALL = TIMED | OTHERS


class Halved(designs.Adaptive):
    """A user's rule, which must not be taken for that of its base."""

    def observe(self, key, lifetimes):
        return jnp.minimum(lifetimes, self.time / 2), lifetimes <= self.time / 2


def products(t):
    """Those of the scores of the Weibull log-hazard."""
    scores = np.array([1 / 1.5 + np.log(t / 2), -1.5 / 2])
    return np.outer(scores, scores)


def quad(function, lower, upper):
    return integrate.quad_vec(function, lower, upper, epsrel=1e-12, epsabs=0)[0]


def by_markov_chain(design):
    """The state is the failures seen and the units on test, and it moves at their count times the hazard."""
    n, (least, most) = int(design.units), design.failure_range
    removals = list(getattr(design, "removals", []))
    if isinstance(design, designs.FirstFailure):
        removals = [design.group_size * (removed + 1) - 1 for removed in removals]
    if getattr(design, "stop", None) == "last":
        removals = removals[:-1]
    states = [(seen, on) for seen in range(n + 1) for on in range(n + 1 - seen)]
    time, limit = getattr(design, "time", 30.0), getattr(design, "limit", None) or 30.0
    is_adaptive = isinstance(design, designs.Adaptive)
    late = ([], most) if is_adaptive else (removals, least)
    chances, total = np.array([state == (0, n) for state in states], float), 0
    for start, end, (planned, cap) in (0, time, (removals, most)), (time, limit, late):
        moves, at_risk = np.zeros((len(states),) * 2), np.array([on * (seen < cap) for seen, on in states])
        for row, (seen, on) in enumerate(states):
            if at_risk[row]:
                after = seen + 1, max(on - 1 - (planned[seen] if seen < len(planned) else 0), 0)
                moves[row, row], moves[row, states.index(after)] = -on, on

        def at(t, chances=chances, moves=moves, start=start):
            return chances @ linalg.expm(moves * (LAW.logsf(start) - LAW.logsf(t)))

        def integrand(u, at=at, at_risk=at_risk):
            return products(np.exp(u)) * (at(np.exp(u)) @ at_risk) * 1.5 * (np.exp(u) / 2) ** 1.5

        if end > start and cap:
            total = total + quad(integrand, np.log(start or 1e-12), np.log(end))
        chances = at(end)
    return total


@pytest.mark.exhaustive_except("adaptive limit")
@pytest.mark.parametrize("name", TIMED)
def test_timed_designs_against_a_markov_chain(name):
    assert_allclose(jc.fisher_information(WEIBULL, TRUTH, TIMED[name]), by_markov_chain(TIMED[name]), rtol=1e-9)


def test_inspection_is_a_multinomial():
    times = np.array([1e-7, 0.5, 1.5, 3.0, 1e4])
    hazard = (times / 2) ** 1.5
    slopes = -np.exp(-hazard) * hazard * np.array([np.log(times / 2), np.full(5, -1.5 / 2)])
    slopes, cells = np.diff(slopes, prepend=0), np.diff(LAW.cdf(times), prepend=0)
    information = jc.fisher_information(WEIBULL, TRUTH, designs.Inspection(10, times))
    assert_allclose(information, 10 * (slopes / cells) @ slopes.T, rtol=1e-11)


CENSORING = {
    "uniform": (dist.Uniform(1.0, 3.0), stats.uniform(1, 2).sf),
    "early": (dist.Exponential(1e6), stats.expon(scale=1e-6).sf),
    "heavy": (dist.HalfCauchy(1.0), stats.halfcauchy().sf),
    "no cdf": (dist.FoldedDistribution(dist.Normal(1.0, 2.0)), stats.foldnorm(0.5, scale=2).sf),
    "prior": (priors.Gamma(3, 2), stats.gamma(3, scale=0.5).sf),
    "atoms": (priors.Discrete([1.0, 3.0], [0.25, 0.75]), lambda t: 0.25 * (t < 1) + 0.75 * (t < 3)),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", CENSORING)
def test_random_censoring_weighs_each_age_by_its_survival(name):
    law, survival = CENSORING[name]
    integrand = lambda u: products(np.exp(u)) * LAW.pdf(np.exp(u)) * survival(np.exp(u)) * np.exp(u) + 1e-40
    expected = 10 * sum(quad(integrand, *ends) for ends in [(-60, -10), (-10, 0), (0, np.log(3)), (np.log(3), 4)])
    assert_allclose(jc.fisher_information(WEIBULL, TRUTH, designs.RandomCensoring(10, law)), expected, rtol=1e-9)


def test_exponential_censoring_leaves_its_share_of_the_failures():
    rate, design = np.array([1e-6, 2.0, 1e4]), designs.RandomCensoring(10, priors.Gamma(1, 3))
    information = jc.fisher_information(jc.Exponential(), {"rate": rate}, design)
    assert_allclose(information[:, 0, 0], 10 / (rate * (rate + 3)), rtol=1e-9)


MODELS = {
    "weibull": (WEIBULL, TRUTH),
    "gamma": (jc.GeneralizedGamma(1.5, 2.5), {"rate": 1.3}),
    "causes": (jc.CompetingRisks(2), {"rate": [0.2, 0.4]}),
    "rayleigh": (jc.Rayleigh(), {"rate": 0.4}),
}
PAIRS = [("weibull", name) for name in ALL] + [
    *[("gamma", name) for name in ("adaptive", "first failure", *OTHERS)],
    *[("causes", name) for name in ("least", "limit", "progressive last", "adaptive", "random")],
    *[("rayleigh", name) for name in ("progressive least", "inspection")],
]


@pytest.mark.exhaustive
@pytest.mark.parametrize(("kind", "name"), PAIRS)
def test_exact_is_simulated(kind, name):
    exact = jc.fisher_information(*MODELS[kind], ALL[name])
    found = jc.fisher_information(*MODELS[kind], ALL[name], key=KEY, replicates=50_000)
    assert np.all(np.abs(found.value - exact) <= 4 * found.mcse + 1e-9 * np.abs(exact))
    assert np.all(np.diag(found.mcse) < 0.01 * np.diag(exact))


@pytest.mark.exhaustive
def test_koziol_green_is_two_causes():
    rates = lambda x: {"rate": jnp.stack([x[0], x[0] * x[1]])}
    expected = jc.fisher_information(jc.CompetingRisks(2), [0.4, 0.5], TIMED["limit"], transform=rates)
    information = jc.fisher_information(jc.KoziolGreen(), {"rate": 0.4, "censoring_odds": 0.5}, TIMED["limit"])
    assert_allclose(information, expected, rtol=1e-9)


def test_a_users_rule_is_simulated_in_a_batch_under_jit_or_refused():
    rate, design, model = np.array([0.5, 2.0]), Halved(REMOVALS, 1.0), jc.Exponential()
    simulated = lambda rate: jc.fisher_information(model, {"rate": rate}, design, key=KEY, replicates=10_001)
    found, chance = jax.jit(simulated)(rate), -np.expm1(-rate / 2)
    assert_allclose(found.mcse.ravel(), np.sqrt(10 * chance * (1 - chance) / 10_001) / rate**2, rtol=0.03)
    assert np.all(np.abs(found.value.ravel() - 10 * chance / rate**2) < 4 * found.mcse.ravel())
    with pytest.raises(ValueError, match="no derivative"):
        jax.eval_shape(jax.grad(lambda rate: simulated(rate).value.sum()), 1.0)
    for refused in (
        lambda: jc.fisher_information(model, {"rate": 1.0}, design),
        lambda: jc.asymptotics.variance(model, {"rate": 1.0}, design, "rate"),
        lambda: jc.posterior(model, priors.Jeffreys(design), jc.Stats(1, 1.0)),
    ):
        with pytest.raises(ValueError, match="pass key="):
            refused()


class Survivors(jc.Model):
    """Its data tell less than the lifetimes of its log-survival."""

    domains = {"rate": "positive"}  # noqa: RUF012

    def log_survival(self, params, t):
        return -params["rate"] * t

    def log_likelihood(self, params, alive):
        return jnp.where(alive, -params["rate"], jnp.log(-jnp.expm1(-params["rate"]))).sum()

    def simulate(self, key, params, design, units):
        return jax.random.exponential(key, (units,)) > params["rate"]


@pytest.mark.exhaustive
def test_a_users_model_is_simulated_in_any_coordinates():
    with pytest.raises(ValueError, match="pass key="):
        jc.fisher_information(Survivors(), {"rate": 2.0}, designs.Complete(10))
    in_logs = lambda x: {"rate": jnp.exp(x[0])}
    found = jc.fisher_information(Survivors(), [np.log(2.0)], designs.Complete(10), transform=in_logs, key=KEY)
    assert abs(found.value - 40 / np.expm1(2)) < 4 * found.mcse < 0.1


def test_designs_that_tell_too_little_are_refused():
    with pytest.raises(ValueError, match="cannot tell 2 parameters"):
        jc.asymptotics.variance(WEIBULL, TRUTH, designs.Inspection(10, [1.0]), "shape")
    with pytest.raises(ValueError, match="no sufficient statistic"):
        jc.fisher_information(*MODELS["causes"], OTHERS["inspection"])
    with pytest.raises(ValueError, match="too slow for a posterior"):
        jc.posterior(jc.Exponential(), priors.Jeffreys(OTHERS["random"]), jc.Stats(1, 1.0))
    with pytest.raises(ValueError, match="at least 2"):
        jc.fisher_information(WEIBULL, TRUTH, designs.Complete(3), key=KEY, replicates=1)
    assert np.isnan(jc.asymptotics.variance(WEIBULL, TRUTH, designs.Inspection(10, [1.1, 1e3]), "shape"))


@pytest.mark.exhaustive
def test_large_progressive_tests_lose_no_digits():
    removals = np.array([[1] + [0] * 298, [0] * 298 + [1], [0] * 100 + [1] + [0] * 198])
    information = jc.fisher_information(WEIBULL, TRUTH, designs.Progressive(removals))
    assert_allclose(information[:, 1, 1], np.full(3, 299 * (1.5 / 2) ** 2), rtol=1e-9)


@pytest.mark.exhaustive
def test_periods_that_are_empty_or_never_reached():
    at = lambda design: jc.fisher_information(WEIBULL, TRUTH, design)
    planned, hasty = at(designs.Progressive(REMOVALS)), at(designs.TypeII(10, 4))
    assert_allclose(at(designs.Adaptive(REMOVALS, [1e-12, 20.0, 1e9])), [hasty, planned, planned], rtol=1e-9)
    assert_allclose(at(designs.Adaptive(REMOVALS, 1.2, 1.2)), at(TIMED["progressive first"]), rtol=1e-9)
    assert_allclose(at(designs.Hybrid(10, 4, 1e-9, least=[0, 4])), [at(designs.TypeI(10, 1e-9)), hasty], rtol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "design",
    [
        lambda t: designs.Adaptive(REMOVALS, t, 2 * t),
        lambda t: designs.Adaptive(REMOVALS, 1e3 * t),
        lambda t: designs.Inspection(10, t * jnp.array([1, 2, 1e200])),
        lambda t: designs.RandomCensoring(10, dist.Uniform(t, 3 * t)),
    ],
)
def test_gradients(design):
    information = lambda shape, t: jc.fisher_information(WEIBULL, {"shape": shape, "scale": 2.0}, design(t))
    check_grads(jax.jit(information), (1.5, 0.7), order=1, modes=["rev"])


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["adaptive", "inspection"])
def test_jeffreys_prior_of_a_law_is_that_of_the_information(name):
    prior, points = priors.Jeffreys(ALL[name]), [{"shape": jnp.asarray(0.7), "scale": jnp.asarray(4.0)}, TRUTH]
    resolved = as_floats(prior.for_model(WEIBULL))
    gaps = [resolved.log_joint(point) - prior.log_density(WEIBULL, point) for point in points]
    assert abs(gaps[0] - gaps[1]) < 1e-8


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "is_proper"),
    [("limit", True), ("progressive least", False), ("adaptive", False), ("inspection", True)],
)
def test_posterior_of_a_rate_under_jeffreys_prior(name, is_proper):
    prior, model, rate = priors.Jeffreys(ALL[name]), jc.Rayleigh(), np.exp(np.linspace(-45, 3, 250))
    weights = np.exp(prior.log_density(model, {"rate": rate}) - 2.9 * rate) * rate ** np.array([[1], [4]])
    expected = np.where([is_proper, True], weights @ rate / weights.sum(-1), np.nan)
    mean = jc.posterior(model, prior, jc.Stats([0, 3], 2.9)).marginal("rate").mean()
    assert_allclose(mean, expected, rtol=1e-8, equal_nan=True)
