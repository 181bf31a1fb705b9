"""The posterior of all causes' rates."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.gamma_and_beta import LogGamma
from jaxcensor._core.log_scale import Finite, Integrated, LogScaleDistribution
from jaxcensor._core.tails import Tail
from jaxcensor._core.transforms import Logistic, Transform, is_linear
from jaxcensor._models.competing_risks.any_power import OfOneCause, OwnRate, draw_rates, tilted_rates
from jaxcensor._models.competing_risks.tilted import Mixing
from jaxcensor._models.rate_model import Coordinate
from jaxcensor._models.two_rates import JointDensity, RateAndOdds, project
from jaxcensor._numerics import variates
from jaxcensor._numerics.density import Density, Nested
from jaxcensor._numerics.elementary import exp_change, softplus
from jaxcensor._numerics.gamma_difference import log_sum_moment, log_tie_density
from jaxcensor._numerics.gamma_function import log_gamma_ratio
from jaxcensor._numerics.gamma_sums import log_sum_density
from jaxcensor._numerics.pytree import Pytree, static


class CauseKernel(Pytree):
    """The kernel ``prod(x**(shapes - 1) * exp(-rates * x)) * sum(x)**power``.

    ``rates`` is a scalar if it is common to all causes. A ``power`` of None is 0. ``order`` is an integer above
    it, or None if no such bound is known.
    """

    shapes: Array
    rates: Array
    power: Array | None
    order: int | None = static(default=1)

    def raised(self, more: Array) -> "CauseKernel":
        """The kernel multiplied by the total rate to the power ``more``."""
        return self.replace(power=more if self.power is None else self.power + more, order=None)

    @property
    def _common(self) -> bool:
        return self.rates.ndim == 0

    def _total_shape(self) -> Array:
        return self.shapes.sum() + (0 if self.power is None else self.power)

    def is_proper(self) -> Array:
        """Whether the kernel has a finite integral."""
        return (self.shapes > 0).all() & (self.rates > 0).all() & (self._total_shape() > 0)

    def log_total_moment(self) -> Array:
        """The log of the mean of ``sum(x)**power`` under the independent gammas."""
        if self.power is None:
            return jnp.zeros((), self.shapes.dtype)
        if self._common:
            return log_gamma_ratio(self.shapes.sum(), self.power) - self.power * jnp.log(self.rates)
        if self.order is None:
            return log_sum_moment(self.shapes, self.rates, self.power)
        return Mixing.of(self.shapes, self.rates, self.power, self.order).log_moment()

    def law(self, coordinate: Coordinate) -> LogScaleDistribution:
        """The law of the log of a coordinate."""
        if not self._common and len(self.shapes) > 2:
            return _law_of_many(self.shapes, self.rates, self.power, self.order, coordinate)
        j = 0 if coordinate.cause is None else coordinate.cause
        # Sums from both ends, since the total less a large shape would lose a small remainder.
        padded = jnp.pad(self.shapes, 1)
        others = (jnp.cumsum(padded)[:-2] + jax.lax.cumsum(padded, reverse=True)[2:])[j]
        rate, other_rate = (self.rates, self.rates) if self._common else (self.rates[j], self.rates[1 - j])
        shape, power = (self.shapes[j], None) if self.power is None else (self.shapes[j] + self.power, -self.power)
        return RateAndOdds(shape, rate, others, other_rate, power=power, common=self._common).law(coordinate)

    def mode(self) -> Array:
        """The mode of the density of the rates; NaN if it is unbounded."""
        excess = jnp.where((self.shapes >= 1).all(), self.shapes - 1, jnp.nan)
        if self.power is None:
            return excess / self.rates
        # If the cause of the least rate has a shape of 1, it takes what the others leave of the total; two would tie.
        least = jnp.broadcast_to(self.rates == self.rates.min(), excess.shape)
        others = jnp.where(least, 0, excess / jnp.where(least, 1, self.rates - self.rates.min()))
        spare = self.power / self.rates.min() - others.sum()
        takes_spare = (jnp.where(least, excess, 0).sum() == 0) & (spare > 0)
        is_bounded = (excess.sum() + self.power > 0) | ((self.power == 0) & (excess.sum() == 0))
        with_a_root = jnp.where(takes_spare | (excess.sum() == 0), 1, excess)
        usual = excess / tilted_rates(jnp.where(is_bounded, with_a_root, jnp.nan), self.rates, self.power)
        return jnp.where(takes_spare, others + jnp.where(least.sum() == 1, least * spare, jnp.nan), usual)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Exact draws, with the causes last."""
        if self.power is not None and not self._common:
            if self.order is None:
                return draw_rates(key, self.shapes, self.rates, self.power, shape)
            return Mixing.of(self.shapes, self.rates, self.power, self.order).draw(key, shape)
        first, second = jax.random.split(key)
        logs = variates.log_gamma(first, self.shapes, (*shape, len(self.shapes)), self.shapes.dtype)
        if self.power is not None:
            logs = jax.nn.log_softmax(logs) + variates.log_gamma(second, self._total_shape(), (*shape, 1), logs.dtype)
        return jnp.exp(logs) / self.rates


class _Total(Nested):
    shapes: Array
    rates: Array
    power: Array
    centre: Array

    def origin(self) -> Array | float:
        return self.centre

    def log_integral(self, point: Array) -> Array:
        return self.power * point + log_sum_density(self.shapes, self.rates * jnp.exp(self.centre), point)


class _OddsAgainst(OfOneCause):
    """The log of the odds against a cause: ``g``, where the other rates less ``g`` times its own sum to 0."""

    def log_integral(self, point: Array) -> Array:
        # The total is then 1 + g times the cause's rate, whose shape takes up the total's power.
        log_rate = (jnp.log(self.rate) - self.centre) - point
        tie = log_tie_density(self.others, self.rates, self.shape + self.power + 1, log_rate)
        return tie + self.power * softplus(self.centre + point)


class _CausePlane(JointDensity):
    """One cause's rate beside something else. ``others`` holds the shapes, with 0 for that cause."""

    shape: Array
    rate: Array
    others: Array

    def _own(self, dx: Array) -> Array:
        return self.shape * dx - exp_change(self.rate, self.x, dx)


class _AgainstOthers(_CausePlane):
    """The second coordinate is the log of the odds against the cause."""

    rates: Array
    power: Array

    def log_kernel(self, dx: Array, du: Array) -> Array:
        density = lambda point: log_sum_density(self.others, self.rates * jnp.exp(self.x + self.u), point)
        return self._own(dx) + jnp.vectorize(density)(dx + du) + self.power * (dx + self.log_total_change(du))


class _AgainstMixing(_CausePlane):
    """The second coordinate is ``log s``, which needs no Laplace inversion. Only the rate is projected from it."""

    mixing: Mixing

    def log_kernel(self, dx: Array, du: Array) -> Array:
        u, log_rate = self.u + du, (self.x - self.mixing.log_unit) + dx
        return self._own(dx) - jnp.exp(u + log_rate) + self.mixing.log_weight(u, self.others, log_rate)


class _Odds(Integrated):
    """The odds against a cause, whose first two moments need only the mixing integral."""

    mixing: Any = None
    own: Any = None

    def closed_moments(self, transform: Transform, finite: Finite) -> tuple[Array, Array] | None:
        if isinstance(transform, Logistic):
            share, rest, both = self.mixing.share_moments(self.own, ((1, 0), (0, 1), (1, 1)), jnp.ones(3, bool))
            return jnp.exp(share), jnp.exp((share + rest) / 2) * jnp.sqrt(-jnp.expm1(both - share - rest))
        first, second = self.mixing.share_moments(self.own, ((-1, 1), (-2, 2)), jnp.stack(finite))
        return jnp.exp(first), jnp.exp(first) * jnp.sqrt(jnp.expm1(jnp.where(finite[1], second - 2 * first, 1)))


class _IndependentTotal(Integrated):
    shapes: Any = None
    rates: Any = None

    def closed_moments(self, transform: Transform, finite: Finite) -> tuple[Array, Array] | None:
        if not is_linear(transform):
            return None
        means = transform.scale * self.shapes / self.rates
        mean = means.sum()
        return mean, mean * jnp.sqrt(((means / mean) ** 2 / self.shapes).sum())


def _law_of_many(
    shapes: Array, rates: Array, power: Array | None, order: int | None, coordinate: Coordinate
) -> Integrated:
    """``law`` for more than two causes with unequal rates, where the other causes' total is no gamma variate."""
    r = jnp.zeros((), shapes.dtype) if power is None else power
    total_shape, least = shapes.sum() + r, rates.min()
    mixing = None if order is None else Mixing.of(shapes, rates, r, order)
    # A high power takes the rates far from their means as independent gammas.
    typical = jax.lax.stop_gradient(shapes / (rates if mixing else tilted_rates(shapes, rates, r)))
    if coordinate.name == "total":
        centre = mixing.log_unit if mixing else jnp.log(typical.sum())
        density = Density.locate(_Total(shapes, rates, r, centre), centre)
        tails = Tail(total_shape), Tail(0.0, least, 1.0)
        return (
            _IndependentTotal(density, tails, shapes=shapes, rates=rates)
            if power is None
            else Integrated(density, tails)
        )

    own = jnp.arange(len(shapes)) == coordinate.cause
    shape, rate, others = shapes[coordinate.cause], rates[coordinate.cause], jnp.where(own, 0, shapes)
    if coordinate.name == "rate" and power is None:
        return LogGamma.of(shape, rate)
    x, log_others = jnp.log(typical[coordinate.cause]), jnp.log(jnp.where(own, 0, typical).sum())
    low = Tail(jnp.minimum(shape, total_shape))
    if coordinate.name == "rate":
        tails = low, Tail(-shape - r, rate, 1.0)
        if mixing is None:
            return Integrated(Density.locate(OwnRate(shape, rate, others, rates, r, x), x), tails)
        plane = _AgainstMixing(x, jax.lax.stop_gradient(jnp.log(mixing.order - r)), shape, rate, others, mixing)
        return Integrated(project(plane, coordinate), tails)
    if coordinate.name == "odds":
        density = Density.locate(_OddsAgainst(shape, rate, others, rates, r, log_others - x), log_others - x)
        tails = Tail(others.sum()), Tail(shape)
        return _Odds(density, tails, mixing=mixing, own=own) if mixing else Integrated(density, tails)
    density = project(_AgainstOthers(x, log_others - x, shape, rate, others, rates, r), coordinate)
    return Integrated(density, (low, Tail(jnp.minimum(others.sum(), least / coordinate.time))))
