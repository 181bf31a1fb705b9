"""An estimator at a fixed truth: its exact frequentist performance, and its law over repeated tests."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.estimators import Estimator, EstimatorLike
from jaxcensor._analyses.replicates.quantities import Quantities
from jaxcensor._analyses.risk import outcomes, scores
from jaxcensor._analyses.risk.average import OutcomeDensity, average
from jaxcensor._analyses.risk.crossing import chance_below, coverage
from jaxcensor._analyses.risk.experiment import Experiment, run_experiments
from jaxcensor._analyses.risk.simulated import Trial, aligned, scored, simulate_estimates
from jaxcensor._core import checks
from jaxcensor._core.designs import Design
from jaxcensor._core.losses import Squared
from jaxcensor._core.targets import Target, TargetLike
from jaxcensor._models.general_priors import is_prior_dictionary
from jaxcensor._models.model import Model
from jaxcensor._models.prior import Prior
from jaxcensor._models.truth import TruthLike
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.incomplete import gamma_log_quantile, logit
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf


class Performance(Pytree):
    """Means over the data at a fixed truth. ``mean`` and ``variance`` are the estimate's, ``length`` the interval's.

    Without an interval, ``coverage`` and ``length`` are None. After a simulation, ``mcse`` holds the Monte Carlo error
    of each under its name.
    """

    mean: Array
    bias: Array
    variance: Array
    mse: Array
    coverage: Array | None
    length: Array | None
    mcse: Performance | None = None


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
    covered = None if interval is None else coverage(experiment, interval, value)
    return Performance(mean, mean - value, variance, mse, covered, length[0] if length else None)


def interval_score(kind: str, level: Numeric) -> scores.Length:
    """The checked score of an interval's length."""
    checks.fraction("level", level := as_leaf(level))
    return scores.Length(level, checks.choose("interval", kind, {"equal_tailed": "equal_tailed", "hpd": "hpd"}))


def require_fixed(truth: object) -> None:
    """Refuse a truth that is not one value of the parameters."""
    if not isinstance(truth, Mapping) or is_prior_dictionary(truth):
        raise ValueError(
            f"truth must be parameters such as {{'rate': 2.5}}, got {truth!r}; bayes_risk averages over a prior"
        )


@standard_promotion
def performance(
    model: Model,
    prior: Any,
    design: Design,
    target: TargetLike = "rate",
    truth: TruthLike | None = None,
    *,
    estimator: EstimatorLike = "mean",
    level: Numeric = 0.95,
    interval: str | None = "equal_tailed",
    about: Numeric | None = None,
    key: Array | None = None,
    replicates: int = 100_000,
) -> Performance:
    """The bias, variance and MSE of an estimator, and the coverage and mean length of an interval.

    All arguments broadcast, and causes come last. A mean that diverges is ``inf``. One is NaN where some data have no
    estimate, as under Jeffreys' prior with a time limit.

    Args:
        truth: The parameters that the data come from, such as ``{"rate": 2.5}``.
        estimator: As for ``bayes_risk``.
        interval: ``"equal_tailed"``, ``"hpd"``, or None to leave out the interval, which is most of the work.
        about: A value of the target from which to measure bias, MSE and coverage, in place of the true one.
        key, replicates: Simulate, as for ``bayes_risk``. The gradient of the coverage is then a kernel estimate.

    >>> import jaxcensor as jc
    >>> result = performance(jc.Exponential(), jc.priors.Jeffreys(), jc.designs.TypeII(18, 11), truth={"rate": 2.5})
    >>> round(float(result.bias), 9), round(float(result.coverage), 9)
    (0.25, 0.95)
    """
    require_fixed(truth)
    if about is not None:
        checks.finite("about", about := as_leaf(about))
    chosen, score = Estimator.of(estimator), None if interval is None else interval_score(interval, level)
    if key is not None:
        return _simulated(Trial.of(model, prior, design, target, truth), chosen, score, about, key, replicates)
    experiment = Experiment.of(model, prior, design, target, truth).summable(by_marginals=chosen.by_marginal)
    return run_experiments(measure, experiment, chosen, score, about)


def _simulated(
    trial: Trial, estimator: Estimator, interval: scores.Length | None, about: Any, key: Array, replicates: int
) -> Performance:
    asked = Quantities(interval and interval.level, {0: estimator}, {}, (interval.kind,) if interval else ())
    found = simulate_estimates(trial, asked, key, replicates)
    if about is not None:
        found = found._replace(truth=jnp.zeros_like(found.truth) + aligned(about, found, trial))
    estimates, errors = found.estimates[0], found.estimates[0] - found.truth
    mean, spread = found.mean(estimates), replicates / (replicates - 1)
    deviations = jnp.where(jnp.isinf(estimates), estimates, estimates - mean.value[..., None])
    means = [mean, found.mean(errors), found.mean(spread * deviations**2), found.mean(errors**2)]
    if interval is not None:
        covered, lengths = scored(asked.replace(scores=(("covered", 1, 0), ("length", 1, 0))), found, trial)
        means += [
            found.mean(
                covered + _smoothed_change(found.estimates[1], found.estimates[2], found.truth), is_bounded=True
            ),
            found.mean(lengths),
        ]
    values, mcse = ([getattr(x, name) for x in means] + [None] * (6 - len(means)) for name in ("value", "mcse"))
    return Performance(*values, Performance(*mcse))  # type: ignore[call-arg]


def _smoothed_change(lower: Array, upper: Array, value: Array) -> Array:
    """0, with the derivative of a smooth stand-in for whether an interval holds a value."""
    is_finite = jnp.isfinite(upper - lower) & (upper > lower)
    lower, upper = jnp.where(is_finite, lower, value - 1), jnp.where(is_finite, upper, value + 1)
    inside = jnp.arcsinh(jnp.minimum(value - lower, upper - value) / (upper - lower))
    width = jax.lax.stop_gradient(inside.std(-1, keepdims=True)) * 0.5 * inside.shape[-1] ** -0.2
    smooth = jax.nn.sigmoid(inside / jnp.where(width > 0, width, 1))
    return smooth - jax.lax.stop_gradient(smooth)


class SamplingDistribution(Pytree):
    """The law of an estimate at a fixed truth. Get one from ``sampling_distribution``. Arguments broadcast with it."""

    experiment: Experiment
    estimator: Estimator

    def cdf(self, x: Numeric) -> Array:
        """``P(estimate <= x)``. An estimate that stops at a bound of the prior has an atom there."""
        return self._each(chance_below, as_leaf(x))

    def pdf(self, x: Numeric) -> Array:
        """The density, without the atoms."""
        return self._each(_density, as_leaf(x))

    def quantile(self, probability: Numeric) -> Array:
        """The value below which the estimate lies with this probability."""
        checks.fraction("probability", probability := as_leaf(probability))
        return self._each(_quantile, probability)

    def mean(self) -> Array:
        """The mean."""
        return self._each(_moments, None).mean

    def var(self) -> Array:
        """The variance."""
        return self._each(_moments, None).variance

    def std(self) -> Array:
        """The standard deviation."""
        return jnp.sqrt(self.var())

    def _each(self, operation: Callable[..., Any], argument: Any) -> Any:
        return run_experiments(operation, self.experiment, self.estimator, argument)


def _moments(experiment: Experiment, estimator: Estimator, _: None) -> Performance:
    return measure(experiment, estimator, None, None)


def _density(experiment: Experiment, estimator: Estimator, x: Array) -> Array:
    return jax.jvp(lambda x: chance_below(experiment, estimator, x), (x,), (jnp.ones_like(x),))[1]


def _quantile(experiment: Experiment, estimator: Estimator, probability: Array) -> Array:
    """The estimate is monotone in the exposure, so it is that at one of the exposure's two quantiles."""
    outcome, _ = outcomes.outcome_at(experiment.model, experiment.design, 0, jnp.int32(0))
    odds = jnp.stack([logit(probability), -logit(probability)])
    x = (
        jax.vmap(gamma_log_quantile, (None, 0))(outcome.events, odds)
        - experiment.truth.peaks_and_widths(experiment.model)[0]
    )
    both = jax.vmap(lambda x: estimator(OutcomeDensity(experiment, outcome).dataset(x)))(x)
    return jnp.where(probability < 0.5, both.min(), both.max())


@standard_promotion
def sampling_distribution(
    model: Model,
    prior: Prior,
    design: Design,
    target: str | Target = "rate",
    truth: TruthLike | None = None,
    *,
    estimator: EstimatorLike = "mean",
) -> SamplingDistribution:
    """The exact law of an estimate, for a one-rate model and a test that stops at a count of failures.

    Args:
        truth: The parameters that the data come from, such as ``{"rate": 2.5}``.
        estimator: As for ``bayes_risk``. A function must be monotone in the exposure, as the others are.

    >>> import jaxcensor as jc
    >>> law = sampling_distribution(jc.Exponential(), jc.priors.Jeffreys(), jc.designs.TypeII(5, 1), truth={"rate": 1})
    >>> round(float(law.cdf(1.0)), 6)
    0.367879
    """
    require_fixed(truth)
    experiment = Experiment.of(model, prior, design, target, truth)
    if experiment.model.hazard_count > 1 or design.time_limit is not None:
        raise ValueError(
            "a sampling distribution needs a one-rate model, and a complete, type II or progressive design"
        )
    return SamplingDistribution(experiment, Estimator.of(estimator))
