"""The mode of a target under a dictionary of priors, from a polynomial through its distribution function.

Derivatives of that function would do, but a gradient of the fit would then compile the fourth.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxcensor._analyses.elicitation.implied import Implied
from jaxcensor._core.targets import LifeQuantile, Lifetime
from jaxcensor._numerics import loops

_MOST_MOVES = 12


def implied_mode(implied: Implied) -> tuple[Array, Array]:
    """The peak of the target's density uphill of its bulk, or NaN; and a bound on the mass that was lost."""
    if implied.keys.key_of(implied.target) is not None:
        return implied.tables[0].mode(), implied.tables[0].lost
    link, fixed = implied.keys.link_of(implied.target), jax.lax.stop_gradient(implied)
    centre, width = _bulk(fixed)
    # The checking rule has more points here too, so that it sees the polynomial's error.
    points = chebyshev.chebpts1(implied.tables[0].nodes + 4)
    to_powers = np.linalg.inv(np.vander(points)).astype(centre.dtype)
    grid = np.linspace(-1, 1, 41, dtype=centre.dtype)

    def log_odds_near(law: Implied, centre: Array, width: Array) -> tuple[Array, Array]:
        """The polynomial of the log-odds across a window, and the mass lost."""
        logs, lost = jax.lax.map(law.log_tails, link.value(centre + width * points.astype(centre.dtype)))
        return (to_powers * (logs[:, 0] - logs[:, 1])).sum(-1), lost.max()

    def height(powers: Array, centre: Array, width: Array, s: Array) -> Array:
        log_odds, slope = (jnp.polyval(x, s, unroll=1) for x in (powers, jnp.polyder(powers)))
        own = jax.nn.log_sigmoid(log_odds) + jax.nn.log_sigmoid(-log_odds) + jnp.log(slope)
        return own - link.log_slope(centre + width * s)

    def move(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        centre, width, _, moves = state
        powers = log_odds_near(fixed, centre, width)[0]
        best = jnp.asarray(grid)[jnp.nanargmax(height(powers, centre, width, jnp.asarray(grid)))]
        # The log-odds rise by about 2 across a window, in which a polynomial then holds all their digits.
        ends = jnp.polyval(powers, jnp.asarray([-1, 1], centre.dtype), unroll=1)
        stretch = jnp.clip(jnp.nan_to_num(2 / (ends[1] - ends[0]), nan=0.25), 0.25, 2)
        is_settled = (jnp.abs(best) < 0.9) & (stretch > 0.5) & (stretch < 2)
        return centre + width * best * (stretch > 0.25), width * stretch, is_settled, moves + 1

    first = centre, width, centre != centre, jnp.zeros((), jnp.int32)
    centre, width, is_settled, _ = loops.while_loop(lambda s: ~s[2] & (s[3] < _MOST_MOVES), move, first)
    powers, lost = log_odds_near(implied, centre, width)
    rise = jax.grad(lambda s: height(powers, centre, width, s))

    def newton(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        slope, bend = jax.jvp(rise, (state[0],), (jnp.ones_like(centre),))
        return state[0] - slope / bend, bend

    s, bend = loops.fori_loop(0, 6, newton, (jnp.zeros_like(centre),) * 2)
    return jnp.where(is_settled & (jnp.abs(s) < 0.5) & (bend < 0), link.value(centre + width * s), jnp.nan), lost


def _bulk(implied: Implied) -> tuple[Array, Array]:
    """The target's quantity at the peaks of the parts, and about half its spread."""
    peaks, widths = jnp.asarray([(table.peaks[0], table.width) for table in implied.tables]).T
    levels = jnp.asarray([0.5, 0.85], peaks.dtype)
    if isinstance(implied.target, Lifetime):
        at = lambda x: jax.vmap(lambda p: implied.replace(target=LifeQuantile(p)).quantity(*x))(levels)
    else:
        at = lambda x: jnp.stack([implied.quantity(*x)] * 2)
    near = jax.vmap(at)(jnp.concatenate([peaks[None], peaks + jnp.diag(widths)]))
    return near[0, 0], jnp.sqrt(((near[1:, 0] - near[0, 0]) ** 2).sum() + (near[0, 1] - near[0, 0]) ** 2) / 2
