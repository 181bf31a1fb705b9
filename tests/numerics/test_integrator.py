"""The integrator and the root finder on hard problems with known answers."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.special
from jax.tree_util import Partial

from jaxcensor._numerics.adaptive_mesh import Window
from jaxcensor._numerics.gamma_sums import log_sum_density
from jaxcensor._numerics.incomplete import log_quantile_over_shape
from jaxcensor._numerics.integrator import integrate
from jaxcensor._numerics.roots import find_root, implicit
from tests.assertions import assert_allclose

pytestmark = pytest.mark.core

# A normal, a slow tail that ends in a cliff, a kink, a jump, a far second peak, and a function that never falls.
PROBLEMS = [
    (lambda u: -(u**2) / 2, np.sqrt(2 * np.pi)),
    (lambda u: 1e-3 * u - jnp.exp(u), scipy.special.gamma(1e-3)),
    (lambda u: -jnp.abs(u - 0.7), 2.0),
    (lambda u: -(u**2) / 2 + jnp.where(u > 1, np.log(3), 0), np.sqrt(2 * np.pi) * (1 + 2 * scipy.special.ndtr(-1))),
    (lambda u: jnp.logaddexp(-(u**2) / 2, -((u - 6) ** 2) * 2), 1.5 * np.sqrt(2 * np.pi)),
    (jnp.zeros_like, np.nan),
]


def test_answers_are_right_and_error_estimates_honest():
    def integrand(which, u):
        return [(jax.lax.select_n(jnp.full(u.shape, which), *(log(u) for log, _ in PROBLEMS)), 1.0)]

    window = Window(jnp.zeros(1), jnp.ones(1), jnp.asarray(-np.inf), jnp.asarray(np.inf))
    result = jax.vmap(lambda which: integrate(Partial(integrand, which), window))(np.arange(6, dtype=np.int32))
    exact, scale = np.array([value for _, value in PROBLEMS]), np.exp(result.log_scale[:, 0])
    assert_allclose(scale * result.sums[:, 0], exact, rtol=1e-9, equal_nan=True)
    assert (np.abs(scale * result.sums[:, 0] - exact) <= scale * result.errors[:, 0] + 1e-14 * exact)[:-1].all()


def test_a_root_has_the_derivatives_of_its_equation():
    def cube_root(a):
        fixed = jax.lax.stop_gradient(a)
        root = find_root(lambda x: (x**3 - fixed, 3 * x**2), jnp.zeros_like(a)).x
        return implicit(Partial(lambda a, x: x**3 - a, a), root)

    derivatives = jax.jit(lambda a: (cube_root(a), jax.grad(cube_root)(a), jax.hessian(cube_root)(a)))(8.0)
    assert_allclose(derivatives, [2, 1 / 12, -1 / 144], rtol=1e-12)


def test_the_gamma_table_holds_its_accuracy_and_knows_its_edges():
    shapes, levels = np.geomspace(0.8, 1e5, 200), np.array([3e-4, 0.025, 0.5, 0.9, 0.9997])
    table = jax.jit(jax.vmap(log_quantile_over_shape, (0, None)))
    expected = np.log(scipy.special.gammaincinv(shapes[:, None], levels) / shapes[:, None])
    assert_allclose(table(shapes, scipy.special.logit(levels)), expected, rtol=0, atol=1e-11)
    assert np.isnan(table(np.full(200, 0.7), np.zeros(5))).all()
    assert np.isnan(table(shapes, np.full(5, 9.0))).all()


def test_density_of_a_sum_of_gammas():
    cases = np.array(
        [
            (2, 3, 1, 4, 2.0),
            (0.05, 0.3, 1e-3, 10, 5.0),
            (500, 0.4, 100, 0.1, 5.1),
            (2, 3, 1, 4, 300.0),
            (2, 3, 1, 4, 1e-9),
        ]
    )
    with mpmath.workdps(30):
        exact = lambda a, b, r, s, x: (
            a * mpmath.log(r * x)
            + b * mpmath.log(s * x)
            - s * x
            - mpmath.loggamma(a + b)
            + mpmath.log(mpmath.hyp1f1(a, a + b, (s - r) * x))
        )
        expected = [float(exact(*map(mpmath.mpf, case))) for case in cases]
    actual = jax.vmap(log_sum_density)(cases[:, :2], cases[:, 2:4], np.log(cases[:, 4]))
    assert_allclose(actual, expected, rtol=0, atol=1e-10)
