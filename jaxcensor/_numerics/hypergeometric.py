"""Gauss's hypergeometric function on the negative axis, where JAX's ``hyp2f1`` is wrong."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._numerics.elementary import by_precision, softplus
from jaxcensor._numerics.gamma_function import log_gamma_ratio

_NODES = 320


@jax.jit
def log_hyp2f1(alpha: Array, gamma: Array, delta: Array, log_x: Array) -> Array:
    """``log 2F1(alpha, gamma; delta; -x)`` for scalar parameters with ``delta >= min(alpha, gamma) > 0``.

    By Euler's integral it is ``E (1 + x V)**-c`` with ``V ~ Beta(a, e)``, where ``a`` and ``c`` are the lesser and the
    greater of ``alpha`` and ``gamma``, and ``e = delta - a``. Its value at ``V = 1`` is split off, which leaves
    positive terms that are smooth down to ``e = 0``. The rule is fixed, because it runs at every node of the
    integrator; where halving it changes the sum, the result is NaN.
    """
    a, c = jnp.where(alpha < gamma, alpha, gamma), jnp.where(alpha < gamma, gamma, alpha)
    e = delta - a
    least, most = by_precision(log_x, (-40.0, 45.0), (-20.0, 25.0))
    v = jnp.clip(log_x, least, most)[..., None]

    # logit V runs over a window that holds the mass, with both tails drawn in doubly exponentially.
    left = jax.lax.stop_gradient(jnp.minimum(jnp.log(a) - jnp.logaddexp(v + jnp.log(c), jnp.log(delta)), 0) - 2)
    right = jax.lax.stop_gradient(jnp.log1p((a + c) / (1 + e)) + 2)
    first = left - jax.lax.stop_gradient(jnp.log1p(45 / a))
    spacing = (right + 4 - first) / (_NODES - 1)
    tau = first + spacing * jnp.arange(_NODES, dtype=v.dtype)
    pull_left, pull_right = jnp.exp(left - tau), jnp.exp(tau - right)
    w = tau - pull_left + pull_right
    minus_log_v = softplus(-w)
    inner = softplus(v - minus_log_v)
    gap = jnp.log1p(jnp.exp(v - w - minus_log_v - inner))
    logs = -a * minus_log_v - e * (w + minus_log_v) - c * inner
    top = jax.lax.stop_gradient(logs.max(-1))
    terms = jnp.exp(logs - top[..., None]) * -jnp.expm1(-c * gap) * (1 + pull_left + pull_right) * spacing
    total = terms.sum(-1)
    resolved = jnp.abs(2 * terms[..., ::2].sum(-1) / total - 1) < by_precision(v, 1e-4, 1e-2)

    # e stays outside the logarithms, so that e = 0 has a gradient.
    log_norm = log_gamma_ratio(e + 1, a - 1) - jax.lax.lgamma(a)
    beyond = jnp.maximum(log_x - most, 0)
    spread = (c - a) * beyond
    tiny = spread < 1e-5
    growth = beyond * jnp.where(tiny, 1 - spread / 2 + spread**2 / 6, -jnp.expm1(-spread) / jnp.where(tiny, 1, spread))
    log_far = log_gamma_ratio(e + 1, a - 1) - log_gamma_ratio(c - a + 1, a - 1) - a * log_x
    log_end, log_body = -c * (softplus(v[..., 0]) + beyond), log_norm + top - c * beyond
    log_far = jnp.where(beyond > 0, log_far, log_body)
    scale = jax.lax.stop_gradient(jnp.where(e > 0, jnp.maximum(log_end, jnp.maximum(log_body, log_far)), log_end))
    lift = lambda log: jnp.exp(jnp.minimum(log - scale, by_precision(v, 600.0, 70.0)))
    value = scale + jnp.log(lift(log_end) + e * (lift(log_body) * total + lift(log_far) * growth))
    value = jnp.where(resolved | (e == 0), value, jnp.nan)
    return jnp.where(log_x < least, -alpha * gamma / delta * jnp.exp(jnp.minimum(log_x, 0)), value)
