"""One rate from records with no sufficient statistic, against mpmath and against the statistics."""

import mpmath
import numpy as np
import pytest

import jaxcensor as jc
from jaxcensor import priors
from tests.assertions import assert_close

LOWER, UPPER, COUNT, ENTRY = [0, 0.7, 1.5, 2.0], [0.5, 0.7, 2.5, np.inf], [3, 2, 4, 2], [0, 0.2, 1, 0]
MODELS = {"exponential": (jc.Exponential(), 1, 1), "generalized gamma": (jc.GeneralizedGamma(2.0, 1.5), 2, 1.5)}


def likelihood(rate, alpha, nu):
    alive = lambda t: mpmath.gammainc(nu, rate * t**alpha, regularized=True) if t < np.inf else 0
    density = lambda t: alpha / t * (rate * t**alpha) ** nu * mpmath.exp(-rate * t**alpha) / mpmath.gamma(nu)
    rows = zip(LOWER, UPPER, COUNT, ENTRY, strict=True)
    return mpmath.fprod(((density(a) if a == b else alive(a) - alive(b)) / alive(e)) ** n for a, b, n, e in rows)


@pytest.mark.slow
@pytest.mark.exhaustive_except("generalized gamma")
@pytest.mark.parametrize("name", MODELS)
def test_intervals_and_late_entry(name):
    model, alpha, nu = MODELS[name]
    post = jc.posterior(model, priors.Gamma(2, 1), model.summarize_intervals(LOWER, UPPER, count=COUNT, entry=ENTRY))
    summary = post.marginal("rate").summary([0.1])
    part = lambda power, end: mpmath.quad(
        lambda x: x ** (1 + power) * mpmath.exp(-x) * likelihood(x, alpha, nu), [0, 0.3, end / 2, end]
    )
    mass = part(0, 12)
    expected = [mpmath.log(mass), part(1, 12) / mass, part(0, float(summary.quantiles[0])) / mass]
    assert_close([post.log_evidence, summary.mean, 0.1], np.array(expected, float), 1e-9)


PRIORS = {
    "discrete": priors.Discrete([0.2, 0.5, 1.0], [1, 2, 1]),
    "jeffreys": None,
    "bounded": priors.PowerScale(2.0, 1.0, 3.0),
    "mixture": priors.Mixture([1, 2], [priors.Gamma(50, 10), priors.BetaPrime(2, 3)]),
}


@pytest.mark.exhaustive_except("discrete", "jeffreys")
@pytest.mark.parametrize("name", PRIORS)
def test_right_censored_records_are_their_statistics(name):
    model, time, event = jc.Rayleigh(), np.array([0.5, 1.0, 2.0]), np.array([1, 1, 0])
    both = model.summarize(time, event), model.summarize_intervals(time, np.where(event, time, np.inf))
    summaries = (jc.posterior(model, PRIORS[name], data).marginal("mean_life").summary([0.3]) for data in both)
    assert_close(*([each.mean, each.std, *each.quantiles] for each in summaries), 1e-9)


def test_what_needs_statistics_says_so():
    model = jc.Exponential()
    with pytest.raises(ValueError, match="improper"):
        jc.posterior(model, None, model.summarize_intervals([0.0], [1.0]))
    with pytest.raises(ValueError, match="sufficient statistics"):
        jc.conflict(model, priors.Gamma(1, 1), model.summarize_intervals(LOWER, UPPER))
