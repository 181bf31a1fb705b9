"""The stored quantiles of two cases leave out a far tail of the posterior. mpmath gives their true levels."""

import itertools
import json
from pathlib import Path

import mpmath
import pytest
from mpmath.calculus.quadrature import GaussLegendre

from tests.assertions import assert_close

CASES = json.loads((Path(__file__).parents[1] / "reference" / "lifetime_laws.json").read_text())["posterior"]
# By case, law and target. The first case lacks 1.15% of its mass, and the second 7.5e-7.
TRUE_LEVELS = {
    ("late entry", "lognormal", "scale"): {"q500": 0.5057543101, "q975": 0.9752877155},
    ("type II, 3 of 20", "loglogistic", "scale"): {
        "q025": 0.0249999812041,
        "q500": 0.4999996227384,
        "q975": 0.9749992643544,
    },
    ("type II, 3 of 20", "loglogistic", "b10"): {
        "q025": 0.0250001426164,
        "q500": 0.5000000264522,
        "q975": 0.9749999105815,
    },
}
_logistic = lambda z: 1 / (1 + mpmath.exp(z))
# The standard density and survival, the log of the prior of log sigma, and the range of that.
LAWS = {
    "lognormal": (mpmath.npdf, lambda z: mpmath.ncdf(-z), lambda v: -v * v / 2, (-3, 8)),
    "loglogistic": (lambda z: _logistic(z) * _logistic(-z), _logistic, lambda v: 0, (-5, 14)),
}


def rule(start, end, length):
    panels = int((end - start) / length) + 1
    nodes, step = GaussLegendre(mpmath.mp).calc_nodes(3, 80), mpmath.mpf(end - start) / panels
    return [(start + step * (i + (x + 1) / 2), step * w / 2) for i in range(panels) for x, w in nodes]


def levels(name, law, target):
    """Of the stored quantiles, by nested Gauss rules in log sigma and in the arcsinh of the standardised mu."""
    (case,) = (case for case in CASES if (case["name"], case["law"]) == (name, law))
    density, survival, log_prior, span = LAWS[law]

    def likelihood(mu, sigma):
        z = lambda time: (mpmath.log(time) - mu) / sigma
        seen = lambda lower, upper: density(z(lower)) / sigma if lower == upper else survival(z(lower))
        return mpmath.fprod((seen(a, b) / (survival(z(e)) if e else 1)) ** n for a, b, n, e in case["rows"])

    masses = [0] * (len(keys := TRUE_LEVELS[name, law, target]) + 1)
    for v, weight in rule(*span, 0.7):
        sigma = mpmath.exp(v)
        cuts = [
            (mpmath.log(case["expect"][target][key]) - 3) / sigma + (target == "b10") * mpmath.log(9) for key in keys
        ]
        first, last = -60 - 60 * sigma * (law == "lognormal"), 60
        edges = [mpmath.asinh(min(max(x, first), last)) for x in (first, *cuts, last)]
        for place, ends in enumerate(itertools.pairwise(edges)):
            inner = sum(w * mpmath.cosh(u) * likelihood(3 + sigma * mpmath.sinh(u), sigma) for u, w in rule(*ends, 0.7))
            masses[place] += weight * mpmath.exp(log_prior(v)) * sigma * inner
    return [float(below / sum(masses)) for below in itertools.accumulate(masses[:-1])]


@pytest.mark.exhaustive
@pytest.mark.parametrize("key", TRUE_LEVELS, ids=" ".join)
def test_the_true_levels(key):
    with mpmath.workdps(25):
        assert_close(levels(*key), list(TRUE_LEVELS[key].values()), 1e-9)
