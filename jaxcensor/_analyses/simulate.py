"""Simulated life tests, drawn directly as sufficient statistics."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses import simulate_laws
from jaxcensor._analyses.simulate_truth import as_source, causes, check_design, is_randomly_censored
from jaxcensor._core.designs import Design
from jaxcensor._core.marginal import as_shape, split_key
from jaxcensor._core.stats import Stats
from jaxcensor._models.model import Model
from jaxcensor._models.prior import Parameters
from jaxcensor._numerics import variates
from jaxcensor._numerics.batching import as_floats, batch_shape, vectorize


def simulate(key: Array, model: Model, truth: Any, design: Design, shape: Any = ()) -> Stats:
    """The statistics of simulated tests, at a cost that is bounded however many units they have.

    Args:
        truth: Parameters such as ``{"rate": 2.5}``, or a proper prior, from which each test draws its own.
        shape: That of the draws. The batch axes of the model, truth and design broadcast, and come after it.

    A gradient holds fixed which units fail. Under tracing, an element with bad input is NaN.

    >>> import jaxcensor as jc
    >>> stats = simulate(jax.random.key(0), jc.Exponential(), {"rate": 2.0}, jc.designs.TypeII(18, 12), (100_000,))
    >>> round(float(stats.exposure.mean()), 1)
    6.0
    """
    return draw(key, model, truth, design, shape)[1]


def draw(key: Array, model: Model, truth: Any, design: Design, shape: Any = ()) -> tuple[Parameters, Stats]:
    """As ``simulate``, with the true parameters of each test."""
    return draw_each(draw_one, key, model, truth, design, shape)


def draw_one(key: Array, model: Any, source: Any, design: Design, shape: tuple[int, ...]) -> tuple[Parameters, Stats]:
    """Parameters and statistics for one model, truth and design, whose leaves are floats."""
    truth_key, test_key, cause_key = jax.random.split(key, 3)
    parameters, hazards = draw_parameters(truth_key, model, source, design, shape)
    rate = hazards.sum(-1)
    if design.time_limit is None:
        count = jnp.asarray(design.failure_range[0], rate.dtype) * model.nu
        ended, exposure = jnp.broadcast_to(count, shape), variates.gamma(test_key, count, shape) / rate
    else:
        ended, exposure = simulate_laws.timed_test(test_key, rate, design.time_limit**model.alpha, design)
    failures = jnp.where(jnp.isnan(rate), jnp.nan, ended)
    if is_randomly_censored(model):
        failures = simulate_laws.split_among_causes(cause_key, failures, hazards)[..., 0]
    elif causes(model) is not None:
        failures = simulate_laws.split_among_causes(cause_key, failures, hazards)
    n = jnp.broadcast_to(design.units, shape)
    return parameters, model._adopt(Stats(failures, exposure, n)).replace(n=n)


def draw_parameters(
    key: Array, model: Model, source: Any, design: Design, shape: tuple[int, ...]
) -> tuple[Parameters, Array]:
    """The true parameters of each test, and the hazards of its causes. They are NaN where an input is bad."""
    valid = source._check() & source._proper() & check_design(model, design)
    parameters = {name: jnp.where(valid, value, jnp.nan) for name, value in source._draw(key, shape).items()}
    if (count := causes(model)) is not None and parameters["rate"].shape != (*shape, count):
        raise ValueError(f"truth must have {count} causes, as the model has")
    return parameters, model.hazards(parameters)


def draw_each(
    one: Callable[..., Any], key: Array, model: Model, truth: Any, design: Design, shape: Any, *sizes: int
) -> Any:
    """Check the inputs, and call ``one`` with its own key for each element of their batch. Draws are the first axes."""
    source = as_source(model, truth)
    check_design(model, design)
    inputs = as_floats((model, source, design))
    return _draw_each(one, split_key(as_key(key), batch_shape(inputs)), inputs, as_shape(shape), sizes)


def as_key(key: Any) -> Array:
    """One typed random key, from a typed or a raw one."""
    is_raw = getattr(key, "dtype", None) == jnp.uint32 and key.ndim == 1
    is_typed = isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0
    if not (is_raw or is_typed):
        raise ValueError(f"key must be one random key, such as jax.random.key(0), got {key!r}")
    return split_key(key, ())


@functools.partial(jax.jit, static_argnums=(0, 3, 4))
def _draw_each(
    one: Callable[..., Any], keys: Array, inputs: Any, shape: tuple[int, ...], sizes: tuple[int, ...]
) -> Any:
    drawn = vectorize(lambda key, inputs: one(key, *inputs, shape, *sizes), keys, inputs)
    axes = range(keys.ndim, keys.ndim + len(shape))
    return jax.tree.map(lambda x: jnp.moveaxis(x, axes, range(len(shape))), drawn)
