"""Independent gamma rates, reweighted by a real power of their total.

For a whole ``m`` above that power ``r``, ``S**r`` is ``S**m`` times an integral of ``s**(m - r - 1) * exp(-s S)``.
Given ``s`` the rates are again independent gammas, and ``S**m`` is a polynomial in them. So one integral over ``log s``
serves any number of causes, and is smooth in ``r``.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.log_scale import Integrated
from jaxcensor._core.tails import Tail
from jaxcensor._numerics import loops, variates
from jaxcensor._numerics.density import Density, Kernel
from jaxcensor._numerics.elementary import softplus
from jaxcensor._numerics.gamma_sums import moment_series
from jaxcensor._numerics.pytree import Pytree, static


class Mixing(Kernel):
    """The density of ``u = log s``. Rates are in a unit in which the total is about 1."""

    shapes: Array
    log_rates: Array
    power: Array
    log_unit: Array
    order: int = static()

    @staticmethod
    def of(shapes: Array, rates: Array, power: Array, order: int) -> "Mixing":
        """The kernel for ``order > power``."""
        log_unit = jax.lax.stop_gradient(jax.nn.logsumexp(jnp.log(shapes) - jnp.log(rates)))
        return Mixing(shapes, jnp.log(rates) + log_unit, power, log_unit, order)

    def given(self, u: Array, shapes: Array, log_constant: Array | float = -jnp.inf) -> tuple[Array, Array, Array]:
        """Given ``u``: the kernel but for its polynomial, the log of the mean total, and the scales over that mean.

        The total is of the causes whose shape is not 0, and a constant.
        """
        growth = softplus(u[..., None] - self.log_rates)
        log_scales = jnp.where(shapes > 0, -self.log_rates - growth, -jnp.inf)
        top = jax.lax.stop_gradient(jnp.maximum(log_scales.max(-1), log_constant))
        scales = jnp.exp(log_scales - top[..., None])
        mean = (shapes * scales).sum(-1) + jnp.exp(log_constant - top)
        log_mean = top + jnp.log(mean)
        log = (self.order - self.power) * u - (shapes * growth).sum(-1) + self.order * log_mean
        return log, log_mean, scales / mean[..., None]

    def log_weight(self, u: Array, shapes: Array, log_constant: Array | float = -jnp.inf) -> Array:
        """The kernel for some of the causes, with the others' sum held at a constant."""
        log, _, scales = self.given(u, shapes, log_constant)
        return log + jnp.log(moment_series(jnp.ones_like(log), shapes, scales, self.order)[-1])

    def log_kernel(self, u: Array) -> Array:
        return self.log_weight(u, self.shapes)

    def law(self) -> Integrated:
        """The law of ``u``."""
        rise = self.order - self.power
        return Integrated(Density.locate(self, jnp.log(rise)), (Tail(rise), Tail(self.shapes.sum() + self.power)))

    def log_moment(self) -> Array:
        """The log of the mean of the total's power, under the independent gammas."""
        log_constant = math.lgamma(self.order + 1) - jax.lax.lgamma(self.order - self.power)
        return self.law().density.log_mass() + log_constant + self.power * self.log_unit

    def share_moments(self, own: Array, exponents: tuple[tuple[int, int], ...], wanted: Array) -> Array:
        """For each ``(a, b)``, the log of the mean of ``p**a * (1 - p)**b``, where ``p`` is the share of one cause.

        They come from shared nodes, and a mesh that runs far out, because variances are small differences of them.
        """
        weights = _ShareWeights(self, own, wanted, exponents)
        log_scale, sums, *_ = self.law().density.integrate(weights, jnp.asarray([-12, 12], self.power.dtype))
        return (log_scale[1:] - log_scale[0]) + jnp.log(sums[1:] / sums[0])

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Exact draws: ``s``, then how the ``order`` factors of the total fall on the causes, then gammas."""
        first, second, third = jax.random.split(key, 3)
        u = jnp.log(self.law().draw(first, shape))
        series = jnp.stack(_gamma_series(self.shapes, self.given(u, self.shapes)[2], self.order), -1)
        counts = jax.vmap(_draw_counts)(jax.random.split(second, u.size), series.reshape(-1, *series.shape[-2:]))
        logs = variates.log_gamma(third, self.shapes + counts.reshape(series.shape[:-1]), series.shape[:-1], u.dtype)
        return jnp.exp(logs - jnp.logaddexp(self.log_rates, u[..., None]) + self.log_unit)


def _gamma_series(shape: Array, scale: Array, order: int) -> list[Array]:
    """``E X**i / i!`` of a gamma variate, for i up to ``order``."""
    series = [jnp.ones_like(scale)]
    for i in range(order):
        series.append(series[-1] * (shape + i) * scale / (i + 1))
    return series


def _draw_counts(key: Array, series: Array) -> Array:
    """Counts for the causes (rows) that add up to the order, with chance proportional to the product of their terms."""
    size = series.shape[1]
    lags = jnp.arange(size)[:, None] - jnp.arange(size)
    # Under `vmap`, XLA's own convolution takes memory as the square of the batch.
    convolve = lambda later, row: (jnp.where(lags >= 0, row * later[lags], 0).sum(-1), later)
    _, later = loops.scan(convolve, jnp.eye(size, dtype=series.dtype)[0], series, reverse=True)

    def choose(left: Array, cause: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        key, own, rest = cause
        remainder = left - jnp.arange(size, dtype=left.dtype)
        count = jax.random.choice(key, size, p=jnp.where(remainder >= 0, own * rest[remainder], 0)).astype(left.dtype)
        return left - count, count

    causes = jax.random.split(key, len(series)), series, later
    return loops.scan(choose, jnp.int32(size - 1), jax.lax.stop_gradient(causes))[1].astype(series.dtype)


class _ShareWeights(Pytree):
    """The means given ``s`` that ``share_moments`` averages. One that is not ``wanted`` may diverge, and is 1."""

    mixing: Mixing
    own: Array
    wanted: Array
    exponents: tuple[tuple[int, int], ...] = static()

    def __call__(self, centre: Array, offset: Array) -> list[tuple[Array, Array | float]]:
        mixing, u, m = self.mixing, centre + offset, self.mixing.order
        _, log_mean, scales = mixing.given(u, mixing.shapes)
        shape, scale = jnp.where(self.own, mixing.shapes, 0).sum(), jnp.where(self.own, scales, 0).sum(-1)
        others = jnp.where(self.own, 0, mixing.shapes)
        rest = moment_series((others * scales).sum(-1), others, scales, m + 2)

        def moment(a: int, b: int, c: Array) -> Any:
            """``E own**a * rest**b * total**m / m!``."""
            rising = (c * scale) ** a if a >= 0 else 1 / math.prod((c - i) * scale for i in range(1, 1 - a))
            terms = enumerate(_gamma_series(c + a, scale, m))
            return rising * sum(term * rest[m - i + b] * math.perm(m - i + b, b) for i, term in terms)

        base = moment(0, 0, shape)
        weights: list[tuple[Array, Array | float]] = []
        for (a, b), wanted in zip(self.exponents, self.wanted, strict=True):
            ratio = moment(a, b, jnp.where(wanted, shape, 3)) / base
            ratio = ratio / math.prod(m - mixing.power + i for i in range(a + b))
            weights.append((jnp.where(wanted, jnp.log(ratio) + (a + b) * (u + log_mean), 0), 1.0))
        return weights
