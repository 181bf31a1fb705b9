"""Sums of scores over the datasets whose estimates are interpolated in the exposure, equal to those from posteriors.

Interpolating each dataset is 12 times faster than computing its posteriors. With a fixed truth, pooling the datasets
into weights at the nodes is 100 times faster again, for 200 priors. An interval then covers the truth between two
thresholds of the exposure. The thresholds of all priors cut the patches into *slots*, and one histogram over the slots
gives every count of coverage.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcensor._analyses.sweep.estimates import Evaluator
from jaxcensor._analyses.sweep.measures import power_sums
from jaxcensor._analyses.sweep.patches import Patches, count_columns
from jaxcensor._analyses.sweep.tabulation import Tabulation
from jaxcensor._core.data import Stats
from jaxcensor._execution.blocks import Blocks, Layout, over_blocks
from jaxcensor._formats.checkpoint import Tally
from jaxcensor._numerics import chebyshev, loops
from jaxcensor._numerics.batching import map_in_chunks
from jaxcensor._numerics.devices import padded_size
from jaxcensor._numerics.pytree import Numbers, Pytree


class Slots(Pytree):
    """The thresholds in order, where each patch's thresholds start, and the steps of a binary search among them."""

    thresholds: Numbers
    starts: Numbers
    steps: Numbers

    def histogram(self, patch: jax.Array, position: jax.Array, counted: jax.Array) -> jax.Array:
        """How many datasets fall in each slot. A patch has one slot more than it has thresholds."""

        def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            low, high = ends
            middle = (low + high) >> 1
            past = (low < high) & (self.thresholds.at[middle].get(mode="clip") <= position)
            return jnp.where(past, middle + 1, low), jnp.where(past, high, middle)

        below, _ = loops.fori_loop(0, self.steps, halve, (self.starts[patch], self.starts[patch + 1]))
        empty = jnp.zeros(len(self.thresholds) + len(self.starts), jnp.int32)
        return empty.at[below + patch].add(counted.astype(jnp.int32))


@dataclasses.dataclass(frozen=True)
class Runs:
    """For each interval and patch, the last axis: the first slot that covers the truth, and the next that does not."""

    first: np.ndarray
    last: np.ndarray

    def count(self, histogram: np.ndarray) -> np.ndarray:
        """The datasets whose interval covers."""
        before = np.append(0, np.cumsum(histogram))
        return np.maximum(before[self.last] - before[self.first], 0)

    def overlap(self, other: "Runs") -> "Runs":
        """The slots in which both cover."""
        return Runs(np.maximum(self.first, other.first), np.minimum(self.last, other.last))


def cut(margins: np.ndarray, capacity: int, dtype: np.dtype) -> tuple[Slots, Runs]:
    """The slots, and the run of slots in which each interval covers the truth.

    The axes of ``margins`` are the interval's two ends, any others, the patch and the node. An interval covers where
    both margins are at least 0.
    """
    covers = margins >= 0
    crosses = covers[..., 0] != covers[..., -1]
    patch, thresholds = np.nonzero(crosses)[-1], chebyshev.crossing(margins[crosses])
    order = np.lexsort((thresholds, patch))
    starts = np.searchsorted(patch[order], np.arange(capacity + 1))

    slot_after = np.zeros(crosses.shape, int)
    slot_after[crosses] = np.argsort(order) + patch + 1
    edges = (starts + np.arange(capacity + 1))[: crosses.shape[-1] + 1]
    first = np.where(covers[..., 0], edges[:-1], np.where(crosses, slot_after, edges[1:]))
    last = np.where(crosses & covers[..., 0], slot_after, edges[1:])

    room = 4096
    while room < len(order):
        room *= 16
    padded = np.pad(thresholds[order], (0, room - len(order))).astype(dtype)
    steps = np.int32(int(np.diff(starts).max()).bit_length())
    return Slots(padded, starts.astype(np.int32), steps), Runs(first.max(0), last.min(0))


def sum_on_host(evaluator: Evaluator, tally: Tally, scores: np.ndarray, weights: Any = 1.0) -> np.ndarray:
    """The sums of scores over prior, target, score and dataset."""
    with np.errstate(over="ignore", invalid="ignore"):
        own = (scores - tally.centre[..., None]) / tally.scale[..., None]
        return power_sums(own, evaluator.study.of_baseline(own), weights)


@over_blocks
def locate(block: Blocks, stats: Stats, patches: Patches) -> tuple[jax.Array, ...]:
    """Each dataset's patch and position in it; whether it is interpolated; and whether it needs its own posteriors."""
    patch, position = patches.locate(count_columns(stats), stats.exposure)
    return jnp.maximum(patch, 0), position, block.wanted() & (patch >= 0), block.wanted() & (patch < 0)


@over_blocks
def interpolate(block: Blocks, each: Any, shared: Any) -> jax.Array:
    """For one target, the sums under each of the first ``count`` priors. ``partners`` are their baselines' places."""
    (patch, position, counted), parameters = each
    model, target, quantities, tables, partners, count = shared
    truth = jax.vmap(lambda one: model.evaluate(target, one))(parameters)
    basis = jnp.stack(chebyshev.polynomials(position), -1)

    def scores(prior: jax.Array) -> jax.Array:
        coefficients, centre, scale = (part[prior] for part in tables)
        values = (coefficients[patch] * basis[:, None]).sum(-1).T
        found = (quantities.score(values, truth) - centre[:, None]) / scale[:, None]
        return jnp.where(counted, found, jnp.nan)

    def sums(prior: jax.Array) -> jax.Array:
        baseline = None if partners is None else scores(partners[prior])[np.array(quantities.baseline_scores)]
        return power_sums(scores(prior), baseline, 1)

    return map_in_chunks(sums, jnp.arange(len(tables[0]), dtype=jnp.int32), 1, count)


@over_blocks
def pool(block: Blocks, each: Any, slots: Slots) -> tuple[jax.Array, jax.Array]:
    """For each patch the summed polynomials of its datasets' positions, and the datasets in each slot."""
    patch, position, counted = each
    terms = jnp.where(counted[:, None], jnp.stack(chebyshev.polynomials(position), -1), 0)
    moments = jnp.zeros((len(slots.starts) - 1, terms.shape[1]), terms.dtype).at[patch].add(terms)
    return moments, slots.histogram(patch, position, counted)


@dataclasses.dataclass
class InterpolatingAccumulator:
    """Interpolates the estimates of every dataset under every prior. Each dataset may have its own truth."""

    evaluator: Evaluator
    table: Tabulation
    tally: Tally
    layout: Layout

    def __post_init__(self) -> None:
        evaluator, baseline = self.evaluator, self.evaluator.study.baseline
        coefficients = np.moveaxis(chebyshev.coefficients(self.table.at_nodes.values), 2, 3)
        priors = len(coefficients)

        def padded(part: np.ndarray, dtype: Any, *sizes: int) -> np.ndarray:
            sizes = (padded_size(priors), *sizes, *part.shape[1 + len(sizes) :])
            return np.pad(part.astype(dtype), [(0, size - own) for size, own in zip(sizes, part.shape, strict=True)])

        def shared(place: int) -> Any:
            tables = [padded(part[:, place], evaluator.dtype) for part in (self.tally.centre, self.tally.scale)]
            tables.insert(0, padded(coefficients[:, place], evaluator.dtype, self.table.capacity))
            partners = baseline and padded(np.array(baseline.priors), np.int32)
            return evaluator.model, evaluator.targets[place], evaluator.quantities, tables, partners, np.int32(priors)

        self._shared = self.layout.share([shared(place) for place in range(len(evaluator.targets))])

    def gather(self, blocks: Blocks, located: Any, parameters: Any) -> list[jax.Array]:
        """What each block of a chunk adds, still on the devices."""
        return [interpolate(self.layout, blocks, (located, parameters), shared) for shared in self._shared]

    def finish(self, gathered: list[np.ndarray]) -> np.ndarray:
        """The sums, from the total of all that was gathered."""
        return np.stack(gathered, 1)[: len(self.tally.sums)]


@dataclasses.dataclass
class PooledAccumulator:
    """Pools the datasets into weights at the nodes, so that a further prior costs nothing for each dataset."""

    evaluator: Evaluator
    table: Tabulation
    tally: Tally
    layout: Layout

    def __post_init__(self) -> None:
        nodes = self.table.at_nodes
        ends = self.evaluator.quantities.margins(nodes.values, nodes.truth, self.evaluator.dtype)
        slots, self._runs = cut(ends, self.table.capacity, self.evaluator.dtype)
        self._slots = self.layout.share(slots)

    def gather(self, blocks: Blocks, located: Any, parameters: Any) -> list[jax.Array]:
        """What each block of a chunk adds, still on the devices."""
        return list(pool(self.layout, blocks, located, self._slots, little_work=self.layout.little_work))

    def finish(self, gathered: list[np.ndarray]) -> np.ndarray:
        """The sums, from the total of all that was gathered."""
        (moments, histogram), scores = gathered, self.table.at_nodes.scores
        moments = moments[: scores.shape[-2]]
        flat = scores.reshape(*scores.shape[:3], -1)
        sums = sum_on_host(self.evaluator, self.tally, flat, chebyshev.weights(moments).ravel())
        quantities = self.evaluator.quantities
        for place, score in enumerate(self.evaluator.study.scores):
            if score.kind == "covered":
                interval = quantities.intervals.index(score.interval)
                runs = Runs(self._runs.first[:, :, interval], self._runs.last[:, :, interval])
                sums[:, :, place] = self._coverage_sums(place, runs, moments[:, 0], histogram)
        return sums

    def _coverage_sums(self, place: int, runs: Runs, totals: np.ndarray, histogram: np.ndarray) -> np.ndarray:
        """A patch holds four kinds of dataset: those that both intervals cover, ours, the baseline's, and neither."""
        baseline = self.evaluator.study.baseline
        partners = list(baseline.priors) if baseline else slice(None)
        theirs = Runs(runs.first[partners], runs.last[partners])
        own, other, both = (part.count(histogram) for part in (runs, theirs, runs.overlap(theirs)))
        counts = np.concatenate([both, own - both, other - both, totals - own - other + both], -1)
        missing = 0 * self.table.at_nodes.scores[:, :, place, :, 0]
        centre, scale = self.tally.centre[:, :, place, None], self.tally.scale[:, :, place, None]
        scaled = lambda outcomes: (np.concatenate([missing + outcome for outcome in outcomes], -1) - centre) / scale
        return power_sums(scaled([1, 1, 0, 0]), scaled([1, 0, 1, 0])[partners] if baseline else None, counts)
