"""Large samples at fixed parameters: the delta method, and the intervals and bands that follow from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.designs import Design, check_design
from jaxcensor._core.targets import Cause, Named, Reliability, Target
from jaxcensor._models import fisher
from jaxcensor._models.fisher import ParameterPoint
from jaxcensor._models.model import Model, acting_alone, check_model, checked_data, target_of
from jaxcensor._models.parameters import to_vector
from jaxcensor._models.posterior import Posterior
from jaxcensor._models.rate_model import RateModel, require_statistics
from jaxcensor._numerics.batching import for_each
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.pytree import Numeric, Vectors, as_leaf


@standard_promotion
def variance(model: Model, params: Any, design: Design, target: str | Target) -> Array:
    """``g' I^-1 g``, where ``g`` is the target's gradient and ``I`` the information of the whole design.

    It is the large-sample variance of the maximum-likelihood estimate, and of the Bayes estimates under any smooth
    prior. With ``Complete(1)`` it is the limit of ``n`` times the variance. Causes are the last axis.

    >>> import jaxcensor as jc
    >>> round(float(variance(jc.Exponential(), {"rate": 0.5}, jc.designs.Complete(10), "mean_life")), 9)
    0.4
    """
    point = ParameterPoint.of(model, params)
    check_design(design)
    return for_each(_variance, point, design, _checked(model, target))


@standard_promotion
def covariance(model: Model, params: Any, design: Design, targets: str | Target | Sequence[str | Target]) -> Array:
    """The large-sample covariance matrix of some targets, on the last two axes. A target has a row for each cause."""
    point = ParameterPoint.of(model, params)
    check_design(design)
    chosen = targets if isinstance(targets, list | tuple) else [targets]
    if not chosen:
        raise ValueError("targets must hold at least one target")
    return for_each(_covariance, point, design, tuple(_checked(model, target) for target in chosen))


@standard_promotion
def reliability_process(model: Model, params: Any, design: Design, times: Numeric) -> Array:
    """The covariance of the Gaussian process that the error of the reliability estimate tends to, at a list of times.

    The times are the last two axes, after the causes. With one rate for each cause the process has rank one:
    ``R'(s) R'(t) var(rate)`` (Friesl, "Bayes estimators in the exponential competing risks model", proposition 4.2).
    """
    point = ParameterPoint.of(model, params)
    check_design(design)
    checks.non_negative("times", times := as_leaf(times))
    if jnp.ndim(times) == 0:
        raise ValueError(f"times must be a list, got {times}")
    return for_each(_process, point, design, Vectors(times))


@standard_promotion
def interval(
    model: Model, data: Any, target: str | Target, level: Numeric = 0.95, *, log: bool = False
) -> tuple[Array, Array]:
    """The normal interval about the maximum-likelihood estimate, from the observed information.

    It is NaN where that estimate lies on a bound, as with no failures.

    Args:
        data: From ``model.summarize``.
        log: Build it for the log of the target, which keeps it positive and usually covers better.
    """
    check_model(model)
    checks.fraction("level", level := as_leaf(level))
    operation = _log_interval if log else _interval
    return for_each(operation, model, checked_data(model, data), _checked(model, target), level)


@standard_promotion
def band(posterior: Posterior, t: Numeric, level: Numeric = 0.95, *, kind: str = "constant") -> tuple[Array, Array]:
    """A band that holds the whole reliability curve at once. ``t`` broadcasts with the batch, and causes are last.

    Args:
        kind: With ``R`` the posterior mean and ``c = (mean / std)**2`` of the rate, ``"constant"`` is
            ``R +- z / (e sqrt(c))``, and holds over all times in large samples. ``"proportional"`` is the pointwise
            normal band, which does so over any bounded range. ``"credible"`` joins the curves at the ends of the
            rate's interval, and has exactly that interval's level.
    """
    if not isinstance(posterior, Posterior):
        raise ValueError(f"posterior must come from jaxcensor.posterior, got {type(posterior).__name__}")
    half_width = checks.choose("kind", kind, {"constant": _widest, "proportional": _pointwise, "credible": None})
    curve = posterior.marginal(Reliability(t))
    if half_width is None:
        return curve.interval(level)
    require_statistics(posterior.model)
    checks.fraction("level", level := as_leaf(level))
    rate, centre = posterior.marginal("rate").summary(), curve.mean()
    by_cause = lambda x: x if posterior.model.causes_of(Named("rate")) is None else jnp.asarray(x)[..., None]
    model, t, level = jax.tree.map(by_cause, (posterior.model, as_leaf(t), level))
    half = _z(jnp.asarray(level, centre.dtype)) * rate.std / rate.mean
    half = half * for_each(half_width, model, t, rate.mean, centre)
    return jnp.maximum(centre - half, 0), jnp.minimum(centre + half, 1)


def _checked(model: Model, target: Any) -> Target:
    model.check_target(target := target_of(model, target))
    return target


def _z(level: Array) -> Array:
    return -jax.scipy.special.ndtri(jnp.where((level > 0) & (level < 1), (1 - level) / 2, jnp.nan))


def _whitened(point: ParameterPoint, information: Array, values: Callable[[Any], Array]) -> Array:
    """The gradients of some values, on the last axis, in coordinates where the information is the identity."""
    slopes = jax.jacfwd(lambda x: values(point.params(x)))(point.x)
    unit, factor = fisher.unit_cholesky(information)
    columns = (slopes * unit).reshape(-1, len(unit)).T
    return jax.scipy.linalg.solve_triangular(factor, columns, lower=True).T.reshape(slopes.shape)


def _value(model: Model, target: Target, params: Any) -> Array:
    return model.evaluate(target, params) * jnp.where(model.check_target(target), 1, jnp.nan)


def _products(rows: Array) -> Array:
    return (rows[..., :, None, :] * rows[..., None, :, :]).sum(-1)


def _expected(point: ParameterPoint, design: Design) -> Array:
    fisher.require_identified(point.model, design)
    return fisher.expected_at(point, design)


def _variance(point: ParameterPoint, design: Design, target: Target) -> Array:
    return (_whitened(point, _expected(point, design), lambda p: _value(point.model, target, p)) ** 2).sum(-1)


def _covariance(point: ParameterPoint, design: Design, targets: tuple[Target, ...]) -> Array:
    values = lambda params: jnp.hstack([_value(point.model, target, params) for target in targets])
    return _products(_whitened(point, _expected(point, design), values))


def _process(point: ParameterPoint, design: Design, times: Vectors) -> Array:
    curve = lambda params: jax.vmap(lambda t: _value(point.model, Reliability(t), params), out_axes=-1)(times.values)
    return _products(_whitened(point, _expected(point, design), curve))


def _estimate_and_margin(model: Model, data: Any, mle: Any, target: Target, level: Array) -> tuple[Array, Array]:
    if own := acting_alone(model, target):
        # Another cause may have no estimate.
        return _estimate_and_margin(own.law, own.data_of(data), own.params_of(mle), own.target, level)
    point = ParameterPoint(model, to_vector(model, mle))
    value = lambda params: _value(model, target, params)
    rows = _whitened(point, fisher.observed_at(point, data), value)
    return value(point.params()), _z(level) * jnp.linalg.norm(rows, axis=-1)


def wald_interval(model: Model, data: Any, mle: Any, target: Target, level: Array) -> tuple[Array, Array]:
    """``interval`` for one dataset, whose maximum-likelihood parameters are known."""
    estimate, margin = _estimate_and_margin(model, data, mle, target, level)
    return estimate - margin, estimate + margin


def _interval(model: Model, data: Any, target: Target, level: Array) -> tuple[Array, Array]:
    return wald_interval(model, data, model.mle(data), target, level)


def _log_interval(model: Model, data: Any, target: Target, level: Array) -> tuple[Array, Array]:
    estimate, margin = _estimate_and_margin(model, data, model.mle(data), target, level)
    return estimate * jnp.exp(-margin / estimate), estimate * jnp.exp(margin / estimate)


def _widest(model: RateModel, t: Array, rate: Array, centre: Array) -> Array:
    """The most that the reliability moves with the log of the rate, at any time."""
    nu = jnp.ones_like(rate) * (1 if model.gamma_shape is None else model.gamma_shape)
    return jnp.exp(nu * jnp.log(nu) - nu - jax.lax.lgamma(nu))


def _pointwise(model: RateModel, t: Array, rate: Array, centre: Array) -> Array:
    """How much the reliability moves with the log of the rate, at one time."""
    target = Reliability(t) if model.causes_of(Named("rate")) is None else Cause(0, Reliability(t))
    u = jnp.log(rate)
    return -centre * jax.jvp(model.resolve_target(target)[1].log_value, (u,), (jnp.ones_like(u),))[1]
