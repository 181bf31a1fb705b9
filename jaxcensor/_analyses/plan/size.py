"""The smallest test that reaches a goal, and the best test under a linear cost.

The searches take a whole batch at once. They run on the host, around a compiled criterion.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array
from scipy.optimize import elementwise

from jaxcensor._analyses.estimators import EstimatorLike
from jaxcensor._analyses.risk import outcomes
from jaxcensor._analyses.risk.bayes_risk import mean_score, risk_score
from jaxcensor._analyses.risk.experiment import Experiment
from jaxcensor._analyses.risk.performance import interval_score
from jaxcensor._analyses.risk.scores import Score
from jaxcensor._core import checks
from jaxcensor._core.designs import Complete, Design, TypeI, TypeII
from jaxcensor._core.losses import Loss
from jaxcensor._core.status import Status
from jaxcensor._core.targets import Target
from jaxcensor._models.model import Model
from jaxcensor._models.posterior import posterior
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import require_statistics
from jaxcensor._models.truth import TruthLike
from jaxcensor._numerics.batching import batch_shape, precision
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf

# Durations are sought between these multiples of a typical lifetime's clock, the first of them over the units.
_SHORTEST, _LONGEST = 1e-4, 1e4
_MOST_UNITS, _MOST_SUMMED_UNITS = 1_000_000, 4096


class Plan(Pytree):
    """A planned test.

    Attributes:
        size: The units, failures or duration that was sought.
        design: The test of that size.
        achieved: Its Bayes risk, or its mean interval length.
        mcse: The Monte Carlo error of that, which is 0 unless a key was given.
        status: ``OUT_OF_REACH`` where the search stopped at its limit; the plan is then the largest that was tried.
    """

    size: np.ndarray
    design: Design
    achieved: np.ndarray
    mcse: np.ndarray
    status: np.ndarray


@dataclasses.dataclass(frozen=True)
class _Family:
    """Tests that differ in one number, and the score that judges them."""

    model: Model
    prior: Prior
    target: str | Target
    truth: Any
    score: Score
    vary: str
    units: Numeric
    time: Numeric
    key: Array | None
    replicates: int

    def __post_init__(self) -> None:
        checks.choose("vary", self.vary, dict.fromkeys(("units", "failures", "time")))
        if self.vary == "time" and self.units is None:
            raise ValueError("to plan a duration, give the number of units")
        if self.vary == "units" and self.units is not None:
            raise ValueError("units is what is sought: leave it out, or vary 'failures' or 'time'")
        if self.vary != "units" and self.time is not None:
            raise ValueError("a time limit goes only with vary='units'")
        if require_statistics(self.model).causes_of(self.experiment(np.ones(())).target) is not None:
            raise ValueError("a plan needs one number to aim at: choose a cause with targets.Cause(j, target)")

    @property
    def whole(self) -> bool:
        return self.vary != "time"

    def design(self, size: np.ndarray) -> Design:
        if self.vary == "time":
            return TypeI(self.units, size.astype(precision((self.prior, self.truth))))
        count = size.astype(int)
        if self.vary == "failures":
            return TypeII(count if self.units is None else self.units, count)
        return Complete(count) if self.time is None else TypeI(count, self.time)

    def experiment(self, size: np.ndarray) -> Experiment:
        return Experiment.of(self.model, self.prior, self.design(size), self.target, self.truth)

    def measure(self, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = mean_score(self.experiment(size), self.score, self.key, self.replicates)
        value, error = (found, 0.0) if self.key is None else (found.value, found.mcse)
        return np.asarray(value, float), np.broadcast_to(error, np.shape(value))

    def criterion(self, size: np.ndarray) -> np.ndarray:
        return self.measure(size)[0]

    def limits(self, most: Numeric | None, amount: Numeric) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The goal or the cost, and the least and the most size, with the shape of the batch."""
        start, usual = (1.0, self._most_count()) if self.whole else self._durations()
        if most is not None:
            checks.require(
                "most", most := as_leaf(most), lambda x: (x >= self.whole) & (x > 0) & (x < np.inf), "a size"
            )
            usual = np.floor(most) if self.whole else np.asarray(most)
        if self.vary == "failures" and self.units is not None:
            usual = np.minimum(usual, self.units)
        shape = batch_shape((self.experiment(np.ones(())), self.score, amount, usual))
        amount, start, usual = (np.broadcast_to(np.asarray(x, float), shape) for x in (amount, start, usual))
        return amount, np.minimum(start, usual), usual

    def _most_count(self) -> int:
        if self.key is None and self.time is not None:
            return outcomes.MOST_TIMED_FAILURES
        return _MOST_UNITS if self.key is not None or self.model.hazard_count == 1 else _MOST_SUMMED_UNITS

    def _durations(self) -> tuple[np.ndarray, np.ndarray]:
        model: Any = self.model
        if isinstance(self.truth, Mapping):
            rate = model.hazards(self.experiment(np.ones(())).truth.source.values).sum(-1)
        else:
            total = "rate" if model.hazard_count == 1 else "total_rate"
            rate = posterior(model, self.truth or self.prior).marginal(total).median()
        duration = lambda clock: (clock / np.asarray(rate, float)) ** (1 / np.asarray(model.alpha))
        return duration(_SHORTEST / np.asarray(self.units)), duration(_LONGEST)

    def plan(self, size: np.ndarray, reached: Any) -> Plan:
        achieved, error = self.measure(size)
        status = np.select([np.isnan(achieved), ~reached(achieved)], [Status.NOT_CONVERGED, Status.OUT_OF_REACH], 0)
        return Plan(size.astype(int) if self.whole else size, self.design(size), achieved, error, status)


@standard_promotion
def smallest(
    model: Model,
    prior: Prior,
    target: str | Target = "rate",
    *,
    risk: Numeric | None = None,
    length: Numeric | None = None,
    vary: str = "units",
    units: Numeric | None = None,
    time: Numeric | None = None,
    most: Numeric | None = None,
    estimator: EstimatorLike = "mean",
    loss: Loss | None = None,
    level: Numeric = 0.95,
    interval: str = "equal_tailed",
    truth: TruthLike | None = None,
    key: Array | None = None,
    replicates: int = 100_000,
) -> Plan:
    """The smallest test whose Bayes risk is at most ``risk``, or whose mean interval length is at most ``length``.

    Arguments broadcast, and results are NumPy arrays. The criterion is taken to fall as the test grows.

    Args:
        vary: ``"units"``, each followed to failure or else to ``time``; ``"failures"``, among ``units`` if given; or
            ``"time"``, for which ``units`` are followed.
        most: The largest size to try.
        estimator, loss, truth, key, replicates: As for ``bayes_risk``.
        level, interval: As for ``performance``.

    >>> import jaxcensor as jc
    >>> int(smallest(jc.Exponential(), jc.priors.Gamma(3, 2), risk=0.105).size)
    25
    """
    if (risk is None) == (length is None):
        raise ValueError("give one goal: risk or length")
    checks.positive("risk" if length is None else "length", wanted := as_leaf(risk if length is None else length))
    score = risk_score(estimator, loss) if length is None else interval_score(interval, level)
    family = _Family(model, prior, target, truth, score, vary, as_leaf(units), as_leaf(time), key, replicates)
    goal, start, limit = family.limits(most, wanted)
    # A goal that is met exactly must not be missed by rounding.
    goal = goal * (1 + np.finfo(precision((prior, truth))).eps ** 0.8)
    size = first_below(family.criterion, goal, start, limit, family.whole)
    return family.plan(size, lambda achieved: achieved <= goal)


@standard_promotion
def best(
    model: Model,
    prior: Prior,
    target: str | Target = "rate",
    *,
    cost: Numeric,
    vary: str = "units",
    units: Numeric | None = None,
    time: Numeric | None = None,
    most: Numeric | None = None,
    estimator: EstimatorLike = "mean",
    loss: Loss | None = None,
    truth: TruthLike | None = None,
    key: Array | None = None,
    replicates: int = 100_000,
) -> Plan:
    """The test that minimises ``risk + cost * size``. The other arguments are those of ``smallest``.

    Args:
        cost: That of one more unit, failure or unit of time, on the scale of the loss.

    >>> import jaxcensor as jc
    >>> int(best(jc.Exponential(), jc.priors.Gamma(3, 2), cost=0.0012).size)
    46
    """
    checks.positive("cost", cost := as_leaf(cost))
    score = risk_score(estimator, loss)
    family = _Family(model, prior, target, truth, score, vary, as_leaf(units), as_leaf(time), key, replicates)
    cost, start, limit = family.limits(most, cost)
    size = least_total(family.criterion, cost, start, limit, family.whole)
    # To fail every unit is a true optimum; the other limits belong to the search.
    inside = (size < limit) | (vary == "failures" and size == family.units)
    return family.plan(size, lambda achieved: inside & (achieved < np.inf))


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
