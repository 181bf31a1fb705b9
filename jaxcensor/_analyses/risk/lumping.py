"""Under a common rate, the causes other than the target's act as one. The sum over the counts then has one index."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.risk.truths import FixedTruth, Truth
from jaxcensor._core.targets import Cause, Target
from jaxcensor._models.competing_risks.model import CompetingRisks


def can_lump(prior: Any, truth: Truth) -> bool:
    """Whether lumping changes neither the target's posterior nor the law of the data."""
    return prior._merges_causes and (isinstance(truth, FixedTruth) or truth.source._merges_causes)


def lump(prior: Any, target: Target, truth: Truth | None) -> tuple[CompetingRisks, Any, Target, Truth | None]:
    """The model, prior, target and truth of two causes: the target's, and all others."""
    cause = target.j if isinstance(target, Cause) else 0

    def two(values: Array) -> Array:
        own = jnp.arange(len(values)) == cause
        return jnp.stack([jnp.where(own, values, 0).sum(), jnp.where(own, 0, values).sum()])

    if isinstance(truth, FixedTruth):
        truth = truth.replace(source=truth.source.replace(values={"rate": two(truth.source.values["rate"])}))
    elif truth is not None:
        truth = truth.replace(source=truth.source.replace(shapes=two(truth.source.shapes)))
    if isinstance(target, Cause):
        target = Cause(jnp.zeros((), prior.shapes.dtype), target.target)
    return CompetingRisks(2), prior.replace(shapes=two(prior.shapes)), target, truth
