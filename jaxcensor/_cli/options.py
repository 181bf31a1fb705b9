"""The options that commands share: each ``add_...`` declares some, and its partner turns them into an object.

Declaring them imports neither JAX nor NumPy, so that ``--help`` is quick.
"""

import argparse
import math
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxcensor as jc
from jaxcensor._cli import console
from jaxcensor._core.names import LAWS, canonical

if TYPE_CHECKING:
    from jaxcensor._reader.data import LifeData

_COLUMN_FLAGS = {
    "time": ("COL", "the age at failure or censoring; a cell such as 12+ is censored"),
    "event": ("COL[=VALUE]", "a status in which 1, yes or VALUE marks a failure"),
    "censored": ("COL[=VALUE]", "a status in which a positive code, yes or VALUE marks a censored time"),
    "cause": ("COL", "the cause of failure, as text or a number"),
    "count": ("COL", "how many units share the row"),
    "entry": ("COL", "the age at which the unit came under observation (left truncation)"),
    "removed": ("COL", "how many working units were withdrawn at the row's time"),
    "start": ("COL", "the date on which the unit started; with --end, it replaces --time"),
    "end": ("COL", "the date of failure or censoring; times are then in days"),
    "lower": ("COL", "the last time that the unit was seen working; empty, * or NA if it never was"),
    "upper": ("COL", "the time by which the unit had failed; empty, *, NA or inf if it had not failed"),
    "failures": ("COL", "for summaries and readouts, the number of failures; for --layout columns, their times"),
    "exposure": ("COL", "for summaries, the total time on test (for rayleigh, the sum of squared times)"),
    "n": ("COL", "for summaries, the number of units; for readouts, the number at risk"),
}
_REPEATED_FLAGS = ("by", "ignore", "unknown_cause", "left_censored", "interval_censored")
_FILE_FLAGS = ("layout", "as_of", "sheet", "encoding", "decimal", "date_order", "similar_labels", "drop_bad_rows")


def probability(text: str) -> float:
    """An argparse type: a number strictly between 0 and 1."""
    if not 0 < (value := float(text)) < 1:
        raise argparse.ArgumentTypeError(f"must lie between 0 and 1, such as 0.95, got {text}")
    return value


def positive(text: str) -> float:
    """An argparse type: a finite number above 0."""
    if not 0 < (value := float(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, got {text}")
    return value


def refuse_flags(arguments: argparse.Namespace, names: Sequence[str], chosen: str) -> None:
    """Raise if any of these flags was given, since they do not go with the flag ``chosen``."""
    if stray := [name for name in names if getattr(arguments, name) is not None]:
        raise ValueError(f"--{stray[0]} does not go with --{chosen}")


def parse(kind: str, text: str) -> Any:
    """The target, design, loss, estimator or belief that an option's text describes."""
    from jaxcensor._formats import notation

    return notation.parse(kind, text)


def add_model(parser: argparse.ArgumentParser, *, one_rate: bool = False) -> None:
    """``--model`` and ``--shape``. With ``one_rate``, the help lists only the models that have a single rate."""
    others = f", koziol-green or competing-risks; or, with an unknown shape, {', '.join(LAWS)}" * (not one_rate)
    parser.add_argument(
        "--model",
        default="exponential",
        help="the lifetime model: exponential (the default), rayleigh, weibull with --shape, "
        f"'generalized-gamma(ALPHA, NU)'{others}",
    )
    parser.add_argument("--shape", type=positive, metavar="K", help="the shape of the weibull model, if it is known")


def model(arguments: argparse.Namespace, *, causes: int | None = None) -> Any:
    """The model asked for. ``causes`` is the number of competing causes, where the data tell it."""
    from jaxcensor._formats import notation

    name = canonical(arguments.model)
    if arguments.shape is not None:
        if name != "weibull":
            raise ValueError("--shape goes with --model weibull")
        return jc.Weibull(arguments.shape)
    if name == "competingrisks" and causes is not None:
        return jc.CompetingRisks(causes)
    return notation.parse("model", arguments.model)


def add_prior(parser: argparse.ArgumentParser) -> None:
    """``--prior``."""
    parser.add_argument(
        "--prior",
        default="jeffreys",
        help="a prior such as 'gamma(2, 1400)', or the JSON file of a saved prior; with an unknown shape, one for each "
        "parameter, as in 'shape=uniform(1, 4); b10=log-normal(9, 1)' (default: jeffreys, which with an unknown shape "
        "means the law's default)",
    )


def prior(text: str) -> Any:
    """The prior that the text describes, or that is saved in the file it names."""
    if text.lower().endswith(".json") or (os.path.isfile(text) and not text.isidentifier()):
        return jc.load_prior(text)
    return parse("prior", text)


def prior_under(model: Any, text: str) -> Any:
    """``prior``; or for a law with an unknown shape, the priors of its parameters."""
    from jaxcensor._cli import parameter_priors

    return parameter_priors.parse(model, text) if isinstance(model, jc.Parametric) else prior(text)


def add_data(parser: argparse.ArgumentParser) -> None:
    """``FILE``, ``--by``, and the flags that say how to read the file."""
    parser.usage = "%(prog)s FILE [options]"  # In full, these flags would fill the screen above each error.
    parser.add_argument(
        "file", metavar="FILE", help="a CSV, Excel, Parquet, Stata or SAS file, - for standard input, or example:NAME"
    )
    parser.add_argument(
        "--by", action="append", metavar="COL", help="the column that splits the rows into groups; may be repeated"
    )
    columns = parser.add_argument_group("columns (one with an obvious name needs no flag)")
    for name, (metavar, meaning) in _COLUMN_FLAGS.items():
        columns.add_argument(f"--{name}", metavar=metavar, help=meaning)
    columns.add_argument(
        "--ignore", action="append", metavar="COL", help="a column not to use or warn about; may be repeated"
    )
    file = parser.add_argument_group("reading the file (a message says when one of these is needed)")
    file.add_argument(
        "--layout",
        choices=("readout", "columns", "warranty"),
        help="readout: the units at risk and the failures at each inspection; columns: failure times beside censored "
        "times; warranty: shipments and their returns in each later period",
    )
    file.add_argument(
        "--as-of", metavar="DATE", help="the date up to which the units with no end date were still running"
    )
    for kind, when in (("left", "before the row's time"), ("interval", "between the row's two times")):
        file.add_argument(
            f"--{kind}-censored", action="append", metavar="VALUE", help=f"the status code of a unit that failed {when}"
        )
    file.add_argument("--sheet", metavar="NAME", help="the sheet to read from a workbook")
    file.add_argument("--encoding", metavar="NAME", help="the text encoding, such as cp1251 or gbk")
    file.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark")
    file.add_argument(
        "--date-order", choices=("dmy", "mdy"), help="whether 01/02/2024 starts with the day or the month"
    )
    file.add_argument(
        "--similar-labels", choices=("merge", "keep"), help="whether labels such as 'Pump' and 'pump' are the same"
    )
    file.add_argument(
        "--unknown-cause",
        action="append",
        metavar="LABEL",
        help="a label that marks a failure of unknown cause, as an empty cell does; may be repeated",
    )
    file.add_argument("--drop-bad-rows", action="store_true", help="leave out rows with a missing or bad cell")


def data(arguments: argparse.Namespace) -> "LifeData":
    """Read the file, and show how it was read."""
    flags = {name: getattr(arguments, name) for name in (*_COLUMN_FLAGS, *_REPEATED_FLAGS, *_FILE_FLAGS)}
    found = jc.read(arguments.file, **flags)
    for line in found.notes:
        console.note(line)
    return found


def add_output(parser: argparse.ArgumentParser, *, plot: str | None = None) -> None:
    """``--format`` and ``--output``; and ``--plot``, where ``plot`` says what it draws."""
    output = parser.add_argument_group("output")
    output.add_argument(
        "--format",
        choices=("table", "csv", "json", "markdown", "latex"),
        help="the format of the results (default: table, or by the suffix of --output)",
    )
    output.add_argument(
        "--output", type=new_file, metavar="FILE", help="write the table to a .csv, .json, .xlsx, .md or .tex file"
    )
    if plot:
        output.add_argument(
            "--plot", type=_picture, metavar="FILE", help=f"save a .png, .pdf or .svg picture of {plot}"
        )


def is_for_terminal(arguments: argparse.Namespace) -> bool:
    """Whether the results go to standard output as a plain table, which a person reads together with the notes."""
    return arguments.output is None and arguments.format in (None, "table")


def emit(
    table: Any, arguments: argparse.Namespace, *, errors: Mapping[str, str] | None = None, optional: Sequence[str] = ()
) -> None:
    """Write the table as the output options ask. Formats for people omit an ``optional`` column that is empty."""
    from jaxcensor._formats import tables

    by_suffix = arguments.output and tables.SUFFIXES.get(arguments.output.suffix.lower())
    if optional and (arguments.format or by_suffix) not in ("csv", "json", "xlsx"):
        is_empty = lambda column: all(cell is None or cell != cell for cell in column)
        table = {name: column for name, column in table.items() if not (name in optional and is_empty(column))}
    if arguments.output is None:
        sys.stdout.write(tables.render(table, arguments.format or "table", errors=errors))
        return
    source = getattr(arguments, "file", "")
    if arguments.output.exists() and os.path.exists(source) and arguments.output.samefile(source):
        raise ValueError(f"--output {arguments.output} would overwrite the data: choose another name")
    tables.write(table, arguments.output, arguments.format, errors=errors)


def new_file(text: str) -> Path:
    """An argparse type: a file in a folder that exists."""
    if not (path := Path(text)).parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {path.parent}")
    return path


def _picture(text: str) -> Path:
    if not text.lower().endswith((".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")):
        raise argparse.ArgumentTypeError(f"the name must end in .png, .pdf, .svg, .jpg or .eps, got {text}")
    return new_file(text)
