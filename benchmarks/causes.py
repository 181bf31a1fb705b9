"""The posterior mean and 95% interval by `jc.estimate`. The Koziol-Green tests have 30 units, and there are 100,000.

The rows for competing risks show how the time for one dataset grows with the number of causes. With unequal prior
rates, the total rate and a cause's share change method at three causes, so 50 are set against both two and three.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxcensor as jc
from benchmarks import peers
from benchmarks.estimate import PEER_SIZE, SIZE, answers
from benchmarks.harness import Row, Timing, difference, duration, speedup, timed

UNITS, MANY = 30, 50


def rows() -> Iterator[Row]:
    yield from _koziol_green()
    common = lambda k: jc.priors.GammaDirichlet(np.ones(k), 2.0)
    unequal = lambda k: jc.priors.CauseGammas(np.ones(k), np.linspace(1, 3, k))
    share = jc.targets.Cause(0, "cause_probability")
    yield from _growth("each cause's rate, common prior rate", common, "rate", 1, {2: 20_000, MANY: 20_000})
    yield from _growth("each cause's rate, unequal prior rates", unequal, "rate", 2, {2: 20_000, MANY: 20_000})
    yield from _growth("total rate, unequal prior rates", unequal, "total_rate", 2, {2: 2000, 3: 512, MANY: 64})
    yield from _growth("one cause's share, unequal prior rates", unequal, share, 2, {2: 20_000, 3: 256, MANY: 32})


def _peer(shape: float, rate: float, odds_shape: float, odds_rate: float, failures: float, exposure: float) -> Any:
    """The odds are integrated out in closed form, so the peer too has one integral."""
    power, decay, fall = shape + UNITS - 1, rate + exposure, odds_shape + UNITS - failures
    log_density = lambda x: power * math.log(x) - decay * x - fall * math.log(odds_rate + exposure * x)
    return peers.quad_and_brentq(log_density, (shape + failures) / decay)


def _koziol_green() -> Iterator[Row]:
    random = np.random.default_rng(0)
    data = jc.Stats(random.binomial(UNITS, 0.7, SIZE).astype(float), random.standard_gamma(UNITS, SIZE) * 0.7, UNITS)
    for work, shape in (("one prior", 4.0), ("a prior for each dataset", random.uniform(2, 8, SIZE))):
        values = shape, 4.0, 3.0, 7.0
        ours = timed(lambda values=values: answers(jc.KoziolGreen(), jc.priors.GammaGamma(*values), data), 5)
        cases = np.column_stack(np.broadcast_arrays(*values, data.failures, data.exposure))[:PEER_SIZE].tolist()
        theirs = timed(lambda cases=cases: [_peer(*case) for case in cases], 1)
        agreement, work = f"{difference(ours.result[:PEER_SIZE], theirs.result):.0e}", f"Koziol-Green rate, {work}"
        yield speedup(f"{work} of independent gammas", ours, SIZE, "quad and brentq", theirs, PEER_SIZE, 500, agreement)


def _growth(work: str, prior: Any, target: Any, power: int, sizes: dict[int, int]) -> Iterator[Row]:
    """``sizes`` gives the number of datasets for each number of causes."""

    def timing(causes: int) -> Timing:
        random, size, model = np.random.default_rng(0), sizes[causes], jc.CompetingRisks(causes)
        data = jc.Stats(random.poisson(4, (size, causes)).astype(float), random.uniform(2, 6, size))
        return timed(lambda: jc.estimate(model, prior(causes), data, target, interpolate=False).mean)

    many = timing(MANY)
    for causes in sorted(sizes)[:-1]:
        each, few = many.warm / sizes[MANY], timing(causes).warm / sizes[causes]
        limit = (MANY / causes) ** power
        yield Row(
            f"{work}, {MANY} causes",
            duration(each),
            f"{causes} causes: {duration(few)}",
            f"{each / few:,.0f} times as long",
            f"at most {limit:.0f}",
            each / few <= limit,
            duration(many.first - many.warm),
        )
