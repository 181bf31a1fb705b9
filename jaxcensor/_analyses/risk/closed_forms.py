"""The Bayes risks of the posterior mean that need neither a sum nor an integral. They hold for any real count."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.risk.experiment import Experiment, for_each_cause
from jaxcensor._core.gamma_and_beta import LogGamma
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.transforms import Logistic, Power
from jaxcensor._models.competing_risks.priors import common_rate_gammas
from jaxcensor._models.posterior import before_data
from jaxcensor._numerics.batching import trace_one
from jaxcensor._numerics.elementary import differentiable_where


def closed_risk(experiment: Experiment) -> Array | None:
    """The mean posterior variance under a conjugate prior, or None where the general routine is needed."""
    model, prior, design = experiment.model, experiment.prior, experiment.design
    if experiment.misspecified is not None or design.time_limit is not None:
        return None
    coordinate, transform = model.resolve_target(experiment.target)
    count = design.failure_range[0] * model.nu
    if model.hazard_count == 1:
        return _power_of_gamma(before_data(model, prior).law(coordinate), transform, count)
    if (shares := common_rate_gammas(prior, coordinate.cause)) is None:
        return None
    own, others, rate, power = shares
    total = own + others
    share_risk = own * others / (total * (total + 1) * (total + count))
    if coordinate.name == "total":
        return _power_of_gamma(LogGamma.of(total + power, rate), transform, count)
    if coordinate.name == "odds" and isinstance(transform, Logistic):
        return share_risk
    if coordinate.name == "rate" and isinstance(transform, Power) and _is_one(transform.exponent):
        # The rate is the total times its share, and the two stay independent.
        shape, share_square = total + power, own * (own + 1) / (total * (total + 1))
        spread = (share_square + (shape + count) * share_risk) / (shape + count + 1)
        return (transform.scale / rate) ** 2 * shape * (shape + 1) * spread
    return None


def has_closed_risk(experiment: Experiment) -> bool:
    """Whether ``closed_risk`` gives a number for a batch."""
    return trace_one(_closed_for_each_cause, experiment) is not None


def _closed_for_each_cause(experiment: Experiment) -> Array | None:
    return for_each_cause(experiment, operation=closed_risk)


def _is_one(exponent: Any) -> bool:
    return isinstance(exponent, float) and exponent == 1


def _power_of_gamma(law: Any, transform: Any, count: Array) -> Array | None:
    """The posterior variance is a fixed share of the second moment, whose mean is the prior's second moment."""
    if not (isinstance(law, LogGamma) and isinstance(transform, Power)):
        return None
    shape, rate = law.parameters
    before = TargetDistribution.of(law, transform).summary()
    log_mean, log_std = transform.replace(scale=1.0).gamma_moments(shape + count, jnp.zeros_like(rate))
    finite = before.std < jnp.inf
    mean, std = (jnp.where(finite, differentiable_where(finite, x), 1) for x in (before.mean, before.std))
    risk = (mean**2 + std**2) / (1 + jnp.exp(2 * (log_mean - log_std)))
    return jnp.where(finite, jnp.where(risk < jnp.inf, risk, jnp.nan), before.std)
