"""A study: the cells to fill, as designs by truths by priors by targets by measures, and their names in the table."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcensor._analyses.estimators import Estimator
from jaxcensor._analyses.replicates.quantities import CREDIBLE, Quantities
from jaxcensor._analyses.sweep import axes
from jaxcensor._analyses.sweep.grid import MAX_ROWS, Option
from jaxcensor._analyses.sweep.measures import FAILED_CHAINS, Measure, Score, choose_names, list_measures
from jaxcensor._core import checks
from jaxcensor._core.checks import whole_number
from jaxcensor._core.names import match_name
from jaxcensor._models.truth import TruthLike

RESAMPLES, _MOST_RESAMPLES = 1000, 10**6


@dataclasses.dataclass(frozen=True)
class Baseline:
    """What each cell is compared with: for each prior the place of another, and an estimator, or None for its own."""

    priors: tuple[int, ...]
    estimator: str | None

    def score(self, score: Score) -> Score:
        """The baseline's counterpart of a score."""
        return dataclasses.replace(score, estimator=self.estimator) if self.estimator and score.estimator else score


@dataclasses.dataclass(frozen=True)
class Study:
    """A checked study with every grid expanded: no value here is a batch, and each target is one number.

    A truth is a dict of parameters, or a proper prior. An estimator is a name, a loss, or a user's function.

    Attributes:
        sampler: The settings of the chains, or None where the posteriors are exact.
        resamples: The number of resamples for a bootstrap interval.
    """

    model: Any
    designs: list[Option]
    truths: list[Option]
    priors: list[Option]
    targets: list[Option]
    estimators: dict[str, Any]
    losses: dict[str, Any]
    level: float
    measures: list[Measure]
    baseline: Baseline | None
    sampler: Any = None
    resamples: int = RESAMPLES

    @functools.cached_property
    def scenarios(self) -> list[tuple[Any, Any]]:
        """Each design with each truth, which varies faster."""
        return [(design.value, truth.value) for design, truth in itertools.product(self.designs, self.truths)]

    @functools.cached_property
    def scores(self) -> list[Score]:
        """What the measures need from each replicate."""
        return list(dict.fromkeys(row.score for row in self.measures))

    @functools.cached_property
    def baseline_scores(self) -> tuple[int, ...]:
        """For each score, the place of the baseline's."""
        return tuple(self.scores.index(self.baseline.score(score)) for score in self.scores) if self.baseline else ()

    @functools.cached_property
    def intervals(self) -> tuple[str, ...]:
        """The kinds of interval that the measures are about."""
        return tuple(dict.fromkeys(score.interval for score in self.scores if score.interval))

    @property
    def draws_again(self) -> bool:
        """Whether the analysis of a dataset is itself random."""
        return self.sampler is not None or "bootstrap" in self.intervals

    @functools.cached_property
    def quantities(self) -> Quantities:
        """What is asked of each dataset."""
        names = list(dict.fromkeys(score.estimator for score in self.scores if score.estimator))
        estimators = dict(enumerate(Estimator.of(self.estimators[name], needs_failure=True) for name in names))
        asked = Quantities(self.level, estimators, dict(enumerate(self.losses.values())), self.intervals)
        asked = asked.with_mle_for_losses(needs_failure=True)

        def places(score: Score) -> tuple[str, int, int]:
            if score.interval:
                return score.kind, len(asked.estimators) + 2 * self.intervals.index(score.interval), 0
            column = names.index(score.estimator) if score.estimator else asked.width
            return score.kind, column, list(self.losses).index(score.loss) if score.loss else 0

        return asked.replace(scores=tuple(map(places, self.scores)), baseline_scores=self.baseline_scores)

    def of_baseline(self, array: np.ndarray) -> Any:
        """An array over prior, target and score, with the baseline's element in each place; or None."""
        return array[list(self.baseline.priors)][:, :, list(self.baseline_scores)] if self.baseline else None


def build_study(
    model: Any,
    *,
    truth: TruthLike,
    designs: Any,
    priors: Any,
    targets: Any = ("rate",),
    estimators: Any = ("mean",),
    losses: Any = (),
    level: float = 0.95,
    measures: Sequence[str] | None = None,
    baseline: str | Mapping[str, Any] | None = None,
    method: str = "exact",
    sampler: Mapping[str, Any] | None = None,
    resamples: int = RESAMPLES,
) -> Study:
    """The study that the arguments of ``sweep`` describe. Anything wrong with it raises ``ValueError`` here."""
    if isinstance(level, bool | str) or np.ndim(level) or not 0 < level < 1:
        raise ValueError(f"level must be one number between 0 and 1, such as 0.95, got {level!r}")
    settings = _sampler(method, sampler)
    chosen = {
        "designs": axes.designs(model, designs),
        "truths": axes.truths(model, truth),
        "priors": axes.priors(model, priors),
        "targets": axes.targets(model, targets),
    }
    named_estimators, named_losses = axes.estimators(estimators), axes.losses(losses)
    compared = None if baseline is None else _baseline(baseline, chosen["priors"], named_estimators)
    wanted = [measures] if isinstance(measures, str) else measures
    names = choose_names(wanted, has_losses=bool(named_losses), has_baseline=compared is not None)
    if measures is None and compared and compared.priors == tuple(range(len(compared.priors))):
        names = [name for name in names if name not in ("coverage_difference", "length_difference")]
    bayesian = [name for name, estimator in named_estimators.items() if Estimator.of(estimator).uses_prior]
    mle = next((name for name, estimator in named_estimators.items() if Estimator.of(estimator).method == "mle"), "mle")
    if settings is None and FAILED_CHAINS in names:
        raise ValueError(f"the measure {FAILED_CHAINS} goes with method='nuts'")
    if settings is not None and any(Estimator.of(one).method == "joint_mode" for one in named_estimators.values()):
        raise ValueError("draws give no joint_mode: use the mode, or leave method at 'exact'")
    names = names if settings is None else list(dict.fromkeys([*names, FAILED_CHAINS]))
    rows = list_measures(names, list(named_estimators), bayesian, list(named_losses), mle)

    if any(row.score.interval in CREDIBLE or row.score.estimator in bayesian for row in rows):
        axes.require_posteriors(model, chosen["priors"], sampled=settings is not None)

    sizes = {name: len(options) for name, options in chosen.items()} | {"measures": len(rows)}
    if not 0 < (total := math.prod(sizes.values())) <= MAX_ROWS:
        product = " x ".join(f"{size:,} {name}" for name, size in sizes.items())
        raise ValueError(f"a study must have from 1 to {MAX_ROWS:,} rows, and this one has {total:,}: {product}")
    return Study(
        model,
        **chosen,
        estimators=named_estimators,
        losses=named_losses,
        level=float(level),
        measures=rows,
        baseline=compared,
        sampler=settings,
        resamples=whole_number("resamples", resamples, _MOST_RESAMPLES),
    )


def _sampler(method: str, given: Mapping[str, Any] | None) -> Any:
    if not checks.choose("method", method, {"exact": False, "nuts": True}):
        if given:
            raise ValueError("sampler goes with method='nuts'")
        return None
    from jaxcensor._analyses.mcmc.sample import Settings, settings_of

    if not isinstance(given or {}, Mapping):
        raise ValueError(f"sampler must be a dictionary such as {{'draws': 2000}}, got {given!r}")
    choices = [name for name in Settings._fields if name != "kernel"]
    return settings_of(**{match_name("key of sampler", name, choices): x for name, x in (given or {}).items()})


def _baseline(wanted: str | Mapping[str, Any], priors: list[Option], estimators: Mapping[str, Any]) -> Baseline:
    if isinstance(wanted, str):
        names = [*estimators, *(option.labels["prior"] for option in priors)]
        name = wanted if wanted in names else match_name("baseline", wanted, names)
        wanted = {"estimator" if name in estimators else "prior": name}
    if not isinstance(wanted, Mapping) or not wanted:
        raise ValueError(f"baseline must name an estimator, a prior or both, got {wanted!r}")
    columns = ["estimator", *(name for option in priors for name in option.labels)]
    asked = {match_name("key of baseline", name, columns): value for name, value in wanted.items()}
    estimator = asked.pop("estimator", None)
    if estimator is not None:
        name = axes.name_of(estimator)
        estimator = name if name in estimators else match_name("baseline estimator", name, estimators)
    if not asked:
        return Baseline(tuple(range(len(priors))), estimator)
    found = [place for place, option in enumerate(priors) if all(option.labels.get(x) == asked[x] for x in asked)]
    if len(found) != 1:
        raise ValueError(
            f"baseline {asked} must match one prior and matches {len(found)}; the last is {priors[-1].labels}"
        )
    return Baseline(tuple(found * len(priors)), estimator)
