"""What a target means under a series: one cause acting alone, each cause in turn, or the system."""

import contextlib
import functools
import operator
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.targets import (
    Cause,
    FixedCause,
    Incidence,
    Named,
    Parameters,
    RatePower,
    Target,
    TargetLike,
    as_target,
    b_life,
    is_own_target,
    without_cause,
)
from jaxcensor._models.model import Alone, Model, target_of
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.parameters import check_parameters
from jaxcensor._models.quadrature.parameter_plane import value_of
from jaxcensor._models.series.names import each_cause, naming_cause, of_cause, split_name
from jaxcensor._models.series.system import PRECISE, Gauss, System, system_of
from jaxcensor._numerics.batching import float_type, for_each
from jaxcensor._numerics.devices import is_traced

if TYPE_CHECKING:
    from jaxcensor._models.series.model import Series

MOMENTS = ("mean_life", "life_variance")
_SHARE, _USUAL = "cause_probability", ("rate", "shape", "scale")


def is_incidence(target: Target) -> bool:
    """Whether a target is the chance of failing from a cause while all causes act."""
    inner = without_cause(target)
    return (
        inner.name == _SHARE if isinstance(inner, Named) else isinstance(inner, Incidence) and not is_own_target(inner)
    )


def is_by_cause(model: "Series", target: Target) -> bool:
    """Whether a target has an axis of causes."""
    if isinstance(target, Named) and target.name not in MOMENTS:
        return target.name in (_SHARE, *_USUAL) or all(target.name in law.parameters for law in model.laws)
    return isinstance(target, RatePower) or (is_incidence(target) and not isinstance(target, Cause))


def is_of_system(model: "Series", target: Target) -> bool:
    """Whether a target depends on all causes together."""
    return is_incidence(target) or not (isinstance(target, Cause) or is_by_cause(model, target) or alone(model, target))


def names(model: "Series") -> list[str]:
    """The names of the targets of a series, but for its ``MOMENTS``."""
    each = [list(law.named_targets) for law in model.laws]
    shared = [x for x in each[0] if all(x in own for own in each) and is_by_cause(model, Named(x))]
    return [*shared, _SHARE, *(f"{name}_{j}" for j, own in enumerate(each) for name in own)]


def resolved(model: "Series", target: TargetLike) -> Target:
    """``target_of``. The number of a cause becomes part of the structure, as each cause has a law of its own."""
    if isinstance(target, str) and (life := b_life(target)):
        return life
    if not isinstance(target := as_target(target), Cause) or is_incidence(target):
        return target
    if np.ndim(target.j) or is_traced(target.j):
        return target.replace(target=_inner(model.laws[0], target.target))
    _check_number(model, target.j)
    return FixedCause(int(target.j), _inner(model.laws[int(target.j)], target.target))


def _inner(law: Model, target: Target) -> Target:
    return target_of(law, target.name) if isinstance(target, Named) else target


def alone(model: "Series", target: Target) -> Alone | None:
    """The one cause that a target depends on, if there is one. This is ``acting_alone`` for a series."""
    if isinstance(target, FixedCause) and not is_incidence(target):
        j, inner = target.j, target.target
    elif isinstance(target, Named) and (found := split_name(target.name, len(model.laws))):
        if is_by_cause(model, target):
            return None
        j, inner = found[1], target_of(model.laws[found[1]], found[0])
    else:
        return None
    return Alone(model.laws[j], inner, j, functools.partial(of_cause, j=j), lambda data: data.causes[j])


def _check_number(model: "Series", j: Any) -> Valid:
    is_cause = lambda j: (j >= 0) & (j < len(model.laws)) & (j % 1 == 0)
    return checks.require("j", j, is_cause, f"a cause from 0 to {len(model.laws) - 1}")


def check(model: "Series", target: Target) -> Valid:
    """``Model.check_target`` for a series."""
    if own := alone(model, target := resolved(model, target)):
        with naming_cause(own.j):
            return own.law.check_target(own.target)
    if is_incidence(target):
        return target.check() & (_check_number(model, target.j) if isinstance(target, Cause) else True)
    if isinstance(target, Cause):
        valid, each = _check_number(model, target.j) & target.check(), _checks_of_laws(model, target.target)
        has_it = lambda j: functools.reduce(operator.or_, ((j == k) & ok for k, ok in each.items()))
        return valid & checks.require("j", target.j, has_it, f"a cause whose law has the target {target.target!r}")
    if is_by_cause(model, target):
        return checks.all_of(each_cause(lambda law: law.check_target(target), model.laws))
    if isinstance(target, Named) and target.name not in MOMENTS:
        choices = ", ".join([*MOMENTS, *names(model)])
        raise ValueError(
            f"this model has no target {target!r}; choose from {choices}, Reliability, Incidence, Hazard, LifeQuantile "
            "or Cause(j, target)"
        )
    return target.check()


def _checks_of_laws(model: "Series", target: Target) -> dict[int, Valid]:
    """For each cause whose law has a target, where that is valid."""
    found = {}
    for j, law in enumerate(model.laws):
        with contextlib.suppress(ValueError):
            found[j] = law.check_target(target)
    return found or {0: model.laws[0].check_target(target)}


def evaluate(model: "Series", target: Target, params: Parameters) -> Array:
    """``Model.evaluate`` of a checked target. One cause's target reads no other's parameters, which may be NaN."""
    own = alone(model, target)
    for j in [own.j] if own else range(len(model.laws)):
        with naming_cause(j):
            _check_parameters(model.laws[j], of_cause(params, j))
    return for_each(_value, model, target, params)


def _check_parameters(law: Model, params: Parameters) -> Valid:
    """A cause with no failures has a maximum-likelihood rate of 0."""
    return checks.non_negative("rate", params["rate"]) if isinstance(law, OneRate) else check_parameters(law, params)


def named_value(model: "Series", name: str, params: Parameters) -> Array:
    """A target by its name."""
    return _value(model, Named(name), params)


def _value(model: "Series", target: Target, params: Parameters) -> Array:
    def of_one(j: int, inner: Target) -> Array:
        law, own = model.laws[j], of_cause(params, j)
        return jnp.where(_check_parameters(law, own) & inner.check(), value_of(law, inner, own), jnp.nan)

    if own := alone(model, target):
        return of_one(own.j, own.target)
    if not is_of_system(model, target):
        inner, nothing = without_cause(target), jnp.full((), jnp.nan, float_type(params))
        having = _checks_of_laws(model, inner)
        return chosen(
            model, target, jnp.stack([of_one(j, inner) if j in having else nothing for j in range(len(model.laws))])
        )
    valid = checks.all_of(_check_parameters(law, of_cause(params, j)) for j, law in enumerate(model.laws))
    if is_incidence(target):
        value = incidence(model, target, system_of(model.laws, params), PRECISE)
    else:
        value = target.value_at(model, params)
    return jnp.where(valid & target.check(), value, jnp.nan)


def incidence(model: "Series", target: Any, system: System, rule: Gauss) -> Array:
    """The value of a target that ``is_incidence``."""
    inner = without_cause(target)
    t = inner.t if isinstance(inner, Incidence) else jnp.inf
    return chosen(model, target, system.incidences(jnp.asarray(t, float_type(system)), rule))


def chosen(model: "Series", target: Target, values: Array) -> Array:
    """From a value for each cause, the one that a ``Cause`` target names; for any other target, all."""
    if not isinstance(target, Cause):
        return values
    return jnp.where(_check_number(model, target.j), values[jnp.asarray(target.j).astype(jnp.int32)], jnp.nan)
