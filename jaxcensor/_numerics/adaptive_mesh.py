"""The search for an integration mesh. A *ray* of panels runs from each peak to each side until the rest is negligible.

Nothing here is differentiated; ``integrator`` adds the derivatives.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcensor._numerics import loops, panel
from jaxcensor._numerics.elementary import by_precision

# Gives (log, factor) for each of several functions exp(log) * factor. A factor is bounded, and may change sign.
Integrand = Callable[[Array], list[tuple[Array, Array | float]]]

_MOST_PANELS = 96
_MOST_STEPS = 400
# In widths of the peak: where the integrand is probed for the length of the first panels.
LADDER = (0.0, 2.0, 6.0, 12.0, 32.0, 128.0)
# How far the logarithm falls over a first panel, and the share of an integral that may lie beyond the last.
_FALL_AND_CUT, _QUICK_FALL_AND_CUT, _FLOAT32_FALL_AND_CUT = (34.0, 2e-13), (30.0, 1e-11), (17.0, 2e-6)
# A panel's error goes roughly as this power of its length.
_ERROR_ORDER = 10
# The next panel's length as a fraction of the length that would just pass, and its limits as multiples of the last.
_AFTER_ACCEPTING, _AFTER_REFUSING = (0.8, 1, 8), (0.7, 0.15, 0.6)
# Errors are judged against at least this fraction of the largest panel tried, even if that was refused.
_SHARE_OF_REFUSED = 1e-3
# A panel that holds a quantile is judged against this multiple of the tail's mass; a smaller multiple in a far tail.
_TAIL_SLACK, _FAR_TAIL_SLACK, _FAR_TAIL = 20, 4, 1e-4


class Window(NamedTuple):
    """Where to integrate: the peaks and their widths, the bounds, and any interval that the mesh must cover."""

    peaks: Array
    widths: Array
    lower: Array
    upper: Array
    reach: tuple[Array, Array] | None = None


class RayMesh(NamedTuple):
    """The state of the search. Ray ``2 i`` runs left from the i-th peak, and ray ``2 i + 1`` right.

    Sums and errors are in units of ``exp(log_scale)``, one for each function; masses are those of the first function.
    """

    origin: Array  # ray
    ends: Array  # ray, panel
    masses: Array  # ray, panel
    counts: Array  # ray
    position: Array  # ray
    length: Array  # ray
    finished: Array  # ray
    log_scale: Array  # function
    sums: Array  # function
    sizes: Array  # function; the sums without their signs
    errors: Array  # function
    largest_tried: Array  # function; the largest sum of any panel, even a refused one
    values: Array  # ray, node; the first function on the last panel tried
    steps: Array

    def edges(self, ray: Any, index: Array) -> tuple[Array, Array]:
        """The start and the end of a panel."""
        return jnp.where(index == 0, self.origin[ray], self.ends[ray, index - 1]), self.ends[ray, index]


def tolerance(log_scale: Array) -> Array:
    """The error allowed to a panel, relative to the whole integral. It includes the rounding of large logarithms."""
    return by_precision(log_scale, 1e-10, 2e-5) + 4 * jnp.finfo(log_scale.dtype).eps * jnp.abs(log_scale)


def directions(rays: int, dtype: DTypeLike) -> Array:
    """-1 for each ray that runs left, and 1 for each that runs right."""
    return jnp.asarray(np.tile([-1, 1], rays // 2), dtype)


def _stack(rows: Sequence[Any], like: Array) -> Array:
    """``jnp.stack`` by selection, which XLA fuses and vectorises where it does neither for a concatenation."""
    index = jax.lax.broadcasted_iota(jnp.int32, (len(rows), *like.shape), 0)
    stacked = jnp.broadcast_to(jnp.asarray(rows[0], like.dtype), index.shape)
    for k, row in enumerate(rows[1:], 1):
        stacked = jnp.where(index == k, row, stacked)
    return stacked


def evaluate(integrand: Integrand, points: Array) -> tuple[Array, Array]:
    """The logarithms and the factors of all functions, on a new first axis."""
    logs, factors = zip(*integrand(points), strict=True)
    return _stack(logs, points), _stack(factors, points)


def scaled(log: Array, factor: Array | float, log_scale: Array) -> Array:
    """The functions' values. Where they underflow so do their derivatives, whatever overflowed on the way."""
    size = jnp.exp(log - log_scale)
    return jnp.where(size < by_precision(log, 3e-308, 2e-38), 0, size * factor)


def _first_lengths(
    integrand: Integrand, origin: Array, direction: Array, width: Array, to_limit: Array, fall: float
) -> tuple[Array, int]:
    """For each ray, the length over which every function falls by ``fall`` in its logarithm, read off a few points.

    The number of functions comes with it.
    """
    rungs = jnp.minimum(width[:, None] * jnp.asarray(LADDER, origin.dtype), to_limit[:, None])
    logs = [log for log, _ in integrand(origin[:, None] + direction[:, None] * rungs)]
    each = (jnp.where(log[:, :1] == -jnp.inf, jnp.inf, log[:, :1] - log) for log in logs)
    drops = jnp.clip(jnp.fmin(functools.reduce(jnp.minimum, each), 1e6), 1e-3)
    index = jnp.clip((drops[:, 1:] < fall).sum(-1, dtype=jnp.int32, keepdims=True), 1, len(LADDER) - 2)
    near, far, near_drop, far_drop = (
        jnp.take_along_axis(x, index + j, 1, mode="promise_in_bounds")[:, 0] for x in (rungs, drops) for j in (0, 1)
    )
    share = jnp.clip(jnp.log(fall / near_drop) / jnp.log(far_drop / near_drop), 0, 1)
    length = jnp.where((far_drop > fall) & (far_drop > near_drop), near * jnp.exp(share * jnp.log(far / near)), far)
    return jnp.where(jnp.isnan(logs[0][:, 0]), jnp.nan, length), len(logs)


class _Rays(NamedTuple):
    """What is fixed for each ray."""

    direction: Array
    width: Array
    limit: Array
    earliest_stop: Array
    tails: Array | None  # ray, quantile; the share of the mass that lies beyond each quantile


class _Trial(NamedTuple):
    """The next panel of each ray, measured. The axes are function and ray, but for the first four fields."""

    end: Array
    at_limit: Array
    log_scale: Array
    values: Array
    sums: Array
    errors: Array
    last: Array  # The absolute value at the panel's end.
    beyond: Array  # An estimate of the integral past it.


def lay_mesh(integrand: Integrand, window: Window, log_odds: Array | None, quick: bool) -> RayMesh:
    """Cover the window with panels. A ray that did not finish marks a failure.

    Args:
        log_odds: The log-odds of the probabilities at which quantiles of the first function will be read.
        quick: Whether to try a single panel on each ray, which needs no loop.
    """
    origin, rays = _rays(window, log_odds)
    # What is left out of a slow tail moves a quantile most, and slow tails never pass the quick try.
    fall, cut = by_precision(origin, _QUICK_FALL_AND_CUT if quick else _FALL_AND_CUT, _FLOAT32_FALL_AND_CUT)
    to_limit, dtype = rays.direction * (rays.limit - origin), origin.dtype
    length, functions = _first_lengths(integrand, origin, rays.direction, rays.width, to_limit, fall)
    zeros, panels = jnp.zeros(functions, dtype), jnp.zeros((len(origin), 1 if quick else _MOST_PANELS), dtype)
    mesh = RayMesh(
        origin=origin,
        ends=panels,
        masses=panels,
        counts=jnp.zeros(len(origin), jnp.int32),
        position=origin,
        length=length,
        finished=origin == rays.limit,
        log_scale=zeros if quick else zeros + jnp.finfo(dtype).min,
        sums=zeros,
        sizes=zeros,
        errors=zeros,
        largest_tried=zeros,
        values=jnp.zeros((len(origin), len(panel.FRACTIONS)), dtype),
        steps=jnp.int32(0),
    )
    step = lambda mesh: _advance(mesh, _try_panels(integrand, mesh, rays, quick), rays, cut, quick)
    return step(mesh) if quick else loops.while_loop(lambda m: _active(m).any() & (m.steps < _MOST_STEPS), step, mesh)


def _rays(window: Window, log_odds: Array | None) -> tuple[Array, _Rays]:
    """Two rays from each peak, and their origins."""
    peaks, widths, count = window.peaks, window.widths, 2 * len(window.peaks)
    if count > 2:
        peaks, widths = jax.lax.sort((peaks, widths), num_keys=1)
    origin, tails = jnp.repeat(peaks, 2), None
    limit = jnp.concatenate([window.lower[None], jnp.repeat((peaks[1:] + peaks[:-1]) / 2, 2), window.upper[None]])
    # A ray toward another peak crosses the valley, however deep; the outer two may stop once they are past the reach.
    left, right = (origin[0], origin[-1]) if window.reach is None else window.reach
    earliest_stop = jnp.concatenate([left[None], limit[1:-1], right[None]])
    if log_odds is not None:
        # The outermost ray on one side has nothing to do with the other side's tail.
        ray = np.arange(count)[:, None]
        far_side = (ray == 0) & (log_odds > 0) | (ray == count - 1) & (log_odds < 0)
        tails = jnp.where(far_side, 1, jax.nn.sigmoid(-jnp.abs(log_odds)))
    return origin, _Rays(directions(count, peaks.dtype), jnp.repeat(widths, 2), limit, earliest_stop, tails)


def _active(mesh: RayMesh) -> Array:
    can_move = mesh.length > float(jnp.finfo(mesh.length.dtype).eps) * jnp.abs(mesh.position)
    return ~mesh.finished & (mesh.counts < mesh.ends.shape[1]) & can_move


def _try_panels(integrand: Integrand, mesh: RayMesh, rays: _Rays, quick: bool) -> _Trial:
    to_limit, limits = rays.direction * (rays.limit - mesh.position), jnp.finfo(mesh.length.dtype)
    at_limit = mesh.length >= to_limit * (1 - 8 * float(limits.eps))
    end = jnp.where(at_limit, rays.limit, mesh.position + rays.direction * mesh.length)
    span, (logs, factors) = jnp.abs(end - mesh.position), zip(*integrand(panel.nodes(mesh.position, end)), strict=True)
    log_scale = mesh.log_scale
    if not quick:
        tops = jnp.stack([log.max(-1) for log in logs])
        log_scale = jnp.maximum(log_scale, jnp.where(_active(mesh) & (tops < jnp.inf), tops, -jnp.inf).max(-1))
    # Stacked, the functions would each be evaluated at the nodes of all.
    values = list(map(scaled, logs, factors, log_scale))
    sums, errors, last = map(jnp.stack, zip(*map(panel.measure, values), strict=True))
    falls = jnp.stack([log[:, -3] - log[:, -1] for log in logs])
    decay, last = falls / (float(1 - panel.FRACTIONS[-3]) * span), jnp.abs(last)
    depth = jnp.minimum(jnp.where(decay > 0, 1 / decay, jnp.inf), jnp.maximum(to_limit - span, 0))
    # A function that underflows but still rises is not finished with.
    beyond = jnp.where((last == 0) & ~(decay < 0), 0, jnp.maximum(last, limits.tiny) * depth)
    return _Trial(end, at_limit, log_scale, values[0], span * sums, span * errors, last, beyond)


def _scales(trial: _Trial, rays: _Rays, whole: Array, needed: Array) -> tuple[Array, Array]:
    """The sizes against which a panel's error, and what lies beyond it, are judged."""
    if rays.tails is None:
        return needed, whole
    # A panel that may hold a quantile, or lie beyond it, must be exact on the scale of that tail.
    reached = jnp.where(2 * rays.tails * whole[0] >= trial.beyond[0][:, None], rays.tails, 1).min(-1)
    slack = jnp.where(reached > _FAR_TAIL, _TAIL_SLACK, _FAR_TAIL_SLACK)
    local = jnp.minimum(whole[0], slack * jnp.maximum(reached * whole[0], trial.last[0] * rays.width))
    is_first, least_tail = (np.arange(len(whole)) == 0)[:, None], jnp.minimum(1, _TAIL_SLACK * rays.tails.min(-1))
    return jnp.where(is_first, local, needed), jnp.where(is_first, whole * least_tail, whole)


def _next_length(span: Array, misfit: Array, accept: Array) -> Array:
    passing = jnp.exp(-jnp.log(jnp.where(jnp.isnan(misfit), jnp.inf, misfit)) / _ERROR_ORDER)
    longer, shorter = (jnp.clip(share * passing, *limits) for share, *limits in (_AFTER_ACCEPTING, _AFTER_REFUSING))
    return span * jnp.where(accept, longer, shorter)


def _advance(mesh: RayMesh, trial: _Trial, rays: _Rays, cut: float, quick: bool) -> RayMesh:
    """Keep the panels that are smooth enough, and finish each ray that has nothing left beyond its panel."""
    live, sums, shrink = _active(mesh), trial.sums, jnp.exp(mesh.log_scale - trial.log_scale)
    whole = (mesh.sizes * shrink + jnp.where(live & ~jnp.isnan(sums), jnp.abs(sums), 0).sum(-1))[:, None]
    # Where a function is nearly 0 up to a kink, only the panels that were refused have seen its scale.
    largest = jnp.maximum(mesh.largest_tried * shrink, jnp.where(live & jnp.isfinite(sums), jnp.abs(sums), 0).max(-1))
    needed = whole if quick else jnp.maximum(whole, _SHARE_OF_REFUSED * largest[:, None])
    needed, negligible = _scales(trial, rays, whole, needed)
    misfit = jnp.where(trial.errors == 0, 0, trial.errors / (tolerance(trial.log_scale)[:, None] * needed)).max(0)
    accept = live & (misfit <= 1) & (whole < jnp.inf).all()
    exhausted = (trial.beyond <= cut * negligible).all(0) & (rays.direction * (trial.end - rays.earliest_stop) >= 0)
    finished = accept & (trial.at_limit | exhausted)
    written = accept[:, None] & (jnp.arange(mesh.ends.shape[1]) == mesh.counts[:, None])
    accepted_sum = lambda x: jnp.where(accept, x, 0).sum(-1)
    return mesh._replace(
        ends=jnp.where(written, trial.end[:, None], mesh.ends),
        masses=jnp.where(written, sums[0][:, None], mesh.masses * shrink[0]),
        counts=mesh.counts + accept,
        position=jnp.where(accept, trial.end, mesh.position),
        length=jnp.where(live, _next_length(jnp.abs(trial.end - mesh.position), misfit, accept), mesh.length),
        finished=mesh.finished | finished,
        log_scale=trial.log_scale,
        sums=mesh.sums * shrink + accepted_sum(sums),
        sizes=mesh.sizes * shrink + accepted_sum(jnp.abs(sums)),
        errors=mesh.errors * shrink
        + accepted_sum(trial.errors + jnp.where(finished & ~trial.at_limit, trial.beyond, 0)),
        largest_tried=largest,
        values=trial.values,
        steps=mesh.steps + 1,
    )
