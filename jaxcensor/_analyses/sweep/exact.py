"""The table of a study by integration: the means that its replicates would estimate."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcensor._analyses.estimators import Estimator
from jaxcensor._analyses.replicates.quantities import CREDIBLE
from jaxcensor._analyses.risk import scores
from jaxcensor._analyses.risk.average import OutcomeSums, sum_scores
from jaxcensor._analyses.risk.crossing import sum_coverage
from jaxcensor._analyses.risk.experiment import Experiment, can_lump, for_each_cause
from jaxcensor._analyses.risk.truths import FixedTruth
from jaxcensor._analyses.sweep.measures import Measure, Score, compare
from jaxcensor._analyses.sweep.result import Cells
from jaxcensor._analyses.sweep.study import Baseline, Study
from jaxcensor._core.losses import Loss, Squared, needs_mle
from jaxcensor._execution.runner import run_singly
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.batching import as_floats
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.pytree import Numbers, Pytree, static


class _Part(NamedTuple):
    """One mean to take of a score. With a partner, it is over the datasets that also have the partner's score."""

    kind: str
    score: Score
    partner: Score | None = None


class _Cell(NamedTuple):
    """Places in the study. ``partner`` is that of the prior under which a part's partner is taken."""

    scenario: int
    prior: int
    target: int
    partner: int | None = None


class _Found(NamedTuple):
    """A mean; whether some datasets lack its score; and their probability, or 0 if that is within rounding."""

    mean: Any
    is_partial: Any
    left_out: Any


class _Asked(Pytree):
    """The means to take, in the form that compiled code takes.

    Each part is its kind, its subject, the place of its loss, and its partner's subject. A subject is the place of an
    estimator, or a kind of interval.
    """

    level: Numbers
    estimators: dict[int, Estimator]
    losses: dict[int, Loss]
    parts: tuple[tuple[str, Any, int, Any], ...] = static()

    def score(self, kind: str, of: Any, loss: int = 0) -> scores.Score:
        if kind in ("length", "covered"):
            return (scores.Length if kind == "length" else scores.Covered)(self.level, of)
        if kind in ("loss", "square"):
            return scores.Risk(self.estimators[of], self.losses[loss] if kind == "loss" else Squared())
        kinds: dict[str, Any] = {"mean": scores.Mean, "truth": scores.TrueMean, "relative_error": scores.Ratio}
        return kinds[kind](self.estimators[of])

    def paired(self, own: scores.Score, partner: Any, prior: Any) -> scores.Score:
        if partner is None:
            return own
        return scores.Paired(own, self.score("length" if isinstance(partner, str) else "mean", partner), prior)


def _means(experiment: Experiment, asked: _Asked, partner_prior: Any) -> _Found:
    plain = [asked.score(*part[:3]) for part in asked.parts]
    wanted = [asked.paired(own, part[3], partner_prior) for own, part in zip(plain, asked.parts, strict=True)]
    all_sums, places = [], []
    if isinstance(experiment.truth, FixedTruth):
        value = experiment.model.evaluate(experiment.target, experiment.truth.source.values)
        for place, score in enumerate(plain):
            if isinstance(score, scores.Covered):
                sums = sum_coverage(experiment, score, value, wanted[place])
                all_sums.append(sums._replace(total=jnp.minimum(sums.total, sums.chance)))
                places.append(place)
    if rest := [place for place in range(len(wanted)) if place not in places]:
        all_sums.append(sum_scores(experiment, tuple(wanted[place] for place in rest), with_chance=True))
    sums = OutcomeSums(*(jnp.concatenate(column)[np.argsort(places + rest)] for column in zip(*all_sums, strict=True)))
    shows = (sums.missing > 0) & (sums.chance < 1 - by_precision(sums.chance, 1e-6, 1e-3))
    return _Found(sums.means(conditional=True), sums.missing, jnp.where(shows, 1 - sums.chance, 0))


def _fill(experiment: Experiment, partner_prior: Prior | None, asked: _Asked) -> _Found:
    partner_prior = partner_prior and experiment.replace(prior=partner_prior).lumped().prior
    return for_each_cause(experiment, asked, partner_prior, operation=_means)


def _parts(statistic: str, score: Score, partner: Score | None = None) -> list[_Part]:
    of_error = {"mean": ("mean", "truth"), "mean_square": ("square",), "std": ("mean", "truth", "square")}
    return [_Part(kind, score, partner) for kind in (of_error[statistic] if score.kind == "error" else [score.kind])]


def _statistic(found: dict[_Part, _Found], statistic: str, score: Score, partner: Score | None = None) -> _Found:
    parts = _parts(statistic, score, partner)
    means = {part.kind: found[part].mean for part in parts}
    if score.kind != "error":
        value = means[score.kind] - (score.kind == "relative_error")
    elif statistic == "mean_square":
        value = means["square"]
    else:
        value = means["mean"] - means["truth"]
        if statistic == "std":
            value = np.where(means["square"] == np.inf, np.inf, np.sqrt(np.maximum(means["square"] - value**2, 0)))
    return found[parts[0]]._replace(mean=value)


def _asked_by(study: Study, parts: list[_Part]) -> _Asked:
    names, losses = list(study.estimators), list(study.losses)
    estimators = [Estimator.of(one, needs_failure=True) for one in study.estimators.values()]
    of = lambda score: score and (score.interval or names.index(score.estimator))
    places = tuple(
        (kind, of(score), losses.index(score.loss) if score.loss else 0, of(partner)) for kind, score, partner in parts
    )
    return _Asked(study.level, dict(enumerate(estimators)), dict(enumerate(study.losses.values())), places)


def _integrate(study: Study, cells: Sequence[_Cell], parts: Sequence[_Part]) -> dict[_Part, _Found]:
    """Each part, as vectors over the cells."""
    parts, distinct = list(dict.fromkeys(parts)), {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
    asked = _asked_by(study, parts)
    by_marginals = all(estimator.by_marginal for estimator in asked.estimators.values())
    alike: dict[Any, dict[int, Any]] = defaultdict(dict)
    for cell, place in distinct.items():
        (design, truth), target = study.scenarios[cell.scenario], study.targets[cell.target].value
        experiment = Experiment.of(study.model, study.priors[cell.prior].value, design, target, truth)
        partner = None if cell.partner is None else resolve_prior(study.model, study.priors[cell.partner].value)
        lumps = by_marginals and (partner is None or can_lump(partner, experiment.truth))
        leaves, structure = jax.tree.flatten((experiment.summable(by_marginals=lumps), partner))
        alike[structure, tuple(map(np.shape, leaves))][place] = leaves

    found = np.empty((len(_Found._fields), len(distinct), len(parts)))
    for (structure, _), group in alike.items():
        batch = structure.unflatten(np.stack(column) for column in zip(*as_floats(list(group.values())), strict=True))
        found[:, list(group)] = np.stack(run_singly(_fill, batch[0], batch[1], asked))
    found = found[:, [distinct[cell] for cell in cells]]
    return {part: _Found(*found[..., place]) for place, part in enumerate(parts)}


def _comparisons(
    study: Study, baseline: Baseline, cells: list[_Cell], found: dict[_Part, _Found]
) -> dict[Measure, _Found]:
    """The measures that compare with the baseline, each over the datasets in which both sides have an estimate."""
    places = {cell: place for place, cell in enumerate(cells)}
    bases = np.array([places[cell._replace(prior=baseline.priors[cell.prior])] for cell in cells])
    rows = {row: (row.score, baseline.score(row.score)) for row in study.measures if row.comparison}
    results, partial = {}, np.zeros(len(cells), bool)
    for row, (score, base) in rows.items():
        own, theirs = _statistic(found, row.statistic, score), _statistic(found, row.statistic, base)
        partial |= (own.is_partial > 0) | (theirs.is_partial[bases] > 0)
        value = compare(row.comparison or "", own.mean, theirs.mean[bases])[0]
        results[row] = _Found(value, own.is_partial, np.zeros_like(value))
    if not partial.any():
        return results

    pairs = [(cells[place], cells[bases[place]]) for place in np.flatnonzero(partial)]
    sides = [one._replace(partner=other.prior) for pair in pairs for one, other in (pair, pair[::-1])]
    parts = [part for row, pair in rows.items() for way in (pair, pair[::-1]) for part in _parts(row.statistic, *way)]
    shared = _integrate(study, sides, parts)
    for row, pair in rows.items():
        own, theirs = _statistic(shared, row.statistic, *pair), _statistic(shared, row.statistic, *pair[::-1])
        results[row].mean[partial] = compare(row.comparison or "", own.mean[::2], theirs.mean[1::2])[0]
        results[row].left_out[partial] = own.left_out[::2]
    return results


def exact_cells(study: Study) -> Cells:
    """Every measure. As in a simulation, a mean is over the datasets that have an estimate."""
    if study.sampler or (set(study.intervals) - set(CREDIBLE)):
        raise ValueError("chains, and the Wald and bootstrap intervals, are only simulated: leave exact out")
    if any(map(needs_mle, study.losses.values())) and any(np.any(x.value.failure_range[0] == 0) for x in study.designs):
        raise ValueError("a Balanced loss has no value for a test with no failure: leave exact out, to count those")
    shape = len(study.scenarios), len(study.priors), len(study.targets)
    cells = [_Cell(*places) for places in np.ndindex(shape)]
    found = _integrate(study, cells, [part for row in study.measures for part in _parts(row.statistic, row.score)])
    with np.errstate(all="ignore"):
        results = {row: _statistic(found, row.statistic, row.score) for row in study.measures}
        if study.baseline:
            results |= _comparisons(study, study.baseline, cells, found)
    value, _, left_out = np.stack([results[row] for row in study.measures], -1).reshape(3, *shape, -1)
    return Cells(value, np.where(np.isnan(value), np.nan, 0.0), left_out=left_out)
