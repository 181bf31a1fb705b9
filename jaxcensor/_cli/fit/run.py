"""From the options of ``jaxcensor fit`` to its table, its warnings and its picture."""

import argparse
import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

import jaxcensor as jc
from jaxcensor._cli import console, options, parameter_priors
from jaxcensor._cli.fit import advice, results
from jaxcensor._cli.fit.rank import rank
from jaxcensor._cli.fit.results import Fit, long_table
from jaxcensor._core.names import LAWS, canonical
from jaxcensor._formats import notation
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._numerics.batching import batch_shape
from jaxcensor._reader.data import LifeData

_USUAL_TARGETS = {
    "koziolgreen": ("rate", "mean_life", "censoring_odds", "failure_probability"),
    "competingrisks": ("rate", "mean_life", "cause_probability", "total_rate"),
}
_PRIOR_FLAG = "--prior PRIOR, as in --prior 'gamma(2, 1400)' for one rate"


def fit(arguments: argparse.Namespace) -> None:
    """Run the command."""
    if arguments.rank:
        return rank(arguments)
    kind = canonical(arguments.model.partition("(")[0])
    if arguments.causes and kind != "competingrisks":
        raise ValueError("--causes goes with --model competing-risks")
    has_unknown_shape = canonical(arguments.model) in LAWS and arguments.shape is None
    fitted, targets = (_from_records if has_unknown_shape else _from_statistics)(arguments, kind)
    quantiles = arguments.quantile or []
    estimates = dict(
        zip(targets, fitted.estimates((target, [0.5, *quantiles]) for target in targets.values()), strict=True)
    )
    groups = fitted.data.groups if arguments.by else None
    prior_flag = parameter_priors.example(fitted.model) if has_unknown_shape else _PRIOR_FLAG
    advice.on_statuses(estimates, groups, prior_flag, arguments.draws or 1000)
    if not has_unknown_shape:
        advice.on_model(fitted.data, fitted.model)
    if fitted.stats is not None:
        advice.on_prior(fitted, groups)
    if has_unknown_shape:
        advice.on_endless_moments(estimates)
    options.emit(long_table(fitted, estimates, quantiles, bool(groups)), arguments, optional=("group", "cause", "n"))
    if arguments.plot:
        from jaxcensor._cli.fit.picture import draw

        name = next(iter(targets))
        draw(arguments.plot, fitted, targets[name], estimates[name])


def _from_statistics(arguments: argparse.Namespace, kind: str) -> tuple[Fit, dict[str, Any]]:
    if arguments.method != "nuts":
        _refuse_sampler(arguments)
    prior = options.prior(arguments.prior)
    targets = _targets(arguments, _USUAL_TARGETS.get(kind, ("rate", "mean_life")), kind == "competingrisks")
    data = options.data(arguments)
    if kind == "competingrisks":
        data = _with_causes(data, arguments.causes)
    model = options.model(arguments, causes=len(data.causes))
    _refuse_lists(model, prior)
    described = notation.to_text(prior)
    _announce(arguments, notation.to_text(model), described if len(described) <= 200 else notation.spelled(type(prior)))
    if arguments.method == "nuts":
        return results.sampled(data, model, prior, arguments.level, arguments.seed, _sampler(arguments)), targets
    return results.exact(data, model, prior, arguments.level), targets


def _from_records(arguments: argparse.Namespace, kind: str) -> tuple[Fit, dict[str, Any]]:
    if arguments.method == "exact":
        _refuse_sampler(arguments)
    model = getattr(jc.parametric, kind)
    prior = parameter_priors.parse(model, arguments.prior)
    _refuse_lists(resolve_prior(model, prior))
    targets = _targets(arguments, (*model.parameters, "mean_life"), False, model.named_targets)
    data = options.data(arguments)
    _announce(arguments, f"{kind} with unknown shape", "the model's default" if prior is None else arguments.prior)
    # For these laws a setting of the sampler is enough to ask for it.
    if arguments.method == "nuts" or _sampler(arguments):
        return results.sampled(data, model, prior, arguments.level, arguments.seed, _sampler(arguments)), targets
    return results.exact(data, model, prior, arguments.level), targets


def _refuse_sampler(arguments: argparse.Namespace) -> None:
    if settings := _sampler(arguments):
        raise ValueError(f"--{next(iter(settings)).replace('_', '-')} goes with --method nuts; this fit is exact")


def _sampler(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of ``mcmc`` that were given."""
    given = {name: getattr(arguments, name) for name in ("chains", "draws", "warmup", "target_accept")}
    return {name: value for name, value in given.items() if value is not None}


def _targets(
    arguments: argparse.Namespace, usual: Sequence[str], has_causes: bool, named: Collection[str] = ()
) -> dict[str, Any]:
    targets = [
        text if text in (*usual, *named) else notation.parse("target", text) for text in arguments.target or usual
    ]
    for time in arguments.at or ():
        targets += [jc.targets.Reliability(time), jc.targets.Incidence(time)][: 1 + has_causes]
    _refuse_lists(targets)
    return {notation.to_text(target): target for target in targets}


def _refuse_lists(*records: Any) -> None:
    if batch_shape(records):
        raise ValueError("fit takes one model, one prior and one value for each target, not a batch of them")


def _with_causes(data: LifeData, listed: str | None) -> LifeData:
    """The data with the causes in the order listed, including any that no unit failed from."""
    if data.cause is None:
        raise ValueError("competing risks need records with a column of causes: name it with --cause")
    causes = data.causes if listed is None else tuple(cause.strip() for cause in listed.split(","))
    if len(set(causes)) < len(causes) or not set(data.causes) <= set(causes):
        raise ValueError(f"--causes must list each cause once, and the data have: {', '.join(data.causes[:50])}")
    if len(causes) < 2:
        raise ValueError("the data name fewer than two causes: list them all with --causes, or use --model exponential")
    console.note(f"The causes, in the order that a prior takes them: {', '.join(causes[:50])}.")
    place = {cause: index for index, cause in enumerate(causes)}
    return dataclasses.replace(data, causes=causes, cause=np.array([*map(place.get, data.causes), -1])[data.cause])


def _announce(arguments: argparse.Namespace, model: str, prior: str) -> None:
    console.note(f"Model: {model}. Prior: {prior}. Interval: {100 * arguments.level:.10g}%, equal-tailed.")
