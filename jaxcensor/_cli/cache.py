"""The command line's cache: JAX's compiled code, and our traces."""

import contextlib
import hashlib
import os
import platform
import re
from pathlib import Path

import jax

from jaxcensor._execution import stored_kernels

_USUAL_MEGABYTES = 500
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([^']+)'")

_folder: Path | None = None


def open_cache() -> None:
    """Keep compiled code and traces for the next run, unless the caller has chosen a cache already."""
    global _folder
    if jax.config.values["jax_compilation_cache_dir"] is not None or (root := cache_folder()) is None:
        return
    trim(root, _size_limit())
    # Code for one processor can crash another, and the nodes of a cluster share a home.
    folder = root / f"code-{hashlib.sha256(_processor().encode()).hexdigest()[:16]}"
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        _folder = folder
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


def _size_limit() -> float:
    text = os.environ.get("JAXCENSOR_CACHE_MB") or str(_USUAL_MEGABYTES)
    if not re.fullmatch(r"\d+(\.\d*)?", text):
        raise ValueError(f"JAXCENSOR_CACHE_MB must be a number of megabytes, got {text!r}")
    return 1e6 * float(text)


def _processor() -> str:
    """The architecture and the features of this machine's processor."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return platform.machine() + line
    return repr((platform.machine(), platform.processor(), platform.node()))


def trim(root: Path, limit: float) -> None:
    """Delete the entries that were used longest ago, until the rest fit in so many bytes. Other files are left."""
    entries = []
    for pattern in ("code-*/*-cache", f"code-*/*{stored_kernels.SUFFIX}"):
        for path in root.glob(pattern):
            with contextlib.suppress(OSError):
                found = path.stat()
                entries.append((max(found.st_atime, found.st_mtime), found.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def clears_damage(warning: str) -> bool:
    """If this is JAX's warning of a damaged entry, delete the entry and return True. JAX would never replace it.

    The warning names the function alone, so its other entries go too.
    """
    if _folder is None or not (found := _UNREADABLE.search(warning)):
        return False
    for path in _folder.glob("*-cache"):
        if path.name.startswith(f"{found[1]}-"):
            with contextlib.suppress(OSError):
                path.unlink()
    return True
