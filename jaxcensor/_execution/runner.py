"""The runner: a batch of any size in bounded memory, on all cores and devices, from one compilation."""

import abc
import functools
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
    vectorize,
)
from jaxcensor._numerics.pytree import Pytree, flatten

Task = TypeVar("Task")
Result = TypeVar("Result")

# Numbers in the largest array of one chunk: what stays in a CPU's cache, and what fills an accelerator.
_CPU_NUMBERS, _ACCELERATOR_NUMBERS = 2**15, 2**24
_CHUNKS_IN_A_BLOCK = 32


class Job(Pytree, abc.ABC):
    """Work on a batch. Its fields broadcast, and its methods see one element."""

    @abc.abstractmethod
    def run(self) -> Any:
        """The result, as a pytree of arrays."""

    def attempt(self) -> tuple[Any, Array] | None:
        """The same result by a cheaper way that may fail, and whether it held; None if there is no such way."""
        return None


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


def chunk_size(function: Callable[..., Any], *element: Any) -> int:
    """How many elements to ``vmap`` a function over at once on this device, from the largest array that one needs."""
    numbers = _CPU_NUMBERS if jax.default_backend() == "cpu" else _ACCELERATOR_NUMBERS
    largest = _largest_array(jax.make_jaxpr(function)(*element).jaxpr)
    return 2 ** max(int(math.log2(numbers / max(largest, 16))), 0)


def _largest_array(jaxpr: Any) -> int:
    sizes = [getattr(var.aval, "size", 1) for equation in jaxpr.eqns for var in equation.outvars]
    inner = (getattr(p, "jaxpr", p) for e in jaxpr.eqns for value in e.params.values() for p in jax.tree.leaves(value))
    return max([1, *sizes, *(_largest_array(part) for part in inner if hasattr(part, "eqns"))])


def run(job: Job, at_once: int | None = None) -> Any:
    """The job's results as NumPy arrays, with the batch's axes first. Under tracing it is a plain ``vmap``.

    Args:
        at_once: How many elements make one call, for work that the size of its arrays does not measure.
    """
    job, shape = as_floats(job), batch_shape(job)
    if is_traced(job) or is_staging():
        return vectorize(_run_one, job)
    leaves, structure = flatten(job)
    batches, total = leaf_batch_shapes(job), math.prod(shape)
    keys = tuple(jax.random.key_impl(leaf) if is_key(leaf) else None for leaf in leaves)
    leaves = [np.asarray(jax.random.key_data(leaf) if key else leaf) for leaf, key in zip(leaves, keys, strict=True)]
    element = [jax.ShapeDtypeStruct(x.shape[len(batch) :], x.dtype) for x, batch in zip(leaves, batches, strict=True)]
    # One at a time, batches of every shape share a compilation.
    batched = tuple(bool(batch) or at_once == 1 for batch in batches)
    block, compiled = _compile(_Form(structure, keys, tuple(element), batched, at_once, _is_double()))

    def work(start: int, device: Any) -> Any:
        count = min(block, total - start)
        rows = [
            _block(x, batch, shape, start, count, block) if has_rows else x
            for x, batch, has_rows in zip(leaves, batches, batched, strict=True)
        ]
        with jax.default_device(device):
            return jax.tree.map(lambda x: np.asarray(x)[:count], compiled(np.int32(count), *rows))

    return gather(in_parallel(work, range(0, max(total, 1), block)), shape)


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


def run_singly(job: Job) -> Any:
    """``run`` for elements that are nested integrals, with JAX arrays for results.

    Each is a full load for a core, so on a CPU they go one by one and none waits for another's loops.
    """
    return jax.tree.map(jnp.asarray, run(job, 1 if jax.default_backend() == "cpu" else None))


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
    """All that a compiled job depends on. For each leaf: its kind of key, its shape in one element, and any rows."""

    structure: Any
    keys: tuple[Any, ...]
    element: tuple[Any, ...]
    batched: tuple[bool, ...]
    at_once: int | None
    double: bool

    def job(self, *leaves: Array) -> Job:
        pairs = zip(leaves, self.keys, strict=True)
        return self.structure.unflatten(jax.random.wrap_key_data(x, impl=key) if key else x for x, key in pairs)


@jax.jit
def _run_one(job: Job) -> Any:
    return job.run()


@jax.jit
def _attempt_one(job: Job) -> Any:
    return job.attempt()


@functools.lru_cache(maxsize=256)
def _compile(form: _Form) -> tuple[int, Any]:
    """The size of a block, and the function that does its first ``count`` rows, a chunk at a time."""
    return executables.load_or_build(repr((form.structure.node_data()[0], form)), lambda: _build(form))


def _build(form: _Form) -> tuple[int, Any, list[Any]]:
    def over(function: Callable[[Job], Any], leaves: Iterable[Array], pick: Callable[[Array], Array], size: int) -> Any:
        rows = [pick(leaf) if has_rows else leaf for leaf, has_rows in zip(leaves, form.batched, strict=True)]
        if form.at_once == 1:
            return jax.tree.map(lambda x: x[None], function(form.job(*(row[0] for row in rows))))
        axes = tuple(0 if has_rows else None for has_rows in form.batched)
        return jax.vmap(lambda *row: function(form.job(*row)), axes, axis_size=size)(*rows)

    def built(block: int, compute: Callable[..., Any]) -> tuple[int, Any, list[Any]]:
        pairs = zip(form.element, form.batched, strict=True)
        rows = [jax.ShapeDtypeStruct((block,) * has_rows + x.shape, x.dtype) for x, has_rows in pairs]
        return block, jax.jit(compute), [np.int32(0), *rows]

    if size := form.at_once or (None if any(form.batched) else 1):
        return built(size, lambda _, *leaves: over(_run_one, leaves, lambda leaf: leaf, size))
    one = jax.eval_shape(form.job, *form.element)
    chunk = chunk_size(_run_one, one)
    # With few elements in a chunk the loops cost little, and a second way is not worth compiling.
    two_ways = chunk >= 32 and not executables.has_little_work() and jax.eval_shape(_attempt_one, one) is not None
    block, retry_chunk = chunk * _CHUNKS_IN_A_BLOCK, chunk // 8 if two_ways else chunk

    def compute(count: Array, *leaves: Array) -> Any:
        def first_way(index: Array, state: Any) -> Any:
            part = over(_attempt_one, leaves, lambda x: jax.lax.dynamic_slice_in_dim(x, index * chunk, chunk), chunk)
            return jax.tree.map(lambda x, y: jax.lax.dynamic_update_slice_in_dim(x, y, index * chunk, 0), state, part)

        results = jax.tree.map(lambda x: jnp.zeros((block, *x.shape), x.dtype), jax.eval_shape(_run_one, one))
        wanted = jnp.arange(block, dtype=jnp.int32)
        if two_ways:
            results, held = jax.lax.fori_loop(0, -(-count // chunk), first_way, (results, jnp.ones(block, bool)))
            failed = ~held & (wanted < count)
            count = failed.sum(dtype=jnp.int32)
            wanted = jax.lax.cond(count > 0, lambda: jnp.argsort(~failed).astype(jnp.int32), lambda: wanted)

        def second_way(index: Array, results: Any) -> Any:
            places = wanted[jnp.minimum(index * retry_chunk + jnp.arange(retry_chunk, dtype=jnp.int32), count - 1)]
            part = over(_run_one, leaves, lambda leaf: leaf[places], retry_chunk)
            return jax.tree.map(lambda x, y: x.at[places].set(y), results, part)

        return jax.lax.fori_loop(0, -(-count // retry_chunk), second_way, results)

    return built(block, compute)
