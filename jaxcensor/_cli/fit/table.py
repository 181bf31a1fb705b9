"""The long table of a fit: one row for each group, target and cause."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxcensor._cli import statuses
from jaxcensor._cli.fit.results import Block, Fit
from jaxcensor._models.rate_model import RateModel

Table = dict[str, np.ndarray]


def long_table(fit: Fit, blocks: Mapping[str, Block], quantiles: Sequence[float], groups: np.ndarray) -> Table:
    """The table for the groups with these indices, which the blocks run over. Their first quantile is the median."""
    data, causes = fit.data, [cause for block in blocks.values() for cause in block.causes]
    down = lambda values: np.repeat(np.asarray(values)[groups], len(causes))
    across = lambda labels: np.tile(np.array(labels, object), len(groups))
    each = lambda pick: np.hstack([pick(block.estimate) for block in blocks.values()]).ravel()
    units, failures, exposure = _totals(fit)
    by_cause = {j: failures if j is None else _failures_of(fit, j) for j in set(causes)}
    return {
        "group": down(np.array(data.groups, object)),
        "cause": across([None if j is None else data.causes[j] for j in causes]),
        "target": across([name for name, block in blocks.items() for _ in block.causes]),
        "n": down(units),
        "failures": np.stack([by_cause[j][groups] for j in causes], -1).ravel().astype(np.int64),
        "exposure": down(exposure),
        "mean": each(lambda estimate: estimate.mean),
        "std": each(lambda estimate: estimate.std),
        "median": each(lambda estimate: estimate.quantiles[0]),
        "lower": each(lambda estimate: estimate.lower),
        "upper": each(lambda estimate: estimate.upper),
        **{f"q{p:.12g}": each(lambda estimate, i=i: estimate.quantiles[i]) for i, p in enumerate(quantiles, start=1)},
        "status": statuses.names(each(lambda estimate: estimate.status)),
    }


def _failures_of(fit: Fit, cause: int) -> np.ndarray:
    return _totals(fit.alone[cause])[1] if fit.alone else np.asarray(fit.stats.failures)[:, cause]


def _totals(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's units, failures and exposure."""
    data = fit.data
    if not data.has_records:
        units = np.full(len(data.groups), np.nan) if data.n is None else data.total(data.n).astype(np.int64)
        return units, data.total(data.failures), data.total(data.exposure)
    return data.total(data.count).astype(np.int64), data.total(data.count * data.event), _exposure(fit)


def _exposure(fit: Fit) -> np.ndarray:
    """Each group's exposure, or its time on test if the model has none. A failure in an interval makes it NaN."""
    if fit.stats is not None:
        return np.asarray(fit.stats.exposure)
    data, alpha = fit.data, fit.model.alpha if isinstance(fit.model, RateModel) and fit.model.nu == 1 else 1
    return data.total(np.where(data.count > 0, data.count * (data.time**alpha - data.entry**alpha), 0))
