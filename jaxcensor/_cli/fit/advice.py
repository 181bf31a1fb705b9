"""The warnings and notes that go with a fit's table."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import jaxcensor as jc
from jaxcensor._cli import console, parameter_priors, statuses
from jaxcensor._cli.fit.model_checks import contradicted_shape, dependent_censoring
from jaxcensor._cli.fit.results import Block, Fit
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._reader.data import LifeData
from jaxcensor._reader.selection import ends, last_seen, seen_working


def on_fit(fit: Fit, blocks: Mapping[str, Block], groups: Sequence[str] | None, draws: int) -> None:
    """Warn of the statuses, the model and the prior. Raise instead if no group has any answer."""
    messages, rest = _on_left_censored(fit, blocks, groups)
    messages += _on_statuses(fit, rest, groups, draws)
    if all(np.isnan(each.mean).all() and np.isnan(each.lower).all() for _, each in blocks.values()):
        raise ValueError(" ".join(messages))
    for message in messages:
        console.warn(message)
    if not fit.alone and not isinstance(fit.model, jc.Parametric):
        _on_model(fit.data, fit.model)
    for one in fit.alone or [fit]:
        _on_prior(one, groups)
    infinite = [
        f"the {'mean' if np.isinf(block.estimate.mean).any() else 'standard deviation'} of {name}"
        for name, block in blocks.items()
        if np.isinf(block.estimate.std).any()
    ]
    if infinite and _law_with_a_shape(fit):
        console.note(
            f"These data leave room for a very wide law, so {' and '.join(infinite)} "
            f"{'is' if len(infinite) == 1 else 'are'} infinite. The median and the interval are not affected."
        )


def on_comparisons(fit: Fit, blocks: Mapping[str, Block], groups: Sequence[str], draws: int) -> None:
    """Warn of the statuses under ``--versus``. A missing answer names no group, as the reference may be at fault."""
    reasons = {
        jc.Status.IMPROPER: "either of its groups has an improper posterior",
        jc.Status.UNKNOWN_TAIL: "the target itself may be infinite; compare a B-life, as with --target b50",
    }
    rest, met = {}, set()
    for name, block in blocks.items():
        is_blank = np.isin(block.estimate.status, list(reasons)) & np.isnan(block.estimate.quantiles[0])
        met |= set(block.estimate.status[is_blank].tolist())
        rest[name] = _explained(block, is_blank)
    for status in sorted(met):
        console.warn(f"a comparison has no answer where {reasons[status]}.")
    for message in _on_statuses(fit, rest, groups, draws):
        console.warn(f"in the comparisons, {message}")


def _explained(block: Block, where: np.ndarray) -> Block:
    """The block with the status OK where a message already explains it, so that it draws no general advice too."""
    return block._replace(estimate=block.estimate.replace(status=block.estimate.status * ~where))


def _law_with_a_shape(fit: Fit) -> Any:
    return next((one.model for one in fit.alone or [fit] if isinstance(one.model, jc.Parametric)), None)


def _for_causes(fit: Fit) -> str:
    """Under ``--law``, how to give a prior to each cause that has no failure in some group."""
    lacking = [j for j, one in enumerate(fit.alone) if not one.data.total(one.data.count * one.data.event).all()]
    if not lacking:
        return ""
    parts = "; ".join(f"{name}_{j}=PRIOR" for j in lacking for name in fit.alone[j].model.parameters)
    names = ", ".join(repr(fit.data.causes[j]) for j in lacking)
    return f"No unit failed from {names}: give a prior for that alone with --prior '{parts}'."


def _prior_flag(fit: Fit) -> str:
    """A prior that suits the model. Its numbers are the user's to give, since they depend on the unit of time."""
    if law := _law_with_a_shape(fit):
        return parameter_priors.example(law)
    if isinstance(fit.model, jc.KoziolGreen):
        return "--prior 'koziol-green-conjugate(EXPOSURE, FAILURES, CENSORED)', which is worth a test with those totals"
    if isinstance(fit.model, jc.CompetingRisks):
        return "--prior 'gamma-dirichlet([A, B, ...], EXPOSURE)', which is worth so many failures from each cause"
    return "--prior 'gamma(FAILURES, EXPOSURE)', which is worth so many failures in that exposure"


def _is_only_left_censored(data: LifeData) -> np.ndarray:
    """Which groups have failures, and no unit that was seen working after it entered."""
    if not data.has_intervals:
        return np.zeros(len(data.groups), bool)
    return (seen_working(data) == 0) & (data.total(data.count * data.event) > 0)


def _on_left_censored(
    fit: Fit, blocks: Mapping[str, Block], groups: Sequence[str] | None
) -> tuple[list[str], Mapping[str, Block]]:
    """The advice for groups that are improper with no lack of failures; and the blocks without their statuses."""
    is_improper = np.all([(block.estimate.status == jc.Status.IMPROPER).all(-1) for block in blocks.values()], 0)
    if not (affected := is_improper & _is_only_left_censored(fit.data)).any():
        return [], blocks
    message = (
        f"{_for_groups(affected, groups)}The posterior is improper: every failure is left-censored and no unit was "
        "seen working, so the data allow lives as short as any. Add any units that were found working, or give a "
        f"proper prior with {_prior_flag(fit)}."
    )
    return [message], {name: _explained(block, affected[:, None]) for name, block in blocks.items()}


def _on_statuses(fit: Fit, blocks: Mapping[str, Block], groups: Sequence[str] | None, draws: int) -> list[str]:
    """The advice for each status met, in terms of flags."""
    prior = _prior_flag(fit)
    codes = np.hstack([block.estimate.status for block in blocks.values()])
    having = lambda status: ", ".join(name for name, block in blocks.items() if np.any(block.estimate.status == status))
    by_flags = {
        jc.Status.IMPROPER: f"{jc.Status.IMPROPER.advice} {_for_causes(fit) or f'Give one with {prior}.'}",
        jc.Status.UNKNOWN_TAIL: f"the posterior of {having(jc.Status.UNKNOWN_TAIL)} has so heavy a tail that a mean or "
        "a deviation may not exist. What is in doubt is left out, and a mean from draws that stays is rough. Read the "
        f"median and the interval, or give a firmer prior with {prior}.",
        jc.Status.BAD_MIXING: "the chains disagree, diverge or hold too few effective draws, so no number is to be "
        f"trusted. Try --draws {10 * draws} --target-accept 0.95, or give a firmer prior with {prior}.",
        jc.Status.QUASI_RANDOM: f"the rows of {having(jc.Status.QUASI_RANDOM)} that are marked quasi_random hold about "
        "three digits.",
    }
    return [
        _for_groups((codes == status).any(axis=1), groups) + by_flags.get(status, statuses.advice(status))
        for status in map(jc.Status, np.unique(codes[codes != jc.Status.OK]).tolist())
    ]


def _on_model(data: LifeData, model: Any) -> None:
    """Warn if the records contradict the model's shape, or its censoring."""
    shape = model.alpha
    if not data.has_records:
        if shape != 1:
            console.note(f"Each exposure is taken as a sum of times to the power {shape:g}.")
        return
    if model.nu == 1 and (favoured := contradicted_shape(data, shape)):
        flags = "--law weibull" if isinstance(model, jc.CompetingRisks) else "--model weibull without --shape"
        console.warn(
            f"the records contradict this model's Weibull shape of {shape:g} and favour about {favoured:.2g}; "
            f"{flags} estimates the shape"
        )
    if isinstance(model, jc.KoziolGreen) and (p_value := dependent_censoring(data)) is not None:
        console.warn(
            "the data contradict the Koziol-Green model, under which failures and censored times are alike in length "
            f"(rank test, p = {max(p_value, 1e-300):.1g}); --model exponential assumes nothing about the censoring"
        )


def _on_prior(fit: Fit, groups: Sequence[str] | None) -> None:
    """Warn if a proper prior gave the failures seen a chance below 0.05, shared out among the groups and causes."""
    if not np.all(resolve_prior(fit.model, fit.prior).is_proper()) or (chances := _chances(fit)) is None:
        return
    p_values, as_few, as_many = (np.reshape(each, (len(fit.data.groups), -1)) for each in chances)
    if (clash := p_values < 0.05 / p_values.size).any():
        few, many = (each.flat[np.nanargmin(p_values)] for each in (as_few, as_many))
        console.warn(
            f"{_for_groups(clash.any(axis=1), groups)}the prior conflicts with the data: it gave a chance of "
            f"{min(few, many):.2g} to so {'few' if few < many else 'many'} failures; check its unit of time, or use "
            "a vaguer one"
        )


def _chances(fit: Fit) -> tuple[Any, Any, Any] | None:
    """The p-value of ``conflict`` and its tails. Intervals only bound the exposure: a tail takes the milder bound."""
    if fit.stats is not None:
        conflict = jc.conflict(fit.model, fit.prior, fit.stats)
        return conflict.p_value, conflict.as_few, conflict.as_many
    data = fit.data
    if not data.has_intervals or isinstance(fit.model, jc.Parametric) or fit.model.nu != 1:
        return None
    at = lambda time: dataclasses.replace(data, time=time, lower=None, upper=None).stats(fit.model)
    least, most = (jc.conflict(fit.model, fit.prior, at(time)) for time in (ends(data)[0], last_seen(data)))
    return 2 * np.fmin(least.as_few, most.as_many), least.as_few, most.as_many


def _for_groups(affected: Any, groups: Sequence[str] | None) -> str:
    """The start of a message that names the groups affected."""
    if groups is None:
        return ""
    places = np.flatnonzero(affected)
    named = ", ".join(repr(groups[place]) for place in places[:5])
    return f"for group{'s' * (len(places) > 1)} {named}{f' and {len(places) - 5:,} more' * (len(places) > 5)}: "
