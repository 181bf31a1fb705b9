"""How fast a user's loss grows as the exposure goes to 0 or to infinity, read off a ladder of exposures."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._numerics.elementary import by_precision

_RUNGS = 10


class Growth(NamedTuple):
    """At one end: the slope of the log loss against the modulus of the log exposure, and whether the loss outruns every
    power. If it does, ``wins`` says whether it also outruns the density of the exposure.
    """

    slope: Array
    runs_away: Array
    wins: Array


def ladder(like: Array) -> Array:
    """Distances in the log of the exposure, each twice the last."""
    return jnp.asarray(by_precision(like, 80.0, 24.0) * 0.5 ** np.arange(_RUNGS)[::-1], like.dtype)


def read_growth(log_losses: Array, log_densities: Array, regular: Array) -> Growth:
    """The growth along one ladder. It ends where the loss overflows, or the estimate is no longer ``regular``."""
    usable = jnp.cumprod(regular & (log_losses < jnp.inf)).sum()
    last = jnp.maximum(usable - 1, 2)
    near, middle, far = log_losses[last - 2], log_losses[last - 1], log_losses[last]
    # Exact for a power of the exposure times a power of its logarithm.
    slope = (far - 2 * middle + near) / ladder(far)[last - 2]
    slope = jnp.where(jnp.isfinite(near + middle + far), slope, 0)
    overflows = (usable < _RUNGS) & (regular & (log_losses == jnp.inf))[jnp.minimum(usable, _RUNGS - 1)]
    is_power = jnp.abs(far - 3 * middle + 2 * near) <= 0.1 * (far - middle)
    foreseen = is_power & (far + 2 * (far - middle) > jnp.log(jnp.finfo(far.dtype).max) / 2)
    wins = ~(far + log_densities[last] < middle + log_densities[last - 1])
    # A margin, so that a loss that just matches the density's fall is not let through by rounding.
    return Growth(slope * (1 + by_precision(far, 1e-6, 1e-2)), overflows & ~foreseen, wins)
