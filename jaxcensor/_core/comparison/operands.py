"""One side of a comparison, in one form whatever its posterior: weighted parts, each a table or a set of atoms."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core.checks import Valid
from jaxcensor._core.lattice_distribution import LatticeDistribution
from jaxcensor._core.links import Link
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.mixtures import Atoms, Mixed
from jaxcensor._core.point_sample import PointSample
from jaxcensor._core.quadrature_distribution import QuadratureDistribution
from jaxcensor._core.status import Status, flag, worst
from jaxcensor._core.target_distribution import DiscreteDistribution, SmoothedSample, TargetDistribution
from jaxcensor._core.transforms import Transform
from jaxcensor._numerics.elementary import by_precision, safe_log, stop_gradient_unless
from jaxcensor._numerics.plane.line_table import LineTable, Precision, from_density, from_tails
from jaxcensor._numerics.plane.mesh import TailMasses
from jaxcensor._numerics.plane.projection import Projection, farthest
from jaxcensor._numerics.pytree import Pytree, subtree

_FLOAT32 = Precision(3e-4, 0.0, 1e-6)
_CLOSED_FORM = Precision(5e-10, 0.0, 1e-30)


class _Tabulation(NamedTuple):
    """How a quadrature is tabulated: the positive log-odds at which it is refined, and the precision required."""

    levels: tuple[float, ...]
    precision: Precision


_FIXED = _Tabulation((4.0,), Precision(1e-7, 3e-7, 1e-13))
# Along one variable, far levels cost little.
_REFINED_LINE = _FIXED._replace(levels=(4.0, 9.0, 16.0, 24.0))
# A bounded prior leaves a kink for each level. Many levels spread the nodes over them all.
_MANY_LEVELS = (0.3, 0.6, 0.9, 1.25, 1.6, 2.0, 2.5, 3.2, 4.0, 5.0, 6.0, 8.0)
_REFINED_PLANE = _Tabulation(_MANY_LEVELS, Precision(1e-7, 3e-6, 1e-13, is_noisy=True))
_IN_FLOAT32 = _FIXED._replace(precision=_FLOAT32._replace(absolute=1e-4))


class Continuous(Pytree):
    """A target as an increasing link of a point, whose distribution is in a table.

    Attributes:
        is_constant: Whether the target does not depend on the point, as the reliability at time 0 does not.
        constant: The target's value in that case.
    """

    table: LineTable
    link: Link
    is_constant: Valid = False
    constant: Array | float = 1.0

    def mark(self, point: Array, in_logs: bool) -> Array:
        """The target at a scalar point, or its logarithm if ``in_logs``."""
        link = stop_gradient_unless(~jnp.asarray(self.is_constant), self.link)
        return jnp.where(self.is_constant, self._level(in_logs), (link.log_value if in_logs else link.value)(point))

    def point(self, mark: Array, in_logs: bool) -> Array:
        """The inverse of ``mark``, which is infinite outside the target's range."""
        point = (self.link.inverse_of_log if in_logs else self.link.inverse)(mark)
        return jnp.where(self.is_constant, jnp.where(mark >= self._level(in_logs), jnp.inf, -jnp.inf), point)

    def _level(self, in_logs: bool) -> Array | float:
        return jax.lax.stop_gradient(jnp.log(self.constant) if in_logs else self.constant)

    def rounded_to_one(self) -> Array | float:
        """For a target that is a probability, the mass on values that cannot be told from 1."""
        if not self.link.is_bounded:
            return 0.0
        nearest = -1e3 * jnp.finfo(dtype := self.table.error.dtype).tiny
        return jnp.where(
            self.is_constant, 0, self.table.running.at(self.point(jnp.asarray(nearest, dtype), True)).above
        )


class Operand(Pytree):
    """One side of a comparison, as a mixture of continuous and discrete parts.

    Attributes:
        support: The least and the greatest value.
        status: The status that every result from this side inherits.
    """

    parts: tuple[Continuous | DiscreteDistribution, ...] = subtree()
    weights: Array = subtree()
    support: Array = subtree()
    status: Array = subtree()

    @staticmethod
    def whole(part: Continuous | DiscreteDistribution, support: Array, status: Any = 0) -> "Operand":
        """An operand of a single part."""
        return Operand((part,), jnp.ones(1, support.dtype), support, jnp.asarray(status, jnp.int32))

    @property
    def tables(self) -> list[LineTable]:
        """The tables of its continuous parts."""
        return [part.table for part in self.parts if isinstance(part, Continuous)]

    @property
    def is_positive(self) -> bool:
        """Whether it is known, before any tracing, to be continuous and to have no negative value."""
        return all(isinstance(part, Continuous) and not part.link.is_signed for part in self.parts)


@functools.singledispatch
def operand_of(distribution: Any, quick: bool) -> Operand:
    """A target's distribution as an operand. A ``quick`` table has one panel."""
    raise ValueError(f"a {type(distribution).__name__} cannot be compared")


@operand_of.register
def _of_atoms(distribution: DiscreteDistribution, quick: bool) -> Operand:
    values, weights = distribution.law.values, distribution.law.weights
    kind = SmoothedSample if isinstance(distribution, SmoothedSample) else DiscreteDistribution
    support = jnp.stack([jnp.where(weights > 0, values, jnp.inf).min(), jnp.where(weights > 0, values, -jnp.inf).max()])
    failed = flag(jnp.isnan(values).any(), Status.NOT_CONVERGED)
    status = worst(failed, flag(isinstance(distribution, PointSample), Status.QUASI_RANDOM))
    return Operand.whole(kind(distribution.law, distribution.transform), support, status)


@operand_of.register
def _of_lattice(distribution: LatticeDistribution, quick: bool) -> Operand:
    return _of_atoms(PointSample.of_values(distribution.values), quick)


@operand_of.register
def _of_closed_form(distribution: TargetDistribution, quick: bool) -> Operand:
    kind = _TransformedChance if distribution.transform.ceiling() == 1 else _Transformed
    link = kind(distribution.transform, distribution.factor)
    direction = jnp.asarray(distribution.transform.direction(), distribution.law.bounds()[0].dtype)

    def part(law: LogScaleDistribution) -> Continuous | DiscreteDistribution:
        if isinstance(law, Atoms):
            return DiscreteDistribution.weighted(
                distribution.factor * distribution.transform.at(law.values), law.weights
            )
        (peaks, widths), bounds = law.peaks_and_widths(), jnp.stack(law.bounds())
        sign = jax.lax.stop_gradient(direction)
        peaks, bounds = sign * peaks, jnp.where(sign > 0, bounds, -bounds[::-1])
        kernel, precision = Partial(_reflected, law.log_kernel(), sign), by_precision(peaks, _CLOSED_FORM, _FLOAT32)
        table = from_density(kernel, peaks, widths, bounds, precision, quick=quick)
        return Continuous(table, link, distribution.constant, link.value(peaks[0]))

    weights, laws = zip(*_with_atoms_apart(distribution.law, jnp.ones_like(direction)), strict=True)
    support = jax.lax.stop_gradient(link).value(
        jnp.sort(jax.lax.stop_gradient(direction * jnp.stack(distribution.law.bounds())))
    )
    return Operand(tuple(map(part, laws)), jnp.stack(weights), support, jnp.int32(0))


@operand_of.register
def _of_quadrature(distribution: QuadratureDistribution, quick: bool) -> Operand:
    near, support = distribution.near_peak(), distribution.support()
    refined = _REFINED_LINE if distribution.quantity.is_outer else _REFINED_PLANE
    tabulation = by_precision(near, refined if distribution.quadrature.is_adaptive else _FIXED, _IN_FLOAT32)
    levels = np.sort(np.array([0, *tabulation.levels, *np.negative(tabulation.levels)], near.dtype))
    projection, points, status = distribution.projection(jnp.asarray(levels))
    left, centre, right = points[np.isin(levels, (-4, 0, 4))]
    is_constant, precision = (jnp.abs(near) >= farthest(near)).all(), tabulation.precision
    fixed, has_no_table = jax.lax.stop_gradient(projection), is_constant
    if distribution.may_be_infinite:
        # No finer rule would find a table for mass at infinity, so this status ends the search.
        is_endless = (status == 0) & (
            fixed.tails(jnp.full_like(centre, farthest(near) / 10)).above > precision.absolute
        )
        status, has_no_table = worst(status, flag(is_endless, Status.UNKNOWN_TAIL)), is_constant | is_endless
    centre, width = jnp.where(has_no_table, 0, centre), jnp.where(has_no_table, 1, (right - left) / 4)
    tails = Partial(_tails_unless, has_no_table, stop_gradient_unless(~has_no_table, projection))
    table = from_tails(tails, centre, width, support, precision, quick=quick)

    checked = centre + width * np.linspace(-3, 3, 7, dtype=near.dtype)
    errors = jax.lax.map(lambda y: fixed.errors(y)[0][:2].sum(-1).min(), checked)
    holds = is_constant | precision.allows(errors.max() + fixed.disorder(), jnp.ones_like(centre))
    table = table.replace(error=jnp.where(holds & (status == 0), table.error, jnp.nan))
    link, constant = distribution.link, distribution.link.value(near[1] * jnp.inf)
    values = jax.lax.stop_gradient(jnp.where(is_constant, constant, link.value(support)))
    return Operand.whole(Continuous(table, link, is_constant, values[0]), values, status)


def _tails_unless(has_no_table: Array, projection: Projection, y: Array) -> TailMasses:
    """Where there is no law to tabulate, as for a constant, any other will do."""
    below, above = jax.nn.sigmoid(jnp.stack([y, -y]))
    return jax.tree.map(
        functools.partial(jnp.where, has_no_table), TailMasses(below, above, below * above), projection.tails(y)
    )


def _with_atoms_apart(law: LogScaleDistribution, weight: Array) -> list[tuple[Array, LogScaleDistribution]]:
    if not isinstance(law, Mixed):
        return [(weight, law)]
    parts = [pair for own in zip(law.parts, weight * law.weights, strict=True) for pair in _with_atoms_apart(*own)]
    return parts if any(isinstance(part, Atoms) for _, part in parts) else [(weight, law)]


def _reflected(log_kernel: Any, sign: Array, point: Array) -> Array:
    return log_kernel(sign * point)


class _Transformed(Link):
    """A transform as a link: of ``u``, or of ``-u`` if it falls."""

    transform: Transform
    factor: Array | float

    def _sign(self) -> Array | float:
        return jax.lax.stop_gradient(self.transform.direction())

    def log_value(self, y: Array) -> Array:
        far = by_precision(y, 1e30, 1e20)
        return self.transform.log_value(self._sign() * jnp.clip(y, -far, far)) + safe_log(self.factor)

    def inverse(self, x: Array) -> Array:
        return self.inverse_of_log(safe_log(jnp.maximum(x, 0)))

    def inverse_of_log(self, log: Array) -> Array:
        log, ceiling = log - safe_log(self.factor), np.log(self.transform.ceiling()).item()
        inside = (log > -jnp.inf) & (log < ceiling)
        point = self._sign() * self.transform.inverse_of_log(jnp.where(inside, log, -1))
        return jnp.where(inside, point, jnp.where(log >= ceiling, jnp.inf, jax.lax.stop_gradient(log)))


class _TransformedChance(_Transformed):
    is_bounded = True
