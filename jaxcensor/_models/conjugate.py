"""From a model's ``closed_form`` to its joint posterior. A user's model writes its closed form as a prior."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.data import Data
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.targets import Named, Parameters, Target
from jaxcensor._core.transforms import Power
from jaxcensor._models.axis import NumPyroPart
from jaxcensor._models.independent import Independent
from jaxcensor._models.joint import JointPosterior, measured_distribution
from jaxcensor._models.model import Model, checked_log_likelihood
from jaxcensor._models.numpyro_law.support import is_distribution, one_element
from jaxcensor._models.one_rate.custom_prior import Custom
from jaxcensor._models.one_rate.model import Exponential
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.parameters import by_name, domains_of
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.batching import as_type, batch_shape, float_type
from jaxcensor._numerics.pytree import subtree


def joint_posterior(model: Model, prior: Prior, data: Data) -> JointPosterior | None:
    """What ``model.closed_form`` gives, as a joint posterior. With no data it is the prior."""
    given: Any = prior
    if isinstance(prior, Independent):
        parts = {
            name: one_element(x.distribution) if isinstance(x, NumPyroPart) else x for name, x in prior.parts.items()
        }
        given = parts if len(parts) > 1 else parts[model.parameters[0]]
    elif data is None:
        return None
    found: Any = given if data is None else model.closed_form(given, data)
    if found is None or isinstance(found, JointPosterior):
        return found
    found = found if isinstance(found, Mapping) else {model.parameters[0]: found}
    laws = {name: Custom(x) if is_distribution(x) else x for name, x in by_name(model, found, "closed_form").items()}
    for name, domain in domains_of(model).items():
        if domain.lower < 0:
            raise ValueError(f"exact posteriors are of positive parameters, and {name} is not: use jaxcensor.mcmc")
        if not isinstance(laws[name], RatePrior):
            kinds = "a prior of one positive number, such as Gamma, or a NumPyro distribution"
            raise ValueError(f"the closed form of {name} must be {kinds}; got {type(laws[name]).__name__}")
        if shape := batch_shape(laws[name]):
            raise ValueError(f"closed_form must give one posterior for one dataset, got a batch of shape {shape}")
    resolved: dict[str, Any] = {name: law.for_model(Exponential()) for name, law in laws.items()}
    return ConjugatePosterior(model, prior, data, as_type(resolved, float_type((prior, data))))


class ConjugatePosterior(JointPosterior):
    """Independent parameters, each with a law of one positive number."""

    model: Model
    prior: Prior
    data: Data = subtree()
    parts: dict[str, RatePrior] = subtree()

    def is_proper(self) -> Array:
        return jnp.asarray(checks.all_of(part.check() & part.is_proper() for part in self.parts.values()))

    def log_evidence(self) -> Array:
        """By Bayes's rule at any one point: likelihood times prior over posterior."""
        point = {name: jnp.exp(self._law(name).peaks_and_widths()[0][0]) for name in self.parts}
        log_posterior = Independent(dict(self.parts)).log_joint(point)
        return checked_log_likelihood(self.model, point, self.data) + self.prior.log_joint(point) - log_posterior

    def mode(self) -> Parameters:
        return {name: self.distribution(self.model, Named(name)).mode() for name in self.parts}

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        return Independent(dict(self.parts)).draw(key, shape)

    def distribution(self, model: Model, target: Target) -> TargetDistribution:
        if isinstance(target, Named) and target.name in self.parts:
            return TargetDistribution.of(self._law(target.name), Power(1.0, 1.0))
        return measured_distribution(model, target, self._law(model.parameters[0]))

    def events(self) -> Array:
        """About how many failures would determine a rate as precisely as the best-known parameter is."""
        return jnp.stack([self._law(name).peaks_and_widths()[1].min() ** -2 for name in self.parts]).max()

    def _law(self, name: str) -> LogScaleDistribution:
        zero = jnp.zeros((), float_type((self.prior, self.data)))
        return self.parts[name].update(zero, zero)
