"""Settings for the tests and the doctests: float64, how they compile, their tiers and their order."""

import collections
import ctypes
import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxcensor._numerics.devices import FAST_COMPILE_OPTIONS

# The tests are bound by compilation, which these settings cut to a third.
_FAST_COMPILE_FLAGS = " ".join(f"--{name}={str(value).lower()}" for name, value in FAST_COMPILE_OPTIONS.items())
# Compiled kernels take memory mappings. So many come with about 2 GB, and Linux allows a process some 65,000.
_MOST_MAPPINGS = 9000
_CACHE = Path(__file__).parent / ".jax_cache"

jax.config.update("jax_enable_x64", True)
# The workers share one cache of compiled code, and the commands that tests start share another.
jax.config.update("jax_compilation_cache_dir", str(_CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
os.environ["JAXCENSOR_CACHE"] = str(_CACHE / "commands")

# Tracing makes millions of small objects, and few cycles.
gc.set_threshold(100_000, 20, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--optimized", action="store_true", help="compile as a user's program does")
    parser.addoption("--redraw", action="store_true", help="replace the manual's pictures by those its examples draw")


def pytest_configure(config):
    if not config.getoption("optimized"):
        os.environ.setdefault("XLA_FLAGS", _FAST_COMPILE_FLAGS)
        # Writing pytest's deep stack beside each operation takes a tenth of the time.
        jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the exhaustive cases, and start with the slowest files so that the workers end together."""
    for item in items:
        if (marker := item.get_closest_marker("exhaustive_except")) and item.callspec.id not in marker.args:
            item.add_marker("exhaustive")
    slow = collections.defaultdict(list)
    for item in items:
        slow[item.path].append(bool(item.get_closest_marker("slow")))
    items.sort(key=lambda item: -sum(slow[item.path]) / len(slow[item.path]))


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """A case that a marker names must exist, or renaming it would drop it from CI unseen."""
    items = yield
    if isinstance(items, list) and items and hasattr(items[0], "callspec"):
        markers = (marker for marker in items[0].own_markers if marker.name == "exhaustive_except")
        if unknown := {case for marker in markers for case in marker.args} - {item.callspec.id for item in items}:
            raise pytest.UsageError(f"{items[0].originalname} has no case {sorted(unknown)}")
    return items


@pytest.fixture(autouse=True)
def _room_for_executables():
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > _MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()
        # Without this, glibc keeps what was freed.
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
