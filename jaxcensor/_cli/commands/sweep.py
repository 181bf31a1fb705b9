"""Run the simulation study in a TOML file, and write its table to a folder.

    jaxcensor sweep example:quick --out results
    jaxcensor sweep study.toml --out results --replicates 1e8

The folder gets results.csv, manifest.json and checkpoint.npz. The same command resumes a run that was stopped, and
more replicates add to a finished one. The examples are quick, rayleigh, koziol_green and type_i.
"""

import argparse
import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcensor._cli import console, options
from jaxcensor._core.names import match_name

if TYPE_CHECKING:
    from jaxcensor._analyses.sweep.result import SweepResult
    from jaxcensor._cli.study_file import StudyFile
    from jaxcensor._formats.checkpoint import RunFolder

_SECONDS_BETWEEN_SAVES = 2.0
_MOST_TARGETS = 3
_TERMINATED = 143


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="STUDY", help="a study file, or example:NAME")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    parser.add_argument("--replicates", type=float, metavar="N", help="in place of the file's; 1e6 is a million")
    parser.add_argument("--seed", type=int, help="in place of the file's")
    parser.add_argument("--exact", action="store_true", help="integrate instead of simulating")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    options.add_output(parser, plot="the measures with their error bars")
    parser.add_argument("--plot-measure", action="append", metavar="NAME", help="a measure to draw; may be repeated")
    work = parser.add_argument_group("sharing the work, which never changes the results")
    work.add_argument("--threads", type=int, metavar="N", help="(default: one for each core)")
    work.add_argument("--chunk-size", type=int, metavar="N", help="the datasets that a device takes at a time")
    work.add_argument("--distributed", action="store_true", help="join the other tasks of a SLURM or Open MPI job")
    work.add_argument("--coordinator", metavar="HOST:PORT", help="without a scheduler: the address of process 0")
    work.add_argument("--processes", type=int, metavar="N", help="with --coordinator: how many there are")
    work.add_argument("--process-id", type=int, metavar="I", help="with --coordinator: which this is, from 0")
    work.add_argument(
        "--bind",
        metavar="HOST:PORT",
        help="where process 0 listens (default: the --coordinator address, or with --distributed every interface)",
    )


def run(arguments: argparse.Namespace) -> int:
    import jax

    from jaxcensor._analyses.sweep.result import ERRORS, for_readers
    from jaxcensor._analyses.sweep.run import exact_result
    from jaxcensor._formats.checkpoint import TABLE, RunFolder

    plan = _read(arguments)
    measures = _measures_to_plot(plan, arguments.plot_measure)
    key = None if plan.exact else jax.random.key(plan.seed, impl="threefry2x32")
    words = None if key is None else jax.random.key_data(key).tolist()
    folder = RunFolder(arguments.out, {"exact": plan.exact, "key": words, "study": plan.study.describe()})
    folder.check_not_own(arguments.output)
    notes = {"title": plan.title, "seed": None if plan.exact else plan.seed, "source": plan.text, **_stream()}
    leads = jax.process_index() == 0
    with folder.locked() if leads else contextlib.nullcontext():
        manifest = folder.read_manifest()
        if leads and (manifest is None or not (manifest["replicates"] or folder.has_checkpoint())):
            folder.write_manifest(0, **notes)
        result = exact_result(plan.study) if plan.exact else _simulate(key, plan, folder, manifest, arguments)
        if result is None or not leads:
            return _TERMINATED if result is None else 0
        folder.write(TABLE, result.to_csv().encode())
        folder.write_manifest(result.replicates or 0, **notes)
    if not arguments.quiet:
        console.note(f"Wrote {len(result):,} rows to {folder.path / TABLE}")
    for_programs = arguments.format in ("csv", "json") or (
        arguments.output and arguments.output.suffix in (".csv", ".json")
    )
    options.emit(result.to_dict() if for_programs else for_readers(result.to_dict()), arguments, errors=ERRORS)
    if arguments.plot:
        _plot(result, measures, arguments.plot)
    return 0


def _stream() -> dict[str, Any]:
    """The settings that decide, with the key, which datasets are drawn."""
    import jax

    precision = jax.dtypes.canonicalize_dtype(float).name
    return {"precision": precision, "threefry_partitionable": jax.threefry_partitionable.value}


def _require_stream(path: Path, manifest: dict[str, Any], drew_first: Callable[[], bool]) -> None:
    """Refuse to add datasets of another stream. If the manifest does not name its own, the first datasets tell."""
    import jax

    ours = _stream()
    if (precision := manifest.get("precision", "float64")) != ours["precision"]:
        raise ValueError(f"{path} was drawn in {precision}: give --precision {precision}, or use another folder")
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


def _read(arguments: argparse.Namespace) -> "StudyFile":
    """The study file, with the flags that overrule it."""
    import dataclasses

    from jaxcensor._analyses.sweep.grid import MAX_REPLICATES
    from jaxcensor._cli.study_file import check_seed, read_study
    from jaxcensor._core.checks import whole_number
    from jaxcensor._reader import examples

    name = arguments.file.removeprefix("example:")
    plan = read_study(Path(name) if name == arguments.file else examples.path(name, ".toml"))
    if arguments.replicates is not None:
        plan = dataclasses.replace(plan, replicates=whole_number("--replicates", arguments.replicates, MAX_REPLICATES))
    seed = plan.seed if arguments.seed is None else check_seed(arguments.seed)
    return dataclasses.replace(plan, seed=seed, exact=plan.exact or arguments.exact)


def _simulate(
    key: Any, plan: "StudyFile", folder: "RunFolder", manifest: dict[str, Any] | None, arguments: argparse.Namespace
) -> "SweepResult | None":
    """Go on from the checkpoint, and save it every few seconds and on the way out. None if SIGTERM stopped it."""
    import jax

    from jaxcensor._analyses.sweep import engine
    from jaxcensor._analyses.sweep.result import SweepResult
    from jaxcensor._cli.cluster import deferring_sigterm
    from jaxcensor._execution.blocks import Layout
    from jaxcensor._execution.progress import progress_bar

    layout = Layout.choose(plan.replicates, arguments.chunk_size, arguments.threads)
    tallies = folder.read_tallies()
    done = [tally.done for tally in tallies.values()]
    if manifest and tallies:
        _require_stream(folder.path, manifest, lambda: engine.drew_first(key, plan.study, tallies, layout))
    if (most := max([manifest["replicates"] if manifest else 0, *done])) > plan.replicates:
        raise ValueError(
            f"{folder.path} already holds {most:,} replicates: ask for at least as many, or use another folder"
        )
    total, leads = plan.replicates * len(plan.study.scenarios), jax.process_index() == 0
    if 0 < sum(done) < total and leads and not arguments.quiet:
        console.note(f"Resuming after {sum(done):,} of {total:,} datasets.")
    due, unsaved = 0.0, False
    try:
        bar = progress_bar(total, sum(done), shown=not arguments.quiet and sum(done) < total)
        with deferring_sigterm() as is_terminated, bar as report:
            for added in engine.advance(key, plan.study, plan.replicates, tallies, layout):
                report(added)
                unsaved = leads
                if unsaved and (start := time.monotonic()) >= due:
                    folder.write_tallies(tallies)
                    due, unsaved = start + max(_SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - start)), False
                if is_terminated():
                    console.note("Stopped by SIGTERM. The same command resumes this run.")
                    return None
    except KeyboardInterrupt:
        console.note("The same command resumes this run.")
        raise
    finally:
        if unsaved:
            folder.write_tallies(tallies)
    return SweepResult(plan.study, engine.fill_cells(plan.study, tallies), plan.replicates)


def _measures_to_plot(plan: "StudyFile", wanted: list[str] | None) -> list[str]:

    names = list(dict.fromkeys(row.name for row in plan.study.measures))
    if wanted:
        return [match_name("--plot-measure", name, names) for name in wanted]
    return [name for name in names if name in ("bias", "mse", "coverage", "length")] or names[:4]


def _plot(result: "SweepResult", measures: list[str], path: Path) -> None:
    from jaxcensor._plots.figure import saved
    from jaxcensor._plots.studies import sweep_measure

    frame = result.to_pandas()
    targets = frame["target"].unique()
    if len(targets) > _MOST_TARGETS:
        console.warn(f"the plot shows the first {_MOST_TARGETS} of {len(targets)} targets")
    panels = [(measure, target) for target in targets[:_MOST_TARGETS] for measure in measures]
    with saved(path, len(panels)) as axes:
        for ax, (measure, target) in zip(axes, panels, strict=True):
            sweep_measure(frame, measure, target=target, ax=ax)
