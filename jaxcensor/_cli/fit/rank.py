"""``--rank``: the built-in laws by Akaike's criterion, for each group."""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxcensor as jc
from jaxcensor._cli import console, options
from jaxcensor._cli.fit.results import in_order, reduced_batches
from jaxcensor._core.names import LAWS
from jaxcensor._core.targets import Parameters

_NOT_FOR_RANKING = (
    "target",
    "at",
    "quantile",
    "plot",
    "method",
    "causes",
    "law",
    "versus",
    "shape",
    "chains",
    "draws",
    "warmup",
    "target_accept",
)


def rank(arguments: argparse.Namespace) -> None:
    """Write a row for each group and law, with the best first."""
    if given := [name for name in _NOT_FOR_RANKING if getattr(arguments, name) is not None]:
        raise ValueError(
            f"--rank compares laws by their likelihood alone, so --{given[0].replace('_', '-')} does not go with it"
        )
    if (arguments.model, arguments.prior) != ("exponential", "jeffreys"):
        console.note("--rank takes every built-in law and no prior. Leave it out to fit one model.")
    groups, batches = zip(*reduced_batches(data := options.data(arguments), jc.parametric.weibull), strict=True)
    models: dict[str, Any] = {"exponential": jc.Exponential(), "rayleigh": jc.Rayleigh()}
    models |= {name: getattr(jc.parametric, name) for name in LAWS}
    estimates, by_law = zip(*(_maxima(model, groups, batches) for model in models.values()), strict=True)
    if np.isnan(log_likelihoods := np.stack(by_law, -1)).all():
        raise ValueError(
            "no law's likelihood has a peak on these data: a ranking needs at least one failure, and a unit that was "
            "seen working"
        )
    sizes = np.array([len(model.parameters) for model in models.values()])
    aic = 2 * sizes - 2 * log_likelihoods
    group, law = np.repeat(np.arange(len(aic)), len(models)), np.argsort(aic, kind="stable").ravel()
    described = lambda row, column: "; ".join(
        f"{name}={estimates[column][name][row]:.8g}" for name in list(models.values())[column].parameters
    )
    if np.isnan(aic).any():
        console.note("A law with no AIC has no peak on these data: its likelihood rises toward that of a limiting law.")
    table = {
        "group": np.array(data.groups if arguments.by else [None], object)[group],
        "model": np.array(list(models), object)[law],
        "parameters": sizes[law],
        "log_likelihood": log_likelihoods[group, law],
        "aic": aic[group, law],
        "delta_aic": (aic - np.fmin.reduce(aic, -1, keepdims=True))[group, law],
        "mle": np.array(
            [None if np.isnan(aic[cell]) else described(*cell) for cell in zip(group, law, strict=True)], object
        ),
    }
    options.emit(table, arguments, optional=("group",))


def _maxima(model: Any, groups: Sequence[np.ndarray], batches: Sequence[Any]) -> tuple[dict[str, Any], np.ndarray]:
    """Each group's maximum-likelihood parameters, and the log-likelihood there."""
    peaks = [model.mle(records) for records in batches]
    log_likelihoods = in_order(groups, [_log_likelihood(model, *pair) for pair in zip(peaks, batches, strict=True)])
    return {name: in_order(groups, [peak[name] for peak in peaks]) for name in model.parameters}, log_likelihoods


def _log_likelihood(model: Any, peak: Parameters, records: object) -> np.ndarray:
    found = np.all([np.isfinite(value) for value in peak.values()], 0)
    return np.where(
        found, model.log_likelihood({name: np.where(found, x, 1) for name, x in peak.items()}, records), np.nan
    )
