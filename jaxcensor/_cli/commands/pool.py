"""Estimate each unit of a fleet with a prior learned from the whole fleet (empirical Bayes).

FILE holds one summary (failures and exposure) for each unit, or records with
--by naming the unit. Each row of the table gives a unit's raw estimate, from
its own data alone, and its pooled estimate. The interval allows for the error
in the learned prior. The last row is the population: what to expect of a unit
that has no data yet.

examples:
  jaxcensor pool example:pumps
  jaxcensor pool example:capacitors --by group --method gamma --target mean_life --plot fleet.png
"""

import argparse
import collections
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxcensor as jc
from jaxcensor._cli import console, options
from jaxcensor._core.names import match_name

if TYPE_CHECKING:
    from jaxcensor._reader.data import LifeData

POPULATION = "(population)"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    options.add_data(parser)
    options.add_model(parser, one_rate=True)
    parser.add_argument(
        "--method",
        default="npmle",
        help="the form of the prior: npmle (nonparametric, the default), gamma, or another family such as log-normal",
    )
    parser.add_argument(
        "--target",
        default="rate",
        help="the quantity to estimate, such as mean_life or 'reliability(500)' (default: rate)",
    )
    parser.add_argument(
        "--level", type=options.probability, default=0.95, help="the level of the intervals (default: 0.95)"
    )
    parser.add_argument(
        "--save", type=Path, metavar="FILE", help="save the fitted prior, for --prior in other commands"
    )
    options.add_output(parser, plot="each unit's raw and pooled estimate")


def run(arguments: argparse.Namespace) -> None:
    """Fit the population and report every unit."""
    import numpy as np

    from jaxcensor._analyses.empirical.fleet import require_one_rate
    from jaxcensor._cli import statuses
    from jaxcensor._formats import notation
    from jaxcensor._numerics.batching import batch_shape

    model, target = options.model(arguments), options.parse("target", arguments.target)
    require_one_rate(model)
    if batch_shape(target):
        raise ValueError("--target takes one value, as in 'reliability(500)'")
    families = notation.families("prior")
    family = families.get(match_name("method", arguments.method, ["npmle", *families]))
    save = arguments.save
    if save and save.exists() and os.path.exists(arguments.file) and save.samefile(arguments.file):
        raise ValueError(f"--save {save} would overwrite the data: choose another name")
    data = options.data(arguments)
    _check_records(data, model)
    if not arguments.by:
        data = data.by_row()
        if repeated := [label for label, rows in collections.Counter(data.groups).items() if rows > 1]:
            console.warn(
                f"Several rows are labelled {repeated[0]!r}, and each is taken for a unit: --by COL adds them."
            )
    if len(data.groups) < 2:
        raise ValueError("pooling needs 2 or more units; for one, use jaxcensor fit")
    stats = data.stats(model)
    fit = _fit(model, family, stats)

    failures, exposure = np.append(stats.failures, 0.0), np.append(stats.exposure, 0.0)
    pooled = fit.estimate(target, jc.Stats(failures, exposure), level=arguments.level)
    with np.errstate(all="ignore"):
        raw = np.asarray(model.evaluate(target, {"rate": failures / exposure}))
    prior, codes = _without_unused_atoms(fit.prior), np.asarray(pooled.status)
    table = {
        "group": [*data.groups, POPULATION],
        "target": [notation.to_text(target)] * len(raw),
        "failures": np.append(stats.failures, np.sum(stats.failures)),
        "exposure": np.append(stats.exposure, np.sum(stats.exposure)),
        "raw": raw,
        **{name: np.asarray(getattr(pooled, name)) for name in ("mean", "std", "lower", "upper")},
        "status": statuses.names(codes).tolist(),
    }
    if save:
        jc.save_prior(fit.widened if fit.collapsed else prior, save)
    if arguments.plot:
        _plot(table, arguments.plot)
    _report(table, prior, fit, arguments)
    for code in np.unique(codes[codes != 0]):
        console.warn(statuses.advice(jc.Status(int(code))))
    if save:
        console.note(f"saved the {'widened gamma' if fit.collapsed else 'fitted'} prior in {save}")


def _check_records(data: "LifeData", model: Any) -> None:
    """Pooling works on each unit's failures and exposure, so the records must have those."""
    from jaxcensor._reader.selection import is_incomplete
    from jaxcensor._reader.suitability import needs_records, refuse, refuse_intervals

    instead = "jaxcensor fit with --by takes such data, and estimates each unit from its own rows"
    refuse_intervals(data, "pooling", instead)
    if not data.has_records:
        return
    if needs_records(data, model):
        fault = "pooling under this model needs whole lifetimes, and {row} is censored or enters late"
        refuse(data, is_incomplete(data), f"{fault}. {instead}")
    is_instant = (data.total(data.count * (data.time - data.entry)) == 0)[data.group] & data.event & (data.count > 0)
    refuse(
        data, is_instant, "{row} has a failure, but its unit has no time on test, and so no rate: give its true time"
    )


def _fit(model: Any, family: Any, stats: Any) -> Any:
    from jaxcensor._analyses.empirical.parametric import NotConvergedError

    # The rows carry the status of a collapse, and its advice is given with theirs.
    with warnings.catch_warnings(action="ignore", category=jc.empirical.CollapseWarning):
        if family is None:
            return jc.empirical.npmle(model, stats)
        if family is jc.priors.Gamma:
            return jc.empirical.gamma(model, stats)
        try:
            return jc.empirical.parametric(model, family, stats)
        except NotConvergedError as error:
            raise ValueError("no prior of this family could be fitted: use --method gamma or --method npmle") from error


def _without_unused_atoms(prior: Any) -> Any:
    import numpy as np

    if not isinstance(prior, jc.priors.Discrete):
        return prior
    atoms, weights = np.asarray(prior.atoms), np.asarray(prior.weights)
    return jc.priors.Discrete(atoms[weights != 0], weights[weights != 0])


def _report(table: dict[str, Any], prior: Any, fit: Any, arguments: argparse.Namespace) -> None:
    """A person gets the prior below the table; a program finds it in the population's row."""
    import numpy as np

    from jaxcensor._formats import notation, tables

    if not options.is_for_terminal(arguments):
        options.emit(table | {"prior": [None] * (len(table["group"]) - 1) + [notation.to_text(prior)]}, arguments)
        return
    options.emit(table, arguments)
    quality = f"log-likelihood {float(fit.log_likelihood):.6g}"
    if isinstance(fit, jc.empirical.NpmleFit):
        quality += f", optimality gap {float(fit.gap):.1e}"
    print(f"\nfitted population of rates: {notation.spelled(type(prior))}, {quality}")
    values = {name: np.atleast_1d(value) for name, value in vars(prior).items() if value is not None}
    print(tables.render(values, "table"), end="")


def _plot(table: dict[str, Any], path: Path) -> None:
    from jaxcensor._plots.figure import saved

    columns = (table[name][:-1] for name in ("group", "raw", "mean", "lower", "upper"))
    with saved(path) as (ax,):
        jc.plots.shrinkage(*columns, population=table["mean"][-1], label=table["target"][0], ax=ax)
