"""How fast a user's function grows toward an end of the line, read off a ladder of points on the log scale."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._numerics.elementary import by_precision

_RUNGS = 10


class Growth(NamedTuple):
    """What one ladder shows.

    Attributes:
        slope: Of the function's logarithm, against the distance on the log scale.
        runs_away: Whether the function overflowed sooner than a power would.
        is_power: Whether it followed a power up to the last usable rung.
        wins: Whether it outran the fall of the density there.
    """

    slope: Array
    runs_away: Array
    is_power: Array
    wins: Array


def ladder(like: Array) -> Array:
    """Distances on the log scale, each twice the last."""
    return jnp.asarray(by_precision(like, 80.0, 24.0) * 0.5 ** np.arange(_RUNGS)[::-1], like.dtype)


def read_growth(log_values: Array, log_densities: Array, regular: Array) -> Growth:
    """The growth along one ladder. It ends where the function overflows, or its argument is no longer ``regular``."""
    usable = jnp.cumprod(regular & (log_values < jnp.inf)).sum()
    last = jnp.maximum(usable - 1, 2)
    near, middle, far = log_values[last - 2], log_values[last - 1], log_values[last]
    # Exact for a power times a power of its logarithm.
    slope = (far - 2 * middle + near) / ladder(far)[last - 2]
    slope = jnp.where(jnp.isfinite(near + middle + far), slope, 0)
    overflows = (usable < _RUNGS) & (regular & (log_values == jnp.inf))[jnp.minimum(usable, _RUNGS - 1)]
    is_power = jnp.abs(far - 3 * middle + 2 * near) <= 0.1 * (far - middle)
    foreseen = is_power & (far + 2 * (far - middle) > jnp.log(jnp.finfo(far.dtype).max) / 2)
    wins = ~(far + log_densities[last] < middle + log_densities[last - 1])
    return Growth(slope, overflows & ~foreseen, is_power, wins)


def with_margin(slope: Array) -> Array:
    """A slope made a little steeper, so that rounding lets no function through that just matches a density's fall."""
    return slope * (1 + by_precision(slope, 1e-6, 1e-2))
