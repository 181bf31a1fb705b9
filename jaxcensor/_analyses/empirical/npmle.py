"""The nonparametric maximum-likelihood prior on a grid of rates."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.empirical.fleet import Fleet, checked_fleet
from jaxcensor._analyses.empirical.mixing import mixing_weights
from jaxcensor._analyses.empirical.result import Fit, GammaPopulation, Pooled, warn_if_collapsed
from jaxcensor._core import checks
from jaxcensor._core.data import Stats
from jaxcensor._core.status import Status, flag, nan_where_failed, worst
from jaxcensor._core.targets import Target
from jaxcensor._models.one_rate.mixture_priors import Discrete
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.posterior import Posterior
from jaxcensor._numerics.batching import as_floats
from jaxcensor._numerics.caller import placed_by_xla, standard_promotion
from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.pytree import Numeric, as_leaf

# Each grid holds the one before it.
_SIZES = (64, 127, 253, 505)
# An atom that stands for a rate of 0 is this share of the fleet's rate, or of one failure in the longest exposure.
_NEARLY_NONE = 0.01
# A mean has the status GRID_BOUND if it grows by this factor when that atom is made ten times smaller.
_GRID_BOUND_GROWTH = 1.1


class NpmleFit(Fit):
    """The ``Fit`` that ``npmle`` returns, with a measure of how near it is to the optimum.

    Attributes:
        model: The model.
        stats: The fleet's statistics, of shape ``(units,)``.
        prior: The fitted ``priors.Discrete``, whose atoms are the grid of rates.
        log_likelihood: The sum of the units' ``log_evidence`` under that prior. A scalar.
        status: ``OK``, ``COLLAPSED``, ``NOT_CONVERGED``, or why there is no fit. A fit that missed its tolerance
            keeps its ``prior`` and ``gap``.
        gap: The scalar ``max(D) - 1``, with ``D`` as in ``npmle``. No prior on the same grid has a log-likelihood
            greater by more than ``gap`` times the number of units.
        steps: How many Newton steps were taken on the whole fleet. A scalar.
    """

    gap: Array
    steps: Array
    _first_atom_is_zero: Array

    def _pool(self, guard: GammaPopulation, target: Target, stats: Stats, level: Array) -> Pooled:
        pooled = super()._pool(guard, target, stats, level)
        lowered = self.prior.replace(atoms=self.prior.atoms.at[0].divide(10))
        moved = Posterior(self.model, lowered, stats).marginal(target).summary().mean
        rests = (self._first_atom_is_zero > 0) & (moved > _GRID_BOUND_GROWTH * pooled.mean)
        return pooled.replace(status=worst(pooled.status, flag(rests, Status.GRID_BOUND)))


@standard_promotion
def npmle(model: OneRate, stats: Stats, *, grid: Numeric | None = None, tolerance: Numeric | None = None) -> NpmleFit:
    """Fit a prior of any shape to a fleet: Kiefer and Wolfowitz's nonparametric maximum-likelihood estimate.

    The prior is ``Discrete``, on a grid of rates. Its weights ``w`` maximise ``sum_i log sum_k w_k L_ik``, where
    ``L_ik`` is unit ``i``'s likelihood at rate ``k``. At the maximum no ``D_k = mean_i L_ik / (L w)_i`` exceeds 1.
    Newton's method gets there in a few passes over the units, in memory linear in their number.

    Args:
        model: A one-rate model.
        stats: The statistics of each unit, of shape ``(units,)``, with any censoring and any exposure. A unit need not
            have failed. Use ``jax.vmap`` for many fleets, padded with units of no exposure.
        grid: A list of rates; or how many rates to space geometrically over the units' own estimates. The default is
            64, or up to 505 where concrete data are precise enough to tell so many apart.
        tolerance: The value of ``max(D) - 1`` at which to stop. The default is 1e-9, or 1e-4 in float32.

    Returns:
        An ``NpmleFit``. If its prior is a single point, the status is ``COLLAPSED`` and a ``CollapseWarning`` is given.

    Raises:
        ValueError: If the model is not a single one-rate model, ``stats`` is not a vector with 2 or more exposed units,
            no unit has failed and ``grid`` is not a list, or a concrete argument is invalid.

    Example:
        >>> import jaxcensor as jc
        >>> fit = jc.empirical.npmle(jc.Exponential(), jc.Stats([9, 11, 10, 100], 10), grid=[1, 3, 10])
        >>> fit.prior.weights.round(6).tolist()
        [0.75, 0.0, 0.25]
    """
    grid = as_leaf(grid)
    stats = checked_fleet(model, stats, needs_failure=np.ndim(grid) == 0)
    size = 0
    if grid is None:
        size = _default_size(stats)
    elif isinstance(grid, int | np.integer) and grid >= 2:
        size, grid = int(grid), None
    elif np.ndim(grid) != 1 or np.size(grid) == 0:
        raise ValueError(f"grid must be a list of rates, or a whole number of them from 2 up; got {grid!r}")
    else:
        checks.positive("grid", grid)
    if tolerance is not None:
        checks.positive("tolerance", tolerance)
    stats, grid, tolerance = as_floats((stats, grid, tolerance))
    return warn_if_collapsed(NpmleFit(model, stats, *_fit(stats, grid, tolerance, size)))


def _span(failures: Any, exposure: Any, numpy: Any) -> tuple[Any, Any]:
    """The ends of the default grid, which are the least and the greatest of the units' own estimates.

    An estimate of 0 is replaced by a rate near 0. ``numpy`` is the array module to compute with.
    """
    own = failures / numpy.where(failures > 0, exposure, 1)
    nearly_none = _NEARLY_NONE * numpy.minimum(failures.sum() / exposure.sum(), 1 / exposure.max())
    low = numpy.where(failures > 0, own, numpy.where(exposure > 0, nearly_none, np.inf)).min()
    return low, numpy.maximum(own.max(), 1.001 * low)


def _default_size(stats: Stats) -> int:
    """Enough atoms that nearly every unit has one within a standard error of its own estimate."""
    if is_traced(stats):
        return _SIZES[0]
    failures, exposure = (np.asarray(x, float) for x in (stats.failures, stats.exposure))
    low, high = _span(failures, exposure, np)
    needed = np.log(high / low) * np.sqrt(np.quantile(failures, 0.99)) / 2
    return next((size for size in _SIZES if size >= needed), _SIZES[-1])


@functools.partial(jax.jit, static_argnums=3)
@placed_by_xla
def _fit(stats: Stats, grid: Array | None, tolerance: Array | None, size: int) -> tuple[Any, ...]:
    fleet = Fleet.of(stats, needs_failure=grid is None)
    first_atom_is_zero = (grid is None) & jnp.any((fleet.failures == 0) & (fleet.expected > 0))
    if grid is None:
        low, high = _span(fleet.failures, fleet.expected, jnp)
        rates = low * (high / low) ** jnp.linspace(0, 1, size, dtype=low.dtype)
        grid = rates * fleet.pooled
    else:
        rates = grid / fleet.pooled
    if tolerance is None:
        tolerance = jnp.asarray(by_precision(rates, 1e-9, 1e-4), rates.dtype)
    fit = mixing_weights(rates, fleet.failures, fleet.expected, tolerance)
    refused = worst(fleet.status, flag(~jnp.all((grid > 0) & (grid < jnp.inf)), Status.INVALID))
    status = worst(
        refused,
        flag(~(fit.gap <= tolerance), Status.NOT_CONVERGED),
        flag(_is_a_point(rates, fit.weights, fleet), Status.COLLAPSED),
    )
    log_likelihood = fleet.log_likelihood(fit.log_likelihood * (fleet.expected > 0).sum(dtype=rates.dtype))
    # A fit that missed its tolerance is kept: its gap says how good it is.
    prior, log_likelihood, gap = nan_where_failed(refused, (Discrete(grid, fit.weights), log_likelihood, fit.gap))
    return prior, log_likelihood, status, gap, fit.steps, first_atom_is_zero


def _is_a_point(rates: Array, weights: Array, fleet: Fleet) -> Array:
    """Whether the weight is on one atom, or on two neighbours that fit no better than one rate between them."""
    rates, weights = jax.lax.stop_gradient((rates, weights))
    used = weights > 1e-3 / fleet.failures.size
    low, high = rates.min(where=used, initial=jnp.inf), rates.max(where=used, initial=0)
    neighbours = ~jnp.any((rates > low) & (rates < high))
    share = jnp.sum(weights, where=rates >= high)
    gain = lambda rate: fleet.failures * jnp.log(rate) - fleet.expected * (rate - 1)
    mixed = jnp.logaddexp(jnp.log1p(-share) + gain(low), jnp.log(share) + gain(high)).sum()
    return (low == high) | (neighbours & (mixed <= gain(jnp.clip(1, low, high)).sum() + 1e-3))
