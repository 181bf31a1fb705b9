"""The JAX settings that the command line, as the owner of its process, may change."""

import argparse
import gc
import warnings

import jax

from jaxcensor._cli import cache, cluster, console


def set_up_jax(arguments: argparse.Namespace) -> None:
    """Join any other processes, choose the precision, and open the cache. Warnings become plain messages."""
    warnings.showwarning = _show_warning
    # Tracing makes millions of small objects, and few cycles.
    gc.set_threshold(100_000, 20, 100)
    # JAX must join before it looks at its devices.
    if arguments.command == "sweep":
        cluster.join(arguments)
    precision = arguments.precision or ("float32" if jax.default_backend() == "tpu" else "float64")
    jax.config.update("jax_enable_x64", precision == "float64")
    warnings.filterwarnings("ignore", "float64 input is rounded")
    cache.open_cache()


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not cache.clears_damage(str(message)):
        console.warn(str(message))
