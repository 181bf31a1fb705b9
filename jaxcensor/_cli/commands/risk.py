"""The exact risk of estimators, before any data are seen.

    jaxcensor risk --prior 'gamma(3, 2)' --n 5 10 20 50 --estimator mean --estimator mle --plot risk.png
    jaxcensor risk --prior 'gamma(3, 2)' --design 'type_i(20, 0.5)' --target 'reliability(0.2)'
    jaxcensor risk --model rayleigh --prior 'beta-prime(8, 4.2)' --design 'type_ii(18, 12)' --truth rate=2.5

The data come from the prior, or from --truth. At a fixed truth the table also has the bias and variance, and the
coverage and mean length of the interval.
"""

import argparse
from typing import Any

import jaxcensor as jc
from jaxcensor._cli import console, options, risk_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_prior(parser)
    parser.add_argument("--n", type=int, nargs="+", default=[], metavar="N", help="the sizes of complete samples")
    parser.add_argument(
        "--design", action="append", default=[], help="a test such as 'type_ii(n=18, failures=12)'; may be repeated"
    )
    parser.add_argument("--target", action="append", help="what is estimated; may be repeated (default: rate)")
    parser.add_argument(
        "--estimator",
        action="append",
        help="mean, median, mode, joint_mode, mle or a loss; may be repeated (default: mean)",
    )
    risk_options.add_arguments(parser)
    options.add_output(parser, plot="the risk against the size of the test")


def run(arguments: argparse.Namespace) -> None:
    import numpy as np

    from jaxcensor._formats import notation

    designs = [jc.designs.Complete(n) for n in arguments.n] + [options.parse("design", x) for x in arguments.design]
    if not designs:
        raise ValueError("give the test: --n 20, or --design 'type_ii(n=18, failures=12)'")
    model, prior = options.model(arguments), options.prior(arguments.prior)
    settings = risk_options.settings(arguments)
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
            "or where an integral missed its tolerance"
        )
    options.emit(table, arguments, errors={"risk": "mcse"} if "mcse" in table else None, optional=["cause"])
    if arguments.plot:
        _plot(rows, arguments.plot)


def _size(design: Any) -> int:
    """What the risk falls with: the failures if they are fixed, else the units."""
    return int(design.failure_range[0] if design.time_limit is None else design.units)


def _measure(
    model: Any, prior: Any, design: Any, target: Any, estimator: Any, settings: dict[str, Any], arguments: Any
) -> dict[str, Any]:
    risk, truth = jc.bayes_risk(model, prior, design, target, estimator, **settings), settings["truth"]
    found = {"risk": risk} if settings["key"] is None else {"risk": risk.value, "mcse": risk.mcse}
    if isinstance(truth, dict) and settings["key"] is None:
        interval = {"level": arguments.level, "interval": None if estimator == "mle" else arguments.interval}
        result = vars(jc.performance(model, prior, design, target, truth, estimator=estimator, **interval))
        found |= {name: result[name] for name in ("bias", "variance", "coverage", "length") if result[name] is not None}
    has_limit = truth is None and design.time_limit is None and not isinstance(prior, jc.priors.Discrete)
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
