"""The distinct times at which some records need the log-survival, which is costly to compute.

A test that stops all its survivors together has one such time. On 30 such records, a lognormal posterior is then six
times quicker.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._models.records import Records
from jaxcensor._numerics import loops

_BLOCKS, _LARGEST_BLOCK = 32, 128


class Tally(NamedTuple):
    """Log times and their weights, in blocks. Only the first ``blocks`` are in use. It has no derivative."""

    log_times: Array
    weights: Array
    blocks: Array

    @staticmethod
    def of(records: Records) -> "Tally":
        """Tally right-censored records: survivors add to the weight of their exit, and all units subtract at entry."""
        records = jax.lax.stop_gradient(records)
        pairs = [
            (records.time, records.survivors),
            *([] if records.entry is None else [(records.entry, -records.units)]),
        ]
        columns = zip(*(jnp.broadcast_arrays(*pair) for pair in pairs), strict=True)
        times, weights = (jnp.concatenate(column) for column in columns)
        times, weights = jax.lax.sort((jnp.where((weights != 0) & (times != 0), times, jnp.inf), weights), num_keys=1)
        size = min(-(-len(times) // _BLOCKS), _LARGEST_BLOCK)
        places = jnp.cumsum(jnp.append(False, times[1:] != times[:-1]), dtype=jnp.int32)
        zeros, counted = jnp.zeros(len(times) + -len(times) % size, times.dtype), times != jnp.inf
        log_times = zeros.at[places].set(jnp.log(jnp.where(counted, times, 1))).reshape(-1, size)
        weights = zeros.at[places].add(jnp.where(counted, weights, 0)).reshape(-1, size)
        return Tally(log_times, weights, (jnp.where(counted, places + 1, 0).max() + size - 1) // size)

    def sum(self, function: Callable[[Array], Array], start: Array) -> Array:
        """``start``, plus the weighted sum of a function of the log times."""

        def add(block: Array, total: Array) -> Array:
            weights = self.weights[block]
            return total + jnp.where(weights != 0, weights * function(self.log_times[block]), 0).sum()

        return loops.fori_loop(jnp.int32(0), self.blocks, add, start)
