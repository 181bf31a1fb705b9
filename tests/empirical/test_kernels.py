"""The Bessel function and the kernels, against the reference file, mpmath and their defining integrals."""

import json
from pathlib import Path

import jax
import mpmath
import numpy as np
import pytest
from scipy import special

from jaxcensor._analyses.empirical.kernel_sums import damping_order, power_kernel, power_kernel_jump, survival_kernel
from jaxcensor._numerics.bessel import clifford
from tests.assertions import assert_allclose

KERNELS = json.loads((Path(__file__).parents[1] / "reference" / "empirical_bayes.json").read_text())["kernels"]
POWERS = sorted({case["b"] for case in KERNELS["Q"]})

compiled_clifford = jax.jit(clifford, static_argnums=0)
compiled_power = jax.jit(power_kernel, static_argnums=0)
compiled_survival = jax.jit(survival_kernel, static_argnums=0)


def amplitude(b, u):
    return np.maximum(u, 1) ** (0.25 - b / 2) / np.sqrt(np.pi)


def columns(cases, *names):
    return [np.array([case[name] for case in cases]) for name in names]


def power(b, z, eps):
    return np.where(z > 0, eps ** (b - 1) * compiled_power(b, np.where(z > 0, z / eps, 1)), 0)


def survival(nu, s, d, eps):
    return np.where(d > 0, compiled_survival(nu, s / eps, np.where(d > 0, d / eps, 1)) / eps, 0)


def paper_weight(case, T):
    alpha, nu = case["alpha"], case["nu"]
    return alpha * case["y"] ** (alpha * nu - 1) * T ** (alpha - alpha * nu)


@pytest.mark.parametrize("b", POWERS)
def test_clifford_matches_the_reference(b):
    u, value = columns([case for case in KERNELS["clifford"] if case["b"] == b], "u", "value")
    assert np.all(np.abs(compiled_clifford(b, u) - value) < 1e-10 * amplitude(b, u))


@pytest.mark.parametrize("b", [-8.0, -1.5, 4.0])
def test_clifford_and_its_derivative_match_mpmath(b):
    u = np.concatenate([np.geomspace(1e-10, 1e8, 40), [11.9, 12.1, 41.9, 42.0, 42.1]])
    exact = lambda b: np.array([float(v ** ((1 - b) / 2) * mpmath.besselj(b - 1, 2 * mpmath.sqrt(v))) for v in u])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(lambda v: clifford(b, v))))(u)
    assert np.all(np.abs(value - exact(b)) < 1e-10 * amplitude(b, u))
    assert np.all(np.abs(slope + exact(b + 1)) < 1e-10 * amplitude(b + 1, u))
    single = compiled_clifford(b, u.astype(np.float32))
    assert single.dtype == np.float32
    assert np.all((np.abs(single - exact(b)) < 1e-4 * amplitude(b, u))[u < 1e3])


def test_density_kernel_matches_the_reference():
    x, value = columns(KERNELS["K"], "x", "value")
    assert_allclose(power(0.0, -x, 1.0), value, rtol=1e-9)


@pytest.mark.parametrize("b", POWERS)
def test_power_kernel_matches_the_reference(b):
    z, eps, m, value = columns([case for case in KERNELS["Q"] if case["b"] == b], "z", "eps", "m", "value")
    assert set(m) == {damping_order(b)}
    assert_allclose(power(b, z, eps), value, rtol=1e-9)
    for case in (case for case in KERNELS["phi"] if case["b"] == b):
        T = np.array(case["T"])
        z = T ** case["alpha"] - case["y"] ** case["alpha"]
        # One point lies beside a double zero of the kernel, where only an absolute error has a meaning.
        phi = paper_weight(case, T) * power(b, z, case["eps"])
        assert_allclose(phi, case["value"], rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("b", [-2.0, -1.0, 0.0, 0.5, 1.0, 2.0])
def test_jump_is_the_limit_at_zero(b):
    assert_allclose(power_kernel_jump(b), power_kernel(b, np.float64(1e-20)), atol=1e-9)


@pytest.mark.parametrize("case", KERNELS["psi"])
def test_survival_kernel_matches_the_reference(case):
    T, alpha = np.array(case["T"]), case["alpha"]
    s = case["t"] ** alpha
    kernel = survival(case["nu"], s, T**alpha - case["y"] ** alpha - s, case["eps"])
    assert_allclose(paper_weight(case, T) * kernel, case["value"], rtol=1e-9)


@pytest.mark.parametrize("case", KERNELS["identities"])
def test_kernels_have_the_stated_means(case):
    # Over f(y | theta), the mean of a weighted kernel is its Laplace transform. z = v**20 smooths the origin.
    theta, eps, s = case["theta"], case["eps"], case["t"] ** case["alpha"]
    nodes, weights = special.roots_legendre(1500)
    top = (60 * theta) ** (1 / 20)
    v = (nodes + 1) / 2 * top
    z = v**20
    measure = weights * top / 2 * 20 * v**19 * np.exp(-z / theta)
    for phi in case["phi"]:
        assert_allclose(measure @ power(phi["b"], z, eps), phi["mean_over_f"], rtol=1e-9)
    mean = np.exp(-s / theta) * measure @ survival(case["nu"], s, z, eps)
    assert_allclose(mean, case["psi"]["mean_over_f"], rtol=1e-9)
