"""The laws with closed forms: the log of a gamma variate, and the logit of a beta variate."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._core.log_scale import Finite, Integrated, LogScaleDistribution
from jaxcensor._core.tails import Tail
from jaxcensor._core.transforms import ExponentialWeight, Logistic, Power, PowerWeight, Transform, is_linear
from jaxcensor._numerics import variates
from jaxcensor._numerics.gamma_function import log_beta, log_gamma_ratio, log_gamma_width
from jaxcensor._numerics.incomplete import BetaKernel, GammaKernel, log_quantile_over_shape


def product_moments(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """The mean and standard deviation of a product of independent positive factors, from theirs."""
    mean, (one, other) = first[0] * second[0], (first[1] / first[0], second[1] / second[0])
    return mean, mean * jnp.sqrt(one**2 + other**2 + (one * other) ** 2)


class LogGamma(Integrated):
    """The distribution of ``u`` where ``exp(u)`` is a gamma variate."""

    @staticmethod
    def of(shape: Array, rate: Array) -> "LogGamma":
        """The law with this shape and rate."""
        return LogGamma(GammaKernel(shape, rate).density(), (Tail(shape), Tail(-shape, rate, 1.0)))

    @property
    def parameters(self) -> tuple[Array, Array]:
        """The shape and the rate."""
        kernel: Any = self.density.kernel
        return kernel.shape, kernel.rate

    def area(self) -> Array:
        shape, rate = self.parameters
        # The last term is 0, but carries the derivative that the fixed centre leaves out.
        to_peak = jnp.log(shape) - jnp.log(rate) - self.density.centre
        return log_gamma_width(shape) + self.density.kernel.log_ratio(self.density.centre, to_peak)

    def standardised(self, transform: Transform) -> tuple[LogScaleDistribution, Transform, Any]:
        """A power of the rate scales with it, so its quantiles need the shape alone and ``vmap`` can hoist them."""
        if not isinstance(transform, Power):
            return self, transform, 1.0
        shape, rate = self.parameters
        return LogGamma.of(shape, shape), Power(jnp.ones_like(shape), transform.exponent), transform.at(shape / rate)

    def closed_moments(self, transform: Transform, finite: Finite) -> tuple[Array, Array] | None:
        shape, rate = self.parameters
        logs = transform.gamma_moments(shape, jnp.log(rate))
        return logs and (jnp.exp(logs[0]), jnp.exp(logs[1]))

    def quantile(self, log_odds: Array) -> Array:
        if not self.density.quick:
            return super().quantile(log_odds)
        shape, rate = self.parameters
        return jnp.log(shape / rate) + log_quantile_over_shape(shape, log_odds)

    def cumulant(self, weight: PowerWeight) -> Array:
        (shape, rate), power = self.parameters, weight.transform
        if isinstance(power, Power) and not isinstance(weight, ExponentialWeight):
            return log_gamma_ratio(shape, weight.amount * power.exponent) + weight.log_kernel(-jnp.log(rate))
        if is_linear(power):
            return -shape * jnp.log1p(-weight.amount * power.scale / rate)
        return super().cumulant(weight)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        a, rate = self.parameters
        return variates.gamma(key, a, shape, a.dtype) / rate


class LogitBeta(Integrated):
    """The distribution of ``u`` where ``sigmoid(u - shift)`` is a beta variate.

    ``shifted`` is the shift, or None where that is known to be 0 before any tracing.
    """

    shifted: Any = None

    @staticmethod
    def of(a: Array, b: Array, shift: Array | None = None) -> "LogitBeta":
        """The law of ``shift`` plus the log of the ratio of unit gamma variates of shapes ``a`` and ``b``."""
        kernel = BetaKernel(a, b, jnp.zeros_like(a) if shift is None else shift)
        return LogitBeta(kernel.density(), (Tail(a), Tail(b)), shifted=shift)

    @property
    def parameters(self) -> tuple[Array, Array, Array]:
        """The two shapes and the shift."""
        kernel: Any = self.density.kernel
        return kernel.a, kernel.b, kernel.shift

    def log_mass(self) -> Array:
        return log_beta(*self.parameters[:2])

    def closed_moments(self, transform: Transform, finite: Finite) -> tuple[Array, Array] | None:
        a, b, shift = self.parameters
        if isinstance(transform, Power):
            upper = transform.gamma_moments(a, jnp.log(b) - shift)
            lower = Power(jnp.ones_like(b), -transform.exponent).gamma_moments(b, jnp.log(b))
            return product_moments(*((jnp.exp(mean), jnp.exp(std)) for mean, std in (upper, lower)))
        if isinstance(transform, Logistic) and self.shifted is None:
            return (a if transform.sign > 0 else b) / (a + b), jnp.sqrt(a / (a + b) * b / (a + b) / (a + b + 1))
        return None

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        a, b, shift = self.parameters
        logs = variates.log_gamma(key, jnp.stack([a, b]), (*shape, 2), a.dtype)
        return jnp.exp(shift + logs[..., 0] - logs[..., 1])
