"""What a SciPy user would write for a posterior with no closed form."""

import math
from collections.abc import Callable

import numpy as np
from scipy import integrate, interpolate, optimize


def quad_and_brentq(log_density: Callable[[float], float], guess: float) -> tuple[float, float, float]:
    """The mean and 95% interval of a positive quantity, in scalar arithmetic. ``guess`` is near the peak."""
    peak = log_density(guess)
    density = lambda x: math.exp(log_density(x) - peak)
    total = integrate.quad(density, 0, np.inf)[0]
    mean = integrate.quad(lambda x: x * density(x), 0, np.inf)[0] / total
    excess = lambda x, level: integrate.quad(density, 0, x)[0] / total - level
    return mean, optimize.brentq(excess, mean / 10, mean, 0.025), optimize.brentq(excess, mean, 5 * mean, 0.975)


def beta_prime_rate(p: float, q: float, failures: float, exposure: float) -> tuple[float, float, float]:
    """Those of the rate, under a beta-prime prior."""
    power, fall = p + failures - 1, p + q
    return quad_and_brentq(lambda x: power * math.log(x) - fall * math.log1p(x) - x * exposure, failures / exposure)


def rate_from_intervals(lower: np.ndarray, upper: np.ndarray, count: np.ndarray) -> tuple[float, float, float]:
    """Those of the exponential rate under Jeffreys' prior, from a grid about the peak. No failure is exact."""
    failed = upper < np.inf
    exposure, widths, failures = count @ lower, (upper - lower)[failed], count[failed]
    height = lambda u: failures @ np.log(-np.expm1(-math.exp(u) * widths)) - math.exp(u) * exposure
    peak, width = math.log(failures.sum() / (exposure + failures @ widths / 2)), failures.sum() ** -0.5
    peak = optimize.minimize_scalar(lambda u: -height(u), (peak - width, peak)).x
    grid = peak + width * np.linspace(-12, 8, 121)
    density = np.exp(np.array([height(u) for u in grid]) - height(peak))
    mass = interpolate.CubicSpline(grid, density).antiderivative()
    end = lambda level: math.exp(optimize.brentq(lambda u: mass(u) / mass(grid[-1]) - level, grid[0], grid[-1]))
    return np.exp(grid) @ density / density.sum(), end(0.025), end(0.975)
