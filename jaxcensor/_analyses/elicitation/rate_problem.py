"""Beliefs about a rate model, whose priors give the law of each target themselves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.elicitation.beliefs import (
    Belief,
    check_belief,
    interval_levels,
    is_probability,
    level_of,
    rough_quantiles,
)
from jaxcensor._analyses.elicitation.problem import Problem, for_each_form
from jaxcensor._analyses.elicitation.starts import Sketch, ranked_starts
from jaxcensor._analyses.elicitation.tails import with_fast_tails
from jaxcensor._analyses.prior_information import entropy
from jaxcensor._core.checks import Valid
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._models.exact_posterior import before_data
from jaxcensor._models.rate_model import RateModel, transform_of


class RateProblem(Problem):
    """A problem whose family is one of the rate model's own classes of priors."""

    model: RateModel

    @property
    def has_one_variable(self) -> bool:
        return self.model.hazard_count == 1

    def check(self) -> Valid:
        return self.model.check() & self.reparameterization.check()

    def check_belief(self, belief: Belief) -> Valid:
        if self.model.causes_of(belief.target) is not None:
            raise ValueError(f"{belief.target!r} has a value for each cause: name one with targets.Cause")
        ok = self.model.check_target(belief.target)
        return ok & check_belief(belief, transform_of(self.model, belief.target).ceiling())

    def with_starts(self) -> tuple[Problem, Array, Array]:
        fixed = jax.lax.stop_gradient(self)
        sketch = Sketch(fixed.reparameterization, fixed.admits, fixed.stated_quantiles, fixed.asked().dtype)
        return self, *ranked_starts(sketch)

    def admits(self, z: Array) -> Array:
        prior = self.reparameterization.prior(z)
        return jnp.asarray(prior.check() & prior.is_proper())

    def each(self, function: Callable[[Any, TargetDistribution], Any], z: Array) -> list[Any]:
        """``function(belief, distribution)`` for each belief."""
        joint = before_data(self.model, self.reparameterization.prior(z))
        return for_each_form(
            lambda belief: function(belief, joint.distribution(self.model, belief.target)), self.beliefs
        )

    def levels(self, z: Array) -> Array:
        def measure(belief: Belief, distribution: TargetDistribution) -> Array:
            if self.maximises_entropy:
                levels = interval_levels(belief, with_fast_tails(distribution))
                return jnp.concatenate([levels[:1], entropy(distribution)[None], levels[1:]])
            return level_of(belief, with_fast_tails(distribution) if is_probability(belief) else distribution)[None]

        return jnp.where(self.admits(z), jnp.concatenate(self.each(measure, z)), jnp.nan)

    def stated_quantiles(self, z: Array) -> Array:
        """The ``stated_quantiles`` of a ``Sketch``, for the prior at ``z``."""

        def read(belief: Belief, distribution: TargetDistribution) -> Array:
            values, probabilities, trust = (jnp.asarray(x, z.dtype) for x in zip(*rough_quantiles(belief), strict=True))
            points, inside = jax.vmap(distribution.log_scale_point)(values)
            (peaks, widths), (lower, upper) = distribution.law.peaks_and_widths(), distribution.law.bounds()
            peak, width = peaks.mean(), jnp.sqrt(((widths / (1.001 - widths)) ** 2).mean() + peaks.var())
            width = jnp.minimum(width, (upper - lower) / 3)
            # A peak on a bound has all its mass to one side.
            peak = jnp.clip(peak, lower + width, upper - width)
            score = distribution.transform.direction() * jax.scipy.special.ndtri(probabilities)
            trust = jnp.where(inside & (belief.weight > 0), trust, 0)
            columns = jnp.where(inside, points - peak, 0), width, score, trust, peak - lower, upper - peak
            return jnp.stack(jnp.broadcast_arrays(*columns), -1)

        return jnp.concatenate(self.each(read, z))
