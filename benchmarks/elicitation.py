"""Priors from three stated quartiles of the rate, which no law of the family meets exactly: 10,000 problems at once."""

import importlib.metadata
from collections.abc import Iterator

import jax
import numpy as np
from scipy import optimize, special

import jaxcensor as jc
from benchmarks.harness import Row, difference, speedup, timed

LEVELS, SIZE, PEER_SIZE = np.array([0.25, 0.5, 0.75]), 10_000, 200


def _least_squares(values: np.ndarray) -> np.ndarray:
    """From the moments that the quartiles suggest, with SciPy's own incomplete gamma function."""
    shape = (1.35 * values[1] / (values[2] - values[0])) ** 2
    residuals = lambda z: special.gammainc(np.exp(z[0]), np.exp(z[1]) * values) - LEVELS
    return np.exp(optimize.least_squares(residuals, np.log([shape, shape / values[1]])).x)


def _log_normal_least_squares(values: np.ndarray) -> np.ndarray:
    logs = np.log(values)
    residuals = lambda z: special.ndtr((logs - z[0]) * np.exp(-z[1])) - LEVELS
    return np.exp(optimize.least_squares(residuals, [logs[1], np.log((logs[2] - logs[0]) / 1.35)]).x)


def rows() -> Iterator[Row]:
    random = np.random.default_rng(0)
    shapes, scales = random.uniform(1, 20, (SIZE, 1)), np.exp(random.uniform(-3, 3, (SIZE, 1)))
    values = special.gammaincinv(shapes, LEVELS) * scales * np.exp(random.normal(0, 0.01, (SIZE, 3)))

    def fit(family: type) -> np.ndarray:
        stated = [jc.beliefs.Quantile("rate", level, column) for level, column in zip(LEVELS, values.T, strict=True)]
        return np.column_stack(jax.tree.leaves(jc.elicit(jc.Exponential(), family, stated).prior))

    ours, work = timed(lambda: fit(jc.priors.LogNormal), 1), "log-normal prior from three quartiles"
    theirs = timed(lambda: [_log_normal_least_squares(row) for row in values[:PEER_SIZE]], 1)
    medians_and_sigmas = np.column_stack([np.exp(ours.result[:, 0]), ours.result[:, 1]])[:PEER_SIZE]
    gap = f"{difference(medians_and_sigmas, theirs.result):.0e}"
    yield speedup(work, ours, SIZE, "SciPy least_squares", theirs, PEER_SIZE, None, gap)

    ours, work = timed(lambda: fit(jc.priors.Gamma)), "gamma prior from three quartiles"
    agreement = lambda theirs: f"{difference(ours.result[: len(theirs.result)], theirs.result):.0e}"
    theirs = timed(lambda: [_least_squares(row) for row in values[:PEER_SIZE]], 1)
    yield speedup(work, ours, SIZE, "SciPy least_squares", theirs, PEER_SIZE, 30, agreement(theirs))
    try:
        import preliz
    except ImportError:
        yield Row(work, "", "PreliZ is not installed; it needs Python 3.12 or later", "")
        return

    def quartile(row: np.ndarray) -> tuple[float, float]:
        preliz.quartile(law := preliz.Gamma(), *row, plot=False)
        return law.alpha, law.beta

    theirs = timed(lambda: [quartile(row) for row in values[:PEER_SIZE]], 1)
    peer = f"PreliZ {importlib.metadata.version('preliz')} quartile"
    yield speedup(work, ours, SIZE, peer, theirs, PEER_SIZE, None, agreement(theirs))
