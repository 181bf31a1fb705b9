"""The picture of a fit: the posterior or a forest plot of its first target, and the reliability where it is legible."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

import jaxcensor as jc
from jaxcensor._cli.fit.results import Fit
from jaxcensor._formats.notation import to_text
from jaxcensor._plots.figure import saved
from jaxcensor._plots.groups import MAX_LABELS, forest
from jaxcensor._plots.posteriors import band_times, prior_posterior, reliability_band

_MAX_CURVES = 4


def draw(path: Path, fit: Fit, target: Any, estimate: "jc.Estimate") -> None:
    """Save the picture."""
    has_causes = fit.stats is not None and np.ndim(fit.stats.failures) > 1
    curves = _labels(fit, has_causes)
    with_curves = fit.data.has_records and len(curves) <= _MAX_CURVES
    labels = _labels(fit, np.ndim(estimate.mean) > 1)
    height = max(4.2, 1 + 0.22 * len(labels)) if len(labels) <= MAX_LABELS else 6
    with saved(path, 1 + with_curves, height=height) as axes:
        if np.shape(estimate.mean) == (1,) and fit.stats is not None:
            stats = jax.tree.map(lambda column: column[0], fit.stats)
            prior_posterior(fit.model, fit.prior, stats, target, level=fit.level, ax=axes[0])
        else:
            label = f"{to_text(target)}: median and {100 * fit.level:g}% interval"
            columns = map(np.ravel, (estimate.quantiles[0], estimate.lower, estimate.upper))
            forest(labels, *columns, label=label, ax=axes[0])
        if with_curves:
            _reliability(fit, curves, has_causes, axes[1])


def _labels(fit: Fit, has_causes: bool) -> list[str]:
    groups, causes = fit.data.groups, fit.data.causes
    if not has_causes:
        return list(groups)
    return [f"{group}: {cause}" for group in groups for cause in causes] if len(groups) > 1 else list(causes)


def _reliability(fit: Fit, labels: list[str], has_causes: bool, ax: Axes) -> None:
    """One curve for each group and cause. A cause's is its reliability if it acted alone."""
    data, times = fit.data, band_times(fit.data.time)
    estimate = fit.estimate(jc.targets.Reliability(times[:, None]), [0.5])
    band = np.reshape([estimate.mean, estimate.lower, estimate.upper], (3, len(times), len(labels)))
    for place, label in enumerate(labels):
        group, cause = divmod(place, len(data.causes) if has_causes else 1)
        rows = data.group == group
        event = data.cause[rows] == cause if has_causes else data.event[rows]
        records = data.time[rows], event, data.count[rows], data.entry[rows]
        reliability_band((times, *band[..., place]), records, fit.level, label if len(labels) > 1 else None, ax)
