"""The mean and the 95% interval for 10,000 tests with 20 failures of 30, under the default prior.

NUTS is `jc.mcmc` at its defaults, on 256 of the tests. Surpyval's prior is flat in both logarithms, so that row is
under `RightHaar`; it gives the interval alone. First calls are in fresh processes: ours on all the tests, and NUTS's
on 8. The rows that count records fit one randomly censored sample. `fit` is timed from start to exit, beside an earlier
release, commit ea7dc22, which samples this posterior.
"""

import dataclasses
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxcensor as jc
from benchmarks.harness import Row, Timing, difference, duration, in_own_process, peak_memory, speedup, timed
from benchmarks.release import RELEASE, sources

SIZE, SAMPLED, LOOPED, EVENT = 10_000, 256, 10, np.arange(30) < 20
WEIBULL, LOGNORMAL = jc.parametric.weibull, jc.parametric.lognormal


def _times(size: int) -> np.ndarray:
    lives = np.sort(np.random.default_rng(0).weibull(2, (size, 30)), -1)
    return np.minimum(lives, lives[:, 19:20])


def _exact(model: Any, records: Any, target: str, prior: Any = None) -> Any:
    found = jc.estimate(model, prior, records, target)
    return found.mean, found.lower, found.upper


def _nuts(model: Any, records: Any, target: str) -> Any:
    found = jc.mcmc(jax.random.key(0), model, None, records).marginal(target).summary([0.025, 0.975])
    return found.mean, *found.quantiles.T


def _first_call(is_exact: bool) -> float:
    records = WEIBULL.summarize(_times(SIZE if is_exact else 8), EVENT)
    return timed(lambda: (_exact if is_exact else _nuts)(WEIBULL, records, "b10"), 0).first


def _beside_nuts(work: str, model: Any, target: str, least: float) -> Iterator[Row]:
    records, some = model.summarize(_times(SIZE), EVENT), model.summarize(_times(SAMPLED), EVENT)
    ours, theirs = timed(lambda: _exact(model, records, target), 5), timed(lambda: _nuts(model, some, target), 1)
    spread = np.sqrt(np.nanmean((np.array(theirs.result) / np.array(ours.result)[:, :SAMPLED] - 1) ** 2))
    yield speedup(work, ours, SIZE, "NUTS", theirs, SAMPLED, least, f"{spread:.0e}, which is NUTS's error")
    jitted = jax.jit(lambda records: _exact(model, records, target))
    traced = timed(lambda: jitted(records))
    agreement = f"{difference(traced.result, ours.result):.0e} from the direct call"
    yield speedup("the same, under jit", traced, SIZE, "NUTS", theirs, SAMPLED, None, agreement)


def _beside_surpyval() -> Row:
    import surpyval

    records, censored = WEIBULL.summarize(_times(SIZE), EVENT), (~EVENT).astype(int)
    ours = timed(lambda: _exact(WEIBULL, records, "b10", jc.priors.RightHaar()), 5)
    theirs = timed(
        lambda: np.array([surpyval.Weibull.fit_bayes(x, censored).quantile_cri(0.1) for x in _times(LOOPED)]), 1
    )
    agreement = f"{difference(np.array(ours.result)[1:, :LOOPED].T, theirs.result):.0e}"
    return speedup("Weibull B10", ours, SIZE, "surpyval's fit_bayes", theirs, LOOPED, 1000, agreement)


def _sample(size: int) -> tuple[np.ndarray, np.ndarray]:
    lives, limits = 1000 * np.random.default_rng(0).weibull(2, (2, size))
    return np.minimum(lives, limits), lives < limits


def _many_records(law: str, size: int) -> tuple[float, float]:
    model = getattr(jc.parametric, law)
    records = model.summarize(*_sample(size))
    return timed(lambda: _exact(model, records, "b10"), 2).warm, peak_memory()


def _linear(law: str, size: int) -> Row:
    (tenth, less), (whole, most) = (in_own_process(_many_records, law, each) for each in (size // 10, size))
    ours, peer = f"{duration(whole)}, {most:.2f} GB", f"a tenth of them: {duration(tenth)}, {less:.2f} GB"
    is_met = max(whole / tenth, most / less) <= 11
    return Row(
        f"{law} B10 from {size:,} records", ours, peer, f"{whole / tenth:.1f} times as long", "at most 11", is_met
    )


def _fit(source: Path, data: Path) -> Timing:
    command = [sys.executable, "-P", "-m", "jaxcensor", "fit", str(data), "--model", "weibull", "--format", "json"]
    environment = os.environ | {"PYTHONPATH": str(source), "JAXCENSOR_CACHE": str(source / "cache")}
    output = lambda: subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    return timed(lambda: [row["mean"] for row in json.loads(output())], 1)


def _command_line() -> Iterator[Row]:
    with sources() as (here, release), tempfile.TemporaryDirectory() as folder:
        time, event = _sample(10**5)
        pd.DataFrame({"time": time, "event": event.astype(int)}).to_csv(data := Path(folder, "data.csv"), index=False)
        ours, theirs = _fit(here, data), _fit(release, data)
    agreement, work = f"{difference(ours.result, theirs.result):.0e}", "fit --model weibull on 100,000 records"
    yield speedup(work, ours, 1, RELEASE, theirs, 1, 10, agreement)
    cold = (Timing(None, each.first, each.first) for each in (ours, theirs))
    yield dataclasses.replace(
        speedup("the same, with an empty cache", next(cold), 1, RELEASE, next(cold), 1, 10, ""), compile=""
    )


def rows() -> Iterator[Row]:
    yield from _beside_nuts("Weibull shape", WEIBULL, "shape", 2000)
    yield from _beside_nuts("Weibull B10", WEIBULL, "b10", 300)
    yield _beside_surpyval()
    yield from _beside_nuts("lognormal B10", LOGNORMAL, "b10", 40)
    ours, theirs = (in_own_process(_first_call, is_exact) for is_exact in (True, False))
    yield Row(
        "first call, Weibull B10",
        duration(ours),
        f"NUTS: {duration(theirs)}",
        f"{theirs / ours:.1f}x",
        "2x",
        theirs > 2 * ours,
    )
    yield _linear("weibull", 10**6)
    yield _linear("lognormal", 10**5)
    yield from _command_line()
