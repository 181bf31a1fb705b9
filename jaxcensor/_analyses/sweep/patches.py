"""The patches within which a sweep interpolates in the exposure. They are chosen once, from a pilot sample.

A *patch* is one set of failure counts and a short range of the log exposure. If many datasets fall in a patch, their
estimates are interpolated from posteriors at a few Chebyshev nodes. Any other dataset gets its own posterior.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.exposure_table import LEAST_DATASETS
from jaxcensor._core.data import Stats
from jaxcensor._numerics.chebyshev import NODES
from jaxcensor._numerics.pytree import Numbers, Pytree

# A patch beside one that a sample hit counts as this many hits.
_NEIGHBOUR = 0.2


def count_columns(stats: Stats) -> Any:
    """All the counts of some datasets, with a row for each. Any failures of unknown cause are the last column."""
    counts = stats.failures.reshape(len(stats.exposure), -1)
    xp = jnp if isinstance(counts, Array) else np
    return counts if stats.unknown is None else xp.column_stack([counts, stats.unknown])


def with_count_columns(stats: Stats, counts: np.ndarray) -> Stats:
    """Statistics of the same kind with these ``count_columns``."""
    if stats.unknown is None:
        return stats.replace(failures=counts.reshape(-1, *stats.failures.shape[1:]))
    return stats.replace(failures=counts[:, :-1], unknown=counts[:, -1])


class Patches(Pytree):
    """A box of patches, with one axis for each count and the last for the log exposure.

    Attributes:
        unit, width: A dataset's coordinate on the last axis is ``log(exposure / unit) / width``.
        corner, extent: The least value along each axis, and the number of patches.
        numbers: For each place in the flattened box, the number of its patch, or -1 where none is kept.
    """

    unit: Numbers
    width: Numbers
    corner: Numbers
    extent: Numbers
    numbers: Numbers

    def locate(self, counts: Array, exposure: Array) -> tuple[Array, Array]:
        """Each dataset's patch, or -1, and its position in it from -1 to 1."""
        along = jnp.log(exposure / self.unit) / self.width
        code, inside = jnp.zeros(along.shape, np.int32), jnp.ones(along.shape, bool)
        for axis, coordinate in enumerate([*counts.reshape(len(along), -1).T, jnp.floor(along)]):
            step = jnp.round(coordinate - self.corner[axis])
            inside &= (step >= 0) & (step < self.extent[axis])
            code = code * self.extent[axis] + jnp.where(inside, step, 0).astype(np.int32)
        return jnp.where(inside, self.numbers[code], -1), jnp.where(inside, 2 * (along - jnp.floor(along)) - 1, 0)

    def keeping(self, kept: np.ndarray) -> "Patches":
        """Only some of the patches, numbered afresh."""
        renumbered = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int32)
        return self.replace(numbers=renumbered[self.numbers])


class Covering(NamedTuple):
    """Patches; and for each its counts, the exposures at its nodes, and its share of the datasets."""

    patches: Patches
    counts: np.ndarray
    exposures: np.ndarray
    shares: np.ndarray


def cover(
    counts: np.ndarray,
    exposure: np.ndarray,
    unit: np.floating,
    width: np.floating,
    datasets: float,
    most: int,
    box: int,
) -> Covering | None:
    """The patches that hold enough datasets to save time, or None if there are none.

    Args:
        counts: The failure counts of a sample of the datasets. Within a column they differ by whole numbers.
        exposure: The exposures of that sample.
        unit: The exposure at which one patch begins.
        width: The width of a patch in the log exposure.
        datasets: How many datasets the sample stands for.
        most: The most patches to keep.
        box: The most places in the box. The counts of many causes can need more, and then the result is None.
    """
    columns = [*counts.reshape(len(exposure), -1).T, np.floor(np.log(exposure / unit) / width)]
    margin = np.eye(len(columns))[-1]
    corner = np.array([column.min() for column in columns]) - margin
    extent = np.rint(np.array([column.max() for column in columns]) + margin - corner).astype(np.int64) + 1
    if (size := math.prod(extent.tolist())) > box:
        return None
    place = np.zeros(len(exposure))
    for column, least, length in zip(columns, corner, extent, strict=True):
        place *= length
        place += column - least
    hits = np.bincount(np.rint(place, out=place).astype(int), minlength=size)
    shares = np.where(hits, hits, _NEIGHBOUR * (np.roll(hits, 1) + np.roll(hits, -1) > 0)) / len(exposure)
    codes = np.flatnonzero(shares * datasets >= LEAST_DATASETS)
    codes = codes[np.argsort(-shares[codes], kind="stable")[:most]]
    if not codes.size:
        return None
    numbers, places = np.full(size, -1, np.int32), np.column_stack(np.unravel_index(codes, extent)) + corner
    numbers[codes] = np.arange(len(codes))
    patches = Patches(unit, width, corner.astype(width.dtype), extent.astype(np.int32), numbers)
    exposures = (unit * np.exp((places[:, -1:] + (NODES + 1) / 2) * width)).astype(exposure.dtype)
    return Covering(patches, places[:, :-1], exposures, shares[codes])
