"""A posterior as a density on a plane, and any target as a function on that plane."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data
from jaxcensor._core.links import Chance, Exponent, Link, Signed
from jaxcensor._core.targets import (
    Hazard,
    Incidence,
    LifeQuantile,
    Named,
    Parameters,
    Reliability,
    Target,
    is_own_target,
)
from jaxcensor._models.independent import Independent
from jaxcensor._models.model import Model, time_at
from jaxcensor._models.parameters import domains_of
from jaxcensor._models.prior import JointPrior
from jaxcensor._models.rate_model import RateModel
from jaxcensor._numerics.elementary import by_precision, safe_log, where_finite
from jaxcensor._numerics.plane.table import Peak, Plane, Quantity, Section
from jaxcensor._numerics.pytree import static, subtree


def pointwise(function: Callable[[Array], Any], x: Array) -> Any:
    """A function of one scalar, at each element of an array."""
    if not jnp.ndim(x):
        return function(x)
    return jax.tree.map(lambda values: values.reshape(x.shape), jax.vmap(function)(x.ravel()))


def is_life_moment(target: Target) -> bool:
    """Whether a target is the mean or the variance of a lifetime."""
    return isinstance(target, Named) and target.name in ("mean_life", "life_variance")


class ParameterPlane(Plane, abc.ABC):
    """Likelihood times prior. A point is a section's ``place`` and a scalar ``x`` of the inner variable."""

    model: Any
    prior: Any
    data: Data = subtree()

    @property
    @abc.abstractmethod
    def outer_name(self) -> str:
        """The parameter that the outer variable alone sets."""

    @abc.abstractmethod
    def params(self, place: Any, x: Array) -> Parameters:
        """The parameters at a point."""

    @property
    def is_known_proper(self) -> Valid:
        return self.prior.is_proper() if isinstance(self.prior, Independent | JointPrior) else False

    def may_be_proper(self) -> Valid:
        """False where the posterior is known to be improper, before any integral."""
        return self.prior.gives_proper_posterior(self.data)

    def diverges(self, target: Target) -> Valid:
        """Whether a target's moments are known to be infinite."""
        return False

    def log_survival(self, place: Any, x: Array, log_time: Array) -> Array:
        """The log-survival of a lifetime, under the parameters at a point."""
        return self.model.log_survival(self.params(place, x), time_at(log_time))

    def log_hazard(self, place: Any, x: Array, log_time: Array) -> Array:
        """The log-hazard of the log of a lifetime."""
        params, time = self.params(place, x), time_at(log_time)
        return self.model.log_density(params, time) + log_time - self.model.log_survival(params, time)

    def log_time_at(self, place: Any, x: Array, log_survival: Array) -> Array:
        """The inverse of ``log_survival``."""
        return self.model.log_time_at(self.params(place, x), log_survival)

    def quantity_of(self, target: Target, peak: Peak) -> tuple[Quantity, Link]:
        """A target as a quantity on the plane, and the monotone link that maps the quantity to the target."""
        link, is_outer = _usual_link(self.model, target), self.is_line or reads(self.model, target) <= {self.outer_name}
        if link is None:
            link = _link_near(jax.lax.stop_gradient(_Pointwise(self, target, Signed(), False)), peak)
        return _Pointwise(self, target, link, is_outer), link


def _usual_link(model: Model, target: Target) -> Link | None:
    if is_own_target(target):
        return None
    if isinstance(target, Reliability | Incidence) and not isinstance(model, RateModel):
        return Chance(isinstance(target, Incidence))
    is_positive = (
        isinstance(target, Named) and target.name in model.parameters and domains_of(model)[target.name].lower >= 0
    )
    return Exponent() if is_positive or isinstance(target, Hazard | LifeQuantile) or is_life_moment(target) else None


def _link_near(values: "_Pointwise", peak: Peak) -> Link:
    """The link of a target of unknown sign: like a logarithm if it keeps its sign about the peak, and else linear."""
    steps, inner = np.array([0, -3, 3], peak.outer.point.dtype), peak.inner or peak.outer
    along = lambda v: values.at(values.plane.section(v).place, inner.point + inner.width * steps)
    near = jnp.nan_to_num(jax.vmap(along)(peak.outer.point + peak.outer.width * steps), posinf=0, neginf=0)
    unit = jnp.where(
        near.min() * jnp.sign(near.max()) < 0, jnp.ptp(near) / 6, by_precision(near, 1e-60, 1e-8) * jnp.abs(near[0, 0])
    )
    return Signed(jnp.maximum(unit, by_precision(near, 1e-300, 1e-35)))


def value_of(model: Model, target: Target, params: Parameters) -> Array:
    """A target at scalar parameters, unchecked."""
    value = model.evaluate(target, params) if isinstance(model, RateModel) else target.value_at(model, params)
    return checks.returned("a target", value).astype(next(iter(params.values())).dtype)


def reads(model: Model, target: Target) -> set[str]:
    """The parameters that a target is computed from."""
    names, zero = model.parameters, jnp.zeros(())
    traced = jax.make_jaxpr(lambda *values: value_of(model, target, dict(zip(names, values, strict=True))))
    jaxpr = traced(*[zero] * len(names)).jaxpr
    used = {id(variable) for equation in jaxpr.eqns for variable in equation.invars} | set(map(id, jaxpr.outvars))
    return {name for name, variable in zip(names, jaxpr.invars, strict=True) if id(variable) in used}


class _Pointwise(Quantity):
    """A target that is computed at each point. Where it crosses a given value is found by a search."""

    plane: ParameterPlane
    target: Target
    link: Link
    outer: bool = static()

    @property
    def is_outer(self) -> bool:
        return self.outer

    def at(self, place: Any, x: Array) -> Array:
        return pointwise(lambda x: where_finite(Partial(_Pointwise._at, self, place), x), x)

    def _at(self, place: Any, x: Array) -> Array:
        plane, target = self.plane, self.target
        if self.outer:
            place, x = plane.section(x).place, jnp.zeros_like(x)
        if isinstance(self.link, Chance) and isinstance(target, Reliability | Incidence):
            log_survival = plane.log_survival(place, x, jnp.log(jnp.where(target.t == 0, 1, target.t)))
            log_hazard = safe_log(jnp.where(target.t == 0, 0, -log_survival))
            return log_hazard if self.link.failed else -log_hazard
        if type(target) is LifeQuantile:
            return plane.log_time_at(place, x, jnp.log1p(-target.p))
        value = value_of(plane.model, target, plane.params(place, x))
        if type(target) is Hazard:
            log_time = jnp.log(jnp.where(target.t == 0, 1, target.t))
            return jnp.where(
                target.t == 0, safe_log(jax.lax.stop_gradient(value)), plane.log_hazard(place, x, log_time) - log_time
            )
        return self.link.inverse(value) if self.link.is_signed else safe_log(value)


class Transposed(ParameterPlane):
    """A plane with its variables swapped, for a target that is monotone in the outer one alone."""

    base: Any = None

    @staticmethod
    def of(base: ParameterPlane) -> "Transposed":
        """Swap a plane's variables. It must not be separable, as its inner variable would then depend on the data."""
        return Transposed(base.model, base.prior, base.data, base)

    @property
    def outer_name(self) -> str:
        return ""

    @property
    def is_opaque(self) -> bool:
        return bool(self.base.is_opaque)

    @property
    def is_known_proper(self) -> Valid:
        return self.base.is_known_proper

    def starts(self) -> Array:
        return self.base.section(self.base.starts()[0]).starts

    def section(self, v: Array) -> Section:
        def at(x: Array) -> Array:
            section = self.base.section(x)
            return section.level + section.log_density(v[None])[0]

        return Section(jnp.zeros_like(v), v, jax.vmap(at), self.base.starts())

    def params(self, place: Array, x: Array) -> Parameters:
        return self.base.params(self.base.section(x).place, place)
