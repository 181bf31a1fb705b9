"""The five priors of Mostert, Bekker and Roux, "A Bayesian analysis for censored Rayleigh model using a generalised
hypergeometric prior"."""

from __future__ import annotations

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core.checks import Valid
from jaxcensor._core.tails import Tail, Tails
from jaxcensor._core.targets import Parameters
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.prior import hyperparameter
from jaxcensor._numerics.gamma_function import log_beta, log_gamma_ratio
from jaxcensor._numerics.hypergeometric import log_hyp2f1
from jaxcensor._numerics.incomplete import BetaKernel
from jaxcensor._numerics.pytree import Numbers
from jaxcensor._numerics.variates import log_gamma


class _GammaRatio(RatePrior):
    """The ``m``-th power of the rate is a multiple of a ratio of two gamma variates."""

    log_concave = True

    @abc.abstractmethod
    def _ratio(self) -> tuple[BetaKernel, Any]:
        """The kernel of ``log(rate**m)``, and ``m``."""

    def log_prob_of_log(self, u: Array) -> Array:
        kernel, m = self._ratio()
        return kernel.log_kernel(m * u) + jnp.log(m) - log_beta(kernel.a, kernel.b)

    def log_prob_change(self, centre: Array, offset: Array) -> Array:
        kernel, m = self._ratio()
        return kernel.log_ratio(m * centre, m * offset)

    def tails(self) -> Tails:
        kernel, m = self._ratio()
        return Tail(m * kernel.a), Tail(m * kernel.b)

    def log_peaks(self) -> Array | float:
        kernel, m = self._ratio()
        return (kernel.shift + jnp.log(kernel.a / kernel.b)) / m

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        kernel, m = self._ratio()
        logs = log_gamma(key, jnp.stack([kernel.a, kernel.b]), (*shape, 2), kernel.a.dtype)
        return {"rate": jnp.exp((kernel.shift + logs[..., 0] - logs[..., 1]) / m)}


class GeneralizedF(_GammaRatio):
    """The generalised F prior, with a density in proportion to ``rate**(p - 1) * (1 + rate**m / b)**-(p + q)``.

    This is prior (4) of Mostert, Bekker and Roux. Both of its tails fall as powers of the rate.

    Args:
        p: The shape near a rate of 0, above 0.
        q: The shape of the upper tail, above 0 and such that ``p + q > p / m``.
        b: The scale of ``rate**m``, above 0.
        m: The power of the rate, above 0. With 1, this is ``CompoundGamma``.

    Raises:
        ValueError: When the prior is used, if a hyperparameter is outside its range or not finite.
    """

    p: Numbers = hyperparameter()
    q: Numbers = hyperparameter(lambda prior: prior.p * (1 / prior.m - 1) * (prior.m < 1))
    b: Numbers = hyperparameter()
    m: Numbers = hyperparameter()

    def _ratio(self) -> tuple[BetaKernel, Any]:
        return BetaKernel(self.p / self.m, self.q + self.p * (self.m - 1) / self.m, jnp.log(self.b)), self.m

    def tails(self) -> Tails:
        return Tail(self.p), Tail(self.m * self.q + self.p * (self.m - 1))


class CompoundGamma(_GammaRatio):
    """The compound gamma prior, with a density in proportion to ``rate**(p - 1) * (1 + rate / b)**-(p + q)``.

    This is prior (5) of Mostert, Bekker and Roux: the rate is ``b`` times a ``BetaPrime(p, q)`` variate.

    Args:
        p: The shape near a rate of 0, above 0.
        q: The shape of the upper tail, above 0. Only moments of an order below ``q`` exist.
        b: The scale of the rate, above 0.

    Raises:
        ValueError: When the prior is used, if a hyperparameter is not positive and finite.
    """

    p: Numbers = hyperparameter()
    q: Numbers = hyperparameter()
    b: Numbers = hyperparameter()

    def _ratio(self) -> tuple[BetaKernel, Any]:
        return BetaKernel(self.p, self.q, jnp.log(self.b)), 1.0


class F(_GammaRatio):
    """The rate has Snedecor's F distribution, with ``2 * p`` and ``2 * q`` degrees of freedom.

    This is prior (7) of Mostert, Bekker and Roux, and equals ``CompoundGamma(p, q, q / p)``. It has no scale, so what
    it says depends on the unit of time.

    Args:
        p: Half the degrees of freedom of the numerator, above 0.
        q: Half the degrees of freedom of the denominator, above 0.

    Raises:
        ValueError: When the prior is used, if a hyperparameter is not positive and finite.
    """

    p: Numbers = hyperparameter()
    q: Numbers = hyperparameter()

    def _ratio(self) -> tuple[BetaKernel, Any]:
        return BetaKernel(self.p, self.q, jnp.log(self.q / self.p)), 1.0


class BetaPrime(_GammaRatio):
    """The beta prime prior, with a density in proportion to ``rate**(p - 1) * (1 + rate)**-(p + q)``.

    This is prior (8) of Mostert, Bekker and Roux. It has no scale, so what it says depends on the unit of time;
    ``CompoundGamma`` adds a scale.

    Args:
        p: The shape near a rate of 0, above 0.
        q: The shape of the upper tail, above 0. Only moments of an order below ``q`` exist.

    Raises:
        ValueError: When the prior is used, if a hyperparameter is not positive and finite.
    """

    p: Numbers = hyperparameter()
    q: Numbers = hyperparameter()

    def _ratio(self) -> tuple[BetaKernel, Any]:
        return BetaKernel(self.p, self.q, jnp.zeros_like(self.p)), 1.0


def _lesser(prior: Any) -> Any:
    return (prior.alpha < prior.gamma) * prior.alpha + (prior.alpha >= prior.gamma) * prior.gamma


class Hypergeometric(RatePrior):
    """The generalised hypergeometric prior on the rate.

    Its density is in proportion to ``rate**(p - 1) * 2F1(alpha, gamma; delta; -rate**m / b)``, where ``2F1`` is Gauss's
    hypergeometric function. This is prior (3) of Mostert, Bekker and Roux, of which ``GeneralizedF`` is a special case.
    Its posterior can have two peaks.

    Args:
        alpha: The first upper parameter of ``2F1``, above ``p / m``.
        gamma: The second upper parameter of ``2F1``, above ``p / m``.
        delta: The lower parameter of ``2F1``, at least ``min(alpha, gamma)``.
        p: The shape near a rate of 0, above 0.
        b: The scale of ``rate**m``, above 0.
        m: The power of the rate, above 0.

    Raises:
        ValueError: When the prior is used, if a hyperparameter is outside its range or not finite.
    """

    alpha: Numbers = hyperparameter(lambda prior: prior.p / prior.m)
    gamma: Numbers = hyperparameter(lambda prior: prior.p / prior.m)
    delta: Numbers = hyperparameter(_lesser, improper="at")
    p: Numbers = hyperparameter()
    b: Numbers = hyperparameter()
    m: Numbers = hyperparameter()

    def is_proper(self) -> Valid:
        return np.True_

    def _shapes(self) -> tuple[Array, Array, Array]:
        """``p / m``, and the lesser and the greater of ``alpha`` and ``gamma``."""
        return self.p / self.m, _lesser(self), jnp.where(self.alpha < self.gamma, self.gamma, self.alpha)

    def log_prob_of_log(self, u: Array) -> Array:
        s, z = self.p / self.m, self.m * u - jnp.log(self.b)
        ratios = log_gamma_ratio(jnp.stack([self.alpha, self.gamma, self.delta]) - s, s)
        log_norm = jnp.log(self.m) + ratios[0] + ratios[1] - ratios[2] - jax.lax.lgamma(s)
        return log_norm + s * z + log_hyp2f1(self.alpha, self.gamma, self.delta, z)

    def log_prob_change(self, centre: Array, offset: Array) -> Array:
        z = self.m * (centre + jnp.append(offset, 0)) - jnp.log(self.b)
        logs = log_hyp2f1(self.alpha, self.gamma, self.delta, z)
        return self.p * offset + (logs[:-1] - logs[-1]).reshape(offset.shape)

    def tails(self) -> Tails:
        _, lesser, greater = self._shapes()
        return Tail(self.p), Tail(self.m * jnp.where(self.delta == lesser, greater, lesser) - self.p)

    def log_peaks(self) -> Array | float:
        s, _, greater = self._shapes()
        return jnp.log(self.b * s / greater) / self.m

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        s, lesser, greater = self._shapes()
        rest = self.delta - lesser
        shapes = jnp.stack([s, greater - s, lesser - s, jnp.where(rest > 0, rest, 1)])
        upper, lower, first, second = jnp.moveaxis(log_gamma(key, shapes, (*shape, 4), s.dtype), -1, 0)
        minus_log_beta = jnp.where(rest > 0, jnp.logaddexp(second - first, 0), 0)
        return {"rate": jnp.exp((jnp.log(self.b) + upper - lower + minus_log_beta) / self.m)}
