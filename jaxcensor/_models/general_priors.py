"""The priors that suit any model, and ``resolve_prior``, which makes a ``Prior`` of whatever a user may give."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.targets import Parameters
from jaxcensor._models.axis import NumPyroPart
from jaxcensor._models.independent import Independent
from jaxcensor._models.model import Model
from jaxcensor._models.numpyro_law.density import check_distribution
from jaxcensor._models.numpyro_law.support import is_distribution, support_of, with_expansions_applied
from jaxcensor._models.one_rate.mixture_priors import Discrete, Mixture
from jaxcensor._models.one_rate.model import Exponential
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.parameters import Domain, domains_of
from jaxcensor._models.parametric.scale_family import ScaleFamily
from jaxcensor._models.prior import JointPrior, Prior
from jaxcensor._models.rate_model import RateModel, require_family, require_statistics
from jaxcensor._models.restated import Restated, restated_domains
from jaxcensor._numerics.pytree import static


@functools.singledispatch
def resolve_prior(model: Model, prior: object) -> Any:
    """The prior as it is under this model, or a ``ValueError``. None is the model's default."""
    if prior is None:
        prior = model.default_prior()
    elif isinstance(prior, Mapping):
        prior = _from_dictionary(model, prior)
    elif callable(prior) and not hasattr(prior, "log_prob") and not isinstance(prior, type):
        prior = FunctionPrior(prior)
    elif not isinstance(model, RateModel) and len(model.parameters) == 1 and _is_of_one_number(prior):
        return resolve_prior(model, {model.parameters[0]: prior})
    if not isinstance(prior, Prior) or (_is_of_one_number(prior) and not isinstance(model, RateModel)):
        if isinstance(model, RateModel):
            kinds = "jaxcensor.priors (wrap a NumPyro one in Custom), or be an instance of your own RatePrior"
            raise ValueError(f"prior must come from {kinds}; got {prior!r}")
        raise ValueError(
            f"prior must be a dictionary with a distribution for each of {', '.join(model.parameters)}, a function "
            f"that gives their log-density, RightHaar(), Jeffreys(), or None for a default; got {type(prior).__name__}"
        )
    resolved = prior.for_model(model)
    if isinstance(resolved, RatePrior | JointPrior):
        require_family(require_statistics(model), resolved)
    return resolved


def _from_dictionary(model: Model, parts: Mapping[str, Any]) -> Independent:
    if set(parts) == set(model.parameters):
        return Independent({name: _part(name, domain, parts[name]) for name, domain in domains_of(model).items()})
    if (domains := restated_domains(model, list(map(str, parts)))) is None:
        others = "; or the shape, and one of scale, rate, mean_life or a B-life such as b10"
        raise ValueError(
            f"prior must be a dictionary with the keys {', '.join(model.parameters)}"
            f"{others * isinstance(model, ScaleFamily)}; got {', '.join(map(str, parts))}"
        )
    return Restated({name: _part(name, domain, parts[name]) for name, domain in domains.items()}, model, *domains)


def is_prior_dictionary(value: object) -> bool:
    """Whether this is a dictionary of priors, and not of numbers."""
    return isinstance(value, Mapping) and any(isinstance(x, Prior) or hasattr(x, "log_prob") for x in value.values())


def _is_of_one_number(prior: object) -> bool:
    return isinstance(prior, RatePrior) or (not isinstance(prior, Prior) and is_distribution(prior))


class FunctionPrior(Prior):
    """A prior that was given as its log-density."""

    function: Callable[[Parameters], Array] = static()

    def log_joint(self, params: Parameters) -> Array:
        return self.function(params)


class FixedParameters(Prior):
    """All the mass on one value of the parameters: a fixed truth."""

    values: Parameters
    domains: tuple[tuple[str, Domain], ...] = static()

    def _event_ranks(self) -> list[int]:
        return [int(domain.size is not None) for _, domain in sorted(self.domains)]

    def check(self) -> Valid:
        return checks.all_of(each.check(f"the true {name}", self.values[name], True) for name, each in self.domains)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        return {name: jnp.broadcast_to(value, shape + value.shape) for name, value in self.values.items()}


@functools.singledispatch
def has_atoms(prior: object) -> bool:
    """Whether any part of a prior is discrete."""
    if isinstance(prior, Mixture | Independent):
        return any(map(has_atoms, prior.components if isinstance(prior, Mixture) else prior.parts.values()))
    return isinstance(prior, Discrete)


def refuse_atoms(prior: object) -> None:
    """Refuse a discrete prior, because samplers and quadratures need a density."""
    if has_atoms(prior):
        raise ValueError(
            "a Discrete prior has no density to sample from or to integrate; jaxcensor.posterior gives its exact "
            "posterior under the one-rate models"
        )


def _part(name: str, domain: Domain, part: Any) -> Any:
    if domain.size is not None:
        raise ValueError(f"{name} has a value for each cause: give a prior for them all, such as GammaDirichlet")
    if isinstance(part, RatePrior):
        return part.for_model(Exponential())
    if not is_distribution(part):
        kinds = "a continuous NumPyro distribution of one number, or a one-rate prior such as Gamma"
        raise ValueError(f"the prior of {name} must be {kinds}; got {type(part).__name__}")
    check_distribution(part := with_expansions_applied(part), f"the prior of {name}")
    low, high = support_of(part)
    wording = f"partly between {domain.lower:g} and {domain.upper:g}"
    checks.require(
        f"the {type(part).__name__} prior of {name}", low, lambda x: (x < domain.upper) & (high > domain.lower), wording
    )
    return NumPyroPart(part)
