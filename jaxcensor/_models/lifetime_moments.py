"""The mean and variance of a lifetime, from its survival function alone.

They are integrals of the two tails about a time near the median. Unlike the density, those have no jump or pole at an
end of the support; and measured from the median, the variance of a narrow law cancels little.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._numerics.adaptive_mesh import Window
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.integrator import integrate


def lifetime_moments(log_survival: Callable[[Array], Array], log_median: Array) -> dict[str, Array]:
    """Both moments, by name. One that still gathers mass at the largest time is infinite.

    Args:
        log_survival: A pytree, and an elementwise function of the log time.
        log_median: It may be rough, or NaN for a law that has none.
    """
    far, negligible = by_precision(log_median, (700.0, -20.0), (85.0, -7.0))
    centre = jax.lax.stop_gradient(jnp.where(jnp.abs(log_median) < far, log_median, 0))
    slope = jax.jvp(jax.lax.stop_gradient(log_survival), (centre,), (jnp.ones_like(centre),))[1]
    zero, reach = jnp.zeros_like(centre), far - centre
    window = Window(zero[None], 1 / (1 + jnp.abs(slope[None])), zero, reach)
    integral = integrate(Partial(_tails, log_survival, centre), window)
    above, square_above, below, square_below = jnp.exp(jnp.minimum(integral.log_scale, far)) * integral.sums
    shift, last = above - below, log_survival(zero + far)
    moments = {
        "mean_life": jnp.exp(centre) * (1 + shift),
        "life_variance": jnp.exp(2 * centre) * (2 * (square_above + square_below) - shift**2),
    }
    return {
        name: jnp.where(
            last + power * reach >= 0, jnp.inf, jnp.where(last + power * reach > negligible, jnp.nan, value)
        )
        for power, (name, value) in enumerate(moments.items(), 1)
    }


def _tails(log_survival: Callable[[Array], Array], centre: Array, x: Array) -> list[tuple[Array, Array | float]]:
    """At a distance ``x`` on the log scale, each tail times the time; and that times the time's gap from the centre."""
    later, earlier = log_survival(centre + x), -jnp.expm1(log_survival(centre - x))
    gap = -jnp.expm1(-x)
    return [(later + x, 1.0), (later + 2 * x, gap), (-x, earlier), (-x, earlier * gap)]
