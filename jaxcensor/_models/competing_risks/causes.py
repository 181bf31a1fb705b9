"""The posterior of all causes' rates."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._models.competing_risks import many_causes
from jaxcensor._models.competing_risks.tilted import Mixing
from jaxcensor._models.rate_model import Coordinate
from jaxcensor._models.two_rates.rate_and_odds import RateAndOdds
from jaxcensor._numerics import variates
from jaxcensor._numerics.gamma_function import log_gamma_ratio
from jaxcensor._numerics.pytree import Pytree, static
from jaxcensor._numerics.roots import solve


class CauseKernel(Pytree):
    """The kernel ``prod(x**(shapes - 1) * exp(-rates * x)) * sum(x)**power``.

    ``rates`` is a scalar if it is common to all causes. A ``power`` of None is 0; ``order`` is an integer above it.
    """

    shapes: Array
    rates: Array
    power: Array | None
    order: int = static(default=1)

    @property
    def _common(self) -> bool:
        return self.rates.ndim == 0

    def _total_shape(self) -> Array:
        return self.shapes.sum() + (0 if self.power is None else self.power)

    def is_proper(self) -> Array:
        """Whether the kernel has a finite integral."""
        return (self.shapes > 0).all() & (self.rates > 0).all() & (self._total_shape() > 0)

    def log_total_moment(self) -> Array:
        """The log of the mean of ``sum(x)**power`` under the independent gammas."""
        if self.power is None:
            return jnp.zeros((), self.shapes.dtype)
        if self._common:
            return log_gamma_ratio(self.shapes.sum(), self.power) - self.power * jnp.log(self.rates)
        return Mixing.of(self.shapes, self.rates, self.power, self.order).log_moment()

    def law(self, coordinate: Coordinate) -> LogScaleDistribution:
        """The law of the log of a coordinate."""
        if not self._common and len(self.shapes) > 2:
            return many_causes.law(self.shapes, self.rates, self.power, self.order, coordinate)
        j = 0 if coordinate.cause is None else coordinate.cause
        # Sums from both ends, since the total less a large shape would lose a small remainder.
        padded = jnp.pad(self.shapes, 1)
        others = (jnp.cumsum(padded)[:-2] + jax.lax.cumsum(padded, reverse=True)[2:])[j]
        rate, other_rate = (self.rates, self.rates) if self._common else (self.rates[j], self.rates[1 - j])
        shape, power = (self.shapes[j], None) if self.power is None else (self.shapes[j] + self.power, -self.power)
        return RateAndOdds(shape, rate, others, other_rate, power=power, common=self._common).law(coordinate)

    def mode(self) -> Array:
        """The mode of the density of the rates; NaN if it is unbounded."""
        excess = jnp.where((self.shapes >= 1).all(), self.shapes - 1, jnp.nan)
        if self.power is None:
            return excess / self.rates
        # At the mode every rate parameter is less by power / total; z is the log of what that leaves of the least.
        least = jax.lax.stop_gradient(self.rates.min())
        residual = Partial(
            _mode_excess, jnp.where(excess.sum() + self.power > 0, excess, jnp.nan), self.rates / least, self.power
        )
        z = solve(residual, jnp.zeros_like(least))
        return excess / (self.rates - least + least * jnp.exp(z))

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Exact draws, with the causes last."""
        if self.power is not None and not self._common:
            return Mixing.of(self.shapes, self.rates, self.power, self.order).draw(key, shape)
        first, second = jax.random.split(key)
        logs = variates.log_gamma(first, self.shapes, (*shape, len(self.shapes)), self.shapes.dtype)
        if self.power is not None:
            logs = jax.nn.log_softmax(logs) + variates.log_gamma(second, self._total_shape(), (*shape, 1), logs.dtype)
        return jnp.exp(logs) / self.rates


def _mode_excess(excess: Array, rates: Array, power: Array, z: Array) -> Array:
    return power + jnp.expm1(z) * (excess / (rates - 1 + jnp.exp(z))).sum()
