"""What the one Model, Loss and Design derive in general agrees with closed forms and with SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxcensor as jc
from jaxcensor import designs, losses, priors, targets
from jaxcensor.extending import Pytree, hyperparameter, static, vector
from tests.assertions import assert_close

KEY, MODEL, STATS = jax.random.key(0), jc.Exponential(), jc.Stats(4, 3.0)
RELATIVE = losses.Custom(lambda estimate, truth: (estimate / truth - 1) ** 2)


def rate(prior, stats=STATS):
    return jc.posterior(MODEL, prior, stats).marginal("rate")


def test_squared_log_is_least_at_the_geometric_mean():
    shape = np.array([0.05, 6.0, 1e4])
    marginal, best = rate(priors.Gamma(shape, 2.0), None), np.exp(special.digamma(shape)) / 2
    assert_close(marginal.estimate(losses.SquaredLog()), best, 1e-9)
    assert_close(marginal.expected_loss(best, losses.SquaredLog()), special.polygamma(1, shape), 1e-9)


@pytest.mark.slow
def test_a_custom_loss_is_scale_free_and_gives_no_number_where_it_diverges():
    """The best estimate is E(1 / x) / E(1 / x**2), and the second is infinite up to a shape of 2."""
    shape, unit = np.array([6.0, 6.0, 2.5, 1e4, 2.0, 1.5]), np.array([1e-9, 1e9, 1, 1, 1, 1])
    found = rate(priors.Gamma(shape, unit), None).estimate(RELATIVE)
    assert_close(found[:4], ((shape - 2) / unit)[:4], 1e-9)
    assert np.isnan(found[4:]).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("loss", [losses.Linex(0.7), losses.Entropy(-1.5), losses.SquaredLog()], ids=repr)
@pytest.mark.parametrize(
    "prior",
    [
        priors.BetaPrime(8, 4.2),
        priors.Discrete([0.5, 1.0, 3.0], [1, 2, 1]),
        priors.Mixture([1, 1], [priors.Gamma(20, 40), priors.Gamma(30, 10)]),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_a_custom_loss_finds_the_closed_form(prior, loss):
    custom, best = losses.Custom(lambda estimate, truth: loss(estimate, truth)), rate(prior).estimate(loss)
    assert_close(rate(prior).estimate(custom), best, 1e-9)
    assert_close(rate(prior).expected_loss(1.3 * best, custom), rate(prior).expected_loss(1.3 * best, loss), 1e-9)


@pytest.mark.exhaustive
def test_a_custom_estimate_has_a_gradient():
    slopes = jax.jit(jax.grad(lambda prior: rate(prior).estimate(RELATIVE)))(priors.Gamma(6.0, 2.0))
    assert_close([slopes.shape, slopes.rate], [1 / 5, -8 / 25], 1e-8)


@pytest.mark.parametrize("model", [jc.Weibull(1.7), jc.GeneralizedGamma(1.5, 2.5)], ids=repr)
@pytest.mark.exhaustive_except("Weibull(shape=1.7)")
def test_closed_form_targets_are_their_definitions(model):
    law = stats.gengamma(model.nu, model.alpha, scale=2.0 ** (-1 / model.alpha))
    cases = {
        targets.Reliability: law.sf(0.3),
        targets.Incidence: law.cdf(0.3),
        targets.Hazard: law.pdf(0.3) / law.sf(0.3),
        targets.LifeQuantile: law.ppf(0.3),
    }
    params = {"rate": jnp.asarray(2.0)}
    defined = jax.jit(lambda: [kind(jnp.asarray(0.3)).value_at(model, params) for kind in cases])()
    assert_close(defined, list(cases.values()), 1e-9)
    assert_close([model.evaluate(kind(0.3), params) for kind in cases], list(cases.values()), 1e-9)


def test_progressive_withdrawals_leave_exponential_spacings():
    design, (life_key, key) = designs.Progressive([2, 0, 3]), jax.random.split(KEY)
    lifetimes = jax.random.exponential(life_key, (4000, 8))
    time, event = jax.jit(jax.vmap(design.observe))(jax.random.split(key, 4000), lifetimes)
    assert (event == np.array([1, 0, 0, 1, 1, 0, 0, 0], bool)).all()
    spacings = np.diff(np.asarray(time)[:, [0, 3, 4]], prepend=0) * [8, 5, 4]
    assert stats.kstest(spacings, "expon").pvalue.min() > 1e-3


@pytest.mark.slow
def test_a_parametric_law_is_simulated_under_a_design():
    model, truth, design = jc.parametric.weibull, {"shape": 2.0, "scale": 3.0}, designs.TypeI(20, 2.5)
    drawn, law = jc.simulate_records(KEY, model, truth, design, (500,)), stats.weibull_min(2.0, scale=3.0)
    time, failed = np.asarray(drawn.time), np.asarray(drawn.event, bool)
    assert (time[~failed] == 2.5).all() and stats.binomtest(failed.sum(), failed.size, law.cdf(2.5)).pvalue > 1e-3
    assert stats.kstest(law.cdf(time[failed]) / law.cdf(2.5), "uniform").pvalue > 1e-3
    data = jc.simulate(KEY, model, truth, design, (500,))
    assert_close(model.log_likelihood(truth, data), np.where(failed, law.logpdf(time), law.logsf(time)).sum(-1), 1e-12)


@pytest.mark.exhaustive
def test_simulated_risk_under_random_censoring():
    asked = jc.KoziolGreen(), priors.KoziolGreenConjugate(2.0, 5.0, 4.0), designs.Complete(10)
    simulated = jc.bayes_risk(*asked, key=KEY, replicates=20_000)
    assert abs(simulated.value - jc.bayes_risk(*asked)) < 4 * simulated.mcse


class Lifetimes(Pytree):
    time: jax.Array = vector()


class Uncensored(jc.Model):
    """Exponential lifetimes, whose posterior is written as a NumPyro distribution."""

    @property
    def domains(self):
        return {"speed": "positive"}

    def log_likelihood(self, params, data):
        return (jnp.log(params["speed"]) - params["speed"] * data.time).sum()

    def closed_form(self, prior, data):
        return dist.Gamma(prior.concentration + len(data.time), prior.rate + data.time.sum())


@pytest.mark.exhaustive
def test_a_closed_form_in_numpyro_of_data_that_are_vectors():
    post = jc.posterior(Uncensored(), dist.Gamma(2.0, 1.0), Lifetimes([[1.0, 2.0, 3.0], [0.5, 0.5, 1.0]]))
    assert_close(post.marginal("speed").mean(), [5 / 7, 5 / 3], 1e-9)


class TwoRates(jc.Model):
    @property
    def domains(self):
        return {"wear": "positive", "shock": "positive"}

    def log_likelihood(self, params, data):
        return sum(data[name] * jnp.log(value) - value * data["time"] for name, value in params.items())

    def closed_form(self, prior, data):
        return {name: priors.Gamma(law.shape + data[name], law.rate + data["time"]) for name, law in prior.items()}


def test_a_closed_form_of_several_parameters():
    prior = {"wear": priors.Gamma(2, 1), "shock": priors.Gamma(3, 4)}
    post = jc.posterior(TwoRates(), prior, {"wear": [1, 5], "shock": 2, "time": 3.0})
    assert_close([post.marginal("wear").mean(), post.marginal("shock").mean()], [[3 / 4, 7 / 4], [5 / 7] * 2], 1e-12)


class Unsummed(TwoRates):
    def log_likelihood(self, params, data):
        return jnp.stack(list(params.values()))


class HalfObserved(designs.Design):
    n: int

    def observe(self, key, lifetimes):
        return lifetimes[:2], lifetimes[:2] > 0


class Swapped(HalfObserved):
    def observe(self, key, lifetimes):
        return lifetimes < 1, jnp.minimum(lifetimes, 1)


class Endless(designs.Design):
    n: int


class Valueless(targets.Target):
    pass


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: losses.Custom(lambda *pair: jnp.stack(pair))(1.0, 2.0), "a loss must return"),
        (lambda: losses.Custom(lambda *pair: None)(1.0, 2.0), "a loss must return"),
        (lambda: Unsummed().mle({"time": 1.0}), "log_likelihood must return"),
        (lambda: jc.simulate(KEY, MODEL, {"rate": 1.0}, HalfObserved(4)), "observe must return"),
        (lambda: jc.simulate(KEY, MODEL, {"rate": 1.0}, Swapped(4)), "in that order"),
        (lambda: jc.simulate(KEY, MODEL, {"rate": 1.0}, Endless(4)), "never ends"),
        (lambda: rate(priors.Gamma(1, 1)).estimate(lambda estimate, truth: 0), r"Custom\(function\)"),
        (lambda: MODEL.evaluate(Valueless(), {"rate": 1.0}), "needs a method value_at"),
    ],
)
def test_what_a_users_function_returns_is_checked(call, message):
    with pytest.raises(ValueError, match=message):
        call()


class Unnormalised(priors.RatePrior):
    shape: float = hyperparameter()

    def log_prob_of_log(self, u):
        return self.shape * u - 2 * jnp.exp(u)


def test_a_prior_that_lacks_its_constant_has_the_right_evidence():
    ours, gamma = (jc.posterior(MODEL, prior, STATS) for prior in (Unnormalised(6.0), priors.Gamma(6.0, 2.0)))
    assert_close(ours.log_evidence, gamma.log_evidence, 1e-9)


@pytest.mark.exhaustive
def test_a_prior_that_lacks_its_constant_has_the_right_risk():
    assert_close(jc.bayes_risk(MODEL, Unnormalised(3.0), designs.TypeII(20, 8)), 0.25, 1e-9)


@pytest.mark.exhaustive_except("falls")
@pytest.mark.parametrize("function", [jnp.subtract, lambda x, y: y - x, lambda x, y: y / x], ids=["falls", "a", "b"])
def test_a_loss_with_no_minimum_has_no_estimate(function):
    assert np.isnan(rate(priors.Gamma(6.0, 2.0)).estimate(losses.Custom(function)))


class Law(jc.Model):
    function: object = static()

    @property
    def domains(self):
        return {"a": "positive"}

    def log_likelihood(self, params, data):
        return self.log_density(params, data)

    def log_survival(self, params, t):
        return self.function(params["a"], t)


LAWS = {
    "pareto": (lambda a, t: -a * jnp.log(jnp.maximum(t / 100, 1)), lambda a: stats.pareto(a, scale=100)),
    "shifted": (lambda a, t: -a * jnp.maximum(t - 1, 0), lambda a: stats.expon(1, 1 / a)),
    "bounded": (lambda a, t: a * jnp.log1p(-jnp.minimum(t, 1)), lambda a: stats.beta(1, a)),
    "tiny": (lambda a, t: -((1e9 * t) ** a), lambda a: stats.weibull_min(a, scale=1e-9)),
    "lomax": (lambda a, t: -a * jnp.log1p(t / 1e9), lambda a: stats.lomax(a, scale=1e9)),
}


@pytest.mark.exhaustive_except("pareto")
@pytest.mark.parametrize("name", LAWS)
def test_lifetime_moments_follow_from_the_survival_whatever_its_support(name):
    model, a = Law(LAWS[name][0]), np.array([0.5, 1.2, 2.5, 3.0, 20.0, 200.0])
    law = LAWS[name][1](a)
    moments = jax.jit(lambda a: [model.evaluate(target, {"a": a}) for target in ("mean_life", "life_variance")])(a)
    assert_close(moments, [law.mean(), np.where(np.isnan(law.var()), np.inf, law.var())], 1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", LAWS)
def test_the_mean_life_has_a_gradient(name):
    slope = jax.grad(lambda a: Law(LAWS[name][0]).evaluate("mean_life", {"a": a}))(3.0)
    assert_close(slope, np.diff(LAWS[name][1](np.array([3 - 1e-5, 3 + 1e-5])).mean())[0] / 2e-5, 1e-7)


@pytest.mark.exhaustive
def test_a_survival_above_one_gives_no_number():
    model = Law(lambda a, t: -a * jnp.log(t))
    assert np.isnan([model.evaluate(target, {"a": 3.0}) for target in ("mean_life", targets.Reliability(0.5))]).all()


@pytest.mark.exhaustive
def test_a_law_under_which_some_units_never_fail_has_an_infinite_mean():
    model = Law(lambda a, t: a * jnp.expm1(-t))
    assert (model.evaluate("mean_life", {"a": [0.1, 5.0]}) == np.inf).all()
