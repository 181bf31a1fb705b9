"""The law of a ratio or a difference, from its two operands."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core import mode_and_hpd
from jaxcensor._core.comparison import atoms
from jaxcensor._core.comparison.convolution import Estimate, LevelSet, convolve
from jaxcensor._core.comparison.operands import Continuous, Operand
from jaxcensor._core.comparison.operations import Difference, Operation, Ratio
from jaxcensor._core.comparison.tabulated import TabulatedLaw
from jaxcensor._core.links import Link
from jaxcensor._core.target_distribution import DiscreteDistribution
from jaxcensor._numerics.batching import map_in_chunks
from jaxcensor._numerics.elementary import by_precision, safe_log, stop_gradient_unless, where_finite
from jaxcensor._numerics.plane.line_table import LineTable, Precision, from_tails
from jaxcensor._numerics.plane.mesh import TailMasses, invert
from jaxcensor._numerics.plane.projection import farthest
from jaxcensor._numerics.pytree import Pytree, as_pytree, static

_LEVELS_AT_ONCE = 8
# Most of a table's cost lies in its far tails, which a mode and a shortest interval do without.
_LEAST_IN_BULK = 1e-5


def law_of(operation: Operation, first: Operand, second: Operand) -> "ContinuousResult | DiscreteDistribution":
    """The law of the result. It has the methods of a ``TargetDistribution`` that independence alone does not give."""
    match first.parts, second.parts:
        case (DiscreteDistribution() as one,), (DiscreteDistribution() as other,):
            return atoms.combined(operation, one, other)
    return ContinuousResult.of(operation, first, second)


def chance_of_less(first: Operand, second: Operand) -> Array:
    """``P(first < second)``; NaN if it missed its precision."""
    result = ContinuousResult.of(Ratio() if first.is_positive and second.is_positive else Difference(), first, second)
    return result.checked(jnp.zeros_like(result.centre), strictly=True).below


class ContinuousResult(Pytree):
    """The result ``link.value(point)``, where the point lies about ``centre``. What misses its precision is NaN."""

    operation: Operation
    first: Operand
    second: Operand
    link: Link
    centre: Array
    width: Array
    precision: Precision = static()

    @staticmethod
    def of(operation: Operation, first: Operand, second: Operand) -> "ContinuousResult":
        """From the two sides."""
        in_logs = first.is_positive and second.is_positive
        marks = (_typical_marks(side, in_logs) for side in jax.lax.stop_gradient((first, second)))
        precision = max((table.precision for table in first.tables + second.tables), default=Precision(1.0, 0.0, 0.0))
        link = operation.link(next(marks), next(marks), in_logs)
        return ContinuousResult(operation, first, second, *link, precision)

    @property
    def _tables(self) -> list[LineTable]:
        return self.first.tables + self.second.tables

    @property
    def _has_atoms(self) -> bool:
        return len(self._tables) < len(self.first.parts + self.second.parts)

    @property
    def is_quick(self) -> bool:
        """Whether its tables have one panel."""
        return any(table.landmarks is None for table in self._tables)

    def support(self) -> Array:
        """The least and the greatest value."""
        return self.operation.support(self.first.support, self.second.support)

    def _estimate(self, point: Array, for_density: bool = False, strictly: bool = False) -> Estimate:
        level = LevelSet(self.operation, self.link, point, self.first.is_positive and self.second.is_positive)

        def of_pair(first: Any, second: Any) -> Estimate:
            if strictly and not (isinstance(first, Continuous) or isinstance(second, Continuous)):
                values = jnp.append(atoms.in_order(first, second), 0)
                return Estimate(values, jnp.zeros_like(values))
            return convolve(level, first, second, self.precision, for_density)

        weights = (self.first.weights[:, None] * self.second.weights[None]).reshape(-1, 1)
        pairs = itertools.starmap(of_pair, itertools.product(self.first.parts, self.second.parts))
        return Estimate(*((weights * jnp.stack(each)).sum(0) for each in zip(*pairs, strict=True)))

    def tails(self, point: Array) -> TailMasses:
        """The tails and the density at a scalar point, with no check of their error."""
        return TailMasses(*self._estimate(point).values)

    def checked(self, point: Array, for_density: bool = False, strictly: bool = False) -> TailMasses:
        """The tails and the density at a scalar point, which may be infinite; NaN if they missed their precision.

        ``strictly`` is for the point at which the sides are equal, and counts ties in the upper tail.
        """
        is_finite, precision = jnp.isfinite(point), self.precision
        values, errors = self._estimate(jnp.where(is_finite, point, self.centre), for_density, strictly)
        errors = errors + sum(table.error for table in self._tables) / jnp.append(jnp.ones(2, point.dtype), self.width)
        errors = errors + jnp.where(point == 0, self._rounded_ties(), 0)
        smaller = jnp.argmin(values[:2])
        is_lost = values[smaller] < precision.least
        holds = precision.allows(errors[smaller], jnp.maximum(values[smaller], precision.least))
        if for_density:
            holds &= is_lost | precision.allows(errors[2] * self.width, values[2] * self.width)
        if self.is_quick:
            holds &= values[smaller] > 1e3 * errors[smaller]
        # The larger tail is what the smaller leaves, so that the two add up to 1.
        tail, density = jnp.where(is_lost, 0, values[smaller]), jnp.where(is_lost, 0, values[2])
        found = jnp.stack([jnp.where(smaller == 0, tail, 1 - tail), jnp.where(smaller == 0, 1 - tail, tail), density])
        beyond = jnp.stack([point > 0, point < 0, False]).astype(point.dtype)
        return TailMasses(*jnp.where(jnp.isinf(point), beyond, found * jnp.where(holds & is_finite, 1, jnp.nan)))

    def _rounded_ties(self) -> Array:
        """The chance that both sides round to 1, and so cannot be put in order."""
        rounded = lambda side: sum(part.rounded_to_one() for part in side.parts if isinstance(part, Continuous))
        return jnp.multiply(*map(rounded, jax.lax.stop_gradient((self.first, self.second))))

    def quantiles_at(self, log_odds: Array) -> Array:
        """The quantiles at a vector of log-odds."""
        (lower, upper), is_end = self.support(), jnp.isinf(log_odds)
        is_free = lower < upper
        law = stop_gradient_unless(is_free, self)
        points = map_in_chunks(law.point_at, jnp.where(is_end | ~is_free, 0, log_odds), _LEVELS_AT_ONCE)
        values = jnp.clip(self.link.value(points), lower, upper)
        return jnp.where(is_end | (lower == upper), jnp.where(log_odds > 0, upper, lower), values)

    def point_at(self, log_odds: Array) -> Array:
        """The quantile of the point, at a finite scalar."""
        point = invert(Partial(ContinuousResult.tails, self), log_odds, self.centre, self.width, farthest(log_odds))
        fixed, found, level = jax.lax.stop_gradient((self, point, log_odds))
        # The check at the root gives one more Newton step too.
        below, above, density = fixed.checked(found)
        miss = level - jnp.log(below / above)
        step = miss * below * above / density
        is_told = jax.nn.sigmoid(-jnp.abs(level)) > max(self.precision.least, self.precision.absolute)
        # Only a side with atoms can make the result leap over a level.
        is_met = (jnp.abs(miss) < by_precision(miss, 1e-3, 3e-2)) | (self._has_atoms & ~jnp.isnan(below))
        holds = is_told & is_met & (jnp.abs(found) < farthest(found))
        is_short = jnp.abs(step) < by_precision(step, 1e-4, 1e-2) * self.width
        return (point + jnp.where(is_short, step, 0)) * jnp.where(holds, 1, jnp.nan)

    def log_tails(self, x: Array) -> Array:
        """``log P(X <= x)`` and ``log P(X > x)``."""
        (lower, upper), point = self.support(), self.link.inverse(x)
        point = jnp.where(x >= upper, jnp.inf, jnp.where(x < lower, -jnp.inf, point))
        return safe_log(jnp.stack(self.checked(point)[:2]))

    def log_prob(self, x: Array) -> Array:
        """The log-density."""
        density = self.checked(point := self.link.inverse(x), for_density=True).density
        log_slope = self.link.log_slope(jnp.where(jnp.isfinite(point), point, 0))
        return safe_log(jnp.maximum(density, 0)) - log_slope

    def table(self) -> LineTable:
        """The law of the point."""
        kinks = jnp.append(self.link.inverse(self.support()), 0)
        tails = Partial(ContinuousResult.tails, self)
        table = from_tails(tails, self.centre, self.width, kinks, self.precision, quick=self.is_quick)
        return table.replace(error=table.error + sum(own.error for own in self._tables))

    def mode(self) -> Array:
        """Where the density is highest."""
        law = self._bulk()
        return law.if_sound(self._within(mode_and_hpd.mode(cast(Any, law), cast(Any, self.link)), law))

    def shortest(self, level: Array) -> Array:
        """The ends of the shortest interval of this mass."""
        law, far = self._bulk(), by_precision(level, 14.0, 8.0)
        return law.if_sound(self._within(mode_and_hpd.shortest(cast(Any, law), cast(Any, self.link), level, far), law))

    def _bulk(self) -> TabulatedLaw:
        precision = self.precision._replace(least=max(self.precision.least, _LEAST_IN_BULK))
        return TabulatedLaw(self.replace(precision=precision).table())

    def _within(self, points: Array, law: TabulatedLaw) -> Array:
        """The values at points, where the ends of a law stand for those of the support."""
        (first, last), (lower, upper) = law.bounds(), self.support()
        return jnp.where(points <= first, lower, jnp.where(points >= last, upper, self.link.value(points)))

    def shortfall(self, x: Array) -> Array:
        """``E max(x - X, 0)``."""
        return self._mean(lambda point: x - self.link.value(point), self.link.inverse(x))

    def expect(self, function: Callable[[Array], Array], *, of_log: bool = False) -> Array:
        """The mean of a smooth function of the result, or of its logarithm; NaN unless its far tails add nothing."""
        argument = self.link.log_value if of_log else self.link.value
        return self._mean(lambda point: function(argument(point)), jnp.full_like(self.centre, jnp.inf))

    def _mean(self, function: Callable[[Array], Array], end: Array) -> Array:
        of_point = as_pytree(function, self.centre)
        return self.table().mean_below(functools.partial(where_finite, of_point, harmless=self.centre), end)


def _typical_marks(side: Operand, in_logs: bool) -> Array:
    """A low, a middle and a high mark of one side."""
    part = next((part for part in side.parts if isinstance(part, Continuous)), side.parts[0])
    steps = np.arange(-1, 2, dtype=side.support.dtype)
    if isinstance(part, DiscreteDistribution):
        return part.quantiles_at(jnp.asarray(1.7 * steps))
    mesh = part.table.running.mesh
    return jax.vmap(lambda point: part.mark(point, in_logs))(mesh.centre + mesh.scale / 3 * steps)
