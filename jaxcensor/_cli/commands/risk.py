"""Compute the risk (the expected loss) of estimators, before any data are seen.

The risk is exact, or simulated if --seed is given. It is averaged over data
from the prior, or from --truth. If --truth fixes the parameters, the table also
has the estimator's bias and variance, and the coverage and mean length of the
credible interval.

examples:
  jaxcensor risk --prior 'gamma(3, 2)' --n 5 10 20 50 --estimator mean --estimator mle --plot risk.png
  jaxcensor risk --prior 'gamma(3, 2)' --design 'type_i(20, 0.5)' --target 'reliability(0.2)'
  jaxcensor risk --model rayleigh --prior 'beta-prime(8, 4.2)' --design 'type_ii(18, 12)' --truth rate=2.5
  jaxcensor risk --model weibull --n 20 --target b10 --truth shape=1.5,scale=2 --seed 1 --replicates 2000
"""

import argparse
from typing import Any

import jaxcensor as jc
from jaxcensor._cli import console, options, risk_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_prior(parser)
    parser.add_argument(
        "--n", type=int, nargs="+", default=[], metavar="N", help="the sizes of tests with no censoring"
    )
    parser.add_argument(
        "--design",
        action="append",
        default=[],
        help="any other test, such as 'type_ii(n=18, failures=12)'; may be repeated",
    )
    parser.add_argument("--target", action="append", help="the quantity to estimate; may be repeated (default: rate)")
    parser.add_argument(
        "--estimator",
        action="append",
        help="mean, median, mode, joint_mode, mle, or a loss for its Bayes rule; may be repeated (default: mean)",
    )
    risk_options.add_arguments(parser)
    options.add_output(parser, plot="the risk against the size of the test")


def run(arguments: argparse.Namespace) -> None:
    import numpy as np

    from jaxcensor._formats import notation

    designs = [jc.designs.Complete(n) for n in arguments.n] + [options.parse("design", x) for x in arguments.design]
    if not designs:
        raise ValueError("give the test: --n 20, or --design 'type_ii(n=18, failures=12)'")
    model = options.model(arguments)
    prior, settings = options.prior_under(model, arguments.prior), risk_options.settings(arguments, model)
    targets = [options.parse("target", text) for text in arguments.target or ["rate"]]
    estimators = [options.parse("estimator", text) for text in arguments.estimator or ["mean"]]
    risk_options.require_single(model, settings["truth"], prior, designs, targets, estimators, settings["loss"])

    rows = []
    for target in targets:
        for estimator in estimators:
            loss = settings["loss"] or (jc.losses.Squared() if isinstance(estimator, str) else estimator)
            for design in designs:
                found = _measure(model, prior, design, target, estimator, settings | {"loss": loss}, arguments)
                names = {"design": design, "target": target, "estimator": estimator, "loss": loss}
                labels = {name: notation.to_text(value) for name, value in names.items()} | {"n": _size(design)}
                for place in np.ndindex(np.shape(found["risk"])):
                    numbers = {name: float(values[place]) for name, values in found.items()}
                    rows.append(labels | {"cause": place[0] if place else None} | numbers)

    columns = ["design", "n", "target", "cause", "estimator", "loss", *(name for row in rows for name in row)]
    table: dict[str, Any] = {name: [row.get(name) for row in rows] for name in columns}
    if np.isnan(table["risk"]).any():
        console.warn(
            "a risk is missing where some data have no estimate (an improper posterior, an unbounded density), "
            "where an integral missed its tolerance, or where simulated losses have too heavy a tail to be averaged"
        )
    errors = {name: error for name in table if (error := "mcse" if name == "risk" else f"{name}_mcse") in table}
    options.emit(table, arguments, errors=errors, optional=["cause"])
    if arguments.plot:
        _plot(rows, arguments.plot)


def _size(design: Any) -> int:
    """The size of a test: its failures if their number is fixed, and otherwise its units."""
    least, most = design.failure_range
    return int(least if design.time_limit is None and least == most else design.units)


def _measure(
    model: Any, prior: Any, design: Any, target: Any, estimator: Any, settings: dict[str, Any], arguments: Any
) -> dict[str, Any]:
    from jaxcensor._analyses.risk.experiment import has_outcomes
    from jaxcensor._models.general_priors import is_prior_dictionary

    risk, truth = jc.bayes_risk(model, prior, design, target, estimator, **settings), settings["truth"]
    found = {"risk": risk} if settings["key"] is None else {"risk": risk.value, "mcse": risk.mcse}
    is_exact = has_outcomes(model, prior, design, target, truth)
    if isinstance(truth, dict) and not is_prior_dictionary(truth) and (settings["key"] is None or not is_exact):
        asked = {"level": arguments.level, "interval": None if estimator == "mle" else arguments.interval}
        asked |= {name: settings[name] for name in ("key", "replicates")}
        result = jc.performance(model, prior, design, target, truth, estimator=estimator, **asked)
        for name in ("bias", "variance", "coverage", "length"):
            pair = {name: getattr(result, name), f"{name}_mcse": getattr(result.mcse, name, None)}
            found |= {column: values for column, values in pair.items() if values is not None}
    has_limit = is_exact and truth is None and design.time_limit is None and not isinstance(prior, jc.priors.Discrete)
    if has_limit and estimator == "mean" and isinstance(settings["loss"], jc.losses.Squared):
        found |= {"n_risk": _size(design) * found["risk"], "limit": jc.asymptotics.risk_limit(model, prior, target)}
    return found


def _plot(rows: list[dict[str, Any]], path: Any) -> None:
    from jaxcensor._plots.figure import saved

    panels: dict[str, dict[str, list[dict[str, Any]]]] = {}
    for row in rows:
        title = row["target"] + ("" if row["cause"] is None else f", cause {row['cause']}")
        panels.setdefault(title, {}).setdefault(f"{row['estimator']}, {row['design'].split('(')[0]}", []).append(row)
    with saved(path, panels=len(panels)) as axes:
        for ax, (title, curves) in zip(axes, panels.items(), strict=True):
            for label, points in curves.items():
                column = {name: [point[name] for point in points] for name in points[0]}
                limit, error = points[0].get("limit"), column.get("mcse")
                jc.plots.risk_curve(column["n"], column["risk"], limit=limit, error=error, label=label, ax=ax)
            ax.set_title(title)
