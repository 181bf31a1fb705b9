"""The tails of a ratio or a difference at one point, for one part of each side.

With the result fixed, each value of the second side calls for one value of the first. So a tail is the mean, over the
second side, of a tail of the first. That needs an integral only where both laws vary, however their widths differ.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core.comparison.operands import Continuous
from jaxcensor._core.comparison.operations import Difference, Operation, Ratio
from jaxcensor._core.links import Link
from jaxcensor._core.target_distribution import DiscreteDistribution
from jaxcensor._numerics.elementary import where_finite
from jaxcensor._numerics.plane.line_table import Precision, resolve
from jaxcensor._numerics.plane.mesh import Mesh, panel_sums, sum_errors
from jaxcensor._numerics.pytree import Pytree, is_alike, static

Part = Continuous | DiscreteDistribution

# A whole integral needs fewer nodes than a table does.
_QUICK_NODES = 56


class Estimate(NamedTuple):
    """The mass below a point, that above it and the density there, as a vector; and their errors."""

    values: Array
    errors: Array

    def mirrored(self, condition: Array) -> "Estimate":
        """With the two tails exchanged, where a condition holds."""
        return Estimate(*(jnp.where(condition, x[np.array([1, 0, 2])], x) for x in self))


class LevelSet(Pytree):
    """A level set of the operation: the pairs of values whose result is ``link.value(point)``."""

    operation: Operation
    link: Link
    point: Array
    in_logs: bool = static()

    def first_point(self, first: Continuous, mark: Array) -> Array:
        """The point of the first side that goes with a mark of the second."""
        return first.point(self.operation.first_mark(self.link, self.point, mark, self.in_logs), self.in_logs)

    def second_point(self, second: Continuous, mark: Array) -> Array:
        """The point of the second side that goes with a mark of the first."""
        return second.point(self.operation.second_mark(self.link, self.point, mark, self.in_logs), self.in_logs)

    @property
    def has_pole(self) -> bool:
        """Whether it is a ratio whose second side may be negative."""
        return isinstance(self.operation, Ratio) and not self.in_logs


@functools.partial(jax.jit, static_argnames=("precision", "for_density"))
def convolve(level: LevelSet, first: Part, second: Part, precision: Precision, for_density: bool) -> Estimate:
    """The tails and the density of the result at the level's point. The density is rough unless ``for_density``."""
    if isinstance(first, DiscreteDistribution) or isinstance(second, DiscreteDistribution):
        at = lambda point: _sum_over_atoms(level.replace(point=point), first, second)
        tails, slopes = jax.jvp(at, (level.point,), (jnp.ones_like(level.point),))
        values = jnp.append(tails, jnp.where(tails[0] < tails[1], slopes[0], -slopes[1]))
        return Estimate(values, jnp.zeros_like(values))
    integrate = functools.partial(_integrate, precision=precision, for_density=for_density)
    if level.has_pole and second.link.is_signed:
        halves = jax.lax.map(
            lambda sign: integrate(level, first, second, sign), jnp.asarray([1, -1], level.point.dtype)
        )
        return Estimate(*(x.sum(0) for x in halves))
    if not (isinstance(level.operation, Difference) and level.in_logs):
        return integrate(level, first, second, 1)
    # Over the larger of two positive values, the smaller would run into 0, where its density may be infinite.
    is_negative = level.point < 0
    level = level.replace(point=jnp.where(is_negative, -level.point, level.point))
    chosen = functools.partial(jax.tree.map, functools.partial(jnp.where, is_negative))
    if is_alike(first, second):
        return integrate(level, chosen(second, first), chosen(first, second), 1).mirrored(is_negative)
    return chosen(integrate(level, second, first, 1), integrate(level, first, second, 1)).mirrored(is_negative)


def _sum_over_atoms(level: LevelSet, first: Part, second: Part) -> Array:
    """Both tails, where either side is discrete."""
    if isinstance(first, Continuous):
        assert isinstance(second, DiscreteDistribution)

        def given(value: Array) -> Array:
            tails = jnp.stack(first.table.running.at(_guarded(LevelSet.first_point, level, first, value))[:2])
            return jnp.where(level.has_pole & (value < 0), tails[::-1], tails)

        return (second.law.weights[:, None] * jax.vmap(given)(second.law.values)).sum(0)
    if isinstance(second, Continuous):

        def given(value: Array) -> Array:
            cut = _guarded(LevelSet.second_point, level, second, value)
            signs = (1, -1) if level.has_pole and second.link.is_signed else (1,)
            return jnp.stack([_outside(level, second, sign, jnp.stack([cut, cut]))[1] for sign in signs]).sum(0)

        return (first.law.weights[:, None] * jax.vmap(given)(first.law.values)).sum(0)
    results = level.operation(first.law.values[:, None], second.law.values[None])
    is_below, weights = (
        level.link.inverse(results) <= level.point,
        first.law.weights[:, None] * second.law.weights[None],
    )
    return jnp.stack([jnp.where(side, weights, 0).sum() for side in (is_below, ~is_below)])


def _guarded(function: object, *arguments: object) -> Array:
    """A function whose last argument is a scalar, with no derivative where it is infinite."""
    return where_finite(Partial(function, *arguments[:-1]), arguments[-1])  # type: ignore[arg-type]


def _first_of_second(level: LevelSet, first: Continuous, second: Continuous, point: Array) -> Array:
    return level.first_point(first, second.mark(point, level.in_logs))


def _second_of_first(level: LevelSet, first: Continuous, second: Continuous, point: Array) -> Array:
    return level.second_point(second, first.mark(point, level.in_logs))


def _outside(level: LevelSet, second: Continuous, sign: Array | int, ends: Array) -> tuple[Array, Array]:
    """Clip an interval of the second side to its table and to one sign. Also gives the mass left out, for each tail."""
    lower, upper = whole = second.table.ends()
    if level.has_pole and second.link.is_signed:
        pole = jnp.clip(second.point(jnp.zeros_like(lower), False), lower, upper)
        lower, upper = whole = jnp.where(sign > 0, jnp.stack([pole, upper]), jnp.stack([lower, pole]))
    ends = jnp.where(ends < lower, lower, jnp.where(ends > upper, upper, ends))
    (below, above, _), is_cut = jax.vmap(second.table.running.at)(jnp.append(ends, whole)), ends != whole
    between = lambda low, high: jnp.where(below[high] < 0.5, below[high] - below[low], above[low] - above[high])
    masses = jnp.where(is_cut, jnp.stack([between(2, 0), between(1, 3)]), 0)
    # A larger second value gives a result below the level, unless the signs turn that round.
    is_turned = level.has_pole & ((sign > 0) != (level.point >= 0))
    return ends, jnp.where(is_turned, masses, masses[::-1])


def _integrate(
    level: LevelSet,
    first: Continuous,
    second: Continuous,
    sign: Array | int,
    *,
    precision: Precision,
    for_density: bool,
) -> Estimate:
    """The part of the tails and the density that comes from the second side's values of one sign."""
    images = jax.vmap(functools.partial(_guarded, _second_of_first, level, first, second))(first.table.ends())
    ends, outside = _outside(level, second, sign, jnp.where(images[0] > images[1], images[::-1], images))
    fixed_level, fixed_first, fixed_second, fixed_outside = jax.lax.stop_gradient((level, first, second, outside))
    own, other = fixed_second.table, fixed_first.table
    points = other.running.mesh.centre + other.running.mesh.scale / 3 * np.arange(-1, 2, dtype=ends.dtype)
    points = points if other.landmarks is None else jnp.append(points, other.landmarks)
    seen = jax.vmap(functools.partial(_second_of_first, fixed_level, fixed_first, fixed_second))(points)
    narrow = jnp.abs(seen[2] - seen[0]) / 2, own.running.mesh.scale / 3
    is_narrower = (narrow[0] < narrow[1]) & (narrow[0] > 0)
    centre, width = jnp.where(is_narrower, seen[1], own.running.mesh.centre), jnp.where(is_narrower, *narrow)
    landmarks = None if own.landmarks is None else jnp.append(own.landmarks, seen[3:])

    def judge(mesh: Mesh, values: Array) -> Array:
        totals = jnp.abs(panel_sums(values).sum(-1)) + jnp.append(fixed_outside, 0)
        return sum_errors(values) / precision.aim(totals)[:, None] * np.array([[1], [1], [for_density]], values.dtype)

    sample = Partial(_sample, level, first, second, sign)
    _, values = resolve(sample, judge, centre, width, ends, landmarks, _QUICK_NODES)
    errors = sum_errors(jax.lax.stop_gradient(values)).sum(-1)
    return Estimate(panel_sums(values).sum(-1) + jnp.append(outside, 0), errors)


def _sample(level: LevelSet, first: Continuous, second: Continuous, sign: Array | int, mesh: Mesh) -> Array:
    """The second side's density, times each tail of the first and times its density."""
    # A density may jump at the end of a panel, and its value within the panel is the one that counts.
    inset = jnp.minimum(32 * jnp.finfo(mesh.scale.dtype).eps * (8 + jnp.abs(mesh.centre) / mesh.scale), mesh.halves)
    inward = (np.eye(mesh.size)[0] - np.eye(mesh.size)[-1]).astype(inset.dtype)[None]
    points = mesh.points(mesh.positions() + jax.lax.stop_gradient(inset) * inward)

    def at(point: Array) -> Array:
        partner = lambda result: _guarded(_first_of_second, level.replace(point=result), first, second, point)
        own, slope = jax.jvp(partner, (level.point,), (jnp.ones_like(point),))
        below, above, density = first.table.running.at(own)
        tails = jnp.where(sign > 0, jnp.stack([below, above]), jnp.stack([above, below]))
        density = density * jnp.abs(jnp.where(density == 0, 0, slope))
        return second.table.running.at(point).density * jnp.append(tails, density)

    return jax.vmap(at, out_axes=1)(points.ravel()).reshape(3, *points.shape) * (mesh.stretches() * mesh.scale)[None]
