"""The expected information of any model and design, as the mean of the observed one over simulated tests."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._models.simulation import Simulator
from jaxcensor._numerics import loops
from jaxcensor._numerics.batching import as_floats, as_key, batch_shape, broadcast_map
from jaxcensor._numerics.devices import DevicePolicy, kernel
from jaxcensor._numerics.pytree import Pytree
from jaxcensor._numerics.tangents import refusing_derivative

Observed = Callable[[Any, Any], Array]
_NO_DERIVATIVE = (
    "a simulated information has no derivative, which would miss the changes in which units fail: leave out key"
)


class MonteCarloInformation(Pytree):
    """A simulated Fisher information, as ``fisher_information`` returns when it is given a key.

    Attributes:
        value: The mean of the observed information over the simulated tests, of shape ``batch + (k, k)`` for ``k``
            parameters.
        mcse: The Monte Carlo standard error of each entry, of the same shape.
    """

    value: Array
    mcse: Array

    def _event_ranks(self) -> list[int]:
        return [2, 2]


def simulated_information(
    observed: Observed, point: Any, simulator: Simulator, key: Array, replicates: int
) -> MonteCarloInformation:
    """The mean of ``observed(point, data)``. All elements of a batch share their random numbers."""
    if (replicates := checks.whole_number("replicates", replicates, 2**31 - 1)) < 2:
        raise ValueError("replicates must be at least 2, for the Monte Carlo error")
    elements = max(math.prod(batch_shape((point, simulator))), 1)
    chunks = -(-replicates // DevicePolicy.current().chunk(8 * max(simulator.units, 1) * elements))
    size = -(-replicates // chunks)
    return refusing_derivative(
        _NO_DERIVATIVE, _simulate(observed, replicates, size, as_floats((point, simulator)), as_key(key))
    )


@kernel(static=3, draws=True)
def _simulate(observed: Observed, replicates: int, size: int, arguments: Any, key: Array) -> MonteCarloInformation:
    def one(point: Any, simulator: Simulator) -> MonteCarloInformation:
        def add(chunk: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            """Pool the means and the sums of squares about them, which cancel nothing."""
            (mean, squares), before = state, chunk * size
            data = simulator.draw(jax.random.fold_in(key, chunk), (size,))[1]
            matrices = jax.vmap(lambda data: observed(point, data))(data)
            counts = (jnp.arange(size, dtype=jnp.int32) < replicates - before)[:, None, None]
            count, before = counts.sum().astype(mean.dtype), before.astype(mean.dtype)
            own = jnp.where(counts, matrices, 0).sum(0) / count
            spread, share = (jnp.where(counts, matrices - own, 0) ** 2).sum(0), count / (before + count)
            return mean + share * (own - mean), squares + spread + before * share * (own - mean) ** 2

        zeros = jnp.zeros_like(point.x * point.x[:, None])
        mean, squares = loops.fori_loop(jnp.int32(0), jnp.int32(-(-replicates // size)), add, (zeros, zeros))
        return MonteCarloInformation(mean, jnp.sqrt(squares / (replicates - 1.0) / replicates))

    return broadcast_map(one, *arguments)
