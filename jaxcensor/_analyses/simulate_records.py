"""Simulated life tests, unit by unit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.simulate import draw_each, draw_parameters
from jaxcensor._analyses.simulate_truth import causes, check_design, is_randomly_censored
from jaxcensor._core.designs import Design, Progressive
from jaxcensor._models.model import Model
from jaxcensor._numerics import variates
from jaxcensor._numerics.batching import is_traced
from jaxcensor._numerics.pytree import Numeric, Pytree, vector
from jaxcensor._numerics.uniform import open_uniform


class Records(Pytree):
    """What ``model.summarize`` takes. Units are the last axis.

    Attributes:
        time: When each unit failed or was censored.
        event: Whether it failed.
        cause: Under competing risks, the cause of each failure, from 0; it is -1 for a censored unit.
    """

    time: Numeric = vector()
    event: Numeric = vector()
    cause: Numeric = vector(default=None)


def simulate_records(key: Array, model: Model, truth: Any, design: Design, shape: Any = ()) -> Records:
    """Each unit's record in simulated tests. The arguments are those of ``simulate``.

    The number of units is a shape, so it must be one concrete number. Under ``Progressive`` the units are in order of
    time, each failure before those withdrawn at it; otherwise their order is random.

    >>> import jaxcensor as jc
    >>> records = simulate_records(jax.random.key(0), jc.Rayleigh(), {"rate": 2.0}, jc.designs.Progressive([2, 0, 1]))
    >>> records.event.astype(int).tolist()
    [1, 0, 0, 1, 1, 0]
    """
    check_design(model, design)
    if is_traced(design.units) or len(sizes := np.unique(design.units)) != 1:
        raise ValueError("simulate_records needs one concrete number of units in the design; simulate does not")
    return draw_each(_records_of_one, key, model, truth, design, shape, int(sizes[0]))


def _records_of_one(key: Array, model: Any, source: Any, design: Design, shape: tuple[int, ...], n: int) -> Records:
    truth_key, life_key, cause_key = jax.random.split(key, 3)
    _, hazards = draw_parameters(truth_key, model, source, design, shape)
    rate = hazards.sum(-1, keepdims=True)
    if isinstance(design, Progressive):
        clock, event = _withdrawing(life_key, rate, design.removals, n)
        time = clock ** (1 / model.alpha)
    else:
        log_clock = variates.log_gamma(life_key, model.nu, (*shape, n), rate.dtype) - jnp.log(rate)
        time, event = _stopped(jnp.exp(log_clock / model.alpha), design)
    edges = jnp.cumsum(hazards, -1)[..., None, :-1]
    cause = ((open_uniform(cause_key, time.shape, rate.dtype) * rate)[..., None] >= edges).sum(-1)
    if is_randomly_censored(model):
        return Records(time, cause == 0)
    return Records(time, event, None if causes(model) is None else jnp.where(event, cause, -1))


def _stopped(lives: Array, design: Design) -> tuple[Array, Array]:
    """Censor lifetimes where the design stops the test. Ranks decide who failed, so that a tie cannot."""
    least, most = (jnp.asarray(count, jnp.int32) for count in design.failure_range)
    limit = jnp.inf if design.time_limit is None else design.time_limit
    by_limit = (lives <= limit).sum(-1, keepdims=True, dtype=jnp.int32)
    failures, order = jnp.clip(by_limit, least, most), jnp.argsort(lives, -1)
    last_failure = jnp.take_along_axis(lives, jnp.take_along_axis(order, jnp.maximum(failures - 1, 0), -1), -1)
    stop = jnp.where((by_limit >= most) | (by_limit < least), last_failure, limit)
    return jnp.minimum(lives, stop), jnp.argsort(order, -1) < failures


def _withdrawing(key: Array, rate: Array, removals: Array, n: int) -> tuple[Array, Array]:
    """The wait for each failure is exponential, at the rate of all units still on test."""
    gone_before = jnp.cumsum(removals + 1) - removals - 1
    waits = -jnp.log(open_uniform(key, (*rate.shape[:-1], len(removals)), rate.dtype)) / (n - gone_before)
    unit = jnp.arange(n, dtype=rate.dtype)
    stage = jnp.searchsorted(gone_before, unit, side="right") - 1
    clock = jnp.cumsum(waits, -1)[..., stage] / rate
    return clock, jnp.broadcast_to(gone_before[stage] == unit, clock.shape)
