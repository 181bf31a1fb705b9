"""The Monte Carlo engine: it streams each design's and truth's datasets past every prior, in resumable steps."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcensor._analyses.sweep import measures
from jaxcensor._analyses.sweep.accumulators import InterpolatingAccumulator, PooledAccumulator, locate, sum_on_host
from jaxcensor._analyses.sweep.estimates import Evaluator
from jaxcensor._analyses.sweep.measures import empty_tally
from jaxcensor._analyses.sweep.result import Cells
from jaxcensor._analyses.sweep.study import Study
from jaxcensor._analyses.sweep.tabulation import POSTERIOR_WORK, tabulate
from jaxcensor._core.data import Data
from jaxcensor._core.targets import Parameters
from jaxcensor._execution.blocks import BLOCK, Blocks, Layout, from_every_host, over_blocks, own_part
from jaxcensor._execution.threads import in_parallel
from jaxcensor._formats.checkpoint import Tally
from jaxcensor._models.rate_model import RateModel
from jaxcensor._models.simulation import Simulator

_PILOT = 2 * BLOCK
_FIRST_LOOK = 12
# Work is counted in datasets drawn. A step is about a second of it on a CPU.
_STEP = 2**21
_MOST_NUMBERS = 2**21

Datasets = tuple[Parameters, Data]


@over_blocks
def draw(block: Blocks, each: None, shared: Any) -> Datasets:
    """The true parameters and the statistics of a block of datasets."""
    key, simulator = shared
    return simulator.draw(jax.random.fold_in(key, block.index), (BLOCK,))


def advance(
    key: jax.Array,
    study: Study,
    replicates: int,
    tallies: dict[int, Tally],
    layout: Layout,
    *,
    interpolate: bool = True,
) -> Iterator[int]:
    """Bring each scenario's tally up to ``replicates``, and after each step yield how many datasets it added.

    ``tallies`` is changed in place and is whole at every moment, so it can be saved after any interruption.
    """
    done = [tallies[place].done if place in tallies else 0 for place in range(len(study.scenarios))]
    stream = [*np.asarray(jax.random.key_data(key)), jax.enable_x64.value, jax.threefry_partitionable.value]
    by_host = from_every_host([*stream, replicates, len(done), sum(done)])
    if (by_host != by_host[0]).any():
        raise ValueError(
            "the hosts disagree: give each the same key, study, replicates and JAX settings, and one shared folder"
        )
    evaluator = Evaluator(study)
    unfinished = [place for place, count in enumerate(done) if count < replicates]
    prepare = lambda place, _: _Scenario(key, evaluator, *study.scenarios[place], layout)
    # The next designs compile and draw their pilots while the first one's posteriors compile.
    for place, scenario in zip(unfinished, in_parallel(prepare, unfinished, layout.policy, 2), strict=True):
        for tally in scenario.run(tallies.get(place), replicates, interpolate):
            tallies[place], added, done[place] = tally, tally.done - done[place], tally.done
            yield added


def drew_first(key: jax.Array, study: Study, tallies: dict[int, Tally], layout: Layout) -> bool:
    """Whether the first of these tallies began with the datasets that the key draws now."""
    place = min(tallies)
    fresh, stored = _Scenario(key, Evaluator(study), *study.scenarios[place], layout).empty_tally(), tallies[place]
    return np.allclose([fresh.centre, fresh.scale], [stored.centre, stored.scale], rtol=1e-6, atol=0, equal_nan=True)


def fill_cells(study: Study, tallies: dict[int, Tally]) -> Cells:
    """Every measure and its Monte Carlo error, from finished tallies."""
    ordered = [tallies[place] for place in range(len(study.scenarios))]
    own = [np.stack([getattr(tally, name) for tally in ordered], 3) for name in ("centre", "scale", "sums")]
    baseline = [study.of_baseline(part) for part in own] if study.baseline else own
    of_score = lambda parts, score: Tally(0, *(part[:, :, study.scores.index(score)] for part in parts))
    rows = [measures.evaluate(row, of_score(own, row.score), of_score(baseline, row.score)) for row in study.measures]
    return Cells(*np.transpose(rows, (1, 4, 2, 3, 0)))


class _Scenario:
    """The datasets of one design and truth."""

    def __init__(self, key: jax.Array, evaluator: Evaluator, design: Any, truth: Any, layout: Layout) -> None:
        self._evaluator, self._layout = evaluator, layout
        self._fixed_truth = isinstance(truth, dict)
        self._has_time_limit = design.time_limit is not None
        self._shared = layout.share((key, evaluator.as_floats(Simulator.of(evaluator.model, truth, design))))
        self._pilot = self._first(_PILOT)

    def empty_tally(self) -> Tally:
        """A tally of nothing, whose units are set by the scores of the first few datasets."""
        look = self._evaluator.read(*_rows(self._pilot[::-1], slice(_FIRST_LOOK))).scores
        return empty_tally(from_every_host(look)[0], paired=self._evaluator.study.baseline is not None)

    def run(self, tally: Tally | None, replicates: int, interpolate: bool) -> Iterator[Tally]:
        """The tally after each further step."""
        evaluator, layout = self._evaluator, self._layout
        parameters, pilot = self._pilot
        if tally is None:
            tally = self.empty_tally()
        table = None
        if interpolate and isinstance(evaluator.model, RateModel):
            # One count needs a smaller table, but in a short sweep all designs had better share their compilations.
            one_count = pilot.failures.ndim == 1 and not self._has_time_limit and bool(np.ptp(pilot.failures) == 0)
            one_count &= not layout.little_work
            table = tabulate(evaluator, pilot, _rows(parameters, slice(1)), self._fixed_truth, one_count, replicates)
        accumulator = (
            None
            if table is None
            else (PooledAccumulator if table.pooled else InterpolatingAccumulator)(evaluator, table, tally, layout)
        )
        patches = None if table is None else layout.share(table.patches)

        def chunk(blocks: Blocks, _: Any) -> tuple[list[np.ndarray], Datasets | None]:
            datasets = self._draw(blocks)
            if accumulator is None:
                return [], _rows(datasets, blocks.wanted())
            *located, missed = locate(layout, blocks, datasets[1], patches, little_work=layout.little_work)
            parts, missed = jax.device_get((accumulator.gather(blocks, located, datasets[0]), missed))
            return [part.sum(0, float) for part in parts], _rows(datasets, missed) if missed.any() else None

        work = 1 + (POSTERIOR_WORK if table is None else table.work) * len(evaluator.study.priors) * len(
            evaluator.targets
        )
        speed = len(layout.policy.devices) * (1 if layout.policy.is_cpu else 16)
        step = BLOCK * int(
            from_every_host([max(_STEP * speed / work // BLOCK, layout.size if accumulator else 1)]).sum()
        )
        while tally.done < replicates:
            stop = min(tally.done // BLOCK * BLOCK + step, replicates)
            gathered, missed = None, []
            chunks = layout.chunks(*own_part(tally.done, stop))
            for parts, left in in_parallel(chunk, chunks, layout.policy, layout.threads):
                gathered = parts if gathered is None else [a + b for a, b in zip(gathered, parts, strict=True)]
                missed += [left] * (left is not None)
            added = self._sum_one_by_one(tally, missed) + (
                accumulator.finish(gathered) if accumulator and gathered else 0
            )
            with np.errstate(invalid="ignore"):
                tally = dataclasses.replace(tally, done=stop, sums=tally.sums + from_every_host(added).sum(0))
            yield tally

    def _draw(self, blocks: Blocks) -> Datasets:
        return draw(self._layout, blocks, None, self._shared, little_work=self._layout.little_work)

    def _first(self, count: int) -> Datasets:
        """The first datasets, on the host."""
        parts = []
        for blocks in self._layout.chunks(0, count):
            order = np.argsort(blocks.index)
            parts.append(_rows(_rows(self._draw(blocks), order), blocks.wanted()[order]))
        return _joined(parts)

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


def _rows(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree)


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
