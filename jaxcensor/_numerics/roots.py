"""The root finder: guarded Newton steps, and derivatives from the equation and not from the loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcensor._numerics import loops
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.pytree import with_leaves
from jaxcensor._numerics.tangents import moving_leaves

_MOST_STEPS = 150


class Root(NamedTuple):
    """A root, NaN if none was found, with the function's value and slope at the last point tried."""

    x: Array
    value: Array
    slope: Array


class _Search(NamedTuple):
    x: Array
    below: Array
    above: Array
    last_move: Array
    stride: Array
    value: Array
    slope: Array
    done: Array
    steps: Array


def find_root(
    function: Callable[[Array], tuple[Array, Array]],
    start: Array,
    *,
    lower: Array | float = -jnp.inf,
    upper: Array | float = jnp.inf,
    scale: Array | float = 1.0,
    tolerance: float | None = None,
    residual: float = jnp.inf,
) -> Root:
    """Where a function crosses zero upward, or the bound that it lies beyond. Not differentiable: see ``implicit``.

    A Newton step is taken while it stays in the bracket and shrinks; otherwise the search bisects, or doubles its
    stride until it has a bracket. JAX has no root finder, and those built on it need a bracket or raise in a batch.

    Args:
        function: Gives the value and the slope, which may be rough. It must not close over differentiated values.
        start: The first point, a scalar.
        scale: The distance over which the function bends.
        tolerance: The last Newton step, in scales. The error left is about its square.
        residual: A short step ends the search only if the function is this close to 0. The log of a vanishing mass is
            so steep that its steps are short far from the root too.
    """
    eps = float(jnp.finfo(start.dtype).eps)
    enough = scale * (tolerance or by_precision(start, 1e-7, 3e-4))

    def step(s: _Search) -> _Search:
        value, slope = function(s.x)
        # A NaN away from the start means that the last move went too far.
        go_up = jnp.where(jnp.isnan(value), s.last_move < 0, value < 0)
        below, above = jnp.where(go_up, s.x, s.below), jnp.where(go_up, s.above, s.x)
        newton = jnp.where(value == 0, 0, -value / slope)
        usable = ((slope > 0) & (slope < jnp.inf)) | (value == 0)
        short = jnp.abs(newton) <= enough + 4 * eps * jnp.abs(s.x)
        close = usable & short & (jnp.abs(value) <= residual)
        inside = (s.x + newton > below) & (s.x + newton < above)
        trusted = usable & inside & ~short & (jnp.abs(newton) <= jnp.minimum(0.7 * jnp.abs(s.last_move), 4 * s.stride))
        bracketed = above - below < jnp.inf
        fallback = jnp.where(bracketed, (below + above) / 2, s.x + jnp.where(go_up, s.stride, -s.stride))
        x = jnp.clip(jnp.where(close | trusted, s.x + newton, fallback), lower, upper)
        x = jnp.where(jnp.isnan(value) & (s.steps == 0), jnp.nan, x)
        done = close | ~(jnp.abs(x - s.x) > 2 * eps * (scale + jnp.abs(x)))
        stride = jnp.where(trusted | bracketed, s.stride, 2 * s.stride)
        return _Search(x, below, above, x - s.x, stride, value, slope, done, s.steps + 1)

    x = jnp.clip(start, lower, upper)
    zero = jnp.zeros_like(x)
    first = _Search(x, zero - jnp.inf, zero + jnp.inf, zero + jnp.inf, zero + scale, zero, zero, zero > 0, jnp.int32(0))
    end = loops.while_loop(lambda s: ~s.done & (s.steps < _MOST_STEPS), step, first)
    return Root(jnp.where(end.done, end.x, jnp.nan), end.value, end.slope)


def solve(
    residual: Callable[[Array], Array],
    start: Array,
    lower: Array | float = -jnp.inf,
    upper: Array | float = jnp.inf,
    largest: float = jnp.inf,
) -> Array:
    """The root of a rising function, with its derivatives. The function is a pytree, as for ``implicit``.

    ``largest`` is the ``residual`` of ``find_root``.
    """
    fixed = jax.lax.stop_gradient(residual)
    with_slope = lambda x: jax.jvp(fixed, (x,), (jnp.ones_like(x),))
    root = find_root(with_slope, start, lower=lower, upper=upper, residual=largest)
    return implicit(residual, root.x)


def with_rough_slope(function: Callable[[Array], Array], step: ArrayLike) -> Callable[[Array], tuple[Array, Array]]:
    """A function with its slope, for ``find_root``. A finite difference lets an integral inside compile only once."""

    def value_and_slope(x: Array) -> tuple[Array, Array]:
        here, beside = jax.vmap(function)(jnp.stack([x, x + step]))
        return here, (beside - here) / step

    return value_and_slope


@jax.custom_jvp
def implicit(residual: Callable[[Array], Array], root: Array) -> Array:
    """``root``, given the derivatives of every order that ``residual(root) = 0`` implies.

    ``residual`` is a pytree, such as a ``jax.tree_util.Partial``, whose leaves are the parameters. It acts on each
    element of ``root`` alone, and is traced only under differentiation.
    """
    return root


@standard_promotion
def _implicit_jvp(primals: tuple[Any, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    residual, root = primals[0], implicit(*primals)
    leaves, moving = jax.tree.leaves(residual), moving_leaves(tangents[0])
    values = {i: leaves[i] for i in moving}
    _, linear = jax.linearize(lambda values, x: with_leaves(residual, values)(x), values, root)
    slope = linear(jax.tree.map(jnp.zeros_like, values), jnp.ones_like(root))
    return root, -linear(moving, jnp.zeros_like(root)) / slope


implicit.defjvp(_implicit_jvp, symbolic_zeros=True)
