"""The Weibull law under right censoring: at each shape, the records are failures and an exposure.

So they are read once for each outer node, and not for each inner one too. That is 3 times quicker on 30 records.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.checks import Valid
from jaxcensor._models.axis import Axis
from jaxcensor._models.one_rate.standard_priors import Gamma
from jaxcensor._models.parameters import REAL
from jaxcensor._models.parametric.priors import FlatLogScale
from jaxcensor._models.prior import Prior
from jaxcensor._models.quadrature.scale_plane import Place, ScalePlane
from jaxcensor._models.records import Records, sum_over_rows
from jaxcensor._models.restated import Restated
from jaxcensor._numerics.elementary import safe_log, softplus
from jaxcensor._numerics.gamma_function import log_gamma_ratio, log_gamma_width
from jaxcensor._numerics.plane.table import Section


class _Clock(NamedTuple):
    """Records in units of the latest time, whose logarithm is ``log_unit``.

    Attributes:
        log_product: That of the times of the failures.
        rows: The units, the log time and, with late entry, the log of the time over the entry, or else ``inf``.
    """

    log_unit: Array
    failures: Array
    log_product: Array
    rows: tuple[Array, Array, Array | None]

    @staticmethod
    def of(records: Records) -> "_Clock":
        is_seen = (records.units > 0) & (records.time > 0)
        latest = jax.lax.stop_gradient(jnp.where(is_seen.any(), jnp.where(is_seen, records.time, 0).max(), 1))
        log_times, spans = jnp.log(jnp.where(is_seen, records.time, latest)) - jnp.log(latest), None
        if records.entry is not None:
            is_late = is_seen & (records.entry > 0)
            entry = jnp.where(is_late, records.entry, 1)
            spans = jnp.where(is_late, jnp.log1p(jnp.where(is_late, records.time - entry, 0) / entry), jnp.inf)
        rows = jnp.where(is_seen, records.units, 0), log_times, spans
        return _Clock(jnp.log(latest), records.failures.sum(), (records.failures * log_times).sum(), rows)

    def at(self, log_shape: Array) -> tuple[Array, Array]:
        """The level and the log exposure of the likelihood ``exp(level) * rate**failures * exp(-rate * exposure)``."""
        shape = jnp.exp(log_shape)

        def exposure(rows: tuple[Array, Array, Array | None]) -> Array:
            units, log_times, spans = rows
            clock = jnp.exp(shape * log_times)
            if spans is not None:
                clock *= jnp.where(spans < jnp.inf, -jnp.expm1(-shape * jnp.where(spans < jnp.inf, spans, 0)), 1)
            return jnp.dot(clock, units, precision="highest")

        level = self.failures * (log_shape - self.log_unit) + (shape - 1) * self.log_product
        return level, safe_log(sum_over_rows(exposure, self.rows))


class WeibullPlane(ScalePlane):
    """Under any prior."""

    reduce = staticmethod(_Clock.of)

    def log_likelihood_given(self, log_shape: Array, origin: Array) -> Callable[[Array], Array]:
        clock, shape = self.reduced, jnp.exp(log_shape)
        level, log_exposure = clock.at(log_shape)

        def at(offset: Array) -> Array:
            log_rate = -shape * ((origin - clock.log_unit) + offset)
            return level + clock.failures * log_rate - jnp.exp(log_exposure + log_rate)

        return at


class ConjugateWeibullPlane(WeibullPlane):
    """Under a gamma or a flat prior on the rate, the rate times the exposure has one gamma law for all shapes.

    The inner variable is the log of that. With one inner mesh for all sections, the mass is 15 times quicker.
    """

    @staticmethod
    def suits(prior: Prior) -> bool:
        """Whether the prior is of that kind."""
        return isinstance(prior, FlatLogScale) or (
            isinstance(prior, Restated) and isinstance(prior.parts.get("rate"), Gamma)
        )

    @property
    def is_separable(self) -> bool:
        return True

    def axes(self) -> tuple[Axis, Axis]:
        return super().axes()[0], Axis(REAL)

    def may_be_proper(self) -> Valid:
        if isinstance(self.prior, FlatLogScale):
            return super().may_be_proper()
        exposure = jnp.exp(self.reduced.at(jnp.zeros_like(self.typical))[1])
        return self.prior.parts["rate"].has_proper_posterior(self.reduced.failures, exposure)

    def section(self, v: Array) -> Section:
        log_shape, level = self.shape_at(v)
        shape = jnp.exp(log_shape)
        (log_unit, failures, *_), (log_likelihood, log_exposure) = self.reduced, self.reduced.at(log_shape)
        if isinstance(self.prior, FlatLogScale):
            count = failures
            level = self.prior.of_logs(log_shape, log_unit) - log_shape - failures * log_exposure
        else:
            gamma = self.prior.parts["rate"]
            count, proper = gamma.shape + failures, gamma.is_proper()
            log_rate = safe_log(gamma.rate) - shape * log_unit
            log_total = jnp.logaddexp(jnp.maximum(log_exposure, -1e30), jnp.maximum(log_rate, -1e30))
            gain = softplus(jnp.where(proper, jnp.maximum(log_exposure, -1e30) - log_rate, 0))
            log_ratio = jnp.where(proper, log_gamma_ratio(jnp.where(proper, gamma.shape, 1), failures), 0)
            level += (
                log_ratio - gamma.shape * jnp.where(proper, gain, log_total + shape * log_unit) - failures * log_total
            )
            log_exposure = log_total
        place = Place(log_shape, log_unit + (log_exposure - jnp.log(count)) / shape, -1 / shape)
        start, unit = jnp.zeros(1, v.dtype), jax.lax.rsqrt(1 + jax.lax.stop_gradient(count))
        return Section(
            level + log_likelihood, place, lambda x: count * (x - jnp.expm1(x)) - log_gamma_width(count), start, unit
        )
