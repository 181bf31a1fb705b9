"""Searches over the size of a test, for a whole batch at once. They run on the host, around a compiled criterion."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import elementwise

Criterion = Callable[[np.ndarray], np.ndarray]


def first_below(criterion: Criterion, goal: np.ndarray, start: np.ndarray, most: np.ndarray, whole: bool) -> np.ndarray:
    """The least size from ``start`` to ``most`` at which a falling criterion reaches its goal; else ``most``."""
    low, high = start, start
    short = ~(criterion(high) <= goal)
    while (growing := short & (high < most)).any():
        low, high = np.where(growing, high, low), np.where(growing, np.minimum(high * (2 if whole else 8), most), high)
        short = ~(criterion(high) <= goal)
    low = np.where(short, high, low)
    if not whole:
        return _root(criterion, goal, low, high)
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        reached = criterion(middle) <= goal
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high


def _root(criterion: Criterion, goal: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The upper end of the last bracket, at which the goal is met."""
    sizes, places = high.flatten(), np.flatnonzero(low < high)

    def excess(log_size: np.ndarray, place: np.ndarray) -> np.ndarray:
        trial = high.flatten()
        trial[place] = np.exp(log_size)
        return np.tanh(np.log(criterion(trial.reshape(high.shape)) / goal)).ravel()[place]

    if len(places):
        bracket = np.log(low.ravel()[places]), np.log(sizes[places])
        found = elementwise.find_root(excess, bracket, args=(places,), tolerances={"xatol": 1e-8, "xrtol": 0})
        sizes[places] = np.exp(np.where(found.f_x <= 0, found.x, found.bracket[1]))
    return sizes.reshape(high.shape)


def least_total(criterion: Criterion, cost: np.ndarray, start: np.ndarray, most: np.ndarray, whole: bool) -> np.ndarray:
    """The size that minimises ``criterion + cost * size``: the best of a ladder of sizes, then of ever nearer ones."""

    def better(size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = criterion(size) + cost * size
        return np.where(total < least, size, best), np.fmin(total, least)

    best, least, size, step = start, np.full(start.shape, np.inf), start, 2.0 if whole else 4.0
    best, least = better(size)
    # No test is worth more than the best total so far.
    while (growing := (size < most) & (cost * size < least)).any():
        best, least = better(size := np.where(growing, np.minimum(size * step, most), size))
    while (step - 1) * (best.max() if whole else 1e4) > 1:
        step, centre = step**0.5, best
        for size in (centre / step, centre * step):
            best, least = better(np.clip(np.round(size) if whole else size, start, most))
    if whole:
        for size in (best - 1, best + 1):
            best, least = better(np.clip(size, start, most))
    return best
