"""How much a prior says: its worth in failures, and its entropy."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core.gamma_and_beta import LogGamma
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.marginal_source import as_source
from jaxcensor._core.mode_and_hpd import log_height
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.targets import Named, Target
from jaxcensor._models.exact_posterior import ExactPosterior
from jaxcensor._models.model import Model
from jaxcensor._models.posterior import posterior
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import require_statistics
from jaxcensor._numerics.batching import elementwise
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.density import Kernel
from jaxcensor._numerics.elementary import log_softplus
from jaxcensor._numerics.roots import solve


@standard_promotion
def worth(model: Model, prior: Prior) -> Array:
    """The effective sample size of a prior: the number of failures that it is worth.

    It is the shape of the gamma prior under which the log of the rate has the same variance, so it solves
    ``trigamma(worth) = var(log rate)``. A gamma prior is worth its own shape. Unlike a match of the variance of the
    rate itself, this is defined for priors with heavy tails too.

    Args:
        model: A built-in rate model. Under competing risks, the failures of all causes count together.
        prior: A proper prior that suits the model.

    Returns:
        The number of failures, with the batch shape of the prior and the model. It is ``inf`` for a prior that is a
        single point, and NaN for an improper prior in a batch.

    Raises:
        ValueError: If the model is not a rate model, a concrete prior is invalid or does not suit it, or a single prior
            is improper.

    Example:
        >>> import jaxcensor as jc
        >>> float(jc.worth(jc.Exponential(), jc.priors.Gamma(2.5, 1400)))
        2.5
    """
    return _worth(as_source(posterior(require_statistics(model), prior)))


@elementwise
def _worth(before: ExactPosterior) -> Array:
    model = require_statistics(before.model)
    law = before.joint().law(model.resolve_target(overall_rate(model))[0])
    return jnp.where(before.check() & before.is_proper(), failures_worth(law), jnp.nan)


def overall_rate(model: Model) -> Target:
    """The rate of failures from any cause."""
    return Named("rate") if model.causes_of(Named("rate")) is None else Named("total_rate")


def failures_worth(law: LogScaleDistribution) -> Array:
    """``worth`` for the law of the log of a rate."""
    if isinstance(law, LogGamma):
        return law.parameters[0]
    peaks, widths = law.peaks_and_widths()
    unit = jnp.where(widths[0] > 0, widths[0], 1)
    mean_of = lambda side: jnp.exp(law.log_mean(_Parabola(peaks[0] + side * unit, unit)))
    left, right = jax.vmap(mean_of)(jnp.asarray([-1, 1], unit.dtype))
    variance = (left + right) / 2 - 2 - ((left - right) / 4) ** 2
    spread = variance > 64 * jnp.finfo(unit.dtype).eps
    log_worth = solve(Partial(_trigamma_gap, jnp.where(spread, variance, 1) * unit**2), jnp.zeros_like(unit))
    return jnp.where(spread, jnp.exp(log_worth), jnp.where(jnp.isnan(variance), jnp.nan, jnp.inf))


class _Parabola(Kernel):
    """``1 + ((u - centre) / unit)**2``. The means of two of them give a variance, from positive integrands alone."""

    centre: Array
    unit: Array

    def log_kernel(self, u: Array) -> Array:
        return jnp.log1p(((u - self.centre) / self.unit) ** 2)


def _trigamma_gap(variance: Array, log_shape: Array) -> Array:
    return jnp.log(variance / jax.scipy.special.polygamma(1, jnp.exp(log_shape)))


def entropy(distribution: TargetDistribution) -> Array:
    """The differential entropy of a target."""
    law = distribution.law.normalised()
    peak = law.peaks_and_widths()[0][0]
    top = log_height(*jax.lax.stop_gradient((law, distribution.transform)), peak)
    mean_of = lambda sign: jnp.exp(law.log_mean(_Surprise(distribution.replace(law=law), top, sign)))
    above, below = jax.vmap(mean_of)(jnp.asarray([1, -1], peak.dtype))
    return above - below - top + jnp.log(distribution.factor)


class _Surprise(Kernel):
    """``softplus(sign * x)``, where ``x`` is ``top`` minus the target's log-density.

    The integrator takes positive integrands, and ``x = softplus(x) - softplus(-x)``.
    """

    distribution: TargetDistribution
    top: Array
    sign: Array

    def log_kernel(self, u: Array) -> Array:
        surprise = self.top - log_height(self.distribution.law, self.distribution.transform, u)
        return log_softplus(self.sign * jnp.where(jnp.isfinite(surprise), surprise, 0))
