"""Elementary functions, written to avoid cancellation and to keep NaN from an unused branch out of gradients."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcensor._numerics.pytree import Tree
from jaxcensor._numerics.tangents import already_known, is_float


def by_precision(like: ArrayLike | DTypeLike, double: Tree, single: Tree) -> Tree:
    """``double`` if ``like`` is float64, else ``single``."""
    return double if jnp.result_type(like) == jnp.float64 else single


def horner(x: Array, coefficients: Sequence[float]) -> Array:
    """The polynomial with these coefficients, constant first."""
    total = jnp.full_like(x, float(coefficients[-1]))
    for coefficient in coefficients[-2::-1]:
        total = total * x + float(coefficient)
    return total


def safe_log(x: Array | float) -> Array:
    """``log x``, with gradient 0 at 0 and at infinity."""
    edge = (x == 0) | (x == jnp.inf)
    return jnp.where(edge, jnp.log(jax.lax.stop_gradient(x)), jnp.log(jnp.where(edge, 1, x)))


def log_power(x: Array | float, exponent: Array | float) -> Array:
    """``exponent * log x``, and 0 for ``0**0``. JAX's ``xlogy`` has no derivative beside an integer exponent."""
    return exponent * jnp.log(jnp.where((exponent == 0) & (x == 0), 1, x))


def log1mexp(x: Array) -> Array:
    """``log(1 - exp(x))`` for ``x <= 0``."""
    near = x > -math.log(2)
    return jnp.where(near, jnp.log(-jnp.expm1(jnp.where(near, x, -1))), jnp.log1p(-jnp.exp(jnp.where(near, -1, x))))


def log_failure(log_hazard: Array) -> Array:
    """``log(1 - exp(-H))`` from ``log H``, also where ``H`` underflows or overflows."""
    return jnp.where(log_hazard < -40, log_hazard, log1mexp(-jnp.exp(jnp.clip(log_hazard, -41, 10))))


def log1pmx(x: Array) -> Array:
    """``log(1 + x) - x``."""
    near = jnp.abs(x) < 0.3
    small = jnp.where(near, x, 0)
    s = small / (2 + small)
    series = 2 * s**3 * horner(s * s, [1 / (2 * j + 3) for j in range(11)]) - small * s
    return jnp.where(near, series, jnp.log1p(x) - x)


@jax.custom_jvp
@jax.jit
def quick_log1p(x: Array) -> Array:
    """``log1p`` from -0.5 to 1e305. In float64 XLA's is not vectorised, and takes four times as long."""
    if x.dtype != jnp.float64:
        return jnp.log1p(x)
    # 1 + x is a power of 2 times a factor within sqrt(2) of 1, whose logarithm is a short series.
    power = (jax.lax.bitcast_convert_type(1 + x, jnp.int64) - np.float64(0.5**0.5).view(np.int64)) >> 52
    excess = jnp.where(power == 0, x, (1 + x) * jax.lax.bitcast_convert_type((1023 - power) << 52, x.dtype) - 1)
    s = excess / (2 + excess)
    whole = power.astype(jnp.int32).astype(x.dtype) * math.log(2)
    # XLA repeats cheap work in each use of its result, but not what ends in a division.
    return (whole * (2 + excess) + excess * horner(s * s, [2 / j for j in range(1, 21, 2)])) / (2 + excess)


quick_log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def softplus(x: Array) -> Array:
    """``log(1 + exp(x))``."""
    return jnp.logaddexp(x, 0)


def quick_softplus(x: Array) -> Array:
    """``softplus`` by ``quick_log1p``."""
    return jnp.where(x > 0, x, 0) + quick_log1p(jnp.exp(jnp.where(x > 0, -x, x)))


def log_softplus(x: Array) -> Array:
    """``log(softplus(x))``, also where ``exp(x)`` underflows."""
    return jnp.where(x < -40, x, jnp.log(softplus(jnp.maximum(x, -41))))


def softplus_change(x: Array, step: Array) -> tuple[Array, Array]:
    """``softplus(x + step) - softplus(x)``, as ``(linear, rest)``: the change is ``linear * step + rest``.

    ``linear`` is a boolean, true for positive ``x``. Callers add it to their own slope before they multiply by the
    step, so that large slopes of opposite sign cancel exactly.
    """
    linear = x > 0
    x, step = jnp.where(linear, -x, x), jnp.where(linear, -step, step)
    # A weight too small to hold is raised, and the step shortened to match; far out the change is a straight line.
    far, log_weight = by_precision(x, 700.0, 85.0), x - softplus(x)
    held = jnp.maximum(log_weight, by_precision(x, -650.0, -65.0))
    step = step + (log_weight - held)
    return linear, quick_log1p(jnp.exp(held) * jnp.expm1(jnp.minimum(step, far))) + jnp.maximum(step - far, 0)


def exp_change(coefficient: Array, x: Array, step: Array) -> Array:
    """``coefficient * (exp(x + step) - exp(x))``; 0 for a coefficient of 0, however far the step."""
    far = by_precision(x, 700.0, 87.0)
    return coefficient * jnp.exp(jnp.minimum(x, far)) * jnp.expm1(jnp.minimum(step, far))


@jax.custom_jvp
def differentiable_where(condition: Array, x: Array) -> Array:
    """``x``, whose derivative is cut where the condition fails, so that a NaN there reaches no other gradient."""
    return x


@differentiable_where.defjvp
def _cut_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The idle `where` gives the value the batch axes of its tangent, as a further derivative under `vmap` needs.
    condition, x = primals
    return differentiable_where(condition, jnp.where(condition, x, x)), jnp.where(condition, tangents[1], 0)


def stop_gradient_unless(usable: ArrayLike, tree: Tree) -> Tree:
    """Cut the derivative of an element with no result, so that its NaN reaches no parameter shared with others."""
    return _map_floats(lambda leaf: differentiable_where(usable, leaf), tree)


def _map_floats(function: Callable[[Array], Array], tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: function(leaf) if isinstance(leaf, Array) and is_float(leaf) else leaf, tree)


def where_finite(function: Callable[[Array], Array], x: Array, harmless: Array | float | None = None) -> Array:
    """``function(x)``, with a derivative of 0 where its value is not finite, so that no NaN reaches other gradients.

    Args:
        function: An elementwise function that is a pytree.
        x: Its argument.
        harmless: If ``x`` is an array, a point at which the function is finite.
    """
    value = jax.lax.stop_gradient(function)(jax.lax.stop_gradient(x))
    return already_known(_finite_part, (function, x, jnp.isfinite(value), harmless), value)


def _finite_part(function: Callable[[Array], Array], x: Array, finite: Array, harmless: Array | None) -> Array:
    if harmless is None:
        # A derivative rule here would be batched before it is differentiated again, which JAX gets wrong.
        function, x = _map_floats(lambda leaf: jnp.where(finite, leaf, jax.lax.stop_gradient(leaf)), (function, x))
    return jnp.where(finite, function(x if harmless is None else jnp.where(finite, x, harmless)), 0)
