"""Links: increasing maps from a real quantity ``y``, whose distribution a quadrature gives, to a target."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._numerics.elementary import by_precision, log1mexp, safe_log
from jaxcensor._numerics.pytree import Pytree, static


class Link(Pytree, abc.ABC):
    """An increasing map from ``y`` to a target. Every method is elementwise, and accepts infinite values."""

    is_signed: ClassVar[bool] = False
    is_bounded: ClassVar[bool] = False

    @abc.abstractmethod
    def log_value(self, y: Array) -> Array:
        """The log of the target."""

    @abc.abstractmethod
    def inverse(self, x: Array) -> Array:
        """The quantity at which the target is ``x``; infinite outside its range."""

    def inverse_of_log(self, log: Array) -> Array:
        """``inverse`` of a value that is given by its logarithm, and so may be next to 0 or to 1."""
        return self.inverse(jnp.exp(log))

    def value(self, y: Array) -> Array:
        """The target."""
        return jnp.exp(self.log_value(y))

    def log_slope(self, y: Array) -> Array:
        """The log of the target's derivative."""
        log, slope = jax.jvp(self.log_value, (y,), (jnp.ones_like(y),))
        return log + jnp.log(slope)

    def resolution(self, y: Array) -> Array:
        """The change in the quantity that changes the target by its own size; infinite where that is out of range."""
        log = self.log_value(y)
        return jnp.where(jnp.abs(log) < by_precision(y, 700, 87), jnp.exp(log - self.log_slope(y)), jnp.inf)


class Exponent(Link):
    """``floor + exp(y)``."""

    floor: Array | None = None

    def log_value(self, y: Array) -> Array:
        return y if self.floor is None else jnp.logaddexp(jnp.maximum(safe_log(self.floor), -1e30), y)

    def inverse(self, x: Array) -> Array:
        return safe_log(jnp.maximum(x if self.floor is None else x - self.floor, 0))

    def inverse_of_log(self, log: Array) -> Array:
        if self.floor is None:
            return log
        return log + log1mexp(jnp.minimum(jnp.maximum(safe_log(self.floor), -1e30) - log, 0))


def _unit_exponential(z: Array) -> Array:
    return -jnp.exp(z)


def _log_hazard(log_survival: Array) -> Array:
    return jnp.log(-log_survival)


class Chance(Link):
    """The chance that a standard variate is above ``-y``; or if ``failed``, that it is below ``y``.

    Attributes:
        log_survival: The log-survival function of the variate, which by default is the log of a unit exponential one.
        quantile: The inverse of ``log_survival``.
    """

    failed: bool = static()
    log_survival: Callable[[Array], Array] = static(default=_unit_exponential)
    quantile: Callable[[Array], Array] = static(default=_log_hazard)

    is_bounded = True

    def log_value(self, y: Array) -> Array:
        far, tiny = by_precision(y, 707.0, 87.0), jnp.finfo(y.dtype).tiny
        log = self.log_survival(jnp.clip(y if self.failed else -y, -far, far))
        if self.failed:
            log = jnp.where(log < -tiny, log1mexp(jnp.minimum(log, -tiny)), -jnp.inf)
        return jnp.where(y < -far, -jnp.inf, jnp.where(y > far, 0, log))

    def inverse(self, x: Array) -> Array:
        inside = (x > 0) & (x < 1)
        chance = jnp.where(inside, x, 0.5)
        y = self.quantile(jnp.log1p(-chance)) if self.failed else -self.quantile(jnp.log(chance))
        return jnp.where(inside, y, jnp.where(x <= 0, -jnp.inf, jnp.where(x >= 1, jnp.inf, jnp.nan)))

    def inverse_of_log(self, log: Array) -> Array:
        log = jnp.minimum(log, 0)
        y = self.quantile(log1mexp(log)) if self.failed else -self.quantile(log)
        return jnp.where(log == 0, jnp.inf, jnp.where(log == -jnp.inf, log, y))


class Signed(Link):
    """``unit * sinh(y)``, which is like ``exp`` far from 0; or with no unit, ``y`` itself."""

    unit: Array | None = None

    is_signed = True

    def value(self, y: Array) -> Array:
        if self.unit is None:
            return y
        size, log_half = jnp.where(y < 0, -y, y), jnp.log(self.unit / 2)
        return jnp.where(y < 0, 1, -1) * jnp.exp(log_half + size) * jnp.expm1(-2 * size)

    def log_value(self, y: Array) -> Array:
        return safe_log(self.value(y))

    def inverse(self, x: Array) -> Array:
        if self.unit is None:
            return x
        is_large = jnp.abs(x) > 1e8 * self.unit
        large = safe_log(2 * jnp.abs(jnp.where(is_large, x, 1))) - jnp.log(self.unit)
        return jnp.where(is_large, jnp.sign(x) * large, jnp.arcsinh(jnp.where(is_large, 0, x) / self.unit))

    def log_slope(self, y: Array) -> Array:
        return jnp.zeros_like(y) if self.unit is None else jnp.log(self.unit / 2) + jnp.logaddexp(y, -y)

    def resolution(self, y: Array) -> Array:
        if self.unit is None:
            return 1 + jnp.abs(y)
        return jnp.where(jnp.isfinite(self.log_value(jnp.abs(y) + 1)), 1, jnp.inf).astype(y.dtype)
