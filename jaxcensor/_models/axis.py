"""One coordinate of the space that samplers and quadratures move in: a prior's support, mapped to the whole line."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core.checks import Valid
from jaxcensor._core.targets import Parameters
from jaxcensor._models.numpyro_law.density import check_distribution, in_each_component, is_proper, log_density
from jaxcensor._models.numpyro_law.support import leaf_ranks, one_element, support_of
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.parameters import POSITIVE, Domain, squeeze, with_components
from jaxcensor._numerics.elementary import by_precision, log1mexp
from jaxcensor._numerics.pytree import Pytree, static


class NumPyroPart(Pytree):
    """A NumPyro distribution of one parameter, with the methods of a ``RatePrior`` that ``Independent`` uses."""

    distribution: Any

    def _event_ranks(self) -> list[int]:
        return leaf_ranks(self.distribution)

    def log_prob(self, value: Array) -> Array:
        return log_density(self.distribution, value)

    def check(self) -> Valid:
        return check_distribution(self.distribution)

    def is_proper(self) -> Valid:
        return np.bool_(is_proper(self.distribution))

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        return {"value": one_element(self.distribution).sample(key, shape)}


def unless_overflowed(log_density: Array, distance: Array) -> Array:
    """NaN for a density of 0 so far out that it is more likely an overflow than an edge of the support."""
    return jnp.where((log_density == -jnp.inf) & (distance > by_precision(distance, 200, 30)), jnp.nan, log_density)


class Axis(Pytree):
    """A point ``x`` of the line is squeezed to ``z``: a parameter's unconstrained value, within its prior's support.

    With no ``part``, nothing is squeezed and the prior is left to the caller.
    """

    domain: Domain = static()
    part: RatePrior | NumPyroPart | None = None

    def at(self, x: Array) -> tuple[Array, Array]:
        """``z``, and the log of the prior's density of ``x``; NaN where that cannot be computed."""
        z, log_slope = self.squeezed(x)
        if isinstance(self.part, RatePrior) and self.domain[:2] == POSITIVE[:2]:
            return z, self.part.log_prob_of_log(z) + log_slope
        value, log_jacobian = self.domain.constrain(self.held(z))
        log_prior = 0 if self.part is None else unless_overflowed(self.part.log_prob(value), jnp.abs(z))
        return z, jnp.where(self.held(z) == z, log_prior + log_jacobian + log_slope, jnp.nan)

    def held(self, z: Array) -> Array:
        """``z``, clipped so that the parameter's value does not overflow."""
        far = by_precision(z, 690.0, 80.0)
        return z if math.isinf(self.domain.lower) and math.isinf(self.domain.upper) else jnp.clip(z, -far, far)

    def value(self, z: Array) -> Array:
        """The parameter's value at ``z``."""
        return self.domain.constrain(self.held(z))[0]

    def squeezed(self, x: Array) -> tuple[Array, Any]:
        """``z``, and the log of its derivative in ``x``."""
        return (x, 0) if (ends := self._ends(x.dtype)) is None else squeeze(x, *ends)

    def unsqueezed(self, z: Array) -> tuple[Array, Array]:
        """``x`` and its slope in ``z``. Outside the support they are infinite and 1."""
        if (ends := self._ends(z.dtype)) is None:
            return z, jnp.ones_like(z)
        inside, x = (z > ends[0]) & (z < ends[1]), z
        for side, gap in ((1, ends[0] - z), (-1, z - ends[1])):
            counts = inside & (gap > -jnp.inf)
            x = x + side * jnp.where(counts, log1mexp(jnp.where(counts, gap, -1)), 0)
        slope = jnp.exp(-squeeze(jnp.where(inside, x, 0), *ends)[1])
        return jnp.where(inside, x, jnp.where(z <= ends[0], -jnp.inf, jnp.inf)), jnp.where(inside, slope, 1)

    def starts(self, guess: Array) -> Array:
        """Points of the line: one near a guess at ``z``, then one in each component of a mixture."""
        if self.part is None:
            return guess[None]
        is_numpyro = isinstance(self.part, NumPyroPart)
        values = in_each_component(self.part.distribution) if is_numpyro else jnp.exp(self.part.log_peaks())  # type: ignore[union-attr]
        components = self.domain.unconstrain(jnp.ravel(values).astype(guess.dtype))
        return with_components(guess, components, *self._ends(guess.dtype) or (-jnp.inf, jnp.inf))

    def reaches(self, side: int, like: Array) -> Valid:
        """Whether the support goes on for ever on this side: -1 or 1."""
        return True if (ends := self._ends(like.dtype)) is None else jnp.isinf(ends[side > 0])

    def _ends(self, dtype: Any) -> tuple[Array, Array] | None:
        """The ends of the range of ``z``; None if they are known before any tracing to be infinite."""
        if self.part is None:
            return None
        if isinstance(self.part, NumPyroPart):
            support: Any = support_of(self.part.distribution)
        else:
            support = [math.exp(end) if isinstance(end, float) else jnp.exp(end) for end in self.part.log_bounds()]
        if all(isinstance(end, int | float) for end in support) and (
            support[0] <= self.domain.lower and support[1] >= self.domain.upper
        ):
            return None
        lower, upper = (self.domain.unconstrain(jnp.asarray(end, dtype)) for end in support)
        return lower, upper
