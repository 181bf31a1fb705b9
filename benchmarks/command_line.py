"""Whole processes, from start to exit. For these rows, compile is what a first run with an empty cache adds."""

import dataclasses
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Row, Timing, difference, duration, timed
from benchmarks.peers import rate_from_intervals

_PEER_GROUPS = 500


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


def _intervals(path: Path, size: int, are_distinct: bool, in_group: int) -> Path:
    """Units that are inspected until they pass an age of 2,000: all at one pace, or each at its own."""
    random = np.random.default_rng(0)
    pace = random.uniform(50, 600, size).round(6) if are_distinct else 250
    lower = np.minimum(random.exponential(1000, size) // pace, 2000 // pace + 1) * pace
    columns = {"lower": lower, "upper": np.where(lower > 2000, np.inf, lower + pace)}
    pd.DataFrame(columns | {"group": random.permutation(size) // in_group}).round(6).to_csv(path, index=False)
    return path


def _by_scipy(path: Path) -> tuple[pd.DataFrame, float]:
    """The rates of the first groups, and the seconds that reading the file and fitting all its groups would take."""
    counted = timed(lambda: pd.read_csv(path).value_counts(sort=False).reset_index().sort_values("group"), 0)
    first = counted.result[counted.result.group < _PEER_GROUPS].groupby("group")
    rates = lambda rows: rate_from_intervals(*rows[["lower", "upper", "count"]].to_numpy().T)
    fitted = timed(lambda: [rates(rows) for _, rows in first], 0)
    seconds = counted.first + fitted.first * counted.result.group.nunique() / len(first)
    return pd.DataFrame(fitted.result, columns=["mean", "lower", "upper"]), seconds


def _interval_rows(folder: str, start_up: float) -> Iterator[Row]:
    table = Path(folder) / "table.csv"

    def fit(path: Path, *options: str) -> Timing:
        return _run(folder, "-m", "jaxcensor", "fit", path, "--by", "group", "--output", table, *options, repeats=1)

    layouts = {"of 10 kinds": (False, 10**6, 3), "all distinct": (True, 10**6, 3), "in 1e5 groups": (True, 10, 1)}
    for layout, (are_distinct, in_group, limit) in layouts.items():
        small, path = (
            _intervals(Path(folder) / f"{size}.csv", size, are_distinct, in_group) for size in (10**5, 10**6)
        )
        work, tenth, large = f"fit of 1e6 intervals, {layout}", fit(small), fit(path)
        yield _row(work, large, "a tenth of that", tenth.warm, 11)
        theirs, seconds = _by_scipy(path)
        ours = pd.read_csv(table).query("target == 'rate'").set_index("group").loc[theirs.index, theirs.columns]
        row = _row(work, large, "the rate alone by pandas and SciPy, and our start-up", seconds + start_up, limit)
        yield dataclasses.replace(row, agreement=f"{difference(ours, theirs):.0e}")
        if not are_distinct:
            tenth, large = (fit(each, "--model", "weibull") for each in (small, path))
            yield _row(f"Weibull {work}", large, "a tenth of that", tenth.warm, 11)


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

        yield from _interval_rows(folder, small.warm)

        papers = _run(folder, "-m", "jaxcensor", "reproduce", "--figures", f"{folder}/figures", repeats=1)
        work, again = "reproduce, all papers with figures, empty cache", f"again: {duration(papers.warm)}"
        yield Row(work, duration(papers.first), again, "", "120 s", papers.first < 120)
