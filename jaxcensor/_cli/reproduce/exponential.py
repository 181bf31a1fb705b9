"""Shalaby, "Bayesian Comparison Given a Type Two Censored Samples from a One Parameter Exponential Distribution"."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special, stats

import jaxcensor as jc
from jaxcensor import priors
from jaxcensor._cli.reproduce.cell import Cell, Fault, near, printed

_FAILURES, _EXPOSURE, _LARGE = 5, 1.6e5, 1e12
_MODEL, _DATA, _DESIGN = jc.Exponential(), jc.Stats(_FAILURES, _EXPOSURE), jc.designs.Complete(_FAILURES)
# The quantiles were read from a chi-square table, and the variances are printed to three digits.
_SLACK, _VARIANCE_SLACK = 1e-3, 5e-3
_QUANTILES = ("q025", "q975", "q050", "q950")
_LEVELS = (0.025, 0.975, 0.05, 0.95)
_SCALE, _EXPONENT, _LOWER, _UPPER = 2.86e5, 8.5, 2e4, 7e4
# The risks of the mean and the mode over that of the MLE, by independent quadrature: they have no closed form.
_EXPONENTIAL_RATIOS, _BOUNDED_RATIOS = (
    (near(0.62184, 1e-5), near(0.79774, 1e-5)),
    (near(0.10173, 1e-4), near(0.1938, 1e-4)),
)


def cells() -> Iterator[Cell]:
    """The numerical example, and the limits of prior IV for a large scale."""
    scales = priors.ExponentialScale([_SCALE, _LARGE])
    powers = priors.PowerScale(_EXPONENT, [0, _LOWER, 0], [np.inf, _UPPER, _UPPER])
    # The improper priors have no risk of their own. The paper judges them under a Pareto law that starts at 1.
    judges = priors.PowerScale(_EXPONENT, [1, _LOWER, 1], [np.inf, _UPPER, np.inf])
    found = _rows(["IG"], priors.InverseGammaScale([_EXPONENT - 1], _SCALE)) | _rows(["E", "large"], scales)
    found |= _rows(["Q", "U(alpha,beta)", "U(0,beta)"], powers, judges)

    yield Cell("example", "", "mle", 3.2e4, float(1 / _MODEL.mle(_DATA)["rate"]))
    table = {row.pop("row"): row for row in printed("exponential")}
    faults = _faults(table, found["large"])
    for row, values in table.items():
        for name, value in values.items():
            slack = value * (_VARIANCE_SLACK if "var" in name else _SLACK)
            yield Cell("table", row, name, value, found[row][name], slack, fault=faults.get((row, name)))

    r, total = _FAILURES, _EXPOSURE
    limits = {
        "mean": (total / (r - 2), None),
        "posterior_var": (
            total**2 / ((r - 2) * (r - 3)),
            Fault("r - 2 must be squared", near(total**2 / ((r - 2) ** 2 * (r - 3)), 1e-5)),
        ),
        "mode": (total / r, None),
        "sampling_var_of_mode": (
            2 * _LARGE**2 / r,
            Fault("the limit is the squared mean life over r", near((total / r) ** 2 / r)),
        ),
        **{name: (table["E"][name], None) for name in _QUANTILES},
        "ratio_mean": (
            r / (r + 2),
            Fault("that of the best linear rule, not of the Bayes rule", _EXPONENTIAL_RATIOS[0]),
        ),
        "ratio_mode": (1.0, faults["E", "ratio_mode"]),
    }
    for name, (value, fault) in limits.items():
        yield Cell("limits", "E, scale 1e12", name, value, found["large"][name], _SLACK * value, fault=fault)


def _faults(table: dict[str, dict[str, float]], for_large_scale: dict[str, float]) -> dict[tuple[str, str], Fault]:
    """The table's faults. Where a faulty formula does not use our number, SciPy or the right formula checks that."""
    r, g, bounded = _FAILURES, _EXPONENT, "U(alpha,beta)"
    wrong_risk, unclipped = "the formula for the mean's risk is wrong", "ignores that the mode stops at the bounds"
    of_mean = near(r * (r + (g - 2) ** 2) / (r + g - 2) ** 2)
    faults = {
        ("E", "mode"): Fault("twice the mode", near(table["E"]["mode"] / 2)),
        ("E", "sampling_var_of_mode"): Fault("about ten times too large", near(1.7769e8, 1e-4), understood=False),
        ("E", "ratio_mean"): Fault("r / (r + 1), not that of the Bayes rule", _EXPONENTIAL_RATIOS[0], r / (r + 1)),
        ("E", "ratio_mode"): Fault("the ratio is below 1 at every scale", _EXPONENTIAL_RATIOS[1]),
        ("Q", "ratio_mean"): Fault(wrong_risk, of_mean, r / ((r + g - 2) ** 2 * (r + g - 3))),
        ("U(0,beta)", "ratio_mean"): Fault(wrong_risk, of_mean, r / (r + g - 2) ** 2),
        (bounded, "ratio_mean"): Fault(wrong_risk, _BOUNDED_RATIOS[0], r / (r + g - 2) ** 2),
        (bounded, "ratio_mode"): Fault(unclipped, _BOUNDED_RATIOS[1], r * (r + g**2) / (r + g) ** 2),
        # Its third digit was cut, not rounded.
        (bounded, "sampling_var_of_mode"): Fault(unclipped, near(19898, 1e-4), r * _LOWER**2 / (r + g) ** 2, 5e4),
    }
    for row in ("Q", "U(0,beta)"):
        name = "sampling_var_of_mode"
        faults[row, name] = Fault("100 times too large", near(table[row][name] / 100, _VARIANCE_SLACK))
    exponential = stats.geninvgauss(1 - r, 2 * np.sqrt(_EXPOSURE / _SCALE), scale=np.sqrt(_EXPOSURE * _SCALE))
    masses = special.gammainc(r + g - 1, _EXPOSURE / np.array([_LOWER, _UPPER]))
    for name, level in zip(_QUANTILES, _LEVELS, strict=True):
        reason = "the limit for a large scale, not the interval"
        faults["E", name] = Fault(reason, near(exponential.ppf(level)), for_large_scale[name])
        end = _EXPOSURE / special.gammaincinv(r + g - 1, masses @ [1 - level, level])
        faults[bounded, name] = Fault("not of this posterior: one end is below alpha", near(end), understood=False)
    return faults


def _rows(names: list[str], prior: Any, truth: Any = None) -> dict[str, dict[str, float]]:
    life = jc.posterior(_MODEL, prior, _DATA).marginal("mean_life")
    summary, mode = life.summary(_LEVELS), np.asarray(life.mode())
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
