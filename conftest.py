"""Settings for the tests and the doctests: float64, and a compilation cache that makes a second run quick."""

import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxcensor._numerics.batching import HASTY_COMPILATION

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)

# Tracing makes millions of small objects, and few cycles.
gc.set_threshold(100_000, 20, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# The tests are bound by compilation, which these settings cut to a third.
os.environ.setdefault(
    "XLA_FLAGS", " ".join(f"--{name}={str(value).lower()}" for name, value in HASTY_COMPILATION.items())
)


@pytest.fixture(autouse=True)
def _room_for_executables():
    """Each compiled kernel takes memory mappings, of which Linux allows a process some 65,000."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()
