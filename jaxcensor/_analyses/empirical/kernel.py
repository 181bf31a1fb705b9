"""Pensky and Singh's kernel estimator of the Bayes rule."""

from __future__ import annotations

import functools
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.empirical import kernel_sums
from jaxcensor._analyses.empirical.fleet import require_one_rate
from jaxcensor._analyses.empirical.kernel_sums import power_kernel, power_kernel_jump, survival_kernel
from jaxcensor._core import checks
from jaxcensor._core.targets import Lifetime, RatePower, Target, as_target
from jaxcensor._core.transforms import Power, Survival
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.rate_model import lifetime_transform
from jaxcensor._numerics import loops
from jaxcensor._numerics.batching import as_floats
from jaxcensor._numerics.caller import placed_by_xla, standard_promotion
from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.pytree import Numbers, Numeric, Pytree, as_leaf, static

_DIRECT_UP_TO = 4096
_FEWEST_BINS, _TRACED_BINS, _MOST_BINS = 2**18, 2**20, 2**23


class KernelRule(Pytree):
    """Pensky and Singh's kernel estimate of the Bayes rule. Get one from ``kernel``.

    Each method answers for new units with lifetimes ``y``. Without ``y`` it answers for each of the ``N`` past units,
    from the other ``N - 1``. Its argument ``method`` chooses how the kernel sums are computed:

    - ``"direct"`` sums every term, in bounded memory.
    - ``"binned"`` takes O(N log N) time by FFT. Its error is about 1e-6 for whole powers of the scale, and 1e-2 at
      worst (for powers just above 3/4). Reliabilities, and samples that span too many bandwidths, are still summed
      directly.
    - ``"auto"`` bins only when it answers for more than 4,096 past units.

    Attributes:
        past: The past lifetimes, of shape ``(N,)``.
        mask: True for a lifetime and False for padding, of shape ``(N,)``.
        lower: The least possible scale, ``1 / rate``. A scalar.
        upper: The greatest possible scale. A scalar.
        alpha: The model's power of time.
        nu: The model's gamma shape.
    """

    past: Array
    mask: Numbers
    lower: Numbers
    upper: Numbers
    alpha: float = static()
    nu: float = static()

    @standard_promotion
    def estimate(
        self, target: str | Target, y: Numeric | None = None, *, method: Literal["auto", "direct", "binned"] = "auto"
    ) -> Array:
        """Estimate the posterior mean of a target, as ``numerator / density``.

        The ratio is clipped to the range that the target has between the bounds on the scale. Beyond the largest past
        lifetime both sums are 0. The estimate is then the lower end of that range, or for an ``Incidence`` the upper.

        Args:
            target: A multiple of a power of the rate, such as ``"mean_life"``; a ``Reliability``; or an ``Incidence``.
            y: The lifetimes of new units, or None to answer for the past units.
            method: ``"auto"``, ``"direct"`` or ``"binned"``.

        Returns:
            The estimates, with the shape of ``y`` (or ``past``) broadcast with that of the target's arguments.

        Raises:
            ValueError: If the target has no kernel, a lifetime is negative, the method is unknown, or ``y`` is None
                with fewer than 3 past lifetimes.
        """
        return self._sums(target, y, method).estimate

    @standard_promotion
    def numerator(
        self, target: str | Target, y: Numeric | None = None, *, method: Literal["auto", "direct", "binned"] = "auto"
    ) -> Array:
        """Estimate the prior mean of ``target * f(y | scale)``, where ``f`` is the density of a lifetime.

        Args:
            target: A multiple of a power of the rate, such as ``"mean_life"``; a ``Reliability``; or an ``Incidence``.
            y: The lifetimes of new units, or None to answer for the past units.
            method: ``"auto"``, ``"direct"`` or ``"binned"``.

        Returns:
            The estimates, with the shape of ``y`` (or ``past``) broadcast with that of the target's arguments.

        Raises:
            ValueError: For the same reasons as ``estimate``.
        """
        return self._sums(target, y, method).numerator

    @standard_promotion
    def density(self, y: Numeric | None = None, *, method: Literal["auto", "direct", "binned"] = "auto") -> Array:
        """Estimate the marginal density of a lifetime: the prior mean of ``f(y | scale)``.

        Args:
            y: The lifetimes of new units, or None to answer for the past units.
            method: ``"auto"``, ``"direct"`` or ``"binned"``.

        Returns:
            The estimates, with the shape of ``y`` (or ``past``). The kernel changes sign, so they can be negative.

        Raises:
            ValueError: If a lifetime is negative, the method is unknown, or ``y`` is None with fewer than 3 past
                lifetimes.
        """
        return self._sums(None, y, method).density

    def _sums(
        self, target: str | Target | None, y: Numeric | None, method: Literal["auto", "direct", "binned"]
    ) -> _Result:
        wide = y is None and self.past.size > _DIRECT_UP_TO
        binned = checks.choose("method", method, {"auto": wide, "direct": False, "binned": True})
        if y is None:
            checks.require(
                "past", checks.on_host(self.mask).sum(), lambda n: n >= 3, "3 or more lifetimes to leave one out"
            )
        else:
            checks.non_negative("y", y := as_leaf(y))
        power = None
        if target is not None:
            (target := as_target(target)).check()
        if isinstance(target, RatePower):
            if is_traced(target) or np.ndim(target.b):
                raise ValueError("the kernel depends on the power, so b must be one concrete number")
            power, target = float(target.b), None
        return _evaluate(*as_floats((self, target, y)), power, self._bins() if binned else None)

    def _bins(self) -> int:
        if is_traced(self):
            return _TRACED_BINS
        host = checks.on_host(self)
        span = float(host.past[host.mask > 0].max()) ** self.alpha * math.log(host.past.size) / (2 * float(host.lower))
        return 2 ** math.ceil(math.log2(min(max(4 * span / kernel_sums.WIDEST_BIN, _FEWEST_BINS), _MOST_BINS)))


@standard_promotion
def kernel(
    model: OneRate, past: Numeric, *, scale_bounds: tuple[Numeric, Numeric], mask: Numeric | None = None
) -> KernelRule:
    """Estimate the Bayes rule from past lifetimes by Pensky and Singh's kernel method, without fitting a prior.

    Each of ``N`` units has one complete lifetime, and a scale ``1 / rate`` of its own from an unknown prior on
    ``scale_bounds``. A posterior mean is estimated as the ratio of two kernel sums, of bandwidth
    ``2 * scale_bounds[0] / log N``. The method is that of "Empirical Bayes estimation of reliability characteristics
    for an exponential family", with its weight, its clipping and its survival kernel corrected.

    **Do not use it to analyse data**: ``npmle`` has a regret many times smaller, needs no bounds, takes censored
    units and gives intervals. This estimator is also very sensitive to the lower bound, and its reliabilities are
    noisy and not monotone in time. It is here to study and to compare with.

    Args:
        model: A one-rate model, with concrete ``alpha`` and ``nu``.
        past: One positive lifetime for each past unit, of shape ``(N,)``. Use ``jax.vmap`` for many samples.
        scale_bounds: The least and the greatest possible ``1 / rate``.
        mask: False where ``past`` holds padding, of shape ``(N,)``.

    Returns:
        A ``KernelRule``, whose ``estimate`` answers for new units or for the past ones.

    Raises:
        ValueError: If the model is not a single concrete one-rate model, ``past`` is not a vector of 2 or more positive
            lifetimes, ``mask`` has another shape, or the bounds are not positive, finite and in rising order.

    Example:
        >>> import jaxcensor as jc
        >>> rule = jc.empirical.kernel(jc.Exponential(), [0.4, 1.1, 1.9, 2.3, 4.0, 6.5], scale_bounds=(1, 5))
        >>> round(float(rule.estimate("mean_life", 1.5)), 3)
        2.673
    """
    require_one_rate(model)
    if is_traced(model):
        raise ValueError("the kernel depends on the model's shapes, so they must be concrete: close over the model")
    past = as_leaf(past)
    if np.ndim(past) != 1:
        raise ValueError(f"past must be one lifetime for each unit (vmap over samples), got shape {np.shape(past)}")
    mask = np.ones(np.shape(past), bool) if mask is None else checks.on_host(as_leaf(mask)) != 0
    if np.shape(mask) != np.shape(past):
        raise ValueError(f"mask has shape {np.shape(mask)}, and past {np.shape(past)}")
    checks.require("past", past, lambda x: ((x > 0) & (x < np.inf)) | ~mask, "positive and finite")
    checks.require("past", mask.sum(), lambda n: n >= 2, "2 or more lifetimes")
    return KernelRule(past, mask, *check_scale_bounds(scale_bounds), float(model.alpha), float(model.nu))


def check_scale_bounds(scale_bounds: Any) -> tuple[Array | float, Array | float]:
    """The two bounds, or a ``ValueError``."""
    if np.shape(as_leaf(scale_bounds)) != (2,):
        raise ValueError(f"scale_bounds must be a pair (lower, upper), got {scale_bounds!r}")
    lower, upper = scale_bounds
    checks.positive("scale_bounds", lower)
    checks.require("scale_bounds", upper, lambda x: (x > lower) & (x < np.inf), "finite and in rising order")
    return lower, upper


class _Result(NamedTuple):
    estimate: Array
    numerator: Array
    density: Array


class _Sample(NamedTuple):
    """The past and the points, in bandwidths. ``factor`` turns a sum into a mean over ``f(y | scale)``."""

    past: kernel_sums.Points
    weight: Array
    points: kernel_sums.Points
    bandwidth: Array
    factor: Array
    valid: Array

    def power_sums(self, b: float, bins: int | None) -> Array:
        """The kernel sums for ``scale**b``."""
        arguments = (self.past, self.weight, self.points)
        kernel = functools.partial(power_kernel, b)
        direct = lambda: kernel_sums.direct_sums(kernel, *arguments)
        if b == 1 and self.points.x.size > 64:
            total = kernel_sums.suffix_sums(*arguments)[0]
        elif bins is None:
            total = direct()
        else:
            binned = lambda: kernel_sums.binned_sums(kernel, power_kernel_jump(b), bins, *arguments)
            total = loops.cond(self.past.x.max() <= kernel_sums.WIDEST_BIN * bins, binned, direct)
        return total * self.bandwidth**b

    def survival_sums(self, nu: float, log_clock: Array) -> Array:
        """The kernel sums for survival to ``t``, where ``log_clock = alpha * log t`` is finite."""
        s = jnp.exp(log_clock - jnp.log(self.bandwidth))
        past, shifted = kernel_sums.Points(self.past.x, self.past.x), kernel_sums.Points(*[self.points.x + s] * 2)
        return kernel_sums.direct_sums(functools.partial(survival_kernel, nu), past, self.weight, shifted, s)


def _sample(rule: KernelRule, y: Array | None) -> _Sample:
    alpha, nu, kept = rule.alpha, rule.nu, rule.mask > 0
    size = rule.mask.sum() - (y is None)
    bandwidth = 2 * rule.lower / jnp.log(size)
    unit = bandwidth ** (1 / alpha)
    time = jnp.where(kept, rule.past, unit)
    valid = jnp.all((time > 0) & (time < jnp.inf)) & (size >= 2) & (rule.lower > 0) & (rule.upper > rule.lower)
    y, valid = (time, valid & kept) if y is None else (y, valid & (y >= 0) & (y < jnp.inf))
    # Weights are relative to a typical lifetime, so that no choice of unit overflows them.
    typical = jax.lax.stop_gradient(jnp.exp(jnp.log(time).mean(where=kept)))
    weight = jnp.where(kept, (time / typical) ** (alpha * (1 - nu)), 0)
    factor = alpha / (size * typical) * (y / typical) ** (alpha * nu - 1) * (typical / unit) ** alpha
    past, points = (kernel_sums.Points(t, (t / unit) ** alpha) for t in (time, y))
    return _Sample(past, weight, points, bandwidth, factor, valid)


@functools.partial(jax.jit, static_argnums=(3, 4))
@placed_by_xla
def _evaluate(rule: KernelRule, target: Any, y: Array | None, power: float | None, bins: int | None) -> _Result:
    sample = _sample(rule, y)
    if power is not None:
        target = RatePower(power)
    nu = None if rule.nu == 1 else jnp.asarray(rule.nu, rule.past.dtype)
    transform = Power(1.0, 0.0) if target is None else lifetime_transform(target, rule.alpha, nu)
    ends = transform.at(1 / rule.lower), transform.at(1 / rule.upper)
    low, high = jnp.minimum(*ends), jnp.maximum(*ends)
    density, default = sample.power_sums(0.0, bins), low
    if isinstance(transform, Survival):
        at_zero = transform.is_constant()
        surviving = sample.survival_sums(rule.nu, jnp.where(at_zero, 0, transform.log_clock))
        numerator = jnp.where(at_zero, density, surviving)
        if transform.failed:
            numerator, default = density - numerator, high
    elif isinstance(transform, Power) and not isinstance(target, Lifetime):
        numerator = transform.scale * sample.power_sums(-float(transform.exponent), bins)
    else:
        raise ValueError(f"the kernel estimator has no kernel for {type(target).__name__} in this model; use npmle")
    ratio = jnp.clip(numerator / jnp.where(density == 0, 1, density), low, high)
    results = jnp.where(density == 0, default, ratio), sample.factor * numerator, sample.factor * density
    valid = sample.valid & (True if target is None else target.check())
    return _Result(*(jnp.where(valid, result, jnp.nan) for result in results))
