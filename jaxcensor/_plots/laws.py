"""A law with an unknown shape: its probability plot, and the contours of its two parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import numpy.typing as npt
from jax import Array
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from scipy import interpolate, special

from jaxcensor._core.targets import Incidence, Parameters
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._models.model import Model, checked_log_likelihood
from jaxcensor._models.parameters import domains_of
from jaxcensor._models.posterior import Posterior
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.batch_map import Work, map_batch
from jaxcensor._numerics.batching import float_type, for_each
from jaxcensor._plots.figure import GREY, axes, colour, legend, literal
from jaxcensor._plots.nonparametric import Steps
from jaxcensor._plots.posteriors import require_single

# The probabilities of the quantiles of each parameter that a picture is laid out by. The median is the middle one.
LAYOUT = special.ndtr(np.linspace(-3.3, 3.3, 7))
_PERCENTS = np.array(
    [1e-5, 1e-4, 1e-3, 0.01, 0.1, 1, 10, 50, 90, 99, 99.9, 30, 3, 70, 0.3, 0.03, 20, 5, 2, 0.5, 0.2, 0.05]
)
_MOST_POINTS, _GRID, _REGIONS = 400, 141, (0.95, 0.8, 0.5)


def probability(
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
    """Draw a probability plot: the fraction failed against time, on axes that make the fitted law a straight line.

    It shows the posterior median, a pointwise credible band, and the observed failures. Each failure is drawn at the
    middle of its step of the Kaplan-Meier curve. Failures that bend away from the line suggest another law. To compare
    groups, call it again on the same axes with a ``label``.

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
        ValueError: If the posterior is a batch, or has a parameter for each cause.
    """
    model, times = posterior.model, plotted_times(time, event)
    medians = {name: require_single(posterior.marginal(name)).median() for name in model.parameters}
    band = posterior.marginal(Incidence(times)).summary([0.5, (1 - level) / 2, (1 + level) / 2]).quantiles
    steps = Steps.of_times(time, event, count, entry)
    return probability_band(paper_of(model, medians), (times, *band.T), steps, level, label, ax)


def plotted_times(time: npt.ArrayLike, event: npt.ArrayLike) -> np.ndarray:
    """The times at which a band is computed: from before the first failure to after the last record."""
    times, failed = np.broadcast_arrays(np.asarray(time, float), np.asarray(event, bool))
    failed, last = failed & (times > 0), times.max() or 1.0
    first = times[failed if failed.any() else times > 0].min(initial=last)
    margin = max((last / first) ** 0.15, 1.15 if last > first else 2)
    return np.geomspace(first / margin, last * margin, 33)


def paper_of(model: Model, params: Parameters) -> Callable[[Any], np.ndarray]:
    """The vertical scale of probability paper: it maps a fraction failed to the log of that life quantile."""
    log_odds = np.linspace(-25, 12, 149)
    heights = np.asarray(for_each(_log_time_at, model, params, special.log_expit(-log_odds).astype(float_type(params))))
    usable = np.isfinite(heights)
    return lambda share: np.interp(special.logit(np.asarray(share, float)), log_odds[usable], heights[usable])


def _log_time_at(model: Model, params: Parameters, log_survival: Array) -> Array:
    return model.log_time_at(params, log_survival)


def probability_band(
    paper: Callable[[Any], np.ndarray],
    band: Iterable[Any],
    steps: Steps,
    level: float,
    label: str | None,
    ax: Axes | None,
) -> Axes:
    """``probability``, from a band's times, medians and ends, and the records' own curve."""
    ax = axes(ax, "time", "failed (%)")
    shade, is_first = colour(ax), not ax.has_data()
    # Later groups are drawn on the paper of the first.
    paper = vars(ax).setdefault("_jaxcensor_paper", paper)
    times, median, lower, upper = map(np.asarray, band)
    # Where a step has a width, the curve is known only at its end; and a share of 1 is off the paper.
    is_sharp = steps.starts == steps.ends
    survival = np.where(is_sharp, (steps.before + steps.survival) / 2, steps.survival)
    fell = np.flatnonzero((steps.survival < steps.before) & (survival > 0))
    # Many failures are thinned in the middle, because the earliest and the latest tell one law from another.
    if len(fell) > _MOST_POINTS:
        places = np.round(special.expit(np.linspace(-12, 12, _MOST_POINTS)) * (len(fell) - 1))
        fell = fell[np.unique(places.astype(int))]
    points = paper(1 - survival[fell])
    ax.fill_between(times, paper(lower), paper(upper), color=shade, alpha=0.15, linewidth=0)
    ax.plot(
        times,
        paper(median),
        color=shade,
        linewidth=2,
        label=literal(f"{label or 'posterior median'}, {100 * level:g}% band"),
    )
    name = None if label else "failures" if is_sharp.all() else "Turnbull's estimate"
    ax.plot(steps.ends[fell], points, "o", color=shade if label else GREY, markersize=4, label=name)
    shown = np.concatenate([points, paper(np.clip([median[0] / 3, upper[0], median[-1], upper[-1]], 1e-7, 0.999))])
    shown = np.concatenate([shown[np.isfinite(shown)], () if is_first else ax.get_ylim()])
    margin = 0.03 * np.ptp(shown) * is_first
    ax.set(xscale="log", ylim=(shown.min() - margin, shown.max() + margin))
    ax.set_xlim(
        min(times[0], np.inf if is_first else ax.get_xlim()[0]), max(times[-1], 0 if is_first else ax.get_xlim()[1])
    )
    _label_percents(ax, paper)
    _label_decades(ax.xaxis, ax.get_xlim())
    legend(ax)
    return ax


def _label_percents(ax: Axes, paper: Callable[[Any], np.ndarray]) -> None:
    """Label the vertical axis with the roundest percentages that do not overlap."""
    (low, high), ticks = ax.get_ylim(), dict[float, str]()
    for percent, height in zip(_PERCENTS, paper(_PERCENTS / 100), strict=True):
        if low <= height <= high and all(abs(height - other) > 0.05 * (high - low) for other in ticks):
            ticks[height] = np.format_float_positional(percent, trim="-")
    ax.set_yticks(list(ticks), list(ticks.values()))


def _label_decades(axis: Any, limits: tuple[float, float]) -> None:
    """Plain numbers on a logarithmic axis of a few decades."""
    if (ratio := limits[1] / limits[0]) < 300:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)) if ratio > 6 else ticker.MaxNLocator(5))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(ticker.NullLocator())


def joint(posterior: Posterior, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the joint posterior of two parameters: its 50%, 80% and 95% regions of highest density.

    A cross marks the two medians. A positive parameter has a logarithmic axis, and the density is that on the axes as
    they are drawn. To compare groups, call it again on the same axes with a ``label``.

    Args:
        posterior: The posterior of one dataset, under a model with two parameters.
        label: The group's name in the legend.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the model does not have two parameters, the posterior is a batch, or its quantiles are missing or
            out of range.
    """
    if len(posterior.model.parameters) != 2:
        raise ValueError(f"contours need two parameters, and this model has {', '.join(posterior.model.parameters)}")
    quantiles = {
        name: require_single(posterior.marginal(name)).summary(LAYOUT).quantiles for name in posterior.model.parameters
    }
    return contours(posterior.model, posterior.prior, posterior.stats, quantiles, label, ax)


def contours(
    model: Model, prior: Any, data: Any, quantiles: Mapping[str, Any], label: str | None, ax: Axes | None
) -> Axes:
    """``joint``, from each parameter's quantiles at ``LAYOUT``."""
    up, across = sorted(model.parameters, key=lambda name: name not in ("shape", "sigma"))
    is_log = {name: domain.lower >= 0 for name, domain in domains_of(model).items()}
    x, y = (_grid(np.asarray(quantiles[name]), is_log[name]) for name in (across, up))
    values = lambda name, grid: np.exp(grid) if is_log[name] else grid
    prior = resolve_prior(model, prior)
    logs = map_batch(
        Work.of(_log_posterior, None), (model, prior, data, {across: values(across, x), up: values(up, y[:, None])})
    )
    logs = np.where(np.isnan(logs), -np.inf, logs) + is_log[across] * x + is_log[up] * y[:, None]
    density = np.exp(logs - logs.max())
    order = np.argsort(-density.ravel())
    held = np.cumsum((density * np.outer(np.gradient(y), np.gradient(x))).ravel()[order])
    heights = np.interp(_REGIONS, held / held[-1] * (1 - 3 * LAYOUT[0]), density.ravel()[order])

    ax = axes(ax, across, up)
    shade, is_first, grid = colour(ax), not ax.has_data(), (values(across, x), values(up, y), density)
    old = [(), ()] if is_first else [ax.get_xlim(), ax.get_ylim()]
    for height in heights:
        ax.contourf(*grid, [height, 2], colors=[shade], alpha=0.13)
        outline = ax.contour(*grid, [height], colors=[shade], linewidths=0.9)
        # Matplotlib places a legend clear of patches, but does not look at contours.
        for path in outline.get_paths():
            ax.add_artist(PathPatch(path, visible=False))
    medians = (float(quantiles[name][len(LAYOUT) // 2]) for name in (across, up))
    ax.plot(*medians, "+", color=shade, label=literal(f"{label or 'medians'}, 50%, 80% and 95% regions"))
    rows, columns = np.nonzero(density >= heights[0])
    for axis, name, inside, before, limit in zip(
        (ax.xaxis, ax.yaxis), (across, up), (x[columns], y[rows]), old, ("x", "y"), strict=True
    ):
        ends = values(name, np.array([inside.min(), inside.max()]) + 0.15 * np.ptp(inside) * np.array([-1, 1]))
        limits = min([ends[0], *before]), max([ends[1], *before])
        ax.set(**{f"{limit}scale": "log" if is_log[name] else "linear", f"{limit}lim": limits})
        if is_log[name]:
            _label_decades(axis, limits)
    legend(ax)
    return ax


def _grid(quantiles: np.ndarray, is_log: bool) -> np.ndarray:
    """Points on an axis as it is drawn, which are closer where the mass is. A quantile out of range is left out."""
    with np.errstate(all="ignore"):
        points = np.log(quantiles) if is_log else quantiles
    usable = np.flatnonzero(np.abs(points) < (500 if is_log else np.inf))
    if len(usable) < 2:
        raise ValueError("the posterior's quantiles are missing or out of range, so it cannot be drawn")
    return interpolate.pchip_interpolate(usable, points[usable], np.linspace(usable[0], usable[-1], _GRID))


def _log_posterior(model: Model, prior: Prior, data: Any, params: Parameters) -> Array:
    return checked_log_likelihood(model, params, data) + prior.log_joint(params)
