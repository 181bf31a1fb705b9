"""From a model, a prior and data to the posterior."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data
from jaxcensor._core.marginal import Marginal, MarginalSource, as_source
from jaxcensor._core.status import Status, flag, has_value, nan_where_failed, worst
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.targets import (
    Function,
    Lifetime,
    Named,
    Parameters,
    Target,
    TargetLike,
    is_own_target,
    without_cause,
)
from jaxcensor._models.conjugate import joint_posterior
from jaxcensor._models.general_priors import has_atoms, refuse_atoms, resolve_prior
from jaxcensor._models.joint import JointPosterior
from jaxcensor._models.model import Model, check_model, target_of
from jaxcensor._models.parameters import domains_of, vector_size
from jaxcensor._models.prior import Prior, draw_if_proper
from jaxcensor._models.quadrature.joint import QuadraturePosterior, rules_for, suits_quadrature
from jaxcensor._models.quadrature.parameter_plane import value_of
from jaxcensor._models.quadrature.shared_nodes import MOST_SHARED, SharedNodes, first_rule
from jaxcensor._models.rate_model import RateJoint, RateModel, require_family, require_statistics
from jaxcensor._models.records import Records
from jaxcensor._models.restated import Restated
from jaxcensor._numerics.batch_map import Work, map_batch
from jaxcensor._numerics.batching import as_type, batch_shape, draw_each, float_type, for_each, trace_one
from jaxcensor._numerics.caller import mesh_of, standard_promotion
from jaxcensor._numerics.devices import is_direct
from jaxcensor._numerics.elementary import stop_gradient_unless
from jaxcensor._numerics.plane.table import Table
from jaxcensor._numerics.pytree import Numeric, Pytree, Tree, static, subtree

_FLOAT32_FAILURES = 10_000
# Among the rules of a quadrature, the closed form.
_CLOSED = "closed"


class Posterior(Pytree):
    """A batch of posteriors. It holds its inputs, and computes only what is asked of it."""

    model: Model
    prior: Prior
    stats: Data = subtree()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return batch_shape(self)

    @property
    def log_evidence(self) -> Array:
        """The log of the integral of likelihood times prior, without factors of the data alone. NaN if improper."""
        return self._evidence()[0]

    @property
    def status(self) -> Array:
        """The ``Status`` of each posterior."""
        return self._evidence()[1]

    @standard_promotion
    def marginal(self, target: TargetLike) -> Marginal:
        """The posterior of one target: a name, one of ``jaxcensor.targets``, or a function of the parameters."""
        self.model.check_target(target := target_of(self.model, target))
        marginal = Marginal(self, target)
        batch_shape(marginal)
        # If it has no marginal here, say so now and not at its first use.
        if self._exact.rules(target):
            if not isinstance(target, Lifetime):
                trace_one(_value_at_ones, self.model, target)
        elif not isinstance(self.model, RateModel) or is_own_target(without_cause(target)):
            trace_one(ExactPosterior.distribution, _exact_of(self), target)
        return marginal

    def predictive(self, n: Numeric = 1, order: Numeric = 1, *, after: Numeric | None = None) -> Marginal:
        """The time of failure number ``order`` among ``n`` units: new ones, or those still alive at time ``after``.

        For the next failures of a censored sample itself, ``n`` is the number of survivors.
        """
        is_first = isinstance(order, int) and order == 1
        return self.marginal(Lifetime(n, None if is_first else order, after))

    def joint_mode(self) -> Parameters:
        """The mode of the density of the parameters, by name. With several, NaN if that density is unbounded."""
        return self._each(_joint_mode)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Parameters:
        """Exact draws of the model's parameters, by name, each of shape ``shape + self.shape``, then causes."""
        return draw_each(draw_if_proper, _exact_of(self), key, shape)

    def _each(self, operation: Callable[["ExactPosterior"], Tree]) -> Tree:
        return for_each(operation, self._exact)

    @standard_promotion
    def _evidence(self) -> tuple[Array, Array]:
        exact = self._exact.with_nodes()
        if rules := exact.rules(None):
            return map_batch(Work.of(_evidence, _attempt_evidence, rules), (exact,))
        return self._each(_evidence)

    @functools.cached_property
    def _exact(self) -> "ExactPosterior":
        exact = ExactPosterior(self.model, self.prior, self.stats)
        return exact if exact.has_closed_form() else exact.replace(rule="adaptive")


class ExactPosterior(MarginalSource):
    """What the analyses use in place of a ``Posterior``. Its methods act on one element, but for the checks.

    Attributes:
        rule: That of the quadrature, or None for the closed form.
        nodes: The tables of a few posteriors, which their questions share.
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
                "takes one or two; jaxcensor.mcmc samples it"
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

    def by(self, rule: str | None) -> "ExactPosterior":
        return self if rule in (None, _CLOSED) else self.replace(rule=rule)

    def with_nodes(self) -> "ExactPosterior":
        is_kept = self.rule and not self.nodes and 0 < math.prod(batch_shape(self)) <= MOST_SHARED
        return self._with_nodes if is_kept and is_direct(self) and mesh_of(self).empty else self

    @functools.cached_property
    def _with_nodes(self) -> "ExactPosterior":
        rule = first_rule(self.data)
        table = map_batch(Work.of(_lay, None, (rule,)), (self,))
        return self.replace(nodes=SharedNodes.of(table, rule, len(batch_shape(self))))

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
        else:
            events = self.joint().events()
        return worst(status, flag(events > _FLOAT32_FAILURES, Status.LOW_PRECISION))


@as_source.register
def _exact_of(post: Posterior) -> ExactPosterior:
    return post._exact  # noqa: SLF001


def _lay(exact: ExactPosterior, rule: str) -> Table:
    return exact.replace(rule=rule).joint().lay()


def _value_at_ones(model: Model, target: Target) -> Array:
    return value_of(model, target, dict.fromkeys(model.parameters, jnp.ones(())))


def require_closed_forms(model: Model) -> None:
    """Refuse a model that has no exact posterior under any prior."""
    if not (isinstance(model, Model) and _offers_closed_form(model)):
        require_statistics(model)
    check_model(model)


def resolve_exact_prior(model: Model, prior: object) -> Any:
    """``resolve_prior`` for an analysis that needs exact posteriors."""
    require_closed_forms(model)
    resolved = resolve_prior(model, prior)
    if isinstance(model, RateModel):
        require_family(model, resolved)
    return resolved


def before_data(model: RateModel, prior: Prior) -> RateJoint:
    """A proper prior as a joint law."""
    return ExactPosterior(model, prior, as_type(model.validate_data(None), float_type(prior))).joint()


def _offers_closed_form(model: Model) -> bool:
    return type(model).closed_form is not Model.closed_form


@standard_promotion
def posterior(model: Model, prior: Any, stats: Data = None) -> Posterior:
    """The posterior of each dataset under each prior; their batch shapes broadcast. With no ``stats``, the prior.

    Bad concrete input raises ``ValueError``, and so does a single improper posterior. In a batch or under tracing,
    such an element is NaN and has a status.

    Args:
        model: Any model with one or two parameters, or with a closed form.
        prior: A prior; a dictionary with one for each parameter, or for the shape and one of ``scale``, ``rate``,
            ``mean_life`` or a B-life such as ``b10``; a function that gives the log-density of a dictionary of
            parameters; or None for the model's default, which for the rate models is Jeffreys'.
        stats: The data, as ``model.summarize`` or ``model.summarize_intervals`` gives them.

    >>> import jaxcensor as jc
    >>> post = jc.posterior(jc.Exponential(), jc.priors.Gamma(2, 1400), jc.Stats(failures=2, exposure=1909))
    >>> round(float(post.marginal("mean_life").quantile(0.1)), 4)
    495.3012
    """
    exact = ExactPosterior.of(model, prior, stats)
    exact.check()
    is_single = batch_shape(exact) == () and is_direct(exact)
    post = (
        posterior_class(model)(model, exact.prior, exact.data)
        if exact.rule is None
        else Posterior(model, exact.prior, exact.data)
    )
    if is_single and exact.rule is not None:
        may_be_proper, is_sure = for_each(_propriety, exact)
        if not may_be_proper or (not is_sure and post.status == Status.IMPROPER):
            raise ValueError(Status.IMPROPER.advice)
    elif is_single and not for_each(ExactPosterior.is_proper, exact):
        own = f"{type(model).__name__}.closed_form gave a posterior that is improper, or is outside its domain"
        raise ValueError(Status.IMPROPER.advice if isinstance(model, RateModel) else own)
    return post


def _propriety(exact: ExactPosterior) -> tuple[Array, Array]:
    return exact.is_proper(), jnp.asarray(exact.joint().plane().is_known_proper)


@functools.singledispatch
def posterior_class(model: Model) -> type[Posterior]:
    """A model whose posterior has more to tell registers a subclass."""
    return Posterior


def _evidence(post: ExactPosterior, rule: str | None = None) -> tuple[Array, Array]:
    post = post.by(rule)
    status = post.status_of(None)
    proper = resolve_prior(post.model, post.prior).is_proper()
    value, own = stop_gradient_unless(has_value(status) & proper, post).joint().evidence_and_status(proper)
    status = worst(status, jnp.where(has_value(status), own, 0))
    return jnp.where(proper, nan_where_failed(status, value), jnp.nan), status


def _attempt_evidence(post: ExactPosterior, rule: str) -> tuple[tuple[Array, Array], Array]:
    value, status = _evidence(post, rule)
    return (value, status), status != Status.NOT_CONVERGED.value


def _joint_mode(post: ExactPosterior) -> Parameters:
    status = post.status_of(None)
    return nan_where_failed(status, stop_gradient_unless(has_value(status), post).joint().mode())
