"""The priors of this package as NumPyro distributions."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from jaxcensor._models.competing_risks.model import CompetingRisks
from jaxcensor._models.competing_risks.priors import CausePrior
from jaxcensor._models.exact_posterior import resolve_exact_prior
from jaxcensor._models.general_priors import refuse_atoms
from jaxcensor._models.koziol_green import KoziolGreen, KoziolGreenPrior
from jaxcensor._models.model import Model
from jaxcensor._models.one_rate.model import Exponential
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.parameters import from_vector, to_vector, vector_size
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import require_statistics
from jaxcensor._numerics.batching import batch_shape, for_each
from jaxcensor._numerics.devices import is_traced


class _PriorDistribution(Distribution):
    pytree_data_fields = ("prior", "model", "_support")

    def __init__(self, prior: Any, model: Model) -> None:
        self.prior, self.model, self._support = prior, model, _support(prior)
        events = () if isinstance(prior, RatePrior) else (vector_size(model),)
        super().__init__(batch_shape(prior), events)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> Any:
        return self._support

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        params = self.prior.sample(key, sample_shape)
        return to_vector(self.model, params) if self.event_shape else params["rate"]

    def log_prob(self, value: Array) -> Array:
        return self.prior.log_prob(from_vector(self.model, jnp.asarray(value)) if self.event_shape else value)


def _ends(prior: RatePrior) -> Array:
    return jnp.exp(jnp.asarray(prior.log_bounds()))


def _support(prior: Prior) -> Any:
    """The tightest constraint whose kind is known before the model runs. Outside its bounds a density is 0 anyway."""
    if not isinstance(prior, RatePrior):
        return constraints.independent(constraints.positive, 1)
    if is_traced(prior):
        return constraints.positive
    with jax.ensure_compile_time_eval():
        lower, upper = np.moveaxis(np.asarray(for_each(_ends, prior)), -1, 0)
    if np.isfinite(upper).all():
        return constraints.interval(lower, upper)
    return constraints.greater_than(lower) if lower.any() else constraints.positive


def to_numpyro(prior: Prior, model: Model | None = None) -> Distribution:
    """Convert a prior to a NumPyro distribution, for ``numpyro.sample`` in a model of your own.

    The prior's hyperparameters may be other sample sites, which gives a hierarchical model. For the likelihood, pass
    the value of ``model.log_likelihood`` to ``numpyro.factor``.

    Args:
        prior: A prior of a built-in rate model, other than ``Discrete``.
        model: The model that ``Jeffreys`` or ``Custom`` refers to. The default is the exponential model, or for a prior
            of competing risks or Koziol-Green, that model.

    Returns:
        A distribution with the prior's batch shape. Its event is the scalar rate; under Koziol-Green, the vector of the
        rate and the odds; and under competing risks, the vector of all rates.

    Raises:
        ValueError: If the prior is discrete, is invalid or does not suit the model, or the model is not a rate model.
    """
    refuse_atoms(prior)
    if model is None and isinstance(prior, CausePrior):
        prior.check()
        model = CompetingRisks(np.shape(prior.shapes)[-1])  # type: ignore[attr-defined]
    elif model is None:
        model = KoziolGreen() if isinstance(prior, KoziolGreenPrior) else Exponential()
    (resolved := resolve_exact_prior(require_statistics(model), prior)).check()
    return _PriorDistribution(resolved, model)
