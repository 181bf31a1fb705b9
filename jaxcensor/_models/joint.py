"""The posterior of all of a model's parameters, for one element of a batch."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.measured import MeasuredTransform
from jaxcensor._core.status import Status, flag
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.targets import Lifetime, Parameters, Target
from jaxcensor._models.model import Model
from jaxcensor._models.parameters import vector_size
from jaxcensor._numerics.pytree import Pytree


class JointPosterior(Pytree, abc.ABC):
    """The posterior of all parameters, for one element of a batch."""

    @abc.abstractmethod
    def is_proper(self) -> Array:
        """Whether it has a finite integral."""

    @abc.abstractmethod
    def log_evidence(self) -> Array:
        """The log of the integral of the likelihood times the prior, if the prior is proper."""

    def evidence_and_status(self, is_prior_proper: Valid) -> tuple[Array, Array]:
        """``log_evidence``, and the status that computing it reveals, such as a failure to converge."""
        value = self.log_evidence()
        return value, flag(is_prior_proper & ~jnp.isfinite(value), Status.NOT_CONVERGED)

    @abc.abstractmethod
    def mode(self) -> Parameters:
        """The mode of the density of the model's parameters."""

    @abc.abstractmethod
    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        """Exact draws."""

    @abc.abstractmethod
    def distribution(self, model: Any, target: Target) -> TargetDistribution:
        """The posterior of a target."""


def measured_distribution(model: Model, target: Target, law: LogScaleDistribution) -> TargetDistribution:
    """The posterior of a target that has no closed form, given the law of the log of the model's one parameter."""
    if vector_size(model) > 1 or isinstance(target, Lifetime):
        raise ValueError(f"this posterior has no exact marginal of {target!r}; jaxcensor.mcmc gives one from draws")
    return TargetDistribution.of(law, MeasuredTransform.of(Partial(_value_at, model, target), law))


def _value_at(model: Model, target: Target, parameter: Array) -> Array:
    return checks.returned("a target", model.evaluate(target, {model.parameters[0]: parameter}))
