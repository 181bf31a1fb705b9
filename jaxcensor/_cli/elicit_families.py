"""``--family`` and ``--fix`` of ``jaxcensor elicit``: one family, or with an unknown shape one for each part."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

import jaxcensor as jc
from jaxcensor._analyses.elicitation.families import hyperparameters_of
from jaxcensor._cli import options, parameter_priors
from jaxcensor._core.names import canonical, match_name
from jaxcensor._core.targets import LifeQuantile, Named
from jaxcensor._formats import notation
from jaxcensor._formats.numpyro_families import NUMPYRO
from jaxcensor._models.restated import restated_domains


def parse(model: Any, text: str | None, settings: Sequence[str], beliefs: Sequence[Any]) -> tuple[Any, dict[str, Any]]:
    """The arguments ``family`` and ``fixed`` of ``jaxcensor.elicit``."""
    if not isinstance(model, jc.Parametric):
        family = _rate_family(model, text)
        return family, _fixed(family, settings)
    own: dict[str, list[str]] = {}
    held = {}
    for setting in settings:
        name, _, value = (word.strip() for word in setting.partition("="))
        if "(" in value or value.lower().endswith(".json"):
            if name in held:
                raise ValueError(f"--fix gives {name} twice")
            held[name] = parameter_priors.part(model, name, value)
            continue
        part, _, hyperparameter = name.rpartition(".")
        if not part:
            raise ValueError(
                "under this law --fix takes PART.NAME=VALUE, such as shape.sigma=0.3, or a whole prior, such as "
                f"'shape=gamma(8, 4)'; got {setting!r}. For a known Weibull shape use --shape"
            )
        own.setdefault(part, []).append(f"{hyperparameter}={value}")
    families = _default_parts(model, [*held, *own], beliefs) if text is None else _parts(text)
    if twice := set(held) & set(own):
        raise ValueError(f"--fix gives {twice.pop()} both whole and in part")
    own = {match_name("part of the family", part, families): given for part, given in own.items()}
    return families, held | {part: _fixed(families[part], given) for part, given in own.items()}


def _rate_family(model: Any, text: str | None) -> Any:
    if text is None:
        conjugates: dict[type, Any] = {
            jc.KoziolGreen: jc.priors.KoziolGreenConjugate,
            jc.CompetingRisks: jc.priors.GammaDirichlet,
        }
        return conjugates.get(type(model), jc.priors.Gamma)
    return options.parse("prior", text) if "(" in text else notation.family("prior", text)


def _parts(text: str) -> dict[str, Any]:
    """The families in ``shape=gamma; b10=log-normal``."""
    pairs = [[word.strip() for word in each.partition("=")[::2]] for each in text.split(";") if each.strip()]
    is_well_formed = all(name.replace(".", "").isidentifier() and family for name, family in pairs)
    if not is_well_formed or len(dict(pairs)) < len(pairs):
        raise ValueError(
            "under this law --family names one family for each part, as in 'shape=log-normal; b10=log-normal'; "
            f"got {text!r}"
        )
    return {name: _part_family(family) for name, family in pairs}


def _part_family(text: str) -> Any:
    """The family of that name in ``jaxcensor.priors``, or else in NumPyro."""
    if "(" in text:
        return notation.parse_distribution(text)
    ours = notation.families("prior")
    theirs = [name for name in NUMPYRO if canonical(name) not in map(canonical, ours)]
    if (name := match_name("family", text, [*ours, *theirs])) in ours:
        return ours[name]
    import numpyro.distributions as dist

    return getattr(dist, name)


def _default_parts(model: Any, fixed: Iterable[str], beliefs: Sequence[Any]) -> dict[str, Any]:
    """Normal or log-normal families for two quantities: any that ``--fix`` names, then those with most beliefs."""
    votes = Counter(_name_of(belief.target) for belief in beliefs) + Counter(dict.fromkeys(fixed, 1 + len(beliefs)))
    names = [*model.parameters, *votes]
    pairs = [[first, second] for first in names for second in names if restated_domains(model, (first, second))]
    keys = max([model.parameters, *pairs], key=lambda keys: sum(votes[name] for name in keys))
    return {name: _part_family("normal" if parameter_priors.is_signed(model, name) else "log-normal") for name in keys}


def _name_of(target: Any) -> str:
    if isinstance(target, LifeQuantile):
        return f"b{np.format_float_positional(100 * float(target.p), 10, trim='-')}"
    return target.name if isinstance(target, Named) else ""


def _fixed(family: Any, settings: Sequence[str]) -> dict[str, Any]:
    if dataclasses.is_dataclass(family):
        names = [field.name for field in dataclasses.fields(family)]
    else:
        names = hyperparameters_of(family if isinstance(family, type) else type(family))
    fixed = {}
    for setting in settings:
        name, _, text = setting.partition("=")
        name = match_name("hyperparameter", name, names)
        if name in fixed:
            raise ValueError(f"--fix gives {name} twice")
        try:
            numbers = [float(part) for part in text.strip().strip("[]").split(",")]
        except ValueError:
            raise ValueError(f"--fix takes NAME=VALUE with a number, such as shape=2; got {setting!r}") from None
        fixed[name] = numbers if len(numbers) > 1 else numbers[0]
    return fixed
