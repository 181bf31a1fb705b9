"""Patches that cover where the datasets of a study fall: a failure count, and a short stretch of log exposure."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxcensor._core.data import Stats
from jaxcensor._numerics.chebyshev import NODES
from jaxcensor._numerics.pytree import Numeric, Pytree

# A patch beside one that the pilot hit counts as this many hits.
_NEIGHBOUR = 0.2


class Lattice(Pytree):
    """A box of patches, with one axis for each cause's count and the last for log exposure.

    Attributes:
        corner: The least value along each axis; for the last, in widths from the log of ``exposure``.
        extent: The number of patches along each axis.
        patches: For each place in the flattened box, the number of its patch, or -1 where none is kept.
    """

    corner: Numeric
    extent: Numeric
    exposure: Numeric
    width: Numeric
    patches: Numeric

    def locate(self, stats: Stats) -> tuple[jax.Array, jax.Array]:
        """Each dataset's patch, or -1, and its position in it from -1 to 1."""
        along = jnp.log(stats.exposure / self.exposure) / self.width
        counts = stats.failures.reshape(len(along), -1).T
        code, inside = jnp.zeros(along.shape, jnp.int32), jnp.ones(along.shape, bool)
        for axis, coordinate in enumerate([*counts, jnp.floor(along)]):
            step = jnp.round(coordinate - self.corner[axis])
            inside &= (step >= 0) & (step < self.extent[axis])
            code = code * self.extent[axis] + jnp.where(inside, step, 0).astype(jnp.int32)
        return jnp.where(inside, self.patches[code], -1), jnp.where(inside, 2 * (along - jnp.floor(along)) - 1, 0)

    def keeping(self, kept: np.ndarray) -> "Lattice":
        """The lattice with only some of its patches, numbered afresh."""
        renumbered = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int32)
        return self.replace(patches=renumbered[self.patches])


def capacity(one_count: bool) -> int:
    """The most patches. It depends on the kind of study alone, so that new values compile nothing."""
    return 128 if one_count else 2048


def cover(
    pilot: Stats, one_count: bool, halvings: int, replicates: int, most: int
) -> tuple[Lattice, Stats, np.ndarray] | None:
    """The patches that should get more datasets than they have nodes; the nodes; and each patch's share of the pilot.

    There is no lattice where no patch pays for itself, or where the counts of many causes spread too widely.
    """
    dtype, size = pilot.exposure.dtype, len(pilot.exposure)
    counts = pilot.failures.reshape(size, -1).astype(float)
    usable = (pilot.exposure > 0) & np.isfinite(pilot.exposure) & np.isfinite(counts).all(1)
    if not usable.any():
        return None
    exposures = np.sort(pilot.exposure[usable])
    middle = exposures[len(exposures) // 2]
    logs = np.log(pilot.exposure[usable].astype(float)) - math.log(middle)
    # A patch much wider than the spread of the datasets would make their sums cancel.
    width = dtype.type(np.clip(1.5 * logs.std(), 1e-4, 0.5) / 2**halvings)
    points = np.column_stack([counts[usable], np.floor(logs / width)])
    margin = np.eye(points.shape[1])[-1]
    corner = points.min(0) - margin
    extent = np.rint(points.max(0) + margin - corner).astype(np.int64) + 1
    box = 2**13 if one_count else 2**20
    if math.prod(extent.tolist()) > box:
        return None

    hit, hits = np.unique(np.ravel_multi_index(np.rint(points - corner).astype(int).T, extent), return_counts=True)
    codes = np.unique([hit - 1, hit, hit + 1])
    share = np.full(len(codes), _NEIGHBOUR / size)
    share[np.searchsorted(codes, hit)] = hits / size
    best = np.argsort(-share, kind="stable")[: min(most, capacity(one_count))]
    best = best[share[best] * replicates >= 2 * len(NODES)]
    if len(best) == 0:
        return None

    patches = np.full(box, -1, np.int32)
    patches[codes[best]] = np.arange(len(best))
    places = np.column_stack(np.unravel_index(codes[best], extent)) + corner
    nodes = pilot.replace(
        failures=np.repeat(places[:, :-1], len(NODES), 0).reshape(-1, *pilot.failures.shape[1:]).astype(dtype),
        exposure=(middle * np.exp((places[:, -1:] + (NODES + 1) / 2) * width)).ravel().astype(dtype),
        n=np.full(len(best) * len(NODES), pilot.n[0]),
    )
    return Lattice(corner.astype(dtype), extent.astype(np.int32), middle, width, patches), nodes, share[best]
