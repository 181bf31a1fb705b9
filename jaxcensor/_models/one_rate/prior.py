"""The base of every prior on one positive number. A subclass gives its log-density, and the rest follows."""

from __future__ import annotations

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
    """The base class of the priors on one positive number.

    That number is the rate of a one-rate model, or one parameter in a dictionary of priors. Under a one-rate model
    every such prior has an exact posterior.

    A subclass declares its fields with ``jaxcensor.extending.hyperparameter`` and defines ``log_prob_of_log``. The
    tails and the peak of that density are then found numerically; defining ``tails`` and ``log_peaks`` is quicker and
    surer. Write each method for one prior, in terms of ``u = log(rate)``. If the log-density of ``u`` is concave, set
    the class attribute ``log_concave = True``, which halves the work.
    """

    # With a concave log-density every posterior has one peak, and needs half the work.
    log_concave: ClassVar[bool] = False

    def log_prob(self, rate: Numeric) -> Array:
        """The log-density of the rate. For an improper prior it is right up to a constant.

        Args:
            rate: The values, which broadcast with the batch.

        Returns:
            An array with the broadcast shape. It is ``-inf`` outside the support.

        Raises:
            ValueError: If a hyperparameter is outside its domain.
        """
        self.check()
        return _log_prob(self, rate)

    @abc.abstractmethod
    def log_prob_of_log(self, u: Array) -> Array:
        """The normalised log-density of ``u = log(rate)``, which is the rate's log-density at ``exp(u)``, plus ``u``.

        Args:
            u: Logs of the rate within ``log_bounds``, of any shape.

        Returns:
            An array with the shape of ``u``.
        """

    def tails(self) -> Tails:
        """How fast the density of ``u`` falls at each end. The tails decide which moments exist.

        Returns:
            Two of ``jaxcensor.extending.Tail``, toward a rate of 0 and toward infinity.
        """
        return measure_tails(
            *jax.lax.stop_gradient((self._probed(), self._probed_range(), self.log_bounds(), self.log_peaks()))
        )

    def log_prob_change(self, centre: Array, offset: Array) -> Array:
        """``log_prob_of_log(centre + offset) - log_prob_of_log(centre)``. Override it where large terms would cancel.

        Args:
            centre: One value of ``u``.
            offset: Steps from the centre, of any shape.

        Returns:
            An array with the shape of ``offset``.
        """
        return self.log_prob_of_log(centre + offset) - self.log_prob_of_log(centre)

    def log_bounds(self) -> tuple[Array | float, Array | float]:
        """The support of ``u``. By default it is the whole line.

        Returns:
            The lower and the upper end, as scalars. Either may be infinite.
        """
        return -jnp.inf, jnp.inf

    def _span(self) -> Array | None:
        """The distance between the bounds, for a support so narrow that subtracting them would lose digits."""
        return None

    def log_peaks(self) -> Array | float:
        """Where to search for the peaks of the density of ``u``.

        By default it is the highest point of a coarse scan, which can miss a second peak.

        Returns:
            A scalar value of ``u`` near the peak, or a vector with a value near each peak.
        """
        return measure_peak(
            *jax.lax.stop_gradient((self._probed(), self._probed_range(), self.log_bounds())), self.is_proper()
        )

    def _probed(self) -> Callable[[Array], Array]:
        """The log-density from which the tails and the peak are found numerically, as a pytree."""
        return Partial(_checked_log_prob_of_log, self)

    def _probed_range(self) -> tuple[Array, Array]:
        """The range of ``u`` in which ``_probed`` can be computed."""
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
        """The posterior of ``u`` under the likelihood ``rate**failures * exp(-rate * exposure)``.

        Args:
            failures: The number of failures, as a scalar.
            exposure: The exposure, as a scalar.

        Returns:
            The distribution of ``u``, in an internal form. ``jaxcensor.posterior`` is the way to use it.
        """
        return updated(self, GammaKernel(failures, exposure), _gamma_tails(failures, exposure), failures, exposure)

    def has_proper_posterior(self, failures: Array, exposure: Array) -> Array:
        """Whether the posterior that ``update`` gives is proper.

        Args:
            failures: The number of failures, as a scalar.
            exposure: The exposure, as a scalar.

        Returns:
            A boolean scalar.
        """
        return is_proper_under(self, _gamma_tails(failures, exposure))

    def log_evidence(self, failures: Array, exposure: Array) -> Array:
        """The log of the integral of ``rate**failures * exp(-rate * exposure)`` against this prior, if that is proper.

        Args:
            failures: The number of failures, as a scalar.
            exposure: The exposure, as a scalar.

        Returns:
            A scalar.
        """
        return cast(Integrated, self.update(failures, exposure)).log_mass() - log_normaliser(self, failures)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        zero = jnp.zeros((), jnp.result_type(*jax.tree.leaves(self)))
        return {"rate": self.update(zero, zero).draw(key, shape)}


def _gamma_tails(failures: Array, exposure: Array) -> Tails:
    return Tail(failures), Tail(-failures, exposure, 1.0)


def updated(prior: RatePrior, likelihood: Kernel, ends: Tails, failures: Array, exposure: Array) -> Integrated:
    """The posterior under a likelihood with the tails ``ends``, whose peak is near ``failures / exposure``."""
    left, right = prior.tails()
    tails = jax.lax.stop_gradient((left + ends[0], right + ends[1]))
    own = jnp.atleast_1d(jnp.asarray(prior.log_peaks(), failures.dtype))
    starts = jnp.log1p(failures) - jnp.logaddexp(safe_log(exposure), -own[:1])
    if not prior.log_concave:
        starts = jnp.concatenate([own, jnp.where(exposure > 0, jnp.log1p(failures) - safe_log(exposure), starts)])
    # NaN ends every loop at once, where an improper posterior would run them to their limits.
    starts = jnp.where(is_proper_under(prior, ends), starts, jnp.nan)
    density = Density.locate(Product(_PriorKernel(prior), likelihood), starts)
    return Integrated(density.replace(span=prior._span()), tails)  # noqa: SLF001


def is_proper_under(prior: RatePrior, ends: Tails) -> Array:
    """Whether the posterior is proper, under a likelihood with these tails."""
    left, right = prior.tails()
    low = is_integrable(left + ends[0]) | ~jnp.asarray(left.known)
    high = is_integrable(right + ends[1]) | (~jnp.asarray(right.known) & (ends[1].index >= 0))
    return jnp.asarray(low & high)


def log_normaliser(prior: RatePrior, like: Array) -> Array | float:
    """The log of the mass of a user's density. It may lack its constant, which would scale every exact risk unseen."""
    if type(prior).log_prob_of_log.__module__.startswith("jaxcensor."):
        return 0.0
    return cast(Integrated, prior.update(jnp.zeros_like(like), jnp.zeros_like(like))).log_mass()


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
