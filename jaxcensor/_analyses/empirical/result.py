"""A fitted population, and each unit's estimate under it."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._analyses.empirical.dispersion import fit_dispersion
from jaxcensor._analyses.empirical.fleet import Fleet
from jaxcensor._core import checks
from jaxcensor._core.data import Stats
from jaxcensor._core.status import Status, flag, has_value, nan_where_failed, worst
from jaxcensor._core.targets import Lifetime, Named, Target, as_target
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.one_rate.standard_priors import Gamma
from jaxcensor._models.posterior import Posterior, posterior
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.batching import as_floats, broadcast_in_chunks
from jaxcensor._numerics.caller import placed_by_xla, standard_promotion
from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf

_UNITS_AT_ONCE = 1024


class Pooled(Pytree):
    """Empirical Bayes estimates of a target, as ``Fit.estimate`` returns them.

    Each array has the shape of the units' statistics, broadcast with those of the target's arguments and the level.

    Attributes:
        mean: The posterior mean under the fitted prior.
        std: The posterior standard deviation, widened for the error of the fit.
        lower: The lower end of the equal-tailed interval, which is widened too.
        upper: The upper end of that interval.
        status: The ``Status`` codes, such as ``COLLAPSED`` from the fit, or ``GRID_BOUND`` for a mean that the lowest
            rate of an NPMLE's grid decides.
    """

    mean: Array
    std: Array
    lower: Array
    upper: Array
    status: Array


class EstimatedPrior(Pytree):
    """A prior as a function of a few estimated parameters: ``build(point)``, where ``point`` has this covariance."""

    build: Callable[[Array], Prior]
    point: Array
    covariance: Array


class GammaPopulation(Pytree):
    """The gamma fit of a fleet, and its ``widened`` form, which sets the least width of other fits' intervals too."""

    prior: Gamma
    log_likelihood: Array
    status: Array
    widened: EstimatedPrior
    is_widened: Array


def _gamma_at(pooled: Array, point: Array) -> Gamma:
    return Gamma(jnp.exp(point[1]), jnp.exp(point[1] - point[0]) / pooled)


@jax.jit
@placed_by_xla
def gamma_population(stats: Stats) -> GammaPopulation:
    """Fit the gamma population. A fleet with no failure has no fit, but it has a widened prior."""
    fleet = Fleet.of(stats, needs_failure=False)
    fit = fit_dispersion(fleet)
    status = worst(fleet.status, flag(~fit.converged, Status.NOT_CONVERGED), flag(fit.collapsed, Status.COLLAPSED))
    widened = nan_where_failed(status, EstimatedPrior(Partial(_gamma_at, fleet.pooled), fit.widened, fit.covariance))
    status = jnp.where(fleet.failures.sum() == 0, Status.IMPROPER.value, status)
    prior, log_likelihood = nan_where_failed(status, (_gamma_at(fleet.pooled, fit.point), fit.log_likelihood))
    return GammaPopulation(prior, log_likelihood, status, widened, fit.is_widened)


class Fit(Pytree):
    """A prior learnt from a fleet, as ``gamma`` and ``parametric`` return it.

    Attributes:
        model: The model.
        stats: The fleet's statistics, of shape ``(units,)``.
        prior: The prior of greatest marginal likelihood. It is an ordinary prior, so a posterior made from it takes
            no account of the error of the fit; ``estimate`` does.
        log_likelihood: The sum of the units' ``log_evidence`` under that prior. A scalar.
        status: A scalar ``Status`` code: ``OK``, ``COLLAPSED``, or why there is no fit.
    """

    model: OneRate
    stats: Stats
    if TYPE_CHECKING:  # The class depends on the method, and its hyperparameters must be readable.
        prior: Any
    else:
        prior: Prior
    log_likelihood: Array
    status: Array

    @property
    def collapsed(self) -> Array:
        """Whether the prior is a single point, as the units differ no more than by chance. A boolean scalar."""
        return self.status == Status.COLLAPSED.value

    @property
    def widened(self) -> Prior:
        """The prior to use after a collapse, which is the fleet's gamma fit, widened if need be.

        Its ``1 / shape`` is raised to the standard error that this estimate has when all units share one rate.
        """
        widened = gamma_population(self.stats).widened
        return widened.build(widened.point)

    @standard_promotion
    def estimate(self, target: str | Target = "rate", stats: Stats | None = None, *, level: Numeric = 0.95) -> Pooled:
        """Estimate a target for each unit, with an interval that allows for the error of the fitted prior.

        The mean is the posterior mean under ``prior``. The variance gains Kass and Steffey's term ``g' C g``, where
        ``g`` is the gradient of that mean in the fitted hyperparameters and ``C`` is their covariance. The interval of
        the rate is stretched to match. A prior that is discrete or nearly a point has no such term. Its interval is
        extended to contain the interval under ``widened``, and its standard deviation is the larger of the two.

        Args:
            target: What is estimated: a name, or one of ``jaxcensor.targets``.
            stats: The units to estimate for; by default, the fleet's own. A new unit with no data is ``Stats(0, 0)``.
            level: The level of the interval, between 0 and 1.

        Returns:
            A ``Pooled`` whose arrays have the shape of ``stats``, broadcast with the target's arguments and ``level``.

        Raises:
            ValueError: If the target is a future lifetime, or a concrete argument is invalid.
        """
        target = as_target(target)
        if isinstance(target, Lifetime):
            raise ValueError("for a future lifetime, use jaxcensor.posterior(model, fit.widened, stats).predictive()")
        checks.fraction("level", level := as_leaf(level))
        stats = self.stats if stats is None else stats
        post = posterior(self.model, Gamma(1, 1), stats)
        post.marginal(target)
        guard = gamma_population(self.stats)
        return Fit._estimate(*as_floats((self.replace(stats=None), guard, target, post.stats, level)))

    @jax.jit
    @placed_by_xla
    def _estimate(self, guard: GammaPopulation, target: Target, stats: Stats, level: Array) -> Pooled:
        pooled = broadcast_in_chunks(lambda unit: self._pool(guard, *unit), (target, stats, level), _UNITS_AT_ONCE)
        status = self.status.astype(jnp.int32)
        return nan_where_failed(status, pooled).replace(
            status=jnp.where(has_value(status), worst(status, pooled.status), status)
        )

    def _pool(self, guard: GammaPopulation, target: Target, stats: Stats, level: Array) -> Pooled:
        """The estimate for one unit."""
        own = plain_estimate(Posterior(self.model, self.prior, stats), target, level)
        return envelope(own, kass_steffey(self.model, guard.widened, target, stats, level))


AnyFit = TypeVar("AnyFit", bound=Fit)


class CollapseWarning(UserWarning):
    """Warns that a fitted prior is a single point. Use the fit's ``estimate`` or ``widened`` for intervals."""


def plain_estimate(post: Posterior, target: Target, level: Array) -> Pooled:
    """The estimate that takes the prior as known."""
    summary = post.marginal(target).summary(jnp.stack([1 - level, 1 + level]) / 2)
    return Pooled(summary.mean, summary.std, summary.quantiles[0], summary.quantiles[1], summary.status)


def kass_steffey(model: OneRate, prior: EstimatedPrior, target: Target, stats: Stats, level: Array) -> Pooled:
    """One unit's estimate, with a first-order correction for the error of the fitted prior.

    It follows Kass and Steffey, "Approximate Bayesian inference in conditionally independent hierarchical models". The
    interval is stretched in the log of the rate, so that the intervals of all targets agree.
    """

    # Central differences: one batch of priors compiles several times faster than the derivative of a posterior mean.
    size, step = prior.point.size, by_precision(prior.point, 1e-4, 1e-2)
    axes = jnp.eye(size, dtype=prior.point.dtype)
    nearby = jax.vmap(prior.build)(prior.point[None] + step * jnp.concatenate([axes, -axes, 0 * axes[:1]]))

    def corrected(target: Target) -> tuple[Array, Array, Array, Array]:
        moments = Posterior(model, nearby, stats).marginal(target).summary()
        std = moments.std[-1]
        finite = (std > 0) & (std < jnp.inf)
        means = jnp.where(finite, moments.mean, 0) / jnp.where(finite, std, 1)
        slope = (means[:size] - means[size:-1]) / (2 * step)
        factor = jnp.sqrt(1 + jnp.sum(prior.covariance * jnp.outer(slope, slope)))
        return moments.mean[-1], std * factor, factor, moments.status[-1]

    centre, _, stretch, _ = rate = corrected(Named("rate"))
    mean, std, _, status = rate if isinstance(target, Named) and target.name == "rate" else corrected(target)
    ends = jnp.stack(Posterior(model, prior.build(prior.point), stats).marginal("rate").interval(level))
    centre = jnp.clip(centre, *ends)
    ends = model.evaluate(target, {"rate": centre * (ends / centre) ** stretch})
    return Pooled(mean, std, ends.min(), ends.max(), worst(status, flag(jnp.isnan(ends).any(), Status.NOT_CONVERGED)))


def envelope(own: Pooled, other: Pooled) -> Pooled:
    """The first estimate, with the greater spread of the two and the interval that holds both."""
    lower, upper = jnp.minimum(own.lower, other.lower), jnp.maximum(own.upper, other.upper)
    return Pooled(own.mean, jnp.maximum(own.std, other.std), lower, upper, worst(own.status, other.status))


def warn_if_collapsed(fit: AnyFit) -> AnyFit:
    """Warn of a collapse, which would otherwise pass for great precision."""
    if not is_traced(fit.status) and int(fit.status) == Status.COLLAPSED:
        message = (
            "The fitted prior collapsed to a point, so intervals made from it are far too narrow. The fit's "
            "estimate() widens them, and its .widened is a prior to use instead."
        )
        warnings.warn(message, CollapseWarning, stacklevel=3)
    return fit
