"""The main job: the mean, spread and interval of a target, for a batch of any size."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.exposure_table import LEAST_DATASETS, cover
from jaxcensor._core import checks
from jaxcensor._core.data import Data
from jaxcensor._core.marginal import equal_tails
from jaxcensor._core.status import Status
from jaxcensor._core.target_distribution import Summary
from jaxcensor._core.targets import Target
from jaxcensor._execution.runner import gather, in_parallel, run, take
from jaxcensor._models.model import Model
from jaxcensor._models.posterior import ExactPosterior, posterior
from jaxcensor._models.rate_model import RateModel
from jaxcensor._numerics import chebyshev
from jaxcensor._numerics.batching import as_floats, batch_shape, is_staging, is_traced, leaf_batch_shapes
from jaxcensor._numerics.chebyshev import NODES
from jaxcensor._numerics.incomplete import logit
from jaxcensor._numerics.pytree import Numbers, Numeric, Pytree, as_leaf, vector

_TOLERANCES = {np.dtype(np.float64): 1e-10, np.dtype(np.float32): 3e-5}
# The width of a patch in the log of the exposure, and how many patches a table reaches from the middle of a slab.
_WIDTH, _REACH = 0.5, 100
_LEAST_BATCH, _SLAB, _PIECE = 2**12, 2**19, 2**13


class Estimate(Pytree):
    """Results for each element of a batch, then for each cause. ``quantiles[i]`` has the shape of ``mean``."""

    mean: Array | np.ndarray
    std: Array | np.ndarray
    lower: Array | np.ndarray
    upper: Array | np.ndarray
    status: Array | np.ndarray
    quantiles: Array | np.ndarray


class _Request(Pytree):
    target: Target
    level: Numbers
    probabilities: Numbers = vector()


def _summarise(posterior: ExactPosterior, request: _Request, quick: bool = False) -> Summary:
    log_odds = jnp.concatenate([equal_tails(request.level), logit(request.probabilities)])
    return posterior.apply(
        request.target, lambda distribution, levels: distribution.summary(levels, quick), (log_odds,)
    )


def _summarise_quickly(posterior: ExactPosterior, request: _Request) -> tuple[Summary, Array]:
    summary = _summarise(posterior, request, quick=True)
    return summary, (summary.status != Status.NOT_CONVERGED.value).all()


def _integrate(posterior: ExactPosterior, request: _Request) -> Summary:
    return run(_summarise, posterior, request, attempt=_summarise_quickly)


def estimate(
    model: Model,
    prior: Any,
    stats: Data,
    target: str | Target = "rate",
    level: Numeric = 0.95,
    *,
    quantiles: Numeric = (),
    interpolate: bool = True,
) -> Estimate:
    """The posterior mean, standard deviation and equal-tailed interval of a target, as NumPy arrays.

    The batch runs in chunks on all cores and local devices, and compiles once whatever its length. An element with no
    answer is NaN and has a ``status``.

    Args:
        model, prior, stats: As for ``posterior``.
        target: A name such as ``"mean_life"``, or one of ``jaxcensor.targets``.
        level: That of the interval.
        quantiles: A list of further probabilities, whose quantiles come from the same integral.
        interpolate: Where many datasets share a prior and their counts, read them off a series in the log of the
            exposure, if that holds 1e-10 (3e-5 in float32). Otherwise each gets an integral of its own.

    >>> import jaxcensor as jc
    >>> result = jc.estimate(jc.Exponential(), jc.priors.Jeffreys(), jc.Stats([4, 0], [8.0, 8.0]), "rate")
    >>> result.mean.round(9), jc.Status(result.status[1]).name
    (array([0.5, nan]), 'IMPROPER')
    """
    checks.fraction("level", level := as_leaf(level))
    checks.fraction("quantiles", quantiles := as_leaf(quantiles))
    if np.ndim(quantiles) > 1:
        raise ValueError(f"quantiles must be a list of probabilities, got shape {np.shape(quantiles)}")
    probabilities = quantiles if np.ndim(quantiles) else as_leaf([quantiles])
    post = posterior(model, prior, stats)
    request = _Request(post.marginal(target).target, level, probabilities)
    summarise = _interpolate if interpolate and isinstance(model, RateModel) else _integrate
    summary = summarise(ExactPosterior(model, post.prior, post.stats), request)
    ends = summary.quantiles.transpose(-1, *range(summary.quantiles.ndim - 1))
    return Estimate(summary.mean, summary.std, ends[0, ...], ends[1, ...], summary.status, ends[2:])


def _interpolate(posterior: ExactPosterior, request: _Request) -> Summary:
    """``_integrate``, with a table in the exposure where many datasets share all but their data."""
    (posterior, request), shape = as_floats((posterior, request)), batch_shape((posterior, request))
    total, settings = math.prod(shape), batch_shape((posterior.replace(data=None), request))
    shared = total >= max(_LEAST_BATCH, LEAST_DATASETS * math.prod(settings)) and np.ndim(posterior.data.exposure) > 0
    if not shared or is_traced((posterior, request)) or is_staging():
        return _integrate(posterior, request)
    batch = jax.tree.map(np.asarray, (posterior, request, np.arange(math.prod(settings)).reshape(settings)))
    slabs = (np.arange(start, min(start + _SLAB, total)) for start in range(0, total, _SLAB))
    return gather((_interpolate_slab(*take(batch, shape, places)) for places in slabs), shape)


def _interpolate_slab(posterior: ExactPosterior, request: _Request, setting: np.ndarray) -> Summary:
    """The summaries of a flat batch. ``setting`` is equal where all but the data are."""
    exposure, counts = posterior.data.exposure, posterior.data.replace(exposure=None)
    (size,), limits = exposure.shape, np.finfo(exposure.dtype)
    pairs = zip(jax.tree.leaves(counts), leaf_batch_shapes(counts), strict=True)
    kind, members = _classes([setting, *(x for leaf, batch in pairs if batch for x in leaf.reshape(size, -1).T)], size)
    middle, reach = float(np.median(exposure[:: 1 + size // 1024])), math.exp(_WIDTH * _REACH)
    least, most = max(middle / reach, 4 * float(limits.tiny)), min(middle * reach, float(limits.max) / 4)
    # The table has one axis for the kinds of dataset that are many, whatever counts make them up.
    kind, one = np.where(members >= LEAST_DATASETS, np.cumsum(members >= LEAST_DATASETS) - 1, -1)[kind], np.float64(1)
    usable = (kind >= 0) & (exposure > least) & (exposure < most)
    sample = kind[usable], exposure[usable]
    covering = cover(*sample, one, one * _WIDTH, len(sample[0]), size, 2**31) if usable.any() else None
    if covering is None:
        return _integrate(posterior, request)
    example = np.empty(kind.max() + 2, int)
    example[kind] = np.arange(size)
    nodes, asked = take((posterior, request), (size,), np.repeat(example[covering.counts.astype(int)], len(NODES)))
    at_nodes = _integrate(nodes.replace(data=nodes.data.replace(exposure=covering.exposures.ravel())), asked)
    by_patch = lambda x: np.moveaxis(x.reshape(len(covering.shares), len(NODES), *x.shape[1:]), 1, -1)
    statuses, values = by_patch(at_nodes.status), by_patch(_side_by_side(at_nodes))
    with np.errstate(divide="ignore"):
        logs = np.log(values, dtype=float)
    smooth = chebyshev.is_smooth(logs, _TOLERANCES[limits.dtype]).all(-1) & (statuses == statuses[..., :1]).all(-1)
    kept, series = smooth.reshape(len(smooth), -1).all(-1), chebyshev.coefficients(logs)
    found, patch = np.empty((size, *values.shape[1:-1]), values.dtype), np.full(size, -1)

    def read(start: int, _: object) -> None:
        rows = slice(start, start + _PIECE)
        with np.errstate(all="ignore"):
            patch[rows], position = covering.patches.locate(kind[rows], exposure[rows])
            terms = np.stack(chebyshev.polynomials(position), -1)
            found[rows] = np.exp(np.einsum("i...j,ij->i...", series[patch[rows]], terms))

    list(in_parallel(read, range(0, size, _PIECE)))
    status = statuses[..., 0][patch]
    if (own := np.flatnonzero((patch < 0) | ~kept[patch])).size:
        direct = _integrate(*take((posterior, request), (size,), own))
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
