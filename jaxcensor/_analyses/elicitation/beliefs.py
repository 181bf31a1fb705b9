"""What an expert can state.

The search compares a belief with a prior by its level: the log-odds of a probability, or the log of a value.
"""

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
from jaxcensor._core.targets import Cause, Lifetime, Named, Target, TargetLike, as_target, without_cause
from jaxcensor._formats import notation
from jaxcensor._models.parameters import Domain
from jaxcensor._models.rate_model import RateModel
from jaxcensor._numerics.elementary import log1mexp
from jaxcensor._numerics.pytree import Numbers, Pytree, scalar


class Belief(Pytree):
    """The base class of the statements that ``jaxcensor.elicit`` takes.

    The numbers in a belief broadcast as in NumPy, so one belief can hold the statements of many experts. They are
    checked by ``elicit``, and not when the belief is built.
    """

    if TYPE_CHECKING:  # Fields of every belief, in an order of its own.

        def __getattr__(self, name: str) -> Any: ...

    def __post_init__(self) -> None:
        super().__post_init__()
        if (target := self.__dict__["target"]) is not None:
            self.__dict__["target"] = (
                Lifetime() if isinstance(target, str) and target == "lifetime" else as_target(target)
            )


class Quantile(Belief):
    """The belief that ``P(target <= value) = probability``.

    Args:
        target: A target of the model, or ``"lifetime"`` for the lifetime of a new unit.
        probability: The probability, strictly between 0 and 1.
        value: The quantile, inside the target's range.
        weight: How much this belief counts when not all can be met. With 0 it is reported but not fitted.

    Raises:
        ValueError: If ``target`` is not a target; and from ``elicit``, if a concrete number is outside its range.

    Example:
        "It is 95% sure that the mean life exceeds 250 hours":

        >>> import jaxcensor as jc
        >>> belief = jc.beliefs.Quantile("mean_life", probability=0.05, value=250)
    """

    target: TargetLike
    probability: Numbers
    value: Numbers
    weight: Numbers = scalar(default=1.0)


class Between(Belief):
    """The belief that ``P(lower < target <= upper) = probability``.

    Many priors meet one such belief. Given it alone, ``elicit`` takes the prior under which the target has the greatest
    entropy.

    Args:
        target: A target of the model, or ``"lifetime"`` for the lifetime of a new unit.
        lower: The lower end of the interval.
        upper: The upper end, which may be infinite. The interval may not be the target's whole range.
        probability: The probability, strictly between 0 and 1.
        weight: How much this belief counts when not all can be met. With 0 it is reported but not fitted.

    Raises:
        ValueError: If ``target`` is not a target; and from ``elicit``, if a concrete number is outside its range.
    """

    target: TargetLike
    lower: Numbers
    upper: Numbers
    probability: Numbers
    weight: Numbers = scalar(default=1.0)


class _Value(Belief):
    target: TargetLike
    value: Numbers
    weight: Numbers = scalar(default=1.0)


class Mean(_Value):
    """The belief that the prior mean of a target is ``value``.

    Args:
        target: A target of the model, or ``"lifetime"`` for the lifetime of a new unit.
        value: The mean, inside the target's range.
        weight: How much this belief counts when not all can be met. With 0 it is reported but not fitted.

    Raises:
        ValueError: If ``target`` is not a target; and from ``elicit``, if a concrete number is outside its range.
    """


class Std(_Value):
    """The belief that the prior standard deviation of a target is ``value``.

    Args:
        target: A target of the model, or ``"lifetime"`` for the lifetime of a new unit.
        value: The standard deviation. It is positive, and below 0.5 if the target is a probability.
        weight: How much this belief counts when not all can be met. With 0 it is reported but not fitted.

    Raises:
        ValueError: If ``target`` is not a target; and from ``elicit``, if a concrete number is outside its range.
    """


class Mode(_Value):
    """The belief that the most likely value of a target is ``value``.

    This is the peak of the target's own density. So a mode of 600 for the mean life is not the same belief as a mode of
    1 / 600 for the rate.

    Args:
        target: A target of the model, or ``"lifetime"`` for the lifetime of a new unit.
        value: The mode, inside the target's range.
        weight: How much this belief counts when not all can be met. With 0 it is reported but not fitted.

    Raises:
        ValueError: If ``target`` is not a target; and from ``elicit``, if a concrete number is outside its range.
    """


class Worth(Belief):
    """The belief that the prior is worth a number of failures, as ``jaxcensor.worth`` counts them.

    Args:
        failures: The effective number of failures, which is positive. For a gamma prior it is the shape.
        weight: How much this belief counts when not all can be met. With 0 it is reported but not fitted.
        target: Under competing risks, ``Cause(j, "rate")`` counts the failures of one cause. By default all count.

    Raises:
        ValueError: From ``elicit``, if the model is not a rate model, the target is not a rate, or a concrete number is
            outside its range.
    """

    failures: Numbers
    weight: Numbers = scalar(default=1.0)
    target: TargetLike | None = None


def is_probability(belief: Belief) -> bool:
    """Whether the belief states the probability of an interval of the target."""
    return isinstance(belief, Quantile | Between)


def asked_by(belief: Belief) -> Array:
    """The stated probability or value."""
    return (
        belief.probability if is_probability(belief) else belief.failures if isinstance(belief, Worth) else belief.value
    )


def ends_of(belief: Belief, least: float = 0.0) -> tuple[Array | float, Array]:
    """The interval whose probability is stated, for a target whose range starts at ``least``."""
    return (belief.lower, belief.upper) if isinstance(belief, Between) else (least, belief.value)


def with_target(belief: Belief, model: RateModel) -> Belief:
    """The belief, with the model's overall rate where ``Worth`` names no target."""
    target = belief.target
    if isinstance(belief, Worth) and target is None:
        return belief.replace(target=overall_rate(model))
    if isinstance(belief, Worth) and without_cause(target) not in (Named("rate"), Named("total_rate")):
        raise ValueError(f"the target of Worth must be a rate, got {target!r}")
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
    """``check_belief`` for a target with any range."""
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
    """``interval_levels`` from the log tails at each end, and whether each is an end of the target's range."""
    nothing = jnp.finfo(logs.dtype).min / 4
    below = jnp.where(at_start, nothing, jnp.where(at_end, 0, jnp.maximum(logs[:, 0], nothing)))
    above = jnp.where(at_start, 0, jnp.where(at_end, nothing, jnp.maximum(logs[:, 1], nothing)))
    less, more = jnp.where(below[0] < above[1], below, above[::-1])
    return jnp.append(more + log1mexp(less - more) - jnp.logaddexp(below[0], above[1]), below - above)


def rough_quantiles(belief: Belief) -> list[tuple[ArrayLike, ArrayLike, float]]:
    """The quantiles that a belief roughly implies, to start from: a value, its probability, and a weight."""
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
