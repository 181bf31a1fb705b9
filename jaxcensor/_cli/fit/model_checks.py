"""Whether the records contradict a model. The tests are in NumPy, so a warning costs no compilation."""

import dataclasses
import math

import numpy as np

from jaxcensor._reader.data import LifeData
from jaxcensor._reader.selection import ends, last_seen, merged, only, seen_working

_MAX_ROWS = 20_000
_CHI_SQUARED_ONE_IN_A_THOUSAND = 10.83
_FEW_FAILURES, _MOST_SMALL_GROUPS = 30, 8
_SHAPES = np.exp(np.linspace(-3, 3, 121))


def contradicted_shape(data: LifeData, shape: float) -> float | None:
    """The Weibull shape that the records favour, if they reject ``shape`` at p < 0.001 and differ by over a tenth.

    The test is of the likelihood ratio, with one shape and a rate for each group. A rate fitted to a few failures
    biases the shape upwards, by as much as one failure in each group is worth, depending on how the test was stopped.
    So the shape must be rejected, on the same side, both with and without that correction.
    """
    data = _sample(data, (last_seen(data) > data.entry) & (data.count > 0))
    data = only(data, _tells_of_shape(data)[data.group])
    if not data.groups:
        return None
    shapes = shape * _SHAPES
    profiles = _profile(merged(data), shapes) - np.outer([0, len(data.groups)], np.log(shapes))
    favoured = shapes[profiles.argmax(axis=1)]
    rejected = 2 * (profiles.max(axis=1) - profiles[:, len(shapes) // 2]) > _CHI_SQUARED_ONE_IN_A_THOUSAND
    far = (favoured > 1.1 * shape).all() or (favoured < shape / 1.1).all()
    return float(favoured[1]) if rejected.all() and far else None


def _tells_of_shape(data: LifeData) -> np.ndarray:
    """The groups whose rate has a finite MLE. Intervals bias a small group's shape, so few such groups count."""
    failures, working = data.total(data.count * data.event), seen_working(data)
    has_peak = (failures > 0) & (working > 0)
    is_small = has_peak & (np.minimum(failures, working) < _FEW_FAILURES) & data.has_intervals
    return has_peak & ~(is_small & (np.cumsum(is_small) > _MOST_SMALL_GROUPS))


def _profile(data: LifeData, shapes: np.ndarray) -> np.ndarray:
    """The log-likelihood at each shape, with each group's rate at its MLE, up to a constant."""
    longest = np.zeros(len(data.groups))
    np.maximum.at(longest, data.group, last_seen(data))
    lower, upper, entry = (time / longest[data.group] for time in (*ends(data), data.entry))
    is_exact, is_interval = lower == upper, data.event & (lower < upper)
    exact, log_product = data.total(data.count * is_exact), data.count[is_exact] @ np.log(lower[is_exact])
    intervals, group, count = (lower[is_interval], upper[is_interval]), data.group[is_interval], data.count[is_interval]
    total = lambda values: np.bincount(group, count * values, len(data.groups))

    def log_likelihood(shape: float) -> float:
        exposure = np.maximum(data.total(data.count * (lower**shape - (entry**shape if entry.any() else 0))), 1e-200)
        width = np.maximum(intervals[1] ** shape - intervals[0] ** shape, 1e-200)
        # The score times the rate is convex and falls, so Newton's steps rise to its root from this lower bound.
        rate = (exact + total(1)) / (exposure + total(width / 2))
        for _ in range(50):
            hazard = np.clip(rate[group] * width, 1e-200, 500)
            share = hazard / np.expm1(hazard)
            step = (exact + total(share) - rate * exposure) / (rate * exposure + total(share * (hazard + share - 1)))
            rate *= 1 + step
            if np.abs(step).max() < 1e-4:
                break
        in_intervals = count @ np.log(-np.expm1(-np.maximum(rate[group] * width, 1e-300)))
        return exact @ np.log(rate * shape) + shape * log_product - rate @ exposure + in_intervals

    return np.array([log_likelihood(shape) for shape in shapes])


def dependent_censoring(data: LifeData) -> float | None:
    """A p-value below 0.01 against the independence of time and event within groups, or None.

    It is that of Wilcoxon's rank test, with counts and ties: over all groups together or in the worst group, whichever
    is smaller after Bonferroni's correction.
    """
    data = _sample(data, data.count > 0)
    _, cell = np.unique(np.column_stack([data.group, data.time - data.entry]), axis=0, return_inverse=True)
    tied, units, failures = np.bincount(cell, data.count), data.total(data.count), data.total(data.count * data.event)
    # Mid-ranks within each group, centred on 0 and scaled to lie within a half of it.
    rank = ((np.cumsum(tied) - tied / 2)[cell] - (np.cumsum(units) - units / 2)[data.group]) / units[data.group]
    score = data.total(data.count * data.event * rank)
    variance = failures * (units - failures) / np.maximum(units * (units - 1), 1) * data.total(data.count * rank**2)
    if not (tested := variance > 0).any():
        return None
    p_value = lambda z: math.erfc(z / math.sqrt(2))
    together = p_value(abs(score.sum()) / math.sqrt(variance.sum()))
    worst = p_value(np.max(np.abs(score[tested]) / np.sqrt(variance[tested]))) * tested.sum()
    least = min(together, worst) * min(tested.sum(), 2)
    return float(least) if least < 0.01 else None


def _sample(data: LifeData, usable: np.ndarray) -> LifeData:
    """The usable rows, thinned to about ``_MAX_ROWS``: by whole groups where there are many, and else by units."""
    if (step := np.count_nonzero(usable) // _MAX_ROWS) <= 1:
        return only(data, usable)
    if len(data.groups) > 10 * step:
        return only(data, usable & (data.group % step == 0))
    count = np.random.default_rng(0).binomial(np.minimum(data.count, 2**53).astype(np.int64), 1 / step)
    return only(dataclasses.replace(data, count=count.astype(float)), usable & (count > 0))
