"""Fixed quasi-random points that stand for the posterior of a series. They move smoothly with its data and priors.

Each coordinate of a Sobol point is the level of one variable of one cause. In normal scores the map from the levels to
the variables is smooth, so a quick rule finds it on a small grid and interpolates.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcensor._models.exact_posterior import ExactPosterior
from jaxcensor._models.quadrature.joint import QuadraturePosterior
from jaxcensor._models.rate_model import Coordinate
from jaxcensor._models.series.components import AtRate, Component, OnPlane
from jaxcensor._models.series.system import System
from jaxcensor._numerics.batching import float_type, map_in_chunks
from jaxcensor._numerics.plane.adaptive import section_law
from jaxcensor._numerics.plane.quadrature import Outer, Quadrature, outer_law
from jaxcensor._numerics.plane.question import Question, tolerance
from jaxcensor._numerics.plane.table import ADAPTIVE
from jaxcensor._numerics.pytree import Pytree, static, subtree

_AT_ONCE = 2048
# The most that interpolation may move the levels of the points, on average.
_MOST_ERROR = 1e-4


class PointRule(NamedTuple):
    """The number of points, the causes' quadrature rule, and the size of the interpolation grid (0 for none)."""

    size: int
    quadrature: str
    grid: int


@functools.cache
def _places(size: int, dimensions: int) -> np.ndarray:
    """For each dimension, the place of each point among ``size`` even levels."""
    from scipy.stats import qmc

    places = (qmc.Sobol(dimensions, scramble=False).random(size).T * size).astype(np.int32)
    # Without a digital shift, the first point would be the lowest in every dimension at once.
    shifts = np.sqrt(np.arange(2, dimensions + 2) ** 3 + 0.5) % 1 * size
    return places ^ shifts.astype(np.int32)[:, None]


class _Levels(NamedTuple):
    """The probability levels of the points in one dimension."""

    rule: PointRule
    places: np.ndarray
    dtype: Any

    def log_odds(self) -> Array:
        return self._constant(np.log((self.places + 0.5) / (self.rule.size - self.places - 0.5)))

    def _constant(self, values: np.ndarray) -> Array:
        """An array that XLA does not constant-fold, which it would do slowly as it compiles."""
        return jax.lax.optimization_barrier(jnp.asarray(values, self.dtype if values.dtype.kind == "f" else jnp.int32))

    def _scores(self) -> tuple[np.ndarray, np.ndarray]:
        """The normal scores of the points, and those of the grid."""
        from scipy import special

        scores = special.ndtri((self.places + 0.5) / self.rule.size)
        return scores, np.linspace(scores.min(), scores.max(), self.rule.grid)

    def grid(self) -> Array:
        """The log-odds at which the map is found."""
        from scipy import special

        return jnp.asarray(special.log_ndtr(grid := self._scores()[1]) - special.log_ndtr(-grid), self.dtype)

    def stencil(self) -> tuple[Array, Array]:
        """For each point, as a row: four places on the grid, and their weights in a cubic."""
        scores, grid = self._scores()
        at = (scores - grid[0]) / (grid[1] - grid[0])
        places = np.clip(at.astype(int) - 1, 0, len(grid) - 4)[:, None] + np.arange(4)
        gaps = at[:, None] - places
        weights = np.stack([np.delete(gaps, k, 1).prod(1) for k in range(4)], 1) / np.array([-6, 2, -2, 6])
        return self._constant(places), self._constant(weights)

    def masses(self) -> np.ndarray:
        """The share of the points about each score of the grid."""
        heights = np.exp(-(self._scores()[1] ** 2) / 2)
        return (heights / heights.sum()).astype(self.dtype)


def _error(values: Array, steps: Array, masses: np.ndarray) -> Array:
    """About how far cubics along the last axis move a level. ``steps`` is the change in a value from score to score."""
    return (jnp.abs(jnp.diff(values, 4)) / 40 / jnp.abs(steps[..., 2:-2]) * masses[2:-2] ** 2).sum(-1)


def _steps(values: Array) -> Array:
    return jnp.asarray(jnp.gradient(values, axis=-1))


def _quantiles(quantiles: Callable[[Array], Array], levels: _Levels) -> Array:
    """The quantiles of one variable at the levels of the points; NaN if the grid does not resolve them."""
    if not levels.rule.grid:
        return jax.lax.map(quantiles, levels.log_odds().reshape(-1, min(_AT_ONCE, levels.rule.size))).ravel()
    values, (places, weights) = quantiles(levels.grid()), levels.stencil()
    holds = _error(values, _steps(values), levels.masses()) < _MOST_ERROR
    return jnp.where(holds, (values[places] * weights).sum(-1), jnp.nan)


def _on_plane(quadrature: Quadrature, outer: _Levels, inner: _Levels | None) -> tuple[Array, Array]:
    """Both variables of the points of a plane."""
    if not outer.rule.grid:
        return quadrature.transport(jnp.stack([outer.log_odds(), (inner or outer).log_odds()], -1))[1:]
    answer, is_improper = quadrature.ask(Question(Outer(), locate=Partial(outer_law)), 1)
    grid = jnp.where(answer.is_located & ~is_improper, jax.vmap(answer.located.quantile)(outer.grid()), jnp.nan)
    v = _quantiles(lambda _: grid, outer)
    if inner is None:
        return v, jnp.zeros_like(v)

    def along(v: Array) -> Array:
        _, law, error = section_law(quadrature.plane, v, ADAPTIVE)
        return jnp.where(error < 100 * tolerance(error), jax.vmap(law.quantile)(inner.grid()), jnp.nan)

    if quadrature.plane.is_separable:
        return v, _quantiles(lambda _: along(quadrature.peak.outer.point), inner)
    table, masses = jax.vmap(along)(grid), outer.masses()
    (rows, down), (columns, across), steps = outer.stencil(), inner.stencil(), _steps(table)
    x = (table[rows[:, :, None], columns[:, None, :]] * down[:, :, None] * across[:, None, :]).sum((1, 2))
    sideways = (jnp.abs(jnp.diff(table, 4, 0)) / 40 / steps[2:-2] * masses[2:-2, None] * masses**2).sum()
    return v, jnp.where((_error(table, steps, masses) * masses).sum() + sideways < _MOST_ERROR, x, jnp.nan)


class PointSet(Pytree, abc.ABC):
    """Points of the posterior. Each cause has a plane and the points' two variables on it, or their log rates."""

    laws: tuple[Any, ...] = subtree()
    planes: tuple[Any, ...] = subtree()
    variables: tuple[Any, ...] = subtree()

    @property
    def dimensions(self) -> int:
        """How many parameters there are."""
        return sum(len(law.parameters) for law in self.laws)

    @abc.abstractmethod
    def further(self, quantiles: Callable[[Array], Array]) -> Array:
        """One more variable, independent of the parameters, from its quantiles at a vector of log-odds."""

    def each(self, function: Callable[..., Array], *columns: Array) -> Array:
        """A function of the system at each point, and of its number in any further columns."""

        def component(law: Any, plane: Any, own: Any) -> Component:
            return AtRate(law, own) if plane is None else OnPlane(law, plane, plane.section(own[0]).place, own[1])

        def one(row: tuple[Any, Any]) -> Array:
            return function(System(tuple(map(component, self.laws, self.planes, row[0]))), *row[1])

        return map_in_chunks(one, (self.variables, columns), _AT_ONCE)


class Points(PointSet):
    """The quasi-random points of a ``PointRule``, which have equal weights."""

    rule: PointRule = static()

    @staticmethod
    def of(parts: list[ExactPosterior], rule: PointRule) -> "Points":
        """From the posteriors of the causes."""
        dimensions, dtype = sum(len(part.model.parameters) for part in parts), float_type(parts)
        levels = (_Levels(rule, places, dtype) for places in _places(rule.size, dimensions))
        planes, variables = [], []
        for part in parts:
            if isinstance(joint := part.joint(), QuadraturePosterior):
                plane = (quadrature := joint.quadrature()).plane
                found: Any = _on_plane(quadrature, next(levels), None if plane.is_line else next(levels))
            else:
                plane, found = None, _quantiles(joint.law(Coordinate("rate")).quantile, next(levels))
            planes.append(plane)
            variables.append(found)
        return Points(tuple(part.model for part in parts), tuple(planes), tuple(variables), rule)

    def is_sound(self) -> Array:
        """Whether every point was found."""
        return ~jnp.isnan(jnp.stack(jax.tree.leaves(self.variables))).any()

    def further(self, quantiles: Callable[[Array], Array]) -> Array:
        places = _places(self.rule.size, self.dimensions + 1)[-1]
        return _quantiles(quantiles, _Levels(self.rule._replace(grid=65), places, float_type(self)))
