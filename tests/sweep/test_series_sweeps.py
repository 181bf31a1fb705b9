"""Sweeps of a series: how their lists are read, their study files, and their calibration."""

import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcensor as jc
from jaxcensor import designs, priors, targets
from jaxcensor._analyses.sweep.description import definitions, describe
from jaxcensor._analyses.sweep.study import build_study
from jaxcensor._cli.study_file import read_study
from jaxcensor._formats import notation

KEY, WEIBULL = jax.random.key(0), jc.parametric.weibull
WEIBULLS, EXPONENTIALS = jc.Series([WEIBULL, WEIBULL]), jc.Series([jc.Exponential(), jc.Exponential()])
WEAR, SHOCK = {"shape": 3, "scale": 1}, {"shape": 0.8, "scale": 2}
EXPERT = {"shape": priors.Gamma(9, 3), "scale": priors.Gamma(4, 4)}


def study(**changes):
    usual = {"truth": [WEAR, SHOCK], "designs": designs.TypeII(30, 20), "priors": None, "targets": "shape"}
    return build_study(WEIBULLS, **usual | changes)


@pytest.mark.parametrize(
    ("truth", "shapes"),
    [
        ([WEAR, SHOCK], [(3, 0.8)]),
        (WEAR, [(3, 3)]),
        ([[WEAR, SHOCK], [SHOCK, WEAR]], [(3, 0.8), (0.8, 3)]),
        ({"one": [WEAR, SHOCK], "other": SHOCK}, [(3, 0.8), (0.8, 0.8)]),
        ([WEAR | {"shape": [2, 4]}, SHOCK], [(2, 0.8), (4, 0.8)]),
        ({"shape_0": [2, 4], "scale_0": 1, "shape_1": 1, "b10_1": 2}, [(2, 1), (4, 1)]),
    ],
)
def test_the_forms_of_a_truth(truth, shapes):
    assert [(one.value["shape_0"], one.value["shape_1"]) for one in study(truth=truth).truths] == shapes


def test_a_list_of_priors_is_an_axis_and_a_list_within_it_is_by_cause():
    expert = "shape=gamma(shape=9, rate=3); scale=gamma(shape=4, rate=4)"
    names = lambda given: [option.labels["prior"] for option in study(priors=given).priors]
    assert names([None, EXPERT, [EXPERT, None]]) == ["default", expert, f"[{expert}, default]"]
    assert names(EXPERT) == [expert]
    assert names({"prior_0": [EXPERT, None], "prior_1": priors.RightHaar()}) == ["prior_0", "prior_1"]
    grid = study(priors=[[EXPERT | {"shape": priors.Gamma([6, 9], 3)}, None]]).priors
    assert [option.labels["shape_shape_0"] for option in grid] == [6, 9]


def test_the_manual_s_study_file_is_the_study_of_python(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "series.md").read_text()
    (path := tmp_path / "study.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    wanted = study(
        priors={"default": None, "expert": [EXPERT, None]},
        targets=["shape", targets.Cause(0, "b10"), "b10"],
        estimators=["median", "mle"],
    )
    assert describe(found := read_study(path).study) == describe(wanted)
    assert not definitions(found)


def test_the_text_of_a_series_reads_back():
    text = "series([gamma, weibull(2), exponential])"
    assert notation.to_text(model := notation.parse("model", text)) == text
    assert model.parameters == ("shape_0", "scale_0", "rate_1", "rate_2")
    with pytest.raises(ValueError, match="two or more causes"):
        notation.parse("model", "series(weibull)")


CALIBRATED = {
    "exponential": (EXPONENTIALS, [priors.Gamma(6, 3), priors.Gamma(4, 4)], ["rate", "b10"]),
    "mixed": (
        jc.Series([WEIBULL, jc.Exponential()]),
        [EXPERT, priors.Gamma(4, 4)],
        ["shape_0", "rate_1", "b10", targets.Reliability(0.5), targets.Cause(1, "cause_probability")],
    ),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", CALIBRATED)
def test_under_its_own_prior_a_stored_sweep_is_calibrated(name, tmp_path):
    model, prior, asked = CALIBRATED[name]
    settings = {"designs": designs.TypeII(15, 10), "measures": ["bias", "coverage"], "level": 0.8, "replicates": 500}
    table = jc.sweep(KEY, model, truth=prior, priors=[prior], targets=asked, folder=tmp_path, **settings).to_pandas()
    assert (table.used == 500).all()
    assert (np.abs(table.value - np.where(table.measure == "bias", 0, 0.8)) < 3.5 * table.mcse).all()
    pd.testing.assert_frame_equal(jc.load_sweep(tmp_path).to_pandas(), table)
