"""The risk of a rate model by simulation, where its outcomes are too many to sum over.

Each dataset gives its mean loss over the parameters, and the declared tails tell whether the risk is finite.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.risk import outcomes
from jaxcensor._analyses.risk.experiment import Dataset, Experiment
from jaxcensor._analyses.risk.finiteness import FinitenessCheck
from jaxcensor._analyses.risk.scores import Score
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Stats
from jaxcensor._models.simulation import Simulator
from jaxcensor._numerics.batching import map_in_chunks
from jaxcensor._numerics.pytree import Pytree

_BATCH = 250


class MonteCarloRisk(Pytree):
    """A simulated risk with its error, as ``bayes_risk`` and ``relative_risk`` return it when given a key.

    Both arrays have the batch shape, then an axis of causes if the target has one. Where the risk is known to be
    infinite, both are ``inf``. They are NaN where some data have no estimate, or where the losses have so heavy a tail
    that their mean cannot be trusted.

    Attributes:
        value: The mean loss over the simulated datasets, or the ratio of two such means.
        mcse: The Monte Carlo standard error of ``value``.
    """

    value: Array
    mcse: Array


def simulated_mean(experiment: Experiment, score: Score, key: Array, replicates: int) -> MonteCarloRisk:
    """The mean of a score over simulated datasets.

    The data are held fixed under differentiation, and weighted by the change of their density. That is unbiased,
    where the derivative along the draws would miss every change in the counts.
    """
    model, design = experiment.model, experiment.design
    fixed = jax.lax.stop_gradient(experiment)
    _, drawn = Simulator(fixed.model, fixed.truth.source, fixed.design, 0).draw(key, (replicates,))
    # Under a time limit, it is the exposure in units of that limit that stays fixed.
    stretch = 1.0 if design.time_limit is None else _relative_to_itself(design.time_limit**model.alpha)

    def one(stats: Stats) -> tuple[Array, Array]:
        counts = model.counts_of(stats) * _relative_to_itself(model.nu * jnp.ones_like(stats.exposure))
        outcome, exposure = outcomes.Outcome(counts, stats.n), stats.exposure * stretch
        log, factor = score(Dataset(experiment, outcome.stats(model, exposure)))
        return jnp.exp(log) * factor, _weight(experiment, outcome, exposure)

    values, weights = map_in_chunks(one, drawn, _BATCH)
    value = (weights * values).sum() / weights.sum()
    mcse = jax.lax.stop_gradient(values.std(ddof=1) / replicates**0.5)
    defined, infinite, undetermined = _finiteness(fixed, jax.lax.stop_gradient(score), drawn.exposure[0])
    settle = lambda x: jnp.where(
        infinite & defined, jnp.inf, jnp.where(defined & ~undetermined & (x < jnp.inf), x, jnp.nan)
    )
    return MonteCarloRisk(settle(value), settle(mcse))


def _relative_to_itself(x: Array) -> Array:
    """1, with the derivative of the logarithm."""
    return x / jax.lax.stop_gradient(x)


def _weight(experiment: Experiment, outcome: outcomes.Outcome, exposure: Array) -> Array:
    """1, with the derivative of the log-density of the data."""
    log = experiment.truth.log_weight(experiment.model, outcome, jnp.log(exposure))
    return jnp.exp(log - jax.lax.stop_gradient(log))


def _finiteness(experiment: Experiment, score: Score, exposure: Array) -> tuple[Array, Array, Array]:
    """No sample can show that a mean is infinite, so this checks the tails in the extreme outcomes."""
    model, design = experiment.model, experiment.design

    def flags_at(stage: Array, hazard: Array) -> Valid:
        outcome = outcomes.extreme_outcome(model, design, stage, hazard)
        defined, infinite, undetermined = score.finiteness(FinitenessCheck(experiment, outcome, exposure))
        return experiment.truth.allows(model, outcome) & jnp.stack([jnp.logical_not(defined), infinite, undetermined])

    last = outcomes.stages(design) - 1
    stages = jnp.clip(jnp.stack([0 * last, 0 * last + 1, last - 1, last]), 0, last)
    flags = jax.vmap(jax.vmap(flags_at, (None, 0)), (0, None))(stages, jnp.arange(model.hazard_count))
    missing, infinite, undetermined = jnp.any(flags, (0, 1))
    return ~missing, infinite, undetermined
