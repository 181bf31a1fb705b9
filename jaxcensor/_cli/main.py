"""The command line: finds the command, sets up the process, and turns bad input into a message and exit status 2."""

import argparse
import importlib
import io
import os
import sys
import textwrap
import warnings
from collections.abc import Sequence

import jaxcensor
from jaxcensor._cli import console

# Each is a module of jaxcensor._cli.commands, imported only when it is asked for.
COMMANDS = {
    "fit": "estimate rates, mean lives and reliability from a file of lifetimes",
    "sweep": "run the simulation study that a TOML file describes",
    "risk": "compute the risk of estimators, before any data are seen",
    "elicit": "fit a prior to what an expert believes, and save it",
    "plan": "choose the size or the duration of a life test",
    "pool": "estimate each unit of a fleet with a prior learned from the whole fleet (empirical Bayes)",
    "reproduce": "recompute the tables of five published papers, and compare them with the printed values",
}


class _HelpFormatter(argparse.RawDescriptionHelpFormatter):
    """Keeps a command's description as it is written, and never breaks a name such as log-normal across lines."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(text, width, break_on_hyphens=False)


def build_parser(command: str | None = None) -> argparse.ArgumentParser:
    """The parser, with the options of the one command named."""
    parser = argparse.ArgumentParser(
        prog="jaxcensor",
        description="Exact Bayesian estimation from censored lifetimes.",
        epilog="Try: jaxcensor fit example:fans\nFor a command's options: jaxcensor COMMAND --help",
        formatter_class=_HelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jaxcensor {jaxcensor.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        subparser = commands.add_parser(name, help=summary, allow_abbrev=False, formatter_class=_HelpFormatter)
        if name == command:
            module = importlib.import_module(f"jaxcensor._cli.commands.{name}")
            subparser.description = module.__doc__
            module.add_arguments(subparser)
            subparser.add_argument(
                "--precision",
                choices=("float64", "float32"),
                help="float32 gives about three correct digits, and is quicker on most accelerators (default: float64, "
                "but float32 on a TPU)",
            )
            subparser.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    arguments = build_parser(words[0] if words else None).parse_args(words)
    try:
        with warnings.catch_warnings():
            from jaxcensor._cli.process import set_up_jax

            set_up_jax(arguments)
            status = arguments.run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would try to flush again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        console.note("Interrupted.")
        return _failed(130)
    except OSError as error:
        console.error(f"{error.filename}: {error.strerror}" if error.filename and error.strerror else str(error))
        return _failed(2)
    except ValueError as error:
        if os.environ.get("JAXCENSOR_TRACEBACK"):
            raise
        console.error(str(error))
        return _failed(2)
    return status or 0


def _failed(status: int) -> int:
    if cluster := sys.modules.get("jaxcensor._cli.cluster"):
        cluster.abandon(status)
    return status
