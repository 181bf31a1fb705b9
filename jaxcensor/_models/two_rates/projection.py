"""The law of any coordinate of two rates, as an integral across their joint density."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._models.rate_model import Coordinate
from jaxcensor._numerics.density import Density, Kernel, Nested
from jaxcensor._numerics.elementary import log_failure, log_softplus, softplus, softplus_change
from jaxcensor._numerics.pytree import Pytree, static


class JointDensity(Pytree, abc.ABC):
    """A density of ``x = log rate`` and ``u = log(other rate / rate)``, measured from a point near its peak."""

    x: Array
    u: Array

    @abc.abstractmethod
    def log_kernel(self, dx: Array, du: Array) -> Array:
        """The logarithm, elementwise."""

    def log_total_change(self, du: Array) -> Array:
        """The change of ``log(1 + odds)``."""
        linear, rest = softplus_change(self.u, du)
        return jnp.where(linear, du, 0) + rest


class _Slice(Kernel):
    """The joint density along the line on which a coordinate is ``origin + point``."""

    plane: JointDensity
    log_time: Any
    point: Array
    name: str = static()

    def log_kernel(self, u: Array) -> Array:
        plane, point, across = self.plane, self.point + jnp.zeros_like(u), u
        if self.name == "rate":
            return plane.log_kernel(point, across)
        if self.name == "odds":
            return plane.log_kernel(across, point)
        if self.name == "total":
            return plane.log_kernel(point - plane.log_total_change(across), across)
        # Given the log-odds of the incidence, `across` is the log of the cumulative hazard that the other cause adds.
        log_hazard, log_other = jnp.logaddexp(log_softplus(point), across), log_failure(across)
        log_odds = log_other - point
        log_jacobian = across - log_hazard + softplus(-softplus(-point) - jnp.exp(jnp.minimum(across, 80)) - log_other)
        dx = log_hazard - (self.log_time + plane.x) - softplus(log_odds)
        return plane.log_kernel(dx, log_odds - plane.u) + log_jacobian


class _Projection(Nested):
    line: _Slice
    centre: Array
    start: Array

    def origin(self) -> Any:
        return self.centre

    def log_integral(self, point: Array) -> Array:
        return Density.locate(self.line.replace(point=point), self.start).log_mass()


def project(plane: JointDensity, coordinate: Coordinate) -> Density:
    """The density of the log of a coordinate."""
    zero, log_total = jnp.zeros_like(plane.x), plane.x + softplus(plane.u)
    if coordinate.name != "incidence":
        origin = {"rate": plane.x, "odds": plane.u, "total": log_total}[coordinate.name]
        return Density.locate(_Projection(_Slice(plane, None, zero, coordinate.name), origin, zero), origin)
    log_time = jnp.log(coordinate.time)
    log_hazard = jax.lax.stop_gradient(log_total + log_time)
    hazard, log_failed = jnp.exp(jnp.minimum(log_hazard, 80)), log_failure(log_hazard)
    start = log_softplus(hazard + log_failed - softplus(-plane.u))
    kernel = _Projection(_Slice(plane, log_time, zero, "incidence"), zero, start)
    return Density.locate(kernel, log_failed - jnp.logaddexp(plane.u, -hazard))
