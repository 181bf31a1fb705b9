"""What every benchmark shares: the timer and the row that it reports.

A benchmark is a module here with ``rows() -> Iterator[Row]``, whose docstring heads its section of the page.
"""

import dataclasses
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np


@dataclasses.dataclass(frozen=True)
class Timing:
    """The result of a call, the seconds of its first run (which compiles), and those of its best warm run."""

    result: Any
    first: float
    warm: float


@dataclasses.dataclass(frozen=True)
class Row:
    """One line of the table. ``met`` is None where there is no target."""

    work: str
    ours: str
    peer: str
    ratio: str
    target: str = ""
    met: bool | None = None
    compile: str = ""
    agreement: str = ""


def timed(call: Callable[[], Any], repeats: int = 3) -> Timing:
    """Run ``call`` once, then ``repeats`` times more."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return Timing(result, seconds[0], min(seconds[1:] or seconds))


def in_own_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a call in a new process, in float64, with nothing compiled and nothing in memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _use_float64) as pool:
        return pool.submit(function, *arguments).result()


def _use_float64() -> None:
    jax.config.update("jax_enable_x64", True)


def peak_memory() -> float:
    """The most that this process has held, in GB."""
    if (status := Path("/proc/self/status")).exists():
        # Linux carries the parent's peak over into ru_maxrss.
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def duration(seconds: float) -> str:
    """A time to three digits, in a unit that suits it."""
    if seconds >= 1000:
        return f"{float(f'{seconds:.3g}'):,.0f} s"
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("us", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def difference(ours: Any, theirs: Any) -> float:
    """The largest relative difference between two sets of answers."""
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    return float(np.max(np.abs(ours - theirs) / np.where(theirs == 0, 1, np.abs(theirs))))


def speedup(
    work: str,
    ours: Timing,
    items: int,
    peer: str,
    theirs: Timing,
    their_items: int,
    target: float | None,
    agreement: str,
) -> Row:
    """The row for a speed ratio, for each item. A slow peer may be timed on fewer items."""
    mine, other = ours.warm / items, theirs.warm / their_items
    return Row(
        work,
        duration(mine),
        f"{peer}: {duration(other)}",
        f"{other / mine:,.1f}x" if other < 100 * mine else f"{other / mine:,.0f}x",
        f"{target:,g}x" if target else "",
        other / mine >= target if target else None,
        duration(max(ours.first - ours.warm, 0.0)),
        agreement,
    )
