"""Losses. Each gives its own value, its Bayes estimate and its posterior mean."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.pytree import Numbers, OptionalNumbers, Pytree, Tree, scalar, static
from jaxcensor._numerics.roots import find_root, implicit, with_rough_slope

# Where the search for a Bayes estimate may start.
_STARTING_LEVELS = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)


class Distribution(Protocol):
    """The posterior of one target for one dataset, as a loss sees it. Arguments and results are scalars."""

    def mean(self) -> Array:
        """The mean."""

    def std(self) -> Array:
        """The standard deviation."""

    def quantile(self, probability: ArrayLike) -> Array:
        """The quantile."""

    def log_moment(self, power: Array) -> Array:
        """``log E X**power``."""

    def log_mgf(self, amount: Array) -> Array:
        """``log E exp(amount * X)``."""

    def shortfall(self, x: Array) -> Array:
        """``E max(x - X, 0)``."""

    def expect(self, function: Callable[[Array], Array], *, of_log: bool = False) -> Array:
        """The mean of a smooth function of the target, or of its logarithm."""


class Loss(Pytree, abc.ABC):
    """The cost of reporting an estimate. A loss also serves as an estimator: its Bayes rule.

    A subclass lists its arguments as fields and gives ``__call__``. If that is smooth the rest is found numerically;
    closed forms of ``bayes_estimate`` and ``expected_loss`` are quicker.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A closed form from above a class that changed the loss is the mean of another loss.
        nearest = next(vars(kind) for kind in cls.__mro__ if {"__call__", "expected_loss"} & set(vars(kind)))
        if "expected_loss" not in nearest:
            cls.expected_loss = Loss.expected_loss  # type: ignore[method-assign]

    @abc.abstractmethod
    def __call__(self, estimate: Array, truth: Array) -> Array:
        """The loss, elementwise."""

    def bayes_estimate(self, distribution: Distribution) -> Array:
        """The estimate of least posterior loss: the minimum nearest to the best of a few quantiles, or NaN."""
        fixed, loss = jax.lax.stop_gradient((distribution, self))
        quantiles = jax.vmap(fixed.quantile)(np.array(_STARTING_LEVELS, jnp.result_type(float)))
        losses = jax.vmap(lambda estimate: Loss.expected_loss(loss, fixed, estimate))(quantiles)
        best, spread = jnp.argmin(jnp.where(jnp.isfinite(losses), losses, jnp.inf)), quantiles[-2] - quantiles[1]
        # A positive target is searched on the log scale, so that no trial estimate is negative.
        by_ratio = quantiles[0] > 0
        unit = jnp.where(by_ratio, jnp.clip(jnp.log(quantiles[-2] / quantiles[1]), 1e-3, 1), spread)
        moved = Partial(_moved, quantiles[best], unit, by_ratio)
        slope = Partial(_expected_slope, self, distribution, moved)
        searched = with_rough_slope(jax.lax.stop_gradient(slope), by_precision(unit, 1e-5, 1e-2))
        root = find_root(searched, jnp.zeros_like(unit))
        # A loss with no minimum leads the search away, until its slope underflows or overflows.
        is_minimum = ((root.slope > 0) & (root.slope < jnp.inf)) | (jnp.abs(root.x) < 10)
        return moved(implicit(slope, root.x)) * jnp.where(jnp.isfinite(losses[best]) & is_minimum, 1, jnp.nan)

    def expected_loss(self, distribution: Distribution, estimate: Array) -> Array:
        """The posterior mean of the loss of an estimate."""
        return distribution.expect(lambda truth: self(estimate, truth))

    def check(self) -> Valid:
        """Where the arguments are valid. Concrete ones that are not raise ``ValueError``."""
        return True


def _moved(start: Array, unit: Array, by_ratio: Array, distance: Array) -> Array:
    return jnp.where(by_ratio, start * jnp.exp(jnp.where(by_ratio, unit * distance, 0)), start + unit * distance)


def _expected_slope(loss: Loss, distribution: Distribution, moved: Callable[[Array], Array], distance: Array) -> Array:
    return distribution.expect(lambda truth: jax.grad(lambda distance: loss(moved(distance), truth))(distance))


class Custom(Loss):
    """Any smooth loss, as a JAX function ``function(estimate, truth)`` of two scalars.

    Its Bayes estimate is found numerically. It is NaN where the posterior loss is not known to be finite.

    >>> import jaxcensor as jc
    >>> rate = jc.posterior(jc.Exponential(), jc.priors.Gamma(6, 2)).marginal("rate")
    >>> round(float(rate.estimate(Custom(lambda estimate, truth: (estimate / truth - 1) ** 2))), 9)
    2.0
    """

    function: Callable[[Array, Array], Array] = static()

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return jnp.vectorize(lambda *pair: checks.returned("a loss", self.function(*pair)))(estimate, truth)

    def check(self) -> Valid:
        if not callable(self.function):
            raise ValueError(f"function must be a function of (estimate, truth), got {self.function!r}")
        return True


class Squared(Loss):
    """``(estimate - truth)**2``, whose Bayes estimate is the mean."""

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return jnp.square(estimate - truth)

    def bayes_estimate(self, distribution: Distribution) -> Array:
        return distribution.mean()

    def expected_loss(self, distribution: Distribution, estimate: Array) -> Array:
        std = distribution.std()
        return jnp.where(std == jnp.inf, jnp.inf, std**2 + (estimate - distribution.mean()) ** 2)


class Pinball(Loss):
    """``p`` for each unit of underestimate and ``1 - p`` for each of overestimate. The estimate is the p-quantile."""

    p: Numbers

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return jnp.where(estimate > truth, self.p - 1, self.p) * (truth - estimate)

    def bayes_estimate(self, distribution: Distribution) -> Array:
        return distribution.quantile(self.p)

    def expected_loss(self, distribution: Distribution, estimate: Array) -> Array:
        return self.p * (distribution.mean() - estimate) + distribution.shortfall(estimate)

    def check(self) -> Valid:
        return checks.fraction("p", self.p)


class Absolute(Loss):
    """``abs(estimate - truth)``, whose Bayes estimate is the median."""

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return jnp.abs(estimate - truth)

    def bayes_estimate(self, distribution: Distribution) -> Array:
        return distribution.quantile(0.5)

    def expected_loss(self, distribution: Distribution, estimate: Array) -> Array:
        return 2 * Pinball(0.5).expected_loss(distribution, estimate)


class Linex(Loss):
    """``exp(a d) - a d - 1`` with ``d = estimate - truth``: for ``a > 0`` an overestimate costs more.

    The Bayes estimate is ``-log E exp(-a X) / a``, and ``inf`` where that mean diverges.
    """

    a: Numbers

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return _above_tangent(self.a * (estimate - truth))

    def bayes_estimate(self, distribution: Distribution) -> Array:
        return -distribution.log_mgf(-self.a) / self.a

    def expected_loss(self, distribution: Distribution, estimate: Array) -> Array:
        best = self.bayes_estimate(distribution)
        return jnp.where(jnp.isinf(best), jnp.inf, self(estimate, best) + self.a * (distribution.mean() - best))

    def check(self) -> Valid:
        return checks.non_zero("a", self.a)


class Entropy(Loss):
    """``r**q - q log r - 1`` with ``r = estimate / truth``. The Bayes estimate is ``(E X**-q)**(-1/q)``.

    Where that mean diverges the estimate is its limit: 0 for ``q > 0``, else ``inf``.
    """

    q: Numbers

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return _above_tangent(self.q * jnp.log(estimate / truth))

    def bayes_estimate(self, distribution: Distribution) -> Array:
        return jnp.exp(-distribution.log_moment(-self.q) / self.q)

    def expected_loss(self, distribution: Distribution, estimate: Array) -> Array:
        # Cumulants keep their relative precision near 0, so a tiny power gives the mean logarithm.
        tiny = jnp.asarray(1e-15, estimate.dtype)
        log_best, mean_log = -distribution.log_moment(-self.q) / self.q, -distribution.log_moment(-tiny) / tiny
        loss = _above_tangent(self.q * (jnp.log(estimate) - log_best)) + self.q * (mean_log - log_best)
        return jnp.where(jnp.isinf(log_best), jnp.inf, loss)

    def check(self) -> Valid:
        return checks.non_zero("q", self.q)


class SquaredLog(Loss):
    """``log(estimate / truth)**2``, whose Bayes estimate is the geometric mean ``exp(E log X)``."""

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return jnp.square(jnp.log(estimate) - jnp.log(truth))

    def bayes_estimate(self, distribution: Distribution) -> Array:
        return jnp.exp(distribution.expect(lambda log: log, of_log=True))

    def expected_loss(self, distribution: Distribution, estimate: Array) -> Array:
        return distribution.expect(lambda log: jnp.square(jnp.log(estimate) - log), of_log=True)


class Balanced(Loss):
    """``weight (estimate - mle)**2 + (1 - weight) (estimate - truth)**2``, after Zellner.

    The Bayes estimate is ``weight * mle + (1 - weight) * mean``, and NaN for a dataset with no MLE.

    Attributes:
        weight: From 0 to 1.
        mle: The maximum-likelihood estimate of the target. A posterior, a risk and a sweep fill in each dataset's.
    """

    weight: Numbers
    mle: OptionalNumbers = scalar(default=None)

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return self._mixed(jnp.square(estimate - self._mle()), jnp.square(estimate - truth))

    def bayes_estimate(self, distribution: Distribution) -> Array:
        return self._mixed(self._mle(), distribution.mean())

    def expected_loss(self, distribution: Distribution, estimate: Array) -> Array:
        return self._mixed(jnp.square(estimate - self._mle()), Squared().expected_loss(distribution, estimate))

    def check(self) -> Valid:
        return checks.probability("weight", self.weight)

    def _mle(self) -> Array:
        if self.mle is None:
            raise ValueError("here no data are at hand to give the MLE: pass it, as in Balanced(weight, mle=...)")
        return self.mle

    def _mixed(self, classical: Array, bayesian: Array) -> Array:
        """A part with no weight may be infinite, or no number."""
        share = lambda weight, part: weight * jnp.where((weight == 0) & ~jnp.isfinite(part), 0, part)
        return share(self.weight, classical) + share(1 - self.weight, bayesian)


def needs_mle(loss: object) -> bool:
    """Whether this is a loss that waits for a dataset's maximum-likelihood estimate."""
    return isinstance(loss, Balanced) and loss.mle is None


def with_mle(loss: Tree, find: Callable[[], Array | None]) -> Tree:
    """The same, with that estimate filled in if it is needed."""
    return cast(Any, loss).replace(mle=find()) if needs_mle(loss) else loss


def has_value_of(loss: Loss | None, *kinds: type[Loss]) -> bool:
    """Whether the loss is of one of these kinds, and no subclass has changed its value."""
    return any(isinstance(loss, kind) and type(loss).__call__ is kind.__call__ for kind in kinds)


def has_rule_of(loss: Loss | None, *kinds: type[Loss]) -> bool:
    """Whether the loss is of one of these kinds, and no subclass has changed its Bayes estimate."""
    return any(isinstance(loss, kind) and type(loss).bayes_estimate is kind.bayes_estimate for kind in kinds)


# The losses whose growth exact risk knows by formula. It measures that of any other.
OF_KNOWN_GROWTH = (Squared, Pinball, Absolute, Linex, Entropy)


def _above_tangent(x: Array) -> Array:
    """``exp(x) - x - 1``."""
    small = jnp.abs(x) < 1e-2
    series = x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720))))
    return jnp.where(small, series, jnp.where(x == jnp.inf, jnp.inf, jnp.expm1(x) - x))


def check_loss(loss: object, argument: str = "loss") -> Valid:
    """Where a loss is valid. Anything concrete that is not raises ``ValueError``."""
    if not isinstance(loss, Loss):
        kinds = "jaxcensor.losses, such as Linex(0.5) or Custom(function), or be an instance of your own Loss"
        raise ValueError(f"{argument} must come from {kinds}; got {loss!r}")
    return loss.check()
