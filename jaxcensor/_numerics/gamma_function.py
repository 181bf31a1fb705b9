"""Ratios of gamma functions. For large arguments, JAX's ``betaln`` and differences of ``gammaln`` lose digits."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._numerics.elementary import horner, log1pmx

_SHIFT = 10
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def log_gamma_excess(a: Array, step: Array | float) -> Array:
    """``log Gamma(a + step) - log Gamma(a) - step * log a``, to relative precision however small the step."""
    a, step = jnp.broadcast_arrays(a, step)
    x = a + _SHIFT
    shifts = jnp.arange(1, _SHIFT, dtype=x.dtype)
    # Near the pole, a + step is exact where 1 + step / a is not.
    first = jnp.where(step < -a / 2, jnp.log((a + step) / a), jnp.log1p(step / a))
    recurrence = first + jnp.log1p(step[..., None] / (a[..., None] + shifts)).sum(-1)
    growth = jnp.log1p(step / x)
    orders = jnp.arange(1, 2 * len(_STIRLING), 2, dtype=x.dtype)
    terms = jnp.exp(-orders * jnp.log(x)[..., None]) * jnp.expm1(-orders * growth[..., None])
    stirling = (terms * jnp.asarray(_STIRLING, x.dtype)).sum(-1)
    return x * log1pmx(step / x) + (step - 0.5) * growth + step * jnp.log1p(_SHIFT / a) + stirling - recurrence


def log_gamma_ratio(a: Array, step: Array | float) -> Array:
    """``log Gamma(a + step) - log Gamma(a)``."""
    return log_gamma_excess(a, step) + step * jnp.log(a)


def log_beta(a: Array, b: Array) -> Array:
    """``log B(a, b)``."""
    small, large = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    return jax.lax.lgamma(small) - log_gamma_ratio(large, small)


def log_gamma_width(a: Array) -> Array:
    """``log Gamma(a) - a log a + a``: the log of the integral of a gamma kernel in ``log x`` whose peak is 1."""
    large = jnp.where(a < _SHIFT, _SHIFT, a)
    series = 0.5 * jnp.log(2 * math.pi / large) + horner(large**-2, _STIRLING) / large
    return jnp.where(a < _SHIFT, jax.lax.lgamma(a) - a * jnp.log(a) + a, series)
