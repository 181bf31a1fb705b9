"""The picture of a fit: its first target, and where they are legible the reliability or the probability plot."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import jax
import numpy as np
from matplotlib.axes import Axes

import jaxcensor as jc
from jaxcensor._cli import console
from jaxcensor._cli.fit.results import Batch, Block, Fit, Part
from jaxcensor._cli.fit.versus import others
from jaxcensor._plots.figure import saved
from jaxcensor._plots.groups import MAX_LABELS, forest, ratio_axis
from jaxcensor._plots.laws import LAYOUT, contours, paper_of, plotted_times, probability_band
from jaxcensor._plots.nonparametric import Steps
from jaxcensor._plots.posteriors import band_times, prior_posterior, reliability_band
from jaxcensor._reader.data import LifeData
from jaxcensor._reader.selection import ends, last_seen, only

_MAX_CURVES = 4


def draw(path: Path, fit: Fit, first: Part, block: Block, ratios: tuple[int, Block] | None) -> None:
    """Save the picture. ``block`` has the first target, and ``ratios`` the reference group and the ratios to it."""
    groups, fits = fit.data.groups, fit.alone or (fit,)
    has_causes = bool(fit.alone) or (fit.stats is not None and np.ndim(fit.stats.failures) > 1)
    curves = _labels(fit, groups, range(len(fit.data.causes)) if has_causes else [None])
    with_curves = fit.data.has_records and len(curves) <= _MAX_CURVES
    is_one_law = isinstance(fits[0].model, jc.Parametric) and all(one.model is fits[0].model for one in fits)
    rows, interval = _labels(fit, groups, block.causes), f"median and {100 * fit.level:g}% interval"

    panels: list[Callable[[Axes], object]] = []
    if len(rows) > 1:
        panels.append(partial(_forest, rows, block, f"{first.name}: {interval}"))
    elif not (is_one_law and with_curves):
        panels.append(partial(_posterior, first))
    if ratios:
        labels = _labels(fit, [groups[place] for place in others(fit.data, ratios[0])], block.causes)
        panels.append(partial(_ratios, labels, ratios[1], f"{first.name} over that of {groups[ratios[0]]}: {interval}"))
    law_panels = 2 * (with_curves and is_one_law)
    height = max(4.2, 1 + 0.22 * len(rows)) if len(rows) <= MAX_LABELS else 6
    with saved(path, len(panels) + (law_panels or with_curves), height=height) as axes:
        for panel, ax in zip(panels, axes[law_panels:], strict=False):
            panel(ax)
        # The labels run over the groups and then the causes, and a fit of one cause takes its own.
        for j, one in enumerate(fits if with_curves else ()):
            labels = curves[j :: len(fits)] if len(curves) > 1 else [""]
            for batch in one.batches:
                if law_panels:
                    _law(one, batch, labels, *axes[:2])
                else:
                    _reliability(one, batch, labels, axes[-1])


def _labels(fit: Fit, groups: Sequence[str], causes: Sequence[int | None]) -> list[str]:
    if list(causes) == [None]:
        return list(groups)
    names = ["system" if j is None else fit.data.causes[j] for j in causes]
    return [f"{group}: {name}" for group in groups for name in names] if len(fit.data.groups) > 1 else names


def _posterior(part: Part, ax: Axes) -> None:
    fit = part.fit
    stats = jax.tree.map(operator.itemgetter(0), fit.batches[0].reduced)
    prior_posterior(fit.model, fit.prior, stats, part.target, level=fit.level, ax=ax)


def _forest(labels: list[str], block: Block, label: str, ax: Axes) -> None:
    estimate = block.estimate
    forest(labels, *map(np.ravel, (estimate.quantiles[0], estimate.lower, estimate.upper)), label=label, ax=ax)


def _ratios(labels: list[str], block: Block, label: str, ax: Axes) -> None:
    _forest(labels, block, label, ax)
    ratio_axis(ax, [block.estimate.lower, block.estimate.upper])


def _law(fit: Fit, batch: Batch, labels: list[str], paper: Axes, joint: Axes) -> None:
    """The probability plot and the contours of each group that has a posterior."""
    model, groups = fit.model, [only(fit.data, fit.data.group == place) for place in batch.groups]
    times = np.stack([plotted_times(last_seen(data), data.event) for data in groups], -1)
    requests = [(jc.targets.Incidence(times), [0.5]), *((name, list(LAYOUT)) for name in model.parameters)]
    band, *layouts = fit.each(lambda request: fit.estimate_in(batch, *request), requests)
    quantiles = {name: np.asarray(each.quantiles) for name, each in zip(model.parameters, layouts, strict=True)}
    for place, data in enumerate(groups):
        label = labels[batch.groups[place]]
        own = {name: x[:, place] for name, x in quantiles.items()}
        medians = {name: x[len(x) // 2] for name, x in own.items()}
        if not np.isfinite(list(medians.values())).all():
            console.warn(f"{label or data.groups[0]!r} has no curve in the picture, since it has no estimate")
            continue
        curves = (x[:, place] for x in (times, band.quantiles[0], band.lower, band.upper))
        probability_band(paper_of(model, medians), curves, _steps(data), fit.level, label or None, paper)
        contours(model, fit.prior, jax.tree.map(operator.itemgetter(place), batch.reduced), own, label or None, joint)
    paper.set_title(f"{repr(model).rpartition('.')[2].capitalize()} probability plot", fontsize="medium")
    joint.set_title("Joint posterior", fontsize="medium")


def _reliability(fit: Fit, batch: Batch, labels: list[str], ax: Axes) -> None:
    """One curve for each group and cause. A cause's is its reliability if it acted alone."""
    times, causes = band_times(last_seen(fit.data)), len(labels) // len(fit.data.groups)
    estimate = fit.estimate_in(batch, jc.targets.Reliability(times[:, None]), [0.5])
    band = np.reshape([estimate.mean, estimate.lower, estimate.upper], (3, len(times), len(batch.groups), causes))
    for place, group in enumerate(batch.groups):
        data = only(fit.data, fit.data.group == group)
        for cause in range(causes):
            steps, label = _steps(data, cause if causes > 1 else None), labels[group * causes + cause]
            reliability_band((times, *band[..., place, cause]), steps, fit.level, label or None, ax)


def _steps(data: LifeData, cause: int | None = None) -> Steps:
    """The curve of one group's own records, or of one of their causes."""
    if data.has_intervals:
        return Steps.of_intervals(*ends(data), data.count, data.entry)
    records = data.time, data.event, data.count, data.entry
    return Steps.of_times(*(records if cause is None else _of_one_cause(*records, data.cause, cause)))


def _of_one_cause(
    time: np.ndarray, event: np.ndarray, count: np.ndarray, entry: np.ndarray, causes: np.ndarray, cause: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The records with other causes as censoring. A failure of unknown cause is shared out as the known ones are."""
    own, unknown = causes == cause, event & (causes < 0)
    share = count[own].sum() / max(count[causes >= 0].sum(), 1)
    rows = np.r_[: len(time), np.flatnonzero(unknown)]
    counts = np.r_[count * (1 - share * unknown), count[unknown] * share]
    return time[rows], np.r_[own, unknown[unknown]], counts, entry[rows]
