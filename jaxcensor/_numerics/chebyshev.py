"""Chebyshev interpolation on [-1, 1], with a check of its error. The nodes are the last axis of every array."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

# The ends are nodes, so a jump anywhere in the range shows in the coefficients.
NODES = chebyshev.chebpts2(12)

_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(NODES, len(NODES) - 1))


def coefficients(values: np.ndarray) -> np.ndarray:
    """The series through the values at ``NODES``. A constant comes back exactly, even an infinite one or NaN."""
    first = values[..., :1]
    with np.errstate(invalid="ignore"):
        same = (values == first) | (np.isnan(values) & np.isnan(first))
        series = np.where(same, 0, values - first) @ _TO_COEFFICIENTS.T
        series[..., :1] += first
    return series


def series_through(values: Array) -> Array:
    """``coefficients`` in JAX, for finite values whose nodes are the last axis but one."""
    return jnp.matmul(_TO_COEFFICIENTS.astype(values.dtype), values, precision="highest")


def is_smooth(values: np.ndarray, tolerance: np.ndarray | float) -> np.ndarray:
    """Whether the last two coefficients are within the absolute tolerance."""
    error = np.abs(coefficients(values)[..., -2:]).max(-1)
    return (error == 0) | (np.isfinite(error) & (error <= tolerance))


def polynomials(x: Any) -> list[Any]:
    """The Chebyshev polynomials at ``x``, a NumPy or JAX array: one for each coefficient."""
    terms = [x * 0 + 1, x]
    while len(terms) < len(NODES):
        terms.append(2 * x * terms[-1] - terms[-2])
    return terms


def weights(moments: np.ndarray) -> np.ndarray:
    """Weights at ``NODES`` that give the sum of any smooth function over a set of points.

    ``moments`` holds the sums of ``polynomials`` over those points.
    """
    return moments @ _TO_COEFFICIENTS


def crossing(values: np.ndarray) -> np.ndarray:
    """Where each row's interpolant passes 0, for rows that change sign once between the nodes."""
    series, starts_below = coefficients(values).T, values[:, :1] < 0
    after = np.argmax((values < 0) != starts_below, axis=1)
    left, right = NODES[after - 1], NODES[after]
    for _ in range(45):
        middle = (left + right) / 2
        before = (chebyshev.chebval(middle, series, tensor=False) < 0) == starts_below[:, 0]
        left, right = np.where(before, middle, left), np.where(before, right, middle)
    return right
