"""The law of one part of a dictionary of priors, on panels of Gauss nodes.

A search differentiates it twice, inside an integral over another part. So its panels are fixed in number and placed
without derivatives, and all that is differentiated is plain sums. A finer quadrature checks the result.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.polynomial import legendre

from jaxcensor._analyses.elicitation.families import is_on_whole_line
from jaxcensor._models.axis import Axis
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.parameters import REAL
from jaxcensor._models.quadrature.parameter_plane import pointwise
from jaxcensor._numerics import loops
from jaxcensor._numerics.elementary import by_precision, safe_log
from jaxcensor._numerics.pytree import Pytree, static
from jaxcensor._numerics.roots import solve

# The distances at which a density is probed, on each side of a point.
_LADDER = np.array([[-1.0], [1.0]]) * 2 ** np.arange(-24, 50, 0.5)
_CLIMBS = 12
# In ``arcsinh`` of the distance in widths: how far the panels would reach if all were as fine as those at the peak.
_BULK = 3.5


class PanelCounts(NamedTuple):
    """The size of a quadrature: the panels on each side of a peak, and the nodes in each panel."""

    panels: int
    nodes: int


class Outline(NamedTuple):
    """The peaks of a density, their widths, its greatest logarithm, and its fall from that along each ladder."""

    peaks: Array
    widths: Array
    top: Array
    steps: Array
    falls: Array


def log_density(axis: Axis, x: Array) -> Array:
    """The log-density at points of an axis, elementwise; ``-inf`` where it cannot be computed."""
    logs = pointwise(lambda x: axis.at(x)[1], x).astype(x.dtype)
    return jnp.where(jnp.isfinite(logs), logs, -jnp.inf)


def value_at(axis: Axis, x: Array) -> Array:
    """The parameter at the points of an axis."""
    return axis.value(axis.squeezed(x)[0])


def outline_of(axis: Axis, dtype: Any) -> Outline:
    """Climb to each peak, with no derivative and at any scale."""
    axis = jax.lax.stop_gradient(axis)
    part: Any = axis.part
    guess, unit = jnp.zeros((), dtype), jnp.ones((), dtype)
    if isinstance(part, RatePrior):
        guess = axis.domain.unconstrain(jnp.exp(jnp.ravel(jnp.asarray(part.log_peaks(), dtype))[0]))
    elif is_on_whole_line(part):
        guess = axis.domain.unconstrain(jnp.asarray(part.distribution.loc, dtype))
        unit = unit * (part.distribution.scale if axis.domain[:2] == REAL[:2] else 1)
    steps = unit * _LADDER.astype(dtype)

    def climb(_: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        point = state[0]
        logs = log_density(axis, point + jnp.append(steps, 0))
        here, logs = logs[-1], logs[:-1].reshape(steps.shape)
        # It stays on this side of a valley, so that each component of a mixture keeps a peak of its own.
        valley = jnp.where(logs < here - 0.1, jnp.abs(steps), jnp.inf).min(-1, keepdims=True)
        near = jnp.where(jnp.abs(steps) < valley, logs, -jnp.inf)
        return point + jnp.where(near.max() > here, steps.ravel()[jnp.argmax(near)], 0), point, here, logs

    def from_start(start: Array) -> tuple[Array, ...]:
        return loops.fori_loop(0, _CLIMBS, climb, (start, start, start, steps))[1:]

    peaks, heights, logs = jax.vmap(from_start)(axis.starts(jnp.where(jnp.isfinite(guess), guess, 0)))
    drops = heights[:, None, None] - logs
    widths = jnp.where(drops > 0.5, jnp.abs(steps) / jnp.sqrt(2 * jnp.clip(drops, 0.5, 2)), jnp.inf).min((1, 2))
    return Outline(peaks, widths, heights.max(), steps, heights.max() - logs)


class PartTable(Pytree):
    """One part's prior, tabulated on an ``Axis``. As in a posterior, it is truncated to the parameter's domain.

    Attributes:
        lost: Roughly the mass beyond the outermost edges.
    """

    axis: Axis
    edges: Array
    peaks: Array
    width: Array
    top: Array
    lost: Array
    nodes: int = static()

    @staticmethod
    def of(axis: Axis, outline: Outline, rule: PanelCounts, fall: float) -> "PartTable":
        """A table whose panels reach out to where the log-density has dropped by ``fall``."""
        peaks, widths, top, steps, falls = outline
        rungs = jnp.arange(steps.shape[-1])
        last = jnp.where(falls < fall, rungs, 0).max(-1, keepdims=True)
        reach = jnp.where(rungs <= last + 1, jnp.abs(steps), 0).max(-1, keepdims=True)
        span = jnp.arcsinh(reach / widths[:, None, None])
        share, bulk = np.linspace(0, 1, rule.panels + 1, dtype=top.dtype)[1:], jnp.minimum(span, _BULK)
        offsets = jnp.sign(steps[:, :1]) * widths[:, None, None] * jnp.sinh(bulk * share + (span - bulk) * share**3)
        edges = jnp.sort(jnp.append(peaks[:, None, None] + offsets, peaks))
        # A density that stops short of its fall, as at an overflow, may have mass beyond.
        ends = jnp.where((rungs <= last + 1) & (falls < jnp.inf), rungs, 0).max(-1, keepdims=True)
        lost = jnp.where(rungs == ends, jnp.exp(-falls) * jnp.abs(steps), 0).sum() / (10 * widths.max())
        return PartTable(axis, edges, peaks, widths.max(), top, lost, rule.nodes)

    def split_at(self, points: Array) -> "PartTable":
        """The same law with further edges. A point that is NaN adds an empty panel."""
        points = jnp.where(jnp.isnan(points), self.edges[0], jax.lax.stop_gradient(points))
        return self.replace(edges=jnp.sort(jnp.append(self.edges, points)))

    def _gauss(self, start: Array, end: Array) -> tuple[Array, Array, Array]:
        """The nodes of some panels on a new last axis, the density there over its greatest, and their weights."""
        nodes, weights = (x.astype(start.dtype) for x in legendre.leggauss(self.nodes))
        half = (end - start)[..., None] / 2
        x = start[..., None] + half * (nodes + 1)
        density = jnp.exp(log_density(self.axis, x) - self.top)
        return x, density, density * half / self.width * weights

    def weighted_nodes(self) -> tuple[Array, Array, Array]:
        """All nodes in order; their weights, which add up to 1; and the mass in a unit of log-distance at each."""
        x, density, weights = map(jnp.ravel, self._gauss(self.edges[:-1], self.edges[1:]))
        total = weights.sum()
        return x, weights / total, density * jnp.hypot(1, (x - self.peaks[0]) / self.width) / total

    def masses(self) -> Array:
        """The mass of each panel."""
        return self.weighted_nodes()[1].reshape(-1, self.nodes).sum(-1)

    def tails(self, x: Array) -> Array:
        """The masses below and above a point."""
        edges, places = self.edges, jnp.arange(len(self.edges) - 1)
        x = jnp.where(x <= edges[0], edges[0], jnp.where(x >= edges[-1], edges[-1], x))
        place = (edges[1:-1] <= x).sum()
        whole = self._gauss(edges[:-1], edges[1:])[2].sum(-1)
        cut = self._gauss(jnp.stack([edges[place], x]), jnp.stack([x, edges[place + 1]]))[2].sum(-1)
        return (jnp.where(jnp.stack([places < place, places > place]), whole, 0).sum(-1) + cut) / whole.sum()

    def log_tails(self, value: Array) -> tuple[Array, Array]:
        """The logs of ``tails`` at a value of the parameter, and an error bound for a tail too small to tabulate.

        The density stands in for such a tail, as a search needs a slope that leads back.
        """
        x = self.axis.unsqueezed(self.axis.domain.unconstrain(value))[0]
        tails, least = self.tails(x), by_precision(x, 1e-35, 1e-13)
        rough = jnp.minimum(log_density(self.axis, x) - self.top, math.log(least) / 2)
        return jnp.where(tails < least, rough, safe_log(tails)), jnp.where(tails.min() < least, least**0.5, 0)

    def entropy(self) -> Array:
        """The differential entropy of the parameter."""
        x, _, weights = self._gauss(self.edges[:-1], self.edges[1:])
        log_mass = self.top + jnp.log(weights.sum() * self.width)
        return log_mass - jnp.where(weights > 0, weights * _log_height(self.axis, x), 0).sum() / weights.sum()

    def mode(self) -> Array:
        """Where the parameter's own density is highest; NaN if that is at an end of its range."""
        x = jax.lax.stop_gradient(self.weighted_nodes()[0])
        best = jnp.argmax(_log_height(jax.lax.stop_gradient(self.axis), x))
        start, end = x[jnp.maximum(best - 1, 0)], x[jnp.minimum(best + 1, len(x) - 1)]
        share = solve(Partial(_descent, self.axis, start, end - start), jnp.full_like(start, 0.5), 0.0, 1.0)
        # Near an end the density may be level but for rounding.
        is_inside = (share > 0) & (share < 1) & (log_density(self.axis, start) > self.top - 20)
        return jnp.where(is_inside, value_at(self.axis, start + share * (end - start)), jnp.nan)


def _log_height(axis: Axis, x: Array) -> Array:
    """The log-density of the parameter itself."""
    z, log_slope = axis.squeezed(x)
    return log_density(axis, x) - log_slope - axis.domain.constrain(z)[1]


def _descent(axis: Axis, start: Array, length: Array, share: Array) -> Array:
    return -jax.jvp(Partial(_log_height, axis), (start + share * length,), (length,))[1]
