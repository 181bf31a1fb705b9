"""One cause's lifetime at one set of parameters, in the log of the time, where no scale overflows."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._core.targets import Parameters
from jaxcensor._models.model import time_at
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.parametric.scale_family import ScaleFamily
from jaxcensor._numerics.elementary import by_precision, safe_log
from jaxcensor._numerics.log_survivals import gamma_log_density, gamma_log_survival
from jaxcensor._numerics.pytree import Pytree, subtree


class Component(Pytree, abc.ABC):
    """One cause's law at fixed parameters. The methods take scalars."""

    law: Any

    @abc.abstractmethod
    def params(self) -> Parameters:
        """The law's parameters."""

    @abc.abstractmethod
    def log_survival(self, log_time: Array) -> Array:
        """The log-survival of the cause acting alone."""

    @abc.abstractmethod
    def log_hazard(self, log_time: Array) -> Array:
        """The log-hazard of the log of the lifetime."""

    @abc.abstractmethod
    def _inverse(self, log_survival: Array) -> Array: ...

    def log_time_at(self, log_survival: Array) -> Array:
        """The inverse of ``log_survival``. It is infinite for a cause that spares more units than that for ever."""
        if isinstance(self.law, ScaleFamily | OneRate):
            return self._inverse(log_survival)
        is_spared = self.log_survival(jnp.full_like(log_survival, jnp.inf)) > log_survival
        return jnp.where(is_spared, jnp.inf, self._inverse(log_survival))


def component_of(law: Any, params: Parameters) -> Component:
    """A law at given parameters."""
    return AtRate(law, safe_log(params["rate"])) if isinstance(law, OneRate) else _AtParameters(law, params)


class _AtParameters(Component):
    values: Parameters

    def params(self) -> Parameters:
        return self.values

    def log_survival(self, log_time: Array) -> Array:
        return self.law.log_survival(self.values, time_at(log_time))

    def log_hazard(self, log_time: Array) -> Array:
        if isinstance(self.law, ScaleFamily):
            shape, log_scale = self.law.placed(self.values)
            return self.law.standard_log_hazard(shape, log_time - log_scale)
        return self.law.log_density(self.values, time_at(log_time)) + log_time - self.log_survival(log_time)

    def _inverse(self, log_survival: Array) -> Array:
        return self.law.log_time_at(self.values, log_survival)


class AtRate(Component):
    """A model with one rate, which may be 0."""

    log_rate: Array

    def params(self) -> Parameters:
        return {"rate": jnp.exp(self.log_rate)}

    def _log_clock(self, log_time: Array) -> Array:
        return jnp.minimum(self.log_rate + self.law.alpha * log_time, by_precision(log_time, 600, 70))

    def log_survival(self, log_time: Array) -> Array:
        nu, z = self.law.gamma_shape, self._log_clock(log_time)
        return -jnp.exp(z) if nu is None else gamma_log_survival(nu, z)

    def log_hazard(self, log_time: Array) -> Array:
        nu, z = self.law.gamma_shape, self._log_clock(log_time)
        log = z if nu is None else gamma_log_density(nu, z) - gamma_log_survival(nu, z)
        return log + jnp.log(jnp.asarray(self.law.alpha, z.dtype))

    def _inverse(self, log_survival: Array) -> Array:
        return (
            self.law.log_time_at({"rate": jnp.ones_like(log_survival)}, log_survival) - self.log_rate / self.law.alpha
        )


class OnPlane(Component):
    """A law whose parameters are a point of its posterior's quadrature plane."""

    plane: Any
    place: Any = subtree()
    x: Array

    def params(self) -> Parameters:
        return self.plane.params(self.place, self.x)

    def log_survival(self, log_time: Array) -> Array:
        return self.plane.log_survival(self.place, self.x, log_time)

    def log_hazard(self, log_time: Array) -> Array:
        return self.plane.log_hazard(self.place, self.x, log_time)

    def _inverse(self, log_survival: Array) -> Array:
        return self.plane.log_time_at(self.place, self.x, log_survival)
