"""Chains give each peak of a mixture prior its share, however deep the valley between them."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxcensor as jc
from jaxcensor import priors

pytestmark = pytest.mark.slow
KEY, MODEL, DATA = jax.random.key(0), jc.Exponential(), jc.Stats(3, 1.0)
EVEN = dist.Categorical(probs=np.array([0.5, 0.5]))
MIXTURES = {
    "far apart": priors.Mixture([0.5, 0.5], [priors.LogNormal(0.0, 0.01), priors.LogNormal(1.8, 0.1)]),
    "spike and slab": priors.Mixture([0.3, 0.7], [priors.LogNormal(0.3, 0.001), priors.LogNormal(0.3, 2.0)]),
    "one with no weight": priors.Mixture([1, 0, 1], [priors.Gamma(400.0, 400.0 / rate) for rate in (1, 3, 6)]),
    "NumPyro": priors.Custom(dist.MixtureSameFamily(EVEN, dist.LogNormal(np.log([1.0, 6.0]), 0.1))),
    "with a gap": priors.Custom(dist.MixtureGeneral(EVEN, [dist.Uniform(0.9, 1.1), dist.Uniform(5.0, 7.0)])),
}


def assert_agree(chains, target, exact):
    assert chains.status == jc.Status.OK
    assert abs(chains.marginal(target).mean() - exact) < 4 * chains.mcse(target) < 0.1 * exact


@pytest.mark.exhaustive_except("far apart-metropolis")
@pytest.mark.parametrize("kernel", ["nuts", "metropolis"])
@pytest.mark.parametrize("name", MIXTURES)
def test_one_rate_against_the_integrator(name, kernel):
    exact = jc.posterior(MODEL, MIXTURES[name], DATA).marginal("rate").mean()
    assert_agree(jc.mcmc(KEY, MODEL, MIXTURES[name], DATA, kernel=kernel), "rate", exact)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["same family", "general", "built in"])
def test_a_weibull_shape_against_a_sum(kind):
    """Under so wide a prior the scale integrates out."""
    time, model = np.array([0.2, 0.9, 1.0, 1.1, 1.15, 1.2]), jc.parametric.weibull
    centres, width = np.log([1.5, 4.0]), 0.03
    shape = {
        "same family": dist.MixtureSameFamily(EVEN, dist.LogNormal(centres, width)),
        "general": dist.MixtureGeneral(EVEN, [dist.LogNormal(centre, width) for centre in centres]),
        "built in": priors.Mixture([0.5, 0.5], [priors.LogNormal(centre, width) for centre in centres]),
    }[kind]
    chains = jc.mcmc(KEY, model, {"shape": shape, "scale": dist.LogUniform(1e-3, 1e3)}, model.summarize(time))
    k = np.geomspace(1, 6, 2000)[:, None]
    log_likelihood = 5 * np.log(k[:, 0]) + np.log(time**k).sum(1) - 6 * np.log((time**k).sum(1))
    weights = special.softmax(log_likelihood + special.logsumexp(stats.norm(centres, width).logpdf(np.log(k)), 1))
    assert_agree(chains, "shape", weights @ k[:, 0])
