"""``--prior`` for a model with an unknown shape: a prior for each parameter."""

import dataclasses
from typing import Any

from jaxcensor._cli import console, options
from jaxcensor._core import checks
from jaxcensor._core.names import canonical
from jaxcensor._formats import notation
from jaxcensor._models.parameters import domains_of


@dataclasses.dataclass
class Normal:
    """The text of the one prior that allows negative values."""

    mean: float
    std: float


def example(model: Any) -> str:
    """The flag, with a family that suits each parameter."""
    family = lambda name: "normal(MEAN, STD)" if _is_signed(model, name) else "log-normal(MU, SIGMA)"
    return f"--prior '{'; '.join(f'{name}={family(name)}' for name in model.parameters)}'"


def parse(model: Any, text: str) -> dict[str, Any] | None:
    """The priors in ``shape=gamma(4, 2); scale=log-normal(10, 1)``, or None for the model's default."""
    if canonical(text) == "jeffreys":
        return None
    parts = {name.strip(): prior.strip() for name, _, prior in (part.partition("=") for part in text.split(";"))}
    if set(parts) != set(model.parameters):
        raise ValueError(f"with an unknown shape each parameter needs a prior, as in {example(model)}")
    return {name: _prior(model, name, prior) for name, prior in parts.items()}


def _prior(model: Any, name: str, text: str) -> Any:
    if canonical(text.partition("(")[0]) != "normal":
        prior = options.prior(text)
        if _is_signed(model, name):
            console.warn(f"the prior of {name} rules out negative values; {name}=normal(MEAN, STD) allows them")
        return prior
    import numpyro.distributions as dist

    normal = notation.parse_as(Normal, text)
    if not all(isinstance(value, int | float) for value in (normal.mean, normal.std)):
        raise ValueError(f"normal(mean, std) takes two numbers, got {text[:200]!r}")
    checks.positive("std", normal.std)
    return dist.Normal(float(normal.mean), float(normal.std))


def _is_signed(model: Any, name: str) -> bool:
    return bool(domains_of(model)[name].lower < 0)
