"""Empirical Bayes for large fleets: the NPMLE against plain EM, its growth with the fleet, and the kernel sums."""

import functools
import time
from collections.abc import Iterator

import numpy as np
from scipy import optimize, special

import jaxcensor as jc
from benchmarks.harness import Row, difference, duration, in_own_process, peak_memory, speedup, timed

GAP = 1e-6
EM_SECONDS = 25.0


def fleet(units: int) -> jc.Stats:
    """Log-normal rates and unequal exposures; about a quarter of the units have no failure."""
    random = np.random.default_rng(0)
    exposure = random.uniform(0.5, 5, units)
    return jc.Stats(random.poisson(random.lognormal(-0.3, 0.7, units) * exposure).astype(float), exposure)


def fit(stats: jc.Stats) -> jc.empirical.NpmleFit:
    """The NPMLE on its default grid."""
    return jc.empirical.npmle(jc.Exponential(), stats, tolerance=GAP)


def against_em() -> Row:
    """EM gets the same grid and a stored likelihood matrix, and stops at the gap or when its time is up."""
    stats = fleet(100_000)
    ours = timed(lambda: fit(stats))
    atoms = np.asarray(ours.result.prior.atoms)
    start = time.perf_counter()
    logs = np.outer(stats.failures, np.log(atoms)) - np.outer(stats.exposure, atoms)
    likelihood = np.exp(logs - logs.max(1, keepdims=True))
    ratios = lambda weights: (1 / (likelihood @ weights)) @ likelihood / len(likelihood)
    weights, steps, gap = np.full(atoms.size, 1 / atoms.size), 0, np.inf
    while gap > GAP and time.perf_counter() - start < EM_SECONDS:
        factors = ratios(weights)
        weights, steps, gap = np.maximum(weights * factors, 1e-200), steps + 1, factors.max() - 1
    seconds = time.perf_counter() - start
    our_weights = np.asarray(ours.result.prior.weights)
    our_gap = ratios(our_weights).max() - 1
    lead = np.log((likelihood @ our_weights) / (likelihood @ weights)).sum()
    return Row(
        f"NPMLE of 100,000 units on {atoms.size} atoms, to a gap of {GAP:g}",
        duration(ours.warm),
        f"NumPy EM: {duration(seconds)} for {steps:,} steps, to a gap of {gap:.1e}",
        "over " * bool(gap > GAP) + f"{seconds / ours.warm:.0f}x",
        "20x",
        bool(seconds / ours.warm >= 20 and our_gap <= GAP),
        duration(max(ours.first - ours.warm, 0.0)),
        f"our gap by NumPy {our_gap:.1e}; log-likelihood {lead:.2g} above EM's",
    )


def measure_growth() -> dict[str, float]:
    """The seconds for two fleets, and this process's peak memory."""
    small, large = (timed(functools.partial(fit, fleet(units)), 2) for units in (100_000, 1_000_000))
    return {"small": small.warm, "large": large.warm, "gap": float(large.result.gap), "peak": peak_memory()}


def growth() -> Iterator[Row]:
    """Measured in a process of its own, so that the peak is the fit's."""
    found = in_own_process(measure_growth)
    ratio = found["large"] / found["small"]
    yield Row(
        "NPMLE of 1,000,000 units",
        duration(found["large"]),
        f"100,000 units: {duration(found['small'])}",
        f"{ratio:.1f} times as long",
        "at most 12",
        ratio <= 12 and found["gap"] <= GAP,
        agreement=f"gap {found['gap']:.1e}",
    )
    yield Row("NPMLE of 1,000,000 units: peak memory", f"{found['peak']:.2f} GB", "", "", "2 GB", found["peak"] < 2)


def gamma_fit() -> Row:
    """The peer is BFGS with the analytic gradient, from one start."""
    stats = fleet(100_000)
    failures, exposure = stats.failures, stats.exposure

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        a, b = np.exp(point)
        logs = np.log(b + exposure)
        value = np.mean(special.gammaln(a + failures) - (a + failures) * logs) - special.gammaln(a) + a * np.log(b)
        by_shape = np.mean(special.digamma(a + failures) - logs) - special.digamma(a) + np.log(b)
        return -value, -np.array([a * by_shape, a - b * np.mean((a + failures) / (b + exposure))])

    ours = timed(lambda: jc.empirical.gamma(jc.Exponential(), stats).prior)
    theirs = timed(lambda: np.exp(optimize.minimize(loss, np.zeros(2), jac=True, tol=1e-9).x))
    agreement = f"{difference([ours.result.shape, ours.result.rate], theirs.result):.0e}"
    return speedup("gamma population of 100,000 units", ours, 1, "SciPy BFGS", theirs, 1, None, agreement)


def leave_one_out(units: int = 100_000, checked: int = 20) -> Row:
    """The peer sums every term with SciPy's Bessel function, for a few of the units."""
    random = np.random.default_rng(0)
    past = random.gamma(2, 2 ** random.random(units))
    rule = jc.empirical.kernel(jc.GeneralizedGamma(1, 2), past, scale_bounds=(1, 2))

    def direct(y: float) -> float:
        above = past[past > y]
        root = np.sqrt((above - y) * np.log(units - 1) / 2)
        return np.clip(np.sum(1 / above) / np.sum(special.j1(2 * root) / root / above) * 2 / np.log(units - 1), 1, 2)

    ours = timed(lambda: rule.estimate(jc.targets.RatePower(-1)), 2)
    theirs = timed(lambda: np.array([direct(y) for y in past[:checked]]), 2)
    agreement = f"{difference(ours.result[:checked], theirs.result):.0e}"
    work = f"kernel estimate of each of {units:,} units, leaving it out"
    return speedup(work, ours, units, "SciPy direct sum", theirs, checked, None, agreement)


def rows() -> Iterator[Row]:
    """The table."""
    yield against_em()
    yield from growth()
    yield gamma_fit()
    yield leave_one_out()
