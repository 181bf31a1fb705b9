"""Recompute every table and numerical example of five published papers.

Each row shows a printed number, the computed one and a verdict: they agree,
they differ by no more than the paper's own simulation noise, or they differ by
just what a known fault in the paper accounts for. The exit status is 1 if any
difference is unexplained.

examples:
  jaxcensor reproduce exponential
  jaxcensor reproduce --figures figures --output papers.csv
"""

import argparse
import collections
import dataclasses
import importlib
from pathlib import Path
from typing import Any

from jaxcensor._cli import console, options
from jaxcensor._core.names import match_name

# The slowest come first, so that the cores end together.
PAPERS = ("exponential", "rayleigh", "empirical-bayes", "koziol-green", "competing-risks")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"{', '.join(PAPERS)} (default: all)")
    parser.add_argument("--figures", type=Path, metavar="DIR", help="redraw the papers' figures in this folder")
    options.add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    """Print the cells, and count their verdicts."""
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    from jaxcensor._cli.process import set_up_jax
    from jaxcensor._cli.reproduce.cell import UNEXPLAINED
    from jaxcensor._numerics.devices import cores

    papers = list(dict.fromkeys(match_name("paper", name, PAPERS) for name in arguments.papers or PAPERS))
    if arguments.figures:
        arguments.figures.mkdir(parents=True, exist_ok=True)
    folders = [arguments.figures] * len(papers)
    if (workers := min(cores(), len(papers))) == 1:
        parts = list(map(_rows, papers, folders))
    else:
        # Most of the time goes on tracing, which threads cannot share.
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), set_up_jax, (arguments,)) as pool:
            parts = list(pool.map(_rows, papers, folders))
    rows = [row for part in parts for row in part]
    options.emit({name: [row[name] for row in rows] for name in rows[0]}, arguments)
    for paper, part in zip(papers, parts, strict=True):
        verdicts = collections.Counter(row["verdict"] for row in part)
        console.note(f"{paper}: " + "; ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common()))
    return int(any(row["verdict"] == UNEXPLAINED for row in rows))


def _rows(paper: str, folder: Path | None) -> list[dict[str, Any]]:
    from jaxcensor._numerics.devices import DevicePolicy

    module, rows = importlib.import_module(f"jaxcensor._cli.reproduce.{paper.replace('-', '_')}"), []
    with dataclasses.replace(DevicePolicy.current(), little_work=True).applied():
        cells = list(module.cells())
    for cell in cells:
        shown = {name: getattr(cell, name) for name in ("place", "row", "quantity", "printed", "computed")}
        rows.append({"paper": paper, **shown, **dict(zip(("verdict", "note"), cell.judged(), strict=True))})
    if folder and hasattr(module, "draw"):
        module.draw(folder)
    return rows
