"""Three ways to sum the scores of a chunk of datasets, from the slowest and most general to the quickest.

All give the same sums, to the tolerance of the table. Each reports the datasets that it had to leave to the first.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcensor._analyses.exposure_table import Patches
from jaxcensor._analyses.sweep import coverage
from jaxcensor._analyses.sweep.estimates import Evaluator
from jaxcensor._analyses.sweep.sums import power_sums
from jaxcensor._analyses.sweep.tabulation import Tabulation
from jaxcensor._core.data import Stats
from jaxcensor._execution.blocks import Blocks, Layout, over_blocks
from jaxcensor._formats.checkpoint import Tally
from jaxcensor._numerics import chebyshev


def sum_on_host(evaluator: Evaluator, tally: Tally, scores: np.ndarray, weights: Any = 1.0) -> np.ndarray:
    """The sums of scores over prior, target, score and dataset."""
    with np.errstate(over="ignore", invalid="ignore"):
        own = (scores - tally.centre[..., None]) / tally.scale[..., None]
        return power_sums(own, evaluator.study.of_baseline(own), weights)


@over_blocks
def locate(block: Blocks, stats: Stats, patches: Patches) -> tuple[jax.Array, ...]:
    """Each dataset's patch and position in it; whether the table counts it; and whether it is wanted but missed."""
    patch, position = patches.locate(stats.failures, stats.exposure)
    return jnp.maximum(patch, 0), position, block.wanted() & (patch >= 0), block.wanted() & (patch < 0)


@over_blocks
def interpolate(block: Blocks, each: Any, shared: Any) -> jax.Array:
    """The sums for one prior and target, from a table of coefficients for it and perhaps one for its baseline."""
    (patch, position, counted), parameters = each
    model, target, quantities, tables = shared
    truth = jax.vmap(lambda one: model.evaluate(target, one))(parameters)
    basis = jnp.stack(chebyshev.polynomials(position), -1)

    def scores(coefficients: jax.Array, centre: jax.Array, scale: jax.Array) -> jax.Array:
        values = (coefficients[patch] * basis[:, None]).sum(-1).T
        found = (quantities.score(values, truth) - centre[:, None]) / scale[:, None]
        return jnp.where(counted, found, jnp.nan)

    own, *baseline = (scores(*table) for table in tables)
    return power_sums(own, baseline[0][np.array(quantities.baseline_scores)] if baseline else None, 1)


@over_blocks
def pool(block: Blocks, each: Any, slots: coverage.Slots) -> tuple[jax.Array, jax.Array]:
    """For each patch the summed polynomials of its datasets' positions, and the datasets in each slot."""
    patch, position, counted = each
    terms = jnp.where(counted[:, None], jnp.stack(chebyshev.polynomials(position), -1), 0)
    moments = jnp.zeros((len(slots.starts) - 1, terms.shape[1]), terms.dtype).at[patch].add(terms)
    return moments, slots.histogram(patch, position, counted)


@dataclasses.dataclass
class InterpolatingAccumulator:
    """Reads every dataset off the table, for every prior. The truth may differ from one dataset to the next."""

    evaluator: Evaluator
    table: Tabulation
    tally: Tally
    layout: Layout

    def __post_init__(self) -> None:
        self._coefficients = np.moveaxis(chebyshev.coefficients(self.table.at_nodes.values), 2, 3)

    def gather(self, blocks: Blocks, located: Any, parameters: Any) -> list[np.ndarray]:
        """What one chunk adds."""
        evaluator, sums = self.evaluator, np.zeros_like(self.tally.sums)
        baseline = evaluator.study.baseline
        for prior, target in np.ndindex(sums.shape[:2]):
            tables = [self._table(one, target) for one in ([prior, baseline.priors[prior]] if baseline else [prior])]
            shared = evaluator.model, evaluator.targets[target], evaluator.quantities, tables
            sums[prior, target] = np.asarray(interpolate(self.layout, blocks, (located, parameters), shared)).sum(
                0, float
            )
        return [sums]

    def finish(self, sums: np.ndarray) -> np.ndarray:
        """The sums, from all that was gathered."""
        return sums

    def _table(self, prior: int, target: int) -> list[np.ndarray]:
        own = self._coefficients[prior, target]
        padded = np.zeros((self.table.capacity, *own.shape[1:]), self.evaluator.dtype)
        padded[: len(own)] = own
        return [padded, *(x[prior, target].astype(padded.dtype) for x in (self.tally.centre, self.tally.scale))]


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
        slots, self._runs = coverage.cut(ends, self.table.capacity, self.evaluator.dtype)
        self._slots = self.layout.share(slots)

    def gather(self, blocks: Blocks, located: Any, parameters: Any) -> list[np.ndarray]:
        """What one chunk adds."""
        return [np.asarray(part).sum(0, float) for part in pool(self.layout, blocks, located, self._slots)]

    def finish(self, moments: np.ndarray, histogram: np.ndarray) -> np.ndarray:
        """The sums, from all that was gathered."""
        scores = self.table.at_nodes.scores
        moments = moments[: scores.shape[-2]]
        flat = scores.reshape(*scores.shape[:3], -1)
        sums = sum_on_host(self.evaluator, self.tally, flat, chebyshev.weights(moments).ravel())
        quantities = self.evaluator.quantities
        for place, score in enumerate(self.evaluator.study.scores):
            if score.kind == "covered":
                interval = quantities.intervals.index(score.interval)
                runs = coverage.Runs(self._runs.first[:, :, interval], self._runs.last[:, :, interval])
                sums[:, :, place] = self._coverage_sums(place, runs, moments[:, 0], histogram)
        return sums

    def _coverage_sums(self, place: int, runs: coverage.Runs, totals: np.ndarray, histogram: np.ndarray) -> np.ndarray:
        """A patch holds four kinds of dataset: those that both intervals cover, ours, the baseline's, and neither."""
        baseline = self.evaluator.study.baseline
        partners = list(baseline.priors) if baseline else slice(None)
        theirs = coverage.Runs(runs.first[partners], runs.last[partners])
        own, other, both = (part.count(histogram) for part in (runs, theirs, runs.overlap(theirs)))
        counts = np.concatenate([both, own - both, other - both, totals - own - other + both], -1)
        missing = 0 * self.table.at_nodes.scores[:, :, place, :, 0]
        centre, scale = self.tally.centre[:, :, place, None], self.tally.scale[:, :, place, None]
        scaled = lambda outcomes: (np.concatenate([missing + outcome for outcome in outcomes], -1) - centre) / scale
        return power_sums(scaled([1, 1, 0, 0]), scaled([1, 0, 1, 0])[partners] if baseline else None, counts)
