"""The tails of a prior for a search that asks for them hundreds of times, with derivatives.

A law's own ``log_tails`` builds two meshes for each point, to keep its digits however far out that is. Here one mesh
serves all points, which fits a log-normal prior three times faster. A gamma law takes its series and continued fraction
instead, three times faster again. JAX's ``gammainc`` is slower than either, and has no second derivative in the shape.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core.gamma_and_beta import LogGamma
from jaxcensor._core.log_scale import Integrated
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._numerics import loops, panel
from jaxcensor._numerics.adaptive_mesh import directions, lay_mesh, scaled
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.density import Density
from jaxcensor._numerics.elementary import safe_log
from jaxcensor._numerics.gamma_function import log_gamma_width

# The mesh is as exact at this probability as in the middle, and holds six digits for four decades beyond it.
_SMALL_TAIL = 1e-4

_BLOCK, _FRACTION_BLOCKS = 12, 4
# The series needs about ten terms for each unit of the root of the shape.
_LARGEST_SHAPE = 1e9


class _GammaSeriesTails(LogGamma):
    """A gamma law whose tails come from a series or a continued fraction. They need float64."""

    def log_tails(self, u: Array) -> Array:
        shape, rate = self.parameters
        usable, offset = (shape < _LARGEST_SHAPE) & jnp.isfinite(u), u + jnp.log(rate / shape)
        log_odds = _log_odds(jnp.where(usable, shape, 1), jnp.where(usable, offset, 0))
        log_odds = jnp.where(usable, log_odds, jnp.where(jnp.isinf(u), jax.lax.stop_gradient(u), jnp.nan))
        return jax.nn.log_sigmoid(jnp.stack([log_odds, -log_odds]))


@jax.custom_jvp
def _log_odds(shape: Array, offset: Array) -> Array:
    """``log P - log Q`` at ``shape * exp(offset)``."""
    return _log_odds_and_slopes(shape, offset)[0]


@_log_odds.defjvp
@standard_promotion
def _log_odds_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    log_odds, by_shape, by_offset = _log_odds_and_slopes(*primals)
    return log_odds, by_shape * tangents[0] + by_offset * tangents[1]


def _log_odds_and_slopes(shape: Array, offset: Array) -> tuple[Array, Array, Array]:
    x, one = shape * jnp.exp(offset), jnp.ones_like(shape)
    far = x > shape + 3 * jnp.sqrt(shape) + 3
    # Each gives its tail over the density of log x, and the derivative of the log of that in the shape at fixed x.
    near_parts, far_parts = _series(shape, jnp.where(far, 0, x)), _fraction(shape, x, far)
    ratio, ratio_slope = (jnp.where(far, a, b) for a, b in zip(far_parts, near_parts, strict=True))
    log_width, width_slope = jax.jvp(log_gamma_width, (shape,), (one,))
    log_tail = shape * (offset - jnp.expm1(offset)) - log_width + jnp.log(ratio)
    rest, sign = -jnp.expm1(log_tail), jnp.where(far, -one, one)
    by_offset = 1 / (ratio * rest)
    by_shape = sign * (offset - width_slope + ratio_slope) / rest + by_offset / shape
    return sign * (log_tail - jnp.log(rest)), by_shape, by_offset


def _series(shape: Array, x: Array) -> tuple[Array, Array]:
    def add_block(state: Any) -> Any:
        last, term, harmonic, total, slope = state
        for j in range(1, _BLOCK + 1):
            inverse = 1 / (last + j)
            term, harmonic = term * x * inverse, harmonic + inverse
            total, slope = total + term, slope - term * harmonic
        return last + _BLOCK, term, harmonic, total, slope

    first = 1 / shape + 0 * x
    start = shape + 0 * x, first, first, first, -(first**2)
    *_, total, slope = loops.while_loop(lambda s: s[1] > 1e-17 * s[3], add_block, start)
    return total, slope / total


def _fraction(shape: Array, x: Array, wanted: Array) -> tuple[Array, Array]:
    """Legendre's fraction from a fixed depth, which three standard deviations above the mean is enough."""

    def climb_block(state: Any) -> Any:
        depth, value, slope = state
        for j in range(_BLOCK):
            n = depth - j
            part = n / value
            value, slope = x + (2 * n - 1) - shape - (n - shape) * part, part - 1 + (n - shape) * part * slope / value
        return depth - _BLOCK, value, slope

    depth = jnp.where(wanted, _BLOCK * _FRACTION_BLOCKS, jnp.zeros_like(x))
    start = depth, jnp.where(wanted, x + 2 * depth + 1 - shape, 1), jnp.zeros_like(x)
    _, value, slope = loops.while_loop(lambda s: s[0] > 0, climb_block, start)
    return 1 / value, -slope / value


def with_fast_tails(distribution: TargetDistribution) -> TargetDistribution:
    """The same distribution for its tails alone, which are cheaper but can only be differentiated forward."""
    law = distribution.law
    if isinstance(law, LogGamma) and law.parameters[0].dtype == jnp.float64:
        return distribution.replace(law=_GammaSeriesTails(law.density, law.ends))
    if isinstance(law, Integrated) and type(law).log_tails is Integrated.log_tails:
        return distribution.replace(law=_OneMeshTails(law.density, law.ends))
    return distribution


def _integrand(density: Density, offset: Array) -> list[tuple[Array, Array | float]]:
    return [(density.kernel.log_ratio(density.centre, offset), 1.0)]


class _OneMeshTails(Integrated):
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

        below, above, end, found = loops.fori_loop(jnp.int32(0), mesh.counts.max(), add_panels, jnp.zeros(4, u.dtype))
        outer = mass(jnp.where(found > 0, point, 0), end)
        sides = jnp.stack([below - outer, above + outer])
        logs = safe_log(jnp.maximum(sides, 0) / (below + above))
        return jnp.where(mesh.finished.all() & ~jnp.isnan(u), logs, jnp.nan)
