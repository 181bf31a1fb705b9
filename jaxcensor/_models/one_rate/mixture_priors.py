"""Priors that are weighted sums: of other priors, and of points."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.mixtures import Atoms, Mixed, reweigh
from jaxcensor._core.tails import BOUNDED_TAIL, Tails, mixture_tails
from jaxcensor._core.targets import Parameters
from jaxcensor._models.model import Model
from jaxcensor._models.one_rate.prior import RatePrior, log_density_within_bounds
from jaxcensor._models.prior import Prior, hyperparameter
from jaxcensor._models.rate_model import require_family, require_statistics
from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.pytree import Numbers


def _check_weights(weights: Array, name: str, parts: int) -> Valid:
    if np.shape(weights)[-1] != parts or parts == 0:
        raise ValueError(f"weights has {np.shape(weights)[-1]} entries for {parts} {name}")
    return checks.positive("the sum of the weights", checks.on_host(weights).sum(-1))


def _as_component(model: Model, part: Prior) -> Prior:
    require_family(require_statistics(model), resolved := part.for_model(model))
    return resolved


class Mixture(RatePrior):
    """A weighted mixture of priors on a rate, such as an informative prior and a vague one.

    The posterior is the mixture of the components' posteriors, with each weight multiplied by that component's
    evidence.

    Args:
        weights: The weights, of shape ``batch + (components,)``. They are scaled to add up to 1, and some may be 0.
        components: A list of proper one-rate priors, of any families.

    Raises:
        ValueError: When the prior is used, if a weight is negative, all are 0, there is not one for each component, or
            a component is invalid or improper.
    """

    weights: Numbers = hyperparameter(improper="at", rank=1, shares=True)
    components: Sequence[Prior]  # type: ignore[misc]

    def check(self) -> Valid:
        ok = super().check() & _check_weights(self.weights, "components", len(self._parts()))
        for place, part in enumerate(self.components):
            ok = ok & part.check()
            if not is_traced(proper := checks.on_host(part).is_proper()) and not np.all(proper):
                raise ValueError(f"components must be proper priors, and component {place} is improper: {part}")
            ok = ok & proper
        return ok

    def _parts(self) -> tuple[RatePrior, ...]:
        if not isinstance(self.components, tuple) or not all(isinstance(part, Prior) for part in self.components):
            raise ValueError("components must be a list of priors")
        return self.components

    def is_proper(self) -> Valid:
        return np.True_

    def for_model(self, model: Model) -> Prior:
        return self.replace(components=tuple(_as_component(model, part) for part in self._parts()))

    def _shares(self) -> Array:
        return self.weights / self.weights.sum()

    def log_prob_of_log(self, u: Array) -> Array:
        logs = jnp.stack([log_density_within_bounds(part, u) for part in self._parts()], -1)
        return reweigh(self._shares(), logs)[1]

    def tails(self) -> Tails:
        return mixture_tails([part.tails() for part in self._parts()], self.weights > 0)

    def log_bounds(self) -> tuple[Array | float, Array | float]:
        lower, upper = jnp.asarray([part.log_bounds() for part in self._parts()], self.weights.dtype).T
        return jnp.where(self.weights > 0, lower, jnp.inf).min(), jnp.where(self.weights > 0, upper, -jnp.inf).max()

    def log_peaks(self) -> Array | float:
        return jnp.hstack([jnp.asarray(part.log_peaks(), self.weights.dtype) for part in self._parts()])

    def _reweighed(self, failures: Array, exposure: Array) -> tuple[Array, Array]:
        return reweigh(self._shares(), jnp.stack([part.log_evidence(failures, exposure) for part in self._parts()]))

    def update(self, failures: Array, exposure: Array) -> LogScaleDistribution:
        laws = tuple(part.update(failures, exposure) for part in self._parts())
        return Mixed(laws, self._reweighed(failures, exposure)[0], self.weights > 0)

    def log_evidence(self, failures: Array, exposure: Array) -> Array:
        return self._reweighed(failures, exposure)[1]

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        choice, *keys = jax.random.split(key, len(self.components) + 1)
        which = jax.random.choice(choice, len(keys), shape, p=self._shares()).astype(jnp.int32)
        draws = (part.draw(key, shape)["rate"] for part, key in zip(self.components, keys, strict=True))
        return {"rate": jax.lax.select_n(which, *draws)}


class Discrete(RatePrior):
    """A prior under which the rate takes one of finitely many values.

    The posterior is discrete too, so a credible interval holds at least its level. ``log_prob`` is the log of a
    probability and not of a density. ``mcmc`` and quadrature do not take this prior.

    Args:
        atoms: The possible rates, above 0, of shape ``batch + (atoms,)``.
        weights: Their weights, with the same last axis. They are scaled to add up to 1, and some may be 0.

    Raises:
        ValueError: When the prior is used, if an atom is not positive, a weight is negative, all weights are 0, or
            there is not one weight for each atom.
    """

    atoms: Numbers = hyperparameter(rank=1)
    weights: Numbers = hyperparameter(improper="at", rank=1, shares=True)

    def check(self) -> Valid:
        return super().check() & _check_weights(self.weights, "atoms", np.shape(self.atoms)[-1])

    def is_proper(self) -> Valid:
        return np.True_

    def log_prob_of_log(self, u: Array) -> Array:
        at_atom = jnp.where(u[..., None] == jnp.log(self.atoms), u[..., None], -jnp.inf)
        return reweigh(self.weights / self.weights.sum(), at_atom)[1]

    def tails(self) -> Tails:
        return BOUNDED_TAIL, BOUNDED_TAIL

    def log_peaks(self) -> Array | float:
        return jnp.log(self.atoms[jnp.argmax(self.weights)])

    def _reweighed(self, failures: Array, exposure: Array) -> tuple[Array, Array]:
        # Relative to the likeliest atom, so that a million failures cancel nothing.
        rough = jnp.where(self.weights > 0, failures * jnp.log(self.atoms) - exposure * self.atoms, -jnp.inf)
        best = jax.lax.stop_gradient(self.atoms[jnp.argmax(rough)])
        gap = self.atoms - best
        log_ratio = jnp.where(gap > -best / 2, jnp.log1p(jnp.maximum(gap / best, -0.6)), jnp.log(self.atoms / best))
        weights, log_sum = reweigh(self.weights / self.weights.sum(), failures * log_ratio - exposure * gap)
        return weights, log_sum + failures * jnp.log(best) - exposure * best

    def update(self, failures: Array, exposure: Array) -> LogScaleDistribution:
        return Atoms(self.atoms, self._reweighed(failures, exposure)[0])

    def log_evidence(self, failures: Array, exposure: Array) -> Array:
        return self._reweighed(failures, exposure)[1]
