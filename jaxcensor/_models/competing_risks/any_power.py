"""Independent gamma rates, reweighted by a power of their total that has no static bound.

Failures of unknown cause raise that power, so the series of ``Mixing`` would have a length that depends on the data.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._models.competing_risks.tilted import Mixing
from jaxcensor._numerics import loops, variates
from jaxcensor._numerics.density import Nested
from jaxcensor._numerics.elementary import exp_change
from jaxcensor._numerics.gamma_difference import log_sum_moment
from jaxcensor._numerics.roots import solve

# One proposal in a few hundred is kept at worst, when the cause of the least rate has a shape of about 0.01.
_MOST_PROPOSALS = 100_000


def tilted_rates(shapes: Array, rates: Array, power: Array) -> Array:
    """``rates - power / sum(x)`` at the peak of ``prod(x**shapes * exp(-rates * x)) * sum(x)**power``.

    That peak is at the shapes divided by these tilted rates.
    """
    least = jax.lax.stop_gradient(rates.min())
    gaps = (rates - least) / least
    return least * (gaps + jnp.exp(solve(Partial(_excess, shapes, gaps, power), jnp.zeros_like(least))))


def _excess(shapes: Array, gaps: Array, power: Array, z: Array) -> Array:
    """``z`` is the log of what the tilt leaves of the least rate."""
    return power + jnp.expm1(z) * (shapes / (gaps + jnp.exp(z))).sum()


class OfOneCause(Nested):
    """The density of a quantity of the cause with this ``shape`` and ``rate``, measured from ``centre``.

    ``others`` holds the shapes of all causes, with 0 for that cause, and ``rates`` holds all their rates.
    """

    shape: Array
    rate: Array
    others: Array
    rates: Array
    power: Array
    centre: Array

    def origin(self) -> Array | float:
        return self.centre


class OwnRate(OfOneCause):
    """The log of the cause's rate."""

    def log_integral(self, point: Array) -> Array:
        own = self.shape * point - exp_change(self.rate, self.centre, point)
        return own + log_sum_moment(self.others, self.rates * jnp.exp(self.centre), self.power, point)


def draw_rates(key: Array, shapes: Array, rates: Array, power: Array, shape: tuple[int, ...]) -> Array:
    """Exact draws, with the causes last."""
    rises = power > 0
    by_mixing = Mixing.of(shapes, rates, jnp.where(rises, 0, power), 1).draw(key, shape)
    first, second = jax.random.split(key)
    shares = _draw_shares(first, *jax.lax.stop_gradient((shapes, rates, jnp.where(rises, power, 1))), shape)
    total = variates.gamma(second, shapes.sum() + power, shape, shapes.dtype) / (rates * shares).sum(-1)
    return jnp.where(rises, shares * total[..., None], by_mixing)


def _draw_shares(key: Array, shapes: Array, rates: Array, power: Array, shape: tuple[int, ...]) -> Array:
    """For a positive power, by rejection from the shares of independent gammas with the tilted rates.

    The ratio of the two densities depends on the shares only through the mean of those rates under them.
    """
    tilted, count = tilted_rates(shapes, rates, power), shapes.sum()
    tilt = rates.min() - tilted.min()
    best = jnp.clip(tilt * count / power, tilted.min(), tilted.max())

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, wanted, kept = state
        first, second = jax.random.split(jax.random.fold_in(key, turn))
        shares = jax.nn.softmax(variates.log_gamma(first, shapes, kept.shape, kept.dtype) - jnp.log(tilted))
        mean = (tilted * shares).sum(-1)
        log_ratio = count * jnp.log(mean / best) - (count + power) * jnp.log((mean + tilt) / (best + tilt))
        # Bad input gives NaN, which is not refused and so ends the loop.
        refused = jnp.log(variates.open_uniform(second, shape, kept.dtype)) > log_ratio
        return turn + 1, wanted & refused, jnp.where((wanted & ~refused)[..., None], shares, kept)

    start = jnp.int32(0), jnp.ones(shape, bool), jnp.full((*shape, len(shapes)), jnp.nan, shapes.dtype)
    return loops.while_loop(lambda state: (state[0] < _MOST_PROPOSALS) & state[1].any(), propose, start)[2]
