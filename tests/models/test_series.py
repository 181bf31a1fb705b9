"""Competing causes with their own laws, against ``CompetingRisks``, each law alone, and independent draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcensor as jc
from jaxcensor import Status, designs, losses, priors, targets
from tests.assertions import assert_allclose, assert_close
from tests.series_draws import SystemDraws

KEY, WEIBULL, SHOCKS = jax.random.key(0), jc.parametric.weibull, jc.examples.load("shock_absorbers")
WEIBULLS, EXPONENTIALS = jc.Series([WEIBULL, WEIBULL]), jc.Series([jc.Exponential(), jc.Exponential()])
MIXED = jc.Series([WEIBULL, jc.Exponential()])
TIME, EVENT, CAUSE = np.arange(1.0, 7), np.array([1, 1, 1, 1, 0, 0]), np.array([0, 1, 0, 0, -1, -1])
GAMMAS, LEVELS = [priors.Gamma(3.0, 2.0), priors.Gamma(4.0, 9.0)], np.array([0.025, 0.5, 0.975])


def shocks(model):
    return model.summarize(SHOCKS.time, SHOCKS.event, SHOCKS.cause)


def exponential_pair():
    risks = jc.CompetingRisks(2)
    return (
        jc.posterior(EXPONENTIALS, GAMMAS, EXPONENTIALS.summarize(TIME, EVENT, CAUSE)),
        jc.posterior(risks, priors.CauseGammas([3.0, 4.0], [2.0, 9.0]), risks.summarize(TIME, EVENT, CAUSE)),
    )


def test_the_shock_absorbers_have_the_published_b10_lives():
    fitted = WEIBULLS.mle(shocks(WEIBULLS))
    assert_allclose(WEIBULLS.evaluate(targets.Cause(0, "b10"), fitted), 16_048.1, 0, 0.05)
    assert_allclose(WEIBULLS.evaluate("b10_1", fitted), 18_410.4, 0, 0.05)
    assert_close(WEIBULLS.evaluate(targets.Reliability(WEIBULLS.evaluate("b10", fitted)), fitted), 0.9, 1e-9)


def test_a_cause_of_exponential_laws_is_that_of_competing_risks():
    series, risks = exponential_pair()
    assert_close(series.log_evidence, risks.log_evidence, 1e-9)
    for target in "rate", targets.Cause(1, targets.LifeQuantile(0.1)):
        got, wanted = (post.marginal(target).summary(LEVELS) for post in (series, risks))
        assert np.all(got.status == Status.OK)
        for name in "mean", "std", "quantiles":
            assert_close(getattr(got, name), getattr(wanted, name), 1e-9, name)


def assert_agree(series, exact, tolerance):
    """The deviation holds this tolerance, and the mean a tenth of it."""
    got, wanted = series.summary(LEVELS), exact.summary(LEVELS)
    assert np.all(got.status == Status.QUASI_RANDOM)
    assert_close(got.mean, wanted.mean, tolerance / 10)
    assert_close(got.std, wanted.std, tolerance)
    assert_close(got.quantiles, wanted.quantiles, 3e-3)


@pytest.mark.slow
@pytest.mark.exhaustive_except("cause_probability")
@pytest.mark.parametrize("name", ["cause_probability", "incidence", "total_rate"])
def test_exponential_laws_act_together_as_competing_risks_do(name):
    own = {"incidence": [targets.Incidence(2.0)] * 2, "total_rate": [targets.Hazard(1.0), name]}.get(name, [name] * 2)
    assert_agree(*(post.marginal(target) for post, target in zip(exponential_pair(), own, strict=True)), 3e-3)


SYSTEM = {
    "reliability": (lambda post: post.marginal(targets.Reliability(2.0)), 1e-9),
    "b10": (lambda post: post.marginal("b10"), 3e-3),
    "mean_life": (lambda post: post.marginal("mean_life"), 3e-3),
    "life_variance": (lambda post: post.marginal("life_variance"), 3e-3),
    "next": (lambda post: post.predictive(), 3e-3),
    "third_of_five": (lambda post: post.predictive(5, 3, after=1.0), 3e-3),
}


@pytest.mark.slow
@pytest.mark.exhaustive_except("reliability")
@pytest.mark.parametrize("name", SYSTEM)
def test_a_system_of_exponential_laws_is_exponential(name):
    """Gamma variates of one rate add up to another."""
    (ask, tolerance), model = SYSTEM[name], jc.Exponential()
    parts = [priors.Gamma(12.0, 2.0), priors.Gamma(18.0, 2.0)]
    series = jc.posterior(EXPONENTIALS, parts, EXPONENTIALS.summarize(TIME, EVENT, CAUSE))
    assert_agree(
        ask(series), ask(jc.posterior(model, priors.Gamma(30.0, 2.0), model.summarize(TIME, EVENT))), tolerance
    )


@pytest.mark.slow
def test_a_cause_is_its_own_law_with_the_others_censored():
    series = jc.posterior(MIXED, None, shocks(MIXED))
    for j, law in enumerate(MIXED.laws):
        alone = jc.posterior(law, None, law.summarize(SHOCKS.time, SHOCKS.cause == j))
        assert_close(series.marginal(targets.Cause(j, "b10")).interval(), alone.marginal("b10").interval(), 1e-9)


@pytest.mark.exhaustive
def test_causes_of_different_laws_share_an_axis():
    post = jc.posterior(
        MIXED,
        [{"shape": priors.Gamma(9, 3), "rate": priors.Gamma(2, 2)}, GAMMAS[1]],
        MIXED.summarize(TIME, EVENT, CAUSE),
    )
    each = [post.marginal(f"rate_{j}").interval() for j in range(2)]
    found = jc.estimate(MIXED, post.prior, post.stats, "rate")
    assert_close([found.lower, found.upper], np.transpose(each), 1e-6)


OF_DRAWS = {
    "b10": ("b10", lambda draws: draws.life_quantile(0.1)),
    "reliability": (targets.Reliability(2e4), lambda draws: draws.reliability(2e4)),
    "hazard": (targets.Hazard(2e4), lambda draws: draws.hazard(2e4)),
    "incidence": (targets.Cause(0, targets.Incidence(2e4)), lambda draws: draws.incidence(2e4)),
    "cause_probability": (targets.Cause(0, "cause_probability"), lambda draws: draws.incidence(np.inf)),
    "function": (lambda p: p["shape_0"] - p["shape_1"], lambda draws: draws.shapes[0] - draws.shapes[1]),
}


@pytest.mark.slow
@pytest.mark.exhaustive_except("b10")
@pytest.mark.parametrize("name", OF_DRAWS)
def test_the_system_of_weibull_laws_agrees_with_independent_draws(name):
    target, of_draws = OF_DRAWS[name]
    found = jc.posterior(WEIBULLS, None, shocks(WEIBULLS)).marginal(target).summary(LEVELS)
    draws = of_draws(SystemDraws(SHOCKS.time, SHOCKS.cause, size := 400_000))
    assert found.status == Status.QUASI_RANDOM
    assert_allclose(found.mean, draws.mean(), 0, 4 * draws.std() / size**0.5)
    assert_close(found.std, draws.std(), 6e-3)
    levels = (draws[:, None] <= np.asarray(found.quantiles)).mean(0)
    assert np.all(np.abs(levels - LEVELS) < 4 * np.sqrt(LEVELS * (1 - LEVELS) / size))


@pytest.mark.slow
def test_a_moment_that_does_not_exist_is_never_a_number():
    """The total rate is a gamma variate, so the moments of a life end at its shape."""
    shapes = np.array([0.5, 1, 1.5, 2, 6, 40])
    post = jc.posterior(EXPONENTIALS, priors.Gamma(shapes / 2, 1.0))
    found = post.marginal(targets.LifeQuantile(1 - np.exp(-1))).summary(LEVELS)
    assert np.isnan(found.mean[:2]).all() and np.isnan(found.std[:4]).all()
    assert found.status.tolist() == [Status.UNKNOWN_TAIL] * 4 + [Status.QUASI_RANDOM] * 2
    assert_close(found.mean[4:], 1 / (shapes[4:] - 1), 1e-3)
    assert_close(found.std[4:], 1 / (shapes[4:] - 1) / np.sqrt(shapes[4:] - 2), 1e-2)
    assert_allclose(stats.invgamma.cdf(found.quantiles, shapes[:, None]), np.tile(LEVELS, (6, 1)), 0, 1e-3)


@pytest.mark.slow
def test_a_divergence_beyond_the_last_point_is_seen():
    """Shapes near 0 make every long life's deviation infinite, though the points themselves show a light tail."""
    found = jc.posterior(WEIBULLS, None, shocks(WEIBULLS)).marginal("b50").summary(LEVELS)
    assert np.isnan(found.std) and found.status == Status.UNKNOWN_TAIL and np.isfinite(found.quantiles).all()


@pytest.mark.exhaustive
def test_losses_of_the_system_exist_only_where_their_moments_do():
    post = jc.posterior(EXPONENTIALS, priors.Gamma(np.array([0.5, 10]), 1.0))
    life = post.marginal(targets.LifeQuantile(1 - np.exp(-1)))
    assert_close(life.estimate(losses.Entropy(1.0)), [1, 1 / 20], 1e-3)
    assert np.isnan(life.estimate(losses.Entropy(-1.0))[0])
    assert np.isnan(life.estimate(losses.Linex(-1.0))[0])


@pytest.mark.exhaustive
def test_a_discrete_prior_takes_the_rule_with_no_grid():
    post = jc.posterior(EXPONENTIALS, priors.Discrete([1.0, 3.0], [0.25, 0.75]))
    share = post.marginal(targets.Cause(0, "cause_probability")).summary([0.1, 0.5, 0.9])
    assert_close(share.quantiles, [0.25, 0.5, 0.75], 1e-6)
    assert_close(share.std, np.sqrt(2 * 0.25 * 0.75) / 4, 1e-3)


@pytest.mark.exhaustive
def test_your_own_law_beside_others():
    own = jc.Parametric(
        log_survival=lambda p, t: -((t / p["scale"]) ** p["shape"]),
        parameters={"shape": "positive", "scale": "positive"},
    )
    prior = [{"shape": priors.Gamma(8, 4), "scale": priors.Gamma(10, 2)}, GAMMAS[1], priors.LogNormal(0.0, 1.0)]
    models = [jc.Series([law, jc.Rayleigh(), jc.GeneralizedGamma(alpha=1.0, nu=2.0)]) for law in (own, WEIBULL)]
    posts = [jc.posterior(model, prior, model.summarize(TIME, EVENT, [0, 1, 2, 0, -1, -1])) for model in models]
    got, wanted = (post.marginal("b10").summary(LEVELS) for post in posts)
    assert_close(got.quantiles, wanted.quantiles, 3e-3)
    draws = models[1].evaluate("b10", posts[1].sample(KEY, (20_000,)))
    assert_allclose(got.mean, draws.mean(), 0, 4 * draws.std() / 20_000**0.5)


def test_targets_at_given_parameters_agree_with_plain_integrals():
    params = {"shape_0": 0.7, "scale_0": 3.0, "rate_1": 0.4}
    alive = lambda t: np.exp(-((t / 3) ** 0.7) - 0.4 * t)
    assert_close(MIXED.evaluate("mean_life", params), integrate.quad(alive, 0, np.inf)[0], 1e-6)
    second = 0.4 * integrate.quad(alive, 0, 2)[0]
    assert_close(MIXED.evaluate(targets.Incidence(2.0), params), [1 - alive(2) - second, second], 1e-6)


@pytest.mark.slow
def test_a_cause_with_no_failure_has_no_posterior_under_an_improper_prior():
    causes = np.stack([np.where(EVENT, 0, -1), CAUSE])
    with pytest.raises(ValueError, match="cause 1: The posterior is improper"):
        jc.posterior(WEIBULLS, None, WEIBULLS.summarize(TIME, EVENT, causes[0]))
    post = jc.posterior(EXPONENTIALS, None, EXPONENTIALS.summarize(TIME, EVENT, causes))
    assert post.status.tolist() == [Status.IMPROPER, Status.OK]
    assert_allclose(post.marginal("rate").mean(), [[4 / 21, np.nan], [3 / 21, 1 / 21]], equal_nan=True)
    total = post.marginal(lambda p: p["rate_0"] + p["rate_1"]).summary()
    assert total.status.tolist() == [Status.IMPROPER, Status.QUASI_RANDOM]
    assert_allclose(total.mean, [np.nan, 4 / 21], 1e-3, equal_nan=True)


@pytest.mark.exhaustive
def test_a_cause_with_no_maximum_leaves_the_others_theirs():
    data, alone = WEIBULLS.summarize(TIME, EVENT, 0), WEIBULL.summarize(TIME, EVENT)
    assert np.isnan(WEIBULLS.mle(data)["shape_1"])
    assert_close(jc.asymptotics.interval(WEIBULLS, data, "b10_0"), jc.asymptotics.interval(WEIBULL, alone, "b10"), 1e-9)


def simulated(design, truth=({"rate": 1.0}, {"rate": 2.0})):
    return jc.simulate(KEY, EXPONENTIALS, truth, design)


REFUSED = {
    "two or more causes": lambda: jc.Series([WEIBULL]),
    "the law of cause 1": lambda: jc.Series([WEIBULL, jc.CompetingRisks(2)]),
    "cause is needed": lambda: MIXED.summarize(TIME, EVENT),
    "unknown cause.*got -1 at row 1": lambda: MIXED.summarize(TIME, EVENT, [0, -1, 0, 1, 0, 0]),
    "unknown cause.*got nan at row 2": lambda: MIXED.summarize(TIME, EVENT, [0, 0, np.nan, 1, 0, 0]),
    "from 0 to 1.*got 2": lambda: MIXED.summarize(TIME, EVENT, 2),
    "from this model's summarize": lambda: jc.posterior(EXPONENTIALS, None, jc.Stats(2, 3.0)),
    "each of the 2 causes, got 3": lambda: jc.posterior(EXPONENTIALS, [GAMMAS[0]] * 3),
    "cause 0: prior must be a dictionary": lambda: jc.posterior(MIXED, GAMMAS),
    "sample it with jaxcensor.mcmc": lambda: jc.posterior(EXPONENTIALS, lambda p: -p["rate_0"] * p["rate_1"]),
    "cause 1: this model has no target 'shape'": lambda: MIXED.evaluate("shape", MIXED.mle(shocks(MIXED))),
    "j must be a cause from 0 to 1": lambda: exponential_pair()[0].marginal(targets.Cause(2, "rate")),
    "right-censored records only": lambda: simulated(designs.Inspection(10, [1.0, 2.0])),
    "UnknownCauses goes only with": lambda: simulated(designs.UnknownCauses(designs.Complete(10), 0.2)),
    "a list of truths": lambda: simulated(designs.Complete(10), [{"rate": 1.0}]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_an_unknown_cause_under_jit_is_invalid():
    status = jax.jit(
        lambda cause: jc.posterior(EXPONENTIALS, GAMMAS, EXPONENTIALS.summarize(TIME, EVENT, cause)).status
    )
    assert [status(CAUSE), status(CAUSE - 1)] == [Status.OK, Status.INVALID]


@pytest.mark.slow
@pytest.mark.exhaustive_except("exponential")
@pytest.mark.parametrize("laws", ["exponential", "mixed"])
def test_the_system_passes_jit_vmap_and_grad(laws):
    """Stretching the times stretches a life as much, so its median is its own derivative."""
    model = {"exponential": EXPONENTIALS, "mixed": MIXED}[laws]

    def median(log_unit):
        data = model.summarize(TIME * jnp.exp(log_unit), EVENT, CAUSE)
        return jc.posterior(model, None, data).marginal("b10").median()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(median)))(jnp.log(jnp.array([1.0, 1000.0])))
    assert_close(values[1], 1000 * values[0], 1e-6)
    assert_close(slopes, values, 1e-4)


DESIGNS = {
    "type_i": designs.TypeI(20, 1.0),
    "progressive": designs.Progressive([5, 0, 0, 3, 0, 0, 4]),
    "adaptive": designs.Adaptive([5, 0, 0, 3, 0, 0, 4], time=0.3),
    "first_failure": designs.FirstFailure([2, 0, 0, 3], 3),
    "random": designs.RandomCensoring(20, priors.Gamma(2.0, 2.0)),
}


@pytest.mark.slow
@pytest.mark.exhaustive_except("progressive")
@pytest.mark.parametrize("name", DESIGNS)
def test_each_cause_fails_as_often_as_its_hazard_says(name):
    """Under any design, a cause's failures less its cumulative hazards have a mean of 0."""
    truth = [{"shape": 3.0, "scale": 1.0}, {"rate": 0.5}]
    records = jc.simulate_records(KEY, MIXED, truth, DESIGNS[name], (size := 4000,))
    assert np.array_equal(records.cause >= 0, records.event)
    for j, hazards in enumerate([records.time**3, 0.5 * records.time]):
        excess = np.sum((np.asarray(records.cause) == j) - np.asarray(hazards), -1)
        assert abs(excess.mean()) < 4 * excess.std() / size**0.5


@pytest.mark.slow
def test_chains_take_a_prior_of_all_the_parameters():
    data = EXPONENTIALS.summarize(TIME, EVENT, CAUSE)
    chains = jc.mcmc(KEY, EXPONENTIALS, lambda p: -9 * (p["rate_0"] + p["rate_1"]), data, kernel="metropolis")
    assert chains.status == Status.OK
    assert_close(chains.marginal("rate").mean(), [4 / 30, 2 / 30], 0.05)
    assert_close(chains.predictive().median(), 30 * (2 ** (1 / 6) - 1), 0.05)


@pytest.mark.exhaustive
def test_chains_agree_with_the_exact_posterior():
    chains, post = jc.mcmc(KEY, MIXED, None, shocks(MIXED), draws=2000), jc.posterior(MIXED, None, shocks(MIXED))
    for target in "shape_0", targets.Cause(1, "rate"), "b10", "cause_probability":
        assert np.all(np.abs(chains.marginal(target).mean() - post.marginal(target).mean()) < 4 * chains.mcse(target))
