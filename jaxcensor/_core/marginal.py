"""The posterior law of one target, for a whole batch."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.display import Facts, Printable, Printout, shape_of, written
from jaxcensor._core.losses import Absolute, Loss, Squared, check_loss, has_rule_of, with_mle
from jaxcensor._core.status import Status, flag, has_value, nan_where_failed, worst
from jaxcensor._core.target_distribution import Summary, TargetDistribution
from jaxcensor._core.targets import Cause, Lifetime, Target, without_cause
from jaxcensor._numerics.batch_map import Work, map_batch
from jaxcensor._numerics.batching import as_shape, batch_shape, for_each, is_few, split_key, trace_one
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.elementary import stop_gradient_unless
from jaxcensor._numerics.incomplete import logit
from jaxcensor._numerics.pytree import Numeric, Pytree, Vectors, as_leaf


class MarginalSource(Pytree, abc.ABC):
    """Anything that has marginals: an exact posterior, or the draws of a chain. These methods act on one element."""

    @abc.abstractmethod
    def distribution(self, target: Target) -> TargetDistribution:
        """The posterior of a target."""

    @abc.abstractmethod
    def status_of(self, target: Target | None) -> Array:
        """What can be told of the result before any integral."""

    @abc.abstractmethod
    def causes_of(self, target: Target) -> int | None:
        """The length of the cause axis of this target, if it has one."""

    def mle_of(self, target: Target) -> Array | None:
        """The maximum-likelihood estimate, for a source that holds the data."""
        return None

    def rules(self, target: Target | None) -> tuple[str, ...]:
        """The ways to a result that are tried in turn, for a source that has more than its quick rule and its own."""
        return ()

    def by(self, rule: str | None) -> MarginalSource:
        """The same source, which answers by one of its ``rules``."""
        return self

    def with_nodes(self, map_work: Callable[..., Any] = map_batch) -> MarginalSource:
        """The same source, with what its questions have in common done once by ``map_work``, if worth keeping."""
        return self

    def apply(
        self, target: Target, operation: Callable[..., Any], arguments: tuple[Any, ...], value: Any = None
    ) -> Any:
        """``operation(distribution, *arguments)`` for each cause, and NaN where the status leaves no result."""
        return self._apply(target, lambda *each: (operation(*each), None), arguments, value)[0]

    def attempt(
        self,
        target: Target,
        operation: Callable[..., Any],
        arguments: tuple[Any, ...],
        value: Any = None,
        rule: str | None = None,
    ) -> tuple[Any, Array | None]:
        """``apply`` by a rule or else the quick one, and whether that held; or with neither, ``apply`` and None."""

        def tried(distribution: TargetDistribution, *arguments: Any) -> tuple[Any, Array | None]:
            if (quick := distribution if rule else distribution.quickly()) is None:
                return operation(distribution, *arguments), None
            if isinstance(result := operation(quick, *arguments), Summary):
                return result, result.status != Status.NOT_CONVERGED.value
            return result, ~jnp.isnan(jnp.asarray(result)).any()

        result, held = MarginalSource._apply(self.by(rule), target, tried, arguments, value)
        return result, None if held is None else held.all()

    def _apply(
        self, target: Target, operation: Callable[..., Any], arguments: tuple[Any, ...], value: Any
    ) -> tuple[Any, Array | None]:
        if (causes := self.causes_of(target)) is not None:
            each = lambda own: self._apply(Cause(own[0], target), operation, arguments, own[1])
            return jax.lax.map(each, (jnp.arange(causes), value and value.values))
        status = self.status_of(target)
        source, target, arguments, value = stop_gradient_unless(has_value(status), (self, target, arguments, value))
        arguments = tuple(with_mle(argument, lambda: source.mle_of(target)) for argument in arguments)
        result, held = operation(source.distribution(target), *arguments, *([] if value is None else [value]))
        result = nan_where_failed(status, result)
        if isinstance(result, Summary):
            result = result.replace(status=worst(status, result.status))
        return result, None if held is None else held | ~has_value(status)


@functools.singledispatch
def as_source(source: Any) -> MarginalSource:
    """What answers for a marginal's ``source``. A public class registers its own, and so shows none of its methods."""
    return source


@functools.singledispatch
def describe_source(source: Any, target: Target) -> tuple[str, Facts]:
    """What a printed marginal calls its source, and the facts that it lists. The default suits the draws of chains."""
    draws = lambda: "{} chains of {} draws".format(*source.rows.shape[-3:-1])
    return "MCMC chains", {"target": lambda: written(target), "model": lambda: written(source.model), "draws": draws}


class Marginal(Pytree, Printable):
    """The posterior of one target. Get one from ``Posterior.marginal``.

    Results have the batch's shape, then an axis of causes if the target has one. Levels and losses broadcast with the
    batch; values of the target (for ``cdf``, ``sf``, ``log_prob``) broadcast with a result. A moment that diverges is
    ``inf``. A result that cannot be trusted is NaN, and ``status`` says why.
    """

    source: Pytree
    target: Target

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a result."""
        causes = as_source(self.source).causes_of(self.target)
        return batch_shape(self) + (() if causes is None else (causes,))

    @property
    def status(self) -> Array:
        """The ``Status`` of the mean, the variance and the 95% interval."""
        summary = self.summary((0.025, 0.975))
        variance, limits = summary.std**2, jnp.finfo(summary.std.dtype)
        overflow = flag((variance == jnp.inf) & (summary.std < jnp.inf), Status.OVERFLOW)
        return worst(summary.status, overflow, flag((variance < limits.tiny) & (summary.std > 0), Status.UNDERFLOW))

    def summary(self, probabilities: Numeric = ()) -> Summary:
        """``mean``, ``std``, ``quantiles`` and ``status`` from one integral. The last axis holds the probabilities."""
        checks.probability("probabilities", levels := as_leaf(probabilities))
        return self._quickly(_summary, Vectors(levels) if np.size(levels) else None)

    def mean(self) -> Array:
        """The mean."""
        return self.summary().mean

    def std(self) -> Array:
        """The standard deviation. It can be right where the variance overflows."""
        return self.summary().std

    def var(self) -> Array:
        """The variance."""
        std = self.std()
        variance = jnp.where(std < jnp.inf, std, 0) ** 2
        return jnp.where(std < jnp.inf, jnp.where(variance < jnp.inf, variance, jnp.nan), std)

    def mode(self) -> Array:
        """The mode of this target's own density."""
        return self._each(_mode)

    def median(self) -> Array:
        """The median."""
        return self.quantile(0.5)

    def quantile(self, probability: Numeric) -> Array:
        """The value below which the target lies with this probability, and so a one-sided bound."""
        checks.probability("probability", probability := as_leaf(probability))
        return self._quickly(_quantile, probability)

    def interval(self, level: Numeric = 0.95) -> tuple[Array, Array]:
        """The ends of the equal-tailed interval."""
        checks.fraction("level", level := as_leaf(level))
        return self._quickly(_interval, level)

    def hpd(self, level: Numeric = 0.95) -> tuple[Array, Array]:
        """The ends of the shortest interval. It is one interval even if the density has two peaks."""
        checks.fraction("level", level := as_leaf(level))
        return self._each(_shortest, level)

    def cdf(self, x: Numeric) -> Array:
        """``P(target <= x)``."""
        return jnp.exp(self._each(_log_tails, value=x)[0])

    def sf(self, x: Numeric) -> Array:
        """``P(target > x)``, to relative precision however small."""
        return jnp.exp(self._each(_log_tails, value=x)[1])

    def log_prob(self, x: Numeric) -> Array:
        """The log-density; under a discrete prior, the log of the mass."""
        return self._each(_log_prob, value=x)

    def estimate(self, loss: Loss | str = "mean") -> Array:
        """The Bayes estimate under a loss, or the ``"mean"``, ``"median"`` or ``"mode"``."""
        if isinstance(loss, str):
            return checks.choose("loss", loss, {"mean": self.mean, "median": self.median, "mode": self.mode})()
        check_loss(loss)
        return self.median() if has_rule_of(loss, Absolute) else self._each(_bayes, loss)

    def expected_loss(self, estimate: Numeric, loss: Loss = Squared()) -> Array:  # noqa: B008
        """The posterior mean of the loss of an estimate."""
        check_loss(loss)
        return self._each(_expected_loss, loss, value=estimate)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Exact draws, of shape ``shape + self.shape``. Causes are drawn each on its own: see ``Posterior.sample``."""
        shape = as_shape(shape)
        draws = self._each(_drawer(shape), value=split_key(key, self.shape))
        return jnp.moveaxis(draws, range(-len(shape), 0), range(len(shape)))

    def _printout(self) -> Printout:
        source, facts = describe_source(self.source, self.target)
        kind = "a prediction from " if isinstance(without_cause(self.target), Lifetime) else ""
        return Printout(
            f"Marginal of {kind}{source}",
            facts | {"shape": lambda: shape_of(self)},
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
        """``_each``, by the quick rule first where there is one. A few elements would not repay its compilation."""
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
    """A function of each element's distribution, for a question that no method of a marginal puts."""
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
