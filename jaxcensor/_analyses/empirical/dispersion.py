"""The gamma population of greatest marginal likelihood, and a wider one for fleets too small to show their spread.

A point is ``(log mean, log shape)``, with the mean in units of the fleet's pooled rate.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcensor._analyses.empirical.fleet import Fleet
from jaxcensor._numerics import loops
from jaxcensor._numerics.elementary import horner
from jaxcensor._numerics.maximize import Expansion, Maximum, inverse_curvature, maximize, with_derivative

# The shape that stands for a point mass, for each failure of an average unit.
_POINT_SHAPE = 1e4
_SCAN_POINTS, _LEAST_SCANNED_SHAPE = 16, 0.03
_LEAST_WIDENED_SHAPE = 0.5
# In the log of a hyperparameter. A longer step can land on the plateau of a collapsed prior.
LONGEST_STEP = 2.0
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)


class Dispersion(NamedTuple):
    """The maximum-likelihood ``point``; and the ``widened`` point, with its covariance, that intervals use."""

    point: Array
    log_likelihood: Array
    converged: Array
    collapsed: Array
    widened: Array
    covariance: Array
    is_widened: Array


def _gamma_terms(a: Array, d: Array) -> tuple[Array, Array, Array]:
    """``log Gamma(a + d) - log Gamma(a) - d log a``, and its first two derivatives in ``log a``.

    Stirling's series, ten steps up. It is written out because a fit wants absolute precision only, and differentiating
    ``log_gamma_excess`` twice costs ten times as much, both to compile and to run.
    """
    x, y = a + 10, a + d + 10
    growth = jnp.log1p(d / x)
    series = lambda coefficients, power: sum(
        sign * horner(z**-2, coefficients) / z**power for sign, z in ((1, y), (-1, x))
    )
    steps = [(a + k, a + d + k) for k in range(10)]
    recurrence = sum(jnp.log(math.prod(far / near for near, far in half)) for half in (steps[::2], steps[1::2]))
    value = (y - 0.5) * growth - d + d * jnp.log1p(10 / a) - recurrence
    value += series([b / (2 * j * (2 * j - 1)) for j, b in enumerate(_BERNOULLI, 1)], 1)
    digamma = growth + d / x / y / 2 + sum(d / near / far for near, far in steps)
    digamma -= series([b / (2 * j) for j, b in enumerate(_BERNOULLI, 1)], 2)
    trigamma = series(_BERNOULLI, 3) - d / x / y * (1 + (1 / x + 1 / y) / 2)
    trigamma -= sum(d / near / far * (1 / near + 1 / far) for near, far in steps)
    return value, a * digamma - d, a * (digamma + a * trigamma)


def _expansion(data: tuple[Array, Array], point: Array) -> Expansion:
    """The log-likelihood of the failures and the expected failures, with its gradient and Hessian."""
    failures, shape = data[0], jnp.exp(point[1])
    odds = data[1] * jnp.exp(point[0] - point[1])
    share, growth, size = odds / (1 + odds), jnp.log1p(odds), shape + failures
    value, slope, curvature = _gamma_terms(shape, failures)
    value = jnp.sum(value + failures * point[0] - size * growth)
    gradient = jnp.stack([jnp.sum(failures - size * share), jnp.sum(slope + size * share - shape * growth)])
    bend = size * share / (1 + odds)
    cross = jnp.sum(bend - shape * share)
    hessian = jnp.array([[-bend.sum(), cross], [cross, jnp.sum(curvature - bend + shape * (2 * share - growth))]])
    return value, gradient, hessian


def _best_mean(failures: Array, expected: Array, log_shape: Array, log_mean: Array, steps: int) -> Array:
    """The point of this shape with the likeliest mean, by reweighting."""

    def reweigh(_: int, mean: Array) -> Array:
        weight = 1 / (1 + expected * (mean * jnp.exp(-log_shape)))
        return jnp.sum(weight * failures) / jnp.sum(weight * expected)

    return jnp.stack([jnp.log(loops.fori_loop(0, steps, reweigh, jnp.exp(log_mean))), log_shape])


def _spread_information(weight: Array) -> Array:
    """The information on ``1 / shape`` in units of these weights, less what estimating the mean takes."""
    total, squares = weight.sum(), jnp.sum(weight**2)
    information = (squares - 2 * jnp.sum(weight**3) / total + (squares / total) ** 2) / 2
    return jnp.maximum(information, jnp.finfo(weight.dtype).eps * squares)


def _point_mass(failures: Array, expected: Array) -> Array:
    """The point that stands for one common rate."""
    log_shape = jnp.log(_POINT_SHAPE * jnp.maximum(failures.mean(where=expected > 0), 1))
    return jnp.stack([jnp.log(failures.sum() / expected.sum()), log_shape])


def _search(failures: Array, expected: Array) -> tuple[Maximum, Array]:
    """The maximum, and whether it is the point mass."""
    expand = functools.partial(_expansion, (failures, expected))
    narrowest = _point_mass(failures, expected)

    # With unequal exposures the likelihood can have two peaks, so a scan chooses where the ascent starts.
    def scan(log_mean: Array, log_shape: Array) -> Any:
        point = _best_mean(failures, expected, log_shape, log_mean, 3)
        return point[0], (point, expand(point)[0])

    least = jnp.log(jnp.asarray(_LEAST_SCANNED_SHAPE, failures.dtype))
    _, (points, heights) = loops.scan(scan, narrowest[0], jnp.linspace(narrowest[1], least, _SCAN_POINTS))
    noise = 8 * jnp.finfo(failures.dtype).eps * jnp.sum((1 + failures) * (1 + jnp.log1p(failures)))
    # At the point mass, the slope in 1 / shape is half of this.
    excess = jnp.sum((failures - expected * jnp.exp(narrowest[0])) ** 2 - failures)
    collapsed = (heights.max() <= heights[0] + noise) & (excess <= 0)
    start = jnp.where(collapsed, narrowest, points[heights.argmax()])
    # Infinite noise ends the search where it starts.
    top = maximize(expand, start, jnp.where(collapsed, jnp.inf, noise), LONGEST_STEP)
    return top, collapsed | (top.point[1] >= narrowest[1])


def fit_dispersion(fleet: Fleet) -> Dispersion:
    """Fit the gamma population; where ``1 / shape`` is within a standard error of 0, widen it to that error."""
    # Only a fit on a given grid gets here with no failure. Its intervals take half of one, as Jeffreys' prior would.
    expected = fleet.expected
    failures = jnp.where(fleet.failures.sum() > 0, fleet.failures, expected)
    top, collapsed = _search(*lax.stop_gradient((failures, expected)))
    point, value, _, hessian, converged = with_derivative(_expansion, (failures, expected), top, ~collapsed)
    point = jnp.where(collapsed, _point_mass(failures, expected), point)
    null = expected * failures.sum() / expected.sum()
    log_shape = jnp.log(jnp.maximum(jnp.sqrt(_spread_information(null)), _LEAST_WIDENED_SHAPE))
    is_widened = collapsed | (log_shape < point[1])
    wide = _best_mean(failures, expected, log_shape, point[0], 20)
    # Away from the maximum the observed curvature means little, so the expected information stands in.
    weight = expected / (jnp.exp(-wide[0]) + expected * jnp.exp(-log_shape))
    variances = jnp.stack([1 / weight.sum(), jnp.exp(2 * log_shape) / _spread_information(weight)])
    covariance = jnp.where(is_widened, jnp.diag(variances), inverse_curvature(hessian))
    log_likelihood = fleet.log_likelihood(value)
    return Dispersion(
        point,
        log_likelihood,
        converged | collapsed,
        collapsed,
        jnp.where(is_widened, wide, point),
        covariance,
        is_widened,
    )
