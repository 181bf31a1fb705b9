"""A table of a law, in the form that the searches for a mode and for a shortest interval take."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._numerics.elementary import by_precision, safe_log
from jaxcensor._numerics.plane.line_table import LineTable
from jaxcensor._numerics.pytree import Pytree


class TabulatedLaw(Pytree):
    """A ``LineTable`` with the methods of a ``LogScaleDistribution`` that ``mode_and_hpd`` uses."""

    table: LineTable

    def normalised(self) -> "TabulatedLaw":
        return self

    def if_sound(self, result: Array) -> Array:
        """NaN in place of a result, if the table missed its precision."""
        return jnp.where(self.table.precision.allows(self.table.error, jnp.ones(())), result, jnp.nan)

    def bounds(self) -> tuple[Array, Array]:
        """The ends of the bulk of the distribution, within which the tabulated density is accurate."""
        far = by_precision(self.table.error, 19.0, 10.0) * jnp.asarray([-1, 1], self.table.error.dtype)
        lower, upper = jax.vmap(jax.lax.stop_gradient(self.table.running).quantile)(far)
        return lower, upper

    def peaks_and_widths(self) -> tuple[Array, Array]:
        points = jax.lax.stop_gradient(self).quantile(jnp.linspace(-3, 3, 9, dtype=self.table.error.dtype))
        return points[1:-1], (points[2:] - points[:-2]) / 2

    def log_prob(self, point: Array) -> Array:
        return safe_log(jnp.maximum(jax.vmap(self.table.running.at)(point.ravel()).density, 0)).reshape(point.shape)

    def quantile(self, log_odds: Array) -> Array:
        is_end = jnp.isinf(log_odds)
        points = jax.vmap(self.table.running.quantile)(jnp.where(is_end, 0, log_odds))
        return jnp.where(is_end, jax.lax.stop_gradient(log_odds), points)
