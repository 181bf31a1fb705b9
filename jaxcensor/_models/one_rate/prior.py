"""The base of every prior on one positive number. A subclass gives its log-density, and the rest follows."""

import abc
from collections.abc import Callable
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core import checks
from jaxcensor._core.data import Data
from jaxcensor._core.log_scale import Integrated, LogScaleDistribution
from jaxcensor._core.measured import measure_peak, measure_tails
from jaxcensor._core.tails import Tail, Tails, is_integrable
from jaxcensor._core.targets import Parameters
from jaxcensor._models.model import Model
from jaxcensor._models.parameters import squeeze, with_components
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.batching import elementwise, float_type
from jaxcensor._numerics.density import Density, Kernel, Product
from jaxcensor._numerics.elementary import by_precision, safe_log
from jaxcensor._numerics.incomplete import GammaKernel
from jaxcensor._numerics.pytree import Numeric


class RatePrior(Prior, abc.ABC):
    """A prior on one positive number: the rate of any one-rate model, or one parameter in a dictionary of priors.

    A subclass declares its fields with ``hyperparameter`` and gives ``log_prob_of_log``. Its tails and its peak are
    then measured; declaring them is quicker and surer. Write each method for one prior, in ``u = log(rate)``.
    """

    # With a concave log-density every posterior has one peak, and needs half the work.
    log_concave: ClassVar[bool] = False

    def log_prob(self, rate: Numeric) -> Array:
        """The log-density of the rate; that of an improper prior is right up to a constant."""
        self.check()
        return _log_prob(self, rate)

    @abc.abstractmethod
    def log_prob_of_log(self, u: Array) -> Array:
        """The normalised log-density of ``u``, elementwise, inside the bounds."""

    def tails(self) -> Tails:
        """How that density falls toward a rate of 0, and toward infinity. They decide which moments exist."""
        return measure_tails(
            *jax.lax.stop_gradient((self._probed(), self._probed_range(), self.log_bounds(), self.log_peaks()))
        )

    def log_prob_change(self, centre: Array, offset: Array) -> Array:
        """The log-density relative to a centre. Override it where large terms would cancel."""
        return self.log_prob_of_log(centre + offset) - self.log_prob_of_log(centre)

    def log_bounds(self) -> tuple[Array | float, Array | float]:
        """The ends of the support of ``u``."""
        return -jnp.inf, jnp.inf

    def _span(self) -> Array | None:
        """The distance between the bounds, for a support so narrow that subtracting them would lose digits."""
        return None

    def log_peaks(self) -> Array | float:
        """A point on the slopes of the density's peak, or a vector with one for each peak."""
        return measure_peak(
            *jax.lax.stop_gradient((self._probed(), self._probed_range(), self.log_bounds())), self.is_proper()
        )

    def _probed(self) -> Callable[[Array], Array]:
        """The log-density that is measured, as a pytree."""
        return Partial(_checked_log_prob_of_log, self)

    def _probed_range(self) -> tuple[Array, Array]:
        """The stretch of ``u`` in which it can be computed."""
        far = jnp.asarray(by_precision(float_type(self), 700.0, 80.0), float_type(self))
        return -far, far

    def log_joint(self, params: Parameters) -> Array:
        return self.log_prob(params["rate"])

    def at_point(self, model: Model, data: Data, x: Array) -> tuple[Parameters, Array]:
        lower, upper = self.log_bounds()
        is_free = isinstance(lower, float) and isinstance(upper, float) and upper - lower == jnp.inf
        u, log_slope = (x[0], 0) if is_free else squeeze(x[0], lower, upper)
        return {"rate": jnp.exp(u)}, self.log_prob_of_log(u) + log_slope

    def starting_points(self, model: Model, data: Data) -> Array:
        guess = model.first_guess(data, self)[0]
        peaks = jnp.ravel(jnp.asarray(self.log_peaks(), guess.dtype))
        return with_components(guess, peaks, *self.log_bounds())[:, None]

    def update(self, failures: Array, exposure: Array) -> LogScaleDistribution:
        """The posterior law of ``u`` after so many failures in this exposure."""
        left, right = self.tails()
        tails = jax.lax.stop_gradient((left + Tail(failures), right + Tail(-failures, exposure, 1.0)))
        own = jnp.atleast_1d(jnp.asarray(self.log_peaks(), failures.dtype))
        starts = jnp.log1p(failures) - jnp.logaddexp(safe_log(exposure), -own[:1])
        if not self.log_concave:
            starts = jnp.concatenate([own, jnp.where(exposure > 0, jnp.log1p(failures) - safe_log(exposure), starts)])
        kernel = Product(_PriorKernel(self), GammaKernel(failures, exposure))
        # NaN ends every loop at once, where an improper posterior would run them to their limits.
        density = Density.locate(kernel, jnp.where(self.has_proper_posterior(failures, exposure), starts, jnp.nan))
        return Integrated(density.replace(span=self._span()), tails)

    def has_proper_posterior(self, failures: Array, exposure: Array) -> Array:
        """Whether that posterior is proper."""
        left, right = self.tails()
        low = is_integrable(left + Tail(failures)) | ~jnp.asarray(left.known)
        high = is_integrable(right + Tail(-failures, exposure, 1.0)) | (~jnp.asarray(right.known) & (failures == 0))
        return jnp.asarray(low & high)

    def log_evidence(self, failures: Array, exposure: Array) -> Array:
        """The log of the integral of the likelihood times this prior."""
        log_mass = lambda *data: cast(Integrated, self.update(*data)).log_mass()
        if type(self).log_prob_of_log.__module__.startswith("jaxcensor."):
            return log_mass(failures, exposure)
        # A user's density may lack its constant, which would scale every exact risk unseen.
        return log_mass(failures, exposure) - log_mass(jnp.zeros_like(failures), jnp.zeros_like(exposure))

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        zero = jnp.zeros((), jnp.result_type(*jax.tree.leaves(self)))
        return {"rate": self.update(zero, zero).draw(key, shape)}


class _PriorKernel(Kernel):
    prior: RatePrior

    def log_kernel(self, u: Array) -> Array:
        return self.prior.log_prob_of_log(u)

    def log_ratio(self, centre: Array, offset: Array) -> Array:
        return self.prior.log_prob_change(centre, offset)

    def bounds(self) -> tuple[Array | float, Array | float]:
        return self.prior.log_bounds()


def _checked_log_prob_of_log(prior: RatePrior, u: Array) -> Array:
    return checks.returned("log_prob_of_log", prior.log_prob_of_log(u), u.shape)


def log_density_within_bounds(prior: RatePrior, u: Array) -> Array:
    """The log-density of ``u``, and ``-inf`` outside the support."""
    lower, upper = prior.log_bounds()
    return jnp.where((u < lower) | (u > upper), -jnp.inf, prior.log_prob_of_log(jnp.clip(u, lower, upper)))


@elementwise
def _log_prob(prior: RatePrior, rate: Array) -> Array:
    u = jnp.log(jnp.where(rate <= 0, 1, rate))
    return jnp.where(prior.check(), jnp.where(rate <= 0, -jnp.inf, log_density_within_bounds(prior, u) - u), jnp.nan)
