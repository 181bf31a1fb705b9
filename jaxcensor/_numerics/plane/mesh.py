"""Panels of Chebyshev nodes along a line, through a ``sinh`` map, and the running integral of values on them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.polynomial import chebyshev

from jaxcensor._numerics.elementary import by_precision, safe_log
from jaxcensor._numerics.pytree import Pytree, static
from jaxcensor._numerics.roots import find_root, implicit


class _Panel(NamedTuple):
    """The nodes on [-1, 1], and the matrices from values there to their running integral and a few coefficients."""

    nodes: np.ndarray
    running: np.ndarray
    middle_and_last: np.ndarray
    barycentric: np.ndarray


@functools.cache
def _panel(size: int, dtype: np.dtype) -> _Panel:
    nodes = chebyshev.chebpts2(size)
    to_coefficients = np.linalg.inv(chebyshev.chebvander(nodes, size - 1))
    running = chebyshev.chebval(nodes, chebyshev.chebint(to_coefficients, lbnd=-1))
    barycentric = (-1.0) ** np.arange(size) * np.where(np.abs(nodes) == 1, 0.5, 1)
    middle_and_last = np.concatenate([to_coefficients[size // 2 :][:3], to_coefficients[-3:]]).T
    return _Panel(*(x.astype(dtype) for x in (nodes, running, middle_and_last, barycentric)))


def panel_weights(values: Array) -> np.ndarray:
    """The Clenshaw-Curtis weights of the last axis."""
    return _panel(values.shape[-1], values.dtype).running[:, -1]


def panel_sums(values: Array) -> Array:
    """The integral over each panel."""
    return jnp.matmul(values, panel_weights(values), precision="highest")


def panel_slopes(values: Array) -> Array:
    """The derivative at the nodes, against each panel's own variable."""
    return jnp.matmul(values - values[..., :1], _slopes(values.shape[-1], values.dtype), precision="highest")


@functools.cache
def _slopes(size: int, dtype: np.dtype) -> np.ndarray:
    nodes = chebyshev.chebpts2(size)
    series = np.linalg.inv(chebyshev.chebvander(nodes, size - 1))
    return chebyshev.chebval(nodes, chebyshev.chebder(series)).astype(dtype)


def panel_errors(values: Array) -> Array:
    """About the most that a panel's running integral is off.

    Each term left out is divided by its degree. Where the coefficients fall slowly, as at a kink, many such add up.
    """
    middle, last = _middle_and_last(values)
    return last * (2 / values.shape[-1] + jnp.fmin(2 * last / middle, 0.5))


def upper_half(values: Array) -> Array:
    """The most that the upper half of its series adds to a panel's running integral. It bounds the error of noise."""
    terms = jnp.matmul(values, _upper_half(values.shape[-1], values.dtype), precision="highest")
    return jnp.abs(terms).max(-1)


@functools.cache
def _upper_half(size: int, dtype: np.dtype) -> np.ndarray:
    basis = chebyshev.chebvander(chebyshev.chebpts2(size), size - 1)
    upper = basis[:, size // 2 :] @ np.linalg.inv(basis)[size // 2 :]
    return (_panel(size, np.dtype(float)).running @ upper.T).astype(dtype)


def sum_errors(values: Array) -> Array:
    """About the most that a panel's whole integral is off, which is far less.

    The first terms left out alias to terms with nearly their own integrals. Those of twice the degree do not.
    """
    middle, last = _middle_and_last(values)
    return last * ((5 / values.shape[-1]) ** 3 + jnp.fmin(4 * last / middle, 1) ** 2)


def _middle_and_last(values: Array) -> tuple[Array, Array]:
    terms = jnp.abs(jnp.matmul(values, _panel(values.shape[-1], values.dtype).middle_and_last, precision="highest"))
    return terms[..., :3].max(-1), terms[..., 3:].max(-1)


class Mesh(Pytree):
    """The points ``centre + scale * sinh(s)``, with panels in ``s`` from left to right. None of it is differentiated.

    Attributes:
        starts: The ``s`` at which each panel starts. Spare panels come last, and have no length.
        ends: The ``s`` at which each panel ends.
        guard: The interval of ``s`` in which the density may have peaks. None for a mesh that ends where it has fallen.
        size: The number of nodes in a panel.
    """

    centre: Array
    scale: Array
    starts: Array
    ends: Array
    guard: Array | None
    size: int = static()

    @property
    def used(self) -> Array:
        """Which panels are not spare."""
        return self.ends > self.starts

    @property
    def halves(self) -> Array:
        """Half the length of each panel, as a column."""
        return (self.ends - self.starts)[:, None] / 2

    def positions(self) -> Array:
        """The ``s`` of each node, by panel."""
        share = (_panel(self.size, self.starts.dtype).nodes + 1) / 2
        return self.starts[:, None] * (1 - share) + self.ends[:, None] * share

    def points(self, positions: Array | None = None) -> Array:
        """The nodes, or the points at other positions."""
        growth = jnp.exp(self.positions() if positions is None else positions)
        return self.centre + self.scale * (growth - 1 / growth) / 2

    def stretches(self) -> Array:
        """The slope of the map from each panel's [-1, 1] to the line, in scales."""
        growth = jnp.exp(self.positions())
        return self.halves * (growth + 1 / growth) / 2

    def position_of(self, x: Array) -> Array:
        """The inverse of ``points``."""
        offset = (x - self.centre) / self.scale
        far = by_precision(offset, 1e100, 1e15)
        distance = jnp.minimum(jnp.where(offset < 0, -offset, offset), far)
        return jnp.where(offset < 0, -1, 1) * jnp.log(distance + jnp.sqrt(distance * distance + 1))


class TailMasses(NamedTuple):
    """The masses below and above a point, and the density there."""

    below: Array
    above: Array
    density: Array


class Running(Pytree):
    """A density of mass 1 on a mesh, with its running integral.

    ``values`` is the density in each panel's own variable on [-1, 1], and ``within`` its integral from the panel's
    start.
    """

    mesh: Mesh
    values: Array
    within: Array

    @staticmethod
    def of(mesh: Mesh, values: Array) -> "Running":
        """Normalise some values to mass 1, and integrate them."""
        mass = panel_sums(values).sum()
        return Running.integral(mesh, values / jnp.where(mass > 0, mass, 1))

    @staticmethod
    def integral(mesh: Mesh, values: Array) -> "Running":
        """The running integral of any function, which is not normalised."""
        running = _panel(mesh.size, values.dtype).running
        return Running(mesh, values, jnp.matmul(values, running, precision="highest"))

    def sides(self, x: Array) -> tuple[Array, Array]:
        """Which panels lie wholly below a point, and which wholly above it."""
        position = self.mesh.position_of(x)
        return self.mesh.ends <= position, self.mesh.starts > position

    def at(self, x: Array) -> TailMasses:
        """The tails at a scalar, which may be infinite. Each is summed from its own end, and so keeps its digits."""
        mesh, panel = self.mesh, _panel(self.mesh.size, self.values.dtype)
        (lower, higher), masses = self.sides(x), self.within[:, -1]
        holds = ~lower & ~higher
        own = (lambda rows: rows[0]) if len(masses) == 1 else (lambda rows: rows[jnp.argmax(holds)])
        inside, start, end = holds.any(), own(mesh.starts), own(mesh.ends)
        x = jnp.where(inside, x, mesh.centre)
        gaps = jnp.where(inside, (2 * mesh.position_of(x) - start - end) / (end - start), 0) - panel.nodes
        terms = panel.barycentric / jnp.where(gaps == 0, jnp.finfo(gaps.dtype).eps, gaps)
        rows = jnp.stack([own(self.within), own(self.values), jnp.ones_like(panel.nodes)], -1)
        part, height, weight = jnp.dot(terms, rows, precision="highest")
        part, height = part / weight, height / weight
        slope = (end - start) / 2 * mesh.scale * jnp.sqrt(1 + ((x - mesh.centre) / mesh.scale) ** 2)
        below = jnp.where(lower, masses, 0).sum() + jnp.where(inside, part, 0)
        above = jnp.where(higher, masses, 0).sum() + jnp.where(inside, own(masses) - part, 0)
        return TailMasses(below, above, jnp.where(inside, height / slope, 0))

    def quantile(self, log_odds: Array) -> Array:
        """The quantile at a scalar."""
        return invert(Partial(Running.at, self), log_odds, self.mesh.centre, self.mesh.scale / 2)


def invert(tails: Partial, log_odds: Array, centre: Array, spread: Array, far: float = np.inf) -> Array:
    """The point whose tails have these log-odds, with its derivatives; or ``far``, if it lies beyond that."""
    fixed, level, centre, spread = jax.lax.stop_gradient((tails, log_odds, centre, spread))

    def excess(x: Array) -> tuple[Array, Array]:
        below, above, density = (jnp.maximum(part, 0) for part in fixed(x))
        return jnp.log(below / above) - level, density / (below * above)

    # The quantile of a normal law, roughly.
    start = centre + spread * level * jax.lax.rsqrt(2.55 + jnp.abs(level) / 3.5)
    tolerance = by_precision(start, 1e-5, 1e-3)
    root = find_root(excess, start, lower=-far, upper=far, scale=spread, tolerance=tolerance, residual=10 * tolerance).x
    inside = jnp.abs(root) < far
    return jnp.where(
        inside, implicit(Partial(_log_odds_excess, tails, log_odds), jnp.where(inside, root, centre)), root
    )


def _log_odds_excess(tails: Partial, log_odds: Array, x: Array) -> Array:
    below, above, _ = tails(x)
    return safe_log(below) - safe_log(above) - log_odds
