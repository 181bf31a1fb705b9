"""A distribution whose quick rule is a closed form that holds for only some elements of a traced batch."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.status import Status
from jaxcensor._core.target_distribution import Summary, TargetDistribution


class WithShortcut(TargetDistribution):
    """Where ``departure`` is 0, this is the distribution ``simple``, whose quick rule is tried first."""

    simple: TargetDistribution | None = None
    departure: Array | float = 0.0

    def quickly(self) -> TargetDistribution | None:
        quick = self.simple and self.simple.quickly()
        return quick and _Provisional(**vars(quick), holds=_unless_differentiated(self.departure) == 0)


class _Provisional(TargetDistribution):
    """A quick rule whose results are NaN or ``NOT_CONVERGED`` where ``holds`` is false."""

    holds: Array | bool = True

    def summary(self, log_odds: Array | None = None) -> Summary:
        summary = super().summary(log_odds)
        return summary.replace(status=jnp.where(self.holds, summary.status, Status.NOT_CONVERGED.value))

    def quantiles_at(self, log_odds: Array) -> Array:
        return jnp.where(self.holds, super().quantiles_at(log_odds), jnp.nan)


@jax.custom_jvp
def _unless_differentiated(x: Array) -> Array:
    """``x``; but 1 while it is being differentiated, because the shortcut has no derivative in it."""
    return x


_unless_differentiated.defjvp(lambda primals, _: (jnp.ones_like(primals[0]), jnp.zeros_like(primals[0])))
