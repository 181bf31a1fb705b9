"""Whether the records plainly contradict the model. In NumPy, so that a warning costs no compilation."""

import dataclasses
import math

import numpy as np

from jaxcensor._reader.data import LifeData

_MAX_ROWS = 20_000
_CHI_SQUARED_ONE_IN_A_THOUSAND = 10.83
_SHAPES = np.exp(np.linspace(-3, 3, 121))


def contradicted_shape(data: LifeData, shape: float) -> float | None:
    """The Weibull shape that the records favour, if they reject ``shape`` at p < 0.001 and differ by over a tenth.

    The test is of the likelihood ratio, with one shape and a rate for each group. A rate fitted to a few failures
    biases the shape upwards, by as much as one failure in each group is worth, depending on how the test was stopped.
    So the shape must be rejected, on the same side, both with and without that correction.
    """
    data = _sample(data, (data.time > data.entry) & (data.count > 0))
    failed = data.count * data.event
    failures = data.total(failed)
    if not failures.any():
        return None
    longest = np.zeros(len(data.groups))
    np.maximum.at(longest, data.group, data.time)
    log_time, entry = np.log(data.time / longest[data.group]), data.entry / longest[data.group]
    shapes, some = shape * _SHAPES, failures > 0
    exposure = lambda k: data.total(data.count * (np.exp(k * log_time) - (entry**k if entry.any() else 0)))[some]
    rest = shapes * (failed @ log_time) - [failures[some] @ np.log(np.maximum(exposure(k), 1e-300)) for k in shapes]
    profiles = np.outer([failures.sum(), failures.sum() - some.sum()], np.log(shapes)) + rest
    favoured = shapes[profiles.argmax(axis=1)]
    rejected = 2 * (profiles.max(axis=1) - profiles[:, len(shapes) // 2]) > _CHI_SQUARED_ONE_IN_A_THOUSAND
    far = (favoured > 1.1 * shape).all() or (favoured < shape / 1.1).all()
    return float(favoured[1]) if rejected.all() and far else None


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
    """The usable rows, thinned to about ``_MAX_ROWS``: by whole groups where there are many."""
    rows = np.flatnonzero(usable)
    if (step := len(rows) // _MAX_ROWS) > 1:
        by_group = len(data.groups) > 10 * step
        rows = (
            rows[data.group[rows] % step == 0] if by_group else np.random.default_rng(0).choice(rows, _MAX_ROWS, False)
        )
    kept, group = np.unique(data.group[rows], return_inverse=True)
    columns = {name: getattr(data, name)[rows] for name in ("time", "event", "count", "entry")}
    return dataclasses.replace(data, groups=tuple(data.groups[place] for place in kept), group=group, **columns)
