"""The risk by simulation, for tests whose outcomes are too many to sum over, or cannot be listed."""

from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.estimators import Inference
from jaxcensor._analyses.risk import outcomes
from jaxcensor._analyses.risk.experiment import Dataset, Experiment
from jaxcensor._analyses.risk.finiteness import FinitenessCheck
from jaxcensor._analyses.risk.scores import Risk, Score
from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Stats
from jaxcensor._models.simulation import Simulator
from jaxcensor._numerics.batching import map_in_chunks
from jaxcensor._numerics.pareto import reliable_moments
from jaxcensor._numerics.pytree import Pytree

_BATCH = 250


class MonteCarloRisk(Pytree):
    """A simulated risk and its Monte Carlo standard error. Where the risk is infinite, both are ``inf``."""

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
    stretch = 1.0 if design.time_limit is None else _unit(design.time_limit**model.alpha)

    def one(stats: Stats) -> tuple[Array, Array]:
        counts = model.counts_of(stats) * _unit(model.nu * jnp.ones_like(stats.exposure))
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


def simulated_by_unit(experiment: Experiment, risk: Risk, key: Array, replicates: int) -> MonteCarloRisk:
    """The mean loss under any model and design. No tails are declared, so a heavy one among the losses gives NaN."""
    if replicates < 10:
        raise ValueError(f"replicates must be at least 10, for the tail of the losses to be judged; got {replicates}")
    model, target = experiment.model, experiment.target
    simulator = _without_derivative(Simulator(model, experiment.truth.source, experiment.design, experiment.units))

    def loss(key: Array) -> Array:
        params, data = simulator.draw(key, ())
        estimate = risk.estimator.where_defined(Inference(model, experiment.prior, data, target))
        return checks.returned("a loss", risk.loss(estimate, model.evaluate(target, params)))

    losses = map_in_chunks(loss, jax.random.split(key, replicates), _BATCH)
    trusted = reliable_moments(jnp.sort(losses), jnp.asarray([-jnp.inf, jnp.inf], losses.dtype))
    value, mcse = losses.mean(), jax.lax.stop_gradient(losses.std(ddof=1) / replicates**0.5)
    found = jnp.where(value == jnp.inf, value, jnp.where(trusted, jnp.stack([value, mcse]), jnp.nan))
    return MonteCarloRisk(found[0], found[1])


@jax.custom_jvp
def _without_derivative(simulator: Simulator) -> Simulator:
    return simulator


@_without_derivative.defjvp
def _refuse_derivative(primals: object, tangents: object) -> NoReturn:
    raise ValueError("this risk is simulated unit by unit, and has no derivative in the model, the truth or the design")


def _unit(x: Array) -> Array:
    """1, with the derivative of the logarithm."""
    return x / jax.lax.stop_gradient(x)


def _weight(experiment: Experiment, outcome: outcomes.Outcome, exposure: Array) -> Array:
    """1, with the derivative of the log-density of the data."""
    log = experiment.truth.log_weight(experiment.model, outcome, jnp.log(exposure))
    return jnp.exp(log - jax.lax.stop_gradient(log))


def _finiteness(experiment: Experiment, score: Score, exposure: Array) -> tuple[Array, Array, Array]:
    """No sample shows that a mean is infinite, so the extreme outcomes are judged."""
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
