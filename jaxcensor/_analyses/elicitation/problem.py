"""One expert's beliefs about one family: what a prior achieves, and how far that is from what was asked."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.elicitation.beliefs import Belief, Between, asked_by, interval_levels, is_probability, level_of
from jaxcensor._analyses.elicitation.tails import with_fast_tails
from jaxcensor._analyses.prior_information import entropy
from jaxcensor._core.marginal import equal_tails
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._models.exact_posterior import before_data
from jaxcensor._models.rate_model import RateModel
from jaxcensor._models.reparameterization import Reparameterization
from jaxcensor._numerics.incomplete import logit
from jaxcensor._numerics.pytree import Pytree

# What a belief adds to a loss where the prior gives it no finite level: more than any finite miss does.
_PENALTY = 1e4


class Trial(NamedTuple):
    """Coordinates, with the levels there and their Jacobian. A row that is not finite has no slope."""

    z: Array
    levels: Array
    jacobian: Array


class Residuals(NamedTuple):
    """Weighted residuals, their Jacobian, and the sum of their squares with a charge for each that is lost."""

    residuals: Array
    jacobian: Array
    loss: Array


class Problem(Pytree):
    """A model, a family and a tuple of beliefs, for one element of a batch."""

    model: RateModel
    reparameterization: Reparameterization
    beliefs: Any

    @property
    def maximises_entropy(self) -> bool:
        """Whether one interval is all that is known. The entropy and the levels of its ends then follow its own."""
        return len(self.beliefs) == 1 and isinstance(self.beliefs[0], Between) and self.reparameterization.size > 1

    def asked(self) -> Array:
        """The stated probability or value of each belief."""
        return jnp.stack([asked_by(belief) for belief in self.beliefs])

    def weights(self) -> Array:
        """The weights, as fractions of the greatest."""
        weights = jnp.stack([belief.weight for belief in self.beliefs])
        return weights / weights.max()

    def admits(self, z: Array) -> Array:
        """Whether the prior at these coordinates is valid and proper."""
        prior = self.reparameterization.prior(z)
        return jnp.asarray(prior.check() & prior.is_proper())

    def each(self, function: Callable[[Any, TargetDistribution], Any], z: Array) -> list[Any]:
        """``function(belief, distribution)`` for each belief. Those of one form share one compiled copy of it."""
        joint = before_data(self.model, self.reparameterization.prior(z))
        forms: dict[Any, list[int]] = {}
        for place, belief in enumerate(self.beliefs):
            forms.setdefault(jax.tree.structure(belief), []).append(place)
        results = {}
        for places in forms.values():
            stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(self.beliefs[place] for place in places))
            rows = jax.vmap(lambda belief: function(belief, joint.distribution(self.model, belief.target)))(stacked)
            results.update({place: rows[row] for row, place in enumerate(places)})
        return [results[place] for place in range(len(self.beliefs))]

    def levels(self, z: Array) -> Array:
        """The level of each belief under the prior at ``z``."""

        def measure(belief: Belief, distribution: TargetDistribution) -> Array:
            if self.maximises_entropy:
                levels = interval_levels(belief, with_fast_tails(distribution))
                return jnp.concatenate([levels[:1], entropy(distribution)[None], levels[1:]])
            return level_of(belief, with_fast_tails(distribution) if is_probability(belief) else distribution)[None]

        return jnp.where(self.admits(z), jnp.concatenate(self.each(measure, z)), jnp.nan)

    def visit(self, z: Array) -> Trial:
        """The levels and their exact derivatives."""
        jacobian, levels = jax.jacfwd(lambda z: (self.levels(z),) * 2, has_aux=True)(z)
        return Trial(z, levels, jnp.where(jnp.isfinite(jacobian) & jnp.isfinite(levels)[:, None], jacobian, 0))

    def achieved(self, levels: Array) -> Array:
        """The probability or value that each level stands for."""
        own = levels[: len(self.beliefs)]
        return jnp.where(self._probabilities(), jax.nn.sigmoid(own), jnp.exp(jnp.where(self._probabilities(), 0, own)))

    def gaps(self, levels: Array) -> Array:
        """The log of achieved over asked: of the odds, for a probability."""
        asked, odds = self.asked(), self._probabilities()
        return levels[: len(asked)] - jnp.where(odds, logit(jnp.where(odds, asked, 0.5)), jnp.log(asked))

    def stated_residuals(self, levels: Array) -> Array:
        """What is minimised: the error of a probability, and the error in the log of a value."""
        return jnp.where(self._probabilities(), self.achieved(levels) - self.asked(), self.gaps(levels))

    def guiding_residuals(self, point: Trial) -> Residuals:
        """Misses that vanish where the beliefs are met, and have a slope however far the prior is from them.

        A single interval is guided to equal tails, because its own level rises along a ridge as narrow as itself.
        """
        if not self.maximises_entropy:
            return self.residuals_at(lambda levels: jnp.arcsinh(self.gaps(levels)), point)
        gaps, slopes = point.levels[2:] - equal_tails(self.asked()[0]), point.jacobian[2:]
        is_open = (jnp.abs(gaps) > 1e30).any()
        gaps, slopes = jnp.where(is_open, self.gaps(point.levels), gaps), jnp.where(is_open, point.jacobian[0], slopes)
        found = jnp.isfinite(gaps)
        gaps = jnp.where(found, gaps, 0)
        loss = (jnp.arcsinh(gaps) ** 2).sum() + _PENALTY * (~found).sum(dtype=gaps.dtype)
        return Residuals(jnp.arcsinh(gaps), slopes / jnp.hypot(gaps, 1)[:, None], loss)

    def residuals_at(self, residuals_of: Callable[[Array], Array], point: Trial) -> Residuals:
        """One kind of residuals at a point."""
        residuals, slopes = jax.jvp(residuals_of, (point.levels,), (jnp.ones_like(point.levels),))
        weights, found = self.weights(), jnp.isfinite(residuals)
        residuals, slopes = (jnp.where(found & jnp.isfinite(x), x, 0) * jnp.sqrt(weights) for x in (residuals, slopes))
        loss = (residuals**2).sum() + _PENALTY * (~found & (weights > 0)).sum(dtype=weights.dtype)
        return Residuals(residuals, slopes[:, None] * point.jacobian[: len(weights)], loss)

    def _probabilities(self) -> np.ndarray:
        return np.array([is_probability(belief) for belief in self.beliefs])
