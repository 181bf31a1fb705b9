"""The log-survivals of the normal and the gamma law, to relative precision in both tails, with no loop.

JAX's ``log_ndtr`` rounds a survival near 1 to 1. Its ``gammaincc`` underflows, and has no second derivative in the
shape. Both are several times slower than these, which a quadrature calls for every node and record.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

from jaxcensor._numerics.elementary import by_precision, horner, log1mexp, quick_log1p
from jaxcensor._numerics.gamma_function import log_gamma_width

_SERIES_END, _TERMS, _NODES, _FALL = 1.5, 22, 32, 33.0


@functools.cache
def _erfcx_series(terms: int) -> list[float]:
    """The power series of ``log(erfcx(x) / t)`` in ``2 t - 1``, with ``t = 2 / (2 + x)``."""
    from scipy import special

    ratio = lambda s: np.log(special.erfcx(4 / (s + 1) - 2) * 2 / (s + 1))
    return list(chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, terms - 1)))


def normal_log_survival(z: Array) -> Array:
    """``log P(Z > z)``."""
    late = z > 0
    x = jnp.minimum(jnp.where(late, z, -z), by_precision(z, 1e150, 1e18)) * math.sqrt(0.5)
    t = 2 / (2 + x)
    rest = horner(2 * t - 1, _erfcx_series(by_precision(z, 25, 11))) - x * x
    log = quick_log1p(jnp.where(late, x, -t * jnp.exp(rest)) / 2)
    return jnp.where(late, rest - log - math.log(2), log)


def gamma_log_density(shape: Array, log_x: Array) -> Array:
    """The log-density of the log of a unit gamma variate."""
    z = log_x - jnp.log(shape)
    return shape * (z - jnp.expm1(jnp.minimum(z, by_precision(z, 600, 70)))) - log_gamma_width(shape)


@jax.jit
def gamma_log_survival(shape: Array, log_x: Array) -> Array:
    """``log P(X > x)`` of a unit gamma variate: by the series for a small ``x``, and else by a Gauss rule."""
    is_small = log_x < math.log(_SERIES_END)
    small = jnp.where(is_small, log_x, 0)
    x, series = jnp.exp(small), jnp.zeros_like(small)
    for n in range(_TERMS, 0, -1):
        series = -x / n * (1 / (shape + n) + series)
    log_below = shape * small - jax.lax.lgamma(shape + 1) + jnp.log1p(shape * series)

    # The smaller tail is the density at log x, times the integral of its fall from there outward.
    large = jnp.where(is_small, 1, jnp.minimum(log_x, by_precision(log_x, 300, 35)))
    x = jnp.exp(large)
    is_upper, slope = x > shape, jnp.abs(x - shape)
    square = 2 * _FALL / (slope + jnp.sqrt(slope * slope + 2 * _FALL * x))
    length = jnp.where(is_upper, jnp.log1p(square + square * square / 3), -square * (1 + square / 3))
    length = jax.lax.stop_gradient(jnp.maximum(length, -(_FALL + x) / shape))
    nodes, weights = (part.astype(x.dtype) for part in legendre.leggauss(_NODES))
    s = length[..., None] * (nodes + 1) / 2
    falls = jnp.exp(jnp.asarray(shape)[..., None] * s - x[..., None] * jnp.expm1(s))
    log_tail = gamma_log_density(shape, large) + jnp.log((falls * weights).sum(-1) * jnp.abs(length) / 2)

    is_above = is_upper & ~is_small
    log_below = jnp.where(is_above, -1, jnp.where(is_small, log_below, log_tail))
    return jnp.where(is_above, log_tail, log1mexp(log_below))
