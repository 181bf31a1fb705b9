"""From rows in groups to each group's sufficient statistics, without padding the groups to one length."""

from typing import Any

import numpy as np

import jaxcensor as jc
from jaxcensor._core.stats import CauseStats
from jaxcensor._models.records import read_rows
from jaxcensor._reader.data import LifeData

MAX_CAUSES = 1000
MAX_CELLS = 20_000_000


def reduce(data: LifeData, model: Any) -> "jc.Stats":
    """The model's ``Stats``, with one element for each group."""
    if hasattr(model, "causes"):
        return _by_cause(data, model.causes)
    nu = getattr(model, "nu", 1)
    if not data.has_records:
        if data.n is None and "censoring_odds" in model.parameters:
            raise ValueError("the Koziol-Green model needs each row's number of units: name its column with --n")
        n = None if data.n is None else data.total(data.n)
        return jc.Stats(data.total(data.failures) * nu, data.total(data.exposure), n)
    if nu != 1 and (~data.event | (data.entry > 0))[data.count > 0].any():
        raise ValueError(
            "unless nu is 1, the generalised gamma model has no sufficient statistic for censored or late-entering "
            "units: use --model weibull, or jaxcensor.Parametric"
        )
    model._check()
    count, entry = data.count if (data.count != 1).any() else None, data.entry if data.entry.any() else None
    rows = read_rows(getattr(model, "alpha", 1.0), data.time, data.event, count, entry, None, None)
    return jc.Stats(nu * data.total(rows.failures), data.total(rows.exposure), data.total(rows.units))


def _by_cause(data: LifeData, causes: int) -> "jc.Stats":
    if data.cause is None:
        raise ValueError("competing risks need records with a column of causes: name it with --cause")
    if causes != len(data.causes):
        raise ValueError(
            f"the model has {causes} causes, but the data have {len(data.causes)}: {', '.join(data.causes)}"
        )
    if causes > MAX_CAUSES or causes * len(data.groups) > MAX_CELLS:
        raise ValueError(
            f"{causes:,} causes in {len(data.groups):,} groups pass the limit of {MAX_CAUSES:,} causes, or of "
            f"{MAX_CELLS:,} pairs of a group and a cause"
        )
    cell = data.group[data.event].astype(np.int64) * causes + data.cause[data.event]
    failures = np.bincount(cell, data.count[data.event], len(data.groups) * causes).reshape(-1, causes)
    overall = reduce(data, jc.Exponential())
    return CauseStats(failures.astype(float), overall.exposure, overall.n)
