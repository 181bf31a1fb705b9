import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxcensor import variates
from jaxcensor._numerics.variates import open_uniform
from tests.assertions import assert_allclose

KEY = jax.random.key(11)
DRAWS = 200_000
# With some fifty comparisons at a fixed key, a true law fails none of them at this level.
ALPHA = 1e-4


def log_gamma_cdf(a, log_x):
    return np.where(
        log_x < -50, np.exp(a * np.minimum(log_x, 0) - special.gammaln(a + 1)), special.gammainc(a, np.exp(log_x))
    )


def chi_square(counts, law):
    edges = np.unique([-1, *law.ppf(np.linspace(0.001, 0.999, 40))])
    edges = np.append(edges[law.sf(edges) > 1e-4], np.inf) + 0.5
    return stats.chisquare(np.histogram(counts, edges)[0], np.diff(law.cdf(edges)) * len(counts)).pvalue


def test_uniform_variates_are_those_of_jax_moved_off_zero():
    ours = open_uniform(KEY, (3, 100), jnp.float64)
    np.testing.assert_array_equal(ours, jax.random.uniform(KEY, (3, 100)) + 2.0**-53)
    assert abs(np.corrcoef(ours.ravel(), open_uniform(KEY, (300,), jnp.float64, 1))[0, 1]) < 0.2


@pytest.mark.parametrize("dtype", [jnp.float64, pytest.param(jnp.float32, marks=pytest.mark.slow)])
@pytest.mark.parametrize("a", [0.01, 0.3, 1.0, 2.5, 40.0, 1e4, 1e6])
def test_gamma_law(a, dtype):
    logs = variates.log_gamma(KEY, a, DRAWS, dtype)
    assert logs.dtype == dtype
    assert stats.kstest(log_gamma_cdf(a, np.asarray(logs, float)), "uniform").pvalue > ALPHA
    assert_allclose(variates.gamma(KEY, a, DRAWS, dtype), np.exp(logs), rtol=1e-5, atol=1e-30)


def test_each_element_has_its_own_shape_parameter():
    a = np.geomspace(0.01, 1e6, DRAWS)
    assert stats.kstest(log_gamma_cdf(a, np.asarray(variates.log_gamma(KEY, a))), "uniform").pvalue > ALPHA


@pytest.mark.parametrize(("a", "b"), [(0.01, 5.0), (0.5, 0.5), (2.0, 7.0), (1e6, 3.0), (1e6, 1e6)])
def test_beta_law(a, b):
    assert stats.kstest(variates.beta(KEY, a, b, DRAWS), stats.beta(a, b).cdf).pvalue > ALPHA


@pytest.mark.parametrize("dtype", [jnp.float64, pytest.param(jnp.float32, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.3), (19, 0.5), (20, 0.5), (50, 0.97), (101, 0.1), (1e6, 1e-6), (1e6, 2e-5), (1e6, 0.7)]
)
def test_binomial_law(n, p, dtype):
    assert chi_square(np.asarray(variates.binomial(KEY, n, p, DRAWS, dtype)), stats.binom(int(n), p)) > ALPHA


def test_edges_and_bad_parameters():
    counts = variates.binomial(KEY, np.array([0, 7, 7, -1, 2.5, 7, np.nan]), np.array([0.5, 0, 1, 0.5, 0.5, 2, 0.5]))
    np.testing.assert_array_equal(counts, [0, 0, 7, np.nan, np.nan, np.nan, np.nan])
    np.testing.assert_array_equal(variates.gamma(KEY, np.array([0, -1, np.nan])), [0, np.nan, np.nan])
    with pytest.raises(ValueError, match="broadcast"):
        variates.gamma(KEY, np.ones(3), (3, 1))


@pytest.mark.parametrize("a", [0.01, 0.7, 30.0])
def test_derivative_in_the_shape_is_that_of_the_quantile(a):
    logs, slopes = jax.jit(lambda a: jax.jvp(lambda a: variates.log_gamma(KEY, a, 50), (a,), (1.0,)))(a)
    step = 1e-6 * a
    above, below = (log_gamma_cdf(a + h, np.asarray(logs + h * slopes)) for h in (step, -step))
    assert_allclose(above, below, atol=1e-11)
