"""Shalaby, "Bayesian Comparison Given a Type Two Censored Samples from a One Parameter Exponential Distribution"."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxcensor as jc
from jaxcensor import priors
from jaxcensor._shell.reproduce.cell import Cell, printed

_FAILURES, _EXPOSURE, _LARGE = 5, 1.6e5, 1e12
_MODEL, _DATA, _DESIGN = jc.Exponential(), jc.Stats(_FAILURES, _EXPOSURE), jc.designs.Complete(_FAILURES)
# The quantiles were read from a chi-square table, and the variances are printed to three digits.
_SLACK, _VARIANCE_SLACK = 1e-3, 5e-3
_QUANTILES = ("q025", "q975", "q050", "q950")

_MISPRINTS = {
    ("E", "mode"): "twice the mode",
    ("E", "sampling_var_of_mode"): "the formula for the mode's variance is wrong",
    **dict.fromkeys((("E", name) for name in _QUANTILES), "the limit for a large scale, not the interval"),
    ("E", "ratio_mean"): "that of a linear rule, not of the Bayes rule",
    ("E", "ratio_mode"): "the ratio is below 1 at every scale",
    ("Q", "sampling_var_of_mode"): "100 times too large",
    ("Q", "ratio_mean"): "the formula for the mean's risk is wrong",
    ("U(alpha,beta)", "sampling_var_of_mode"): "ignores that the mode stops at the bounds",
    **dict.fromkeys((("U(alpha,beta)", name) for name in _QUANTILES), "not of this posterior: one end is below alpha"),
    ("U(alpha,beta)", "ratio_mean"): "the formula for the mean's risk is wrong",
    ("U(alpha,beta)", "ratio_mode"): "ignores that the mode stops at the bounds",
    ("U(0,beta)", "sampling_var_of_mode"): "100 times too large",
    ("U(0,beta)", "ratio_mean"): "the formula for the mean's risk is wrong",
}


def cells() -> Iterator[Cell]:
    """The numerical example, and the limits of prior IV for a large scale."""
    scales = priors.ExponentialScale([2.86e5, _LARGE])
    powers = priors.PowerScale(8.5, [0, 2e4, 0], [np.inf, 7e4, 7e4])
    # The improper priors have no risk of their own. The paper judges them under a Pareto law that starts at 1.
    judges = priors.PowerScale(8.5, [1, 2e4, 1], [np.inf, 7e4, np.inf])
    found = _rows(["IG"], priors.InverseGammaScale([7.5], 2.86e5)) | _rows(["E", "large"], scales)
    found |= _rows(["Q", "U(alpha,beta)", "U(0,beta)"], powers, judges)

    yield Cell("example", "", "mle", 3.2e4, float(1 / _MODEL.mle(_DATA)["rate"]))
    table = {row.pop("row"): row for row in printed("exponential")}
    for row, values in table.items():
        for name, value in values.items():
            slack = value * (_VARIANCE_SLACK if "var" in name else _SLACK)
            yield Cell("table", row, name, value, found[row][name], slack, misprint=_MISPRINTS.get((row, name), ""))

    r, total = _FAILURES, _EXPOSURE
    limits = {
        "mean": (total / (r - 2), ""),
        "posterior_var": (total**2 / ((r - 2) * (r - 3)), "r - 2 must be squared"),
        "mode": (total / r, ""),
        "sampling_var_of_mode": (2 * _LARGE**2 / r, "the limit is the squared mean life over r"),
        **{name: (table["E"][name], "") for name in _QUANTILES},
        "ratio_mean": (r / (r + 2), "that of the best linear rule, not of the Bayes rule"),
        "ratio_mode": (1.0, _MISPRINTS["E", "ratio_mode"]),
    }
    for name, (value, misprint) in limits.items():
        yield Cell("limits", "E, scale 1e12", name, value, found["large"][name], _SLACK * value, misprint=misprint)


def _rows(names: list[str], prior: Any, truth: Any = None) -> dict[str, dict[str, float]]:
    life = jc.posterior(_MODEL, prior, _DATA).marginal("mean_life")
    summary, mode = life.summary([0.025, 0.975, 0.05, 0.95]), np.asarray(life.mode())
    at_mode = jc.performance(_MODEL, prior, _DESIGN, "mean_life", {"rate": 1 / mode}, estimator="mode", interval=None)
    risks = np.array([_risks(*pair) for pair in zip(_members(prior), _members(truth or prior), strict=True)])
    columns = {
        "mean": summary.mean,
        "posterior_var": np.asarray(summary.std) ** 2,
        "mode": mode,
        "sampling_var_of_mode": at_mode.variance,
        **dict(zip(_QUANTILES, np.transpose(summary.quantiles), strict=True)),
        "ratio_mean": risks[:, 0] / risks[:, 2],
        "ratio_mode": risks[:, 1] / risks[:, 2],
    }
    return {row: {name: np.asarray(x)[i].item() for name, x in columns.items()} for i, row in enumerate(names)}


def _members(batch: Any) -> list[Any]:
    values = np.broadcast_arrays(*vars(batch).values())
    return [type(batch)(*row) for row in np.transpose(values).tolist()]


def _risks(prior: Any, truth: Any) -> np.ndarray:
    """The Bayes risks of the mean, the mode and the maximum-likelihood estimate, from one integral."""
    study: dict[str, Any] = {"targets": "mean_life", "estimators": ["mean", "mode", "mle"], "measures": ["mse"]}
    return jc.sweep(None, _MODEL, truth=truth, designs=_DESIGN, priors=prior, exact=True, **study).to_dict()["value"]
