"""The Bayes risk, and the ratio of two risks."""

from __future__ import annotations

import functools
from typing import Any, overload

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.estimators import Estimator, EstimatorLike
from jaxcensor._analyses.risk.average import average
from jaxcensor._analyses.risk.experiment import Experiment, for_each_cause, has_outcomes, run_experiments
from jaxcensor._analyses.risk.mean_variance import closed_risk, convolved_risk, has_closed_risk, suits_convolution
from jaxcensor._analyses.risk.monte_carlo import MonteCarloRisk, simulated_mean
from jaxcensor._analyses.risk.scores import Risk, Score
from jaxcensor._analyses.risk.simulated import MOST_REPLICATES, Trial, ratio_of_means, simulated_losses
from jaxcensor._core.checks import whole_number
from jaxcensor._core.designs import Design
from jaxcensor._core.losses import Loss, Squared, check_loss
from jaxcensor._core.targets import TargetLike
from jaxcensor._execution.runner import run, run_singly
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._models.model import Model
from jaxcensor._models.truth import TruthLike
from jaxcensor._numerics.batching import as_key
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.integrator import sum_over


def exact_mean(experiment: Experiment, score: Score) -> Array:
    """The mean of a score for one experiment with one target."""
    if score.is_variance and (closed := closed_risk(experiment)) is not None:
        return closed
    if not (score.is_variance and suits_convolution(experiment)):
        return _general_mean((experiment, score))
    quick = convolved_risk(experiment)
    failed = jnp.isnan(quick)
    return jnp.where(failed, sum_over(_general_mean, (experiment, score), failed), quick)


def _general_mean(arguments: tuple[Experiment, Score], _: Any = None) -> Array:
    return average(arguments[0], arguments[1:])[0]


def risk_score(estimator: EstimatorLike, loss: Loss | None) -> Risk:
    """The checked score. The loss defaults to the estimator, if that is a loss, and else to squared error."""
    loss = loss or (estimator if isinstance(estimator, Loss) else Squared())
    check_loss(loss)
    return Risk(Estimator.of(estimator), loss)


def mean_score(experiment: Experiment, score: Score, key: Array | None, replicates: int) -> Any:
    """The mean of a score for a batch: an exact array, or with a key a ``MonteCarloRisk``."""
    in_chunks = functools.partial(run, for_each_cause, experiment)
    if key is not None:
        replicates = whole_number("replicates", replicates, MOST_REPLICATES)
        return jax.tree.map(jnp.asarray, in_chunks(score, as_key(key), operation=simulated_mean, replicates=replicates))
    if score.is_variance and has_closed_risk(experiment):
        return jnp.asarray(in_chunks(score, operation=exact_mean))
    arguments = experiment.summable(by_marginals=score.by_marginal), score
    if not (score.is_variance and suits_convolution(experiment)):
        return run_experiments(exact_mean, *arguments)
    return run_singly(_by_general_routine, *arguments, attempt=_by_convolution)


def _by_convolution(experiment: Experiment, score: Score) -> tuple[Array, Array]:
    risk = for_each_cause(experiment, score, operation=_convolved)
    return risk, ~jnp.isnan(risk).any() | ~jnp.asarray(experiment.is_well_formed())


def _convolved(experiment: Experiment, score: Score) -> Array:
    return convolved_risk(experiment)


def _by_general_routine(experiment: Experiment, score: Score) -> Array:
    return for_each_cause(experiment, score, operation=lambda *arguments: _general_mean(arguments))


@overload
def bayes_risk(
    model: Model,
    prior: Any,
    design: Design,
    target: TargetLike = ...,
    estimator: EstimatorLike = ...,
    truth: TruthLike | None = ...,
    *,
    loss: Loss | None = ...,
) -> Array: ...


@overload
def bayes_risk(
    model: Model,
    prior: Any,
    design: Design,
    target: TargetLike = ...,
    estimator: EstimatorLike = ...,
    truth: TruthLike | None = ...,
    *,
    loss: Loss | None = ...,
    key: Array,
    replicates: int = ...,
) -> MonteCarloRisk: ...


@standard_promotion
def bayes_risk(
    model: Model,
    prior: Any,
    design: Design,
    target: TargetLike = "rate",
    estimator: EstimatorLike = "mean",
    truth: TruthLike | None = None,
    *,
    loss: Loss | None = None,
    key: Array | None = None,
    replicates: int = 100_000,
) -> Array | MonteCarloRisk:
    """The mean of ``loss(estimate, target)`` over the parameters and the data, exactly and with a gradient.

    All arguments broadcast, and causes come last. An infinite risk is ``inf``. The risk is NaN where some data have no
    estimate (an improper posterior), and where an integral missed its tolerance.

    Args:
        prior: The prior that the estimator uses.
        estimator: ``"mean"``, ``"median"``, ``"mode"``, ``"joint_mode"``, ``"mle"``, a loss for its Bayes rule, or a
            JAX function of one dataset's ``Stats``.
        truth: What the data come from, if not the prior: another proper prior, or parameters such as ``{"rate": 2.5}``.
        loss: By default squared error, or the estimator if that is a loss.
        key: Simulate instead, and return a ``MonteCarloRisk``. A whole batch shares the key. All but the rate models
            need this, and so do your own target and a design that does not stop by counts and one time.
        replicates: The datasets to simulate.

    >>> import jaxcensor as jc
    >>> round(float(bayes_risk(jc.Exponential(), jc.priors.Gamma(3, 2), jc.designs.TypeII(20, 8))), 9)
    0.25
    """
    score = risk_score(estimator, loss)
    if key is None or has_outcomes(model, prior, design, target, truth):
        return mean_score(Experiment.of(model, prior, design, target, truth), score, key, replicates)
    trial = Trial.of(model, prior, design, target, truth)
    found, losses = simulated_losses(trial, score.estimator, score.loss, key, replicates)
    return found.mean(losses)


@standard_promotion
def relative_risk(
    model: Model,
    prior: Any,
    design: Design,
    target: TargetLike = "rate",
    estimator: EstimatorLike = "mean",
    baseline: EstimatorLike = "mle",
    truth: TruthLike | None = None,
    *,
    loss: Loss | None = None,
    baseline_prior: Any = None,
    key: Array | None = None,
    replicates: int = 100_000,
) -> Any:
    """The ``bayes_risk`` of an estimator over that of a baseline, under one truth and one loss. Below 1 is better.

    Args:
        baseline_prior: The prior that the baseline uses, if it is another.
        key, replicates: Simulate both on the same datasets, and return a ``MonteCarloRisk`` with the paired error.

    >>> import jaxcensor as jc
    >>> prior, design = jc.priors.InverseGammaScale(7.5, 286_000), jc.designs.TypeII(5, 5)
    >>> round(float(relative_risk(jc.Exponential(), prior, design, "mean_life")), 5)
    0.43478
    """
    loss = risk_score(estimator, loss).loss
    sides = [(prior, estimator, truth), (prior, baseline, truth)]
    if baseline_prior is not None:
        sides[1] = baseline_prior, baseline, resolve_prior(model, prior) if truth is None else truth
    if key is None:
        own, other = (bayes_risk(model, prior, design, target, rule, truth, loss=loss) for prior, rule, truth in sides)
        return own / other
    (found, own), (_, other) = (
        simulated_losses(Trial.of(model, prior, design, target, truth), Estimator.of(rule), loss, key, replicates)
        for prior, rule, truth in sides
    )
    return ratio_of_means(found, own, other)
