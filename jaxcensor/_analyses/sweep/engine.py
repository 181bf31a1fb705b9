"""The Monte Carlo engine: it draws each scenario's datasets and scores them under every prior, in resumable steps."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxcensor._analyses.sweep import measures
from jaxcensor._analyses.sweep.estimates import Evaluator
from jaxcensor._analyses.sweep.result import Cells
from jaxcensor._analyses.sweep.scenarios import scenario_of, simulators_of
from jaxcensor._analyses.sweep.study import Study
from jaxcensor._execution.blocks import Layout, from_every_host
from jaxcensor._execution.threads import in_parallel
from jaxcensor._formats.checkpoint import Tally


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

    ``tallies`` is changed in place and is always consistent, so it can be saved after any interruption.
    """
    done = [tallies[place].done if place in tallies else 0 for place in range(len(study.scenarios))]
    stream = [*np.asarray(jax.random.key_data(key)), jax.enable_x64.value, jax.threefry_partitionable.value]
    by_host = from_every_host([*stream, replicates, len(done), sum(done)])
    if (by_host != by_host[0]).any():
        raise ValueError(
            "the hosts disagree: give each the same key, study, replicates and JAX settings, and one shared folder"
        )
    evaluator = Evaluator(study)
    simulators = simulators_of(evaluator)
    unfinished = [place for place, count in enumerate(done) if count < replicates]
    prepare = lambda place, _: scenario_of(key, evaluator, simulators[place], layout, replicates)
    # The next designs compile and draw their pilots while the first one's posteriors compile.
    for place, scenario in zip(unfinished, in_parallel(prepare, unfinished, layout.policy, 2), strict=True):
        for tally in scenario.run(tallies.get(place), replicates, interpolate):
            tallies[place], added, done[place] = tally, tally.done - done[place], tally.done
            yield added


def drew_first(key: jax.Array, study: Study, tallies: dict[int, Tally], layout: Layout) -> bool:
    """Whether the first of these tallies began with the datasets that the key draws now."""
    place, evaluator = min(tallies), Evaluator(study)
    fresh, stored = (
        scenario_of(key, evaluator, simulators_of(evaluator)[place], layout, 1).empty_tally(),
        tallies[place],
    )
    return np.allclose([fresh.centre, fresh.scale], [stored.centre, stored.scale], rtol=1e-6, atol=0, equal_nan=True)


def fill_cells(study: Study, tallies: dict[int, Tally]) -> Cells:
    """Every measure and its Monte Carlo error, from finished tallies."""
    ordered = [tallies[place] for place in range(len(study.scenarios))]
    own = [np.stack([getattr(tally, name) for tally in ordered], 3) for name in ("centre", "scale", "sums")]
    baseline = [study.of_baseline(part) for part in own] if study.baseline else own
    of_score = lambda parts, score: Tally(0, *(part[:, :, study.scores.index(score)] for part in parts))
    rows = [measures.evaluate(row, of_score(own, row.score), of_score(baseline, row.score)) for row in study.measures]
    return Cells(*np.transpose(rows, (1, 4, 2, 3, 0)))
