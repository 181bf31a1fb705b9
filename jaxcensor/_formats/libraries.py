"""Whose code a module is: a library's, which is known by its name, or the user's, which has to be read."""

import functools
import hashlib
import sys
import sysconfig
from pathlib import Path
from typing import Any

# A saved run can be resumed after an upgrade of these packages.
_TRUSTED = {"jaxcensor", "jax", "jaxlib", "ml_dtypes", "numpy", "numpyro", "pandas", "pyarrow", "scipy"}
_INSTALLED = {"site-packages", "dist-packages"}


def library_of(module: Any) -> str | None:
    """What identifies a library module's code: its package, or a digest of its source. None for a user's module."""
    if not isinstance(module, str) or module == "__main__" or module not in sys.modules:
        return None
    package = module.partition(".")[0]
    if package in _TRUSTED:
        return package
    if (file := getattr(sys.modules[module], "__file__", None)) is None:
        return package if package in sys.stdlib_module_names else None
    if _INSTALLED & set(Path(file).parts):
        return _source_digest(tuple(getattr(sys.modules.get(package), "__path__", [file])))
    is_standard = package in sys.stdlib_module_names and Path(file).is_relative_to(sys.base_prefix)
    return package if is_standard or Path(file).is_relative_to(sysconfig.get_path("stdlib")) else None


def library_name(value: Any) -> tuple[str, str] | None:
    """The library and the name under which it exports this function or class, if one does."""
    module = getattr(value, "__module__", None)
    if (library := library_of(module)) is None:
        return None
    # A wrapper copies both names from what it wraps, so they count only if they lead back to the value.
    for name in (getattr(value, "__qualname__", None), getattr(value, "__name__", None)):
        found: Any = sys.modules[str(module)]
        for part in str(name).split("."):
            found = getattr(found, part, None)
        if found is value:
            return library, f"{module}.{name}"
    return None


@functools.cache
def _source_digest(places: tuple[str, ...]) -> str:
    """An installed package may be the user's own, installed again under the same version."""
    digest = hashlib.sha256()
    for place in map(Path, places):
        for file in sorted(place.rglob("*.py")) if place.is_dir() else [place]:
            digest.update(file.read_bytes())
    return digest.hexdigest()
