"""The results of risk calculations and of sweeps."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes

from jaxcensor._plots.figure import COLOURS, axes, colour, legend, literal, spans_decades

if TYPE_CHECKING:
    import pandas as pd

    from jaxcensor._analyses.sweep.result import SweepResult

_RESULT_COLUMNS = ("measure", "value", "mcse", "used", "note")
_MARKERS = "os^Dv"


def risk_curve(
    n: npt.ArrayLike,
    risk: npt.ArrayLike,
    *,
    limit: float | None = None,
    error: npt.ArrayLike | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a risk against the sample size, on logarithmic axes.

    To compare estimators or priors, call it again on the same axes with a ``label``.

    Args:
        n: The sample sizes, of shape ``(sizes,)``.
        risk: The risk at each size, of the same shape. An infinite risk is left out, and the legend says so.
        limit: The limit of ``n * risk``, as from ``asymptotics.risk_limit``. It is drawn as the line ``limit / n``.
        error: The Monte Carlo standard errors of the risks, drawn as bars of 1.96 errors each way.
        label: The curve's name in the legend.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If ``error`` is negative, or does not broadcast to the shape of ``risk``.
    """
    ax = axes(ax, "n", "risk")
    n, risk = np.asarray(n, float), np.asarray(risk, float)
    order, shade = np.argsort(n), colour(ax)
    bars = None if error is None else 1.96 * np.broadcast_to(error, risk.shape)[order]
    name = literal(label or "risk") + " (infinite where not drawn)" * bool(np.isinf(risk).any())
    ax.errorbar(n[order], _finite(risk[order]), bars, color=shade, marker="o", markersize=4, label=name)
    if limit is not None and np.isfinite(limit) and (n > 0).any():
        sizes = np.geomspace(n[n > 0].min(), n.max(), 50)
        ax.plot(sizes, float(limit) / sizes, "--", color=shade, linewidth=1, label=f"limit: {float(limit):.4g} / n")
    if (n > 0).all() and (np.isfinite(risk) & (risk > 0)).any():
        ax.set(xscale="log", yscale="log")
        if len(n) <= 10:
            ax.set_xticks(n, [f"{size:g}" for size in n])
            ax.set_xticks([], minor=True)
    legend(ax)
    return ax


def sweep_measure(
    frame: SweepResult | pd.DataFrame,
    measure: str = "mse",
    *,
    x: str | None = None,
    target: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one measure of a sweep for one target, with bars of 1.96 Monte Carlo standard errors each way.

    Whatever else varies in the sweep, such as the estimator or the prior, gets a line for each of its values.

    Args:
        frame: A sweep's result, or the long table that its ``to_pandas`` gives.
        measure: The measure to draw, such as ``"mse"`` or ``"bias"``.
        x: The column along the horizontal axis. The default is the numeric column with the most values, or else any
            column that varies.
        target: The target to draw, as the table names it. The default is the first.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the table has no such measure, target or column.
    """
    frame = _only(_long_table(frame), "measure", measure)
    target = target or str(frame["target"].iloc[0])
    frame = _only(frame, "target", target)
    counts = frame.drop(columns=list(_RESULT_COLUMNS), errors="ignore").nunique(dropna=False)
    varying = list(counts.index[counts > 1])
    is_numeric = lambda name: frame[name].dtype.kind in "iuf" and frame[name].notna().all()
    x = x or max(varying, key=lambda name: (is_numeric(name), counts[name]), default="estimator")
    if x not in frame:
        raise ValueError(f"x must be one of the columns {', '.join(counts.index)}, got {x!r}")
    series = _distinguishing(frame, x, varying)
    ax = axes(ax, x, f"{measure} of {target}")
    ticks = list(dict.fromkeys(frame[x].map(_text)))
    parts = _lines(frame, x, series)
    styles = itertools.cycle(itertools.product(_MARKERS, COLOURS))
    for place, ((values, part), (marker, shade)) in enumerate(zip(parts, styles, strict=False)):
        if is_numeric(x):
            part = part.sort_values(x)
            across = part[x].to_numpy(float)
        else:
            across = part[x].map(_text).map(ticks.index).to_numpy(float) + 0.5 * ((place + 0.5) / len(parts) - 0.5)
        named = [(name, value) for name, value in zip(series, values, strict=True) if _text(value)]
        label = ", ".join(value if isinstance(value, str) else f"{name} {_text(value)}" for name, value in named)
        style: dict[str, Any] = {
            "color": shade,
            "marker": marker,
            "markersize": 4,
            "linestyle": "-" if is_numeric(x) else "",
        }
        bars = np.nan_to_num(_finite(1.96 * part["mcse"].to_numpy(float)))
        ax.errorbar(across, _finite(part["value"].to_numpy(float)), bars, capsize=2, label=literal(label), **style)
    if not is_numeric(x):
        ax.set_xticks(range(len(ticks)), map(literal, ticks), rotation=20, ha="right", rotation_mode="anchor")
    elif spans_decades(frame[x]):
        ax.set_xscale("log")
    if spans_decades(frame["value"]):
        ax.set_yscale("log")
    legend(ax)
    return ax


def _long_table(result: Any) -> Any:
    return result.to_pandas() if hasattr(result, "to_pandas") else result


def _lines(frame: Any, x: str, series: list[str]) -> list[tuple[tuple[Any, ...], Any]]:
    """The labels and the rows of each line. The MLE is the same under every prior, and gets one line for them all."""
    lines: dict[Any, tuple[tuple[Any, ...], Any]] = {}
    for labels, rows in frame.groupby(series, dropna=False, sort=False) if series else [((), frame)]:
        is_mle = "estimator" in series and (rows["estimator"] == "mle").all()
        key = rows[[x, "value"]].to_csv(index=False) if is_mle else labels
        earlier = lines.pop(key, (labels, rows))[0]
        lines[key] = tuple(one if one == other else "" for one, other in zip(labels, earlier, strict=True)), rows
    return list(lines.values())


def _only(frame: Any, column: str, value: str) -> Any:
    if not (chosen := frame[column] == value).any():
        raise ValueError(f"{column} must be one of {', '.join(map(str, frame[column].unique()))}, got {value!r}")
    return frame[chosen]


def _distinguishing(frame: Any, x: str, varying: list[str]) -> list[str]:
    """The fewest columns that, with ``x``, tell the rows apart. A design's label, say, repeats what its n tells."""
    kept = [name for name in varying if name != x]
    for name in sorted(kept, key=lambda name: -frame[name].nunique(dropna=False)):
        rest = [other for other in kept if other != name]
        if name not in ("prior", "estimator") and not frame.duplicated([x, *rest]).any():
            kept = rest
    return kept


def _text(value: Any) -> str:
    return value if isinstance(value, str) else "" if value is None or value != value else f"{value:g}"


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)
