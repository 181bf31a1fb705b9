"""The plane of a built-in scale family. It works in logarithms throughout, as a few failures allow any scale at all."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.links import Chance, Exponent, Link, Signed
from jaxcensor._core.targets import (
    Incidence,
    LifeQuantile,
    Lifetime,
    Named,
    Parameters,
    Reliability,
    Target,
)
from jaxcensor._models.axis import Axis, unless_overflowed
from jaxcensor._models.independent import Independent
from jaxcensor._models.parameters import POSITIVE, REAL
from jaxcensor._models.parametric.priors import FlatLogScale, LogScalePrior
from jaxcensor._models.parametric.scale_family import LogLocationScale, ScaleFamily
from jaxcensor._models.prior import Prior
from jaxcensor._models.quadrature.parameter_plane import ParameterPlane, is_life_moment
from jaxcensor._models.quadrature.tally import Tally
from jaxcensor._models.records import Records, log_likelihood_of, sum_over_rows, typical_log_time
from jaxcensor._models.restated import Restated
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.plane.table import Peak, Quantity, Section
from jaxcensor._numerics.pytree import static, subtree
from jaxcensor._numerics.tangents import already_known


class Place(NamedTuple):
    """Along a section, the log of the scale is ``intercept + slope * z`` in the squeezed inner variable ``z``."""

    log_shape: Array
    intercept: Array
    slope: Array


class ScalePlane(ParameterPlane):
    """The outer variable sets the shape. The inner one is the log of the scale, or of what the prior is stated on.

    Attributes:
        typical: The mean log time.
        reduced: A summary of the records that makes the likelihood quicker, if there is one.
    """

    typical: Any = None
    reduced: Any = subtree(default=None)

    @classmethod
    def of(cls, law: ScaleFamily, prior: Prior, records: Records) -> "ScalePlane":
        """The plane under a prior that ``resolve_prior`` has given."""
        return cls(law, prior, records, typical_log_time(jax.lax.stop_gradient(records)), cls.reduce(records))

    @staticmethod
    def reduce(records: Records) -> Any:
        """The work on the records that all nodes share."""
        return (
            (Tally.of(records), jnp.log(jnp.where(records.failures != 0, records.time, 1)))
            if records.between is None
            else None
        )

    @property
    def outer_name(self) -> str:
        return "sigma" if "sigma" in self.model.parameters else "shape"

    @property
    def is_opaque(self) -> bool:
        return not isinstance(self.prior, Independent | LogScalePrior)

    @property
    def is_known_proper(self) -> Valid:
        return isinstance(self.prior, FlatLogScale) or super().is_known_proper

    def _names(self) -> tuple[str, str]:
        """The names of the parameters or targets that the outer and the inner variable stand for."""
        if isinstance(self.prior, Restated):
            return self.prior.kept, self.prior.stated
        return self.outer_name, "mu" if self.outer_name == "sigma" else "scale"

    def axes(self) -> tuple[Axis, Axis]:
        """The axes of the outer and the inner variable."""
        if not isinstance(self.prior, Independent):
            return Axis(POSITIVE), Axis(REAL)
        axes, (outer, inner) = self.prior.axes(self.model), self._names()
        return axes[outer], axes[inner]

    def starts(self) -> Array:
        return jax.lax.stop_gradient(self.axes()[0]).starts(jnp.zeros((), self.data.time.dtype))

    def shape_at(self, v: Array) -> tuple[Array, Array]:
        """The log of the shape, and the prior's log-density of the outer variable if that has a prior of its own."""
        if not isinstance(self.prior, Independent):
            return v, jnp.zeros_like(v)
        z, log_prior = (axis := self.axes()[0]).at(v)
        log = jnp.log(axis.value(z)) if axis.domain.lower else z
        return -log if self._names()[0] == "sigma" else log, log_prior

    def section(self, v: Array) -> Section:
        law, prior, axis = self.model, self.prior, self.axes()[1]
        log_shape, level = self.shape_at(v)
        shape, typical = jnp.exp(log_shape), self.typical
        bulk, unit = jax.lax.stop_gradient(law.standard_bulk(shape))
        if isinstance(prior, Independent):
            intercept, slope = law.line_of(prior.target if isinstance(prior, Restated) else Named("scale"), shape)
            place = Place(log_shape, -intercept / slope, 1 / slope)
            guess, unit = jax.lax.stop_gradient(
                (intercept + slope * (typical - bulk), jnp.minimum(jnp.abs(slope) * unit, 1))
            )
        else:
            place, guess = Place(log_shape, typical, jnp.ones_like(v)), -bulk
        log_likelihood = self.log_likelihood_given(log_shape, place.intercept)

        def at(x: Array) -> Array:
            z, log_prior = (
                axis.at(x) if isinstance(prior, Independent) else (x, self._log_prior(log_shape, typical + x))
            )
            return log_prior + log_likelihood(place.slope * z)

        return Section(level, place, jax.vmap(at), jax.lax.stop_gradient(axis).starts(guess), unit)

    def _log_prior(self, log_shape: Array, log_scale: Array) -> Array:
        if isinstance(self.prior, LogScalePrior):
            return self.prior.of_logs(log_shape, log_scale)
        # Where the scale would overflow, the prior of its logarithm is taken to stay as it was.
        far, has_scale = by_precision(log_scale, 600.0, 70.0), "scale" in self.model.parameters
        log_scale = jnp.clip(log_scale, -far, far) if has_scale else log_scale
        log = checks.returned(
            "the prior's log-density", self.prior.log_joint(self.model.params_at(log_shape, log_scale))
        )
        log = unless_overflowed(log, jnp.abs(log_shape))
        return (log + (log_shape + log_scale if has_scale else -log_shape)).astype(log_shape.dtype)

    def log_likelihood_given(self, log_shape: Array, origin: Array) -> Callable[[Array], Array]:
        """The log-likelihood at one shape, as a function of the log of the scale less an origin."""
        arguments = self.model, self.data, jnp.exp(log_shape), origin
        if self.reduced is None:
            return Partial(_log_likelihood, *arguments)

        def at(offset: Array) -> Array:
            value = _tallied_log_likelihood(*jax.lax.stop_gradient((self.reduced, *arguments, offset)))
            return already_known(_log_likelihood, (*arguments, offset), value)

        return at

    def _placed(self, place: Place, x: Array) -> tuple[Array, Array]:
        return jnp.exp(place.log_shape), place.intercept + place.slope * self.axes()[1].squeezed(x)[0]

    def params(self, place: Place, x: Array) -> Parameters:
        return self.model.params_at(place.log_shape, self._placed(place, x)[1])

    def log_survival(self, place: Place, x: Array, log_time: Array) -> Array:
        shape, log_scale = self._placed(place, x)
        return self.model.standard_log_survival(shape, log_time - log_scale)

    def log_hazard(self, place: Place, x: Array, log_time: Array) -> Array:
        shape, log_scale = self._placed(place, x)
        return self.model.standard_log_hazard(shape, log_time - log_scale)

    def log_time_at(self, place: Place, x: Array, log_survival: Array) -> Array:
        shape, log_scale = self._placed(place, x)
        return log_scale + self.model.standard_quantile(shape, log_survival)

    def diverges(self, target: Target) -> Valid:
        """As the shape goes to 0, the data tell ever less of the scale, and a law spreads ever wider about that."""
        prior, (outer, inner) = self.prior, self._names()
        is_life = type(target) in (LifeQuantile, Lifetime) or (isinstance(target, Named) and target.name == "scale")
        is_moment = is_life_moment(target)
        if not isinstance(prior, Independent):
            return (is_life or is_moment) and isinstance(prior, LogScalePrior)
        is_wide = isinstance(self.model, LogLocationScale) and (
            (is_life and inner == "rate") or ((is_moment or type(target) is Lifetime) and inner != "mean_life")
        )
        axis = self.axes()[0]
        return is_wide and not axis.domain.lower and axis.reaches(1 if outer == "sigma" else -1, self.data.time)

    def quantity_of(self, target: Target, peak: Peak) -> tuple[Quantity, Link]:
        law, (outer, inner), name = self.model, self.axes(), target.name if isinstance(target, Named) else None
        if name in ("shape", "sigma") and not outer.domain.lower:
            stated = self._names()[0] if isinstance(self.prior, Independent) else "shape"
            return _OfShape(outer, 1 if name == stated else -1), Exponent()
        if type(target) in (Reliability, Incidence) and isinstance(law, LogLocationScale):
            return _Line(law, target, inner), Chance(
                type(target) is Incidence, law.unit_log_survival, law.unit_quantile
            )
        if type(target) is LifeQuantile or name not in (None, "shape", "sigma"):
            return _Line(law, target, inner), Signed() if name == "mu" else Exponent()
        return super().quantity_of(target, peak)


def _log_likelihood(law: ScaleFamily, records: Records, shape: Array, origin: Array, offset: Array) -> Array:
    z = lambda time: (jnp.log(time) - origin) - offset
    log_density = lambda time: law.standard_log_density(shape, z(time)) - jnp.log(time)
    log_survival = lambda time: law.standard_log_survival(shape, z(time))
    return sum_over_rows(lambda rows: log_likelihood_of(rows, log_density, log_survival), records)


def _tallied_log_likelihood(
    reduced: tuple[Tally, Array], law: ScaleFamily, records: Records, shape: Array, origin: Array, offset: Array
) -> Array:
    (tally, log_times), z = reduced, lambda log_time: (log_time - origin) - offset

    def of_failures(rows: tuple[Array, Array]) -> Array:
        log_times, failures = rows
        return jnp.where(failures != 0, failures * (law.standard_log_density(shape, z(log_times)) - log_times), 0).sum()

    failed = sum_over_rows(of_failures, (log_times, records.failures))
    return tally.sum(lambda log_time: law.standard_log_survival(shape, z(log_time)), failed)


class _OfShape(Quantity):
    """The log of the shape or of sigma, which is the squeezed outer variable up to its sign."""

    axis: Axis
    sign: int = static()

    @property
    def is_outer(self) -> bool:
        return True

    def at(self, place: None, x: Array) -> Array:
        return self.sign * self.axis.squeezed(x)[0]

    def crossing(self, place: None, y: Array) -> tuple[Array, Array]:
        x, slope = self.axis.unsqueezed(self.sign * y)
        return x, self.sign * slope


class _Line(Quantity):
    """A quantity that is a straight line in the log of the scale. Its crossings need no search."""

    law: Any
    target: Any
    axis: Axis

    def along(self, place: Place) -> tuple[Array, Array]:
        shape = jnp.exp(place.log_shape)
        if isinstance(self.target, Reliability | Incidence):
            sign, is_start = -1 if isinstance(self.target, Incidence) else 1, self.target.t == 0
            gap = place.intercept - jnp.log(jnp.where(is_start, 1, self.target.t))
            return sign * jnp.where(is_start, jnp.inf, shape * gap), sign * shape * place.slope
        intercept, slope = self.law.line_of(self.target, shape)
        return intercept + slope * place.intercept, slope * place.slope

    def at(self, line: tuple[Array, Array], x: Array) -> Array:
        return line[0] + line[1] * self.axis.squeezed(x)[0]

    def crossing(self, line: tuple[Array, Array], y: Array) -> tuple[Array, Array]:
        is_finite = jnp.isfinite(line[0])
        x, slope = self.axis.unsqueezed((y - jnp.where(is_finite, line[0], y)) / line[1])
        return jnp.where(is_finite, x, jax.lax.stop_gradient(-line[0] / line[1])), slope / line[1]
