"""The posterior of a rate and the odds against it, which Koziol-Green and competing risks share.

Every prior of Friesl and Hurt, and any competing-risks prior with two causes or a common rate, gives one kernel. Given
the odds, the rate is gamma; so the odds have a density in closed form, and everything else is an integral over them.
"""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.gamma_and_beta import LogGamma, LogitBeta
from jaxcensor._core.log_scale import Finite, Integrated, signed_expm1
from jaxcensor._core.tails import Tail
from jaxcensor._core.transforms import Transform
from jaxcensor._models.rate_model import Coordinate
from jaxcensor._numerics import variates
from jaxcensor._numerics.density import Density, Kernel, Nested
from jaxcensor._numerics.elementary import exp_change, log_failure, log_softplus, safe_log, softplus, softplus_change
from jaxcensor._numerics.pytree import Pytree, static


class JointDensity(Pytree, abc.ABC):
    """A density of ``x = log rate`` and ``u = log(other rate / rate)``, measured from a point near its peak."""

    x: Array
    u: Array

    @abc.abstractmethod
    def log_kernel(self, dx: Array, du: Array) -> Array:
        """The logarithm, elementwise."""

    def log_total_change(self, du: Array) -> Array:
        """The change of ``log(1 + odds)``."""
        linear, rest = softplus_change(self.u, du)
        return jnp.where(linear, du, 0) + rest


class _Slice(Kernel):
    """The joint density along the line on which a coordinate is ``origin + point``."""

    plane: JointDensity
    log_time: Any
    point: Array
    name: str = static()

    def log_kernel(self, u: Array) -> Array:
        plane, point, across = self.plane, self.point + jnp.zeros_like(u), u
        if self.name == "rate":
            return plane.log_kernel(point, across)
        if self.name == "odds":
            return plane.log_kernel(across, point)
        if self.name == "total":
            return plane.log_kernel(point - plane.log_total_change(across), across)
        # Given the log-odds of the incidence, `across` is the log of the cumulative hazard that the other cause adds.
        log_hazard, log_other = jnp.logaddexp(log_softplus(point), across), log_failure(across)
        log_odds = log_other - point
        log_jacobian = across - log_hazard + softplus(-softplus(-point) - jnp.exp(jnp.minimum(across, 80)) - log_other)
        dx = log_hazard - (self.log_time + plane.x) - softplus(log_odds)
        return plane.log_kernel(dx, log_odds - plane.u) + log_jacobian


class _Projection(Nested):
    line: _Slice
    centre: Array
    start: Array

    def origin(self) -> Array | float:
        return self.centre

    def log_integral(self, point: Array) -> Array:
        return Density.locate(self.line.replace(point=point), self.start).log_mass()


def project(plane: JointDensity, coordinate: Coordinate) -> Density:
    """The density of the log of a coordinate."""
    zero, log_total = jnp.zeros_like(plane.x), plane.x + softplus(plane.u)
    if coordinate.name != "incidence":
        origin = {"rate": plane.x, "odds": plane.u, "total": log_total}[coordinate.name]
        return Density.locate(_Projection(_Slice(plane, None, zero, coordinate.name), origin, zero), origin)
    log_time = jnp.log(coordinate.time)
    log_hazard = jax.lax.stop_gradient(log_total + log_time)
    hazard, log_failed = jnp.exp(jnp.minimum(log_hazard, 80)), log_failure(log_hazard)
    start = log_softplus(hazard + log_failed - softplus(-plane.u))
    kernel = _Projection(_Slice(plane, log_time, zero, "incidence"), zero, start)
    return Density.locate(kernel, log_failed - jnp.logaddexp(plane.u, -hazard))


class _OddsKernel(Kernel):
    """``g**k * exp(-rate * g) / (1 + g)**power / (1 + g / exp(shift))**(k + excess)``. None leaves a factor out."""

    k: Array
    excess: Array
    shift: Array
    rate: Array | None
    power: Array | None

    def log_kernel(self, u: Array) -> Array:
        log = self.k * u - (self.k + self.excess) * softplus(u - self.shift)
        log = log if self.rate is None else log - self.rate * jnp.exp(u)
        return log if self.power is None else log - self.power * softplus(u)

    def log_ratio(self, centre: Array, offset: Array) -> Array:
        linear, rest = softplus_change(centre - self.shift, offset)
        slope, log = jnp.where(linear, -self.excess, self.k), -(self.k + self.excess) * rest
        if self.rate is not None:
            log = log - exp_change(self.rate, centre, offset)
        if self.power is not None:
            linear, rest = softplus_change(centre, offset)
            slope, log = slope - jnp.where(linear, self.power, 0), log - self.power * rest
        return slope * offset + log

    def law(self, fall: Array) -> Integrated:
        """The law, whose right tail has the index ``fall``."""
        pull = jnp.log(jnp.maximum(self.excess, 0.5)) - self.shift
        for strength in (self.rate, self.power):
            pull = pull if strength is None else jnp.logaddexp(pull, safe_log(jnp.maximum(strength, 0)))
        tails = Tail(self.k), Tail(fall) if self.rate is None else Tail(fall, self.rate, 1.0)
        return Integrated(Density.locate(self, jnp.log(self.k) - pull), jax.lax.stop_gradient(tails))


def _log_quotient(above: Array, below: Array) -> Array:
    """``log(above / below)``, and merely huge where there is no exposure yet."""
    return jnp.where(below > 0, jnp.log(above) - safe_log(below), 1e30)


class RateAndOdds(Pytree):
    """In ``log x`` and ``log y``, with odds ``g = y / x``, the kernel

        x**shape * exp(-rate * x) * y**other_shape * exp(-other_rate * y) * exp(-odds_rate * g) / (1 + g)**power

    A field of None is 0, and known to be; ``common`` says that the two rates are one number. Both pick closed forms.
    """

    shape: Array
    rate: Array
    other_shape: Array
    other_rate: Array
    odds_rate: Array | None = None
    power: Array | None = None
    common: bool = static(default=False)

    @property
    def total_shape(self) -> Array:
        """The shape of the rate's gamma law given the odds."""
        return self.shape + self.other_shape

    @property
    def _independent(self) -> bool:
        return self.odds_rate is None and self.power is None

    def _shift(self) -> Array:
        return jnp.zeros_like(self.rate) if self.common else _log_quotient(self.rate, self.other_rate)

    def _odds_fall(self) -> Array:
        """The index of the odds' right tail, but for ``odds_rate``."""
        return jnp.where(self.other_rate > 0, self.shape, -self.other_shape) + (0 if self.power is None else self.power)

    def _rate_fall(self) -> Array:
        """The index of the rate's tail at 0: a low rate comes with a low total, or with long odds."""
        if self.odds_rate is not None:
            return self.total_shape
        return jnp.where(self.other_rate > 0, jnp.minimum(self.total_shape, self._odds_fall()), self.total_shape)

    def is_proper(self) -> Array:
        """Whether the kernel has a finite integral."""
        ok = (self.total_shape > 0) & (self.other_shape > 0) & (self.rate > 0)
        return ok if self.odds_rate is not None else ok & (self._odds_fall() > 0)

    def log_mass(self) -> Array:
        """The log of the kernel's integral."""
        n, odds = self.total_shape, self.odds_law()
        log_area = odds.log_mass() + (self.other_shape * self._shift() if isinstance(odds, LogitBeta) else 0)
        return jax.lax.lgamma(n) - n * jnp.log(self.rate) + log_area

    def odds_law(self) -> Integrated:
        """The law of the log of the odds."""
        if self.odds_rate is None and (self.common or self.power is None):
            return LogitBeta.of(self.other_shape, self._odds_fall(), None if self.common else self._shift())
        kernel = _OddsKernel(self.other_shape, self.shape, self._shift(), self.odds_rate, self.power)
        return kernel.law(self._odds_fall())

    def log_rate_given(self, u: Array) -> Array:
        """The log of the rate parameter of the rate's gamma law, given the log of the odds."""
        return jnp.log(self.rate) + softplus(u - self._shift())

    def odds_given(self, rate: Array) -> Integrated:
        """The law of the log of the odds, given the rate."""
        decay = self.other_rate * rate + (0 if self.odds_rate is None else self.odds_rate)
        if self.power is None:
            return LogGamma.of(self.other_shape, decay)
        k = self.other_shape
        return _OddsKernel(k, -k, jnp.full_like(k, 1e30), decay, self.power).law(self.power - k)

    def law(self, coordinate: Coordinate) -> Integrated:
        """The law of the log of a coordinate."""
        n = self.total_shape
        if coordinate.name == "odds":
            return self.odds_law()
        if coordinate.name == "rate" and self._independent:
            return LogGamma.of(self.shape, self.rate)
        if coordinate.name == "rate" and self.power is None:
            shift = _log_quotient(self.odds_rate, self.other_rate)  # type: ignore[arg-type]
            return _OddsKernel(n, -self.shape, shift, self.rate, None).law(-self.shape)
        if coordinate.name == "total" and self.common and self.odds_rate is None:
            return LogGamma.of(n, self.rate)

        odds, least = self.odds_law(), jnp.minimum(self.rate, self.other_rate)
        u = odds.density.centre
        density = project(_PairPlane(jax.lax.stop_gradient(jnp.log(n) - self.log_rate_given(u)), u, self), coordinate)
        if coordinate.name == "incidence":
            return Integrated(
                density, (Tail(self._rate_fall()), Tail(jnp.minimum(self.other_shape, least / coordinate.time)))
            )
        if coordinate.name == "rate":
            tails = Tail(self._rate_fall()), Tail(-self.shape, self.rate, 1.0)
        else:
            # With no exposure the other rate has only the odds to hold it down.
            unexposed = (
                Tail(self._odds_fall())
                if self.odds_rate is None
                else Tail(0.0, 2 * jnp.sqrt(self.rate * self.odds_rate), 0.5)
            )
            pick = lambda exposed, otherwise: jnp.where(least > 0, exposed, otherwise)
            tails = Tail(n), jax.tree.map(pick, Tail(0.0, least, 1.0), unexposed)
        return _Compound(density, tails, odds=odds, given=_GivenOdds(self, None, coordinate.name == "total"))

    def mode(self) -> tuple[Array, Array]:
        """The mode of the density of the rate and the odds: the root of a quadratic. NaN if it is unbounded."""
        k, ratio = self.other_shape - 1, self.other_rate / self.rate
        if self.odds_rate is not None:
            square, linear = self.odds_rate * ratio, self.odds_rate + self.shape * ratio
        else:
            power = 0 if self.power is None else self.power
            square, linear = (self.shape + power) * ratio, power - k + self.shape * ratio
        root = jnp.sqrt(linear**2 + 4 * square * k)
        rises = linear > 0
        odds = jnp.where(rises, 2 * k, root - linear) / jnp.where(rises, linear + root, 2 * square)
        bounded = jnp.where((k >= 0) & (self.total_shape >= 1), 1, jnp.nan)
        return bounded * (self.total_shape - 1) / (self.rate + self.other_rate * odds), bounded * odds

    def covariance(self) -> Array:
        """The covariance of the rate and the odds; ``-inf`` where the odds have no mean and the two are dependent."""
        density = self.odds_law().density
        finite = jnp.asarray(self.odds_rate is not None) | (self._odds_fall() > 1)
        log_scale, sums, *_ = density.integrate(jax.tree_util.Partial(_cross_changes, self._shift(), finite))
        _, rate, odds, both = jnp.exp(log_scale - log_scale[0]) * sums / sums[0]
        scale = self.total_shape * jnp.exp(density.centre - self.log_rate_given(density.centre))
        return jnp.where(finite, scale * (both - rate * odds), jnp.where(self.other_rate > 0, -jnp.inf, jnp.nan))

    def draw(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Exact draws of the rate and the odds."""
        first, second = jax.random.split(key)
        odds = self.odds_law().draw(first, shape)
        return variates.gamma(second, self.total_shape, shape, odds.dtype) / (self.rate + self.other_rate * odds), odds


def _cross_changes(shift: Array, finite: Array, centre: Array, offset: Array) -> list[tuple[Array, Array | float]]:
    """The relative changes of the rate's conditional mean and of the odds, and their product."""
    linear, rest = softplus_change(centre - shift, offset)
    rate, odds = signed_expm1(-jnp.where(linear, offset, 0) - rest), signed_expm1(jnp.where(finite, offset, 0))
    return [rate, odds, (rate[0] + odds[0], rate[1] * odds[1])]


class _PairPlane(JointDensity):
    pair: RateAndOdds

    def log_kernel(self, dx: Array, du: Array) -> Array:
        pair = self.pair
        log = pair.shape * dx - exp_change(pair.rate, self.x, dx)
        log = log + (pair.other_shape * (dx + du) - exp_change(pair.other_rate, self.x + self.u, dx + du))
        log = log if pair.odds_rate is None else log - exp_change(pair.odds_rate, self.u, du)
        return log if pair.power is None else log - pair.power * self.log_total_change(du)


class _GivenOdds(Transform):
    """The mean and standard deviation of a transform of the rate, or of the total, given the log of the odds."""

    pair: RateAndOdds
    transform: Any
    total: bool = static()

    def logs(self, u: Array) -> Any:
        log_rate = self.pair.log_rate_given(u) - (softplus(u) if self.total else 0)
        return self.transform.gamma_moments(self.pair.total_shape, log_rate)

    def log_value(self, u: Array) -> Array:
        return jnp.maximum(self.logs(u)[0], -1e30)

    def log_conditional_std(self, u: Array) -> Array:
        return self.logs(u)[1]


class _Compound(Integrated):
    """A law that is gamma given the odds. Its density is an integral, but its moments need no second one."""

    odds: Any = None
    given: Any = None

    def closed_moments(self, transform: Transform, finite: Finite) -> tuple[Array, Array] | None:
        given = self.given.replace(transform=transform)
        return given.logs(self.odds.density.centre) and self.odds.moments(given, finite)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        rate, odds = self.given.pair.draw(key, shape)
        return rate * (1 + odds) if self.given.total else rate
