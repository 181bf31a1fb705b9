"""From a model, a prior and data to chains. Each runs in coordinates where the posterior is roughly a unit normal."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import hmc

from jaxcensor._analyses.mcmc.chains import Chains, convergence
from jaxcensor._analyses.mcmc.draws import Draws
from jaxcensor._analyses.mcmc.frames import Frame, Overlay, coordinates_about_peaks
from jaxcensor._core import checks
from jaxcensor._core.data import Data
from jaxcensor._core.status import Status, has_value, nan_where_failed
from jaxcensor._execution.runner import run
from jaxcensor._models.log_posterior import LogPosterior
from jaxcensor._models.model import Model
from jaxcensor._models.parameters import to_vector
from jaxcensor._models.prior import PriorLike
from jaxcensor._numerics import loops
from jaxcensor._numerics.batching import as_floats, batch_shape, for_each, leaf_batch_shapes, split_key
from jaxcensor._numerics.caller import standard_promotion, unchecked
from jaxcensor._numerics.devices import DevicePolicy, is_direct, padded_size

_MOST_R_HAT, _LEAST_ESS_PER_CHAIN, _MOST_DIVERGING = 1.05, 100, 0.01
# Chains that step together, and the rows of data that they may hold between them, on a CPU and on an accelerator.
_CPU_CHUNK, _ACCELERATOR_CHUNK = (128, 2**14), (2**14, 2**24)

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

    uniforms = jax.random.uniform(second, (steps,), start.dtype)
    trace = loops.scan(step, (start, log_density(start)), (moves, uniforms))[1]
    return jax.tree.map(lambda x: x[settings.warmup :], trace)


# Each kernel, with its usual draws and warm-up.
_KERNELS = {"nuts": (nuts, 1000, 250), "metropolis": (metropolis, 10_000, 1000)}


class _Run(NamedTuple):
    status: Array
    rows: Array
    r_hat: Array
    ess: Array
    acceptance: Array
    diverging: Array


@standard_promotion
def mcmc(
    key: Array,
    model: Model,
    prior: PriorLike,
    data: Data = None,
    *,
    kernel: str = "nuts",
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    target_accept: float = 0.8,
    max_tree_depth: int = 8,
) -> Chains:
    """Sample the posterior of each dataset by Markov chain Monte Carlo.

    Use it where ``posterior`` has no exact route, as with three or more parameters. The chains start near the
    posterior's mode, in coordinates that are standardised by the curvature there. A batch of datasets runs in chunks on
    all cores and devices, and compiles once.

    A dataset gets the status ``BAD_MIXING`` if its R-hat is above 1.05, its bulk or tail effective sample size is below
    100 for each chain, or over 1% of its trajectories diverge. The chains visit the mode of each component of a mixture
    prior, but they can all miss any other second mode. A mean or a standard deviation that a heavy tail of the draws
    leaves in doubt is NaN, with the status ``UNKNOWN_TAIL``.

    Args:
        key: A random key.
        model: Any model.
        prior: Any prior that suits the model, except ``Discrete``; a dictionary with a NumPyro distribution or a
            one-rate prior for each parameter; a function that gives the log-density of a dictionary of parameters; or
            None for the model's default.
        data: The data, as ``model.summarize`` gives them. Their batch shape broadcasts with the prior's. With None, the
            prior is sampled.
        kernel: ``"nuts"``, NumPyro's No-U-Turn sampler, or ``"metropolis"``, a random walk. For one rate the walk
            starts at ``failures / exposure`` and steps by ``2.4 / sqrt(failures + 1)`` in the log of the rate.
        chains: How many chains each dataset gets.
        draws: How many draws each chain keeps, at least 8. The default is 1,000 for NUTS and 10,000 for the walk.
        warmup: How many steps each chain discards first. The default is 250 for NUTS and 1,000 for the walk.
        target_accept: The acceptance rate that NUTS adapts to. Raise it for shorter steps and fewer divergences.
        max_tree_depth: A trajectory of NUTS has at most ``2**max_tree_depth`` steps.

    Returns:
        The ``Chains``, whose draws have the shape ``(*batch, chains, draws)``.

    Raises:
        ValueError: If a setting or a concrete argument is invalid, the prior is discrete, or a single posterior is
            known to be improper.

    Example:
        The exact posterior here is ``Gamma(5, 10)``, whose mean is 0.5.

        >>> import jax
        >>> import jaxcensor as jc
        >>> model, prior, data = jc.Exponential(), jc.priors.Gamma(2, 4), jc.Stats(failures=3, exposure=6)
        >>> chains = jc.mcmc(jax.random.key(0), model, prior, data)  # doctest: +SKIP
        >>> jc.Status(int(chains.status)).name, chains.draws["rate"].shape  # doctest: +SKIP
        ('OK', (4, 1000))
        >>> round(float(chains.marginal("rate").mean()), 1)  # doctest: +SKIP
        0.5
    """
    settings = settings_of(kernel, chains, draws, warmup, target_accept, max_tree_depth)
    if not isinstance(key, Array):
        raise ValueError(f"key must be a random key such as jax.random.key(0), got {key!r}")
    log_posterior = as_floats(LogPosterior.of(model, prior, data))
    shape = batch_shape(log_posterior)
    sampling, predicting = (split_key(part, shape) for part in split_key(key, (2,)))
    is_single = shape == () and is_direct(log_posterior)
    if is_single and for_each(LogPosterior.status, log_posterior) == Status.IMPROPER:
        raise ValueError(Status.IMPROPER.advice)
    found = run(
        _sample_one,
        log_posterior,
        sampling,
        at_once=datasets_at_once(settings, log_posterior, math.prod(shape)),
        settings=settings,
    )
    source = Draws(log_posterior.model, log_posterior.exact, predicting, found.status, found.rows)
    return Chains(source, found.r_hat, found.ess, found.acceptance, found.diverging)


def settings_of(
    kernel: str = "nuts",
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    target_accept: float = 0.8,
    max_tree_depth: int = 8,
) -> Settings:
    """The arguments of ``mcmc``, checked."""
    _, usual_draws, usual_warmup = checks.choose("kernel", kernel, _KERNELS)
    checks.fraction("target_accept", target_accept)
    return Settings(
        kernel,
        _count("chains", chains, 1),
        _count("draws", usual_draws if draws is None else draws, 8),
        _count("warmup", usual_warmup if warmup is None else warmup, 0),
        float(target_accept),
        _count("max_tree_depth", max_tree_depth, 1),
    )


def draws_of(log_posterior: LogPosterior, key: Array, settings: Settings) -> Draws:
    """The draws of one dataset."""
    found = _sample_one(log_posterior, key, settings=settings)
    return Draws(log_posterior.model, log_posterior.exact, key, found.status, found.rows)


def _count(name: str, value: Any, least: int) -> int:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def _sample_one(log_posterior: LogPosterior, key: Array, *, settings: Settings) -> _Run:
    log_posterior = jax.lax.stop_gradient(log_posterior)
    height, status = lambda x: log_posterior.at(x)[0], log_posterior.status()
    # NaN ends every trajectory at once, where an improper posterior would hold up its whole chunk.
    guesses = jnp.where(has_value(status), log_posterior.starts(), jnp.nan)
    (peaks, size), (scatter, steps) = guesses.shape, jax.random.split(key)
    starts = jnp.zeros((settings.chains, size), guesses.dtype)
    if settings.kernel == "metropolis" and peaks == 1 and (stride := log_posterior.stride()) is not None:
        frame: Frame | Overlay = Frame(guesses[0], stride * jnp.eye(size, dtype=guesses.dtype))
    else:
        frame = coordinates_about_peaks(height, guesses)
        starts = jax.random.uniform(scatter, starts.shape, starts.dtype, -2, 2)
    log_density = lambda z: frame.log_density(height, z)
    # A plateau has no curvature to tell how far its edges are.
    near = jax.vmap(log_density)(starts) > log_density(jnp.zeros_like(starts[0])) - 20 * size
    chain = lambda key, start: _KERNELS[settings.kernel][0](key, log_density, start, settings)
    chains = lambda: jax.vmap(chain)(jax.random.split(steps, settings.chains), jnp.where(near[:, None], starts, 0))
    trace = unchecked(chains, (log_posterior, key))

    peak_keys = jax.random.split(jax.random.fold_in(key, 2), settings.chains)
    points = jax.vmap(lambda key, steps: frame.draws(height, key, steps))(peak_keys, trace.points)
    rows = jax.vmap(jax.vmap(lambda x: to_vector(log_posterior.model, log_posterior.at(x)[1])))(points)
    r_hats, sizes = jax.vmap(convergence, 2)(rows)
    r_hat, ess, diverging = r_hats.max(), sizes.min(), trace.diverging & has_value(status)
    mixed = (r_hat <= _MOST_R_HAT) & (ess >= _LEAST_ESS_PER_CHAIN * settings.chains)
    mixed = mixed & (diverging.mean() <= _MOST_DIVERGING)
    status = jnp.where(has_value(status) & ~mixed, Status.BAD_MIXING.value, status)
    return nan_where_failed(status, _Run(status, rows, r_hat, ess, trace.acceptance.mean(), diverging))


def datasets_at_once(settings: Settings, batch: Any, total: int) -> int:
    """How many datasets to sample in one chunk.

    The runner's own chunks would be sized by the draws kept, and far too few chains would step together.
    """
    if total == 1:
        return 1
    pairs = zip(jax.tree.leaves(batch), leaf_batch_shapes(batch), strict=True)
    rows = max(math.prod(leaf.shape[len(own) :]) for leaf, own in pairs)
    lanes, numbers = _CPU_CHUNK if DevicePolicy.current().is_cpu else _ACCELERATOR_CHUNK
    filling = max(min(lanes, numbers // max(rows, 1)) // settings.chains, 1)
    return min(filling, padded_size(total))
