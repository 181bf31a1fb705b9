"""The quantiles and moments of a lifetime law that is known only by its survival and its density."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core.targets import Parameters
from jaxcensor._numerics.density import Density, Kernel
from jaxcensor._numerics.elementary import by_precision

if TYPE_CHECKING:
    from jaxcensor._models.model import Model


def time_at(u: Array) -> Array:
    """``exp(u)``, held within the positive numbers."""
    far = by_precision(u, 700.0, 85.0)
    return jnp.exp(jnp.clip(u, -far, far))


def hazard_excess(model: "Model", params: Parameters, log_survival: Array, u: Array) -> Array:
    """A rising function of the log time ``u`` that is 0 where the log-survival has this value."""
    return jnp.log(model.log_survival(params, time_at(u)) / log_survival)


class _LogLifetime(Kernel):
    model: "Model"
    params: Parameters

    def log_kernel(self, u: Array) -> Array:
        return self.model.log_density(self.params, time_at(u)) + u

    def bounds(self) -> tuple[Any, Any]:
        far = by_precision(next(iter(self.params.values())), 700.0, 85.0)
        return -far, far


def _powers(centre: Array, offset: Array) -> list[tuple[Array, Any]]:
    """The lifetime in units of its peak, and its squared distance from the peak, which cancels little."""
    rise = jnp.maximum(offset, 0)
    return [(offset, 1.0), (2 * rise, jnp.expm1(-jnp.abs(offset)) ** 2)]


def lifetime_moments(model: "Model", params: Parameters) -> dict[str, Array]:
    """The mean and variance of a lifetime. One that still gathers mass at the largest time is infinite."""
    kernel = _LogLifetime(model, params)
    median = model.log_time_at(params, jnp.full_like(next(iter(params.values())), -0.7))
    density = Density.locate(kernel, median)
    logs = density.integrate(Partial(_powers)).log_values
    shift, spread = jnp.expm1(logs[1] - logs[0]), jnp.exp(logs[2] - logs[0])
    unit, reach = jnp.exp(density.centre), density.upper - density.centre
    last = kernel.log_ratio(density.centre, reach)
    mean, variance = unit * (1 + shift), unit**2 * (spread - shift**2)
    negligible = by_precision(unit, -20.0, -7.0)
    return {
        name: jnp.where(
            last + power * reach >= 0, jnp.inf, jnp.where(last + power * reach > negligible, jnp.nan, value)
        )
        for power, (name, value) in enumerate({"mean_life": mean, "life_variance": variance}.items(), 1)
    }
