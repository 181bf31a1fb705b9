"""What an expert can state. Each belief has a level, on a scale without ends: the log-odds, or the logarithm."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcensor._analyses.prior_information import failures_worth, overall_rate
from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.targets import Cause, Lifetime, Named, Target, as_target, without_cause
from jaxcensor._formats import notation
from jaxcensor._models.parameters import Domain
from jaxcensor._models.rate_model import RateModel
from jaxcensor._numerics.elementary import log1mexp
from jaxcensor._numerics.pytree import Numbers, Pytree, scalar


class Belief(Pytree):
    """A statement about a target, or a batch of them: its numbers broadcast as in NumPy."""

    if TYPE_CHECKING:  # Fields of every belief, in an order of its own.

        def __getattr__(self, name: str) -> Any: ...

    def __post_init__(self) -> None:
        super().__post_init__()
        if (target := self.__dict__["target"]) is not None:
            self.__dict__["target"] = (
                Lifetime() if isinstance(target, str) and target == "lifetime" else as_target(target)
            )


class Quantile(Belief):
    """The target is at most ``value`` with this ``probability``."""

    target: Any
    probability: Numbers
    value: Numbers
    weight: Numbers = scalar(default=1.0)


class Between(Belief):
    """The target lies from ``lower`` to ``upper`` with this ``probability``. ``upper`` may be infinite."""

    target: Any
    lower: Numbers
    upper: Numbers
    probability: Numbers
    weight: Numbers = scalar(default=1.0)


class _Value(Belief):
    target: Any
    value: Numbers
    weight: Numbers = scalar(default=1.0)


class Mean(_Value):
    """The prior mean of the target is ``value``."""


class Std(_Value):
    """The prior standard deviation of the target is ``value``."""


class Mode(_Value):
    """The target's own density is highest at ``value``."""


class Worth(Belief):
    """The prior is worth this many ``failures``, as ``jaxcensor.worth`` counts them.

    Under competing risks they are of all causes, or of one with ``target=Cause(j, "rate")``.
    """

    failures: Numbers
    weight: Numbers = scalar(default=1.0)
    target: Any = None


def is_probability(belief: Belief) -> bool:
    """Whether it states the probability of a stretch of the target."""
    return isinstance(belief, Quantile | Between)


def asked_by(belief: Belief) -> Array:
    """The stated probability or value."""
    return (
        belief.probability if is_probability(belief) else belief.failures if isinstance(belief, Worth) else belief.value
    )


def ends_of(belief: Belief, least: float = 0.0) -> tuple[Array | float, Array]:
    """The stretch whose probability is stated, for a target with this least value."""
    return (belief.lower, belief.upper) if isinstance(belief, Between) else (least, belief.value)


def with_target(belief: Belief, model: RateModel) -> Belief:
    """The belief, with the model's overall rate where ``Worth`` names no target."""
    if isinstance(belief, Worth) and belief.target is None:
        return belief.replace(target=overall_rate(model))
    if isinstance(belief, Worth) and without_cause(belief.target) not in (Named("rate"), Named("total_rate")):
        raise ValueError(f"the target of Worth must be a rate, got {belief.target!r}")
    return belief


def check_belief(belief: Belief, ceiling: float) -> Valid:
    """Where the numbers are in their domain, for a target that lies below ``ceiling``."""
    if isinstance(belief, Worth):
        return checks.positive("failures", belief.failures)
    if isinstance(belief, Std):
        wording = "positive and finite" if ceiling == np.inf else "between 0 and 0.5 for a probability"
        return checks.require("value", belief.value, lambda x: (x > 0) & (x < ceiling / 2), wording)
    ok = checks.fraction("probability", belief.probability) if is_probability(belief) else True
    if not isinstance(belief, Between):
        return ok & (checks.fraction if ceiling == 1 else checks.positive)("value", belief.value)
    lower, upper = checks.on_host(belief.lower), functools.partial(checks.require, "upper", belief.upper)
    ok = ok & checks.non_negative("lower", lower) & upper(lambda x: x > lower, "above lower")
    ok = ok & upper(lambda x: x <= ceiling, f"at most {ceiling:g} for this target")
    return ok & upper(lambda x: (x < ceiling) | (lower > 0), "short of the whole range")


def check_belief_within(belief: Belief, span: Domain) -> Valid:
    """The same for a target with any range."""
    if span[:2] in ((0, 1), (0, np.inf)):
        return check_belief(belief, span.upper)
    if isinstance(belief, Std):
        return checks.positive("value", asked_by(belief))
    ok = checks.fraction("probability", belief.probability) if is_probability(belief) else True
    if not isinstance(belief, Between):
        return ok & span.check("value", belief.value)
    lower, upper = checks.on_host(belief.lower), functools.partial(checks.require, "upper", belief.upper)
    ok = ok & checks.require("lower", lower, lambda x: x < span.upper, f"below {span.upper:g} for this target")
    ok = ok & upper(lambda x: (x > lower) & (x > span.lower), f"above lower and above {span.lower:g}")
    return ok & upper(lambda x: (x < span.upper) | (lower > span.lower), "short of the whole range")


@contextlib.contextmanager
def naming_belief(place: int, belief: Belief) -> Iterator[None]:
    """Say which belief a ``ValueError`` is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in beliefs[{place}], {type(belief).__name__}: {error}") from None


def level_of(belief: Belief, distribution: TargetDistribution) -> Array:
    """The log-odds of the probability, or the log of the value, that a prior gives."""
    if isinstance(belief, Between):
        return interval_levels(belief, distribution)[0]
    if isinstance(belief, Worth):
        return jnp.log(failures_worth(distribution.law))
    if not isinstance(belief, Quantile):
        statistic = distribution.std if isinstance(belief, Std) else distribution.mean
        return jnp.log(distribution.mode() if isinstance(belief, Mode) else statistic())
    below, above = distribution.log_tails(belief.value)
    # Outside the support the level is infinite. A search needs a slope that leads back in.
    u, (lower, upper) = distribution.log_scale_point(belief.value)[0], distribution.law.bounds()
    beyond = jnp.where(u < lower, lower - u, jnp.where(u > upper, u - upper, 0))
    return jnp.where(beyond > 0, jnp.where(below < above, -40, 40) * (1 + 10 * beyond), below - above)


def interval_levels(belief: Belief, distribution: TargetDistribution) -> Array:
    """The log-odds of the interval, then of lying below each of its ends."""
    ends = jnp.stack([belief.lower, belief.upper])
    at_start, at_end = (
        ends <= 0,
        ends / jax.lax.stop_gradient(distribution.factor) >= distribution.transform.ceiling(),
    )
    # An open end is evaluated at the other end, so that no derivative meets an infinity.
    logs = jax.vmap(distribution.log_tails)(jnp.where(at_start | at_end, ends[::-1], ends))
    return levels_between(logs, at_start, at_end)


def levels_between(logs: Array, at_start: Array, at_end: Array) -> Array:
    """The same from the logs of the tails at each end, and whether that is an end of the target's range."""
    nothing = jnp.finfo(logs.dtype).min / 4
    below = jnp.where(at_start, nothing, jnp.where(at_end, 0, jnp.maximum(logs[:, 0], nothing)))
    above = jnp.where(at_start, 0, jnp.where(at_end, nothing, jnp.maximum(logs[:, 1], nothing)))
    less, more = jnp.where(below[0] < above[1], below, above[::-1])
    return jnp.append(more + log1mexp(less - more) - jnp.logaddexp(below[0], above[1]), below - above)


def rough_quantiles(belief: Belief) -> list[tuple[ArrayLike, ArrayLike, float]]:
    """The quantiles that it suggests: a value, its probability, and how far to trust it."""
    if isinstance(belief, Between):
        return [(belief.lower, (1 - belief.probability) / 2, 1.0), (belief.upper, (1 + belief.probability) / 2, 1.0)]
    if isinstance(belief, Worth | Std):
        return [(1.0, 0.5, 0.0) if isinstance(belief, Worth) else (2 * asked_by(belief), 0.5, 0.03)]
    return [(belief.value, belief.probability if isinstance(belief, Quantile) else 0.5, 1.0)]


def subject_of(belief: Belief) -> str:
    """What is stated, for one element: ``P(mean_life <= 600)``."""
    target = target_text(belief.target)
    if isinstance(belief, Between):
        return f"P({belief.lower:g} < {target} <= {belief.upper:g})"
    return (
        f"P({target} <= {belief.value:g})" if is_probability(belief) else f"{type(belief).__name__.lower()}({target})"
    )


def target_text(target: Target) -> str:
    """One element of a target, as the command line spells it."""
    if isinstance(target, Cause):
        return f"cause({int(target.j)}, {target_text(target.target)})"
    return target.name if isinstance(target, Named) else notation.to_text(target).removesuffix("(n=1)")
