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
from jaxcensor._models.prior import Prior, PriorLike
from jaxcensor._models.truth import TruthLike
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.incomplete import gamma_log_quantile, logit
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf


class Performance(Pytree):
    """The frequentist performance of an estimator and an interval, as ``performance`` returns it.

    Each array has the batch shape, then an axis of causes if the target has one.

    Attributes:
        mean: The mean of the estimate over repeated tests.
        bias: ``mean`` minus the target's true value.
        variance: The variance of the estimate.
        mse: The mean squared error, ``variance + bias**2``.
        coverage: The probability that the credible interval contains the true value. None with ``interval=None``.
        length: The mean length of the interval. None with ``interval=None``.
        mcse: After a simulation, a ``Performance`` with the Monte Carlo standard error of each field. Otherwise None.
    """

    mean: Array
    bias: Array
    variance: Array
    mse: Array
    coverage: Array | None
    length: Array | None
    mcse: Performance | None = None


def error_variance(mse: Array, bias: Array) -> Array:
    """The variance of an estimate's error, which is infinite where the MSE is."""
    return jnp.where(mse == jnp.inf, jnp.inf, jnp.maximum(mse - bias**2, 0))


def measure(experiment: Experiment, estimator: Estimator, interval: scores.Length | None, about: Any) -> Performance:
    """The exact ``performance`` of one experiment with one target."""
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
    prior: PriorLike,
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
    """The bias, variance and MSE of an estimator, and the coverage and mean length of a credible interval.

    These are means over repeated tests at fixed parameters, and without ``key`` they are exact. The numbers in all
    arguments broadcast to one batch shape. To average over a prior as well, use ``bayes_risk``.

    Args:
        model: The lifetime model.
        prior: The prior that the estimator and the interval use. It may be improper.
        design: How the test is run and when it stops, from ``jaxcensor.designs``.
        target: What is estimated: a name, one of ``jaxcensor.targets``, or a function of the parameters.
        truth: The parameters that the data come from, such as ``{"rate": 2.5}``. They must be given.
        estimator: ``"mean"``, ``"median"``, ``"mode"``, ``"joint_mode"``, ``"mle"``, a loss or a function, as for
            ``bayes_risk``.
        level: The posterior probability of the interval, between 0 and 1.
        interval: ``"equal_tailed"``, ``"hpd"``, or None to leave out the interval, which is most of the work.
        about: A value of the target from which to measure bias, MSE and coverage, in place of the true value.
        key: A random key, to simulate. It is required wherever ``bayes_risk`` requires one. The gradient of a simulated
            coverage is a kernel estimate.
        replicates: How many datasets to simulate with ``key``, from 10 to 10,000,000.

    Returns:
        A ``Performance`` whose arrays have the batch shape, then an axis of causes if the target has one. A mean that
        diverges is ``inf``. A mean is NaN where some possible data have no estimate, as under Jeffreys' prior with a
        time limit.

    Raises:
        ValueError: If ``truth`` is missing or is a prior, a concrete argument is invalid, or the shapes do not
            broadcast. Without ``key``, also if there is no exact form or its sum is too long, as for ``bayes_risk``.

    Example:
        >>> import jaxcensor as jc
        >>> result = jc.performance(
        ...     jc.Exponential(), jc.priors.Jeffreys(), jc.designs.TypeII(18, 11), truth={"rate": 2.5}
        ... )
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
    """The distribution of an estimate over repeated tests at fixed parameters. Get one from ``sampling_distribution``.

    Its batch shape is that of the arguments of ``sampling_distribution``, broadcast together.

    Attributes:
        experiment: The checked model, prior, design, target and truth, in an internal form.
        estimator: The estimator, in an internal form.
    """

    experiment: Experiment
    estimator: Estimator

    def cdf(self, x: Numeric) -> Array:
        """The distribution function, ``P(estimate <= x)``.

        An estimate that stops at a bound of the prior has a point mass there.

        Args:
            x: Values of the estimate.

        Returns:
            The probabilities, with the shape of ``x`` broadcast with the batch shape.
        """
        return self._each(chance_below, as_leaf(x))

    def pdf(self, x: Numeric) -> Array:
        """The density of the estimate: the derivative of ``cdf``, without any point masses.

        Args:
            x: Values of the estimate.

        Returns:
            The densities, with the shape of ``x`` broadcast with the batch shape.
        """
        return self._each(_density, as_leaf(x))

    def quantile(self, probability: Numeric) -> Array:
        """The value below which the estimate lies with a given probability.

        Args:
            probability: Probabilities strictly between 0 and 1.

        Returns:
            The quantiles, with the shape of ``probability`` broadcast with the batch shape.

        Raises:
            ValueError: If a concrete probability is not strictly between 0 and 1.
        """
        checks.fraction("probability", probability := as_leaf(probability))
        return self._each(_quantile, probability)

    def mean(self) -> Array:
        """The mean of the estimate.

        Returns:
            An array with the batch shape. It is ``inf`` where the mean diverges.
        """
        return self._each(_moments, None).mean

    def var(self) -> Array:
        """The variance of the estimate.

        Returns:
            An array with the batch shape. It is ``inf`` where the variance diverges.
        """
        return self._each(_moments, None).variance

    def std(self) -> Array:
        """The standard deviation of the estimate, which is its standard error.

        Returns:
            An array with the batch shape. It is ``inf`` where the variance diverges.
        """
        return jnp.sqrt(self.var())

    def _each(self, operation: Callable[..., Any], argument: Any) -> Any:
        return run_experiments(operation, self.experiment, self.estimator, argument)


def _moments(experiment: Experiment, estimator: Estimator, _: None) -> Performance:
    return measure(experiment, estimator, None, None)


def _density(experiment: Experiment, estimator: Estimator, x: Array) -> Array:
    return jax.jvp(lambda x: chance_below(experiment, estimator, x), (x,), (jnp.ones_like(x),))[1]


def _quantile(experiment: Experiment, estimator: Estimator, probability: Array) -> Array:
    """The estimate is monotone in the exposure, so take it at the exposure's lower or upper quantile."""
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
    """The exact distribution of an estimate over repeated tests at fixed parameters.

    It is available for a one-rate model and a test that stops at a count of failures. The exposure then has a gamma
    distribution, and the estimate is a monotone function of it. The numbers in all arguments broadcast.

    Args:
        model: A one-rate model.
        prior: The prior that the estimator uses. It may be improper.
        design: A complete, type II or progressive design.
        target: What is estimated: a name, or one of ``jaxcensor.targets``.
        truth: The parameters that the data come from, such as ``{"rate": 2.5}``. They must be given.
        estimator: As for ``bayes_risk``. A function of your own must be monotone in the exposure.

    Returns:
        A ``SamplingDistribution`` with the batch shape of the arguments. Nothing is computed until a method is called.

    Raises:
        ValueError: If ``truth`` is missing or is a prior, the model has more than one rate, the design has a time
            limit, or a concrete argument is invalid.

    Example:
        >>> import jaxcensor as jc
        >>> prior, design = jc.priors.Jeffreys(), jc.designs.TypeII(5, 1)
        >>> law = jc.sampling_distribution(jc.Exponential(), prior, design, truth={"rate": 1})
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
