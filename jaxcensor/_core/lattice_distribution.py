"""A target that is monotone in neither parameter. Its means are exact, and its quantiles come from a fixed lattice."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core.quadrature_distribution import QuadratureDistribution
from jaxcensor._core.status import Status, flag, worst
from jaxcensor._core.target_distribution import SmoothedSample
from jaxcensor._numerics.incomplete import logit
from jaxcensor._numerics.plane.question import Answer

# Two Fibonacci numbers, which give the most even lattice of its size.
_POINTS, _STRIDE = 17711, 10946


def lattice(dtype: Any) -> Array:
    """The log-odds of points that fill the unit square evenly, as rows."""
    steps = np.arange(_POINTS)
    return logit(jnp.asarray((np.stack([steps, steps * _STRIDE % _POINTS], -1) + 0.5) / _POINTS, dtype))


class LatticeDistribution(QuadratureDistribution):
    """``values`` holds the target at the points of ``lattice``, once those are mapped to the posterior."""

    values: Any = None

    def _sample(self) -> SmoothedSample:
        return SmoothedSample.of_draws(self.values)

    def _checked(self, result: Array) -> Array:
        return jnp.where(jnp.isnan(self.values).any(), jnp.nan, result)

    def _ask_with_quantiles(self, weights: Partial | None, log_odds: Array | None) -> tuple[Answer, Array, Array]:
        answer, status, nothing = super()._ask_with_quantiles(weights, None)
        if log_odds is None:
            return answer, status, nothing
        failed = flag(jnp.isnan(self.values).any(), Status.NOT_CONVERGED)
        quantiles = self._checked(self._sample().quantiles_at(log_odds))
        return answer, worst(status, failed, Status.QUASI_RANDOM.value), quantiles

    def log_tails(self, x: Array) -> Array:
        return self._checked(self._sample().log_tails(x))

    def log_prob(self, x: Array) -> Array:
        return self._checked(self._sample().log_prob(x))

    def mode(self) -> Array:
        return self._checked(self._sample().mode())

    def shortest(self, level: Array) -> Array:
        return self._checked(self._sample().shortest(level))
