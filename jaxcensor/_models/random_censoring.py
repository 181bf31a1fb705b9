"""The design with random censoring times. It is here because it takes NumPyro distributions, and ``_core`` does not."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.design_rules import Rule
from jaxcensor._core.designs import Design
from jaxcensor._models.axis import NumPyroPart
from jaxcensor._models.numpyro_law.support import is_distribution, support_of, with_expansions_applied
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.prior import NumPyroDistribution
from jaxcensor._numerics.pytree import Numbers, event_ranks


class RandomCensoring(Design):
    """Each of ``n`` units is followed until its own random censoring time, which is independent of its lifetime.

    Args:
        n: The number of units on test.
        distribution: The distribution of the censoring times: a NumPyro distribution with no negative values, or a
            proper one-rate prior such as ``priors.Gamma``.

    Raises:
        ValueError: When the design is used, if ``n`` is not a whole number of at least 1, or the distribution is
            improper or has negative values.
    """

    n: Numbers
    distribution: NumPyroDistribution | RatePrior

    def __post_init__(self) -> None:
        super().__post_init__()
        if is_distribution(self.distribution):
            vars(self)["distribution"] = with_expansions_applied(self.distribution)

    def _event_ranks(self) -> list[int]:
        return event_ranks((self.n, self._law()))

    def observe(self, key: Array, lifetimes: Array) -> tuple[Array, Array]:
        censored_at = self.cutoffs(key, len(lifetimes))[:, 0].astype(lifetimes.dtype)
        return jnp.minimum(lifetimes, censored_at), lifetimes <= censored_at

    def cutoffs(self, key: Array, units: int) -> Array:
        return jax.tree.leaves(self._law().draw(key, (units,)))[0][:, None]

    def _law(self) -> RatePrior | NumPyroPart:
        return self.distribution if isinstance(self.distribution, RatePrior) else NumPyroPart(self.distribution)

    def _rules(self) -> list[Rule]:
        given, law = self.distribution, self._law()
        if not (isinstance(given, RatePrior) or is_distribution(given)):
            return [(False, "distribution", "a NumPyro distribution, such as Exponential(0.5) or Uniform(0, 3)")]
        holds = law.check() & checks.on_host(law).is_proper()
        if is_distribution(given):
            holds = holds & (checks.on_host(support_of(given))[0] >= 0)
        return [*super()._rules(), (holds, "distribution", "proper, and have no negative values")]
