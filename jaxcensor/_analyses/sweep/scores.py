"""What is asked of each dataset: its readings (estimates, then the ends of intervals), and their scores."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcensor._analyses.sweep.measures import Score
from jaxcensor._analyses.sweep.study import Study
from jaxcensor._core.losses import Loss
from jaxcensor._numerics.pytree import Pytree, static


class Quantities(Pytree):
    """The part of a study that kernels see. It holds no label, so that only another structure compiles again.

    Attributes:
        estimators: Each is a name, a user's function, or None for the Bayes rule of the loss at its place in ``rules``.
        scores: For each its kind, the place of its (first) reading, and the place of its loss in ``losses``.
    """

    level: Any
    rules: dict[int, Loss]
    losses: dict[int, Loss]
    estimators: tuple[str | Callable[..., Any] | None, ...] = static()
    intervals: tuple[str, ...] = static()
    scores: tuple[tuple[str, int, int], ...] = static()
    baseline_scores: tuple[int, ...] = static()

    @classmethod
    def of(cls, study: Study) -> "Quantities":
        """The question that a study asks."""
        names = list(dict.fromkeys(score.estimator for score in study.scores if score.estimator))
        intervals = tuple(dict.fromkeys(score.interval for score in study.scores if score.interval))

        def places(score: Score) -> tuple[str, int, int]:
            estimate_place = (
                len(names) + 2 * intervals.index(score.interval)
                if score.interval
                else names.index(score.estimator or "")
            )
            return score.kind, estimate_place, list(study.losses).index(score.loss) if score.loss else 0

        chosen = [study.estimators[name] for name in names]
        rules = {place: estimator for place, estimator in enumerate(chosen) if isinstance(estimator, Loss)}
        estimators = tuple(None if place in rules else estimator for place, estimator in enumerate(chosen))
        losses, scores = dict(enumerate(study.losses.values())), tuple(map(places, study.scores))
        return cls(study.level, rules, losses, estimators, intervals, scores, study.baseline_scores)

    def score(self, estimates: jax.Array, truth: jax.Array) -> jax.Array:
        """The scores of readings, both along the first axis."""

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
        """By how much each end of each interval clears the truth. The readings are the third axis."""
        ends = estimates[:, :, len(self.estimators) :]
        with np.errstate(invalid="ignore"):
            return np.stack(_margins(ends[:, :, ::2], ends[:, :, 1::2], truth, dtype))


def _margins(lower: Any, upper: Any, truth: Any, dtype: Any) -> tuple[Any, Any]:
    # Under a discrete prior an end can be the truth itself, and rounding must not put it outside.
    slack = float(np.finfo(dtype).eps) ** 0.85
    return truth * (1 + slack) - lower, upper - truth * (1 - slack)
