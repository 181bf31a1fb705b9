"""What the data come from: fixed parameters, or parameters drawn from a proper prior. Methods act on one element."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, xlogy

from jaxcensor._analyses.risk.outcomes import Outcome
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Stats
from jaxcensor._core.tails import BOUNDED_TAIL, Tails
from jaxcensor._models.exact_posterior import ExactPosterior, before_data
from jaxcensor._models.rate_model import Coordinate, RateJoint, RateModel
from jaxcensor._numerics.gamma_function import log_gamma_width
from jaxcensor._numerics.pytree import Pytree


class Truth(Pytree, abc.ABC):
    """The parameters or the prior that data come from. ``source`` is what ``simulate`` draws from."""

    source: Any

    @abc.abstractmethod
    def log_weight(self, model: RateModel, outcome: Outcome, log_exposure: Array) -> Array:
        """The log of the joint density of the log exposure and one order of the failures.

        That density is ``evidence * exposure**events / Gamma(events)``, or with no event the evidence alone.
        """

    @abc.abstractmethod
    def rounding(self, events: Array, log_exposure: Array) -> Array:
        """The size of the terms that cancel in ``log_weight``."""

    @abc.abstractmethod
    def peaks_and_widths(self, model: RateModel) -> tuple[Array, Array]:
        """Vectors of likely logs of the total rate, one for each peak, and of their widths."""

    @abc.abstractmethod
    def tails(self, model: RateModel) -> Tails:
        """How the density of the log of the total rate falls."""

    @abc.abstractmethod
    def least_rate(self, model: RateModel) -> Array:
        """The lower end of the total rate."""

    def allows(self, model: RateModel, outcome: Outcome) -> Valid:
        """Whether these counts can occur."""
        return True


class FixedTruth(Truth):
    """One value of the parameters."""

    def log_weight(self, model: RateModel, outcome: Outcome, log_exposure: Array) -> Array:
        hazards, count = model.hazards(self.source.values), jnp.where(outcome.events == 0, 1, outcome.events)
        z = log_exposure + jnp.log(hazards.sum()) - jnp.log(count)
        gamma = jnp.where(outcome.events == 0, -jnp.exp(z), count * (z - jnp.expm1(z)) - log_gamma_width(count))
        return gamma + xlogy(outcome.counts, jnp.where(hazards > 0, hazards / hazards.sum(), 1)).sum()

    def rounding(self, events: Array, log_exposure: Array) -> Array:
        return jnp.zeros_like(events)

    def peaks_and_widths(self, model: RateModel) -> tuple[Array, Array]:
        log_rate = jnp.log(self.least_rate(model))[None]
        return log_rate, jnp.zeros_like(log_rate)

    def tails(self, model: RateModel) -> Tails:
        return BOUNDED_TAIL, BOUNDED_TAIL

    def least_rate(self, model: RateModel) -> Array:
        return model.hazards(self.source.values).sum()

    def allows(self, model: RateModel, outcome: Outcome) -> Valid:
        return ((model.hazards(self.source.values) > 0) | (outcome.counts == 0)).all()


class PriorTruth(Truth):
    """Each test has parameters of its own, from a proper prior."""

    def given(self, model: RateModel, stats: Stats) -> RateJoint:
        """The law of the parameters, given the data."""
        return ExactPosterior(model, self.source, model.validate_data(stats)).joint()

    def log_weight(self, model: RateModel, outcome: Outcome, log_exposure: Array) -> Array:
        evidence = self.given(model, outcome.stats(model, jnp.exp(log_exposure))).log_evidence()
        return evidence + outcome.events * log_exposure - gammaln(jnp.where(outcome.events == 0, 1, outcome.events))

    def rounding(self, events: Array, log_exposure: Array) -> Array:
        return events * (jnp.abs(log_exposure) + 2 * jnp.log1p(events))

    def peaks_and_widths(self, model: RateModel) -> tuple[Array, Array]:
        if model.hazard_count > 1:
            # Such a prior has one peak, and to climb to it from afar costs less than the law of its total.
            zero = jnp.zeros(1, jax.tree.leaves(self.source)[0].dtype)
            return zero, zero + 1
        return before_data(model, self.source).law(Coordinate("total")).peaks_and_widths()

    def tails(self, model: RateModel) -> Tails:
        return before_data(model, self.source).law(Coordinate("total")).tails()

    def least_rate(self, model: RateModel) -> Array:
        return jnp.exp(before_data(model, self.source).law(Coordinate("total")).bounds()[0])
