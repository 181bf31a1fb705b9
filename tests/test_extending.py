"""A user's own prior, loss, design, target and model, through public names alone. docs/extending.md shows the same."""

import ast
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcensor as jc
from jaxcensor import designs, losses, priors, targets
from jaxcensor.extending import hyperparameter
from tests.assertions import assert_close

pytestmark = pytest.mark.slow


class WeibullRate(priors.RatePrior):
    power: float = hyperparameter()
    size: float = hyperparameter()

    def log_prob_of_log(self, u):
        z = self.power * (u - jnp.log(self.size))
        return jnp.log(self.power) + z - jnp.exp(z)


class Precautionary(losses.Loss):
    def __call__(self, estimate, truth):
        return (estimate - truth) ** 2 / estimate


class DropOuts(designs.Design):
    n: int
    mean_stay: float

    def observe(self, key, lifetimes):
        stay = self.mean_stay * jax.random.exponential(key, lifetimes.shape)
        return jnp.minimum(lifetimes, stay), lifetimes <= stay


class Mission(targets.Target):
    age: float
    length: float

    def value_at(self, model, params):
        return jnp.exp(model.log_survival(params, self.age + self.length) - model.log_survival(params, self.age))


class Lomax(jc.Model):
    scale: float

    @property
    def domains(self):
        return {"index": "positive"}

    def log_survival(self, params, t):
        return -params["index"] * jnp.log1p(t / self.scale)

    def summarize(self, time, event):
        return {"failures": event.sum(-1), "clock": jnp.log1p(time / self.scale).sum(-1)}

    def log_likelihood(self, params, data):
        return data["failures"] * jnp.log(params["index"]) - params["index"] * data["clock"]

    def simulate(self, key, params, design, units):
        life_key, design_key = jax.random.split(key)
        return self.summarize(*design.observe(design_key, self.draw_lifetimes(life_key, params, units)))

    def closed_form(self, prior, data):
        if isinstance(prior, priors.Gamma):
            return priors.Gamma(prior.shape + data["failures"], prior.rate + data["clock"])
        return None


KEY, EXPONENTIAL, TEST = jax.random.key(0), jc.Exponential(), designs.TypeII(10, 4)
GAMMA, STATS, AFTER = priors.Gamma(6.0, 2.0), jc.Stats(4, 3.0), stats.gamma(10, scale=1 / 5)
WEIBULL, LOMAX, DATA = WeibullRate(2.0, 1.5), Lomax(100.0), {"failures": 4, "clock": 3.0}


def assert_within_errors(value, expected, error):
    assert np.all(np.abs(value - np.asarray(expected)) < 4 * np.asarray(error)), (value, expected, error)


def assert_sweep(model, expected, **study):
    table = jc.sweep(KEY, model, replicates=20_000, **study).to_dict()
    assert_within_errors(table["value"], expected, table["mcse"])


def weibull_posterior_mean(function):
    kernel = lambda x: x**5 * np.exp(-3 * x - (x / 1.5) ** 2)
    mass = lambda weight: integrate.quad(lambda x: weight(x) * kernel(x), 0, 30, epsabs=0, epsrel=1e-12)[0]
    return mass(function) / mass(np.ones_like)


def test_this_file_is_public_and_is_the_manuals_page():
    source = Path(__file__).read_text()
    assert not re.search(r"[.\s]_[A-Za-z]", source)
    page = (Path(__file__).parents[1] / "docs" / "extending.md").read_text()
    classes = [ast.get_source_segment(source, x) for x in ast.parse(source).body if isinstance(x, ast.ClassDef)]
    assert len(classes) == 5 and all(each in page for each in classes)


def test_a_prior_in_posterior_and_estimate():
    mean = weibull_posterior_mean(lambda x: x)
    assert_close(jc.posterior(EXPONENTIAL, WEIBULL, STATS).marginal("rate").mean(), mean, 1e-9)
    found = jc.estimate(EXPONENTIAL, WeibullRate([2.0, 0.5], 1.5), jc.Stats([4, 0], 3.0), "mean_life")
    assert_close(found.mean, [weibull_posterior_mean(np.reciprocal), np.inf], 1e-9)


@pytest.mark.exhaustive
def test_a_prior_in_sweep_and_risk():
    expected = [jc.bayes_risk(EXPONENTIAL, WEIBULL, TEST), 0.95]
    assert_sweep(EXPONENTIAL, expected, truth=WEIBULL, priors=WEIBULL, designs=TEST, measures=["mse", "coverage"])


def test_a_prior_and_a_loss_in_mcmc():
    chains = jc.mcmc(KEY, EXPONENTIAL, WEIBULL, STATS)
    rate, error = chains.marginal("rate"), chains.mcse("rate")
    assert_within_errors(rate.mean(), weibull_posterior_mean(lambda x: x), error)
    assert_close(rate.estimate(Precautionary()), np.sqrt(np.mean(chains.draws["rate"] ** 2)), 1e-9)


def test_a_prior_in_elicit():
    stated = [jc.beliefs.Quantile("rate", p, stats.weibull_min(2.0, scale=1.5).ppf(p)) for p in (0.1, 0.8)]
    fit = jc.elicit(EXPONENTIAL, WeibullRate, stated)
    assert_close([fit.prior.power, fit.prior.size, fit.status], [2.0, 1.5, jc.Status.OK], 1e-6)


def test_a_loss_in_posterior():
    rate = jc.posterior(EXPONENTIAL, GAMMA, STATS).marginal("rate")
    best = np.sqrt(AFTER.moment(2))
    assert_close(rate.estimate(Precautionary()), best, 1e-9)
    assert_close(rate.expected_loss(best, Precautionary()), 2 * (best - AFTER.mean()), 1e-9)


@pytest.mark.exhaustive
def test_a_loss_in_sweep_and_risk():
    """The least posterior loss is 2 (root of the second moment - mean), a fixed multiple of the mean."""
    risk = 2 * (np.sqrt(11 / 10) - 1) * 3
    simulated = jc.bayes_risk(EXPONENTIAL, GAMMA, TEST, estimator=Precautionary(), key=KEY, replicates=500)
    assert_within_errors(simulated.value, risk, simulated.mcse)
    study = {"estimators": Precautionary(), "losses": Precautionary(), "measures": "risk"}
    assert_sweep(EXPONENTIAL, risk, truth=GAMMA, priors=GAMMA, designs=TEST, **study)


def test_a_design_in_sweep_and_risk():
    """An exponential drop-out is a second cause of known rate, so the posterior variance can be simulated by NumPy."""
    random, design = np.random.default_rng(0), DropOuts(10, 0.5)
    rate = random.gamma(6, 1 / 2, 10**6)
    failures, exposure = random.binomial(10, rate / (rate + 2)), random.gamma(10, 1 / (rate + 2))
    risk = np.mean((6 + failures) / (2 + exposure) ** 2)
    simulated = jc.bayes_risk(EXPONENTIAL, GAMMA, design, key=KEY, replicates=20_000)
    assert_within_errors(simulated.value, risk, simulated.mcse)
    assert_sweep(EXPONENTIAL, [risk, 0.95], truth=GAMMA, priors=GAMMA, designs=design, measures=["mse", "coverage"])
    with pytest.raises(ValueError, match="pass key="):
        jc.bayes_risk(EXPONENTIAL, GAMMA, design)


def test_a_designs_data_in_posterior_estimate_and_mcmc():
    data = jc.simulate(KEY, EXPONENTIAL, {"rate": 3.0}, DropOuts(10, 0.5), 2000)
    assert_within_errors(data.failures.mean(), 6, np.sqrt(2.4 / 2000))
    means = (6 + data.failures) / (2 + data.exposure)
    assert_close(jc.estimate(EXPONENTIAL, GAMMA, data).mean, means, 1e-9)
    assert_close(jc.posterior(EXPONENTIAL, GAMMA, data).marginal("rate").mean(), means, 1e-9)
    chains = jc.mcmc(KEY, EXPONENTIAL, GAMMA, jc.Stats(data.failures[0], data.exposure[0]), kernel="metropolis")
    assert_within_errors(chains.marginal("rate").mean(), means[0], chains.mcse("rate"))


def test_a_target_in_posterior():
    mission = jc.posterior(jc.Rayleigh(), GAMMA, STATS).marginal(Mission(0.4, 0.1)).summary([0.1])
    assert_close([mission.mean, mission.quantiles[0]], [(1 + 0.09 / 5) ** -10, np.exp(-0.09 * AFTER.ppf(0.9))], 1e-9)


def test_a_model_in_posterior_and_estimate():
    post = jc.posterior(LOMAX, GAMMA, DATA)
    assert_close(post.marginal("index").interval(0.9), AFTER.interval(0.9), 1e-9)
    assert_close(post.log_evidence, jc.posterior(EXPONENTIAL, GAMMA, STATS).log_evidence, 1e-9)
    data = {"failures": [4, 4], "clock": [3.0, np.nan]}
    found = jc.estimate(LOMAX, GAMMA, data, targets.Reliability(50.0))
    expected = [(1 + np.log(1.5) / 5) ** -10, 1.5 ** -AFTER.ppf(0.975)]
    assert_close([found.mean[0], found.lower[0]], expected, 1e-9)
    assert found.status.tolist() == [jc.Status.OK, jc.Status.INVALID]
    assert_close(jc.posterior(LOMAX, WEIBULL, DATA).marginal("index").mean(), weibull_posterior_mean(lambda x: x), 1e-9)


def test_a_model_in_sweep_and_risk():
    """On its own clock the law is exponential, so a test that stops at a count has the same risk."""
    risk = jc.bayes_risk(EXPONENTIAL, GAMMA, TEST)
    simulated = jc.bayes_risk(LOMAX, GAMMA, TEST, "index", key=KEY, replicates=20_000)
    assert_within_errors(simulated.value, risk, simulated.mcse)
    study = {"priors": GAMMA, "designs": TEST, "targets": "index"}
    assert_sweep(LOMAX, [risk, 0.95], truth=GAMMA, measures=["mse", "coverage"], **study)
    assert_sweep(LOMAX, 3 / 3, truth={"index": 3.0}, estimators="mle", measures="bias", **study)


def test_a_model_in_mcmc_needs_no_closed_form():
    chains = jc.mcmc(KEY, LOMAX, WEIBULL, DATA)
    assert_within_errors(chains.marginal("index").mean(), weibull_posterior_mean(lambda x: x), chains.mcse("index"))
    mission = weibull_posterior_mean(lambda x: (160 / 150) ** -x)
    assert_within_errors(chains.marginal(Mission(50, 10)).mean(), mission, chains.mcse(Mission(50, 10)))
