"""The information of a law with no sufficient statistic: the mean square of the score of its log-hazard.

This is the identity of Efron and Johnstone, "Fisher's information in terms of the hazard rate". It holds under any
censoring that does not foresee a failure, once each age is weighted by the chance that a unit is still on test.
"""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core.designs import Design, Progressive, has_least, has_most, removals_of
from jaxcensor._models.model import time_at
from jaxcensor._models.parametric.model import Parametric
from jaxcensor._numerics import loops
from jaxcensor._numerics.density import Density, Kernel
from jaxcensor._numerics.elementary import by_precision, log_failure, safe_log
from jaxcensor._numerics.pytree import Pytree


def log_events(design: Design, log_hazard: Array | None) -> Array:
    """The log of the expected number of failures, from the log of the cumulative hazard at the time limit."""
    least, most = design.failure_range
    if log_hazard is None:
        return jnp.log(most * 1.0)
    n, log_chance = design.units, log_failure(log_hazard)
    if not has_most(design) and not has_least(design):
        return jnp.log(n) + log_chance
    # Below this chance, the count that is not guaranteed is proportional to it.
    floored = jnp.maximum(log_chance, by_precision(log_chance, -100.0, -40.0))
    chance = jnp.exp(floored)
    by_limit = _capped_mean(n, most, chance) if has_most(design) else n * chance
    overtime = least - _capped_mean(n, least, chance) if has_least(design) else 0
    return jnp.log(by_limit + overtime) + jnp.where(least == 0, log_chance - floored, 0)


def _watched(design: Design, cap: Array | int | None, log_survival: Array) -> Array:
    """The chance that a unit is still on test at an age that it lives to, if the test ends at ``cap`` failures."""
    if isinstance(design, Progressive):
        return _not_withdrawn(jax.lax.stop_gradient(design), log_survival)
    if cap is None:
        return jnp.ones_like(log_survival)
    return _at_least(design.units - cap, design.units - 1, jnp.exp(log_survival))


def _at_least(count: Array, n: Array, chance: Array) -> Array:
    """``P(Binomial(n, chance) >= count)``. JAX's own function is enough here, and keeps a second integral out."""
    count, n = jax.lax.stop_gradient((count, n))
    inside, info = (count > 0) & (count <= n), jnp.finfo(chance.dtype)
    a, b = jnp.where(inside, count, 1), jnp.where(inside, n - count + 1, 1)
    return jnp.where(inside, jax.lax.betainc(a, b, jnp.clip(chance, info.tiny, 1 - info.epsneg)), count <= 0)


def _capped_mean(n: Array, cap: Array | int, chance: Array) -> Array:
    """``E min(Binomial(n, chance), cap)``."""
    # Stacked, so that one incomplete beta function is compiled.
    beyond, reached = _at_least(
        jnp.asarray([cap - 1, cap], n.dtype), jnp.stack([n - 1, n]), jnp.stack([chance, chance])
    )
    return n * chance * (1 - beyond) + cap * reached


def _not_withdrawn(design: Progressive, log_survival: Array) -> Array:
    """Let withdrawn units fail unseen. Each failure is then a seen one with the share of the living that is on test."""
    n, removals = design.units, removals_of(design)
    on_test = n - jnp.cumsum(removals + 1) + removals + 1
    log_failed = jnp.log(-jnp.expm1(jnp.minimum(log_survival, -(jnp.finfo(log_survival.dtype).tiny ** 0.5))))

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        failed, stages, total = state
        seen = stages * on_test / (n - failed)
        ways = jax.lax.lgamma(n) - jax.lax.lgamma(failed + 1) - jax.lax.lgamma(n - failed)
        chance = jnp.exp(ways + failed * log_failed + (n - 1 - failed) * log_survival)
        return failed + 1, stages - seen + jnp.pad(seen[:-1], (1, 0)), total + chance * seen.sum()

    first: Any = jnp.zeros_like(n), jnp.zeros_like(removals).at[0].set(1), jnp.zeros_like(log_survival)
    return loops.while_loop(lambda state: state[0] < n, add, first)[2]


class LogLifetime(Pytree, abc.ABC):
    """The law of the log of a lifetime, whose parameters are the vector ``x``."""

    x: Array

    @abc.abstractmethod
    def logs(self, u: Array) -> tuple[Array, Array]:
        """The log-density and the log-survival."""

    @abc.abstractmethod
    def early(self, share: Array) -> Array:
        """A point by which about this share of the units has failed."""


class GammaLifetime(LogLifetime):
    """A gamma lifetime of shape ``nu``, whose one parameter is its rate."""

    nu: Array

    def logs(self, u: Array) -> tuple[Array, Array]:
        y = u + jnp.log(self.x[0])
        scaled = time_at(y)
        return self.nu * y - scaled - jax.lax.lgamma(self.nu), jnp.log(jax.scipy.special.gammaincc(self.nu, scaled))

    def early(self, share: Array) -> Array:
        normal = self.nu + jnp.sqrt(self.nu) * jax.scipy.special.ndtri(share)
        small = (jnp.log(share) + jax.lax.lgamma(self.nu + 1)) / self.nu
        return jnp.maximum(small, safe_log(jnp.maximum(normal, 0))) - jnp.log(self.x[0])


class OwnLifetime(LogLifetime):
    """The lifetime of a ``Parametric`` model."""

    model: Parametric

    def _params(self) -> dict[str, Array]:
        return dict(zip(self.model.parameters, self.x, strict=True))

    def logs(self, u: Array) -> tuple[Array, Array]:
        params, t = self._params(), time_at(u)
        return self.model.log_density(params, t) + u, self.model.log_survival(params, t)

    def early(self, share: Array) -> Array:
        return self.model.log_time_at(self._params(), jnp.log1p(-share))


class _SeenFailure(Kernel):
    """The density of the log age at which a unit is seen to fail."""

    law: LogLifetime
    design: Design
    cap: Array | int | None
    inside: Array

    def reached(self, u: Array) -> tuple[Array, Array]:
        """Whether any unit lives this long, and a point that is safe to differentiate at."""
        gone = jax.lax.stop_gradient(self.law).logs(jax.lax.stop_gradient(u))[1] < by_precision(u, -200.0, -50.0)
        return ~gone, jnp.where(gone, self.inside, u)

    def log_kernel(self, u: Array) -> Array:
        reached, u = self.reached(u)
        log_density, log_survival = self.law.logs(u)
        chance = _watched(self.design, self.cap, log_survival)
        return jnp.where(reached, log_density + safe_log(chance), -jnp.inf)


def _score_products(kernel: _SeenFailure, centre: Array, offset: Array) -> list[tuple[Array, Array | float]]:
    u = kernel.reached(centre + offset)[1]
    scores = jax.jacfwd(lambda x: jnp.subtract(*kernel.law.replace(x=x).logs(u)))(kernel.law.x)
    pairs = zip(*np.triu_indices(len(kernel.law.x)), strict=True)
    return [(jnp.zeros_like(offset), scores[..., i] * scores[..., j]) for i, j in pairs]


def integrated_information(law: LogLifetime, design: Design, log_limit: Array | None) -> tuple[Array, Array]:
    """The information as ``exp(log_size) * matrix``, where ``log_limit`` is the log of the design's time limit."""
    (least, most), n = design.failure_range, design.units
    endless = jnp.full((), jnp.inf, law.x.dtype)

    def part(cap: Array | int | None, upper: Array) -> tuple[Array, Array]:
        share = (most if cap is None else cap) / (2 * n)
        start = jax.lax.stop_gradient(jnp.minimum(jax.lax.stop_gradient(law).early(share), upper))
        kernel = _SeenFailure(law, design, cap, start)
        density = Density.locate(kernel, start, -endless, upper)
        integral = density.integrate(Partial(_score_products, kernel))
        entries = integral.sums[1:] * jnp.exp(integral.log_scale[1:] - integral.log_scale[0])
        rows, columns = np.triu_indices(size := len(law.x))
        places = np.zeros((size, size), np.int32)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        return jnp.log(n) + kernel.log_kernel(density.centre) + integral.log_scale[0], entries[places]

    if log_limit is None or not has_least(design):
        return part(most if has_most(design) else None, endless if log_limit is None else log_limit)
    # All until the count is reached, and what else is seen before the limit.
    caps = jnp.maximum(jnp.asarray([least, most, least], n.dtype), 1)
    sizes, matrices = jax.vmap(part)(caps, jnp.stack([endless, log_limit, log_limit]))
    weights = jnp.exp(sizes - sizes[0]) * jnp.where(least > 0, jnp.asarray([1, 1, -1], sizes.dtype), jnp.arange(3) == 1)
    return sizes[0], (weights[:, None, None] * matrices).sum(0)
