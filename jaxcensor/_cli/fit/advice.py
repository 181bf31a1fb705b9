"""What a fit tells the user beside its numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import jaxcensor as jc
from jaxcensor._cli import console
from jaxcensor._cli.fit import checks
from jaxcensor._cli.fit.results import Fit
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._reader.data import LifeData


def on_statuses(estimates: Mapping[str, "jc.Estimate"], groups: Sequence[str] | None, prior: str, draws: int) -> None:
    """Give the advice for each status met, in terms of flags. It is an error only if no group has any answer.

    Args:
        prior: How to give a prior for this model.
    """
    codes = np.hstack([np.reshape(each.status, (len(each.status), -1)) for each in estimates.values()])
    doubtful = ", ".join(name for name, each in estimates.items() if np.any(each.status == jc.Status.UNKNOWN_TAIL))
    by_flags = {
        jc.Status.IMPROPER: f"{jc.Status.IMPROPER.advice} Give one with {prior}.",
        jc.Status.UNKNOWN_TAIL: f"the draws of {doubtful} have so heavy a tail that a mean or a deviation may not "
        f"exist. What is in doubt is left out, and a mean that stays is rough. Read the median and the interval, or "
        f"give a firmer prior with {prior}.",
        jc.Status.BAD_MIXING: "the chains disagree, diverge or hold too few effective draws, so no number is to be "
        f"trusted. Try --draws {10 * draws} --target-accept 0.95, or give a firmer prior with {prior}.",
    }
    messages = [
        _for((codes == status).any(axis=1), groups) + by_flags.get(status, status.advice)
        for status in map(jc.Status, np.unique(codes[codes != jc.Status.OK]).tolist())
    ]
    if all(np.isnan(each.mean).all() and np.isnan(each.lower).all() for each in estimates.values()):
        raise ValueError(" ".join(messages))
    for message in messages:
        console.warn(message)


def on_model(data: LifeData, model: Any) -> None:
    """Warn if the records contradict the model's shape, or its censoring."""
    shape = model.alpha
    if not data.has_records:
        if shape != 1:
            console.note(f"Each exposure is taken as a sum of times to the power {shape:g}.")
        return
    if model.nu == 1 and (favoured := checks.contradicted_shape(data, shape)):
        console.warn(
            f"the records contradict this model's Weibull shape of {shape:g} and favour about {favoured:.2g}; "
            "--model weibull without --shape estimates the shape"
        )
    if isinstance(model, jc.KoziolGreen) and (p_value := checks.dependent_censoring(data)) is not None:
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
        few, many = conflict.as_few.flat[worst], conflict.as_many.flat[worst]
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
