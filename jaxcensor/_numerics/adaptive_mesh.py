"""The search for a mesh: rays of panels that march outward from each peak until nothing is left beyond them.

Nothing here is differentiated; ``integrator`` adds the derivatives.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._numerics import panel
from jaxcensor._numerics.elementary import by_precision

# Gives (log, factor) for each of several functions exp(log) * factor. A factor is bounded, and may change sign.
Integrand = Callable[[Array], list[tuple[Array, Array | float]]]

_MOST_PANELS = 96
_MOST_STEPS = 400
_LADDER = (0.0, 2.0, 6.0, 12.0, 32.0, 128.0)


class Window(NamedTuple):
    """Where an integrand lives: its peaks and their widths, its bounds, and a stretch that must be crossed."""

    peaks: Array
    widths: Array
    lower: Array
    upper: Array
    reach: tuple[Array, Array] | None = None


class Mesh(NamedTuple):
    """The state of a march. Ray ``2 i`` runs left from the i-th peak, and ray ``2 i + 1`` right.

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
    glimpsed: Array  # function; the largest sum of any panel tried
    values: Array  # ray, node; the first function on the last panel tried
    steps: Array

    def edges(self, ray: Any, index: Array) -> tuple[Array, Array]:
        """The start and the end of a panel."""
        return jnp.where(index == 0, self.origin[ray], self.ends[ray, index - 1]), self.ends[ray, index]


def tolerance(log_scale: Array) -> Array:
    """The roughness allowed to a panel, relative to the whole; no less than the rounding of large logarithms."""
    return by_precision(log_scale, 1e-10, 2e-5) + 4 * jnp.finfo(log_scale.dtype).eps * jnp.abs(log_scale)


def directions(rays: int, dtype: Any) -> Array:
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
    excess = log - log_scale
    return jnp.where(excess < by_precision(log, -708.0, -87.0), 0, jnp.exp(excess) * factor)


def _first_lengths(
    integrand: Integrand, origin: Array, direction: Array, width: Array, room: Array, fall: float
) -> tuple[Array, int]:
    """For each ray, the length over which every function falls by ``fall`` in its logarithm, read off a few points.

    The number of functions comes with it.
    """
    rungs = jnp.minimum(width[:, None] * jnp.asarray(_LADDER, origin.dtype), room[:, None])
    logs = [log for log, _ in integrand(origin[:, None] + direction[:, None] * rungs)]
    each = (jnp.where(log[:, :1] == -jnp.inf, jnp.inf, log[:, :1] - log) for log in logs)
    drops = jnp.clip(jnp.fmin(functools.reduce(jnp.minimum, each), 1e6), 1e-3)
    index = jnp.clip((drops[:, 1:] < fall).sum(-1, dtype=jnp.int32, keepdims=True), 1, len(_LADDER) - 2)
    near, far, near_drop, far_drop = (
        jnp.take_along_axis(x, index + j, 1, mode="promise_in_bounds")[:, 0] for x in (rungs, drops) for j in (0, 1)
    )
    share = jnp.clip(jnp.log(fall / near_drop) / jnp.log(far_drop / near_drop), 0, 1)
    length = jnp.where((far_drop > fall) & (far_drop > near_drop), near * jnp.exp(share * jnp.log(far / near)), far)
    return jnp.where(jnp.isnan(logs[0][:, 0]), jnp.nan, length), len(logs)


def lay_mesh(integrand: Integrand, window: Window, log_odds: Array | None, quick: bool) -> Mesh:
    """Lay panels over the window. A ray that did not finish marks a failure.

    Args:
        log_odds: The levels of the first function at which quantiles will be read.
        quick: Try one panel a ray and no more, which needs no loop.
    """
    peaks, widths = window.peaks, window.widths
    dtype, rays = peaks.dtype, 2 * len(peaks)
    if rays > 2:
        peaks, widths = jax.lax.sort((peaks, widths), num_keys=1)
    origin, width = jnp.repeat(peaks, 2), jnp.repeat(widths, 2)
    direction = directions(rays, dtype)
    limit = jnp.concatenate([window.lower[None], jnp.repeat((peaks[1:] + peaks[:-1]) / 2, 2), window.upper[None]])
    # A ray toward another peak crosses the valley, however deep; the outer two may stop once they are past the reach.
    left, right = (origin[0], origin[-1]) if window.reach is None else window.reach
    earliest_stop = jnp.concatenate([left[None], limit[1:-1], right[None]])
    # What is left out of a slow tail moves a quantile most, and slow tails never pass the quick try.
    fall, cut = by_precision(origin, (30.0, 1e-11) if quick else (34.0, 2e-13), (17.0, 2e-6))
    length, functions = _first_lengths(integrand, origin, direction, width, direction * (limit - origin), fall)
    places = jnp.arange(1 if quick else _MOST_PANELS)
    eps = float(jnp.finfo(dtype).eps)
    last_gap = float(1 - panel.FRACTIONS[-3])

    tails = None
    if log_odds is not None:
        # The outermost ray on one side has nothing to do with the other side's tail.
        far_side = (np.arange(rays) == 0)[:, None] & (log_odds > 0) | (np.arange(rays) == rays - 1)[:, None] & (
            log_odds < 0
        )
        tails = jnp.where(far_side, 1, jax.nn.sigmoid(-jnp.abs(log_odds)))

    def active(mesh: Mesh) -> Array:
        return ~mesh.finished & (mesh.counts < len(places)) & (mesh.length > eps * jnp.abs(mesh.position))

    def step(mesh: Mesh) -> Mesh:
        room = direction * (limit - mesh.position)
        at_limit = mesh.length >= room * (1 - 8 * eps)
        end = jnp.where(at_limit, limit, mesh.position + direction * mesh.length)
        span = jnp.abs(end - mesh.position)
        logs, factors = evaluate(integrand, panel.nodes(mesh.position, end))
        live = active(mesh)

        if quick:
            log_scale = jnp.zeros_like(mesh.log_scale)
        else:
            tops = logs.max(-1)
            log_scale = jnp.maximum(mesh.log_scale, jnp.where(live & (tops < jnp.inf), tops, -jnp.inf).max(-1))
        shrink = jnp.exp(mesh.log_scale - log_scale)
        values = scaled(logs, factors, log_scale[:, None, None])
        sums, errors, last = panel.measure(values)
        sums, errors, last = span * sums, span * errors, jnp.abs(last)
        whole = (mesh.sizes * shrink + jnp.where(live & ~jnp.isnan(sums), jnp.abs(sums), 0).sum(-1))[:, None]

        decay = (logs[..., -3] - logs[..., -1]) / (last_gap * span)
        depth = jnp.minimum(jnp.where(decay > 0, 1 / decay, jnp.inf), jnp.maximum(room - span, 0))
        # A function that underflows but still rises is not finished with.
        beyond = jnp.where((last == 0) & ~(decay < 0), 0, jnp.maximum(last, jnp.finfo(dtype).tiny) * depth)
        # Where a function is nearly 0 up to a kink, only the panels that were refused have seen its scale.
        glimpsed = jnp.maximum(mesh.glimpsed * shrink, jnp.where(live & jnp.isfinite(sums), jnp.abs(sums), 0).max(-1))
        needed, negligible = whole if quick else jnp.maximum(whole, 1e-3 * glimpsed[:, None]), whole
        if tails is not None:
            # A panel that may hold a quantile, or lie beyond it, must be exact on the scale of that tail.
            reached = jnp.where(2 * tails * whole[0] >= beyond[0][:, None], tails, 1).min(-1)
            # Far out, rounding takes a share of the allowance.
            slack = jnp.where(reached > 1e-4, 20, 4)
            local = jnp.minimum(whole[0], slack * jnp.maximum(reached * whole[0], last[0] * width))
            is_first = (np.arange(functions) == 0)[:, None]
            needed = jnp.where(is_first, local, needed)
            negligible = jnp.where(is_first, whole * jnp.minimum(1, 20 * tails.min(-1)), whole)
        allowed = tolerance(log_scale)[:, None] * needed
        misfit = jnp.where(errors == 0, 0, errors / allowed).max(0)
        accept = live & (misfit <= 1) & (whole < jnp.inf).all()
        exhausted = (beyond <= cut * negligible).all(0)
        finished = accept & (at_limit | (exhausted & (direction * (end - earliest_stop) >= 0)))

        change = jnp.exp(-jnp.log(jnp.where(jnp.isnan(misfit), jnp.inf, misfit)) / 10)
        change = jnp.where(accept, jnp.clip(0.8 * change, 1, 8), jnp.clip(0.7 * change, 0.15, 0.6))
        written = accept[:, None] & (places == mesh.counts[:, None])
        kept = lambda x: jnp.where(accept, x, 0).sum(-1)
        return Mesh(
            origin=origin,
            ends=jnp.where(written, end[:, None], mesh.ends),
            masses=jnp.where(written, sums[0][:, None], mesh.masses * shrink[0]),
            counts=mesh.counts + accept,
            position=jnp.where(accept, end, mesh.position),
            length=jnp.where(live, span * change, mesh.length),
            finished=mesh.finished | finished,
            log_scale=log_scale,
            sums=mesh.sums * shrink + kept(sums),
            sizes=mesh.sizes * shrink + kept(jnp.abs(sums)),
            errors=mesh.errors * shrink + kept(errors + jnp.where(finished & ~at_limit, beyond, 0)),
            glimpsed=glimpsed,
            values=values[0],
            steps=mesh.steps + 1,
        )

    zeros = jnp.zeros(functions, dtype)
    mesh = Mesh(
        origin=origin,
        ends=jnp.zeros((rays, len(places)), dtype),
        masses=jnp.zeros((rays, len(places)), dtype),
        counts=jnp.zeros(rays, jnp.int32),
        position=origin,
        length=length,
        finished=origin == limit,
        log_scale=zeros if quick else zeros + jnp.finfo(dtype).min,
        sums=zeros,
        sizes=zeros,
        errors=zeros,
        glimpsed=zeros,
        values=jnp.zeros((rays, len(panel.FRACTIONS)), dtype),
        steps=jnp.int32(0),
    )
    return step(mesh) if quick else jax.lax.while_loop(lambda m: active(m).any() & (m.steps < _MOST_STEPS), step, mesh)
