"""The special functions against mpmath, SciPy and the reference values."""

import jax
import mpmath
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from jaxcensor import special
from jaxcensor._numerics.gamma_difference import log_tie_density
from tests.assertions import assert_allclose, assert_close
from tests.cases import column, load

pytestmark = pytest.mark.core

SHAPES = np.array([0.01, 0.3, 1, 2.5, 40, 1e4])[:, None]
LEVELS = np.array([1e-100, 1e-8, 0.025, 0.5, 0.9, 1 - 1e-9])


def test_gamma_inverses_in_both_tails():
    assert_close(special.gammaincinv(SHAPES, LEVELS), scipy.special.gammaincinv(SHAPES, LEVELS), 1e-9)
    assert_close(special.gammainccinv(SHAPES, LEVELS), scipy.special.gammainccinv(SHAPES, LEVELS), 1e-9)


def test_gamma_tails_keep_relative_precision():
    shapes, x = np.array([(0.01, 1e-30), (0.01, 300), (3, 1e-20), (3, 2), (50, 600), (1e6, 1.005e6)]).T
    with mpmath.workdps(40):
        upper = [mpmath.gammainc(a, z, regularized=True) for a, z in zip(shapes, x, strict=True)]
        lower = [
            mpmath.gammainc(a, 0, z, regularized=True) if q > 0.5 else 1 - q
            for a, z, q in zip(shapes, x, upper, strict=True)
        ]
    assert_close(special.gammainc(shapes, x), np.array(lower, float), 1e-10)
    assert_close(special.gammaincc(shapes, x), np.array(upper, float), 1e-10)
    np.testing.assert_array_equal(
        special.gammainc(np.array([2, 2, 2, 2, -1, 0.0]), np.array([0, np.inf, 1e300, -1, 1, 1])),
        [0, 1, 1, *[np.nan] * 3],
    )


@given(st.floats(0.2, 1e5), st.floats(0.2, 1e5), st.floats(1e-6, 0.5))
def test_beta_agrees_with_scipy(a, b, p):
    x = scipy.special.betaincinv(a, b, p)
    assert_close(special.betaincinv(a, b, p), x, 1e-9)
    assert_close(special.betainccinv(a, b, 1 - p), x, 1e-9)
    assert_close(special.betainc(a, b, x), scipy.special.betainc(a, b, x), 1e-9)
    assert_close(special.betaincc(a, b, x), scipy.special.betaincc(a, b, x), 1e-9)


def test_log_beta_with_one_huge_argument():
    with mpmath.workdps(40):
        expected = [float(mpmath.log(mpmath.beta(a, 1e12))) for a in SHAPES[:, 0]]
    assert_close(special.log_beta(SHAPES[:, 0], 1e12), expected, 1e-13)


def test_log_hyp2f1_and_its_gradient():
    cases = load("rayleigh")["log_hyp2f1"]
    arguments = [column(cases, key) for key in ("alpha", "gamma", "delta", "log_x")]
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(special.log_hyp2f1, range(4))))(*arguments)
    assert_allclose(values, column(cases, "value"), rtol=1e-11, atol=1e-13)
    assert_close(np.transpose(gradients), column(cases, "grad"), 1e-9)


def test_shape_gradient_of_the_incomplete_beta():
    expected = mpmath.diff(lambda a: mpmath.betainc(a, 4, 0, 0.3, regularized=True), 2.5)
    assert_close(jax.jit(jax.grad(special.betainc))(2.5, 4.0, 0.3), float(expected), 1e-9)


@pytest.mark.slow
def test_second_shape_derivative_of_the_gamma_quantile():
    quantile = lambda a: mpmath.findroot(lambda x: mpmath.gammainc(a, 0, x, regularized=True) - 0.9, 5.3)
    with mpmath.workdps(30):
        expected = float(mpmath.diff(quantile, 3, 2, h=1e-6))
    assert_close(jax.jit(jax.hessian(special.gammaincinv))(3.0, 0.9), expected, 1e-8)


@pytest.mark.parametrize("shape", [-1.5, 0.3, 0.7, 12.0, 3000.0])
def test_the_density_of_a_tie_between_gamma_variates(shape):
    """With two terms in the sum, its moment is a hypergeometric function."""
    shapes, rates = np.array([0.05, 40.0, 0.0]), np.array([0.01, 3.0, 1.0])
    log_rates = np.log((abs(shape) + 1) / 18) + np.array([0.0, -8, -0.5, 0.3, 6])

    def exact(log_rate):
        low, high = (mpmath.mpf(rate) + mpmath.exp(log_rate) for rate in rates[:2])
        tilt = shapes[0] * mpmath.log(rates[0] / low) + shapes[1] * mpmath.log(rates[1] / high)
        moment = mpmath.hyp2f1(1 - shape, shapes[1], shapes.sum(), 1 - low / high, maxprec=20_000)
        return float((shape - 1) * (log_rate - mpmath.log(low)) + tilt + mpmath.log(moment))

    found = jax.vmap(log_tie_density, (None, None, None, 0))(shapes, rates, np.float64(shape), log_rates)
    with mpmath.workdps(30):
        expected = np.array([exact(log_rate) for log_rate in log_rates])
    assert_allclose(found - found[0], expected - expected[0], rtol=1e-10, atol=1e-10)
