"""A fleet: the statistics of its units, checked, and in the unit of time that makes the pooled rate 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.data import Stats
from jaxcensor._core.status import Status, flag
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.rate_model import checked_stats
from jaxcensor._numerics.batching import batch_shape
from jaxcensor._numerics.devices import is_traced

_NO_FAILURE = (
    "no unit has failed, so the fleet shows neither a rate nor its spread; estimate one rate for the whole fleet "
    "with a proper prior instead"
)


def require_one_rate(model: Any) -> None:
    """Refuse all but a single one-rate model."""
    if not isinstance(model, OneRate):
        raise ValueError(
            "empirical Bayes needs a model with one rate (Exponential, Rayleigh, Weibull or GeneralizedGamma), "
            f"got {model!r}"
        )
    model.check()
    if batch_shape(model):
        raise ValueError("the units of a fleet share one model, so its shapes must be single numbers")


def checked_fleet(model: OneRate, stats: Stats, *, needs_failure: bool = True) -> Stats:
    """The statistics as two vectors. Bad concrete values raise ``ValueError``."""
    require_one_rate(model)
    stats = checked_stats(model, stats)
    shape = batch_shape(stats)
    if len(shape) != 1 or shape[0] < 2:
        raise ValueError(
            f"stats must have one element for each of 2 or more units (vmap over fleets), got shape {shape}"
        )
    spread = lambda leaf: (jnp if isinstance(leaf, Array) else np).broadcast_to(leaf, shape)
    stats = jax.tree.map(spread, stats)
    if not is_traced(stats):
        failures, exposure = checks.on_host((stats.failures, stats.exposure))
        checks.require("exposure", exposure, lambda x: (x > 0) | (failures == 0), "positive where a unit has failed")
        if np.count_nonzero(exposure) < 2:
            raise ValueError("a fleet needs 2 or more units with some exposure")
        if needs_failure and not failures.any():
            raise ValueError(_NO_FAILURE)
    return stats


class Fleet(NamedTuple):
    """A fleet in the unit of time that makes its pooled rate 1.

    Attributes:
        expected: Each unit's exposure times ``pooled``: its expected failures if all units share one rate.
        pooled: The total failures over the total exposure. No derivative passes through it.
    """

    failures: Array
    expected: Array
    pooled: Array
    status: Array

    @staticmethod
    def of(stats: Stats, *, needs_failure: bool = True) -> "Fleet":
        """A fleet that cannot be fitted is replaced by one that can, so that no loop stalls, and has a status."""
        failures, exposure = stats.failures, stats.exposure
        sound = (failures >= 0) & (failures < jnp.inf) & (exposure < jnp.inf)
        valid = jnp.all(sound & ((exposure > 0) | ((exposure == 0) & (failures == 0)))) & ((exposure > 0).sum() >= 2)
        status = jnp.where(valid, flag(needs_failure & (failures.sum() == 0), Status.IMPROPER), Status.INVALID.value)
        failures, exposure = (jnp.where(status == 0, x, 1) for x in (failures, exposure))
        pooled = jax.lax.stop_gradient(jnp.maximum(failures.sum(), 0.5) / exposure.sum())
        return Fleet(failures, exposure * pooled, pooled, status)

    def log_likelihood(self, rescaled: Array) -> Array:
        """A log-likelihood of the rescaled fleet, in the caller's unit of time."""
        return rescaled + self.failures.sum() * jnp.log(self.pooled)
