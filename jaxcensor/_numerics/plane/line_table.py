"""A distribution on the line as a table, from which its tails and density are cheap to read at many points."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcensor._numerics import loops
from jaxcensor._numerics.batching import map_in_chunks
from jaxcensor._numerics.elementary import by_precision, safe_log
from jaxcensor._numerics.plane.mesh import Mesh, Running, TailMasses, panel_errors, panel_slopes, panel_sums, upper_half
from jaxcensor._numerics.plane.refine import Verdict, refine
from jaxcensor._numerics.pytree import Pytree, static
from jaxcensor._numerics.tangents import already_known

_QUICK_NODES, _PANEL_NODES, _SPARE_PANELS = 80, 32, 56
# How far the log-density falls over a quick table, in float64 and in float32.
_QUICK_FALL = 36.0, 18.0
# In widths of a peak: where the first panels meet, and the scale of the mesh's sinh map.
_LANDMARKS, _EVEN = np.array([-8.0, -3.0, 0.0, 3.0, 8.0]), 3.0
_POINTS_AT_ONCE = 32
_NO_BOUNDS = np.array([-np.inf, np.inf], np.float32)


class Precision(NamedTuple):
    """The accuracy that is required of a tail probability.

    Attributes:
        relative: The relative error allowed. Refining aims at a tenth of it.
        absolute: The absolute error allowed on top of that.
        least: The smallest probability that is told from 0.
        is_noisy: Whether the values themselves may be off by ``absolute``, so that refining gains nothing below it.
    """

    relative: float
    absolute: float
    least: float
    is_noisy: bool = False

    @property
    def floor(self) -> float:
        """The mass below which a tail is left out of a table."""
        return self.least * max(self.relative, 1e-3 * bool(self.absolute)) / 10

    def aim(self, mass: Array) -> Array:
        """The error of a mass at which refining stops."""
        return self.relative / 10 * mass + self.floor

    def allows(self, error: Array, mass: Array) -> Array:
        """Whether this error is acceptable for this mass."""
        return error <= 10 * self.aim(mass) + self.absolute


class LineTable(Pytree):
    """A law on its nodes.

    Attributes:
        landmarks: Points between which it is nearly smooth. A quick table has one panel, and None.
        error: What a probability may be off by, beyond its precision. It is NaN if the table failed.
    """

    running: Running
    landmarks: Array | None
    error: Array
    precision: Precision = static()

    def ends(self) -> Array:
        """The first node and the last."""
        mesh = self.running.mesh
        return mesh.points(jnp.stack([mesh.starts[0], mesh.ends[-1]]))

    def mean_below(self, function: Callable[[Array], Array], end: Array) -> Array:
        """The mean of an elementwise function that is smooth, and is taken as 0 beyond ``end``.

        It is NaN if it is rough, or if the far tails add to it, as they would to one that diverges.
        """
        mesh, precision, masses = self.running.mesh, self.precision, self.running.within[:, -1:]
        before, after = jnp.cumsum(masses, 0) - masses, jax.lax.cumsum(masses, reverse=True)
        tails = jax.lax.stop_gradient(jnp.minimum(before + self.running.within, after - self.running.within))
        counts = mesh.used[:, None] & (mesh.starts <= mesh.position_of(end))[:, None]
        values = self.running.values * jnp.where(counts, function(jnp.where(counts, mesh.points(), mesh.centre)), 0)
        sizes = jnp.abs(jax.lax.stop_gradient(values))
        is_far = tails < max(1e3 * precision.least, 1e3 * jnp.finfo(tails.dtype).eps * (self.landmarks is None))
        error = panel_errors(jax.lax.stop_gradient(values)).sum() + panel_sums(jnp.where(is_far, sizes, 0)).sum()
        size = panel_sums(sizes).sum()
        holds = precision.allows(error / jnp.where(size > 0, size, 1) + self.error, jnp.ones_like(size))
        return Running.integral(mesh, values).at(end).below * jnp.where(holds, 1, jnp.nan)


def from_density(
    log_kernel: Callable[[Array], Array],
    peaks: Array,
    widths: Array,
    bounds: Array,
    precision: Precision,
    *,
    quick: bool,
) -> LineTable:
    """Tabulate an unnormalised log-density, which is elementwise and a pytree, given all its peaks."""
    fixed, (lower, upper) = jax.lax.stop_gradient((log_kernel, bounds))
    heights = fixed(peaks) if len(peaks) > 1 else jnp.zeros_like(peaks)
    centre, width = (x[jnp.argmax(heights + jnp.log(widths))] for x in (peaks, widths))
    top = fixed(centre[None])[0]
    is_rival = (jnp.abs(peaks - centre) > width) | (3 * widths < width)
    starts = jnp.stack([centre, centre] if quick else [peaks.min(), peaks.max()])
    reach = _reach(
        lambda x: fixed(jnp.clip(x, lower, upper)) - top, starts, width, _fall(precision, top, quick), bounds
    )
    ends = jnp.where(jnp.stack([reach[0] <= lower, reach[1] >= upper]), bounds, reach)
    landmarks = None if quick else (peaks[:, None] + widths[:, None] * _LANDMARKS.astype(peaks.dtype)).ravel()
    sample = Partial(_sample_density, log_kernel, top, bounds)
    table, _ = _tabulate(sample, centre, width, ends, landmarks, precision, jnp.isfinite(bounds) & (ends == bounds))
    return table.replace(error=jnp.where(quick & is_rival.any(), jnp.nan, table.error))


def from_tails(
    tails: Callable[[Array], TailMasses],
    centre: Array,
    width: Array,
    kinks: Array,
    precision: Precision,
    *,
    quick: bool,
) -> LineTable:
    """Tabulate a law from its ``tails``, a pytree function. Each panel gets its exact mass, however rough the density.

    Args:
        kinks: Points at which the density may jump. Infinite ones are harmless.
    """
    fixed, (centre, width, kinks) = jax.lax.stop_gradient((tails, (centre, width, kinks)))

    def log_tails(ends: Array) -> Array:
        found = jax.vmap(fixed)(ends)
        return safe_log(jnp.maximum(jnp.stack([found.below[0], found.above[1]]), 0))

    ends = _reach(log_tails, jnp.stack([centre, centre]), width, _fall(precision, centre, quick), centre + _NO_BOUNDS)
    # With a kink inside a tiny panel, a derivative that moves it is right too.
    beside = width * by_precision(width, 1e-8, 1e-4) * np.array([-1, 1], width.dtype)
    landmarks = jnp.append(centre + width * _LANDMARKS.astype(width.dtype), kinks[:, None] + beside)
    sample = Partial(_sample_tails, tails)
    table, mass = _tabulate(sample, centre, width, ends, None if quick else landmarks, precision, np.zeros(2, bool))
    is_whole = precision.allows(jnp.abs(mass - 1), jnp.ones_like(mass))
    return table.replace(error=jnp.where(is_whole, table.error + quick * jnp.abs(mass - 1), jnp.nan))


def resolve(
    sample: Callable[[Mesh], Array],
    judge: Callable[[Mesh, Array], Array],
    centre: Array,
    width: Array,
    ends: Array,
    landmarks: Array | None,
    quick_nodes: int = _QUICK_NODES,
) -> tuple[Mesh, Array]:
    """A mesh between two ends, and some functions on it. The ends and the values have their derivatives.

    Args:
        sample: A pytree that gives the functions by panel and node, against each panel's own variable.
        judge: For each function and panel, the error over what all panels together may have.
        landmarks: Where the first panels meet; or None for one panel of ``quick_nodes``, which is not refined.
    """
    centre, scale = jax.lax.stop_gradient((centre, _EVEN * width))
    mesh = Mesh(centre, scale, ends, ends, None, quick_nodes if landmarks is None else _PANEL_NODES)
    low, high = mesh.position_of(ends)
    if landmarks is None:
        return (mesh := mesh.replace(starts=low[None], ends=high[None])), sample(mesh)
    fixed, first, last, inner = jax.lax.stop_gradient((sample, low, high, mesh.position_of(landmarks)))
    edges = jnp.concatenate([first[None], jnp.sort(jnp.fmin(jnp.fmax(inner, first), last)), last[None]])

    def verdict(mesh: Mesh, payload: Array, _: None) -> Verdict:
        values = _where_used(mesh, payload.swapaxes(0, 1))
        return Verdict(judge(mesh, values), values, None, None)

    evaluate = lambda panels, _: fixed(panels).swapaxes(0, 1)
    start = mesh.replace(starts=edges[:-1], ends=edges[1:])
    mesh, payload, _ = refine(start, evaluate, verdict, None, len(landmarks) + _SPARE_PANELS)
    moving = lambda edge: jnp.where(edge == last, high, jnp.where(edge == first, low, edge))
    mesh = mesh.replace(starts=moving(mesh.starts), ends=moving(mesh.ends))
    return mesh, _where_used(mesh, already_known(lambda f, mesh: f(mesh), (sample, mesh), payload.swapaxes(0, 1)))


def _where_used(mesh: Mesh, values: Array) -> Array:
    return jnp.where((mesh.starts == mesh.ends)[:, None], 0, values)


def _fall(precision: Precision, like: Array, quick: bool) -> float:
    return min(-math.log(precision.floor), by_precision(like, *_QUICK_FALL) if quick else math.inf)


def _reach(log_height: Callable[[Array], Array], starts: Array, width: Array, fall: float, bounds: Array) -> Array:
    """A point to each side, a little beyond where a function has fallen so far or has left its bounds."""
    sides, to_bound = np.array([-1, 1], starts.dtype), jnp.abs(jax.lax.stop_gradient(bounds) - starts)
    farthest = by_precision(starts, 1e12, 1e6)

    def step(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        near, far = bracket
        distance = jnp.where(far < jnp.inf, (near + far) / 2, jnp.maximum(2 * near, 8 * width))
        is_high = log_height(starts + sides * distance) > -fall
        is_over = is_high & ((distance >= to_bound) | (distance > farthest))
        return jnp.where(is_high, distance, near), jnp.where(is_high & ~is_over, far, distance)

    going = lambda bracket: ((bracket[0] < 0.9 * bracket[1]) & (bracket[1] > width * 1e-6)).any()
    _, far = loops.while_loop(going, step, (jnp.zeros_like(starts), jnp.full_like(starts, jnp.inf)))
    return starts + sides * far


def _sample_density(log_kernel: Callable[[Array], Array], top: Array, bounds: Array, mesh: Mesh) -> Array:
    points = mesh.points()
    points = jnp.where(points < bounds[0], bounds[0], jnp.where(points > bounds[1], bounds[1], points))
    return (jnp.exp(log_kernel(points.ravel()).reshape(points.shape) - top) * mesh.stretches())[None]


def _sample_tails(tails: Callable[[Array], TailMasses], mesh: Mesh) -> Array:
    points = mesh.points()
    below, above, _ = (x.reshape(points.shape) for x in map_in_chunks(tails, points.ravel(), _POINTS_AT_ONCE))
    return panel_slopes(jnp.where(below[:, -1:] < 0.5, below, -above))[None]


def _tabulate(
    sample: Callable[[Mesh], Array],
    centre: Array,
    width: Array,
    ends: Array,
    landmarks: Array | None,
    precision: Precision,
    is_bound: Array | np.ndarray,
) -> tuple[LineTable, Array]:
    """The table, and the mass that its values had."""

    def judge(mesh: Mesh, values: Array) -> Array:
        errors, masses, beyond = _measure(values[0])
        # A tail is summed within its panel, so one that is far less than the panel's mass has few digits left.
        at_bound = (is_bound[0] & (mesh.starts == mesh.starts[0])) | (is_bound[1] & (mesh.ends == mesh.ends[-1]))
        is_steep = ~at_bound & (masses * jnp.finfo(masses.dtype).eps > precision.aim(beyond) / 10)
        is_noise = errors < precision.is_noisy * precision.absolute
        return jnp.where(is_noise, 0, jnp.maximum(errors / precision.aim(masses + beyond), 2 * is_steep))[None]

    mesh, (values,) = resolve(sample, judge, centre, width, ends, landmarks)
    errors, masses, beyond = _measure(jax.lax.stop_gradient(values))
    if landmarks is None:
        error = errors[0] + math.exp(-_fall(precision, centre, True))
    else:
        error = jnp.where(precision.allows(errors, masses + beyond).all(), 0, jnp.nan).astype(errors.dtype)
    return LineTable(Running.of(mesh, values), landmarks, error, precision), jax.lax.stop_gradient(
        panel_sums(values).sum()
    )


def _measure(values: Array) -> tuple[Array, Array, Array]:
    """For each panel, as shares of the whole: its error, its mass, and the lesser mass on either side of it."""
    masses = jnp.maximum(panel_sums(values), 0)
    errors, masses = jnp.minimum(panel_errors(values), upper_half(values)) / masses.sum(), masses / masses.sum()
    padded = jnp.pad(masses, 1)
    return errors, masses, jnp.minimum(jnp.cumsum(padded)[:-2], jax.lax.cumsum(padded, reverse=True)[2:])
