"""The Bayes rule under a known prior."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.empirical.fleet import require_one_rate
from jaxcensor._core import checks
from jaxcensor._core.data import Stats
from jaxcensor._core.targets import Target
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.posterior import posterior, resolve_exact_prior
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.batching import as_floats
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf


class BayesRule(Pytree):
    """The exact counterpart of ``KernelRule``, from ``oracle``."""

    model: OneRate
    prior: Prior

    def estimate(self, target: str | Target, y: Numeric | Stats) -> Array:
        """The posterior mean for units of one lifetime ``y`` each, or with these ``Stats``."""
        return posterior(self.model, self.prior, stats_of_lifetimes(self.model, y)).marginal(target).mean()

    def density(self, y: Numeric) -> Array:
        """The marginal density of a lifetime."""
        evidence = posterior(self.model, self.prior, stats_of_lifetimes(self.model, y)).log_evidence
        alpha, nu, y, evidence = as_floats((self.model.alpha, self.model.nu, as_leaf(y), evidence))
        return alpha * jnp.exp(evidence + jax.scipy.special.xlogy(alpha * nu - 1, y) - jax.lax.lgamma(nu))


def oracle(model: OneRate, prior: Prior) -> BayesRule:
    """The Bayes rule that a known prior gives: what every empirical Bayes method tries to learn.

    >>> import jaxcensor as jc
    >>> round(float(oracle(jc.Exponential(), jc.priors.Gamma(3, 10)).estimate("mean_life", 5.0)), 6)
    5.0
    """
    require_one_rate(model)
    resolve_exact_prior(model, prior).check()
    return BayesRule(model, prior)


def stats_of_lifetimes(model: OneRate, y: Numeric | Stats) -> Stats:
    """The statistics of units with one lifetime each."""
    if isinstance(y, Stats):
        return y
    checks.non_negative("y", y := as_leaf(y))
    return Stats(model.nu, y**model.alpha)
