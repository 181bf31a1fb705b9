"""The kernels of Pensky and Singh's estimator, and their sums over a sample, in bandwidths of ``T**alpha``.

Weighted by ``x**(1 - nu)``, a kernel's mean over ``x ~ Gamma(nu, scale theta)`` is its Laplace transform at
``1 / theta``, times the density at the point. So each kernel is the inverse transform of the target that it estimates.
It is one-sided: its sum at ``w`` is that of ``weight_j * kernel(x_j - w)`` over ``x_j > w``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcensor._numerics import loops
from jaxcensor._numerics.batching import broadcast_in_chunks
from jaxcensor._numerics.bessel import clifford, reciprocal_gamma
from jaxcensor._numerics.elementary import horner

# The widest bin, in bandwidths, at which the binned sums hold their stated accuracy.
WIDEST_BIN = 0.007
_PAIRS_AT_ONCE = 2**16

_SERIES_TERMS = 30


def damping_order(b: float) -> int:
    """The least ``m >= 0`` with ``b + m > 3/4``, which keeps the kernel's fourth moment finite."""
    return max(0, math.floor(0.75 - b) + 1)


def _series_coefficient(b: float, k: int) -> float:
    """The coefficient of ``z**(b - 1 + k)`` in the power kernel. Those below the damping order are 0."""
    m = damping_order(b)
    difference = sum((-1) ** j * math.comb(m, j) * j**k for j in range(m + 1))
    return (-1) ** k * difference / math.factorial(k) * reciprocal_gamma(b + k)


def _power(z: jax.Array, exponent: float) -> jax.Array:
    return z ** int(exponent) if exponent == round(exponent) else jnp.exp(exponent * jnp.log(z))


def power_kernel(b: float, z: jax.Array) -> jax.Array:
    """``Q_b(z) = z^(b-1) sum_j (-1)^j binom(m, j) C_b(j z)`` for ``z > 0``.

    Its transform is ``theta^b (1 - exp(-theta))^m``. With ``b = 0`` it is the density kernel.
    """
    m = damping_order(b)
    if m == 0:
        return _power(z, b - 1) * reciprocal_gamma(b)
    if b == 0:
        return clifford(2, z)
    # Below 1 the sum over j cancels, so its series takes over.
    small, large = jnp.where(z <= 1, z, 1), jnp.where(z <= 1, 1, z)
    series = horner(small, [_series_coefficient(b, k) for k in range(m, m + _SERIES_TERMS)])
    waves = sum((-1) ** j * math.comb(m, j) * clifford(b, j * large) for j in range(1, m + 1))
    return jnp.where(z <= 1, _power(small, b + m - 1) * series, _power(large, b - 1) * (reciprocal_gamma(b) + waves))


def power_kernel_jump(b: float) -> float:
    """The limit of the power kernel at 0 from above, or 0 where that is infinite."""
    m = damping_order(b)
    return _series_coefficient(b, m) if b + m == 1 else 0.0


def survival_kernel(nu: float, s: jax.Array, d: jax.Array) -> jax.Array:
    """The kernel for survival to ``s = t**alpha > 0``, at the distance ``d = x - w - s > 0``.

    The paper's kernel has the mean ``theta^(2 nu) U``, not the survival probability ``U``. This one steps the
    incomplete gamma function down to an order in [-3/4, 1/4), which has an inverse transform, and estimates each
    term that the steps leave by a power kernel.
    """
    steps = math.floor(nu + 0.75)
    order = nu - steps
    total = math.sin(math.pi * order) / math.pi * _power(s / d, order) / (s + d)
    for j in range(1, steps + 1):
        total += _power(s, nu - j) * reciprocal_gamma(nu - j + 1) * power_kernel(j - nu, d)
    return total


KernelFunction = Callable[..., jax.Array]


class Points(NamedTuple):
    """Lifetimes, with their ``x = time**alpha`` in bandwidths. Order is judged on ``time``, which powering can tie."""

    time: jax.Array
    x: jax.Array


def direct_sums(
    kernel: KernelFunction, past: Points, weight: jax.Array, points: Points, *extra: jax.Array
) -> jax.Array:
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


def binned_sums(
    kernel: KernelFunction, jump: float, bins: int, past: Points, weight: jax.Array, points: Points
) -> jax.Array:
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
        return loops.cond(pending.any(), again, lambda: sums), pending & (
            above < drop * above.max(where=pending, initial=0)
        )

    rounds = math.ceil(math.log(jnp.finfo(width.dtype).tiny) / math.log(drop))
    sums, _ = loops.fori_loop(0, rounds, refine, (jnp.zeros_like(above), above > 0))
    return jnp.where(above > 0, sums + jump * above - tied * fraction * (1 - fraction) * taps[1], 0)
