"""The maximum-likelihood weights of a mixture over fixed rates, by sequential quadratic programming.

With ``L[i, k]`` the likelihood of unit ``i`` at rate ``k``, minimise ``sum(w) - mean_i log (L w)_i`` over ``w >= 0``.
Its gradient is ``1 - D`` with ``D = mean_i L[i] / (L w)_i``, and the minimum has ``sum(w) = 1`` and ``max(D) = 1``.
``L`` is never stored: each pass rebuilds it in blocks that stay in cache, so memory is linear in the units alone.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from jaxcensor._numerics import loops
from jaxcensor._numerics.caller import standard_promotion

_BLOCK = 512
_MAX_STEPS = 100
# A fleet larger than this is first solved in bins, which leaves two or three passes over the units themselves
# and more than halves the time.
_BINNED_ABOVE = 8192
_FAILURE_BINS, _RATE_BINS = 16, 128

_dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class _Units(NamedTuple):
    """Units in blocks. ``share`` sums to 1; ``peak`` is each unit's greatest log-likelihood on the grid."""

    failures: jax.Array
    exposure: jax.Array
    share: jax.Array
    peak: jax.Array


class Mixing(NamedTuple):
    """The weights, ``max(D) - 1``, the mean log-likelihood of a unit, and the Newton steps taken."""

    weights: jax.Array
    gap: jax.Array
    log_likelihood: jax.Array
    steps: jax.Array


class _Expansion(NamedTuple):
    """Each unit's ``L w``, with ``D`` and the Hessian."""

    density: jax.Array
    ratios: jax.Array
    hessian: jax.Array


def _log_likelihood(rates: jax.Array, failures: jax.Array, exposure: jax.Array) -> jax.Array:
    return jnp.log(rates)[:, None] * failures[None] - rates[:, None] * exposure[None]


def _likelihood(rates: jax.Array, block: _Units) -> jax.Array:
    # Flooring keeps products out of the subnormal range, where a CPU crawls.
    floor = 0.4 * jnp.finfo(rates.dtype).minexp * jnp.log(2).astype(rates.dtype)
    return jnp.exp(jnp.maximum(_log_likelihood(rates, block.failures, block.exposure) - block.peak[None], floor))


def _in_blocks(rates: jax.Array, failures: jax.Array, exposure: jax.Array, count: jax.Array) -> _Units:
    blocks = -(-failures.size // _BLOCK)
    width = -(-failures.size // blocks)
    cut = lambda x: jnp.pad(x, (0, blocks * width - x.size)).reshape(blocks, width)
    failures, exposure = cut(failures), cut(exposure)
    peak = lax.map(lambda block: _log_likelihood(rates, *block).max(0), (failures, exposure))
    return _Units(failures, exposure, cut(count / count.sum()), lax.stop_gradient(peak))


def _expand(rates: jax.Array, units: _Units, weights: jax.Array) -> _Expansion:
    def add(sums: tuple[jax.Array, jax.Array], block: _Units) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        likelihood = _likelihood(rates, block)
        density = _dot(weights, likelihood)
        root = jnp.sqrt(block.share)
        scaled = likelihood * (root / density)[None]
        return (sums[0] + _dot(scaled, root), sums[1] + _dot(scaled, scaled.T)), density

    zero = jnp.zeros_like(weights)
    (ratios, hessian), density = loops.scan(add, (zero, jnp.outer(zero, zero)), units)
    return _Expansion(density, ratios, hessian)


def _scaled(hessian: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The Hessian with a unit diagonal and the ridge that keeps it definite in this precision, and its scale."""
    eps = jnp.finfo(hessian.dtype).eps
    scale = lax.rsqrt(jnp.diagonal(hessian) + eps)
    ridge = 0.01 * eps**0.625 + 16 * eps
    return hessian * jnp.outer(scale, scale) + ridge * jnp.eye(scale.size, dtype=scale.dtype), scale


def _solve_on(free: jax.Array, matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Solve the system of the free rows and columns; the other unknowns are 0."""
    matrix = jnp.where(free[:, None] & free[None], matrix, jnp.eye(free.size, dtype=matrix.dtype))
    return cho_solve((jnp.linalg.cholesky(matrix, symmetrize_input=False), True), jnp.where(free, vector, 0))


def _quadratic_minimum(at: _Expansion, weights: jax.Array, start: jax.Array, tolerance: jax.Array) -> jax.Array:
    """The non-negative minimum of the expansion about ``weights``, by an active-set search from ``start``."""
    matrix, scale = _scaled(at.hessian)
    descent = lambda y: (at.ratios - 1) * scale - _dot(matrix, y - weights / scale)

    def step(state: Any) -> Any:
        y, free, _, count = state
        move = _solve_on(free, matrix, descent(y))
        room = jnp.where(move < 0, y / -move, jnp.inf)
        blocked = room.min() < 1
        leaves = blocked & (room == room.min())
        y = jnp.where(leaves, 0, jnp.maximum(y + jnp.minimum(room.min(), 1) * move, 0))
        pull = descent(y)
        pull = jnp.where(~free & (pull > 0.1 * tolerance * scale), pull, 0)
        enters = ~blocked & (pull > 0) & (jnp.arange(y.size) == pull.argmax())
        return y, (free & ~leaves) | enters, blocked | enters.any(), count + 1

    unfinished = lambda state: state[2] & (state[3] < 4 * weights.size + 20)
    return loops.while_loop(unfinished, step, (start / scale, start > 0, jnp.bool(True), jnp.int32(0)))[0] * scale


def _step_length(change: jax.Array, share: jax.Array, growth: jax.Array) -> jax.Array:
    """How far to go, given each unit's relative change of density, and the change of the total weight."""
    slope = growth - jnp.sum(share * change)
    noise = 16 * jnp.finfo(change.dtype).eps * jnp.sum(share * jnp.abs(change))
    too_long = lambda t: (t * growth - jnp.sum(share * jnp.log1p(t * change)) > 0.01 * t * slope + noise) & (t > 1e-3)
    # Newton's method only doubles a density that has fallen too far, so none may fall by more than three quarters.
    longest = 0.75 / jnp.maximum(-jnp.where(share > 0, change, 0).min(), 0.75)
    return loops.while_loop(too_long, lambda t: t / 2, longest)


def _newton(rates: jax.Array, units: _Units, weights: jax.Array, support: jax.Array, tolerance: jax.Array) -> Mixing:
    def improve(weights: jax.Array, support: jax.Array, at: _Expansion) -> tuple[jax.Array, jax.Array]:
        support = _quadratic_minimum(at, weights, support, tolerance)
        move = support - weights
        change = lax.map(lambda block: _dot(move, _likelihood(rates, block)), units) / at.density
        length = _step_length(jnp.where(units.share > 0, change, 0), units.share, move.sum())
        weights = (1 - length) * weights + length * support
        return weights / weights.sum(), support

    def step(state: tuple[Mixing, jax.Array, jax.Array]) -> tuple[Mixing, jax.Array, jax.Array]:
        (weights, _, _, steps), support, _ = state
        at = _expand(rates, units, weights)
        gap = jnp.maximum(at.ratios.max() - 1, 0)
        going = (gap > tolerance) & (steps < _MAX_STEPS)
        weights, support = loops.cond(
            going, functools.partial(improve, weights, support, at), lambda: (weights, support)
        )
        log_likelihood = jnp.sum(units.share * (jnp.log(at.density) + units.peak))
        return Mixing(weights, gap, log_likelihood, steps + going), support, going

    zero = jnp.zeros_like(weights[0])
    start = Mixing(weights, zero, zero, jnp.int32(0)), support, jnp.bool(True)
    return loops.while_loop(lambda state: state[2], step, start)[0]


def _binned(failures: jax.Array, exposure: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The mean failures, mean exposure and count in each cell of a table of failures by log rate."""

    def cell(x: jax.Array, cells: int) -> jax.Array:
        low, high = x.min(where=count > 0, initial=jnp.inf), x.max(where=count > 0, initial=-jnp.inf)
        return jnp.clip((x - low) / (high - low + 1e-6) * cells, 0, cells - 1).astype(jnp.int32)

    index = cell(jnp.log1p(failures), _FAILURE_BINS) * _RATE_BINS
    index += cell(jnp.log((failures + 0.5) / exposure), _RATE_BINS)
    total = lambda x: jax.ops.segment_sum(x, index, _FAILURE_BINS * _RATE_BINS)
    counts = total(count)
    mean: Callable[[jax.Array], jax.Array] = lambda x: total(count * x) / jnp.where(counts > 0, counts, 1)
    return mean(failures), mean(exposure), counts


@jax.custom_jvp
def mixing_weights(rates: jax.Array, failures: jax.Array, exposure: jax.Array, tolerance: jax.Array) -> Mixing:
    """Fit the weights of ``rates`` until ``max(D) - 1 <= tolerance``. Units with no exposure are left out."""
    count = (exposure > 0).astype(rates.dtype)
    uniform = jnp.full_like(rates, 1 / rates.size)
    weights, support = uniform, jnp.zeros_like(rates)
    if failures.size > _BINNED_ABOVE:
        bins = _in_blocks(rates, *_binned(failures, exposure, count))
        support = _newton(rates, bins, weights, support, jnp.maximum(tolerance, 1e-4)).weights
        # A unit that its bin represents badly must not start with no density at all.
        weights = support + (uniform - support) / failures.size
    return _newton(rates, _in_blocks(rates, failures, exposure, count), weights, support, tolerance)


@mixing_weights.defjvp
@standard_promotion
def _mixing_weights_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[Mixing, Mixing]:
    """Differentiate ``D = 1`` on the support. The log-likelihood is at a maximum, so the weights add nothing to it."""
    fit = mixing_weights(*primals)
    count = (primals[2] > 0).astype(fit.weights.dtype)

    def at_fixed_weights(rates: jax.Array, failures: jax.Array, exposure: jax.Array) -> tuple[jax.Array, ...]:
        units = _in_blocks(rates, failures, exposure, count)
        at = _expand(rates, units, fit.weights)
        return at.ratios, jnp.sum(units.share * (jnp.log(at.density) + units.peak)), at.hessian

    (_, _, hessian), (ratios, log_likelihood, _) = jax.jvp(at_fixed_weights, primals[:3], tangents[:3])
    matrix, scale = _scaled(hessian)
    weights = scale * _solve_on(fit.weights > 0, matrix, scale * ratios)
    no_steps = jnp.zeros_like(fit.steps, jax.dtypes.float0)
    return fit, Mixing(weights, jnp.zeros_like(fit.gap), log_likelihood, no_steps)
