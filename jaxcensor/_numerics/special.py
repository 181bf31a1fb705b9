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
    """The regularised lower incomplete gamma function, ``P(a, x)``.

    It is the distribution function of a gamma variate of shape ``a`` and rate 1: the integral of
    ``t**(a - 1) * exp(-t) / Gamma(a)`` from 0 to ``x``.

    Args:
        a: The shape parameter, which is positive.
        x: The upper limit of the integral, 0 or more.

    Returns:
        ``P(a, x)``, in the shape to which the arguments broadcast.
    """
    return _gamma_tail(a, x, 1)


def gammaincc(a: Numeric, x: Numeric) -> Array:
    """The regularised upper incomplete gamma function, ``Q(a, x) = 1 - P(a, x)``.

    It is the survival function of a gamma variate of shape ``a`` and rate 1.

    Args:
        a: The shape parameter, which is positive.
        x: The lower limit of the integral, 0 or more.

    Returns:
        ``Q(a, x)``, in the shape to which the arguments broadcast.
    """
    return _gamma_tail(a, x, -1)


def gammaincinv(a: Numeric, p: Numeric) -> Array:
    """The inverse of ``gammainc`` in ``x``: the quantile of a gamma variate of shape ``a`` and rate 1.

    Args:
        a: The shape parameter, which is positive.
        p: The probability of the lower tail, from 0 to 1.

    Returns:
        The ``x`` at which ``P(a, x) = p``, in the shape to which the arguments broadcast.
    """
    return _gamma_inverse(a, p, 1)


def gammainccinv(a: Numeric, p: Numeric) -> Array:
    """The inverse of ``gammaincc`` in ``x``: a gamma quantile, from the probability above it.

    Args:
        a: The shape parameter, which is positive.
        p: The probability of the upper tail, from 0 to 1.

    Returns:
        The ``x`` at which ``Q(a, x) = p``, in the shape to which the arguments broadcast.
    """
    return _gamma_inverse(a, p, -1)


def betainc(a: Numeric, b: Numeric, x: Numeric) -> Array:
    """The regularised incomplete beta function, ``I(a, b, x)``.

    It is the distribution function of a ``Beta(a, b)`` variate: the integral of
    ``t**(a - 1) * (1 - t)**(b - 1) / B(a, b)`` from 0 to ``x``.

    Args:
        a: The first shape parameter, which is positive.
        b: The second shape parameter, which is positive.
        x: The upper limit of the integral, from 0 to 1.

    Returns:
        ``I(a, b, x)``, in the shape to which the arguments broadcast.
    """
    return _beta_tail(a, b, x, 1)


def betaincc(a: Numeric, b: Numeric, x: Numeric) -> Array:
    """The complement of ``betainc``: the survival function of a ``Beta(a, b)`` variate.

    Args:
        a: The first shape parameter, which is positive.
        b: The second shape parameter, which is positive.
        x: The lower limit of the integral, from 0 to 1.

    Returns:
        ``1 - I(a, b, x)``, in the shape to which the arguments broadcast.
    """
    return _beta_tail(a, b, x, -1)


def betaincinv(a: Numeric, b: Numeric, p: Numeric) -> Array:
    """The inverse of ``betainc`` in ``x``: the quantile of a ``Beta(a, b)`` variate.

    Args:
        a: The first shape parameter, which is positive.
        b: The second shape parameter, which is positive.
        p: The probability of the lower tail, from 0 to 1.

    Returns:
        The ``x`` at which ``I(a, b, x) = p``, in the shape to which the arguments broadcast.
    """
    return _beta_inverse(a, b, p, 1)


def betainccinv(a: Numeric, b: Numeric, p: Numeric) -> Array:
    """The inverse of ``betaincc`` in ``x``: a beta quantile, from the probability above it.

    Args:
        a: The first shape parameter, which is positive.
        b: The second shape parameter, which is positive.
        p: The probability of the upper tail, from 0 to 1.

    Returns:
        The ``x`` at which ``1 - I(a, b, x) = p``, in the shape to which the arguments broadcast.
    """
    return _beta_inverse(a, b, p, -1)


def log_beta(a: Numeric, b: Numeric) -> Array:
    """The logarithm of the beta function, ``B(a, b) = Gamma(a) * Gamma(b) / Gamma(a + b)``.

    Unlike a sum of three log-gamma functions, it loses no digits when one argument is large.

    Args:
        a: The first argument, which is positive.
        b: The second argument, which is positive.

    Returns:
        ``log B(a, b)``, in the shape to which the arguments broadcast.
    """
    return _log_beta(a, b)


def log_hyp2f1(alpha: Numeric, gamma: Numeric, delta: Numeric, log_x: Numeric) -> Array:
    """The logarithm of Gauss's hypergeometric function on the negative axis, ``2F1(alpha, gamma; delta; -x)``.

    Args:
        alpha: The first upper parameter, which is positive.
        gamma: The second upper parameter, which is positive.
        delta: The lower parameter, which is at least ``min(alpha, gamma)``.
        log_x: The logarithm of ``x``, so that ``x`` may be beyond the range of floating point.

    Returns:
        ``log 2F1(alpha, gamma; delta; -exp(log_x))``, in the shape to which the arguments broadcast. It is NaN where
        the quadrature behind it fails its own check of accuracy.
    """
    return _log_hyp2f1(alpha, gamma, delta, log_x)
