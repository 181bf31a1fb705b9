"""One rate, from records that have no sufficient statistic: intervals, or a censored generalised gamma."""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.mixtures import Atoms, Mixed, reweigh
from jaxcensor._core.tails import Tail, Tails
from jaxcensor._models.one_rate.mixture_priors import Discrete, Mixture
from jaxcensor._models.one_rate.prior import RatePrior, is_proper_under, log_normaliser, updated
from jaxcensor._models.records import Records, log_likelihood_of, sum_over_rows
from jaxcensor._models.weibull_clock import WeibullClock, log_chance_within
from jaxcensor._numerics.density import Kernel
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.log_survivals import gamma_log_density, gamma_log_survival
from jaxcensor._numerics.pytree import subtree


class RecordsLikelihood(Kernel):
    """The whole likelihood in ``u = log(rate)``, where ``rate * lifetime**alpha`` is gamma with the shape ``nu``.

    ``nu`` is None where it is 1 by the model's very structure.
    """

    alpha: Any
    nu: Any
    records: Records

    def log_kernel(self, u: Array) -> Array:
        # Below this rate the chance of an interval would underflow, and the likelihood is a power of the rate.
        far, longest = by_precision(u, 40, 20) / jnp.minimum(self._shape(), 1), self._latest_times().max()
        least = jax.lax.stop_gradient(-far - self.alpha * jnp.log(jnp.where(longest > 0, longest, 1)))
        held = jnp.maximum(u, least)
        return jax.vmap(self._at)(held.ravel()).reshape(u.shape) + self.failures() * (u - held)

    def _at(self, u: Array) -> Array:
        z = lambda time: jnp.minimum(u + self.alpha * jnp.log(time), by_precision(u, 600, 70))
        log_density = lambda time: gamma_log_density(self._shape(), z(time)) + jnp.log(self.alpha / time)
        log_survival = lambda time: -jnp.exp(z(time)) if self.nu is None else gamma_log_survival(self.nu, z(time))
        return sum_over_rows(lambda rows: log_likelihood_of(rows, log_density, log_survival), self.records)

    def _shape(self) -> Array:
        return jnp.asarray(1 if self.nu is None else self.nu, self.records.time.dtype)

    def _latest_times(self) -> Array:
        records = self.records
        times = records.time if records.upper is None else jnp.where(records.between > 0, records.upper, records.time)
        return jnp.where(records.units > 0, times, 0)

    def failures(self) -> Array:
        """The effective number of failures: near a rate of 0, the likelihood is this power of the rate."""
        return self._shape() * (self.records.units - self.records.survivors).sum()

    def exposure(self, times: Array | None = None) -> Array:
        """The exposure until these times, or else until the latest times that the records allow."""
        times, entry = self._latest_times() if times is None else times, self.records.entry
        return (self.records.units * (times**self.alpha - (0 if entry is None else entry**self.alpha))).sum()

    def tails(self) -> Tails:
        """How the likelihood falls toward a rate of 0, and toward infinity."""
        records, nu = self.records, self._shape()
        alive = jnp.where(records.time > 0, records.units - records.failures, 0).sum()
        late = 0 if records.entry is None else jnp.where(records.entry > 0, records.units, 0).sum()
        power = nu * records.failures.sum() + (nu - 1) * (alive - late)
        return Tail(self.failures()), Tail(-power, self.exposure(records.time), 1.0)


class _OnTheClock(RecordsLikelihood):
    """The likelihood where ``nu`` is 1 and some failures lie in intervals. Only the intervals are read at each rate.

    Attributes:
        exact: The number of failures at known times.
        intervals: The units in each interval, and the log of its length on the clock ``time**alpha``.
    """

    exact: Array
    log_unit: Array
    level: Array
    log_exposure: Array
    intervals: tuple[Array, Array] = subtree()

    def _at(self, u: Array) -> Array:
        log_rate = u + self.log_unit
        within = self._sum(lambda log_length: log_chance_within(log_length + log_rate))
        return self.level + self.exact * log_rate - self._hazard(log_rate) + within

    def log_ratio(self, centre: Array, offset: Array) -> Array:
        """Row by row, since the rounding of a sum over many rows would look like roughness to the integrator."""
        log_rate = centre + self.log_unit

        def change(offset: Array, log_length: Array) -> Array:
            return log_chance_within(log_length + log_rate + offset) - log_chance_within(log_length + log_rate)

        within = jax.vmap(lambda one: self._sum(functools.partial(change, one)))(offset.ravel()).reshape(offset.shape)
        hazard, is_near = self._hazard(log_rate), jnp.abs(offset) < 1
        rise = jnp.where(is_near, hazard * jnp.expm1(offset * is_near), self._hazard(log_rate + offset) - hazard)
        return self.exact * offset - rise + within

    def _hazard(self, log_rate: Array) -> Array:
        return jnp.exp(jnp.minimum(log_rate + self.log_exposure, by_precision(log_rate, 600, 70)))

    def _sum(self, function: Callable[[Array], Array]) -> Array:
        return sum_over_rows(lambda rows: (rows[0] * function(rows[1])).sum(), self.intervals)


def likelihood_of(alpha: Any, nu: Any, records: Records) -> RecordsLikelihood:
    """The likelihood of one dataset, in the form that is quickest to evaluate at many rates."""
    if nu is not None or (clock := WeibullClock.of(records)).intervals is None:
        return RecordsLikelihood(alpha, nu, records)
    shape = jnp.asarray(alpha, clock.log_unit.dtype)
    intervals = clock.intervals.units, clock.intervals.log_lengths(shape)
    return _OnTheClock(alpha, nu, records, clock.failures, shape * clock.log_unit, *clock.at(jnp.log(shape)), intervals)


def has_proper_posterior(prior: RatePrior, likelihood: RecordsLikelihood) -> Array:
    """Whether the posterior is proper."""
    return is_proper_under(prior, jax.lax.stop_gradient(likelihood).tails())


def update(prior: RatePrior, likelihood: RecordsLikelihood) -> tuple[LogScaleDistribution, Array]:
    """The posterior law of ``u``, and the log of the evidence."""
    if isinstance(prior, Discrete):
        weights, log_evidence = reweigh(
            prior.weights / prior.weights.sum(), likelihood.log_kernel(jnp.log(prior.atoms))
        )
        return Atoms(prior.atoms, weights), log_evidence
    if isinstance(prior, Mixture):
        laws, logs = zip(*(update(cast(RatePrior, part), likelihood) for part in prior.components), strict=True)
        weights, log_evidence = reweigh(prior.weights / prior.weights.sum(), jnp.stack(logs))
        return Mixed(laws, weights, prior.weights > 0), log_evidence
    rough = jax.lax.stop_gradient(likelihood)
    law = updated(prior, likelihood, rough.tails(), rough.failures(), rough.exposure())
    return law, law.log_mass() - log_normaliser(prior, rough.failures())
