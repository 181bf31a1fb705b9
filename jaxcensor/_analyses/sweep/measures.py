"""The measures of Morris, White and Crowther, "Using simulation studies to evaluate statistical methods".

A measure is a statistic of one score over the replicates, or a comparison of that statistic with the baseline's. Its
value and its Monte Carlo error follow from sums of powers of the scores. The scores are first centred and scaled by the
first few replicates, so that the sums neither cancel nor overflow. The sums are added over chunks, devices, hosts and
resumed runs, always in float64.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxcensor._core.names import match_name
from jaxcensor._formats.checkpoint import Tally

# The last axis of the sums: powers 0 to 4 of the finite scores, and the counts of those at +inf and at -inf. With a
# baseline there follow these products of powers of a score and the baseline's, and the count of pairs with an infinity.
_OWN_SUMS = 7
_PRODUCTS = [(i, j) for i in range(3) for j in range(3)] + [(3, 0), (4, 0), (0, 3), (0, 4)]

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
# These measure the MLE's intervals, which are the same under every prior, so they have no comparison with a baseline.
_CLASSICAL: dict[str, tuple[str, str, str | None]] = {
    f"{interval}_{name}": (*_PLAIN[name][:2], interval)
    for interval in ("wald", "bootstrap")
    for name in ("coverage", "length")
}
FAILED_CHAINS = "failed_chains"
_PAIRED = {f"{name}_{how}": (name, how) for name in _PLAIN for how in ("difference", "ratio")} | {
    "relative_efficiency": ("mse", "inverse_ratio")
}


@dataclasses.dataclass(frozen=True)
class Score:
    """A number that each replicate gives: of an estimator (and a loss), of a kind of interval, or of neither."""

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
        statistic: Of the score: ``"mean"``, ``"mean_square"``, ``"std"`` or ``"sum"``.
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
    names = list(
        dict.fromkeys(match_name("measure", name, [*_PLAIN, *_CLASSICAL, FAILED_CHAINS, *_PAIRED]) for name in wanted)
    )
    for name in names:
        if name in _PAIRED and not has_baseline:
            raise ValueError(f"the measure {name} needs a baseline to compare with")
        if name.startswith("risk") and not has_losses:
            raise ValueError(f"the measure {name} needs at least one loss in losses")
    return names + ["risk"] * (has_losses and not any(name.startswith("risk") for name in names))


def list_measures(
    names: Sequence[str], estimators: Sequence[str], bayesian: Sequence[str], losses: Sequence[str], mle: str = "mle"
) -> list[Measure]:
    """The rows. An interval's measures are repeated for each estimator that it goes with, or else stand alone."""
    rows, of_posterior = [], bayesian or ["posterior"]
    for estimator in dict.fromkeys([*estimators, *of_posterior, mle]):
        for name in names:
            plain, comparison = _PAIRED.get(name, (name, None))
            kind, statistic, interval = (_PLAIN | _CLASSICAL).get(plain, ("failed", "sum", None))
            if plain not in _PLAIN or interval:
                scores = [Score(kind, interval=interval)] * (
                    estimator in ([mle] if plain in _CLASSICAL else of_posterior)
                )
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


def empty_tally(first_look: np.ndarray, paired: bool) -> Tally:
    """An empty tally for scores like these, whose last axis is a few replicates."""
    finite = np.where(np.isfinite(first_look), first_look, np.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        centre = np.nan_to_num(np.nanmedian(finite, -1))
        spread = np.nan_to_num(np.nanmax(np.abs(finite - centre[..., None]), -1))
    scale = np.maximum(spread, np.abs(centre) / 1024)
    return Tally(
        0, centre, np.where(scale > 0, scale, 1), np.zeros((*centre.shape, _OWN_SUMS + (len(_PRODUCTS) + 1) * paired))
    )


def power_sums(own: Any, baseline: Any | None, weights: Any) -> Any:
    """The sums over the last axis of centred and scaled scores, which are NumPy or JAX arrays. NaN is left out."""
    xp = own.__array_namespace__()

    def powers(scores: Any, kept: Any) -> list[Any]:
        x = xp.where(kept, scores, 0)
        square = x * x
        return [xp.astype(kept, own.dtype), x, square, square * x, square * square]

    terms = [*powers(own, xp.isfinite(own)), own == xp.inf, own == -xp.inf]
    if baseline is not None:
        both = xp.isfinite(own) & xp.isfinite(baseline)
        mine, theirs = powers(own, both), powers(baseline, both)
        terms += [mine[i] * theirs[j] for i, j in _PRODUCTS] + [~both & ~xp.isnan(own) & ~xp.isnan(baseline)]
    return xp.stack([xp.sum(weights * xp.astype(term, own.dtype, copy=False), axis=-1) for term in terms], axis=-1)


def evaluate(measure: Measure, own: Tally, baseline: Tally) -> tuple[np.ndarray, ...]:
    """A measure's value, its error by the delta method, the replicates used, and how many of those are infinite.

    Both tallies hold the measure's score alone.
    """
    with np.errstate(all="ignore"):
        if measure.comparison is None:
            count, infinite = np.rint(own.sums[..., 0]), np.rint(own.sums[..., 5] + own.sums[..., 6])
            moment = lambda i, j: own.sums[..., i] / own.sums[..., 0]
            value, slopes = _statistic(measure.statistic, own, moment(1, 0), moment(2, 0), count, infinite)
        else:
            count, infinite = np.rint(own.sums[..., _OWN_SUMS]), np.rint(own.sums[..., -1])
            moment = lambda i, j: own.sums[..., _OWN_SUMS + _PRODUCTS.index((i, j))] / own.sums[..., _OWN_SUMS]
            mine, my_slopes = _statistic(measure.statistic, own, moment(1, 0), moment(2, 0), count, infinite)
            theirs, their_slopes = _statistic(measure.statistic, baseline, moment(0, 1), moment(0, 2), count, infinite)
            value, by_mine, by_theirs = compare(measure.comparison, mine, theirs)
            slopes = {(i, 0): by_mine * slope for (i, _), slope in my_slopes.items()}
            slopes |= {(0, j): by_theirs * slope for (j, _), slope in their_slopes.items()}
        error = _linearised_std(slopes, moment) / np.sqrt(count - 1)
    used = count + infinite
    return np.where(used > 0, value, np.nan), np.where((count > 1) & (infinite == 0), error, np.nan), used, infinite


def _statistic(
    statistic: str, tally: Tally, first: np.ndarray, second: np.ndarray, count: np.ndarray, infinite: np.ndarray
) -> tuple[np.ndarray, dict[tuple[int, int], np.ndarray]]:
    """A statistic from the first two moments of the scaled score, and its derivative in each moment that it uses."""
    centre, scale = tally.centre, tally.scale
    mean, variance = centre + scale * first, np.maximum(second - first**2, 0)
    above, below = ((np.rint(tally.sums[..., place]) > 0) & (infinite > 0) for place in (5, 6))
    if statistic == "sum":
        return np.rint(count * mean), {(1, 0): count * scale}
    if statistic == "mean":
        return np.select([above & below, above, below], [np.nan, np.inf, -np.inf], mean), {(1, 0): scale}
    if statistic == "mean_square":
        value, slopes = mean**2 + scale**2 * variance, {(1, 0): 2 * centre * scale, (2, 0): scale**2}
    else:
        value = np.where(count > 1, scale * np.sqrt(variance * count / (count - 1)), np.nan)
        slope = np.where(variance > 0, value / (2 * variance), 0)
        slopes = {(1, 0): -2 * first * slope, (2, 0): slope}
    return np.where(above | below, np.inf, value), slopes


def _linearised_std(slopes: dict[tuple[int, int], np.ndarray], moment: Callable[[int, int], np.ndarray]) -> np.ndarray:
    """The standard deviation, over the replicates, of the sum of each slope times its power of the scores."""
    size = np.maximum.reduce([np.abs(slope) for slope in slopes.values()])
    unit = {power: np.where(size > 0, slope / size, 0) for power, slope in slopes.items()}
    pairs = [(unit[i, j] * unit[k, m], (i, j), (k, m), (i + k, j + m)) for i, j in unit for k, m in unit]
    variance = sum(weight * (moment(*both) - moment(*one) * moment(*other)) for weight, one, other, both in pairs)
    rounding = 1e-14 * sum(np.abs(weight * moment(*both)) for weight, _, _, both in pairs)
    return size * np.sqrt(np.where(variance < rounding, 0, variance))
