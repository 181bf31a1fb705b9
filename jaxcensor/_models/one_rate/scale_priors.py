"""Priors II to IV of Shalaby, "Bayesian Comparison Given a Type Two Censored Samples from a One Parameter Exponential
Distribution". They are densities of ``1 / rate``, the mean life of the exponential model."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.tails import Tail, Tails, cut_off
from jaxcensor._core.targets import Parameters
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.prior import hyperparameter
from jaxcensor._numerics.elementary import exp_change, horner, safe_log
from jaxcensor._numerics.pytree import Numbers
from jaxcensor._numerics.variates import open_uniform


class ExponentialScale(RatePrior):
    """An exponential prior on ``m = 1 / rate``, with the density ``exp(-m / scale) / scale``.

    Under the exponential model ``m`` is the mean life. This is Shalaby's prior IV.

    Args:
        scale: The prior mean of ``1 / rate``, above 0.

    Raises:
        ValueError: When the prior is used, if ``scale`` is not positive and finite.
    """

    scale: Numbers = hyperparameter()

    log_concave = True

    def log_prob_of_log(self, u: Array) -> Array:
        z = self.log_peaks() - u
        return z - jnp.exp(z)

    def log_prob_change(self, centre: Array, offset: Array) -> Array:
        return -offset - exp_change(jnp.ones_like(centre), self.log_peaks() - centre, -offset)

    def tails(self) -> Tails:
        return Tail(-1.0, 1 / self.scale, 1.0), Tail(1.0)

    def log_peaks(self) -> Array | float:
        return -jnp.log(self.scale)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        return {"rate": -1 / (self.scale * jnp.log(open_uniform(key, shape, self.scale.dtype)))}


class PowerScale(RatePrior):
    """A power-law prior on ``m = 1 / rate``, with a density in proportion to ``m**-exponent`` between two bounds.

    Under the exponential model ``m`` is the mean life. This covers Shalaby's priors II and III. With no upper bound it
    is Pareto's distribution, and with neither bound it is Shalaby's improper quasi-prior. It is proper if ``lower > 0``
    or ``exponent < 1``, and also ``upper < inf`` or ``exponent > 1``.

    Args:
        exponent: Any real number. With 0 the prior is uniform in ``m``, and with 1 it is uniform in ``log(m)``.
        lower: The least value of ``m``, 0 or more.
        upper: The greatest value of ``m``, above ``lower``. It may be infinite.

    Raises:
        ValueError: When the prior is used, if a hyperparameter is outside its range.
    """

    exponent: Numbers = hyperparameter(-math.inf)
    lower: Numbers = hyperparameter(improper="at", default=0.0)
    upper: Numbers = hyperparameter(lambda prior: prior.lower, default=math.inf)

    log_concave = True

    def check(self) -> Valid:
        ok, lower = checks.finite("exponent", self.exponent) & checks.non_negative("lower", self.lower), self.lower
        return ok & checks.require("upper", self.upper, lambda x: x > checks.on_host(lower), "above lower")

    def is_proper(self) -> Valid:
        return ((self.lower > 0) | (self.exponent < 1)) & ((self.upper < np.inf) | (self.exponent > 1))

    def log_bounds(self) -> tuple[Array | float, Array | float]:
        return -safe_log(self.upper), -safe_log(self.lower)

    def _span(self) -> Array:
        # Without both bounds this is a placeholder, log(2), which does not count as narrow.
        bounded = (self.lower > 0) & (self.upper < jnp.inf)
        return jnp.log1p(jnp.where(bounded, self.upper - self.lower, 1) / jnp.where(bounded, self.lower, 1))

    def log_prob_of_log(self, u: Array) -> Array:
        slope, (low, high) = self.exponent - 1, self.log_bounds()
        bounded = (self.lower > 0) & (self.upper < jnp.inf)
        top = jnp.where(slope > 0, high, low)
        top = jnp.where(jnp.isfinite(top), top, 0)
        span = self._span()
        steepness = jnp.where(slope > 0, slope, -slope)
        fall = steepness * span
        flat = bounded & (fall < 0.01)
        series = span * horner(-fall, [1 / math.factorial(j + 1) for j in range(7)])
        area = jnp.where(
            flat, series, jnp.where(bounded, -jnp.expm1(-fall), 1) / jnp.where(flat | (slope == 0), 1, steepness)
        )
        return slope * (u - top) - jnp.where(self.is_proper(), jnp.log(area), -slope * top)

    def log_prob_change(self, centre: Array, offset: Array) -> Array:
        return (self.exponent - 1) * offset

    def tails(self) -> Tails:
        slope = self.exponent - 1
        return cut_off(self.upper < jnp.inf, Tail(slope)), cut_off(self.lower > 0, Tail(-slope))

    def log_peaks(self) -> Array | float:
        low, high = jax.lax.stop_gradient(self.log_bounds())
        return jnp.where(jnp.isfinite(high), high, jnp.where(jnp.isfinite(low), low + 50, 50.0))

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        slope, (low, high) = self.exponent - 1, self.log_bounds()
        uniform = open_uniform(key, shape, self.exponent.dtype)
        # The distance from the denser end is a truncated exponential variate.
        steepness = jnp.where(slope == 0, 1, jnp.abs(slope))
        distance = -jnp.log1p(uniform * jnp.expm1(-steepness * jnp.minimum(high - low, 1e30))) / steepness
        distance = jnp.where(slope == 0, uniform * jnp.where(slope == 0, high - low, 0), distance)
        return {"rate": jnp.exp(jnp.where(slope > 0, high - distance, low + distance))}
