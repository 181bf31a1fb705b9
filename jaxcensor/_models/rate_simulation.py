"""Tests drawn from a rate model: as statistics, at a cost that is bounded in ``n``, or unit by unit.

Time here is on the model's clock. Derivatives hold fixed which units fail, as those of the records themselves do.
Stored sweeps depend on how each key is used.
"""

import functools
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcensor._core import checks
from jaxcensor._core.data import Records, Stats
from jaxcensor._core.designs import (
    Design,
    Progressive,
    has_least,
    has_most,
    has_own_rule,
    observed,
    removals_of,
)
from jaxcensor._core.targets import Parameters
from jaxcensor._core.unknown_causes import censoring_and_loss
from jaxcensor._core.withdrawals import progressive_records
from jaxcensor._numerics import loops, variates
from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.variates import open_uniform

# Up to this many failure times are quicker to draw one by one than through their binary digits.
_MOST_ONE_BY_ONE = 256
# An exponential variate is never this large, so a later bound changes nothing.
_FARTHEST = 64.0
# The fold of the causes' key that says which are lost. No draw is so large as to reach it.
_LOSS = 2**32 - 1

if TYPE_CHECKING:
    from jaxcensor._models.rate_model import RateModel


def is_small(design: Design) -> bool:
    """Whether every test of a batch is known to have few enough failures to draw one by one."""
    if design.time_limit is None:
        return True
    units = checks.on_host(design).units
    return not is_traced(units) and bool(np.all(units <= _MOST_ONE_BY_ONE))


def draw_statistics(
    test_key: Array, cause_key: Array, model: "RateModel", params: Parameters, design: Design, small: bool = False
) -> Stats:
    """One test for each element of the parameters, under a design that stops at a count or a time.

    If it is ``small``, the way to draw a large test is not compiled.
    """
    hazards, (design, loss) = model.hazards(params), censoring_and_loss(design)
    rate = hazards.sum(-1)
    if design.time_limit is None:
        count = jnp.asarray(design.failure_range[0], rate.dtype) * model.nu
        ended, exposure = jnp.broadcast_to(count, rate.shape), variates.gamma(test_key, count, rate.shape) / rate
    else:
        ended, exposure = _timed_test(test_key, rate, design.time_limit**model.alpha, design, small)
    ended = jnp.where(jnp.isnan(rate), jnp.nan, ended)
    counts = ended[..., None] if model.hazard_count == 1 else _split_among_causes(cause_key, ended, hazards)
    stats = model.stats_of(counts, exposure, jnp.broadcast_to(design.units, rate.shape))
    if loss is None:
        return stats
    lost = variates.binomial(jax.random.fold_in(cause_key, _LOSS), counts, loss)
    return stats.replace(failures=counts - lost, unknown=lost.sum(-1))


def draw_records(
    life_key: Array, cause_key: Array, model: "RateModel", params: Parameters, design: Design, units: int
) -> Records:
    """Each unit's record in one test for each element of the parameters."""
    hazards, (design, loss) = model.hazards(params), censoring_and_loss(design)
    rate, shape = hazards.sum(-1, keepdims=True), hazards.shape[:-1]
    if isinstance(design, Progressive) and not has_own_rule(design):
        # The wait for each failure is exponential, at the rate of all units still on test.
        removals = removals_of(design)
        on_test = units - (jnp.cumsum(removals + 1) - removals - 1)
        waits = -jnp.log(open_uniform(life_key, (*shape, len(on_test)), rate.dtype)) / on_test
        clock, ended = progressive_records(jnp.cumsum(waits, -1), removals, units)
        time = (clock / rate) ** (1 / model.alpha)
    else:
        log_clock = variates.log_gamma(life_key, model.nu, (*shape, units), rate.dtype) - jnp.log(rate)
        keys = jax.random.split(jax.random.fold_in(life_key, 2**30), math.prod(shape))
        tests = jax.vmap(functools.partial(observed, design))(keys, jnp.exp(log_clock / model.alpha).reshape(-1, units))
        time, ended = (column.reshape(log_clock.shape) for column in tests)
    edges = jnp.cumsum(hazards, -1)[..., None, :-1]
    hazard = ((open_uniform(cause_key, time.shape, rate.dtype) * rate)[..., None] >= edges).sum(-1)
    if loss is not None:
        hazard = jnp.where(
            open_uniform(jax.random.fold_in(cause_key, _LOSS), time.shape, rate.dtype) < loss, -1, hazard
        )
    return model.records_of(time, ended, hazard)


def _timed_test(
    key: jax.Array, rate: jax.Array, limit: jax.Array, design: Design, small: bool
) -> tuple[jax.Array, jax.Array]:
    """The failures and the exposure of tests with a time limit, one for each element of ``rate``."""
    count_key, sum_key, stop_key = jax.random.split(key, 3)
    n, (least, most) = design.units, design.failure_range
    bound = lax.stop_gradient(rate * limit)
    chance = -jnp.expm1(-bound)
    by_limit = variates.binomial(count_key, n, chance)
    failures, summed = jnp.clip(by_limit, least, most), by_limit
    timed_out, rest = n - by_limit, jnp.zeros_like(rate)
    # No test stops both early and late, so the two share a key.
    if has_most(design):
        early = by_limit >= most
        shares = jnp.stack([jnp.broadcast_to(most, rate.shape), jnp.maximum(by_limit - most + 1, 1)])
        before, after = variates.gamma(stop_key, lax.stop_gradient(shares))
        below, above = chance * before / (before + after), (after + before * jnp.exp(-bound)) / (before + after)
        last_failure = -jnp.where(below < 0.5, jnp.log1p(-below), jnp.log(above))
        bound, summed = jnp.where(early, last_failure, bound), jnp.where(early, most - 1, by_limit)
        timed_out, rest = jnp.where(early, 0, timed_out), jnp.where(early, (n - most + 1) * last_failure, 0)
    if has_least(design):
        late = by_limit < least
        overtime = variates.gamma(stop_key, lax.stop_gradient(jnp.maximum(least - by_limit, 1)))
        timed_out, rest = jnp.where(late, 0, timed_out), jnp.where(late, timed_out * bound + overtime, rest)
    in_mean_lives = lax.stop_gradient(rest + _truncated_sum(sum_key, lax.stop_gradient(summed), bound, small))
    return failures, timed_out * limit + in_mean_lives / jnp.where(in_mean_lives == 0, 1, rate)


def _split_among_causes(key: jax.Array, total: jax.Array, rates: jax.Array) -> jax.Array:
    """Multinomial counts in proportion to the rates, which are the last axis, as a chain of binomial ones."""

    def take(left: jax.Array, cause: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        count = variates.binomial(cause[0], left, cause[1])
        return left - count, count

    rates = jnp.moveaxis(rates, -1, 0)
    remaining = lax.cumsum(rates, reverse=True)
    chances = jnp.where(rates == 0, 0, jnp.minimum(rates / remaining, 1))[:-1]
    last, counts = loops.scan(take, total, (jax.random.split(key, len(chances)), chances))
    return jnp.moveaxis(jnp.concatenate([counts, last[None]]), 0, -1)


def _truncated_sum(key: jax.Array, count: jax.Array, bound: jax.Array, small: bool) -> jax.Array:
    """The sum of ``count`` unit exponential variates, each conditioned to lie below ``bound``."""
    many = count > _MOST_ONE_BY_ONE
    few, chance = jnp.where(many | jnp.isnan(count), 0, count), -jnp.expm1(-bound)
    few_key, many_key = jax.random.split(key)

    def add(index: jax.Array, total: jax.Array) -> jax.Array:
        uniform = open_uniform(few_key, count.shape, count.dtype, index)
        return total - jnp.where(index < few, jnp.log1p(-chance * uniform), 0)

    total = loops.fori_loop(jnp.int32(0), few.max(initial=0).astype(jnp.int32), add, jnp.zeros_like(count))
    if small:
        return total
    return total + _sum_by_digits(many_key, jnp.where(many, count, 0), jnp.where(many, bound, 1))


def _sum_by_digits(key: jax.Array, count: jax.Array, bound: jax.Array) -> jax.Array:
    """The binary digits of a truncated exponential variate are independent, so each digit's sum is binomial.

    What the leading digits leave is a sum of many tiny terms, and a normal variate stands for it. That changes the law
    by a sixteenth as much with each digit, so after a quarter of the mantissa the change is below rounding.
    """
    bound = jnp.minimum(bound, _FARTHEST)
    digits = jnp.finfo(bound.dtype).nmant // 4 + jnp.ceil(jnp.log2(bound.max(initial=1))).astype(jnp.int32)

    def add(index: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        total, worth = state[0], state[1] / 2
        return total + worth * variates.binomial(jax.random.fold_in(key, index), count, jax.nn.sigmoid(-worth)), worth

    needed = jnp.where(count.any(), digits, 0)
    total, worth = loops.fori_loop(jnp.int32(0), needed, add, (jnp.zeros_like(count), bound))
    normal = jax.scipy.special.ndtri(open_uniform(jax.random.fold_in(key, digits), count.shape, count.dtype))
    mean, variance = 1 / 2 - worth / 12 + worth**3 / 720, 1 / 12 - worth**2 / 240
    return total + worth * (count * mean + jnp.sqrt(count * variance) * normal)
