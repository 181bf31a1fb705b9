"""The main job: the mean, spread and interval of a target, for a batch of any size."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.exposure_table import run_by_crowds
from jaxcensor._core import checks
from jaxcensor._core.data import Data
from jaxcensor._core.marginal import equal_tails
from jaxcensor._core.status import Status
from jaxcensor._core.target_distribution import Summary, TargetDistribution
from jaxcensor._core.targets import Target
from jaxcensor._execution.runner import Job, run
from jaxcensor._models.model import Model
from jaxcensor._models.posterior import ExactPosterior, posterior
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import RateModel
from jaxcensor._numerics.incomplete import logit
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf, subtree, vector


class Estimate(Pytree):
    """Results for each element of a batch, then for each cause. ``quantiles[i]`` has the shape of ``mean``."""

    mean: Any
    std: Any
    lower: Any
    upper: Any
    status: Any
    quantiles: Any


class _Summarise(Job):
    model: Model
    prior: Prior
    stats: Data = subtree()
    target: Target
    level: Numeric
    probabilities: Numeric = vector()

    def _summary(self, quick: bool) -> Summary:
        def summary(distribution: TargetDistribution, log_odds: Array) -> Summary:
            return distribution.summary(log_odds, quick)

        log_odds = jnp.concatenate([equal_tails(self.level), logit(self.probabilities)])
        return ExactPosterior(self.model, self.prior, self.stats).apply(self.target, summary, (log_odds,))

    def run(self) -> Summary:
        return self._summary(quick=False)

    def attempt(self) -> tuple[Summary, Array]:
        summary = self._summary(quick=True)
        return summary, (summary.status != Status.NOT_CONVERGED.value).all()


def estimate(
    model: Model,
    prior: Any,
    stats: Data,
    target: str | Target = "rate",
    level: Numeric = 0.95,
    *,
    quantiles: Numeric = (),
    interpolate: bool = True,
) -> Estimate:
    """The posterior mean, standard deviation and equal-tailed interval of a target, as NumPy arrays.

    The batch runs in chunks on all cores and local devices, and compiles once whatever its length. An element with no
    answer is NaN and has a ``status``.

    Args:
        model, prior, stats: As for ``posterior``.
        target: A name such as ``"mean_life"``, or one of ``jaxcensor.targets``.
        level: That of the interval.
        quantiles: A list of further probabilities, whose quantiles come from the same integral.
        interpolate: Where many datasets share a prior and their counts, read them off a series in the log of the
            exposure, if that holds 1e-10 (3e-5 in float32). Otherwise each gets an integral of its own.

    >>> import jaxcensor as jc
    >>> result = jc.estimate(jc.Exponential(), jc.priors.Jeffreys(), jc.Stats([4, 0], [8.0, 8.0]), "rate")
    >>> result.mean.round(9), jc.Status(result.status[1]).name
    (array([0.5, nan]), 'IMPROPER')
    """
    checks.fraction("level", level := as_leaf(level))
    checks.fraction("quantiles", quantiles := as_leaf(quantiles))
    if np.ndim(quantiles) > 1:
        raise ValueError(f"quantiles must be a list of probabilities, got shape {np.shape(quantiles)}")
    probabilities = quantiles if np.ndim(quantiles) else as_leaf([quantiles])
    post = posterior(model, prior, stats)
    job = _Summarise(model, post.prior, post.stats, post.marginal(target).target, level, probabilities)
    summary = (run_by_crowds if interpolate and isinstance(model, RateModel) else run)(job)
    ends = summary.quantiles.transpose(-1, *range(summary.quantiles.ndim - 1))
    return Estimate(summary.mean, summary.std, ends[0, ...], ends[1, ...], summary.status, ends[2:])
