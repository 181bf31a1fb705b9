"""The two samplers. Each runs one chain, in coordinates where the posterior is roughly a unit normal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.hmc import hmc

LogDensity = Callable[[Array], Array]


class Settings(NamedTuple):
    """The sizes of a run, which are static."""

    kernel: str
    chains: int
    draws: int
    warmup: int
    target_accept: float
    max_tree_depth: int


class Trace(NamedTuple):
    """For each kept step: the point, the chance of acceptance, and whether the trajectory diverged."""

    points: Array
    acceptance: Array
    diverging: Array


def nuts(key: Array, log_density: LogDensity, start: Array, settings: Settings) -> Trace:
    """NumPyro's No-U-Turn sampler."""
    # NumPyro keeps its state in JAX's default precision, whatever that of the data.
    potential = lambda z: -log_density(z.astype(start.dtype)).astype(z.dtype)
    begin, advance = hmc(potential, algo="NUTS")
    first = begin(
        start.astype(jnp.result_type(float)),
        settings.warmup,
        target_accept_prob=settings.target_accept,
        max_tree_depth=settings.max_tree_depth,
        rng_key=key,
    )

    def step(state: Any, _: None) -> tuple[Any, Trace]:
        state = advance(state)
        return state, Trace(state.z.astype(start.dtype), state.accept_prob.astype(start.dtype), state.diverging)

    trace = jax.lax.scan(step, first, length=settings.warmup + settings.draws)[1]
    return jax.tree.map(lambda x: x[settings.warmup :], trace)


def metropolis(key: Array, log_density: LogDensity, start: Array, settings: Settings) -> Trace:
    """A random walk with normal steps of ``2.4 / sqrt(dimension)``. Every step is kept, moved or not."""
    (size,), steps = start.shape, settings.warmup + settings.draws
    first, second = jax.random.split(key)
    moves = 2.4 / size**0.5 * jax.random.normal(first, (steps, size), start.dtype)

    def step(state: tuple[Array, Array], noise: tuple[Array, Array]) -> tuple[tuple[Array, Array], Trace]:
        (point, height), (move, uniform) = state, noise
        proposed = log_density(point + move)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(proposed - height, 0)))
        point, height = jnp.where(uniform < chance, point + move, point), jnp.where(uniform < chance, proposed, height)
        return (point, height), Trace(point, chance, jnp.asarray(False))

    trace = jax.lax.scan(step, (start, log_density(start)), (moves, jax.random.uniform(second, (steps,), start.dtype)))[
        1
    ]
    return jax.tree.map(lambda x: x[settings.warmup :], trace)
