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
from jaxcensor._models.prior import PriorLike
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
    """The risk by the quick route, and whether that result is final."""
    risk = for_each_cause(experiment, score, operation=_convolved)
    return risk, ~jnp.isnan(risk).any() | ~jnp.asarray(experiment.is_well_formed())


def _convolved(experiment: Experiment, score: Score) -> Array:
    return convolved_risk(experiment)


def _by_general_routine(experiment: Experiment, score: Score) -> Array:
    return for_each_cause(experiment, score, operation=lambda *arguments: _general_mean(arguments))


@overload
def bayes_risk(
    model: Model,
    prior: PriorLike,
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
    prior: PriorLike,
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
    prior: PriorLike,
    design: Design,
    target: TargetLike = "rate",
    estimator: EstimatorLike = "mean",
    truth: TruthLike | None = None,
    *,
    loss: Loss | None = None,
    key: Array | None = None,
    replicates: int = 100_000,
) -> Array | MonteCarloRisk:
    """The Bayes risk of an estimator: the mean of ``loss(estimate, target)`` over the parameters and the data.

    The parameters come from ``truth``, which by default is the prior, and the data from a test of this design. With
    fixed parameters as the truth, the result is the frequentist risk. Without ``key`` it is exact: a closed form, or a
    sum over the failure counts of an integral over the exposure. The numbers in all arguments broadcast to one batch
    shape, and the risk can be differentiated in them.

    Args:
        model: The lifetime model.
        prior: The prior that the estimator uses. It must be proper unless ``truth`` is given.
        design: How the test is run and when it stops, from ``jaxcensor.designs``.
        target: What is estimated: a name, one of ``jaxcensor.targets``, or a function of the parameters.
        estimator: The posterior ``"mean"``, ``"median"`` or ``"mode"``; ``"joint_mode"``, the target at the mode of the
            parameters; ``"mle"``; a loss, for its Bayes rule; or a JAX function of one dataset's ``Stats``.
        truth: What the data come from, if not the prior: another proper prior, or parameters such as ``{"rate": 2.5}``.
        loss: One of ``jaxcensor.losses``. The default is ``estimator`` if that is a loss, and otherwise squared error.
        key: A random key, to simulate the risk. The whole batch shares it. It is required for any model but the
            built-in rate models, for a target of your own, and for a design that does not stop by failure counts and
            one time limit.
        replicates: How many datasets to simulate with ``key``, up to 10,000,000.

    Returns:
        The risk, with the batch shape and then an axis of causes if the target has one. With ``key``, a
        ``MonteCarloRisk`` whose arrays have that shape. An infinite risk is ``inf``. The risk is NaN where some
        possible data have no estimate (their posterior is improper), and where an integral missed its tolerance.

    Raises:
        ValueError: If a concrete argument is invalid, the shapes do not broadcast, the data would come from an
            improper prior, or the target is a future lifetime. Without ``key``, also if the risk has no exact form, or
            its sum is too long: over 255 failures under a time limit, or over 300,000 terms.

    Example:
        >>> import jaxcensor as jc
        >>> round(float(jc.bayes_risk(jc.Exponential(), jc.priors.Gamma(3, 2), jc.designs.TypeII(20, 8))), 9)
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
    prior: PriorLike,
    design: Design,
    target: TargetLike = "rate",
    estimator: EstimatorLike = "mean",
    baseline: EstimatorLike = "mle",
    truth: TruthLike | None = None,
    *,
    loss: Loss | None = None,
    baseline_prior: PriorLike = None,
    key: Array | None = None,
    replicates: int = 100_000,
) -> Array | MonteCarloRisk:
    """The ``bayes_risk`` of an estimator divided by that of a baseline. Below 1, the estimator is the better.

    Both risks are taken under the same truth and the same loss. The numbers in all arguments broadcast.

    Args:
        model: The lifetime model.
        prior: The prior that the estimator uses. It must be proper unless ``truth`` is given.
        design: How the test is run and when it stops, from ``jaxcensor.designs``.
        target: What is estimated: a name, one of ``jaxcensor.targets``, or a function of the parameters.
        estimator: The estimator in the numerator, in any form that ``bayes_risk`` takes.
        baseline: The estimator in the denominator, in the same forms.
        truth: What the data come from, if not ``prior``: another proper prior, or parameters such as ``{"rate": 2.5}``.
        loss: One of ``jaxcensor.losses``. The default is ``estimator`` if that is a loss, and otherwise squared error.
        baseline_prior: The prior that the baseline uses, if not ``prior``.
        key: A random key, to simulate both risks on the same datasets.
        replicates: How many datasets to simulate with ``key``, from 10 to 10,000,000.

    Returns:
        The ratio, with the batch shape and then an axis of causes if the target has one. With ``key``, a
        ``MonteCarloRisk`` whose error allows for the correlation of the two risks.

    Raises:
        ValueError: If ``bayes_risk`` would raise it for either estimator.

    Example:
        >>> import jaxcensor as jc
        >>> prior, design = jc.priors.InverseGammaScale(7.5, 286_000), jc.designs.TypeII(5, 5)
        >>> round(float(jc.relative_risk(jc.Exponential(), prior, design, "mean_life")), 5)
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
