"""The law of a future failure, given that of the rate.

On the model's clock the failure comes after ``W / rate``, where ``W`` is an order statistic of unit lifetimes. So its
logarithm is a difference of two independent variables, whose density is one integral.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.gamma_and_beta import LogGamma, LogitBeta, product_moments
from jaxcensor._core.log_scale import Finite, Integrated, LogScaleDistribution
from jaxcensor._core.tails import Tail, Tails
from jaxcensor._core.transforms import Delayed, Power, Survival, Transform
from jaxcensor._numerics.density import Density, Kernel, Nested
from jaxcensor._numerics.elementary import log_failure
from jaxcensor._numerics.incomplete import beta_log_odds


class _OrderStatistic(Kernel):
    """The density of ``log W`` at ``shift + u``. ``order`` and ``nu`` of None are 1."""

    n: Array
    order: Array | None
    nu: Array | None
    shift: Array

    def log_kernel(self, u: Array) -> Array:
        unit = Survival(self.shift, self.nu)
        order = 1 if self.order is None else self.order
        log = jnp.where(self.shift + u < 80, unit.log_slope(jnp.minimum(u, 80 - self.shift)), -jnp.inf)
        log = log + (self.n - order) * unit.log_value(u)
        return log if self.order is None else log + (order - 1) * unit.log_complement(u)


class _Convolution(Nested):
    rate: LogScaleDistribution
    unit: _OrderStatistic

    def log_integral(self, point: Array) -> Array:
        return self.rate.log_mean(self.unit.replace(shift=point))


class _Chance(Kernel):
    """The chance that ``log W`` lies above ``shift + u``, or below it."""

    unit: _OrderStatistic
    above: Array

    def log_kernel(self, u: Array) -> Array:
        n, order, life = self.unit.n, self.unit.order, Survival(self.unit.shift, self.unit.nu)
        log_alive = life.log_value(u)
        if order is None and self.unit.nu is None:
            return jnp.where(self.above, n * log_alive, log_failure(self.unit.shift + u + jnp.log(n)))
        # The share of all lifetimes that are shorter than W is a beta variate, whose far tails are straight lines.
        order = jnp.ones_like(n) if order is None else order
        logit = life.log_complement(u) - log_alive
        near = jnp.clip(logit, -200, 200)
        log_odds = jax.vmap(beta_log_odds, (None, None, 0))(order, n - order + 1, near.ravel()).reshape(u.shape)
        log_odds = log_odds + (logit - near) * jnp.where(logit > 0, n - order + 1, order)
        return jax.nn.log_sigmoid(jnp.where(self.above, -log_odds, log_odds))


class _Predictive(Integrated):
    """The log of the wait for a failure. Its tails keep the rate's costly density in the outer integral."""

    rate: Any = None
    unit: Any = None

    def log_prob(self, u: Array) -> Array:
        return self.density.kernel.log_kernel(u) - self.unit.log_mass()

    def normalised(self) -> "_Predictive":
        return self

    def log_tails(self, u: Array) -> Array:
        inside = jnp.isfinite(u)
        unit = self.unit.density.kernel.replace(shift=jnp.where(inside, u, 0))
        side = lambda above: self.rate.log_mean(_Chance(unit, above))
        left, right = jax.vmap(side)(jnp.asarray([False, True]))
        log_odds = jnp.where(inside, left - right, jax.lax.stop_gradient(u))
        return jax.nn.log_sigmoid(jnp.stack([log_odds, -log_odds]))

    def quantile(self, log_odds: Array) -> Array:
        (peaks, widths), unit = self.rate.peaks_and_widths(), self.unit.density
        return self.invert_tails(log_odds, unit.centre - peaks[0], jnp.hypot(unit.widths[0], widths[0]))

    def closed_moments(self, transform: Transform, finite: Finite) -> tuple[Array, Array] | None:
        if isinstance(transform, Delayed) and isinstance(transform.exponent, float) and transform.exponent == 1:
            mean, std = self.moments(Power(1.0, 1.0), finite)
            return jnp.exp(transform.log_clock) + mean, std
        if not isinstance(transform, Power):
            return None
        inverse = self.rate.moments(Power(transform.scale, -transform.exponent), finite)
        return product_moments(self.unit.moments(transform.replace(scale=jnp.ones_like(inverse[0])), finite), inverse)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        first, second = jax.random.split(key)
        return self.unit.draw(first, shape) / self.rate.draw(second, shape)


def _tails(rate: LogScaleDistribution, unit: Tails) -> Tails:
    """Short waits come from a small ``W`` or a high rate, and long ones from a large ``W`` and a low rate together."""
    low, high = rate.tails()
    short = Tail(jnp.where(high.scale > 0, unit[0].index, jnp.minimum(unit[0].index, high.index)), known=high.known)
    decay, p = unit[1].scale, jnp.asarray(low.power)
    bounded, light = p == jnp.inf, low.scale > 0
    # The least of decay * wait * rate + scale * rate**-p over the rate.
    scale = (1 + 1 / p) * (p * low.scale) ** (1 / (p + 1)) * decay ** (p / (p + 1))
    scale = jnp.where(bounded, decay * jnp.exp(rate.bounds()[0]), jnp.where(light, scale, 0))
    return short, Tail(jnp.where(light, 0, low.index), scale, jnp.where(bounded, 1, p / (p + 1)), low.known)


def waiting_law(rate: LogScaleDistribution, n: Array, order: Array | None, nu: Array | None) -> LogScaleDistribution:
    """The law of the log of the wait, on the model's clock, for failure number ``order`` among ``n`` units."""
    if isinstance(rate, LogGamma) and order is None and nu is None:
        shape, exposure = rate.parameters
        return LogitBeta.of(jnp.ones_like(shape), shape, jnp.log(exposure) - jnp.log(n))
    kernel = _OrderStatistic(n, order, nu, jnp.zeros_like(n))
    k, unit_shape = (1 if order is None else order), (1 if nu is None else nu)
    tails = Tail(k * unit_shape), Tail(0.0, n - k + 1, 1.0)
    unit = Integrated(Density.locate(kernel, jnp.log(unit_shape * k / n)), tails).normalised()
    rate = rate.normalised()
    density = Density.locate(_Convolution(rate, kernel), unit.density.centre - rate.peaks_and_widths()[0])
    return _Predictive(density, jax.lax.stop_gradient(_tails(rate, tails)), rate=rate, unit=unit)
