"""The plane of any model, in the coordinates of its prior."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.data import Data
from jaxcensor._core.targets import Parameters
from jaxcensor._models.axis import Axis, unless_overflowed
from jaxcensor._models.independent import Independent
from jaxcensor._models.model import Model, checked_log_likelihood
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.parameters import domains_of
from jaxcensor._models.parametric.model import Parametric
from jaxcensor._models.prior import Prior
from jaxcensor._models.quadrature.parameter_plane import ParameterPlane
from jaxcensor._models.records import sum_over_rows
from jaxcensor._models.restated import Restated
from jaxcensor._numerics.batching import float_type
from jaxcensor._numerics.plane.table import Section
from jaxcensor._numerics.pytree import subtree

# Targets must be monotone in the inner variable. If trials of the law leave a choice, these parameters are preferred.
_INNER_NAMES = ("scale", "rate", "mu", "loc", "location")


class GeneralPlane(ParameterPlane):
    """A section's place is the outer variable itself. ``guesses`` holds starting points for both variables."""

    guesses: Any = subtree(default=None)

    @classmethod
    def of(cls, model: Model, prior: Prior, data: Data) -> "GeneralPlane":
        """The plane under a prior that ``resolve_prior`` has given."""
        plane = cls(model, Independent({"rate": prior}) if isinstance(prior, RatePrior) else prior, data)
        return plane.replace(guesses=GeneralPlane._guess(jax.lax.stop_gradient(plane)))

    @property
    def is_line(self) -> bool:
        return len(self.model.parameters) == 1

    @property
    def outer_name(self) -> str:
        if isinstance(self.prior, Restated):
            return self.prior.kept
        ordering = getattr(self.model, "_ordering_parameters", ())
        return min(self.model.parameters, key=lambda name: (name in ordering, name in _INNER_NAMES))

    def _axes(self) -> dict[str, Axis]:
        if isinstance(self.prior, Independent):
            return self.prior.axes(self.model)
        return {name: Axis(domain) for name, domain in domains_of(self.model).items()}

    def _guess(self) -> tuple[Array, Array]:
        model, prior, data = self.model, self.prior, self.data
        guess = prior.guess(model, data) if isinstance(prior, Independent) else model.first_guess(data, prior)
        pairs = zip(self._axes().items(), guess, strict=True)
        starts = {name: axis.starts(own.astype(float_type(self))) for (name, axis), own in pairs}
        outer = starts.pop(self.outer_name)
        return outer, next(iter(starts.values()), outer)

    def starts(self) -> Array:
        return self.guesses[0]

    def _point(self, v: Array, x: Array) -> tuple[Parameters, Array]:
        """The parameters, and the log of the prior's density."""
        values, log_prior = {}, jnp.zeros_like(v)
        for name, axis in self._axes().items():
            z, log = axis.at(v if name == self.outer_name else x)
            values[name], log_prior = axis.value(z), log_prior + log
        if isinstance(self.prior, Independent):
            return self.prior.params_of(values), log_prior
        return values, log_prior + checks.returned("the prior's log-density", self.prior.log_joint(values))

    def params(self, place: Array, x: Array) -> Parameters:
        return self._point(place, x)[0]

    def _log_posterior(self, v: Array, x: Array) -> Array:
        params, log_prior = self._point(v, x)
        of_data = lambda data: checked_log_likelihood(self.model, params, data)
        is_sum = type(self.model).log_likelihood is Parametric.log_likelihood
        log = log_prior + (sum_over_rows(of_data, self.data) if is_sum else of_data(self.data))
        distance = jnp.maximum(jnp.abs(v - self.guesses[0][0]), 0 if self.is_line else jnp.abs(x - self.guesses[1][0]))
        return unless_overflowed(jnp.where(log_prior == -jnp.inf, log_prior, log), distance).astype(v.dtype)

    def section(self, v: Array) -> Section:
        if self.is_line:
            return Section(self._log_posterior(v, v), v)
        return Section(jnp.zeros_like(v), v, jax.vmap(lambda x: self._log_posterior(v, x)), self.guesses[1])
