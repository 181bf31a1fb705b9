"""The tails of one law at many points, from one mesh.

A law's own ``log_tails`` lays two meshes for each point, to keep its digits however far out the point is. A search
needs only the stated probabilities, but needs them hundreds of times, with derivatives.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._analyses.elicitation.gamma_tails import SummedGamma
from jaxcensor._core.gamma_and_beta import LogGamma
from jaxcensor._core.log_scale import Integrated
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._numerics import panel
from jaxcensor._numerics.adaptive_mesh import directions, lay_mesh, scaled
from jaxcensor._numerics.density import Density
from jaxcensor._numerics.elementary import safe_log

# The mesh is as exact at this probability as in the middle, and holds six digits for four decades beyond it.
_SMALL_TAIL = 1e-4


def quickened(distribution: TargetDistribution) -> TargetDistribution:
    """The same view for its tails alone, which are cheaper but can only be differentiated forward."""
    law = distribution.law
    if isinstance(law, LogGamma) and law.parameters[0].dtype == jnp.float64:
        return distribution.replace(law=SummedGamma(law.density, law.ends))
    if isinstance(law, Integrated) and type(law).log_tails is Integrated.log_tails:
        return distribution.replace(law=_Meshed(law.density, law.ends))
    return distribution


def _integrand(density: Density, offset: Array) -> list[tuple[Array, Any]]:
    return [(density.kernel.log_ratio(density.centre, offset), 1.0)]


class _Meshed(Integrated):
    def log_tails(self, u: Array) -> Array:
        """Under ``vmap`` over ``u``, all but the last panel's worth of work is done once."""
        density, fixed = self.density, jax.lax.stop_gradient(self.density)
        centre, window, moved = fixed.centre, fixed.window(), density.window()
        mesh = lay_mesh(Partial(_integrand, fixed), window, jnp.full(1, _SMALL_TAIL, u.dtype), False)
        ways, point = directions(len(mesh.counts), u.dtype), u - centre

        def mass(start: Array, end: Array) -> Array:
            values = scaled(*_integrand(density, panel.nodes(start, end))[0], mesh.log_scale[0])
            return (end - start) * panel.measure(values)[0]

        def moving(edge: Array) -> Array:
            at_lower, at_upper = edge == window.lower, edge == window.upper
            return jnp.where(at_lower, moved.lower, jnp.where(at_upper, moved.upper, edge))

        def add_panels(index: Array, state: Array) -> Array:
            """The mass on each side, with the panel of the point counted on the inner side; and that panel's end."""
            start, end = map(moving, mesh.edges(slice(None), index))
            laid = index < mesh.counts
            masses, low, high = ways * mass(start, end), jnp.minimum(start, end), jnp.maximum(start, end)
            holds = (low <= point) & (point < high)
            below = (high <= point) | (holds & (ways > 0))
            parts = [(below, masses), (~below, masses), (holds, end), (holds, jnp.ones_like(end))]
            return state + jnp.stack([jnp.where(laid & chosen, x, 0).sum() for chosen, x in parts])

        below, above, end, found = jax.lax.fori_loop(jnp.int32(0), mesh.counts.max(), add_panels, jnp.zeros(4, u.dtype))
        outer = mass(jnp.where(found > 0, point, 0), end)
        sides = jnp.stack([below - outer, above + outer])
        logs = safe_log(jnp.maximum(sides, 0) / (below + above))
        return jnp.where(mesh.finished.all() & ~jnp.isnan(u), logs, jnp.nan)
