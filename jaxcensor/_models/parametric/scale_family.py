"""Laws in which the log of a lifetime is the log of a scale plus a standard variate, whose law the shape sets."""

import abc
from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core.targets import LifeQuantile, Named, Parameters, Target
from jaxcensor._models.lifetime_moments import lifetime_moments
from jaxcensor._models.parameters import unconstrain
from jaxcensor._models.parametric.model import Parametric
from jaxcensor._models.prior import Prior
from jaxcensor._models.records import Records, typical_log_time
from jaxcensor._numerics.elementary import log1mexp, safe_log


class ScaleFamily(Parametric, abc.ABC):
    """A law with a shape and a scale. Its ``standard`` methods take ``z = log(t / scale)``, so no scale overflows.

    Attributes:
        least_shape_with_mean: At or below this shape, the mean life is infinite.
        has_power_tail: Whether the law of a unit that entered late tends to Pareto's as the scale falls.
    """

    least_shape_with_mean: ClassVar[float] = 0.0
    has_power_tail: ClassVar[bool] = False
    _domains: ClassVar[Mapping[str, str]] = {"shape": "positive", "scale": "positive"}
    _derived: ClassVar[tuple[str, ...]] = ("rate", "mean_life", "life_variance")

    def __init__(self, name: str) -> None:
        derived = {target: Partial(self._derive, target) for target in self._derived}
        super().__init__(self.log_density, self.log_survival, self._domains, targets=derived)
        self._name = name

    def __repr__(self) -> str:
        return f"jaxcensor.parametric.{self._name}"

    @abc.abstractmethod
    def standard_log_hazard(self, shape: Array, z: Array) -> Array:
        """The log-hazard of the standard variate."""

    @abc.abstractmethod
    def standard_log_survival(self, shape: Array, z: Array) -> Array:
        """The log-survival of the standard variate."""

    @abc.abstractmethod
    def standard_quantile(self, shape: Array, log_survival: Array) -> Array:
        """The inverse of ``standard_log_survival``."""

    @abc.abstractmethod
    def standard_bulk(self, shape: Array) -> tuple[Array, Array]:
        """Roughly: a typical value of the variate, and how closely one lifetime tells the log of the scale."""

    def standard_log_density(self, shape: Array, z: Array) -> Array:
        """The log-density of the standard variate."""
        return self.standard_log_hazard(shape, z) + self.standard_log_survival(shape, z)

    def standard_log_moments(self, shape: Array) -> tuple[Array, Array]:
        """The logs of the mean and of the variance of a lifetime at a scale of 1."""
        log_survival = Partial(self.standard_log_survival, shape)
        moments = lifetime_moments(log_survival, self.standard_quantile(shape, jnp.full_like(shape, -0.7)))
        return safe_log(moments["mean_life"]), safe_log(moments["life_variance"])

    def log_rate(self, shape: Array) -> tuple[Array, Array]:
        """The log of the rate, as the intercept and the slope of a line in the log of the scale."""
        return jnp.zeros_like(shape), -jnp.ones_like(shape)

    def line_of(self, target: Target, shape: Array) -> tuple[Array, Array] | None:
        """The intercept and slope of a target's log (or of ``mu``) in the log of the scale; None if not a line."""
        one = jnp.ones_like(shape)
        if type(target) is LifeQuantile:
            return self.standard_quantile(shape, jnp.log1p(-target.p)), one
        match target.name if isinstance(target, Named) else None:
            case "scale" | "mu":
                return 0 * one, one
            case "rate":
                return self.log_rate(shape)
            case "mean_life":
                return self.standard_log_moments(shape)[0], one
            case "life_variance":
                return self.standard_log_moments(shape)[1], 2 * one
        return None

    def placed(self, params: Parameters) -> tuple[Array, Array]:
        """The shape, and the log of the scale."""
        return jnp.asarray(params["shape"]), jnp.log(params["scale"])

    def params_at(self, log_shape: Array, log_scale: Array) -> Parameters:
        """The parameters, from the logs of the shape and of the scale."""
        return {"shape": jnp.exp(log_shape), "scale": jnp.exp(log_scale)}

    def _derive(self, name: str, params: Parameters) -> Array:
        shape, log_scale = self.placed(params)
        intercept, slope = self.line_of(Named(name), shape) or (jnp.log(shape), 0)
        is_finite = intercept < jnp.inf
        return jnp.where(is_finite, jnp.exp(jnp.where(is_finite, intercept, 0) + slope * log_scale), intercept)

    def log_density(self, params: Parameters, t: Array) -> Array:
        (shape, log_scale), log_time = self.placed(params), jnp.log(t)
        return self.standard_log_density(shape, log_time - log_scale) - log_time

    def log_survival(self, params: Parameters, t: Array) -> Array:
        shape, log_scale = self.placed(params)
        return self.standard_log_survival(shape, jnp.log(t) - log_scale)

    def hazard(self, params: Parameters, t: Array) -> Array:
        (shape, log_scale), log_time = self.placed(params), jnp.log(jnp.where(t == 0, 1, t))
        later = jnp.exp(self.standard_log_hazard(shape, log_time - log_scale) - log_time)
        return jnp.where(t == 0, self.first_hazard(shape) * jnp.exp(-log_scale), later)

    def first_hazard(self, shape: Array) -> Array:
        """The hazard at time 0, at a scale of 1."""
        return 0 ** (jax.lax.stop_gradient(shape) - 1)

    def log_time_at(self, params: Parameters, log_survival: Array) -> Array:
        shape, log_scale = self.placed(params)
        return log_scale + self.standard_quantile(shape, log_survival)

    def first_guess(self, records: Records, prior: Prior | None = None) -> Array:
        log_time = typical_log_time(records)
        return unconstrain(self, self.params_at(jnp.zeros_like(log_time), log_time))


class LogLocationScale(ScaleFamily, abc.ABC):
    """The standard variate is a unit variate, which has no parameter, divided by the shape."""

    @staticmethod
    @abc.abstractmethod
    def unit_log_survival(z: Array) -> Array:
        """The log-survival of the unit variate."""

    @staticmethod
    @abc.abstractmethod
    def unit_quantile(log_survival: Array) -> Array:
        """The inverse of ``unit_log_survival``."""

    @abc.abstractmethod
    def unit_log_hazard(self, z: Array) -> Array:
        """The log-hazard of the unit variate."""

    @abc.abstractmethod
    def unit_cumulant(self, spread: Array) -> Array:
        """``log E exp(spread * z)`` of the unit variate ``z``."""

    def standard_log_hazard(self, shape: Array, z: Array) -> Array:
        return jnp.log(shape) + self.unit_log_hazard(shape * z)

    def standard_log_survival(self, shape: Array, z: Array) -> Array:
        return self.unit_log_survival(shape * z)

    def standard_quantile(self, shape: Array, log_survival: Array) -> Array:
        return self.unit_quantile(log_survival) / shape

    def standard_bulk(self, shape: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(shape), 1 / shape

    def standard_log_moments(self, shape: Array) -> tuple[Array, Array]:
        first, second = self.unit_cumulant(1 / shape), self.unit_cumulant(2 / shape)
        is_finite = second < jnp.inf
        return first, second + log1mexp(jnp.where(is_finite, 2 * first - jnp.where(is_finite, second, 0), -1))

    def log_rate(self, shape: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(shape), -shape
