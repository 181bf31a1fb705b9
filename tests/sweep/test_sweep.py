import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcensor as jc
from jaxcensor import designs, losses, priors, targets
from jaxcensor._execution.blocks import BLOCK
from jaxcensor._formats import notation
from tests.assertions import assert_allclose

KEY = jax.random.key(3)
SIMULATION = json.loads((Path(__file__).parents[1] / "reference/rayleigh.json").read_text())["simulation"]
GAMMAS = jc.grid(priors.Gamma, shape=[1.0, 3.0], rate=[0.5, 1.0])


def run(key=KEY, model=None, **changes):
    study = {"truth": {"rate": 2.5}, "designs": designs.TypeII(18, 12), "priors": GAMMAS, "replicates": 20_000}
    return jc.sweep(key, model or jc.Exponential(), **study | changes)


def cell(table, **where):
    (row,) = table[np.all([table[name] == value for name, value in where.items()], 0)].itertuples()
    return row


def datasets(truth, design, count):
    blocks = [jax.random.fold_in(KEY, block) for block in range(-(-count // BLOCK))]
    drawn = [jc.simulate(key, jc.Exponential(), truth, design, (BLOCK,)) for key in blocks]
    return (np.concatenate([getattr(part, name) for part in drawn])[:count] for name in ("failures", "exposure"))


def assert_same_table(one, other, rtol=1e-9):
    # To pandas NaN equals NaN, so each must be a cell that had no replicate to use.
    assert one.to_pandas().query("used > 0").value.notna().all() and one.to_pandas().used.any()
    pd.testing.assert_frame_equal(one.to_pandas(), other.to_pandas(), rtol=rtol, atol=rtol / 1000)


@pytest.mark.core
@pytest.mark.parametrize("interpolate", [True, False])
def test_every_measure_agrees_with_scipy_on_the_same_datasets(interpolate):
    count, design, loss = 9001, designs.TypeII(18, 12), losses.Linex(0.5)
    baseline = {"shape": 1, "rate": 0.5, "estimator": "mle"}
    result = run(
        estimators=["mean", "mle"], losses=[loss], baseline=baseline, replicates=count, interpolate=interpolate
    )
    failures, exposure = datasets({"rate": 2.5}, design, count)

    def scores(shape, rate):
        posterior = stats.gamma(shape + failures, scale=1 / (rate + exposure))
        lower, upper = posterior.interval(0.95)
        return posterior.mean() - 2.5, 1.0 * ((lower <= 2.5) & (upper >= 2.5)), upper - lower

    (error, covered, length), (_, other_covered, other_length) = scores(3, 1), scores(1, 0.5)
    other_error, linex = failures / exposure - 2.5, lambda error: np.expm1(error / 2) - error / 2
    efficiency = np.mean(other_error**2) / np.mean(error**2)
    expected = {
        "bias": error,
        "relative_bias": error / 2.5,
        "mse": error**2,
        "risk": linex(error),
        "coverage": covered,
        "length": length,
        "bias_difference": error - other_error,
        "risk_difference": linex(error) - linex(other_error),
        "coverage_difference": covered - other_covered,
        "length_difference": length - other_length,
        "relative_efficiency": efficiency + (other_error**2 - efficiency * error**2) / np.mean(error**2),
    }
    table = result.to_pandas()
    for measure, values in expected.items():
        row = cell(table, shape=3, rate=1, estimator="mean", measure=measure)
        assert_allclose([row.value, row.mcse, row.used], [values.mean(), stats.sem(values), count], rtol=1e-7)
    assert cell(table, shape=3, rate=1, estimator="mean", measure="empirical_se").value == pytest.approx(
        error.std(ddof=1)
    )


@pytest.mark.parametrize("settings", [{"threads": 1}, {"threads": 3, "chunk_size": 5000}])
def test_the_key_fixes_the_table(settings):
    assert_same_table(run(replicates=70_001, **settings), run(replicates=70_001), rtol=1e-11)


def test_a_cell_does_not_depend_on_the_others():
    alone = run(priors={"one": priors.Gamma(3.0, 1.0)}).to_pandas()
    among = run(truth={"rate": [1.0, 2.5]}, designs=jc.grid(designs.TypeII, n=18, failures=[6, 12])).to_pandas()
    among = among.query("true_rate == 2.5 and failures == 12 and shape == 3 and rate == 1")
    assert_allclose(among.value, alone.value, rtol=1e-9)


def test_new_values_and_sizes_compile_nothing(caplog):
    run()
    more = jc.grid(priors.Gamma, shape=[2.0, 4.0, 7.0], rate=[0.1, 3.0, 4.0])
    key = jax.random.key(4)
    with jax.log_compiles():
        run(
            key,
            priors=more,
            truth={"rate": 9.0},
            designs=designs.TypeII(40, 31),
            replicates=33_333,
            level=0.9,
        )
    assert not [record.message for record in caplog.records if "Compiling" in record.message]


def test_replicates_with_no_estimate_leave_that_cell_alone():
    design, count = designs.TypeI(5, 0.1), 20_000
    chosen = {"vague": priors.Jeffreys(), "heavy": priors.Gamma(0.5, 1.0)}
    table = run(designs=design, priors=chosen, targets=["rate", "mean_life"]).to_pandas()
    failures, exposure = datasets({"rate": 2.5}, design, count)
    seen = failures > 0
    vague = cell(table, prior="vague", target="rate", measure="bias")
    assert (vague.used, vague.note) == (seen.sum(), f"no estimate in {(~seen).sum()}")
    assert vague.value == pytest.approx(np.mean((failures / exposure)[seen]) - 2.5, rel=1e-8)
    assert cell(table, prior="vague", target="rate", measure="coverage").used == seen.sum()
    assert cell(table, prior="heavy", target="rate", measure="bias").used == count
    infinite = cell(table, prior="heavy", target="mean_life", measure="mse")
    assert (infinite.value, infinite.used, infinite.note) == (np.inf, count, f"infinite in {(~seen).sum()}")


def test_a_users_estimator_may_jump():
    def pretest(found):
        return jnp.where(
            found.exposure > 4, 2.0, jnp.where(found.exposure < 3, jnp.nan, found.failures / found.exposure)
        )

    table = run(estimators=[pretest], measures=["bias"]).to_pandas()
    failures, exposure = datasets({"rate": 2.5}, designs.TypeII(18, 12), 20_000)
    estimates = np.where(exposure > 4, 2, failures / exposure)[exposure >= 3]
    row = cell(table, estimator="pretest", shape=1, rate=1)
    assert (row.value, row.used) == (pytest.approx(estimates.mean() - 2.5, rel=1e-8), len(estimates))


def test_stated_errors_match_the_spread_over_keys():
    settings = {
        "estimators": ["mean", "mle"],
        "losses": [losses.Linex(0.5)],
        "baseline": {"shape": 1, "rate": 0.5, "estimator": "mle"},
    }
    tables = [run(key, replicates=4000, **settings).to_dict() for key in jax.random.split(KEY, 100)]
    values, errors = (np.array([table[name] for table in tables]) for name in ("value", "mcse"))
    noisy = errors.min(0) > 0
    ratios = values.std(0, ddof=1)[noisy] / np.sqrt(np.mean(errors**2, 0))[noisy]
    assert noisy.sum() > 60
    assert np.abs(ratios - 1).max() < 4 / np.sqrt(2 * 99)


@pytest.mark.exhaustive_except("model1-settings1", "model4-settings4")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (jc.Rayleigh(), {"designs": designs.Hybrid(12, 6, 0.4), "targets": targets.Reliability([0.1, 2.0])}),
        (jc.Exponential(), {"truth": priors.Gamma(4.0, 2.0), "baseline": {"shape": 1, "rate": 1}}),
        (jc.Exponential(), {"losses": [losses.Absolute()], "measures": ["hpd_coverage", "hpd_length"]}),
        (jc.Exponential(), {"priors": priors.PowerScale(1.0, 0.3, 0.5), "estimators": ["mode"]}),
        (jc.CompetingRisks(2), {"truth": {"rate": [1.0, 2.0]}, "priors": priors.GammaDirichlet([1.0, 2.0], 1.0)}),
    ],
)
def test_interpolation_changes_nothing(model, settings):
    assert_same_table(run(KEY, model, **settings), run(KEY, model, interpolate=False, **settings), rtol=1e-7)


@pytest.mark.exhaustive_except("generalized_f-8")
@pytest.mark.slow
@pytest.mark.parametrize("case", SIMULATION, ids=lambda case: f"{case['prior']['family']}-{case['design']['failures']}")
def test_reference_simulations(case):
    fields = dict(case["prior"])
    prior = notation.build(notation.family("prior", fields.pop("family")), named=fields)
    rate, design = case["design"]["true_rate"], designs.TypeII(35, case["design"]["failures"])
    table = run(KEY, jc.Rayleigh(), truth={"rate": rate}, designs=design, priors=prior, replicates=400_000).to_pandas()
    expected = {name: case[name][case["null_rate"].index(rate)] for name in ("bias", "mse", "coverage")}
    for measure, value in (expected | {"empirical_se": case["var"] ** 0.5}).items():
        row = cell(table, measure=measure)
        assert abs(row.value - value) < 4 * row.mcse


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"replicates": 0}, "replicates"),
        ({"replicates": 1e13}, "replicates"),
        ({"level": 95}, "level"),
        ({"priors": []}, "priors"),
        ({"priors": {"bad": priors.Gamma(-1.0, 1.0)}}, "shape"),
        ({"priors": "jeffreys"}, "prior"),
        ({"designs": [18]}, "design"),
        ({"targets": ["mean_lif"]}, "mean_life"),
        ({"targets": ["censoring_odds"]}, "censoring_odds"),
        ({"estimators": ["meen"]}, "mean"),
        ({"measures": ["covrage"]}, "coverage"),
        ({"measures": ["relative_efficiency"]}, "baseline"),
        ({"measures": ["risk"]}, "loss"),
        ({"baseline": "gamma"}, "matches 4"),
        ({"truth": priors.Jeffreys()}, "proper"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"truth": {"rate": np.arange(1.0, 501)}, "designs": designs.Complete(np.arange(1, 501))}, "1,000,000 rows"),
    ],
)
def test_bad_studies_are_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        run(**changes)


def test_grid_crosses_lists_and_keeps_vectors_whole():
    assert jc.grid(designs.Progressive, removals=[1, 2]).removals.shape == (2,)
    both = jc.grid(designs.Hybrid, n=[5, 6], failures=3, time=[1.0, 2.0], stop="last")
    assert (both.n.tolist(), both.failures, both.time.tolist(), both.stop) == ([5, 5, 6, 6], 3, [1, 2, 1, 2], "last")
    with pytest.raises(ValueError, match="Did you mean shape"):
        jc.grid(priors.Gamma, shap=[1], rate=1)
    with pytest.raises(ValueError, match="100,000"):
        jc.grid(priors.Gamma, shape=range(10**4), rate=range(10**4))


def test_formats_hold_the_same_numbers(tmp_path):
    result = run(priors={"a_b&c": priors.Gamma(2.0, 1.0), "=grid": GAMMAS}, truth={"rate": [1.0, 2.5]})
    table = result.to_pandas()
    assert list(table) == [
        "design",
        "true_rate",
        "prior",
        "shape",
        "rate",
        "target",
        "estimator",
        "measure",
        "value",
        "mcse",
        "used",
        "note",
    ]
    result.to_csv(tmp_path / "table.csv")
    assert_allclose(pd.read_csv(tmp_path / "table.csv").value, table.value, rtol=1e-12)
    row = cell(table, true_rate=2.5, prior="a_b&c", measure="mse")
    assert result.to_xarray().value.sel(prior="a_b&c", measure="mse").isel(truth=1).item() == row.value
    places = 1 - int(np.floor(np.log10(row.mcse)))
    for text in (result.to_latex(), result.to_markdown(), result.to_csv(rounded=True), str(result)):
        assert f"{row.value:.{places}f}" in text
        assert f"{row.value:.{places + 1}f}" not in text
    assert r"\toprule" in result.to_latex()
    assert r"a\_b\&c" in result.to_latex()
