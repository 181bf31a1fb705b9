"""Where a log-density of one variable peaks, and how far it reaches. Neither search needs a derivative."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._numerics import loops
from jaxcensor._numerics.elementary import by_precision

LogDensity = Callable[[Array], Array]

_MOST_STEPS = 48
# In widths of the peak: the distances at which the fall is read.
_RUNGS = 2.5 * 1.6 ** np.arange(12)
# A density that has fallen by this much is not followed any further.
VANISHED = 92.0
# An opaque density is searched for a second peak within this many units of the first.
SURVEYED = 8.0


class Summit(NamedTuple):
    """A peak, roughly. Where none was found, it is the highest point seen."""

    point: Array
    width: Array
    height: Array


class _Climb(NamedTuple):
    best: Summit
    x: Array
    spacing: Array
    below: Array
    above: Array
    last_move: Array
    stride: Array
    done: Array
    steps: Array


def climb(log_density: LogDensity, start: Array, unit: Array) -> Summit:
    """The peak uphill of ``start``, by guarded Newton steps on differences. ``unit`` is a guess at its width.

    Unlike ``find_root`` it fits its differences to the width, which under one law may be anything from 1e-9 to 1e9.
    """
    finest = unit * by_precision(start, 1e-9, 1e-4)

    def step(s: _Climb) -> _Climb:
        logs = log_density(s.x + s.spacing * np.arange(-1, 2, dtype=start.dtype))
        before, here, after = jnp.where(logs < jnp.inf, logs, -jnp.inf)
        rise, bend = (after - before) / 2, 2 * here - before - after
        curved, is_lost = (bend > 0) & (bend < jnp.inf), here == -jnp.inf
        newton = s.spacing * rise / bend
        found = curved & (bend < 1) & (rise * rise < 0.02 * bend)
        summit = Summit(s.x + newton, jnp.minimum(s.spacing * bend**-0.5, 100 * unit), here + rise * rise / bend / 2)
        seen = Summit(jnp.where(here > s.best.height, s.x, s.best.point), unit, jnp.maximum(here, s.best.height))

        straddles = ~is_lost & (here >= before) & (here >= after)
        go_up = jnp.where(is_lost, s.best.point > s.x, after > before)
        below = jnp.where(straddles, s.x - s.spacing, jnp.where(go_up, s.x, s.below))
        above = jnp.where(straddles, s.x + s.spacing, jnp.where(go_up, s.above, s.x))
        inside = (s.x + newton > below) & (s.x + newton < above)
        trusted = curved & inside & (straddles | (jnp.abs(newton) <= jnp.minimum(0.7 * s.last_move, 8 * s.stride)))
        bracketed = above - below < jnp.inf
        fallback = jnp.where(bracketed, (below + above) / 2, s.x + jnp.where(go_up, s.stride, -s.stride))
        x = jnp.where(trusted, s.x + newton, fallback)
        # Until the density is anywhere above 0, look to each side in turn.
        blind = seen.height == -jnp.inf
        x = jnp.where(blind, start + jnp.where(s.x > start, -s.stride, s.stride) / 4, x)
        spacing = s.spacing * jnp.where(straddles & ~(bend < 1), jnp.clip(bend**-0.5 / 3, 0.05, 1), 1)
        return _Climb(
            jax.tree.map(lambda new, old: jnp.where(found, new, old), summit, seen),
            x,
            spacing,
            jnp.where(blind, -jnp.inf, below),
            jnp.where(blind, jnp.inf, above),
            jnp.abs(x - s.x),
            s.stride * jnp.where(blind, 1.3, jnp.where(trusted | bracketed, 1, 2)),
            found | (spacing < finest) | (~blind & (above - below < spacing / 4)) | jnp.isnan(x),
            s.steps + 1,
        )

    far = jnp.full_like(start, jnp.inf)
    first = _Climb(Summit(start, unit, -far), start, unit / 8, -far, far, far, unit, jnp.isnan(start), jnp.int32(0))
    return loops.while_loop(lambda s: ~s.done & (s.steps < _MOST_STEPS), step, first).best


def reach(log_density: LogDensity, summit: Summit, unit: Array, fall: float, rungs: int) -> tuple[Array, Array]:
    """How far to each side the log-density has fallen by ``fall``, and whether it keeps on falling from there."""
    steps = summit.width * _RUNGS[:rungs].astype(unit.dtype)
    distances = jnp.minimum(steps, jnp.maximum(SURVEYED * unit, 45 * summit.width))
    logs = log_density(summit.point + jnp.concatenate([-distances, distances])).reshape(2, rungs)
    drops = jnp.where(logs < jnp.inf, summit.height - logs, jnp.inf)
    short = drops < fall
    last = jnp.maximum(short.sum(-1, keepdims=True) - 1, 0) == np.arange(rungs)
    at_last = lambda values: jnp.where(last, values, 0).sum(-1)
    beyond = jnp.concatenate([drops[:, 1:], drops[:, -1:]], -1)
    low, high = jnp.maximum(at_last(drops), 1e-3), at_last(beyond)
    share = jnp.where((high > low) & (high < jnp.inf), jnp.clip(jnp.log(fall / low) / jnp.log(high / low), 0, 1), 1)
    # The step to the last distance may be any part of a rung, and falls only by that part.
    least_fall = 0.5 * jnp.diff(distances, append=distances[-1:]) / (0.6 * steps)
    levels_off = (beyond < drops + least_fall) & (beyond < jnp.where(steps < SURVEYED * unit, 1e4, VANISHED))
    is_sound = ~(levels_off & (steps == distances))[:, :-2].any()
    return at_last(distances) * 1.6**share, is_sound
