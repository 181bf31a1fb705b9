"""B-splines, which are the laws of the exposure under a time limit, by a recursion of positive terms.

The usual alternating sums lose every digit beyond some thirty failures.
"""

import jax
import jax.numpy as jnp
from jax import Array


def spline_tails(knots: Array, last: Array, y: Array, upper: Array) -> tuple[Array, Array]:
    """The chance that a uniformly random average of ``knots[: last + 1]`` is at most ``y``, or is above it (Varsi).

    Returns a log scale and, in that unit, the chance; then the same for the window of knots that starts one later.
    """
    places = jnp.arange(len(knots))

    def widen(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log_scale, tails, ahead = state
        ahead = jnp.roll(ahead, -1)
        share = jnp.clip((y - knots) / (ahead - knots), 0, 1)
        tails = jnp.where(places + step <= last, share * tails + (1 - share) * jnp.roll(tails, -1), 0)
        top = jax.lax.stop_gradient(tails.max())
        return log_scale + jnp.log(top), tails / jnp.where(top > 0, top, 1), ahead

    start = jnp.zeros_like(y), ((knots <= y) ^ upper).astype(y.dtype), knots
    log_scale, tails, _ = jax.lax.fori_loop(jnp.int32(0), last.astype(jnp.int32), widen, start)
    return log_scale, tails[:2]
