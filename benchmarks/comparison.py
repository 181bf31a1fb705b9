"""`jc.compare` on 100,000 pairs of exponential tests with 3 to 30 failures, each test under its own beta-prime prior.

The peer normalises both densities, and integrates one against the other's distribution function, itself an integral.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy import integrate, optimize

import jaxcensor as jc
from benchmarks.harness import Row, difference, speedup, timed

PAIRS, PEER_PAIRS, MEDIANS, PEER_MEDIANS = 100_000, 500, 20_000, 50


def rows() -> Iterator[Row]:
    random = np.random.default_rng(0)
    failures = random.integers(3, 31, (2, PAIRS)).astype(float)
    exposure = random.standard_gamma(failures) / random.uniform(0.5, 2, (2, PAIRS))
    sides = np.stack([random.uniform(1, 8, (2, PAIRS)), random.uniform(2, 6, (2, PAIRS)), failures, exposure], 1)
    pairs = np.moveaxis(sides, -1, 0)[:PEER_PAIRS].tolist()

    theirs = timed(lambda: [_nested_quad(*pair)(1.0) for pair in pairs])
    probability = lambda sides: _compared(sides).probability
    for work, call in (("the probability", probability), ("the same under jax.jit", jax.jit(probability))):
        ours = timed(lambda call=call: call(sides))
        agreement = f"{np.abs(ours.result[:PEER_PAIRS] - np.array(theirs.result)).max():.0e}, absolute"
        yield speedup(work, ours, PAIRS, "nested quad", theirs, PEER_PAIRS, 200, agreement)

    ours = timed(lambda: _compared(sides[..., :MEDIANS]).ratio.median(), 2)
    theirs = timed(lambda: [_median(*pair) for pair in pairs[:PEER_MEDIANS]], 1)
    agreement, work = (
        f"{difference(ours.result[:PEER_MEDIANS], theirs.result):.0e}",
        f"the ratio's median, {MEDIANS:,} pairs",
    )
    yield speedup(work, ours, MEDIANS, "brentq on nested quad", theirs, PEER_MEDIANS, None, agreement)


def _compared(sides: Any) -> "jc.Comparison":
    rate = lambda p, q, *stats: jc.posterior(jc.Exponential(), jc.priors.BetaPrime(p, q), jc.Stats(*stats))
    return jc.compare(*(rate(*side).marginal("rate") for side in sides))


def _density(p: float, q: float, failures: float, exposure: float) -> tuple[Callable[[float], float], float]:
    """That of the rate, in scalar arithmetic, and its mass."""
    power, fall, peak = p + failures - 1, p + q, failures / exposure
    top = power * math.log(peak) - fall * math.log1p(peak) - failures
    density = lambda x: math.exp(power * math.log(x) - fall * math.log1p(x) - x * exposure - top)
    return density, integrate.quad(density, 0, np.inf)[0]


def _nested_quad(first: list[float], second: list[float]) -> Callable[[float], float]:
    """The distribution function of the ratio."""
    (own, mass), (other, other_mass) = _density(*first), _density(*second)
    inner = lambda y, ratio: height * integrate.quad(own, 0, ratio * y)[0] if (height := other(y)) > 1e-20 else 0.0
    return lambda ratio: integrate.quad(inner, 0, np.inf, (ratio,))[0] / (mass * other_mass)


def _median(first: list[float], second: list[float]) -> float:
    cdf, guess = _nested_quad(first, second), first[2] / first[3] * second[3] / second[2]
    return math.exp(optimize.brentq(lambda log: cdf(guess * math.exp(log)) - 0.5, -3, 3, xtol=1e-9)) * guess
