"""Searches over the size of a test. They take a whole batch at once, and run on the host around any criterion."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import elementwise

Criterion = Callable[[np.ndarray], np.ndarray]


class Sizes(NamedTuple):
    """The least size, the one to try first, and the most.

    Attributes:
        whole: Whether they are counts.
        is_rough: Whether the criterion is too noisy or too costly for a duration to be found past two or three digits.
    """

    least: np.ndarray
    first: np.ndarray
    most: np.ndarray
    whole: bool
    is_rough: bool

    def scaled(self, size: np.ndarray, factor: float) -> np.ndarray:
        """The size that is nearest to a multiple of this one."""
        return np.clip(np.round(size * factor) if self.whole else size * factor, self.least, self.most)


def first_below(criterion: Criterion, goal: np.ndarray, sizes: Sizes) -> np.ndarray:
    """The least size at which a falling criterion reaches its goal, or ``sizes.most`` if none does."""
    low = high = sizes.first
    step = 2 if sizes.whole or sizes.is_rough else 8
    short = ~(criterion(high) <= goal)
    while (growing := short & (high < sizes.most)).any():
        low, high = np.where(growing, high, low), np.where(growing, sizes.scaled(high, step), high)
        short = ~(criterion(high) <= goal)
    while (shrinking := ~short & (low == high) & (low > sizes.least)).any():
        low = np.where(shrinking, sizes.scaled(high, 1 / step), low)
        high = np.where(shrinking & (criterion(low) <= goal), low, high)
    low = np.where(short, high, low)
    if not sizes.whole:
        return _root(criterion, goal, low, high, 2e-3 if sizes.is_rough else 1e-8)
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        reached = criterion(middle) <= goal
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high


def _root(criterion: Criterion, goal: np.ndarray, low: np.ndarray, high: np.ndarray, tolerance: float) -> np.ndarray:
    """The upper end of the last bracket, at which the goal is met."""
    sizes, places = high.flatten(), np.flatnonzero(low < high)

    def excess(log_size: np.ndarray, place: np.ndarray) -> np.ndarray:
        trial = high.flatten()
        trial[place] = np.exp(log_size)
        return np.tanh(np.log(criterion(trial.reshape(high.shape)) / goal)).ravel()[place]

    if len(places):
        bracket = np.log(low.ravel()[places]), np.log(sizes[places])
        found = elementwise.find_root(excess, bracket, args=(places,), tolerances={"xatol": tolerance, "xrtol": 0})
        sizes[places] = np.exp(np.where(found.f_x <= 0, found.x, found.bracket[1]))
    return sizes.reshape(high.shape)


def least_total(criterion: Criterion, cost: np.ndarray, sizes: Sizes) -> np.ndarray:
    """The size that minimises ``criterion + cost * size``, by a geometric scan whose step is then refined."""

    def better(size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = criterion(size) + cost * size
        return np.where(total < least, size, best), np.fmin(total, least)

    best = size = sizes.first
    least, step = np.full(size.shape, np.inf), 2.0 if sizes.whole else 4.0
    best, least = better(size)
    # A size whose cost alone exceeds the best total so far cannot be better.
    while (growing := (size < sizes.most) & (cost * size < least)).any():
        best, least = better(size := np.where(growing, sizes.scaled(size, step), size))
    size = sizes.first
    while (shrinking := (best == size) & (size > sizes.least)).any():
        best, least = better(size := np.where(shrinking, sizes.scaled(size, 1 / step), size))
    while (step - 1) * (best.max() if sizes.whole else 30 if sizes.is_rough else 1e4) > 1:
        step, centre = step**0.5, best
        for factor in (1 / step, step):
            best, least = better(sizes.scaled(centre, factor))
    if sizes.whole:
        for size in (best - 1, best + 1):
            best, least = better(np.clip(size, sizes.least, sizes.most))
    return best
