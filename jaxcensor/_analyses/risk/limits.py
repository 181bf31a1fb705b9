"""The limit of ``n`` times the Bayes risk: the prior mean of the target's asymptotic variance."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.risk.experiment import Experiment, run_experiments
from jaxcensor._analyses.risk.outcomes import Outcome
from jaxcensor._analyses.risk.truths import PriorTruth
from jaxcensor._core.designs import Complete
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.tails import Tail, Tails, converges
from jaxcensor._core.targets import Target
from jaxcensor._core.transforms import Logistic, Survival, Transform
from jaxcensor._models.model import Model
from jaxcensor._models.posterior import before_data
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import Coordinate
from jaxcensor._numerics.density import Kernel
from jaxcensor._numerics.elementary import softplus
from jaxcensor._numerics.pytree import static


class SquaredSlope(Kernel):
    """A target's squared derivative in ``u``, times ``exp(tilt * u)``; over ``p (1 - p)`` if ``u`` is a log-odds."""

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
    """For one element and one target. A unit tells ``p`` of the log of a hazard whose share of the total is ``p``."""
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


def risk_limit(model: Model, prior: Prior, target: str | Target = "rate") -> Array:
    """The limit of ``n`` times the Bayes risk under squared error, or ``inf``. Causes come last.

    ``n`` counts the failures; under Koziol-Green, the units. This is Theorem 3.1 of Friesl and Hurt, and the leading
    term of Friesl's expansions, for any proper prior with a density.

    >>> import jaxcensor as jc
    >>> round(float(risk_limit(jc.KoziolGreen(), jc.priors.KoziolGreenConjugate(9, 9, 3), "failure_probability")), 6)
    0.173077
    """
    return run_experiments(_variance_limit, Experiment.of(model, prior, Complete(1), target, None))
