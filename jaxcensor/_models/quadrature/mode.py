"""The mode of the density of the parameters themselves, which is not the peak of the plane."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.targets import Parameters
from jaxcensor._models.model import checked_log_likelihood
from jaxcensor._models.quadrature.parameter_plane import ParameterPlane
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.maximize import find_peak, inverse_curvature
from jaxcensor._numerics.plane.table import peak_at


def joint_mode(plane: ParameterPlane) -> Parameters:
    """The highest mode found by climbing from the plane's peaks; NaN if the density rises for ever from them."""
    fixed, size = jax.lax.stop_gradient(plane), len(plane.model.parameters)
    peaks = jax.vmap(lambda summit: peak_at(fixed, summit))(fixed.summits())
    inner = peaks.inner or peaks.outer
    starts = jnp.stack([peaks.outer.point, inner.point], -1)[:, :size]
    # In widths of the peak, one step of a difference suits every posterior.
    widths = jnp.stack([peaks.outer.width, inner.width], -1)[:, :size]

    def climb(start: Array, width: Array) -> tuple[Array, Array]:
        height = lambda offset: _height(fixed, start + width * offset)
        top = find_peak(height, jnp.zeros_like(start)).point
        value, slope = jax.value_and_grad(height)(top)
        # On a bound the density levels off, with no curvature.
        is_top = jnp.abs(slope).max() < by_precision(top, 1e-5, 3e-2)
        return start + width * top, jnp.where(is_top & jnp.isfinite(value), value, -jnp.inf)

    points, heights = jax.vmap(climb)(starts, widths)
    point = points[jnp.argmax(heights)]

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        return -(inverse_curvature(jax.jacobian(linear)(jnp.zeros_like(right))) * right).sum(-1)

    point = jax.lax.custom_root(jax.grad(lambda point: _height(plane, point)), point, lambda _, x: x, solve_linear)
    return jax.tree.map(lambda x: jnp.where(heights.max() > -jnp.inf, x, jnp.nan), _params(plane, point))


def _params(plane: ParameterPlane, point: Array) -> Parameters:
    return plane.params(plane.section(point[0]).place, point[-1])


def _height(plane: ParameterPlane, point: Array) -> Array:
    params = _params(plane, point)
    return checked_log_likelihood(plane.model, params, plane.data) + plane.prior.log_joint(params)
