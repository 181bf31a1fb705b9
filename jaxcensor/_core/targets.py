"""What can be estimated. Each target is defined here, once, in terms of the lifetime law of a model."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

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
    """A quantity to estimate. Its arguments broadcast with the batch; targets without any are named by strings.

    A subclass lists its arguments as fields and gives ``value_at``.
    """

    def value_at(self, model: Model, params: Parameters) -> Array:
        """The target at one set of parameters. It may build on ``model.evaluate`` of other targets."""
        raise ValueError(f"this model has no target {self!r}")

    def check(self) -> Valid:
        """Where the arguments are valid. Concrete ones that are not raise ``ValueError``."""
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
    """The chance of surviving past time ``t``."""

    t: Numbers

    def value_at(self, model: Model, params: Parameters) -> Array:
        return jnp.exp(log_survival_at(model, params, self.t))


class Hazard(_AtTime):
    """The hazard at time ``t``."""

    t: Numbers

    def value_at(self, model: Model, params: Parameters) -> Array:
        return model.hazard(params, self.t)


class Incidence(_AtTime):
    """The chance of failing by time ``t``; under competing risks, of failing from a cause while all causes act."""

    t: Numbers

    def value_at(self, model: Model, params: Parameters) -> Array:
        return -jnp.expm1(log_survival_at(model, params, self.t))


class LifeQuantile(Target):
    """The time by which a fraction ``p`` of units has failed: B10 life is ``p=0.1``."""

    p: Numbers

    def check(self) -> Valid:
        return checks.fraction("p", self.p)

    def value_at(self, model: Model, params: Parameters) -> Array:
        return jnp.exp(model.log_time_at(params, jnp.log1p(-self.p)))


class RatePower(Target):
    """``rate**b``."""

    b: Numbers

    def check(self) -> Valid:
        return checks.non_zero("b", self.b)


class Lifetime(Target):
    """A future observation: the time of failure number ``order`` among ``n`` units, new or alive at ``after``.

    ``order`` of None is the first failure.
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


class Cause(Target):
    """One cause's ``target``, under competing risks. Causes count from 0."""

    j: Numbers
    target: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        self.__dict__["target"] = as_target(self.target)

    def check(self) -> Valid:
        return self.target.check()


class FixedCause(Cause):
    """A ``Cause`` whose number is part of the structure, for a model whose causes differ in kind."""

    j: int = static()  # type: ignore[assignment]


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
    """Refuse a target that is no function of the parameters."""
    if isinstance(without_cause(target), Lifetime):
        raise ValueError("a future lifetime has no true value to measure an estimate against")


def log_survival_at(model: Model, params: Parameters, t: Array) -> Array:
    """The log-survival at times that may be 0. It is NaN where the model's formula gives a chance above 1."""
    log = jnp.where(t == 0, 0, model.log_survival(params, jnp.where(t == 0, 1, t)))
    return log * jnp.where(log > jnp.finfo(log.dtype).eps ** 0.5, jnp.nan, 1)
