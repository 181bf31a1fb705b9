import numpy as np
import pytest
from scipy import stats

from jaxcensor._analyses.sweep import measures
from jaxcensor._analyses.sweep.measures import Measure, Score
from jaxcensor._numerics import chebyshev
from tests.assertions import assert_allclose


def measured(statistic, own, baseline=None, comparison=None):
    """Value, error, used and infinite, for scores whose last axis is the replicates."""
    scores = np.array([own, own if baseline is None else baseline], float)
    start = measures.empty_tally(scores[..., :16], paired=True)
    scaled = (scores - start.centre[..., None]) / start.scale[..., None]
    totals = measures.power_sums(scaled, scaled[::-1], 1.0)
    tallies = [measures.Tally(0, start.centre[side], start.scale[side], totals[side]) for side in (0, 1)]
    return measures.evaluate(Measure("", "", Score("error"), statistic, comparison), *tallies)


def test_a_missing_estimate_is_left_out():
    assert_allclose(measured("mean", np.array([1, 3, np.nan]) - 1), [1, 1, 2, 0])
    assert_allclose(measured("mean", [np.nan, np.nan]), [np.nan, np.nan, 0, 0], equal_nan=True)
    assert_allclose(measured("mean", [5, np.nan]), [5, np.nan, 1, 0], equal_nan=True)


def test_an_infinite_estimate_is_not():
    assert_allclose(measured("mean", [1, np.inf, 3]), [np.inf, np.nan, 3, 1], equal_nan=True)
    assert_allclose(measured("mean_square", [1, -np.inf, np.nan]), [np.inf, np.nan, 2, 1], equal_nan=True)
    ratio = measured("mean_square", [1, np.inf, 3], [1, 2, 3], "inverse_ratio")
    assert_allclose(ratio, [0, np.nan, 3, 1], equal_nan=True)


def test_a_large_bias_cancels_nothing():
    noise = np.random.default_rng(0).normal(size=1000)
    assert_allclose(measured("std", 1e7 + noise), measured("std", noise), rtol=1e-7)
    assert_allclose(measured("std", noise)[0], noise.std(ddof=1))


def test_a_difference_uses_the_replicates_that_both_have():
    one, other = np.random.default_rng(1).gamma(2, size=(2, 500))
    one[:10], other[5:30] = np.nan, np.nan
    gaps = (one**2 - other**2)[30:]
    assert_allclose(measured("mean_square", one, other, "difference"), [gaps.mean(), stats.sem(gaps), 470, 0])


@pytest.mark.parametrize("statistic", ["mean", "mean_square", "std"])
@pytest.mark.parametrize("comparison", [None, "difference", "ratio", "inverse_ratio"])
def test_errors_match_the_spread_of_skewed_scores(statistic, comparison):
    shared, own = np.random.default_rng(2).gamma(2, size=(2, 600, 1000))
    value, error, _, _ = measured(statistic, shared + 0.3 * own, shared, comparison)
    assert value.std() / np.sqrt(np.mean(error**2)) == pytest.approx(1, abs=0.1)


def test_interpolation_tells_smooth_from_rough():
    x = chebyshev.NODES
    rows = np.array([np.exp(x / 4), np.abs(x), x > 0.999, np.where(x > 0, np.nan, 1), x * np.nan, x + np.inf])
    np.testing.assert_array_equal(chebyshev.is_smooth(rows, 1e-9), [True, False, False, False, True, True])
    assert_allclose(chebyshev.crossing(rows[:1] - 1.1), 4 * np.log(1.1), rtol=1e-12)
