"""Targets as monotone, positive functions of one real variable ``u``, and the weights that give their moments."""

import abc
import math
from typing import TypeGuard

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core.checks import Valid
from jaxcensor._core.tails import Tail, Tails
from jaxcensor._numerics.density import Kernel
from jaxcensor._numerics.elementary import (
    exp_change,
    log1mexp,
    log_failure,
    log_softplus,
    safe_log,
    softplus,
    softplus_change,
)
from jaxcensor._numerics.gamma_function import log_gamma_excess
from jaxcensor._numerics.incomplete import gamma_log_odds, gamma_log_quantile, logit
from jaxcensor._numerics.pytree import Pytree, static
from jaxcensor._numerics.roots import solve


class Transform(Pytree, abc.ABC):
    """A target as a monotone, positive function of ``u``.

    A subclass defines ``log_value``, ``tails`` and ``direction``. The other methods have general forms.
    """

    @abc.abstractmethod
    def log_value(self, u: Array) -> Array:
        """The log of the target, elementwise."""

    def tails(self) -> Tails:
        """How the target falls at each end; a negative index is growth."""
        return Tail(0.0), Tail(0.0)

    def direction(self) -> Array | float:
        """1 if the target rises with ``u``, else -1."""
        return 1.0

    def coefficient(self) -> Array | float:
        """The factor ``c``, if the target grows like ``c * exp(b |u|)``."""
        return 1.0

    def ceiling(self) -> float:
        """The least upper bound of the target."""
        return math.inf

    def is_constant(self) -> Valid:
        """Whether the target is the same for every ``u``, as the reliability at time 0 is. Its 0 is no underflow."""
        return False

    def value(self, u: Array) -> Array:
        """The target, elementwise."""
        return jnp.exp(self.log_value(jnp.clip(u, -1e30, 1e30)))

    def at(self, x: Array) -> Array:
        """The target at ``u = log x``."""
        return self.value(safe_log(x))

    def log_change(self, centre: Array, offset: Array) -> Array:
        """``log_value(centre + offset) - log_value(centre)``."""
        return self.log_value(centre + offset) - self.log_value(centre)

    def log_conditional_std(self, u: Array) -> Array | None:
        """Where ``u`` gives only the target's conditional mean, the log of its conditional standard deviation."""
        return None

    def log_slope(self, u: Array) -> Array:
        """The log of the absolute value of the target's derivative in ``u``."""
        log_value, slope = jax.jvp(self.log_value, (u,), (jnp.ones_like(u),))
        return log_value + jnp.log(jnp.abs(slope))

    def inverse(self, x: Array) -> Array:
        """The ``u`` of a scalar inside the target's range."""
        return solve(Partial(log_excess, self, x), jnp.zeros_like(x))

    def inverse_of_log(self, log: Array) -> Array:
        """``inverse`` of a value that is given by its logarithm, and so may be next to 0 or to 1."""
        return self.inverse(jnp.exp(log))

    def gamma_moments(self, shape: Array, log_rate: Array) -> tuple[Array, Array] | None:
        """The logs of the mean and standard deviation when ``exp(u)`` is gamma, if they have a closed form."""
        return None


def log_excess(transform: Transform, x: Array, u: Array) -> Array:
    """A rising function of ``u`` that is 0 where the target is ``x``."""
    return transform.direction() * (transform.log_value(u) - jnp.log(x))


class Power(Transform):
    """``scale * exp(exponent * u)``. An exponent that is a Python number compiles to plain products."""

    scale: Array | float
    exponent: Array | float

    def log_value(self, u: Array) -> Array:
        return safe_log(self.scale) + self.exponent * u

    def tails(self) -> Tails:
        return Tail(self.exponent), Tail(-self.exponent)

    def direction(self) -> Array | float:
        return jnp.sign(self.exponent)

    def coefficient(self) -> Array | float:
        return self.scale

    def is_constant(self) -> Valid:
        return self.scale == 0

    def at(self, x: Array) -> Array:
        whole = isinstance(self.exponent, float) and self.exponent.is_integer()
        return self.scale * x ** (int(self.exponent) if whole else self.exponent)

    def log_change(self, centre: Array, offset: Array) -> Array:
        return self.exponent * offset

    def inverse(self, x: Array) -> Array:
        return self.inverse_of_log(jnp.log(x))

    def inverse_of_log(self, log: Array) -> Array:
        return (log - safe_log(self.scale)) / self.exponent

    def gamma_moments(self, shape: Array, log_rate: Array) -> tuple[Array, Array]:
        """A moment that does not exist gets a finite stand-in, which spoils no gradient."""
        b = self.exponent
        first, second = (jnp.where(shape + j * b > 0, shape, 1 - j * b) for j in (1, 2))
        if isinstance(b, float) and abs(b) == 1:
            log_mean = jnp.log(first) if b > 0 else -jnp.log(first - 1)
            log_spread = -jnp.log(second if b > 0 else second - 2) / 2
        else:
            once, twice = log_gamma_excess(jnp.stack([first, second]), jnp.asarray([b, 2 * b], shape.dtype))
            log_mean = once + b * jnp.log(first)
            gap = jnp.where(shape + 2 * b > 0, twice - 2 * once, 1)
            log_spread = (gap + log1mexp(-gap)) / 2
        log_mean = log_mean + self.log_value(-log_rate)
        return log_mean, log_mean + log_spread


def is_linear(transform: Transform) -> TypeGuard[Power]:
    """Whether the target is known, before any tracing, to be a multiple of ``exp(u)``."""
    return isinstance(transform, Power) and isinstance(transform.exponent, float) and transform.exponent == 1


class Logistic(Transform):
    """``sigmoid(sign * u)``."""

    sign: float = static()

    def log_value(self, u: Array) -> Array:
        return -softplus(-self.sign * u)

    def log_complement(self, u: Array) -> Array:
        """``log(1 - target)``."""
        return self.log_value(-u)

    def tails(self) -> Tails:
        return Tail(max(self.sign, 0.0)), Tail(max(-self.sign, 0.0))

    def direction(self) -> Array | float:
        return self.sign

    def ceiling(self) -> float:
        return 1.0

    def inverse(self, x: Array) -> Array:
        return self.sign * logit(x)

    def inverse_of_log(self, log: Array) -> Array:
        return self.sign * (log - log1mexp(log))


class Survival(Transform):
    """The chance that a unit gamma variate is above ``exp(u + log_clock)``; or if ``failed``, that it is below.

    Its shape is ``nu``, where None is 1. ``log_clock`` is the log of a time on the model's clock, such as ``t**alpha``.
    """

    log_clock: Array | float
    nu: Array | None = None
    failed: bool = static(default=False)

    def log_value(self, u: Array) -> Array:
        x = jnp.maximum(self.log_clock, -1e30) + u
        if self.nu is not None:
            return -softplus(-self.direction() * gamma_log_odds(self.nu, jnp.minimum(x, 60)))
        return log_failure(x) if self.failed else -jnp.exp(jnp.minimum(x, 80))

    def log_complement(self, u: Array) -> Array:
        """``log(1 - target)``."""
        return self.replace(failed=not self.failed).log_value(u)

    def tails(self) -> Tails:
        nu = 1.0 if self.nu is None else self.nu
        return (Tail(nu), Tail(0.0)) if self.failed else (Tail(0.0), Tail(1 - nu, jnp.exp(self.log_clock), 1.0))

    def direction(self) -> Array | float:
        return 1.0 if self.failed else -1.0

    def ceiling(self) -> float:
        return 1.0

    def is_constant(self) -> Valid:
        return self.log_clock == -jnp.inf

    def log_change(self, centre: Array, offset: Array) -> Array:
        if self.nu is not None or self.failed:
            return super().log_change(centre, offset)
        return -exp_change(jnp.ones_like(centre), jnp.maximum(self.log_clock, -1e30) + centre, offset)

    def log_slope(self, u: Array) -> Array:
        x = self.log_clock + u
        return x - jnp.exp(x) if self.nu is None else self.nu * x - jnp.exp(x) - jax.lax.lgamma(self.nu)

    def inverse(self, x: Array) -> Array:
        if self.nu is not None:
            return Transform.inverse(self.replace(log_clock=jnp.zeros_like(x)), x) - self.log_clock
        return jnp.log(-jnp.log1p(-x) if self.failed else -jnp.log(x)) - self.log_clock

    def inverse_of_log(self, log: Array) -> Array:
        if self.nu is not None:
            return gamma_log_quantile(self.nu, self.direction() * (log - log1mexp(log))) - self.log_clock
        return (_log_hazard_of_failure(log) if self.failed else jnp.log(-log)) - self.log_clock

    def gamma_moments(self, shape: Array, log_rate: Array) -> tuple[Array, Array] | None:
        if self.nu is not None:
            return None
        y = jnp.maximum(self.log_clock, -1e30) - log_rate
        log_mean = log_failure(jnp.log(shape) + log_softplus(y)) if self.failed else -shape * softplus(y)
        doubled = softplus(y + math.log(2))
        return log_mean, (log_failure(jnp.log(shape) + log_softplus(2 * y - doubled)) - shape * doubled) / 2


def _log_hazard_of_failure(log: Array) -> Array:
    """The inverse of ``log_failure``."""
    return jnp.where(log < -40, log, jnp.log(-log1mexp(jnp.maximum(log, -41))))


class GammaHazard(Transform):
    """``scale * x * h(x)`` at ``x = exp(u + log_clock)``, where ``h`` is the hazard of a unit gamma of shape ``nu``."""

    scale: Array | float
    log_clock: Array | float
    nu: Array

    def log_value(self, u: Array) -> Array:
        survival = Survival(self.log_clock, self.nu)
        x = self.log_clock + u
        # Far out the density and the tail cancel, and the tail's asymptotic series takes over.
        far = jnp.log(300 * (1 + self.nu))
        near = jnp.minimum(x, far) - self.log_clock
        small = jnp.exp(-jnp.maximum(x, far))
        series = jnp.ones_like(x)
        for j in range(6, 0, -1):
            series = 1 + (self.nu - j) * small * series
        inner = survival.log_slope(near) - survival.log_value(near)
        return jnp.log(self.scale) + jnp.where(x > far, x - jnp.log(series), inner)

    def tails(self) -> Tails:
        return Tail(self.nu), Tail(-1.0)

    def coefficient(self) -> Array | float:
        return self.scale * jnp.exp(self.log_clock)


class Delayed(Transform):
    """``(exp(log_clock) + exp(u))**exponent``: the time at which a unit fails that has outlived ``log_clock``."""

    log_clock: Array | float
    exponent: Array | float

    def _elapsed(self) -> Array:
        return jnp.maximum(self.log_clock, -1e30)

    def log_value(self, u: Array) -> Array:
        return self.exponent * jnp.logaddexp(self._elapsed(), u)

    def tails(self) -> Tails:
        return Tail(jnp.where(self.log_clock == -jnp.inf, self.exponent, 0.0)), Tail(-self.exponent)

    def log_change(self, centre: Array, offset: Array) -> Array:
        linear, rest = softplus_change(centre - self._elapsed(), offset)
        return self.exponent * (jnp.where(linear, offset, 0) + rest)

    def inverse(self, x: Array) -> Array:
        clock = jnp.log(x) / self.exponent
        later = clock > self.log_clock
        return jnp.where(later, clock + log1mexp(jnp.where(later, self._elapsed() - clock, -1)), -jnp.inf)


class PowerWeight(Kernel):
    """The function ``target**amount`` of ``u``, whose mean is a moment."""

    transform: Transform
    amount: Array | float

    def log_kernel(self, u: Array) -> Array:
        return self.amount * self.transform.log_value(u)

    def log_ratio(self, centre: Array, offset: Array) -> Array:
        return self.amount * self.transform.log_change(centre, offset)

    def tails(self) -> Tails:
        """How it falls at each end."""
        left, right = self.transform.tails()
        return left * self.amount, right * self.amount


class ExponentialWeight(PowerWeight):
    """The function ``exp(amount * target)`` of ``u``, whose mean is the moment-generating function."""

    def log_kernel(self, u: Array) -> Array:
        return jnp.where(self.amount == 0, 0, self.amount * self.transform.value(u))

    def log_ratio(self, centre: Array, offset: Array) -> Array:
        change = self.transform.log_change(centre, offset)
        near = self.log_kernel(centre) * jnp.expm1(jnp.minimum(change, 1))
        return jnp.where(change < 1, near, self.log_kernel(centre + offset) - self.log_kernel(centre))

    def tails(self) -> Tails:
        def at_end(target: Tail) -> Tail:
            scale = jnp.where(
                (target.index < 0) & (target.scale == 0), -self.amount * self.transform.coefficient(), 0.0
            )
            # The exponential of a target that outruns every power outruns them too.
            outruns = target.scale < 0
            power = jnp.where(outruns, target.power, -target.index)
            return Tail(0.0, jnp.where(outruns, -self.amount, scale), power, target.known)

        left, right = self.transform.tails()
        return at_end(left), at_end(right)
