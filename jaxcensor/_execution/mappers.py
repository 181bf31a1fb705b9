"""How a direct (untraced) call runs a step on some rows: on an accelerator, or in blocks on the cores of a CPU."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcensor._execution import stored_kernels
from jaxcensor._execution.threads import in_parallel
from jaxcensor._numerics.batch_map import Mapper
from jaxcensor._numerics.rows import Footprint, Rows, Step, chosen_rows, first_rows, size_in_bytes

# A block that is not full is padded, so blocks are kept small enough to copy quickly.
_CHUNKS_IN_A_BLOCK, _BLOCK_BYTES = 32, 2**22


class DirectMapper(Mapper):
    """A mapper whose traces may be stored on disk. Between steps the host learns only whether any row is left."""

    def footprint(self, step: Step, rows: Rows) -> Footprint:
        return stored_kernels.footprint(step, rows)

    def fill(self, step: Step, rows: Rows, wanted: Any, results: Any) -> tuple[Any, Any]:
        return stored_kernels.call(chosen_rows, (step, self.chunk(step, rows, rows.size)), (rows, wanted, results))


@dataclasses.dataclass(frozen=True)
class ThreadedMapper(DirectMapper):
    """The wanted rows go to the threads in blocks of one size, so a batch of any length has the same compilation.

    Attributes:
        is_single: Whether there is one element and no batch.
        finished: Called with the rows, and the number of them that have just got a result.
    """

    is_single: bool
    finished: Callable[[Rows, int], None]

    def blank(self, first: Footprint, rows: Rows) -> Any:
        return jax.tree.map(lambda x: np.zeros((rows.size, *x.shape), x.dtype), first.result)

    def fill(self, step: Step, rows: Rows, wanted: Any, results: Any) -> tuple[Any, Any]:
        chunk = 1 if self.is_single else self.chunk(step, rows, sys.maxsize)
        is_one_chunk = self.is_single or (self.work.at_once and step == self.work.steps[-1])
        chunk_bytes = chunk * (rows.row_bytes + size_in_bytes(self.footprint(step, rows).result))
        block = chunk * (1 if is_one_chunk else min(max(_BLOCK_BYTES // chunk_bytes, 1), _CHUNKS_IN_A_BLOCK))
        places, left, on_host = np.flatnonzero(wanted), np.zeros(rows.size, bool), jax.tree.map(np.asarray, rows)
        results = jax.tree.map(lambda x: x if isinstance(x, np.ndarray) else np.array(x), results)

        def one_block(own: np.ndarray, device: Any) -> int:
            # A slice copies nothing.
            count, is_dense = len(own), own[-1] - own[0] + 1 == len(own)
            here = slice(own[0], own[-1] + 1) if is_dense else own
            padded = on_host.at(here if count == block else np.pad(own, (0, block - count), "edge")), np.int32(count)
            found, held = jax.device_get(stored_kernels.call(first_rows, (step, chunk), jax.device_put(padded, device)))
            for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
                whole[here] = part[:count]
            left[here] = held is not None and ~held[:count]
            return count - int(np.count_nonzero(left[here]))

        for count in in_parallel(one_block, self._shares(places, chunk, block), self.policy):
            self.finished(rows, count)
        return results, left

    def _shares(self, places: np.ndarray, chunk: int, block: int) -> list[np.ndarray]:
        """Full blocks while every thread gets one; then a share for each device, and for each thread with a chunk."""
        whole = len(places) - len(places) % (block * self.policy.threads)
        count = len(rest := places[whole:])
        shares = max(min(-(-count // chunk), self.policy.threads), min(count, len(self.policy.devices)))
        return [*places[:whole].reshape(-1, block), *(np.array_split(rest, shares) if count else [])]
