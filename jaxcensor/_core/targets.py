"""What can be estimated. Each target is defined here, once, in terms of the lifetime law of a model."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._numerics.pytree import Numbers, OptionalNumbers, Pytree, scalar, static

if TYPE_CHECKING:
    from jaxcensor._models.model import Model

# A model's parameters by name.
Parameters = dict[str, Array]


class Target(Pytree):
    """Base class of the quantities to estimate, each of which is a function of a model's parameters.

    The arguments of a target broadcast with the batch. A built-in target with no argument is named by a string, such as
    ``"mean_life"``. A subclass lists its arguments as fields and defines ``value_at``.
    """

    def value_at(self, model: Model, params: Parameters) -> Array:
        """The value of the target at one set of parameters.

        This is the method that a subclass defines. It may build on the model's ``log_survival``, or on
        ``model.evaluate`` of other targets. To evaluate a target, call ``model.evaluate``, which also knows the targets
        that the model defines.

        Args:
            model: The model to which the parameters belong.
            params: The value of each parameter by name, with no batch axes.

        Returns:
            The value, a scalar.

        Raises:
            ValueError: If the target has no formula of its own. The model defines ``RatePower`` and ``Cause``, and a
                ``Lifetime`` is random even when the parameters are known.
        """
        raise ValueError(f"this model has no target {self!r}")

    def check(self) -> Valid:
        """Check the arguments of the target. Every analysis that takes a target calls this.

        Returns:
            True, or a boolean array in the batch shape of the target. It is false only where a traced value is invalid.

        Raises:
            ValueError: If a concrete argument is invalid.
        """
        return True


class Named(Target):
    """A target that was given as a string."""

    name: str = static()

    def __repr__(self) -> str:
        return repr(self.name)

    def value_at(self, model: Model, params: Parameters) -> Array:
        return jnp.asarray(model.named_targets[self.name](params))


class Function(Target):
    """A target that was given as a function of the dictionary of parameters."""

    function: Callable[[Parameters], Array] = static()

    def value_at(self, model: Model, params: Parameters) -> Array:
        return jnp.asarray(self.function(params))


class _AtTime(Target):
    t: Numbers

    def check(self) -> Valid:
        return checks.non_negative("t", self.t)


class Reliability(_AtTime):
    """The reliability, or survival function, ``P(T > t)``: the chance that a unit's lifetime ``T`` exceeds ``t``.

    Args:
        t: The time. An array gives a curve.

    Raises:
        ValueError: When used, if ``t`` is negative or not finite.

    Example:
        The posterior of the rate is ``Gamma(6, 2)``, so the mean of ``exp(-rate * t)`` is ``(2 / (2 + t))**6``.

        >>> import jaxcensor as jc
        >>> posterior = jc.posterior(jc.Exponential(), jc.priors.Gamma(6, 2))
        >>> round(float(posterior.marginal(jc.targets.Reliability(0.5)).mean()), 6)
        0.262144
    """

    t: Numbers

    def value_at(self, model: Model, params: Parameters) -> Array:
        return jnp.exp(log_survival_at(model, params, self.t))


class Hazard(_AtTime):
    """The hazard, ``f(t) / P(T > t)``: the rate of failure among the units that have survived to time ``t``.

    Here ``f`` is the density of the lifetime ``T``.

    Args:
        t: The time. An array gives a curve.

    Raises:
        ValueError: When used, if ``t`` is negative or not finite. A model with one rate refuses a ``t`` of 0 too.
    """

    t: Numbers

    def value_at(self, model: Model, params: Parameters) -> Array:
        return model.hazard(params, self.t)


class Incidence(_AtTime):
    """The cumulative incidence, ``P(T <= t)``: the chance that a unit has failed by time ``t``.

    With one cause of failure this is ``1 - Reliability(t)``. With several, it is for each cause the chance of failing
    from that cause by ``t`` while all causes act.

    Args:
        t: The time. An array gives a curve.

    Raises:
        ValueError: When used, if ``t`` is negative or not finite.
    """

    t: Numbers

    def value_at(self, model: Model, params: Parameters) -> Array:
        return -jnp.expm1(log_survival_at(model, params, self.t))


class LifeQuantile(Target):
    """A quantile of the lifetime: the time by which a fraction ``p`` of units has failed.

    Args:
        p: The fraction. The B10 life is ``p=0.1``, and the median life is ``p=0.5``.

    Raises:
        ValueError: When used, if ``p`` is not strictly between 0 and 1.
    """

    p: Numbers

    def check(self) -> Valid:
        return checks.fraction("p", self.p)

    def value_at(self, model: Model, params: Parameters) -> Array:
        return jnp.exp(model.log_time_at(params, jnp.log1p(-self.p)))


class RatePower(Target):
    """A power of the rate, ``rate**b``, for a model with sufficient statistics such as ``Exponential``.

    Args:
        b: The exponent, of either sign. With ``b=-1`` the target is the mean life of the exponential model.

    Raises:
        ValueError: When used, if ``b`` is 0 or not finite, or if the model does not have this target.
    """

    b: Numbers

    def check(self) -> Valid:
        return checks.non_zero("b", self.b)


class Lifetime(Target):
    """A future observation: the time of failure number ``order`` among ``n`` units.

    Its marginal is the posterior predictive distribution, which ``Posterior.predictive`` gives too. It is not a
    function of the parameters, so it has no true value against which to score an estimate.

    Args:
        n: The number of units.
        order: Which of their failures, from 1 to ``n``. None is the first.
        after: An age to which all ``n`` units are known to have survived, or None for new units. The time of the
            failure is still counted from age 0.

    Raises:
        ValueError: When used, if ``n`` is below 1, ``order`` is not from 1 to ``n``, ``after`` is negative, or any of
            them is not finite. A model with one rate and ``nu`` other than 1 refuses a positive ``after``.
    """

    n: Numbers = scalar(default=1)
    order: OptionalNumbers = scalar(default=None)
    after: OptionalNumbers = scalar(default=None)

    def check(self) -> Valid:
        n = checks.on_host(self.n)
        ok = checks.require("n", n, lambda x: (x >= 1) & (x < np.inf), "at least 1")
        if self.order is not None:
            ok = ok & checks.require("order", self.order, lambda x: (x >= 1) & (x <= n), "from 1 to n")
        return ok if self.after is None else ok & checks.non_negative("after", self.after)

    def value_at(self, model: Model, params: Parameters) -> Array:
        raise ValueError("a future lifetime has no one value at given parameters")


if TYPE_CHECKING:

    class _TargetField:
        """To a type checker, a field that takes any ``TargetLike`` and reads as a ``Target``."""

        def __get__(self, instance: object, owner: type) -> Target: ...

        def __set__(self, instance: object, value: TargetLike) -> None: ...


class Cause(Target):
    """A target of one cause of failure, under ``CompetingRisks`` or ``Series``.

    A target of the lifetime, such as ``Reliability``, is that of the cause acting alone. ``Incidence`` is the chance of
    failing from the cause while all causes act.

    Args:
        j: The number of the cause, counted from 0.
        target: The target of that cause, such as ``"rate"`` or ``Reliability(5)``.

    Raises:
        ValueError: If ``target`` is not a name, a ``Target`` or a function. When used, if the model has no cause ``j``,
            or the cause does not have this target.
    """

    j: Numbers
    if TYPE_CHECKING:
        target: _TargetField
    else:
        target: TargetLike

    def __post_init__(self) -> None:
        super().__post_init__()
        self.__dict__["target"] = as_target(self.target)

    def check(self) -> Valid:
        return self.target.check()


class FixedCause(Cause):
    """A ``Cause`` whose number is static, for a model whose causes have different laws."""

    j: int = static()  # type: ignore[assignment]
    if TYPE_CHECKING:
        target: _TargetField


TargetLike: TypeAlias = str | Target | Callable[[Parameters], Array]


def b_life(name: str) -> LifeQuantile | None:
    """The target of a name such as ``"b10"`` or ``"b0.1"``: the age by which that percentage has failed."""
    found = re.fullmatch(r"[bB](\d\d?(?:\.\d+)?)", name)
    return LifeQuantile(float(found[1] + "e-2")) if found and float(found[1]) else None


def as_target(target: TargetLike) -> Target:
    """A name, a function of the parameters or a target, as a target."""
    if isinstance(target, str):
        return Named(target)
    if callable(target) and not isinstance(target, Target | type):
        return Function(target)
    if not isinstance(target, Target):
        raise ValueError(
            f"target must be a name such as 'rate', a Target such as Reliability(5), or a function of the parameters; "
            f"got {target!r}"
        )
    if type(target).value_at is Target.value_at and not type(target).__module__.startswith("jaxcensor."):
        raise ValueError(f"the target {type(target).__name__} needs a method value_at(model, params)")
    return target


def without_cause(target: Target) -> Target:
    """The target itself, or what a ``Cause`` holds."""
    return target.target if isinstance(target, Cause) else target


def is_own_target(target: Target) -> bool:
    """Whether a user's ``value_at`` defines the target, so that no model has a closed form for it."""
    return isinstance(target, Function) or type(target).value_at.__module__ != __name__


def require_true_value(target: Target) -> None:
    """Refuse a target that is not a function of the parameters, and so has no true value."""
    if isinstance(without_cause(target), Lifetime):
        raise ValueError("a future lifetime has no true value to measure an estimate against")


def log_survival_at(model: Model, params: Parameters, t: Array) -> Array:
    """The log-survival at times that may be 0. It is NaN where the model's formula gives a chance above 1."""
    log = jnp.where(t == 0, 0, model.log_survival(params, jnp.where(t == 0, 1, t)))
    return log * jnp.where(log > jnp.finfo(log.dtype).eps ** 0.5, jnp.nan, 1)
