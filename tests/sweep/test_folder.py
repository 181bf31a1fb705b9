"""Runs in folders, from Python: resuming, refusing another study, and reading back."""

import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxcensor as jc
from jaxcensor import designs, losses, priors
from jaxcensor._analyses.sweep import engine
from jaxcensor._analyses.sweep.description import identity
from jaxcensor._analyses.sweep.study import build_study
from jaxcensor._cli.main import main
from jaxcensor._cli.study_file import read_study
from jaxcensor._formats.checkpoint import RunFolder

FORMATS = Path(__file__).parents[1] / "formats"
RELEASED = ["sweep_v1", "sweep_v1_hybrid", "sweep_v1_causes", "sweep_v1_exact"]
# The study of the sample sweep_v1.
SAMPLE = {
    "truth": {"rate": 2.5},
    "designs": designs.TypeII(18, [8, 12]),
    "priors": {"grid": jc.grid(priors.Gamma, shape=[1, 3], rate=0.5)},
}


def shrunk(by):
    return lambda stats: (stats.failures - by) / stats.exposure


OWN = SAMPLE | {
    "truth": {"rate": [1.0, 2.0]},
    "estimators": {"bayes": "mean", "=unbiased": shrunk(1)},
    "losses": {"over": losses.Linex(0.5)},
    "measures": ["mse", "coverage"],
}


def sweep(study=OWN, key=None, model=None, **changes):
    key = jax.random.key(7) if key is None else key
    return jc.sweep(key, model or jc.Exponential(), **{"replicates": 5000, **study, **changes})


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.name != ".lock"}


def assert_close(one, other):
    assert np.isfinite(one.to_pandas().value).mean() > 0.8
    pd.testing.assert_frame_equal(one.to_pandas(), other.to_pandas(), rtol=1e-9, atol=1e-12)


def assert_identical(one, other):
    pd.testing.assert_frame_equal(one.to_pandas(), other.to_pandas(), check_exact=True)
    xr.testing.assert_identical(one.to_xarray(), other.to_xarray())
    measures = list(one.to_pandas().measure.unique())
    texts = [(x.replicates, x.to_csv(), x.to_latex(), x.table(measures).to_latex()) for x in (one, other)]
    assert texts[0] == texts[1]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own") / "run"
    return folder, sweep(folder=folder)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "run")


def test_a_folder_changes_no_number_and_reads_back(finished):
    assert_identical(finished[1], sweep())
    assert_identical(finished[1], jc.load_sweep(str(finished[0])))


def test_a_stored_run_of_a_users_function_reads_without_it(finished):
    assert_close(jc.load_sweep(FORMATS / "sweep_v1_python/run"), finished[1])


def test_an_interrupted_run_resumes(finished, tmp_path, monkeypatch):
    advance, added = engine.advance, []

    def counted(*arguments, **options):
        for count in advance(*arguments, **options):
            added.append(count)
            yield count
            if len(added) == 2:
                raise KeyboardInterrupt

    monkeypatch.setattr(engine, "advance", counted)
    with pytest.raises(KeyboardInterrupt):
        sweep(folder=tmp_path)
    with pytest.raises(ValueError, match="has not finished"):
        jc.load_sweep(tmp_path)
    assert_close(sweep(folder=tmp_path), finished[1])
    assert sum(added) == 4 * 5000


def test_replicates_add(tmp_path):
    """Without interpolation, whose own error would hide one of rounding."""
    sweep(folder=tmp_path, replicates=300, interpolate=False)
    more = sweep(folder=tmp_path, interpolate=False)
    assert_close(more, sweep(interpolate=False))
    assert_identical(more, jc.load_sweep(tmp_path))


def test_python_and_a_study_file_continue_each_other(tmp_path):
    folder = shutil.copytree(FORMATS / "sweep_v1/run", tmp_path / "run")
    source = (FORMATS / "sweep_v1/study.toml").read_text(encoding="utf-8")
    assert_close(sweep(SAMPLE, folder=folder, replicates=6000), sweep(SAMPLE, replicates=6000))
    assert json.loads((folder / "manifest.json").read_bytes())["source"] == source
    sweep(SAMPLE, folder=tmp_path / "new", key=jax.random.PRNGKey(7))
    command = ["sweep", str(FORMATS / "sweep_v1/study.toml"), "--out", str(tmp_path / "new"), "--replicates", "6000"]
    assert main(command) == 0
    assert_close(jc.load_sweep(tmp_path / "new"), jc.load_sweep(folder))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"estimators": {"bayes": "mean", "=unbiased": shrunk(2)}}, "in: the definition of estimator '=unbiased'. "),
        ({"estimators": {"bayes": "median", "=unbiased": shrunk(1)}}, "in: the definition of estimator 'bayes'. "),
        ({"estimators": {"bayes": "mean", "=unbiased": "mle"}}, "in: the definition of estimator '=unbiased'. "),
        ({"losses": {"over": losses.Linex(0.6)}}, "in: the definition of loss 'over'. "),
        ({"losses": {"over": losses.Custom(lambda a, b: (a - b) ** 2)}}, "in: the definition of loss 'over'. "),
        ({"model": jc.Rayleigh()}, "in: model. "),
        ({"key": jax.random.key(7, impl="rbg")}, "in: key, key_impl. "),
        ({"exact": True}, "in: exact, key. "),
        ({"replicates": 4999}, "already holds 5,000"),
    ],
)
def test_another_study_is_refused(folder, changes, words):
    before = contents(folder)
    with pytest.raises(ValueError, match=words):
        sweep(folder=folder, **changes)
    assert contents(folder) == before


def test_a_users_class_is_not_taken_for_ours_of_the_same_name(tmp_path):
    def identity_with(factor):
        class Gamma(priors.Gamma):
            def log_prob_of_log(self, u):
                return factor * super().log_prob_of_log(u)

        prior = Gamma(2.0, 1.0) if factor else priors.Gamma(2.0, 1.0)
        return identity(None, build_study(jc.Exponential(), **SAMPLE | {"priors": {"p": prior}}))

    RunFolder(tmp_path, identity_with(1)).write_manifest(0)
    assert RunFolder(tmp_path, identity_with(1)).read_manifest()["replicates"] == 0
    for factor in (0, 2):
        with pytest.raises(ValueError, match=r"the definition of prior 1 \(p\)"):
            RunFolder(tmp_path, identity_with(factor)).read_manifest()


@pytest.mark.parametrize(
    ("name", "damage", "words"),
    [
        ("results.csv", lambda data: data.replace(b",5000,", b",4000,", 1), "results.csv is damaged"),
        ("results.csv", lambda data: b"", "results.csv is damaged"),
        ("results.csv", None, "results.csv is missing"),
        ("manifest.json", None, "has no manifest.json"),
        ("manifest.json", lambda data: data[:50], "manifest.json is damaged"),
        ("manifest.json", lambda data: data.replace(b'"labels"', b'"label"'), "not the table of its manifest"),
        ("manifest.json", lambda data: data.replace(b'"format_version": 1', b'"format_version": 2'), "upgrade"),
    ],
)
def test_a_damaged_folder_is_not_read(folder, name, damage, words):
    if damage:
        (folder / name).write_bytes(damage((folder / name).read_bytes()))
    else:
        (folder / name).unlink()
    with pytest.raises(ValueError, match=words):
        jc.load_sweep(folder)


def test_a_folder_must_be_one(tmp_path):
    with pytest.raises(ValueError, match="no such folder"):
        jc.load_sweep(tmp_path / "absent")
    for bad in (True, ""):
        with pytest.raises(ValueError, match="folder must be the path"):
            sweep(folder=bad)


@pytest.mark.parametrize("lines", [1, 12, 20, 23])
def test_a_released_table_that_was_cut_short_is_not_read(tmp_path, lines):
    table = shutil.copytree(FORMATS / "sweep_v1/run", tmp_path / "run") / "results.csv"
    table.write_bytes(b"".join(table.read_bytes().splitlines(keepends=True)[: lines + 1]))
    with pytest.raises(ValueError, match="is damaged"):
        jc.load_sweep(table.parent)


@pytest.mark.exhaustive_except("sweep_v1")
@pytest.mark.parametrize("name", RELEASED)
def test_a_released_run_opens(name, tmp_path):
    """Run again, the same sums give a table whose labels come from the study and not from text."""
    folder = shutil.copytree(FORMATS / name / "run", tmp_path / "run")
    released = jc.load_sweep(folder)
    assert released.to_csv().encode() == (folder / "results.csv").read_bytes()
    assert main(["sweep", str(FORMATS / name / "study.toml"), "--out", str(folder)]) == 0
    assert_close(released, jc.load_sweep(folder))
    assert released.table().to_latex() == jc.load_sweep(folder).table().to_latex()


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_run_keeps_its_identity(name):
    plan = read_study(FORMATS / name / "study.toml")
    folder = RunFolder(FORMATS / name / "run", identity(None if plan.exact else jax.random.key(plan.seed), plan.study))
    assert folder.read_manifest()["exact"] == plan.exact
    assert len(folder.read_tallies()) == len(plan.study.scenarios) * (not plan.exact)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", RELEASED[1:3])
def test_a_released_run_extends(name, tmp_path):
    shutil.copytree(FORMATS / name / "run", tmp_path / "more")
    for out in ("more", "whole"):
        assert (
            main(["sweep", str(FORMATS / name / "study.toml"), "--out", str(tmp_path / out), "--replicates=9e3"]) == 0
        )
    assert_close(jc.load_sweep(tmp_path / "more"), jc.load_sweep(tmp_path / "whole"))


@pytest.mark.exhaustive
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("exact", [True, False])
def test_odd_cells_read_back(tmp_path, exact, x64):
    odd = {
        "designs": {"NA": designs.TypeI(3, 0.2), 'a "b",\nc': designs.TypeII(4, 2), "12": designs.Complete(3)},
        "priors": [priors.Jeffreys(), priors.PowerScale(0.0, 0.1, [7.3, np.inf])],
        "estimators": ["mean", "mle"],
        "measures": ["mse"],
    }
    with jax.enable_x64(x64):
        result = sweep(SAMPLE | odd, folder=tmp_path, exact=exact)
    assert result.to_pandas().note.str.contains("no estimate").any()
    assert_identical(result, jc.load_sweep(tmp_path))


def lomax(sign):
    class Lomax(jc.Model):
        scale: float

        @property
        def domains(self):
            return {"index": "positive"}

        def log_survival(self, params, t):
            return -params["index"] * jnp.log1p(t / self.scale)

        def log_likelihood(self, params, data):
            return data["failures"] * jnp.log(params["index"]) - params["index"] * data["clock"]

        def simulate(self, key, params, design, units):
            life_key, design_key = jax.random.split(key)
            time, event = design.observe(design_key, self.draw_lifetimes(life_key, params, units))
            return {"failures": event.sum(-1), "clock": jnp.log1p(time / self.scale).sum(-1)}

        def closed_form(self, prior, data):
            return priors.Gamma(prior.shape + sign * data["failures"], prior.rate + data["clock"])

    return Lomax


@pytest.mark.exhaustive
def test_a_users_model(tmp_path):
    study = SAMPLE | {"truth": {"index": 2.0}, "targets": "index", "designs": designs.TypeII(10, 6)}
    model = lomax(1)(100.0)
    sweep(study, model=model, folder=tmp_path, replicates=500)
    more = sweep(study, model=model, folder=tmp_path)
    assert_close(more, sweep(study, model=model))
    assert_identical(more, sweep(study, model=lomax(1)(100.0), folder=tmp_path))
    for changed in (lomax(2)(100.0), lomax(1)(101.0)):
        with pytest.raises(ValueError, match="differs in: the definition of model"):
            sweep(study, model=changed, folder=tmp_path)


@pytest.mark.exhaustive
def test_a_users_law_with_a_dictionary_of_priors(tmp_path):
    import numpyro.distributions as dist

    def chen(power):
        law = lambda p, t: -p["rate"] * jnp.expm1(t ** (power * p["shape"]))
        return jc.Parametric(log_survival=law, parameters={"shape": "positive", "rate": "positive"})

    study = {
        "truth": {"shape": 0.8, "rate": 0.5},
        "designs": designs.TypeII(12, 9),
        "priors": [{"shape": dist.LogNormal(0.0, 0.5), "rate": priors.Gamma(2.0, 4.0)}],
        "targets": [lambda p: p["shape"] * p["rate"]],
        "estimators": ["mean", "mle"],
        "measures": ["mse", "coverage", "wald_coverage"],
    }
    model = chen(1)
    sweep(study, model=model, folder=tmp_path, replicates=20)
    more = sweep(study, model=model, folder=tmp_path, replicates=40)
    assert_close(more, sweep(study, model=model, replicates=40))
    assert_identical(more, jc.load_sweep(tmp_path))
    assert [column[1:] for column in more.table(["coverage", "wald_coverage"]).to_pandas()] == [
        ("", "coverage"),
        ("mle", "wald_coverage"),
    ]
    with pytest.raises(ValueError, match=r"differs in: the definition of model\."):
        sweep(study, model=chen(2), folder=tmp_path, replicates=40)
    with pytest.raises(ValueError, match=r"differs in: the definition of target 1\."):
        sweep(study, model=chen(1), folder=tmp_path, replicates=40, targets=[lambda p: p["shape"] / p["rate"]])
