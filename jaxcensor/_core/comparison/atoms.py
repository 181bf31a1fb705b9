"""A comparison in which neither side has a density: each is a discrete posterior, or a sample."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core.comparison.operations import Operation
from jaxcensor._core.lattice_distribution import lattice
from jaxcensor._core.point_sample import PointSample
from jaxcensor._core.target_distribution import DiscreteDistribution, SmoothedSample

# A sample's distribution function is smoothed by straight lines between this many of its values.
_KNOTS = 129


def combined(operation: Operation, first: DiscreteDistribution, second: DiscreteDistribution) -> DiscreteDistribution:
    """The distribution of the result: over every pair of atoms, or over a lattice of pairs if a side is a sample."""
    if isinstance(first, SmoothedSample) or isinstance(second, SmoothedSample):
        # Pairing by rank on a lattice keeps the sides independent, even if both were sampled with the same key.
        own, other = lattice(first.law.values.dtype).T
        return PointSample.of_values(operation(first.quantiles_at(own), second.quantiles_at(other)))
    weights = first.law.weights[:, None] * second.law.weights[None]
    values = jnp.where(weights > 0, operation(first.law.values[:, None], second.law.values[None]), 0)
    return DiscreteDistribution.weighted(values.ravel(), weights.ravel())


def in_order(first: DiscreteDistribution, second: DiscreteDistribution) -> Array:
    """``P(first < second)`` and ``P(first >= second)``."""
    weights, places = jnp.pad(first.law.weights, 1), jnp.searchsorted(first.law.values, second.law.values)
    tails = jnp.stack([jnp.cumsum(weights)[places], jax.lax.cumsum(weights, reverse=True)[places + 1]])
    chances = (tails * second.law.weights[None]).sum(-1)
    # A count has no derivative in the values of a sample, so it takes that of a smoothed one.
    if isinstance(first, SmoothedSample):
        smooth = _mean_level(first, second)
    elif isinstance(second, SmoothedSample):
        smooth = -_mean_level(second, first)
    else:
        return chances
    return chances + (smooth - jax.lax.stop_gradient(smooth)) * np.array([1, -1], chances.dtype)


def _mean_level(sample: SmoothedSample, other: DiscreteDistribution) -> Array:
    """The mean, over the other side, of the sample's smoothed distribution function."""
    size, far = len(sample.law.values), jnp.finfo(sample.law.values.dtype).max ** 0.25
    ranks = np.unique(np.round((size - 1) * np.sin(np.linspace(0, np.pi / 2, _KNOTS)) ** 2).astype(int))
    fixed = jax.lax.stop_gradient(sample.law.values)
    unit = jnp.abs(fixed[size // 4]) + jnp.abs(fixed[3 * size // 4])
    scaled = lambda x: jnp.clip(x / jnp.where((unit > 0) & (unit < jnp.inf), unit, 1), -far, far)
    levels = jnp.interp(scaled(other.law.values), scaled(sample.law.values[ranks]), (ranks / size).astype(fixed.dtype))
    return (jax.lax.stop_gradient(other.law.weights) * levels).sum()
