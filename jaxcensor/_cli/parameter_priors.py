"""``--prior`` for a model with an unknown shape: a prior for each parameter."""

from collections.abc import Mapping
from typing import Any

import jaxcensor as jc
from jaxcensor._cli import console, options
from jaxcensor._core.names import canonical
from jaxcensor._formats import notation
from jaxcensor._models.model import Model
from jaxcensor._models.parameters import POSITIVE, domains_of
from jaxcensor._models.restated import restated_domains


def example(model: Any) -> str:
    """An example of ``--prior``, with a family that suits each parameter."""
    family = lambda name: "normal(MEAN, STD)" if is_signed(model, name) else "log-normal(MU, SIGMA)"
    return f"--prior '{'; '.join(f'{name}={family(name)}' for name in model.parameters)}'"


def parse(model: Any, text: str) -> Any:
    """The priors in ``shape=gamma(4, 2); b10=log-normal(10, 1)``, one prior for both, or None for the default."""
    if canonical(text) in ("jeffreys", "default"):
        if type(model).default_prior is Model.default_prior:
            raise ValueError(f"this law has no default prior: give one, as in {example(model)}")
        return None
    if "=" not in text.partition("(")[0] or text.lower().endswith(".json"):
        prior = options.prior(text)
        if isinstance(prior, Mapping | jc.priors.RightHaar | jc.priors.Jeffreys):
            return prior
    parts = notation.parts_of(text)
    if set(parts) != set(model.parameters) and restated_domains(model, list(parts)) is None:
        raise ValueError(
            f"with an unknown shape each parameter needs a prior, as in {example(model)}; a B-life such as b10, or "
            "mean_life, may stand for the one that is not the shape"
        )
    return {name: part(model, name, prior) for name, prior in parts.items()}


def part(model: Any, name: str, text: str) -> Any:
    """The prior of one parameter: one of ours, a NumPyro family such as ``normal(0, 1)``, or a saved one."""
    prior = options.prior(text) if text.lower().endswith(".json") else notation.parse_distribution(text)
    if is_signed(model, name) and isinstance(prior, jc.priors.Prior):
        console.warn(f"the prior of {name} rules out negative values; {name}=normal(MEAN, STD) allows them")
    return prior


def is_signed(model: Any, name: str) -> bool:
    """Whether the parameter may be negative."""
    return bool(domains_of(model).get(name, POSITIVE).lower < 0)
