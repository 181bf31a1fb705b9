"""Where a NumPyro distribution has its mass.

Its ``support`` does not always say: that of a transformed one is the range of its last transform, and that of a
mixture is its first component's.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxcensor._models.numpyro_law.batch import component
from jaxcensor._numerics.batching import is_traced
from jaxcensor._numerics.elementary import stop_gradient_unless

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
