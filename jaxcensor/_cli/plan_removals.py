"""``jaxcensor plan --removals``: the best progressive scheme."""

import argparse
from typing import Any

import jaxcensor as jc
from jaxcensor._cli import console, options, risk_options

_NOT_FOR_REMOVALS = ("vary", "time", "design", "least", "estimator", "loss", "seed")


def add_arguments(parser: Any) -> None:
    """``--removals``, in a parser or in its group of goals."""
    parser.add_argument(
        "--removals",
        choices=("determinant", "trace", "total_variance", "variance"),
        help="find the best progressive censoring scheme for --units, --failures and --truth. It maximises the "
        "determinant or the trace of the Fisher information, or minimises the trace of its inverse or the variance of "
        "--target",
    )


def run(model: Any, arguments: argparse.Namespace) -> int:
    """Write a row for each number of failures."""
    from jaxcensor._formats import notation

    options.refuse_flags(arguments, _NOT_FOR_REMOVALS, "removals")
    truth = risk_options.settings(arguments)["truth"]
    if arguments.units is None or arguments.failures is None or not isinstance(truth, dict):
        raise ValueError("--removals needs --units, --failures and values for --truth, such as shape=1.5,rate=0.5")
    if (arguments.removals == "variance") != (arguments.target is not None):
        raise ValueError("--removals variance needs --target, and no other criterion takes one")
    target = None if arguments.target is None else options.parse("target", arguments.target)
    risk_options.require_single(model, truth, target)
    asked = {"criterion": arguments.removals, "target": target} | ({"most": arguments.most} if arguments.most else {})
    plans = [jc.plan.removals(model, truth, arguments.units, failures, **asked) for failures in arguments.failures]
    table = {
        "units": [arguments.units] * len(plans),
        "failures": arguments.failures,
        "design": [notation.to_text(plan.design) for plan in plans],
        arguments.removals: [float(plan.achieved) for plan in plans],
        "search": ["exhaustive" if plan.exhaustive else "local" for plan in plans],
        "tried": [int(plan.tried) for plan in plans],
    }
    options.emit(table, arguments)
    if any(plan.tied for plan in plans):
        console.note("Under this model all schemes have the same information. Type II censoring ends soonest.")
    return 0
