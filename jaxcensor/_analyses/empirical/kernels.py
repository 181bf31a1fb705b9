"""The kernels of Pensky and Singh's estimator, with the bandwidth as the unit of ``T**alpha``.

Weighted by ``x**(1 - nu)``, a kernel's mean over ``x ~ Gamma(nu, scale theta)`` is its Laplace transform at
``1 / theta``, times the density at the point. So each kernel is the inverse transform of the target that it estimates.
"""

import math

import jax
import jax.numpy as jnp

from jaxcensor._numerics.bessel import clifford, reciprocal_gamma
from jaxcensor._numerics.elementary import horner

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
