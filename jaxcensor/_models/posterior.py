"""From a model, a prior and data to the posterior."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._core.data import Data
from jaxcensor._core.display import Facts, Printable, Printout, shape_of, written
from jaxcensor._core.marginal import Marginal, as_source, describe_source
from jaxcensor._core.status import Status, has_value, nan_where_failed, worst
from jaxcensor._core.targets import (
    Lifetime,
    Parameters,
    Target,
    TargetLike,
    is_own_target,
    without_cause,
)
from jaxcensor._models.exact_posterior import ExactPosterior
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._models.model import Model, target_of
from jaxcensor._models.prior import Prior, draw_if_proper
from jaxcensor._models.quadrature.parameter_plane import value_of
from jaxcensor._models.rate_model import RateModel
from jaxcensor._numerics.batch_map import Work, map_batch
from jaxcensor._numerics.batching import batch_shape, draw_each, for_each, trace_one
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.devices import is_direct
from jaxcensor._numerics.elementary import stop_gradient_unless
from jaxcensor._numerics.pytree import Numeric, Pytree, Tree, subtree


class Posterior(Pytree, Printable):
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
                trace_one(value_at_ones, self.model, target)
        elif not isinstance(self.model, RateModel) or is_own_target(without_cause(target)):
            trace_one(ExactPosterior.distribution, self._exact, target)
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
        return draw_each(draw_if_proper, self._exact, key, shape)

    def _printout(self) -> Printout:
        return Printout(
            "Posterior",
            _facts(self.model, self.prior, self.stats) | {"shape": lambda: shape_of(self)},
            closing="Ask for .marginal(target), .predictive(), .sample(key), .log_evidence or .status.",
        )

    def _each(self, operation: Callable[[ExactPosterior], Tree]) -> Tree:
        return for_each(operation, self._exact)

    @standard_promotion
    def _evidence(self) -> tuple[Array, Array]:
        exact = self._exact.with_nodes()
        if rules := exact.rules(None):
            return map_batch(Work.of(_evidence, _attempt_evidence, rules), (exact,))
        return self._each(_evidence)

    def _require_proper(self) -> None:
        """Refuse a single posterior that is improper."""
        if self._exact.rule is not None:
            may_be_proper, is_sure = for_each(_propriety, self._exact)
            if not may_be_proper or (not is_sure and self.status == Status.IMPROPER):
                raise ValueError(Status.IMPROPER.advice)
        elif not for_each(ExactPosterior.is_proper, self._exact):
            own = f"{type(self.model).__name__}.closed_form gave a posterior that is improper, or is outside its domain"
            raise ValueError(Status.IMPROPER.advice if isinstance(self.model, RateModel) else own)

    @functools.cached_property
    def _exact(self) -> ExactPosterior:
        exact = ExactPosterior(self.model, self.prior, self.stats)
        return exact if exact.has_closed_form() else exact.replace(rule="adaptive")


@as_source.register
def _exact_of(post: Posterior) -> ExactPosterior:
    return post._exact  # noqa: SLF001


@describe_source.register(Posterior)
@describe_source.register(ExactPosterior)
def _describe(post: Posterior | ExactPosterior, target: Target) -> tuple[str, Facts]:
    data = post.stats if isinstance(post, Posterior) else post.data
    return "a posterior", {"target": lambda: written(target)} | _facts(post.model, post.prior, data)


def _facts(model: Model, prior: Prior, data: Data) -> Facts:
    # That module knows every model, and some of the models import this one.
    from jaxcensor._models.wording import facts_of

    return facts_of(model, prior, data)


def value_at_ones(model: Model, target: Target) -> Array:
    """A target somewhere, to see whether it can be traced."""
    return value_of(model, target, dict.fromkeys(model.parameters, jnp.ones(())))


@standard_promotion
def posterior(model: Model, prior: Any, stats: Data = None) -> Posterior:
    """The posterior of each dataset under each prior; their batch shapes broadcast. With no ``stats``, the prior.

    Bad concrete input raises ``ValueError``, and so does a single improper posterior. In a batch or under tracing,
    such an element is NaN and has a status.

    Args:
        model: Any model with one or two parameters or with a closed form, or a ``Series`` of such.
        prior: A prior; a dictionary with one for each parameter, or for the shape and one of ``scale``, ``rate``,
            ``mean_life`` or a B-life such as ``b10``; a function that gives the log-density of a dictionary of
            parameters; or None for the model's default, which for the rate models is Jeffreys'. A ``Series`` also
            takes a list with one of these for each cause.
        stats: The data, as ``model.summarize`` or ``model.summarize_intervals`` gives them.

    >>> import jaxcensor as jc
    >>> post = jc.posterior(jc.Exponential(), jc.priors.Gamma(2, 1400), jc.Stats(failures=2, exposure=1909))
    >>> round(float(post.marginal("mean_life").quantile(0.1)), 4)
    495.3012
    """
    exact = ExactPosterior.of(model, prior, stats)
    exact.check()
    post = (posterior_class(model) if exact.rule is None else Posterior)(model, exact.prior, exact.data)
    if batch_shape(exact) == () and is_direct(exact):
        post._require_proper()  # noqa: SLF001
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
