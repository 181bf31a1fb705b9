"""The runner: a direct (untraced) call on a batch of any size, in bounded memory, on all cores and devices.

It adds no mathematics to ``map_batch``. The batch goes to the devices in *slabs*, which are runs of rows that fit in a
device's memory, and only the results come back.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcensor._execution import stored_kernels
from jaxcensor._execution.mappers import DirectMapper, ThreadedMapper
from jaxcensor._execution.progress import ignore
from jaxcensor._execution.threads import in_parallel
from jaxcensor._numerics.batch_map import Work, map_batch
from jaxcensor._numerics.batching import as_floats, batch_shape, is_key, vectorize
from jaxcensor._numerics.devices import DevicePolicy, is_direct, padded_size
from jaxcensor._numerics.rows import Rows, do_step, size_in_bytes

# Called with the number of elements that have just been finished.
Report = Callable[[int], Any]


def run(
    function: Callable[..., Any],
    *arguments: Any,
    attempt: Callable[..., Any] | None = None,
    rules: tuple[str, ...] = (),
    shortcut: Callable[..., Any] | None = None,
    at_once: int | None = None,
    report: Report = ignore,
    **settings: Any,
) -> Any:
    """A function of one element over the batch that its arguments broadcast to. A direct call gives NumPy arrays.

    Args:
        attempt, rules, shortcut, at_once: As for ``Work``. With no attempt, a traced call is a plain ``vmap``.
        report: Follows the progress of a direct call.
        settings: Static arguments of the function and the attempt.
    """
    work = dataclasses.replace(Work.of(function, attempt, rules, **settings), shortcut=shortcut, at_once=at_once)
    if attempt is None and not is_direct(arguments):
        return vectorize(lambda *one: do_step(work.steps[0], one)[0], *as_floats(arguments))
    return run_work(work, arguments, report)


def run_work(work: Work, arguments: tuple[Any, ...], report: Report = ignore) -> Any:
    """``map_batch``, with the runner for a direct call."""
    return map_batch(work, arguments, functools.partial(_run_directly, report=report))


def run_singly(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """``run`` for elements that are nested integrals, with JAX arrays for results.

    Each is a full load for a core, so on a CPU they go one by one and none waits for another's loops.
    """
    at_once = 1 if DevicePolicy.current().is_cpu else None
    return jax.tree.map(jnp.asarray, run(function, *arguments, at_once=at_once, **options))


def _run_directly(work: Work, arguments: tuple[Any, ...], report: Report) -> Any:
    policy, shape = DevicePolicy.current(), batch_shape(arguments)
    total, shortcut = math.prod(shape), work.shortcut and work.shortcut(*arguments)

    def rows_from(start: int, stop: int, size: int) -> Rows:
        stretch = functools.partial(_stretch, shape=shape, start=start, stop=stop, size=size)
        # One at a time, batches of every shape share a compilation.
        return Rows.of(arguments, stretch, all_vary=work.at_once == 1)

    def one_slab(ends: tuple[int, int], device: Any) -> int:
        """Fill in the results of a slab, and return how many of them are yet to be reported."""
        start, stop = ends
        size = stop - start if policy.is_cpu and not shortcut else padded_size(-(-total // slabs))
        rows, wanted, reported = rows_from(start, stop, size), np.arange(size) < stop - start, [0]

        def finished(own: Rows, count: int) -> None:
            if own is rows:
                reported.append(count)
                report(count)

        if policy.is_cpu:
            found = ThreadedMapper(work, policy, shape == (), finished)(rows, wanted, shortcut)
        else:
            rows, wanted = jax.device_put((rows, wanted), device)
            found = jax.device_get(DirectMapper(work, policy)(rows, wanted, shortcut))
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            whole[start:stop] = np.asarray(part)[: stop - start]
        return stop - start - sum(reported)

    with policy.applied():
        arguments = jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), arguments)
        first = stored_kernels.footprint(work.steps[0], empty := rows_from(0, 0, 0))
        if first.holds_tracers:
            return map_batch(work, arguments)
        results = jax.tree.map(lambda x: np.empty((total, *x.shape), x.dtype), first.result)
        slabs = _slab_count(policy, total, size_in_bytes(first.result) + empty.row_bytes)
        edges = [total * place // slabs for place in range(slabs + 1)] if total else []
        # On a CPU, a second slab keeps the cores busy while the first is sorted out.
        for rest in in_parallel(one_slab, itertools.pairwise(edges), policy, 2 if policy.is_cpu else None):
            report(rest)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


def _slab_count(policy: DevicePolicy, total: int, row_bytes: int) -> int:
    """Enough slabs for each to fit its device. Accelerators get equal numbers; a CPU splits each among its cores."""
    fitting = max(policy.slab_bytes // max(row_bytes, 128), 1)
    needed, devices = -(-total // max(padded_size(fitting + 1) // 4, 1)), 1 if policy.is_cpu else len(policy.devices)
    return min(-(-needed // devices) * devices, total)


def _stretch(
    leaf: Any, own: tuple[int, ...], *, shape: tuple[int, ...], start: int, stop: int, size: int
) -> np.ndarray:
    """Some rows of a leaf as if it were broadcast and flattened, with the last repeated up to ``size``."""
    leaf = np.asarray(leaf)
    event = leaf.shape[len(own) :]
    if not own:
        return np.broadcast_to(leaf, (size, *event))
    if own == shape and leaf.flags.c_contiguous:
        rows = leaf.reshape(math.prod(shape), *event)[start:stop]
    else:
        rows = np.broadcast_to(leaf, shape + event)[np.unravel_index(np.arange(start, stop), shape)]
    return rows if size == len(rows) else np.pad(rows, [(0, size - len(rows))] + [(0, 0)] * len(event), "edge")
