"""The priors that suit any model, and ``resolve_prior``, which makes a ``Prior`` of whatever a user may give."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data
from jaxcensor._core.targets import Parameters
from jaxcensor._models.model import Model
from jaxcensor._models.numpyro_law.density import check_distribution, in_each_component, is_proper, log_density
from jaxcensor._models.numpyro_law.support import (
    is_distribution,
    leaf_ranks,
    one_element,
    support_of,
    with_expansions_applied,
)
from jaxcensor._models.one_rate.mixture_priors import Discrete, Mixture
from jaxcensor._models.one_rate.model import Exponential
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.parameters import Domain, by_name, domains_of, squeeze, unconstrain, with_components
from jaxcensor._models.prior import JointPrior, Prior
from jaxcensor._models.rate_model import RateModel, require_family, require_statistics
from jaxcensor._numerics.pytree import Pytree, static


def resolve_prior(model: Model, prior: object) -> Any:
    """The prior as it is under this model, or a ``ValueError``. None is the model's default."""
    if prior is None:
        prior = model.default_prior()
    elif isinstance(prior, Mapping):
        parts = by_name(model, prior, "prior")
        prior = Independent({name: _part(name, domain, parts[name]) for name, domain in domains_of(model).items()})
    elif callable(prior) and not hasattr(prior, "log_prob") and not isinstance(prior, type):
        prior = _Function(prior)
    elif not isinstance(model, RateModel) and len(model.parameters) == 1 and _is_of_one_number(prior):
        return resolve_prior(model, {model.parameters[0]: prior})
    if not isinstance(prior, Prior) or (_is_of_one_number(prior) and not isinstance(model, RateModel)):
        if isinstance(model, RateModel):
            kinds = "jaxcensor.priors (wrap a NumPyro one in Custom), or be an instance of your own RatePrior"
            raise ValueError(f"prior must come from {kinds}; got {prior!r}")
        raise ValueError(
            f"prior must be a dictionary with a distribution for each of {', '.join(model.parameters)}, a function "
            f"that gives their log-density, Jeffreys(), or None for a default; got {type(prior).__name__}"
        )
    resolved = prior.for_model(model)
    if isinstance(resolved, RatePrior | JointPrior):
        require_family(require_statistics(model), resolved)
    return resolved


def is_prior_dictionary(value: object) -> bool:
    """Whether this is a dictionary of priors, and not of numbers."""
    return isinstance(value, Mapping) and any(isinstance(x, Prior) or hasattr(x, "log_prob") for x in value.values())


def _is_of_one_number(prior: object) -> bool:
    return isinstance(prior, RatePrior) or (not isinstance(prior, Prior) and is_distribution(prior))


class _Function(Prior):
    function: Callable[[Parameters], Array] = static()

    def log_joint(self, params: Parameters) -> Array:
        return self.function(params)


class NumPyroPart(Pytree):
    """A NumPyro distribution of one parameter, with the methods of a ``RatePrior`` that ``Independent`` uses."""

    distribution: Any

    def _event_ranks(self) -> list[int]:
        return leaf_ranks(self.distribution)

    def log_prob(self, value: Array) -> Array:
        return log_density(self.distribution, value)

    def check(self) -> Valid:
        return check_distribution(self.distribution)

    def is_proper(self) -> Valid:
        return np.bool_(is_proper(self.distribution))

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        return {"value": one_element(self.distribution).sample(key, shape)}


class Independent(Prior):
    """A prior for each parameter. Samplers move only within their supports."""

    parts: dict[str, RatePrior | NumPyroPart]

    def check(self) -> Valid:
        return checks.all_of(part.check() for part in self.parts.values())

    def is_proper(self) -> Valid:
        return checks.all_of(part.is_proper() for part in self.parts.values())

    def log_joint(self, params: Parameters) -> Array:
        return jnp.stack([part.log_prob(params[name]) for name, part in self.parts.items()]).sum()

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        pairs = zip(sorted(self.parts), jax.random.split(key, len(self.parts)), strict=True)
        return {name: jax.tree.leaves(self.parts[name].draw(own, shape))[0] for name, own in pairs}

    def at_point(self, model: Model, data: Data, x: Array) -> tuple[Parameters, Array]:
        point, log_squeeze = squeeze(x, *self._ends(model, x.dtype))
        params, log_density = super().at_point(model, data, point)
        return params, log_density + log_squeeze.sum()

    def starting_points(self, model: Model, data: Data) -> Array:
        def components(name: str, domain: Domain) -> Array:
            part = self.parts[name]
            values = (
                in_each_component(part.distribution) if isinstance(part, NumPyroPart) else jnp.exp(part.log_peaks())
            )
            return domain.unconstrain(jnp.ravel(values).astype(guess.dtype))

        guess = model.first_guess(data, self)
        peaks = itertools.starmap(components, domains_of(model).items())
        choices = map(with_components, guess, peaks, *self._ends(model, guess.dtype))
        return jnp.stack(jnp.meshgrid(*choices), -1).reshape(-1, len(guess))

    def _ends(self, model: Model, dtype: DTypeLike) -> Array:
        """The supports, on the model's unconstrained scale."""

        def support(part: RatePrior | NumPyroPart) -> Array:
            if isinstance(part, NumPyroPart):
                return jnp.asarray(support_of(part.distribution), dtype)
            return jnp.exp(jnp.asarray(part.log_bounds(), dtype))

        return unconstrain(model, {name: support(part) for name, part in self.parts.items()})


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


def refuse_atoms(prior: object) -> None:
    """A chain moves through densities only."""
    if isinstance(prior, Discrete):
        raise ValueError(
            "a Discrete prior has no density to sample from; jaxcensor.posterior gives its exact posterior"
        )
    if isinstance(prior, Mixture | Independent):
        for part in prior.components if isinstance(prior, Mixture) else prior.parts.values():
            refuse_atoms(part)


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
