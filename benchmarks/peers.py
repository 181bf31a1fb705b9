"""What a SciPy user would write for a posterior with no closed form."""

import math
from collections.abc import Callable

import numpy as np
from scipy import integrate, optimize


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
