"""Run the benchmarks, each beside its peer and in a process of its own, and write docs/benchmarks.md.

``python -m benchmarks NAME ...`` runs some, and leaves the other sections of the page as they are.
"""

import argparse
import dataclasses
import importlib
import importlib.metadata
import platform
import re
from pathlib import Path

import jax

from benchmarks.harness import Row, in_own_process
from jaxcensor._formats import tables
from jaxcensor._numerics.devices import cores

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
SECTIONS = {
    "estimate": "One rate",
    "release": "Under jit and the first call",
    "causes": "Koziol-Green and competing risks",
    "comparison": "Comparisons",
    "laws": "Unknown shapes",
    "sweep": "Sweeps",
    "study": "A Weibull study",
    "risk": "Exact risk",
    "elicitation": "Elicitation",
    "empirical": "Empirical Bayes",
    "mcmc": "Markov chains",
    "command_line": "Command line",
}
INTRODUCTION = """# Benchmarks

`scripts/benchmark` measures all of this and writes this page; `scripts/benchmark estimate sweep` does two sections.
It uses whatever device JAX finds, and each section names it.

Each row is a ratio to a peer in the same run, in float64, with the answers compared. Times are the best of a few warm
calls, for each item unless the row says otherwise. Compile is what the first call took beyond that. We use all cores,
as a user's call does; the peers use one, as they do. A slow peer is timed on fewer items.
"""


def section(name: str) -> str:
    """Measure one section, and return its Markdown."""
    module, rows = importlib.import_module(f"benchmarks.{name}"), []
    for row in module.rows():
        print(row, flush=True)
        rows.append(dataclasses.asdict(row) | {"met": {True: "yes", False: "no", None: ""}[row.met]})
    table = tables.render(
        {field.name: [row[field.name] for row in rows] for field in dataclasses.fields(Row)}, "markdown"
    )
    table = re.sub(r"-{4,}", "---", re.sub(r" +", " ", table))
    return f"## {SECTIONS[name]}\n\n{(module.__doc__ or '').strip()}\n\n{table}\n{hardware()}\n"


def hardware() -> str:
    """The device and the versions."""
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    device = jax.devices()[0]
    where = "no accelerator" if device.platform == "cpu" else f"{jax.device_count()} x {device.device_kind}"
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("JAX", "NumPy", "SciPy"))
    processor = found[1] if found else platform.processor()
    return f"Measured on {cores()} cores of {processor}, {where}; Python {platform.python_version()}, {versions}."


def main() -> None:
    """Run the sections asked for, and rewrite the page after each."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(SECTIONS))
    names = parser.parse_args().names or list(SECTIONS)
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"unknown benchmark {unknown.pop()!r}")
    parts = re.split(r"^(?=## )", PAGE.read_text(), flags=re.MULTILINE)[1:] if PAGE.exists() else []
    texts = {part.partition("\n")[0][3:]: part.strip() + "\n" for part in parts}
    for name in names:
        texts[SECTIONS[name]] = in_own_process(importlib.import_module("benchmarks.__main__").section, name)
        PAGE.write_text("\n".join([INTRODUCTION, *(texts[title] for title in SECTIONS.values() if title in texts)]))


if __name__ == "__main__":
    main()
