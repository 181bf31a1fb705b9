"""The exact frequentist performance of an estimator and of its interval."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.estimators import Estimator
from jaxcensor._analyses.risk import scores
from jaxcensor._analyses.risk.average import average
from jaxcensor._analyses.risk.crossing import coverage
from jaxcensor._analyses.risk.experiment import Experiment, run_experiments
from jaxcensor._core import checks
from jaxcensor._core.designs import Design
from jaxcensor._core.losses import Squared
from jaxcensor._core.targets import Target
from jaxcensor._models.model import Model
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf


class Performance(Pytree):
    """Means over the data at a fixed truth. ``mean`` and ``variance`` are the estimate's, ``length`` the interval's.

    Without an interval, ``coverage`` and ``length`` are None.
    """

    mean: Any
    bias: Any
    variance: Any
    mse: Any
    coverage: Any
    length: Any


def error_variance(mse: Array, bias: Array) -> Array:
    """The variance of the error."""
    return jnp.where(mse == jnp.inf, jnp.inf, jnp.maximum(mse - bias**2, 0))


def measure(experiment: Experiment, estimator: Estimator, interval: scores.Length | None, about: Any) -> Performance:
    wanted = (scores.Mean(estimator), scores.Risk(estimator, Squared()), *([interval] if interval else []))
    mean, mse, *length = average(experiment, wanted)
    value = experiment.model.evaluate(experiment.target, experiment.truth.source.values)
    variance = error_variance(mse, mean - value)
    if about is not None:
        value, mse = about, variance + (mean - about) ** 2
    covered = interval and coverage(experiment, interval, value)
    return Performance(mean, mean - value, variance, mse, covered, length[0] if length else None)


def interval_score(kind: str, level: Numeric) -> scores.Length:
    """The checked score of an interval's length."""
    checks.fraction("level", level := as_leaf(level))
    return scores.Length(level, checks.choose("interval", kind, {"equal_tailed": "equal_tailed", "hpd": "hpd"}))


def require_fixed(truth: Any) -> None:
    """Refuse a truth that is not one value of the parameters."""
    if not isinstance(truth, Mapping):
        raise ValueError(
            f"truth must be parameters such as {{'rate': 2.5}}, got {truth!r}; bayes_risk averages over a prior"
        )


def performance(
    model: Model,
    prior: Prior,
    design: Design,
    target: str | Target = "rate",
    truth: Any = None,
    *,
    estimator: Any = "mean",
    level: Numeric = 0.95,
    interval: str | None = "equal_tailed",
    about: Numeric = None,
) -> Performance:
    """The bias, variance and MSE of an estimator, and the coverage and mean length of an interval, without simulation.

    All arguments broadcast, and causes come last. A mean that diverges is ``inf``. One is NaN where some data have no
    estimate, as under Jeffreys' prior with a time limit.

    Args:
        truth: The parameters that the data come from, such as ``{"rate": 2.5}``.
        estimator: As for ``bayes_risk``.
        interval: ``"equal_tailed"``, ``"hpd"``, or None to leave out the interval, which is most of the work.
        about: A value of the target from which to measure bias, MSE and coverage, in place of the true one.

    >>> import jaxcensor as jc
    >>> result = performance(jc.Exponential(), jc.priors.Jeffreys(), jc.designs.TypeII(18, 11), truth={"rate": 2.5})
    >>> round(float(result.bias), 9), round(float(result.coverage), 9)
    (0.25, 0.95)
    """
    require_fixed(truth)
    if about is not None:
        checks.finite("about", about := as_leaf(about))
    chosen, score = Estimator.of(estimator), None if interval is None else interval_score(interval, level)
    experiment = Experiment.of(model, prior, design, target, truth).summable(by_marginals=chosen.by_marginal)
    return run_experiments(measure, experiment, chosen, score, about)
