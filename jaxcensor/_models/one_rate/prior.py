"""The base of every prior on one rate. A subclass gives its log-density and its tails; the rest follows."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.log_scale import Integrated, LogScaleDistribution
from jaxcensor._core.tails import Tail, Tails
from jaxcensor._models.prior import Parameters, Prior
from jaxcensor._numerics.batching import elementwise
from jaxcensor._numerics.density import Density, Kernel, Product
from jaxcensor._numerics.elementary import safe_log
from jaxcensor._numerics.incomplete import GammaKernel
from jaxcensor._numerics.pytree import Numeric


class RatePrior(Prior):
    """A prior on the rate of any one-rate model. Private methods act on one element, and on ``u = log rate``."""

    # With a concave log-density every posterior has one peak, and needs half the work.
    _log_concave: ClassVar[bool] = False

    def log_prob(self, rate: Numeric) -> Array:
        """The log-density of the rate; that of an improper prior is right up to a constant."""
        self._check()
        return _log_prob(self, rate)

    @abc.abstractmethod
    def _log_density(self, u: Array) -> Array:
        """The normalised log-density of ``u``, elementwise, inside the bounds."""

    @abc.abstractmethod
    def _tails(self) -> Tails:
        """How that density falls toward a rate of 0, and toward infinity."""

    def _log_ratio(self, centre: Array, offset: Array) -> Array:
        """The log-density relative to a centre. Override it where large terms would cancel."""
        return self._log_density(centre + offset) - self._log_density(centre)

    def _bounds(self) -> tuple[Any, Any]:
        """The ends of the support."""
        return -jnp.inf, jnp.inf

    def _span(self) -> Array | None:
        """The distance between the bounds, for a support so narrow that subtracting them would lose digits."""
        return None

    def _location(self) -> Any:
        """A point on the slopes of the density's peak, or a vector with one for each peak."""
        return 0.0

    def _update(self, failures: Array, exposure: Array) -> LogScaleDistribution:
        """The posterior law of ``u``."""
        left, right = self._tails()
        tails = jax.lax.stop_gradient((left + Tail(failures), right + Tail(-failures, exposure, 1.0)))
        own = jnp.atleast_1d(jnp.asarray(self._location(), failures.dtype))
        starts = jnp.log1p(failures) - jnp.logaddexp(safe_log(exposure), -own[:1])
        if not self._log_concave:
            starts = jnp.concatenate([own, jnp.where(exposure > 0, jnp.log1p(failures) - safe_log(exposure), starts)])
        kernel = Product(_PriorKernel(self), GammaKernel(failures, exposure))
        # NaN ends every loop at once, where an improper posterior would run them to their limits.
        density = Density.locate(kernel, jnp.where(self._stays_proper(failures, exposure), starts, jnp.nan))
        return Integrated(density.replace(span=self._span()), tails)

    def _stays_proper(self, failures: Array, exposure: Array) -> Array:
        """Whether the posterior is proper."""
        left, right = self._tails()
        low = (left + Tail(failures)).integrable() | ~jnp.asarray(left.known)
        high = (right + Tail(-failures, exposure, 1.0)).integrable() | (~jnp.asarray(right.known) & (failures == 0))
        return low & high

    def _log_evidence(self, failures: Array, exposure: Array) -> Array:
        law: Any = self._update(failures, exposure)
        return law.log_mass()

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        zero = jnp.zeros((), jnp.result_type(*jax.tree.leaves(self)))
        return {"rate": self._update(zero, zero).draw(key, shape)}


class _PriorKernel(Kernel):
    prior: RatePrior

    def log_kernel(self, u: Array) -> Array:
        return self.prior._log_density(u)

    def log_ratio(self, centre: Array, offset: Array) -> Array:
        return self.prior._log_ratio(centre, offset)

    def bounds(self) -> tuple[Any, Any]:
        return self.prior._bounds()


def log_density_within_bounds(prior: RatePrior, u: Array) -> Array:
    """The log-density of ``u``, and ``-inf`` outside the support."""
    lower, upper = prior._bounds()
    return jnp.where((u < lower) | (u > upper), -jnp.inf, prior._log_density(jnp.clip(u, lower, upper)))


@elementwise
def _log_prob(prior: RatePrior, rate: Array) -> Array:
    u = jnp.log(jnp.where(rate <= 0, 1, rate))
    return jnp.where(prior._check(), jnp.where(rate <= 0, -jnp.inf, log_density_within_bounds(prior, u) - u), jnp.nan)
