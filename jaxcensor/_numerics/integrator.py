"""The integrator: sums with an error estimate, quantiles from the same mesh, and derivatives of every order.

JAX has no adaptive quadrature, and general ones neither work in logarithms nor invert their running integral.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcensor._numerics import loops, panel
from jaxcensor._numerics.adaptive_mesh import (
    Integrand,
    RayMesh,
    Window,
    directions,
    evaluate,
    lay_mesh,
    scaled,
    tolerance,
)
from jaxcensor._numerics.batching import map_in_chunks
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.pytree import with_leaves
from jaxcensor._numerics.roots import implicit
from jaxcensor._numerics.tangents import moving_leaves

# The most quantiles to find at once. Draws ask for millions.
_LEVELS = 4096
# At a kink the coefficients fall slowly, and those left out add up to this many times the last two.
_KINK = 16


class Integral(NamedTuple):
    """For each function, the integral ``exp(log_scale) * sums`` and its error in the same unit. NaN marks a failure.

    ``quantiles`` are those of the first function. They and ``sums`` are differentiable, on the mesh that was found.
    """

    log_scale: Array
    sums: Array
    errors: Array
    quantiles: Array | None
    steps: Array

    @property
    def log_values(self) -> Array:
        """The logarithms of the integrals."""
        return self.log_scale + jnp.log(self.sums)


class _Panels(NamedTuple):
    """What a derivative needs of a mesh."""

    mesh: RayMesh
    lower: Array
    upper: Array


@functools.partial(jax.jit, static_argnames="quick")
def integrate(integrand: Integrand, window: Window, log_odds: Array | None = None, quick: bool = False) -> Integral:
    """Integrate some functions of one variable over a window, on shared nodes.

    Args:
        integrand: A pytree, whose leaves are the parameters. Given an array of points, it returns a list of
            ``(log, factor)``, one for each function ``exp(log) * factor``.
        log_odds: A vector: the log-odds of the levels at which to read quantiles.
        quick: Give up after the first two panels. That is several times faster, and enough for most posteriors.
    """
    fixed, frame, odds = jax.lax.stop_gradient((integrand, window, log_odds))
    mesh = lay_mesh(fixed, frame, odds, quick)
    converged = mesh.finished.all()
    panels = _Panels(mesh, frame.lower, frame.upper)
    parameters = integrand, window.lower, window.upper, panels
    sums = sum_over(_panel_sums, parameters, mesh.counts.max(), mesh.sums)
    quantiles = None
    if odds is not None:
        quantiles = map_in_chunks(lambda level: _quantile(fixed, mesh, frame.widths[0], level, quick), odds, _LEVELS)
        quantiles = implicit(
            Partial(_tail_excess, parameters, sums[0], log_odds), jnp.where(converged, quantiles, jnp.nan)
        )
    # A product, and not a `where`, so that the derivative of a failure is NaN too.
    return Integral(mesh.log_scale, sums * jnp.where(converged, 1, jnp.nan), _KINK * mesh.errors, quantiles, mesh.steps)


def _quantile(integrand: Integrand, mesh: RayMesh, width: Array, log_odds: Array, quick: bool) -> Array:
    """Count mass from the nearer end of the line, find the panel, and solve inside it."""
    from_right = log_odds > 0
    wanted = mesh.sums[0] * jax.nn.sigmoid(-jnp.abs(log_odds))
    rays, size = mesh.masses.shape
    along = np.arange(rays * size, dtype=np.int32).reshape(rays, size)
    along[::2] = along[::2, ::-1]
    # Both directions are summed before one is chosen, so that all levels share the sums.
    orders = np.stack([along.ravel(), along.ravel()[::-1]])
    masses = mesh.masses.ravel()[orders]
    running = jnp.cumsum(masses, 1) if size > 1 else (np.tri(rays, dtype=masses.dtype) * masses[:, None]).sum(-1)
    order, running = (jnp.where(from_right, both[1], both[0]) for both in (orders, running))
    place = jnp.minimum((running < wanted).sum(dtype=jnp.int32), rays * size - 1)
    ray, index = jnp.divmod(order[place], size)
    start, end = mesh.edges(ray, index)
    values = mesh.values[ray] if quick else scaled(*integrand(panel.nodes(start, end))[0], mesh.log_scale[0])
    outside = jnp.where(place == 0, 0, running[place - 1])
    from_end = from_right == (end > start)
    remaining = jnp.where(from_end, wanted - outside, running[place] - wanted)
    span = jnp.abs(end - start)
    point = start + (end - start) * panel.invert(values, remaining / span, 2 if quick else 5)
    if quick:
        return point
    # The search for the mesh judged from estimates which panels hold a quantile, so the one found is checked.
    scale = jnp.maximum(wanted, width * jnp.where(from_end, values[-1], values[0]))
    return jnp.where(span * panel.measure(values)[1] <= 400 * tolerance(mesh.log_scale[0]) * scale, point, jnp.nan)


def _tail_excess(parameters: Any, whole: Array, log_odds: Array, points: Array) -> Array:
    """The log of the first function's mass in the nearer tail beyond each point, over what its level asks for."""

    def log_tail(point: Array, from_right: Array) -> Array:
        return jnp.log(sum_over(_tail_sums, (parameters, point, from_right), parameters[-1].mesh.counts.max()) / whole)

    return jax.vmap(log_tail)(points, log_odds > 0) - jax.nn.log_sigmoid(jnp.where(log_odds > 0, -log_odds, log_odds))


def _tail_sums(arguments: tuple[Any, Array, Array], index: Array) -> Array:
    (integrand, *parameters), point, from_right = arguments
    in_tail = lambda edge: jnp.where(jnp.where(from_right, edge > point, edge < point), edge, point)
    return _panel_sums((lambda points: integrand(points)[:1], *parameters), index, in_tail)[0]


def _panel_sums(parameters: Any, index: Array, cut: Callable[[Array], Array] = lambda edge: edge) -> Array:
    """The sums over the panel of this index on every ray, with its edges ``cut``. An edge on a bound moves with it."""
    integrand, lower, upper, panels = parameters
    mesh = panels.mesh
    moving = lambda edge: jnp.where(edge == panels.lower, lower, jnp.where(edge == panels.upper, upper, edge))
    start, end = (cut(moving(edge)) for edge in mesh.edges(slice(None), index))
    logs, factors = evaluate(integrand, panel.nodes(start, end))
    values = scaled(logs, factors, mesh.log_scale[: len(logs), None, None])
    sums = (end - start) * directions(len(start), start.dtype) * panel.measure(values)[0]
    return jnp.where(index < mesh.counts, sums, 0).sum(-1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def sum_over(term: Callable[[Any, Array], Any], parameters: Any, count: Array, known: Any = None) -> Any:
    """The sum of ``term(parameters, index)`` over a traced ``count`` of indices.

    JAX cannot differentiate such a loop in reverse, so the Jacobian is summed instead. If the sum is ``known`` already,
    the terms are traced only for its derivatives.
    """
    if known is not None:
        return known
    term = jax.jit(term)
    shapes = jax.eval_shape(term, parameters, jnp.int32(0))
    add = lambda index, total: jax.tree.map(jnp.add, total, term(parameters, index))
    zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return loops.fori_loop(jnp.int32(0), count.astype(jnp.int32), add, zeros)


@standard_promotion
def _sum_over_jvp(term: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    parameters, count, known = primals
    moving = moving_leaves(tangents[0])
    if not (places := tuple(moving)):
        total = sum_over(term, *primals)
        return total, jax.tree.map(jnp.zeros_like, total)

    def with_jacobian(parameters: Any, index: Array) -> Any:
        leaves = jax.tree.leaves(parameters)

        def at(values: dict[int, Array]) -> Any:
            value = term(with_leaves(parameters, values), index)
            return value, value if known is None else None

        return jax.jacfwd(at, has_aux=True)({i: leaves[i] for i in places})

    def contract(_: Array, blocks: dict[int, Array]) -> Any:
        return sum((blocks[i] * tangent).sum(tuple(range(-tangent.ndim, 0))) for i, tangent in moving.items())

    jacobian, total = sum_over(with_jacobian, parameters, count)
    total = total if known is None else sum_over(term, *primals)
    return total, jax.tree.map(contract, total, jacobian)


sum_over.defjvp(_sum_over_jvp, symbolic_zeros=True)
