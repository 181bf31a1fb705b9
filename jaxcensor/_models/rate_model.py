"""Models whose records reduce to ``Stats``, and so have closed-form posteriors and exact risks."""

from __future__ import annotations

import abc
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcensor._core import checks, targets
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data, Records, Stats
from jaxcensor._core.designs import Design, sees_intervals
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.prediction import waiting_law
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.targets import (
    Cause,
    Lifetime,
    Named,
    Parameters,
    Reliability,
    Target,
    TargetLike,
    is_own_target,
    without_cause,
)
from jaxcensor._core.transforms import Delayed, GammaHazard, Power, Survival, Transform
from jaxcensor._core.unknown_causes import censoring_and_loss
from jaxcensor._models.joint import JointPosterior, measured_distribution
from jaxcensor._models.model import Model, checked_data, target_of
from jaxcensor._models.parameters import POSITIVE, Domain, unconstrain, vector_size
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_simulation import draw_records
from jaxcensor._numerics.batching import trace_one
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.elementary import safe_log
from jaxcensor._numerics.gamma_function import log_gamma_excess
from jaxcensor._numerics.incomplete import gamma_log_quantile, logit
from jaxcensor._numerics.pytree import Numeric, as_leaf

NAMES = ("rate", "mean_life", "life_variance")


class Coordinate(NamedTuple):
    """A positive function of the parameters, of whose logarithm a target is a transform.

    ``name`` is ``"rate"``, ``"total"`` (of all rates), ``"odds"`` (against a cause) or ``"incidence"`` (the odds on
    failing from a cause by ``time``).
    """

    name: str
    cause: Any = None
    time: Any = None
    given: Any = None  # The value of the other parameter, for a conditional law.


class RateModel(Model):
    """A model under which ``rate * lifetime**alpha`` is a standard gamma variate of shape ``nu``.

    ``time**alpha`` is called the model's clock. A unit's observation is ended by the first of one or more hazards, each
    with its own rate on that clock.
    """

    prior_family: ClassVar[type[Prior]]  # The priors that have a closed form.

    if TYPE_CHECKING:  # Constants of some models, and fields of others.

        @property
        def alpha(self) -> Any: ...

        @property
        def nu(self) -> Any: ...

    @property
    def domains(self) -> Mapping[str, Domain]:
        """The domain of each parameter."""
        return {"rate": POSITIVE}

    @property
    def gamma_shape(self) -> Array | None:
        """The shape ``nu`` of the gamma law, or None for a model in which it is always 1."""
        return None

    @property
    def hazard_count(self) -> int:
        """How many hazards can end an observation, which is one, one for each cause, or two under Koziol-Green."""
        return vector_size(self)

    @abc.abstractmethod
    def hazards(self, params: Parameters) -> Array:
        """The rate of each hazard that can end an observation.

        Args:
            params: The parameters by name, with any batch shape.

        Returns:
            An array of shape ``batch + (hazard_count,)``.

        Raises:
            ValueError: If the model has causes, and the last axis of the rate has another length.
        """

    @abc.abstractmethod
    def resolve_target(self, target: Target) -> tuple[Coordinate, Transform]:
        """Write a target as a monotone function of one coordinate of the posterior, such as the rate or the total rate.

        The closed forms use this. For a future lifetime the function is of the log of the waiting time instead.

        Args:
            target: A built-in target.

        Returns:
            The coordinate, and the function of its logarithm that gives the target.

        Raises:
            ValueError: If the model has no such target, or the target has no closed form.
        """

    def stats_of(self, counts: Array | np.ndarray, exposure: Numeric, units: Numeric) -> Stats:
        """The sufficient statistics of tests, from how many units each hazard ended.

        Args:
            counts: The units that each hazard ended, of shape ``batch + (hazard_count,)``.
            exposure: The total time on test, on the model's clock.
            units: The number of units.

        Returns:
            The ``Stats``.
        """
        return Stats(counts[..., 0], exposure, units)

    def counts_of(self, stats: Stats) -> Array:
        """How many units each hazard ended. It is the inverse of ``stats_of``.

        Args:
            stats: The sufficient statistics.

        Returns:
            An array of shape ``batch + (hazard_count,)``.
        """
        return stats.failures[..., None]

    def records_of(self, time: Array, ended: Array, hazard: Array) -> Records:
        """The records of simulated units, in the form that ``summarize`` takes.

        Args:
            time: When each unit's observation ended, with the units on the last axis.
            ended: Whether a hazard ended it, and not the design.
            hazard: Which hazard that was, counted from 0.

        Returns:
            Records with a ``time``, an ``event`` and, under competing risks, a ``cause``.
        """
        return Records(time, ended)

    def validate_data(self, stats: Stats | None) -> Stats:
        """Check that the data are of this model's kind, and drop the statistics that its likelihood does not read.

        Args:
            stats: What ``summarize`` gives, or None for no data.

        Returns:
            The data in the form that the model reads.

        Raises:
            ValueError: If the data are of another kind, lack a statistic that the model needs, or count failures of
                unknown cause under a model without causes.
        """
        if stats is None:
            return self.validate_data(self.stats_of(np.zeros(self.hazard_count, int), 0, 0))
        if not isinstance(stats, Stats):
            raise ValueError(f"stats must be jaxcensor.Stats, as model.summarize gives; got {type(stats).__name__}")
        refuse_unknown_causes(self, stats)
        return self._sufficient(stats)

    def _sufficient(self, stats: Stats) -> Stats:
        return Stats(stats.failures, stats.exposure)

    def check_data(self, stats: Stats) -> Valid:
        """Check that the counts and the exposure are finite and not negative.

        Args:
            stats: The data, as ``validate_data`` gives them.

        Returns:
            True where valid, as a boolean that broadcasts to the batch shape. Only traced values can give False.

        Raises:
            ValueError: If a concrete statistic is invalid.
        """
        return checks.non_negative("failures", stats.failures) & checks.non_negative("exposure", stats.exposure)

    def first_guess(self, stats: Stats, prior: Prior | None = None) -> Array:
        """A start for a search: the maximum-likelihood estimate, had each hazard ended one more unit.

        Args:
            stats: The statistics of one dataset.
            prior: Not used.

        Returns:
            The logs of the parameters, as a vector of shape ``(hazard_count,)``.
        """
        counts, exposure = self.counts_of(stats) + 1, jnp.where(stats.exposure > 0, stats.exposure, 1)
        return unconstrain(self, self.mle(self.stats_of(counts, exposure, counts.sum()).replace(unknown=stats.unknown)))

    @standard_promotion
    def evaluate(self, target: TargetLike, params: Mapping[str, Numeric]) -> Array:
        """The value of a target at given parameters.

        Args:
            target: A name such as ``"mean_life"``, one of ``jaxcensor.targets`` with scalar arguments, or a function of
                the parameters.
            params: A number or an array for each parameter, by name. Any causes are the last axis.

        Returns:
            An array with the batch shape of the parameters, and then an axis of causes if the target has one.

        Raises:
            ValueError: If the model has no such target.
        """
        target, values = target_of(self, target), {name: as_leaf(value) for name, value in params.items()}
        if is_own_target(target) or isinstance(without_cause(target), Lifetime):
            return without_cause(target).value_at(self, values)
        if (causes := self.causes_of(target)) is not None:
            return jax.vmap(lambda j: self.evaluate(Cause(j, target), params), out_axes=-1)(jnp.arange(causes))
        coordinate, transform = self.resolve_target(target)
        return transform.at(_coordinate(coordinate, self.hazards(values)))

    def check_target(self, target: Target) -> Valid:
        if not is_own_target(without_cause(target)):
            transform_of(self, target)
        return target.check()

    def check_design(self, design: Design) -> Valid:
        valid = super().check_design(design)
        if sees_intervals(censoring := censoring_and_loss(design)[0]):
            raise ValueError(
                f"{type(censoring).__name__} leaves no sufficient statistic: only a model with one rate or a "
                "Parametric one takes it, and only by simulation"
            )
        return valid

    def log_survival(self, params: Parameters, t: Array) -> Array:
        return lifetime_transform(Reliability(t), self.alpha, self.gamma_shape).log_value(jnp.log(params["rate"]))

    def simulate(self, key: Array, params: Parameters, design: Design, units: int) -> Stats:
        life_key, cause_key = jax.random.split(key)
        records = draw_records(life_key, cause_key, self, params, design, units)
        stats = self.summarize(**{name: x for name, x in vars(records).items() if x is not None})  # type: ignore[attr-defined]
        # Traced records cannot show that they lack no cause, but the design does.
        return stats.replace(unknown=None) if censoring_and_loss(design)[1] is None else stats


class RateJoint(JointPosterior):
    """The posterior of a rate model, in which each built-in target is a transform of one coordinate."""

    @abc.abstractmethod
    def law(self, coordinate: Coordinate) -> LogScaleDistribution:
        """The posterior distribution of the log of a coordinate."""

    def distribution(self, model: RateModel, target: Target) -> TargetDistribution:
        if is_own_target(inner := without_cause(target)):
            return measured_distribution(model, target, self.law(Coordinate("rate")))
        coordinate, transform = model.resolve_target(target)
        law = self.law(coordinate)
        if isinstance(inner, Lifetime):
            law = waiting_law(law, inner.n, inner.order, model.gamma_shape)
        return TargetDistribution.of(law, transform)


def require_statistics(model: object) -> RateModel:
    """The model itself, or a ``ValueError`` if it has no sufficient statistics."""
    if not isinstance(model, RateModel):
        raise ValueError(
            f"model must be a built-in one with sufficient statistics, such as jaxcensor.Exponential(); "
            f"got {model!r}. A Parametric model works with posterior, estimate, mcmc, simulate, sweep, elicit, "
            "fisher_information, the normal limits, and the risks and plans that take a key"
        )
    return model


def _takes_unknown_causes(model: Model) -> bool:
    return isinstance(model, RateModel) and model.causes_of(Named("rate")) is not None


def refuse_unknown_causes(model: RateModel, stats: Stats) -> None:
    """Refuse a count of failures of unknown cause, under a model that would ignore it."""
    if stats.unknown is not None and not _takes_unknown_causes(model):
        raise ValueError(
            f"{type(model).__name__} has no causes, so it takes no failures of unknown cause: add them to failures, "
            "or use CompetingRisks"
        )


def require_causes_to_lose(model: Model, design: Design) -> None:
    """Refuse a design that loses causes, unless the model takes failures of unknown cause."""
    if censoring_and_loss(design)[1] is not None and not _takes_unknown_causes(model):
        raise ValueError(
            f"UnknownCauses goes only with CompetingRisks; {type(model).__name__} takes no failures of unknown cause, "
            "so give it the inner design"
        )


def checked_stats(model: Model, stats: Data) -> Stats:
    """``checked_data``, for an analysis that needs sufficient statistics."""
    if not isinstance(stats := checked_data(require_statistics(model), stats), Stats):
        raise ValueError("this needs sufficient statistics, which interval-censored records do not have")
    return stats


def require_family(model: RateModel, prior: Prior) -> None:
    """Refuse a prior under which a rate model has no closed form."""
    if not isinstance(prior, model.prior_family):
        kinds = ", ".join(sorted(_families(model.prior_family)))
        raise ValueError(f"prior {type(prior).__name__} does not suit {type(model).__name__}; use Jeffreys, {kinds}")


def transform_of(model: RateModel, target: Target) -> Transform:
    """A target's transform, with placeholders for its numbers. Nothing is computed."""
    return trace_one(_transform, model, Cause(0, target) if model.causes_of(target) else target)


def _transform(model: RateModel, target: Target) -> Transform:
    return model.resolve_target(target)[1]


def _families(kind: type) -> set[str]:
    own = {kind.__name__} if not kind.__subclasses__() and not kind.__name__.startswith("_") else set()
    return own.union(*map(_families, kind.__subclasses__()))


def _coordinate(coordinate: Coordinate, hazards: Array) -> Array:
    if coordinate.name == "total":
        return hazards.sum(-1)
    own, others = own_and_others(hazards, coordinate.cause)
    if coordinate.name == "incidence":
        exposure = (own + others) * coordinate.time
        return -own * jnp.expm1(-exposure) / (others + own * jnp.exp(-exposure))
    return own if coordinate.name == "rate" else others / own


def own_and_others(values: Array, cause: ArrayLike | None) -> tuple[Array, Array]:
    """One cause's value, and the sum of the others'. Causes are the last axis, and None is the first."""
    chosen = jnp.arange(values.shape[-1]) == jnp.asarray(0 if cause is None else cause)[..., None]
    return jnp.where(chosen, values, 0).sum(-1), jnp.where(chosen, 0, values).sum(-1)


def lifetime_transform(target: targets.Target, alpha: Any, nu: Any, others: tuple[str, ...] = ()) -> Transform:
    """The transform for a lifetime whose power ``alpha`` is a gamma variate of shape ``nu`` (None for 1) over the rate.

    ``others`` are the model's other named targets, for the message that refuses an unknown one.
    """
    root = 1 / alpha
    if targets.is_own_target(target):
        raise ValueError(f"{target!r} has no closed form, which this needs: use a built-in target, or simulate")
    match target:
        case targets.Named("rate"):
            return Power(1.0, 1.0)
        case targets.Named("mean_life"):
            return Power(_unit_moments(root, nu)[0], -root)
        case targets.Named("life_variance"):
            return Power(_unit_moments(root, nu)[1], -2 * root)
        case targets.RatePower(b):
            return Power(1.0, b)
        case targets.Reliability(t) | targets.Incidence(t):
            return Survival(_log_clock(t, alpha), nu, failed=isinstance(target, targets.Incidence))
        case targets.Hazard(t):
            if nu is None:
                return Power(alpha * t ** (alpha - 1), 1.0)
            return GammaHazard(alpha / t, _log_clock(t, alpha), nu)
        case targets.LifeQuantile(p):
            unit = -jnp.log1p(-p) if nu is None else jnp.exp(gamma_log_quantile(nu, logit(p)))
            return Power(unit**root, -root)
        case targets.Lifetime(after=after):
            return Power(1.0, root) if after is None else Delayed(_log_clock(after, alpha), root)
    raise ValueError(
        f"this model has no target {target!r}; choose from {', '.join(NAMES + others)}, or from jaxcensor.targets"
    )


def _log_clock(t: Any, alpha: Any) -> Any:
    return jnp.where(t == 0, -jnp.inf, alpha * safe_log(jnp.where(t == 0, 1, t)))


def _unit_moments(root: Any, nu: Any) -> tuple[Any, Any]:
    """The mean and variance of a lifetime at rate 1."""
    if isinstance(root, float) and nu is None:
        return math.gamma(1 + root), math.gamma(1 + 2 * root) - math.gamma(1 + root) ** 2
    shape = jnp.ones_like(root) if nu is None else nu
    once, twice = log_gamma_excess(shape, root), log_gamma_excess(shape, 2 * root)
    mean = jnp.exp(once) * shape**root
    return mean, mean**2 * jnp.expm1(twice - 2 * once)
