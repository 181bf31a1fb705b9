"""The datasets of one design and truth, drawn and summed a step at a time."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcensor._analyses.sweep.accumulators import InterpolatingAccumulator, PooledAccumulator, locate, sum_on_host
from jaxcensor._analyses.sweep.any_model import Scorer, with_shared_rows
from jaxcensor._analyses.sweep.estimates import Evaluator
from jaxcensor._analyses.sweep.measures import empty_tally
from jaxcensor._analyses.sweep.tabulation import POSTERIOR_WORK, tabulate
from jaxcensor._core.data import Data
from jaxcensor._core.targets import Parameters
from jaxcensor._execution.blocks import BLOCK, Blocks, Layout, from_every_host, over_blocks, own_part
from jaxcensor._execution.threads import in_parallel
from jaxcensor._formats.checkpoint import Tally
from jaxcensor._models.general_priors import FixedParameters
from jaxcensor._models.simulation import Simulator

# How many datasets choose the patches, and how many set the centre and the scale of the scores.
_PILOT, _FIRST_LOOK = 2 * BLOCK, 12
# Work is counted in datasets drawn. A step is about a second of it on a CPU.
_STEP = 2**21
_MOST_NUMBERS = 2**21
# The datasets in a step, where each has chains or resamples.
_SLOW_STEP = 256
# No block has this number, so its fold of the key is free for chains and resamples.
_ANALYSIS = 2**32 - 1

Datasets = tuple[Parameters, Data]


@over_blocks
def draw(block: Blocks, each: None, shared: Any) -> Datasets:
    """The true parameters and the statistics of a block of datasets."""
    key, simulator = shared
    return simulator.draw(jax.random.fold_in(key, block.index), (BLOCK,), block.last)


def simulators_of(evaluator: Evaluator) -> list[Simulator]:
    """A simulator for each scenario."""
    simulators = [Simulator.of(evaluator.model, truth, design) for design, truth in evaluator.study.scenarios]
    return evaluator.as_floats(with_shared_rows(simulators, evaluator.quantities))


def scenario_of(
    key: jax.Array, evaluator: Evaluator, simulator: Simulator, layout: Layout, replicates: int
) -> "_ByStatistics | _ByDataset":
    """The quickest kind of scenario that suits the simulator."""
    if evaluator.goes_by_statistics(simulator):
        return _ByStatistics(key, evaluator, simulator, layout)
    # Whole records take much memory, so each device draws one block of them at a time.
    scorer = Scorer(evaluator, simulator, replicates * len(evaluator.study.scenarios))
    return _ByDataset(key, scorer, dataclasses.replace(layout, blocks_each=1))


class _Scenario:
    """A subclass gives ``empty_tally`` and ``run``."""

    def __init__(self, key: jax.Array, evaluator: Evaluator, simulator: Simulator, layout: Layout) -> None:
        self._evaluator, self._layout, self._shared = evaluator, layout, layout.share((key, simulator))

    def _draw(self, blocks: Blocks) -> Datasets:
        return draw(self._layout, blocks, None, self._shared, little_work=self._layout.little_work)

    def _between(self, start: int, stop: int) -> Datasets:
        """Some datasets in order, on the host."""
        parts = []
        for blocks in self._layout.chunks(start, stop):
            order = np.argsort(blocks.index)
            parts.append(_rows(_rows(self._draw(blocks), order), blocks.wanted()[order]))
        return _joined(parts)

    def _tally_like(self, scores: np.ndarray) -> Tally:
        """An empty tally, centred and scaled by the scores of the first few datasets."""
        return empty_tally(from_every_host(scores)[0], paired=self._evaluator.study.baseline is not None)


class _ByDataset(_Scenario):
    """Each dataset gets its own posteriors or chains."""

    def __init__(self, key: jax.Array, scorer: Scorer, layout: Layout) -> None:
        super().__init__(key, scorer.evaluator, scorer.simulator, layout)
        self._key, self._scorer = key, scorer

    def empty_tally(self) -> Tally:
        return self._tally_like(self._scores(0, _FIRST_LOOK))

    def run(self, tally: Tally | None, replicates: int, interpolate: bool) -> Iterator[Tally]:
        """The tally after each further step."""
        hosts, most = jax.process_count(), _SLOW_STEP if self._evaluator.study.draws_again else BLOCK
        step = max(min(most, _MOST_NUMBERS // self._evaluator.numbers_each), _FIRST_LOOK)
        while (done := tally.done if tally else 0) < replicates:
            # Each host takes one step, and the steps lie on a grid that no interruption moves.
            edges = np.clip((done // step + np.arange(hosts + 1)) * step, done, replicates).tolist()
            (start, end), stop = edges[jax.process_index() :][:2], edges[-1]
            scores = self._scores(start, end) if start < end else None
            if tally is None and scores is not None and hosts == 1 and end >= _FIRST_LOOK:
                tally = self._tally_like(scores[..., :_FIRST_LOOK])
            tally = tally or self.empty_tally()
            added = np.zeros_like(tally.sums) if scores is None else sum_on_host(self._evaluator, tally, scores)
            yield (tally := _advanced(tally, stop, added))

    def _scores(self, start: int, stop: int) -> np.ndarray:
        keys = None
        if self._evaluator.study.draws_again:
            keys = _own_keys(self._key, *np.array(np.divmod(np.arange(start, stop), BLOCK), np.uint32))
        return self._scorer(*self._between(start, stop), keys)


class _ByStatistics(_Scenario):
    """Estimates come from sufficient statistics, and are interpolated in the exposure where that is accurate."""

    def __init__(self, key: jax.Array, evaluator: Evaluator, simulator: Simulator, layout: Layout) -> None:
        super().__init__(key, evaluator, simulator, layout)
        self._fixed_truth = isinstance(simulator.truth, FixedParameters)
        self._has_time_limit = simulator.design.time_limit is not None
        self._pilot = self._between(0, _PILOT)

    def empty_tally(self) -> Tally:
        return self._tally_like(self._evaluator.read(*_rows(self._pilot[::-1], slice(_FIRST_LOOK))).scores)

    def run(self, tally: Tally | None, replicates: int, interpolate: bool) -> Iterator[Tally]:
        """The tally after each further step."""
        evaluator, layout = self._evaluator, self._layout
        parameters, pilot = self._pilot
        if tally is None:
            tally = self.empty_tally()
        table = None
        if interpolate:
            # A fixed number of failures needs a smaller table, but a short sweep gains more by sharing one compilation.
            one_count = pilot.failures.ndim == 1 and not self._has_time_limit and bool(np.ptp(pilot.failures) == 0)
            one_count &= not layout.little_work
            table = tabulate(evaluator, pilot, _rows(parameters, slice(1)), self._fixed_truth, one_count, replicates)
        accumulator: PooledAccumulator | InterpolatingAccumulator | None = None
        patches, work_each = None, POSTERIOR_WORK
        if table is not None:
            kind = PooledAccumulator if table.pooled else InterpolatingAccumulator
            accumulator = kind(evaluator, table, tally, layout)
            patches, work_each = layout.share(table.patches), table.work

        def chunk(blocks: Blocks, _: Any) -> tuple[list[np.ndarray], Datasets | None]:
            datasets = self._draw(blocks)
            if accumulator is None:
                return [], _rows(datasets, blocks.wanted())
            *located, missed = locate(layout, blocks, datasets[1], patches, little_work=layout.little_work)
            parts, missed = jax.device_get((accumulator.gather(blocks, located, datasets[0]), missed))
            return [part.sum(0, float) for part in parts], _rows(datasets, missed) if missed.any() else None

        work = 1 + work_each * len(evaluator.study.priors) * len(evaluator.targets)
        speed = len(layout.policy.devices) * (1 if layout.policy.is_cpu else 16)
        own_blocks = max(_STEP * speed / work // BLOCK, layout.size if accumulator else 1)
        step = BLOCK * int(from_every_host([own_blocks]).sum())
        while tally.done < replicates:
            stop = min(tally.done // BLOCK * BLOCK + step, replicates)
            gathered, missed = None, []
            chunks = layout.chunks(*own_part(tally.done, stop))
            for parts, left in in_parallel(chunk, chunks, layout.policy, layout.threads):
                gathered = parts if gathered is None else [a + b for a, b in zip(gathered, parts, strict=True)]
                missed += [left] * (left is not None)
            one_by_one = self._sum_one_by_one(tally, missed)
            added = one_by_one + (accumulator.finish(gathered) if accumulator and gathered else 0)
            yield (tally := _advanced(tally, stop, added))

    def _sum_one_by_one(self, tally: Tally, parts: list[Any]) -> np.ndarray:
        """The sums over datasets that each get their own posteriors."""
        added = np.zeros_like(tally.sums)
        if parts:
            parameters, stats = _joined(parts)
            size = max(_MOST_NUMBERS // self._evaluator.numbers_each, 1)
            for start in range(0, len(jax.tree.leaves(stats)[0]), size):
                scores = self._evaluator.read(*_rows((stats, parameters), slice(start, start + size))).scores
                added += sum_on_host(self._evaluator, tally, scores)
        return added


def _advanced(tally: Tally, done: int, added: Any) -> Tally:
    """The tally with what each host has added."""
    with np.errstate(invalid="ignore"):
        return dataclasses.replace(tally, done=done, sums=tally.sums + from_every_host(added).sum(0))


@jax.jit
def _own_keys(key: jax.Array, blocks: jax.Array, places: jax.Array) -> jax.Array:
    own = lambda block, place: jax.random.fold_in(jax.random.fold_in(jax.random.fold_in(key, _ANALYSIS), block), place)
    return jax.vmap(own)(blocks, places)


def _rows(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree)


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
