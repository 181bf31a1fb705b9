"""Three laws in which the log of a lifetime is a location plus a spread times a standard variate."""

import abc
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core.checks import Valid
from jaxcensor._core.targets import Parameters
from jaxcensor._models.model import Model
from jaxcensor._models.parameters import constrain
from jaxcensor._models.parametric.model import Parametric
from jaxcensor._models.prior import Prior
from jaxcensor._models.records import Records, typical_log_time
from jaxcensor._numerics.elementary import log1mexp, softplus
from jaxcensor._numerics.gamma_function import log_gamma_excess
from jaxcensor._numerics.pytree import static


class _LogLocationScale(Parametric, abc.ABC):
    """With a ``shape`` and a ``scale``, the location is ``log(scale)`` and the spread ``1 / shape``."""

    def __init__(self, name: str, parameters: Mapping[str, str]) -> None:
        moments = {"mean_life": self._mean, "life_variance": self._variance}
        super().__init__(self.log_density, self.log_survival, parameters, targets=moments)
        self._name = name

    def __repr__(self) -> str:
        return f"jaxcensor.parametric.{self._name}"

    @abc.abstractmethod
    def _standard(self, z: Array) -> tuple[Array, Array]:
        """The log-hazard and the log-survival of the standard variate."""

    @abc.abstractmethod
    def _standard_quantile(self, log_survival: Array) -> Array:
        """The inverse of that log-survival."""

    @abc.abstractmethod
    def _cumulant(self, spread: Array) -> Array:
        """``log E exp(spread * z)``."""

    def _placed(self, params: Parameters) -> tuple[Array, Array]:
        return jnp.log(params["scale"]), 1 / params["shape"]

    def _at(self, params: Parameters, t: Array) -> tuple[Array, Array]:
        (location, spread), log_time = self._placed(params), jnp.log(t)
        log_hazard, log_survival = self._standard((log_time - location) / spread)
        return log_hazard - log_time - jnp.log(spread), log_survival

    def log_density(self, params: Parameters, t: Array) -> Array:
        return jnp.add(*self._at(params, t))

    def log_survival(self, params: Parameters, t: Array) -> Array:
        return self._at(params, t)[1]

    def hazard(self, params: Parameters, t: Array) -> Array:
        later = jnp.exp(self._at(params, jnp.where(t == 0, 1, t))[0])
        return jnp.where(t == 0, self._first_hazard(jax.lax.stop_gradient(params)), later)

    def _first_hazard(self, params: Parameters) -> Array:
        return 0 ** (params["shape"] - 1) / params["scale"]

    def log_time_at(self, params: Parameters, log_survival: Array) -> Array:
        location, spread = self._placed(params)
        return location + spread * self._standard_quantile(log_survival)

    def _mean(self, params: Parameters) -> Array:
        location, spread = self._placed(params)
        return jnp.exp(location + self._cumulant(spread))

    def _variance(self, params: Parameters) -> Array:
        spread = self._placed(params)[1]
        second = self._cumulant(2 * spread)
        return jnp.where(
            second < jnp.inf, self._mean(params) ** 2 * jnp.expm1(second - 2 * self._cumulant(spread)), second
        )

    def first_guess(self, records: Records, prior: Prior | None = None) -> Array:
        location = typical_log_time(records)
        return _point(self, location, jnp.zeros_like(location))

    def default_prior(self) -> Prior:
        return _DefaultPrior()


class _Weibull(_LogLocationScale):
    def _standard(self, z: Array) -> tuple[Array, Array]:
        return z, -jnp.exp(z)

    def _standard_quantile(self, log_survival: Array) -> Array:
        return jnp.log(-log_survival)

    def _cumulant(self, spread: Array) -> Array:
        return log_gamma_excess(jnp.ones_like(spread), spread)


class _LogLogistic(_LogLocationScale):
    def _standard(self, z: Array) -> tuple[Array, Array]:
        return -softplus(-z), -softplus(z)

    def _standard_quantile(self, log_survival: Array) -> Array:
        return log1mexp(log_survival) - log_survival

    def _cumulant(self, spread: Array) -> Array:
        return jnp.where(spread < 1, -jnp.log(jnp.sinc(jnp.where(spread < 1, spread, 0.5))), jnp.inf)

    def default_prior(self) -> Prior:
        return _DefaultPrior(has_power_tail=True)


class _LogNormal(_LogLocationScale):
    def _standard(self, z: Array) -> tuple[Array, Array]:
        # JAX's log_ndtr rounds a survival near 1 to 1, which would lose an early failure's chance.
        early = jnp.log1p(-jax.lax.erfc(-jnp.minimum(z, 0) / math.sqrt(2)) / 2)
        log_survival = jnp.where(z < 0, early, jax.scipy.special.log_ndtr(-z, series_order=8))
        return jax.scipy.stats.norm.logpdf(z) - log_survival, log_survival

    def _standard_quantile(self, log_survival: Array) -> Array:
        early = log_survival > -math.log(2)
        z = jax.scipy.special.ndtri(jnp.where(early, -jnp.expm1(log_survival), jnp.exp(log_survival)))
        return jnp.where(early, z, -z)

    def _cumulant(self, spread: Array) -> Array:
        return spread**2 / 2

    def _placed(self, params: Parameters) -> tuple[Array, Array]:
        return params["mu"], params["sigma"]

    def _first_hazard(self, params: Parameters) -> Array:
        return jnp.zeros_like(params["mu"])


def _point(model: Model, location: Array, log_spread: Array) -> Array:
    """The unconstrained point, which differs from these two only in order and sign."""
    return jnp.stack([location, log_spread] if isinstance(model, _LogNormal) else [-log_spread, location])


class _DefaultPrior(Prior):
    """Flat in the location, so that the unit of time does not matter, and with a standard normal log of the spread.

    It is sampled with the location in spreads from the typical time, or a few failures would leave a funnel.

    Attributes:
        has_power_tail: Whether the law of a unit that entered late tends to Pareto's as the location falls. Such a
            unit then sets the location no lower bound.
    """

    has_power_tail: bool = static(default=False)

    def starting_points(self, model: Model, records: Records) -> Array:
        return jnp.zeros((1, 2), records.time.dtype)

    def at_point(self, model: Model, records: Records, x: Array) -> tuple[Parameters, Array]:
        log_spread, distance = x
        location = typical_log_time(records) + distance * jnp.exp(log_spread)
        return constrain(model, _point(model, location, log_spread))[0], log_spread - log_spread**2 / 2

    def is_proper(self) -> Valid:
        return np.False_

    def gives_proper_posterior(self, records: Records) -> Valid:
        """The location is held from above by a failure, and from below by a unit seen alive."""
        failed = (records.units - records.survivors).sum() > 0
        entry = 0 if records.entry is None else records.entry
        alive = (records.time > entry) & (records.units > 0) & ((entry == 0) | (not self.has_power_tail))
        return failed & alive.any()


weibull: Parametric = _Weibull("weibull", {"shape": "positive", "scale": "positive"})
loglogistic: Parametric = _LogLogistic("loglogistic", {"shape": "positive", "scale": "positive"})
lognormal: Parametric = _LogNormal("lognormal", {"mu": "real", "sigma": "positive"})
