"""Whether a mean over the data is finite, from the tails that the priors declare.

It can diverge because the true target has no such moment, because the estimate is infinite for some counts, or because
the estimate grows faster, as the exposure goes to 0 or to infinity, than the density of the exposure falls.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.estimators import Estimator
from jaxcensor._analyses.risk.experiment import Dataset, Experiment
from jaxcensor._analyses.risk.outcomes import Outcome
from jaxcensor._analyses.risk.truths import PriorTruth
from jaxcensor._core.losses import OF_KNOWN_GROWTH, Absolute, Entropy, Linex, Loss, Squared, has_value_of
from jaxcensor._core.measured import ladder, read_growth, with_margin
from jaxcensor._core.tails import Tail, converges, power_index
from jaxcensor._core.transforms import ExponentialWeight, PowerWeight
from jaxcensor._models.exact_posterior import before_data
from jaxcensor._models.rate_model import RateJoint
from jaxcensor._numerics.elementary import by_precision, safe_log


class Finiteness(NamedTuple):
    """Whether there is a score, whether its mean is surely infinite, and whether an unknown tail leaves that open."""

    defined: Any = True
    infinite: Any = False
    undetermined: Any = False

    def __or__(self, other: "Finiteness") -> "Finiteness":
        return Finiteness(
            self.defined & other.defined, self.infinite | other.infinite, self.undetermined | other.undetermined
        )


class FinitenessCheck:
    """Tells which means are finite in one outcome of a test. ``exposure`` is a likely exposure in it."""

    def __init__(self, experiment: Experiment, outcome: Outcome, exposure: Array) -> None:
        self._experiment, self._outcome, self._exposure = experiment, outcome, exposure
        self._model, self._truth = experiment.model, experiment.truth
        self._coordinate, self._transform = experiment.model.resolve_target(experiment.target)
        self._slack = by_precision(exposure, 1e-9, 1e-4)

    def under(self, prior: Any) -> "FinitenessCheck":
        """The check of the same outcome for an analyst with another prior."""
        return FinitenessCheck(
            self._experiment.replace(prior=prior, misspecified=self._truth), self._outcome, self._exposure
        )

    def loss(self, estimator: Estimator, loss: Loss) -> Finiteness:
        """The finiteness of the mean loss of an estimator."""
        if not has_value_of(loss, *OF_KNOWN_GROWTH):
            return self._measured_loss(estimator, loss)
        if isinstance(loss, Entropy):
            return self.ratio(estimator, loss.q) | Finiteness(infinite=estimator(self._likely) == 0)
        power = 2.0 if isinstance(loss, Squared) else 1.0
        finiteness = self.estimate(estimator, power) | self.target(power)
        if isinstance(loss, Linex):
            finiteness |= self._of_true_target(ExponentialWeight(self._transform, -loss.a)) | self._of_exponential(
                estimator, loss.a
            )
        return finiteness

    def target(self, power: float) -> Finiteness:
        """The finiteness of the mean of a power of the true target."""
        if not isinstance(self._truth, PriorTruth):
            return Finiteness()
        return self._mean(before_data(self._model, self._truth.source), PowerWeight(self._transform, power))

    def estimate(self, estimator: Estimator, power: float) -> Finiteness:
        """The finiteness of the mean of a power of the estimate."""
        return self._exists(estimator) | self._outgrows(power * self._growth(estimator, self._experiment))

    def interval(self) -> Finiteness:
        """The finiteness of the mean length of an interval."""
        return self.estimate(Estimator(Absolute()), 1.0)

    def ratio(self, estimator: Estimator, power: Any) -> Finiteness:
        """The finiteness of the mean of a power of ``estimate / true target``."""
        growth = self._growth(estimator, self._experiment)
        if isinstance(self._truth, PriorTruth):
            growth = growth - self._growth(Estimator(Entropy(power)), self._likely.informed.experiment)
        return (
            self._exists(estimator)
            | self._of_true_target(PowerWeight(self._transform, -power))
            | self._outgrows(power * growth)
        )

    def _measured_loss(self, estimator: Estimator, loss: Loss) -> Finiteness:
        """A user's loss declares nothing, so it is tried ever farther from the likely exposure."""

        def probe(log_exposure: Array) -> tuple[Array, Array, Array]:
            estimate = estimator(data := self._at(jnp.exp(log_exposure)))
            log_density = self._truth.log_weight(self._model, self._outcome, log_exposure)
            return safe_log(jnp.abs(data.loss_of(estimate, loss))), log_density, estimate

        rungs = ladder(self._exposure)
        tried = jax.vmap(probe)(jnp.log(self._exposure) + jnp.concatenate([jnp.zeros_like(rungs[:1]), -rungs, rungs]))
        log_loss, _, estimate = (x[0] for x in tried)
        log_losses, log_densities, estimates = (x[1:].reshape(2, -1) for x in tried)
        # An estimate that has only rounded to 0 or to infinity says nothing of the loss.
        regular = (estimates == estimate) | (jnp.isfinite(estimates) & (estimates != 0))
        growth = jax.vmap(read_growth)(log_losses, log_densities, regular)
        endless = growth.runs_away & (growth.wins | (self._decay() < jnp.inf))
        at_likely = (log_loss == jnp.inf) | (jnp.isinf(estimate) & jnp.isnan(log_loss))
        finiteness = Finiteness(self._exists(estimator).defined, at_likely)
        return finiteness | self._outgrows(jnp.where(endless, jnp.inf, with_margin(growth.slope)))

    def _at(self, exposure: Array, experiment: Experiment | None = None) -> Dataset:
        return Dataset(experiment or self._experiment, self._outcome.stats(self._model, exposure))

    @functools.cached_property
    def _likely(self) -> Dataset:
        return self._at(self._exposure)

    @functools.cached_property
    def _shortest(self) -> Dataset:
        """The data that leave the posterior its heaviest tails."""
        least = jnp.exp(self._outcome.log_exposure(self._outcome.bounds()[0]))
        return self._at(jnp.fmax(least, self._exposure * jnp.finfo(least.dtype).eps ** 2))

    def _mean(self, joint: RateJoint, weight: PowerWeight) -> Finiteness:
        finite, determined = converges(joint.law(self._coordinate).tails(), weight.tails())
        return Finiteness(infinite=~finite & determined, undetermined=~determined)

    def _of_true_target(self, weight: PowerWeight) -> Finiteness:
        """The finiteness of the mean of a function of the true target, given the data."""
        return (
            self._mean(self._shortest.informed.joint, weight) if isinstance(self._truth, PriorTruth) else Finiteness()
        )

    def _exists(self, estimator: Estimator) -> Finiteness:
        """Whether there is an estimate, and whether it is infinite."""
        data, rule = self._likely, estimator.rule
        finiteness = Finiteness(data.joint.is_proper() if estimator.uses_prior else True)
        if not estimator.follows_tails or estimator.method == "joint_mode":
            return finiteness | Finiteness(~jnp.isnan(estimator(data)), jnp.isinf(estimator(data)))
        if isinstance(rule, Linex):
            return finiteness | self._mean(self._shortest.joint, ExponentialWeight(self._transform, -rule.a))
        if isinstance(rule, Squared | Entropy):
            return finiteness | self._mean(data.joint, PowerWeight(self._transform, jnp.maximum(_order(rule), 0)))
        return finiteness

    def _growth(self, estimator: Estimator, experiment: Experiment) -> Array:
        """The slopes of the log estimate against the modulus of the log exposure: toward 0, and toward infinity."""
        if not estimator.follows_tails:
            step = by_precision(self._exposure, 40.0, 12.0)
            at = lambda steps: safe_log(jnp.abs(estimator(self._at(self._exposure * jnp.exp(step * steps)))))
            near, far = jnp.stack([at(-1), at(1)]), jnp.stack([at(-2), at(2)])
            return jnp.where(jnp.isinf(far), far, (far - near) / step)
        if self._coordinate.name not in ("rate", "total"):
            return jnp.zeros(2, self._exposure.dtype)
        low, high = self._transform.tails()
        left = self._at(self._exposure, experiment).joint.law(self._coordinate).tails()[0]
        right = self._at(jnp.zeros_like(self._exposure), experiment).joint.law(self._coordinate).tails()[1]
        # The share of the exposure's change that the estimated rate follows.
        following = jnp.where(left.scale > 0, 1 / (1 + left.power), 1.0)
        if isinstance(estimator.rule, Linex):
            following = jnp.minimum(following, 1 / (1 + jnp.maximum(-low.index, 0)))
        return jnp.stack([_growth_at_zero(estimator, high, -power_index(right)), -low.index * following])

    def _decay(self) -> Array:
        """How fast the log-density of the log exposure falls: toward 0, and toward infinity."""
        left, right = self._truth.tails(self._model)
        return jnp.stack([jnp.minimum(self._outcome.events, power_index(right)), power_index(left)])

    def _outgrows(self, growth: Array) -> Finiteness:
        (left, right), decay = self._truth.tails(self._model), self._decay()
        outgrown = jnp.asarray(self._outcome.reaches()) & (growth > self._slack) & (growth >= decay * (1 - self._slack))
        known = jnp.stack([right.known | (growth[0] >= self._outcome.events), left.known])
        return Finiteness(infinite=(outgrown & known).any(), undetermined=(outgrown & ~known).any())

    def _of_exponential(self, estimator: Estimator, a: Array) -> Finiteness:
        """The finiteness of the mean of ``exp(a * (estimate - target))``, for a positive ``a``."""
        toward_zero, toward_infinity = self._growth(estimator, self._experiment)
        left, (low, _) = self._truth.tails(self._model)[0], self._transform.tails()
        # Times the mean of exp(-a * target), the density of the exposure falls as the exponential of this power of it.
        power = 1 - 1 / (1 + jnp.maximum(jnp.where(left.scale > 0, left.power, 0), jnp.maximum(-low.index, 0)))
        long = self._exposure / jnp.finfo(a.dtype).eps ** 0.75
        steeper = a * estimator(self._at(long)) >= self._truth.least_rate(self._model) * long
        late = (toward_infinity > power + self._slack) | ((toward_infinity > 1 - self._slack) & steeper)
        near_zero, unbounded = self._outcome.reaches()
        return Finiteness(infinite=(a > 0) & ((near_zero & (toward_zero > self._slack)) | (unbounded & late)))


def _order(rule: Loss | None) -> Any:
    """The estimate behaves as the root of the posterior moment of this order; a quantile is of order 0."""
    return -rule.q if isinstance(rule, Entropy) else float(isinstance(rule, Squared | Linex))


def _growth_at_zero(estimator: Estimator, target: Tail, excess: Array) -> Array:
    """With no exposure the posterior goes as ``rate**excess``; where that rises, rates go as ``1 / exposure``."""
    order, exponent = _order(estimator.rule), -target.index
    excess = jnp.maximum(excess, -1e6) - {"mode": exponent, "joint_mode": 1}.get(str(estimator.method), 0)
    moment = jnp.where(target.scale > 0, -jnp.inf, excess + order * exponent)
    by_moment = (jnp.maximum(moment, 0) - jnp.maximum(excess, 0)) / jnp.where(order == 0, 1, order)
    by_quantile = jnp.where(excess > 0, jnp.where(target.scale > 0, -jnp.inf, exponent), 0)
    growth = jnp.where((order == 0) | ((order < 0) & (target.scale > 0)), by_quantile, by_moment)
    return jnp.minimum(growth, 0) if isinstance(estimator.rule, Linex) else growth
