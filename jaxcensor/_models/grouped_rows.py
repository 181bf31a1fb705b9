"""Rows that belong to groups of any sizes, laid out as batches with a row for each group."""

from collections.abc import Sequence

import numpy as np

# Padding of fewer cells than this takes less time than the compilation of another batch.
_FREE_CELLS, _CHEAP_CELLS_IN_ONE = 50_000, 8
_LEAST_WIDTH, _FEW_CELLS = 8, 2048


def distinct(columns: Sequence[np.ndarray], count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, in the order of the columns, and the set's total count."""
    varying = [column for column in columns if (column != column[0]).any()] or columns[:1]
    order = np.lexsort(varying[::-1])
    is_new = np.any([column[order[1:]] != column[order[:-1]] for column in varying], 0)
    starts = np.flatnonzero(np.append(True, is_new))
    return order[starts], np.add.reduceat(count[order], starts)


def alike_in_size(sizes: np.ndarray, are_cheap: bool = False) -> list[np.ndarray]:
    """Split the groups' indices into batches of similar sizes, so that a few large groups do not pad the rest."""
    left, batches = np.argsort(-sizes, kind="stable"), []
    free = _FREE_CELLS * (_CHEAP_CELLS_IN_ONE if are_cheap else 1)
    while len(left):
        padding = np.cumsum(sizes[left[0]] - sizes[left])
        taken = np.count_nonzero((padding <= free) | (3 * sizes[left] > sizes[left[0]]))
        batches.append(np.sort(left[:taken]))
        left = left[taken:]
    return batches


def shared_width(sizes: np.ndarray) -> int:
    """A width that holds the largest group, rounded up so that files of about one size compile once."""
    largest = max(int(sizes.max()), 1)
    power = max(2 ** (largest - 1).bit_length(), _LEAST_WIDTH)
    step = power if power * len(sizes) <= _FEW_CELLS else max(power // 16, 1)
    return -(-largest // step) * step


def padded(group: np.ndarray, sizes: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """For each group and position, the index of the row that goes there; and a mask of the positions in use."""
    mask = np.arange(width) < sizes[:, None]
    rows = np.zeros(mask.shape, int)
    rows[mask] = np.argsort(group, kind="stable")
    return rows, mask
