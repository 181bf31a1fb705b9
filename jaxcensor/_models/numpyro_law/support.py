"""The batch axes of a NumPyro distribution, and where it has its mass.

It keeps its ``batch_shape`` apart from its arrays. Its ``support`` does not always say where the mass is: that of a
transformed one is the range of its last transform, and that of a mixture is its first component's.
"""

import copy
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.elementary import stop_gradient_unless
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


Ends = tuple[Any, Any]


def bounds_of(constraint: Any) -> Ends:
    """The ends of a NumPyro constraint on one number."""
    constraint = getattr(constraint, "base_constraint", constraint)
    return getattr(constraint, "lower_bound", -math.inf), getattr(constraint, "upper_bound", math.inf)


def support_of(distribution: Any) -> Ends:
    """The least and the greatest value. They are Python numbers where they depend on no parameter."""
    import numpyro.distributions as dist

    if isinstance(distribution, dist.MaskedDistribution | dist.Independent):
        return support_of(distribution.base_dist)
    if isinstance(distribution, dist.Levy):
        # It forgets its support when JAX rebuilds it.
        return distribution.loc, math.inf
    if isinstance(distribution, dist.MixtureGeneral | dist.MixtureSameFamily):
        if has_one_support(distribution):
            return support_of(distribution.component_distribution)
        lowers, uppers = zip(*map(support_of, components_of(distribution)), strict=True)
        return functools.reduce(jnp.minimum, lowers), functools.reduce(jnp.maximum, uppers)
    if not needs_mapping(distribution):
        return bounds_of(distribution.support)
    ends = support_of(distribution.base_dist)
    for transform in steps_of(distribution.transforms):
        ends = _image(transform, ends)
    if type(distribution).support is dist.TransformedDistribution.support:
        return ends
    lower, upper = bounds_of(distribution.support)
    return jnp.maximum(ends[0], lower), jnp.minimum(ends[1], upper)


def has_one_support(mixture: Any) -> bool:
    """Whether it is a ``MixtureSameFamily`` of a plain family, to which NumPyro allows only a fixed support."""
    family = getattr(mixture, "component_distribution", None)
    return family is not None and not needs_mapping(family) and not hasattr(family, "mixing_distribution")


def components_of(mixture: Any) -> list[Any]:
    """The components of either kind of mixture."""
    if hasattr(mixture, "component_distributions"):
        return list(mixture.component_distributions)
    return [component(mixture, index) for index in range(mixture.mixture_size)]


def needs_mapping(distribution: Any) -> bool:
    """Whether it is a transformed distribution, other than the named ones of NumPyro, which know their supports."""
    from numpyro.distributions import TransformedDistribution

    is_named = type(distribution) is not TransformedDistribution and _is_numpyros(distribution)
    return isinstance(distribution, TransformedDistribution) and not is_named


def steps_of(transforms: Any) -> Iterator[Any]:
    """The simple transforms that some compositions and inverses come to, in the order of their use."""
    from numpyro.distributions.transforms import ComposeTransform

    for transform in transforms:
        if isinstance(transform, ComposeTransform):
            yield from steps_of(transform.parts)
        elif isinstance(transform.inv, ComposeTransform):
            yield from steps_of(part.inv for part in reversed(transform.inv.parts))
        else:
            yield transform


def _image(transform: Any, ends: Ends) -> Ends:
    """The image of an interval under a monotone transform; NaN if the interval is not in its domain."""
    from numpyro.distributions.transforms import SigmoidTransform

    least, most = bounds_of(transform.domain)
    dtype = jnp.result_type(float, *ends, *jax.tree.leaves(transform))
    lower, upper = (jnp.asarray(end, dtype) for end in ends)
    slack = lambda end: 16 * jnp.finfo(dtype).eps * jnp.abs(jnp.nan_to_num(end, posinf=0, neginf=0))
    inside = (lower >= least - slack(lower)) & (upper <= most + slack(upper))
    if not is_traced(inside) and not inside.all():
        name = type(transform).__name__
        raise ValueError(f"the base of this TransformedDistribution reaches outside the domain of {name}: truncate it")
    # NumPyro's sigmoid stops short of 0 and 1.
    apply = (lambda _, x: jax.nn.sigmoid(x)) if isinstance(transform, SigmoidTransform) else (lambda f, x: f(x))

    def image(end: jax.Array) -> jax.Array:
        value = jax.lax.stop_gradient(apply(transform, end))
        moves = jnp.isfinite(end) & jnp.isfinite(value) & (value != 0)
        return jnp.where(moves, apply(*stop_gradient_unless(moves, (transform, end))), value)

    first, second = image(lower), image(upper)
    lower, upper = jnp.minimum(first, second), jnp.maximum(first, second)
    if not _is_numpyros(transform):
        # A formula may have no value at infinity. The image of the whole domain is then the declared range.
        unknown, declared = jnp.isnan(lower) & (ends[0] <= least) & (ends[1] >= most), bounds_of(transform.codomain)
        lower, upper = jnp.where(unknown, declared[0], lower), jnp.where(unknown, declared[1], upper)
    return jnp.where(inside, lower, jnp.nan), jnp.where(inside, upper, jnp.nan)


def _is_numpyros(value: Any) -> bool:
    return type(value).__module__.startswith("numpyro.")
