"""Estimators, and the posterior summaries of one dataset that they use. Risks and sweeps share both."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcensor._analyses.normal_limits import wald_interval
from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data, Stats
from jaxcensor._core.losses import (
    OF_KNOWN_GROWTH,
    Absolute,
    Balanced,
    Distribution,
    Loss,
    Squared,
    has_rule_of,
    needs_mle,
    with_mle,
)
from jaxcensor._core.marginal import equal_tails
from jaxcensor._core.status import Status, has_value, nan_where_failed
from jaxcensor._core.target_distribution import Summary, TargetDistribution
from jaxcensor._core.targets import Cause, Named, Parameters, Target, without_cause
from jaxcensor._models.exact_posterior import ExactPosterior
from jaxcensor._models.model import Model
from jaxcensor._numerics.batching import float_type
from jaxcensor._numerics.pytree import Pytree, as_leaf, static

# A name such as "mean", a loss for its Bayes rule, or a JAX function of one dataset.
EstimatorLike: TypeAlias = str | Loss | Callable[..., ArrayLike]


class Inference:
    """One dataset and the posterior of one target. Each integral is traced once, however many estimators need it.

    Args:
        posterior: An ``ExactPosterior`` or the draws of chains; None if no estimator uses a prior.
        with_mean: Named arrays of log-odds, whose quantiles are to come from the same integral as the mean.
        quick: Whether that integral uses the quick rule, which may miss its tolerance.
        fitted: A function that gives the maximum-likelihood parameters, so that several targets can share one fit.

    Attributes:
        held: Whether the quick rule met its tolerance; None until that rule has been used.
    """

    def __init__(
        self,
        model: Model,
        posterior: Any,
        data: Data,
        target: Target,
        with_mean: Mapping[str, Array] | None = None,
        quick: bool = False,
        fitted: Callable[[], Parameters] | None = None,
    ) -> None:
        self.model, self.posterior, self.data, self.target = model, posterior, data, target
        self.fitted = fitted or functools.cache(lambda: model.mle(data))
        self._with_mean, self._quick = with_mean or {}, quick
        self._found: dict[object, Array] = {}
        self.held: Array | None = None

    def once(self, key: object, compute: Callable[[], Array]) -> Array:
        """``compute()``, remembered under the key."""
        if key not in self._found:
            self._found[key] = compute()
        return self._found[key]

    def mle(self, needs_failure: bool = False) -> Array:
        """The target at the shared maximum-likelihood fit, which needs no posterior.

        With ``needs_failure`` it is NaN for statistics with no failure.
        """
        estimate = self.model.evaluate(self.target, self.fitted())
        if needs_failure and isinstance(self.data, Stats):
            return jnp.where(self.data.failures.sum() > 0, estimate, jnp.nan)
        return estimate

    @functools.cached_property
    def joint(self) -> Any:
        """The posterior of the parameters."""
        return self.posterior.joint()

    @functools.cached_property
    def distribution(self) -> TargetDistribution:
        """The posterior of the target."""
        if isinstance(self.posterior, ExactPosterior):
            return self.joint.distribution(self.model, self.target)
        return self.posterior.distribution(self.target)

    @functools.cached_property
    def summary(self) -> Summary:
        """The target's posterior mean and standard deviation, and the quantiles named in ``with_mean``."""
        log_odds = jnp.concatenate([*self._with_mean.values()]) if self._with_mean else None
        if not self._quick or (quick := self.distribution.quickly()) is None:
            return self.distribution.summary(log_odds)
        summary = quick.summary(log_odds)
        self.held = (summary.status != Status.NOT_CONVERGED.value) | ~has_value(self.status)
        return summary

    @functools.cached_property
    def status(self) -> Array:
        """The status that is known before any integral, which says whether there is a posterior."""
        return self.posterior.status_of(self.target)

    def quantiles(self, name: str, log_odds: Array) -> Array:
        """The quantiles at these log-odds, from the mean's integral if ``with_mean`` has this name."""
        if name not in self._with_mean:
            return self.once(name, lambda: self.distribution.quantiles_at(log_odds))
        start = sum(map(len, list(self._with_mean.values())[: list(self._with_mean).index(name)]))
        return self.summary.quantiles[start : start + len(log_odds)]

    def interval(self, kind: str, level: Array) -> Array:
        """The two ends of the ``"equal_tailed"``, the ``"hpd"`` or the ``"wald"`` interval."""
        if kind == "wald":
            return jnp.stack(wald_interval(self.model, self.data, self.fitted(), self.target, level))
        if kind == "hpd":
            return self.once(kind, lambda: self.distribution.shortest(level))
        return self.quantiles(kind, equal_tails(level))


class _MeanOnly(NamedTuple):
    """The distribution given to a loss that needs only the mean, so that the loss reuses the shared integral."""

    inference: Inference

    def mean(self) -> Array:
        return self.inference.summary.mean


class Estimator(Pytree):
    """An estimator: the Bayes estimate under the loss ``rule``, or else what ``method`` names.

    Attributes:
        method: ``"mode"``, ``"joint_mode"``, ``"mle"`` or a user's function; None if there is a rule.
        needs_failure: Whether statistics with no failure have no MLE, as in a sweep. A risk takes that MLE as a rate
            of 0.
    """

    rule: Loss | None
    method: str | Callable[..., Any] | None = static(default=None)
    needs_failure: bool = static(default=False)

    @staticmethod
    def of(estimator: object, *, needs_failure: bool = False) -> "Estimator":
        """From a name, a loss or a function ``f(stats)`` or ``f(stats, target)``."""
        if isinstance(estimator, Loss):
            estimator.check()
            return Estimator(estimator, None, needs_failure and needs_mle(estimator))
        if callable(estimator) and not isinstance(estimator, type):
            return Estimator(None, estimator)
        rules = {"mean": Squared(), "median": Absolute(), "mode": None, "joint_mode": None, "mle": None}
        rule = checks.choose("estimator", estimator, rules)
        return Estimator(rule, None if rule else str(estimator), needs_failure)

    @property
    def uses_prior(self) -> bool:
        """Whether the estimate comes from the posterior."""
        return self.method in (None, "mode", "joint_mode")

    @property
    def reads_mean(self) -> bool:
        """Whether the estimate needs only the mean of the posterior."""
        return has_rule_of(self.rule, Squared, Balanced)

    @property
    def follows_tails(self) -> bool:
        """Whether the posterior's tails give the estimate's growth. For a user's code, the growth is measured."""
        return self.uses_prior and (self.rule is None or has_rule_of(self.rule, *OF_KNOWN_GROWTH))

    @property
    def by_marginal(self) -> bool:
        """Whether the estimate is unchanged when all causes but the target's are merged into one."""
        return self.method in (None, "mode", "mle")

    def check(self) -> Valid:
        """Where the loss's arguments are valid."""
        return True if self.rule is None else self.rule.check()

    def __call__(self, inference: Inference) -> Array:
        return inference.once(self.method or id(self.rule), lambda: self._compute(inference))

    def where_defined(self, inference: Inference) -> Array:
        """The estimate, or NaN if it needs a posterior and there is none."""
        return nan_where_failed(inference.status, self(inference)) if self.uses_prior else self(inference)

    def _compute(self, inference: Inference) -> Array:
        if has_rule_of(self.rule, Absolute):
            return inference.quantiles("median", jnp.zeros(1, float_type(inference.data)))[0]
        rule = with_mle(self.rule, lambda: inference.mle(self.needs_failure))
        if rule is not None and self.reads_mean:
            return rule.bayes_estimate(cast(Distribution, _MeanOnly(inference)))
        if rule is not None:
            return checks.returned("bayes_estimate", rule.bayes_estimate(inference.distribution))
        if callable(self.method):
            return _call(self.method, inference)
        if self.method == "mode":
            return inference.distribution.mode()
        if self.method == "mle":
            return inference.mle(self.needs_failure)
        return inference.model.evaluate(inference.target, inference.joint.mode())


def _call(function: Callable[..., Any], inference: Inference) -> Array:
    """A user's estimate. A function of two arguments also gets the target; a result by cause is indexed."""
    parameters = inspect.signature(function).parameters.values()
    needed = [p for p in parameters if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    data, target, inner = inference.data, inference.target, without_cause(inference.target)
    arguments = (data, inner.name if isinstance(inner, Named) else inner) if len(needed) > 1 else (data,)
    try:
        value = function(*arguments)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ValueError("an estimator must be a JAX function: use jax.numpy, and jnp.where in place of if") from error
    if isinstance(target, Cause) and np.shape(as_leaf(value)) == (inference.model.causes_of(Named("rate")),):
        value = jnp.asarray(value)[jnp.asarray(target.j).astype(jnp.int32)]
    return checks.returned("an estimator", value).astype(float_type(data))
