"""The command line as a process of its own."""

import json
import os
import subprocess
import sys

import pytest

from jaxcensor._cli.cache import cache_folder, trim
from jaxcensor._cli.main import COMMANDS


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, **options).stdout


def test_help_does_not_import_jax():
    code = f"""
import contextlib, sys
from jaxcensor._cli.main import main
for words in {[[], *([command] for command in COMMANDS)]}:
    with contextlib.suppress(SystemExit):
        main([*words, "--help"])
print("jax" in sys.modules)"""
    output = python(code, text=True)
    assert output.count("usage: jaxcensor") == len(COMMANDS) + 1
    assert output.endswith("False\n")


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "SCHED_IDLE"), reason="needs Linux's scheduler")
def test_a_refusal_ends_cleanly_when_arrows_threads_finish_late(tmp_path):
    (file := tmp_path / "records.csv").write_text("time\nsoon\n3\n")
    code = f"""
import os, sys
import jaxcensor._cli.process
from jaxcensor._cli.main import main
words = ["fit", {str(file)!r}]
main(words)
core = {{min(os.sched_getaffinity(0))}}
for thread in map(int, os.listdir("/proc/self/task")):
    os.sched_setaffinity(thread, core)
    if thread != os.getpid():
        os.sched_setscheduler(thread, os.SCHED_IDLE, os.sched_param(0))
sys.exit(main(words))"""
    for _ in range(4):
        ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
        assert ended.returncode == 2, ended.stderr
        assert "'soon' is not a number" in ended.stderr


def test_the_cache_is_private_or_absent(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCENSOR_CACHE", str(folder := tmp_path / "cache"))
    assert cache_folder() == folder and folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert cache_folder() is None
    for unusable in ("", f"{__file__}/cache"):
        monkeypatch.setenv("JAXCENSOR_CACHE", unusable)
        assert cache_folder() is None


def test_the_cache_loses_its_oldest_entries_and_no_other_file(tmp_path):
    (tmp_path / "code-0").mkdir()
    names = ["notes.txt", "code-0/notes.txt", "code-0/a.trace", "code-0/b-cache", "code-0/c.trace", "code-0/d-cache"]
    for age, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (age, age))
    trim(tmp_path, 250)
    assert [name for name in names if not (tmp_path / name).exists()] == names[2:4]


@pytest.mark.slow
def test_a_second_fit_compiles_nothing_and_imports_little(tmp_path):
    code = """
import sys
from jaxcensor._cli.main import main
assert main(["fit", "-", "--by", "lot", "--format", "json"]) == 0
assert not {"pandas", "matplotlib", "numpyro", "optax"} & set(sys.modules)"""
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    options = {
        "input": "time;lot\n2,5;é\n".encode("utf-16"),
        "env": os.environ | locale | {"JAXCENSOR_CACHE": str(tmp_path)},
    }
    first = python(code, **options)
    entries = lambda: {file: file.stat().st_mtime_ns for file in tmp_path.glob("*/*")}
    stored = entries()
    assert python(code, **options) == first
    assert stored and stored == entries()

    for file in (compiled := list(tmp_path.glob("*/*-cache"))):
        file.write_bytes(b"damaged")
    healing = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, **options)
    assert healing.stdout == first and b"cache" not in healing.stderr
    assert compiled and all(file.read_bytes() != b"damaged" for file in compiled)
    assert (json.loads(first)[0]["group"], json.loads(first)[0]["mean"]) == ("é", pytest.approx(0.4, rel=1e-12))
