"""Functions of a target whose means the losses need, as kernels in ``u``."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._core.tails import Tail, Tails
from jaxcensor._core.transforms import Transform
from jaxcensor._numerics.density import Kernel


class PowerWeight(Kernel):
    """``target**amount``."""

    transform: Transform
    amount: Any

    def log_kernel(self, u: Array) -> Array:
        return self.amount * self.transform.log_value(u)

    def log_ratio(self, centre: Array, offset: Array) -> Array:
        return self.amount * self.transform.log_change(centre, offset)

    def tails(self) -> Tails:
        """How it falls at each end."""
        left, right = self.transform.tails()
        return left * self.amount, right * self.amount


class ExponentialWeight(PowerWeight):
    """``exp(amount * target)``."""

    def log_kernel(self, u: Array) -> Array:
        return jnp.where(self.amount == 0, 0, self.amount * self.transform.value(u))

    def log_ratio(self, centre: Array, offset: Array) -> Array:
        change = self.transform.log_change(centre, offset)
        near = self.log_kernel(centre) * jnp.expm1(jnp.minimum(change, 1))
        return jnp.where(change < 1, near, self.log_kernel(centre + offset) - self.log_kernel(centre))

    def tails(self) -> Tails:
        def at_end(target: Tail) -> Tail:
            scale = jnp.where(
                (target.index < 0) & (target.scale == 0), -self.amount * self.transform.coefficient(), 0.0
            )
            # The exponential of a target that outruns every power outruns them too.
            outruns = target.scale < 0
            power = jnp.where(outruns, target.power, -target.index)
            return Tail(0.0, jnp.where(outruns, -self.amount, scale), power, target.known)

        left, right = self.transform.tails()
        return at_end(left), at_end(right)
