"""A model, a prior and data as the analyses use them: by their closed form, or else by quadrature."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data
from jaxcensor._core.marginal_source import MarginalSource
from jaxcensor._core.status import Status, flag, worst
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.targets import Function, Lifetime, Named, Parameters, Target, is_own_target
from jaxcensor._models.conjugate import joint_posterior
from jaxcensor._models.general_priors import has_atoms, refuse_atoms, resolve_prior
from jaxcensor._models.joint import JointPosterior
from jaxcensor._models.model import Model, check_model
from jaxcensor._models.parameters import domains_of, vector_size
from jaxcensor._models.prior import Prior
from jaxcensor._models.quadrature.joint import (
    FIXED_RULES,
    QuadraturePosterior,
    rules_for,
    rules_for_many,
    suits_quadrature,
)
from jaxcensor._models.quadrature.shared_nodes import MOST_SHARED, SharedNodes, first_rule
from jaxcensor._models.rate_model import RateJoint, RateModel, require_family, require_statistics
from jaxcensor._models.records import Records
from jaxcensor._models.restated import Restated
from jaxcensor._numerics.batch_map import Work, map_batch
from jaxcensor._numerics.batching import as_type, batch_shape, float_type, trace_one
from jaxcensor._numerics.caller import mesh_of
from jaxcensor._numerics.devices import is_direct
from jaxcensor._numerics.plane.table import Table
from jaxcensor._numerics.pytree import static, subtree

_FLOAT32_FAILURES = 10_000
# The name that stands for the closed form in a list of quadrature rules.
_CLOSED = "closed"


class ExactPosterior(MarginalSource):
    """What the analyses use in place of a ``Posterior``. The checks take a batch, and other methods one element.

    Attributes:
        rule: The name of the quadrature rule, or None for the closed form.
        nodes: The cached quadrature nodes of a small batch, which all questions about it share.
    """

    model: Model
    prior: Any
    data: Data = subtree()
    rule: str | None = static(default=None)
    nodes: SharedNodes | None = None

    @staticmethod
    def of(model: Model, prior: object, data: Data = None) -> "ExactPosterior":
        """A caller's arguments in the form that the model reads, or a ``ValueError`` if there is no exact posterior."""
        check_model(model)
        return exact_class(model)._checked(model, prior, data)  # noqa: SLF001

    @classmethod
    def _checked(cls, model: Model, prior: object, data: Data) -> "ExactPosterior":
        resolved = resolve_prior(model, prior)
        exact = ExactPosterior(model, prior if isinstance(prior, Prior) else resolved, model.validate_data(data))
        batch_shape(exact)
        if isinstance(resolved, getattr(model, "prior_family", ())) or exact.has_closed_form():
            return exact
        if isinstance(model, RateModel) and not suits_quadrature(model):
            require_family(model, resolved)
        if not suits_quadrature(model):
            raise ValueError(
                f"this model has {vector_size(model)} parameters and no closed form under this prior, and quadrature "
                "takes one or two; jaxcensor.mcmc samples it, and so does a sweep with method='nuts'"
            )
        refuse_atoms(resolved)
        return exact.replace(rule="adaptive")

    def has_closed_form(self) -> bool:
        """Whether the model offers a closed form under this prior."""
        if isinstance(self.model, RateModel):
            return isinstance(resolve_prior(self.model, self.prior), self.model.prior_family)
        is_positive = all(domain.lower >= 0 for domain in domains_of(self.model).values())
        is_offered = _offers_closed_form(self.model) and not isinstance(self.prior, Restated)
        return is_offered and is_positive and trace_one(ExactPosterior._closed_form, self) is not None

    def joint(self) -> Any:
        """The ``JointPosterior``."""
        if self.rule is not None:
            table = self.nodes.table if self.nodes and self.nodes.rule == self.rule else None
            return QuadraturePosterior(self.model, self._resolved_prior(), self.data, self.rule, table)
        if (joint := self._closed_form()) is None:
            raise ValueError(
                f"{type(self.model).__name__} has no closed form under this prior; jaxcensor.mcmc samples it"
            )
        return joint

    def _closed_form(self) -> JointPosterior | None:
        return joint_posterior(self.model, self._resolved_prior(), self.data)

    def _resolved_prior(self) -> Prior:
        prior = resolve_prior(self.model, self.prior)
        return as_type(prior, float_type(prior if self.data is None else self.data))

    def rules(self, target: Target | None) -> tuple[str, ...]:
        if self.rule is not None:
            rules = rules_for(self.model, target)
            return rules[rules.index(self.nodes.rule) :] if self.nodes else rules
        # A closed form gives each parameter, but not every function of them.
        is_own = target is not None and is_own_target(target)
        if isinstance(self.model, RateModel):
            is_lacking = isinstance(target, Function) or (is_own and vector_size(self.model) > 1)
        else:
            is_derived = not (target is None or (isinstance(target, Named) and target.name in self.model.parameters))
            is_lacking = isinstance(target, Function | Lifetime) or (is_derived and vector_size(self.model) > 1)
        if not is_lacking or not suits_quadrature(self.model) or has_atoms(resolve_prior(self.model, self.prior)):
            return ()
        is_measured = vector_size(self.model) == 1 and not isinstance(target, Lifetime)
        return (_CLOSED,) * is_measured + rules_for(self.model, target)[2 * is_measured :]

    def rules_for_many(self, target: Target) -> tuple[str, ...]:
        """The rules for a simulation, which puts many questions to each of thousands of datasets."""
        return rules_for_many(self.rules(target))

    def by(self, rule: str | None) -> "ExactPosterior":
        return self if rule in (None, _CLOSED) else self.replace(rule=rule)

    def with_nodes(self, map_work: Callable[..., Any] = map_batch) -> "ExactPosterior":
        is_kept = self.rule and not self.nodes and 0 < math.prod(batch_shape(self)) <= MOST_SHARED
        if not (is_kept and is_direct(self) and mesh_of(self).empty):
            return self
        if "_with_nodes" not in vars(self):
            table = map_work(Work.of(_lay, None, (rule := first_rule(self.data),)), (self,))
            vars(self)["_with_nodes"] = self.replace(nodes=SharedNodes.of(table, rule, len(batch_shape(self))))
        return vars(self)["_with_nodes"]

    def laid(self) -> "ExactPosterior":
        """One element with the nodes of its rule computed, if the rule is a fixed one, for all its targets to share."""
        if self.rule not in FIXED_RULES:
            return self
        return self.replace(nodes=SharedNodes.of(self.joint().lay(), self.rule, 0))

    def check(self) -> Valid:
        """Where the inputs are valid. Concrete ones that are not raise ``ValueError``."""
        return self.model.check() & self.prior.check() & self.model.check_data(self.data)

    def is_proper(self) -> Array:
        """Whether the posterior has a finite integral."""
        return self.joint().is_proper()

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        """Exact draws."""
        return self.joint().draw(key, shape)

    def distribution(self, target: Target) -> TargetDistribution:
        return self.joint().distribution(self.model, target)

    def mle_of(self, target: Target) -> Array:
        return self.model.evaluate(target, self.model.mle(self.data))

    def causes_of(self, target: Target) -> int | None:
        return self.model.causes_of(target)

    def status_of(self, target: Target | None) -> Array:
        valid = self.check() & (True if target is None else self.model.check_target(target))
        status = jnp.where(valid, flag(~self.is_proper(), Status.IMPROPER), Status.INVALID.value)
        if float_type(self) == jnp.float64:
            return status
        if isinstance(self.data, Records):
            events = (self.data.units - self.data.survivors).sum()
        elif isinstance(self.model, RateModel):
            events = jnp.sum(self.data.failures if self.data.n is None else self.data.n)
            events += 0 if self.data.unknown is None else self.data.unknown
        else:
            events = self.joint().events()
        return worst(status, flag(events > _FLOAT32_FAILURES, Status.LOW_PRECISION))


@functools.singledispatch
def exact_class(model: Model) -> type[ExactPosterior]:
    """A model that has its own way to its posterior registers a subclass."""
    return ExactPosterior


def _lay(exact: ExactPosterior, rule: str) -> Table:
    return exact.replace(rule=rule).joint().lay()


def resolve_exact_prior(model: Model, prior: object) -> Any:
    """``resolve_prior`` for an analysis that needs a rate model's closed forms."""
    check_model(require_statistics(model))
    require_family(require_statistics(model), resolved := resolve_prior(model, prior))
    return resolved


def before_data(model: RateModel, prior: Prior) -> RateJoint:
    """A proper prior as a joint posterior with no data."""
    return ExactPosterior(model, prior, as_type(model.validate_data(None), float_type(prior))).joint()


def _offers_closed_form(model: Model) -> bool:
    return type(model).closed_form is not Model.closed_form
