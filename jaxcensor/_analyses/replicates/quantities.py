"""What is asked of each dataset: estimates and intervals, and their scores against the truth."""

import collections
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcensor._analyses.estimators import Estimator, Inference
from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data
from jaxcensor._core.losses import Absolute, Loss, has_rule_of, needs_mle, with_mle
from jaxcensor._core.marginal import equal_tails
from jaxcensor._core.status import has_value, nan_where_failed
from jaxcensor._core.targets import Parameters, Target
from jaxcensor._models.model import Model
from jaxcensor._numerics.batching import float_type
from jaxcensor._numerics.pytree import Pytree, static

CREDIBLE = ("equal_tailed", "hpd")
# An estimator by its place, or a kind of interval.
Item: TypeAlias = int | str


class Quantities(Pytree):
    """The estimates and scores to compute for each dataset. It holds no labels, so new labels compile nothing.

    The estimates of a dataset form one row: the point estimates, and then both ends of each interval. With chains
    there is one more column, which says whether they failed to mix.

    Attributes:
        intervals: Some of ``CREDIBLE``, ``"wald"`` and ``"bootstrap"``.
        scores: For each score its kind, the column of its (first) estimate, and the place of its loss in ``losses``.
        baseline_scores: For each score, the place of the score that it is compared with.
    """

    level: Any
    estimators: dict[int, Estimator]
    losses: dict[int, Loss]
    intervals: tuple[str, ...] = static(default=())
    scores: tuple[tuple[str, int, int], ...] = static(default=())
    baseline_scores: tuple[int, ...] = static(default=())

    @property
    def width(self) -> int:
        """The number of columns of estimates."""
        return len(self.estimators) + 2 * len(self.intervals)

    @property
    def has_function(self) -> bool:
        """Whether a user's function is among the estimators, and so must see the records as they were drawn."""
        return any(callable(estimator.method) for estimator in self.estimators.values())

    def check(self) -> Valid:
        """Where the arguments of the estimators and the losses are valid."""
        valid = checks.all_of(estimator.check() for estimator in self.estimators.values())
        return valid & checks.all_of(loss.check() for loss in self.losses.values())

    def with_mle_for_losses(self, *, needs_failure: bool) -> "Quantities":
        """A copy with the MLE as a last estimator, if a loss needs it. Call this before setting the scores."""
        if not any(map(needs_mle, self.losses.values())):
            return self
        mle = Estimator.of("mle", needs_failure=needs_failure)
        return self.replace(estimators=self.estimators | {len(self.estimators): mle})

    def only(self, items: Collection[Item]) -> tuple["Quantities", list[int]]:
        """The quantities for some of the items, with no scores; and the columns that those items have here."""
        places, kinds = [x for x in self.estimators if x in items], tuple(x for x in self.intervals if x in items)
        ends = [len(self.estimators) + 2 * self.intervals.index(kind) + end for kind in kinds for end in (0, 1)]
        return Quantities(
            self.level, dict(enumerate(map(self.estimators.__getitem__, places))), {}, kinds
        ), places + ends

    def bayesian(self) -> list[Item]:
        """The items that come from the posterior."""
        points = [place for place, estimator in self.estimators.items() if estimator.uses_prior]
        return [*points, *(kind for kind in self.intervals if kind in CREDIBLE)]

    def questions(self) -> Iterator[list[Item]]:
        """The items that come from the posterior, in groups that each take one integral or search."""
        summary = [place for place, one in self.estimators.items() if one.reads_mean or _is_median(one)]
        shared = [item for item in self.bayesian() if item in (*summary, "equal_tailed")]
        yield from [shared] * bool(shared)
        yield from ([item] for item in self.bayesian() if item not in shared)

    def inference(
        self,
        model: Model,
        posterior: Any,
        data: Data,
        target: Target,
        *,
        quick: bool = False,
        fitted: Callable[[], Parameters] | None = None,
    ) -> Inference:
        """The ``Inference`` of one dataset, in which the mean, the median and the equal tails share one integral."""
        with_mean = {"equal_tailed": equal_tails(self.level)} if "equal_tailed" in self.intervals else {}
        if any(map(_is_median, self.estimators.values())):
            with_mean["median"] = jnp.zeros_like(self.level)[None]
        # A quadrature would refine its nodes for a mean that nobody reads.
        is_spared = getattr(posterior, "rule", None) and not any(one.reads_mean for one in self.estimators.values())
        return Inference(model, posterior, data, target, None if is_spared else with_mean, quick, fitted)

    def estimates(self, inference: Inference) -> Array:
        """The columns of one dataset. A bootstrap interval needs the design too, and is not found here."""
        together = self._alike_rules(inference) if getattr(inference.posterior, "rule", None) else {}
        points = [together[x] if x in together else one.where_defined(inference) for x, one in self.estimators.items()]
        ends = [inference.interval(kind, self.level) for kind in self.intervals]
        checked = [
            nan_where_failed(inference.status, x) if kind in CREDIBLE else x
            for kind, x in zip(self.intervals, ends, strict=True)
        ]
        return jnp.hstack([jnp.zeros(0, float_type(inference.data)), *points, *checked])

    def _alike_rules(self, inference: Inference) -> dict[int, Array]:
        """The estimates under losses that differ only in their numbers, mapped over one copy of the quadrature."""
        alike: dict[Any, dict[int, Loss]] = collections.defaultdict(dict)
        found: dict[int, Array] = {}
        for place, one in self.estimators.items():
            if one.rule is not None and not (one.reads_mean or _is_median(one) or needs_mle(one.rule)):
                alike[jax.tree.structure(one.rule)][place] = one.rule
        for rules in (rules for rules in alike.values() if len(rules) > 1 and jax.tree.leaves(rules)):
            distribution, stacked = inference.distribution, jax.tree.map(lambda *x: jnp.stack(x), *rules.values())
            estimates = jax.vmap(_bayes_estimate, (0, None))(stacked, distribution)
            found.update(zip(rules, nan_where_failed(inference.status, estimates), strict=True))
        return found

    def unsettled(self, inference: Inference, estimates: Array) -> Array:
        """The columns that lack a number which a finer rule might give."""

        def could_have(estimator: Estimator) -> Any:
            if needs_mle(estimator.rule):
                return ~jnp.isnan(inference.mle(estimator.needs_failure))
            return estimator.uses_prior and estimator.method != "joint_mode"

        ends = [kind in CREDIBLE for kind in self.intervals for _ in range(2)]
        hopeful = jnp.asarray([*map(could_have, self.estimators.values()), *ends])
        return jnp.isnan(estimates) & hopeful & has_value(inference.status)

    def score(self, estimates: Array, truth: Array) -> Array:
        """The scores of estimates, both along the first axis."""

        def one(kind: str, place: int, loss: int) -> Array:
            value = estimates[place]
            if kind == "failed":
                return value
            if kind == "error":
                return value - truth
            if kind == "relative_error":
                return (value - truth) / truth
            if kind == "loss":
                return with_mle(self.losses[loss], lambda: estimates[len(self.estimators) - 1])(value, truth)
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


def _bayes_estimate(loss: Loss, distribution: Any) -> Array:
    return checks.returned("bayes_estimate", loss.bayes_estimate(distribution))


def _is_median(estimator: Estimator) -> bool:
    return has_rule_of(estimator.rule, Absolute)


def _margins(lower: Array | np.ndarray, upper: Array | np.ndarray, truth: Any, dtype: DTypeLike) -> tuple[Any, Any]:
    # Under a discrete prior an end can be the truth itself, and rounding must not put it outside.
    slack = float(np.finfo(dtype).eps) ** 0.85
    return truth * (1 + slack) - lower, upper - truth * (1 - slack)
