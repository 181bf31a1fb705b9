"""Means over simulated tests, with errors and gradients, for any model and design. They are scored as in a sweep."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.estimators import Estimator
from jaxcensor._analyses.replicates.estimation import by_posterior, rules_of, true_values
from jaxcensor._analyses.replicates.quantities import Quantities
from jaxcensor._analyses.risk.experiment import require_proper
from jaxcensor._analyses.risk.monte_carlo import MonteCarloRisk
from jaxcensor._core import checks
from jaxcensor._core.designs import Design, check_design
from jaxcensor._core.losses import Loss
from jaxcensor._core.targets import Cause, Target, TargetLike, require_true_value
from jaxcensor._execution.runner import run_work
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._models.model import Model, target_of
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.simulation import Simulator
from jaxcensor._models.weighted_simulation import draw_weighted
from jaxcensor._numerics.batch_map import Work
from jaxcensor._numerics.batching import as_key, batch_shape
from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.pareto import reliable_mean
from jaxcensor._numerics.pytree import Pytree

MOST_REPLICATES = 10**7
# Up to this size, the units of a one-rate test are drawn one by one, which gives a gradient in its time limit.
_MOST_UNITS_BY_CHOICE = 1024


class Trial(Pytree):
    """What is simulated, and how it is analysed. The fields broadcast."""

    simulator: Simulator
    prior: Any
    target: Target

    @staticmethod
    def of(model: Model, prior: object, design: Design, target: TargetLike, truth: object) -> "Trial":
        """Check the arguments of a public function. With no ``truth`` the data come from the prior."""
        (resolved := resolve_prior(model, prior)).check()
        if truth is None:
            require_proper(resolved, "prior")
        require_true_value(target := target_of(model, target))
        model.check_target(target)
        check_design(design)
        units = checks.on_host(design).units
        by_unit = isinstance(model, OneRate) and not is_traced(units) and np.max(units) <= _MOST_UNITS_BY_CHOICE
        simulator = Simulator.of(model, resolved if truth is None else truth, design, by_unit=bool(by_unit))
        batch_shape(trial := Trial(simulator, resolved, target))
        return trial


class Replicates(NamedTuple):
    """Arrays with the axes batch, any causes, and replicates. ``estimates`` has an axis of estimators first."""

    estimates: Array
    truth: Array
    weights: Array

    def mean(self, values: Array, *, is_bounded: bool = False) -> MonteCarloRisk:
        """The mean of a number from each replicate. It is NaN if any is, or if their tail is too heavy to trust it."""
        return _mean(values, self.weights, is_bounded)


def simulate_estimates(
    trial: Trial, asked: Quantities, key: Array, replicates: int, *, padded: bool = False
) -> Replicates:
    """Draw tests and estimate from each. A whole batch shares the key.

    Args:
        padded: Whether to pad the arrays, so that later tests of other sizes share the compilation.
    """
    if checks.whole_number("replicates", replicates, MOST_REPLICATES) < 10:
        raise ValueError(f"replicates must be at least 10, for the tail of the losses to be judged; got {replicates}")
    simulator = trial.simulator
    if not asked.has_function:
        simulator = simulator.replace(rows=simulator.fewest_rows())
        simulator = simulator.with_room() if padded else simulator
    rules = rules_of(simulator.model, trial.prior, trial.target) if asked.bayesian() else ()
    rank = len(batch_shape((trial, asked)))
    keys = jax.random.split(as_key(key), (int(replicates), *[1] * rank))
    work = Work.of(_replicate, _attempt if rules else None, rules)
    columns = jnp.moveaxis(
        jnp.asarray(run_work(work, (trial.replace(simulator=simulator), asked, keys))), (0, -1), (-1, 0)
    )
    return Replicates(columns[:-2], columns[-2], columns[-1])


def _replicate(*arguments: Any, rule: str | None = None) -> Array:
    return _attempt(*arguments, rule=rule)[0]  # type: ignore[misc]


def _attempt(trial: Trial, asked: Quantities, key: Array, *, rule: str | None) -> tuple[Array, Array]:
    """One test's estimates, true value and weight, in a row for any cause; and whether its integrals converged."""
    model, (params, data, weight) = trial.simulator.model, draw_weighted(trial.simulator, key)
    valid = asked.check()

    def row(target: Target) -> tuple[Array, Array]:
        (estimates,), unsettled = by_posterior(model, trial.prior, data, [target], asked, rule)
        found = jnp.hstack([estimates, true_values(model, [target], params), weight])
        return jnp.where(valid & model.check_target(target), found, jnp.nan), unsettled

    if (causes := model.causes_of(trial.target)) is None:
        found, unsettled = row(trial.target)
    else:
        found, unsettled = jax.lax.map(lambda j: row(Cause(j, trial.target)), jnp.arange(causes))
    return found, ~unsettled.any()


def simulated_losses(
    trial: Trial, estimator: Estimator, loss: Loss, key: Array, replicates: int, *, padded: bool = False
) -> tuple[Replicates, Array]:
    """The replicates, and the loss in each."""
    asked = Quantities(None, {0: estimator}, {0: loss}).with_mle_for_losses(needs_failure=False)
    found = simulate_estimates(trial, asked, key, replicates, padded=padded)
    return found, scored(asked.replace(scores=(("loss", 0, 0),)), found, trial)[0]


def scored(asked: Quantities, found: Replicates, trial: Trial) -> Array:
    """The scores of each replicate, along the first axis."""
    return aligned(asked, found, trial).score(found.estimates, found.truth)


def aligned(batch: Any, found: Replicates, trial: Trial) -> Any:
    """A batch of numbers, with axes of length 1 for any causes and the replicates."""
    axes = [None] * (1 + (trial.simulator.model.causes_of(trial.target) is not None))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, found.truth.dtype)[..., *axes], batch)


def ratio_of_means(found: Replicates, own: Array, other: Array) -> MonteCarloRisk:
    """The ratio of the means of two numbers from the same replicates, with its error by the delta method."""
    top, bottom = found.mean(own), found.mean(other)
    ratio = top.value / bottom.value
    deviations = jax.lax.stop_gradient((own - ratio[..., None] * other) / bottom.value[..., None])
    error = deviations.std(-1, ddof=1) / own.shape[-1] ** 0.5
    return MonteCarloRisk(ratio, jnp.where(jnp.isfinite(top.mcse + bottom.mcse), error, jnp.nan))


@jax.jit
def _mean(values: Array, weights: Array, is_bounded: Array) -> MonteCarloRisk:
    def one(values: Array, weights: Array) -> tuple[Array, Array]:
        # Dividing by the sum of the weights takes the mean out of their derivative, and most of its noise.
        value, fixed = (weights * values).sum() / weights.sum(), jax.lax.stop_gradient(values)
        trusted = is_bounded | reliable_mean(fixed)
        found = jnp.where(trusted, jnp.stack([value, fixed.std(ddof=1) / len(values) ** 0.5]), jnp.nan)
        return tuple(jnp.where(jnp.isinf(value), jnp.stack([value, jnp.abs(value)]), found))

    return MonteCarloRisk(*jnp.vectorize(one, signature="(n),(n)->(),()")(values, weights))
