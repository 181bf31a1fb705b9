"""The JAX settings that the command line, as the owner of its process, may change."""

import gc
import os
from pathlib import Path

import jax

from jaxcensor._execution import stored_kernels


def set_up_jax() -> None:
    """Turn on float64, and keep compiled code for the next run, unless the caller has chosen a cache already."""
    jax.config.update("jax_enable_x64", True)
    # Tracing makes millions of small objects, and few cycles.
    gc.set_threshold(100_000, 20, 100)
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        stored_kernels.keep_in(folder)


def cache_folder() -> Path | None:
    """A folder that only this user can write to, or None where there is none or ``JAXCENSOR_CACHE`` is empty."""
    chosen = os.environ.get("JAXCENSOR_CACHE")
    if chosen == "":
        return None
    try:
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcensor")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except (OSError, RuntimeError):
        return None
    private = os.name == "nt" or (found.st_uid == os.getuid() and not found.st_mode & 0o022)
    return folder if private and os.access(folder, os.W_OK) else None
