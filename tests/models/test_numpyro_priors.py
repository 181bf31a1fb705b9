"""Every continuous NumPyro distribution of one number is right as a prior, plain and batched, or refused by name."""

import contextlib
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from numpyro.distributions import transforms as maps
from scipy import stats

import jaxcensor as jc
from jaxcensor import priors
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._models.numpyro_law.support import support_of
from jaxcensor._numerics.batching import batch_shape, for_each
from tests.assertions import assert_close
from tests.numpyro_cases import POSITIVE, REAL, REFUSED, Transformed, exp_of

MODEL, DATA = jc.Exponential(), jc.Stats(3, 1)
PLAIN, BATCHED = 1.0, np.array([[0.8], [1.0], [1.3]])
EVERY = POSITIVE | REAL
plain_and_batched = pytest.mark.parametrize("x", [PLAIN, BATCHED], ids=["plain", "batched"])


def likelihood(rate):
    return np.exp(3 * np.log(rate) - rate)


def test_no_export_is_left_out():
    def may_be_a_continuous_number(kind):
        support = inspect.getattr_static(kind, "support")
        with contextlib.suppress(AttributeError, NotImplementedError):
            if support.is_discrete:
                return False
        with contextlib.suppress(AttributeError, NotImplementedError):
            return support.event_dim == 0
        return True

    kinds = [kind for kind in vars(dist).values() if inspect.isclass(kind) and issubclass(kind, dist.Distribution)]
    exported = {kind.__name__ for kind in kinds if may_be_a_continuous_number(kind)}
    vectors = {"EulerMaruyama", "ZeroSumNormal"}
    assert exported - {*EVERY, *REFUSED, *vectors} == {"Distribution", "ImproperUniform"}


def _support_and_density(part, points):
    return jnp.asarray(support_of(part.distribution), float), part.log_prob(points)


@plain_and_batched
@pytest.mark.parametrize("name", EVERY)
def test_the_support_and_the_density_of_each_element(name, x):
    make, law = EVERY[name]
    part = resolve_prior(jc.parametric.lognormal, {"mu": make(x), "sigma": priors.Gamma(1, 1)}).parts["mu"]
    assert batch_shape(part) == make(x).batch_shape
    laws = [law(value) for value in np.ravel(x)]
    points = np.reshape([np.clip(each.edges, -3, 3)[:2] @ np.array([0.4, 0.6]) for each in laws], np.shape(x))
    ends, logs = for_each(_support_and_density, part, points)
    assert_close(ends.reshape(-1, 2), [(each.edges[0], each.edges[-1]) for each in laws], 1e-14)
    assert_close(np.exp(logs).ravel(), [each.pdf(at) for each, at in zip(laws, points.flat, strict=True)], 1e-9)


@pytest.mark.slow
@pytest.mark.exhaustive_except("TransformedDistribution-plain")
@plain_and_batched
@pytest.mark.parametrize("name", EVERY)
def test_the_posterior_against_quadpack(name, x):
    """One with negative values is taken for the log of the rate."""
    make, law = EVERY[name]
    distribution = Transformed(make(x), maps.ExpTransform()) if name in REAL else make(x)
    post = jc.posterior(MODEL, priors.Custom(distribution), DATA)
    summary, evidences = post.marginal("rate").summary([0.3]), np.exp(post.log_evidence)
    assert summary.mean.shape == distribution.batch_shape
    assert not summary.status.any()
    for place in np.ndindex(summary.mean.shape):
        exact = law(x[place] if place else PLAIN)
        exact = exp_of(exact) if name in REAL else exact
        mass, first, second = (exact.integral(lambda r, k=k: r**k * likelihood(r)) for k in range(3))
        level = exact.integral(likelihood, float(summary.quantiles[place][0])) / mass
        expected = [mass, first / mass, (second / mass - (first / mass) ** 2) ** 0.5, 0.3]
        assert_close([evidences[place], summary.mean[place], summary.std[place], level], expected, 1e-9)


@pytest.mark.exhaustive_except("MixtureGeneral")
@pytest.mark.slow
@pytest.mark.parametrize("name", ["MixtureSameFamily, under a transform", "MixtureGeneral"])
def test_the_evidence_of_a_batch_of_mixtures_has_every_component(name):
    make, law = POSITIVE[name]
    expected = [[law(x).integral(likelihood)] for x in BATCHED.flat]
    assert_close(np.exp(jc.posterior(MODEL, priors.Custom(make(BATCHED)), DATA).log_evidence), expected, 1e-9)


@plain_and_batched
@pytest.mark.parametrize("name", REFUSED)
def test_one_with_no_density_is_refused_by_name(name, x):
    distribution, model = REFUSED[name](x), jc.parametric.lognormal
    with pytest.raises(ValueError, match=name.partition(",")[0]):
        jc.posterior(MODEL, priors.Custom(distribution), DATA)
    with pytest.raises(ValueError, match=name.partition(",")[0]):
        jc.mcmc(jax.random.key(0), model, {"mu": distribution, "sigma": dist.HalfNormal()}, model.summarize([1.0]))


@plain_and_batched
@pytest.mark.parametrize("name", REAL)
def test_a_negative_rate_is_refused_by_name(name, x):
    with pytest.raises(ValueError, match=f"least value of {name} must be 0 or more: truncate"):
        jc.posterior(MODEL, priors.Custom(REAL[name][0](x)), DATA)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flat",
    [
        dist.ImproperUniform(constraints.positive, (), ()),
        pytest.param(dist.Gamma(2.0, 5.0).mask(False), marks=pytest.mark.exhaustive),
    ],
    ids=["ImproperUniform", "masked"],
)
def test_a_flat_prior_has_a_posterior_and_no_evidence(flat):
    post = jc.posterior(MODEL, priors.Custom(flat), DATA)
    assert_close(post.marginal("rate").mean(), 4, 1e-9)
    assert np.isnan(post.log_evidence)


def test_a_batch_with_no_parameter_is_refused():
    with pytest.raises(ValueError, match="batch of ImproperUniform"):
        jc.posterior(MODEL, priors.Custom(dist.ImproperUniform(constraints.positive, (2,), ())), DATA)


def test_an_expanded_distribution_is_a_batch_with_draws_of_its_own():
    prior = priors.Custom(dist.Gamma(np.array([[2.0], [30.0]]), 1.0).expand([4, 2, 3]))
    draws = prior.sample(jax.random.key(0), (2000,))["rate"]
    assert draws.shape == (2000, 4, 2, 3) and np.unique(draws).size == draws.size
    assert stats.kstest(stats.gamma([[2], [30]]).cdf(draws).ravel(), "uniform").pvalue > 1e-3


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_gradient_follows_a_transformed_bound():
    def mean(lower, shift):
        steps = [maps.ExpTransform(), maps.AffineTransform(shift, 1.0)]
        prior = priors.Custom(Transformed(dist.TruncatedNormal(low=lower), steps))
        return jc.posterior(MODEL, prior, DATA).marginal("rate").mean()

    def exact(lower, shift):
        law = stats.truncnorm(lower, np.inf)
        moment = lambda k: law.expect(lambda z: stats.gamma(k + 1).pdf(np.exp(z) + shift), ub=6, epsabs=1e-14)
        return 4 * moment(4) / moment(3)

    steps = 1e-4 * np.eye(2)
    slopes = [(exact(*(0.5 + step)) - exact(*(0.5 - step))) / 2e-4 for step in steps]
    assert_close(jax.grad(mean, (0, 1))(0.5, 0.5), slopes, 1e-6)


@pytest.mark.exhaustive
def test_a_chain_keeps_to_the_true_support():
    """Under so wide a prior the scale integrates out, and one integral over the shape gives the answer."""
    time, model = np.array([0.2, 0.9, 1.0, 1.1, 1.15, 1.2]), jc.parametric.weibull
    shape = Transformed(dist.Uniform(0.0, np.log(2)), maps.ExpTransform())
    prior = {"shape": shape, "scale": dist.LogUniform(1e-3, 1e3)}
    chains = jc.mcmc(jax.random.key(0), model, prior, model.summarize(time))
    weight = lambda k: k**5 * np.prod(time**k) / np.sum(time**k) ** 6
    exact = stats.loguniform(1, 2).expect(lambda k: k * weight(k)) / stats.loguniform(1, 2).expect(weight)
    assert chains.status == jc.Status.OK and 1 <= chains.draws["shape"].min() <= chains.draws["shape"].max() <= 2
    assert abs(chains.marginal("shape").mean() - exact) < 4 * chains.mcse("shape")
