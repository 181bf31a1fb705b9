"""Hodges and Lehmann's deficiency: how many observations a wrong prior wastes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.estimators import Estimator
from jaxcensor._analyses.risk.average import average
from jaxcensor._analyses.risk.bayes_risk import exact_mean, risk_score
from jaxcensor._analyses.risk.experiment import Experiment, run_experiments
from jaxcensor._analyses.risk.limits import SquaredSlope, mean_of
from jaxcensor._analyses.risk.scores import Excess
from jaxcensor._core.designs import Complete, TypeII
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.mixtures import Atoms
from jaxcensor._core.tails import Tail, Tails
from jaxcensor._core.targets import Target
from jaxcensor._core.transforms import Power
from jaxcensor._models.competing_risks.priors import common_rate_gammas
from jaxcensor._models.model import Model
from jaxcensor._models.posterior import before_data
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import require_statistics
from jaxcensor._numerics.density import Kernel
from jaxcensor._numerics.pytree import Numeric

_MOST_STEPS = 40


class _SquaredShift(Kernel):
    """``n`` times the gap between the two priors' posterior means, in the limit, squared; plus the squared slope."""

    slope: SquaredSlope
    prior: Any
    truth: Any

    def log_kernel(self, u: Array) -> Array:
        gap = lambda u: self.truth.log_prob_of_log(u) - self.prior.log_prob_of_log(u)
        # The added 1 keeps the zeros of the gap out of the logarithm.
        return self.slope.log_kernel(u) + jnp.log1p(jax.jvp(gap, (u,), (jnp.ones_like(u),))[1] ** 2)

    def tails(self) -> Tails:
        def at_end(slope: Tail, one: Tail, other: Tail) -> Tail:
            gap = one + other * -1.0
            return slope + Tail(-2 * jnp.where(gap.scale == 0, 0, gap.power))

        left, right = map(at_end, self.slope.tails(), self.truth.tails(), self.prior.tails())
        return left, right


def _is_smooth(prior: Any) -> Array:
    lower, upper = prior.log_bounds()
    return jnp.isinf(lower) & jnp.isinf(upper)


def _deficiency_limit(experiment: Experiment) -> Array:
    model, prior, truth = experiment.model, experiment.prior, experiment.truth.source
    coordinate, transform = model.resolve_target(experiment.target)
    if model.hazard_count == 1:
        law: LogScaleDistribution = before_data(model, truth).law(coordinate)
        if isinstance(law, Atoms) or isinstance(before_data(model, prior).law(coordinate), Atoms):
            raise ValueError("the limit of the deficiency needs priors with densities; give n for its exact value")
        slope = SquaredSlope(transform)
        shift = _SquaredShift(slope, prior, truth)
        ratio = mean_of(law, shift, shift.tails()) / mean_of(law, slope, slope.tails())
        return jnp.where(_is_smooth(prior) & _is_smooth(truth), jnp.maximum(ratio - 1, 0) / model.nu, jnp.nan)
    true, assumed = common_rate_gammas(truth, coordinate.cause), common_rate_gammas(prior, coordinate.cause)
    is_rate = coordinate.name == "rate" and isinstance(transform, Power) and isinstance(transform.exponent, float)
    if true is None or assumed is None or not (is_rate and transform.exponent == 1):  # type: ignore[attr-defined]
        raise ValueError(
            "with several causes, the limit of the deficiency is known for a rate under gamma priors of a common rate; "
            "give n for its exact value"
        )
    own, others, rate, power = true
    shape_gap, rate_gap, power_gap = own - assumed[0], 1 - assumed[2] / rate, power - assumed[3]
    total, shape = own + others, own + others + power
    # The mean of (total * (shape_gap + share * (power_gap - rate_gap * rate * total)))**2, over that of the variance.
    share_square = (own + 1) / (total + 1)
    linear = power_gap - rate_gap * (shape + 2)
    return shape_gap * (shape_gap * total / own + 2 * linear) + share_square * (linear**2 + rate_gap**2 * (shape + 2))


def _at_size(experiment: Experiment, estimator: Estimator) -> Array:
    """``n`` less the size at which the Bayes rule has the same risk. Between whole sizes ``1 / risk`` is a line."""
    n, risk = experiment.design.units, risk_score("mean", None)
    informed = experiment.replace(prior=experiment.truth.source, misspecified=None)
    excess = average(experiment, (Excess(estimator),))[0]

    def shortfall(informed: Experiment, excess: Array, size: Array) -> Array:
        sizes = jnp.stack([n, size, size + 1])
        best, fewer, more = jax.lax.map(lambda m: exact_mean(informed.replace(design=TypeII(m, m)), risk), sizes)
        return n - size - (1 / (best + excess) - 1 / fewer) / (1 / more - 1 / fewer)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, size, steps = state
        found = n - shortfall(*jax.lax.stop_gradient((informed, excess)), size)
        return size, jnp.where(jnp.isnan(found), size, jnp.clip(jnp.floor(found), 1, start)), steps + 1

    start = jax.lax.stop_gradient(jnp.maximum(n - 1, 1))
    moving = lambda state: (state[0] != state[1]) & (state[2] < _MOST_STEPS)
    before, size, _ = jax.lax.while_loop(moving, step, (0 * start, start, jnp.int32(0)))
    return jnp.where(jnp.abs(before - size) <= 1, shortfall(informed, excess, size), jnp.nan)


def deficiency(
    model: Model,
    prior: Prior,
    target: str | Target = "rate",
    *,
    truth: Prior,
    n: Numeric = None,
    estimator: Any = "mean",
) -> Array:
    """How many of ``n`` observations the posterior mean wastes, if it uses ``prior`` when ``truth`` is right.

    It is ``n - m``, where the Bayes rule has at size ``m`` the squared-error risk that this estimator has at ``n``.
    Without ``n`` it is the limit: for any target of one rate (NaN if a prior is bounded), and with several causes for
    a rate under gamma priors of a common rate (Friesl's Proposition 6.1). Causes come last.

    Args:
        estimator: With ``n``, any of those of ``bayes_risk``. For the limit of ``"mle"`` of a rate, give a gamma prior
            whose hyperparameters are all 0.

    >>> import jaxcensor as jc
    >>> right, wrong = jc.priors.GammaDirichlet([3, 2], 2), jc.priors.GammaDirichlet([2, 2], 1)
    >>> round(float(deficiency(jc.CompetingRisks(2), wrong, truth=right)[0]), 9)
    4.0
    """
    require_statistics(model)
    if not isinstance(truth, Prior):
        raise ValueError(f"truth must be a proper prior, got {truth!r}")
    if n is None and estimator != "mean":
        raise ValueError("the limit of the deficiency is known for the posterior mean; give n for another estimator")
    if n is None:
        return run_experiments(_deficiency_limit, Experiment.of(model, prior, Complete(1), target, truth))
    chosen, experiment = Estimator.of(estimator), Experiment.of(model, prior, Complete(n), target, truth)
    return run_experiments(_at_size, experiment.summable(by_marginals=chosen.by_marginal), chosen)
