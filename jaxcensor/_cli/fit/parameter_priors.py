"""``--prior`` for a model with an unknown shape: a prior for each parameter."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jaxcensor as jc
from jaxcensor._cli import console, options
from jaxcensor._core import checks
from jaxcensor._core.names import canonical
from jaxcensor._formats import notation
from jaxcensor._models.model import Model
from jaxcensor._models.parameters import POSITIVE, domains_of
from jaxcensor._models.restated import restated_domains


@dataclasses.dataclass
class Normal:
    """The text of the one prior that allows negative values."""

    mean: float
    std: float


@dataclasses.dataclass
class Uniform:
    """The text of a prior with bounds."""

    lower: float
    upper: float


def example(model: Any) -> str:
    """The flag, with a family that suits each parameter."""
    family = lambda name: "normal(MEAN, STD)" if _is_signed(model, name) else "log-normal(MU, SIGMA)"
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
    parts = {
        name.strip(): prior.strip()
        for name, _, prior in (part.partition("=") for part in text.split(";") if part.strip())
    }
    if set(parts) != set(model.parameters) and restated_domains(model, list(parts)) is None:
        raise ValueError(
            f"with an unknown shape each parameter needs a prior, as in {example(model)}; a B-life such as b10, or "
            "mean_life, may stand for the one that is not the shape"
        )
    return {name: _prior(model, name, prior) for name, prior in parts.items()}


def _prior(model: Any, name: str, text: str) -> Any:
    family = canonical(text.partition("(")[0])
    if family not in ("normal", "uniform"):
        prior = options.prior(text)
        if _is_signed(model, name):
            console.warn(f"the prior of {name} rules out negative values; {name}=normal(MEAN, STD) allows them")
        return prior
    import numpyro.distributions as dist

    values = dataclasses.asdict(notation.parse_as(Normal if family == "normal" else Uniform, text))
    if not all(isinstance(value, int | float) for value in values.values()):
        raise ValueError(f"{family}({', '.join(values)}) takes two numbers, got {text[:200]!r}")
    first, second = map(float, values.values())
    if family == "normal":
        checks.positive("std", second)
        return dist.Normal(first, second)
    checks.positive("upper - lower", second - first)
    return dist.Uniform(first, second)


def _is_signed(model: Any, name: str) -> bool:
    return bool(domains_of(model).get(name, POSITIVE).lower < 0)
