"""The rule on one panel: Clenshaw-Curtis on 41 nodes, crowded toward the panel's start.

The nodes include both ends, so no kink can hide between two panels, and the same values give the sum, its error
(the last Chebyshev coefficients) and the running integral that a quantile needs.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxcensor._numerics import loops
from jaxcensor._numerics.elementary import by_precision

_DEGREE = 40
_T = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)


def _fraction(t: Any) -> Any:
    """How far along the panel a point of [-1, 1] lies. A density bends most near its peak, where panels start."""
    return (t + 1) * (t + 3) / 8


FRACTIONS = _fraction(_T)
_STRETCH = (_T + 2) / 4
_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_T, _DEGREE)) * _STRETCH
_REMAINING = chebyshev.chebvander(_T, _DEGREE + 1) @ -chebyshev.chebint(_COEFFICIENTS, lbnd=1)
_REMAINING[-1] = 0
_MEASURES = np.stack([_REMAINING[0], *_COEFFICIENTS[-2:], np.eye(_DEGREE + 1)[-1]], axis=1)
_BARYCENTRIC = (-1.0) ** np.arange(_DEGREE + 1) * np.where(np.abs(_T) == 1, 0.5, 1)


def _apply(values: Array, matrix: np.ndarray) -> Array:
    # Accelerators would otherwise multiply in fewer bits.
    return jnp.matmul(values, matrix.astype(values.dtype), precision="highest")


def nodes(start: Array, end: Array) -> Array:
    """The nodes of each panel, on a new last axis."""
    return start[..., None] + (end - start)[..., None] * FRACTIONS.astype(start.dtype)


def measure(values: Array) -> tuple[Array, Array, Array]:
    """The integrand's mean over the panel, a generous estimate of the error of any part of that, and its last value."""
    measures = _apply(values, _MEASURES)
    return measures[..., 0], jnp.abs(measures[..., 1]) + jnp.abs(measures[..., 2]), measures[..., 3]


def invert(values: Array, remaining: Array, steps: int) -> Array:
    """The fraction of a panel of length 1 beyond which the integral is ``remaining``.

    The nodes bracket it so tightly that a few Newton steps need no guard; if the last is not small, it is NaN.
    """
    dtype = values.dtype
    excess, slopes = _apply(values, _REMAINING.T) - remaining, values * _STRETCH.astype(dtype)
    grid = jnp.asarray(_T, dtype)
    i = jnp.clip((excess > 0).sum(dtype=jnp.int32) - 1, 0, _DEGREE - 1)
    left, right, before, after = grid[i], grid[i + 1], excess[i], excess[i + 1]
    # Between two nodes the integrand is nearly exponential.
    share, growth = jnp.clip(before / (before - after), 0, 1), slopes[i + 1] / slopes[i] - 1
    curved = jnp.log1p(share * growth) / jnp.log1p(growth)
    start = left + (right - left) * jnp.where((curved >= 0) & (curved <= 1), curved, share)

    def newton(_: Array, points: tuple[Array, Array]) -> tuple[Array, Array]:
        t = points[0]
        weights = _BARYCENTRIC.astype(dtype) / jnp.where(t == grid, 1e-25, t - grid)
        # Both sums in one pass: apart, XLA hands them to a library that takes five times as long over so few terms.
        add = lambda one, other: (one[0] + other[0], one[1] + other[1])
        step = jnp.divide(*jax.lax.reduce((weights * excess, weights * slopes), (dtype.type(0),) * 2, add, (0,)))
        return jnp.clip(t + jnp.where(jnp.isfinite(step), step, 0), left, right), t

    t, previous = loops.fori_loop(0, steps, newton, (start, start))
    return jnp.where(jnp.abs(t - previous) < by_precision(t, 1e-6, 1e-3), _fraction(t), jnp.nan)
