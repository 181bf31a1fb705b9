"""The law of an estimate over repeated tests."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.estimators import Estimator
from jaxcensor._analyses.risk import outcomes
from jaxcensor._analyses.risk.average import OutcomeDensity
from jaxcensor._analyses.risk.crossing import chance_below
from jaxcensor._analyses.risk.experiment import Experiment, run_experiments
from jaxcensor._analyses.risk.performance import Performance, measure, require_fixed
from jaxcensor._core import checks
from jaxcensor._core.designs import Design
from jaxcensor._core.targets import Target
from jaxcensor._models.model import Model
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.incomplete import gamma_log_quantile, logit
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf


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


def sampling_distribution(
    model: Model,
    prior: Prior,
    design: Design,
    target: str | Target = "rate",
    truth: Any = None,
    *,
    estimator: Any = "mean",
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
    if model.hazard_count > 1 or design.time_limit is not None:
        raise ValueError(
            "a sampling distribution needs a one-rate model, and a complete, type II or progressive design"
        )
    return SamplingDistribution(experiment, Estimator.of(estimator))
