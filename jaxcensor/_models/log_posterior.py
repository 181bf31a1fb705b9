"""The log-posterior of one dataset on an unconstrained scale: all that samplers and searches need."""

import jax.numpy as jnp
from jax import Array

from jaxcensor._core.data import Data, Stats
from jaxcensor._core.status import Status, flag
from jaxcensor._core.targets import Parameters
from jaxcensor._models.exact_posterior import ExactPosterior
from jaxcensor._models.general_priors import refuse_atoms, resolve_prior
from jaxcensor._models.model import Model, check_model, checked_log_likelihood
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.batching import batch_shape, float_type
from jaxcensor._numerics.pytree import Pytree, subtree


class LogPosterior(Pytree):
    """The fields broadcast, and the methods see one element.

    Attributes:
        exact: The exact posterior, if there is one. It knows whether it is proper, and which moments exist.
    """

    model: Model
    prior: Prior
    data: Data = subtree()
    exact: ExactPosterior | None = None

    @staticmethod
    def of(model: Model, prior: object, data: Data) -> "LogPosterior":
        """The log-posterior of a caller's arguments, or a ``ValueError``."""
        check_model(model)
        refuse_atoms(resolved := resolve_prior(model, prior))
        resolved.check()
        model.check_data(data := model.validate_data(data))
        exact = ExactPosterior(model, resolved, data)
        batch_shape(exact)
        return LogPosterior(model, resolved, data, exact if exact.has_closed_form() else None)

    def at(self, x: Array) -> tuple[Array, Parameters]:
        """The log-density of a point, up to a constant, and the parameters there."""
        params, log_prior = self.prior.at_point(self.model, self.data, x)
        return checked_log_likelihood(self.model, params, self.data) + log_prior, params

    def starts(self) -> Array:
        """Starting points near the peaks, as rows: one from the data, then one for each component of a mixture."""
        return self.prior.starting_points(self.model, self.data).astype(float_type(self))

    def status(self) -> Array:
        """The status that is known before any draw."""
        if self.exact is not None:
            return self.exact.status_of(None)
        valid = self.model.check() & self.prior.check() & self.model.check_data(self.data)
        improper = flag(jnp.logical_not(self.prior.gives_proper_posterior(self.data)), Status.IMPROPER)
        return jnp.where(valid, improper, Status.INVALID.value)

    def stride(self) -> Array | None:
        """The customary step of a random walk for one rate with sufficient statistics, and otherwise None."""
        is_customary = isinstance(self.model, OneRate) and isinstance(self.data, Stats)
        return (self.data.failures + 1) ** -0.5 if is_customary else None
