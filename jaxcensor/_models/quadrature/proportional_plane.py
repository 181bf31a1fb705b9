"""A law whose hazard is proportional to a parameter with a gamma prior, as Chen's, Burr's and Gompertz's may be.

Given the other parameter, that one has a gamma posterior. So the records are read three times for each outer node, and
not a hundred, and a sweep is 4 times quicker. The form is only guessed from trials, so each section checks it against
the likelihood itself.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.data import Data
from jaxcensor._core.links import Link
from jaxcensor._core.targets import Hazard, Incidence, LifeQuantile, Named, Parameters, Reliability, Target
from jaxcensor._models.independent import Independent
from jaxcensor._models.model import Model
from jaxcensor._models.one_rate.standard_priors import Gamma
from jaxcensor._models.parametric.model import Parametric
from jaxcensor._models.prior import Prior
from jaxcensor._models.quadrature.general_plane import GeneralPlane
from jaxcensor._models.records import log_likelihood_of, sum_over_rows
from jaxcensor._numerics.plane.table import Peak, Quantity, Section
from jaxcensor._numerics.pytree import static

# A section's place: the outer variable, and the log of the multiplier at its peak.
Place = tuple[Array, Array]


def _multiplier(model: Model) -> Any:
    return getattr(model, "_multiplier", None)


class ProportionalPlane(GeneralPlane):
    """The multiplier is the parameter that scales the hazard. The inner variable is its log, centred on its peak."""

    @staticmethod
    def suits(model: Model, prior: Prior, data: Data) -> bool:
        """Whether the posterior seems to be of that kind."""
        if type(model).log_likelihood is not Parametric.log_likelihood or type(prior) is not Independent:
            return False
        return len(prior.parts) == 2 and data.between is None and type(prior.parts.get(_multiplier(model))) is Gamma

    @property
    def is_separable(self) -> bool:
        return True

    @property
    def outer_name(self) -> str:
        return next(name for name in self.model.parameters if name != _multiplier(self.model))

    def params(self, place: Any, x: Array) -> Parameters:
        return self._point(place[0], place[1] + x)[0]

    def section(self, v: Array) -> Section:
        gamma, unit_rate = self.prior.parts[_multiplier(self.model)], self._point(v, jnp.zeros_like(v))[0]
        # With the log-survival for the log-density too, the log-likelihood is minus the exposure.
        clock = lambda time: jax.vmap(lambda one: self.model.log_survival(unit_rate, one))(time)
        exposure = -sum_over_rows(lambda rows: log_likelihood_of(rows, clock, clock), self.data)
        count = gamma.shape + self.data.failures.sum()
        centre, width = jnp.log(count) - jnp.log(gamma.rate + exposure), jax.lax.rsqrt(1 + jax.lax.stop_gradient(count))
        inner = lambda x: count * (x - jnp.expm1(x))
        level, beside = jax.vmap(lambda x: self._log_posterior(v, centre + x))(jnp.stack([0 * width, 2 * width]))
        error = jax.lax.stop_gradient(jnp.abs(beside - level - inner(2 * width)))
        return Section(level, (v, centre), inner, jnp.zeros(1, v.dtype), width, jnp.where(level > -jnp.inf, error, 0))

    def quantity_of(self, target: Target, peak: Peak) -> tuple[Quantity, Link]:
        pointwise, link = super().quantity_of(target, peak)
        if target == Named(_multiplier(self.model)) or type(target) in (Hazard, Incidence, Reliability):
            return _Shifted(pointwise, -1 if type(target) is Reliability else 1), link
        return (_Life(pointwise, self, target) if type(target) is LifeQuantile else pointwise), link


class _Shifted(Quantity):
    """A quantity that moves as the log of the multiplier does, up to its sign."""

    pointwise: Quantity
    sign: int = static()

    def along(self, place: Place) -> Array:
        return self.pointwise.at(place, jnp.zeros_like(place[0]))

    def at(self, middle: Array, x: Array) -> Array:
        return middle + self.sign * x

    def crossing(self, middle: Array, y: Array) -> tuple[Array, Array]:
        return self.sign * (y - middle), jnp.full_like(y, self.sign)


class _Life(Quantity):
    """The log of a life quantile. The cumulative hazard at that life tells the multiplier, with no search."""

    pointwise: Quantity
    plane: ProportionalPlane
    target: Any

    def at(self, place: Place, x: Array) -> Array:
        return self.pointwise.at(place, x)

    def crossing(self, place: Place, y: Array) -> tuple[Array, Array]:
        x = lambda y: jnp.log(jnp.log1p(-self.target.p) / self.plane.log_survival(place, jnp.zeros_like(y), y))
        return jax.jvp(x, (y,), (jnp.ones_like(y),))
