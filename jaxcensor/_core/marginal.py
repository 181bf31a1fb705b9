"""The posterior distribution of one target, for a whole batch."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.display import Printable, Printout, shape_of
from jaxcensor._core.losses import Absolute, Loss, Squared, check_loss, has_rule_of
from jaxcensor._core.marginal_source import as_source, describe_source
from jaxcensor._core.status import Status, flag, worst
from jaxcensor._core.target_distribution import Summary, TargetDistribution
from jaxcensor._core.targets import Lifetime, Target, without_cause
from jaxcensor._numerics.batch_map import Work, map_batch
from jaxcensor._numerics.batching import as_shape, batch_shape, for_each, is_few, split_key, trace_one
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.incomplete import logit
from jaxcensor._numerics.pytree import Numeric, Pytree, Vectors, as_leaf


class Marginal(Pytree, Printable):
    """The posterior distribution of one target, such as the rate or a reliability.

    Get one from ``Posterior.marginal``, ``Posterior.predictive``, the same methods of ``Chains``, or a ``Comparison``.
    It computes nothing until you call a method.

    A result has the shape of the batch, and then an axis of causes if the target has a value for each cause. Levels,
    probabilities and losses broadcast with the batch, before that axis is added. Values of the target, as ``cdf``,
    ``sf`` and ``log_prob`` take them, broadcast with a result.

    A moment that diverges is ``inf``. A result that cannot be trusted is NaN, and ``status`` says why.

    Attributes:
        source: What the distribution comes from: a posterior, the draws of chains, or the two sides of a comparison.
        target: The quantity whose distribution this is.

    Example:
        >>> import jaxcensor as jc
        >>> post = jc.posterior(jc.Exponential(), jc.priors.Gamma(2, 1400), jc.Stats(failures=2, exposure=1909))
        >>> life = post.marginal("mean_life")
        >>> round(float(life.quantile(0.1)), 1)  # a 90% lower bound
        495.3
    """

    source: Pytree
    target: Target

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a result, which is the batch's axes, and then any axis of causes."""
        causes = as_source(self.source).causes_of(self.target)
        return batch_shape(self) + (() if causes is None else (causes,))

    @property
    def status(self) -> Array:
        """The worst ``Status`` of the mean, the variance and the 95% interval, as integers of shape ``self.shape``."""
        summary = self.summary((0.025, 0.975))
        variance, limits = summary.std**2, jnp.finfo(summary.std.dtype)
        overflow = flag((variance == jnp.inf) & (summary.std < jnp.inf), Status.OVERFLOW)
        return worst(summary.status, overflow, flag((variance < limits.tiny) & (summary.std > 0), Status.UNDERFLOW))

    def summary(self, probabilities: Numeric = ()) -> Summary:
        """The mean, the standard deviation, some quantiles and their status, all from one integral.

        This is quicker than asking for each in turn.

        Args:
            probabilities: A list of the probabilities whose quantiles are wanted, each from 0 to 1.

        Returns:
            An object with ``mean``, ``std`` and ``status``, each of shape ``self.shape``, and ``quantiles``, which has
            one more axis, the last, for the probabilities.

        Raises:
            ValueError: If a probability is outside 0 to 1.
        """
        checks.probability("probabilities", levels := as_leaf(probabilities))
        return self._quickly(_summary, Vectors(levels) if np.size(levels) else None)

    def mean(self) -> Array:
        """The posterior mean, which is the Bayes estimate under squared error.

        Returns:
            An array of shape ``self.shape``; ``inf`` where the mean diverges.
        """
        return self.summary().mean

    def std(self) -> Array:
        """The posterior standard deviation. It can be finite where the variance is too large for a float.

        Returns:
            An array of shape ``self.shape``; ``inf`` where the variance diverges.
        """
        return self.summary().std

    def var(self) -> Array:
        """The posterior variance.

        Returns:
            An array of shape ``self.shape``; ``inf`` where the variance diverges, and NaN where it overflows.
        """
        std = self.std()
        variance = jnp.where(std < jnp.inf, std, 0) ** 2
        return jnp.where(std < jnp.inf, jnp.where(variance < jnp.inf, variance, jnp.nan), std)

    def mode(self) -> Array:
        """The peak of this target's own posterior density.

        A mode does not carry over to another target: the mode of ``1 / rate`` is not 1 over the mode of the rate.

        Returns:
            An array of shape ``self.shape``.
        """
        return self._each(_mode)

    def median(self) -> Array:
        """The posterior median, which is the Bayes estimate under absolute error.

        Returns:
            An array of shape ``self.shape``.
        """
        return self.quantile(0.5)

    def quantile(self, probability: Numeric) -> Array:
        """The value below which the target lies with a given probability.

        A quantile is a one-sided credible bound: ``quantile(0.1)`` is a 90% lower bound.

        Args:
            probability: From 0 to 1. It broadcasts with the batch.

        Returns:
            The quantiles. For a scalar probability they have the shape ``self.shape``.

        Raises:
            ValueError: If ``probability`` is outside 0 to 1.
        """
        checks.probability("probability", probability := as_leaf(probability))
        return self._quickly(_quantile, probability)

    def interval(self, level: Numeric = 0.95) -> tuple[Array, Array]:
        """The equal-tailed credible interval, which leaves ``(1 - level) / 2`` of the probability on each side.

        Args:
            level: The posterior probability of the interval, such as 0.95. It broadcasts with the batch.

        Returns:
            The pair ``(lower, upper)``. For a scalar level each has the shape ``self.shape``.

        Raises:
            ValueError: If ``level`` is not strictly between 0 and 1.
        """
        checks.fraction("level", level := as_leaf(level))
        return self._quickly(_interval, level)

    def hpd(self, level: Numeric = 0.95) -> tuple[Array, Array]:
        """The shortest credible interval, known as the highest posterior density (HPD) interval.

        The result is a single interval even if the density has two peaks.

        Args:
            level: The posterior probability of the interval, such as 0.95. It broadcasts with the batch.

        Returns:
            The pair ``(lower, upper)``. For a scalar level each has the shape ``self.shape``.

        Raises:
            ValueError: If ``level`` is not strictly between 0 and 1.
        """
        checks.fraction("level", level := as_leaf(level))
        return self._each(_shortest, level)

    def cdf(self, x: Numeric) -> Array:
        """The posterior distribution function, ``P(target <= x)``.

        Args:
            x: Values of the target. They broadcast with ``self.shape``.

        Returns:
            Probabilities, with the broadcast shape of ``x`` and ``self.shape``.
        """
        return jnp.exp(self._each(_log_tails, value=x)[0])

    def sf(self, x: Numeric) -> Array:
        """The posterior survival function, ``P(target > x)``. Unlike ``1 - cdf(x)``, it keeps its digits when tiny.

        Args:
            x: Values of the target. They broadcast with ``self.shape``.

        Returns:
            Probabilities, with the broadcast shape of ``x`` and ``self.shape``.
        """
        return jnp.exp(self._each(_log_tails, value=x)[1])

    def log_prob(self, x: Numeric) -> Array:
        """The log of the posterior density; under a discrete prior, the log of the probability mass.

        Args:
            x: Values of the target. They broadcast with ``self.shape``.

        Returns:
            The logarithms, with the broadcast shape of ``x`` and ``self.shape``.
        """
        return self._each(_log_prob, value=x)

    def estimate(self, loss: Loss | str = "mean") -> Array:
        """The Bayes estimate under a loss: the value that has the least posterior expected loss.

        Args:
            loss: One of ``jaxcensor.losses`` or a ``Loss`` of your own, whose arguments broadcast with the batch; or
                ``"mean"``, ``"median"`` or ``"mode"``.

        Returns:
            The estimates. For a loss with scalar arguments they have the shape ``self.shape``.

        Raises:
            ValueError: If ``loss`` is neither a ``Loss`` nor one of those names, or its arguments are invalid.
        """
        if isinstance(loss, str):
            return checks.choose("loss", loss, {"mean": self.mean, "median": self.median, "mode": self.mode})()
        check_loss(loss)
        return self.median() if has_rule_of(loss, Absolute) else self._each(_bayes, loss)

    def expected_loss(self, estimate: Numeric, loss: Loss = Squared()) -> Array:  # noqa: B008
        """The posterior expected loss of an estimate, also called its posterior risk.

        Args:
            estimate: Any estimates of the target. They broadcast with ``self.shape``.
            loss: One of ``jaxcensor.losses`` or a ``Loss`` of your own. Its arguments broadcast with the batch.

        Returns:
            The expected losses, with the broadcast shape of the estimates, the loss and ``self.shape``.

        Raises:
            ValueError: If ``loss`` is not a ``Loss``, or its arguments are invalid.
        """
        check_loss(loss)
        return self._each(_expected_loss, loss, value=estimate)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Random draws of the target. Those from an exact posterior are independent, and need no Markov chain.

        Each cause is drawn on its own, so the draws lose any dependence between causes. ``Posterior.sample`` keeps it.

        Args:
            key: A JAX random key.
            shape: How many draws to take for each element of the batch, as an array shape.

        Returns:
            An array of shape ``shape + self.shape``.
        """
        shape = as_shape(shape)
        draws = self._each(_drawer(shape), value=split_key(key, self.shape))
        return jnp.moveaxis(draws, range(-len(shape), 0), range(len(shape)))

    def _printout(self) -> Printout:
        source, facts = describe_source(self.source, self.target)
        kind = "a prediction from " if isinstance(without_cause(self.target), Lifetime) else ""
        return Printout(
            f"Marginal of {kind}{source}",
            facts | {"batch": lambda: shape_of(self)},
            closing="Ask for .mean(), .std(), .interval(), .quantile(p), .cdf(x), .estimate(loss) or .status.",
        )

    @standard_promotion
    def _each(
        self,
        operation: Callable[..., Any],
        *arguments: Any,
        value: Any = None,
        map_work: Callable[..., Any] = map_batch,
    ) -> Any:
        """``operation(distribution, *arguments, value)`` for each element and cause. Only ``value`` is by cause."""
        if value is not None:
            value = as_leaf(value)
            if (causes := as_source(self.source).causes_of(self.target)) is not None:
                value = Vectors(jnp.broadcast_to(value, np.broadcast_shapes(np.shape(value), (causes,))))
        source = as_source(self.source).with_nodes(map_work)
        if rules := source.rules(self.target):
            work = Work.of(_apply, _attempt, rules, operation=operation)
            return map_work(work, (Marginal(source, self.target), arguments, value))
        return for_each(_of_one(operation), self, arguments, value)

    @standard_promotion
    def _quickly(self, operation: Callable[..., Any], *arguments: Any) -> Any:
        """``_each``, trying any quick rule first. A small batch skips that rule, to save its compilation."""
        if (
            as_source(self.source).rules(self.target)
            or is_few((self, arguments))
            or trace_one(_with_quick_rule, self) is None
        ):
            return self._each(operation, *arguments)
        return map_batch(Work.of(_apply, _attempt, operation=operation), (self, arguments, None))


def ask(
    marginal: Marginal, operation: Callable[..., Any], *arguments: Any, map_work: Callable[..., Any] = map_batch
) -> Any:
    """Apply a function to each element's distribution, for a result that no method of ``Marginal`` gives."""
    return marginal._each(operation, *arguments, map_work=map_work)  # noqa: SLF001


def _with_quick_rule(marginal: Marginal) -> Array | None:
    return as_source(marginal.source).attempt(marginal.target, lambda _: jnp.zeros(()), ())[1]


def _apply(
    marginal: Marginal,
    arguments: tuple[Any, ...],
    value: Any,
    *,
    operation: Callable[..., Any],
    rule: str | None = None,
) -> Any:
    return as_source(marginal.source).by(rule).apply(marginal.target, operation, arguments, value)


def _attempt(
    marginal: Marginal,
    arguments: tuple[Any, ...],
    value: Any,
    *,
    operation: Callable[..., Any],
    rule: str | None = None,
) -> Any:
    return as_source(marginal.source).attempt(marginal.target, operation, arguments, value, rule)


@functools.cache
def _of_one(operation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *each: _apply(*each, operation=operation)


def equal_tails(level: Array) -> Array:
    """The log-odds of the ends of an equal-tailed interval; NaN for a level outside (0, 1)."""
    half = 2 * jnp.arctanh(jnp.where((level > 0) & (level < 1), level, jnp.nan))
    return jnp.stack([-half, half])


def _summary(distribution: TargetDistribution, levels: Vectors | None) -> Summary:
    return distribution.summary(None if levels is None else logit(levels.values))


def _mode(distribution: TargetDistribution) -> Array:
    return distribution.mode()


def _quantile(distribution: TargetDistribution, probability: Array) -> Array:
    return jnp.where(jnp.isnan(logit(probability)), jnp.nan, distribution.quantile(probability))


def _interval(distribution: TargetDistribution, level: Array) -> tuple[Array, ...]:
    return tuple(distribution.quantiles_at(equal_tails(level)))


def _shortest(distribution: TargetDistribution, level: Array) -> tuple[Array, ...]:
    return tuple(jnp.where((level > 0) & (level < 1), distribution.shortest(level), jnp.nan))


def _log_tails(distribution: TargetDistribution, x: Array) -> tuple[Array, ...]:
    return tuple(distribution.log_tails(x))


def _log_prob(distribution: TargetDistribution, x: Array) -> Array:
    return distribution.log_prob(x)


def _bayes(distribution: TargetDistribution, loss: Loss) -> Array:
    return jnp.where(loss.check(), checks.returned("bayes_estimate", loss.bayes_estimate(distribution)), jnp.nan)


def _expected_loss(distribution: TargetDistribution, loss: Loss, estimate: Array) -> Array:
    return jnp.where(
        loss.check(), checks.returned("expected_loss", loss.expected_loss(distribution, estimate)), jnp.nan
    )


@functools.cache
def _drawer(shape: tuple[int, ...]) -> Callable[[TargetDistribution, Array], Array]:
    return lambda distribution, key: distribution.draw(key, shape)
