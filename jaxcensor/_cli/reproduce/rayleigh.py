"""Mostert, Bekker and Roux, "A Bayesian analysis for censored Rayleigh model using a generalised hypergeometric prior".

In the printed table, ``noise`` is the spread of a cell over 100 correct chains of the paper's length.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

import jaxcensor as jc
from jaxcensor._cli.reproduce.cell import Cell, Fault, below, near, printed

_MODEL, _RATE = jc.Rayleigh(), 2.5
_FLUID = jc.Stats(10, 3.787221)
# Table 1: each prior's number, and its p, q, b and m as a generalised F prior.
_PRIORS = {
    "generalized_f": (4, 5, 4, 0.526, 0.8),
    "compound_gamma": (5, 5, 4, 1.5, 1),
    "f": (7, 1, 1.667, 1.667, 1),
    "beta_prime": (8, 8, 4.2, 1, 1),
}
_DESIGNS = {18: (8, 10, 12, 14, 16, 18), 35: (10, 15, 20, 25, 30, 35)}
# The least and the most share by which the paper's chains are too high, in Tables 2, 3 and 8.
_BIASES = {
    "mean": (0.01, 0.052),
    "var": (0.102, 0.268),
    "q500": (0.026, 0.038),
    "q975": (0.023, 0.059),
    "length": (0.02, 0.102),
}
_LOG_RATES = np.linspace(-10, 5, 151)
_RATES = np.exp(_LOG_RATES)
_INVERTED = "follows the rate 1 / (n2 rate) in place of n2 rate"


def _priors(names: Sequence[str]) -> Any:
    return jc.priors.GeneralizedF(*np.array([_PRIORS[name][1:] for name in names]).T)


def _summaries(prior: Any, stats: jc.Stats, target: Any = "rate") -> dict[str, np.ndarray]:
    found = jc.estimate(_MODEL, prior, stats, target, quantiles=[0.25, 0.5, 0.75], interpolate=False)
    return {
        "mean": found.mean,
        "var": found.std**2,
        "q025": found.lower,
        "q975": found.upper,
        "length": found.upper - found.lower,
        **dict(zip(("q250", "q500", "q750"), found.quantiles, strict=True)),
    }


def _rates(names: Sequence[str], failures: Any, exposure: Any) -> dict[str, np.ndarray]:
    """Every call has the same arguments batched, and so they share one compilation."""
    return _summaries(_priors(names), jc.Stats(*np.broadcast_arrays(failures, exposure, np.ones(len(names)))[:2]))


def cells() -> Iterator[Cell]:
    """Tables 1 to 9, and the information ratio."""
    before = _rates(list(_PRIORS), 0.0, 0.0)
    for name, mean in zip(_PRIORS, before["mean"], strict=True):
        yield Cell("table 1", name, "mean", _RATE, mean, 0.05)
    variance = lambda number, p, q, b, m: b**2 * p * (p + q - 1) / ((q - 1) ** 2 * (q - 2))
    ratio, right = (
        before["var"][1] / before["var"][3],
        variance(*_PRIORS["compound_gamma"]) / variance(*_PRIORS["beta_prime"]),
    )
    fault = Fault("b**2 holds only where the priors share p and q", near(right))
    yield Cell("section 5.1", "compound_gamma to beta_prime", "information ratio", 1.5**2, ratio, fault=fault)
    exposure = jc.examples.load("insulating_fluid").stats(_MODEL).exposure[0]
    yield Cell("table 7", "insulating fluid", "exposure", float(_FLUID.exposure), float(exposure), 5e-6)

    rows = printed("rayleigh")
    found = _posterior_cells([row for row in rows if row["table"] in (2, 3, 8)])
    found += _prediction_cells([row for row in rows if row["table"] in (4, 5, 6, 9)])
    yield from sorted(found, key=lambda cell: cell.place)


def _cell(row: dict[str, Any], computed: float, fault: Fault | None) -> Cell:
    label = f"{row['prior']}, n={row['units']:g}, d={row['failures']:g}" + f", n2={row['future']:g}" * (
        row["future"] > 0
    )
    place, noise = f"table {row['table']:g}", np.nan_to_num(row["noise"])
    return Cell(place, label, row["quantity"], row["printed"], computed, 5e-6, noise, fault)


def _posterior_cells(rows: list[dict[str, Any]]) -> list[Cell]:
    found = _rates(*([row[name] for row in rows] for name in ("prior", "failures", "exposure")))
    return [_cell(row, found[row["quantity"]][place], _bias(row)) for place, row in enumerate(rows)]


def _bias(row: dict[str, Any]) -> Fault | None:
    if (shares := _BIASES.get(row["quantity"])) is None:
        return None
    reason = "the paper's chains are biased upward, here by {:.1%} to {:.1%}".format(*shares)
    return Fault(reason, below(row["printed"], *shares))


def _prediction_cells(rows: list[dict[str, Any]]) -> list[Cell]:
    """The first of ``n2`` failures is one lifetime over the root of ``n2``, so one prediction serves all tables."""
    times = [row for row in rows if row["quantity"] != "survival_at_10"]
    samples = {(row["prior"], row["failures"]): row for row in times}
    prior, stats, weights = _samples(list(samples.values()), 6)
    one, found = _summaries(prior, stats, jc.targets.Lifetime()), []
    for row in times:
        place, quantity = list(samples).index((row["prior"], row["failures"])), row["quantity"]
        value = weights[:, place] @ one[quantity][:, place] / row["future"] ** (1 if quantity == "var" else 0.5)
        found.append(_cell(row, value, None if row["table"] == 9 else _inversion(row, 6)))

    chances = [row for row in rows if row["quantity"] == "survival_at_10"]
    prior, stats, weights = _samples(chances, 24)
    beyond = jc.targets.Reliability(10 * np.sqrt([row["future"] for row in chances]))
    values = (weights * _summaries(prior, stats, beyond)["mean"]).sum(0)
    return found + [_cell(row, value, _inversion(row, 24)) for row, value in zip(chances, values, strict=True)]


def _inversion(row: dict[str, Any], size: int) -> Fault:
    """The print follows the inverted rate to 2.2%, or a chance to 0.012: the noise of its 1,000 samples and chains."""
    prior, stats, weights = _samples([row], size)
    log_prior = (prior.p + stats.failures) * _LOG_RATES - (prior.p + prior.q) * np.log1p(_RATES**prior.m / prior.b)
    masses = special.softmax(log_prior - stats.exposure * _RATES, -1)
    summary = lambda rates: float(weights[:, 0] @ _rayleigh_mixture(row["quantity"], masses, rates))
    rates, slack = row["future"] * _RATES, 0.012 if row["quantity"] == "survival_at_10" else 0.022 * row["printed"]
    return Fault(_INVERTED, near(summary(rates)), summary(1 / rates), slack)


def _rayleigh_mixture(quantity: str, masses: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """A summary of a Rayleigh lifetime whose rate has these masses on its last axis."""
    survival = lambda time: (masses * np.exp(-rates * time**2)).sum(-1, keepdims=True)
    if quantity == "mean":
        return masses @ np.sqrt(np.pi / (4 * rates))
    if quantity == "survival_at_10":
        return survival(10)[:, 0]
    log_time = np.zeros_like(masses[:, :1])
    for step in 8 * 0.5 ** np.arange(34):
        log_time += np.where(survival(np.exp(log_time)) > 1 - int(quantity[1:]) / 1000, step, -step)
    return np.exp(log_time[:, 0])


def _samples(rows: list[dict[str, Any]], size: int) -> tuple[Any, jc.Stats, np.ndarray]:
    """For each row, the last axis: its prior, and the weighted datasets of a Gauss rule that it averages over."""
    nodes, weights = np.transpose([special.roots_genlaguerre(size, row["failures"] - 1) for row in rows], (1, 2, 0))
    exposure = np.where([row["table"] == 9 for row in rows], _FLUID.exposure, nodes / _RATE)
    stats = jc.Stats(np.array([row["failures"] for row in rows]), exposure)
    return _priors([row["prior"] for row in rows]), stats, weights / weights.sum(0)


def draw(folder: Path) -> None:
    """Figures 1 to 12, in one file for each prior, and Figure 13."""
    from jaxcensor._plots.figure import COLOURS, axes, legend, saved

    supposed, scores = np.linspace(1.7, 3.0, 53), np.linspace(-6, 6, 61)
    chances, weights = special.ndtr(scores), special.softmax(-(scores**2) / 2)
    for first, (name, (number, *_)) in zip((1, 4, 7, 10), _PRIORS.items(), strict=True):
        with saved(folder / f"rayleigh_figures_{first}_to_{first + 2}.png", 4) as panels:
            for (units, counts), errors, coverage in zip(_DESIGNS.items(), panels[:2], panels[2:], strict=True):
                axes(errors, "bias, about a supposed rate from 1.7 to 3", "MSE").set_title(
                    f"prior ({number}), n = {units}"
                )
                axes(coverage, "supposed rate", "coverage of the 95% interval").axvline(_RATE, color="grey", ls=":")
                for failures, colour in zip(counts, COLOURS, strict=False):
                    # Datasets at evenly spaced normal scores; an interval's ends fall as the exposure grows.
                    found = _rates([name] * len(chances), failures, special.gammaincinv(failures, chances) / _RATE)
                    bias, label = (mean := weights @ found["mean"]) - supposed, f"d = {failures}"
                    passed = lambda end, found=found: special.ndtr(np.interp(-supposed, -found[end], scores))
                    errors.plot(bias, weights @ (found["mean"] - mean) ** 2 + bias**2, color=colour, label=label)
                    coverage.plot(supposed, passed("q975") - passed("q025"), color=colour, label=label)
                legend(errors)
                legend(coverage)

    found = _rates(list(_PRIORS), _FLUID.failures, _FLUID.exposure)
    parts = {"whislo": "q025", "q1": "q250", "med": "q500", "q3": "q750", "whishi": "q975"}
    boxes = [
        {"label": f"prior ({number})", **{part: found[name][place] for part, name in parts.items()}}
        for place, (number, *_) in enumerate(_PRIORS.values())
    ]
    with saved(folder / "rayleigh_figure_13.png") as (ax,):
        axes(ax, "", "rate: quartiles and 95% interval").bxp(boxes, showfliers=False)
        ax.set_title("Posteriors for the insulating fluid")
