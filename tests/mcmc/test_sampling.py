"""Chains against the integrator, against quadrature, and against their own priors."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxcensor as jc
from jaxcensor import priors, targets
from tests.assertions import assert_allclose

KEY, slow = jax.random.key(0), pytest.mark.slow
RAYLEIGH, FLUID = jc.Rayleigh(), jc.Stats(10, 3.787221)
ONE_RATE = [
    priors.LogNormal(0.5, 0.8),
    priors.ExponentialScale(2.0),
    priors.PowerScale(1.5, 0.35, 4.0),
    priors.Hypergeometric(6.0, 7.0, 8.0, 3.0, 1.5, 1.2),
    priors.GeneralizedF(5.0, 4.0, 0.526, 0.8),
    priors.CompoundGamma(5.0, 4.0, 1.5),
    priors.F(1.0, 1.667),
    priors.BetaPrime(8.0, 4.2),
    priors.Mixture([0.3, 0.7], [priors.Gamma(2.0, 1.0), priors.Gamma(9.0, 3.0)]),
    priors.Custom(dist.Weibull(2.0, 3.0), "mean_life"),
    priors.Jeffreys(jc.designs.TypeI(12, 0.4)),
]
CASES = [
    *((RAYLEIGH, prior, FLUID, "rate") for prior in ONE_RATE),
    (jc.KoziolGreen(), priors.GammaGamma(4.0, 4.0, 3.0, 5.0), jc.Stats(14, 11.3, 20), "rate"),
    (jc.KoziolGreen(), priors.GammaBeta(4.0, 4.0, 5.0, 3.0), jc.Stats(14, 11.3, 20), "censoring_odds"),
    (jc.CompetingRisks(2), priors.CauseGammas([3.0, 2.0], [4.0, 1.0], 1.5), jc.Stats([5, 0], 4.0), "cause_probability"),
    (jc.CompetingRisks(2), priors.Jeffreys(), jc.Stats([5, 2], 4.0), "total_rate"),
]


def assert_agree(chains, exact, target):
    assert not np.any(chains.status)
    assert (np.abs(chains.marginal(target).mean() - exact) < 4 * chains.mcse(target)).all()


@pytest.mark.exhaustive_except("PowerScale", "GammaGamma")
@slow
@pytest.mark.parametrize(("model", "prior", "data", "target"), CASES, ids=[type(case[1]).__name__ for case in CASES])
def test_nuts_agrees_with_the_integrator(model, prior, data, target):
    assert_agree(jc.mcmc(KEY, model, prior, data), jc.posterior(model, prior, data).marginal(target).mean(), target)


@pytest.mark.core
def test_the_random_walk_gives_the_exact_values_of_table_eight():
    chains = jc.mcmc(KEY, RAYLEIGH, priors.BetaPrime(8, 4.2), FLUID, kernel="metropolis")
    assert_agree(chains, 2.4927947, "rate")
    assert_allclose(chains.marginal("rate").interval(), [1.3118182, 4.120536], rtol=0.03)
    assert 0.3 < chains.acceptance < 0.55


@pytest.mark.exhaustive
@slow
def test_a_hopeless_dataset_is_flagged_alone_and_a_longer_batch_compiles_no_sampler(caplog):
    sample = lambda failures: jc.mcmc(KEY, RAYLEIGH, priors.Jeffreys(), jc.Stats(failures, 2.0), draws=600)
    chains = sample(np.array([5.0, 0.0, 9.0]))
    assert chains.status.tolist() == [jc.Status.OK, jc.Status.IMPROPER, jc.Status.OK]
    assert_allclose(chains.marginal("rate").mean(), [2.5, np.nan, 4.5], rtol=0.08, equal_nan=True)
    posterior = chains.to_arviz()["posterior"]
    assert dict(posterior["rate"].sizes) == {"chain": 4, "draw": 600, "dataset": 3}
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert_allclose(sample(np.full(70, 5.0)).draws["rate"].mean(), 2.5, rtol=0.02)
    assert "lambda" not in caplog.text


def test_chains_that_are_too_short_are_flagged():
    chains = jc.mcmc(KEY, RAYLEIGH, priors.Gamma(2, 1), FLUID, kernel="metropolis", draws=20, warmup=0)
    assert chains.status == jc.Status.BAD_MIXING


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (priors.Discrete([1, 2], [1, 1]), {}, "Discrete"),
        (priors.Gamma(1, 1), {"kernel": "gibbs"}, "unknown kernel"),
        (priors.Gamma(1, 1), {"chains": 0}, "chains"),
    ],
)
def test_bad_input_is_refused(prior, options, message):
    with pytest.raises(ValueError, match=message):
        jc.mcmc(KEY, RAYLEIGH, prior, FLUID, **options)


@pytest.mark.exhaustive
@slow
def test_simulation_based_calibration_of_the_weibull():
    rng, size, model = np.random.default_rng(0), 300, jc.parametric.weibull
    truth = {"shape": rng.lognormal(0.5, 0.4, size), "scale": rng.lognormal(0, 0.5, size)}
    lives = truth["scale"][:, None] * rng.weibull(truth["shape"][:, None], (size, 10))
    prior = {"shape": dist.LogNormal(0.5, 0.4), "scale": priors.LogNormal(0.0, 0.5)}
    data = model.summarize(np.minimum(lives, 1.3), lives < 1.3)
    chains = jc.mcmc(KEY, model, prior, data, chains=2, draws=500, warmup=150)
    assert np.mean(chains.status == jc.Status.OK) > 0.95
    for name, values in truth.items():
        assert stats.kstest((chains.draws[name] < values[:, None, None]).mean((1, 2)), "uniform").pvalue > 0.001
    inside = chains.marginal(targets.Reliability(1.0)).cdf(model.evaluate(targets.Reliability(1.0), truth))
    assert stats.kstest(inside, "uniform").pvalue > 0.001


@slow
def test_the_hierarchical_pumps():
    """The means by quadrature over the two hyperparameters."""
    model = jc.Exponential()
    data = jc.examples.load("pumps", by="unit").stats(model)

    def pumps():
        shape, rate = numpyro.sample("alpha", dist.Exponential(1.0)), numpyro.sample("beta", dist.Gamma(0.1, 1.0))
        with numpyro.plate("pump", 10):
            rates = numpyro.sample("rates", jc.to_numpyro(priors.Gamma(shape, rate)))
            numpyro.factor("failures", model.log_likelihood({"rate": rates}, data))

    sampler = MCMC(NUTS(pumps), num_warmup=500, num_samples=4000, progress_bar=False)
    sampler.run(KEY)
    draws = np.asarray(jnp.column_stack([sampler.get_samples()[name] for name in ("alpha", "beta", "rates")]))
    exact = [
        0.697169,
        0.926807,
        0.05982,
        0.10183,
        0.08924,
        0.11579,
        0.60134,
        0.60939,
        0.89254,
        0.89254,
        1.58631,
        1.98983,
    ]
    assert (np.abs(draws.mean(0) - exact) < 4 * draws.std(0) / np.sqrt(effective_sample_size(draws[None]))).all()
