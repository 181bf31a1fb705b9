"""Sums of independent gamma variates with unequal rates: their whole moments, and their density."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._numerics.roots import find_root

_NODES = 112
# The widest step of the trapezoid rule that holds nine digits; only shapes of about 0.01 or less need a wider one.
_WIDEST_STEP = 0.095
_LEAN = math.pi / 8


def moment_series(first: Array, shapes: Array, scales: Array, order: int) -> list[Array]:
    """``E S**n / n!`` for n up to ``order``, by Newton's identities, in which every term is positive.

    ``S`` is a sum of gamma variates (the last axis) and a constant, and has the mean ``first``.
    """
    sums, powers = [first], scales
    for _ in range(1, order):
        powers = powers * scales
        sums.append((shapes * powers).sum(-1))
    series: list[Any] = [jnp.ones_like(first)]
    for n in range(1, order + 1):
        series.append(sum(sums[i] * series[n - 1 - i] for i in range(n)) / n)
    return series


@jax.custom_jvp
def above_one(ratios: Array) -> Array:
    """``ratios - 1``, and 0 within rounding: compiled, ``x / x`` need not be 1, and the far tail magnifies the rest."""
    return jnp.where(ratios < 1 + 4 * jnp.finfo(ratios.dtype).eps, 0, ratios - 1)


above_one.defjvps(lambda tangent, *_: tangent)


@jax.jit
def log_sum_density(shapes: Array, rates: Array, log_x: Array) -> Array:
    """The log-density of the log of the sum, at a scalar. A shape of 0 leaves its term out.

    The Laplace transform is inverted along a hyperbola through its saddle point. On that path the integrand's modulus
    only falls, whatever the shapes, so the trapezoid rule keeps its relative precision in both tails.
    """
    present = shapes > 0
    least = jax.lax.stop_gradient(jnp.where(present, rates, jnp.inf).min())
    # In units of the least rate, the saddle is at exp(sigma) - 1.
    rates, log_x = jnp.where(present, rates / least, 1), log_x + jnp.log(least)
    above = above_one(rates)
    c, gaps, target = jax.lax.stop_gradient((shapes, above, log_x))

    def excess(sigma: Array) -> tuple[Array, Array]:
        shares = 1 / (1 + gaps * jnp.exp(-sigma))
        total = (c * shares).sum()
        return target + sigma - jnp.log(total), (c * shares**2).sum() / total

    sigma = find_root(excess, jnp.log(c.sum()) - target, tolerance=1e-4).x
    # From here on the unit is the distance from the saddle to the nearest pole.
    poles = 1 + above * jnp.exp(-sigma)
    distances = jax.lax.stop_gradient(poles)
    size = jnp.minimum(1, 2 / jnp.sqrt((c / distances**2).sum()))
    far = jnp.where(present, distances * jnp.maximum(110 / c, 10.5 / jnp.sqrt(c)), jnp.inf).min()
    spacing = jnp.arcsinh(far / size) / _NODES
    tau = spacing * (jnp.arange(_NODES, dtype=log_x.dtype) + 0.5)
    back, up = size * math.sin(_LEAN), size * math.cos(_LEAN)
    real, imaginary = -2 * back * jnp.sinh(tau / 2) ** 2, up * jnp.sinh(tau)
    p, q = real[:, None] / poles, imaginary[:, None] / poles
    x = jnp.exp(log_x + sigma)
    modulus = jnp.exp(real * x - (shapes * jnp.log1p(p * (2 + p) + q * q)).sum(-1) / 2)
    phase = imaginary * x - (shapes * jnp.arctan2(q, 1 + p)).sum(-1)
    path = (modulus * (up * jnp.cosh(tau) * jnp.cos(phase) - back * jnp.sinh(tau) * jnp.sin(phase))).sum()

    saddle = jnp.expm1(jnp.clip(sigma, -1, 1))
    near = jnp.abs(sigma) < 1
    log_ratios = jnp.where(near, jnp.log1p(saddle / rates), sigma + jnp.log(poles / rates))
    height = jnp.where(near, saddle * jnp.exp(log_x), x - jnp.exp(log_x)) - (shapes * log_ratios).sum()
    return height + log_x + sigma + jnp.log(jnp.where(spacing < _WIDEST_STEP, path, jnp.nan) * spacing / math.pi)
