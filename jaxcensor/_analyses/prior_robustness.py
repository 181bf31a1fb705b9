"""Checks on a prior: whether the data conflict with it, how an estimate depends on it, and mixtures that hedge it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.data import Stats
from jaxcensor._core.gamma_and_beta import LogGamma
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.losses import Loss
from jaxcensor._core.marginal import Marginal
from jaxcensor._core.status import Status, flag, nan_where_failed, worst
from jaxcensor._core.targets import Cause, Named, Target
from jaxcensor._execution.runner import run
from jaxcensor._models.exact_posterior import ExactPosterior, resolve_exact_prior
from jaxcensor._models.model import Model
from jaxcensor._models.one_rate.mixture_priors import Mixture
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.one_rate.standard_priors import Gamma
from jaxcensor._models.posterior import posterior
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import checked_stats, require_statistics
from jaxcensor._numerics.batching import as_floats, batch_shape, broadcast_map, leaf_batch_shapes
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.density import Kernel
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf, flatten

PriorType = TypeVar("PriorType", bound=Prior)


class Conflict(Pytree):
    """How far the data disagree with the prior, as ``conflict`` returns it.

    Each array has the batch shape, then under competing risks an axis of causes.

    Attributes:
        p_value: Twice the lesser of ``as_few`` and ``as_many``, and at most 1. A small value shows a conflict.
        as_few: The prior predictive probability of at most as many failures as were seen.
        as_many: The prior predictive probability of at least as many failures as were seen.
        status: The ``Status`` codes. An improper prior predicts nothing, and gives NaN with ``IMPROPER``.
    """

    p_value: Array
    as_few: Array
    as_many: Array
    status: Array


@standard_promotion
def conflict(model: Model, prior: Prior, stats: Stats) -> Conflict:
    """Test for prior-data conflict: compare the number of failures with what the prior predicts for their exposure.

    Given the rate, that number is Poisson with mean ``rate * exposure``. Its two tail probabilities are averaged over
    the prior. For a test that stops at a fixed number of failures, they are also the tail probabilities of the
    exposure.

    Failures of unknown cause are counted in the prior's favour: each cause counts all of them in ``as_few``, and none
    in ``as_many``.

    Args:
        model: A built-in rate model.
        prior: A prior that suits the model.
        stats: The data, as ``model.summarize`` gives them. Their batch shape broadcasts with the prior's.

    Returns:
        A ``Conflict`` whose arrays have the batch shape, then under competing risks an axis of causes.

    Raises:
        ValueError: If the model is not a rate model, the prior does not suit it, the data are interval-censored
            records, or a concrete argument is invalid.

    Example:
        >>> import jaxcensor as jc
        >>> result = jc.conflict(jc.Exponential(), jc.priors.Gamma(2, 100), jc.Stats(failures=0, exposure=900))
        >>> round(float(result.as_few), 9), round(float(result.p_value), 9)
        (0.01, 0.02)
    """
    resolve_exact_prior(require_statistics(model), prior)
    both = ExactPosterior.of(model, prior, checked_stats(model, stats))
    both.check()
    return run(_conflict, both)


def _conflict(both: ExactPosterior) -> Conflict:
    model, stats = require_statistics(both.model), both.data
    before = ExactPosterior(model, both.prior, jax.tree.map(jnp.zeros_like, stats.replace(unknown=None)))
    unknown = 0 if stats.unknown is None else stats.unknown

    def check(target: Target, failures: Array) -> Conflict:
        law = before.joint().law(model.resolve_target(target)[0])
        as_many, as_few = _count_tails(law, failures, failures + unknown, stats.exposure)
        status = worst(flag(jnp.logical_not(both.check()), Status.INVALID), before.status_of(None))
        status = worst(status, flag(jnp.isnan(as_few + as_many), Status.NOT_CONVERGED))
        return nan_where_failed(
            status, Conflict(jnp.minimum(2 * jnp.minimum(as_few, as_many), 1), as_few, as_many, status)
        )

    if (causes := model.causes_of(Named("rate"))) is None:
        return check(Named("rate"), stats.failures)
    return jax.vmap(lambda j, failures: check(Cause(j, "rate"), failures))(jnp.arange(causes), stats.failures)


def _count_tails(law: LogScaleDistribution, failures: Array, most: Array, exposure: Array) -> tuple[Array, Array]:
    """The chances that failure number ``failures`` comes within the exposure, and number ``most + 1`` beyond it."""
    shapes = jnp.stack([jnp.where(failures > 0, failures, 1), most + 1])
    signs, log_exposure = jnp.asarray([1, -1], failures.dtype), jnp.log(jnp.where(exposure > 0, exposure, 1))

    def chance(shape: Array, sign: Array) -> Array:
        if isinstance(law, LogGamma):
            # JAX's own function is good enough for a p-value, and compiles ten times faster than the integrator.
            a, rate = law.parameters
            x = jax.nn.sigmoid(sign * (log_exposure - jnp.log(rate)))
            return jax.scipy.special.betainc(jnp.where(sign > 0, shape, a), jnp.where(sign > 0, a, shape), x)
        return jnp.exp(law.log_mean(_Arrival(shape, sign, log_exposure)))

    within, beyond = jnp.minimum(jax.vmap(chance)(shapes, signs), 1)
    return jnp.where(failures == 0, 1, jnp.where(exposure == 0, 0, within)), jnp.where(exposure == 0, 1, beyond)


class _Arrival(Kernel):
    """The chance that a gamma variate is below (sign 1) or above (sign -1) ``rate * exposure``.

    JAX's incomplete gamma functions spare a nested integral. Where they underflow, their leading term takes over.
    """

    shape: Array
    sign: Array
    log_exposure: Array

    def log_kernel(self, u: Array) -> Array:
        limits, a = jnp.finfo(u.dtype), self.shape
        log_x = jnp.minimum(u + self.log_exposure, jnp.log(limits.max) / 2)
        x = jnp.exp(log_x)
        gap = jnp.where(self.sign > 0, a * (1 - x / (a + 1)), x - a + 1)
        leading = a * log_x - x - jax.lax.lgamma(a) - jnp.log(jnp.where(gap > 0, gap, 1))
        remote = (self.sign * (a - x) > 0) & (leading < 0.8 * jnp.log(limits.tiny))
        near = jnp.where(remote, a, jnp.maximum(x, limits.tiny))
        chance = jnp.where(self.sign > 0, jax.scipy.special.gammainc(a, near), jax.scipy.special.gammaincc(a, near))
        return jnp.where(remote, leading, jnp.log(chance))


@standard_promotion
def sensitivity(
    model: Model,
    prior: PriorType,
    stats: Stats,
    target: str | Target = "rate",
    estimator: str | Loss | Callable[[Marginal], Array] = "mean",
    *,
    relative: bool = False,
) -> PriorType:
    """The derivative of an estimate with respect to each hyperparameter of the prior.

    Args:
        model: The lifetime model.
        prior: A prior with at least one hyperparameter.
        stats: The data, as ``model.summarize`` gives them.
        target: What is estimated: a name, or one of ``jaxcensor.targets``.
        estimator: ``"mean"``, ``"median"``, ``"mode"``, a loss for its Bayes estimate, or a function of the
            ``Marginal``, such as ``lambda marginal: marginal.quantile(0.05)``.
        relative: Whether to give elasticities, ``d log(estimate) / d log(hyperparameter)``, which have no unit.

    Returns:
        An object of the prior's own class, with a derivative in place of each hyperparameter. Each has the estimate's
        shape, then a last axis if the hyperparameter is a list. Where the estimate is not finite, they are NaN.

    Raises:
        ValueError: If the prior has no hyperparameter, the estimator is unknown, a concrete argument is invalid, or a
            single posterior is improper.

    Example:
        >>> import jaxcensor as jc
        >>> slopes = jc.sensitivity(jc.Exponential(), jc.priors.Gamma(2, 4), jc.Stats(3, 6))
        >>> round(float(slopes.shape), 9), round(float(slopes.rate), 9)
        (0.1, -0.05)
    """
    if not jax.tree.leaves(prior):
        raise ValueError(f"{type(prior).__name__} has no hyperparameter to vary")
    marginal = posterior(model, prior, stats).marginal(target)
    if isinstance(estimator, Loss):
        estimator.check()
        return _slopes(*as_floats((marginal, estimator)), None, relative)
    return _slopes(as_floats(marginal), None, estimator, relative)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _slopes(marginal: Marginal, loss: Loss | None, rule: Any, relative: bool) -> Any:
    def one(marginal: Any, loss: Loss | None) -> Any:
        def estimate(prior: Prior) -> tuple[Array, Array]:
            varied = marginal.replace(source=marginal.source.replace(prior=prior))
            value = jnp.asarray(rule(varied) if callable(rule) else varied.estimate(loss or rule))
            return value, value

        def finish(slope: Array, hyper: Array) -> Array:
            own = value.reshape(value.shape + (1,) * hyper.ndim)
            slope = jnp.where(jnp.isinf(hyper), 0, slope * hyper / own if relative else slope)
            return jnp.where(jnp.isfinite(own), slope, jnp.nan)

        slopes, value = jax.jacrev(estimate, has_aux=True)(marginal.source.prior)
        return jax.tree.map(finish, slopes, marginal.source.prior)

    return broadcast_map(one, marginal, loss)


@standard_promotion
def linear_pool(priors: Sequence[Prior] | Prior, weights: Numeric | None = None) -> Mixture:
    """Combine the priors of several experts into the weighted average of their densities: the linear opinion pool.

    Args:
        priors: Proper priors on one rate. Give a list, or one batch whose last axis runs over the experts, as
            ``elicit`` returns.
        weights: The experts' weights, on the last axis. By default they are equal.

    Returns:
        A ``priors.Mixture`` with a component for each expert.

    Raises:
        ValueError: If there is no prior, one is not a proper prior on one rate, or concrete weights are invalid.

    Example:
        >>> import jaxcensor as jc
        >>> from jaxcensor.priors import Gamma
        >>> jc.linear_pool(Gamma([2.0, 3.0], 1400.0)).weights.tolist()
        [0.5, 0.5]
    """
    parts = _unstacked(priors) if isinstance(priors, Prior) else list(priors)
    if not parts or not all(isinstance(part, RatePrior) for part in parts):
        got = ", ".join(type(part).__name__ for part in parts) or "none"
        raise ValueError(f"only proper priors on one rate can be mixed, got {got}")
    mixture = Mixture([1 / len(parts)] * len(parts) if weights is None else weights, parts)
    mixture.check()
    return mixture


@standard_promotion
def robust_mixture(model: Model, prior: Prior, weight: Numeric = 0.1, *, vague: Prior | None = None) -> Mixture:
    """Hedge a prior by mixing it with a vague one, which takes over if the data contradict the prior.

    The density is ``(1 - weight) * prior + weight * vague``.

    Args:
        model: A one-rate model.
        prior: A proper prior on the rate.
        weight: The probability of the vague component, from 0 to 1.
        vague: The vague component. The default, ``Gamma(1, log(2) / median)``, is worth one failure and has the same
            median rate as ``prior``.

    Returns:
        A ``priors.Mixture`` of ``prior`` and the vague component, in that order.

    Raises:
        ValueError: If either prior is not a proper prior on one rate, or a concrete weight is outside [0, 1].
    """
    checks.probability("weight", weight := as_leaf(weight))
    linear_pool([prior])
    if vague is None:
        vague = Gamma(1.0, float(np.log(2)) / posterior(model, prior).marginal("rate").median())
    return linear_pool([prior, vague], jnp.stack([1.0 - jnp.asarray(weight), 1.0 * jnp.asarray(weight)], -1))


def _unstacked(batch: Prior) -> list[Prior]:
    """The priors along the last batch axis, as a list."""
    if not (shape := batch_shape(batch)):
        return [batch]
    leaves, structure = flatten(batch)
    shapes = leaf_batch_shapes(batch)

    def pick(leaf: Array, own: tuple[int, ...], expert: int) -> Array:
        return leaf[(slice(None),) * (len(own) - 1) + (min(expert, own[-1] - 1),)] if own else leaf

    return [
        structure.unflatten([pick(leaf, own, expert) for leaf, own in zip(leaves, shapes, strict=True)])
        for expert in range(shape[-1])
    ]
