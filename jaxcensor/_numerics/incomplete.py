"""The gamma and beta laws on the log scale, whose tails and quantiles are the incomplete functions and their inverses.

JAX has no inverse of either, no shape gradient of ``betainc``, and no second one of ``gammainc``; at shapes of a
million its errors reach 4e-9. These come from the integrator, and have every derivative.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxcensor._numerics.caller import placed_by_xla
from jaxcensor._numerics.density import Density, Kernel
from jaxcensor._numerics.elementary import exp_change, safe_log, softplus, softplus_change

_SIZE = 32
_LEAST_SHAPE = 0.8
_MOST_DEVIATES = 3.5


class GammaKernel(Kernel):
    """``x**shape * exp(-rate * x)`` at ``u = log x``."""

    shape: Array
    rate: Array

    def log_kernel(self, u: Array) -> Array:
        return self.shape * u - jnp.where(self.rate == 0, 0, self.rate * jnp.exp(jnp.where(self.rate == 0, 0, u)))

    def log_ratio(self, centre: Array, offset: Array) -> Array:
        return self.shape * offset - exp_change(self.rate, centre, offset)

    def density(self) -> Density:
        """The kernel with its peak."""
        return Density.at(self, jnp.log(self.shape) - jnp.log(self.rate), self.shape)


class BetaKernel(Kernel):
    """``x**a / (1 + x)**(a + b)`` at ``u = log x + shift``: the logit of a beta variate, shifted."""

    a: Array
    b: Array
    shift: Array

    def log_kernel(self, u: Array) -> Array:
        return -self.a * softplus(self.shift - u) - self.b * softplus(u - self.shift)

    def log_ratio(self, centre: Array, offset: Array) -> Array:
        linear, rest = softplus_change(centre - self.shift, offset)
        return jnp.where(linear, -self.b, self.a) * offset - (self.a + self.b) * rest

    def density(self) -> Density:
        """The kernel with its peak."""
        return Density.at(self, self.shift + jnp.log(self.a / self.b), 1 / (1 / self.a + 1 / self.b))


@placed_by_xla
def gamma_log_odds(shape: Array, log_x: Array) -> Array:
    """``log P - log Q`` of the regularised incomplete gamma functions, elementwise in ``log x``."""
    density = GammaKernel(shape, shape).density()
    return jax.vmap(density.log_odds)(jnp.ravel(log_x - jnp.log(shape))).reshape(jnp.shape(log_x))


@placed_by_xla
def gamma_log_quantile(shape: Array, log_odds: Array) -> Array:
    """The inverse of ``gamma_log_odds``, at a scalar."""
    return _quantile(GammaKernel(shape, shape).density(), log_odds) + jnp.log(shape)


def beta_log_odds(a: Array, b: Array, logit_x: Array) -> Array:
    """``log I - log(1 - I)`` of the regularised incomplete beta function, at a scalar."""
    return BetaKernel(a, b, jnp.zeros_like(a)).density().log_odds(logit_x)


def beta_logit_quantile(a: Array, b: Array, log_odds: Array) -> Array:
    """The inverse of ``beta_log_odds``."""
    return _quantile(BetaKernel(a, b, jnp.zeros_like(a)).density(), log_odds)


def logit(p: Array) -> Array:
    """``log p - log(1 - p)``, with gradient 0 at the ends."""
    return safe_log(p) - jnp.where(p == 1, -jnp.inf, jnp.log1p(-jnp.where(p == 1, 0, p)))


def _quantile(density: Density, log_odds: Array) -> Array:
    quantiles = density.integrate(log_odds=log_odds[None]).quantiles
    assert quantiles is not None
    return quantiles[0]


@functools.cache
def _coefficients() -> np.ndarray:
    """The Chebyshev series of ``log(quantile / shape) / s``, in ``s = shape**-0.5`` and the level's normal deviate.

    Its error is under 1e-11.
    """
    from scipy import special

    points = chebyshev.chebpts1(_SIZE)
    s, z = (points[:, None] + 1) / (2 * _LEAST_SHAPE**0.5), points * _MOST_DEVIATES
    tail = special.ndtr(-np.abs(z))
    quantiles = np.where(z < 0, special.gammaincinv(s**-2, tail), special.gammainccinv(s**-2, tail))
    inverse = np.linalg.inv(chebyshev.chebvander(points, _SIZE - 1))
    return inverse @ (np.log(quantiles * s**2) / s) @ inverse.T


def log_quantile_over_shape(shape: Array, log_odds: Array) -> Array:
    """``log(quantile / shape)`` of a unit gamma, at a vector of levels; NaN outside a Chebyshev table of everyday ones.

    It has no loop, which makes ``estimate`` under gamma priors nine times faster than the integrator does.
    """
    z = jax.lax.erf_inv(jnp.tanh(log_odds / 2)) * (2**0.5 / _MOST_DEVIATES)
    basis = jnp.cos(np.arange(_SIZE, dtype=z.dtype)[:, None] * jnp.arccos(z))
    series = jnp.matmul(_coefficients().astype(z.dtype), basis, precision="highest")
    s = jax.lax.rsqrt(jnp.where(shape >= _LEAST_SHAPE, shape, jnp.nan))
    t = 2 * _LEAST_SHAPE**0.5 * s - 1
    near = far = jnp.zeros_like(z)
    for j in range(_SIZE - 1, 0, -1):
        near, far = series[j] + 2 * t * near - far, near
    return s * (series[0] + t * near - far)
