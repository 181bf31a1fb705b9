"""Large samples at fixed parameters: the delta method, and the intervals and bands that follow from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.data import Data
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
def variance(model: Model, params: Mapping[str, Numeric], design: Design, target: str | Target) -> Array:
    """The large-sample variance of the estimate of a target, by the delta method.

    It is ``g' I^-1 g``, where ``g`` is the target's gradient in the parameters and ``I`` the expected information of
    the whole design. It holds for the maximum-likelihood estimate, and for the Bayes estimates under any smooth prior.

    Args:
        model: The lifetime model.
        params: The true value of each of ``model.parameters``, by name.
        design: The test. With ``Complete(1)`` the result is the limit of ``n`` times the variance.
        target: What is estimated: a name, or one of ``jaxcensor.targets``.

    Returns:
        The variance, with the broadcast batch shape of the arguments and then an axis of causes if the target has one.

    Raises:
        ValueError: If a concrete argument is invalid, the expected information has no exact form for this model and
            design, or the design has fewer inspections than the model has parameters.

    Example:
        >>> import jaxcensor as jc
        >>> variance = jc.asymptotics.variance(jc.Exponential(), {"rate": 0.5}, jc.designs.Complete(10), "mean_life")
        >>> round(float(variance), 9)
        0.4
    """
    point = ParameterPoint.of(model, params)
    check_design(design)
    return for_each(_variance, point, design, _checked(model, target))


@standard_promotion
def covariance(
    model: Model, params: Mapping[str, Numeric], design: Design, targets: str | Target | Sequence[str | Target]
) -> Array:
    """The large-sample covariance matrix of the estimates of several targets, by the delta method.

    It is ``G I^-1 G'``, where the rows of ``G`` are the targets' gradients in the parameters and ``I`` is the expected
    information of the whole design.

    Args:
        model: The lifetime model.
        params: The true value of each of ``model.parameters``, by name.
        design: The test.
        targets: A target or a list of them. A target with a value for each cause takes a row for each cause.

    Returns:
        The matrix, of shape ``(*batch, rows, rows)``, with its rows in the order of ``targets``.

    Raises:
        ValueError: If ``targets`` is empty, or for any reason that ``variance`` would.
    """
    point = ParameterPoint.of(model, params)
    check_design(design)
    chosen = targets if isinstance(targets, list | tuple) else [targets]
    if not chosen:
        raise ValueError("targets must hold at least one target")
    return for_each(_covariance, point, design, tuple(_checked(model, target) for target in chosen))


@standard_promotion
def reliability_process(model: Model, params: Mapping[str, Numeric], design: Design, times: Numeric) -> Array:
    """The large-sample covariance of the estimated reliability curve, between each two of some times.

    The error of the estimated curve tends to a Gaussian process, and this is its covariance function. With one rate for
    each cause the process has rank one. The covariance is then ``R'(s) R'(t) var(rate)``, where ``R'`` is the
    derivative of the reliability in the rate (Friesl, "Bayes estimators in the exponential competing risks model",
    Proposition 4.2).

    Args:
        model: The lifetime model.
        params: The true value of each of ``model.parameters``, by name.
        design: The test.
        times: The times, which are not negative, on the last axis.

    Returns:
        The matrix, of shape ``(*batch, times, times)``, or ``(*batch, causes, times, times)`` where each cause has a
        reliability of its own.

    Raises:
        ValueError: If ``times`` is a single number or holds a negative time, or for any reason that ``variance`` would.
    """
    point = ParameterPoint.of(model, params)
    check_design(design)
    checks.non_negative("times", times := as_leaf(times))
    if jnp.ndim(times) == 0:
        raise ValueError(f"times must be a list, got {times}")
    return for_each(_process, point, design, Vectors(times))


@standard_promotion
def interval(
    model: Model, data: Data, target: str | Target, level: Numeric = 0.95, *, log: bool = False
) -> tuple[Array, Array]:
    """The Wald confidence interval of a target: ``estimate +- z * standard error``.

    The estimate is that of maximum likelihood. Its standard error comes from the observed information by the delta
    method, and ``z`` is the normal quantile at ``(1 + level) / 2``.

    Args:
        model: The lifetime model.
        data: The data, as ``model.summarize`` gives them.
        target: What is estimated: a name, or one of ``jaxcensor.targets``.
        level: The confidence level, between 0 and 1.
        log: Whether to build the interval for the log of the target. It then stays positive, and usually covers better.

    Returns:
        The lower and the upper end, each with the batch shape and then an axis of causes if the target has one. They
        are NaN where the estimate lies on a bound of the parameters, as it does with no failures.

    Raises:
        ValueError: If the data do not suit the model, or a concrete target or level is invalid.
    """
    check_model(model)
    checks.fraction("level", level := as_leaf(level))
    operation = _log_interval if log else _interval
    return for_each(operation, model, checked_data(model, data), _checked(model, target), level)


@standard_promotion
def band(posterior: Posterior, t: Numeric, level: Numeric = 0.95, *, kind: str = "constant") -> tuple[Array, Array]:
    """A simultaneous band for the reliability curve: one that contains the curve at all times at once.

    Let ``R`` be the posterior mean of the reliability, ``c = (mean / std)**2`` of the rate's posterior, and ``z`` the
    normal quantile at ``(1 + level) / 2``. There are three kinds of band:

    - ``"constant"`` is ``R +- z / (e sqrt(c))``, where a gamma shape ``nu`` puts ``nu**nu exp(-nu) / Gamma(nu)`` in
      place of ``1 / e``. In large samples it holds over all times.
    - ``"proportional"`` is the pointwise normal band. In large samples it holds over any bounded range of times.
    - ``"credible"`` joins the curves at the two ends of the rate's credible interval, and has exactly its level.

    Args:
        posterior: From ``jaxcensor.posterior``. The first two kinds need a built-in rate model. ``"credible"`` also
            takes any other model with one parameter.
        t: The times at which to give the band. They broadcast with the posterior's batch shape.
        level: The level of the band, between 0 and 1.
        kind: ``"constant"``, ``"proportional"`` or ``"credible"``.

    Returns:
        The lower and the upper edge, within [0, 1]. Each has the broadcast shape, then an axis of causes if each cause
        has a reliability of its own.

    Raises:
        ValueError: If ``posterior`` is not a ``Posterior``, ``kind`` is unknown or does not suit the model, or a
            concrete time or level is invalid.
    """
    if not isinstance(posterior, Posterior):
        raise ValueError(f"posterior must come from jaxcensor.posterior, got {type(posterior).__name__}")
    half_width = checks.choose("kind", kind, {"constant": _widest, "proportional": _pointwise, "credible": None})
    if len(posterior.model.parameters) > 1 and not isinstance(posterior.model, RateModel):
        raise ValueError(
            "a simultaneous band needs a rate model, or a model with one parameter; for the interval at each time, "
            "use posterior.marginal(targets.Reliability(t)).interval(level)"
        )
    curve = posterior.marginal(Reliability(t))
    if half_width is None:
        return curve.interval(level)
    require_statistics(posterior.model)
    checks.fraction("level", level := as_leaf(level))
    rate, centre = posterior.marginal("rate").summary(), curve.mean()
    by_cause = lambda x: x if posterior.model.causes_of(Named("rate")) is None else jnp.asarray(x)[..., None]
    model, t, level = jax.tree.map(by_cause, (posterior.model, as_leaf(t), level))
    half = _critical_value(jnp.asarray(level, centre.dtype)) * rate.std / rate.mean
    half = half * for_each(half_width, model, t, rate.mean, centre)
    return jnp.maximum(centre - half, 0), jnp.minimum(centre + half, 1)


def _checked(model: Model, target: Any) -> Target:
    model.check_target(target := target_of(model, target))
    return target


def _critical_value(level: Array) -> Array:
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
    """The inner product of each two rows."""
    return (rows[..., :, None, :] * rows[..., None, :, :]).sum(-1)


def _expected_information(point: ParameterPoint, design: Design) -> Array:
    fisher.require_identified(point.model, design)
    return fisher.expected_at(point, design)


def _variance(point: ParameterPoint, design: Design, target: Target) -> Array:
    return (_whitened(point, _expected_information(point, design), lambda p: _value(point.model, target, p)) ** 2).sum(
        -1
    )


def _covariance(point: ParameterPoint, design: Design, targets: tuple[Target, ...]) -> Array:
    values = lambda params: jnp.hstack([_value(point.model, target, params) for target in targets])
    return _products(_whitened(point, _expected_information(point, design), values))


def _process(point: ParameterPoint, design: Design, times: Vectors) -> Array:
    curve = lambda params: jax.vmap(lambda t: _value(point.model, Reliability(t), params), out_axes=-1)(times.values)
    return _products(_whitened(point, _expected_information(point, design), curve))


def _estimate_and_margin(model: Model, data: Any, mle: Any, target: Target, level: Array) -> tuple[Array, Array]:
    if own := acting_alone(model, target):
        # Another cause may have no estimate.
        return _estimate_and_margin(own.law, own.data_of(data), own.params_of(mle), own.target, level)
    point = ParameterPoint(model, to_vector(model, mle))
    value = lambda params: _value(model, target, params)
    rows = _whitened(point, fisher.observed_at(point, data), value)
    return value(point.params()), _critical_value(level) * jnp.linalg.norm(rows, axis=-1)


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
