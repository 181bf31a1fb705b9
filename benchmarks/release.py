"""Calls under `jax.jit`, first calls and warm direct calls. Times are for a whole call.

The peer is mostly an earlier release of jaxcensor, commit ea7dc22, so that a slowdown shows. It comes from the git
history. Each side has a fresh process with an empty cache, and their calls take turns. A first call is timed from when
its inputs are ready, and is the best of three processes. Unless a row says otherwise, the work is the mean and the 95%
interval for the 100,000 datasets of the first section.
"""

import compileall
import contextlib
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, Timing, difference, duration

RELEASE, ROOT = "ea7dc22", Path(__file__).parents[1]
NO_SLOWER = 1 / 1.2

# For each row: its name, the words of its call in calls.py, and the least ratio that meets its target.
BESIDE_SCIPY = [
    ("under jit, a gamma prior for each dataset", "jitted gammas", 1),
    ("the same, by a vmap of posterior", "jitted gammas vmap", 1),
]
FIRST_CALLS = [
    ("10,000 datasets, a gamma prior", "estimate gamma 10000", 3),
    ("10,000 datasets, a beta-prime prior", "estimate beta_prime 10000", 3),
    ("a sweep of three priors and two designs, 10,000 replicates", "sweep small", 3),
    ("the gradient of a beta-prime Bayes risk", "risk gradient", 3),
]
WARM_CALLS = [
    ("under jit, a beta-prime prior for each dataset", "jitted beta_primes", 2.5),
    ("under jit, one beta-prime prior", "jitted beta_prime", 8),
    ("under jit, the gradient of a beta-prime Bayes risk", "risk jitted", None),
    ("one cause's share with unequal rates, 3 causes, 4 datasets", "causes share 3 4", 30),
    ("the same, 50 causes, 2 datasets", "causes share 50 2", 30),
    ("one beta-prime prior", "estimate beta_prime", NO_SLOWER),
    ("a beta-prime prior for each dataset", "estimate beta_primes", NO_SLOWER),
    ("a gamma prior for each dataset", "estimate gammas", NO_SLOWER),
    ("Koziol-Green, one prior", "koziol_green one", NO_SLOWER),
    ("Koziol-Green, a prior for each dataset", "koziol_green each", NO_SLOWER),
    ("each rate of 50 causes, 20,000 datasets", "causes rate 50 20000", NO_SLOWER),
    ("the total rate of 2 causes, 512 datasets", "causes total_rate 2 512", NO_SLOWER),
    ("the total rate of 50 causes, 32 datasets", "causes total_rate 50 32", NO_SLOWER),
    ("a sweep of 200 gamma priors, 1e6 replicates", "sweep gammas", NO_SLOWER),
    ("a sweep of 20 beta-prime priors, 1e5 replicates", "sweep beta_primes", NO_SLOWER),
    ("a sweep of 20 gamma priors with a drawn truth", "sweep drawn", NO_SLOWER),
    ("1,000 Bayes risks", "risk batch", NO_SLOWER),
    ("4 Koziol-Green risks of the joint mode", "risk nested", NO_SLOWER),
    ("10,000 gamma priors from quartiles", "elicit", NO_SLOWER),
    ("NUTS for 256 datasets", "mcmc", NO_SLOWER),
    ("an NPMLE", "npmle", NO_SLOWER),
    ("a second jaxcensor fit of the capacitors, as a whole process", "fit", 1 / 1.5),
]


@contextlib.contextmanager
def sources() -> Iterator[tuple[Path, Path]]:
    """Folders with this source and with the release's, both with their bytecode."""
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs = Path(folder, "ours"), Path(folder, "release")
        shutil.copytree(ROOT / "jaxcensor", ours / "jaxcensor")
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxcensor"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(theirs, filter="data")
        compileall.compile_dir(folder, quiet=1)
        yield ours, theirs


def in_turn(*sides: tuple[Path, str], repeats: int = 7) -> list[Timing]:
    """The timing of each call on its source. A slow call is repeated less."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    with contextlib.ExitStack() as stack:
        workers, calls = [], [[] for _ in sides]
        for turn in range(repeats + 1):
            for place, (source, words) in enumerate(sides):
                if turn == 0:
                    command = [sys.executable, "-P", str(Path(__file__).with_name("calls.py")), *words.split()]
                    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
                    worker = subprocess.Popen(command, env=environment | {"PYTHONPATH": str(source)}, **pipes)
                    workers.append(stack.enter_context(worker))
                print(file=workers[place].stdin, flush=True)
                calls[place].append(json.loads(workers[place].stdout.readline()))
            if turn > 1 and max(own[-1][0] for own in calls) > 2:
                break
    return [Timing(np.array(own[0][1]), own[0][0], min(seconds for seconds, _ in own[1:])) for own in calls]


def _row(work: str, ours: Timing, peer: str, theirs: Timing, least: float | None, field: str = "warm") -> Row:
    own, other = getattr(ours, field), getattr(theirs, field)
    target, met = ("", None) if least is None else (f"{least:.2g}x", other / own >= least)
    compiling = ", peer ".join(duration(max(side.first - side.warm, 0)) for side in (ours, theirs))
    shown = duration(own), f"{peer}: {duration(other)}", f"{other / own:,.2f}x"
    return Row(
        work, *shown, target, met, compiling * (field == "warm"), f"{difference(ours.result, theirs.result):.0e}"
    )


def rows() -> Iterator[Row]:
    with sources() as (here, release):
        for work, words, least in FIRST_CALLS:
            tries = [in_turn((here, words), (release, words), repeats=3) for _ in range(3)]
            ours, theirs = (
                Timing(side[0].result, min(one.first for one in side), min(one.warm for one in side))
                for side in zip(*tries, strict=True)
            )
            yield _row(f"first call: {work}", ours, RELEASE, theirs, least, "first")
            yield _row("the same, warm", ours, RELEASE, theirs, NO_SLOWER)
        for work, words, least in BESIDE_SCIPY:
            ours, theirs = in_turn((here, words), (here, "scipy_stats"))
            yield _row(work, ours, "scipy.stats, vectorised", theirs, least)
        for work, words, least in WARM_CALLS:
            ours, theirs = in_turn((here, words), (release, words))
            yield _row(work, ours, RELEASE, theirs, least)
