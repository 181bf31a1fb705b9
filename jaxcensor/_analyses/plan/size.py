"""The smallest test that reaches a goal, and the best test under a linear cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxcensor._analyses.estimators import EstimatorLike
from jaxcensor._analyses.plan.family import Family
from jaxcensor._analyses.plan.search import first_below, least_total
from jaxcensor._analyses.risk.bayes_risk import risk_score
from jaxcensor._analyses.risk.performance import interval_score
from jaxcensor._core import checks
from jaxcensor._core.designs import Design
from jaxcensor._core.losses import Loss
from jaxcensor._core.status import Status
from jaxcensor._core.targets import TargetLike
from jaxcensor._models.model import Model
from jaxcensor._models.truth import TruthLike
from jaxcensor._numerics.batching import precision
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf


class Plan(Pytree):
    """A planned test.

    Attributes:
        size: The units, failures or duration that was sought.
        design: The test of that size. For a batch of plans with ``design=``, a tuple of them in flattened order.
        achieved: Its Bayes risk, or its mean interval length.
        mcse: The Monte Carlo error of that, which is 0 unless a key was given.
        status: ``OUT_OF_REACH`` where the search stopped at its limit; the plan is then the largest that was tried.
    """

    size: np.ndarray
    design: Any
    achieved: np.ndarray
    mcse: np.ndarray
    status: np.ndarray


def _plan(family: Family, size: np.ndarray, reached: Callable[[np.ndarray], np.ndarray]) -> Plan:
    achieved, error = family.measure(size)
    status = np.select([np.isnan(achieved), ~reached(achieved)], [Status.NOT_CONVERGED, Status.OUT_OF_REACH], 0)
    return Plan(size.astype(int) if family.whole else size, family.planned(size), achieved, error, status)


@standard_promotion
def smallest(
    model: Model,
    prior: Any,
    target: TargetLike = "rate",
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
    design: Callable[[Any], Design] | None = None,
    least: Numeric | None = None,
) -> Plan:
    """The smallest test whose Bayes risk is at most ``risk``, or whose mean interval length is at most ``length``.

    Arguments broadcast, and results are NumPy arrays. The criterion is taken to fall as the test grows.

    Args:
        vary: ``"units"``, each followed to failure or else to ``time``; ``"failures"``, among ``units`` if given; or
            ``"time"``, for which ``units`` are followed.
        least, most: The smallest and the largest size to try.
        design: For any other kind of test, a function from one size to its design, in place of ``units`` and ``time``.
            The size is a whole number unless ``vary`` is ``"time"``.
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
    family = Family(model, prior, target, truth, score, vary, as_leaf(units), as_leaf(time), design, key, replicates)
    goal, sizes = family.limits(least, most, wanted)
    # A goal that is met exactly must not be missed by rounding.
    goal = goal * (1 + np.finfo(precision((prior, truth))).eps ** 0.8)
    size = first_below(family.criterion, goal, sizes)
    return _plan(family, size, lambda achieved: achieved <= goal)


@standard_promotion
def best(
    model: Model,
    prior: Any,
    target: TargetLike = "rate",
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
    design: Callable[[Any], Design] | None = None,
    least: Numeric | None = None,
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
    family = Family(model, prior, target, truth, score, vary, as_leaf(units), as_leaf(time), design, key, replicates)
    cost, sizes = family.limits(least, most, cost)
    size = least_total(family.criterion, cost, sizes)
    # To fail every unit is a true optimum; the other limits belong to the search.
    inside = (size < sizes.most) | (vary == "failures" and size == family.units)
    return _plan(family, size, lambda achieved: inside & (achieved < np.inf))
