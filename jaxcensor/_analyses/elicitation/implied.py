"""The law that independent parts imply for a target: its tails and its moments, each with a bound on what was lost."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._analyses.elicitation.keys import Keys
from jaxcensor._analyses.elicitation.part_table import PartTable, value_at
from jaxcensor._core.targets import Incidence, Lifetime, Named, Reliability, Target
from jaxcensor._numerics import loops
from jaxcensor._numerics.elementary import safe_log
from jaxcensor._numerics.pytree import Pytree, static
from jaxcensor._numerics.roots import solve

# Logs of a cumulative hazard, between which a reliability is smooth however steep it is in the parameters.
_HAZARD_LEVELS = (-24, -16, -11, -7.5, -5, -3.5, -2.5, -1.5, -0.5, 0.5, 1.25, 2, 2.75, 3.5)

# A function of one point on each axis, the outer one first.
Integrand = Callable[..., Array]


class Implied(Pytree):
    """A target, and the tables of the one or two keys that it reads."""

    keys: Keys
    target: Target
    tables: Any
    names: tuple[str, ...] = static()

    def quantity(self, *points: Array) -> Array:
        """The target on the scale of its link, at a point on each axis."""
        values = {name: value_at(table.axis, x) for name, table, x in zip(self.names, self.tables, points, strict=True)}
        return self.keys.quantity(self.target, values)

    def value(self, *points: Array) -> Array:
        """The target itself."""
        return self.keys.link_of(self.target).value(self.quantity(*points))

    def log_tails(self, value: Array) -> tuple[Array, Array]:
        """The logs of the masses below and above a value, and the mass that may be on the wrong side."""
        first, lost = self.tables[0], sum(table.lost for table in self.tables)
        if self.keys.key_of(self.target) is not None:
            logs, unknown = first.log_tails(value)
            return logs, lost + unknown
        if isinstance(self.target, Lifetime):
            tails, unknown = self.replace(target=Incidence(value))._chances()  # noqa: SLF001
        elif len(self.tables) == 1:
            tails, unknown = _tails_along(first, Partial(Implied.quantity, self), self._level(value))
        else:
            tails, unknown = self._tails_on_plane(self._level(value))
        return safe_log(tails), lost + unknown

    def _level(self, value: Array) -> Array:
        return self.keys.link_of(self.target).inverse(value)

    def _tails_on_plane(self, level: Array) -> tuple[Array, Array]:
        """The mean of the inner tails. An outer panel ends wherever the contour passes an inner edge, so that the
        step in those tails is resolved however narrow the inner part is."""
        (outer, inner), (fixed, fixed_level) = self.tables, jax.lax.stop_gradient((self, level))

        def passes(x: Array) -> tuple[Array, Array]:
            along = Partial(_transposed, fixed, x)
            values = jax.vmap(along)(outer.edges)
            changes = _changes(values, fixed_level)
            ends = jnp.stack([jnp.argmax(changes), len(changes) - 1 - jnp.argmax(changes[::-1])])
            return jax.vmap(lambda place: _crossing(along, outer.edges, values, fixed_level, place))(ends), values

        points, grid = jax.vmap(passes)(inner.edges)
        nodes, weights, _ = outer.split_at(points).weighted_nodes()
        tails, unknown = jax.vmap(lambda v: _tails_along(inner, Partial(Implied.quantity, self, v), level))(nodes)
        # If the inner part has no say, the derivative in the level is all in a jump that this sum does not see.
        has_say = (jnp.abs(grid - grid[len(grid) // 2]) > 100 * jnp.finfo(grid.dtype).eps * jnp.abs(grid)).any()
        return (weights[:, None] * tails).sum(0), jnp.where(has_say, (weights * unknown).sum(), 1)

    def _chances(self) -> tuple[Array, Array]:
        """The means of an ``Incidence`` and of its complement, and the mass on which it has no value."""

        def chances(*points: Array) -> Array:
            log_hazard = self.quantity(*points)
            hazard = jnp.exp(jnp.where(jnp.abs(log_hazard) < 80, log_hazard, 80 * jnp.sign(log_hazard)))
            known = jnp.stack([-jnp.expm1(-hazard), jnp.exp(-hazard), jnp.zeros_like(hazard)])
            return jnp.where(jnp.isnan(hazard), jnp.asarray([0, 0, 1], hazard.dtype), known)

        means = self._integrate(chances, lambda table, values: (table.weighted_nodes()[1][:, None] * values).sum(0))
        return means[:2], means[2]

    def _integrate(self, function: Integrand, add: Callable[[PartTable, Array], Array], *given: Array) -> Array:
        """Nested sums of a vector over the axes that are not given. ``add`` sums its values at a table's nodes."""
        if len(given) == len(self.tables):
            return function(*given)
        table, *rest = self.tables[len(given) :]
        if isinstance(self.target, Reliability | Incidence):
            fixed, sign = jax.lax.stop_gradient(self), 1 if isinstance(self.target, Incidence) else -1
            table = _split_by_hazard(table, lambda x: sign * fixed.quantity(*given, x, *(t.peaks[0] for t in rest)))
        return add(table, jax.vmap(lambda x: self._integrate(function, add, *given, x))(table.weighted_nodes()[0]))

    def _expect(self, function: Integrand) -> tuple[Array, Array]:
        """The mean of a function whose values are about 1 at the peak, and the relative size of what was cut."""

        def with_size(*points: Array) -> Array:
            value = function(*points)
            return jnp.stack([value, jnp.abs(value), jnp.zeros_like(value)])

        mean, size, cut = self._integrate(with_size, _sum_outward)
        return mean, cut / size

    def moment(self, *, central: bool) -> tuple[Array, Array]:
        """The mean, or else the standard deviation; and the relative size of its integrand where it was cut."""
        is_lifetime = isinstance(self.target, Lifetime)
        own = self.replace(target=Named("mean_life")) if is_lifetime else self
        near = lambda side: own.value(*(table.peaks[0] + side * table.width for table in self.tables))
        sizes = jax.lax.stop_gradient(jnp.abs(jax.vmap(near)(jnp.asarray([-1, 0, 1], self.tables[0].top.dtype))))
        unit = jnp.where(sizes < jnp.inf, sizes, 0).max()
        unit = jnp.where(unit > 0, unit, 1)
        mean, cut = own._expect(lambda *points: own.value(*points) / unit)  # noqa: SLF001
        if not central:
            return unit * mean, cut

        def square(*points: Array) -> Array:
            between = (own.value(*points) / unit - mean) ** 2
            if not is_lifetime:
                return between
            return between + jnp.exp(self.replace(target=Named("life_variance")).quantity(*points) - 2 * jnp.log(unit))

        variance, square_cut = own._expect(square)  # noqa: SLF001
        return unit * jnp.sqrt(variance), jnp.maximum(cut, square_cut)


def _transposed(implied: Implied, x: Array, v: Array) -> Array:
    return implied.quantity(v, x)


def _changes(values: Array, level: Array) -> Array:
    """For each panel, whether the values at its edges lie on both sides of a level."""
    return ((values[:-1] <= level) & (values[1:] > level)) | ((values[:-1] > level) & (values[1:] <= level))


def _share(values: Array, level: Array, place: Array) -> Array:
    """How far along a panel a straight line meets a level; NaN if the panel does not hold it."""
    share = (level - values[place]) / (values[place + 1] - values[place])
    return jnp.where(_changes(values, level)[place], jnp.where((share > 0) & (share < 1), share, 0.5), jnp.nan)


def _crossing(function: Integrand, edges: Array, values: Array, level: Array, place: Array) -> Array:
    """Where a function meets a level in one panel, or NaN."""
    start, length = edges[place], edges[place + 1] - edges[place]
    direction = jnp.where(values[place] <= level, 1, -1).astype(start.dtype)
    first = jax.lax.stop_gradient(_share(values, level, place))
    return start + length * solve(Partial(_excess, function, level, direction, start, length), first, 0.0, 1.0)


def _excess(function: Integrand, level: Array, direction: Array, start: Array, length: Array, share: Array) -> Array:
    return direction * (function(start + share * length) - level)


def _tails_along(table: PartTable, function: Integrand, level: Array) -> tuple[Array, Array]:
    """The masses where a monotone function is below and above a level, and that where it is unknown or turns back."""
    edges = table.edges
    values = jax.vmap(jax.lax.stop_gradient(function))(edges)
    changes, masses, is_below, is_known = _changes(values, level), table.masses(), values <= level, ~jnp.isnan(values)
    # Rounding can make further crossings far out, so the one that counts is the one amid the most mass.
    place = jnp.argmax(jnp.where(changes, masses, -1))
    point = _crossing(function, edges, values, level, place)
    is_found = ~jnp.isnan(point)
    starts_below = is_below[jnp.where(is_found, place, jnp.argmax(masses))]
    tails = table.tails(jnp.where(is_found, point, edges[-1]))
    is_wrong = ~is_known | (is_below != (starts_below ^ (is_found & (jnp.arange(len(edges)) > place))))
    return jnp.where(starts_below, tails, tails[::-1]), jnp.where(is_wrong[:-1] | is_wrong[1:], masses, 0).sum()


def _split_by_hazard(table: PartTable, log_hazard: Integrand) -> PartTable:
    """A table with edges near where a cumulative hazard passes each level. Each turn places them more closely."""
    levels = jnp.asarray(_HAZARD_LEVELS, table.top.dtype)

    def place(_: Array, points: Array) -> Array:
        edges = table.split_at(points).edges
        values = jax.vmap(log_hazard)(edges)

        def point(level: Array) -> Array:
            panel = jnp.argmax(_changes(values, level))
            return edges[panel] + (edges[panel + 1] - edges[panel]) * _share(values, level, panel)

        return jax.lax.stop_gradient(jax.vmap(point)(levels))

    return table.split_at(loops.fori_loop(0, 3, place, jnp.full_like(levels, jnp.nan)))


def _sum_outward(table: PartTable, rows: Array) -> Array:
    """Sum rows of a value, its size and what was cut from it, out to where the integrand is least on each side.

    That is the rule for the moments of a posterior, whose integrands may rise again where there is next to no mass.
    """
    x, weights, heights = table.weighted_nodes()
    size, places = jax.lax.stop_gradient(rows[:, 1]), jnp.arange(len(x))
    is_known = jnp.isfinite(size) | (weights == 0)
    # With a floor, a zero of the function is not taken for the end.
    integrand = jax.lax.stop_gradient(heights) * (size + 1e-3 * size[jnp.argmax(weights)])
    ends = []
    for distance in (table.peaks.min() - x, x - table.peaks.max()):
        reach = jnp.where((distance > 0) & ~is_known, distance, jnp.inf).min()
        candidates = jnp.where((distance > 0) & (distance < reach) & (heights > 0), integrand, jnp.inf)
        candidates = jnp.where(jnp.isnan(candidates), jnp.inf, candidates)
        ends.append((jnp.argmin(candidates), candidates.min()))
    (first, left), (last, right) = ends
    is_kept = (places >= first) & (places <= last) & (weights > 0)
    sums = jnp.where(is_kept[:, None], weights[:, None] * rows, 0).sum(0)
    return jnp.where(left + right < jnp.inf, sums + jnp.asarray([0, 0, 1], x.dtype) * (left + right), jnp.nan)
