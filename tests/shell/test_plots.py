"""Plots draw on the axes that they are given, show the right numbers, and keep labels as text."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxcensor as jc
from jaxcensor._plots.nonparametric import kaplan_meier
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
