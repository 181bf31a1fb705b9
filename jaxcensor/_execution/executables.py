"""Compiled kernels kept on disk, so that a new process neither traces nor compiles them.

JAX's own cache is keyed on the traced program, so it saves compiling but not tracing, which is most of a short run.
Nothing is stored unless the owner of the process calls ``keep_in``; the command line does.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from jaxcensor._numerics.batching import FAST_COMPILE_OPTIONS

Facts = TypeVar("Facts")

_folder: Path | None = None
_little_work = False


def keep_in(folder: Path | None) -> None:
    """Store kernels in this folder from now on. They are code: only its owner may be able to write to it."""
    global _folder
    _folder = folder


def expect_little_work(little: bool) -> None:
    """Say whether stored kernels will take longer to compile than to run. They are then not optimised."""
    global _little_work
    _little_work = little


def has_little_work() -> bool:
    """Whether a kernel is to be stored for little work, and so should be small before it is fast."""
    return _little_work and _folder is not None


def load_or_build(
    signature: str, build: Callable[[], tuple[Facts, Any, Sequence[Any]]]
) -> tuple[Facts, Callable[..., Any]]:
    """What ``build`` finds out and compiles, from disk if an earlier process built it.

    Args:
        signature: All that the result depends on, beside the source and the machine. One that shows an address, as
            the ``repr`` of a function does, tells too little, and nothing is stored under it.
        build: Returns some facts that can be pickled, a jitted function, and the shapes of its arguments.
    """
    if _folder is None or " at 0x" in signature or jax.device_count() > 1:
        return build()[:2]
    path = _folder / hashlib.sha256(repr((_environment(), _little_work, signature)).encode()).hexdigest()
    if found := _load(path):
        return found
    facts, function, shapes = build()
    lowered = function.lower(*shapes)
    # An executable that JAX loads from its own cache cannot be stored again, so this one must not come from there.
    with _without_compilation_cache():
        compiled = lowered.compile(FAST_COMPILE_OPTIONS if _little_work and jax.default_backend() == "cpu" else None)
    # JAX prepares LAPACK as it lowers a call, which a later process would skip.
    if "lapack" not in lowered.as_text():
        _store(path, facts, compiled)
    return facts, compiled


@contextlib.contextmanager
def _without_compilation_cache() -> Iterator[None]:
    enabled = jax.config.values["jax_enable_compilation_cache"]
    try:
        jax.config.update("jax_enable_compilation_cache", False)
        compilation_cache.reset_cache()
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", enabled)
        compilation_cache.reset_cache()


@functools.cache
def _environment() -> str:
    """All but its arguments that an executable depends on: our source, JAX, its settings and the machine."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    device = jax.devices()[0]
    machine = platform.node(), platform.machine(), platform.python_version(), device.device_kind
    settings = jax.dtypes.canonicalize_dtype(float), os.environ.get("XLA_FLAGS"), device.client.platform_version
    return repr((digest, jax.__version__, machine, settings))


def _load(path: Path) -> tuple[Any, Callable[..., Any]] | None:
    with contextlib.suppress(OSError, pickle.UnpicklingError, jax.errors.JaxRuntimeError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            facts, executable = pickle.loads(stored[32:])
            return facts, serialize_executable.deserialize_and_load(*executable)
    return None


def _store(path: Path, facts: Any, compiled: Any) -> None:
    # A kernel that cannot be stored costs the next run time, and nothing else.
    with contextlib.suppress(
        OSError, ValueError, NotImplementedError, pickle.PicklingError, jax.errors.JaxRuntimeError
    ):
        payload = pickle.dumps((facts, serialize_executable.serialize(compiled)))
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(payload).digest() + payload)
        os.replace(file.name, path)
