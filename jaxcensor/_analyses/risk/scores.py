"""The numbers that are averaged over the data. Under a prior, each is already a mean over the parameters."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.estimators import Estimator
from jaxcensor._analyses.risk.experiment import Dataset
from jaxcensor._analyses.risk.finiteness import Finiteness, FinitenessCheck
from jaxcensor._core.checks import Valid
from jaxcensor._core.losses import Loss, Squared, has_rule_of, has_value_of
from jaxcensor._numerics.pytree import Numbers, Pytree, static

# A number as ``exp(log) * factor``, so that a square may be out of range.
Split = tuple[Array, Array]


class Score(Pytree, abc.ABC):
    """One number for each dataset."""

    @abc.abstractmethod
    def __call__(self, data: Dataset) -> Split:
        """Its value."""

    @abc.abstractmethod
    def finiteness(self, check: FinitenessCheck) -> Finiteness:
        """Whether it exists in an outcome, and has a finite mean there."""

    def check(self) -> Valid:
        """Where its arguments are valid."""
        return True

    @property
    def by_marginal(self) -> bool:
        """Whether it stays the same when the causes other than the target's are taken as one."""
        return True

    @property
    def is_variance(self) -> bool:
        """Whether it is the squared error of the posterior mean."""
        return False


class _OfEstimate(Score):
    estimator: Estimator

    @property
    def by_marginal(self) -> bool:
        return self.estimator.by_marginal

    def check(self) -> Valid:
        return self.estimator.check()


class Mean(_OfEstimate):
    """The estimate."""

    def __call__(self, data: Dataset) -> Split:
        return _sum_of_powers(1, self.estimator(data))

    def finiteness(self, check: FinitenessCheck) -> Finiteness:
        return check.estimate(self.estimator, 1.0)


class TrueMean(_OfEstimate):
    """The true target, where there is an estimate."""

    def __call__(self, data: Dataset) -> Split:
        return _sum_of_powers(1, data.true_moments()[0])

    def finiteness(self, check: FinitenessCheck) -> Finiteness:
        return check.target(1.0) | Finiteness(check.estimate(self.estimator, 1.0).defined)


class Ratio(_OfEstimate):
    """The estimate over the true target."""

    def __call__(self, data: Dataset) -> Split:
        log, factor = _sum_of_powers(1, self.estimator(data))
        if data.value is not None:
            return log - jnp.log(data.value), factor
        return log + data.informed.distribution.log_moment(-jnp.ones_like(log)), factor

    def finiteness(self, check: FinitenessCheck) -> Finiteness:
        return check.ratio(self.estimator, 1.0)


class Risk(_OfEstimate):
    """The loss of the estimate."""

    loss: Loss

    @property
    def is_variance(self) -> bool:
        return has_value_of(self.loss, Squared) and has_rule_of(self.estimator.rule, Squared)

    def __call__(self, data: Dataset) -> Split:
        estimate = self.estimator(data)
        if has_value_of(self.loss, Squared):
            mean, std = data.true_moments()
            return _sum_of_powers(2, estimate - mean, std)
        return _sum_of_powers(1, data.loss_of(estimate, self.loss))

    def finiteness(self, check: FinitenessCheck) -> Finiteness:
        return check.loss(self.estimator, self.loss)

    def check(self) -> Valid:
        return super().check() & self.loss.check()


class Excess(_OfEstimate):
    """What the estimate adds to the squared error of the true prior's posterior mean."""

    def __call__(self, data: Dataset) -> Split:
        return _sum_of_powers(2, self.estimator(data) - data.true_moments()[0])

    def finiteness(self, check: FinitenessCheck) -> Finiteness:
        return check.loss(self.estimator, Squared())


class Length(Score):
    """The length of the ``"equal_tailed"`` or the ``"hpd"`` interval."""

    level: Numbers
    kind: str = static()

    def __call__(self, data: Dataset) -> Split:
        lower, upper = data.interval(self.kind, self.level)
        return _sum_of_powers(1, upper - lower)

    def finiteness(self, check: FinitenessCheck) -> Finiteness:
        return check.interval()

    def check(self) -> Valid:
        return (self.level > 0) & (self.level < 1)


class Covered(Length):
    """The chance that the interval holds a target that was drawn from a prior."""

    level: Numbers

    def __call__(self, data: Dataset) -> Split:
        ends = data.interval(self.kind, self.level)
        below, up_to = jax.vmap(data.informed.distribution.log_tails)(ends * rounding_factors(ends))[:, 0]
        return _sum_of_powers(1, jnp.exp(up_to) - jnp.exp(below))

    def finiteness(self, check: FinitenessCheck) -> Finiteness:
        return Finiteness(check.interval().defined)


class Paired(Score):
    """A score, of those data alone that also have the ``partner`` score under the partner's prior."""

    own: Score
    partner: Score
    partner_prior: Any

    def __call__(self, data: Dataset) -> Split:
        return self.own(data)

    def finiteness(self, check: FinitenessCheck) -> Finiteness:
        return self.own.finiteness(check) | Finiteness(self.partner.finiteness(check.under(self.partner_prior)).defined)


def rounding_factors(like: Array) -> Array:
    """Factors that widen an interval by its rounding. An end can be the truth itself: on an atom, or on a bound."""
    return 1 + jnp.asarray([-1, 1], like.dtype) * float(jnp.finfo(like.dtype).eps) ** 0.85


def _sum_of_powers(power: int, *values: Array) -> Split:
    size = jax.lax.stop_gradient(jnp.abs(jnp.stack(values)).max())
    unit = jnp.where(size == 0, 1, size)
    return power * jnp.log(size), jnp.stack([(value / unit) ** power for value in values]).sum()
