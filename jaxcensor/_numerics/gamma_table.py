"""Gamma quantiles at everyday shapes and levels, from one Chebyshev table: a few products, and no loop."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

_SIZE = 32
_LEAST_SHAPE = 0.8
_MOST_DEVIATES = 3.5


@functools.cache
def _coefficients() -> np.ndarray:
    """Of ``log(quantile / shape) / s`` in ``s = shape**-0.5`` and the level's normal deviate; good to 1e-11."""
    from scipy import special

    points = chebyshev.chebpts1(_SIZE)
    s, z = (points[:, None] + 1) / (2 * _LEAST_SHAPE**0.5), points * _MOST_DEVIATES
    tail = special.ndtr(-np.abs(z))
    quantiles = np.where(z < 0, special.gammaincinv(s**-2, tail), special.gammainccinv(s**-2, tail))
    inverse = np.linalg.inv(chebyshev.chebvander(points, _SIZE - 1))
    return inverse @ (np.log(quantiles * s**2) / s) @ inverse.T


def log_quantile_over_shape(shape: Array, log_odds: Array) -> Array:
    """``log(quantile / shape)`` of a unit gamma, at a vector of levels; NaN outside the table."""
    z = -jnp.sign(log_odds) * jax.scipy.special.ndtri(jax.nn.sigmoid(-jnp.abs(log_odds))) / _MOST_DEVIATES
    basis = jnp.cos(np.arange(_SIZE, dtype=z.dtype)[:, None] * jnp.arccos(z))
    series = jnp.matmul(_coefficients().astype(z.dtype), basis, precision="highest")
    s = jax.lax.rsqrt(jnp.where(shape >= _LEAST_SHAPE, shape, jnp.nan))
    t = 2 * _LEAST_SHAPE**0.5 * s - 1
    near = far = jnp.zeros_like(z)
    for j in range(_SIZE - 1, 0, -1):
        near, far = series[j] + 2 * t * near - far, near
    return s * (series[0] + t * near - far)
