"""The scores of datasets under any model, by quadrature or by chains, where interpolation does not apply.

All the targets of a dataset share the nodes of its first quadrature rule. A finer rule is compiled only for an estimate
that needs it, and an estimate that uses no prior is computed once for all priors.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcensor._analyses.replicates import estimation
from jaxcensor._analyses.replicates.quantities import Item, Quantities
from jaxcensor._analyses.sweep.estimates import Batch, Evaluator, Family
from jaxcensor._core.targets import Target
from jaxcensor._execution.runner import run, run_work
from jaxcensor._execution.threads import in_parallel
from jaxcensor._models.model import Model
from jaxcensor._models.simulation import Simulator
from jaxcensor._numerics.batch_map import Work
from jaxcensor._numerics.devices import DevicePolicy

# Records are padded to at most this many times their rows, to share the compilation of a larger design.
_MOST_PADDING = 4
# The adaptive rule finishes this many datasets in less time than the dense rule takes to compile.
_TOO_FEW_FOR_DENSE = 8

Targets = tuple[Target, ...]


def with_shared_rows(simulators: list[Simulator], asked: Quantities) -> list[Simulator]:
    """The simulators with their records merged, and padded to few sizes."""
    if asked.has_function:
        return simulators
    fewest, padded = [simulator.fewest_rows() for simulator in simulators], {0: 0}
    for rows in sorted(set(fewest) - {0}, reverse=True):
        padded[rows] = min((size for size in padded.values() if rows <= size <= _MOST_PADDING * rows), default=rows)
    return [simulator.replace(rows=padded[rows]) for simulator, rows in zip(simulators, fewest, strict=True)]


@dataclasses.dataclass(frozen=True)
class Scorer:
    """Scores the datasets of one simulator. ``all_datasets`` is the number of datasets in the whole study."""

    evaluator: Evaluator
    simulator: Simulator
    all_datasets: int

    def __call__(self, parameters: Any, data: Any, keys: Array | None) -> np.ndarray:
        """The scores over prior, target, score and dataset. Chains and resamples need a key for each dataset."""
        evaluator, datasets = self.evaluator, Batch.of(data, 1)
        study, size = evaluator.study, len(jax.tree.leaves(data)[0])
        columns = evaluator.quantities.width + (study.sampler is not None)
        found = np.empty((len(study.priors), size, len(study.targets), columns), evaluator.dtype)
        # One part is traced while another compiles.
        list(in_parallel(lambda fill, _: fill(found), self._parts(datasets, keys), DevicePolicy.current(), 2))
        arguments = evaluator.model, Batch.of(parameters, 1), tuple(evaluator.targets), evaluator.quantities
        return np.moveaxis(run(_scores, *arguments, Batch.of(found, 2)), 1, -1).astype(float)

    def _parts(self, datasets: Batch, keys: Array | None) -> Iterator[Callable[[np.ndarray], None]]:
        """Functions that each fill in some of the estimates."""
        evaluator, asked, study = self.evaluator, self.evaluator.quantities, self.evaluator.study
        for family in evaluator.families if asked.bayesian() or study.sampler else ():
            if study.sampler:
                yield functools.partial(self._by_chains, family, datasets, keys)
                continue
            for first in dict.fromkeys(rules[:1] for rules in family.rules):
                places = [place for place, rules in enumerate(family.rules) if rules[:1] == first]
                yield functools.partial(self._by_posteriors, family, datasets, places)
        if plain := {*asked.estimators, *asked.intervals} - {*asked.bayesian(), "bootstrap"}:
            yield functools.partial(self._without_prior, plain, _by_likelihood, (evaluator.model, datasets))
        if "bootstrap" in asked.intervals:
            arguments = keys, self.simulator, datasets
            yield functools.partial(self._without_prior, ["bootstrap"], _by_bootstrap, arguments, count=study.resamples)

    def _without_prior(self, items: Any, function: Any, arguments: Any, found: np.ndarray, **settings: Any) -> None:
        asked, columns = self.evaluator.quantities.only(items)
        found[..., columns] = run(function, *arguments, tuple(self.evaluator.targets), asked, **settings)

    def _by_posteriors(self, family: Family, datasets: Batch, places: list[int], found: np.ndarray) -> None:
        model, whole = self.evaluator.model, self.evaluator.quantities
        (asked, columns), targets = whole.only(whole.bayesian()), tuple(self.evaluator.targets[x] for x in places)
        work = Work.of(_by_posterior, None, family.rules[places[0]][:1])
        work = dataclasses.replace(work, all_rows=self.all_datasets * len(family.members))
        first = run_work(work, (model, family.priors, datasets, targets, asked))
        # A prior with no numbers, as the default is, brings no axis of its own.
        estimates, unsettled = (part.reshape(-1, *part.shape[-3:]) for part in first)

        def refine(task: tuple[int, list[Item]], _: object) -> None:
            index, (question, own) = task[0], asked.only(task[1])
            priors, rows = np.nonzero(unsettled[:, :, index, own].any(-1))
            for rule in family.rules[places[index]][1:]:
                if len(rows) > _TOO_FEW_FOR_DENSE * (rule == "dense"):
                    arguments = model, family.priors.at(priors, 0), datasets.at(rows), (targets[index],), question
                    refined, left = run(_by_posterior, *arguments, rules=(rule,))
                    here = priors[:, None], rows[:, None], index, own
                    estimates[here] = kept = np.where(np.isnan(estimates[here]), refined[:, 0], estimates[here])
                    priors, rows = (part[(left[:, 0] & np.isnan(kept)).any(-1)] for part in (priors, rows))

        list(in_parallel(refine, itertools.product(range(len(places)), asked.questions()), DevicePolicy.current(), 2))
        _place(found, estimates, family.members, places, columns)

    def _by_chains(self, family: Family, datasets: Batch, keys: Array | None, found: np.ndarray) -> None:
        from jaxcensor._analyses.mcmc.sample import datasets_at_once

        evaluator, settings = self.evaluator, self.evaluator.study.sampler
        asked, columns = evaluator.quantities.only(evaluator.quantities.bayesian())
        arguments = keys, evaluator.model, family.priors, datasets, tuple(evaluator.targets), asked
        at_once = datasets_at_once(settings, datasets, self.all_datasets * len(family.members))
        estimates = run(_by_chains, *arguments, at_once=at_once, settings=settings)
        _place(found, estimates, family.members, range(len(evaluator.targets)), [*columns, -1])


def _place(found: np.ndarray, estimates: np.ndarray, priors: Any, targets: Any, columns: Any) -> None:
    found[np.ix_(priors, np.arange(found.shape[1]), targets, columns)] = estimates


def _by_posterior(
    model: Model, priors: Batch, datasets: Batch, targets: Targets, asked: Quantities, rule: str | None = None
) -> tuple[Array, Array]:
    return estimation.by_posterior(model, priors.one(), datasets.one(), targets, asked, rule)


def _by_likelihood(model: Model, datasets: Batch, targets: Targets, asked: Quantities) -> Array:
    return estimation.by_likelihood(model, datasets.one(), targets, asked)


def _by_bootstrap(
    key: Array, simulator: Simulator, datasets: Batch, targets: Targets, asked: Quantities, *, count: int
) -> Array:
    return estimation.by_bootstrap(key, simulator, datasets.one(), targets, asked, count)


def _by_chains(
    key: Array, model: Model, priors: Batch, datasets: Batch, targets: Targets, asked: Quantities, *, settings: Any
) -> Array:
    return estimation.by_chains(key, model, priors.one(), datasets.one(), targets, asked, settings)


def _scores(model: Model, parameters: Batch, targets: Targets, asked: Quantities, estimates: Batch) -> Array:
    return jax.vmap(asked.score)(estimates.one(), estimation.true_values(model, targets, parameters.one()))
