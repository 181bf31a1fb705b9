"""The Bayes rule under a known prior."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.empirical.fleet import check_model
from jaxcensor._core import checks
from jaxcensor._core.stats import Stats
from jaxcensor._core.targets import Target
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.posterior import Posterior, posterior
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.batching import as_floats
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf


class BayesRule(Pytree):
    """The exact counterpart of ``KernelRule``, from ``oracle``."""

    model: OneRate
    prior: Prior

    def estimate(self, target: str | Target, y: Numeric | Stats) -> Array:
        """The posterior mean for units of one lifetime ``y`` each, or with these ``Stats``."""
        return self._posterior(y).marginal(target).mean()

    def density(self, y: Numeric) -> Array:
        """The marginal density of a lifetime."""
        evidence = self._posterior(y).log_evidence
        alpha, nu, y, evidence = as_floats((self.model.alpha, self.model.nu, as_leaf(y), evidence))
        return alpha * jnp.exp(evidence + jax.scipy.special.xlogy(alpha * nu - 1, y) - jax.lax.lgamma(nu))

    def _posterior(self, y: Numeric | Stats) -> Posterior:
        if not isinstance(y, Stats):
            checks.non_negative("y", y := as_leaf(y))
            y = Stats(self.model.nu, y**self.model.alpha)
        return posterior(self.model, self.prior, y)


def oracle(model: OneRate, prior: Prior) -> BayesRule:
    """The Bayes rule that a known prior gives: what every empirical Bayes method tries to learn.

    >>> import jaxcensor as jc
    >>> round(float(oracle(jc.Exponential(), jc.priors.Gamma(3, 10)).estimate("mean_life", 5.0)), 6)
    5.0
    """
    check_model(model)
    model._resolve(prior)._check()
    return BayesRule(model, prior)
