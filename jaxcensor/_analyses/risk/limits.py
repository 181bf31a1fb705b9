"""Large tests: the limit of ``n`` times the Bayes risk, and Hodges and Lehmann's deficiency of a wrong prior."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.estimators import Estimator, EstimatorLike
from jaxcensor._analyses.risk.average import average
from jaxcensor._analyses.risk.bayes_risk import exact_mean, risk_score
from jaxcensor._analyses.risk.experiment import Experiment, run_experiments
from jaxcensor._analyses.risk.outcomes import Outcome
from jaxcensor._analyses.risk.scores import Excess
from jaxcensor._analyses.risk.truths import PriorTruth
from jaxcensor._core.designs import Complete, TypeII
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.mixtures import Atoms
from jaxcensor._core.tails import Tail, Tails, converges
from jaxcensor._core.targets import Target
from jaxcensor._core.transforms import Logistic, Survival, Transform, is_linear
from jaxcensor._models.competing_risks.priors import common_rate_gammas
from jaxcensor._models.exact_posterior import before_data
from jaxcensor._models.model import Model
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import Coordinate, require_statistics
from jaxcensor._numerics import loops
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.density import Kernel
from jaxcensor._numerics.elementary import softplus
from jaxcensor._numerics.pytree import Numeric, static

_MOST_STEPS = 40


class SquaredSlope(Kernel):
    """A target's squared derivative in ``u``, times ``exp(exponent * u)``; for a log-odds, over ``p (1 - p)``."""

    transform: Transform
    exponent: float = static(default=0.0)
    of_odds: bool = static(default=False)

    def log_kernel(self, u: Array) -> Array:
        log = 2 * self.transform.log_slope(u) + self.exponent * u
        return log + softplus(u) + softplus(-u) if self.of_odds else log

    def tails(self) -> Tails:
        """How it falls at each end. A target that levels off does so as its complement falls."""
        left, right = self.transform.tails()
        if isinstance(self.transform, Logistic):
            left, right = Tail(1.0), Tail(1.0)
        if isinstance(self.transform, Survival):
            left = self.transform.replace(failed=True).tails()[0]
            right = self.transform.replace(failed=False).tails()[1] + Tail(-1.0)
        return left * 2 + Tail(self.exponent - self.of_odds), right * 2 + Tail(-self.exponent - self.of_odds)


def mean_of(law: LogScaleDistribution, factor: Kernel, tails: Tails) -> Array:
    """The mean of a positive function with these tails: ``inf`` if they make it diverge, NaN if that cannot be told."""
    finite, determined = converges(law.tails(), tails)
    far = jnp.full_like(law.bounds()[0], jnp.inf)
    # Where it diverges, a short stretch stands in, which spoils no gradient.
    centre, span = law.peaks_and_widths()[0][0], jnp.where(finite, far, 1)
    mean = jnp.exp(law.log_expect(factor, centre - span, centre + span))
    return jnp.where(finite, jnp.where(mean < jnp.inf, mean, jnp.nan), jnp.where(determined, jnp.inf, jnp.nan))


def _weighted_mean(experiment: Experiment, counts: Array, coordinate: Coordinate, factor: Any) -> Array:
    """The prior mean of a factor times the product of the hazards to these counts: an update with no exposure."""
    model = experiment.model
    stats = Outcome(counts, counts.sum()).stats(model, jnp.zeros_like(counts[0]))
    joint = PriorTruth(experiment.prior).given(model, stats)
    mean = mean_of(joint.law(coordinate), factor, factor.tails())
    return jnp.where(joint.is_proper(), jnp.exp(joint.log_evidence()) * mean, jnp.inf)


class _Spread(Kernel):
    """The square of ``(1 - exp(-total * t)) / total``, or if ``own`` of ``t exp(-total * t)``."""

    survival: Survival
    own: Array

    def log_kernel(self, u: Array) -> Array:
        return 2 * (jnp.where(self.own, self.survival.log_slope(u), self.survival.log_complement(u)) - u)

    def tails(self) -> Tails:
        return Tail(0.0), Tail(0.0)


def _variance_limit(experiment: Experiment) -> Array:
    """``risk_limit`` for one element and one target.

    One unit has the information ``p`` about the log of a hazard whose share of the total is ``p``.
    """
    model, hazards = experiment.model, experiment.model.hazard_count
    coordinate, transform = model.resolve_target(experiment.target)
    one_each = jnp.eye(hazards, dtype=experiment.design.units.dtype)
    if coordinate.name == "incidence":
        survival = Survival(jnp.log(jnp.where(coordinate.time > 0, coordinate.time, 1)))
        own = one_each[coordinate.cause]
        term = lambda other: _weighted_mean(
            experiment, own + other, Coordinate("total"), _Spread(survival, own @ other > 0)
        )
        return jnp.where(coordinate.time > 0, jax.vmap(term)(one_each).sum(), 0)
    if coordinate.name == "rate" and hazards > 1:
        factor = SquaredSlope(transform, exponent=-1.0)
        limit = jax.vmap(lambda counts: _weighted_mean(experiment, counts, coordinate, factor))(one_each).sum()
    else:
        factor = SquaredSlope(transform, of_odds=coordinate.name == "odds")
        limit = mean_of(before_data(model, experiment.prior).law(coordinate), factor, factor.tails()) / model.nu
    return jnp.where(transform.is_constant(), 0, limit)


@standard_promotion
def risk_limit(model: Model, prior: Prior, target: str | Target = "rate") -> Array:
    """The limit of ``n`` times the Bayes risk under squared error, as the size ``n`` of the test grows.

    A large test has a risk of about ``risk_limit / n``. Here ``n`` counts the failures; under Koziol-Green, the units.
    The limit is the prior mean of ``g' I^-1 g``, where ``g`` is the target's gradient and ``I`` the Fisher information
    of one observation. This is Theorem 3.1 of Friesl and Hurt, and the leading term of Friesl's expansions.

    Args:
        model: A built-in rate model.
        prior: Any proper prior with a density that suits the model.
        target: What is estimated: a name, or one of ``jaxcensor.targets``.

    Returns:
        The limit, with the broadcast batch shape of the arguments and then an axis of causes if the target has one. It
        is ``inf`` where the prior mean diverges, and NaN where the prior's tails do not tell whether it does.

    Raises:
        ValueError: If the model is not a rate model, the prior is improper or does not suit it, the target is a
            function of your own, or a concrete argument is invalid.

    Example:
        >>> import jaxcensor as jc
        >>> prior = jc.priors.KoziolGreenConjugate(9, 9, 3)
        >>> round(float(jc.asymptotics.risk_limit(jc.KoziolGreen(), prior, "failure_probability")), 6)
        0.173077
    """
    return run_experiments(_variance_limit, Experiment.of(model, prior, Complete(1), target, None))


class _SquaredShift(Kernel):
    """The target's squared slope, plus the squared limit of ``n`` times the gap between the posterior means."""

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
    if true is None or assumed is None or not (coordinate.name == "rate" and is_linear(transform)):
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
    """The deficiency at a finite size ``n``. Between whole sizes, ``1 / risk`` is interpolated linearly."""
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
    before, size, _ = loops.while_loop(moving, step, (0 * start, start, jnp.int32(0)))
    return jnp.where(jnp.abs(before - size) <= 1, shortfall(informed, excess, size), jnp.nan)


@standard_promotion
def deficiency(
    model: Model,
    prior: Prior,
    target: str | Target = "rate",
    *,
    truth: Prior,
    n: Numeric | None = None,
    estimator: EstimatorLike = "mean",
) -> Array:
    """Hodges and Lehmann's deficiency: how many observations are wasted by using ``prior`` when ``truth`` is right.

    The deficiency is ``n - m``. The Bayes rule under ``truth`` has, with ``m`` observations, the squared-error risk
    that the estimator under ``prior`` has with ``n``. Between whole sizes, ``1 / risk`` is interpolated linearly.

    Without ``n`` the result is the limit as ``n`` grows. That is known for any target of a one-rate model, and with
    several causes for a rate under gamma priors of a common rate (Friesl's Proposition 6.1).

    Args:
        model: A built-in rate model.
        prior: The prior that the estimator uses. For the limit of the maximum-likelihood estimate of a rate, give a
            gamma prior whose hyperparameters are all 0.
        target: What is estimated: a name, or one of ``jaxcensor.targets``.
        truth: The proper prior that the parameters come from.
        n: The size of a complete test, or None for the limit.
        estimator: With ``n``, any estimator that ``bayes_risk`` takes. The limit is only for ``"mean"``.

    Returns:
        The deficiency, with the broadcast batch shape of the arguments and then an axis of causes if the target has
        one. The limit is NaN where either prior has a bounded support.

    Raises:
        ValueError: If the model is not a rate model, ``truth`` is not a proper prior, or a concrete argument is
            invalid. Without ``n``, also if the limit is not known for this estimator, target or pair of priors.

    Example:
        >>> import jaxcensor as jc
        >>> right, wrong = jc.priors.GammaDirichlet([3, 2], 2), jc.priors.GammaDirichlet([2, 2], 1)
        >>> round(float(jc.asymptotics.deficiency(jc.CompetingRisks(2), wrong, truth=right)[0]), 9)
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
