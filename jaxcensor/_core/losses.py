"""Losses. Each gives its own value, its Bayes estimate and its posterior mean."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._numerics.incomplete import logit
from jaxcensor._numerics.pytree import Numeric, Pytree


class Loss(Pytree, abc.ABC):
    """The cost of reporting an estimate. A loss also serves as an estimator: its Bayes rule."""

    @abc.abstractmethod
    def __call__(self, estimate: Numeric, truth: Numeric) -> Array:
        """The loss, elementwise."""

    @abc.abstractmethod
    def _bayes(self, distribution: TargetDistribution) -> Array:
        """The estimate of least posterior loss."""

    @abc.abstractmethod
    def _expected(self, distribution: TargetDistribution, estimate: Array) -> Array:
        """The posterior mean of the loss of an estimate."""

    def _check(self) -> Any:
        return True

    def _posterior_mean(self, distribution: TargetDistribution, estimate: Array) -> Array:
        """``_expected``, unless that was inherited from above a subclass that changed the loss."""
        for kind in BUILT_IN:
            if type(self)._expected is kind._expected and not has_value_of(self, kind):
                raise ValueError(
                    f"{type(self).__name__} changes the value of {kind.__name__} but not its posterior mean: "
                    "give a fixed truth, or define _expected too"
                )
        return self._expected(distribution, estimate)


class Squared(Loss):
    """``(estimate - truth)**2``, whose Bayes estimate is the mean."""

    def __call__(self, estimate: Numeric, truth: Numeric) -> Array:
        return jnp.square(estimate - truth)

    def _bayes(self, distribution: TargetDistribution) -> Array:
        return distribution.summary().mean

    def _expected(self, distribution: TargetDistribution, estimate: Array) -> Array:
        summary = distribution.summary()
        return jnp.where(summary.std == jnp.inf, jnp.inf, summary.std**2 + (estimate - summary.mean) ** 2)


class Pinball(Loss):
    """``p`` for each unit of underestimate and ``1 - p`` for each of overestimate. The estimate is the p-quantile."""

    p: Numeric

    def __call__(self, estimate: Numeric, truth: Numeric) -> Array:
        return jnp.where(estimate > truth, self.p - 1, self.p) * (truth - estimate)

    def _bayes(self, distribution: TargetDistribution) -> Array:
        return distribution.quantile(logit(self.p)[None])[0]

    def _expected(self, distribution: TargetDistribution, estimate: Array) -> Array:
        return self.p * (distribution.summary().mean - estimate) + distribution.shortfall(estimate)

    def _check(self) -> Any:
        return checks.fraction("p", self.p)


class Absolute(Loss):
    """``abs(estimate - truth)``, whose Bayes estimate is the median."""

    def __call__(self, estimate: Numeric, truth: Numeric) -> Array:
        return jnp.abs(estimate - truth)

    def _bayes(self, distribution: TargetDistribution) -> Array:
        return distribution.quantile(jnp.zeros(1, distribution.law.bounds()[0].dtype))[0]

    def _expected(self, distribution: TargetDistribution, estimate: Array) -> Array:
        return 2 * Pinball(0.5)._expected(distribution, estimate)


class Linex(Loss):
    """``exp(a d) - a d - 1`` with ``d = estimate - truth``: for ``a > 0`` an overestimate costs more.

    The Bayes estimate is ``-log E exp(-a X) / a``, and ``inf`` where that mean diverges.
    """

    a: Numeric

    def __call__(self, estimate: Numeric, truth: Numeric) -> Array:
        return _above_tangent(self.a * (estimate - truth))

    def _bayes(self, distribution: TargetDistribution) -> Array:
        return -distribution.log_mgf(-self.a) / self.a

    def _expected(self, distribution: TargetDistribution, estimate: Array) -> Array:
        best = self._bayes(distribution)
        return jnp.where(jnp.isinf(best), jnp.inf, self(estimate, best) + self.a * (distribution.summary().mean - best))

    def _check(self) -> Any:
        return checks.non_zero("a", self.a)


class Entropy(Loss):
    """``r**q - q log r - 1`` with ``r = estimate / truth``. The Bayes estimate is ``(E X**-q)**(-1/q)``.

    Where that mean diverges the estimate is its limit: 0 for ``q > 0``, else ``inf``.
    """

    q: Numeric

    def __call__(self, estimate: Numeric, truth: Numeric) -> Array:
        return _above_tangent(self.q * jnp.log(estimate / truth))

    def _bayes(self, distribution: TargetDistribution) -> Array:
        return jnp.exp(-distribution.log_moment(-self.q) / self.q)

    def _expected(self, distribution: TargetDistribution, estimate: Array) -> Array:
        # Cumulants keep their relative precision near 0, so a tiny power gives the mean logarithm.
        tiny = jnp.asarray(1e-15, estimate.dtype)
        log_best, mean_log = -distribution.log_moment(-self.q) / self.q, -distribution.log_moment(-tiny) / tiny
        loss = _above_tangent(self.q * (jnp.log(estimate) - log_best)) + self.q * (mean_log - log_best)
        return jnp.where(jnp.isinf(log_best), jnp.inf, loss)

    def _check(self) -> Any:
        return checks.non_zero("q", self.q)


def has_value_of(loss: Loss | None, *kinds: type[Loss]) -> bool:
    """Whether the loss is of one of these kinds, and no subclass has changed its value."""
    return any(isinstance(loss, kind) and type(loss).__call__ is kind.__call__ for kind in kinds)


def has_rule_of(loss: Loss | None, *kinds: type[Loss]) -> bool:
    """Whether the loss is of one of these kinds, and no subclass has changed its Bayes estimate."""
    return any(isinstance(loss, kind) and type(loss)._bayes is kind._bayes for kind in kinds)


BUILT_IN = (Squared, Pinball, Absolute, Linex, Entropy)


def _above_tangent(x: Numeric) -> Array:
    """``exp(x) - x - 1``."""
    small = jnp.abs(x) < 1e-2
    series = x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720))))
    return jnp.where(small, series, jnp.where(x == jnp.inf, jnp.inf, jnp.expm1(x) - x))
