"""Discrete distributions, and finite mixtures of other distributions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.log_scale import Finite, LogScaleDistribution
from jaxcensor._core.tails import BOUNDED_TAIL, Tails, mixture_tails
from jaxcensor._core.transforms import PowerWeight, Transform
from jaxcensor._numerics.density import Kernel
from jaxcensor._numerics.elementary import by_precision, safe_log


def reweigh(weights: Array, logs: Array) -> tuple[Array, Array]:
    """``weights * exp(logs)`` along the last axis, normalised, and the log of its sum. A weight of 0 has a gradient."""
    top = jax.lax.stop_gradient(jnp.where(weights > 0, logs, -jnp.inf).max(-1, keepdims=True))
    top = jnp.where(jnp.isinf(top), 0, top)
    excess = jnp.where((weights > 0) | (logs - top < by_precision(logs, 300, 30)), logs - top, -jnp.inf)
    terms = weights * jnp.exp(excess)
    total = terms.sum(-1, keepdims=True)
    return terms / jnp.where(total == 0, 1, total), (top + safe_log(total))[..., 0]


def pooled_cumulant(weights: Array, logs: Array) -> Array:
    """The log of the weighted mean of ``exp(logs)``, to relative precision near 0 too."""
    coarse = reweigh(weights, logs)[1]
    slight = jnp.abs(coarse) < 0.5
    terms = weights * jnp.expm1(jnp.where(slight & (logs < by_precision(logs, 700, 85)), logs, 0))
    return jnp.where(slight, jnp.log1p(terms.sum()), coarse)


def pooled_moments(weights: Array, means: Array, stds: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of a mixture, from those of its parts."""
    counted = (weights > 0) | jnp.isfinite(means + stds)
    means, stds = jnp.where(counted, means, 0), jnp.where(counted, stds, 0)
    mean = (weights * means).sum()
    # Measured from the heaviest part: if it has nearly all the weight, the mean's rounding would swamp the spread.
    gaps = means - means[jnp.argmax(weights)]
    gaps -= (weights * gaps).sum()
    unit = jax.lax.stop_gradient((jnp.sqrt(weights) * (jnp.abs(gaps) + stds)).max())
    safe = jnp.where(unit == 0, 1, unit)
    square = lambda x: weights * (x / safe) * (x / safe)
    variance = (square(stds) + square(gaps)).sum()
    return mean, unit * jnp.sqrt(jnp.where(unit == 0, 1, variance))


def step_quantile(values: Array, weights: Array, log_odds: Array) -> Array:
    """For sorted values, the least one at which the running weight reaches each level."""
    slack = 8 * jnp.finfo(weights.dtype).eps
    tail = jax.nn.sigmoid(-jnp.abs(log_odds))
    below, above = jnp.cumsum(weights), jnp.append(jnp.cumsum(weights[::-1])[-2::-1], 0)
    low = jnp.searchsorted(below, jnp.maximum(tail * (1 - slack), jnp.finfo(weights.dtype).tiny))
    high = jnp.searchsorted(-above, -tail * (1 + slack))
    return values[jnp.where(log_odds > 0, high, low)]


class Atoms(LogScaleDistribution):
    """``exp(u)`` takes finitely many positive values; the weights add up to 1."""

    values: Array
    weights: Array

    def tails(self) -> Tails:
        return BOUNDED_TAIL, BOUNDED_TAIL

    def bounds(self) -> tuple[Array, Array]:
        points = jnp.log(self.values)
        return jnp.where(self.weights > 0, points, jnp.inf).min(), jnp.where(self.weights > 0, points, -jnp.inf).max()

    def peaks_and_widths(self) -> tuple[Array, Array]:
        points = jax.lax.stop_gradient(jnp.log(self.values))
        return points, jnp.ones_like(points)

    def log_prob(self, u: Array) -> Array:
        """The density of the continuous part, and there is none."""
        return jnp.full_like(u, -jnp.inf)

    def log_expect(self, factor: Kernel | None, lower: Array, upper: Array) -> Array:
        points = jnp.log(self.values)
        logs = jnp.zeros_like(points) if factor is None else factor.log_kernel(points)
        return reweigh(self.weights, jnp.where((points > lower) & (points <= upper), logs, -jnp.inf))[1]

    def expect(self, function: Callable[[Array], Array]) -> Array:
        return jnp.where(self.weights > 0, self.weights * function(jnp.log(self.values)), 0).sum()

    def cumulant(self, weight: PowerWeight) -> Array:
        return pooled_cumulant(self.weights, weight.log_kernel(jnp.log(self.values)))

    def moments(self, transform: Transform, finite: Finite) -> tuple[Array, Array]:
        return pooled_moments(self.weights, transform.at(self.values), jnp.zeros_like(self.values))

    def quantile(self, log_odds: Array) -> Array:
        order = jnp.argsort(self.values)
        return jnp.log(step_quantile(self.values[order], self.weights[order], log_odds))

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.choice(key, self.values, shape, p=self.weights)


class Mixed(LogScaleDistribution):
    """A mixture of laws; the weights add up to 1. ``present`` marks the parts whose weight is not exactly 0."""

    parts: tuple[LogScaleDistribution, ...]
    weights: Array
    present: Array

    def tails(self) -> Tails:
        return mixture_tails([part.tails() for part in self.parts], self.present)

    def bounds(self) -> tuple[Array, Array]:
        lower, upper = jnp.asarray([part.bounds() for part in self.parts]).T
        return jnp.where(self.present, lower, jnp.inf).min(), jnp.where(self.present, upper, -jnp.inf).max()

    def peaks_and_widths(self) -> tuple[Array, Array]:
        peaks, widths = zip(*(part.peaks_and_widths() for part in self.parts), strict=True)
        return jnp.concatenate(peaks), jnp.concatenate(widths)

    def normalised(self) -> "Mixed":
        return self.replace(parts=tuple(part.normalised() for part in self.parts))

    def log_prob(self, u: Array) -> Array:
        return reweigh(self.weights, jnp.stack([part.log_prob(u) for part in self.parts], -1))[1]

    def log_expect(self, factor: Kernel | None, lower: Array, upper: Array) -> Array:
        return reweigh(self.weights, jnp.stack([part.log_expect(factor, lower, upper) for part in self.parts]))[1]

    def expect(self, function: Callable[[Array], Array]) -> Array:
        return jnp.where(
            self.present, self.weights * jnp.stack([part.expect(function) for part in self.parts]), 0
        ).sum()

    def cumulant(self, weight: PowerWeight) -> Array:
        return pooled_cumulant(self.weights, jnp.stack([part.cumulant(weight) for part in self.parts]))

    def moments(self, transform: Transform, finite: Finite) -> tuple[Array, Array]:
        means, stds = jnp.asarray([part.moments(transform, finite) for part in self.parts]).T
        return pooled_moments(self.weights, means, stds)

    def quantile(self, log_odds: Array) -> Array:
        peaks, widths = (jnp.stack([part.peaks_and_widths()[j][0] for part in self.parts]) for j in (0, 1))
        heaviest = jnp.argmax(self.weights)
        return self.normalised().invert_tails(log_odds, peaks[heaviest], widths[heaviest])

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        choice, *keys = jax.random.split(key, len(self.parts) + 1)
        which = jax.random.choice(choice, len(self.parts), shape, p=self.weights).astype(jnp.int32)
        return jax.lax.select_n(which, *(part.draw(key, shape) for part, key in zip(self.parts, keys, strict=True)))
