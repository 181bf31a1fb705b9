"""One expert's beliefs about one family: what a prior achieves, and how far that is from what was asked."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.elicitation.beliefs import Belief, Between, asked_by, is_probability
from jaxcensor._core.checks import Valid
from jaxcensor._core.marginal import equal_tails
from jaxcensor._numerics.incomplete import logit
from jaxcensor._numerics.pytree import Pytree

# What a belief adds to a loss where the prior gives it no finite level: more than any finite miss does.
_PENALTY = 1e4


class Evaluation(NamedTuple):
    """Coordinates ``z``, the beliefs' levels there, and their Jacobian, which is 0 where it is not finite."""

    z: Array
    levels: Array
    jacobian: Array


class Residuals(NamedTuple):
    """Weighted residuals, their Jacobian, and the sum of their squares plus a penalty for each undefined one."""

    residuals: Array
    jacobian: Array
    loss: Array


def for_each_form(function: Callable[[Any], Array], beliefs: Sequence[Belief]) -> list[Array]:
    """A function of each belief. Those of one form share one compiled copy of it."""
    forms: dict[Any, list[int]] = {}
    for place, belief in enumerate(beliefs):
        forms.setdefault(jax.tree.structure(belief), []).append(place)
    results = {}
    for places in forms.values():
        rows = jax.vmap(function)(jax.tree.map(lambda *leaves: jnp.stack(leaves), *(beliefs[i] for i in places)))
        results.update({place: rows[row] for row, place in enumerate(places)})
    return [results[place] for place in range(len(beliefs))]


class Problem(Pytree, abc.ABC):
    """A family and a tuple of beliefs, for one element of a batch. A subclass knows the model."""

    reparameterization: Any
    beliefs: Any

    @property
    def maximises_entropy(self) -> bool:
        """Whether one interval is all that is stated.

        ``levels`` then gives four numbers: the interval's level, the entropy, and the levels of its two ends.
        """
        return len(self.beliefs) == 1 and isinstance(self.beliefs[0], Between) and self.reparameterization.size > 1

    def asked(self) -> Array:
        """The stated probability or value of each belief."""
        return jnp.stack([asked_by(belief) for belief in self.beliefs])

    def weights(self) -> Array:
        """The weights, as fractions of the greatest."""
        weights = jnp.stack([belief.weight for belief in self.beliefs])
        return weights / jnp.where(weights.max() > 0, weights.max(), 1)

    @property
    @abc.abstractmethod
    def has_one_variable(self) -> bool:
        """Whether all that is fitted is the law of one number."""

    @abc.abstractmethod
    def check(self) -> Valid:
        """Where the model and what is held are valid; concrete input that is not raises ``ValueError``."""

    @abc.abstractmethod
    def check_belief(self, belief: Belief) -> Valid:
        """Where one belief's target and numbers are valid; concrete input that is not raises ``ValueError``."""

    @abc.abstractmethod
    def with_starts(self) -> tuple["Problem", Array, Array]:
        """The problem in the coordinates to search in, some points to start from, and a score for each."""

    @abc.abstractmethod
    def admits(self, z: Array) -> Array:
        """Whether the prior at these coordinates is valid and proper."""

    @abc.abstractmethod
    def levels(self, z: Array) -> Array:
        """The level of each belief under the prior at ``z``."""

    def accuracy_status(self, found: Evaluation) -> Array | int:
        """Whether the levels found are exact, where their integrals do not say so themselves."""
        return 0

    def visit(self, z: Array) -> Evaluation:
        """The levels and their exact derivatives."""
        jacobian, levels = jax.jacfwd(lambda z: (self.levels(z),) * 2, has_aux=True)(z)
        return Evaluation(z, levels, jnp.where(jnp.isfinite(jacobian) & jnp.isfinite(levels)[:, None], jacobian, 0))

    def achieved(self, levels: Array) -> Array:
        """The probability or value that each level stands for."""
        own = levels[: len(self.beliefs)]
        return jnp.where(
            self.are_probabilities(), jax.nn.sigmoid(own), jnp.exp(jnp.where(self.are_probabilities(), 0, own))
        )

    def gaps(self, levels: Array) -> Array:
        """The log of achieved over asked: of the odds, for a probability."""
        asked, odds = self.asked(), self.are_probabilities()
        return levels[: len(asked)] - jnp.where(odds, logit(jnp.where(odds, asked, 0.5)), jnp.log(asked))

    def stated_residuals(self, levels: Array) -> Array:
        """What is minimised: the error of a probability, and the error in the log of a value."""
        return jnp.where(self.are_probabilities(), self.achieved(levels) - self.asked(), self.gaps(levels))

    def guiding_residuals(self, point: Evaluation) -> Residuals:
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

    def residuals_at(self, residuals_of: Callable[[Array], Array], point: Evaluation) -> Residuals:
        """One kind of residuals at a point."""
        residuals, slopes = jax.jvp(residuals_of, (point.levels,), (jnp.ones_like(point.levels),))
        weights, found = self.weights(), jnp.isfinite(residuals)
        residuals, slopes = (jnp.where(found & jnp.isfinite(x), x, 0) * jnp.sqrt(weights) for x in (residuals, slopes))
        loss = (residuals**2).sum() + _PENALTY * (~found & (weights > 0)).sum(dtype=weights.dtype)
        return Residuals(residuals, slopes[:, None] * point.jacobian[: len(weights)], loss)

    def are_probabilities(self) -> np.ndarray:
        """Which beliefs state a probability."""
        return np.array([is_probability(belief) for belief in self.beliefs])
