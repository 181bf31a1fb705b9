"""What independent priors on a shape and on B10 imply, by SciPy alone."""

import numpy as np
from scipy import integrate, optimize, stats

import jaxcensor as jc

# Each at a scale of 1.
STANDARD = {
    "weibull": stats.weibull_min,
    "lognormal": lambda shape: stats.lognorm(1 / shape),
    "loglogistic": stats.fisk,
    "gamma": stats.gamma,
    "gompertz": stats.gompertz,
    "lomax": stats.lomax,
}


def frozen(part):
    """The SciPy distribution of a part."""
    if isinstance(part, jc.priors.Gamma):
        return stats.gamma(float(part.shape), scale=1 / float(part.rate))
    return stats.lognorm(float(part.sigma), scale=np.exp(float(part.mu)))


def average(part, function, reach=8.0):
    """The mean of a function of one part, over its normal score."""
    law = frozen(part)
    at = lambda score: function(law.ppf(stats.norm.cdf(score)) if score < 0 else law.isf(stats.norm.sf(score)))
    weighted = lambda score: stats.norm.pdf(score) * at(score)
    return integrate.quad(weighted, -reach, reach, epsabs=1e-12, epsrel=1e-11, limit=400, points=(-2, 0, 2))[0]


def life_below(law, prior, p, value):
    """The chance that the life quantile ``p`` is at most a value."""
    b10 = frozen(prior["b10"])
    ratio = lambda k: np.divide(*STANDARD[law](k).ppf([0.1, p]))
    if law == "weibull":
        # At a small shape both quantiles underflow.
        ratio = lambda k: (np.log(0.9) / np.log1p(-p)) ** (1 / k)
    with np.errstate(over="ignore"):
        return average(prior["shape"], lambda k: b10.cdf(value * ratio(k)))


def reliability_below(law, prior, time, value):
    """The chance that the reliability at a time is at most a value."""
    return life_below(law, prior, 1 - value, time)


def given_shape(prior, function):
    """The mean of a function of the shape and of an array of B10, which is log-normal."""
    scores = np.linspace(-9, 9, 6001)
    b10, weights = np.exp(prior["b10"].mu + prior["b10"].sigma * scores), stats.norm.pdf(scores)
    return average(prior["shape"], lambda k: np.average(function(k, b10), weights=weights))


def lifetime_below(law, prior, time):
    """The chance that a new unit fails by a time."""
    with np.errstate(over="ignore"):
        return given_shape(prior, lambda k, b10: (own := STANDARD[law](k)).cdf(time * own.ppf(0.1) / b10))


def mode_of(density, low, high):
    """Where a density peaks, by the root of a fourth-order difference."""
    slope = lambda x: np.dot([1, -8, 8, -1], [density(x * (1 + 0.004 * j)) for j in (-2, -1, 1, 2)])
    return optimize.brentq(slope, low, high, rtol=1e-10)
