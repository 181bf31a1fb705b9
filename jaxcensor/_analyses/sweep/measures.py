"""The measures of Morris, White and Crowther, "Using simulation studies to evaluate statistical methods".

Each is a statistic, over the replicates, of one score; or it compares that statistic with the baseline's.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

from jaxcensor._core.names import match_name

# For each measure: the score, its statistic, and the kind of interval that it is about.
_PLAIN: dict[str, tuple[str, str, str | None]] = {
    "bias": ("error", "mean", None),
    "relative_bias": ("relative_error", "mean", None),
    "empirical_se": ("error", "std", None),
    "mse": ("error", "mean_square", None),
    "risk": ("loss", "mean", None),
    "coverage": ("covered", "mean", "equal_tailed"),
    "length": ("length", "mean", "equal_tailed"),
    "hpd_coverage": ("covered", "mean", "hpd"),
    "hpd_length": ("length", "mean", "hpd"),
}
_PAIRED = {f"{name}_{how}": (name, how) for name in _PLAIN for how in ("difference", "ratio")} | {
    "relative_efficiency": ("mse", "inverse_ratio")
}


@dataclasses.dataclass(frozen=True)
class Score:
    """A number that each replicate gives: of an estimator (and a loss), or else of a kind of interval."""

    kind: str
    estimator: str | None = None
    loss: str | None = None
    interval: str | None = None


@dataclasses.dataclass(frozen=True)
class Measure:
    """One row of the table for every design, truth, prior and target.

    Attributes:
        name: What the ``measure`` column says.
        estimator: What the ``estimator`` column says.
        statistic: Of the score: ``"mean"``, ``"mean_square"`` or ``"std"``.
        comparison: None, or the ``"difference"``, ``"ratio"`` or ``"inverse_ratio"`` of that to the baseline's.
    """

    name: str
    estimator: str
    score: Score
    statistic: str
    comparison: str | None


def choose_names(wanted: Iterable[str] | None, *, has_losses: bool, has_baseline: bool) -> list[str]:
    """The measures asked for, spelled properly, or else the usual ones."""
    if wanted is None:
        usual = ["bias", "relative_bias", "empirical_se", "mse", *["risk"] * has_losses, "coverage", "length"]
        differences = [f"{name}_difference" for name in usual if name not in ("relative_bias", "empirical_se")]
        return usual + ["relative_efficiency", *differences] * has_baseline
    names = list(dict.fromkeys(match_name("measure", name, [*_PLAIN, *_PAIRED]) for name in wanted))
    for name in names:
        if name in _PAIRED and not has_baseline:
            raise ValueError(f"the measure {name} needs a baseline to compare with")
        if name.startswith("risk") and not has_losses:
            raise ValueError(f"the measure {name} needs at least one loss in losses")
    return names + ["risk"] * (has_losses and not any(name.startswith("risk") for name in names))


def list_measures(
    names: Sequence[str], estimators: Sequence[str], bayesian: Sequence[str], losses: Sequence[str]
) -> list[Measure]:
    """The rows. Those of an interval stand beside each estimator that comes from the posterior, or else alone."""
    rows = []
    for estimator in dict.fromkeys([*estimators, *(bayesian or ["posterior"])]):
        for name in names:
            plain, comparison = _PAIRED.get(name, (name, None))
            kind, statistic, interval = _PLAIN[plain]
            if interval:
                scores = [Score(kind, interval=interval)] * (estimator in (bayesian or ["posterior"]))
            elif estimator in estimators:
                scores = (
                    [Score(kind, estimator, loss) for loss in losses] if kind == "loss" else [Score(kind, estimator)]
                )
            else:
                scores = []
            rows += [Measure(name, estimator, score, statistic, comparison) for score in scores]
    return rows


def compare(comparison: str, own: Any, baseline: Any) -> tuple[Any, Any, Any]:
    """A comparison of two values, and its derivative in each of them."""
    if comparison == "difference":
        return own - baseline, 1.0, -1.0
    if comparison == "ratio":
        return own / baseline, 1 / baseline, -own / baseline / baseline
    return baseline / own, -baseline / own / own, 1 / own
