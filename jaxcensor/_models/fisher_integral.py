"""The information of a law with no sufficient statistic: the mean square of the score of its log-hazard.

This is the identity of Efron and Johnstone, "Fisher's information in terms of the hazard rate". It holds under any
censoring that does not foresee a failure, once each age is weighted by the chance that a unit is still on test.
"""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core.designs import Design
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.timed_designs import Inspection
from jaxcensor._core.transforms import Survival
from jaxcensor._models.at_risk import AtRisk, Everyone, periods
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._models.model import time_at
from jaxcensor._models.one_rate.custom_prior import Custom
from jaxcensor._models.one_rate.model import Exponential
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.parametric.model import Parametric
from jaxcensor._numerics.density import Density, Kernel
from jaxcensor._numerics.elementary import by_precision, log1mexp, safe_log, stop_gradient_unless
from jaxcensor._numerics.pytree import Pytree

# An information as `exp(log_size) * matrix`, which does not underflow however small it is.
Scaled = tuple[Array, Array]


class Clock(Pytree):
    """How the times of a design read as a law's log ages: ``power * (log(time) - origin)``."""

    power: Any = 1.0
    origin: Any = 0.0

    def log_age(self, log_time: Array) -> Array:
        """The log age at the log of a time."""
        return self.power * (log_time - self.origin)

    def then(self, power: Any, log_rate: Any = 0.0) -> "Clock":
        """The clock that reads ``rate * age**power``."""
        return Clock(self.power * power, self.origin - log_rate / (self.power * power))


class LogLifetime(Pytree, abc.ABC):
    """The law of the log of a lifetime, whose parameters are the vector ``x``."""

    x: Array

    @abc.abstractmethod
    def logs(self, u: Array) -> tuple[Array, Array]:
        """The log-density and the log-survival."""

    @abc.abstractmethod
    def early(self, share: Array) -> Array:
        """A point by which about this share of the units has failed."""

    def log_survival(self, u: Array) -> Array:
        """The log-survival, to relative precision."""
        return self.logs(u)[1]


class ExponentialLifetime(LogLifetime):
    """An exponential lifetime, whose one parameter is its rate."""

    def logs(self, u: Array) -> tuple[Array, Array]:
        y = u + jnp.log(self.x[0])
        return y - time_at(y), -time_at(y)

    def early(self, share: Array) -> Array:
        return jnp.log(-jnp.log1p(-share) / self.x[0])


class GammaLifetime(LogLifetime):
    """A gamma lifetime of shape ``nu``, whose one parameter is its rate."""

    nu: Array

    def logs(self, u: Array) -> tuple[Array, Array]:
        y = u + jnp.log(self.x[0])
        scaled = time_at(y)
        return self.nu * y - scaled - jax.lax.lgamma(self.nu), jnp.log(jax.scipy.special.gammaincc(self.nu, scaled))

    def log_survival(self, u: Array) -> Array:
        # The log of `gammaincc` is quicker, but keeps no digits of a small chance of failure.
        return Survival(u, self.nu).log_value(jnp.log(self.x[0]))

    def early(self, share: Array) -> Array:
        normal = self.nu + jnp.sqrt(self.nu) * jax.scipy.special.ndtri(share)
        small = (jnp.log(share) + jax.lax.lgamma(self.nu + 1)) / self.nu
        return jnp.maximum(small, safe_log(jnp.maximum(normal, 0))) - jnp.log(self.x[0])


class OwnLifetime(LogLifetime):
    """The lifetime of a ``Parametric`` model."""

    model: Parametric

    def _params(self) -> dict[str, Array]:
        return dict(zip(self.model.parameters, self.x, strict=True))

    def logs(self, u: Array) -> tuple[Array, Array]:
        params, t = self._params(), time_at(u)
        return self.model.log_density(params, t) + u, self.model.log_survival(params, t)

    def early(self, share: Array) -> Array:
        return self.model.log_time_at(self._params(), jnp.log1p(-share))


class _SeenFailure(Kernel):
    """The density of the log age at which a unit is seen to fail. Its height at a centre is only a unit of measure."""

    law: LogLifetime
    at_risk: AtRisk
    at_start: Array
    inside: Array

    def reached(self, u: Array) -> tuple[Array, Array]:
        """Whether any unit lives this long, and a point that is safe to differentiate at."""
        gone = jax.lax.stop_gradient(self.law).logs(jax.lax.stop_gradient(u))[1] < by_precision(u, -200.0, -50.0)
        return ~gone, jnp.where(gone, self.inside, u)

    def log_kernel(self, u: Array) -> Array:
        reached, u = self.reached(u)
        log_density, log_survival = self.law.logs(u)
        return jnp.where(reached, log_density + safe_log(self.at_risk.chance(log_survival, self.at_start)), -jnp.inf)

    def log_ratio(self, centre: Array, offset: Array) -> Array:
        return self.log_kernel(centre + offset) - self.height(centre)

    def height(self, centre: Array) -> Array:
        """The log-density at a centre. It has no derivative, so that all of them pass through the integrator."""
        return jax.lax.stop_gradient(self).log_kernel(jax.lax.stop_gradient(centre))


def _score_products(kernel: _SeenFailure, centre: Array, offset: Array) -> list[tuple[Array, Array | float]]:
    u = kernel.reached(centre + offset)[1]
    scores = jax.jacfwd(lambda x: jnp.subtract(*kernel.law.replace(x=x).logs(u)))(kernel.law.x)
    pairs = zip(*np.triu_indices(len(kernel.law.x)), strict=True)
    return [(jnp.zeros_like(offset), scores[..., i] * scores[..., j]) for i, j in pairs]


def _symmetric(entries: Array, size: int) -> Array:
    """The matrix with this upper triangle."""
    rows, columns = np.triu_indices(size)
    places = np.zeros((size, size), np.int32)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return entries[places]


def _total(log_sizes: Array, matrices: Array) -> Scaled:
    """The sum over the first axis."""
    top = jax.lax.stop_gradient(jnp.maximum(log_sizes.max(), jnp.finfo(log_sizes.dtype).min))
    return top, (jnp.exp(log_sizes - top)[:, None, None] * matrices).sum(0)


def seen_information(
    law: LogLifetime, at_risk: AtRisk, upper: Array | None = None, lower: Array | None = None
) -> Scaled:
    """The information from the failures seen between two log ages. None is no bound."""
    endless = jnp.full((), jnp.inf, law.x.dtype)
    at_start = jnp.zeros_like(endless) if lower is None else law.logs(lower)[1]
    lower, upper = -endless if lower is None else lower, endless if upper is None else upper
    start = jax.lax.stop_gradient(jnp.clip(jax.lax.stop_gradient(law).early(at_risk.failed_share()), lower, upper))
    kernel = _SeenFailure(law, at_risk, at_start, start)
    density = Density.locate(kernel, start, lower, upper)
    integral = density.integrate(Partial(_score_products, kernel))
    entries = integral.sums[1:] * jnp.exp(integral.log_scale[1:] - integral.log_scale[0])
    return jnp.log(at_risk.n) + kernel.height(density.centre) + integral.log_scale[0], _symmetric(entries, len(law.x))


def _later_information(law: LogLifetime, at_risk: AtRisk, upper: Array | None, lower: Array) -> Scaled:
    """``seen_information`` for a period that the test may never reach."""
    at_start = jax.lax.stop_gradient(law).logs(jax.lax.stop_gradient(lower))[1]
    is_over = jnp.exp(at_start) * at_risk.chance(at_start, at_start) < by_precision(lower, 1e-30, 1e-12)
    if upper is not None:
        # A period of no length still has a derivative in its ends.
        shortest = 16 * jnp.finfo(lower.dtype).eps * (1 + jnp.abs(lower))
        upper = upper + jax.lax.stop_gradient(jnp.maximum(shortest - (upper - lower), 0))
    law, upper, lower = stop_gradient_unless(~is_over, (law, upper, lower))
    log_size, matrix = seen_information(law, at_risk, upper, lower)
    return jnp.where(is_over, -jnp.inf, log_size), jnp.where(is_over, 0, matrix)


def integrated_information(law: LogLifetime, design: Design, clock: Clock) -> Scaled:
    """The information of a design that ``has_periods``."""
    age: Callable[[Any], Any] = lambda time: None if time is None else clock.log_age(jnp.log(time))
    first, *later = periods(design)
    parts = [seen_information(law, first.at_risk, age(first.end))]
    parts += [_later_information(law, at_risk, age(end), age(start)) for at_risk, start, end in later]
    return _total(*map(jnp.stack, zip(*parts, strict=True)))


def inspected_information(law: LogLifetime, design: Inspection, clock: Clock) -> Scaled:
    """The multinomial information of the counts, as that of one binomial for each interval among the units left."""
    ages, dtype = clock.log_age(jnp.log(design.times)), law.x.dtype
    logs = jax.vmap(jax.lax.stop_gradient(law).log_survival)(jax.lax.stop_gradient(ages))
    # Times at which none is left, or none can have failed yet, tell nothing and have no derivative.
    is_gone, is_early = logs < -(jnp.finfo(dtype).max ** 0.25), logs == 0
    ages = jnp.where(is_gone | is_early, jax.lax.stop_gradient(law).early(jnp.asarray(0.5, dtype)), ages)

    def at(x: Array) -> tuple[Array, tuple[Array, Array]]:
        logs = jnp.where(is_early, 0, jax.vmap(law.replace(x=x).log_survival)(ages))
        hazards = jnp.pad(logs[:-1], (1, 0)) - logs
        return hazards, (logs, hazards)

    slopes, (logs, hazards) = jax.jacfwd(at, has_aux=True)(law.x)
    is_idle = is_gone | (hazards <= 0)
    hazards = jnp.where(is_idle, 1, hazards)
    scores = slopes / hazards[:, None]
    log_sizes = jnp.where(is_idle, -jnp.inf, jnp.log(design.n) + logs + 2 * jnp.log(hazards) - log1mexp(-hazards))
    return _total(log_sizes, scores[:, None, :] * scores[:, :, None])


def randomly_censored_information(law: LogLifetime, design: Any, clock: Clock) -> Scaled:
    """The mean, over the censoring time, of the information under type I censoring.

    In this order no survival function of the censoring time is needed, and its bounds and atoms make no kinks.
    """
    censoring, everyone, size = _censoring_law(design), Everyone(design.n, design.n), len(law.x)
    entry = lambda place: censoring.expect(Partial(_entry_until, law, everyone, clock, place))
    rows, columns = np.triu_indices(size)
    entries = jax.vmap(entry)(jnp.asarray(rows * size + columns, jnp.int32))
    return jnp.zeros((), law.x.dtype), _symmetric(entries, size)


def _censoring_law(design: Any) -> LogScaleDistribution:
    """The law of the log of a censoring time under ``RandomCensoring``, as a one-rate posterior with no data."""
    given, zero = design.distribution, jnp.zeros_like(design.n)
    return resolve_prior(Exponential(), given if isinstance(given, RatePrior) else Custom(given)).update(zero, zero)


def _entry_until(law: LogLifetime, at_risk: AtRisk, clock: Clock, place: Array, log_times: Array) -> Array:
    def entry(age: Array) -> Array:
        fixed = jax.lax.stop_gradient(law)
        # A law's formula may underflow this early, where there is nothing to learn.
        is_early = fixed.logs(jax.lax.stop_gradient(age))[0] < by_precision(age, -600.0, -70.0)
        median = fixed.early(jnp.full_like(age, 0.5))
        is_early = is_early & (age < median)
        log_size, matrix = seen_information(law, at_risk, jnp.where(is_early, median, age))
        return jnp.where(is_early, 0, jnp.exp(log_size) * matrix.ravel()[place])

    return jax.vmap(entry)(clock.log_age(log_times).ravel()).reshape(log_times.shape)
