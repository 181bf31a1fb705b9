"""The posterior of a target of the system, for one element of a batch."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core import checks
from jaxcensor._core.gamma_and_beta import LogitBeta
from jaxcensor._core.point_sample import PointSample
from jaxcensor._core.status import Status, worst
from jaxcensor._core.target_distribution import Summary
from jaxcensor._core.targets import (
    Hazard,
    LifeQuantile,
    Lifetime,
    Named,
    Parameters,
    Reliability,
    Target,
    is_own_target,
)
from jaxcensor._models.exact_posterior import ExactPosterior
from jaxcensor._models.series import targets
from jaxcensor._models.series.far_points import FarPoints
from jaxcensor._models.series.model import Series
from jaxcensor._models.series.names import joined
from jaxcensor._models.series.points import Points, PointSet
from jaxcensor._models.series.system import ROUGH, System
from jaxcensor._numerics.batching import float_type
from jaxcensor._numerics.elementary import safe_log, softplus


def system_distribution(model: Series, target: Target, parts: list[ExactPosterior], points: Points) -> PointSample:
    """The posterior of a target that depends on all causes."""
    is_bounded = targets.is_incidence(target) or type(target) is Reliability
    values = jnp.where(points.is_sound(), _values(model, target, points), jnp.nan)
    far = Partial(_far_values, *jax.lax.stop_gradient((model, target, parts)))
    return PointSample.of_values(values, far, is_bounded=is_bounded, exact=_exact_moments(target, parts))


def _far_values(model: Series, target: Target, parts: list[ExactPosterior]) -> tuple[Array, Array]:
    return _values(model, target, points := FarPoints.of(parts)), points.log_chances()


def _values(model: Series, target: Target, points: PointSet) -> Array:
    if isinstance(target, Lifetime):
        return points.each(lambda system, hazard: _future_failure(target, system, hazard), _hazards(target, points))
    return points.each(lambda system: _value(model, target, system))


def _value(model: Series, target: Target, system: System) -> Array:
    dtype = float_type(system)
    if targets.is_incidence(target):
        return targets.incidence(model, target, system, ROUGH)
    match None if is_own_target(target) else target:
        case Reliability(t):
            return jnp.exp(system.log_survival_at(t))
        case Hazard(t):
            return system.hazard(t)
        case LifeQuantile(p):
            return jnp.exp(system.log_time_at(jnp.log1p(-p)))
        case Named(name):
            return system.life_moments(jnp.zeros((), dtype), ROUGH)[name]
    params: Parameters = joined(one.params() for one in system.components)
    return checks.returned("a target", target.value_at(model, params)).astype(dtype)


def _hazards(future: Lifetime, points: PointSet) -> Array:
    """The cumulative hazards at which the failure comes: the chance of failing by then is a beta variate."""
    if future.order is None:
        return jnp.exp(points.further(lambda log_odds: jnp.log(softplus(log_odds)))) / future.n
    return softplus(points.further(LogitBeta.of(future.order, future.n - future.order + 1).quantile))


def _future_failure(future: Lifetime, system: System, hazard: Array) -> Array:
    spent = 0 if future.after is None else system.log_survival_at(future.after)
    time = jnp.exp(system.log_time_at(spent - hazard))
    return time if future.after is None else jnp.maximum(time, future.after)


def has_exact_moments(target: Target) -> bool:
    """Whether a target is the system's reliability or hazard: a product or a sum of independent terms."""
    return type(target) in (Reliability, Hazard)


def _exact_moments(target: Any, parts: list[ExactPosterior]) -> Summary | None:
    if not has_exact_moments(target):
        return None
    each = jax.tree.map(lambda *x: jnp.stack(x), *(part.distribution(target).summary() for part in parts))
    means, stds = each.mean, each.std
    if isinstance(target, Hazard):
        mean, unit = means.sum(), jax.lax.stop_gradient(stds.max())
        is_usual = (unit > 0) & (unit < jnp.inf)
        shares = jnp.where(is_usual, stds, 1) / jnp.where(is_usual, unit, 1)
        std = jnp.where(is_usual, unit * jnp.sqrt((shares**2).sum()), unit)
    else:
        # The variance of a product is the product of the mean squares, less the square of the mean.
        log_ratios = safe_log(jnp.where(means > 0, stds, 0)) - jnp.log(jnp.where(means > 0, means, 1))
        mean, growth = means.prod(), softplus(2 * jnp.maximum(log_ratios, -1e30)).sum()
        std = jnp.exp(safe_log(means).sum() + (growth + safe_log(-jnp.expm1(-growth))) / 2) + 0 * stds.sum()
    # One cause's hazard or chance may be too small to hold, and matter nothing.
    statuses = jnp.where((each.status == Status.UNDERFLOW.value) & (mean > 0), 0, each.status)
    return Summary(mean, std, means[:0], worst(*statuses))
