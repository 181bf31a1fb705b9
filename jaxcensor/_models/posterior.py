"""From a model, a prior and statistics to the posterior."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core.marginal import Marginal, MarginalSource, nan_where_failed, stop_gradient_unless
from jaxcensor._core.stats import Stats
from jaxcensor._core.status import Status, flag, has_value, worst
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.targets import Cause, Lifetime, Target, as_target
from jaxcensor._models.model import JointPosterior, Model, require_statistics
from jaxcensor._models.prior import Parameters, Prior, draw_batch
from jaxcensor._numerics.batching import batch_shape, for_each, is_staging, is_traced
from jaxcensor._numerics.pytree import Numeric

_FLOAT32_FAILURES = 10_000


class Posterior(MarginalSource):
    """A batch of posteriors. It holds its inputs, and computes only what is asked of it."""

    model: Model
    prior: Prior
    stats: Stats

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

    def marginal(self, target: str | Target) -> Marginal:
        """The posterior of one target."""
        target = as_target(target)
        self.model._check_target(target)
        marginal = Marginal(self, target)
        _check_meaning(jax.tree.structure((self.model, Cause(0, target) if self._causes(target) else target)))
        batch_shape(marginal)
        return marginal

    def predictive(self, n: Numeric = 1, order: Numeric = 1, *, after: Numeric = None) -> Marginal:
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
        return draw_batch(self, key, shape)

    def _each(self, operation: Callable[..., Any]) -> Any:
        return for_each(operation, self)

    def _joint(self) -> JointPosterior:
        dtype = self.stats.exposure.dtype
        prior = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self.model._resolve(self.prior))
        return self.model._update(prior, self.stats)

    def _check(self) -> Any:
        return self.model._check() & self.prior._check() & self.model._check_stats(self.stats)

    def _proper(self) -> Array:
        return self._joint().proper()

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        return self._joint().draw(key, shape)

    def _distribution(self, target: Target) -> TargetDistribution:
        return self.model._distribution(self._joint(), target)

    def _causes(self, target: Target) -> int | None:
        return self.model._causes(target)

    def _status(self, target: Target | None) -> Array:
        valid = self._check() & (True if target is None else self.model._check_target(target))
        single = self.stats.exposure.dtype != jnp.float64
        events = jnp.sum(self.stats.failures if self.stats.n is None else self.stats.n)
        status = jnp.where(valid, flag(~self._proper(), Status.IMPROPER), Status.INVALID.value)
        return worst(status, flag(events > _FLOAT32_FAILURES, Status.LOW_PRECISION)) if single else status


def posterior(model: Model, prior: Prior, stats: Stats | None = None) -> Posterior:
    """The posterior of each dataset under each prior; their batch shapes broadcast. With no ``stats``, the prior.

    Bad concrete input raises ``ValueError``, and so does a single improper posterior. In a batch or under tracing,
    such an element is NaN and has a status.

    >>> import jaxcensor as jc
    >>> post = jc.posterior(jc.Exponential(), jc.priors.Gamma(2, 1400), jc.Stats(failures=2, exposure=1909))
    >>> round(float(post.marginal("mean_life").quantile(0.1)), 4)
    495.3012
    """
    require_statistics(model)
    if stats is not None and not isinstance(stats, Stats):
        raise ValueError(f"stats must be jaxcensor.Stats, as model.summarize gives; got {type(stats).__name__}")
    model._resolve(prior)
    kind = model._posterior_kind or Posterior
    result: Posterior = kind(model, prior, model._adopt(model._no_data() if stats is None else stats))
    shape = result.shape
    result._check()
    if shape == () and not is_traced(result) and not is_staging() and not result._each(_is_proper):
        raise ValueError(Status.IMPROPER.advice)
    return result


@functools.lru_cache(maxsize=1024)
def _check_meaning(structure: Any) -> None:
    """Raise now if the model has no such target, and not at the first use of the marginal."""
    scalars = structure.unflatten([jax.ShapeDtypeStruct((), np.float32)] * structure.num_leaves)
    jax.eval_shape(lambda model, target: model._locate(target)[1], *scalars)


def _is_proper(post: Posterior) -> Array:
    return post._proper()


def _evidence(post: Posterior) -> tuple[Array, Array]:
    status = post._status(None)
    proper = post.model._resolve(post.prior)._proper()
    value = stop_gradient_unless(has_value(status) & proper, post)._joint().log_evidence()
    status = worst(status, flag(proper & ~jnp.isfinite(value), Status.NOT_CONVERGED))
    return jnp.where(proper, nan_where_failed(status, value), jnp.nan), status


def _joint_mode(post: Posterior) -> Parameters:
    status = post._status(None)
    return nan_where_failed(status, stop_gradient_unless(has_value(status), post)._joint().mode())
