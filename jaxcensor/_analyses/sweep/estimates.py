"""What is asked of each dataset, and the answers from its own posteriors: estimates, and their scores."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcensor._analyses.estimators import Estimator, Inference
from jaxcensor._analyses.sweep.measures import Score
from jaxcensor._analyses.sweep.study import Study
from jaxcensor._core import checks
from jaxcensor._core.data import Data
from jaxcensor._core.losses import Absolute, Loss, has_rule_of
from jaxcensor._core.marginal import equal_tails
from jaxcensor._core.status import nan_where_failed
from jaxcensor._core.targets import Parameters, Target
from jaxcensor._execution.runner import run
from jaxcensor._execution.threads import in_parallel
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._models.model import Model
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import RateModel
from jaxcensor._numerics.batching import precision
from jaxcensor._numerics.chebyshev import NODES
from jaxcensor._numerics.devices import DevicePolicy
from jaxcensor._numerics.pytree import Pytree, static

_SLIGHT_PADDING = 2048


class Quantities(Pytree):
    """The part of a study that kernels see. It holds no label, so that only another structure compiles again.

    Attributes:
        scores: For each its kind, the place of its (first) estimate, and the place of its loss in ``losses``.
    """

    level: Any
    estimators: dict[int, Estimator]
    losses: dict[int, Loss]
    intervals: tuple[str, ...] = static()
    scores: tuple[tuple[str, int, int], ...] = static()
    baseline_scores: tuple[int, ...] = static()

    @classmethod
    def of(cls, study: Study) -> "Quantities":
        """Those that a study needs."""
        names = list(dict.fromkeys(score.estimator for score in study.scores if score.estimator))
        intervals = tuple(dict.fromkeys(score.interval for score in study.scores if score.interval))

        def places(score: Score) -> tuple[str, int, int]:
            estimate_place = (
                len(names) + 2 * intervals.index(score.interval)
                if score.interval
                else names.index(score.estimator or "")
            )
            return score.kind, estimate_place, list(study.losses).index(score.loss) if score.loss else 0

        estimators = dict(enumerate(Estimator.of(study.estimators[name], needs_failure=True) for name in names))
        losses, scores = dict(enumerate(study.losses.values())), tuple(map(places, study.scores))
        return cls(study.level, estimators, losses, intervals, scores, study.baseline_scores)

    def inference(self, model: Model, prior: Prior, data: Data, target: Target, quick: bool) -> Inference:
        """That of one dataset, in which the mean, the median and the equal tails share one integral."""
        with_mean = {"equal_tailed": equal_tails(self.level)} if "equal_tailed" in self.intervals else {}
        if any(has_rule_of(estimator.rule, Absolute) for estimator in self.estimators.values()):
            with_mean["median"] = jnp.zeros_like(self.level)[None]
        return Inference(model, prior, data, target, with_mean, quick)

    def estimates(self, inference: Inference) -> Array:
        """The point estimates of one dataset, and then the ends of its intervals."""
        points = [estimator.where_defined(inference) for estimator in self.estimators.values()]
        intervals = [
            nan_where_failed(inference.status, inference.interval(kind, self.level)) for kind in self.intervals
        ]
        return jnp.hstack([*points, *intervals])

    def score(self, estimates: jax.Array, truth: jax.Array) -> jax.Array:
        """The scores of estimates, both along the first axis."""

        def one(kind: str, place: int, loss: int) -> jax.Array:
            value = estimates[place]
            if kind == "error":
                return value - truth
            if kind == "relative_error":
                return (value - truth) / truth
            if kind == "loss":
                return self.losses[loss](value, truth)
            if kind == "length":
                return estimates[place + 1] - value
            margin = jnp.minimum(*_margins(value, estimates[place + 1], truth, truth.dtype))
            return jnp.where(jnp.isnan(margin), jnp.nan, (margin >= 0).astype(truth.dtype))

        return jnp.stack([one(*score) for score in self.scores])

    def margins(self, estimates: np.ndarray, truth: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """By how much each end of each interval clears the truth. The estimates are the third axis."""
        ends = estimates[:, :, len(self.estimators) :]
        with np.errstate(invalid="ignore"):
            return np.stack(_margins(ends[:, :, ::2], ends[:, :, 1::2], truth, dtype))


def _margins(lower: Array | np.ndarray, upper: Array | np.ndarray, truth: Any, dtype: DTypeLike) -> tuple[Any, Any]:
    # Under a discrete prior an end can be the truth itself, and rounding must not put it outside.
    slack = float(np.finfo(dtype).eps) ** 0.85
    return truth * (1 + slack) - lower, upper - truth * (1 - slack)


_BUNDLE = len(NODES)


@dataclasses.dataclass(frozen=True)
class Estimates:
    """Arrays in float64 over prior, target, one more axis and dataset. For ``truth`` that axis has length 1."""

    values: np.ndarray
    scores: np.ndarray
    truth: np.ndarray

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Estimates":
        """The function of each array."""
        return Estimates(function(self.values), function(self.scores), function(self.truth))


class Evaluator:
    """Computes a study's estimates and scores. Priors of one family go through the runner together."""

    def __init__(self, study: Study) -> None:
        values = [[option.value for option in axis] for axis in (study.priors, study.targets)]
        self.study, self.dtype = study, precision((study.model, study.scenarios, values))
        self.model, self.targets, self.quantities = self.as_floats((study.model, values[1], Quantities.of(study)))
        estimates = len(self.quantities.estimators) + 2 * len(self.quantities.intervals)
        self._widths = estimates, len(study.scores), 1
        self.numbers_each = len(study.priors) * len(study.targets) * sum(self._widths)

        families: dict[Any, dict[int, list[np.ndarray]]] = {}
        for place, prior in enumerate(values[0]):
            leaves, structure = jax.tree.flatten(self.as_floats(resolve_prior(study.model, prior)))
            families.setdefault((structure, *(leaf.shape for leaf in leaves)), {})[place] = leaves
        self._families = [
            (list(found), _Rows.of([np.stack(x)[:, None] for x in zip(*found.values(), strict=True)], structure, 2))
            for (structure, *_), found in families.items()
        ]

    def as_floats(self, tree: Any) -> Any:
        """Every leaf in the precision of the study, on the host."""
        return jax.tree.map(lambda leaf: np.asarray(leaf, self.dtype), tree)

    def read(self, data: Data, parameters: dict[str, np.ndarray]) -> Estimates:
        """The estimates and scores of a row of datasets, given the true parameters of each, or one row for all."""
        if isinstance(self.model, RateModel):
            (rows, place), exposure = _bundle(data.failures), data.exposure
        else:
            place, exposure = np.arange(len(jax.tree.leaves(data)[0])), None
            rows = place[:, None]
        varying = jax.tree.map(lambda x: x[np.minimum(rows, len(x) - 1)], (exposure, parameters))
        shared = jax.tree.map(lambda x: x[rows[:, 0]], data)
        bundles = _Rows.of(*jax.tree.flatten((shared, varying)), 1)
        shape = len(self.study.priors), len(self.targets)
        found = [np.empty((*shape, width, len(place))) for width in self._widths]

        def fill(task: Any, _: object) -> None:
            (members, priors), (column, target) = task
            parts = run(_evaluate, self.model, priors, bundles, target, self.quantities, attempt=_attempt)
            for whole, part in zip(found, parts, strict=True):
                whole[members, column] = part.reshape(len(members), rows.size, -1)[:, place].swapaxes(1, 2)

        # One family is traced while another compiles.
        list(in_parallel(fill, itertools.product(self._families, enumerate(self.targets)), DevicePolicy.current(), 2))
        return Estimates(*found)


def _bundle(failures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of datasets with equal counts, padded by repeating one; and where each dataset is among them, flattened.

    What depends on the counts alone, such as the unit quantiles of a gamma posterior, is then found once for a row.
    That takes two fifths off a sweep of 200 gamma priors.
    """
    total = len(failures)
    _, group, sizes = np.unique(failures.reshape(total, -1), axis=0, return_inverse=True, return_counts=True)
    padded = -(-sizes // _BUNDLE) * _BUNDLE
    if padded.sum() > 2 * total + _SLIGHT_PADDING:
        return np.arange(total)[:, None], np.arange(total)
    order, starts = np.argsort(group.ravel(), kind="stable"), np.cumsum(sizes) - sizes
    place = np.empty(total, int)
    place[order] = np.arange(total) + np.repeat(np.cumsum(padded) - padded - starts, sizes)
    rows = np.repeat(order[starts], padded)
    rows[place] = np.arange(total)
    return rows.reshape(-1, _BUNDLE), place


class _Rows(Pytree):
    """Any pytree, with batch axes put before each of its leaves."""

    leaves: dict[int, Any]
    structure: Any = static()
    ranks: tuple[int, ...] = static()

    @classmethod
    def of(cls, leaves: list[np.ndarray], structure: Any, axes: int) -> "_Rows":
        return cls(dict(enumerate(leaves)), structure, tuple(leaf.ndim - axes for leaf in leaves))

    def _event_ranks(self) -> list[int]:
        return list(self.ranks)

    def one(self) -> Any:
        return self.structure.unflatten(self.leaves.values())


def _evaluate(*arguments: Any) -> tuple[Array, Array, Array]:
    return _attempt(*arguments, quick=False)[0]  # type: ignore[misc]


def _attempt(
    model: Model, priors: _Rows, bundles: _Rows, target: Target, quantities: Quantities, quick: bool = True
) -> tuple[tuple[Array, Array, Array], Array | None]:
    shared, varying = bundles.one()

    def one(exposure: Array | None, params: Parameters) -> Any:
        data = shared if exposure is None else shared.replace(exposure=exposure)
        estimates = quantities.estimates(inference := quantities.inference(model, priors.one(), data, target, quick))
        truth = checks.returned("a target", model.evaluate(target, params))
        return (estimates, quantities.score(estimates, truth), truth[None]), inference.held

    results, held = jax.vmap(one)(*varying)
    return results, None if held is None else held.all()
