"""The runner: a batch of any size in bounded memory, on all cores and devices, from one compilation."""

import dataclasses
import functools
import inspect
import itertools
import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._execution import executables
from jaxcensor._numerics.batching import (
    as_floats,
    batch_shape,
    is_key,
    is_staging,
    is_traced,
    leaf_batch_shapes,
    map_in_chunks,
    vectorize,
)
from jaxcensor._numerics.pytree import flatten

Task = TypeVar("Task")
Result = TypeVar("Result")

# Numbers in the largest array of one chunk: what stays in a CPU's cache, and what fills an accelerator.
_CPU_NUMBERS, _ACCELERATOR_NUMBERS = 2**15, 2**24
_CHUNKS_IN_A_BLOCK = 32


@dataclasses.dataclass(frozen=True, repr=False)
class _Work:
    """What is done to one element. It is static, and its text is the same in every process."""

    function: Callable[..., Any]
    attempt: Callable[..., tuple[Any, Array]] | None
    settings: tuple[tuple[str, Any], ...]

    def __repr__(self) -> str:
        is_ours = lambda x: (
            inspect.isfunction(x) and x.__module__.startswith("jaxcensor.") and "<" not in x.__qualname__
        )
        parts: tuple[Any, ...] = (self.function, self.attempt, *itertools.chain(*self.settings))
        return repr([f"{x.__module__}.{x.__qualname__}" if is_ours(x) else x for x in parts])


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(
    work: Callable[[Task, Any], Result], tasks: Iterable[Task], threads: int | None = None
) -> Iterator[Result]:
    """``work(task, device)`` for each task, in order, with a bounded number in flight.

    XLA runs a loop on one core, so on a CPU it is threads that fill the machine. The first task runs alone, because it
    compiles.
    """
    devices = jax.local_devices()
    threads = threads or (max(cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices))
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        try:
            for index, task in enumerate(tasks):
                if index == 0:
                    yield work(task, devices[0])
                    continue
                pending.append(pool.submit(_with_precision, _is_double(), work, task, devices[index % len(devices)]))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()


def _is_double() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)


def _with_precision(double: bool, work: Callable[..., Result], *arguments: Any) -> Result:
    """A caller's ``jax.enable_x64`` holds for its own thread alone."""
    with jax.enable_x64(double):
        return work(*arguments)


def _chunk_size(work: _Work, element: Any) -> int:
    """How many elements to ``vmap`` over at once on this device, from the largest array that one needs."""
    numbers = _CPU_NUMBERS if jax.default_backend() == "cpu" else _ACCELERATOR_NUMBERS
    largest = _largest_array(jax.make_jaxpr(functools.partial(_run_one, work))(element).jaxpr)
    return 2 ** max(int(math.log2(numbers / max(largest, 16))), 0)


def _largest_array(jaxpr: Any) -> int:
    sizes = [getattr(var.aval, "size", 1) for equation in jaxpr.eqns for var in equation.outvars]
    inner = (getattr(p, "jaxpr", p) for e in jaxpr.eqns for value in e.params.values() for p in jax.tree.leaves(value))
    return max([1, *sizes, *(_largest_array(part) for part in inner if hasattr(part, "eqns"))])


def run(
    function: Callable[..., Any],
    *arguments: Any,
    attempt: Callable[..., tuple[Any, Array]] | None = None,
    at_once: int | None = None,
    **settings: Any,
) -> Any:
    """A function of one element over the batch that its arguments broadcast to, with NumPy arrays for results.

    Under tracing it is a plain ``vmap``.

    Args:
        attempt: The same function by a cheaper way that may fail. It also says whether it held.
        at_once: How many elements make one call, for work that the size of its arrays does not measure.
        settings: Static arguments of both functions.
    """
    work = _Work(function, attempt, tuple(settings.items()))
    arguments, shape = as_floats(arguments), batch_shape(arguments)
    if is_traced(arguments) or is_staging():
        return vectorize(functools.partial(_run_one, work), arguments)
    leaves, structure = flatten(arguments)
    batches, total = leaf_batch_shapes(arguments), math.prod(shape)
    keys = tuple(jax.random.key_impl(leaf) if is_key(leaf) else None for leaf in leaves)
    leaves = [np.asarray(jax.random.key_data(leaf) if key else leaf) for leaf, key in zip(leaves, keys, strict=True)]
    element = [jax.ShapeDtypeStruct(x.shape[len(batch) :], x.dtype) for x, batch in zip(leaves, batches, strict=True)]
    # One at a time, batches of every shape share a compilation.
    batched = tuple(bool(batch) or at_once == 1 for batch in batches)
    block, compiled = _compile(_Form(work, structure, keys, tuple(element), batched, at_once, _is_double()))

    def one_block(start: int, device: Any) -> Any:
        count = min(block, total - start)
        rows = [
            _block(x, batch, shape, start, count, block) if has_rows else x
            for x, batch, has_rows in zip(leaves, batches, batched, strict=True)
        ]
        with jax.default_device(device):
            return jax.tree.map(lambda x: np.asarray(x)[:count], compiled(np.int32(count), *rows))

    return gather(in_parallel(one_block, range(0, max(total, 1), block)), shape)


def gather(parts: Iterable[Any], shape: tuple[int, ...]) -> Any:
    """Successive stretches of a flattened batch as arrays of its shape, without holding them all twice."""
    results, start = None, 0
    for part in parts:
        if results is None:
            results = jax.tree.map(lambda x: np.empty((math.prod(shape), *x.shape[1:]), x.dtype), part)
        for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[start : start + len(piece)] = piece
        start += len(piece)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


def run_singly(function: Callable[..., Any], *arguments: Any, **settings: Any) -> Any:
    """``run`` for elements that are nested integrals, with JAX arrays for results.

    Each is a full load for a core, so on a CPU they go one by one and none waits for another's loops.
    """
    at_once = 1 if jax.default_backend() == "cpu" else None
    return jax.tree.map(jnp.asarray, run(function, *arguments, at_once=at_once, **settings))


def take(tree: Any, shape: tuple[int, ...], places: np.ndarray) -> Any:
    """The elements at some places of the flattened batch ``shape``. A leaf with no batch axes stays as it is."""
    leaves, structure = flatten(tree)
    pairs = zip(leaves, leaf_batch_shapes(tree), strict=True)
    return structure.unflatten(_at(np.asarray(leaf), batch, shape, places) if batch else leaf for leaf, batch in pairs)


def _at(leaf: np.ndarray, batch: tuple[int, ...], shape: tuple[int, ...], places: np.ndarray | slice) -> np.ndarray:
    if batch == shape and leaf.flags.c_contiguous:
        return leaf.reshape(math.prod(shape), *leaf.shape[len(batch) :])[places]
    places = np.arange(places.start, places.stop) if isinstance(places, slice) else places
    return np.broadcast_to(leaf, shape + leaf.shape[len(batch) :])[np.unravel_index(places, shape)]


def _block(leaf: Any, batch: tuple[int, ...], shape: tuple[int, ...], start: int, count: int, block: int) -> np.ndarray:
    """One block of a leaf as if it were broadcast and flattened, padded with its last row."""
    if not batch:
        return leaf[None]
    if count == 0:
        return np.ones((block, *leaf.shape[len(batch) :]), leaf.dtype)
    whole = count == block
    return _at(
        leaf, batch, shape, slice(start, start + block) if whole else start + np.arange(block).clip(0, count - 1)
    )


class _Form(NamedTuple):
    """All that a compiled call depends on. For each leaf: its kind of key, its shape in one element, and any rows."""

    work: _Work
    structure: Any
    keys: tuple[Any, ...]
    element: tuple[Any, ...]
    batched: tuple[bool, ...]
    at_once: int | None
    double: bool

    def arguments(self, *leaves: Array) -> Any:
        pairs = zip(leaves, self.keys, strict=True)
        return self.structure.unflatten(jax.random.wrap_key_data(x, impl=key) if key else x for x, key in pairs)


@functools.partial(jax.jit, static_argnums=0)
def _run_one(work: _Work, arguments: tuple[Any, ...]) -> Any:
    return work.function(*arguments, **dict(work.settings))


@functools.lru_cache(maxsize=256)
def _compile(form: _Form) -> tuple[int, Any]:
    """The size of a block, and the function that does its first ``count`` rows, a chunk at a time."""
    return executables.load_or_build(repr(form), lambda: _build(form))


def _build(form: _Form) -> tuple[int, Any, list[Any]]:
    work, is_one_chunk = form.work, form.at_once or not any(form.batched)
    chunk = (form.at_once or 1) if is_one_chunk else _chunk_size(work, jax.eval_shape(form.arguments, *form.element))
    block = chunk if is_one_chunk else chunk * _CHUNKS_IN_A_BLOCK
    # With few elements in a chunk the loops cost little, and a second way is not worth compiling.
    attempt = None if is_one_chunk or chunk < 32 or executables.has_little_work() else work.attempt

    def compute(count: Array, *leaves: Array) -> Any:
        def over(work: _Work, rows: dict[int, Array], size: int, count: Array) -> Any:
            one = lambda row: _run_one(work, form.arguments(*(row.get(place, x) for place, x in enumerate(leaves))))
            return map_in_chunks(one, rows, size, count)

        rows = {place: leaf for place, leaf in enumerate(leaves) if form.batched[place]} or {-1: count[None]}
        if attempt is None:
            return over(work, rows, chunk, count)
        results, held = over(dataclasses.replace(work, function=attempt), rows, chunk, count)
        failed = ~held & (jnp.arange(block) < count)

        def retry() -> Any:
            order = jnp.argsort(~failed)
            again = over(work, jax.tree.map(lambda leaf: leaf[order], rows), chunk // 8, failed.sum())
            places = jnp.where(failed[order], order, block)
            return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), results, again)

        return jax.lax.cond(failed.any(), retry, lambda: results)

    pairs = zip(form.element, form.batched, strict=True)
    shapes = [jax.ShapeDtypeStruct((block,) * has_rows + x.shape, x.dtype) for x, has_rows in pairs]
    return block, jax.jit(compute), [np.int32(0), *shapes]
