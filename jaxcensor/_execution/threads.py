"""Tasks on threads, which see the caller's JAX settings."""

import contextlib
import contextvars
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxcensor._numerics.devices import DevicePolicy

Task = TypeVar("Task")
Result = TypeVar("Result")

# A caller may set these by ``with``, which affects only the caller's own thread.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.threefry_partitionable,
)


def with_own_settings(function: Callable[..., Result]) -> Callable[..., Result]:
    """A function that runs on any thread as it would on this one."""
    values, context = [setting.value for setting in _SETTINGS], contextvars.copy_context()

    def call(*arguments: Any) -> Result:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            return context.copy().run(function, *arguments)

    return call


def in_parallel(
    work: Callable[[Task, Any], Result], tasks: Iterable[Task], policy: DevicePolicy, threads: int | None = None
) -> Iterator[Result]:
    """``work(task, device)`` for each task, in order, with a bounded number in flight. The devices take turns."""
    threads, tasks = threads or policy.threads, iter(tasks)
    if len(first := list(itertools.islice(tasks, 2))) < 2:
        yield from (work(task, policy.devices[0]) for task in first)
        return
    pending: deque[Future[Result]] = deque()
    work = with_own_settings(work)
    with ThreadPoolExecutor(threads) as pool:
        try:
            for task, device in zip(itertools.chain(first, tasks), itertools.cycle(policy.devices)):
                pending.append(pool.submit(work, task, device))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()
