"""The warnings that a model does not suit the records: they come when they should, and seldom otherwise."""

import numpy as np
import pytest
from scipy import stats

import jaxcensor as jc
from jaxcensor._cli.fit.model_checks import contradicted_shape, dependent_censoring


@pytest.mark.parametrize(
    ("name", "shape", "favoured"),
    [("shock_absorbers", 1, 3.16), ("insulating_fluid", 2, 0.55), ("capacitors", 1, 1.8), ("fans", 1, None)],
)
def test_published_shapes(name, shape, favoured):
    assert contradicted_shape(jc.examples.load(name), shape) == (favoured and pytest.approx(favoured, rel=0.1))


@pytest.mark.parametrize("stop", ["never", "at a time", "at the second failure"])
def test_many_small_exponential_groups_raise_no_alarm(stop):
    rng = np.random.default_rng(0)
    life = np.sort(rng.exponential(rng.lognormal(size=(12_000, 1)), (12_000, 4)))
    end = {"never": np.inf, "at a time": 0.3, "at the second failure": life[:, 1:2]}[stop]
    columns = {"time": np.minimum(life, end), "event": life <= end, "group": np.indices(life.shape)[0]}
    assert contradicted_shape(jc.read({name: each.ravel() for name, each in columns.items()}, by="group"), 1.0) is None


def test_the_rank_test_is_wilcoxons_with_ties_and_counts():
    rng = np.random.default_rng(1)
    event, count = rng.random(60) < 0.5, rng.integers(1, 4, 60)
    time = np.ceil(rng.exponential(np.where(event, 2, 6)))
    samples = (np.repeat(time[rows], count[rows]) for rows in (event, ~event))
    expected = stats.mannwhitneyu(*samples, use_continuity=False, method="asymptotic").pvalue
    assert dependent_censoring(jc.read({"time": time, "event": event, "count": count})) == pytest.approx(expected)


def test_koziol_green_data_seldom_draw_the_warning():
    draws = np.random.default_rng(2).exponential([[1], [2]], (200, 2, 40))
    found = [dependent_censoring(jc.read({"time": pair.min(0), "event": pair[0] < pair[1]})) for pair in draws]
    assert sum(p_value is not None for p_value in found) <= 6


@pytest.mark.parametrize(
    "columns", [{"time": [0, 0]}, {"time": [5]}, {"time": [5, 6], "event": [0, 0]}, {"time": [5], "count": [0]}]
)
def test_too_little_to_test(columns):
    assert contradicted_shape(jc.read(columns), 1.0) is dependent_censoring(jc.read(columns)) is None
