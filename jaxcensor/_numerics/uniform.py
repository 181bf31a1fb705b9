"""Uniform variates from the Threefry generator.

It is JAX's own generator (Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3"). JAX runs its
rounds as a loop on a CPU, through memory; written out, they fuse into one vectorised pass.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def open_uniform(key: jax.Array, shape: Sequence[int], dtype: Any, stream: Any = 0) -> jax.Array:
    """Uniform variates that are never 0 or 1. One key has an independent sequence for each integer ``stream``."""
    words = jax.random.key_data(key)
    if words.ndim != 1:
        raise ValueError(f"key must be one random key, got a batch of shape {words.shape[:-1]}")
    position = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    high, low = _threefry(words[0], words[1], jnp.asarray(stream).astype(jnp.uint32), position)
    info = jnp.finfo(dtype)
    bits = (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64) if info.bits == 64 else high ^ low
    unsigned = np.dtype(f"uint{info.bits}")
    mantissa = (bits >> (8 * bits.dtype.itemsize - info.nmant)).astype(unsigned)
    from_one_to_two = lax.bitcast_convert_type(mantissa | np.ones((), dtype).view(unsigned), dtype)
    return from_one_to_two - (1 - info.eps / 2).astype(dtype)


def _threefry(key0: jax.Array, key1: jax.Array, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    schedule = key0, key1, key0 ^ key1 ^ _PARITY
    x, y = x + key0, y + key1
    for injection in range(1, 6):
        for rotation in _ROTATIONS[(injection - 1) % 2]:
            x = x + y
            y = ((y << rotation) | (y >> (32 - rotation))) ^ x
        x, y = x + schedule[injection % 3], y + schedule[(injection + 1) % 3] + injection
    return x, y
