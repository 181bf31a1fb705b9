"""From a model, a prior and data to the posterior."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data
from jaxcensor._core.marginal import Marginal, MarginalSource, as_source
from jaxcensor._core.status import Status, flag, has_value, nan_where_failed, worst
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.targets import Lifetime, Parameters, Target, as_target, is_own_target, without_cause
from jaxcensor._models.conjugate import joint_posterior
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._models.joint import JointPosterior
from jaxcensor._models.model import Model, check_model
from jaxcensor._models.prior import Prior, draw_if_proper
from jaxcensor._models.rate_model import RateJoint, RateModel, require_family, require_statistics
from jaxcensor._numerics.batching import as_type, batch_shape, draw_each, float_type, for_each, trace_one
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.devices import is_direct
from jaxcensor._numerics.elementary import stop_gradient_unless
from jaxcensor._numerics.pytree import Numeric, Pytree, Tree, subtree

_FLOAT32_FAILURES = 10_000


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
        return self._each(_evidence)[0]

    @property
    def status(self) -> Array:
        """The ``Status`` of each posterior."""
        return self._each(_evidence)[1]

    @standard_promotion
    def marginal(self, target: str | Target) -> Marginal:
        """The posterior of one target."""
        self.model.check_target(target := as_target(target))
        marginal = Marginal(self, target)
        batch_shape(marginal)
        if not isinstance(self.model, RateModel) or is_own_target(without_cause(target)):
            # If it has no marginal here, say so now and not at its first use.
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
        return for_each(operation, _exact_of(self))


class ExactPosterior(MarginalSource):
    """What the analyses use in place of a ``Posterior``. Its methods act on one element, but for the checks."""

    model: Model
    prior: Any
    data: Data = subtree()

    @staticmethod
    def of(model: Model, prior: object, data: Data = None) -> "ExactPosterior":
        """A caller's arguments in the form that the model reads, or a ``ValueError`` if there is no closed form."""
        resolved = resolve_exact_prior(model, prior)
        exact = ExactPosterior(model, prior if isinstance(prior, Prior) else resolved, model.validate_data(data))
        batch_shape(exact)
        if not isinstance(model, RateModel):
            trace_one(ExactPosterior.joint, exact)
        return exact

    def has_closed_form(self) -> bool:
        """Whether the model offers a closed form under this prior."""
        if isinstance(self.model, RateModel):
            return isinstance(resolve_prior(self.model, self.prior), self.model.prior_family)
        return _offers_closed_form(self.model) and trace_one(ExactPosterior._closed_form, self) is not None

    def joint(self) -> Any:
        """The ``JointPosterior``."""
        if (joint := self._closed_form()) is None:
            raise ValueError(
                f"{type(self.model).__name__} has no closed form under this prior; jaxcensor.mcmc samples it"
            )
        return joint

    def _closed_form(self) -> JointPosterior | None:
        prior = resolve_prior(self.model, self.prior)
        return joint_posterior(
            self.model, as_type(prior, float_type(prior if self.data is None else self.data)), self.data
        )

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
        if isinstance(self.model, RateModel):
            events = jnp.sum(self.data.failures if self.data.n is None else self.data.n)
        else:
            events = self.joint().events()
        return worst(status, flag(events > _FLOAT32_FAILURES, Status.LOW_PRECISION))


@as_source.register
def _exact_of(post: Posterior) -> ExactPosterior:
    return ExactPosterior(post.model, post.prior, post.stats)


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
        model: A built-in model with sufficient statistics, or your own with a ``closed_form``.
        prior: A prior, or None for the model's default, which for the built-in ones is Jeffreys'.
        stats: The data, as ``model.summarize`` gives them.

    >>> import jaxcensor as jc
    >>> post = jc.posterior(jc.Exponential(), jc.priors.Gamma(2, 1400), jc.Stats(failures=2, exposure=1909))
    >>> round(float(post.marginal("mean_life").quantile(0.1)), 4)
    495.3012
    """
    exact = ExactPosterior.of(model, prior, stats)
    exact.check()
    is_single = batch_shape(exact) == () and is_direct(exact)
    if is_single and not for_each(ExactPosterior.is_proper, exact):
        own = f"{type(model).__name__}.closed_form gave a posterior that is improper, or is outside its domain"
        raise ValueError(Status.IMPROPER.advice if isinstance(model, RateModel) else own)
    return posterior_class(model)(model, exact.prior, exact.data)


@functools.singledispatch
def posterior_class(model: Model) -> type[Posterior]:
    """A model whose posterior has more to tell registers a subclass."""
    return Posterior


def _evidence(post: ExactPosterior) -> tuple[Array, Array]:
    status = post.status_of(None)
    proper = resolve_prior(post.model, post.prior).is_proper()
    value = stop_gradient_unless(has_value(status) & proper, post).joint().log_evidence()
    status = worst(status, flag(proper & ~jnp.isfinite(value), Status.NOT_CONVERGED))
    return jnp.where(proper, nan_where_failed(status, value), jnp.nan), status


def _joint_mode(post: ExactPosterior) -> Parameters:
    status = post.status_of(None)
    return nan_where_failed(status, stop_gradient_unless(has_value(status), post).joint().mode())
