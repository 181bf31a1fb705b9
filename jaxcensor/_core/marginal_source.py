"""What a ``Marginal`` asks for its answers: an exact posterior, the draws of a chain, or a comparison."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.display import Facts, written
from jaxcensor._core.losses import with_mle
from jaxcensor._core.status import Status, has_value, nan_where_failed, worst
from jaxcensor._core.target_distribution import Summary, TargetDistribution
from jaxcensor._core.targets import Cause, Target
from jaxcensor._numerics.batch_map import map_batch
from jaxcensor._numerics.elementary import stop_gradient_unless
from jaxcensor._numerics.pytree import Pytree


class MarginalSource(Pytree, abc.ABC):
    """Anything that has marginals: an exact posterior, the draws of chains, or two marginals that are compared.

    The methods act on one element of a batch. A *rule* is one way to integrate. Cheap rules are tried first, and an
    element passes to the next rule only if its result misses the tolerance.
    """

    @abc.abstractmethod
    def distribution(self, target: Target) -> TargetDistribution:
        """The posterior of a target."""

    @abc.abstractmethod
    def status_of(self, target: Target | None) -> Array:
        """The status as far as it is known before any integral, such as invalid input or an improper posterior."""

    @abc.abstractmethod
    def causes_of(self, target: Target) -> int | None:
        """The length of the cause axis of this target, if it has one."""

    def mle_of(self, target: Target) -> Array | None:
        """The maximum-likelihood estimate, for a source that holds the data."""
        return None

    def rules(self, target: Target | None) -> tuple[str, ...]:
        """The names of the rules to try in turn; none if the distribution needs only its quick and its full rule."""
        return ()

    def by(self, rule: str | None) -> MarginalSource:
        """The same source, set to use one of its ``rules``."""
        return self

    def with_nodes(self, map_work: Callable[..., Any] = map_batch) -> MarginalSource:
        """The same source with its quadrature nodes computed by ``map_work``, where later calls can reuse them."""
        return self

    def apply(
        self, target: Target, operation: Callable[..., Any], arguments: tuple[Any, ...], value: Any = None
    ) -> Any:
        """``operation(distribution, *arguments)`` for each cause, and NaN where the status leaves no result."""
        return self._apply(target, lambda *each: (operation(*each), None), arguments, value)[0]

    def attempt(
        self,
        target: Target,
        operation: Callable[..., Any],
        arguments: tuple[Any, ...],
        value: Any = None,
        rule: str | None = None,
    ) -> tuple[Any, Array | None]:
        """``apply`` by the given rule, or else by the quick rule, and whether the result met its tolerance.

        If there is neither rule, the result is that of ``apply``, with None for the flag.
        """

        def tried(distribution: TargetDistribution, *arguments: Any) -> tuple[Any, Array | None]:
            if (quick := distribution if rule else distribution.quickly()) is None:
                return operation(distribution, *arguments), None
            if isinstance(result := operation(quick, *arguments), Summary):
                return result, result.status != Status.NOT_CONVERGED.value
            return result, ~jnp.isnan(jnp.asarray(result)).any()

        result, held = MarginalSource._apply(self.by(rule), target, tried, arguments, value)
        return result, None if held is None else held.all()

    def _apply(
        self, target: Target, operation: Callable[..., Any], arguments: tuple[Any, ...], value: Any
    ) -> tuple[Any, Array | None]:
        if (causes := self.causes_of(target)) is not None:
            each = lambda own: self._apply(Cause(own[0], target), operation, arguments, own[1])
            return jax.lax.map(each, (jnp.arange(causes), value and value.values))
        status = self.status_of(target)
        source, target, arguments, value = stop_gradient_unless(has_value(status), (self, target, arguments, value))
        arguments = tuple(with_mle(argument, lambda: source.mle_of(target)) for argument in arguments)
        result, held = operation(source.distribution(target), *arguments, *([] if value is None else [value]))
        result = nan_where_failed(status, result)
        if isinstance(result, Summary):
            result = result.replace(status=worst(status, result.status))
        return result, None if held is None else held | ~has_value(status)


@functools.singledispatch
def as_source(source: Any) -> MarginalSource:
    """The ``MarginalSource`` behind a marginal. ``Posterior`` registers one, to keep those methods out of its API."""
    return source


@functools.singledispatch
def describe_source(source: Any, target: Target) -> tuple[str, Facts]:
    """What a printed marginal calls its source, and the facts that it lists. The default suits the draws of chains."""
    draws = lambda: "{} chains of {} draws".format(*source.rows.shape[-3:-1])
    return "MCMC chains", {"target": lambda: written(target), "model": lambda: written(source.model), "draws": draws}
