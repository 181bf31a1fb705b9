"""Priors and posteriors of one dataset."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes

from jaxcensor._core.marginal import Marginal
from jaxcensor._core.targets import Reliability, TargetLike
from jaxcensor._formats.notation import to_text
from jaxcensor._models.model import Model
from jaxcensor._models.posterior import Posterior
from jaxcensor._models.posterior import posterior as posterior_of
from jaxcensor._plots.figure import COLOURS, GREY, axes, colour, legend, literal, spans_decades

_POINTS = 200


def prior_posterior(
    model: Model, prior: Any, stats: Any, target: TargetLike = "rate", *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The density of a target before and after the data, with the posterior's equal-tailed interval shaded.

    An improper prior has no density, and the legend says so. A discrete prior's masses are drawn as points.
    """
    after = single(posterior_of(model, prior, stats).marginal(target))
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


def single(marginal: Marginal) -> Any:
    """The marginal, if it is of one dataset and one cause."""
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
    """The posterior mean of the reliability with its pointwise band, over the Kaplan-Meier curve of the records.

    Call it again on the same axes, with a ``label``, to compare groups.
    """
    single(posterior.marginal(Reliability(1.0)))
    times = band_times(time)
    summary = posterior.marginal(Reliability(times)).summary([(1 - level) / 2, (1 + level) / 2])
    return reliability_band((times, summary.mean, *summary.quantiles.T), (time, event, count, entry), level, label, ax)


def band_times(time: npt.ArrayLike) -> np.ndarray:
    """The times at which a band is computed, for records that end at these."""
    return np.linspace(0, 1.05 * np.max(time), 61)[1:]


def reliability_band(
    band: Iterable[Any], records: Iterable[Any], level: float, label: str | None, ax: Axes | None
) -> Axes:
    """``reliability``, from a band's times, means and ends, and the records' times, events, counts and entries."""
    ax = axes(ax, "time", "reliability")
    shade, first = colour(ax), not ax.has_data()
    grid, mean, lower, upper = (np.append(float(place > 0), values) for place, values in enumerate(band))
    steps, survival, has_censored = kaplan_meier(*records)
    if first:
        ax.plot([], [], color=GREY, linewidth=1, marker="|", label="Kaplan-Meier, with censored times")
    ax.step(np.append(0, steps), np.append(1, survival), where="post", color=shade if label else GREY, linewidth=1)
    if has_censored.sum() <= 200:
        ax.plot(steps[has_censored], survival[has_censored], "|", color=shade if label else GREY)
    ax.fill_between(grid, lower, upper, color=shade, alpha=0.15, linewidth=0)
    ax.plot(grid, mean, color=shade, linewidth=2, label=literal(f"{label or 'posterior mean'}, {100 * level:g}% band"))
    # A reliability that stays near 1 gets the whole height.
    lowest = np.nanmin([*lower, *survival])
    bottom = min(0 if lowest < 0.5 else 1 - 1.1 * max(1 - lowest, 1e-9), 1 if first else ax.get_ylim()[0])
    ax.set(ylim=(bottom, 1.02 - 0.02 * bottom), xlim=(0, max(grid[-1], 0 if first else ax.get_xlim()[1])))
    legend(ax)
    return ax


def kaplan_meier(
    time: npt.ArrayLike, event: npt.ArrayLike, count: Any, entry: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct times, the product-limit estimate just after each, and whether a unit was censored there.

    SciPy's ``ecdf`` takes neither counts nor late entry.
    """
    time, failed = np.asarray(time, float), np.asarray(event, bool)
    weight = np.broadcast_to(np.asarray(1.0 if count is None else count, float), time.shape)
    entry = np.broadcast_to(np.asarray(0.0 if entry is None else entry, float), time.shape)
    steps, place = np.unique(time, return_inverse=True)
    failures, exits = np.bincount(place, weight * failed), np.bincount(place, weight)
    # A unit is at risk after its entry; one that starts at 0, or enters as it leaves, is at risk at that time too.
    joins = np.where(entry > 0, np.minimum(np.searchsorted(steps, entry, side="right"), place), 0)
    at_risk = np.cumsum(np.bincount(joins, weight, len(steps))) - np.cumsum(exits) + exits
    return steps, np.cumprod(1 - failures / np.maximum(at_risk, 1e-300)), exits > failures


def elicited(
    marginal: Marginal,
    points: Iterable[tuple[float, float]] = (),
    *,
    intervals: Iterable[tuple[float, float, float]] = (),
    values: Mapping[str, float] | None = None,
    label: str = "mean_life",
    ax: Axes | None = None,
) -> Axes:
    """The distribution function of a target under a fitted prior, with the beliefs that it was fitted to.

    Args:
        marginal: The target's law under the prior.
        points: Beliefs ``(value, probability)`` that the target is at most the value. The curve should meet them.
        intervals: Beliefs ``(lower, upper, probability)``, drawn as boxes whose corners the curve should meet.
        values: Other stated values by name, such as a mean.
    """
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
