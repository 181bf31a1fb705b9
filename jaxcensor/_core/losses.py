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
    """The posterior distribution of one target ``X`` for one dataset, as a loss sees it.

    The library passes one to ``Loss.bayes_estimate`` and ``Loss.expected_loss``; you never build one. It has no batch
    axes, so arguments and results are scalars. An expectation that diverges is infinite, and one that is not known to
    converge is NaN.
    """

    def mean(self) -> Array:
        """The posterior mean.

        Returns:
            ``E X``, a scalar.
        """

    def std(self) -> Array:
        """The posterior standard deviation.

        Returns:
            ``sqrt(Var X)``, a scalar.
        """

    def quantile(self, probability: ArrayLike) -> Array:
        """A posterior quantile.

        Args:
            probability: A scalar from 0 to 1.

        Returns:
            The scalar below which ``X`` lies with this probability.
        """

    def log_moment(self, power: Array) -> Array:
        """The logarithm of a moment of a positive target.

        Args:
            power: The order of the moment, a scalar of either sign. It need not be a whole number.

        Returns:
            ``log E X**power``, a scalar.
        """

    def log_mgf(self, amount: Array) -> Array:
        """The logarithm of the moment-generating function.

        Args:
            amount: Its argument, a scalar of either sign.

        Returns:
            ``log E exp(amount * X)``, a scalar.
        """

    def shortfall(self, x: Array) -> Array:
        """The expected amount by which the target falls short of a value. Losses with a corner are written with it.

        Args:
            x: The value, a scalar.

        Returns:
            ``E max(x - X, 0)``, a scalar.
        """

    def expect(self, function: Callable[[Array], Array], *, of_log: bool = False) -> Array:
        """The posterior mean of a function of the target.

        Args:
            function: A smooth JAX function from a scalar to a scalar.
            of_log: Whether to pass the function ``log X`` in place of ``X``, which avoids overflow and underflow.

        Returns:
            ``E function(X)``, or ``E function(log X)``, a scalar.

        Raises:
            ValueError: If the function does not return one real number.
        """


class Loss(Pytree, abc.ABC):
    """Base class of the loss functions: the cost of reporting an estimate when the target has a given true value.

    Call a loss as ``loss(estimate, truth)`` for its value. Where an estimator is asked for, a loss stands for its Bayes
    estimate.

    A subclass lists its arguments as fields and defines ``__call__``. If the loss is smooth, the other methods work
    numerically. Override ``bayes_estimate`` and ``expected_loss`` for a loss with a corner, or for speed.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A subclass that changes the loss must not inherit its base's formula for the expected loss.
        nearest = next(vars(kind) for kind in cls.__mro__ if {"__call__", "expected_loss"} & set(vars(kind)))
        if "expected_loss" not in nearest:
            cls.expected_loss = Loss.expected_loss  # type: ignore[method-assign]

    @abc.abstractmethod
    def __call__(self, estimate: Array, truth: Array) -> Array:
        """The value of the loss, elementwise.

        Args:
            estimate: The reported value of the target.
            truth: The true value of the target.

        Returns:
            The loss, in the shape to which the arguments and the numbers of the loss broadcast.
        """

    def bayes_estimate(self, distribution: Distribution) -> Array:
        """The estimate with the least posterior expected loss, for one dataset. ``Marginal.estimate`` calls this.

        Unless a subclass has a formula, a search starts at the best of seven posterior quantiles and ends at the
        nearest local minimum.

        Args:
            distribution: The posterior distribution of the target.

        Returns:
            The estimate, a scalar. The search gives NaN if it finds no minimum, or if the expected loss is not known to
            be finite.
        """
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
        """The posterior mean of the loss of an estimate, for one dataset. ``Marginal.expected_loss`` calls this.

        Args:
            distribution: The posterior distribution of the target.
            estimate: The reported value, a scalar. It need not be the Bayes estimate.

        Returns:
            ``E loss(estimate, X)`` over the posterior of the target ``X``, a scalar. It is ``inf`` if the mean
            diverges, and NaN if it is not known to converge.
        """
        return distribution.expect(lambda truth: self(estimate, truth))

    def check(self) -> Valid:
        """Check the arguments of the loss. Every analysis that takes a loss calls this.

        Returns:
            True, or a boolean array in the batch shape of the loss. It is false only where a traced value is invalid.

        Raises:
            ValueError: If a concrete argument is invalid.
        """
        return True


def _moved(start: Array, unit: Array, by_ratio: Array, distance: Array) -> Array:
    """The trial estimate at ``distance`` units from ``start``, on the log scale if ``by_ratio``."""
    return jnp.where(by_ratio, start * jnp.exp(jnp.where(by_ratio, unit * distance, 0)), start + unit * distance)


def _expected_slope(loss: Loss, distribution: Distribution, moved: Callable[[Array], Array], distance: Array) -> Array:
    """The derivative of the expected loss in the distance of the trial estimate."""
    return distribution.expect(lambda truth: jax.grad(lambda distance: loss(moved(distance), truth))(distance))


class Custom(Loss):
    """Any smooth loss, given as a function.

    Its Bayes estimate is found numerically. The estimate is NaN where the posterior expected loss has no minimum, or is
    not known to be finite.

    Args:
        function: A JAX function ``function(estimate, truth)`` from two scalars to a scalar, which is differentiable in
            the estimate.

    Raises:
        ValueError: When used, if ``function`` is not callable, or does not return one real number.

    Example:
        >>> import jaxcensor as jc
        >>> rate = jc.posterior(jc.Exponential(), jc.priors.Gamma(6, 2)).marginal("rate")
        >>> round(float(rate.estimate(jc.losses.Custom(lambda estimate, truth: (estimate / truth - 1) ** 2))), 9)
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
    """Squared-error loss, ``(estimate - truth)**2``. Its Bayes estimate is the posterior mean."""

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return jnp.square(estimate - truth)

    def bayes_estimate(self, distribution: Distribution) -> Array:
        return distribution.mean()

    def expected_loss(self, distribution: Distribution, estimate: Array) -> Array:
        std = distribution.std()
        return jnp.where(std == jnp.inf, jnp.inf, std**2 + (estimate - distribution.mean()) ** 2)


class Pinball(Loss):
    """Pinball, or quantile, loss. Its Bayes estimate is the posterior quantile at probability ``p``.

    An underestimate costs ``p * (truth - estimate)``, and an overestimate ``(1 - p) * (estimate - truth)``.

    Args:
        p: The cost of each unit of underestimate, strictly between 0 and 1.

    Raises:
        ValueError: When used, if ``p`` is not strictly between 0 and 1.
    """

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
    """Absolute-error loss, ``abs(estimate - truth)``. Its Bayes estimate is the posterior median."""

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return jnp.abs(estimate - truth)

    def bayes_estimate(self, distribution: Distribution) -> Array:
        return distribution.quantile(0.5)

    def expected_loss(self, distribution: Distribution, estimate: Array) -> Array:
        return 2 * Pinball(0.5).expected_loss(distribution, estimate)


class Linex(Loss):
    """Linear-exponential (LINEX) loss, ``exp(a * d) - a * d - 1`` with ``d = estimate - truth``.

    The loss grows exponentially on one side of the truth and linearly on the other. The Bayes estimate of a target
    ``X`` is ``-log(E exp(-a * X)) / a``. It is infinite where that expectation diverges, as it does for ``a < 0`` and a
    heavy-tailed target such as an exponential mean life under a gamma prior.

    Args:
        a: The asymmetry, in the inverse of the target's unit. With ``a > 0`` an overestimate costs more, and with
            ``a < 0`` an underestimate does. Near 0 the estimate approaches the posterior mean.

    Raises:
        ValueError: When used, if ``a`` is 0 or not finite.

    Example:
        The mean of this rate is 3. The estimate is lower, because an overestimate costs more.

        >>> import jaxcensor as jc
        >>> rate = jc.posterior(jc.Exponential(), jc.priors.Gamma(6, 2)).marginal("rate")
        >>> round(float(rate.estimate(jc.losses.Linex(0.5))), 4)
        2.6777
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
    """General entropy loss, ``r**q - q * log(r) - 1`` with ``r = estimate / truth``, for a positive target.

    The Bayes estimate of a target ``X`` is ``(E X**-q)**(-1 / q)``. Where that expectation diverges the estimate is its
    limit, which is 0 for ``q > 0`` and ``inf`` for ``q < 0``.

    Args:
        q: The asymmetry. With ``q > 0`` an overestimate by some factor costs more than an underestimate by the same
            factor. ``q = 1`` is Stein's loss, and ``q = -1`` gives the posterior mean.

    Raises:
        ValueError: When used, if ``q`` is 0 or not finite.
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
    """Squared-log-error loss, ``log(estimate / truth)**2``, for a positive target ``X``.

    Its Bayes estimate is the posterior geometric mean, ``exp(E log X)``.
    """

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return jnp.square(jnp.log(estimate) - jnp.log(truth))

    def bayes_estimate(self, distribution: Distribution) -> Array:
        return jnp.exp(distribution.expect(lambda log: log, of_log=True))

    def expected_loss(self, distribution: Distribution, estimate: Array) -> Array:
        return distribution.expect(lambda log: jnp.square(jnp.log(estimate) - log), of_log=True)


class Balanced(Loss):
    """Zellner's balanced loss, ``weight * (estimate - mle)**2 + (1 - weight) * (estimate - truth)**2``.

    It asks an estimate to be near the maximum-likelihood estimate (MLE) as well as the truth. The Bayes estimate is
    ``weight * mle + (1 - weight) * mean``, where ``mean`` is the posterior mean. It is NaN for a dataset with no MLE.

    Args:
        weight: The weight of the MLE, from 0 to 1.
        mle: The MLE of the target. If it is None, a posterior, a risk or a sweep fills in the MLE of each dataset.

    Raises:
        ValueError: When used, if ``weight`` is not from 0 to 1, or if ``mle`` is None and there are no data to give it.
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
        """The weighted sum of two terms. A term of weight 0 is left out, even if it is infinite or NaN."""
        share = lambda weight, part: weight * jnp.where((weight == 0) & ~jnp.isfinite(part), 0, part)
        return share(self.weight, classical) + share(1 - self.weight, bayesian)


def needs_mle(loss: object) -> bool:
    """Whether this is a ``Balanced`` loss whose maximum-likelihood estimate is still to be filled in."""
    return isinstance(loss, Balanced) and loss.mle is None


def with_mle(loss: Tree, find: Callable[[], Array | None]) -> Tree:
    """The loss, with the maximum-likelihood estimate from ``find()`` filled in if it needs one."""
    return cast(Any, loss).replace(mle=find()) if needs_mle(loss) else loss


def has_value_of(loss: Loss | None, *kinds: type[Loss]) -> bool:
    """Whether the loss is of one of these kinds, and no subclass has changed its value."""
    return any(isinstance(loss, kind) and type(loss).__call__ is kind.__call__ for kind in kinds)


def has_rule_of(loss: Loss | None, *kinds: type[Loss]) -> bool:
    """Whether the loss is of one of these kinds, and no subclass has changed its Bayes estimate."""
    return any(isinstance(loss, kind) and type(loss).bayes_estimate is kind.bayes_estimate for kind in kinds)


# The losses whose growth in the tails is known by formula. An exact risk measures the growth of any other loss.
OF_KNOWN_GROWTH = (Squared, Pinball, Absolute, Linex, Entropy)


def _above_tangent(x: Array) -> Array:
    """``exp(x) - x - 1``, without cancellation near 0."""
    small = jnp.abs(x) < 1e-2
    series = x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720))))
    return jnp.where(small, series, jnp.where(x == jnp.inf, jnp.inf, jnp.expm1(x) - x))


def check_loss(loss: object, argument: str = "loss") -> Valid:
    """``loss.check()``, after refusing anything that is not a ``Loss``."""
    if not isinstance(loss, Loss):
        kinds = "jaxcensor.losses, such as Linex(0.5) or Custom(function), or be an instance of your own Loss"
        raise ValueError(f"{argument} must come from {kinds}; got {loss!r}")
    return loss.check()
