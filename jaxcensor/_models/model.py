"""What a model with sufficient statistics offers, and the joint posterior that it builds."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.prediction import waiting_law
from jaxcensor._core.stats import Stats
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.targets import Cause, Lifetime, Target, as_target
from jaxcensor._core.transforms import Transform
from jaxcensor._models.prior import Parameters, Prior
from jaxcensor._numerics.pytree import Pytree


class Coordinate(NamedTuple):
    """A positive function of the parameters, of whose logarithm a target is a transform.

    ``name`` is ``"rate"``, ``"total"`` (of all rates), ``"odds"`` (against a cause) or ``"incidence"`` (the odds on
    failing from a cause by ``time``).
    """

    name: str
    cause: Any = None
    time: Any = None
    given: Any = None  # The value of the other parameter, for a conditional law.


class JointPosterior(Pytree, abc.ABC):
    """The posterior of all parameters, for one element of a batch."""

    @abc.abstractmethod
    def proper(self) -> Array:
        """Whether it has a finite integral."""

    @abc.abstractmethod
    def log_evidence(self) -> Array:
        """The log of the integral of the likelihood times the prior, if the prior is proper."""

    @abc.abstractmethod
    def law(self, coordinate: Coordinate) -> LogScaleDistribution:
        """The law of the log of a coordinate."""

    @abc.abstractmethod
    def mode(self) -> Parameters:
        """The mode of the density of the model's parameters."""

    @abc.abstractmethod
    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        """Exact draws."""


class Model(Pytree, abc.ABC):
    """A lifetime model whose records reduce to ``Stats``. Parameters are dictionaries, as a truth is written.

    On the model's clock ``time**alpha``, a lifetime is a gamma variate of shape ``nu`` divided by a rate.
    """

    parameters: ClassVar[tuple[str, ...]] = ("rate",)
    _prior_kind: ClassVar[type[Prior]]
    _posterior_kind: ClassVar[Any] = None  # A subclass of Posterior, for a model that has more to tell.

    @abc.abstractmethod
    def log_likelihood(self, params: Parameters, stats: Stats) -> Array:
        """The log-likelihood, without the factors that depend on the data alone."""

    @abc.abstractmethod
    def mle(self, stats: Stats) -> Parameters:
        """The maximum-likelihood parameters."""

    @abc.abstractmethod
    def hazards(self, params: Parameters) -> Array:
        """The rates of the causes that end an observation, on the last axis."""

    def evaluate(self, target: str | Target, params: Parameters) -> Array:
        """The value of a target at given parameters. Its arguments are scalars; causes are the last axis."""
        target = as_target(target)
        if isinstance(target.target if isinstance(target, Cause) else target, Lifetime):
            raise ValueError("a future lifetime has no one value at given parameters")
        if (causes := self._causes(target)) is not None:
            return jax.vmap(lambda j: self.evaluate(Cause(j, target), params), out_axes=-1)(jnp.arange(causes))
        coordinate, transform = self._locate(target)
        return transform.at(_coordinate(coordinate, self.hazards(params)))

    @abc.abstractmethod
    def _jeffreys(self) -> Prior:
        """The closed form of Jeffreys' prior."""

    @abc.abstractmethod
    def _update(self, prior: Any, stats: Stats) -> JointPosterior:
        """The posterior of one element."""

    @abc.abstractmethod
    def _locate(self, target: Target) -> tuple[Coordinate, Transform]:
        """What a target means in this model, or a ``ValueError``. A lifetime's transform is of its log wait."""

    def _distribution(self, joint: JointPosterior, target: Target) -> TargetDistribution:
        coordinate, transform = self._locate(target)
        law, inner = joint.law(coordinate), target.target if isinstance(target, Cause) else target
        if isinstance(inner, Lifetime):
            law = waiting_law(law, inner.n, inner.order, self._unit_shape())
        return TargetDistribution.of(law, transform)

    def _unit_shape(self) -> Any:
        """``nu``, or None where it is 1 by the model's very structure."""
        return None

    def _causes(self, target: Target) -> int | None:
        """The length of a target's cause axis, if it has one."""
        return None

    def _check(self) -> Any:
        return True

    def _check_target(self, target: Target) -> Any:
        return target._check()

    def _no_data(self) -> Stats:
        return Stats(0, 0, 0)

    def _adopt(self, stats: Stats) -> Stats:
        """The statistics in the form that this model reads, or a ``ValueError``."""
        return Stats(stats.failures, stats.exposure)

    def _check_stats(self, stats: Stats) -> Any:
        return checks.non_negative("failures", stats.failures) & checks.non_negative("exposure", stats.exposure)

    def _resolve(self, prior: Prior) -> Any:
        """The prior as one of this model's families, or a ``ValueError``."""
        if not isinstance(prior, Prior):
            raise ValueError(f"prior must come from jaxcensor.priors (wrap a NumPyro one in Custom), got {prior!r}")
        resolved = prior._for_model(self)
        if not isinstance(resolved, self._prior_kind):
            kinds = ", ".join(sorted(_families(self._prior_kind)))
            raise ValueError(f"prior {type(prior).__name__} does not suit {type(self).__name__}; use Jeffreys, {kinds}")
        return resolved


def require_statistics(model: Any) -> None:
    """Refuse a model that has no sufficient statistics, and anything that is no model."""
    if not isinstance(model, Model):
        raise ValueError(
            f"model must be a model with sufficient statistics, such as jaxcensor.Exponential(); got {model!r}. A "
            "Parametric model works with mcmc, fisher_information and the normal limits in asymptotics"
        )


def _families(kind: type) -> set[str]:
    own = {kind.__name__} if not kind.__subclasses__() and not kind.__name__.startswith("_") else set()
    return own.union(*map(_families, kind.__subclasses__()))


def _coordinate(coordinate: Coordinate, hazards: Array) -> Array:
    if coordinate.name == "total":
        return hazards.sum(-1)
    chosen = (
        jnp.arange(hazards.shape[-1]) == jnp.asarray(0 if coordinate.cause is None else coordinate.cause)[..., None]
    )
    own, others = jnp.where(chosen, hazards, 0).sum(-1), jnp.where(chosen, 0, hazards).sum(-1)
    if coordinate.name == "incidence":
        exposure = (own + others) * coordinate.time
        return -own * jnp.expm1(-exposure) / (others + own * jnp.exp(-exposure))
    return own if coordinate.name == "rate" else others / own
