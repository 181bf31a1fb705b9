"""The Bayes rule under a known prior, and by simulation the regret of a method that has to learn it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.empirical.fleet import require_one_rate
from jaxcensor._analyses.empirical.kernel import check_scale_bounds, kernel
from jaxcensor._analyses.empirical.npmle import npmle
from jaxcensor._analyses.empirical.parametric import gamma
from jaxcensor._core import checks
from jaxcensor._core.data import Stats
from jaxcensor._core.designs import Complete, Design
from jaxcensor._core.targets import Target, as_target
from jaxcensor._models.exact_posterior import resolve_exact_prior
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.posterior import posterior
from jaxcensor._models.prior import Prior
from jaxcensor._models.simulation import simulate
from jaxcensor._numerics.batching import as_floats, batch_shape, map_in_chunks, split_key
from jaxcensor._numerics.caller import placed_by_xla, standard_promotion
from jaxcensor._numerics.devices import is_direct, is_traced
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf

_UNITS_AT_ONCE, _MOST_REPLICATES_AT_ONCE = 2**15, 16
_UNITS_IN_MEMORY = 2**22
_GRID_SIZE = 64


class BayesRule(Pytree):
    """The Bayes rule under a known prior, which ``KernelRule`` estimates. Get one from ``oracle``.

    Attributes:
        model: The one-rate model.
        prior: The known prior on the rate.
    """

    model: OneRate
    prior: Prior

    @standard_promotion
    def estimate(self, target: str | Target, y: Numeric | Stats) -> Array:
        """The posterior mean of a target for each of some units.

        Args:
            target: What is estimated: a name, or one of ``jaxcensor.targets``.
            y: One complete lifetime for each unit, or the units' ``Stats``.

        Returns:
            The means, with the shape of ``y`` broadcast with the batch shapes of the prior and the target.

        Raises:
            ValueError: If a concrete lifetime is negative, the target is invalid, or a single posterior is improper.
        """
        return posterior(self.model, self.prior, stats_of_lifetimes(self.model, y)).marginal(target).mean()

    @standard_promotion
    def density(self, y: Numeric) -> Array:
        """The marginal density of a lifetime: the prior mean of its density given the rate.

        Args:
            y: The lifetimes.

        Returns:
            The densities, with the shape of ``y`` broadcast with the batch shape of the prior.

        Raises:
            ValueError: If a concrete lifetime is negative.
        """
        evidence = posterior(self.model, self.prior, stats_of_lifetimes(self.model, y)).log_evidence
        alpha, nu, y, evidence = as_floats((self.model.alpha, self.model.nu, as_leaf(y), evidence))
        return alpha * jnp.exp(evidence + jax.scipy.special.xlogy(alpha * nu - 1, y) - jax.lax.lgamma(nu))


@standard_promotion
def oracle(model: OneRate, prior: Prior) -> BayesRule:
    """The Bayes rule under a known prior, which every empirical Bayes method tries to learn.

    Args:
        model: A one-rate model.
        prior: The prior that the units' rates come from.

    Returns:
        A ``BayesRule``, with ``estimate`` and ``density`` methods like those of a ``KernelRule``.

    Raises:
        ValueError: If the model is not a single one-rate model, or the prior is invalid or does not suit it.

    Example:
        >>> import jaxcensor as jc
        >>> round(float(jc.empirical.oracle(jc.Exponential(), jc.priors.Gamma(3, 10)).estimate("mean_life", 5.0)), 6)
        5.0
    """
    require_one_rate(model)
    resolve_exact_prior(model, prior).check()
    return BayesRule(model, prior)


def stats_of_lifetimes(model: OneRate, y: Numeric | Stats) -> Stats:
    """The statistics of units with one lifetime each."""
    if isinstance(y, Stats):
        return y
    checks.non_negative("y", y := as_leaf(y))
    return Stats(model.nu, y**model.alpha)


class Regret(Pytree):
    """A simulated regret, as ``regret`` returns it. Each array has the shape of ``units``, then that of ``at``.

    Attributes:
        value: The mean squared distance between the method's estimate and the Bayes rule.
        mcse: The Monte Carlo standard error of ``value``.
        used: How many of the simulated fleets count. A fleet for which the method gave NaN is left out.
    """

    value: Array
    mcse: Array
    used: Array


@standard_promotion
def regret(
    key: Array,
    model: OneRate,
    truth: Prior,
    target: str | Target = "rate",
    *,
    units: Numeric,
    method: str | Callable[[OneRate, Stats], Any] = "npmle",
    scale_bounds: tuple[float, float] | None = None,
    design: Design | None = None,
    at: Numeric | None = None,
    points: int = 64,
    replicates: int = 200,
) -> Regret:
    """Simulate the regret of an empirical Bayes method: the risk that it adds to the Bayes risk.

    The regret is ``E (estimate - Bayes rule)**2`` for a new unit, when the method learns from a fleet drawn from
    ``truth``. The same key gives every method the same fleets. Within one call, a smaller fleet is part of a larger.

    Args:
        key: A random key.
        model: A one-rate model.
        truth: The proper prior from which the units' rates are drawn.
        target: What is estimated: a name, or one of ``jaxcensor.targets``.
        units: The size of the fleet, or a list of sizes, each at least 2.
        method: ``"npmle"``, ``"gamma"``, ``"kernel"``, or a pure function of a model and a fleet's ``Stats`` that
            returns a prior or a fit. Fleets smaller than the largest are padded with units of no exposure.
        scale_bounds: The bounds on ``1 / rate`` that the kernel estimator needs. The NPMLE spreads its grid over them.
        design: How each unit is tested. By default it gives one complete lifetime, which is all that the kernel
            estimator can use.
        at: Lifetimes of the new unit, to give the regret at each. By default the new unit is drawn like the others.
        points: How many new units are drawn for each fleet, without ``at``.
        replicates: How many fleets are drawn, at least 2.

    Returns:
        A ``Regret`` whose arrays have the shape of ``units``, then that of ``at``.

    Raises:
        ValueError: If the truth, the target or the design is a batch, the model or the target is traced, a count is
            invalid, ``scale_bounds`` does not go with the method, or ``design`` comes with ``at`` or ``"kernel"``.
    """
    require_one_rate(model)
    rule, target = oracle(model, truth), as_target(target)
    if batch_shape((truth, target, design)):
        raise ValueError("regret takes one truth, one target and one design; use jax.vmap for more")
    sizes = np.asarray(units)
    checks.require("units", sizes, lambda x: (x >= 2) & (x % 1 == 0), "whole numbers from 2 up")
    checks.require("replicates", replicates, lambda x: (x >= 2) & (x % 1 == 0), "a whole number from 2 up")
    checks.require("points", points, lambda x: (x >= 1) & (x % 1 == 0), "a whole number from 1 up")
    if sizes.size == 0:
        raise ValueError("units is empty")
    if design is not None and (at is not None or method == "kernel"):
        raise ValueError("at and the kernel method are for units of one lifetime each, so they take no design")
    if is_traced((model, target)):
        raise ValueError("the model and the target of a regret study must be concrete: close over them")
    bounds = _checked_method(method, scale_bounds)
    largest, replicates, design = int(sizes.max()), int(replicates), design or Complete(1)
    rounds = min(-(-replicates * largest // _UNITS_IN_MEMORY), replicates)
    fleets = -(-replicates // rounds)
    fixed = None if at is None else stats_of_lifetimes(model, at)
    learner = _Learner(jax.tree.map(float, model), jax.tree.map(float, target), method)

    def squared_errors(key: Array) -> Array:
        past_key, new_key = jax.random.split(key)
        past = simulate(past_key, model, truth, design, (fleets, largest))
        new = simulate(new_key, model, truth, design, (fleets, int(points))) if fixed is None else fixed
        new = Stats(new.failures, new.exposure)
        return _squared_errors(learner, bounds, sizes, past, new, rule.estimate(target, new), fixed is None)

    keys = split_key(key, (rounds,))
    if not is_direct((key, truth)):
        errors = jnp.concatenate(jax.lax.map(squared_errors, keys))
    else:
        # Each stage is then compiled once for all the methods and priors of a study.
        errors = jnp.concatenate([squared_errors(key) for key in keys])
    return _average(errors[:replicates])


class _Learner(NamedTuple):
    """What a compiled study depends on."""

    model: OneRate
    target: Target
    method: Any

    def estimate(self, bounds: Any, fleet: Stats, new: Stats) -> Array:
        """The estimates for new units, from a fleet padded with units of no exposure."""
        model, target, method = self
        if method == "kernel":
            past, y = (stats.exposure ** (1 / model.alpha) for stats in (fleet, new))
            return kernel(model, past, scale_bounds=bounds, mask=past > 0).estimate(target, y)
        if method == "npmle":
            grid = None if bounds is None else 1 / jnp.geomspace(bounds[0], bounds[1], _GRID_SIZE)
            fitted: Any = npmle(model, fleet, grid=grid if grid is None else grid.astype(fleet.exposure.dtype))
        else:
            fitted = (gamma if method == "gamma" else method)(model, fleet)
        return BayesRule(model, fitted if isinstance(fitted, Prior) else fitted.prior).estimate(target, new)


@functools.partial(jax.jit, static_argnums=(0, 6))
@placed_by_xla
def _squared_errors(
    learner: _Learner, bounds: Any, sizes: Array, past: Stats, new: Stats, ideal: Array, drawn: bool
) -> Array:
    """The squared error for each fleet and size. New units that were ``drawn`` differ by fleet, and are averaged."""

    def replicate(drawn_for_it: tuple[Stats, Any]) -> Array:
        fleet, own = drawn_for_it
        units, truths = own if drawn else (new, ideal)

        def at_size(size: Array) -> Array:
            kept = jnp.arange(fleet.exposure.size) < size
            part = Stats(jnp.where(kept, fleet.failures, 0), jnp.where(kept, fleet.exposure, 0))
            errors = (learner.estimate(bounds, part, units) - truths) ** 2
            return errors.mean() if drawn else errors

        errors = jax.lax.map(at_size, sizes.ravel())
        return errors.reshape(sizes.shape + errors.shape[1:])

    width = min(_UNITS_AT_ONCE // past.exposure.shape[1], _MOST_REPLICATES_AT_ONCE)
    return map_in_chunks(replicate, (past, (new, ideal) if drawn else None), width)


@jax.jit
def _average(errors: Array) -> Regret:
    answered = ~jnp.isnan(errors)
    used = answered.sum(0)
    spread = errors.std(0, ddof=1, where=answered)
    return Regret(errors.mean(0, where=answered), spread / jnp.sqrt(used.astype(errors.dtype)), used)


def _checked_method(method: Any, scale_bounds: Any) -> tuple[float, ...] | None:
    """The bounds, if the method and they go together."""
    if not callable(method):
        checks.choose("method", method, dict.fromkeys(("npmle", "gamma", "kernel")))
    if scale_bounds is None:
        if method == "kernel":
            raise ValueError("the kernel method needs scale_bounds")
        return None
    if method not in ("kernel", "npmle"):
        raise ValueError("only the kernel and npmle methods take scale_bounds")
    return tuple(float(bound) for bound in check_scale_bounds(scale_bounds))
