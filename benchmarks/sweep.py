"""Sweeps of bias, MSE, coverage and length beside SciPy and NumPy; gamma variates; and the memory of a long run."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy import special, stats

import jaxcensor as jc
from benchmarks.harness import Row, difference, in_own_process, peak_memory, speedup, timed
from benchmarks.peers import beta_prime_rate

RATE, FAILURES = 2.5, 12
DESIGN = jc.designs.TypeII(n=18, failures=FAILURES)
MEASURES = ["bias", "mse", "coverage", "length"]


def rows() -> Iterator[Row]:
    yield from _gamma_priors()
    yield _beta_prime_priors()
    yield _drawn_truth()
    yield _gamma_variates()
    yield _memory()


def _sweep(priors: object, replicates: int, **changes: object) -> tuple[np.ndarray, np.ndarray]:
    """Values and errors, by prior and measure."""
    settings = {"truth": {"rate": RATE}, "designs": DESIGN, "priors": priors, "measures": MEASURES} | changes
    table = jc.sweep(jax.random.key(0), jc.Exponential(), replicates=replicates, **settings).to_dict()
    return table["value"].reshape(-1, 4), table["mcse"].reshape(-1, 4)


def _exposures(replicates: int) -> np.ndarray:
    return np.random.default_rng(0).standard_gamma(FAILURES, replicates) / RATE


def _measures(mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> list[float]:
    error = mean - RATE
    return [error.mean(), (error**2).mean(), ((lower <= RATE) & (upper >= RATE)).mean(), (upper - lower).mean()]


def _agreement(ours: tuple[np.ndarray, np.ndarray], replicates: int, theirs: np.ndarray, their_replicates: int) -> str:
    """The peers draw their own datasets, so the answers differ by Monte Carlo error."""
    values, errors = (part[: len(theirs)] for part in ours)
    worst = np.max(np.abs(values - theirs) / (errors * np.sqrt(1 + replicates / their_replicates)))
    return f"within {worst:.1f} errors"


def _scipy_stats(shapes: np.ndarray, rates: np.ndarray, replicates: int) -> np.ndarray:
    exposure, found = _exposures(replicates), []
    for shape, rate in zip(shapes, rates, strict=True):
        posterior = stats.gamma(shape + FAILURES, scale=1 / (rate + exposure))
        found.append(_measures(posterior.mean(), *posterior.interval(0.95)))
    return np.array(found)


def _tuned_numpy(shapes: np.ndarray, rates: np.ndarray, replicates: int) -> np.ndarray:
    """Chunks that stay in cache, no temporaries, and the quantiles hoisted out of the loop and the sums."""
    shape = shapes + FAILURES
    low, high = special.gammaincinv(shape, 0.025), special.gammaincinv(shape, 0.975)
    least, most = low / RATE - rates, high / RATE - rates
    sums = np.zeros((len(shapes), 3))
    for exposure in np.array_split(_exposures(replicates), replicates // 16384):
        scale = np.empty_like(exposure)
        for prior, rate in enumerate(rates):
            np.reciprocal(np.add(exposure, rate, out=scale), out=scale)
            covered = np.count_nonzero(exposure >= least[prior]) - np.count_nonzero(exposure > most[prior])
            sums[prior] += scale.sum(), np.einsum("i,i", scale, scale), covered
    first, second, coverage = sums.T / replicates
    mse = shape**2 * second - 2 * RATE * shape * first + RATE**2
    return np.column_stack([shape * first - RATE, mse, coverage, (high - low) * first])


def _gamma_priors() -> Iterator[Row]:
    priors = jc.grid(jc.priors.Gamma, shape=np.linspace(0.5, 10, 20), rate=np.linspace(0.2, 4, 10))
    replicates, work = 10**6, "sweep, 200 gamma priors x 1e6 replicates, for each cell-replicate"
    ours = timed(lambda: _sweep(priors, replicates))
    peers = ("scipy.stats, vectorised", _scipy_stats, 5000, 300), ("NumPy tuned by hand", _tuned_numpy, replicates, 3)
    for name, peer, count, target in peers:
        theirs = timed(lambda peer=peer, count=count: peer(priors.shape, priors.rate, count), repeats=1)
        agreement = _agreement(ours.result, replicates, theirs.result, count)
        yield speedup(work, ours, 200 * replicates, name, theirs, 200 * count, target, agreement)


def _beta_prime_priors() -> Row:
    priors = jc.grid(jc.priors.BetaPrime, p=[2, 4, 6, 8, 10], q=[2.2, 3.2, 4.2, 5.2])
    replicates, count = 10**5, 100
    ours = timed(lambda: _sweep(priors, replicates))

    def loop() -> np.ndarray:
        pairs = zip(priors.p.tolist(), priors.q.tolist(), strict=True)
        exposures = _exposures(count).tolist()
        return np.array(
            [_measures(*np.transpose([beta_prime_rate(p, q, FAILURES, x) for x in exposures])) for p, q in pairs]
        )

    theirs = timed(loop, repeats=0)
    work = "sweep, 20 beta-prime priors x 1e5 replicates, for each cell-replicate"
    agreement = _agreement(ours.result, replicates, theirs.result, count)
    return speedup(work, ours, 20 * replicates, "SciPy quad and brentq", theirs, 20 * count, 5000, agreement)


def _drawn_truth() -> Row:
    priors, replicates = jc.grid(jc.priors.Gamma, shape=[1, 2, 3, 4, 5], rate=[0.5, 1, 2, 4]), 10**5
    sweep = lambda interpolate: _sweep(priors, replicates, truth=jc.priors.Gamma(5, 2), interpolate=interpolate)[0]
    ours, theirs = timed(lambda: sweep(True)), timed(lambda: sweep(False), repeats=1)
    work, cells = "sweep with a drawn truth, 20 gamma priors x 1e5 replicates, for each cell-replicate", 20 * replicates
    agreement = f"{difference(ours.result, theirs.result):.0e}"
    return speedup(work, ours, cells, "our own, with interpolate=False", theirs, cells, None, agreement)


def _gamma_variates() -> Row:
    key, size = jax.random.key(0), 2**18
    samplers = (jax.jit(sampler, static_argnums=2) for sampler in (jc.variates.gamma, jax.random.gamma))
    ours, theirs = (timed(lambda sampler=sampler: sampler(key, 12.0, (size,))) for sampler in samplers)
    agreement = f"means within {difference(ours.result.mean(), theirs.result.mean()):.0e}"
    return speedup("gamma variate, shape 12", ours, size, "jax.random.gamma", theirs, size, 5, agreement)


def peak_of_sweep(replicates: int) -> float:
    """The peak memory of this process after a sweep of 200 priors."""
    _sweep(jc.grid(jc.priors.Gamma, shape=range(1, 21), rate=range(1, 11)), replicates)
    return peak_memory()


def _memory() -> Row:
    short, long = (in_own_process(peak_of_sweep, replicates) for replicates in (10**7, 10**8))
    work, ratio = "sweep, 200 gamma priors: peak memory at 1e8 replicates", long / short
    return Row(work, f"{long:.2f} GB", f"at 1e7: {short:.2f} GB", f"{ratio:.2f}x", "at most 1.1x", ratio <= 1.1)
