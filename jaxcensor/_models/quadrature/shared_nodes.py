"""The quadrature nodes of a small batch of posteriors, computed once and shared by all questions about them."""

import math

import jax
import numpy as np

from jaxcensor._core.data import Data
from jaxcensor._numerics.batching import leaf_batch_shapes
from jaxcensor._numerics.plane.table import Table
from jaxcensor._numerics.pytree import Pytree, static, subtree

# The most posteriors whose nodes are cached. The nodes of each take 100 kB.
MOST_SHARED = 256
_FEW_RECORDS = 2000


def first_rule(data: Data) -> str:
    """The rule to start with. On few records the fine rule runs in less time than compiling the quick one too."""
    pairs = zip(jax.tree.leaves(data), leaf_batch_shapes(data), strict=True)
    rows = max((math.prod(np.shape(leaf)[len(batch) :]) for leaf, batch in pairs), default=0)
    return "fine" if rows <= _FEW_RECORDS else "quick"


class SharedNodes(Pytree):
    """The tables of a batch under one rule."""

    table: Table = subtree()
    rule: str = static()
    ranks: tuple[int, ...] = static()

    @staticmethod
    def of(table: Table, rule: str, batch_rank: int) -> "SharedNodes":
        """Wrap tables whose first ``batch_rank`` axes are the batch."""
        return SharedNodes(table, rule, tuple(leaf.ndim - batch_rank for leaf in jax.tree.leaves(table)))

    def _event_ranks(self) -> list[int]:
        return list(self.ranks)
