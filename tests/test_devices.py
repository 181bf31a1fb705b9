"""The tests that need several devices. JAX fixes their number as it starts, so they get a process of their own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("tier", ["not exhaustive", pytest.param("exhaustive", marks=pytest.mark.exhaustive)])
def test_on_four_devices(tier):
    command = [sys.executable, "-m", "pytest", "-q", "-m", tier, str(Path(__file__).with_name("four_devices.py"))]
    ended = subprocess.run(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout[-8000:]
