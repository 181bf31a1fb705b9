"""A run in a folder: it resumes from the checkpoint there, saves as it goes, and writes its table at the end."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax

from jaxcensor._analyses.sweep import engine
from jaxcensor._analyses.sweep.description import identity
from jaxcensor._analyses.sweep.result import SweepResult
from jaxcensor._analyses.sweep.stored import write_result
from jaxcensor._analyses.sweep.study import Study
from jaxcensor._execution.blocks import Layout, from_every_host
from jaxcensor._execution.progress import progress_bar
from jaxcensor._formats.checkpoint import RunFolder, Tally

_SECONDS_BETWEEN_SAVES = 2.0
_NO_FILE = {"title": "", "seed": None, "source": None}


@dataclasses.dataclass(frozen=True)
class Simulation:
    """Which datasets to draw, and how."""

    key: jax.Array
    replicates: int
    layout: Layout
    interpolate: bool = True
    progress: bool = False


class Watcher:
    """Follows a run, and may stop it. This base class does neither."""

    def resuming(self, done: int, total: int) -> None:
        """Called if the folder already holds ``done`` of the ``total`` datasets."""

    def watching(self) -> contextlib.AbstractContextManager[Callable[[], None]]:
        """Open while datasets are drawn. It gives a function that is called after each step, and raises to stop."""
        return contextlib.nullcontext(lambda: None)


def run_in_folder(
    path: str | os.PathLike[str],
    study: Study,
    simulation: Simulation | None,
    notes: Mapping[str, Any] | None = None,
    watcher: Watcher | None = None,
) -> SweepResult:
    """The table, by integration if there is no simulation. Every host makes this call, and the first one writes.

    ``notes`` are a study file's title, seed and source. Without them the manifest keeps those that it has.
    """
    folder = RunFolder(path, identity(simulation.key if simulation else None, study))
    leads = jax.process_index() == 0
    with folder.locked() if leads else contextlib.nullcontext():
        manifest = folder.read_manifest()
        notes = {**(notes or {name: (manifest or {}).get(name, x) for name, x in _NO_FILE.items()}), **_stream()}
        # Until something is drawn, a run may still change its precision or its stream.
        is_unused = manifest and simulation and not (manifest["replicates"] or folder.has_checkpoint())
        if leads and (manifest is None or is_unused):
            folder.write_manifest(0, **notes)
        if simulation:
            tallies = _simulate(folder, manifest, study, simulation, watcher or Watcher())
            result = SweepResult(study, engine.fill_cells(study, tallies), simulation.replicates)
        else:
            result = exact_result(study)
        if leads:
            write_result(folder, result, notes)
    # No host may go on to read the folder before the first has written it.
    from_every_host([0])
    return result


def exact_result(study: Study) -> SweepResult:
    """The table of a study, by integration."""
    from jaxcensor._analyses.sweep.exact import exact_cells

    return SweepResult(study, exact_cells(study), None)


def _simulate(
    folder: RunFolder, manifest: dict[str, Any] | None, study: Study, simulation: Simulation, watcher: Watcher
) -> dict[int, Tally]:
    """Resume from the checkpoint, and save it every few seconds and on exit."""
    key, replicates, layout = simulation.key, simulation.replicates, simulation.layout
    tallies = folder.read_tallies()
    done = [tally.done for tally in tallies.values()]
    if manifest and tallies:
        _require_stream(folder.path, manifest, lambda: engine.drew_first(key, study, tallies, layout))
    if (most := max([manifest["replicates"] if manifest else 0, *done])) > replicates:
        raise ValueError(
            f"{folder.path} already holds {most:,} replicates: ask for at least as many, or use another folder"
        )
    total, leads = replicates * len(study.scenarios), jax.process_index() == 0
    if 0 < sum(done) < total and leads:
        watcher.resuming(sum(done), total)
    due, saved = 0.0, sum(done)
    drawn = lambda: sum(tally.done for tally in tallies.values())
    try:
        bar = progress_bar(total, sum(done), shown=simulation.progress and sum(done) < total)
        with watcher.watching() as after_step, bar as report:
            for added in engine.advance(key, study, replicates, tallies, layout, interpolate=simulation.interpolate):
                report(added)
                if leads and (start := time.monotonic()) >= due:
                    folder.write_tallies(tallies)
                    due, saved = start + max(_SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - start)), drawn()
                after_step()
    finally:
        if leads and drawn() > saved:
            folder.write_tallies(tallies)
    return tallies


def _stream() -> dict[str, Any]:
    """The settings that decide, with the key, which datasets are drawn."""
    precision = jax.dtypes.canonicalize_dtype(float).name
    return {"precision": precision, "threefry_partitionable": jax.threefry_partitionable.value}


def _require_stream(path: Path, manifest: dict[str, Any], drew_first: Callable[[], bool]) -> None:
    """Refuse to add datasets from another random stream. If the manifest names none, the first datasets decide."""
    ours = _stream()
    if (precision := manifest.get("precision", "float64")) != ours["precision"]:
        raise ValueError(
            f"{path} was drawn in {precision}: give --precision {precision} "
            f"(in Python, set jax_enable_x64 to {precision == 'float64'}), or use another folder"
        )
    other = not ours["threefry_partitionable"]
    if "threefry_partitionable" in manifest:
        differs = manifest["threefry_partitionable"] == other
    elif differs := not drew_first():
        with jax.threefry_partitionable(other):
            differs = drew_first()
    if differs:
        raise ValueError(
            f"{path} was drawn from another random stream: set JAX_THREEFRY_PARTITIONABLE={int(other)}, "
            "or use another folder"
        )
