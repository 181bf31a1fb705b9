"""Survivors that are withdrawn at failures, as in every progressive design."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._numerics import loops


def withdraw(key: Array, lifetimes: Array, removals: Array, until: Array | None = None) -> tuple[Array, Array]:
    """The times of the failures in order, and the time at which each unit is withdrawn (``inf`` if it never is).

    Survivors are picked at random. With ``until``, none is withdrawn from that time on.
    """

    def fail_and_withdraw(state: tuple[Array, Array], planned: Array) -> tuple[tuple[Array, Array], Array]:
        waiting, withdrawn = state
        time = waiting.min()
        survivors = (waiting < gone) & (places != jnp.argmin(waiting))
        removed = planned if until is None else jnp.where(time < until, planned, 0)
        leaving = survivors & (jnp.cumsum(survivors, dtype=jnp.int32) <= removed)
        return (jnp.where(survivors & ~leaving, waiting, gone), jnp.where(leaving, time, withdrawn)), time

    gone, places = jnp.full_like(lifetimes, jnp.inf), jnp.arange(len(lifetimes))
    order = jax.random.permutation(key, places)
    # A unit that never fails is still on test.
    shuffled = jnp.minimum(lifetimes[order], jnp.finfo(lifetimes.dtype).max)
    (_, withdrawn), times = loops.scan(fail_and_withdraw, (shuffled, gone), removals)
    return jnp.where(times == jnp.finfo(times.dtype).max, jnp.inf, times), gone.at[order].set(withdrawn)


def progressive_records(failure_times: Array, removals: Array, units: int) -> tuple[Array, Array]:
    """The time and event of every unit in order of time: each failure, and then the units withdrawn at it."""
    gone_before, unit = jnp.cumsum(removals + 1) - removals - 1, jnp.arange(units, dtype=failure_times.dtype)
    stage = jnp.searchsorted(gone_before, unit, side="right") - 1
    time = failure_times[..., stage]
    return time, jnp.broadcast_to(gone_before[stage] == unit, time.shape)
