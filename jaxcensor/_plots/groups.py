"""Many groups side by side."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from jaxcensor._plots.figure import COLOURS, GREY, axes, literal, spans_decades

MAX_LABELS = 60
MAX_ROWS = 2000


def forest(
    labels: Sequence[Any],
    estimate: npt.ArrayLike,
    lower: npt.ArrayLike,
    upper: npt.ArrayLike,
    *,
    label: str = "rate",
    ax: Axes | None = None,
) -> Axes:
    """Draw a forest plot: each group's estimate and interval, one above another.

    With more than 60 groups, they are ranked by their estimates and not named, and at most 2,000 are drawn. The axis is
    logarithmic if the intervals span more than a factor of 30.

    Args:
        labels: The name of each group.
        estimate: The estimates, of shape ``(groups,)``. A NaN is marked "no estimate".
        lower: The lower ends of the intervals, of the same shape.
        upper: The upper ends, of the same shape.
        label: The label of the horizontal axis.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If an array does not have one value for each label.
    """
    ax = axes(ax, label, "")
    rows, (estimate, lower, upper) = _rows(ax, labels, estimate, lower, upper)
    _intervals(ax, rows, estimate, lower, upper, None)
    for row in rows[np.isnan(estimate)] if len(labels) <= MAX_LABELS else ():
        ax.text(0.02, row, "no estimate", transform=ax.get_yaxis_transform(), va="center", color=GREY, size="small")
    if spans_decades([lower, upper]):
        ax.set_xscale("log")
    return ax


def ratio_axis(ax: Axes, ratios: Any) -> None:
    """Draw a line at 1 on a forest plot. Positive ratios get a logarithmic axis, so 1/2 is as far off as 2."""
    ax.axvline(1, color=GREY, linestyle="--", linewidth=1, zorder=0)
    if spans_decades(ratios, 0):
        ax.set_xscale("log")
        decades = np.ptp(np.log10(ax.get_xlim()))
        if decades < 3:
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades > 1 else range(1, 10)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter(NullFormatter())


def shrinkage(
    labels: Sequence[Any],
    raw: npt.ArrayLike,
    pooled: npt.ArrayLike,
    lower: npt.ArrayLike,
    upper: npt.ArrayLike,
    *,
    population: float | None = None,
    label: str = "rate",
    ax: Axes | None = None,
) -> Axes:
    """Draw how pooling moves each unit's raw estimate toward the population.

    With more than 60 units, they are ranked by their pooled estimates and not named, and at most 2,000 are drawn.

    Args:
        labels: The name of each unit.
        raw: Each unit's estimate from its own data alone, of shape ``(units,)``.
        pooled: The pooled estimates, such as the ``mean`` of ``Fit.estimate``, of the same shape.
        lower: The lower ends of the pooled intervals, of the same shape.
        upper: The upper ends, of the same shape.
        population: The mean under the fitted prior, to draw as a vertical line.
        label: The label of the horizontal axis.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If an array does not have one value for each label.
    """
    ax = axes(ax, label, "")
    rows, (pooled, raw, lower, upper) = _rows(ax, labels, pooled, raw, lower, upper)
    few = len(rows) <= MAX_LABELS
    above = rows - 0.28 * few
    if few:
        ax.plot([raw, pooled], [above, rows], color=GREY, linewidth=0.8)
    ax.plot(raw, above, "o", color=COLOURS[1], mfc="white", markersize=5 if few else 2, label="raw")
    _intervals(ax, rows, pooled, lower, upper, "pooled, with its interval")
    if population is not None and np.isfinite(population):
        ax.axvline(float(population), color=GREY, linestyle="--", linewidth=1, label="population mean")
    if spans_decades([raw, lower, upper]):
        ax.set_xscale("log")
    # Intervals run across the whole width, so the legend goes above them.
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize="small", frameon=False)
    return ax


def _rows(ax: Axes, labels: Sequence[Any], *columns: Any) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each group's height, and the columns in that order. Many groups are ranked by the first column, and thinned."""
    arrays = [np.asarray(column, float) for column in columns]
    if any(array.shape != (len(labels),) for array in arrays):
        raise ValueError(f"each array needs one value for each of the {len(labels)} labels")
    rows = np.arange(len(labels))
    if len(labels) <= MAX_LABELS:
        ax.set_yticks(rows, [literal(label) for label in labels])
        ax.grid(False, axis="y")
    else:
        rows = np.unique(np.linspace(0, len(labels) - 1, MAX_ROWS).round().astype(int))
        order = np.argsort(arrays[0])[rows]
        arrays = [array[order] for array in arrays]
        ax.set_ylabel("rank" + f" ({len(rows):,} of {len(labels):,} shown)" * (len(rows) < len(labels)))
    ax.set_ylim(len(labels) - 0.4, -0.7)
    return rows, arrays


def _intervals(
    ax: Axes, rows: np.ndarray, middle: npt.ArrayLike, lower: npt.ArrayLike, upper: npt.ArrayLike, label: str | None
) -> None:
    few = len(rows) <= MAX_LABELS
    ax.hlines(rows, lower, upper, color=COLOURS[0] if few else "#b8d8ea", linewidth=1.6, zorder=1)
    ax.plot(middle, rows, "o", color=COLOURS[0], markersize=5 if few else 1.5, label=label)
