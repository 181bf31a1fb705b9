"""Three causes with unequal rates, against series that invert no Laplace transform.

A gamma variate is one of a greater rate whose shape has a negative binomial count added. Given those counts all causes
have one rate, so the total is gamma and a share is beta.
"""

import functools

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxcensor as jc
from jaxcensor import priors, targets
from tests.assertions import assert_close


def series(shapes, rates, power):
    """The weights of the terms and, for each, the laws of the total and of the first cause's share."""
    top = rates.max()
    counts = np.arange(int(2 * shapes @ (top / rates - 1) + 60 * top / rates.min()))
    own, second, third = stats.nbinom.pmf(counts, shapes[:, None], rates[:, None] / top)
    first, rest = np.meshgrid(shapes[0] + counts, shapes[1:].sum() + counts, indexing="ij")
    weights = np.outer(own, np.convolve(second, third)[: len(counts)]) * special.poch(first + rest, power)
    kept = weights > 1e-20 * weights.sum()
    total, share = stats.gamma((first + rest + power)[kept], scale=1 / top), stats.beta(first[kept], rest[kept])
    return weights[kept] / weights.sum(), {"total_rate": total, "cause_probability": share}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["total_rate", "cause_probability"])
def test_random_posteriors_in_which_a_cause_has_no_failures(name):
    rng, size = np.random.default_rng(0), 8
    span = lambda low, high, *shape: np.exp(rng.uniform(np.log(low), np.log(high), (size, *shape)))
    unit, power = span(1e-6, 1e6), rng.uniform(-2, 8, size)
    shapes, rates = span(0.15, 1, 3), span(0.1, 10, 3) * unit[:, None]
    failures, exposure = np.floor(span(2, 30, 3)) * [0, 1, 1], span(1, 5) * unit
    target = name if name == "total_rate" else targets.Cause(0, name)
    prior, data = priors.CauseGammas(shapes, rates, power), jc.Stats(failures, exposure)
    # Optimised, as a user's call is: fused arithmetic rounds differently, and the far tail of a share feels it.
    estimate = functools.partial(jc.estimate, jc.CompetingRisks(3), target=target)
    found = jax.jit(estimate, compiler_options={"xla_backend_optimization_level": 3})(prior, data)
    assert not found.status.any()
    for i in range(size):
        weights, laws = series(shapes[i] + failures[i], rates[i] + exposure[i], power[i])
        means, variances = laws[name].stats()
        mean = weights @ means
        assert_close([found.mean[i], found.std[i] ** 2], [mean, weights @ (variances + (means - mean) ** 2)], 1e-9)
        ends = np.array([[found.lower[i]], [found.upper[i]]])
        assert_close(laws[name].cdf(ends) @ weights, [0.025, 0.975], 1e-9)
