"""The estimates of one dataset for some targets: from its exact posterior, from chains, or from resamples.

Each function gives an array over the targets and the columns of the ``Quantities``.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.replicates.quantities import Quantities
from jaxcensor._core import checks
from jaxcensor._core.data import Data
from jaxcensor._core.status import Status
from jaxcensor._core.targets import Parameters, Target
from jaxcensor._models.exact_posterior import ExactPosterior, exact_class
from jaxcensor._models.log_posterior import LogPosterior
from jaxcensor._models.model import Model
from jaxcensor._models.prior import Prior
from jaxcensor._models.simulation import Simulator
from jaxcensor._numerics.batching import map_in_chunks

_RESAMPLES_AT_ONCE = 250


def rules_of(model: Model, prior: object, target: Target) -> tuple[str, ...]:
    """The rules to try in turn, or none for a closed form. With no exact posterior it raises ``ValueError``."""
    return ExactPosterior.of(model, prior, None).rules_for_many(target)


def true_values(model: Model, targets: Sequence[Target], params: Parameters) -> Array:
    """The targets at given parameters."""
    return jnp.stack([checks.returned("a target", model.evaluate(target, params)) for target in targets])


def by_posterior(
    model: Model, prior: Prior, data: Data, targets: Sequence[Target], asked: Quantities, rule: str | None = None
) -> tuple[Array, Array]:
    """The estimates by one of ``rules_of``, and which of them need the next rule."""
    if not asked.bayesian():
        return (plain := by_likelihood(model, data, targets, asked)), jnp.zeros(plain.shape, bool)
    posterior = exact_class(model)(model, prior, model.validate_data(data)).by(rule).laid()
    each = _inferences(model, posterior, data, targets, asked)
    estimates = [asked.estimates(inference) for inference in each]
    return jnp.stack(estimates), jnp.stack([*map(asked.unsettled, each, estimates)])


def by_likelihood(model: Model, data: Data, targets: Sequence[Target], asked: Quantities) -> Array:
    """The estimates that need no prior."""
    return jnp.stack([*map(asked.estimates, _inferences(model, None, data, targets, asked))])


def by_chains(
    key: Array, model: Model, prior: Prior, data: Data, targets: Sequence[Target], asked: Quantities, settings: Any
) -> Array:
    """The estimates from draws, and one more column: 1 where the chains did not mix, and so gave none."""
    from jaxcensor._analyses.mcmc.sample import draws_of

    draws = draws_of(LogPosterior.of(model, prior, data), key, settings)
    estimates = jnp.stack([*map(asked.estimates, _inferences(model, draws, data, targets, asked))])
    failed = draws.status == Status.BAD_MIXING.value
    return jnp.pad(jnp.where(failed, jnp.nan, estimates), ((0, 0), (0, 1)), constant_values=failed)


def by_bootstrap(
    key: Array, simulator: Simulator, data: Data, targets: Sequence[Target], asked: Quantities, resamples: int
) -> Array:
    """The parametric bootstrap's percentile interval for the MLE, from resamples under the dataset's own design.

    Resamples with no MLE are left out. There is no interval if half or more have none, or if the dataset has none.
    """
    model = simulator.model
    own = _inferences(model, None, data, targets, asked)
    fitted = own[0].fitted()

    def refit(key: Array) -> Array:
        return true_values(model, targets, model.mle(simulator.test(key, fitted)))

    estimates = jnp.sort(map_in_chunks(refit, jax.random.split(key, resamples), _RESAMPLES_AT_ONCE).T)
    found = (~jnp.isnan(estimates)).sum(-1, keepdims=True, dtype=jnp.int32)
    # An order statistic needs no arithmetic on an estimate that is infinite.
    beyond = jnp.maximum(((found + 1) * (1 - asked.level) / 2 + 1e-3).astype(jnp.int32) - 1, 0)
    ends = jnp.take_along_axis(estimates, jnp.hstack([beyond, found - 1 - beyond]), -1)
    has_mle = ~jnp.isnan(jnp.stack([inference.mle(needs_failure=True) for inference in own]))
    return jnp.where(has_mle[:, None] & (2 * found > resamples), ends, jnp.nan)


def _inferences(model: Model, posterior: Any, data: Data, targets: Sequence[Target], asked: Quantities) -> list[Any]:
    fitted = functools.cache(lambda: model.mle(data))
    return [asked.inference(model, posterior, data, target, fitted=fitted) for target in targets]
