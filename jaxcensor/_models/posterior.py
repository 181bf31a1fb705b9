"""From a model, a prior and data to the posterior."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcensor._core.data import Data
from jaxcensor._core.display import Facts, Printable, Printout, shape_of, written
from jaxcensor._core.marginal import Marginal
from jaxcensor._core.marginal_source import as_source, describe_source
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
from jaxcensor._models.prior import Prior, PriorLike, draw_if_proper
from jaxcensor._models.quadrature.parameter_plane import value_of
from jaxcensor._models.rate_model import RateModel
from jaxcensor._numerics.batch_map import Work, map_batch
from jaxcensor._numerics.batching import batch_shape, draw_each, for_each, trace_one
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.devices import is_direct
from jaxcensor._numerics.elementary import stop_gradient_unless
from jaxcensor._numerics.pytree import Numeric, Pytree, Tree, subtree


class Posterior(Pytree, Printable):
    """The posterior distribution of a model's parameters, for one dataset or a batch. ``posterior`` returns it.

    It holds its inputs and computes only what you ask for. It is a pytree, so it can pass through ``jit``, ``vmap`` and
    ``grad``. Under ``KoziolGreen`` it also has the methods ``conditional``, ``covariance``, ``correlation`` and
    ``expected_stats``.

    Attributes:
        model: The model.
        prior: The prior, as a ``Prior`` even if it was given as a dictionary, a function or None.
        stats: The data, in the form that the model reads.

    Example:
        >>> import jaxcensor as jc
        >>> jc.posterior(jc.Exponential(), jc.priors.Gamma(2, 1400), jc.Stats(failures=[2, 5], exposure=1909))
        Posterior
          model  Exponential()
          prior  Gamma(shape=2, rate=1400)
          data   2 to 5 failures, exposure 1909
          batch  (2,)
        Ask for .marginal(target), .predictive(), .sample(key), .log_evidence or .status.
    """

    model: Model
    prior: Prior
    stats: Data = subtree()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch, to which those of the model, the prior and the data broadcast."""
        return batch_shape(self)

    @property
    def log_evidence(self) -> Array:
        """The log marginal likelihood, of shape ``self.shape``; NaN if the prior or the posterior is improper.

        It is the log of the integral of likelihood times prior, without the factors that depend on the data alone.
        """
        return self._evidence()[0]

    @property
    def status(self) -> Array:
        """The ``Status`` of each posterior, as integers of shape ``self.shape``."""
        return self._evidence()[1]

    @standard_promotion
    def marginal(self, target: TargetLike) -> Marginal:
        """The posterior distribution of one target, from which to take estimates, intervals and probabilities.

        Args:
            target: A name such as ``"rate"``, ``"mean_life"`` or ``"b10"``; one of ``jaxcensor.targets``, whose
                arguments broadcast with the batch; or a scalar JAX function of the dictionary of parameters.

        Returns:
            A ``Marginal``, which computes nothing until you call its methods.

        Raises:
            ValueError: If the model has no such target, or the target's arguments are invalid or do not broadcast with
                the batch.
        """
        self.model.check_target(target := target_of(self.model, target))
        marginal = Marginal(self, target)
        batch_shape(marginal)
        # Trace the target once, so that an unsuitable one raises here and not at the marginal's first use.
        if self._exact.rules(target):
            if not isinstance(target, Lifetime):
                trace_one(value_at_ones, self.model, target)
        elif not isinstance(self.model, RateModel) or is_own_target(without_cause(target)):
            trace_one(ExactPosterior.distribution, self._exact, target)
        return marginal

    def predictive(self, n: Numeric = 1, order: Numeric = 1, *, after: Numeric | None = None) -> Marginal:
        """The predictive distribution of a future failure time: that of failure number ``order`` among ``n`` units.

        The defaults give the lifetime of one new unit. For the next failures in a censored test, let ``n`` be the
        number of survivors and ``after`` the time at which the test stopped. The arguments broadcast with the batch.

        Args:
            n: The number of units, at least 1.
            order: Which of their failures to predict, from 1 for the first to ``n`` for the last.
            after: An age that all the units are known to have reached; None for new units.

        Returns:
            The ``Marginal`` of the age at that failure. Its ``interval`` is a prediction interval.

        Raises:
            ValueError: If ``n`` is below 1, ``order`` is outside 1 to ``n``, or ``after`` is negative.

        Example:
            >>> import jaxcensor as jc
            >>> post = jc.posterior(jc.Exponential(), jc.priors.Gamma(2, 1400), jc.Stats(failures=2, exposure=1909))
            >>> round(float(post.predictive(n=10).mean()), 1)  # the first failure among ten new units
            110.3
        """
        is_first = isinstance(order, int) and order == 1
        return self.marginal(Lifetime(n, None if is_first else order, after))

    def joint_mode(self) -> Parameters:
        """The peak of the joint posterior density of the parameters: the maximum a posteriori (MAP) estimate.

        Returns:
            The parameters by name, each of shape ``self.shape`` and then any axis of causes. With several parameters
            they are NaN if the density is unbounded.
        """
        return self._each(_joint_mode)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Parameters:
        """Independent draws of the parameters from their joint posterior, with no Markov chain.

        Args:
            key: A JAX random key.
            shape: How many draws to take for each element of the batch, as an array shape.

        Returns:
            The parameters by name, each of shape ``shape + self.shape`` and then any axis of causes. The draws of an
            improper or invalid posterior are NaN.
        """
        return draw_each(draw_if_proper, self._exact, key, shape)

    def _printout(self) -> Printout:
        return Printout(
            "Posterior",
            _facts(self.model, self.prior, self.stats) | {"batch": lambda: shape_of(self)},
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
    """The target where every parameter is 1. Tracing this shows whether a user's target works."""
    return value_of(model, target, dict.fromkeys(model.parameters, jnp.ones(())))


@standard_promotion
def posterior(model: Model, prior: PriorLike, stats: Data = None) -> Posterior:
    """The exact posterior of a model's parameters, given a prior and data.

    It comes from a closed form where there is one, and otherwise from quadrature. The batch shapes of the model, the
    prior and the data broadcast, so one call can take many datasets, many priors or both.

    Invalid input raises, and so does a single improper posterior. An improper posterior within a batch gives NaN
    results and a ``status`` instead. Under ``jit``, ``vmap`` or ``grad``, so does an invalid traced value.

    Args:
        model: Any model that has a closed form or at most two parameters, or a ``Series`` of such models.
        prior: One of ``jaxcensor.priors``; a dictionary with a prior for each parameter, or for the shape and one of
            ``scale``, ``rate``, ``mean_life`` or a B-life such as ``b10``; a function that gives the log-density of a
            dictionary of parameters; or None for the model's default, which for the rate models is Jeffreys' prior.
            A ``Series`` also takes a list with one of these for each cause.
        stats: The data, as ``model.summarize`` or ``model.summarize_intervals`` gives them, or a ``Stats``. With None,
            the result is the prior itself.

    Returns:
        A ``Posterior`` with the broadcast batch shape.

    Raises:
        ValueError: If an input is invalid, the prior does not suit the model, or the batch shapes do not broadcast; if
            the model has no closed form and more than two parameters; or if a single posterior is improper.

    Example:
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
    """Whether the posterior may be proper, and whether that is known without integrating it."""
    return exact.is_proper(), jnp.asarray(exact.joint().plane().is_known_proper)


@functools.singledispatch
def posterior_class(model: Model) -> type[Posterior]:
    """The class of a model's posterior. A model whose posterior has more methods registers a subclass."""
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
