"""The posterior of a series. A question about one cause goes to that law's own posterior."""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core.marginal import Marginal
from jaxcensor._core.marginal_source import as_source
from jaxcensor._core.status import worst
from jaxcensor._core.targets import Parameters, TargetLike, is_own_target
from jaxcensor._models.model import acting_alone, target_of
from jaxcensor._models.posterior import Posterior, posterior_class, value_at_ones
from jaxcensor._models.series.exact import ExactSeries
from jaxcensor._models.series.model import Series
from jaxcensor._models.series.names import each_cause, joined
from jaxcensor._models.series.targets import is_of_system
from jaxcensor._numerics.batching import batch_shape, leaf_batch_shapes, split_key, trace_one
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.pytree import flatten


class SeriesPosterior(Posterior):
    """A ``Posterior`` under a ``Series``: the product of the independent posteriors of its causes.

    ``marginal`` is exact for a target of one cause, such as ``"shape_0"``. For a target of the whole system it uses
    quasi-random points, and such results have the status ``QUASI_RANDOM``. ``sample`` and ``joint_mode`` give the
    parameters by their numbered names. ``log_evidence`` is the sum of the causes', and ``status`` the gravest of
    theirs.

    Attributes:
        model: The series.
        prior: The prior, whose field ``causes`` has a prior for each cause.
        stats: The data, as ``Series.summarize`` gives them. Their batch shape broadcasts with the prior's.
    """

    model: Series

    @standard_promotion
    def marginal(self, target: TargetLike) -> Marginal:
        self.model.check_target(target := target_of(self.model, target))
        if own := acting_alone(self.model, target):
            return self._causes[own.j].marginal(own.target)
        batch_shape(marginal := Marginal(self, target))
        # If it has no marginal here, say so now and not at its first use.
        if is_own_target(target):
            trace_one(value_at_ones, self.model, target)
        elif not (is_of_system(self.model, target) or self.model.causes_of(target)):
            trace_one(ExactSeries.status_of, as_source(self), target)
        return marginal

    def joint_mode(self) -> Parameters:
        return joined(cause.joint_mode() for cause in self._causes)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Parameters:
        keys = split_key(key, (len(self._causes),))
        return joined(cause.sample(own, shape) for cause, own in zip(self._causes, keys, strict=True))

    @standard_promotion
    def _evidence(self) -> tuple[Array, Array]:
        logs, statuses = zip(*(cause._evidence() for cause in self._causes), strict=True)  # noqa: SLF001
        return functools.reduce(jnp.add, logs), worst(*statuses)

    def _require_proper(self) -> None:
        each_cause(Posterior._require_proper, self._causes)  # noqa: SLF001

    @functools.cached_property
    def _exact(self) -> ExactSeries:
        return ExactSeries(self.model, self.prior, self.stats)

    @functools.cached_property
    def _causes(self) -> list[Posterior]:
        """The posterior of each cause alone, with the shape of the whole batch."""
        return [_with_shape(Posterior(part.model, part.prior, part.data), self.shape) for part in self._exact.parts()]


posterior_class.register(Series, lambda _: SeriesPosterior)


def _with_shape(post: Posterior, shape: tuple[int, ...]) -> Posterior:
    if post.shape == shape:
        return post
    (leaves, structure), batches = flatten(post.stats), leaf_batch_shapes(post.stats)
    spread = lambda x, own: (jnp if is_traced(x) else np).broadcast_to(x, shape + np.shape(x)[len(own) :])
    return post.replace(stats=structure.unflatten(map(spread, leaves, batches)))
