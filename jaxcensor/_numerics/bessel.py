"""The Bessel function of the first kind, of any real order, in Clifford's entire form.

``jax.scipy.special.bessel_jn`` has integer orders only, and is wrong at both small and large arguments.
"""

import functools
import math

import jax
import jax.numpy as jnp

from jaxcensor._numerics.elementary import by_precision, horner
from jaxcensor._numerics.pytree import Numeric


def reciprocal_gamma(x: float) -> float:
    """``1 / Gamma(x)`` of a Python number: 0 at the poles."""
    return 0.0 if x > 171 or (x <= 0 and x == round(x)) else 1 / math.gamma(x)


def clifford(b: float, u: Numeric) -> jax.Array:
    """``C_b(u) = sum_k (-u)^k / (k! Gamma(b + k)) = u^((1 - b) / 2) J_{b-1}(2 sqrt(u))`` for ``u >= 0``.

    ``b`` is a Python number. The function has zeros, so its error is stated against the local amplitude: for ``b`` in
    [-8, 4] it is under 1e-10 of it in float64.

    >>> round(float(clifford(0.5, jnp.pi**2)) * math.sqrt(math.pi), 6)    # C_1/2(u) = cos(2 sqrt(u)) / sqrt(pi)
    1.0
    """
    u = jnp.asarray(u)
    return _clifford(float(b), u.astype(jnp.result_type(u, float)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _clifford(b: float, u: jax.Array) -> jax.Array:
    # The switch lies where the rounding of the series meets the truncation of the expansion.
    switch, series_terms, hankel_terms = by_precision(u, (42.0, 32, 24), (12.0, 18, 14))
    terms = series_terms + max(0, math.ceil(-b))
    series = [(-1) ** k * reciprocal_gamma(b + k) / math.factorial(k) for k in range(terms)]
    near = horner(jnp.minimum(u, switch), series)
    return jnp.where(u <= switch, near, _hankel(b, jnp.maximum(u, switch), hankel_terms))


@_clifford.defjvp
def _clifford_jvp(b: float, primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return _clifford(b, *primals), -_clifford(b + 1, *primals) * tangents[0]


def _hankel(b: float, u: jax.Array, terms: int) -> jax.Array:
    """Hankel's expansion for large arguments."""
    coefficients = [1.0]
    for k in range(1, terms):
        coefficients.append(coefficients[-1] * (4 * (b - 1) ** 2 - (2 * k - 1) ** 2) / (8 * k))
    root = jnp.sqrt(u)
    step = 0.5 / root
    even, odd = horner(-step * step, coefficients[::2]), step * horner(-step * step, coefficients[1::2])
    cosine, sine = _cos_sin_pi(root * (2 / math.pi) - (b - 0.5) / 2)
    amplitude = jnp.sqrt(root) if b == 0 else jnp.exp((0.25 - b / 2) * jnp.log(u))
    return amplitude / math.sqrt(math.pi) * (cosine * even - sine * odd)


def _cos_sin_pi(t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """``cos(pi t)`` and ``sin(pi t)`` as polynomials, which vectorise on a CPU where XLA's own do not."""
    x = (t - 2 * jnp.floor(t / 2 + 0.5)) * math.pi
    taylor = [1 / math.factorial(k) for k in range(28)]
    return horner(-x * x, taylor[::2]), x * horner(-x * x, taylor[1::2])
