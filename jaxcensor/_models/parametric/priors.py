"""Priors of ``Parametric`` models. Each also says on what unconstrained scale its posterior is sampled."""

import abc
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.status import Status, flag
from jaxcensor._models.jeffreys import Jeffreys
from jaxcensor._models.numpyro_law.batch import is_distribution, leaf_ranks, with_expansions_applied
from jaxcensor._models.numpyro_law.density import check_distribution, in_each_component, log_density
from jaxcensor._models.numpyro_law.support import support_of
from jaxcensor._models.one_rate.mixture_priors import Discrete, Mixture
from jaxcensor._models.one_rate.model import Exponential
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.parametric.model import Parametric, named
from jaxcensor._models.parametric.records import Records
from jaxcensor._models.parametric.squeeze import squeeze, with_components
from jaxcensor._models.prior import Parameters
from jaxcensor._numerics.pytree import Pytree, static


class RecordPrior(Pytree, abc.ABC):
    """A prior for one dataset of a ``Parametric`` model."""

    @abc.abstractmethod
    def _place(self, model: Parametric, records: Records, x: Array) -> tuple[Parameters, Array]:
        """The parameters at a point of the sampler's space, and the prior's log-density of that point."""

    def _starts(self, model: Parametric, records: Records) -> Array:
        return model._first_guess(records)[None]

    def _status(self, records: Records) -> Array:
        return flag(False, Status.IMPROPER)

    def _check(self) -> Any:
        return True


class _Function(RecordPrior):
    log_density: Callable[[Parameters], Array] = static()

    def _place(self, model: Parametric, records: Records, x: Array) -> tuple[Parameters, Array]:
        params, log_slope = model._constrain(x)
        return params, self.log_density(params) + log_slope


class _Derived(RecordPrior):
    jeffreys: Jeffreys

    def _place(self, model: Parametric, records: Records, x: Array) -> tuple[Parameters, Array]:
        params, log_slope = model._constrain(x)
        return params, self.jeffreys.log_density(model, params) + log_slope

    def _check(self) -> Any:
        return self.jeffreys._check()


class _NumPyro(Pytree):
    """A NumPyro distribution, with the methods that a one-rate prior has."""

    distribution: Any

    def _event_ranks(self) -> list[int]:
        return leaf_ranks(self.distribution)

    def log_prob(self, value: Array) -> Array:
        return log_density(self.distribution, value)

    def _check(self) -> Any:
        return check_distribution(self.distribution)


class _Independent(RecordPrior):
    parts: dict[str, Any]

    def _ends(self, model: Parametric, dtype: Any) -> Array:
        """The supports, on the model's unconstrained scale."""

        def support(part: Any) -> Array:
            if isinstance(part, _NumPyro):
                return jnp.asarray(support_of(part.distribution), dtype)
            return jnp.exp(jnp.asarray(part._bounds(), dtype))

        return jnp.stack([d.unconstrain(support(self.parts[name])) for name, d in model._domains.items()], -1)

    def _starts(self, model: Parametric, records: Records) -> Array:
        guess = model._first_guess(records)

        def components(name: str) -> Array:
            part = self.parts[name]
            values = in_each_component(part.distribution) if isinstance(part, _NumPyro) else jnp.exp(part._location())
            return model._domains[name].unconstrain(jnp.ravel(values).astype(guess.dtype))

        choices = map(with_components, guess, map(components, model._domains), *self._ends(model, guess.dtype))
        return jnp.stack(jnp.meshgrid(*choices), -1).reshape(-1, len(guess))

    def _place(self, model: Parametric, records: Records, x: Array) -> tuple[Parameters, Array]:
        point, log_squeeze = squeeze(x, *self._ends(model, x.dtype))
        params, log_slope = model._constrain(point)
        return params, log_slope + log_squeeze.sum() + sum(p.log_prob(params[name]) for name, p in self.parts.items())

    def _check(self) -> Any:
        ok = True
        for part in self.parts.values():
            ok = ok & part._check()
        return ok


def refuse_atoms(prior: Any) -> None:
    """A chain moves through densities only."""
    if isinstance(prior, Discrete):
        raise ValueError(
            "a Discrete prior has no density to sample from; jaxcensor.posterior gives its exact posterior"
        )
    if isinstance(prior, Mixture):
        for part in prior.components:
            refuse_atoms(part)


def as_record_prior(model: Parametric, prior: Any) -> RecordPrior:
    """Whatever a user may give as the prior of a ``Parametric`` model."""
    if prior is None:
        return model._default_prior()
    if isinstance(prior, Jeffreys):
        return _Derived(prior)
    if isinstance(prior, Mapping):
        return _Independent({name: _part(model, name, part) for name, part in named(model, prior, "prior").items()})
    if callable(prior) and not hasattr(prior, "log_prob"):
        return _Function(prior)
    raise ValueError(
        f"prior must be a dictionary with a distribution for each of {', '.join(model.parameters)}, a function that "
        f"gives their log-density, Jeffreys(), or None for a default; got {type(prior).__name__}"
    )


def _part(model: Parametric, name: str, part: Any) -> Any:
    refuse_atoms(part)
    if isinstance(part, RatePrior):
        return Exponential()._resolve(part)
    if not is_distribution(part):
        kinds = "a continuous NumPyro distribution of one number, or a one-rate prior such as Gamma"
        raise ValueError(f"the prior of {name} must be {kinds}; got {type(part).__name__}")
    check_distribution(part := with_expansions_applied(part), f"the prior of {name}")
    (low, high), domain = support_of(part), model._domains[name]
    wording = f"partly between {domain.lower:g} and {domain.upper:g}"
    checks.require(
        f"the {type(part).__name__} prior of {name}", low, lambda x: (x < domain.upper) & (high > domain.lower), wording
    )
    return _NumPyro(part)
