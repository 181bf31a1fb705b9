"""Traces kept on disk by ``jax.export``, so that a new process need not trace them again.

JAX's own cache is keyed on the traced program. It saves compiling but not tracing, which is most of a short run.
Nothing is stored unless the owner of the process calls ``keep_in``; the command line does.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax

from jaxcensor._numerics import rows as numerics
from jaxcensor._numerics.devices import DevicePolicy, kernel
from jaxcensor._numerics.pytree import flatten
from jaxcensor._numerics.rows import Footprint, Rows, Step

Value = TypeVar("Value")

SUFFIX = ".trace"
_LIBRARIES = "jax", "jaxlib", "numpy", "scipy", "numpyro", "optax"

_folder: Path | None = None
_tracing = threading.Lock()


def keep_in(folder: Path | None) -> None:
    """Store later traces in this folder, or with None nowhere. Traces are code, so only its owner may write to it."""
    global _folder
    _folder = folder
    _stored_footprint.cache_clear()
    _stored_kernel.cache_clear()


def footprint(step: Step, rows: Rows) -> Footprint:
    """The ``Footprint`` of a step on one of these rows, from disk if it is stored there."""
    if _folder is None:
        return numerics.footprint(step, rows)
    return _stored_footprint(step, rows.form(), _settings())


def call(function: Callable[..., Any], static: tuple[Any, ...], arguments: tuple[Any, ...]) -> Any:
    """``function(*static, *arguments)``, for a ``kernel``."""
    if _folder is None:
        return function(*static, *arguments)
    leaves, structure = flatten(arguments)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    with _tracing:
        stored, results = _stored_kernel(function, static, structure, shapes, _settings())
    return results.unflatten(stored(*leaves))


@functools.lru_cache(maxsize=256)
def _stored_footprint(step: Step, form: Any, settings: str) -> Footprint:
    return _remembered(repr((step, form, settings)), lambda: numerics.footprint_of_form(step, form))


@functools.lru_cache(maxsize=256)
def _stored_kernel(
    function: Callable[..., Any], static: tuple[Any, ...], structure: Any, shapes: tuple[Any, ...], settings: str
) -> tuple[Callable[..., Any], Any]:
    def export() -> tuple[bytearray, Any]:
        whole = lambda *leaves: function(*static, *structure.unflatten(leaves))
        flat, platforms = lambda *leaves: jax.tree.leaves(whole(*leaves)), [_platform()]
        code = jax.export.export(jax.jit(flat), platforms=platforms)(*shapes).serialize()
        return code, jax.tree.structure(jax.eval_shape(whole, *shapes))

    code, results = _remembered(repr((function.__name__, static, structure, shapes, settings)), export)
    return kernel()(jax.export.deserialize(code).call), results


def _platform() -> str:
    """The name that ``jax.export`` has for the devices at work."""
    device = DevicePolicy.current().devices[0]
    return "cpu" if device.platform == "cpu" else jax.export.default_export_platform()


def _settings() -> str:
    """Every setting of JAX that could change a trace."""
    ignored = "cache", "log", "dump"
    values = {name: x for name, x in jax.config.values.items() if not any(word in name for word in ignored)}
    return repr((sorted(values.items()), _platform()))


@functools.cache
def _versions() -> str:
    """A text that changes with our source code, with Python, and with the libraries that are traced."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    return repr((digest, platform.python_version(), [importlib.metadata.version(name) for name in _LIBRARIES]))


def _remembered(signature: str, compute: Callable[[], Value]) -> Value:
    """``compute()``, from disk if an earlier process left it there whole.

    A signature that shows an address, as the ``repr`` of a user's function does, tells too little to be a key.
    """
    if _folder is None or " at 0x" in signature:
        return compute()
    path = _folder / (hashlib.sha256((_versions() + signature).encode()).hexdigest() + SUFFIX)
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return pickle.loads(stored[32:])
    value = compute()
    # What cannot be stored costs the next run time, and nothing else.
    with contextlib.suppress(OSError, pickle.PicklingError):
        payload = pickle.dumps(value)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=SUFFIX, delete=False) as file:
            file.write(hashlib.sha256(payload).digest() + payload)
        os.replace(file.name, path)
    return value
