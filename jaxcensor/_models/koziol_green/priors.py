"""The priors of Friesl and Hurt, "On Bayesian estimation in an exponential distribution under random censorship"."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.targets import Parameters
from jaxcensor._models.prior import JointPrior, hyperparameter
from jaxcensor._models.two_rates.rate_and_odds import RateAndOdds
from jaxcensor._numerics.gamma_function import log_beta
from jaxcensor._numerics.pytree import Numeric


def _log_gamma_integral(shape: Array, rate: Array) -> Array:
    return jax.lax.lgamma(shape) - shape * jnp.log(rate)


class KoziolGreenPrior(JointPrior):
    """A prior on the failure rate and the censoring odds."""

    @abc.abstractmethod
    def update(self, failures: Array, censored: Array, exposure: Array) -> RateAndOdds:
        """The kernel times the likelihood."""

    def _kernel(self) -> RateAndOdds:
        zero = jnp.zeros_like(jax.tree.leaves(self)[0])
        return self.update(zero, zero, zero)

    def log_joint(self, params: Parameters) -> Array:
        pair, rate, odds = self._kernel(), params["rate"], params["censoring_odds"]
        log = (pair.total_shape - 1) * jnp.log(rate) + (pair.other_shape - 1) * jnp.log(odds)
        log = log - rate * (pair.rate + pair.other_rate * odds)
        log = log if pair.odds_rate is None else log - pair.odds_rate * odds
        log = log if pair.power is None else log - pair.power * jnp.log1p(odds)
        return log - self.log_normaliser()

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        rate, odds = self._kernel().draw(key, shape)
        return {"rate": rate, "censoring_odds": odds}


class KoziolGreenConjugate(KoziolGreenPrior):
    """The conjugate prior (2.3): worth ``failures`` failures and ``censored`` censored units in ``exposure``.

    The failure rate and the censoring rate are independent gammas.
    """

    exposure: Numeric = hyperparameter(improper="at")
    failures: Numeric = hyperparameter(improper="at")
    censored: Numeric = hyperparameter(improper="at")

    def update(self, failures: Array, censored: Array, exposure: Array) -> RateAndOdds:
        total = self.exposure + exposure
        return RateAndOdds(self.failures + failures, total, self.censored + censored, total, common=True)

    def _log_mass(self) -> Array:
        return _log_gamma_integral(self.failures, self.exposure) + _log_gamma_integral(self.censored, self.exposure)


class GammaGamma(KoziolGreenPrior):
    """Prior (2.5): the rate is ``Gamma(shape, rate)`` and the odds, independently, ``Gamma(odds_shape, odds_rate)``."""

    shape: Numeric = hyperparameter(improper="at")
    rate: Numeric = hyperparameter(improper="at")
    odds_shape: Numeric = hyperparameter(improper="at")
    odds_rate: Numeric = hyperparameter()

    def update(self, failures: Array, censored: Array, exposure: Array) -> RateAndOdds:
        shape = self.shape - self.odds_shape + failures
        return RateAndOdds(shape, self.rate + exposure, self.odds_shape + censored, exposure, odds_rate=self.odds_rate)

    def _log_mass(self) -> Array:
        return _log_gamma_integral(self.shape, self.rate) + _log_gamma_integral(self.odds_shape, self.odds_rate)


class GammaBeta(KoziolGreenPrior):
    """Prior (2.7): the rate is ``Gamma(shape, rate)`` and the chance of failure, independently, ``Beta(alpha, beta)``.

    It is proper if all four are positive. Improper ones may have ``rate = 0``, and any real values for the others.
    """

    shape: Numeric = hyperparameter(improper="any")
    rate: Numeric = hyperparameter(improper="at")
    alpha: Numeric = hyperparameter(improper="any")
    beta: Numeric = hyperparameter(improper="any")

    def update(self, failures: Array, censored: Array, exposure: Array) -> RateAndOdds:
        shape = self.shape - self.beta + failures
        return RateAndOdds(shape, self.rate + exposure, self.beta + censored, exposure, power=self.alpha + self.beta)

    def _log_mass(self) -> Array:
        return _log_gamma_integral(self.shape, self.rate) + log_beta(self.alpha, self.beta)
