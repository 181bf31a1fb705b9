"""Whether the moments of some draws can be trusted, from the shape of a generalised Pareto law fitted to each tail.

The rule is that of Vehtari, Simpson, Gelman, Yao and Gabry, "Pareto smoothed importance sampling", and the fit that of
Zhang and Stephens, "A new and efficient estimation method for the generalized Pareto distribution". ArviZ's runs on the
host; this passes ``jit`` and ``vmap``.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Beyond this shape of a tail, no feasible number of draws gives its mean.
_MOST_SHAPE = 0.7


def pareto_shape(largest: Array) -> Array:
    """The shape of a tail, from its draws in falling order; the last is the threshold. Moments end at ``1 / shape``."""
    size = len(largest) - 1
    excess = (largest[:-1] - largest[-1])[::-1]
    excess = excess / excess[-1]
    points = 30 + math.isqrt(size)
    steps = jnp.asarray(1 - np.sqrt(points / (np.arange(points) + 0.5)), excess.dtype)
    # Ties at the threshold, from a chain that stayed put, would leave the lower quartile at 0.
    quartile = jnp.maximum(excess[max(int(size / 4 + 0.5) - 1, 0)], jnp.where(excess > 0, excess, 1).min())
    slopes = 1 + steps / (3 * quartile)
    shapes = jnp.log1p(-slopes[:, None] * excess).mean(-1)
    profile = size * (jnp.log(-slopes / shapes) - shapes - 1)
    slope = (jax.nn.softmax(jnp.where(jnp.isnan(profile), -jnp.inf, profile)) * slopes).sum()
    shape = (size * jnp.log1p(-slope * excess).mean() + 5) / (size + 10)
    return jnp.where(largest[0] == largest[-1], -jnp.inf, shape)


def reliable_mean(values: Array) -> Array:
    """Whether the mean of some unbounded values can be trusted, even if they lie in clusters, as counts make them.

    The shape of a cluster says nothing of a tail. Where there is no mean, the largest values also grow as Hill's
    estimator expects, and the very largest is a good part of the sum.
    """
    ordered = jnp.sort(jax.lax.stop_gradient(values))
    sizes = jnp.sort(jnp.abs(ordered - ordered[len(ordered) // 2]))
    largest = sizes[-math.isqrt(len(ordered)) - 1 :]
    hill = jnp.log(largest[1:] / jnp.where(largest[0] > 0, largest[0], jnp.nan)).mean()
    grows = (hill >= _MOST_SHAPE) & (sizes[-1] > sizes.sum() / (4 * math.log(len(ordered))))
    return ~grows | reliable_moments(ordered, jnp.asarray([-jnp.inf, jnp.inf], ordered.dtype))[0]


def reliable_moments(ordered: Array, ends: Array) -> Array:
    """Whether the mean of some draws can be trusted, and whether their deviation can.

    A tail is harmless if its shape is below 0.7 for the mean (less for few draws) and 0.5 for the deviation, or if one
    more draw at its bound would move that moment by under a tenth.

    Args:
        ordered: The draws, rising or falling.
        ends: The bounds of the quantity, in the same order.
    """
    ordered, ends = jax.lax.stop_gradient((ordered, ends))
    size, mean = len(ordered), ordered.mean()
    tail = math.ceil(min(size / 5, 3 * math.sqrt(size)))
    outermost = jnp.stack([ordered[: tail + 1], ordered[::-1][: tail + 1]])
    shapes = jax.vmap(pareto_shape)(jnp.abs(outermost - outermost[:, -1:]))
    most, to_bound = min(1 - 1 / math.log10(size), _MOST_SHAPE), jnp.abs(ends - mean)
    has_mean = ((shapes < most) | (to_bound < 0.1 * size * jnp.abs(mean))).all()
    has_deviation = ((shapes < min(most, 0.5)) | (to_bound < jnp.sqrt(0.2 * size) * ordered.std())).all()
    return jnp.stack([has_mean, has_mean & has_deviation])
