"""A batch as rows, one step of work on a row, and that step over some rows a chunk at a time."""

import dataclasses
import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._numerics import loops
from jaxcensor._numerics.batching import batch_shape, is_key, leaf_batch_shapes, map_chunk, map_in_chunks
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.devices import is_traced, kernel
from jaxcensor._numerics.pytree import Pytree, flatten, static, subtree, with_leaves
from jaxcensor._numerics.tangents import float_leaves

# Reverse mode pays only beyond this many inputs, as its graph is twice as large.
_MOST_FORWARD_INPUTS = 8


class Rows(Pytree):
    """The leaves of some arguments, by index: ``varying`` ones have one flat batch axis, and all rows use ``shared``.

    A random key is held as its raw data, and ``keys`` has its implementation.
    """

    varying: dict[int, Any] = subtree()
    shared: dict[int, Any] = subtree()
    structure: Any = static()
    keys: tuple[Any, ...] = static()

    @staticmethod
    def of(arguments: Any, spread: Callable[..., Any] | None = None, *, all_vary: bool = False) -> "Rows":
        """The rows of a batch. ``spread(leaf, its batch shape)`` may pick some in place of all."""
        (leaves, structure), shape = flatten(arguments), batch_shape(arguments)
        keys = tuple(jax.random.key_impl(leaf) if is_key(leaf) else None for leaf in leaves)
        varying, shared = {}, {}
        for place, (leaf, own) in enumerate(zip(leaves, leaf_batch_shapes(arguments), strict=True)):
            words = jax.random.key_data(leaf) if keys[place] else leaf
            if not own and shape and not all_vary:
                shared[place] = words
            elif spread:
                varying[place] = spread(words, own)
            else:
                event = words.shape[len(own) :]
                varying[place] = jnp.broadcast_to(words, shape + event).reshape(math.prod(shape), *event)
        return Rows(varying, shared, structure, keys)

    @property
    def size(self) -> int:
        """The number of rows."""
        return next(iter(self.varying.values())).shape[0]

    @property
    def row_bytes(self) -> int:
        """The size of one row, in bytes."""
        return sum(leaf.dtype.itemsize * math.prod(leaf.shape[1:]) for leaf in self.varying.values())

    def at(self, places: Any) -> "Rows":
        """Some of the rows."""
        return self.replace(varying={place: leaf[places] for place, leaf in self.varying.items()})

    def arguments(self, row: dict[int, Array]) -> Any:
        """The arguments for one row of ``varying``."""
        leaves = self.shared | row
        wrap = lambda place, key: jax.random.wrap_key_data(leaves[place], impl=key) if key else leaves[place]
        return self.structure.unflatten(wrap(*pair) for pair in enumerate(self.keys))

    def form(self) -> tuple[Any, ...]:
        """All that a trace of one row depends on."""
        shapes = {place: (x.shape[1:], x.dtype) for place, x in self.varying.items()}
        shapes |= {place: (x.shape, x.dtype) for place, x in self.shared.items()}
        return self.structure, self.keys, tuple(shapes[place] for place in range(len(shapes))), jnp.result_type(float)


@dataclasses.dataclass(frozen=True, repr=False)
class Step:
    """What is done to one row. It is static, and its ``repr`` is the same in every process.

    Attributes:
        may_fail: Whether the function returns a pair: its result, and whether that succeeded (None if it always does).
        moving: For each order of derivative that comes with the result, the indices of the leaves that are
            differentiated.
    """

    function: Callable[..., Any]
    settings: tuple[tuple[str, Any], ...] = ()
    may_fail: bool = False
    moving: tuple[tuple[int, ...], ...] = ()

    def __repr__(self) -> str:
        is_ours = lambda x: (
            inspect.isfunction(x) and x.__module__.startswith("jaxcensor.") and "<" not in x.__qualname__
        )
        parts: tuple[Any, ...] = (self.function, self.may_fail, self.moving, *itertools.chain(*self.settings))
        return repr([f"{x.__module__}.{x.__qualname__}" if is_ours(x) else x for x in parts])


@functools.partial(jax.jit, static_argnums=0)
@standard_promotion
def do_step(step: Step, arguments: tuple[Any, ...]) -> tuple[Any, Array | None]:
    """The result for one row, and whether it holds. A derivative comes as the pair of a result and its Jacobian."""
    if not step.moving:
        found = step.function(*arguments, **dict(step.settings))
        return found if step.may_fail else (found, None)
    lower, leaves = dataclasses.replace(step, moving=step.moving[:-1]), jax.tree.leaves(arguments)
    inputs = {place: leaves[place] for place in step.moving[-1]}

    def floats(values: dict[int, Array]) -> tuple[dict[int, Array], Any]:
        found = do_step(lower, with_leaves(arguments, values))
        return float_leaves(found[0]), found

    count = lambda tree: sum(leaf.size for leaf in jax.tree.leaves(tree))
    in_reverse = count(inputs) > _MOST_FORWARD_INPUTS and count(inputs) > count(jax.eval_shape(floats, inputs)[0])
    jacobian, (result, held) = (jax.jacrev if in_reverse else jax.jacfwd)(floats, has_aux=True)(inputs)
    return (result, jacobian), held


class Footprint(NamedTuple):
    """What a trace of one row shows.

    Attributes:
        largest: The bytes of its largest array.
        numbers: The sizes of all its arrays, summed: a rough measure of its work.
        result: The shapes of its result.
        holds_tracers: Whether a user's function in it closes over a traced value.
    """

    largest: int
    numbers: int
    result: Any
    may_fail: bool
    holds_tracers: bool


def footprint(step: Step, rows: Rows) -> Footprint:
    """The footprint of a step on one of these rows."""
    return footprint_of_form(step, rows.form())


@functools.lru_cache(maxsize=512)
def footprint_of_form(step: Step, form: tuple[Any, ...]) -> Footprint:
    """``footprint``, from ``Rows.form``."""
    structure, keys, shapes, _ = form
    one = lambda row: do_step(step, Rows({}, {}, structure, keys).arguments(row))
    row = {place: jax.ShapeDtypeStruct(*shape) for place, shape in enumerate(shapes)}
    traced, (result, held) = jax.make_jaxpr(one, return_shape=True)(row)
    result = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), result)
    largest, numbers = max(map(size_in_bytes, arrays_in(traced.jaxpr)), default=0), _numbers_in(traced.jaxpr)
    return Footprint(largest, numbers, result, held is not None, is_traced(traced.consts))


def arrays_in(jaxpr: Any) -> Iterator[Any]:
    """The type of each array that a traced function makes, in its loops and calls too."""
    for equation in jaxpr.eqns:
        yield from _made_by(equation)
        for part in _inside(equation):
            yield from arrays_in(part)


def _numbers_in(jaxpr: Any) -> int:
    """The total size of the arrays that a traced function makes. A scan counts once for each of its steps."""
    steps = lambda equation: equation.params["length"] if equation.primitive.name == "scan" else 1
    own = sum(array.size for equation in jaxpr.eqns for array in _made_by(equation))
    return own + sum(steps(equation) * _numbers_in(part) for equation in jaxpr.eqns for part in _inside(equation))


def _made_by(equation: Any) -> Iterator[Any]:
    return (variable.aval for variable in equation.outvars if hasattr(variable.aval, "size"))


def _inside(equation: Any) -> Iterator[Any]:
    parts = (part for value in equation.params.values() for part in (value if isinstance(value, tuple) else (value,)))
    return (part for part in parts if hasattr(part, "eqns"))


def size_in_bytes(tree: Any) -> int:
    """The total size of the leaves."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


@kernel(static=2)
def first_rows(step: Step, chunk: int, rows: Rows, count: Array | None) -> tuple[Any, Array | None]:
    """A step on the first ``count`` rows, or on all: the results, and where they hold."""
    return map_in_chunks(lambda row: do_step(step, rows.arguments(row)), rows.varying, chunk, count)


@kernel(static=2)
def chosen_rows(step: Step, chunk: int, rows: Rows, wanted: Array, results: Any) -> tuple[Any, Array]:
    """The results, with those of a step in the wanted rows; and which of these rows are still without one."""
    size, ends = rows.size, jnp.cumsum(wanted, dtype=jnp.int32)
    # A chunk that is not full repeats a wanted row, since any other might hold up its loops.
    places = jnp.full(size, jnp.argmax(wanted), jnp.int32)
    places = places.at[jnp.where(wanted, ends - 1, size)].set(jnp.arange(size, dtype=jnp.int32), mode="drop")

    def write(index: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
        here = jax.lax.dynamic_slice_in_dim(places, index * chunk, chunk)
        found, held = map_chunk(lambda row: do_step(step, rows.arguments(row)), rows.at(here).varying)
        return jax.tree.map(lambda whole, part: whole.at[here].set(part), state, (found, held is not None and ~held))

    return loops.fori_loop(jnp.int32(0), (ends[-1] + chunk - 1) // chunk, write, (results, jnp.zeros_like(wanted)))
