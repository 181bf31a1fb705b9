"""The inverse-Gaussian prior. It is the pattern for a new one: a density, its tails and its place."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._core.tails import Tail, Tails
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.prior import hyperparameter
from jaxcensor._numerics.pytree import Numeric


class InverseGaussian(RatePrior):
    """The rate is inverse Gaussian, with this ``mean`` and the variance ``mean**3 / shape``."""

    mean: Numeric = hyperparameter()
    shape: Numeric = hyperparameter()

    _log_concave = True

    def _log_density(self, u: Array) -> Array:
        z, ratio = u - self._location(), self.shape / self.mean
        return (jnp.log(ratio / (2 * math.pi)) - z) / 2 - 2 * ratio * jnp.sinh(z / 2) ** 2

    def _log_ratio(self, centre: Array, offset: Array) -> Array:
        half = offset / 2
        return -half - 2 * self.shape / self.mean * jnp.sinh(centre - self._location() + half) * jnp.sinh(half)

    def _tails(self) -> Tails:
        return Tail(-0.5, self.shape / 2, 1.0), Tail(0.5, self.shape / self.mean / self.mean / 2, 1.0)

    def _location(self) -> Any:
        return jnp.log(self.mean)
