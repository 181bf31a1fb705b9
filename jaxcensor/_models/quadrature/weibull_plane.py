"""The Weibull law: at each shape, the records reduce to failures, an exposure, and the lengths of any intervals.

So all rows but the intervals are read once for each outer node, and not for each inner one too. That is 3 times quicker
on 30 records.
"""

from collections.abc import Callable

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
from jaxcensor._models.records import sum_over_rows
from jaxcensor._models.restated import Restated
from jaxcensor._models.weibull_clock import Spans, WeibullClock, log_chance_within
from jaxcensor._numerics.elementary import safe_log, softplus
from jaxcensor._numerics.gamma_function import log_gamma_ratio, log_gamma_width
from jaxcensor._numerics.plane.table import Section


class WeibullPlane(ScalePlane):
    """The plane of the Weibull law under any prior."""

    reduce = staticmethod(WeibullClock.of)

    def log_likelihood_given(self, log_shape: Array, origin: Array) -> Callable[[Array], Array]:
        clock, shape = self.reduced, jnp.exp(log_shape)
        level, log_exposure = clock.at(log_shape)

        def at(offset: Array) -> Array:
            log_rate = -shape * ((origin - clock.log_unit) + offset)
            rest = level + clock.failures * log_rate - jnp.exp(log_exposure + log_rate)

            def within(spans: Spans) -> Array:
                return (spans.units * log_chance_within(spans.log_lengths(shape) + log_rate)).sum()

            return rest if clock.intervals is None else rest + sum_over_rows(within, clock.intervals)

        return at


class ConjugateWeibullPlane(WeibullPlane):
    """Under a gamma or a flat prior on the rate, the rate times the exposure has one gamma law for all shapes.

    The inner variable is the log of that product. All sections share one inner mesh, so the evidence is 15 times
    quicker.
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
