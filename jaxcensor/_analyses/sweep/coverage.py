"""Coverage of a fixed truth, counted for every prior at once.

Within a patch an interval covers the truth between two thresholds of the exposure. The thresholds of all priors cut the
patches into slots, and one histogram of the datasets over the slots gives every count.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcensor._numerics import chebyshev
from jaxcensor._numerics.pytree import Numeric, Pytree


class Slots(Pytree):
    """The thresholds in order; for each patch, where its own start; and the steps that a search among them takes."""

    thresholds: Numeric
    starts: Numeric
    steps: Numeric

    def histogram(self, patch: jax.Array, position: jax.Array, counted: jax.Array) -> jax.Array:
        """How many datasets fall in each slot. A patch has one slot more than it has thresholds."""

        def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            low, high = ends
            middle = (low + high) >> 1
            past = (low < high) & (self.thresholds.at[middle].get(mode="clip") <= position)
            return jnp.where(past, middle + 1, low), jnp.where(past, high, middle)

        below, _ = lax.fori_loop(0, self.steps, halve, (self.starts[patch], self.starts[patch + 1]))
        empty = jnp.zeros(len(self.thresholds) + len(self.starts), jnp.int32)
        return empty.at[below + patch].add(counted.astype(jnp.int32))


@dataclasses.dataclass(frozen=True)
class Runs:
    """For each interval and patch, the last axis: the first slot that covers the truth, and the next that does not."""

    first: np.ndarray
    last: np.ndarray

    def count(self, histogram: np.ndarray) -> np.ndarray:
        """The datasets whose interval covers."""
        before = np.append(0, np.cumsum(histogram))
        return np.maximum(before[self.last] - before[self.first], 0)

    def overlap(self, other: "Runs") -> "Runs":
        """The slots in which both cover."""
        return Runs(np.maximum(self.first, other.first), np.minimum(self.last, other.last))


def crosses_at_most_once(margins: np.ndarray) -> np.ndarray:
    """Whether each end of an interval passes the truth no more than once among the nodes of a patch."""
    return np.diff(margins < 0, axis=-1).sum(-1) <= 1


def cut(margins: np.ndarray, capacity: int, dtype: np.dtype) -> tuple[Slots, Runs]:
    """The slots, and those in which each interval covers.

    The axes of ``margins`` are the two ends, any others, the patch and the node. Both are at least 0 where it covers.
    """
    covers = margins >= 0
    crosses = covers[..., 0] != covers[..., -1]
    patch, thresholds = np.nonzero(crosses)[-1], chebyshev.crossing(margins[crosses])
    order = np.lexsort((thresholds, patch))
    starts = np.searchsorted(patch[order], np.arange(capacity + 1))

    slot_after = np.zeros(crosses.shape, int)
    slot_after[crosses] = np.argsort(order) + patch + 1
    edges = (starts + np.arange(capacity + 1))[: crosses.shape[-1] + 1]
    first = np.where(covers[..., 0], edges[:-1], np.where(crosses, slot_after, edges[1:]))
    last = np.where(crosses & covers[..., 0], slot_after, edges[1:])

    room = 4096
    while room < len(order):
        room *= 16
    padded = np.pad(thresholds[order], (0, room - len(order))).astype(dtype)
    steps = np.int32(int(np.diff(starts).max()).bit_length())
    return Slots(padded, starts.astype(np.int32), steps), Runs(first.max(0), last.min(0))
