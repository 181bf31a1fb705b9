"""Priors that are weighted sums: of other priors, and of points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.mixtures import Atoms, Mixed, reweigh
from jaxcensor._core.tails import BOUNDED_TAIL, Tails
from jaxcensor._models.one_rate.prior import RatePrior, log_density_within_bounds
from jaxcensor._models.prior import Parameters, Prior, hyperparameter
from jaxcensor._numerics.pytree import Numeric


def _check_weights(weights: Numeric, name: str, parts: int) -> Any:
    if np.shape(weights)[-1] != parts or parts == 0:
        raise ValueError(f"weights has {np.shape(weights)[-1]} entries for {parts} {name}")
    return checks.positive("the sum of the weights", checks.on_host(weights).sum(-1))


class Mixture(RatePrior):
    """A mixture of proper one-rate priors of any families. The weights are scaled to add up to 1; some may be 0."""

    weights: Numeric = hyperparameter(improper="at", rank=1, shares=True)
    components: Any  # type: ignore[misc]

    def _check(self) -> Any:
        ok = super()._check() & _check_weights(self.weights, "components", len(self._parts()))
        for part in self.components:
            ok = ok & part._check()
            ok = ok & checks.require("components", checks.on_host(part)._proper(), lambda x: x, "proper priors")
        return ok

    def _parts(self) -> tuple[RatePrior, ...]:
        if not isinstance(self.components, tuple) or not all(isinstance(part, Prior) for part in self.components):
            raise ValueError("components must be a list of priors")
        return self.components

    def _proper(self) -> Any:
        return np.True_

    def _for_model(self, model: Any) -> Prior:
        return self.replace(components=tuple(model._resolve(part) for part in self._parts()))

    def _shares(self) -> Array:
        return self.weights / self.weights.sum()

    def _log_density(self, u: Array) -> Array:
        return reweigh(self._shares(), jnp.stack([log_density_within_bounds(part, u) for part in self.components], -1))[
            1
        ]

    def _tails(self) -> Tails:
        left = right = BOUNDED_TAIL
        for part, weight in zip(self.components, self.weights, strict=True):
            left, right = left.heavier(part._tails()[0], weight > 0), right.heavier(part._tails()[1], weight > 0)
        return left, right

    def _bounds(self) -> tuple[Any, Any]:
        lower, upper = jnp.asarray([part._bounds() for part in self.components], self.weights.dtype).T
        return jnp.where(self.weights > 0, lower, jnp.inf).min(), jnp.where(self.weights > 0, upper, -jnp.inf).max()

    def _location(self) -> Any:
        return jnp.hstack([jnp.asarray(part._location(), self.weights.dtype) for part in self.components])

    def _reweighed(self, failures: Array, exposure: Array) -> tuple[Array, Array]:
        return reweigh(self._shares(), jnp.stack([part._log_evidence(failures, exposure) for part in self.components]))

    def _update(self, failures: Array, exposure: Array) -> LogScaleDistribution:
        laws = tuple(part._update(failures, exposure) for part in self.components)
        return Mixed(laws, self._reweighed(failures, exposure)[0], self.weights > 0)

    def _log_evidence(self, failures: Array, exposure: Array) -> Array:
        return self._reweighed(failures, exposure)[1]

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        choice, *keys = jax.random.split(key, len(self.components) + 1)
        which = jax.random.choice(choice, len(keys), shape, p=self._shares()).astype(jnp.int32)
        draws = (part._draw(key, shape)["rate"] for part, key in zip(self.components, keys, strict=True))
        return {"rate": jax.lax.select_n(which, *draws)}


class Discrete(RatePrior):
    """The rate is one of the ``atoms``. The weights are scaled to add up to 1; some may be 0.

    Its intervals hold at least their level, and its ``log_prob`` is the log of a mass.
    """

    atoms: Numeric = hyperparameter(rank=1)
    weights: Numeric = hyperparameter(improper="at", rank=1, shares=True)

    def _check(self) -> Any:
        return super()._check() & _check_weights(self.weights, "atoms", np.shape(self.atoms)[-1])

    def _proper(self) -> Any:
        return np.True_

    def _log_density(self, u: Array) -> Array:
        at_atom = jnp.where(u[..., None] == jnp.log(self.atoms), u[..., None], -jnp.inf)
        return reweigh(self.weights / self.weights.sum(), at_atom)[1]

    def _tails(self) -> Tails:
        return BOUNDED_TAIL, BOUNDED_TAIL

    def _location(self) -> Any:
        return jnp.log(self.atoms[jnp.argmax(self.weights)])

    def _reweighed(self, failures: Array, exposure: Array) -> tuple[Array, Array]:
        # Relative to the likeliest atom, so that a million failures cancel nothing.
        rough = jnp.where(self.weights > 0, failures * jnp.log(self.atoms) - exposure * self.atoms, -jnp.inf)
        best = jax.lax.stop_gradient(self.atoms[jnp.argmax(rough)])
        gap = self.atoms - best
        log_ratio = jnp.where(gap > -best / 2, jnp.log1p(jnp.maximum(gap / best, -0.6)), jnp.log(self.atoms / best))
        weights, log_sum = reweigh(self.weights / self.weights.sum(), failures * log_ratio - exposure * gap)
        return weights, log_sum + failures * jnp.log(best) - exposure * best

    def _update(self, failures: Array, exposure: Array) -> LogScaleDistribution:
        return Atoms(self.atoms, self._reweighed(failures, exposure)[0])

    def _log_evidence(self, failures: Array, exposure: Array) -> Array:
        return self._reweighed(failures, exposure)[1]
