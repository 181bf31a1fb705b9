"""Real processes: several devices, several hosts, float32, and runs that are stopped."""

import functools
import io
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxcensor._cli.main import main

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
# Some chunks for each device; and so many that a run can be stopped on its way.
FEW, MANY = 300_001, 6_000_001
STUDY = f"""
replicates = {FEW}
truth = [{{ rate = 2.5 }}, "gamma(4, 2)"]
designs = "type_ii(18, 12)"
measures = ["bias", "mse", "coverage", "mse_ratio"]
baseline = {{ shape = 1 }}
priors = {{ family = "gamma", shape = [1, 3], rate = 0.5 }}
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "study.toml"
    path.write_text(STUDY)
    return path


@pytest.fixture(scope="module")
def assert_is_the_one_device_table(study):
    @functools.cache
    def expected(replicates):
        folder = study.parent / str(replicates)
        assert main(["sweep", str(study), "--out", str(folder), "--replicates", str(replicates), "--quiet"]) == 0
        return pd.read_csv(folder / "results.csv")

    def compare(folder, replicates=FEW):
        assert expected(replicates).value.notna().all()
        pd.testing.assert_frame_equal(pd.read_csv(folder / "results.csv"), expected(replicates), rtol=1e-9, atol=1e-13)

    return compare


@pytest.fixture
def start(study):
    """Start the command. Whatever is still running when the test ends is killed."""
    started = []

    def launch(folder, *flags, study=study, **environment):
        command = [sys.executable, "-m", "jaxcensor", "sweep", str(study), "--out", str(folder), *flags]
        environment = (
            os.environ | {"JAXCENSOR_CACHE": str(study.parent / "cache"), "JAX_PLATFORMS": "cpu"} | environment
        )
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        # A shell starts background jobs with Ctrl-C ignored, and children inherit that.
        listen = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)
        started.append(subprocess.Popen(command, cwd=ROOT, env=environment, preexec_fn=listen, **pipes))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.communicate()


def finish(process, status=0):
    output, messages = process.communicate(timeout=600)
    assert process.returncode == status, messages
    assert "Traceback" not in messages
    return output, messages


def test_four_devices(start, tmp_path, assert_is_the_one_device_table):
    finish(start(tmp_path, JAX_NUM_CPU_DEVICES="4"))
    assert_is_the_one_device_table(tmp_path)


def loopback_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def two_hosts(start, folder, *flags):
    joining = "--coordinator", loopback_address(), "--processes", "2"
    return [start(folder, *flags, *joining, "--process-id", str(place)) for place in (0, 1)]


def wait_for_checkpoint(folder, process):
    while not (folder / "checkpoint.npz").exists() and process.poll() is None:
        time.sleep(0.01)


@pytest.mark.exhaustive
def test_two_hosts(start, tmp_path, assert_is_the_one_device_table):
    assert ["coverage" in finish(host)[0] for host in two_hosts(start, tmp_path)] == [True, False]
    assert_is_the_one_device_table(tmp_path)


@pytest.mark.exhaustive
def test_two_hosts_stop_together_on_sigterm_and_resume(start, tmp_path, assert_is_the_one_device_table):
    hosts = two_hosts(start, tmp_path, "--replicates", str(MANY))
    wait_for_checkpoint(tmp_path, hosts[0])
    hosts[1].terminate()
    assert all("Stopped by SIGTERM" in finish(host, 143)[1] for host in hosts)
    messages = [finish(host)[1] for host in two_hosts(start, tmp_path, "--replicates", str(MANY))]
    assert "Resuming" in messages[0]
    assert_is_the_one_device_table(tmp_path, MANY)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("victim", "status", "words"), [(0, -signal.SIGABRT, "another task died"), (1, 2, "lost another process")]
)
def test_when_one_host_dies_the_other_ends_with_a_message(
    start, tmp_path, assert_is_the_one_device_table, victim, status, words
):
    hosts = two_hosts(start, tmp_path, "--replicates", str(MANY))
    wait_for_checkpoint(tmp_path, hosts[0])
    hosts[victim].kill()
    assert words in finish(hosts[1 - victim], status)[1]
    assert "Resuming" in finish(start(tmp_path, "--replicates", str(MANY)))[1]
    assert_is_the_one_device_table(tmp_path, MANY)


@pytest.mark.exhaustive
def test_two_tasks_find_each_other_from_slurms_variables(start, tmp_path, assert_is_the_one_device_table):
    job, flags = {"JOB_ID": "1", "STEP_NODELIST": "127.0.0.1", "NTASKS": "2"}, ("--bind", loopback_address())
    variables = [job | {"PROCID": place, "LOCALID": place} for place in "01"]
    named = [{f"SLURM_{name}": value for name, value in own.items()} for own in variables]
    for task in [start(tmp_path, "--distributed", *flags, **own) for own in named]:
        assert "every interface" not in finish(task)[1]
    assert_is_the_one_device_table(tmp_path)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("stop", "status"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130), (signal.SIGTERM, 143)]
)
def test_a_stopped_run_resumes(start, tmp_path, assert_is_the_one_device_table, stop, status):
    process = start(tmp_path, "--replicates", str(MANY))
    wait_for_checkpoint(tmp_path, process)
    process.send_signal(stop)
    finish(process, status)
    with np.load(tmp_path / "checkpoint.npz") as checkpoint:
        assert 0 < checkpoint["done"].sum() < 2 * MANY
    assert "Resuming" in finish(start(tmp_path, "--replicates", str(MANY)))[1]
    assert_is_the_one_device_table(tmp_path, MANY)


@pytest.mark.exhaustive
def test_float32_sums_hold_over_many_replicates():
    script = """
import jax, jaxcensor as jc
result = jc.sweep(jax.random.key(0), jc.Exponential(), truth={"rate": 1e-12}, designs=jc.designs.TypeII(18, 12),
                  priors=jc.priors.Jeffreys(), targets="mean_life", measures=["bias", "mse", "coverage"],
                  replicates=10**8)
print(result.to_csv())
"""
    environment = {name: value for name, value in os.environ.items() if name not in ("JAX_ENABLE_X64", "XLA_FLAGS")}
    output = subprocess.check_output(
        [sys.executable, "-W", "error::UserWarning", "-c", script], cwd=ROOT, env=environment
    )
    table = pd.read_csv(io.BytesIO(output))
    assert (table.used == 10**8).all()
    assert (abs(table.value - [1e12 / 11, 1e24 * 13 / 121, 0.95]) < 4 * table.mcse).all()
    assert (table.mcse < 5e-4 * table.value).all()


@pytest.mark.exhaustive
def test_hosts_and_devices_share_datasets_that_each_get_their_own_analysis(start, tmp_path):
    (study := tmp_path / "study.toml").write_text(
        'replicates = 700\ntruth = { rate = 2.5 }\ndesigns = "inspection(18, [0.2, 0.5])"\npriors = "gamma(2, 1)"\n'
        'measures = ["mse", "bootstrap_length"]\nresamples = 39\n'
    )
    own = functools.partial(start, study=study)
    for process in (*two_hosts(own, tmp_path / "hosts"), own(tmp_path / "devices", JAX_NUM_CPU_DEVICES="4")):
        finish(process)
    for replicates in ("100", "700"):
        assert main(["sweep", str(study), "--out", str(tmp_path / "one"), "--replicates", replicates, "--quiet"]) == 0
    one, *others = (pd.read_csv(tmp_path / name / "results.csv") for name in ("one", "hosts", "devices"))
    for other in others:
        pd.testing.assert_frame_equal(other, one, rtol=1e-9)
