"""The Weibull law under right censoring: at each shape, the records are failures and an exposure.

So they are read once for each outer node, and not for each inner one too. That is 15 times quicker on 30 records.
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


class _Reduced(NamedTuple):
    """With times in units of ``exp(log_unit)``, the likelihood is ``exp(level) * rate**failures * exp(-rate * exposure)``."""

    log_unit: Array
    level: Array
    failures: Array
    log_exposure: Array


def _reduce(records: Records, shape: Array) -> _Reduced:
    log_of = lambda time, counted: jnp.log(jnp.where(counted, time, 1))
    is_seen = lambda records: (records.units > 0) & (records.time > 0)
    log_times = log_of(records.time, is_seen(records))
    log_unit = jax.lax.stop_gradient(
        jnp.where(is_seen(records).any(), jnp.where(is_seen(records), log_times, -jnp.inf).max(), 0)
    )

    def exposure(rows: Records) -> Array:
        log_time = log_of(rows.time, seen := is_seen(rows))
        clock = jnp.where(seen, rows.units, 0) * jnp.exp(shape * jnp.where(seen, log_time - log_unit, 0))
        if rows.entry is None:
            return clock.sum()
        is_late = seen & (rows.entry > 0)
        log_ratio = jnp.log1p(jnp.where(is_late, rows.time - rows.entry, 0) / jnp.where(is_late, rows.entry, 1))
        return (clock * jnp.where(is_late, -jnp.expm1(-shape * log_ratio), 1)).sum()

    failures, log_product = records.failures.sum(), (records.failures * (log_times - log_unit)).sum()
    level = failures * (jnp.log(shape) - log_unit) + (shape - 1) * log_product
    return _Reduced(log_unit, level, failures, safe_log(sum_over_rows(exposure, records)))


class WeibullPlane(ScalePlane):
    """Under any prior."""

    def log_likelihood_given(self, shape: Array, origin: Array) -> Callable[[Array], Array]:
        reduced = _reduce(self.data, shape)

        def at(offset: Array) -> Array:
            log_rate = -shape * ((origin - reduced.log_unit) + offset)
            return reduced.level + reduced.failures * log_rate - jnp.exp(reduced.log_exposure + log_rate)

        return at


class ConjugateWeibullPlane(ScalePlane):
    """Under a gamma or a flat prior on the rate, the rate times the exposure has one gamma law for all shapes.

    The inner variable is the log of that. With one inner mesh for all sections, the shape is 8 times quicker.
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
        reduced = _reduce(self.data, jnp.ones((), self.data.time.dtype))
        return self.prior.parts["rate"].has_proper_posterior(reduced.failures, jnp.exp(reduced.log_exposure))

    def section(self, v: Array) -> Section:
        log_shape, level = self.shape_at(v)
        shape = jnp.exp(log_shape)
        log_unit, log_likelihood, failures, log_exposure = _reduce(self.data, shape)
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
