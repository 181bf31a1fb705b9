"""Draws as a source of marginals."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.marginal_source import MarginalSource
from jaxcensor._core.mixtures import pooled_moments
from jaxcensor._core.status import Status, flag
from jaxcensor._core.target_distribution import SmoothedSample, Summary, TargetDistribution
from jaxcensor._core.targets import (
    Incidence,
    Lifetime,
    Named,
    Parameters,
    Reliability,
    Target,
    is_own_target,
    log_survival_at,
    without_cause,
)
from jaxcensor._core.transforms import ExponentialWeight, Power, PowerWeight
from jaxcensor._models.exact_posterior import ExactPosterior
from jaxcensor._models.model import Model
from jaxcensor._models.parameters import domains_of, from_vector
from jaxcensor._models.rate_model import RateModel, own_and_others, transform_of
from jaxcensor._numerics import variates
from jaxcensor._numerics.elementary import softplus
from jaxcensor._numerics.incomplete import gamma_log_quantile
from jaxcensor._numerics.pareto import reliable_moments


class _Sample(SmoothedSample):
    """Draws of a continuous target that lies within ``ends``.

    A moment is ``inf`` where a draw is, or where the tails of the exact posterior say so. Otherwise it is NaN where
    its own draws have a heavy tail.
    """

    ends: Any = None
    mixed: Any = True
    exact: TargetDistribution | None = None

    def summary(self, log_odds: Array | None = None) -> Summary:
        mean, std = pooled_moments(self.law.weights, self.law.values, jnp.zeros_like(self.law.values))
        endless = (self.law.values[-1] == jnp.inf) | jnp.stack([self._diverges(PowerWeight, j) for j in (1.0, 2.0)])
        moments = _unless_doubtful(jnp.stack([mean, std]), endless, reliable_moments(self.law.values, self.ends))
        quantiles = jnp.zeros(0, mean.dtype) if log_odds is None else self.quantiles_at(log_odds)
        # Chains that did not mix put the quantiles in doubt too, so their own status is the one to show.
        status = jnp.where(jnp.isnan(mean + std), Status.OVERFLOW.value, flag(self.mixed, Status.UNKNOWN_TAIL))
        return Summary(moments[0], moments[1], quantiles, jnp.where(jnp.isnan(moments).any(), status, Status.OK.value))

    def _diverges(self, weight: type[PowerWeight], amount: Any) -> Array:
        if self.exact is None:
            return jnp.asarray(False)
        scaled = amount * self.exact.factor if weight is ExponentialWeight else amount
        finite, determined = self.exact.has_finite_mean(weight(self.exact.transform, scaled))
        return determined & ~finite

    def log_moment(self, power: Array) -> Array:
        logs = lambda x: power * jnp.log(jnp.maximum(x, 0))
        return _unless_doubtful(super().log_moment(power), self._diverges(PowerWeight, power), self._trusts_exp(logs))

    def log_mgf(self, amount: Array) -> Array:
        logs = lambda x: amount * x
        return _unless_doubtful(
            super().log_mgf(amount), self._diverges(ExponentialWeight, amount), self._trusts_exp(logs)
        )

    def expect(self, function: Callable[[Array], Array], *, of_log: bool = False) -> Array:
        values = jnp.sort(self._apply(function, of_log))
        trusted = reliable_moments(values, jnp.asarray([-jnp.inf, jnp.inf], values.dtype))[0]
        return jnp.where(trusted, values.mean(), jnp.nan)

    def _trusts_exp(self, logs: Callable[[Array], Array]) -> Array:
        """Whether the draws give the mean of the exponential of a monotone function."""
        top = logs(self.law.values).max()
        scaled = lambda x: jnp.exp(logs(x) - top)
        return (top == jnp.inf) | reliable_moments(scaled(self.law.values), scaled(self.ends))[0]


def _unless_doubtful(value: Array, endless: Array, trusted: Array) -> Array:
    return jnp.where(endless, jnp.inf, jnp.where(trusted, value, jnp.nan))


class Draws(MarginalSource):
    """The draws of a batch. ``rows`` has the axes chain, draw and parameter; ``key`` draws future lifetimes."""

    model: Any
    exact: ExactPosterior | None
    key: Array
    status: Array
    rows: Array = dataclasses.field(metadata={"rank": 3})

    def values(self, target: Target) -> Array:
        """The draws of a target that has no axis of causes, of shape ``(chains, draws)``."""
        params = from_vector(self.model, self.rows.reshape(-1, self.rows.shape[-1]))
        if isinstance(without_cause(target), Lifetime):
            values = self._lifetimes(target, params)
        else:
            values = jax.vmap(lambda params: checks.returned("a target", self.model.evaluate(target, params)))(params)
        return values.reshape(self.rows.shape[:2])

    def _lifetimes(self, target: Any, params: Parameters) -> Array:
        """One future observation for each draw: the chance of failing by then is a beta variate."""
        model, future = self.model, cast(Lifetime, without_cause(target))
        order, dtype = 1 if future.order is None else future.order, self.rows.dtype
        shapes = jnp.asarray([order, future.n - order + 1], dtype)
        failed, alive = variates.log_gamma(self.key, shapes, (self.rows[..., 0].size, 2), dtype).T
        log_odds = failed - alive
        if not isinstance(model, RateModel):
            # A unit that is alive at some age has already met the cumulative hazard up to it.
            spent = lambda params: 0 if future.after is None else log_survival_at(model, params, future.after)
            log_time = lambda params, hazard: model.log_time_at(params, spent(params) - hazard)
            return jnp.exp(jax.vmap(log_time)(params, softplus(log_odds)))
        if (nu := model.gamma_shape) is None:
            log_wait = jnp.log(softplus(log_odds))
        else:
            log_wait = jax.vmap(gamma_log_quantile, (None, 0))(nu, log_odds)
        (coordinate, transform), hazards = model.resolve_target(target), model.hazards(params)
        rate = hazards.sum(-1) if coordinate.name == "total" else own_and_others(hazards, coordinate.cause)[0]
        return transform.value(log_wait - jnp.log(rate))

    def distribution(self, target: Target) -> TargetDistribution:
        values = self.values(target).ravel()
        law = SmoothedSample.of_draws(values).law
        has_tails = isinstance(self.model, RateModel) and not is_own_target(without_cause(target))
        exact = self.exact.distribution(target) if self.exact and has_tails else None
        ends = (0, transform_of(self.model, target).ceiling()) if has_tails else _range(self.model, target)
        mixed = self.status != Status.BAD_MIXING.value
        return _Sample(law, Power(1.0, 1.0), ends=jnp.asarray(ends, values.dtype), mixed=mixed, exact=exact)

    def status_of(self, target: Target | None) -> Array:
        valid = True if target is None else self.model.check_target(target)
        return jnp.where(valid, self.status.astype(jnp.int32), Status.INVALID.value)

    def causes_of(self, target: Target) -> int | None:
        return self.model.causes_of(target)


def _range(model: Model, target: Target) -> tuple[float, float]:
    """The bounds of a target, as far as its definition tells them."""
    if isinstance(target, Named) and target.name in model.parameters:
        return domains_of(model)[target.name][:2]
    if is_own_target(target) or (isinstance(target, Named) and target.name not in ("mean_life", "life_variance")):
        return -math.inf, math.inf
    return 0.0, 1.0 if isinstance(target, Reliability | Incidence) else math.inf
