"""Plan a life test.

Give one goal. --risk and --length find the smallest test that is precise
enough, --cost balances precision against cost, --demonstrate finds how long a
test must run to show a requirement, and --removals finds the best progressive
censoring scheme. The exit status is 1 if no test within the limits of the
search reaches the goal.

examples:
  jaxcensor plan --prior 'gamma(3, 1500)' --target mean_life --length 300 --vary failures --units 100
  jaxcensor plan --prior 'gamma(3, 1500)' --target 'reliability(100)' --risk 0.002 --vary time --units 20
  jaxcensor plan --prior 'gamma(3, 2)' --cost 0.001
  jaxcensor plan --prior 'gamma(2, 1400)' --demonstrate 600 --level 0.8 --failures 0 1 2
  jaxcensor plan --model weibull --prior 'shape=gamma(12, 8); rate=gamma(6, 12)' --target shape --length 0.8 \\
      --seed 1 --replicates 1000
  jaxcensor plan --model weibull --removals determinant --units 30 --failures 20 --truth shape=1.5,rate=0.5
"""

import argparse
import re
from collections.abc import Callable
from typing import Any

import jaxcensor as jc
from jaxcensor._cli import console, options, plan_removals, risk_options

_SIZE = re.compile(r"\bsize\b")
_ONLY_FOR_SIZES = ("vary", "time", "design", "least", "most", "estimator", "loss", "seed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_prior(parser)
    parser.add_argument("--target", help="the quantity to estimate (default: rate; for --demonstrate, mean_life)")
    goals = parser.add_argument_group("the goal (several values give a row each)")
    goal = goals.add_mutually_exclusive_group(required=True)
    for name, meaning in {
        "risk": "find the smallest test whose Bayes risk is at most X",
        "length": "find the smallest test whose credible interval has a mean length of at most X",
        "cost": "minimise the risk plus a cost of X for each unit, failure or unit of time",
        "demonstrate": "find the test that shows the target to be no worse than X",
    }.items():
        goal.add_argument(f"--{name}", type=options.positive, nargs="+", metavar="X", help=meaning)
    plan_removals.add_arguments(goal)
    test = parser.add_argument_group("the test")
    test.add_argument("--vary", choices=("units", "failures", "time"), help="the size to search over (default: units)")
    test.add_argument("--units", type=int, metavar="N", help="how many units go on test")
    test.add_argument(
        "--time", type=options.positive, metavar="T", help="with --vary units, the time at which the test stops"
    )
    test.add_argument(
        "--design",
        help="any other test, with the word size for the number to find, as in 'inspection(n=size, times=[1, 2])'",
    )
    test.add_argument("--least", type=options.positive, metavar="X", help="the smallest size to try")
    test.add_argument(
        "--most",
        type=options.positive,
        metavar="X",
        help="the largest size to try; for --removals, the most schemes to try in full",
    )
    test.add_argument(
        "--failures",
        type=int,
        nargs="+",
        metavar="R",
        help="for --demonstrate, the failures allowed (default: 0); for --removals, the failures to wait for",
    )
    parser.add_argument(
        "--estimator", help="mean, median, mode, joint_mode, mle, or a loss for its Bayes rule (default: mean)"
    )
    risk_options.add_arguments(parser, level="the level of the credible interval, or of the demonstration")
    options.add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    model = options.model(arguments)
    if arguments.removals:
        return plan_removals.run(model, arguments)
    prior, settings = options.prior_under(model, arguments.prior), risk_options.settings(arguments, model)
    target = options.parse("target", arguments.target or ("mean_life" if arguments.demonstrate else "rate"))
    settings["estimator"] = options.parse("estimator", arguments.estimator or "mean")
    risk_options.require_single(model, settings["truth"], prior, target, settings["estimator"], settings["loss"])
    return (_demonstrate if arguments.demonstrate else _find_size)(model, prior, target, settings, arguments)


def _demonstrate(model: Any, prior: Any, target: Any, settings: dict[str, Any], arguments: argparse.Namespace) -> int:
    import numpy as np

    options.refuse_flags(arguments, _ONLY_FOR_SIZES, "demonstrate")
    grid = np.meshgrid(arguments.demonstrate, arguments.failures or [0], indexing="ij")
    units = np.full(grid[0].size, 1 if arguments.units is None else arguments.units)
    asked = {"requirement": grid[0].ravel(), "level": np.full(len(units), arguments.level), "failures": grid[1].ravel()}
    test = jc.plan.demonstration(model, prior, target, **asked, units=units, truth=settings["truth"])
    found = {name: np.asarray(values) for name, values in vars(test).items()}
    options.emit(asked | {"units": units} | found, arguments)
    if (found["exposure"] == 0).any():
        console.note("An exposure of 0 means that the prior alone shows the requirement.")
    if np.isfinite(found["exposure"]).all():
        return 0
    console.warn("under this prior, no test shows the requirement")
    return 1


def _design_of_size(text: str) -> Callable[[float], Any]:
    if not _SIZE.search(text):
        raise ValueError("--design needs the word size in place of what is sought, as in 'type_i(n=size, time=2)'")
    return lambda size: options.parse("design", _SIZE.sub(repr(size), text))


def _find_size(model: Any, prior: Any, target: Any, settings: dict[str, Any], arguments: argparse.Namespace) -> int:
    from jaxcensor._analyses.sweep.grid import members
    from jaxcensor._formats import notation

    if arguments.failures is not None:
        raise ValueError("--failures goes with --demonstrate or --removals; to seek them, write --vary failures")
    goal = {name: value for name in ("risk", "length", "cost") if (value := getattr(arguments, name))}
    vary = arguments.vary or "units"
    settings |= {"vary": vary, "units": arguments.units, "time": arguments.time, "most": arguments.most}
    settings |= {"least": arguments.least, "design": arguments.design and _design_of_size(arguments.design)}
    if arguments.cost:
        plan = jc.plan.best(model, prior, target, **goal, **settings)
    else:
        plan = jc.plan.smallest(
            model, prior, target, level=arguments.level, interval=arguments.interval, **goal, **settings
        )
    statuses = [jc.Status(code) for code in plan.status]
    table = {
        **goal,
        vary: plan.size,
        "design": [
            *map(notation.to_text, plan.design if arguments.design else (x.value for x in members(plan.design)))
        ],
        "achieved": plan.achieved,
        **({} if arguments.seed is None else {"mcse": plan.mcse}),
        "status": [status.name.lower() for status in statuses],
    }
    options.emit(table, arguments, errors={"achieved": "mcse"} if "mcse" in table else None)
    for status in set(statuses) - {jc.Status.OK}:
        console.warn(status.advice)
    return int(any(statuses))
