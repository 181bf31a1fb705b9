"""How replicates are laid out: in blocks, each drawn from its own key, shared among devices and hosts.

Replicate ``i`` is element ``i % BLOCK`` of block ``i // BLOCK`` whoever draws it, so a key fixes the datasets.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxcensor._core.checks import whole_number
from jaxcensor._numerics.batching import map_in_chunks
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.devices import DevicePolicy, kernel
from jaxcensor._numerics.pytree import Numbers, Pytree
from jaxcensor._numerics.rows import arrays_in, size_in_bytes

# Stored runs depend on this: another size draws other datasets from the same key.
BLOCK = 4096
_CPU_BLOCKS, _ACCELERATOR_BLOCKS = 8, 256


class Blocks(Pytree):
    """Blocks by number, and the places ``first`` to ``last - 1`` of each that are wanted."""

    index: Numbers
    first: Numbers
    last: Numbers

    def wanted(self) -> Any:
        """For each place in each block, whether it is wanted."""
        place = np.arange(BLOCK, dtype=np.int32)
        return (place >= self.first[..., None]) & (place < self.last[..., None])


@dataclasses.dataclass(frozen=True)
class Layout:
    """The devices, how many blocks each takes in one call, and how many calls run at once.

    With ``little_work``, drawing the replicates takes less time than optimising the code that does it.
    """

    policy: DevicePolicy
    blocks_each: int
    threads: int = dataclasses.field(compare=False)
    little_work: bool = dataclasses.field(compare=False)

    @classmethod
    def choose(cls, replicates: int, chunk_size: int | None = None, threads: int | None = None) -> "Layout":
        """The layout for the current devices. An accelerator gets no more blocks than the replicates need."""
        policy = DevicePolicy.current()
        if chunk_size is None:
            chunk_size = BLOCK * (_CPU_BLOCKS if policy.is_cpu else _ACCELERATOR_BLOCKS)
        if threads is None:
            threads = min(policy.threads, 16) if len(policy.devices) == 1 else 1
        asked = -(-whole_number("chunk_size", chunk_size, 2**24) // BLOCK)
        needed = 2 ** ((replicates - 1) // (BLOCK * len(policy.devices))).bit_length()
        # A CPU skips the blocks that are not wanted, so one size serves any number of replicates.
        blocks_each = min(asked, max(needed, _CPU_BLOCKS if policy.is_cpu else 1))
        return cls(policy, blocks_each, whole_number("threads", threads, 1024), replicates <= _CPU_BLOCKS * BLOCK)

    @property
    def size(self) -> int:
        """The blocks in one call."""
        return len(self.policy.devices) * self.blocks_each

    def chunks(self, start: int, stop: int) -> Iterator[Blocks]:
        """The replicates from ``start`` to ``stop - 1``, a call at a time. The devices take blocks in turn."""
        order = np.arange(self.size).reshape(self.blocks_each, -1).T.ravel()
        for lowest in range(start // BLOCK, -(-stop // BLOCK) * (stop > start), self.size):
            index = lowest + order
            first, last = (np.clip(end - index * BLOCK, 0, BLOCK).astype(np.int32) for end in (start, stop))
            yield Blocks(index.astype(np.uint32), first, last)

    def share(self, tree: Any) -> Any:
        """A copy on every device, so that it is not sent again with each call."""
        return jax.device_put(tree, jax.NamedSharding(self.mesh, jax.P()))

    @functools.cached_property
    def mesh(self) -> jax.sharding.Mesh:
        return jax.sharding.Mesh(np.array(self.policy.devices), ("blocks",))


def over_blocks(step: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``step(block, own, shared)`` into ``run(layout, blocks, each, shared)``, which runs on every device.

    ``each`` and the result have one row for each block. A CPU takes its blocks one after another, in cache; an
    accelerator takes as many together as make a chunk.
    """

    @kernel(static=1, draws=True)
    @standard_promotion
    @functools.wraps(step)
    def run(layout: Layout, blocks: Blocks, each: Any, shared: Any) -> Any:
        def on_device(blocks: Blocks, each: Any, shared: Any) -> Any:
            one, size = lambda row: step(*row, shared), 1
            if not layout.policy.is_cpu:
                traced = jax.make_jaxpr(one)(jax.tree.map(lambda leaf: leaf[0], (blocks, each)))
                size = layout.policy.chunk(max(map(size_in_bytes, arrays_in(traced.jaxpr))))
            return map_in_chunks(one, (blocks, each), size, (blocks.first < blocks.last).sum())

        split = jax.P("blocks")
        specs: dict[str, Any] = {"in_specs": (split, split, jax.P()), "out_specs": split}
        return jax.shard_map(on_device, mesh=layout.mesh, check_vma=False, **specs)(blocks, each, shared)

    return run


def own_part(start: int, stop: int) -> tuple[int, int]:
    """This host's part of a range of replicates."""
    lowest, count = start // BLOCK, -(-stop // BLOCK) - start // BLOCK
    edge = lambda host: min(max((lowest + count * host // jax.process_count()) * BLOCK, start), stop)
    return edge(jax.process_index()), edge(jax.process_index() + 1)


def from_every_host(values: Any) -> np.ndarray:
    """Each host's array, stacked, in float64. It travels as raw words, which JAX would not round to float32."""
    array = np.ascontiguousarray(values, np.float64)
    if jax.process_count() == 1:
        return array[None]
    try:
        return np.asarray(multihost_utils.process_allgather(array.view(np.uint32))).view(np.float64)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise ConnectionError(f"lost another process of this sweep; start them all again. JAX says: {cause}") from error
