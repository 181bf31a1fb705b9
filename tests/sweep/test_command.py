import json
import os
import re
import shutil
import tomllib
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcensor as jc
from jaxcensor._analyses.sweep.description import describe
from jaxcensor._cli.main import main
from jaxcensor._cli.study_file import read_study
from jaxcensor._formats.checkpoint import RunFolder
from tests.assertions import assert_allclose

ROOT = Path(__file__).parents[2]
SAMPLE = ROOT / "tests/formats/sweep_v1"
STUDY = (SAMPLE / "study.toml").read_text(encoding="utf-8")


@pytest.fixture
def sweep(tmp_path, capsys):
    """Run the command on a study, and return its exit status and standard error."""

    def run(*flags, study=STUDY, out="out"):
        (tmp_path / "study.toml").write_bytes(study if isinstance(study, bytes) else study.encode())
        status = main(["sweep", str(tmp_path / "study.toml"), "--out", str(tmp_path / out), *flags])
        return status, capsys.readouterr().err

    return run


@pytest.fixture
def stored(tmp_path):
    """A copy of a finished run in the first version of the format."""
    return shutil.copytree(SAMPLE / "run", tmp_path / "out")


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.name != ".lock"}


def assert_same_results(one, other):
    tables = [pd.read_csv(folder / "results.csv") for folder in (one, other)]
    assert tables[0].value.notna().all()
    pd.testing.assert_frame_equal(*tables, rtol=1e-9, atol=1e-12)


def test_the_command_gives_the_table_of_the_function(sweep, tmp_path):
    assert sweep("--plot", str(tmp_path / "plot.svg"))[0] == 0
    priors = jc.grid(jc.priors.Gamma, shape=[1, 3], rate=0.5)
    study = {"truth": {"rate": 2.5}, "designs": jc.designs.TypeII(18, [8, 12]), "priors": priors, "replicates": 5000}
    expected = jc.sweep(jax.random.key(7), jc.Exponential(), **study).to_pandas()
    assert_allclose(pd.read_csv(tmp_path / "out/results.csv").value, expected.value, rtol=1e-12)
    manifest = json.loads((tmp_path / "out/manifest.json").read_bytes())
    assert (manifest["format_version"], manifest["key"], manifest["replicates"]) == (1, [0, 7], 5000)
    assert (manifest["versions"]["jax"], manifest["source"]) == (jax.__version__, STUDY)
    assert "coverage" in (tmp_path / "plot.svg").read_text()
    assert_same_results(tmp_path / "out", SAMPLE / "run")


def test_replicates_add_to_a_stored_run(sweep, stored, tmp_path):
    status, messages = sweep("--replicates", "12345")
    assert (status, sweep("--replicates", "12345", out="whole")[0]) == (0, 0)
    assert "Resuming after 10,000" in messages
    assert_same_results(stored, tmp_path / "whole")


@pytest.mark.parametrize(
    ("flags", "study", "words"),
    [
        (["--seed", "8"], STUDY, "differs in: key"),
        ([], STUDY.replace("0.5", "0.5000001"), "differs in: priors"),
        (["--exact"], STUDY, "differs in: exact"),
        (["--replicates", "100"], STUDY, "already holds 5,000"),
    ],
)
def test_another_study_is_refused(sweep, stored, flags, study, words):
    status, messages = sweep(*flags, study=study)
    assert (status, words in messages) == (2, True)
    assert contents(stored) == contents(SAMPLE / "run")


@pytest.mark.parametrize(
    ("name", "damage", "words"),
    [
        ("checkpoint.npz", lambda data: data[: len(data) // 2], "is damaged"),
        ("checkpoint.npz", lambda data: b"", "is damaged"),
        ("checkpoint.npz", lambda data: data[:-1000] + bytes([data[-1000] ^ 1]) + data[-999:], "is damaged"),
        ("manifest.json", lambda data: data[:50], "is damaged"),
        ("manifest.json", lambda data: b"[]", "is damaged"),
        ("manifest.json", lambda data: data.replace(b'"format_version": 1', b'"format_version": 2'), "upgrade"),
    ],
)
def test_damage_is_reported_and_nothing_changes(sweep, stored, name, damage, words):
    (stored / name).write_bytes(damage((stored / name).read_bytes()))
    before = contents(stored)
    status, messages = sweep("--replicates", "6000")
    assert (status, name in messages, words in messages) == (2, True, True)
    assert contents(stored) == before


def test_files_of_unknown_origin_are_kept(sweep, stored):
    (stored / "manifest.json").unlink()
    assert "unknown origin" in sweep()[1]


def test_a_failed_write_destroys_nothing(sweep, stored, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    status, messages = sweep("--replicates", "6000")
    assert (status, "No space left" in messages) == (2, True)
    assert contents(stored) == contents(SAMPLE / "run")


def test_two_runs_cannot_share_a_folder(sweep, stored):
    with RunFolder(stored, {}).locked():
        assert "another run" in sweep()[1]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("replicates", "replicats", "line 3, replicats: .*Did you mean replicates"),
        ("shape", "shap", "line 8, priors: .*Did you mean shape"),
        ('family = "gamma"', 'famly = "gamma"', "line 8, .*Did you mean family"),
        ("rate = 2.5", "rat = 2.5", "line 4: .*Did you mean rate"),
        ("seed = 7", 'measures = ["covrage"]', "line 2: .*Did you mean coverage"),
        ("seed = 7", "seed = -1", "line 2, seed"),
        ("seed = 7", "model = \"__import__('os').getcwd()\"", "expected a name"),
        ("seed = 7", "model = \u201crayleigh\u201d", "straight quotes"),
        ("5000", "1e15", "1,000,000,000,000"),
        ("2.5", '"2,5"', "must be a number"),
        ("format_version = 1", "format_version = 2", "upgrade"),
        ("truth", "#", "needs truth"),
        ("[priors]", '[priors]\nexpert = "absent.json"', "no saved prior"),
        ("[priors]", "[priors]\nlevel = 0.9", "above .priors."),
    ],
)
def test_a_bad_study_file_is_refused_with_its_place(sweep, tmp_path, old, new, words):
    status, messages = sweep(study=STUDY.replace(old, new))
    assert status == 2
    assert re.search(words, messages)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "saved",
    [STUDY.encode("utf-8-sig"), STUDY.encode("utf-16"), *(STUDY.replace("\n", end).encode() for end in ("\r\n", "\r"))],
    ids=["bom", "utf16", "crlf", "cr"],
)
def test_a_study_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "saved.toml").write_bytes(saved)
    assert describe(read_study(tmp_path / "saved.toml").study) == describe(read_study(SAMPLE / "study.toml").study)


def test_a_study_may_name_a_saved_prior(tmp_path):
    jc.save_prior(jc.priors.Gamma(2.5, 1400.0), tmp_path / "expert.json")
    (tmp_path / "study.toml").write_text(STUDY + 'expert = { file = "expert.json" }\n')
    described = describe(read_study(tmp_path / "study.toml").study)
    assert described["priors"][-1] == ["expert", "gamma(shape=2.5, rate=1400)"]


def test_the_manuals_study_is_valid(tmp_path):
    (text,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/sweep.md").read_text(encoding="utf-8"), re.DOTALL)
    (tmp_path / "study.toml").write_text(text, encoding="utf-8")
    assert read_study(tmp_path / "study.toml").replicates == tomllib.loads(text)["replicates"]


@pytest.mark.exhaustive_except("quick", "type_i")
@pytest.mark.slow
@pytest.mark.parametrize("name", ["quick", "rayleigh", "koziol_green", "type_i", "weibull"])
def test_shipped_studies_run(name, tmp_path):
    assert main(["sweep", f"example:{name}", "--out", str(tmp_path), "--replicates", "3000", "--quiet"]) == 0
    table = pd.read_csv(tmp_path / "results.csv")
    assert np.isfinite(table.value).all()
    assert table.used.max() == 3000


def test_a_run_never_mixes_two_streams(sweep, stored, tmp_path):
    """The stored run is from before manifests named their stream."""
    assert sweep(out="new")[0] == 0
    try:
        for out in ("out", "new"):
            before = contents(tmp_path / out)
            with jax.threefry_partitionable(False):
                status, messages = sweep("--replicates", "6000", out=out)
            assert (status, "JAX_THREEFRY_PARTITIONABLE=1" in messages) == (2, True)
            assert "give --precision float64" in sweep("--precision", "float32", out=out)[1]
            assert contents(tmp_path / out) == before
    finally:
        jax.config.update("jax_enable_x64", True)


def test_the_draft_of_a_killed_run_is_cleared_away(stored):
    for name in (".checkpoint.npz.1f.partial", ".mine.partial"):
        (stored / name).touch()
    with RunFolder(stored, {}).locked():
        assert [file.name for file in stored.glob(".*.partial")] == [".mine.partial"]


MANUAL = ["--coordinator", "localhost:7", "--processes", "1", "--process-id", "0"]


@pytest.mark.parametrize(
    ("flags", "variable", "address"),
    [
        (MANUAL, "", "localhost:7"),
        (MANUAL, "127.0.0.1:7", "127.0.0.1:7"),
        ([*MANUAL, "--bind", "127.0.0.2:7"], "127.0.0.1:7", "127.0.0.2:7"),
        (["--distributed"], "", ""),
    ],
)
def test_where_process_0_listens(sweep, monkeypatch, flags, variable, address):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **options: calls.append(options))
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", variable)
    messages = sweep(*flags, study="replicats = 1")[1]
    assert [call["coordinator_bind_address"] for call in calls] == [address or None]
    assert ("every interface" in messages) == (not address)
