"""A NumPyro distribution as a batch of priors. NumPyro itself is imported only by the caller who builds one."""

import math
from typing import Any

import jax
import numpy as np

from jaxcensor._core import checks


def bounds_of(constraint: Any) -> tuple[Any, Any]:
    """The ends of a NumPyro constraint on one number."""
    constraint = getattr(constraint, "base_constraint", constraint)
    return getattr(constraint, "lower_bound", -math.inf), getattr(constraint, "upper_bound", math.inf)


def leaf_ranks(distribution: Any) -> list[int]:
    """For each leaf, how many of its last axes are not batch axes."""
    batch = len(getattr(distribution, "batch_shape", ()))
    return [max(np.ndim(leaf) - batch, 0) for leaf in jax.tree.leaves(distribution)]


def one_element(distribution: Any) -> Any:
    """The distribution of one element, which ``vmap`` leaves with the shape of the whole batch."""
    if not distribution.batch_shape:
        return distribution
    from numpyro.distributions.batch_util import promote_batch_shape

    return promote_batch_shape(distribution)


def check_distribution(distribution: Any) -> Any:
    """Where its parameters are valid; a concrete one that is not raises ``ValueError``."""
    from numpyro.distributions.constraints import is_dependent

    lower, upper = checks.on_host(bounds_of(distribution.support))
    ok = checks.require("the greatest value of distribution", upper, lambda x: x > lower, "above its least")
    for name, constraint in distribution.arg_constraints.items():
        if (value := vars(distribution).get(name)) is not None and not (
            is_dependent(constraint) or constraint.event_dim
        ):
            holds = checks.require(name, value, constraint, "valid for its distribution")
            ok = ok & (holds if np.ndim(holds) <= len(distribution.batch_shape) else holds.all())
    return ok
