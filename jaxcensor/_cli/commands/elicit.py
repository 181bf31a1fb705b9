"""Fit a prior to what an expert believes, and save it for `jaxcensor fit --prior FILE`.

A belief is one of:
  quantile(TARGET, PROBABILITY, VALUE)        the target is at most VALUE with this probability
  between(TARGET, LOWER, UPPER, PROBABILITY)  the target is in this range with this probability
  mean(TARGET, VALUE), std(TARGET, VALUE), mode(TARGET, VALUE)
  worth(FAILURES)                             the prior weighs as much as this many failures

Any belief may end with weight=W. A lone `between` gives the prior of greatest
entropy that meets it. A target is rate, mean_life, reliability(500), b10 and so
on, or lifetime for the life of a new unit. With an unknown shape it may also be
shape or scale, and the prior then has one part for each parameter.

examples:
  jaxcensor elicit --belief 'quantile(mean_life, 0.5, 600)' --belief 'quantile(mean_life, 0.05, 250)' --save prior.json
  jaxcensor elicit --model weibull --belief 'between(shape, 1.5, 3, 0.9)' --belief 'between(b10, 500, 2000, 0.9)'
"""

import argparse
from pathlib import Path
from typing import Any

import jaxcensor as jc
from jaxcensor._cli import console, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("--belief", action="append", required=True, help="a belief, as above; may be repeated")
    options.add_model(parser)
    parser.add_argument(
        "--family",
        help="the family of the prior, such as log-normal (default: the model's conjugate family); with an "
        "unknown shape, one for each part, as in 'shape=gamma; b10=log-normal' (default: log-normal, for the "
        "quantities that the beliefs are about)",
    )
    parser.add_argument(
        "--fix",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="hold a hyperparameter fixed, as in shape=2; with an unknown shape, name its part, as in "
        "shape.sigma=0.3, or fix a whole part, as in 'shape=gamma(8, 4)'; may be repeated",
    )
    parser.add_argument(
        "--tolerance",
        type=options.positive,
        help="the largest relative error, in a value or in a probability's odds, that meets a belief (default: 1e-6)",
    )
    parser.add_argument("--save", type=options.new_file, metavar="FILE", help="write the prior to this JSON file")
    options.add_output(parser, plot="the fitted prior with the beliefs")


def run(arguments: argparse.Namespace) -> None:
    """Fit, report and save."""
    from jaxcensor._analyses.elicitation.beliefs import subject_of, with_target
    from jaxcensor._cli import elicit_families
    from jaxcensor._core.status import has_value
    from jaxcensor._formats import notation
    from jaxcensor._models.general_priors import resolve_prior
    from jaxcensor._numerics.batching import batch_shape

    if arguments.save and arguments.output and arguments.save.resolve() == arguments.output.resolve():
        raise ValueError("--save and --output name one file: the first is for the prior, and the second for the table")
    model = options.model(arguments)
    beliefs = [with_target(options.parse("belief", text), model) for text in arguments.belief]
    if batch_shape((model, beliefs)):
        raise ValueError("each value in a belief must be one number; jaxcensor.elicit fits batches from Python")
    family, fixed = elicit_families.parse(model, arguments.family, arguments.fix, beliefs)
    fit = jc.elicit(model, family, beliefs, fixed=fixed, tolerance=arguments.tolerance)
    if fit.status.shape:
        raise ValueError("--fix takes one number for each hyperparameter, or a list of one for each cause")
    status = jc.Status(int(fit.status))
    if status == jc.Status.INVALID:
        raise ValueError("no proper prior of this family has the values of --fix")
    if not has_value(fit.status):
        raise ValueError(f"the beliefs cannot be computed under this family. {status.advice}")
    text = notation.to_text(resolve_prior(model, fit.prior) if isinstance(fit.prior, dict) else fit.prior)
    console.note(f"Prior: {text}")
    if status != jc.Status.OK:
        console.warn(status.advice)
    if arguments.save:
        jc.save_prior(fit.prior, arguments.save)
        console.note(f"Saved to {arguments.save}")
    table = {
        "belief": [subject_of(belief) for belief in beliefs],
        "asked": fit.asked,
        "achieved": fit.achieved,
        "status": [status.name.lower()] * len(beliefs),
    }
    # A program that reads the table cannot see the note.
    options.emit(table if options.is_for_terminal(arguments) else table | {"prior": [text] * len(beliefs)}, arguments)
    if arguments.plot:
        _plot(arguments.plot, jc.posterior(model, fit.prior), beliefs)


def _plot(path: Path, prior: Any, beliefs: list[Any]) -> None:
    """One panel for each target that a belief is about."""
    from jaxcensor._analyses.elicitation.beliefs import asked_by, target_text
    from jaxcensor._plots.figure import saved
    from jaxcensor.beliefs import Between, Mean, Mode, Quantile

    panels: dict[str, list[Any]] = {}
    for belief in beliefs:
        panels.setdefault(target_text(belief.target), []).append(belief)
    with saved(path, len(panels)) as axes:
        for ax, (label, own) in zip(axes, panels.items(), strict=True):
            jc.plots.elicited(
                prior.marginal(own[0].target),
                [(float(b.value), float(b.probability)) for b in own if isinstance(b, Quantile)],
                intervals=[
                    (float(b.lower), float(b.upper), float(b.probability)) for b in own if isinstance(b, Between)
                ],
                values={type(b).__name__.lower(): float(asked_by(b)) for b in own if isinstance(b, Mean | Mode)},
                label=label,
                ax=ax,
            )
