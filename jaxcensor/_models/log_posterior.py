"""The log-posterior of one dataset on an unconstrained scale: all that a sampler needs of a model and a prior."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.status import Status, flag
from jaxcensor._models import fisher
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.parametric.model import Parametric
from jaxcensor._models.parametric.priors import RecordPrior, as_record_prior, refuse_atoms
from jaxcensor._models.parametric.records import Records
from jaxcensor._models.parametric.squeeze import squeeze, with_components
from jaxcensor._models.posterior import Posterior, posterior
from jaxcensor._models.prior import Parameters
from jaxcensor._numerics.elementary import safe_log
from jaxcensor._numerics.pytree import Pytree


class LogPosterior(Pytree, abc.ABC):
    """Fields broadcast, and methods see one element."""

    model: Any

    @abc.abstractmethod
    def at(self, x: Array) -> tuple[Array, Parameters]:
        """The log-density of a point, up to a constant, and the parameters there."""

    @abc.abstractmethod
    def starts(self) -> Array:
        """Points on the slopes of the peaks, as rows: one that the data suggest, then any that a mixture prior does."""

    @abc.abstractmethod
    def status(self) -> Array:
        """What is known before any draw."""

    def stride(self) -> Array | None:
        """The scale of a random walk from a lone start, where one is customary."""
        return None

    def exact(self) -> Posterior | None:
        """The exact posterior, if there is one. Its tails tell which moments exist."""
        return None


class _Sufficient(LogPosterior):
    post: Posterior

    def status(self) -> Array:
        return self.post._status(None)

    def exact(self) -> Posterior:
        return self.post

    def _prior(self) -> Any:
        dtype = self.post.stats.exposure.dtype
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self.model._resolve(self.post.prior))


class _OneRate(_Sufficient):
    def at(self, x: Array) -> tuple[Array, Parameters]:
        prior = self._prior()
        lower, upper = prior._bounds()
        is_free = isinstance(lower, float) and isinstance(upper, float) and upper - lower == jnp.inf
        u, log_slope = (x[0], 0) if is_free else squeeze(x[0], lower, upper)
        params = {"rate": jnp.exp(u)}
        return self.model.log_likelihood(params, self.post.stats) + prior._log_density(u) + log_slope, params

    def starts(self) -> Array:
        prior, stats = self._prior(), self.post.stats
        own = jnp.ravel(jnp.asarray(prior._location(), stats.exposure.dtype))
        unfailed = -jnp.logaddexp(safe_log(stats.exposure), -own[0])
        seen = (stats.failures > 0) & (stats.exposure > 0)
        guess = jnp.where(seen, safe_log(stats.failures) - safe_log(stats.exposure), unfailed)
        return with_components(guess, own, *prior._bounds())[:, None]

    def stride(self) -> Array:
        return (self.post.stats.failures + 1) ** -0.5


class _SeveralRates(_Sufficient):
    def at(self, x: Array) -> tuple[Array, Parameters]:
        model = self.model
        params = fisher.by_name(model, jnp.exp(x))
        return model.log_likelihood(params, self.post.stats) + self._prior()._log_prob(params) + x.sum(), params

    def starts(self) -> Array:
        model, stats = self.model, self.post.stats
        padded = stats.replace(
            failures=stats.failures + 1,
            exposure=jnp.where(stats.exposure > 0, stats.exposure, 1),
            n=None if stats.n is None else stats.n + 2,
        )
        return jnp.log(fisher.in_a_row(model, model.mle(padded)))[None]


class _Whole(LogPosterior):
    prior: RecordPrior
    records: Records

    def at(self, x: Array) -> tuple[Array, Parameters]:
        params, log_prior = self.prior._place(self.model, self.records, x)
        return self.model._total(params, self.records) + log_prior, params

    def starts(self) -> Array:
        return self.prior._starts(self.model, self.records)

    def status(self) -> Array:
        invalid = flag(~(jnp.isfinite(self.records.units).all() & self.prior._check()), Status.INVALID)
        return jnp.where(invalid != 0, invalid, self.prior._status(self.records))


def log_posterior_of(model: Any, prior: Any, data: Any) -> LogPosterior:
    """The surface of a caller's arguments, or a ``ValueError``."""
    fisher.check_model(model)
    if isinstance(model, Parametric):
        prior = as_record_prior(model, prior)
        prior._check()
        return _Whole(model, prior, model._adopt(data))
    refuse_atoms(prior)
    return (_OneRate if isinstance(model, OneRate) else _SeveralRates)(model, posterior(model, prior, data))
