"""Run the benchmarks, each beside its peer and in a process of its own, and write docs/benchmarks.md.

``python -m benchmarks NAME ...`` runs some, and leaves the other sections of the page as they are.
"""

import argparse
import importlib
import importlib.metadata
import platform
import re
from pathlib import Path

import jax

from benchmarks.harness import in_own_process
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
# A row's target is for developers, so it is printed and stays off the page.
COLUMNS = {
    "work": "Work",
    "ours": "jaxcensor",
    "peer": "Peer",
    "ratio": "Ratio",
    "compile": "Compile",
    "agreement": "Agreement",
}
INTRODUCTION = """# Benchmarks

Each row times jaxcensor and a peer on the same work, in the same run and in float64.

| Column | Holds |
| --- | --- |
| jaxcensor, Peer | The best of a few warm calls, for each dataset unless the section or the row says otherwise |
| Ratio | `5x` means that jaxcensor is five times as fast as the peer, and `0.5x` half as fast |
| Compile | What the first call took beyond a warm call |
| Agreement | The largest relative difference between the two answers. For a simulation it is in Monte Carlo errors |

jaxcensor uses all cores, as it does by default, and the SciPy and NumPy peers use one. A slow peer is timed on fewer
datasets. Times vary between runs on a shared machine, so rely on the ratios.

`scripts/benchmark` measures everything and writes this page, and `scripts/benchmark estimate sweep` does two sections.
It uses whatever device JAX finds, and each section names that device.
"""


def section(name: str) -> str:
    """Measure one section, and return its Markdown."""
    module, rows = importlib.import_module(f"benchmarks.{name}"), []
    for row in module.rows():
        verdict = f" (target {row.target}: {'met' if row.met else 'MISSED'})" if row.target else ""
        print(f"{row.work}: {row.ours}; {row.peer}; {row.ratio}{verdict}", flush=True)
        rows.append(row)
    table = tables.render(
        {title: [getattr(row, field) for row in rows] for field, title in COLUMNS.items()}, "markdown"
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
