"""Plots draw on the axes that they are given, show the right numbers, and keep labels as text."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import jaxcensor as jc
from jaxcensor._plots.nonparametric import kaplan_meier, turnbull
from tests.assertions import assert_allclose

LABELS = ["$x$", r"$\broken{$", "_a", "[red]"]


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.add_subplot()
    figure.savefig(io.BytesIO())


def test_kaplan_meier_agrees_with_scipy():
    data = jc.examples.load("fans")
    time, event = (np.repeat(column, data.count.astype(int)) for column in (data.time, data.event))
    steps, survival, _ = kaplan_meier(data.time, data.event, data.count, None)
    exact = stats.ecdf(stats.CensoredData.right_censored(time, event == 0)).sf
    assert_allclose(survival, exact.evaluate(steps), rtol=1e-12)


def test_turnbull_is_kaplan_meier_where_times_are_exact():
    random = np.random.default_rng(0)
    time, event, count = random.integers(5, 30, 80) * 1.0, random.random(80) < 0.7, random.integers(1, 4, 80) * 1.0
    entry = random.integers(0, 5, 80) * (time // 5)
    starts, ends, survival = turnbull(time, np.where(event, time, np.inf), count, entry)
    times = np.unique(time[event])
    hazards = [count[event & (time == at)].sum() / count[(entry < at) & (time >= at)].sum() for at in times]
    assert starts.tolist() == ends.tolist() == times.tolist()
    assert_allclose(survival, np.cumprod(1 - np.array(hazards)), rtol=1e-9)


@pytest.mark.parametrize(("size", "tolerance"), [(300, 1e-8), (200_000, 0.01)])
def test_turnbull_is_an_isotonic_regression_where_each_unit_is_seen_once(size, tolerance):
    random = np.random.default_rng(1)
    seen = np.sort(random.uniform(0, 3, size))
    failed = random.exponential(size=size) < seen
    _, ends, survival = turnbull(seen * ~failed, np.where(failed, seen, np.inf), np.ones(size), np.zeros(size))
    found = np.append(1, survival)[np.searchsorted(ends, seen, "right")]
    assert np.abs(1 - found - optimize.isotonic_regression(failed).x).mean() < tolerance


def test_no_curve_is_likelier_than_turnbulls_under_late_entry():
    random = np.random.default_rng(2)
    lower, count = random.integers(0, 8, 60), random.integers(1, 4, 60)
    upper = np.where(random.random(60) < 0.3, np.inf, lower + random.integers(1, 4, 60))
    entry = random.integers(0, lower + 1)

    def depth(survival):
        at = lambda time: np.append(survival, 0)[np.minimum(time, 11).astype(int)]
        return -count @ np.log((at(lower) - at(upper)) / at(entry))

    of_hazards = lambda hazards: depth(np.exp(-np.cumsum(np.append(0, hazards))))
    best = optimize.minimize(of_hazards, np.full(10, 0.2), bounds=[(1e-9, 20)] * 10, tol=1e-14)
    _, ends, survival = turnbull(*(column * 1.0 for column in (lower, upper, count, entry)))
    assert depth(np.append(1, survival)[np.searchsorted(ends, np.arange(11), "right")]) == pytest.approx(best.fun)


def test_labels_stay_text(ax):
    values = np.arange(1.0, 5.0)
    assert jc.plots.forest(LABELS, values, values - 0.5, values + 0.5, ax=ax) is ax
    assert jc.plots.shrinkage(LABELS, values, values, values - 0.5, values + 0.5, population=2.0, ax=ax) is ax
    assert ax.get_yticklabels()[0].get_text() == r"\$x\$"


def test_studies(ax):
    assert jc.plots.risk_curve([10, 5], [0.2, 0.3], limit=3.0, label=LABELS[1], ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[5, 0.3], [10, 0.2]])
    rows = {"n": [5, 10] * 2, "prior": np.repeat(LABELS[:2], 2), "value": [4.0, 3, 2, 1], "mcse": 0.1}
    assert jc.plots.sweep_measure(pd.DataFrame(rows | {"target": "rate", "measure": "mse"}), ax=ax) is ax
    assert len(ax.containers) == 3


def test_a_sweep_shows_the_mle_once(ax):
    rows = {"prior": list("aabb"), "estimator": ["mean", "mle"] * 2, "value": [1.0, 3, 2, 3], "mcse": 0.1, "n": 5}
    jc.plots.sweep_measure(pd.DataFrame(rows | {"target": "rate", "measure": "mse"}), x="n", ax=ax)
    assert [each.get_label() for each in ax.containers] == ["a, mean", "b, mean", "mle"]


@pytest.mark.slow
def test_densities_and_curves(ax):
    model, prior, data = jc.Exponential(), jc.priors.Gamma(2, 1), jc.Stats(2, 6.0)
    assert jc.plots.prior_posterior(model, prior, data, ax=ax) is ax
    for line, law in zip(ax.lines, (stats.gamma(2), stats.gamma(4, scale=1 / 7)), strict=True):
        assert_allclose(line.get_ydata(), law.pdf(line.get_xdata()), rtol=1e-9)
    post = jc.posterior(model, prior, data)
    assert jc.plots.reliability(post, [1, 2, 3], [1, 1, 0], ax=ax) is ax
    assert_allclose(ax.lines[-1].get_ydata(), (1 + ax.lines[-1].get_xdata() / 7) ** -4, rtol=1e-9)
    assert jc.plots.elicited(post.marginal("rate"), [(0.5, 0.4)], ax=ax) is ax
    assert_allclose(ax.lines[-2].get_ydata(), stats.gamma.cdf(7 * ax.lines[-2].get_xdata(), 4), rtol=1e-9)
