"""Whether the data surprise the prior."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.data import Stats
from jaxcensor._core.gamma_and_beta import LogGamma
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.status import Status, flag, nan_where_failed, worst
from jaxcensor._core.targets import Cause, Named, Target
from jaxcensor._execution.runner import run
from jaxcensor._models.model import Model, checked_data
from jaxcensor._models.posterior import ExactPosterior
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import require_statistics
from jaxcensor._numerics.density import Kernel
from jaxcensor._numerics.pytree import Pytree


class Conflict(Pytree):
    """The prior's chances of ``as_few`` and ``as_many`` failures as were seen, and ``p_value``: twice the lesser."""

    p_value: Any
    as_few: Any
    as_many: Any
    status: Any


def conflict(model: Model, prior: Prior, stats: Stats) -> Conflict:
    """Check data against the prior's prediction of the number of failures in their exposure. Causes are the last axis.

    Given the rate, that number is Poisson with mean ``rate * exposure``; for a fixed number of failures the same
    chances are those of the exposure. A small ``p_value`` says that prior and data disagree. An improper prior predicts
    nothing, and gives NaN with the status ``IMPROPER``.

    >>> import jaxcensor as jc
    >>> result = jc.conflict(jc.Exponential(), jc.priors.Gamma(2, 100), jc.Stats(failures=0, exposure=900))
    >>> round(float(result.as_few), 9), round(float(result.p_value), 9)
    (0.01, 0.02)
    """
    both = ExactPosterior.of(require_statistics(model), prior, checked_data(model, stats))
    both.check()
    return run(_conflict, both)


def _conflict(both: ExactPosterior) -> Conflict:
    model, stats = require_statistics(both.model), both.data
    before = ExactPosterior(model, both.prior, jax.tree.map(jnp.zeros_like, stats))

    def check(target: Target, failures: Array) -> Conflict:
        law = before.joint().law(model.resolve_target(target)[0])
        as_many, as_few = _count_tails(law, failures, stats.exposure)
        status = worst(flag(jnp.logical_not(both.check()), Status.INVALID), before.status_of(None))
        status = worst(status, flag(jnp.isnan(as_few + as_many), Status.NOT_CONVERGED))
        return nan_where_failed(
            status, Conflict(jnp.minimum(2 * jnp.minimum(as_few, as_many), 1), as_few, as_many, status)
        )

    if (causes := model.causes_of(Named("rate"))) is None:
        return check(Named("rate"), stats.failures)
    return jax.vmap(lambda j, failures: check(Cause(j, "rate"), failures))(jnp.arange(causes), stats.failures)


def _count_tails(law: LogScaleDistribution, failures: Array, exposure: Array) -> tuple[Array, Array]:
    """Whether failure number ``d`` comes within the exposure, and number ``d + 1`` beyond it: the two chances."""
    shapes = jnp.stack([jnp.where(failures > 0, failures, 1), failures + 1])
    signs, log_exposure = jnp.asarray([1, -1], failures.dtype), jnp.log(jnp.where(exposure > 0, exposure, 1))

    def chance(shape: Array, sign: Array) -> Array:
        if isinstance(law, LogGamma):
            # JAX's own function is good enough for a p-value, and compiles ten times faster than the integrator.
            a, rate = law.parameters
            x = jax.nn.sigmoid(sign * (log_exposure - jnp.log(rate)))
            return jax.scipy.special.betainc(jnp.where(sign > 0, shape, a), jnp.where(sign > 0, a, shape), x)
        far = jnp.full_like(shape, jnp.inf)
        return jnp.exp(law.log_expect(_Arrival(shape, sign, log_exposure), -far, far))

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
