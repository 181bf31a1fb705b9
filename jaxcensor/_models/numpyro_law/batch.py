"""The batch axes of a NumPyro distribution, which keeps its ``batch_shape`` apart from its arrays."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcensor._numerics.batching import is_traced
from jaxcensor._numerics.pytree import flatten


def is_distribution(value: Any) -> bool:
    """Whether this is a NumPyro distribution."""
    from numpyro.distributions import Distribution

    return isinstance(value, Distribution)


def leaf_ranks(distribution: Any) -> list[int]:
    """For each leaf, how many of its last axes are not batch axes."""
    if not is_distribution(distribution):
        return [0] * len(jax.tree.leaves(distribution))
    from numpyro.distributions.constraints import Constraint, is_dependent
    from numpyro.distributions.transforms import Transform

    def ranks(name: str, node: Any) -> list[int]:
        if is_distribution(node):
            return [rank + _inner_axes(distribution, node) for rank in leaf_ranks(node)]
        if isinstance(node, Constraint | Transform):
            return leaf_ranks(node)
        constraint = distribution.arg_constraints.get(name)
        if constraint is None or is_dependent(constraint):
            return [max(np.ndim(node) - len(distribution.batch_shape), 0)]
        return [constraint.event_dim]

    is_node = lambda node: is_distribution(node) or isinstance(node, Constraint | Transform)
    fields = zip(distribution.gather_pytree_data_fields(), distribution.tree_flatten()[0], strict=True)
    return [rank for name, field in fields for node in jax.tree.leaves(field, is_node) for rank in ranks(name, node)]


def with_expansions_applied(distribution: Any) -> Any:
    """The same distribution, with each ``expand`` carried out on its arrays, where ``vmap`` can see it."""
    from numpyro.distributions import ExpandedDistribution

    if not is_distribution(distribution):
        return distribution
    if not isinstance(distribution, ExpandedDistribution):
        return _map_inner(with_expansions_applied, distribution)
    base, shape = with_expansions_applied(distribution.base_dist), distribution.batch_shape
    broadcast = jnp.broadcast_to if is_traced(base) else np.broadcast_to

    def expand(leaf: Any, rank: int) -> Any:
        return broadcast(leaf, shape + np.shape(leaf)[max(np.ndim(leaf) - rank, 0) :])

    return _with_batch_shape(_map_leaves(expand, base), shape)


def one_element(distribution: Any) -> Any:
    """The distribution of one element, which ``vmap`` leaves with the ``batch_shape`` of the whole batch."""
    return _with_batch_shape(distribution, ())


def component(mixture: Any, index: int) -> Any:
    """One component of a ``MixtureSameFamily``, which holds them all on its last batch axis."""
    components = mixture.component_distribution

    def pick(leaf: Any, rank: int) -> Any:
        axis = np.ndim(leaf) - rank - 1
        return leaf if axis < 0 else leaf[(slice(None),) * axis + (min(index, leaf.shape[axis] - 1),)]

    return _with_batch_shape(_map_leaves(pick, components), components.batch_shape[:-1])


def _inner_axes(outer: Any, inner: Any) -> int:
    """How many batch axes of an inner distribution are not batch axes of the one that holds it."""
    if hasattr(type(outer), "mixing_distribution"):
        return int(inner is getattr(outer, "component_distribution", None))
    return max(len(inner.batch_shape) - len(outer.batch_shape), 0)


def _map_leaves(function: Callable[[Any, int], Any], distribution: Any) -> Any:
    leaves, structure = flatten(distribution)
    return structure.unflatten(map(function, leaves, leaf_ranks(distribution)))


def _map_inner(function: Callable[[Any], Any], distribution: Any) -> Any:
    """A copy, with a function applied to each distribution that this one holds."""
    changed = copy.copy(distribution)
    for name in distribution.gather_pytree_data_fields():
        field = vars(distribution).get(name)
        if is_distribution(field):
            setattr(changed, name, function(field))
        elif isinstance(field, list | tuple) and field and all(map(is_distribution, field)):
            setattr(changed, name, type(field)(map(function, field)))
    return changed


def _with_batch_shape(distribution: Any, shape: tuple[int, ...]) -> Any:
    def reshape(inner: Any) -> Any:
        own = inner.batch_shape[len(inner.batch_shape) - _inner_axes(distribution, inner) :]
        return _with_batch_shape(inner, shape + own)

    changed = _map_inner(reshape, distribution)
    # NumPyro's own test of the support would give -inf for a point that is on a bound but for rounding.
    changed._batch_shape, changed._validate_args = shape, False  # noqa: SLF001
    return changed
