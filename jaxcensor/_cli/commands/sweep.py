"""Run the simulation study that a TOML file describes, and write its results to a folder.

The folder gets results.csv, manifest.json and checkpoint.npz. Repeat the
command to resume a run that was stopped, or with more replicates to extend a
finished one. The example studies are quick, rayleigh, koziol_green, type_i and
weibull.

examples:
  jaxcensor sweep example:quick --out results
  jaxcensor sweep study.toml --out results --replicates 1e8
  jaxcensor sweep study.toml --out results --table bias mse --output table.tex
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from jaxcensor._cli import console, options
from jaxcensor._core.names import match_name

if TYPE_CHECKING:
    from jaxcensor._analyses.sweep.result import SweepResult
    from jaxcensor._cli.study_file import StudyFile

_MOST_TARGETS = 3
_TERMINATED = 143


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="STUDY", help="a study file, or example:NAME")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    parser.add_argument(
        "--replicates",
        type=float,
        metavar="N",
        help="the number of replicates, such as 1e6 (default: as in the study file)",
    )
    parser.add_argument("--seed", type=int, help="the random seed (default: as in the study file)")
    parser.add_argument("--exact", action="store_true", help="compute the measures by integration, without simulating")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    options.add_output(parser, plot="the measures with their error bars")
    parser.add_argument(
        "--table",
        nargs="+",
        metavar="MEASURE",
        help="show these measures as a paper would, with designs in rows and estimators in columns",
    )
    parser.add_argument(
        "--plot-measure", action="append", metavar="NAME", help="a measure for --plot to draw; may be repeated"
    )
    work = parser.add_argument_group("parallel work (these never change the results)")
    work.add_argument("--threads", type=int, metavar="N", help="the number of threads (default: one for each core)")
    work.add_argument("--chunk-size", type=int, metavar="N", help="how many datasets a device takes at a time")
    work.add_argument("--distributed", action="store_true", help="join the other tasks of a SLURM or Open MPI job")
    work.add_argument("--coordinator", metavar="HOST:PORT", help="without a scheduler, the address of process 0")
    work.add_argument("--processes", type=int, metavar="N", help="with --coordinator, the number of processes")
    work.add_argument("--process-id", type=int, metavar="I", help="with --coordinator, this process's number, from 0")
    work.add_argument(
        "--bind",
        metavar="HOST:PORT",
        help="where process 0 listens (default: the --coordinator address, or with --distributed every interface)",
    )


def run(arguments: argparse.Namespace) -> int:
    import jax

    from jaxcensor._analyses.sweep.long_table import Outline
    from jaxcensor._analyses.sweep.paper_table import choose_measures
    from jaxcensor._analyses.sweep.resume import Simulation, run_in_folder
    from jaxcensor._cli.watcher import ConsoleWatcher, Terminated
    from jaxcensor._execution.blocks import Layout
    from jaxcensor._formats.checkpoint import TABLE, check_not_own

    plan = _read(arguments)
    measures = _measures_to_plot(plan, arguments.plot_measure)
    if arguments.table:
        choose_measures(Outline.of(plan.study), arguments.table)
    check_not_own(arguments.out, arguments.output)
    simulation = None
    if not plan.exact:
        key = jax.random.key(plan.seed, impl="threefry2x32")
        layout = Layout.choose(plan.replicates, arguments.chunk_size, arguments.threads)
        simulation = Simulation(key, plan.replicates, layout, progress=not arguments.quiet)
    notes = {"title": plan.title, "seed": None if plan.exact else plan.seed, "source": plan.text}
    try:
        result = run_in_folder(arguments.out, plan.study, simulation, notes, ConsoleWatcher(arguments.quiet))
    except Terminated:
        return _TERMINATED
    if jax.process_index() > 0:
        return 0
    if not arguments.quiet:
        console.note(f"Wrote {len(result):,} rows to {arguments.out / TABLE}")
    _show(result, arguments)
    if arguments.plot:
        _plot(result, measures, arguments.plot)
    return 0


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


def _show(result: "SweepResult", arguments: argparse.Namespace) -> None:
    from jaxcensor._analyses.sweep.paper_table import lay_out
    from jaxcensor._analyses.sweep.result import ERRORS, for_readers, table_of

    if arguments.table:
        options.emit(lay_out(table_of(result), arguments.table)[0], arguments)
        return
    for_programs = arguments.format in ("csv", "json") or (
        arguments.output and arguments.output.suffix in (".csv", ".json")
    )
    options.emit(result.to_dict() if for_programs else for_readers(result.to_dict()), arguments, errors=ERRORS)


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
