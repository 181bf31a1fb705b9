"""The device policy: which devices work, how much each takes at a time, and how their code is compiled.

A *direct call* is one on concrete values outside any ``jit``, where Python can look at results as they come.
"""

import contextlib
import contextvars
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

# On a CPU the older emitters compile our loops in half the time, and they run no slower. XLA refuses an option that it
# does not know, and later versions drop this one.
_LIGHT_COMPILE_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}
# These compile four times faster than XLA's own, and run four to eight times slower.
FAST_COMPILE_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    **_LIGHT_COMPILE_OPTIONS,
}

_chosen: contextvars.ContextVar["DevicePolicy | None"] = contextvars.ContextVar("policy", default=None)


@dataclasses.dataclass(frozen=True)
class DevicePolicy:
    """All that differs between a CPU and an accelerator.

    A CPU works on chunks that stay in its cache, with a thread for each core. An accelerator gets chunks that fill it,
    but are never larger than the batch. With ``little_work``, every call is known to wait mostly for its compilation.
    """

    devices: tuple[Any, ...]
    is_cpu: bool
    little_work: bool = False

    @staticmethod
    def current(devices: Sequence[Any] | None = None) -> "DevicePolicy":
        """The policy for these devices; else for those of ``jax.set_mesh`` or ``jax.default_device``; else for all."""
        if devices is None and (chosen := _chosen.get()):
            return chosen
        devices = tuple(_default_devices() if devices is None else devices)
        is_local = lambda device: isinstance(device, jax.Device) and device.process_index == jax.process_index()
        if not devices or not all(map(is_local, devices)) or len(set(devices)) < len(devices):
            raise ValueError(f"devices must be some of jax.local_devices(), each named once, got {devices}")
        platform = jax.default_backend() if devices[0] in jax.local_devices() else devices[0].platform
        return DevicePolicy(devices, platform == "cpu")

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Make this the current policy. It places the work itself, so a caller's mesh is set aside."""
        token = _chosen.set(self)
        try:
            with contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None):
                yield
        finally:
            _chosen.reset(token)

    @property
    def threads(self) -> int:
        """XLA runs a loop on one core, so it is threads that fill a CPU. Two keep an accelerator fed."""
        return max(cores(), len(self.devices)) if self.is_cpu else 2 * len(self.devices)

    @property
    def slab_bytes(self) -> int:
        """The most bytes of inputs and results that are on a device at one time."""
        return 2**26 if self.is_cpu else 2**29

    def chunk(self, row_bytes: int) -> int:
        """How many rows to ``vmap`` over, a power of 2, if the largest array of one row has ``row_bytes`` bytes."""
        rows = (2**18 if self.is_cpu else 2**26) // max(row_bytes, 128)
        return 2 ** max(rows.bit_length() - 1, 0)

    def compiler_options(self, little_work: bool) -> tuple[tuple[str, Any], ...]:
        """The XLA options for a direct call. Any that the user has set in ``XLA_FLAGS`` is left as it is."""
        options = FAST_COMPILE_OPTIONS if little_work or self.little_work else _LIGHT_COMPILE_OPTIONS
        is_ours = lambda name: self.devices[0].platform == "cpu" and name not in os.environ.get("XLA_FLAGS", "")
        return tuple((name, value) for name, value in options.items() if is_ours(name))


def _default_devices() -> Sequence[Any]:
    if not jax.sharding.get_abstract_mesh().empty and not is_staging():
        return jax.sharding.get_mesh().local_devices or jax.local_devices()
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=default) if default is None or isinstance(default, str) else [default]


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def padded_size(rows: int) -> int:
    """The least of 2, 8, 32, 128, ... that is at least ``rows``. Batches padded to one size share a compilation."""
    return 2 ** (max(rows - 1, 0).bit_length() | 1)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether a ``jit`` or a loop is being traced, where even work on constants gives tracers."""
    return is_traced(jax.device_put(np.int32(0)))


def is_direct(tree: Any) -> bool:
    """Whether work on these values is done at once, so that Python may look at its results."""
    return not is_traced(tree) and not is_staging()


def count_true(mask: Any) -> int:
    """In a direct call, the number of true elements. From an accelerator only the count is transferred."""
    return int(np.count_nonzero(mask) if DevicePolicy.current().is_cpu else mask.sum())


def kernel(static: int = 0, *, draws: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """``jax.jit`` whose first ``static`` arguments are static, and which in a direct call takes the policy's options.

    A call that says ``little_work=True`` would mostly wait to compile, and gets code with little optimisation.
    Otherwise a function that ``draws`` random numbers keeps XLA's own options, under which the generator is twice as
    fast.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def jitted(options: tuple[tuple[str, Any], ...]) -> Any:
            return jax.jit(function, static_argnums=range(static), compiler_options=dict(options) or None)

        @functools.wraps(function)
        def call(*arguments: Any, little_work: bool = False) -> Any:
            has_options = (little_work or not draws) and is_direct(arguments)
            options = DevicePolicy.current().compiler_options(little_work) if has_options else ()
            return jitted(options)(*arguments)

        return call

    return decorate
