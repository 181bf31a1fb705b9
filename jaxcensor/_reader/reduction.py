"""From the rows of a file to a model's data: sufficient statistics where it has any, and else padded records.

JAX is imported inside the functions, so that reading a file does not import it.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

import jaxcensor as jc
from jaxcensor._reader.suitability import clock_of, needs_records

if TYPE_CHECKING:
    from jaxcensor._models.model import Model
    from jaxcensor._reader.data import LifeData

MAX_CAUSES = 1000
MAX_CELLS = 20_000_000


def reduced(data: "LifeData", model: "Model") -> Any:
    """The model's data for each group. The rows must have passed ``check_suits``, and equal intervals be merged."""
    from jaxcensor._models.records import read_rows

    if needs_records(data, model):
        return _padded_records(data, model)
    if isinstance(model, jc.CompetingRisks):
        counts, overall = _failures_by_cause(data, model.causes), reduced(data, jc.Exponential())
        stats = model.stats_of(counts[:, 1:], overall.exposure, overall.n)
        return stats.replace(unknown=counts[:, 0]) if counts[:, 0].any() else stats
    alpha, nu = clock_of(model)
    if not data.has_records:
        n = None if data.n is None else data.total(data.n)
        return jc.Stats(data.total(data.failures) * nu, data.total(data.exposure), n)
    count, entry = data.count if (data.count != 1).any() else None, data.entry if data.entry.any() else None
    rows = read_rows(alpha, data.time, data.event, count, entry, None, None)
    return jc.Stats(nu * data.total(rows.failures), data.total(rows.exposure), data.total(rows.units))


def _padded_records(data: "LifeData", model: "Model") -> Any:
    from jaxcensor._models.grouped_rows import padded, shared_width
    from jaxcensor._models.records import interval_censored, right_censored

    sizes = np.bincount(data.group, minlength=len(data.groups))
    if len(sizes) * sizes.max() > MAX_CELLS:
        raise ValueError(f"the groups times the rows of the largest pass the limit of {MAX_CELLS:,}: split the file")
    rows, mask = padded(data.group, sizes, shared_width(sizes) if data.has_intervals else sizes.max())
    count, entry = data.count[rows], data.entry[rows] if data.entry.any() else None
    if data.has_intervals:
        return interval_censored(data.lower[rows], data.upper[rows], count, entry, mask)
    if isinstance(model, jc.Series):
        columns = data.time[rows], data.event[rows], data.cause[rows]
        return model.summarize(*columns, count=count, entry=entry, mask=mask)
    return right_censored(data.time[rows], data.event[rows], count, entry, None, mask)


def _failures_by_cause(data: "LifeData", causes: int) -> np.ndarray:
    """A row for each group: the failures of unknown cause, and then those of each cause."""
    if causes > MAX_CAUSES or causes * len(data.groups) > MAX_CELLS:
        raise ValueError(
            f"{causes:,} causes in {len(data.groups):,} groups pass the limit of {MAX_CAUSES:,} causes, or of "
            f"{MAX_CELLS:,} pairs of a group and a cause"
        )
    width = 1 + causes
    cell = data.group[data.event].astype(np.int64) * width + 1 + data.cause[data.event]
    return np.bincount(cell, data.count[data.event], len(data.groups) * width).reshape(-1, width).astype(float)
