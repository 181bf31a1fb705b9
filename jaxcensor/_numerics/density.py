"""Unnormalised densities on the line, and their masses, tails and quantiles by the integrator."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._numerics.adaptive_mesh import Window
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.integrator import Integral, integrate
from jaxcensor._numerics.pytree import Pytree, static
from jaxcensor._numerics.roots import find_root

# Gives (log, factor) of some functions at an array of offsets from a centre.
Weights = Callable[[Array, Array], list[tuple[Array, Array | float]]]


class Kernel(Pytree):
    """A positive function on the line, in logarithms. Its fields are scalars, and it acts elementwise on points."""

    def log_kernel(self, u: Array) -> Array:
        """The logarithm at ``u``."""
        return self.log_ratio(jnp.zeros((), u.dtype), u)

    def log_ratio(self, centre: Array, offset: Array) -> Array:
        """``log_kernel(centre + offset) - log_kernel(centre)``. Override it where large terms would cancel."""
        return self.log_kernel(centre + offset) - self.log_kernel(centre)

    def bounds(self) -> tuple[Array | float, Array | float]:
        """The ends of the support."""
        return -jnp.inf, jnp.inf


class Product(Kernel):
    """The product of two kernels, on the support of the first."""

    first: Kernel
    second: Kernel

    def log_kernel(self, u: Array) -> Array:
        return self.first.log_kernel(u) + self.second.log_kernel(u)

    def log_ratio(self, centre: Array, offset: Array) -> Array:
        return self.first.log_ratio(centre, offset) + self.second.log_ratio(centre, offset)

    def bounds(self) -> tuple[Array | float, Array | float]:
        return self.first.bounds()


class Nested(Kernel, abc.ABC):
    """A kernel that is itself an integral at each point."""

    @abc.abstractmethod
    def log_integral(self, point: Array) -> Array:
        """The logarithm at a scalar, which is measured from the origin."""

    def origin(self) -> Array | float:
        """A point near the peak. Measured from there, points keep their digits."""
        return 0.0

    def log_kernel(self, u: Array) -> Array:
        return jax.vmap(self.log_integral)(jnp.ravel(u - self.origin())).reshape(u.shape)

    def log_ratio(self, centre: Array, offset: Array) -> Array:
        # One call for both, so that the inner integral is compiled once.
        logs = jax.vmap(self.log_integral)((centre - self.origin()) + jnp.append(offset, 0))
        return (logs[:-1] - logs[-1]).reshape(offset.shape)


def width_at(slope: Array, curvature: Array) -> Array:
    """The scale of a peak. The slope covers one that lies on a bound, and the 1 a plateau."""
    return 1 / (1 + jnp.sqrt(jnp.abs(curvature)) + jnp.abs(slope))


@jax.jit
def _climb(kernel: Kernel, start: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The peak uphill of ``start``, roughly, and its width. Differences keep nested integrals free of derivatives."""
    kernel, start, lower, upper = jax.lax.stop_gradient((kernel, start, lower, upper))
    h = jnp.minimum(by_precision(start, 1e-3, 2e-2), (upper - lower) / 4)

    def descent(u: Array) -> tuple[Array, Array]:
        before, after = kernel.log_ratio(u, jnp.stack([-h, h]))
        return (before - after) / (2 * h), -(before + after) / h**2

    peak, fall, bend = find_root(descent, start, lower=lower + h, upper=upper - h, tolerance=1e-2)
    stuck = ((peak <= lower + h) & (fall > 0)) | ((peak >= upper - h) & (fall < 0))
    rest = jnp.where(bend > 0, -fall / bend, -jnp.sign(fall) * jnp.inf)
    peak = jnp.where(stuck, jnp.clip(peak + rest, lower, upper), peak)
    return peak, width_at(jnp.where((peak == lower) | (peak == upper), fall, 0), bend)


class _Weighted(Pytree):
    """A kernel relative to its centre, alone and times each of some weights."""

    kernel: Kernel
    centre: Array
    weights: Weights | None
    level: Any

    def __call__(self, offset: Array) -> list[tuple[Array, Array | float]]:
        base = self.kernel.log_ratio(self.centre, offset) + self.level
        others = [] if self.weights is None else self.weights(self.centre, offset)
        return [(base, 1.0), *((base + log, factor) for log, factor in others)]


class Density(Pytree):
    """A kernel between bounds, with its peaks found.

    ``centre`` is the highest peak. It, ``peaks`` and ``widths`` are not differentiated. A mesh must cover ``reach``.
    """

    kernel: Kernel
    lower: Array
    upper: Array
    centre: Array
    peaks: Array
    widths: Array
    reach: tuple[Array, Array] | None = None
    span: Array | None = None  # The distance between the bounds, if it is known better than by subtraction.
    quick: bool = static(default=False)  # Whether ``integrate`` gives up after one panel a side.

    def __post_init__(self) -> None:
        """Skip the conversion of fields to arrays, so that ``reach`` stays a pair."""

    @staticmethod
    def locate(kernel: Kernel, starts: Array, lower: Any = None, upper: Any = None) -> "Density":
        """Climb from each start. Give one start for a kernel with one peak, else one on the slopes of each."""
        starts = jnp.atleast_1d(jax.lax.stop_gradient(starts))
        if lower is None:
            lower, upper = kernel.bounds()
        lower, upper = jnp.asarray(lower, starts.dtype), jnp.asarray(upper, starts.dtype)
        if len(starts) == 1:
            peak, width = _climb(kernel, starts[0], lower, upper)
            return Density(kernel, lower, upper, peak, peak[None], width[None])
        peaks, widths = jax.vmap(_climb, (None, 0, None, None))(kernel, starts, lower, upper)
        heights = jax.lax.stop_gradient(kernel).log_kernel(peaks)
        found = heights > -jnp.inf
        best = jnp.argmax(jnp.where(found, heights, -jnp.inf))
        peaks, widths = jnp.where(found, peaks, peaks[best]), jnp.where(found, widths, widths[best])
        # A moment can have a peak where the density has only a shoulder.
        return Density(kernel, lower, upper, peaks[best], peaks, widths, (starts.min(), starts.max()))

    @staticmethod
    def at(kernel: Kernel, peak: Array, curvature: Array) -> "Density":
        """A kernel on the whole line whose one peak is known."""
        peak, width = jax.lax.stop_gradient((peak, width_at(jnp.zeros_like(peak), curvature)))
        far = jnp.full((), jnp.inf, peak.dtype)
        return Density(kernel, -far, far, peak, peak[None], width[None])

    def window(self) -> Window:
        """The window to integrate over, measured from the centre."""
        centre = self.centre
        reach = None if self.reach is None else (self.reach[0] - centre, self.reach[1] - centre)
        lower, upper = self.lower - centre, self.upper - centre
        if self.span is not None:
            narrow = (self.span < 0.1) & (upper > lower)
            rounded = jnp.where(narrow, upper, 1) - jnp.where(narrow, lower, 0)
            stretch = jnp.where(narrow, self.span, 1) / rounded
            lower, upper = (jnp.where(narrow, jnp.where(narrow, end, 0) * stretch, end) for end in (lower, upper))
        return Window(self.peaks - centre, self.widths, lower, upper, reach)

    def integrate(self, weights: Weights | None = None, log_odds: Array | None = None, level: Any = 0.0) -> Integral:
        """The integrals of the kernel over its value at the centre: alone, then times each weight.

        The quantiles are points of the line, and differentiable. ``level`` is added to every logarithm.
        """
        centre = self.centre
        # The levels 0 and 1 are the bounds, and need no search.
        inner = None if log_odds is None else jnp.where(jnp.isinf(log_odds), 0, log_odds)
        integral = integrate(_Weighted(self.kernel, centre, weights, level), self.window(), inner, self.quick)
        if log_odds is None:
            return integral
        bounds = jnp.where(log_odds > 0, self.upper, self.lower)
        return integral._replace(quantiles=jnp.where(jnp.isinf(log_odds), bounds, centre + integral.quantiles))

    def log_area(self, height: Array | None = None) -> Array:
        """The log of the integral, with the kernel's logarithm at the centre taken as ``height``, or as 0.

        The integrator is told the height, so that it asks for no digits that a large one has already rounded away.
        """
        if height is None:
            return self.integrate().log_values[0]
        level = jax.lax.stop_gradient(height)
        return jnp.where(height == -jnp.inf, height, height - level + self.integrate(level=level).log_values[0])

    def log_mass(self) -> Array:
        """The log of the integral."""
        return self.log_area(self.kernel.log_kernel(self.centre))

    def log_part(self, factor: Kernel | None, lower: Array, upper: Array) -> Array:
        """As ``log_area``, for the kernel times a factor between other bounds: to relative precision, however small."""
        lower, upper = (
            jnp.where(lower > self.lower, lower, self.lower),
            jnp.where(upper < self.upper, upper, self.upper),
        )
        empty = lower >= upper
        lower, upper = jnp.where(empty, self.lower, lower), jnp.where(empty, self.upper, upper)
        kernel = self.kernel if factor is None else Product(self.kernel, factor)
        part = Density.locate(kernel, self.peaks, lower, upper)
        height = self.kernel.log_ratio(self.centre, part.centre - self.centre)
        if factor is not None:
            height = height + factor.log_kernel(part.centre)
        total = part.log_area(height)
        edge = jnp.where(lower > self.centre, lower, jnp.where(upper < self.centre, upper, self.centre))
        vanished = jnp.isnan(total) & (self.kernel.log_ratio(self.centre, edge - self.centre) < -1e30)
        return jnp.where(empty | vanished, -jnp.inf, total)

    def log_odds(self, u: Array) -> Array:
        """``log P(U <= u) - log P(U > u)`` at a scalar."""
        below = jnp.asarray([True, False])
        left, right = jax.vmap(Partial(self.log_part, None))(
            jnp.where(below, -jnp.inf, u), jnp.where(below, u, jnp.inf)
        )
        return jnp.where(jnp.isnan(u), jnp.nan, left - right)
