"""The density of a quantity on a separable plane, as a line with nodes of its own.

On the plane, each step toward a quantile sums a running integral for every section. On the line it reads one.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._numerics.elementary import safe_log
from jaxcensor._numerics.plane.mesh import panel_sums, sum_errors
from jaxcensor._numerics.plane.search import Summit
from jaxcensor._numerics.plane.sums import BEYOND
from jaxcensor._numerics.plane.table import Peak, Plane, Quantity, Section, Table
from jaxcensor._numerics.pytree import subtree


class MarginalLine(Plane):
    """At each value of the quantity, the sum over the outer nodes of the density where it crosses that value.

    Attributes:
        places: What the quantity takes for the place of each section.
        log_weights: The level of each section, and the stretch of the mesh there.
    """

    plane: Plane
    table: Table
    quantity: Quantity
    places: Any = subtree()
    log_weights: Array = subtree()

    @staticmethod
    def suits(plane: Plane, quantity: Quantity, peak: Peak) -> bool:
        """Whether all sections share one inner density, and the quantity's crossings have a closed form."""
        if not plane.is_separable or quantity.is_outer:
            return False
        return quantity.crossing(quantity.along(peak.place), peak.outer.point) is not None

    @staticmethod
    def of(plane: Plane, table: Table, quantity: Quantity) -> "MarginalLine":
        """From the table of a fixed rule."""
        log_weights = table.strips.level + jnp.log(table.mesh.stretches()[0] * table.mesh.scale)
        log_weights += jnp.where(table.is_sound > 0, 0, jnp.nan).astype(log_weights.dtype)
        return MarginalLine(plane, table, quantity, jax.vmap(quantity.along)(table.strips.place), log_weights)

    @property
    def is_line(self) -> bool:
        return True

    def section(self, y: Array) -> Section:
        x, slope = jax.vmap(self.quantity.crossing, (0, None))(self.places, y)  # type: ignore[misc]
        inner: Any = self.plane.section(self.table.peak.outer.point).log_density
        # No section is higher than its own peak, so this bound needs no pass over the terms.
        top = jax.lax.stop_gradient(self.log_weights.max() + inner(self.table.peak.inner.point))  # type: ignore[union-attr]
        terms = jnp.exp(self.log_weights + inner(x) - top) * jnp.abs(slope)
        density, fixed = panel_sums(terms), jax.lax.stop_gradient(terms)
        error = sum_errors(fixed) + BEYOND * (fixed[0] + fixed[-1]) + panel_sums(fixed * self.table.strips.error)
        return Section(top + safe_log(density), y, error=jnp.where(density > 0, error / panel_sums(fixed), 0))

    def starts(self) -> Array:
        return self.summits().point

    def summits(self) -> Summit:
        """The peak from the quantity's mean and variance, as if each section were normal. That needs no search."""
        inner: Any = self.table.peak.inner
        along = lambda x: jax.vmap(self.quantity.at, (0, None))(self.places, x)
        middles, shares = along(inner.point), jnp.exp(self.log_weights - self.log_weights.max())
        mean = lambda values: panel_sums(shares * values) / panel_sums(shares)
        centre = mean(middles)
        width = jnp.sqrt(mean((middles - centre) ** 2 + (along(inner.point + inner.width) - middles) ** 2))
        return Summit(centre[None], width[None], self.section(centre).level[None])
