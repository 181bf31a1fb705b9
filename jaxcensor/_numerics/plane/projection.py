"""The law of a quantity on a plane: in each section the mass on either side of where it crosses a value, summed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._numerics.elementary import by_precision, stop_gradient_unless
from jaxcensor._numerics.plane.mesh import Running, TailMasses, invert, panel_errors, panel_weights
from jaxcensor._numerics.plane.table import Quantity
from jaxcensor._numerics.pytree import Pytree, subtree
from jaxcensor._numerics.roots import find_root, implicit
from jaxcensor._numerics.tangents import already_known


def farthest(like: Array) -> float:
    """A quantity beyond this is infinite."""
    return by_precision(like, 1e14, 1e8)


class Course(NamedTuple):
    """How a quantity varies along one mesh.

    Attributes:
        errors: The error of the running integral in each panel.
        values: The quantity at the nodes, if a crossing must be searched for.
        direction: 1 if the quantity rises, else -1.
        disorder: The mass on which it goes the other way, or is NaN.
        middle: Its value at the peak.
        spread: How much it changes over one width of the peak.
    """

    place: Any
    running: Running
    errors: Array
    values: Array | None
    direction: Array
    disorder: Array
    middle: Array
    spread: Array

    @staticmethod
    def of(quantity: Quantity, place: Any, running: Running, errors: Array, values: Array) -> "Course":
        """From the density on the mesh, and the quantity at its nodes."""
        mesh, (fixed, at, values, density) = (
            running.mesh,
            jax.lax.stop_gradient((quantity, place, values, running.values)),
        )
        if (closed := fixed.crossing(at, mesh.centre)) is not None:
            low, middle, high = fixed.at(at, mesh.centre + mesh.scale * jnp.asarray([-0.4, 0, 0.4], values.dtype))
            direction = jnp.where(jnp.signbit(closed[1]), -1, 1).astype(values.dtype)
            return Course(place, running, errors, None, direction, 0 * direction, middle, jnp.abs(high - low) / 2)
        masses = density * panel_weights(density)
        steps, between = jnp.diff(values), (masses[:, 1:] + masses[:, :-1]) / 2
        noise = 64 * jnp.finfo(values.dtype).eps * (1 + jnp.abs(values[:, 1:]))
        rising, falling = (jnp.where(side * steps > noise, between, 0).sum() for side in (1, -1))
        disorder = jnp.minimum(rising, falling) + jnp.where(jnp.isnan(values), masses, 0).sum()
        middle = values.ravel()[jnp.argmax(density / mesh.stretches().clip(1e-30))]
        spread = jnp.where(jnp.abs(values - middle) < jnp.inf, masses * jnp.minimum(jnp.abs(values - middle), 1e6), 0)
        direction = jnp.where(falling > rising, -1, 1).astype(values.dtype)
        values = jnp.where(density > 0, values, jnp.nan)
        return Course(place, running, errors, values, direction, disorder, middle, spread.sum())

    def at(self, quantity: Quantity, y: Array) -> tuple[TailMasses, Array, Array]:
        """The tails of the quantity at a scalar; and for each panel, the errors of both tails and of the density."""
        x, slope = quantity.crossing(self.place, y) or self._search(quantity, y)
        (below, above, density), rises = self.running.at(x), self.direction > 0
        slope = jnp.where(density != 0, slope, 0) * self.direction
        tails = TailMasses(jnp.where(rises, below, above), jnp.where(rises, above, below), density * slope)
        mesh, (lower, higher) = self.running.mesh, self.running.sides(x)
        # Past the last node a tail has what the mesh left out, which is charged to the panel at that end.
        ends = self.errors * ((mesh.starts == mesh.starts[0]) | (mesh.ends == mesh.ends[-1]))
        left, right = (jnp.where(side, ends * side.all(), self.errors) for side in (higher, lower))
        length = (mesh.ends - mesh.starts) * jnp.hypot(mesh.scale, x - mesh.centre)
        own = jnp.where(lower | higher, 0, self.errors * mesh.size * jnp.abs(slope) / length)
        return tails, jnp.stack([jnp.where(rises, left, right), jnp.where(rises, right, left), own]), x

    def _search(self, quantity: Quantity, y: Array) -> tuple[Array, Array]:
        """The first crossing outward from the peak: between two nodes, and then by Newton's method."""
        assert self.values is not None
        mesh, (fixed, place, level) = self.running.mesh, jax.lax.stop_gradient((quantity, self.place, y))
        points, gaps = mesh.points().ravel(), self.direction * (self.values.ravel() - level)
        places, is_live = jnp.arange(len(points)), ~jnp.isnan(gaps)
        peak = jnp.argmin(jnp.where(is_live, jnp.abs(points - mesh.centre), jnp.inf))
        rightward = gaps[peak] <= 0
        later = jnp.where((places > peak) & (gaps > 0), places, len(points)).min()
        earlier = jnp.where((places < peak) & (gaps <= 0), places, -1).max()
        inside = jnp.where(rightward, later < len(points), earlier >= 0)
        low = jnp.where(inside, jnp.where(rightward, later - 1, earlier), peak)
        lower, upper = points[low], points[low + inside]
        share = gaps[low] / (gaps[low] - gaps[low + inside])
        start = lower + (upper - lower) * jnp.where((share >= 0) & (share <= 1), share, 0.5)
        rise = lambda x: jax.jvp(lambda x: self.direction * (fixed.at(place, x) - level), (x,), (jnp.ones_like(x),))
        tolerance = by_precision(y, 1e-7, 1e-2)
        root = find_root(rise, start, lower=lower, upper=upper, scale=upper - lower, tolerance=tolerance)
        inside = inside & jnp.isfinite(root.x) & (root.slope > 0) & (root.slope < jnp.inf)
        miss = stop_gradient_unless(inside, Partial(_miss, quantity, self.place, y))
        x = implicit(miss, jnp.where(inside, root.x, points[peak]))
        slope = already_known(_slope, (miss, x), self.direction * jnp.where(inside, root.slope, 1))
        jump = jnp.where(upper > lower, start, jnp.where(rightward, jnp.inf, -jnp.inf))
        return jnp.where(inside, x, jump), jnp.where(inside, 1 / slope, 0)


def _miss(quantity: Quantity, place: Any, y: Array, x: Array) -> Array:
    return quantity.at(place, x) - y


def _slope(miss: Partial, x: Array) -> Array:
    return jax.jvp(miss, (x,), (jnp.ones_like(x),))[1]


class Projection(Pytree):
    """The law of a quantity.

    Attributes:
        shares: The density of the outer variable at its nodes, as in ``Running``; None for a quantity of that alone.
        courses: One for each outer node, or else the one along the outer mesh.
    """

    quantity: Quantity
    shares: Array | None
    courses: Course = subtree()

    def tails(self, y: Array) -> TailMasses:
        """The tails and the density at a scalar."""
        if self.shares is None:
            return self.courses.at(self.quantity, y)[0]
        return jax.tree.map(self._mean, jax.vmap(lambda course: course.at(self.quantity, y)[0])(self.courses))

    def errors(self, y: Array) -> tuple[Array, Array]:
        """For both tails and the density at a scalar: the error from each outer panel, and the integrand there."""
        if self.shares is None:
            values = self.courses.running.values
            return self.courses.at(self.quantity, y)[1], jnp.broadcast_to(values, (3, *values.shape))
        tails, errors, _ = jax.vmap(lambda course: course.at(self.quantity, y))(self.courses)
        values, inner = self._times_shares(jnp.stack(tails)), self._times_shares(errors.sum(-1).T)
        return panel_errors(values) + (inner * panel_weights(inner)).sum(-1), values

    def disorder(self) -> Array:
        """The mass at which the quantity is not monotone."""
        return self._mean(self.courses.disorder)

    def centre_and_spread(self) -> tuple[Array, Array]:
        """A rough centre and spread. The spread is a geometric mean, which heavy tails do not sway."""
        middles, spreads, far = self.courses.middle, self.courses.spread, farthest(self.courses.middle)
        centre = middles
        if self.shares is not None:
            usable = jnp.abs(middles) < far
            centre = middles[jnp.argmax(jnp.where(usable, self.shares.ravel(), -1))]
            spreads = jnp.exp(self._mean(jnp.where(usable, jnp.log(jnp.hypot(middles - centre, spreads)), 0)))
        is_spread = (spreads > 0) & (spreads < far)
        return jax.lax.stop_gradient((jnp.where(jnp.abs(centre) < far, centre, 0), jnp.where(is_spread, spreads, 1)))

    def quantile(self, log_odds: Array) -> Array:
        """The quantiles at a vector of finite log-odds."""
        tails, (centre, spread) = Partial(Projection.tails, self), self.centre_and_spread()
        return jax.vmap(lambda level: invert(tails, level, centre, spread, farthest(centre)))(log_odds)

    def _times_shares(self, by_node: Array) -> Array:
        assert self.shares is not None
        return self.shares * jnp.where(self.shares > 0, by_node.reshape(*by_node.shape[:-1], *self.shares.shape), 0)

    def _mean(self, by_node: Array) -> Array:
        if self.shares is None:
            return by_node
        return (self._times_shares(by_node) * panel_weights(self.shares)).sum()
