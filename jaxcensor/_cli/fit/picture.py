"""The picture of a fit: its first target, and where they are legible the reliability or the probability plot."""

import operator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

import jaxcensor as jc
from jaxcensor._cli import console
from jaxcensor._cli.fit.results import Fit
from jaxcensor._formats.notation import to_text
from jaxcensor._plots.figure import saved
from jaxcensor._plots.groups import MAX_LABELS, forest
from jaxcensor._plots.laws import LAYOUT, contours, paper_of, plotted_times, probability_band
from jaxcensor._plots.posteriors import band_times, prior_posterior, reliability_band

_MAX_CURVES = 4


def draw(path: Path, fit: Fit, target: Any, estimate: "jc.Estimate") -> None:
    """Save the picture."""
    has_causes = fit.stats is not None and np.ndim(fit.stats.failures) > 1
    curves = _labels(fit, has_causes)
    with_curves = fit.data.has_records and len(curves) <= _MAX_CURVES
    labels = _labels(fit, np.ndim(estimate.mean) > 1)
    if isinstance(fit.model, jc.Parametric) and with_curves:
        return _draw_law(path, fit, target, estimate)
    height = max(4.2, 1 + 0.22 * len(labels)) if len(labels) <= MAX_LABELS else 6
    with saved(path, 1 + with_curves, height=height) as axes:
        if np.shape(estimate.mean) == (1,):
            stats = jax.tree.map(lambda column: column[0], fit.stats or fit.records)
            prior_posterior(fit.model, fit.prior, stats, target, level=fit.level, ax=axes[0])
        else:
            _forest(labels, fit, target, estimate, axes[0])
        if with_curves:
            _reliability(fit, curves, has_causes, axes[1])


def _forest(labels: list[str], fit: Fit, target: Any, estimate: "jc.Estimate", ax: Axes) -> None:
    label = f"{to_text(target)}: median and {100 * fit.level:g}% interval"
    forest(labels, *map(np.ravel, (estimate.quantiles[0], estimate.lower, estimate.upper)), label=label, ax=ax)


def _draw_law(path: Path, fit: Fit, target: Any, estimate: "jc.Estimate") -> None:
    """The probability plot and the contours of each group that has a posterior, and with several the forest plot."""
    data, model, groups = fit.data, fit.model, list(fit.data.groups)
    times = np.stack(
        [
            plotted_times(data.time[rows], data.event[rows])
            for rows in (data.group == place for place in range(len(groups)))
        ],
        -1,
    )
    band, *layouts = fit.estimates(
        [(jc.targets.Incidence(times), [0.5]), *((name, list(LAYOUT)) for name in model.parameters)]
    )
    quantiles = {name: np.asarray(each.quantiles) for name, each in zip(model.parameters, layouts, strict=True)}
    with saved(path, 2 + (len(groups) > 1)) as axes:
        for place, group in enumerate(groups):
            own, rows = {name: x[:, place] for name, x in quantiles.items()}, data.group == place
            medians, label = {name: x[len(x) // 2] for name, x in own.items()}, group if len(groups) > 1 else None
            if not np.isfinite(list(medians.values())).all():
                console.warn(f"group {group!r} has no curve in the picture, since it has no estimate")
                continue
            curves = (x[:, place] for x in (times, band.quantiles[0], band.lower, band.upper))
            records = data.time[rows], data.event[rows], data.count[rows], data.entry[rows]
            probability_band(paper_of(model, medians), curves, records, fit.level, label, axes[0])
            contours(model, fit.prior, jax.tree.map(operator.itemgetter(place), fit.records), own, label, axes[1])
        axes[0].set_title(f"{repr(model).rpartition('.')[2].capitalize()} probability plot", fontsize="medium")
        axes[1].set_title("Joint posterior", fontsize="medium")
        if len(groups) > 1:
            _forest(groups, fit, target, estimate, axes[2])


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
        records = data.time[rows], data.event[rows], data.count[rows], data.entry[rows]
        if has_causes:
            records = _of_one_cause(*records, data.cause[rows], cause)
        reliability_band((times, *band[..., place]), records, fit.level, label if len(labels) > 1 else None, ax)


def _of_one_cause(
    time: np.ndarray, event: np.ndarray, count: np.ndarray, entry: np.ndarray, causes: np.ndarray, cause: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The records with other causes as censoring. A failure of unknown cause is shared out as the known ones are."""
    own, unknown = causes == cause, event & (causes < 0)
    share = count[own].sum() / max(count[causes >= 0].sum(), 1)
    rows = np.r_[: len(time), np.flatnonzero(unknown)]
    counts = np.r_[count * (1 - share * unknown), count[unknown] * share]
    return time[rows], np.r_[own, unknown[unknown]], counts, entry[rows]
