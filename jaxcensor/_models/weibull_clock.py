"""Records on the clock ``time**shape``, where the hazard is constant: failures, an exposure, and intervals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._models.records import Records, sum_over_rows
from jaxcensor._numerics.elementary import by_precision, safe_log


class Spans(NamedTuple):
    """Stretches of time, each with a number of units.

    Attributes:
        log_ratios: The log of the end over the start, and ``inf`` for a start of 0. None if all start at 0.
    """

    units: Array
    log_ends: Array
    log_ratios: Array | None

    @staticmethod
    def of(units: Array, start: Array | None, end: Array, unit: Array) -> "Spans":
        """The spans from ``start`` to ``end``, with the ends measured in multiples of ``unit``."""
        is_seen, log_ratios = (units > 0) & (end > 0), None
        if start is not None:
            is_late = is_seen & (start > 0)
            start = jnp.where(is_late, start, 1)
            log_ratios = jnp.where(is_late, jnp.log1p(jnp.where(is_late, end - start, 0) / start), jnp.inf)
        return Spans(jnp.where(is_seen, units, 0), jnp.log(jnp.where(is_seen, end, unit)) - jnp.log(unit), log_ratios)

    def shares(self, shape: Array) -> Array | int:
        """Each span's length on the clock, as a share of the clock's reading at its end."""
        if self.log_ratios is None:
            return 1
        is_late = self.log_ratios < jnp.inf
        return jnp.where(is_late, -jnp.expm1(-shape * jnp.where(is_late, self.log_ratios, 0)), 1)

    def log_lengths(self, shape: Array) -> Array:
        """The log of each span's length on the clock; finite also for padding."""
        return shape * self.log_ends + jnp.log(jnp.where(self.units > 0, self.shares(shape), 1))


class WeibullClock(NamedTuple):
    """One dataset in units of the latest time at which a unit was working, whose logarithm is ``log_unit``.

    Attributes:
        failures: The number of failures at known times.
        log_product: The log of the product of those times.
        working: From each entry to the last time at which the unit was seen working.
        intervals: The intervals in which units failed, if there are any.
    """

    log_unit: Array
    failures: Array
    log_product: Array
    working: Spans
    intervals: Spans | None

    @staticmethod
    def of(records: Records) -> "WeibullClock":
        """Do all the work on the records that does not depend on the shape."""
        is_seen = (records.units > 0) & (records.time > 0)
        latest = jax.lax.stop_gradient(jnp.where(is_seen.any(), jnp.where(is_seen, records.time, 0).max(), 1))
        working = Spans.of(records.units, records.entry, records.time, latest)
        intervals = None if records.between is None else Spans.of(records.between, records.time, records.upper, latest)
        log_product = (records.failures * working.log_ends).sum()
        return WeibullClock(jnp.log(latest), records.failures.sum(), log_product, working, intervals)

    def at(self, log_shape: Array) -> tuple[Array, Array]:
        """The level and the log exposure of the likelihood ``exp(level) * rate**failures * exp(-rate * exposure)``.

        That leaves out the chance of failing within each interval.
        """
        shape = jnp.exp(log_shape)

        def exposure(spans: Spans) -> Array:
            return jnp.dot(jnp.exp(shape * spans.log_ends) * spans.shares(shape), spans.units, precision="highest")

        level = self.failures * (log_shape - self.log_unit) + (shape - 1) * self.log_product
        return level, safe_log(sum_over_rows(exposure, self.working))


def log_chance_within(log_hazard: Array) -> Array:
    """``log(1 - exp(-H))`` from ``log H``. A sum needs no relative precision near 0, and is 7 times quicker without."""
    least = by_precision(log_hazard, -40.0, -18.0)
    held = jnp.maximum(log_hazard, least)
    return jnp.log(-jnp.expm1(-jnp.exp(jnp.minimum(held, 4)))) + jnp.minimum(log_hazard - least, 0)
