"""Grids of priors, designs and targets, and their members one by one."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcensor._core.designs import Design
from jaxcensor._core.names import match_name
from jaxcensor._formats import notation
from jaxcensor._numerics.batching import batch_shape, leaf_batch_shapes
from jaxcensor._numerics.pytree import Pytree, with_leaves

Family = TypeVar("Family", bound=Pytree)
# The limits on the size of a study are far above real use, and catch a slip before it fills the memory.
MAX_MEMBERS, MAX_ROWS, MAX_REPLICATES = 100_000, 1_000_000, 10**12


@dataclasses.dataclass(frozen=True)
class Option:
    """One choice along an axis of a study, with the columns that name it in the table."""

    labels: dict[str, Any]
    value: Any


def grid(family: type[Family], /, **values: Any) -> Family:
    """Every combination of the listed values, as one batch of priors, designs or targets.

    ``sweep`` makes a row of its table for each member of such a batch, and a column for each field that varies.

    Args:
        family: The class, such as ``priors.Gamma`` or ``designs.TypeII``.
        **values: For each field of the class, a list of values to combine, or one value that all members share. A field
            that is itself a list, such as ``removals``, varies by a list of lists. A field that is a design varies by a
            grid of designs.

    Returns:
        An instance of ``family`` with one batch axis, along which the last field given varies fastest.

    Raises:
        ValueError: If ``family`` is not such a class, a field is unknown or missing, a list is empty, ragged or not
            numeric, or there are more than 100,000 combinations.

    Example:
        >>> import jaxcensor as jc
        >>> both = jc.grid(jc.priors.Gamma, shape=[1, 2], rate=[0.5, 1])
        >>> both.shape.tolist(), both.rate.tolist()
        ([1, 1, 2, 2], [0.5, 1.0, 0.5, 1.0])
    """
    if not (isinstance(family, type) and issubclass(family, Pytree)):
        raise ValueError(f"family must be a class such as priors.Gamma or designs.TypeII, got {family!r}")
    fields = {field.name: field for field in dataclasses.fields(family)}  # type: ignore[arg-type]
    named = {match_name(f"field of {family.__name__}", name, fields): value for name, value in values.items()}
    # A batch of designs is crossed as the list of its places.
    inner = {name: value for name, value in named.items() if isinstance(value, Design) and batch_shape(value)}
    named |= {name: np.arange(math.prod(batch_shape(value))) for name, value in inner.items()}
    ranks = {
        name: fields[name].metadata.get("rank", 0)
        for name, value in named.items()
        if not fields[name].metadata.get("static") and not _is_nested(value)
    }
    named |= cross({name: named[name] for name in ranks}, ranks)
    for name, design in inner.items():
        picks = np.unravel_index(named[name], batch_shape(design))
        named[name] = with_leaves(design, {place: x[picks] for place, x in _spread(design).items()})
    return notation.build(family, named=named)


def cross(values: Mapping[str, Any], ranks: Mapping[str, int]) -> dict[str, Any]:
    """The values with every list expanded to all combinations. A list is a value with one axis more than its rank."""
    arrays = {name: _numbers(name, value) for name, value in values.items()}
    lists = {name: array for name, array in arrays.items() if array.ndim > ranks[name]}
    for name, array in lists.items():
        if array.ndim > ranks[name] + 1 or len(array) == 0:
            raise ValueError(f"{name} must be one value or a list of at least one, got shape {array.shape}")
    sizes = [len(array) for array in lists.values()]
    check_size(math.prod(sizes))
    picks = np.indices(sizes).reshape(len(sizes), math.prod(sizes))
    return {**values, **{name: array[pick].tolist() for (name, array), pick in zip(lists.items(), picks, strict=True)}}


def members(batch: Any) -> list[Option]:
    """Each element of a batched prior, design or target, labelled with the fields that are batched."""
    if not (spread := _spread(batch)):
        return [Option({}, batch)]
    paths, shape = jax.tree.leaves_with_path(batch), batch_shape(batch)
    check_size(math.prod(shape))
    names = [jax.tree_util.keystr(path, simple=True, separator="_").removeprefix("parts_") for path, _ in paths]
    return [
        Option(
            {names[place]: label(x[index]) for place, x in spread.items()},
            with_leaves(batch, {place: x[index] for place, x in spread.items()}),
        )
        for index in np.ndindex(shape)
    ]


def _spread(batch: Any) -> dict[int, np.ndarray]:
    """The leaves that are batched, by their places, each with the shape of the whole batch."""
    shape = batch_shape(batch)
    return {
        place: np.broadcast_to(leaf, shape + np.shape(leaf)[len(own) :])
        for place, (leaf, own) in enumerate(zip(jax.tree.leaves(batch), leaf_batch_shapes(batch), strict=True))
        if own
    }


def label(value: Any) -> Any:
    """A value as the table shows it: a plain number where it is one, with no digits from float32's rounding."""
    if isinstance(value, str):
        return value
    if isinstance(value, Pytree) or hasattr(value, "log_prob"):
        return notation.to_text(value)
    array = np.asarray(value)
    if array.ndim:
        return notation.to_text([label(item) for item in array])
    return float(str(array)) if array.dtype.kind == "f" else array.item()


def _is_nested(value: Any) -> bool:
    items = value if isinstance(value, list | tuple) else [value]
    return any(item is None or isinstance(item, Pytree) or hasattr(item, "log_prob") for item in items)


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"the lists in {name} differ in length: give one grid for each length") from None
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be a number or a list of numbers, got {value!r:.100}")
    return array


def check_size(size: int, what: str = "a grid") -> None:
    """Refuse an empty axis, or one past the limit."""
    if not 0 < size <= MAX_MEMBERS:
        raise ValueError(f"{what} must have from 1 to {MAX_MEMBERS:,} members, and this one has {size:,}")
