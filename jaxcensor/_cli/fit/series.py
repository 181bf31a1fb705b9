"""``--law``: competing causes, each with its own law. A target has a row for each cause alone, and for the system."""

import argparse
import dataclasses
import re
from collections.abc import Callable
from typing import Any

import jaxcensor as jc
from jaxcensor._cli import options
from jaxcensor._cli.fit.results import Fit, Part
from jaxcensor._core.names import LAWS, canonical
from jaxcensor._core.targets import Named
from jaxcensor._formats import notation
from jaxcensor._models.model import acting_alone, target_of
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.series.names import is_joined, of_cause
from jaxcensor._models.series.targets import MOMENTS, is_incidence, is_of_system
from jaxcensor._reader.data import LifeData
from jaxcensor._reader.suitability import check_suits

_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^()]*\))")


def model_of(arguments: argparse.Namespace, data: LifeData) -> "jc.Series":
    """One law for all the causes, or one for each in their order."""
    names = [name.strip() for name in _COMMA_OUTSIDE_BRACKETS.split(arguments.law)]
    if len(names) not in (1, len(data.causes)):
        raise ValueError(f"--law takes one law, or one for each of the {len(data.causes)} causes; got {len(names)}")
    return jc.Series(tuple(map(_law, names)) * (len(data.causes) // len(names)))


def _law(text: str) -> Any:
    if canonical(text) in LAWS:
        return getattr(jc.parametric, canonical(text))
    known = canonical(text.partition("(")[0]) in ("exponential", "rayleigh", "weibull", "generalizedgamma")
    if not (known and isinstance(law := notation.parse("model", text), OneRate)):
        choices = ", ".join([*LAWS, "exponential", "rayleigh", "'weibull(SHAPE)'", "'generalized-gamma(ALPHA, NU)'"])
        raise ValueError(f"--law takes {choices}; got {text!r}")
    return law


def priors_of(model: "jc.Series", text: str) -> list[Any]:
    """Each cause's prior. The text is one for all, or has numbered parts (``shape_0=...``) and defaults the rest."""
    parts = notation.parts_of(text) if "=" in text.partition("(")[0] else {}
    if not is_joined(parts, len(model.laws)):
        known = {name for law in model.laws for name in law.named_targets}
        if wrong := [name for name in parts if name not in known and name.rpartition("_")[0] in known]:
            raise ValueError(
                f"--prior names {wrong[0]}: give each part the number of its cause, from 0 to {len(model.laws) - 1}, "
                "or give none a number"
            )
        return [options.prior_under(law, text) for law in model.laws]

    def own(j: int, law: Any) -> Any:
        named = of_cause(parts, j)
        if isinstance(law, OneRate):
            if set(named) - {"rate"}:
                raise ValueError(f"the law of cause {j} has only a rate: give its prior as rate_{j}=PRIOR")
            return options.prior(named.get("rate", "jeffreys"))
        return options.prior_under(law, "; ".join(f"{name}={prior}" for name, prior in named.items()) or "default")

    return [own(j, law) for j, law in enumerate(model.laws)]


def fitted(method: Callable[[LifeData, Any, Any], Fit], data: LifeData, model: "jc.Series", priors: list[Any]) -> Fit:
    """The system, and each cause alone. Causes with one law share its compilation."""
    check_suits(data, model)  # Before a single cause's check, whose advice would not suit --law.
    own = lambda j: dataclasses.replace(data, event=data.cause == j, cause=None, causes=())
    alone = tuple(method(own(j), law, prior) for j, (law, prior) in enumerate(zip(model.laws, priors, strict=True)))
    return dataclasses.replace(method(data, model, priors), alone=alone)


def parts_of(fit: Fit, name: str, target: Any) -> list[Part]:
    """The causes whose laws have this target, and then the system if it has it."""
    resolved = target_of(fit.model, target)
    if own := acting_alone(fit.model, resolved):
        return [Part(name, fit.alone[own.j], own.target, own.j)]
    causes = [Part(name, one, target, j) for j, one in enumerate(fit.alone) if _has(one.model, target)]
    if is_incidence(resolved) or not causes:
        return [Part(name, fit, target)]
    is_parameter = isinstance(resolved, Named) and resolved.name not in MOMENTS
    return causes + [Part(name, fit, target)] * (is_of_system(fit.model, resolved) and not is_parameter)


def _has(law: Any, target: Any) -> bool:
    try:
        law.check_target(target_of(law, target))
    except ValueError:
        return False
    return True
