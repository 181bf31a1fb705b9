"""The everyday priors on a rate."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.gamma_and_beta import LogGamma
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.tails import Tail, Tails
from jaxcensor._core.targets import Parameters
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.prior import hyperparameter
from jaxcensor._numerics.elementary import exp_change, safe_log
from jaxcensor._numerics.gamma_function import log_gamma_ratio, log_gamma_width
from jaxcensor._numerics.pytree import Numbers, data_fields


def gamma_evidence(shape: Array, rate: Array, failures: Array, exposure: Array) -> Array:
    """The log of the mean of ``x**failures * exp(-x * exposure)`` under a gamma law."""
    return log_gamma_ratio(shape, failures) - shape * jnp.log1p(exposure / rate) - failures * jnp.log(rate + exposure)


class _Conjugate(RatePrior):
    """A gamma distribution of the rate, whatever its two fields are called."""

    log_concave = True

    def _parameters(self) -> tuple[Array, Array]:
        shape, rate = (getattr(self, field.name) for field in data_fields(self))
        return shape, rate

    def log_prob_of_log(self, u: Array) -> Array:
        (shape, rate), proper = self._parameters(), self.is_proper()
        a, b = jnp.where(proper, shape, 1), jnp.where(proper, rate, 1)
        z = u - jnp.log(a) + jnp.log(b)
        improper = shape * u - exp_change(rate, jnp.zeros_like(rate), jnp.where(proper, 0, u))
        return jnp.where(proper, a * (z - jnp.expm1(z)) - log_gamma_width(a), improper)

    def tails(self) -> Tails:
        shape, rate = self._parameters()
        return Tail(shape), Tail(-shape, rate, 1.0)

    def log_peaks(self) -> Array | float:
        shape, rate = self._parameters()
        return jnp.where(self.is_proper(), safe_log(shape) - safe_log(rate), 0)

    def update(self, failures: Array, exposure: Array) -> LogScaleDistribution:
        shape, rate = self._parameters()
        return LogGamma.of(shape + failures, rate + exposure)

    def has_proper_posterior(self, failures: Array, exposure: Array) -> Array:
        shape, rate = self._parameters()
        return (shape + failures > 0) & (rate + exposure > 0)

    def log_evidence(self, failures: Array, exposure: Array) -> Array:
        return gamma_evidence(*self._parameters(), failures, exposure)


class Gamma(_Conjugate):
    """The gamma prior, which is conjugate: the density of a rate ``x`` is ``x**(shape - 1) * exp(-rate * x)``.

    It is worth ``shape`` failures in an exposure of ``rate``, and its mean is ``shape / rate``. The posterior is
    ``Gamma(shape + failures, rate + exposure)``. A hyperparameter of 0 makes the prior improper, and ``Gamma(0, 0)`` is
    Jeffreys' prior.

    Args:
        shape: The failures that the prior is worth, 0 or more.
        rate: The exposure that the prior is worth, 0 or more.

    Raises:
        ValueError: When the prior is used, if a hyperparameter is negative or not finite.

    Example:
        The posterior mean of the rate is ``(2 + 3) / (400 + 600)``.

        >>> import jaxcensor as jc
        >>> post = jc.posterior(jc.Exponential(), jc.priors.Gamma(2, 400), jc.Stats(failures=3, exposure=600))
        >>> round(float(post.marginal("rate").mean()), 9)
        0.005
    """

    shape: Numbers = hyperparameter(improper="at")
    rate: Numbers = hyperparameter(improper="at")


class InverseGammaScale(_Conjugate):
    """An inverse gamma prior on ``m = 1 / rate``, with the density ``m**(-shape - 1) * exp(-scale / m)``.

    Under the exponential model ``m`` is the mean life. This is Shalaby's prior I, and equals ``Gamma(shape, scale)``.
    A hyperparameter of 0 makes it improper.

    Args:
        shape: The failures that the prior is worth, 0 or more.
        scale: The exposure that the prior is worth, 0 or more.

    Raises:
        ValueError: When the prior is used, if a hyperparameter is negative or not finite.
    """

    shape: Numbers = hyperparameter(improper="at")
    scale: Numbers = hyperparameter(improper="at")


class LogNormal(RatePrior):
    """The lognormal prior: the log of the rate is normal.

    Like every prior of one rate, it may stand for any positive quantity in a dictionary of priors, such as a shape.

    Args:
        mu: The mean of the logarithm, so that ``exp(mu)`` is the median; any real number.
        sigma: The standard deviation of the logarithm, above 0.

    Raises:
        ValueError: When the prior is used, if a hyperparameter is outside its range or not finite.
    """

    mu: Numbers = hyperparameter(-math.inf)
    sigma: Numbers = hyperparameter()

    log_concave = True

    def log_prob_of_log(self, u: Array) -> Array:
        return jax.scipy.stats.norm.logpdf(u, self.mu, self.sigma)

    def log_prob_change(self, centre: Array, offset: Array) -> Array:
        return -offset * (offset / 2 + (centre - self.mu)) / self.sigma**2

    def tails(self) -> Tails:
        return Tail(jnp.inf), Tail(jnp.inf)

    def log_peaks(self) -> Array | float:
        return self.mu

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        return {"rate": jnp.exp(self.mu + self.sigma * jax.random.normal(key, shape, self.mu.dtype))}


class InverseGaussian(RatePrior):
    """The inverse Gaussian prior on the rate.

    The density of a rate ``x`` is ``x**-1.5 * exp(-shape * (x - mean)**2 / (2 * mean**2 * x))``, up to a constant.

    Args:
        mean: The mean of the rate, above 0.
        shape: The shape, above 0. The variance is ``mean**3 / shape``.

    Raises:
        ValueError: When the prior is used, if a hyperparameter is not positive and finite.
    """

    mean: Numbers = hyperparameter()
    shape: Numbers = hyperparameter()

    log_concave = True

    def log_prob_of_log(self, u: Array) -> Array:
        z, ratio = u - self.log_peaks(), self.shape / self.mean
        return (jnp.log(ratio / (2 * math.pi)) - z) / 2 - 2 * ratio * jnp.sinh(z / 2) ** 2

    def log_prob_change(self, centre: Array, offset: Array) -> Array:
        half = offset / 2
        return -half - 2 * self.shape / self.mean * jnp.sinh(centre - self.log_peaks() + half) * jnp.sinh(half)

    def tails(self) -> Tails:
        return Tail(-0.5, self.shape / 2, 1.0), Tail(0.5, self.shape / self.mean / self.mean / 2, 1.0)

    def log_peaks(self) -> Array | float:
        return jnp.log(self.mean)
