"""The smallest test that reaches a goal, and the best test under a linear cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxcensor._analyses.estimators import EstimatorLike
from jaxcensor._analyses.plan.family import DesignFamily
from jaxcensor._analyses.plan.search import first_below, least_total
from jaxcensor._analyses.risk.bayes_risk import risk_score
from jaxcensor._analyses.risk.performance import interval_score
from jaxcensor._core import checks
from jaxcensor._core.designs import Design
from jaxcensor._core.losses import Loss
from jaxcensor._core.status import Status
from jaxcensor._core.targets import TargetLike
from jaxcensor._models.model import Model
from jaxcensor._models.prior import PriorLike
from jaxcensor._models.truth import TruthLike
from jaxcensor._numerics.batching import precision
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf


class Plan(Pytree):
    """A planned test, as ``smallest`` and ``best`` return it.

    The arrays are NumPy's, and have the broadcast batch shape of the arguments.

    Attributes:
        size: The number of units, the number of failures or the duration, as ``vary`` chose.
        design: The test of that size. For a batch of plans with ``design=``, a tuple of designs in flattened order.
        achieved: The Bayes risk of that test, or its mean interval length.
        mcse: The Monte Carlo standard error of ``achieved``. It is 0 unless a key was given.
        status: The ``Status`` codes. With ``OUT_OF_REACH`` the search stopped at its limit, and the plan is the largest
            test that was tried. With ``NOT_CONVERGED``, ``achieved`` is NaN.
    """

    size: np.ndarray
    if TYPE_CHECKING:  # Nearly always one design, which must pass as one without a cast.
        design: Any
    else:
        design: Design | tuple[Design, ...]
    achieved: np.ndarray
    mcse: np.ndarray
    status: np.ndarray


def _plan(family: DesignFamily, size: np.ndarray, reached: Callable[[np.ndarray], np.ndarray]) -> Plan:
    achieved, error = family.measure(size)
    status = np.select([np.isnan(achieved), ~reached(achieved)], [Status.NOT_CONVERGED, Status.OUT_OF_REACH], 0)
    return Plan(size.astype(int) if family.whole else size, family.planned(size), achieved, error, status)


@standard_promotion
def smallest(
    model: Model,
    prior: PriorLike,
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

    The search assumes that the criterion falls as the test grows, as it does for a Bayes rule. It runs on the host, and
    does not pass through ``jit``. The numbers in all arguments broadcast, so a list of goals gives a plan for each.

    Args:
        model: The lifetime model.
        prior: The prior that the analysis will use. It must be proper unless ``truth`` is given.
        target: What is estimated. Under competing risks, choose one cause with ``targets.Cause``.
        risk: The greatest acceptable Bayes risk. Give this or ``length``.
        length: The greatest acceptable mean length of the credible interval.
        vary: The size to find: the number of ``"units"``, the number of ``"failures"`` to wait for, or the ``"time"``
            for which the test runs.
        units: How many units go on test. It is needed with ``vary="time"``, and optional with ``vary="failures"``.
        time: With ``vary="units"``, a time limit. By default every unit is followed until it fails.
        most: The largest size to try. The default count is from 255 to 1,000,000, by the cost of the criterion.
        estimator: The estimator whose ``risk`` is limited, as for ``bayes_risk``.
        loss: The loss of that risk. The default is ``estimator`` if that is a loss, and otherwise squared error.
        level: The posterior probability of the interval whose ``length`` is limited.
        interval: The kind of that interval: ``"equal_tailed"`` or ``"hpd"``.
        truth: What the data come from, if not the prior: another proper prior, or parameters such as ``{"rate": 2.5}``.
        key: A random key, to simulate the criterion. It is required wherever ``bayes_risk`` requires one.
        replicates: How many datasets to simulate with ``key``, at each size that is tried.
        design: For any other kind of test, a function from one size to its design, in place of ``units`` and ``time``.
            The size is a whole number unless ``vary`` is ``"time"``.
        least: The smallest size to try. The default count is 1.

    Returns:
        A ``Plan`` whose arrays have the batch shape. Where no test up to ``most`` reaches the goal, its status is
        ``OUT_OF_REACH``.

    Raises:
        ValueError: If not exactly one goal is given, ``units``, ``time`` or ``design`` does not go with ``vary``, the
            target has a value for each cause, or ``bayes_risk`` would refuse the arguments.

    Example:
        >>> import jaxcensor as jc
        >>> int(jc.plan.smallest(jc.Exponential(), jc.priors.Gamma(3, 2), risk=0.105).size)
        25
    """
    if (risk is None) == (length is None):
        raise ValueError("give one goal: risk or length")
    checks.positive("risk" if length is None else "length", wanted := as_leaf(risk if length is None else length))
    score = risk_score(estimator, loss) if length is None else interval_score(interval, level)
    family = DesignFamily(
        model, prior, target, truth, score, vary, as_leaf(units), as_leaf(time), design, key, replicates
    )
    goal, sizes = family.limits(least, most, wanted)
    # A goal that is met exactly must not be missed by rounding.
    goal = goal * (1 + np.finfo(precision((prior, truth))).eps ** 0.8)
    size = first_below(family.criterion, goal, sizes)
    return _plan(family, size, lambda achieved: achieved <= goal)


@standard_promotion
def best(
    model: Model,
    prior: PriorLike,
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
    """The test that minimises ``risk + cost * size``, where ``risk`` is its Bayes risk.

    The search runs on the host, and does not pass through ``jit``. The numbers in all arguments broadcast, so a list of
    costs gives a plan for each.

    Args:
        model: The lifetime model.
        prior: The prior that the analysis will use. It must be proper unless ``truth`` is given.
        target: What is estimated. Under competing risks, choose one cause with ``targets.Cause``.
        cost: The cost of one more unit, failure or unit of time, on the scale of the loss.
        vary: The size to find: the number of ``"units"``, the number of ``"failures"`` to wait for, or the ``"time"``
            for which the test runs.
        units: How many units go on test. It is needed with ``vary="time"``, and optional with ``vary="failures"``.
        time: With ``vary="units"``, a time limit. By default every unit is followed until it fails.
        most: The largest size to try, as for ``smallest``.
        estimator: The estimator whose risk counts, as for ``bayes_risk``.
        loss: The loss of that risk. The default is ``estimator`` if that is a loss, and otherwise squared error.
        truth: What the data come from, if not the prior: another proper prior, or parameters such as ``{"rate": 2.5}``.
        key: A random key, to simulate the risk. It is required wherever ``bayes_risk`` requires one.
        replicates: How many datasets to simulate with ``key``, at each size that is tried.
        design: For any other kind of test, a function from one size to its design, as for ``smallest``.
        least: The smallest size to try, as for ``smallest``.

    Returns:
        A ``Plan`` whose arrays have the batch shape. Its ``achieved`` is the risk alone, without the cost. Where the
        best size is the largest that the search may try, or the risk is infinite, its status is ``OUT_OF_REACH``.

    Raises:
        ValueError: If the cost is not positive, ``units``, ``time`` or ``design`` does not go with ``vary``, the target
            has a value for each cause, or ``bayes_risk`` would refuse the arguments.

    Example:
        >>> import jaxcensor as jc
        >>> int(jc.plan.best(jc.Exponential(), jc.priors.Gamma(3, 2), cost=0.0012).size)
        46
    """
    checks.positive("cost", cost := as_leaf(cost))
    score = risk_score(estimator, loss)
    family = DesignFamily(
        model, prior, target, truth, score, vary, as_leaf(units), as_leaf(time), design, key, replicates
    )
    cost, sizes = family.limits(least, most, cost)
    size = least_total(family.criterion, cost, sizes)
    # To fail every unit is a true optimum; the other limits belong to the search.
    inside = (size < sizes.most) | (vary == "failures" and size == family.units)
    return _plan(family, size, lambda achieved: inside & (achieved < np.inf))
