"""Bayes risks beside nested SciPy quadrature, and the exact tables of Friesl and Hurt beside our own simulation."""

import itertools
import math
from collections.abc import Iterator

import jax
import numpy as np
from scipy import integrate, special

import jaxcensor as jc
from benchmarks.harness import Row, Timing, difference, duration, speedup, timed

FAILURES = 10
TARGETS = ("rate", "censoring_odds")


def rows() -> Iterator[Row]:
    yield _compound_gamma_priors()
    yield _friesl_and_hurt()


def _nested_quad(p: float, q: float, b: float) -> float:
    """The mean posterior variance of the rate: scalar arithmetic, logarithmic variables, and the peaks pointed out."""
    log_constant = -special.betaln(p, q) - math.lgamma(FAILURES)
    location = math.log(b * p / q)

    def weighted_variance(x: float) -> float:
        def integrand(u: float, power: int) -> float:
            z, w = u + x, u - math.log(b)
            return math.exp(
                FAILURES * z - math.exp(z) + p * w - (p + q) * math.log1p(math.exp(w)) + power * u + log_constant
            )

        peak = math.log(FAILURES) - x
        span = min(peak, location) - 4, peak + 2.5
        mass, first, second = (integrate.quad(integrand, *span, args=(k,), epsabs=0, epsrel=1e-8)[0] for k in range(3))
        return second - first**2 / mass

    centre = math.log(FAILURES) - location
    span = centre - 3 - 20 / (q - 2), centre + 3 + 20 / (p + 2)
    return integrate.quad(weighted_variance, *span, points=[centre], epsabs=0, epsrel=1e-7)[0]


def _compound_gamma_priors(count: int = 1000, peer_count: int = 20) -> Row:
    values = np.random.default_rng(0).uniform([2, 3, 0.5], [8, 8, 3], (count, 3))
    prior, design = jc.priors.CompoundGamma(*values.T), jc.designs.TypeII(18, FAILURES)
    ours = timed(lambda: jc.bayes_risk(jc.Rayleigh(), prior, design, "rate"))
    theirs = timed(lambda: [_nested_quad(*row) for row in values[:peer_count].tolist()], repeats=1)
    agreement = f"{difference(ours.result[:peer_count], theirs.result):.0e}"
    return speedup(
        f"Bayes risk, {count:,} compound-gamma priors", ours, count, "nested quad", theirs, peer_count, 200, agreement
    )


def _friesl_and_hurt(replicates: int = 200_000) -> Row:
    """One cell is swept; every cell would need as many datasets as bring that one's error to 1 part in 2,000."""
    spreads = (0.5, 0.3, 0.1)
    v_rate, v_odds, p, n = np.array(list(itertools.product(spreads, spreads, (0.5, 0.8, 0.9), (20, 50, 100)))).T
    values = np.array([v_rate**-2, v_rate**-2, v_odds**-2, v_odds**-2 * p / (1 - p)])

    def tables(cells: slice) -> np.ndarray:
        prior, design = jc.priors.GammaGamma(*values[:, cells]), jc.designs.Complete(n[cells])
        return np.array([jc.bayes_risk(jc.KoziolGreen(), prior, design, target, "joint_mode") for target in TARGETS])

    first, whole = timed(lambda: tables(slice(1)), repeats=1), timed(lambda: tables(slice(None)), repeats=0)
    ours = Timing(whole.result, whole.warm + first.first - first.warm, whole.warm)

    prior = jc.priors.GammaGamma(*values[:, 0])
    study = {"truth": prior, "priors": prior, "designs": jc.designs.Complete(n[0]), "targets": TARGETS}
    settings = {"estimators": ["joint_mode"], "measures": ["mse"], "replicates": replicates}
    swept = timed(lambda: jc.sweep(jax.random.key(0), jc.KoziolGreen(), **study, **settings).to_dict(), repeats=1)
    value, error = swept.result["value"], swept.result["mcse"]
    needed = swept.warm * len(n) * np.max(error / value / 5e-4) ** 2
    return Row(
        "Friesl and Hurt's 162 cells, exactly",
        duration(ours.warm),
        f"our sweep, to three digits (scaled from one cell): {duration(needed)}",
        f"{needed / ours.warm:,.1f}x",
        compile=duration(ours.first - ours.warm),
        agreement=f"within {np.max(np.abs(value - ours.result[:, 0]) / error):.1f} errors",
    )
