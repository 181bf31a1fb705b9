"""Priors made of others: the pool of several experts, and one expert with a way out."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxcensor._core import checks
from jaxcensor._models.model import Model
from jaxcensor._models.one_rate.mixture_priors import Mixture
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.one_rate.standard_priors import Gamma
from jaxcensor._models.posterior import posterior
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.batching import batch_shape, leaf_batch_shapes
from jaxcensor._numerics.pytree import Numeric, as_leaf, flatten


def linear_pool(priors: Sequence[Prior] | Prior, weights: Numeric = None) -> Mixture:
    """The weighted average of the densities of some proper one-rate priors; equally weighted by default.

    Args:
        priors: A list, or one batch whose last axis runs over the experts, as ``elicit`` gives.

    >>> from jaxcensor.priors import Gamma
    >>> linear_pool(Gamma([2.0, 3.0], 1400.0)).weights.tolist()
    [0.5, 0.5]
    """
    parts = _unstacked(priors) if isinstance(priors, Prior) else list(priors)
    if not parts or not all(isinstance(part, RatePrior) for part in parts):
        got = ", ".join(type(part).__name__ for part in parts) or "none"
        raise ValueError(f"only proper priors on one rate can be mixed, got {got}")
    mixture = Mixture([1 / len(parts)] * len(parts) if weights is None else weights, parts)
    mixture.check()
    return mixture


def robust_mixture(model: Model, prior: Prior, weight: Numeric = 0.1, *, vague: Prior | None = None) -> Mixture:
    """A one-rate prior mixed with a vague part of this ``weight``, which takes over if the data contradict the prior.

    By default that part is worth one failure, and has the prior's median rate: ``Gamma(1, log(2) / median)``.
    """
    checks.probability("weight", weight := as_leaf(weight))
    linear_pool([prior])
    if vague is None:
        vague = Gamma(1.0, float(np.log(2)) / posterior(model, prior).marginal("rate").median())
    return linear_pool([prior, vague], jnp.stack([1.0 - jnp.asarray(weight), 1.0 * jnp.asarray(weight)], -1))


def _unstacked(batch: Prior) -> list[Prior]:
    if not (shape := batch_shape(batch)):
        return [batch]
    leaves, structure = flatten(batch)
    shapes = leaf_batch_shapes(batch)

    def pick(leaf: Numeric, own: tuple[int, ...], expert: int) -> Numeric:
        return leaf[(slice(None),) * (len(own) - 1) + (min(expert, own[-1] - 1),)] if own else leaf

    return [
        structure.unflatten([pick(leaf, own, expert) for leaf, own in zip(leaves, shapes, strict=True)])
        for expert in range(shape[-1])
    ]
