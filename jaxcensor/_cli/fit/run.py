"""From the options of ``jaxcensor fit`` to its table, its warnings and its picture."""

import argparse
import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

import jaxcensor as jc
from jaxcensor._cli import console, options, parameter_priors
from jaxcensor._cli.fit import advice, results, series, versus
from jaxcensor._cli.fit.rank import rank
from jaxcensor._cli.fit.results import Fit, Part, blocks_of
from jaxcensor._cli.fit.table import long_table
from jaxcensor._core.names import LAWS, canonical
from jaxcensor._formats import notation
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._numerics.batching import batch_shape
from jaxcensor._reader.data import LifeData
from jaxcensor._reader.suitability import require_causes

_USUAL_TARGETS = {
    "koziolgreen": ("rate", "mean_life", "censoring_odds", "failure_probability"),
    "competingrisks": ("rate", "mean_life", "cause_probability", "total_rate"),
}


def fit(arguments: argparse.Namespace) -> None:
    """Run the command."""
    if arguments.rank:
        return rank(arguments)
    kind = canonical(arguments.model.partition("(")[0])
    for flag in ("causes", "law"):
        if getattr(arguments, flag) is not None and kind != "competingrisks":
            raise ValueError(f"--{flag} goes with --model competing-risks")
    if arguments.versus is not None and not arguments.by:
        raise ValueError("--versus names one of the groups, so it needs --by COL")
    has_unknown_shape = canonical(arguments.model) in LAWS and arguments.shape is None
    if arguments.law is not None:
        fitted, parts = _fit_series(arguments)
    else:
        fitted, parts = (_fit_unknown_shape if has_unknown_shape else _fit_rates)(arguments, kind)
    data, quantiles, draws = fitted.data, arguments.quantile or [], arguments.draws or 1000
    reference = None if arguments.versus is None else versus.reference_of(data, arguments.versus)

    blocks = blocks_of(parts, fitted.each(lambda part: part.fit.estimate(part.target, [0.5, *quantiles]), parts))
    groups = data.groups if arguments.by else None
    advice.on_fit(fitted, blocks, groups, draws)
    table = long_table(fitted, blocks, quantiles, np.arange(len(data.groups)))
    if groups is None:
        table["group"][:] = None
    ratios = None
    if reference is not None:
        others, compared = versus.others(data, reference), versus.compared(fitted, parts, reference, [0.5, *quantiles])
        advice.on_comparisons(fitted, compared, [data.groups[place] for place in others], draws)
        table = versus.joined(table, long_table(fitted, compared, quantiles, others), data.groups[reference])
        ratios = reference, compared[versus.RATIO.format(parts[0].name)]
    options.emit(table, arguments, optional=("group", "cause", "n"))
    if arguments.plot:
        from jaxcensor._cli.fit.picture import draw

        draw(arguments.plot, fitted, parts[0], blocks[parts[0].name], ratios)


def _fit_rates(arguments: argparse.Namespace, kind: str) -> tuple[Fit, list[Part]]:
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
    fitted = _method(arguments)(data, model, prior)
    return fitted, [Part(name, fitted, target) for name, target in targets.items()]


def _fit_unknown_shape(arguments: argparse.Namespace, kind: str) -> tuple[Fit, list[Part]]:
    method, model = _method(arguments), getattr(jc.parametric, kind)
    prior = parameter_priors.parse(model, arguments.prior)
    _refuse_lists(resolve_prior(model, prior))
    targets = _targets(arguments, (*model.parameters, "mean_life"), False, model.named_targets)
    data = options.data(arguments)
    _announce(arguments, f"{kind} with unknown shape", "the model's default" if prior is None else arguments.prior)
    fitted = method(data, model, prior)
    return fitted, [Part(name, fitted, target) for name, target in targets.items()]


def _fit_series(arguments: argparse.Namespace) -> tuple[Fit, list[Part]]:
    if arguments.shape is not None:
        raise ValueError(f"under --law, a known shape goes in brackets: --law 'weibull({arguments.shape:g})'")
    method, data = _method(arguments), _with_causes(options.data(arguments), arguments.causes, numbered=True)
    model = series.model_of(arguments, data)
    priors = series.priors_of(model, arguments.prior)
    _refuse_lists(model, resolve_prior(model, priors))
    parameters = dict.fromkeys(name for law in model.laws for name in law.parameters)
    named = [name for one in (model, *model.laws) for name in one.named_targets]
    targets = _targets(arguments, [*parameters, "b10", "cause_probability"], True, named)
    is_default = canonical(arguments.prior) in ("jeffreys", "default")
    _announce(arguments, notation.to_text(model), "each law's default" if is_default else arguments.prior)
    console.note(
        "A row with a cause is of that cause acting alone, and one without is of the system. An incidence and "
        "cause_probability are chances of failing from that cause while all act."
    )
    fitted = series.fitted(method, data, model, priors)
    parts = [part for name, target in targets.items() for part in series.parts_of(fitted, name, target)]
    # Unasked, a cause gets no row for what is a parameter of another's law only.
    is_foreign = lambda part: part.name in parameters and part.name not in part.fit.model.parameters
    return fitted, [part for part in parts if arguments.target or not is_foreign(part)]


def _method(arguments: argparse.Namespace) -> Callable[[LifeData, Any, Any], Fit]:
    """The exact fit, or NUTS. With no ``--method``, a flag of the sampler selects NUTS."""
    if arguments.method == "exact":
        _refuse_sampler(arguments)
    if arguments.method == "nuts" or _sampler(arguments):
        return functools.partial(
            results.sampled, level=arguments.level, seed=arguments.seed, settings=_sampler(arguments)
        )
    return functools.partial(results.exact, level=arguments.level)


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


def _refuse_lists(*values: Any) -> None:
    if batch_shape(values):
        raise ValueError("fit takes one model, one prior and one value for each target, not a batch of them")


def _with_causes(data: LifeData, listed: str | None, numbered: bool = False) -> LifeData:
    """The data with the causes in the order listed, including any that no unit failed from."""
    require_causes(data)
    causes = data.causes if listed is None else tuple(cause.strip() for cause in listed.split(","))
    if len(set(causes)) < len(causes) or not set(data.causes) <= set(causes):
        raise ValueError(f"--causes must list each cause once, and the data have: {', '.join(data.causes[:50])}")
    if len(causes) < 2:
        raise ValueError("the data name fewer than two causes: list them all with --causes, or use --model exponential")
    shown = [f"{cause} ({j})" if numbered else cause for j, cause in enumerate(causes[:50])]
    console.note(f"The causes, in the order that a prior takes them: {', '.join(shown)}.")
    place = {cause: index for index, cause in enumerate(causes)}
    return dataclasses.replace(data, causes=causes, cause=np.array([*map(place.get, data.causes), -1])[data.cause])


def _announce(arguments: argparse.Namespace, model: str, prior: str) -> None:
    console.note(f"Model: {model}. Prior: {prior}. Interval: {100 * arguments.level:.10g}%, equal-tailed.")
