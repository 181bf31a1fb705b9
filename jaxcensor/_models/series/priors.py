"""The prior of a series: one for each cause, independently."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.targets import Parameters
from jaxcensor._models.exact_posterior import ExactPosterior
from jaxcensor._models.general_priors import FunctionPrior, has_atoms, resolve_prior
from jaxcensor._models.independent import Independent
from jaxcensor._models.model import Model
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.parameters import by_name
from jaxcensor._models.prior import Prior
from jaxcensor._models.series.model import Series, SeriesData
from jaxcensor._models.series.names import each_cause, is_joined, joined, of_cause
from jaxcensor._numerics.batching import trace_one
from jaxcensor._numerics.pytree import subtree


class ByCause(Prior):
    """``causes[j]`` is a prior as it is under law ``j`` of the model."""

    model: Series
    causes: tuple[Prior, ...] = subtree()

    def for_model(self, model: Model) -> Prior:
        if not isinstance(model, Series):
            raise ValueError("this prior has a part for each cause, and suits a Series only")
        return resolve_prior(model, self.causes)

    def check(self) -> Valid:
        return checks.all_of(each_cause(lambda part: part.check(), self.causes))

    def is_proper(self) -> Valid:
        return np.True_ & checks.all_of(part.is_proper() for part in self.causes)

    def log_joint(self, params: Parameters) -> Array:
        return jnp.stack([part.log_joint(of_cause(params, j)) for j, part in enumerate(self.causes)]).sum()

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        keys = jax.random.split(key, len(self.causes))
        return joined(part.draw(own, shape) for part, own in zip(self.causes, keys, strict=True))

    def _each(self, data: SeriesData) -> list[tuple[Prior, Any, Any]]:
        return list(zip(self.causes, self.model.laws, data.causes, strict=True))

    def at_point(self, model: Model, data: SeriesData, x: Array) -> tuple[Parameters, Array]:
        points = jnp.split(x, np.cumsum([len(law.parameters) for law in self.model.laws])[:-1])
        found = [part.at_point(law, own, z) for (part, law, own), z in zip(self._each(data), points, strict=True)]
        return joined(params for params, _ in found), jnp.stack([log for _, log in found]).sum()

    def starting_points(self, model: Model, data: SeriesData) -> Array:
        starts = [part.starting_points(law, own) for part, law, own in self._each(data)]
        picks = np.indices([len(rows) for rows in starts]).reshape(len(starts), -1)
        return jnp.concatenate([rows[pick] for rows, pick in zip(starts, picks, strict=True)], -1)

    def gives_proper_posterior(self, data: SeriesData) -> Valid:
        return checks.all_of(
            ExactPosterior(law, part, own).is_proper()
            if isinstance(part, RatePrior)
            else part.gives_proper_posterior(own)
            for part, law, own in self._each(data)
        )


@has_atoms.register
def _has_atoms(prior: ByCause) -> bool:
    return any(map(has_atoms, prior.causes))


@resolve_prior.register
def _resolve(model: Series, prior: object) -> Prior:
    count = len(model.laws)
    if isinstance(prior, ByCause):
        prior = prior.causes
    elif isinstance(prior, Independent) and is_joined(prior.parts, count):
        prior = {name: getattr(part, "distribution", part) for name, part in prior.parts.items()}
    if isinstance(prior, Mapping) and is_joined(prior, count) and not _is_of_each_law(model, prior):
        prior = [of_cause(prior, j) for j in range(count)]
    if not isinstance(prior, list | tuple):
        if (whole := of_all_parameters(model, prior)) is not None:
            return whole
        prior = [prior] * count
    if len(prior) != count:
        raise ValueError(f"a list of priors must have one for each of the {count} causes, got {len(prior)}")
    return ByCause(model, each_cause(resolve_prior, model.laws, prior))


def _is_of_each_law(model: Series, parts: Mapping[str, Any]) -> bool:
    return all(set(parts) == set(law.parameters) for law in model.laws)


def of_all_parameters(model: Series, prior: Any) -> Prior | None:
    """A user's log-density, if it reads the parameters of the series and not those of one law."""
    if callable(prior) and not hasattr(prior, "log_prob") and not isinstance(prior, type):
        prior = FunctionPrior(prior)
    is_users = isinstance(prior, Prior) and not type(prior).__module__.startswith("jaxcensor.")
    if not (isinstance(prior, FunctionPrior) or is_users) or isinstance(prior, RatePrior):
        return None
    try:
        trace_one(_read_all, model, prior)
    except (KeyError, ValueError):
        return None
    return prior


def _read_all(model: Series, prior: Prior) -> Any:
    if type(prior).log_joint is Prior.log_joint:
        return by_name(model, prior.draw(jax.random.key(0), ()))
    return prior.log_joint(dict.fromkeys(model.parameters, jnp.ones(())))
