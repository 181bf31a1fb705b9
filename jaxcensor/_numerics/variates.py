"""Uniform, gamma, beta and binomial variates, exact in law.

JAX's own are slow on a CPU, where they run a rejection loop with its own keys for each element. These propose for the
whole array at once, and try again only where a candidate was rejected. The generator is JAX's Threefry (Salmon, Moraes,
Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3"), with its rounds written out so that they fuse.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import digamma
from jax.typing import DTypeLike

from jaxcensor._numerics import loops
from jaxcensor._numerics.caller import placed_by_xla, standard_promotion
from jaxcensor._numerics.pytree import Numeric

_LEAST_MEAN_FOR_REJECTION = 10.0
_LEAST_SIZE_TO_COMPACT = 2048

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def open_uniform(key: jax.Array, shape: Sequence[int], dtype: DTypeLike, stream: Any = 0) -> jax.Array:
    """Uniform variates that are never 0 or 1. One key has an independent sequence for each integer ``stream``."""
    words = jax.random.key_data(key)
    if words.ndim != 1:
        raise ValueError(f"key must be one random key, got a batch of shape {words.shape[:-1]}")
    position = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    high, low = _threefry(words[0], words[1], jnp.asarray(stream).astype(jnp.uint32), position)
    info = jnp.finfo(dtype)
    bits = (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64) if info.bits == 64 else high ^ low
    unsigned = np.dtype(f"uint{info.bits}")
    mantissa = (bits >> (8 * bits.dtype.itemsize - info.nmant)).astype(unsigned)
    from_one_to_two = lax.bitcast_convert_type(mantissa | np.ones((), dtype).view(unsigned), dtype)
    return from_one_to_two - (1 - info.eps / 2).astype(dtype)


@jax.jit
def _threefry(key0: jax.Array, key1: jax.Array, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    schedule = key0, key1, key0 ^ key1 ^ _PARITY
    x, y = x + key0, y + key1
    for injection in range(1, 6):
        for rotation in _ROTATIONS[(injection - 1) % 2]:
            x = x + y
            y = ((y << rotation) | (y >> (32 - rotation))) ^ x
        x, y = x + schedule[injection % 3], y + schedule[(injection + 1) % 3] + injection
    return x, y


# From two arrays of uniform variates and the parameters to candidates, and whether each is accepted.
Proposal = Callable[..., tuple[jax.Array, jax.Array]]


def log_gamma(
    key: jax.Array, shape_parameter: Numeric, shape: int | Sequence[int] | None = None, dtype: DTypeLike | None = None
) -> jax.Array:
    """Draw the logarithms of gamma variates of rate 1, which do not underflow however small the shape parameter is.

    The method and the derivative are those of ``gamma``.

    Args:
        key: One random key.
        shape_parameter: The shape parameter of the gamma distribution. 0 gives ``-inf``, and a negative value NaN.
        shape: The shape of the result, to which ``shape_parameter`` must broadcast. By default it is the parameter's.
        dtype: The floating-point type of the result. By default it follows the parameter.

    Returns:
        Independent draws, in an array of shape ``shape``.

    Raises:
        ValueError: If the parameter does not broadcast to ``shape``, or ``key`` is a batch of keys.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxcensor as jc
        >>> bool(jnp.isfinite(jc.variates.log_gamma(jax.random.key(0), 0.001, (100,))).all())
        True
    """
    shape, (a,) = _prepare(shape, dtype, shape_parameter)
    return _log_gamma(key, a, shape)


def gamma(
    key: jax.Array, shape_parameter: Numeric, shape: int | Sequence[int] | None = None, dtype: DTypeLike | None = None
) -> jax.Array:
    """Draw gamma variates of rate 1. For another rate, divide them by it.

    The method is that of Marsaglia and Tsang, "A simple method for generating gamma variables". The derivative in the
    shape parameter is that of the quantile function, with each variate's probability held fixed.

    Args:
        key: One random key.
        shape_parameter: The shape parameter of the gamma distribution. 0 gives 0, and a negative value NaN.
        shape: The shape of the result, to which ``shape_parameter`` must broadcast. By default it is the parameter's.
        dtype: The floating-point type of the result. By default it follows the parameter.

    Returns:
        Independent draws, in an array of shape ``shape``.

    Raises:
        ValueError: If the parameter does not broadcast to ``shape``, or ``key`` is a batch of keys.

    Example:
        >>> import jax
        >>> import jaxcensor as jc
        >>> round(float(jc.variates.gamma(jax.random.key(0), 3.0, (100_000,)).mean()), 1)
        3.0
    """
    shape, (a,) = _prepare(shape, dtype, shape_parameter)
    return _gamma(key, a, shape)


def beta(
    key: jax.Array, a: Numeric, b: Numeric, shape: int | Sequence[int] | None = None, dtype: DTypeLike | None = None
) -> jax.Array:
    """Draw beta variates, as ``X / (X + Y)`` for gamma variates ``X`` and ``Y`` of shapes ``a`` and ``b``.

    Args:
        key: One random key.
        a: The first shape parameter. A negative value gives NaN.
        b: The second shape parameter. A negative value gives NaN.
        shape: The shape of the result, to which ``a`` and ``b`` must broadcast. By default it is their common shape.
        dtype: The floating-point type of the result. By default it follows the parameters.

    Returns:
        Independent draws, in an array of shape ``shape``.

    Raises:
        ValueError: If the parameters do not broadcast to ``shape``, or ``key`` is a batch of keys.

    Example:
        >>> import jax
        >>> import jaxcensor as jc
        >>> round(float(jc.variates.beta(jax.random.key(0), 1.0, 3.0, (100_000,)).mean()), 2)
        0.25
    """
    shape, (a, b) = _prepare(shape, dtype, a, b)
    first, second = _log_gamma(key, jnp.stack([jnp.broadcast_to(x, shape) for x in (a, b)]), (2, *shape))
    return jax.nn.sigmoid(first - second)


def binomial(
    key: jax.Array, n: Numeric, p: Numeric, shape: int | Sequence[int] | None = None, dtype: DTypeLike | None = None
) -> jax.Array:
    """Draw binomial counts, at a cost that does not grow with ``n``.

    Where ``n * min(p, 1 - p)`` is below 10 the distribution function is inverted. Elsewhere the method is that of
    Hörmann, "The generation of binomial random variates". The derivative of a count in ``n`` or ``p`` is 0.

    Args:
        key: One random key.
        n: The number of trials, a whole number of at least 0. Any other value gives NaN.
        p: The probability of success, from 0 to 1. Any other value gives NaN.
        shape: The shape of the result, to which ``n`` and ``p`` must broadcast. By default it is their common shape.
        dtype: The floating-point type of the result. By default it follows the parameters.

    Returns:
        Independent counts, as floats, in an array of shape ``shape``.

    Raises:
        ValueError: If the parameters do not broadcast to ``shape``, or ``key`` is a batch of keys.

    Example:
        >>> import jax
        >>> import jaxcensor as jc
        >>> round(float(jc.variates.binomial(jax.random.key(0), 20, 0.25, (100_000,)).mean()), 1)
        5.0
    """
    shape, (n, p) = _prepare(shape, dtype, n, p)
    return _binomial(key, lax.stop_gradient(n), lax.stop_gradient(p), shape)


@standard_promotion
def _prepare(
    shape: int | Sequence[int] | None, dtype: DTypeLike | None, *parameters: Numeric
) -> tuple[tuple[int, ...], list[jax.Array]]:
    arrays = [jnp.asarray(parameter) for parameter in parameters]
    dtype = jnp.result_type(*arrays, float) if dtype is None else jax.dtypes.canonicalize_dtype(dtype)
    common = jnp.broadcast_shapes(*(array.shape for array in arrays))
    wanted = common if shape is None else tuple(int(size) for size in np.atleast_1d(shape))
    if jnp.broadcast_shapes(common, wanted) != wanted:
        raise ValueError(f"parameters of shape {common} do not broadcast to shape {wanted}")
    return wanted, [array.astype(dtype) for array in arrays]


def _reject(
    key: jax.Array, propose: Proposal, share: float, shape: tuple[int, ...], *parameters: jax.Array
) -> jax.Array:
    """Rejection sampling: for each element, the first candidate that is accepted.

    ``share`` bounds the expected fraction of rejections. In a large array, once no more than that fraction is left,
    those elements are gathered and retried alone. Stream 0 of the key is left to the caller.
    """
    size, dtype = math.prod(shape), parameters[0].dtype
    flat = [x.reshape(()) if x.size == 1 else jnp.broadcast_to(x, shape).ravel() for x in parameters]

    def fill(attempt: jax.Array, wanted: jax.Array, values: list[jax.Array], least_left: int) -> Any:
        def retry(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            attempt, value = state
            candidate, accepted = propose(*open_uniform(key, (2, value.size), dtype, attempt), *values)
            return attempt + 1, jnp.where(jnp.isnan(value) & accepted, candidate, value)

        return loops.while_loop(lambda state: jnp.isnan(state[1]).sum() > least_left, retry, (attempt, wanted))

    capacity = int(share * size) if size >= _LEAST_SIZE_TO_COMPACT else 0
    attempt, value = fill(jnp.uint32(1), jnp.full(size, jnp.nan, dtype), flat, capacity)
    if capacity:
        rejected = jnp.isnan(value)
        place = jnp.where(rejected, jnp.cumsum(rejected, dtype=jnp.int32) - 1, capacity)
        left = jnp.full(capacity, size, jnp.int32).at[place].set(jnp.arange(size, dtype=jnp.int32), mode="drop")
        gathered = [x.at[left].get(mode="clip") if x.ndim else x for x in flat]
        _, redrawn = fill(attempt, jnp.where(left < size, jnp.nan, jnp.zeros(capacity, dtype)), gathered, 0)
        value = value.at[left].set(redrawn, mode="drop")
    return value.reshape(shape)


def _propose_gamma(first: jax.Array, second: jax.Array, d: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Candidates for a shape parameter of ``d + 1/3``, which is at least 1."""
    t = lax.erf_inv(2 * first - 1) * jnp.sqrt(2 / (9 * d))
    # The bound is 3d times what is left of log(1 + t) after three terms, which cancels for small t.
    series = -(t**4) * functools.reduce(lambda total, k: 1 / k - t * total, range(14, 3, -1), jnp.zeros_like(t))
    remainder = jnp.where(jnp.abs(t) < 0.05, series, jnp.log1p(t) - t + t**2 / 2 - t**3 / 3)
    return d * (1 + t) ** 3, (t > -1) & (jnp.log(second) < 3 * d * remainder)


@functools.partial(jax.jit, static_argnums=2)
@placed_by_xla
@standard_promotion
def _gamma_factors(key: jax.Array, a: jax.Array, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """A gamma variate whose shape parameter is raised past 1, and the log of the factor that lowers it again."""
    valid = (a >= 0) & jnp.isfinite(a)
    raised = jnp.where(valid, jnp.where(a < 1, a + 1, a), 1)
    variate = _reject(key, _propose_gamma, 1 / 16, shape, raised - 1 / 3)
    lower = lambda: jnp.where(a < 1, jnp.log(open_uniform(key, shape, a.dtype)) / jnp.abs(a), 0)
    return jnp.where(valid, variate, jnp.nan), loops.cond((a < 1).any(), lower, lambda: jnp.zeros_like(variate))


@standard_promotion
def _log_slope(a: jax.Array, log_x: jax.Array) -> jax.Array:
    """The derivative of the log of a gamma quantile in the shape parameter."""
    a = jnp.broadcast_to(a, log_x.shape)
    tiny = log_x < jnp.log(jnp.finfo(a.dtype).eps)
    x = jnp.exp(jnp.where(tiny, 0, log_x))
    slope = jnp.where(tiny, (digamma(a + 1) - log_x) / a, lax.random_gamma_grad(a, x) / x)
    return jnp.where(a == 0, 0, slope)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _log_gamma(key: jax.Array, a: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    variate, log_factor = _gamma_factors(key, a, shape)
    return jnp.log(variate) + log_factor


@_log_gamma.defjvp
def _log_gamma_jvp(shape: tuple[int, ...], primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    key, a = primals
    log_x = _log_gamma(key, a, shape)
    return log_x, _log_slope(a, log_x) * jnp.broadcast_to(tangents[1], shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _gamma(key: jax.Array, a: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    variate, log_factor = _gamma_factors(key, a, shape)
    return variate * jnp.exp(log_factor)


@_gamma.defjvp
def _gamma_jvp(shape: tuple[int, ...], primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    key, a = primals
    x = _gamma(key, a, shape)
    return x, x * _log_slope(a, _log_gamma(key, a, shape)) * jnp.broadcast_to(tangents[1], shape)


@functools.partial(jax.jit, static_argnums=3)
@placed_by_xla
@standard_promotion
def _binomial(key: jax.Array, n: jax.Array, p: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    n, p = jnp.broadcast_arrays(n, p)
    valid = jnp.isfinite(n) & (n >= 0) & (n == jnp.floor(n)) & (p >= 0) & (p <= 1)
    n, rarer = jnp.where(valid, n, 0), jnp.where(valid, jnp.minimum(p, 1 - p), 0)
    large = n * rarer >= _LEAST_MEAN_FOR_REJECTION
    inverted = _invert_binomial(key, shape, jnp.where(large, 0, n), rarer)
    by_rejection = lambda: jnp.where(
        large,
        _reject(key, _propose_binomial, 1 / 3, shape, jnp.where(large, n, 1e4), jnp.where(large, rarer, 0.5)),
        inverted,
    )
    count = loops.cond(large.any(), by_rejection, lambda: inverted)
    return jnp.where(valid, jnp.where(p > 0.5, n - count, count), jnp.nan)


def _invert_binomial(key: jax.Array, shape: tuple[int, ...], n: jax.Array, p: jax.Array) -> jax.Array:
    """Inversion: subtract the probabilities of 0, 1, 2, ... from a uniform variate until it is used up."""

    def step(state: Any) -> Any:
        k, mass, left, count = state
        mass = mass * (n - k) / (k + 1) * p / (1 - p)
        # Rounding can leave a remainder that the probabilities of all further counts would not use up.
        left = jnp.where(mass > jnp.finfo(p.dtype).eps ** 1.25, left, 0)
        return k + 1, mass, left - mass, count + (left > 0).astype(p.dtype)

    mass = jnp.exp(n * jnp.log1p(-p))
    left = open_uniform(key, shape, p.dtype) - jnp.broadcast_to(mass, shape)
    start = jnp.zeros((), p.dtype), mass, left, jnp.zeros(shape, p.dtype)
    return loops.while_loop(lambda state: (state[2] > 0).any(), step, start)[3]


@jax.jit
def _stirling_error(k: jax.Array) -> jax.Array:
    """The error of Stirling's formula for ``log(k!)``, expanded about ``k + 1``."""
    exact = [math.lgamma(x) - (x - 0.5) * math.log(x) + x - math.log(2 * math.pi) / 2 for x in range(1, 17)]
    inverse = 1 / (k + 1)
    series = inverse / 12 - inverse**3 / 360 + inverse**5 / 1260 - inverse**7 / 1680
    return jnp.where(k < 16, jnp.array(exact, k.dtype)[jnp.clip(k, 0, 15).astype(jnp.int32)], series)


def _propose_binomial(u: jax.Array, v: jax.Array, n: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
    spread = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    edge = 0.5 - jnp.abs(u - 0.5)
    mode = jnp.floor((n + 1) * p)
    step = jnp.floor((2 * a / edge + b) * (u - 0.5) + (n * p - mode) + 0.5)
    k = mode + step
    # The log of the probability of k over that of the mode, in terms that stay small when n is large.
    log_ratio = (
        -(mode + 0.5) * jnp.log1p(step / (mode + 1))
        - (n - mode + 0.5) * jnp.log1p(-step / (n - mode + 1))
        + step * jnp.log((n - k + 1) * p / ((k + 1) * (1 - p)))
        + (_stirling_error(mode) + _stirling_error(n - mode) - _stirling_error(k) - _stirling_error(n - k))
    )
    height = v * (2.83 + 5.1 / b) * spread / (a / edge**2 + b)
    return k, (k >= 0) & (k <= n) & (jnp.log(height) <= log_ratio)
