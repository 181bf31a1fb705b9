"""The lifetime laws that are shipped."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core.targets import Parameters
from jaxcensor._models.parametric.model import Parametric
from jaxcensor._models.parametric.priors import FlatLogScale
from jaxcensor._models.parametric.scale_family import LogLocationScale, ScaleFamily
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.elementary import by_precision, log1mexp, quick_softplus, safe_log
from jaxcensor._numerics.gamma_function import log_beta, log_gamma_excess
from jaxcensor._numerics.log_survivals import gamma_log_density, gamma_log_survival, normal_log_survival
from jaxcensor._numerics.roots import solve


class _WithDefaultPrior(ScaleFamily):
    def default_prior(self) -> Prior:
        return FlatLogScale(self)


class WeibullLaw(_WithDefaultPrior, LogLocationScale):
    """The Weibull law. Its records reduce to an exposure for each shape, which its quadrature makes use of."""

    @staticmethod
    def unit_log_survival(z: Array) -> Array:
        return -jnp.exp(z)

    @staticmethod
    def unit_quantile(log_survival: Array) -> Array:
        return jnp.log(-log_survival)

    def unit_log_hazard(self, z: Array) -> Array:
        return z

    def unit_cumulant(self, spread: Array) -> Array:
        return log_gamma_excess(jnp.ones_like(spread), spread)


class _LogLogistic(_WithDefaultPrior, LogLocationScale):
    least_shape_with_mean, has_power_tail = 1.0, True

    @staticmethod
    def unit_log_survival(z: Array) -> Array:
        return -quick_softplus(z)

    @staticmethod
    def unit_quantile(log_survival: Array) -> Array:
        return log1mexp(log_survival) - log_survival

    def unit_log_hazard(self, z: Array) -> Array:
        return -quick_softplus(-z)

    def standard_log_density(self, shape: Array, z: Array) -> Array:
        return jnp.log(shape) + shape * z - 2 * quick_softplus(shape * z)

    def unit_cumulant(self, spread: Array) -> Array:
        return jnp.where(spread < 1, -jnp.log(jnp.sinc(jnp.where(spread < 1, spread, 0.5))), jnp.inf)


class _LogNormal(_WithDefaultPrior, LogLocationScale):
    _domains: ClassVar[Mapping[str, str]] = {"mu": "real", "sigma": "positive"}
    _derived = "shape", "scale", "mean_life", "life_variance"

    unit_log_survival = staticmethod(normal_log_survival)

    @staticmethod
    def unit_quantile(log_survival: Array) -> Array:
        early = log_survival > -math.log(2)
        z = jax.scipy.special.ndtri(jnp.where(early, -jnp.expm1(log_survival), jnp.exp(log_survival)))
        return jnp.where(early, z, -z)

    def unit_log_hazard(self, z: Array) -> Array:
        return self.standard_log_density(jnp.ones_like(z), z) - normal_log_survival(z)

    def standard_log_density(self, shape: Array, z: Array) -> Array:
        return jnp.log(shape) - math.log(2 * math.pi) / 2 - (shape * z) ** 2 / 2

    def unit_cumulant(self, spread: Array) -> Array:
        return spread**2 / 2

    def placed(self, params: Parameters) -> tuple[Array, Array]:
        return 1 / jnp.asarray(params["sigma"]), params["mu"]

    def params_at(self, log_shape: Array, log_scale: Array) -> Parameters:
        return {"mu": log_scale, "sigma": jnp.exp(-log_shape)}

    def first_hazard(self, shape: Array) -> Array:
        return jnp.zeros_like(shape)


class _Gamma(_WithDefaultPrior):
    def standard_log_density(self, shape: Array, z: Array) -> Array:
        return gamma_log_density(shape, z)

    def standard_log_survival(self, shape: Array, z: Array) -> Array:
        return gamma_log_survival(shape, z)

    def standard_log_hazard(self, shape: Array, z: Array) -> Array:
        # Far out the density and the survival cancel, and the hazard is the rate of their fall.
        far = jnp.log(by_precision(z, 1e5, 30) * (1 + shape))
        near = jnp.minimum(z, far)
        beyond = z + jnp.log1p((1 - shape) * jnp.exp(-jnp.maximum(z, far)))
        return jnp.where(z > far, beyond, gamma_log_density(shape, near) - gamma_log_survival(shape, near))

    def standard_quantile(self, shape: Array, log_survival: Array) -> Array:
        log_failure = log1mexp(log_survival)
        early = (log_failure + jax.lax.lgamma(shape + 1)) / shape
        normal = shape + jnp.sqrt(shape) * (log_failure - log_survival) / 2
        start = jax.lax.stop_gradient(jnp.maximum(early, safe_log(jnp.maximum(normal, 0))))
        return solve(Partial(_gamma_excess, shape, log_failure - log_survival), start)

    def standard_bulk(self, shape: Array) -> tuple[Array, Array]:
        return jnp.log(shape), jax.lax.rsqrt(1 + shape)

    def standard_log_moments(self, shape: Array) -> tuple[Array, Array]:
        return jnp.log(shape), jnp.log(shape)


def _gamma_excess(shape: Array, log_odds: Array, z: Array) -> Array:
    log_survival = gamma_log_survival(shape, z)
    return log1mexp(log_survival) - log_survival - log_odds


class _Gompertz(ScaleFamily):
    def standard_log_hazard(self, shape: Array, z: Array) -> Array:
        return jnp.log(shape) + z + self._clock(z)

    def standard_log_survival(self, shape: Array, z: Array) -> Array:
        return -shape * jnp.expm1(self._clock(z))

    def standard_log_density(self, shape: Array, z: Array) -> Array:
        return jnp.where(jnp.exp(z) > self._clock(z), -jnp.inf, super().standard_log_density(shape, z))

    def _clock(self, z: Array) -> Array:
        """``t / scale``, held where its exponential would overflow."""
        return jnp.exp(jnp.minimum(z, math.log(by_precision(z, 690, 80))))

    def standard_quantile(self, shape: Array, log_survival: Array) -> Array:
        return jnp.log(jnp.log1p(-log_survival / shape))

    def standard_bulk(self, shape: Array) -> tuple[Array, Array]:
        return jnp.log(jnp.log1p(1 / shape)), 1 / (1 + jnp.log1p(1 / shape))

    def log_rate(self, shape: Array) -> tuple[Array, Array]:
        return jnp.log(shape), -jnp.ones_like(shape)

    def first_hazard(self, shape: Array) -> Array:
        return shape


class _Lomax(ScaleFamily):
    least_shape_with_mean, has_power_tail = 1.0, True

    def standard_log_hazard(self, shape: Array, z: Array) -> Array:
        return jnp.log(shape) + z - quick_softplus(z)

    def standard_log_survival(self, shape: Array, z: Array) -> Array:
        return -shape * quick_softplus(z)

    def standard_quantile(self, shape: Array, log_survival: Array) -> Array:
        return log1mexp(log_survival / shape) - log_survival / shape

    def standard_bulk(self, shape: Array) -> tuple[Array, Array]:
        return -jnp.log(shape), jnp.ones_like(shape)

    def standard_log_moments(self, shape: Array) -> tuple[Array, Array]:
        log_mean = -jnp.log(jnp.where(shape > 1, shape - 1, 1))
        log_variance = 2 * log_mean + jnp.log(shape / jnp.where(shape > 2, shape - 2, 1))
        return jnp.where(shape > 1, log_mean, jnp.inf), jnp.where(shape > 2, log_variance, jnp.inf)

    def first_hazard(self, shape: Array) -> Array:
        return shape


class _Burr(Parametric):
    def __init__(self) -> None:
        moments: dict[str, Any] = {"mean_life": Partial(self._moment, 1), "life_variance": self._variance}
        super().__init__(
            self.log_density, self.log_survival, {"shape": "positive", "rate": "positive"}, targets=moments
        )

    def __repr__(self) -> str:
        return "jaxcensor.parametric.burr"

    def log_survival(self, params: Parameters, t: Array) -> Array:
        return -params["rate"] * quick_softplus(params["shape"] * jnp.log(t))

    def log_density(self, params: Parameters, t: Array) -> Array:
        shape, rate, log_time = params["shape"], params["rate"], jnp.log(t)
        log_hazard = jnp.log(shape) + jnp.log(rate) - log_time - quick_softplus(-shape * log_time)
        return log_hazard + self.log_survival(params, t)

    def hazard(self, params: Parameters, t: Array) -> Array:
        first = params["rate"] * 0 ** (jax.lax.stop_gradient(params["shape"]) - 1)
        return jnp.where(t == 0, first, super().hazard(params, jnp.where(t == 0, 1, t)))

    def log_time_at(self, params: Parameters, log_survival: Array) -> Array:
        fall = log_survival / params["rate"]
        return (log1mexp(fall) - fall) / params["shape"]

    def _moment(self, order: int, params: Parameters) -> Array:
        power, rate = order / jnp.asarray(params["shape"]), params["rate"]
        exists = rate > power
        return jnp.where(exists, rate * jnp.exp(log_beta(jnp.where(exists, rate - power, 1), 1 + power)), jnp.inf)

    def _variance(self, params: Parameters) -> Array:
        second = self._moment(2, params)
        return second - jnp.where(second < jnp.inf, self._moment(1, params), 0) ** 2


weibull: Parametric = WeibullLaw("weibull")
weibull.__doc__ = """The Weibull law, with the reliability ``exp(-(t / scale)**shape)``.

The parameters ``shape`` and ``scale`` are positive. The hazard falls with age if the shape is below 1, and rises if it
is above 1. The target ``"rate"`` is ``scale**-shape``. If the shape is known, use ``jaxcensor.Weibull``.

The default prior is flat in ``log(scale)``, and standard normal in ``log(shape)``. Its posterior needs a failure.
"""

lognormal: Parametric = _LogNormal("lognormal")
lognormal.__doc__ = """The lognormal law, with the reliability ``1 - Phi((log(t) - mu) / sigma)``.

``Phi`` is the standard normal distribution function. The parameters are the mean ``mu`` and the positive standard
deviation ``sigma`` of the log of a lifetime. The target ``"shape"`` is ``1 / sigma``, and ``"scale"`` is the median
``exp(mu)``.

The default prior is flat in ``mu``, and standard normal in ``log(sigma)``. Its posterior needs a failure.
"""

loglogistic: Parametric = _LogLogistic("loglogistic")
loglogistic.__doc__ = """The log-logistic law, with the reliability ``1 / (1 + (t / scale)**shape)``.

The parameters ``shape`` and ``scale`` are positive, and the scale is the median life. The mean life is finite only if
the shape is above 1. The target ``"rate"`` is ``scale**-shape``.

The default prior is flat in ``log(scale)``, and standard normal in ``log(shape)``. Its posterior needs a failure, and a
unit that was followed from new.
"""

gamma: Parametric = _Gamma("gamma")
gamma.__doc__ = """The gamma law, with the reliability ``Q(shape, t / scale)``.

``Q`` is the regularised upper incomplete gamma function, so the density is in proportion to
``t**(shape - 1) * exp(-t / scale)``. The parameters ``shape`` and ``scale`` are positive, and the mean life is their
product. The target ``"rate"`` is ``1 / scale``.

The default prior is flat in ``log(scale)``, and standard normal in ``log(shape)``. Its posterior needs a failure.
"""

gompertz: Parametric = _Gompertz("gompertz")
gompertz.__doc__ = """The Gompertz law, with the reliability ``exp(-shape * (exp(t / scale) - 1))``.

The parameters ``shape`` and ``scale`` are positive. The hazard grows exponentially with age, from the target
``"rate"``, which is ``shape / scale``.

It has no default prior. Its likelihood levels off toward that of the exponential law, so a flat prior would leave the
posterior improper.
"""

lomax: Parametric = _Lomax("lomax")
lomax.__doc__ = """The Lomax law, or Pareto's of the second kind, with the reliability ``(1 + t / scale)**-shape``.

The parameters ``shape`` and ``scale`` are positive. The hazard falls with age, and the mean life is finite only if the
shape is above 1. The target ``"rate"`` is ``1 / scale``.

It has no default prior. Its likelihood levels off toward that of the exponential law, so a flat prior would leave the
posterior improper.
"""

burr: Parametric = _Burr()
burr.__doc__ = """Burr's type XII law, with the reliability ``(1 + t**shape)**-rate``.

The parameters ``shape`` and ``rate`` are positive, and both are shapes. The law has no scale, so its fit depends on the
unit of time. The mean life is finite only if ``shape * rate`` is above 1.

It has no default prior.
"""
