"""Summaries of a large batch, most of them read off short series in the log of the exposure.

Datasets that share a prior and their counts differ in the exposure alone, and nearly always smoothly. Where many crowd
into one patch of it, posteriors at a few nodes serve them all. Those in a sparse patch, or in one whose series fails
its check, get posteriors of their own.
"""

import math
from typing import Any

import jax
import numpy as np

from jaxcensor._core.target_distribution import Summary
from jaxcensor._execution.runner import gather, in_parallel, run, take
from jaxcensor._numerics import chebyshev
from jaxcensor._numerics.batching import as_floats, batch_shape, is_staging, is_traced, leaf_batch_shapes
from jaxcensor._numerics.chebyshev import NODES

_TOLERANCES = {np.dtype(np.float64): 1e-10, np.dtype(np.float32): 3e-5}
_WIDTH, _CROWD = 0.5, 2 * len(NODES)
_LEAST_BATCH, _SLAB, _PIECE = 2**12, 2**19, 2**13


def run_by_crowds(job: Any) -> Summary:
    """``run`` for a job that has a field ``stats`` and gives a ``Summary``."""
    job, shape = as_floats(job), batch_shape(job)
    total, settings = math.prod(shape), batch_shape(job.replace(stats=None))
    shared = total >= max(_LEAST_BATCH, _CROWD * math.prod(settings)) and np.ndim(job.stats.exposure) > 0
    if not shared or is_traced(job) or is_staging():
        return run(job)
    job, setting = jax.tree.map(np.asarray, job), np.arange(math.prod(settings)).reshape(settings)
    slabs = (np.arange(start, min(start + _SLAB, total)) for start in range(0, total, _SLAB))
    return gather((_slab(*take((job, setting), shape, places)) for places in slabs), shape)


def _slab(job: Any, setting: np.ndarray) -> Summary:
    """The summaries of a flat batch. ``setting`` is equal where all but the data are."""
    stats, (size,) = job.stats, job.stats.exposure.shape
    # Exposures that nodes beside them could not match all share a patch that is never used.
    limits = np.finfo(stats.exposure.dtype)
    usable = (stats.exposure > 4 * limits.tiny) & (stats.exposure < limits.max / 4)
    along = np.log(np.where(usable, stats.exposure, 1), dtype=float) / _WIDTH
    counts = stats.replace(exposure=None)
    pairs = zip(jax.tree.leaves(counts), leaf_batch_shapes(counts), strict=True)
    columns = [column for leaf, batch in pairs if batch for column in leaf.reshape(size, -1).T]
    patch, members = _classes([setting, usable, *columns, np.floor(along)], size)
    example = np.empty(len(members), int)
    example[patch] = np.arange(size)
    crowded = np.flatnonzero((members >= _CROWD) & usable[example])
    if not crowded.size:
        return run(job)

    nodes = take(job, (size,), np.repeat(example[crowded], len(NODES)))
    exposures = np.exp((np.floor(along[example[crowded], None]) + (NODES + 1) / 2) * _WIDTH).astype(limits.dtype)
    at_nodes = run(nodes.replace(stats=nodes.stats.replace(exposure=exposures.ravel())))
    by_patch = lambda x: np.moveaxis(x.reshape(len(crowded), len(NODES), *x.shape[1:]), 1, -1)
    statuses, values = by_patch(at_nodes.status), by_patch(_side_by_side(at_nodes))
    with np.errstate(divide="ignore"):
        logs = np.log(values, dtype=float)
    smooth = chebyshev.is_smooth(logs, _TOLERANCES[limits.dtype]).all(-1) & (statuses == statuses[..., :1]).all(-1)
    row = np.full(len(members), -1)
    row[crowded] = np.where(smooth.reshape(len(crowded), -1).all(-1), np.arange(len(crowded)), -1)
    row, series = row[patch], chebyshev.coefficients(logs)

    found = np.empty((size, *values.shape[1:-1]), values.dtype)

    def read(start: int, _: Any) -> None:
        piece = slice(start, start + _PIECE)
        terms = np.stack(chebyshev.polynomials(2 * (along[piece] - np.floor(along[piece])) - 1), -1)
        with np.errstate(all="ignore"):
            found[piece] = np.exp(np.einsum("i...j,ij->i...", series[row[piece]], terms))

    list(in_parallel(read, range(0, size, _PIECE)))
    status = statuses[..., 0][row]
    if (own := np.flatnonzero(row < 0)).size:
        direct = run(take(job, (size,), own))
        found[own], status[own] = _side_by_side(direct), direct.status
    return Summary(found[..., 0], found[..., 1], found[..., 2:], status)


def _side_by_side(summary: Summary) -> np.ndarray:
    return np.concatenate([summary.mean[..., None], summary.std[..., None], summary.quantiles], -1)


def _classes(columns: list[np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    """A number for each row that is equal where the rows are, and how many rows have each number."""
    code, extent = np.zeros(size, np.int64), 1
    for column in columns:
        low, high = float(column.min()), float(column.max())
        if low == high:
            continue
        # Sorting is most of the cost, and a short range of whole numbers needs none.
        if not (high - low < size and np.array_equal(steps := (column - low).astype(np.int64), column - low)):
            steps = np.unique(column, return_inverse=True)[1]
        radix = int(steps.max()) + 1
        code, extent = code * radix + steps, extent * radix
        if extent > size:
            distinct, code = np.unique(code, return_inverse=True)
            extent = len(distinct)
    members = np.bincount(code)
    return (np.cumsum(members > 0) - 1)[code], members[members > 0]
