"""The tails of a gamma law by its series and continued fraction, for a search that asks for them many times over.

JAX's ``gammainc`` tests for convergence after every term, has no second derivative in the shape, and is slower than
the integrator. These sums run in fused blocks, and compile in a fraction of the integrator's time.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.gamma_and_beta import LogGamma
from jaxcensor._numerics.gamma_function import log_gamma_width

_BLOCK, _FRACTION_BLOCKS = 12, 4
# The series needs about ten terms for each unit of the root of the shape.
_LARGEST_SHAPE = 1e9


class SummedGamma(LogGamma):
    """A gamma law with these tails. In float32 they would lose too many digits."""

    def log_tails(self, u: Array) -> Array:
        shape, rate = self.parameters
        usable, offset = (shape < _LARGEST_SHAPE) & jnp.isfinite(u), u + jnp.log(rate / shape)
        log_odds = _log_odds(jnp.where(usable, shape, 1), jnp.where(usable, offset, 0))
        log_odds = jnp.where(usable, log_odds, jnp.where(jnp.isinf(u), jax.lax.stop_gradient(u), jnp.nan))
        return jax.nn.log_sigmoid(jnp.stack([log_odds, -log_odds]))


@jax.custom_jvp
def _log_odds(shape: Array, offset: Array) -> Array:
    """``log P - log Q`` at ``shape * exp(offset)``."""
    return _log_odds_and_slopes(shape, offset)[0]


@_log_odds.defjvp
def _log_odds_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    log_odds, by_shape, by_offset = _log_odds_and_slopes(*primals)
    return log_odds, by_shape * tangents[0] + by_offset * tangents[1]


def _log_odds_and_slopes(shape: Array, offset: Array) -> tuple[Array, Array, Array]:
    x, one = shape * jnp.exp(offset), jnp.ones_like(shape)
    far = x > shape + 3 * jnp.sqrt(shape) + 3
    # Each gives its tail over the density of log x, and the derivative of the log of that in the shape at fixed x.
    near_parts, far_parts = _series(shape, jnp.where(far, 0, x)), _fraction(shape, x, far)
    ratio, ratio_slope = (jnp.where(far, a, b) for a, b in zip(far_parts, near_parts, strict=True))
    log_width, width_slope = jax.jvp(log_gamma_width, (shape,), (one,))
    log_tail = shape * (offset - jnp.expm1(offset)) - log_width + jnp.log(ratio)
    rest, sign = -jnp.expm1(log_tail), jnp.where(far, -one, one)
    by_offset = 1 / (ratio * rest)
    by_shape = sign * (offset - width_slope + ratio_slope) / rest + by_offset / shape
    return sign * (log_tail - jnp.log(rest)), by_shape, by_offset


def _series(shape: Array, x: Array) -> tuple[Array, Array]:
    def add_block(state: Any) -> Any:
        last, term, harmonic, total, slope = state
        for j in range(1, _BLOCK + 1):
            inverse = 1 / (last + j)
            term, harmonic = term * x * inverse, harmonic + inverse
            total, slope = total + term, slope - term * harmonic
        return last + _BLOCK, term, harmonic, total, slope

    first = 1 / shape + 0 * x
    start = shape + 0 * x, first, first, first, -(first**2)
    *_, total, slope = jax.lax.while_loop(lambda s: s[1] > 1e-17 * s[3], add_block, start)
    return total, slope / total


def _fraction(shape: Array, x: Array, wanted: Array) -> tuple[Array, Array]:
    """Legendre's fraction from a fixed depth, which three standard deviations above the mean is enough."""

    def climb_block(state: Any) -> Any:
        depth, value, slope = state
        for j in range(_BLOCK):
            n = depth - j
            part = n / value
            value, slope = x + (2 * n - 1) - shape - (n - shape) * part, part - 1 + (n - shape) * part * slope / value
        return depth - _BLOCK, value, slope

    depth = jnp.where(wanted, _BLOCK * _FRACTION_BLOCKS, jnp.zeros_like(x))
    start = depth, jnp.where(wanted, x + 2 * depth + 1 - shape, 1), jnp.zeros_like(x)
    _, value, slope = jax.lax.while_loop(lambda s: s[0] > 0, climb_block, start)
    return 1 / value, -slope / value
