"""The estimates of a fit, and their long table."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

import jaxcensor as jc
from jaxcensor._reader.data import LifeData


@dataclasses.dataclass(frozen=True)
class Fit:
    """A model fitted to each group, by any method.

    ``estimate(target, quantiles)`` gives an ``Estimate`` over the groups, and then the causes if the target has them.
    ``stats`` is None where the model has no sufficient statistics.
    """

    data: LifeData
    model: Any
    prior: Any
    stats: Any
    level: float
    estimate: Callable[[Any, Sequence[float]], "jc.Estimate"]


def long_table(
    fit: Fit, estimates: Mapping[str, "jc.Estimate"], quantiles: Sequence[float], grouped: bool
) -> dict[str, np.ndarray]:
    """One row for each group, target and cause. The estimates' first quantile is the median."""
    data, groups = fit.data, len(fit.data.groups)
    has_causes = [np.ndim(estimate.mean) > 1 for estimate in estimates.values()]
    causes = [data.causes if each else (None,) for each in has_causes]
    width = sum(map(len, causes))
    down = lambda values: np.repeat(values, width)
    across = lambda labels: np.tile(np.array(labels, object), groups)
    side_by_side = lambda arrays: np.hstack([np.reshape(array, (groups, -1)) for array in arrays]).ravel()
    each = lambda pick: side_by_side(map(pick, estimates.values()))
    units, failures, exposure = _totals(fit)
    by_cause = np.asarray(fit.stats.failures) if any(has_causes) else None
    return {
        "group": down(np.array(data.groups if grouped else [None], object)),
        "cause": across([cause for labels in causes for cause in labels]),
        "target": across([name for name, labels in zip(estimates, causes, strict=True) for _ in labels]),
        "n": down(units),
        "failures": side_by_side(by_cause if each else failures for each in has_causes).astype(np.int64),
        "exposure": down(exposure),
        "mean": each(lambda estimate: estimate.mean),
        "std": each(lambda estimate: estimate.std),
        "median": each(lambda estimate: estimate.quantiles[0]),
        "lower": each(lambda estimate: estimate.lower),
        "upper": each(lambda estimate: estimate.upper),
        **{f"q{p:.12g}": each(lambda estimate, i=i: estimate.quantiles[i]) for i, p in enumerate(quantiles, start=1)},
        "status": np.array([status.name.lower() for status in jc.Status], object)[
            each(lambda estimate: estimate.status)
        ],
    }


def _totals(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's units, failures and exposure. Without a known clock, the exposure is the time on test."""
    data = fit.data
    if not data.has_records:
        units = np.full(len(data.groups), np.nan) if data.n is None else data.total(data.n).astype(np.int64)
        return units, data.total(data.failures), data.total(data.exposure)
    exposure = data.total(data.count * (data.time - data.entry)) if fit.stats is None else fit.stats.exposure
    return data.total(data.count).astype(np.int64), data.total(data.count * data.event), np.asarray(exposure)
