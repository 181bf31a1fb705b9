"""The member of a family of priors with the greatest marginal likelihood."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._analyses.empirical.dispersion import LONGEST_STEP
from jaxcensor._analyses.empirical.fleet import Fleet, checked_fleet
from jaxcensor._analyses.empirical.result import (
    EstimatedPrior,
    Fit,
    GammaPopulation,
    Pooled,
    envelope,
    gamma_population,
    kass_steffey,
    warn_if_collapsed,
)
from jaxcensor._core import checks
from jaxcensor._core.data import Stats
from jaxcensor._core.status import Status, flag, nan_where_failed, worst
from jaxcensor._core.targets import Target
from jaxcensor._models.exact_posterior import resolve_exact_prior
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.one_rate.prior import log_density_within_bounds
from jaxcensor._models.posterior import Posterior
from jaxcensor._models.prior import Prior
from jaxcensor._models.reparameterization import Reparameterization
from jaxcensor._numerics.batching import as_floats, batch_shape, map_in_chunks
from jaxcensor._numerics.caller import placed_by_xla, standard_promotion
from jaxcensor._numerics.devices import is_direct
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.maximize import Expansion, inverse_curvature, maximize, with_derivative

_UNITS_AT_ONCE, _UNITS_FOR_A_START = 128, 64
# A log-likelihood this near to that of one common rate is taken for it.
_SAME_AS_A_POINT = 1e-3


class _FamilyFit(Fit):
    """A fit from ``parametric``. Its intervals allow for the error of its own hyperparameters."""

    _uncertain: EstimatedPrior

    def _pool(self, guard: GammaPopulation, target: Target, stats: Stats, level: Array) -> Pooled:
        own = kass_steffey(self.model, self._uncertain, target, stats, level)
        guarded = envelope(own, kass_steffey(self.model, guard.widened, target, stats, level))
        return jax.tree.map(functools.partial(jnp.where, (guard.is_widened > 0) | self.collapsed), guarded, own)


class NotConvergedError(ValueError):
    """The search for the hyperparameters failed. The command line has its own advice for this."""


@standard_promotion
def parametric(
    model: OneRate, family: type[Prior] | Prior, stats: Stats, *, fixed: Mapping[str, Any] | None = None
) -> Fit:
    """Fit any family of priors to a fleet, by maximising the marginal likelihood.

    Newton's method maximises the sum of the units' ``log_evidence``, and finds a local maximum. Each step integrates
    every unit's posterior, so ``gamma`` is far quicker for a gamma prior.

    Args:
        model: A one-rate model.
        family: A class such as ``priors.LogNormal``, or a proper prior to start from. A ``Mixture`` needs the latter.
        stats: The statistics of each unit, of shape ``(units,)``.
        fixed: Values for the hyperparameters that are not to be fitted, by name.

    Returns:
        A ``Fit`` whose prior is of the family. If it fits no better than one common rate, the status is ``COLLAPSED``
        and a ``CollapseWarning`` is given.

    Raises:
        ValueError: If the model is not a single one-rate model, ``stats`` is not a vector with 2 or more exposed units
            and a failure, the family is a batch or has nothing left to fit, or the fit does not converge. Under
            ``jit`` or ``vmap`` that last case has the status ``NOT_CONVERGED`` instead.
    """
    stats, reparameterization = checked_fleet(model, stats), Reparameterization.of(family, fixed)
    resolve_exact_prior(model, reparameterization.template)
    if reparameterization.size == 0 or batch_shape(reparameterization.template):
        raise ValueError("family must be a single prior, or a class, with at least one hyperparameter left to fit")
    has_start = isinstance(family, Prior)
    if has_start:
        reparameterization.template.check()
        wording = "a proper prior with each free hyperparameter inside its range (hold the others with fixed=)"
        checks.require("family", jnp.isfinite(reparameterization.coordinates()).all(), lambda x: x, wording)
    else:
        checks.on_host(reparameterization.prior(jnp.zeros(reparameterization.size))).check()
    model, stats, reparameterization = as_floats((model, stats, reparameterization))
    fit = _fit(model, reparameterization, stats, has_start)
    if is_direct(fit) and fit.status == Status.NOT_CONVERGED:
        raise NotConvergedError(
            f"the fit of {type(fit.prior).__name__} did not converge; pass a proper prior near the answer as the "
            "start, or hold some hyperparameters with fixed="
        )
    return warn_if_collapsed(fit)


def _prior_at(model: OneRate, reparameterization: Reparameterization, point: Array) -> Any:
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, point.dtype), resolve_prior(model, reparameterization.prior(point))
    )


def _expansion(data: tuple[OneRate, Reparameterization, Stats], point: Array) -> Expansion:
    """The Hessian is a difference of gradients, which compiles the integrator's derivative only once."""
    model, reparameterization, stats = data

    def log_likelihood(point: Array) -> tuple[Array, Array]:
        prior = _prior_at(model, reparameterization, point)
        evidence = map_in_chunks(lambda unit: prior.log_evidence(unit.failures, unit.exposure), stats, _UNITS_AT_ONCE)
        total = jnp.where(prior.check() & prior.is_proper(), evidence.sum(), jnp.nan)
        return total, total

    step = by_precision(point, 1e-5, 1e-2)
    points = point[None] + step * jnp.eye(point.size + 1, point.size, -1, point.dtype)
    gradients, values = jax.lax.map(jax.jacfwd(log_likelihood, has_aux=True), points)
    hessian = (gradients[1:] - gradients[:1]) / step
    return values[0], gradients[0], (hessian + hessian.T) / 2


def _start(model: OneRate, reparameterization: Reparameterization, fleet: Fleet) -> Array:
    """A hyperparameter is a pure number, a rate or a time: try each as all three, on rough estimates of the rates."""
    stride = -(-fleet.failures.size // _UNITS_FOR_A_START)
    rough = jnp.log(fleet.pooled * (fleet.failures + 1) / (fleet.expected + 1))[::stride]
    powers = jnp.asarray(list(itertools.product((0, 1, -1), repeat=reparameterization.size)), rough.dtype)
    candidates = powers * jnp.log(fleet.pooled)

    def score(point: Array) -> Array:
        prior = _prior_at(model, reparameterization, point)
        heights = jnp.fmax(log_density_within_bounds(prior, rough), -100)
        return jnp.where(prior.check() & prior.is_proper(), heights.sum(), -jnp.inf)

    return candidates[jax.lax.map(score, candidates).argmax()]


@functools.partial(jax.jit, static_argnums=3)
@placed_by_xla
def _fit(model: OneRate, reparameterization: Reparameterization, stats: Stats, has_start: bool) -> _FamilyFit:
    fleet = Fleet.of(stats)
    data = model, reparameterization, Stats(fleet.failures, fleet.expected / fleet.pooled)
    held = jax.lax.stop_gradient(data)
    start = held[1].coordinates() if has_start else _start(*held[:2], jax.lax.stop_gradient(fleet))
    as_a_point = fleet.log_likelihood(-fleet.failures.sum())
    size = jax.lax.stop_gradient(jnp.abs(as_a_point) + fleet.failures.sum() + fleet.failures.size)
    noise = 1e-8 + by_precision(size, 1e-12, 1e-6) * size
    top = maximize(functools.partial(_expansion, held), start, noise, LONGEST_STEP)
    collapsed = jnp.abs(top.value - as_a_point) < _SAME_AS_A_POINT + 4 * noise
    top = with_derivative(_expansion, data, top, ~collapsed)
    status = worst(
        fleet.status, flag(~top.converged & ~collapsed, Status.NOT_CONVERGED), flag(collapsed, Status.COLLAPSED)
    )
    covariance = jnp.where(collapsed, 0, inverse_curvature(top.hessian))
    prior, log_likelihood = nan_where_failed(status, (_prior_at(model, reparameterization, top.point), top.value))
    uncertain = EstimatedPrior(Partial(_prior_at, model, reparameterization), top.point, covariance)
    return _FamilyFit(model, stats, prior, log_likelihood, status, uncertain)


class _GammaFit(Fit):
    """A fit from ``gamma``. Its intervals come from the widened gamma prior."""

    def _pool(self, guard: GammaPopulation, target: Target, stats: Stats, level: Array) -> Pooled:
        mean = Posterior(self.model, self.prior, stats).marginal(target).mean()
        return kass_steffey(self.model, guard.widened, target, stats, level).replace(mean=mean)


@standard_promotion
def gamma(model: OneRate, stats: Stats) -> Fit:
    """Fit a ``Gamma`` prior to a fleet, by maximising the negative-binomial marginal likelihood of its units.

    If the units differ no more than chance would make them, the likelihood keeps rising with the gamma shape. The fit
    then has the status ``COLLAPSED`` and gives a ``CollapseWarning``. Its prior has a shape of 10,000 or more, and its
    mean is the fleet's total failures over its total exposure.

    Args:
        model: A one-rate model.
        stats: The statistics of each unit, of shape ``(units,)``. Use ``jax.vmap`` for many fleets, padded with units
            of no exposure.

    Returns:
        A ``Fit`` whose prior is a ``priors.Gamma``.

    Raises:
        ValueError: If the model is not a single one-rate model, or ``stats`` is not a valid vector with 2 or more
            exposed units and at least one failure.

    Example:
        >>> import jaxcensor as jc
        >>> failures = [5, 1, 5, 14, 3, 19, 1, 1, 4, 22]
        >>> exposure = [94.3, 15.7, 62.9, 126, 5.24, 31.4, 1.05, 1.05, 2.1, 10.5]
        >>> prior = jc.empirical.gamma(jc.Exponential(), jc.Stats(failures, exposure)).prior
        >>> round(float(prior.shape), 6), round(float(prior.rate), 6)
        (0.822965, 1.261653)
    """
    stats = as_floats(checked_fleet(model, stats))
    population = gamma_population(stats)
    return warn_if_collapsed(_GammaFit(model, stats, population.prior, population.log_likelihood, population.status))
