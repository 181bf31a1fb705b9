"""What a fit says beside its numbers. The tests of the model are in NumPy, so a warning costs no compilation."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import jaxcensor as jc
from jaxcensor._cli import console, parameter_priors
from jaxcensor._cli.fit.results import Block, Fit
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._reader.data import LifeData

_PRIOR_FLAG = "--prior PRIOR, as in --prior 'gamma(2, 1400)' for one rate"
_MAX_ROWS = 20_000
_CHI_SQUARED_ONE_IN_A_THOUSAND = 10.83


def on_fit(fit: Fit, blocks: Mapping[str, Block], groups: Sequence[str] | None, draws: int) -> None:
    """All that there is to say of a fit. It is an error only if no group has any answer."""
    messages = _on_statuses(fit, blocks, groups, draws)
    if all(np.isnan(each.mean).all() and np.isnan(each.lower).all() for _, each in blocks.values()):
        raise ValueError(" ".join(messages))
    for message in messages:
        console.warn(message)
    if not fit.alone and not isinstance(fit.model, jc.Parametric):
        on_model(fit.data, fit.model)
    for one in fit.alone or [fit]:
        if one.stats is not None:
            on_prior(one, groups)
    endless = [name for name, block in blocks.items() if np.isinf(block.estimate.std).any()]
    if endless and _law_with_a_shape(fit):
        console.note(
            f"The mean or the deviation of {', '.join(endless)} is infinite, because these data leave room for a very "
            "wide law. The median and the interval are not affected."
        )


def on_comparisons(fit: Fit, blocks: Mapping[str, Block], groups: Sequence[str], draws: int) -> None:
    """The advice for the rows of ``--versus``. A side that leaves no answer may be the reference, so none is named."""
    reasons = {
        jc.Status.IMPROPER: "either of its groups has an improper posterior",
        jc.Status.UNKNOWN_TAIL: "the target itself may be infinite; compare a B-life, as with --target b50",
    }
    rest, met = {}, set()
    for name, (causes, estimate) in blocks.items():
        is_blank = np.isin(estimate.status, list(reasons)) & np.isnan(estimate.quantiles[0])
        met |= set(estimate.status[is_blank].tolist())
        rest[name] = Block(causes, estimate.replace(status=estimate.status * ~is_blank))
    for status in sorted(met):
        console.warn(f"a comparison has no answer where {reasons[status]}.")
    for message in _on_statuses(fit, rest, groups, draws):
        console.warn(f"in the comparisons, {message}")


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


def _on_statuses(fit: Fit, blocks: Mapping[str, Block], groups: Sequence[str] | None, draws: int) -> list[str]:
    """The advice for each status met, in terms of flags."""
    prior = parameter_priors.example(law) if (law := _law_with_a_shape(fit)) else _PRIOR_FLAG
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
        _for((codes == status).any(axis=1), groups) + by_flags.get(status, status.advice)
        for status in map(jc.Status, np.unique(codes[codes != jc.Status.OK]).tolist())
    ]


def on_model(data: LifeData, model: Any) -> None:
    """Warn if the records contradict the model's shape, or its censoring."""
    shape = model.alpha
    if not data.has_records:
        if shape != 1:
            console.note(f"Each exposure is taken as a sum of times to the power {shape:g}.")
        return
    if model.nu == 1 and (favoured := contradicted_shape(data, shape)):
        console.warn(
            f"the records contradict this model's Weibull shape of {shape:g} and favour about {favoured:.2g}; "
            "--model weibull without --shape estimates the shape"
        )
    if isinstance(model, jc.KoziolGreen) and (p_value := dependent_censoring(data)) is not None:
        console.warn(
            "the data contradict the Koziol-Green model, under which failures and censored times are alike in length "
            f"(rank test, p = {max(p_value, 1e-300):.1g}); --model exponential assumes nothing about the censoring"
        )


def on_prior(fit: Fit, groups: Sequence[str] | None) -> None:
    """Warn if a proper prior gave the failures seen a chance below 0.05, shared out among the groups and causes."""
    if not np.all(resolve_prior(fit.model, fit.prior).is_proper()):
        return
    conflict = jc.conflict(fit.model, fit.prior, fit.stats)
    p_values = np.reshape(conflict.p_value, (len(fit.data.groups), -1))
    if (clash := p_values < 0.05 / p_values.size).any():
        worst = np.nanargmin(p_values)
        few, many = np.ravel(conflict.as_few)[worst], np.ravel(conflict.as_many)[worst]
        console.warn(
            f"{_for(clash.any(axis=1), groups)}the prior conflicts with the data: it gave a chance of "
            f"{min(few, many):.2g} to so {'few' if few < many else 'many'} failures; check its unit of time, or use "
            "a vaguer one"
        )


def _for(affected: Any, groups: Sequence[str] | None) -> str:
    """The start of a message that names the groups affected."""
    if groups is None:
        return ""
    places = np.flatnonzero(affected)
    named = ", ".join(repr(groups[place]) for place in places[:5])
    return f"for group{'s' * (len(places) > 1)} {named}{f' and {len(places) - 5:,} more' * (len(places) > 5)}: "


_SHAPES = np.exp(np.linspace(-3, 3, 121))


def contradicted_shape(data: LifeData, shape: float) -> float | None:
    """The Weibull shape that the records favour, if they reject ``shape`` at p < 0.001 and differ by over a tenth.

    The test is of the likelihood ratio, with one shape and a rate for each group. A rate fitted to a few failures
    biases the shape upwards, by as much as one failure in each group is worth, depending on how the test was stopped.
    So the shape must be rejected, on the same side, both with and without that correction.
    """
    data = _sample(data, (data.time > data.entry) & (data.count > 0))
    failed = data.count * data.event
    failures = data.total(failed)
    if not failures.any():
        return None
    longest = np.zeros(len(data.groups))
    np.maximum.at(longest, data.group, data.time)
    log_time, entry = np.log(data.time / longest[data.group]), data.entry / longest[data.group]
    shapes, some = shape * _SHAPES, failures > 0
    exposure = lambda k: data.total(data.count * (np.exp(k * log_time) - (entry**k if entry.any() else 0)))[some]
    rest = shapes * (failed @ log_time) - [failures[some] @ np.log(np.maximum(exposure(k), 1e-300)) for k in shapes]
    profiles = np.outer([failures.sum(), failures.sum() - some.sum()], np.log(shapes)) + rest
    favoured = shapes[profiles.argmax(axis=1)]
    rejected = 2 * (profiles.max(axis=1) - profiles[:, len(shapes) // 2]) > _CHI_SQUARED_ONE_IN_A_THOUSAND
    far = (favoured > 1.1 * shape).all() or (favoured < shape / 1.1).all()
    return float(favoured[1]) if rejected.all() and far else None


def dependent_censoring(data: LifeData) -> float | None:
    """A p-value below 0.01 against the independence of time and event within groups, or None.

    It is that of Wilcoxon's rank test, with counts and ties: over all groups together or in the worst group, whichever
    is smaller after Bonferroni's correction.
    """
    data = _sample(data, data.count > 0)
    _, cell = np.unique(np.column_stack([data.group, data.time - data.entry]), axis=0, return_inverse=True)
    tied, units, failures = np.bincount(cell, data.count), data.total(data.count), data.total(data.count * data.event)
    # Mid-ranks within each group, centred on 0 and scaled to lie within a half of it.
    rank = ((np.cumsum(tied) - tied / 2)[cell] - (np.cumsum(units) - units / 2)[data.group]) / units[data.group]
    score = data.total(data.count * data.event * rank)
    variance = failures * (units - failures) / np.maximum(units * (units - 1), 1) * data.total(data.count * rank**2)
    if not (tested := variance > 0).any():
        return None
    p_value = lambda z: math.erfc(z / math.sqrt(2))
    together = p_value(abs(score.sum()) / math.sqrt(variance.sum()))
    worst = p_value(np.max(np.abs(score[tested]) / np.sqrt(variance[tested]))) * tested.sum()
    least = min(together, worst) * min(tested.sum(), 2)
    return float(least) if least < 0.01 else None


def _sample(data: LifeData, usable: np.ndarray) -> LifeData:
    """The usable rows, thinned to about ``_MAX_ROWS``: by whole groups where there are many."""
    rows = np.flatnonzero(usable)
    if (step := len(rows) // _MAX_ROWS) > 1:
        by_group = len(data.groups) > 10 * step
        rows = (
            rows[data.group[rows] % step == 0] if by_group else np.random.default_rng(0).choice(rows, _MAX_ROWS, False)
        )
    kept, group = np.unique(data.group[rows], return_inverse=True)
    columns = {name: getattr(data, name)[rows] for name in ("time", "event", "count", "entry")}
    return dataclasses.replace(data, groups=tuple(data.groups[place] for place in kept), group=group, **columns)
