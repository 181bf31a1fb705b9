"""Nonparametric estimates of the reliability: Kaplan and Meier's, or for interval-censored records Turnbull's."""

from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from scipy import linalg, optimize

# More steps than a picture can show are joined to this many.
_MOST_STEPS = 500


class Steps(NamedTuple):
    """A curve that falls to ``survival`` somewhere from each start to its end; the data do not say where.

    Attributes:
        censored: Whether a unit was censored at each end, where the picture marks that.
        last: The time up to which the curve is known.
    """

    name: str
    starts: np.ndarray
    ends: np.ndarray
    survival: np.ndarray
    censored: np.ndarray
    last: float

    @staticmethod
    def of_times(time: npt.ArrayLike, event: npt.ArrayLike, count: Any, entry: Any) -> "Steps":
        """The Kaplan-Meier curve of right-censored records."""
        times, survival, censored = kaplan_meier(time, event, count, entry)
        return Steps("Kaplan-Meier, with censored times", times, times, survival, censored, times[-1])

    @staticmethod
    def of_intervals(lower: np.ndarray, upper: np.ndarray, count: np.ndarray, entry: np.ndarray) -> "Steps":
        """Turnbull's curve of interval-censored records. No lower end may be earlier than its entry."""
        starts, ends, survival = turnbull(lower, upper, count, entry)
        last = max(lower[count > 0].max(initial=0), ends.max(initial=0))
        return Steps("Turnbull, falling within each box", starts, ends, survival, np.zeros(len(ends), bool), last)

    @property
    def before(self) -> np.ndarray:
        """The reliability before each step."""
        return np.append(1, self.survival)[:-1]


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


def turnbull(
    lower: np.ndarray, upper: np.ndarray, count: np.ndarray, entry: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The starts and ends of the stretches in which the likeliest curve falls, and its value after each.

    SciPy's ``ecdf`` takes no intervals. The stretches are Turnbull's, with Frydman's correction for late entry.
    """
    lower, upper, count, entry = (column[count > 0] for column in (lower, upper, count, entry))
    failed, is_exact = upper < np.inf, lower == upper
    if not failed.any():
        return np.zeros(0), np.zeros(0), np.zeros(0)
    # An exact failure lies in the shortest interval that ends at its time.
    lower = np.where(is_exact, np.nextafter(lower, -np.inf), lower)
    opens, closes = np.unique(lower), np.unique(np.append(upper[failed], entry[entry > 0]))
    latest_open = np.searchsorted(opens, closes) - 1
    is_first = np.diff(latest_open, prepend=-1) > 0
    starts, ends = opens[latest_open[is_first]], closes[is_first]

    # Joined steps are finest at both ends, where a probability plot stretches them. Intervals only ever widen.
    size = len(ends)
    shares = np.sin(np.linspace(0, np.pi / 2, _MOST_STEPS + 1)) ** 2
    edges = np.unique(np.round(size * shares).astype(int)) if size > _MOST_STEPS else np.arange(size + 1)
    size, starts, ends = len(edges) - 1, starts[edges[:-1]], ends[edges[1:] - 1]
    first, stop = np.searchsorted(ends, lower, "right"), np.searchsorted(starts, upper[failed])
    joins = np.minimum(np.searchsorted(ends, entry, "right"), first)
    outlived = np.cumsum(np.bincount(joins, count, size + 1) - np.bincount(first, count, size + 1))[:size]
    spans = np.bincount(first[failed] * size + stop - 1, count[failed], size**2).reshape(size, size)
    hazards = _likeliest_hazards(spans, outlived)
    falls = hazards > 0
    starts = np.where(np.nextafter(starts, np.inf) == ends, ends, starts)
    return starts[falls], ends[falls], np.exp(-np.cumsum(hazards[falls]))


def _likeliest_hazards(spans: np.ndarray, outlived: np.ndarray) -> np.ndarray:
    """The hazard of each step, by Newton's method within the bounds: the log-likelihood is concave in them.

    ``spans[i, j]`` units failed in one of the steps from ``i`` to ``j``, and ``outlived[j]`` lived through ``j``.
    """
    # A step that no unit outlived takes all the failures that it can.
    is_fatal = (outlived <= 0) & (_sharing(spans).diagonal() > 0)
    first, last = np.nonzero(spans)
    summed = lambda values: (running := np.append(0, np.cumsum(values)))[last + 1] - running[first]
    is_open = summed(is_fatal) == 0
    first, last = first[is_open], last[is_open]
    count = spans[first, last]

    def shared(values: np.ndarray) -> np.ndarray:
        table = np.zeros(spans.shape)
        table[first, last] = values
        return _sharing(table)

    def height(hazards: np.ndarray) -> float:
        with np.errstate(divide="ignore"):
            return count @ np.log(-np.expm1(-summed(hazards))) - outlived @ hazards

    failures = shared(count / (last - first + 1)).diagonal()
    free, hazards = failures > 0, np.log1p(failures / np.where(outlived > 0, outlived, 1))
    for _ in range(100 if free.any() else 0):
        odds = 1 / np.expm1(np.minimum(summed(hazards), 200))
        slope = (shared(count * odds).diagonal() - outlived)[free]
        bend = shared(count * odds * (1 + odds))[np.ix_(free, free)]
        scale = np.sqrt(bend.diagonal() + 1e-9 * outlived[free])
        root = linalg.cholesky(bend / np.outer(scale, scale) + 1e-9 * np.eye(len(scale)))
        wanted = root @ (hazards[free] * scale) + linalg.solve_triangular(root, slope / scale, trans="T")
        step = np.zeros(len(hazards))
        step[free] = optimize.nnls(root, wanted, maxiter=50 * len(scale))[0] / scale - hazards[free]
        gain, level = slope @ step[free], height(hazards)
        gains = lambda share: height(hazards + share * step) >= level + share * gain / 3  # noqa: B023
        is_done = gain < 1e-12 * count.sum()
        hazards = hazards + step * (1 if is_done else next(filter(gains, 0.5 ** np.arange(50)), 0))
        if is_done:
            break
    return np.where(is_fatal, np.inf, hazards)


def _sharing(spans: np.ndarray) -> np.ndarray:
    """For each two steps, the sum over the spans that hold both."""
    sums = np.triu(np.cumsum(np.cumsum(spans, 0)[:, ::-1], 1)[:, ::-1])
    return sums + np.triu(sums, 1).T
