"""Whole processes, from start to exit. For these rows, compile is what a first run with an empty cache adds."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Row, Timing, duration, timed


def _run(folder: str, *words: object, repeats: int = 5) -> Timing:
    command, environment = [sys.executable, *map(str, words)], os.environ | {"JAXCENSOR_CACHE": f"{folder}/cache"}
    return timed(lambda: subprocess.run(command, env=environment, capture_output=True, check=True).returncode, repeats)


def _row(work: str, ours: Timing, peer: str, seconds: float, limit: float) -> Row:
    ratio, first = ours.warm / seconds, duration(max(ours.first - ours.warm, 0))
    peer = f"{peer}: {duration(seconds)}"
    return Row(
        work, duration(ours.warm), peer, f"{ratio:.1f} times as long", f"at most {limit:g}", ratio <= limit, first
    )


def _records(path: Path, size: int) -> Path:
    random = np.random.default_rng(0)
    lives, groups = random.exponential(1000, size).round(1), random.permutation(size) % (size // 10)
    columns = {"time": np.minimum(lives, 2000), "event": (lives < 2000).astype(int), "group": [f"g{i}" for i in groups]}
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        fit = lambda source: _run(folder, "-m", "jaxcensor", "fit", source, "--by", "group", "--format", "csv")
        small = fit("example:capacitors")
        yield _row("fit of the capacitors", small, "import jax", _run(folder, "-c", "import jax").warm, 2.5)

        path = _records(Path(folder) / "large.csv", 10**6)
        large, tenth = fit(path), fit(_records(Path(folder) / "tenth.csv", 10**5))
        work, reading = "fit of 1e6 rows in 1e5 groups", timed(lambda: len(pd.read_csv(path))).warm
        yield _row(work, large, "a tenth of that", tenth.warm, 11)
        yield _row(work, large, "pandas.read_csv and our start-up", reading + small.warm, 3)

        papers = _run(folder, "-m", "jaxcensor", "reproduce", "--figures", f"{folder}/figures", repeats=1)
        work, again = "reproduce, all papers with figures, empty cache", f"again: {duration(papers.warm)}"
        yield Row(work, duration(papers.first), again, "", "120 s", papers.first < 120)
