"""Pensky and Singh, "Empirical Bayes estimation of reliability characteristics for an exponential family"."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcensor as jc
from jaxcensor._cli.reproduce.cell import ERRORS_OF_NOISE, Cell, Fault, below, printed

_MODEL, _PRIOR = jc.GeneralizedGamma(1, 2), jc.priors.PowerScale(1, 1, 2)
_REPLICATES, _PRINTED_REPLICATES = 1000, 200
# Enough to tell the gap in the last rows of Table 2 from noise.
_REPLICATES_OF_TABLE_2 = 20_000
_UNITS_OF_TABLE_2 = 100
_UNSTATED = "printed 9% to 21% high; it depends on what was done with a density estimate of 0 or less"


def _regret(**options: Any) -> tuple[np.ndarray, np.ndarray]:
    """The kernel estimator's regret for the scale, and its Monte Carlo error."""
    settings: dict[str, Any] = {"method": "kernel", "scale_bounds": (1, 2), "points": 1}
    found = jc.empirical.regret(jax.random.key(0), _MODEL, _PRIOR, jc.targets.RatePower(-1), **settings, **options)
    return np.asarray(found.value), np.asarray(found.mcse)


@functools.cache
def _table_2() -> tuple[np.ndarray, ...]:
    """Each lifetime, the regret there with its error, and the marginal density."""
    y = np.array([row["y"] for row in printed("empirical_bayes_2")])
    regret = _regret(units=_UNITS_OF_TABLE_2, at=y, replicates=_REPLICATES_OF_TABLE_2)
    return y, *regret, np.asarray(jc.empirical.oracle(_MODEL, _PRIOR).density(y))


def cells() -> Iterator[Cell]:
    """Tables 1 and 2, from more replicates than the paper's."""
    widened = lambda error, replicates: error * np.sqrt(1 + replicates / _PRINTED_REPLICATES)
    rows = printed("empirical_bayes_1")
    regrets = _regret(units=[int(row["units"]) for row in rows], replicates=_REPLICATES)
    for row, value, error in zip(rows, *regrets, strict=True):
        units, noise = row["units"], widened(error, _REPLICATES)
        for name, factor in (("regret", 1), ("zeta", units / np.log(units) ** 2)):
            yield Cell("table 1", f"N={units:g}", name, row[name], factor * value, 5e-6, factor * noise)
    for row, y, value, error, density in zip(printed("empirical_bayes_2"), *_table_2(), strict=True):
        label, noise = f"y={y:g}", widened(error, _REPLICATES_OF_TABLE_2)
        for name, factor in (("regret", 1), ("zeta", _UNITS_OF_TABLE_2 / np.log(_UNITS_OF_TABLE_2))):
            ours = below(row[name], 0.09, 0.21, margin=ERRORS_OF_NOISE * factor * error)
            fault = Fault(_UNSTATED, ours, understood=False) if y > 6 else None
            yield Cell("table 2", label, name, row[name], factor * value, 5e-5, factor * noise, fault)
        fault = Fault(
            "lacks the factor 1 / log 2", ((row["density"] - 5e-5) / np.log(2), (row["density"] + 5e-5) / np.log(2))
        )
        yield Cell("table 2", label, "density", row["density"], density, 5e-5, fault=fault)


def draw(folder: Path) -> None:
    """Figures 1 and 2: the weighted regret against the lifetime, and against its marginal density."""
    from jaxcensor._plots.figure import COLOURS, axes, legend, saved

    y, value, error, density = _table_2()
    weight, zetas = _UNITS_OF_TABLE_2 / np.log(_UNITS_OF_TABLE_2), [row["zeta"] for row in printed("empirical_bayes_2")]
    with saved(folder / "empirical_bayes_figures_1_and_2.png", 2) as panels:
        for ax, x, label in zip(panels, (y, density), ("lifetime y", "marginal density of y"), strict=True):
            axes(ax, label, "regret times N / log N, at N = 100")
            ax.errorbar(x, weight * value, 1.96 * weight * error, color=COLOURS[0], label="recomputed")
            ax.plot(x, zetas, "o", color=COLOURS[1], markersize=4, label="printed")
            legend(ax)
