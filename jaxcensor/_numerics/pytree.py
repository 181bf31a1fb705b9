"""Frozen dataclasses that are pytrees."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, Protocol, Self, TypeAlias, TypeVar, dataclass_transform, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike


class SupportsArray(Protocol):
    """Anything that NumPy can read as an array."""

    def __array__(self) -> np.ndarray: ...


# What a numeric argument accepts: a number, a list, an array, a tracer or a data frame's column.
Numeric: TypeAlias = ArrayLike | Sequence[Any] | SupportsArray

Tree = TypeVar("Tree")

if TYPE_CHECKING:

    class _Field(Generic[Tree]):
        """To a type checker, a field that takes any ``Numeric`` and reads as an array."""

        def __get__(self, instance: object, owner: type) -> Tree: ...

        def __set__(self, instance: object, value: Numeric | None) -> None: ...

    Numbers: TypeAlias = _Field[Array]
    OptionalNumbers: TypeAlias = _Field[Array | None]
else:
    Numbers, OptionalNumbers = Numeric, Numeric | None


def scalar(*, default: float | None) -> Any:
    """A numeric field with a default."""
    return dataclasses.field(default=default)


def static(*, default: object = dataclasses.MISSING) -> Any:
    """Declare a field of a ``Pytree`` that is not an array, such as a string, a flag, a size or a function.

    Its value is part of the pytree's structure. It is never traced, batched or differentiated, it must be hashable, and
    each new value is compiled anew.

    Args:
        default: The field's default. Without one the field is required.

    Returns:
        A dataclass field, to assign in the body of the class, as in ``stop: str = static(default="first")``.
    """
    return dataclasses.field(default=default, metadata={"static": True})


def vector(*, default: object = dataclasses.MISSING) -> Any:
    """Declare a numeric field of a ``Pytree`` whose last axis is not a batch axis, such as one of units or of causes.

    A value of shape ``(..., k)`` is a batch of shape ``...``, and a method that is written for one element sees
    ``(k,)``.

    Args:
        default: The field's default, such as a tuple of numbers. Without one the field is required.

    Returns:
        A dataclass field, to assign in the body of the class, as in ``times: Array = vector()``.
    """
    return dataclasses.field(default=default, metadata={"rank": 1})


def subtree(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that holds any pytree. A tuple in it stays one, where another field would make it an array."""
    return dataclasses.field(default=default, metadata={"subtree": True})


@overload
def as_leaf(value: Numeric) -> Array: ...
@overload
def as_leaf(value: Any) -> Any: ...
def as_leaf(value: Any) -> Any:
    """A list of numbers or a data frame's column as one array. JAX would take a list for many leaves."""
    if isinstance(value, np.ma.MaskedArray):
        if np.ma.is_masked(value):
            raise ValueError(
                "a NumPy masked array would lose its mask here: pass its .filled(0), and to summarize mask=~x.mask"
            )
        return np.asarray(value)
    if isinstance(value, list | tuple | range):
        kinds = set(map(type, value))
        if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
            value = [as_leaf(item) for item in value]
        if any(issubclass(kind, Pytree) for kind in kinds):
            return tuple(value)
        if any(isinstance(item, jax.Array) for item in jax.tree.leaves(value)):
            return jax.numpy.asarray(value)
        try:
            array = np.asarray(value)
        except ValueError:
            raise ValueError(f"the lists in one array must have one length, got {value!r:.100}") from None
        # Python floats state no precision, so they take JAX's and draw no warning about rounding.
        return array.astype(jax.dtypes.canonicalize_dtype(float)) if array.dtype.kind == "f" else array
    return np.asarray(value) if hasattr(value, "to_numpy") else value


@dataclass_transform(frozen_default=True, field_specifiers=(static, scalar, vector, subtree))
class Pytree:
    """Base class of every model, prior, target, loss, design and result. A subclass is a frozen dataclass and a pytree.

    Declare the fields with annotations, and use no decorator. A numeric field is a leaf of the pytree, so an instance
    can pass through ``jit``, ``vmap`` and ``grad``. A list or a data frame's column becomes an array, all of whose axes
    are batch axes. Declare any other field with ``static`` or ``vector``.

    Values are checked when an instance is used and not when it is built, because JAX also builds instances that hold
    gradients or bare shapes.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._register()

    @classmethod
    def _register(cls) -> None:
        # A result that prints itself for a reader passes that repr on to its subclasses.
        dataclasses.dataclass(frozen=True, repr=not hasattr(cls, "_printout"))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        data = tuple(field.name for field in fields if not field.metadata.get("static"))
        meta = tuple(field.name for field in fields if field.metadata.get("static"))
        keys = tuple(jax.tree_util.GetAttrKey(name) for name in data)

        def flatten(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(tree, name) for name in data], tuple(getattr(tree, name) for name in meta)

        def flatten_with_keys(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(tree)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Any:
            tree = object.__new__(cls)
            tree.__dict__.update(zip(data + meta, (*children, *structure), strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        for field in data_fields(self):
            if not field.metadata.get("subtree"):
                self.__dict__[field.name] = as_leaf(getattr(self, field.name))

    def _event_ranks(self) -> list[int]:
        """For each leaf, how many of its last axes are not batch axes."""
        return [
            rank + field.metadata.get("rank", 0)
            for field in data_fields(self)
            for rank in event_ranks(getattr(self, field.name))
        ]

    def replace(self, **changes: Any) -> Self:
        """Make a copy with some fields changed.

        Args:
            **changes: The new value of each field to change, by name.

        Returns:
            A new instance of the same class.

        Raises:
            TypeError: If a name is not that of a field.
        """
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


class Vectors(Pytree):
    """Arrays whose last axis is not a batch axis."""

    values: Any = vector()


def data_fields(tree: Any) -> list[dataclasses.Field[Any]]:
    """The fields that are not static."""
    return [field for field in dataclasses.fields(tree) if not field.metadata.get("static")]


def flatten(tree: Any) -> tuple[list[Any], Any]:
    """``jax.tree.flatten``, typed so that a type checker accepts the methods of the structure."""
    return jax.tree.flatten(tree)


def is_alike(one: Any, other: Any) -> bool:
    """Whether two trees have one structure, and leaves of the same shapes."""
    (own, structure), (others, theirs) = flatten(one), flatten(other)
    return structure == theirs and list(map(np.shape, own)) == list(map(np.shape, others))


def with_leaves(tree: Any, changes: Mapping[int, Any]) -> Any:
    """The tree with some leaves replaced. ``changes`` is keyed by a leaf's index in ``jax.tree.leaves``."""
    leaves, structure = flatten(tree)
    return structure.unflatten(changes.get(place, leaf) for place, leaf in enumerate(leaves))


def event_ranks(tree: Any) -> list[int]:
    """For each leaf of any pytree, how many of its last axes are not batch axes."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Pytree))
    # Few classes override this hook, and a public name would stand on every prior and result.
    return [rank for x in nodes for rank in (x._event_ranks() if isinstance(x, Pytree) else [0])]  # noqa: SLF001


def as_pytree(function: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    """A function of one scalar as an elementwise ``Partial``, whose leaves are all the arrays that it closes over.

    ``jax.closure_convert`` hoists only the arrays that are being differentiated at the time.
    """
    traced = jax.make_jaxpr(lambda x: function(x).astype(x.dtype))(like)
    apply = lambda constants, x: jnp.vectorize(lambda x: jax.core.eval_jaxpr(traced.jaxpr, constants, x)[0])(x)
    return Partial(apply, traced.consts)
