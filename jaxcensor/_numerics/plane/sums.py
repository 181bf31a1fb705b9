"""The integrals of some functions on one mesh, with their errors.

The first function is a density, and each other is that times a weight. Such a product may fall, and far out rise again
for ever. So each is summed outward from the peak: if it falls below a millionth of the sum before it turns, the sum
stops there. If not, it is *open*.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._numerics.plane.mesh import Mesh, panel_errors, panel_sums, panel_weights
from jaxcensor._numerics.plane.search import VANISHED

_TURNING = math.log(1e-6)
_NEGLIGIBLE = math.log(1e-13)
# What lies beyond an end, for each unit of the last value: so far out, a function falls fast along a sinh map.
BEYOND = 0.05
# In place of that where the function has not yet fallen far enough: so large that the sum misses any tolerance.
_UNSETTLED = 1e4


class Sums(NamedTuple):
    """The integrand and the error of each function, in units of ``exp(log_scale)`` and in each panel's own variable.

    Attributes:
        envelope: The values without their bounded factors.
        errors: The error of each panel, including what may lie beyond the ends.
        beyond: The part of the errors that lies beyond the ends, summed.
        slack: How much the sum depends on just where it stops. No more digits can be asked of it.
        span: The first and the last position that count.
    """

    log_scale: Array
    envelope: Array
    values: Array
    errors: Array
    beyond: Array
    slack: Array
    is_open: Array
    span: Array


class _Ends(NamedTuple):
    """For each function and side: the last node's position, logarithm and factor, and why it is the last."""

    position: Array
    log: Array
    factor: Array
    turned: Array
    is_early: Array  # Whether a weighted function ends before it has fallen far enough.
    is_open: Array


def total(values: Array) -> Array:
    """The integral over all panels."""
    return panel_sums(values).sum(-1)


def sum_up(mesh: Mesh, logs: Array, factors: Array, *, whole: bool = False) -> Sums:
    """The sums of ``exp(logs) * factors``, whose axes are function, panel and node.

    Args:
        whole: Sum all nodes. That is quicker, and a function that turns is then open.
    """
    positions, stretches = mesh.positions(), mesh.stretches()
    fixed, fixed_factors = jax.lax.stop_gradient((logs, factors))
    if whole:
        ends, kept = _whole(mesh, fixed, fixed_factors), fixed != jnp.inf
    else:
        fixed = jnp.where(mesh.used[:, None], fixed, jnp.nan)
        ends = _outward(mesh, fixed, fixed_factors)
        kept = (positions >= ends.position[:, :1, None]) & (positions <= ends.position[:, 1:, None]) & (fixed < jnp.inf)
    top = jnp.where(kept, fixed, -jnp.inf).max((1, 2))
    top = jnp.where(top == -jnp.inf, 0, top)
    envelope = jnp.exp(jnp.where(kept, logs, -jnp.inf) - top[:, None, None]) * stretches
    values = envelope * jnp.where(kept, factors, 0)

    last = jnp.where(ends.log < jnp.inf, jnp.exp(ends.log - top[:, None]) * jnp.abs(ends.factor), 0)
    last = last * jnp.cosh(ends.position)
    beyond = jnp.where(ends.turned, 0, jnp.where(ends.is_early, _UNSETTLED, BEYOND) * last)
    left, right = ends.position[:, :1], ends.position[:, 1:]
    # It is charged to the panel in which the next node lies, so that splitting looks there.
    in_left = ((mesh.starts < left) & (left <= mesh.ends)) | ((left <= mesh.starts[0]) & (mesh.starts == left))
    in_right = ((mesh.starts <= right) & (right < mesh.ends)) | ((right >= mesh.ends[-1]) & (mesh.ends == right))
    errors = (
        panel_errors(jax.lax.stop_gradient(values)) + beyond[:, :1] * in_left + beyond[:, 1:] * (in_right & mesh.used)
    )
    slack = jnp.where(ends.turned, last, 0).sum(-1)
    # A function that is no number at the very peak has no sum, and not one of 0.
    unknown = jnp.where(jnp.isnan(ends.log).any(-1), jnp.nan, 0).astype(top.dtype)
    log_scale, errors = top + jnp.log(mesh.scale) + unknown, errors + unknown[:, None]
    return Sums(log_scale, envelope, values, errors, beyond.sum(-1), slack, ends.is_open.any(-1), ends.position)


def _whole(mesh: Mesh, logs: Array, factors: Array) -> _Ends:
    at = lambda values, inset: jnp.stack([values[:, 0, inset], values[:, -1, -1 - inset]], -1)
    log, position = at(logs, 0), jnp.broadcast_to(jnp.stack([mesh.starts[0], mesh.ends[-1]]), (len(logs), 2))
    top = logs.max((1, 2))[:, None]
    is_open = (top == jnp.inf) | ((log > at(logs, 1)) & (log > top + _TURNING))
    never = jnp.zeros_like(is_open)
    return _Ends(position, log, at(factors, 0), never, never, is_open)


def _outward(mesh: Mesh, logs: Array, factors: Array) -> _Ends:
    positions = mesh.positions()
    top = jnp.where(logs[0] < jnp.inf, logs[0], -jnp.inf)
    guard = jnp.stack([mesh.starts[0], mesh.ends[-1]]) if mesh.guard is None else mesh.guard
    # The bulk is where the density counts. Far out, rounding may give it any value, and that is no part of the bulk.
    is_guarded = (positions >= guard[0]) & (positions <= guard[1])
    height = jnp.where(is_guarded | (jnp.abs(positions) < 2), top, -jnp.inf).max()
    gone = ~is_guarded & ~(logs[0] >= height - VANISHED)
    first, last = (jnp.where(gone & (side * positions > 0), side * positions, jnp.inf).min() for side in (-1, 1))
    in_bulk = (top > height + _TURNING) & (-positions < first) & (positions < last)
    bulk = jnp.stack([jnp.where(in_bulk, side * positions, 0).max() for side in (-1, 1)])
    counted = jnp.where(in_bulk & (logs < jnp.inf), logs, -jnp.inf)
    weights = panel_weights(logs) * mesh.stretches() * jnp.minimum(mesh.scale, 2)
    log_sum = jax.nn.logsumexp(counted, (1, 2), weights)[:, None, None]

    def both_ways(values: Array) -> Array:
        """Each node once, from the right to the left and from the left to the right."""
        line = jnp.concatenate([values[..., :1, 0], values[..., 1:].reshape(*values.shape[:-2], -1)], -1)
        return jnp.stack([line[..., ::-1], line], -2)

    sides = np.array([[-1], [1]], logs.dtype)
    distances, logs, factors = both_ways(positions) * sides, both_ways(logs), both_ways(factors)
    vanished = jnp.stack([first, last])[:, None]
    # Where the density had all but vanished already, a 0 is an underflow and no end of its support.
    logs = jnp.where((logs == -jnp.inf) & (distances > vanished), jnp.nan, logs)
    nothing = jnp.full_like(logs[..., :1], jnp.nan)
    before, after = jnp.concatenate([nothing, logs[..., :-1]], -1), jnp.concatenate([logs[..., 1:], nothing], -1)
    is_weighted = (np.arange(len(logs)) > 0)[:, None, None]
    is_low = is_weighted & (distances > bulk[:, None]) & (logs < log_sum + _TURNING)
    turned = is_low & (after > logs)
    faded = jnp.where(is_weighted, is_low & (logs < log_sum + _NEGLIGIBLE), distances >= vanished)
    stops = (distances >= jnp.where(distances <= 0, distances, -jnp.inf).max(-1, keepdims=True)) & (
        turned | faded | ~(after < jnp.inf) | ~(logs < jnp.inf)
    )
    is_last = jnp.argmax(stops, -1, keepdims=True) == np.arange(logs.shape[-1])
    pick = lambda values: jnp.where(is_last, values, 0).sum(-1)
    log, fall = pick(logs), pick(before - logs)
    # One that is still falling where it becomes infinite is open only if two more such steps would leave it high.
    is_high = log - 2 * jnp.fmax(fall, 0) > log_sum[..., 0] + _TURNING
    is_open = (log == jnp.inf) | (is_high & ((fall < 1e-6) | (pick(after) == jnp.inf)))
    is_early = (log > log_sum[..., 0] + _TURNING) & is_weighted[..., 0]
    # The density alone never turns, and XLA would take seconds to fold that constant.
    has_turned = (is_last & turned).any(-1) if len(logs) > 1 else jnp.zeros_like(is_open)
    return _Ends(pick(distances) * sides[:, 0], log, pick(factors), has_turned, is_early, is_open)
