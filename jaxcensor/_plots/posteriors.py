"""Priors and posteriors of one dataset."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes

from jaxcensor._core.data import Data
from jaxcensor._core.marginal import Marginal
from jaxcensor._core.targets import Reliability, TargetLike
from jaxcensor._formats.notation import to_text
from jaxcensor._models.model import Model
from jaxcensor._models.posterior import Posterior
from jaxcensor._models.posterior import posterior as posterior_of
from jaxcensor._models.prior import PriorLike
from jaxcensor._plots.figure import COLOURS, GREY, axes, colour, legend, literal, spans_decades
from jaxcensor._plots.nonparametric import Steps

_POINTS = 200


def prior_posterior(
    model: Model,
    prior: PriorLike,
    stats: Data,
    target: TargetLike = "rate",
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the prior and the posterior density of a target, with the posterior's equal-tailed interval shaded.

    An improper prior is not drawn, and the legend says so. The masses of a discrete prior are drawn as points.

    Args:
        model: The lifetime model.
        prior: One prior, in any form that ``jaxcensor.posterior`` takes.
        stats: One dataset, as ``model.summarize`` gives it.
        target: The target to draw. Under competing risks, choose one cause with ``targets.Cause``.
        level: The posterior probability of the shaded interval.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If there is more than one dataset, prior or cause, the posterior is improper, or an argument is
            invalid.
    """
    after = require_single(posterior_of(model, prior, stats).marginal(target))
    laws = {"posterior": after}
    with contextlib.suppress(ValueError):  # The prior has passed its checks, so this is an improper one.
        laws["prior"] = posterior_of(model, prior).marginal(target)
    tail = (1 - level) / 2
    levels = np.concatenate([[tail, 1 - tail], np.linspace(tail / 10, 1 - tail / 5, 30)])
    quantiles = {name: np.asarray(law.quantile(levels)) for name, law in laws.items()}
    (lower, upper, start, *_, stop), is_discrete = quantiles["posterior"], len(np.unique(quantiles["posterior"])) < 30
    ax = axes(ax, to_text(target), "probability" if is_discrete else "density")
    # A vague prior may widen the view, but not so far that the posterior becomes a spike.
    ends = np.clip(quantiles.get("prior", [start, stop])[:2], 2 * start - stop, 2 * stop - start)
    grid = np.linspace(np.nanmin([start, *ends]), np.nanmax([stop, *ends]), _POINTS)
    grid = np.unique(np.concatenate([*quantiles.values()] if is_discrete else [grid, [lower, upper]]))
    heights = {name: np.exp(law.log_prob(grid)) for name, law in laws.items()}
    style: dict[str, Any] = {"marker": "o", "linestyle": ""} if is_discrete else {}
    if "prior" in heights:
        ax.plot(grid, heights["prior"], color=GREY, label="prior", **(style or {"linestyle": "--"}))
    else:
        ax.plot([], [], "--", color=GREY, label="prior (improper, so not drawn)")
    ax.plot(grid, heights["posterior"], color=COLOURS[0], label="posterior", **style)
    inside, shading = (grid >= lower) & (grid <= upper), f"{100 * level:g}% interval"
    if is_discrete:
        ax.vlines(grid[inside], 0, heights["posterior"][inside], color=COLOURS[0], alpha=0.4, label=shading)
    else:
        ax.fill_between(grid[inside], heights["posterior"][inside], color=COLOURS[0], alpha=0.15, label=shading)
    ax.set_ylim(0, min(ax.get_ylim()[1], 3 * np.nanmax(heights["posterior"])))
    legend(ax)
    return ax


def require_single(marginal: Marginal) -> Any:
    """The marginal, or a ``ValueError`` if it is of more than one dataset or cause."""
    if marginal.shape:
        raise ValueError(f"a plot shows one dataset and one cause, but these have shape {marginal.shape}: pick one")
    return marginal


def reliability(
    posterior: Posterior,
    time: npt.ArrayLike,
    event: npt.ArrayLike,
    *,
    count: npt.ArrayLike | None = None,
    entry: npt.ArrayLike | None = None,
    level: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the posterior mean of the reliability and its pointwise credible band, over the Kaplan-Meier curve.

    A Kaplan-Meier curve that strays far from the band suggests that the model does not fit. To compare groups, call it
    again on the same axes with a ``label``.

    Args:
        posterior: The posterior of one dataset.
        time: The time at which each record failed or was censored, of shape ``(records,)``.
        event: True for a failure and False for a censored record, of the same shape.
        count: How many units each record stands for. The default is 1.
        entry: The age at which each record came under observation. The default is 0.
        level: The posterior probability of the band at each time.
        label: The group's name in the legend.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the posterior is a batch, or has a reliability for each cause.
    """
    require_single(posterior.marginal(Reliability(1.0)))
    times = band_times(time)
    summary = posterior.marginal(Reliability(times)).summary([(1 - level) / 2, (1 + level) / 2])
    steps = Steps.of_times(time, event, count, entry)
    return reliability_band((times, summary.mean, *summary.quantiles.T), steps, level, label, ax)


def band_times(time: npt.ArrayLike) -> np.ndarray:
    """The times at which a band is computed, up to just beyond the last record."""
    return np.linspace(0, 1.05 * np.max(time), 61)[1:]


def reliability_band(band: Iterable[Any], steps: Steps, level: float, label: str | None, ax: Axes | None) -> Axes:
    """``reliability``, from a band's times, means and ends, and the records' own curve."""
    ax = axes(ax, "time", "reliability")
    shade, first = colour(ax), not ax.has_data()
    grid, mean, lower, upper = (np.append(float(place > 0), values) for place, values in enumerate(band))
    if first:
        ax.plot([], [], color=GREY, linewidth=1, marker="|" if steps.censored.any() else "", label=steps.name)
    _draw_steps(steps, shade if label else GREY, ax)
    ax.fill_between(grid, lower, upper, color=shade, alpha=0.15, linewidth=0)
    ax.plot(grid, mean, color=shade, linewidth=2, label=literal(f"{label or 'posterior mean'}, {100 * level:g}% band"))
    # A reliability that stays near 1 gets the whole height.
    lowest = np.nanmin([*lower, *steps.survival])
    bottom = min(0 if lowest < 0.5 else 1 - 1.1 * max(1 - lowest, 1e-9), 1 if first else ax.get_ylim()[0])
    ax.set(ylim=(bottom, 1.02 - 0.02 * bottom), xlim=(0, max(grid[-1], 0 if first else ax.get_xlim()[1])))
    legend(ax)
    return ax


def _draw_steps(steps: Steps, shade: str, ax: Axes) -> None:
    """The curve where it is known, and a box where it falls at some unknown time."""
    is_box = steps.starts < steps.ends
    times = np.column_stack([steps.starts, np.where(is_box, np.nan, steps.ends), steps.ends])
    heights = np.append(1, np.column_stack([steps.before, steps.survival, steps.survival]))
    ax.plot(np.r_[0, times.ravel(), steps.last], np.append(heights, heights[-1]), color=shade, linewidth=1)
    if is_box.any():
        sizes = (steps.before - steps.survival)[is_box], (steps.ends - steps.starts)[is_box], steps.survival[is_box]
        ax.bar(steps.starts[is_box], *sizes, align="edge", facecolor=(shade, 0.08), edgecolor=shade, linewidth=0.6)
    if steps.censored.sum() <= 200:
        ax.plot(steps.ends[steps.censored], steps.survival[steps.censored], "|", color=shade)


def elicited(
    marginal: Marginal,
    points: Iterable[tuple[float, float]] = (),
    *,
    intervals: Iterable[tuple[float, float, float]] = (),
    values: Mapping[str, float] | None = None,
    label: str = "mean_life",
    ax: Axes | None = None,
) -> Axes:
    """Draw the distribution function of a target under a fitted prior, with the beliefs that it was fitted to.

    Args:
        marginal: The target's distribution under one prior, from ``posterior(model, prior).marginal(target)``.
        points: Beliefs ``(value, probability)`` that the target is at most the value. The curve should meet them.
        intervals: Beliefs ``(lower, upper, probability)``, drawn as boxes whose corners the curve should meet.
        values: Other stated values by name, such as a mean, drawn as vertical lines.
        label: The label of the horizontal axis.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the marginal is of more than one prior or cause.
    """
    require_single(marginal)
    ax = axes(ax, label, "probability of at most this value")
    points, intervals, values = list(points), list(intervals), dict(values or {})
    stated = [point[0] for point in points] + [end for box in intervals for end in box[:2]] + list(values.values())
    ends = np.array([*np.asarray(marginal.quantile(np.array([0.005, 0.99]))), *stated], float)
    ends = ends[np.isfinite(ends)]
    logarithmic = spans_decades(ends)
    grid = (np.geomspace if logarithmic else np.linspace)(ends.min(), ends.max(), _POINTS)
    curve = np.asarray(marginal.cdf(grid))
    ax.plot(grid, curve, color=COLOURS[0], linewidth=2, label="fitted prior")
    if points:
        ax.plot(*np.array(points, float).T, "o", color=COLOURS[1], label="stated probability")
    for lower, upper, probability in intervals:
        floor, text = np.interp(lower, grid, curve), f"{100 * probability:g}% between {lower:g} and {upper:g}"
        sides = np.clip([lower, upper], grid[0], grid[-1])
        ax.fill_between(sides, floor, floor + probability, color=COLOURS[2], alpha=0.18, label=text)
    for place, (name, value) in enumerate(values.items()):
        ax.axvline(value, color=COLOURS[3 + place % 4], linestyle=":", label=literal(f"stated {name}: {value:g}"))
    ax.set(ylim=(0, 1.02), xscale="log" if logarithmic else "linear")
    legend(ax)
    return ax
