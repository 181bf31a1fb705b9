"""Interpolation in the exposure: a shortcut through a large batch, many times quicker than an integral for each row.

Datasets with one prior and the same failure counts differ only in their exposure, and their results nearly always vary
smoothly with it. A *patch* is a set of such rows whose exposures lie between two neighbouring powers of 2. If a patch
has many rows, results are computed at a few Chebyshev nodes, and a series through their logarithms gives the rest.
Rows in a small patch, or in one whose series fails its check, are computed one by one.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core.data import Stats
from jaxcensor._models.exact_posterior import ExactPosterior
from jaxcensor._models.rate_model import RateModel
from jaxcensor._numerics import chebyshev, loops
from jaxcensor._numerics.batch_map import Compute, Shortcut
from jaxcensor._numerics.batching import batch_shape
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.chebyshev import NODES
from jaxcensor._numerics.devices import count_true, is_direct, kernel
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.pytree import Pytree, flatten
from jaxcensor._numerics.rows import Rows
from jaxcensor._numerics.tangents import is_float

# The fewest datasets for which interpolation saves time: in one patch, and in the whole batch.
LEAST_DATASETS, _LEAST_BATCH = 2 * len(NODES), 2**12
_TOLERANCES = 1e-10, 3e-5


class _Places(Pytree):
    """For each row: whether its result is wanted, its patch or -1, and its position in the patch from -1 to 1."""

    wanted: Array
    patch: Array
    position: Array


def exposure_table(posterior: ExactPosterior, *request: Any) -> Shortcut | None:
    """The shortcut, if the batch has many datasets for each prior and request."""
    if (
        not isinstance(posterior.data, Stats)
        or not isinstance(posterior.model, RateModel)
        or np.ndim(posterior.data.exposure) == 0
    ):
        return None
    settings = math.prod(batch_shape((posterior.replace(data=None), request)))
    if math.prod(batch_shape((posterior, request))) < max(_LEAST_BATCH, LEAST_DATASETS * settings):
        return None
    paths = [path for path, _ in jax.tree.leaves_with_path(posterior)]
    return functools.partial(_interpolate, paths.index(tuple(map(jax.tree_util.GetAttrKey, ("data", "exposure")))))


def _interpolate(exposure: int, compute: Compute, rows: Rows, wanted: Any, results: Any) -> Any:
    """The results, with the wanted rows filled in. ``exposure`` is the place of that leaf among the arguments."""
    if is_direct((rows, wanted)):
        if wanted is not None and count_true(wanted) < _LEAST_BATCH:
            return compute(rows, wanted, results)
        places, nodes, needed = _find_patches(exposure, rows, wanted)
        return compute(rows, *_from_series(places, compute(nodes, needed, jax.tree.map(_copied, results)), results))

    def in_two_rounds() -> Any:
        places, *nodes = _find_patches(exposure, rows, wanted)

        # The nodes and then the rows left over pass through one loop, so that the integrals are compiled once.
        def one_round(index: Array, state: Any) -> Any:
            found = compute(*state)
            return rows, *loops.cond(
                index == 0, lambda: _from_series(places, found, results), lambda: (state[1], found)
            )

        return loops.fori_loop(0, 2, one_round, (*nodes, results))[2]

    return in_two_rounds() if wanted is None else loops.cond(wanted.any(), in_two_rounds, lambda: results)


def _copied(results: Any) -> Any:
    """A copy of results that are on the host, because those are written in place."""
    return results.copy() if isinstance(results, np.ndarray) else results


@kernel(static=1)
def _find_patches(exposure: int, rows: Rows, wanted: Array | None) -> tuple[_Places, Rows, Array]:
    """Each row's place; the nodes of the patches that have enough rows, as new rows; and which of those are in use.

    Patches are found by hashing, which needs no sort. A patch that collides with another in the hash table is left out.
    """
    size, values = rows.size, rows.varying[exposure]
    wanted = jnp.ones(size, bool) if wanted is None else wanted
    base = _power_of_two_below(values)
    leaves = (rows.varying | {exposure: base}).values()
    words = jnp.hstack([jax.lax.bitcast_convert_type(leaf, jnp.uint32).reshape(size, -1) for leaf in leaves])
    slots, patches, row = size // 2 + 1, size // LEAST_DATASETS + 1, jnp.arange(size, dtype=jnp.int32)

    usable = wanted & (values > 0) & (base > 0) & (2 * base < jnp.inf)
    slot = (_hash(words) % np.uint32(slots)).astype(jnp.int32)
    owner = jnp.zeros(slots, jnp.int32).at[slot].max(jnp.where(usable, row, 0))
    belongs = usable & (words == words[owner[slot]]).all(1)
    crowded = jnp.zeros(slots, jnp.int32).at[slot].add(belongs.astype(jnp.int32)) >= LEAST_DATASETS
    counted = jnp.cumsum(crowded, dtype=jnp.int32)
    number = jnp.where(crowded, counted - 1, patches)
    example = (
        jnp.zeros(patches, jnp.int32).at[number].set(owner, mode="drop")[jnp.minimum(row // len(NODES), patches - 1)]
    )

    nodes = rows.at(example)
    at_nodes = base[example] * jnp.asarray(2 ** ((NODES + 1) / 2), base.dtype)[row % len(NODES)]
    places = _Places(wanted, jnp.where(belongs & crowded[slot], number[slot], -1), 2 * jnp.log2(values / base) - 1)
    return places, nodes.replace(varying=nodes.varying | {exposure: at_nodes}), row < counted[-1] * len(NODES)


def _power_of_two_below(x: Array) -> Array:
    """The greatest power of 2 that is at most ``abs(x)``; 0 for a subnormal number."""
    exponent = np.array(np.inf, x.dtype).view(f"uint{8 * x.dtype.itemsize}")
    return jax.lax.bitcast_convert_type(jax.lax.bitcast_convert_type(x, exponent.dtype) & exponent, x.dtype)


def _hash(words: Array) -> Array:
    """A 32-bit hash of each row. A whole number has only high bits as a float, so these are folded down."""
    odd = np.random.default_rng(0).integers(2**31, size=words.shape[1], dtype=np.uint32) * np.uint32(2) + np.uint32(1)
    total = ((words ^ (words >> 16)) * odd[None]).sum(1, dtype=jnp.uint32)
    return total ^ (total >> 15)


@kernel()
@standard_promotion
def _from_series(places: _Places, at_nodes: Any, results: Any) -> tuple[Array, Any]:
    """The wanted rows that interpolation cannot give, and the results with the other wanted rows filled in."""
    size, (leaves, structure) = len(places.patch), flatten(at_nodes)
    patches, patch = size // LEAST_DATASETS + 1, jnp.maximum(places.patch, 0)
    by_patch = [leaf[: patches * len(NODES)].reshape(patches, len(NODES), math.prod(leaf.shape[1:])) for leaf in leaves]
    floats = jnp.concatenate([leaf for leaf in by_patch if is_float(leaf)], -1)

    # Measured from the first node, a constant comes back exactly: an infinite one, 0 and NaN too.
    first = floats[:, :1]
    same = (floats == first) | (jnp.isnan(floats) & jnp.isnan(first))
    series = chebyshev.series_through(jnp.where(same, 0, jnp.log(floats / first)))
    smooth = (jnp.abs(series[:, -2:]) <= by_precision(series, *_TOLERANCES)).all((1, 2))
    for leaf in by_patch:
        smooth &= is_float(leaf) or (leaf == leaf[:, :1]).all((1, 2))
    terms = chebyshev.polynomials(places.position[:, None].astype(series.dtype))
    values = first[patch, 0] * jnp.exp(sum(series[patch, j] * term for j, term in enumerate(terms)))

    given = (places.patch >= 0) & smooth[patch]
    parts = iter(jnp.split(values, np.cumsum([leaf.shape[2] for leaf in by_patch if is_float(leaf)])[:-1], 1))
    found = [next(parts) if is_float(leaf) else leaf[patch, 0] for leaf in by_patch]
    merge = lambda new, old: jnp.where(given[:, None], new, old.reshape(new.shape)).reshape(old.shape)
    return places.wanted & ~given, jax.tree.map(merge, structure.unflatten(found), results)
