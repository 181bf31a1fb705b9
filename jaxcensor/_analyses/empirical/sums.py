"""Sums of a one-sided kernel over a sample: ``S(w) = sum of weight_j * kernel(x_j - w)`` over ``x_j > w``."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcensor._numerics.batching import broadcast_in_chunks

Kernel = Callable[..., jax.Array]

# The widest bin, in bandwidths, at which the binned sums hold their stated accuracy.
WIDEST_BIN = 0.007
_PAIRS_AT_ONCE = 2**16


class Points(NamedTuple):
    """Lifetimes, with their ``x = time**alpha`` in bandwidths. Order is judged on ``time``, which powering can tie."""

    time: jax.Array
    x: jax.Array


def direct_sums(kernel: Kernel, past: Points, weight: jax.Array, points: Points, *extra: jax.Array) -> jax.Array:
    """Every term, a block of points at a time. ``kernel`` takes the distance, after each point's own ``extra``."""
    precision = jnp.finfo(past.x.dtype)

    @jax.checkpoint
    def one(arguments: tuple[Points, tuple[jax.Array, ...]]) -> jax.Array:
        point, own = arguments
        above = past.time > point.time
        distance = jnp.where(above, jnp.maximum(past.x - point.x, precision.eps / 4 * past.x), 1)
        return jnp.sum(jnp.where(above, weight * kernel(*own, distance), 0))

    return broadcast_in_chunks(one, (points, extra), _PAIRS_AT_ONCE // past.x.size)


def suffix_sums(past: Points, weight: jax.Array, points: Points) -> tuple[jax.Array, jax.Array]:
    """The weight above each point, which is the exact sum for the kernel 1, and the weight tied with it."""
    order = jnp.argsort(past.time)
    times, suffix = past.time[order], jnp.append(lax.cumsum(weight[order], reverse=True), 0)
    above = suffix[jnp.searchsorted(times, points.time, side="right")]
    return above, suffix[jnp.searchsorted(times, points.time, side="left")] - above


def binned_sums(kernel: Kernel, jump: float, bins: int, past: Points, weight: jax.Array, points: Points) -> jax.Array:
    """The sums by linear binning and FFT. ``jump`` is the kernel's limit at 0, which is summed exactly instead."""
    width = lax.stop_gradient(past.x.max()) / (bins - 2)
    lags = jnp.arange(1, bins, dtype=width.dtype) * width
    taps = jnp.pad(kernel(lags) - jump, (1, 0))
    spectrum = jnp.conj(jnp.fft.rfft(taps, 2 * bins))

    def place(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        position = jnp.minimum(x / width, bins - 2)
        return position.astype(jnp.int32), position - jnp.floor(position)

    (source, part), (index, fraction) = place(past.x), place(points.x)
    above, tied = suffix_sums(past, weight, points)

    def smooth_from(lowest: jax.Array) -> jax.Array:
        kept = jnp.where(source >= lowest, weight, 0)
        spread = jnp.zeros_like(taps).at[source].add(kept * (1 - part)).at[source + 1].add(kept * part)
        sums = jnp.fft.irfft(jnp.fft.rfft(spread, 2 * bins) * spectrum)
        return sums[index] * (1 - fraction) + sums[index + 1] * fraction

    # An FFT's rounding scales with all the weight in it, and the weights can span many decades. So the points with
    # little weight above them are done again, without the sample below them.
    drop = jnp.finfo(width.dtype).eps ** 0.4

    def refine(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        sums, pending = state
        again = lambda: jnp.where(pending, smooth_from(index.min(where=pending, initial=bins)), sums)
        return lax.cond(pending.any(), again, lambda: sums), pending & (
            above < drop * above.max(where=pending, initial=0)
        )

    rounds = math.ceil(math.log(jnp.finfo(width.dtype).tiny) / math.log(drop))
    sums, _ = lax.fori_loop(0, rounds, refine, (jnp.zeros_like(above), above > 0))
    return jnp.where(above > 0, sums + jump * above - tied * fraction * (1 - fraction) * taps[1], 0)
