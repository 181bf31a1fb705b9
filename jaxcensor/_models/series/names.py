"""A cause's parameters and targets go by their own names with its number added, as ``shape_1``."""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any


def split_name(name: str, causes: int) -> tuple[str, int] | None:
    """The law's own name and the cause, if this is such a name."""
    found = re.fullmatch(r"(.+)_(0|[1-9]\d*)", name)
    return (found[1], int(found[2])) if found and int(found[2]) < causes else None


def joined(parts: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """One dictionary from that of each cause."""
    return {f"{name}_{j}": value for j, part in enumerate(parts) for name, value in part.items()}


def of_cause(values: Mapping[str, Any], j: int) -> dict[str, Any]:
    """The inverse of ``joined``, for one cause."""
    return {name.removesuffix(f"_{j}"): value for name, value in values.items() if name.endswith(f"_{j}")}


def is_joined(values: Mapping[Any, Any], causes: int) -> bool:
    """Whether every key has the number of a cause."""
    return bool(values) and all(split_name(str(name), causes) for name in values)


@contextlib.contextmanager
def naming_cause(j: int) -> Iterator[None]:
    """Put the cause before the message of a ``ValueError``."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"cause {j}: {error}") from None


def each_cause(function: Callable[..., Any], *columns: Any) -> tuple[Any, ...]:
    """A function of each cause's items. A ``ValueError`` names the cause."""
    found = []
    for j, items in enumerate(zip(*columns, strict=True)):
        with naming_cause(j):
            found.append(function(*items))
    return tuple(found)
