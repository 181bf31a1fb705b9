"""The special functions under SciPy's names, for arrays."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._numerics import gamma_function, hypergeometric, incomplete
from jaxcensor._numerics.batching import elementwise
from jaxcensor._numerics.elementary import safe_log
from jaxcensor._numerics.incomplete import logit
from jaxcensor._numerics.pytree import Numeric


def _positive(x: Array) -> Array:
    return jnp.where(x > 0, x, jnp.nan)


@elementwise
def _gamma_tail(a: Array, x: Array, sign: Array) -> Array:
    return jax.nn.sigmoid(sign * incomplete.gamma_log_odds(_positive(a), safe_log(x)))


@elementwise
def _gamma_inverse(a: Array, p: Array, sign: Array) -> Array:
    return jnp.exp(incomplete.gamma_log_quantile(_positive(a), sign * logit(p)))


@elementwise
def _beta_tail(a: Array, b: Array, x: Array, sign: Array) -> Array:
    return jax.nn.sigmoid(sign * incomplete.beta_log_odds(_positive(a), _positive(b), logit(x)))


@elementwise
def _beta_inverse(a: Array, b: Array, p: Array, sign: Array) -> Array:
    return jax.nn.sigmoid(incomplete.beta_logit_quantile(_positive(a), _positive(b), sign * logit(p)))


_log_beta = elementwise(lambda a, b: gamma_function.log_beta(_positive(a), _positive(b)))


@elementwise
def _log_hyp2f1(alpha: Array, gamma: Array, delta: Array, log_x: Array) -> Array:
    delta = jnp.where(delta >= jnp.minimum(alpha, gamma), delta, jnp.nan)
    return hypergeometric.log_hyp2f1(_positive(alpha), _positive(gamma), delta, log_x)


def gammainc(a: Numeric, x: Numeric) -> Array:
    """The regularised lower incomplete gamma function ``P(a, x)``."""
    return _gamma_tail(a, x, 1)


def gammaincc(a: Numeric, x: Numeric) -> Array:
    """``Q(a, x) = 1 - P(a, x)``."""
    return _gamma_tail(a, x, -1)


def gammaincinv(a: Numeric, p: Numeric) -> Array:
    """The ``x`` at which ``P(a, x) = p``."""
    return _gamma_inverse(a, p, 1)


def gammainccinv(a: Numeric, p: Numeric) -> Array:
    """The ``x`` at which ``Q(a, x) = p``."""
    return _gamma_inverse(a, p, -1)


def betainc(a: Numeric, b: Numeric, x: Numeric) -> Array:
    """The regularised incomplete beta function ``I(a, b, x)``."""
    return _beta_tail(a, b, x, 1)


def betaincc(a: Numeric, b: Numeric, x: Numeric) -> Array:
    """``1 - I(a, b, x)``."""
    return _beta_tail(a, b, x, -1)


def betaincinv(a: Numeric, b: Numeric, p: Numeric) -> Array:
    """The ``x`` at which ``I(a, b, x) = p``."""
    return _beta_inverse(a, b, p, 1)


def betainccinv(a: Numeric, b: Numeric, p: Numeric) -> Array:
    """The ``x`` at which ``1 - I(a, b, x) = p``."""
    return _beta_inverse(a, b, p, -1)


def log_beta(a: Numeric, b: Numeric) -> Array:
    """The logarithm of the beta function, without cancellation when one argument is large."""
    return _log_beta(a, b)


def log_hyp2f1(alpha: Numeric, gamma: Numeric, delta: Numeric, log_x: Numeric) -> Array:
    """``log 2F1(alpha, gamma; delta; -exp(log_x))``, for ``delta >= min(alpha, gamma) > 0``."""
    return _log_hyp2f1(alpha, gamma, delta, log_x)
