"""Print the measured tables of docs/pool.md: ``python scripts/pool_studies.py coverage | regret | rate``."""

import argparse
import functools
from typing import Any

import jax
import numpy as np
from scipy import special

import jaxcensor as jc

PAPER_MODEL = jc.GeneralizedGamma(1, 2)
SCALE = jc.targets.RatePower(-1)
PRIORS = {
    "A": (jc.priors.PowerScale(1, 1, 2), (1, 2)),
    "B": (jc.priors.Discrete([1, 1 / 5], [0.7, 0.3]), (1, 5)),
    "C": (jc.priors.PowerScale(1, 0.1, 10), (0.1, 10)),
}
MOST_UNITS = 30


def show(*cells: Any, header: bool = False) -> None:
    """One row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |" + ("\n" + "|---" * len(cells) + "|") * header, flush=True)


@functools.partial(jax.jit, static_argnums=0)
def fit_fleets(method: Any, stats: jc.Stats) -> Any:
    """Each fleet's prior, whether it collapsed, and its units' estimates."""

    def one(fleet: jc.Stats) -> Any:
        fit = method(jc.Exponential(), fleet)
        return fit.prior, fit.collapsed, fit.estimate()

    return jax.lax.map(one, stats)


def plain_cdf(prior: Any, failures: np.ndarray, exposure: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The posterior chance of a rate below the true one, taking each fleet's fitted prior as known."""
    if isinstance(prior, jc.priors.Gamma):
        return special.gammainc(prior.shape[:, None] + failures, (prior.rate[:, None] + exposure) * rate)
    atoms = prior.atoms[:, None]
    with np.errstate(divide="ignore"):
        logs = np.log(prior.weights[:, None]) + failures[..., None] * np.log(atoms) - exposure[..., None] * atoms
    return np.sum(special.softmax(logs, -1) * (atoms < rate[..., None]), -1)


def coverage(fleets: int = 300) -> None:
    """How often 95% intervals hold a unit's true rate, in small fleets with unequal exposures."""
    random = np.random.default_rng(0)
    columns = [f"{method} {kind}" for method in ("gamma", "NPMLE") for kind in ("plain", "widened")]
    show("Units", "Failures a unit", "Population", "Collapsed", *columns, header=True)
    shape = (fleets, MOST_UNITS)
    for units, mean in ((4, 1), (10, 0.5), (10, 3), (30, 1)):
        populations = {f"gamma, shape {a}": random.gamma(a, 1 / a, shape) for a in (0.5, 2, 10)}
        populations["two kinds"] = random.choice([0.5, 3], shape, p=[0.8, 0.2])
        for name, rate in populations.items():
            exposure = mean * random.lognormal(-0.18, 0.6, shape) * (np.arange(MOST_UNITS) < units)
            failures = random.poisson(rate * exposure).astype(float)
            fitted = failures.any(1)
            share = lambda covered: f"{covered[fitted, :units].mean():.2f}"  # noqa: B023
            cells, collapses = [], []
            for method in (jc.empirical.gamma, jc.empirical.npmle):
                prior, collapsed, pooled = jax.device_get(fit_fleets(method, jc.Stats(failures, exposure)))
                cells.append(share(np.abs(plain_cdf(prior, failures, exposure, rate) - 0.5) <= 0.475))
                cells.append(share((pooled.lower <= rate) & (rate <= pooled.upper)))
                collapses.append(collapsed[fitted].mean())
            show(units, mean, name, f"{collapses[0]:.0%}", *cells)


def regret() -> None:
    """The regret for the scale, with its standard error."""
    methods = [(name, bounds) for bounds in ("exact", "wide") for name in ("kernel", "npmle")]
    methods += [("npmle", "free"), ("gamma", "free")]
    show("Prior", "N", *(" ".join(method) for method in methods), header=True)
    for name, (prior, (lower, upper)) in PRIORS.items():
        bounds = {"exact": (lower, upper), "wide": (lower / 4, 4 * upper), "free": None}
        study = functools.partial(jc.empirical.regret, jax.random.key(0), PAPER_MODEL, prior, SCALE, units=[100, 1000])
        results = [study(method=method, scale_bounds=bounds[given]) for method, given in methods]
        for row, units in enumerate((100, 1000)):
            show(name, units, *(f"{each.value[row]:.3g} ({each.mcse[row] / each.value[row]:.0%})" for each in results))


def rate() -> None:
    """The kernel estimator's regret on the paper's example, beside the claimed ``log(N)**2 / N``."""
    show("N", "Regret", "Times N / log(N)^2", "Measured slope", "Claimed slope", header=True)
    claimed = lambda units: np.log(units) ** 2 / units
    before = None
    for units, replicates in ((100, 2000), (1000, 1000), (10_000, 300), (100_000, 100)):
        found = jc.empirical.regret(
            jax.random.key(0),
            PAPER_MODEL,
            PRIORS["A"][0],
            SCALE,
            units=units,
            method="kernel",
            scale_bounds=(1, 2),
            points=16,
            replicates=replicates,
        )
        value = float(found.value)
        ratios = (value / before, claimed(units) / claimed(units / 10)) if before else ()
        slopes = [f"{np.log10(ratio):.2f}" for ratio in ratios] or ["", ""]
        show(f"{units:,}", f"{value:.3g} ({found.mcse / value:.0%})", f"{value / claimed(units):.2f}", *slopes)
        before = value


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    studies: dict[str, Any] = {"coverage": coverage, "regret": regret, "rate": rate}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    studies[parser.parse_args().study]()
