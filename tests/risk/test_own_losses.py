"""Whether the risk under a user's loss is finite depends on how that loss grows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcensor as jc
from jaxcensor import designs, losses, priors
from tests.assertions import assert_close

pytestmark = pytest.mark.slow

MODEL, PRIOR, TRUTH = jc.Exponential(), priors.Gamma(3.0, 2.0), {"rate": 1.0}


class Power(losses.Absolute):
    power: float

    def __call__(self, estimate, truth):
        return jnp.abs(estimate - truth) ** self.power


class SquaredLog(losses.Loss):
    def __call__(self, estimate, truth):
        return jnp.log(estimate / truth) ** 2


class Relative(losses.Loss):
    """Squared error over the squared truth."""

    def __call__(self, estimate, truth):
        return (estimate / truth - 1) ** 2

    def bayes_estimate(self, distribution):
        return jnp.exp(distribution.log_moment(jnp.asarray(-1.0)) - distribution.log_moment(jnp.asarray(-2.0)))

    def expected_loss(self, distribution, estimate):
        first, second = (jnp.exp(j * jnp.log(estimate) + distribution.log_moment(jnp.asarray(-j))) for j in (1.0, 2.0))
        return second - 2 * first + 1


class Square(Relative):
    def __call__(self, estimate, truth):
        return (estimate - truth) ** 2

    def expected_loss(self, distribution, estimate):
        return losses.Squared().expected_loss(distribution, estimate)


class OwnLinex(losses.Linex):
    def __call__(self, estimate, truth):
        return jnp.expm1(self.a * (estimate - truth)) - self.a * (estimate - truth)


def risk_of_mle(failures, target, loss, **options):
    return jc.bayes_risk(MODEL, PRIOR, designs.Complete(failures), target, "mle", TRUTH, loss=loss, **options)


def test_a_power_of_the_error_needs_more_failures_than_the_power():
    failures, power = np.array([3, 4, 5, 1, 1, 15, 14]), np.array([4, 4, 4, 0.5, 1, 14, 14])
    exact = lambda r, p: sum(
        stats.gamma(r).expect(lambda t: abs(r / t - 1) ** p, lb=a, ub=b, epsrel=1e-11) for a, b in ((0, r), (r, np.inf))
    )
    expected = [exact(r, p) if r > p else np.inf for r, p in zip(failures, power, strict=True)]
    assert_close(risk_of_mle(failures, "rate", Power(power)), expected, 1e-7)
    simulated = risk_of_mle(failures, "rate", Power(power), key=jax.random.key(0), replicates=100)
    assert (np.isinf(simulated.value) == np.isinf(expected)).all() and not np.isnan(simulated.value).any()


def test_a_logarithm_is_finite_where_the_estimate_has_no_mean_or_rounds_to_zero():
    assert_close(risk_of_mle(1, "rate", SquaredLog()), special.digamma(1) ** 2 + special.polygamma(1, 1), 1e-9)
    # The log of this estimate is -failures / exposure.
    found = risk_of_mle([1, 200], jc.targets.Reliability(1.0), SquaredLog())
    assert_close(found, [np.inf, 202 / (199 * 198)], 1e-9)


def test_an_exponential_loss_is_finite_only_where_the_density_falls_faster():
    a = np.array([-3, 1e-3, 2, 8.5])
    assert_close(risk_of_mle(8, "mean_life", OwnLinex(a)), [*np.exp(-a[:3]) * (1 - a[:3] / 8) ** -8 - 1, np.inf], 1e-8)
    assert (risk_of_mle([8, 8, 1000], "rate", OwnLinex([1e-3, 2.0, 2.0])) == np.inf).all()


def test_under_a_prior():
    """The mean life has no variance up to a shape of 2, and no mean up to 1. A relative loss needs neither."""
    prior, design = priors.Gamma([0.5, 1.5, 2.0, 2.5], 1.0), designs.Complete(8)
    found = jc.bayes_risk(MODEL, prior, design, "mean_life", "mle", loss=Square())
    assert_close(found, [np.inf, np.inf, np.inf, 1 / (1.5 * 0.5) / 8], 1e-9)
    assert_close(jc.bayes_risk(MODEL, prior, design, "mean_life", Relative()), 1 / (prior.shape + 9), 1e-9)


def test_a_users_rule_is_measured_too():
    """Under Jeffreys' prior it is (failures - 2) / exposure."""
    found = jc.bayes_risk(
        MODEL, priors.Jeffreys(), designs.Complete([3, 5]), "rate", Relative(), TRUTH, loss=losses.Entropy(3.0)
    )
    assert_close(found, [np.inf, 27 / 24 - 3 * (np.log(3) - special.digamma(5)) - 1], 1e-9)


def test_a_posterior_mean_of_another_loss_is_not_used():
    """The fourth central moment of a gamma law, where ``Absolute`` would give the mean deviation."""
    assert_close(jc.posterior(MODEL, PRIOR).marginal("rate").expected_loss(1.5, Power(4.0)), 3 * 3 * 5 / 2**4, 1e-9)
