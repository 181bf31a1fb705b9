"""What an expert can state. Each belief is measured on a scale without ends: the log-odds, or the logarithm."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.prior_information import failures_worth, overall_rate
from jaxcensor._core import checks
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.targets import Cause, Lifetime, Named, Target, as_target
from jaxcensor._formats import notation
from jaxcensor._models.model import Model
from jaxcensor._numerics.elementary import log1mexp
from jaxcensor._numerics.pytree import Numeric, Pytree


class Belief(Pytree, abc.ABC):
    """A statement about a target, or a batch of them: its numbers broadcast as in NumPy."""

    _is_probability: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if (target := self.__dict__["target"]) is not None:
            self.__dict__["target"] = (
                Lifetime() if isinstance(target, str) and target == "lifetime" else as_target(target)
            )

    def _for_model(self, model: Model) -> "Belief":
        return self

    @abc.abstractmethod
    def _asked(self) -> Any:
        """The stated probability or value."""

    @abc.abstractmethod
    def _level(self, distribution: TargetDistribution) -> Array:
        """The log-odds of the probability, or the log of the value, that a prior gives."""

    @abc.abstractmethod
    def _clues(self) -> list[tuple[Any, Any, float]]:
        """Rough quantiles that it suggests: a value, its probability, and how far to trust it."""

    @abc.abstractmethod
    def _subject(self) -> str:
        """What is stated, for one element: ``P(mean_life <= 600)``."""

    @abc.abstractmethod
    def _check(self, ceiling: float) -> Any:
        """Where the numbers are in their domain, for a target that lies below ``ceiling``."""


def target_text(target: Target) -> str:
    """One element of a target, as the command line spells it."""
    if isinstance(target, Cause):
        return f"cause({int(target.j)}, {target_text(target.target)})"
    return target.name if isinstance(target, Named) else notation.to_text(target).removesuffix("(n=1)")


def _within(name: str, value: Numeric, ceiling: float) -> Any:
    return checks.fraction(name, value) if ceiling == 1 else checks.positive(name, value)


class Quantile(Belief):
    """The target is at most ``value`` with this ``probability``."""

    target: Any
    probability: Numeric
    value: Numeric
    weight: Numeric = 1.0

    _is_probability = True

    def _asked(self) -> Any:
        return self.probability

    def _ends(self) -> tuple[Any, Any]:
        return 0.0, self.value

    def _level(self, distribution: TargetDistribution) -> Array:
        below, above = distribution.log_tails(self.value)
        # Outside the support the level is infinite. A search needs a slope that leads back in.
        u, (lower, upper) = distribution._point(self.value)[0], distribution.law.bounds()
        beyond = jnp.where(u < lower, lower - u, jnp.where(u > upper, u - upper, 0))
        return jnp.where(beyond > 0, jnp.where(below < above, -40, 40) * (1 + 10 * beyond), below - above)

    def _clues(self) -> list[tuple[Any, Any, float]]:
        return [(self.value, self.probability, 1.0)]

    def _subject(self) -> str:
        return f"P({target_text(self.target)} <= {self.value:g})"

    def _check(self, ceiling: float) -> Any:
        return checks.fraction("probability", self.probability) & _within("value", self.value, ceiling)


class Between(Belief):
    """The target lies from ``lower`` to ``upper`` with this ``probability``. ``upper`` may be infinite."""

    target: Any
    lower: Numeric
    upper: Numeric
    probability: Numeric
    weight: Numeric = 1.0

    _is_probability = True

    def _asked(self) -> Any:
        return self.probability

    def _ends(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def _level(self, distribution: TargetDistribution) -> Array:
        return self._levels(distribution)[0]

    def _levels(self, distribution: TargetDistribution) -> Array:
        """The log-odds of the interval, then of lying below each of its ends."""
        ends = jnp.stack([self.lower, self.upper])
        at_start, at_end = (
            ends <= 0,
            ends / jax.lax.stop_gradient(distribution.factor) >= distribution.transform.ceiling(),
        )
        # An open end is evaluated at the other end, so that no derivative meets an infinity.
        logs = jax.vmap(distribution.log_tails)(jnp.where(at_start | at_end, ends[::-1], ends))
        nothing = jnp.finfo(logs.dtype).min / 4
        below = jnp.where(at_start, nothing, jnp.where(at_end, 0, jnp.maximum(logs[:, 0], nothing)))
        above = jnp.where(at_start, 0, jnp.where(at_end, nothing, jnp.maximum(logs[:, 1], nothing)))
        less, more = jnp.where(below[0] < above[1], below, above[::-1])
        return jnp.append(more + log1mexp(less - more) - jnp.logaddexp(below[0], above[1]), below - above)

    def _clues(self) -> list[tuple[Any, Any, float]]:
        return [(self.lower, (1 - self.probability) / 2, 1.0), (self.upper, (1 + self.probability) / 2, 1.0)]

    def _subject(self) -> str:
        return f"P({self.lower:g} < {target_text(self.target)} <= {self.upper:g})"

    def _check(self, ceiling: float) -> Any:
        lower = checks.on_host(self.lower)
        ok = checks.fraction("probability", self.probability) & checks.non_negative("lower", lower)
        ok = ok & checks.require("upper", self.upper, lambda x: x > lower, "above lower")
        ok = ok & checks.require("upper", self.upper, lambda x: x <= ceiling, f"at most {ceiling:g} for this target")
        return ok & checks.require(
            "upper", self.upper, lambda x: (x < ceiling) | (lower > 0), "short of the whole range"
        )


class _Value(Belief):
    target: Any
    value: Numeric
    weight: Numeric = 1.0

    def _asked(self) -> Any:
        return self.value

    def _clues(self) -> list[tuple[Any, Any, float]]:
        return [(self.value, 0.5, 1.0)]

    def _subject(self) -> str:
        return f"{type(self).__name__.lower()}({target_text(self.target)})"

    def _check(self, ceiling: float) -> Any:
        return _within("value", self.value, ceiling)


class Mean(_Value):
    """The prior mean of the target is ``value``."""

    def _level(self, distribution: TargetDistribution) -> Array:
        return jnp.log(distribution.summary().mean)


class Std(_Value):
    """The prior standard deviation of the target is ``value``."""

    def _level(self, distribution: TargetDistribution) -> Array:
        return jnp.log(distribution.summary().std)

    def _clues(self) -> list[tuple[Any, Any, float]]:
        return [(2 * self.value, 0.5, 0.03)]

    def _check(self, ceiling: float) -> Any:
        wording = "positive and finite" if ceiling == np.inf else "between 0 and 0.5 for a probability"
        return checks.require("value", self.value, lambda x: (x > 0) & (x < ceiling / 2), wording)


class Mode(_Value):
    """The target's own density is highest at ``value``."""

    def _level(self, distribution: TargetDistribution) -> Array:
        return jnp.log(distribution.mode())


class Worth(Belief):
    """The prior is worth this many ``failures``, as ``jaxcensor.worth`` counts them.

    Under competing risks they are of all causes, or of one with ``target=Cause(j, "rate")``.
    """

    failures: Numeric
    weight: Numeric = 1.0
    target: Any = None

    def _for_model(self, model: Model) -> Belief:
        if self.target is None:
            return self.replace(target=overall_rate(model))
        if (self.target.target if isinstance(self.target, Cause) else self.target) not in _RATES:
            raise ValueError(f"the target of Worth must be a rate, got {self.target!r}")
        return self

    def _asked(self) -> Any:
        return self.failures

    def _level(self, distribution: TargetDistribution) -> Array:
        return jnp.log(failures_worth(distribution.law))

    def _clues(self) -> list[tuple[Any, Any, float]]:
        return [(1.0, 0.5, 0.0)]

    def _subject(self) -> str:
        return f"worth({target_text(self.target)})"

    def _check(self, ceiling: float) -> Any:
        return checks.positive("failures", self.failures)


_RATES = (Named("rate"), Named("total_rate"))
