"""A ratio or a difference as ``Marginal`` reads it.

Its moments and draws follow from those of the independent sides. All else comes from the convolution in ``law``.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcensor._core import checks
from jaxcensor._core.comparison.law import ContinuousResult, chance_of_less, law_of
from jaxcensor._core.comparison.operands import Continuous, Operand, operand_of
from jaxcensor._core.comparison.operations import Operation, Ratio
from jaxcensor._core.marginal import Marginal
from jaxcensor._core.marginal_source import as_source
from jaxcensor._core.status import Status, flag, has_value, worst
from jaxcensor._core.target_distribution import Summary, TargetDistribution
from jaxcensor._core.transforms import Power
from jaxcensor._numerics.batching import float_type
from jaxcensor._numerics.incomplete import logit
from jaxcensor._numerics.pytree import Pytree, is_alike, static

Operands = tuple[Operand, Operand]

# If the moment of this order is infinite, so is the moment-generating function of the target's reciprocal.
_STEEP_POWER = -1e9


class ComparedDistribution(Pytree):
    """The ratio or difference of two targets. It has the methods of a ``TargetDistribution``, and NaN marks a failure.

    Attributes:
        first: One element of the first marginal, set to its rule and with no axis of causes.
        second: The same of the second.
        is_quick: Whether each side is tabulated on a single panel.
        is_last_rule: Whether no finer rule will be tried after this one.
    """

    operation: Operation
    first: Marginal
    second: Marginal
    is_quick: bool = static()
    is_last_rule: bool = static()

    def _of_each(self, function: Callable[[Any], Any]) -> tuple[Any, Any]:
        """A function of each side's distribution. Sides that are alike share its compilation."""
        own = lambda side: function(_distribution(side))
        if not is_alike(self.first, self.second):
            return own(self.first), own(self.second)
        both = jax.lax.map(own, jax.tree.map(lambda *two: jnp.stack(two), self.first, self.second))
        return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)

    def operands(self) -> Operands:
        """Both sides as tables."""
        return self._of_each(lambda distribution: operand_of(distribution, self.is_quick))

    def _from_law(self, question: Callable[[Any], Array], operands: Operands | None = None) -> tuple[Array, Array]:
        """What is read off the law of the result, and its status."""
        first, second = operands or self.operands()
        return _with_status(question(law_of(self.operation, first, second)), first, second)

    def chance_of_less(self, operands: Operands | None = None) -> Summary:
        """``P(first < second)``, as the mean of a summary whose standard deviation is NaN."""
        first, second = operands or self.operands()
        chance, status = _with_status(chance_of_less(first, second), first, second)
        return Summary(chance, jnp.full_like(chance, jnp.nan), jnp.zeros(0, chance.dtype), status)

    def summary(self, log_odds: Array | None = None, operands: Operands | None = None) -> Summary:
        """The moments, and the quantiles at a vector of log-odds. A caller that has the ``operands`` may pass them."""
        mean, std, status = self._ratio_moments() if isinstance(self.operation, Ratio) else self._difference_moments()
        if log_odds is None:
            return Summary(mean, std, jnp.zeros(0, mean.dtype), status)
        quantiles, own = self._from_law(lambda law: law.quantiles_at(log_odds), operands)
        is_large = (jnp.isinf(quantiles) & jnp.isfinite(log_odds)).any()
        return Summary(mean, std, quantiles, worst(status, own, flag(is_large, Status.OVERFLOW)))

    def _difference_moments(self) -> tuple[Array, Array, Array]:
        first, second = self._of_each(self._moments)
        mean = first.mean - second.mean
        stds = jnp.stack([first.std, second.std])
        std = jnp.where(jnp.isfinite(stds).all(), jnp.hypot(*_finite_part(stds)), jax.lax.stop_gradient(stds.sum()))
        has_no_mean = jnp.isinf(first.mean) & (first.mean == second.mean)
        return mean, std, worst(first.status, second.status, flag(has_no_mean, Status.UNKNOWN_TAIL))

    def _ratio_moments(self) -> tuple[Array, Array, Array]:
        """The mean, standard deviation and status of the first side times the reciprocal of the second."""
        first, second = self._moments(_distribution(self.first)), self._reciprocal_moments()
        moments = jnp.array([[first.mean, second.mean], [first.std, second.std]])
        finite = _finite_part(moments)
        units = jax.lax.stop_gradient(jnp.abs(finite).sum(0))
        (own, other), (spread, other_spread) = finite / jnp.where(units > 0, units, 1)
        square = (spread * other) ** 2 + (own**2 + spread**2) * other_spread**2
        found = jnp.stack([own * other, jnp.sqrt(jnp.where(square > 0, square, 1)) * (square > 0)]) * units.prod()
        # A moment that is infinite, or not known, stays so.
        plain = jax.lax.stop_gradient(jnp.stack([first.mean * second.mean, first.std + second.std]))
        is_finite = jnp.isfinite(moments).all(1)
        mean, std = jnp.where(is_finite, jnp.where(jnp.isinf(found), jnp.nan, found), plain)
        overflow, is_endless = flag((is_finite & jnp.isinf(found)).any(), Status.OVERFLOW), jnp.isinf(mean)
        status = jnp.where(is_endless, 0, worst(first.status, second.status, overflow))
        # A mean of 0 times an infinite one is no number.
        undefined = flag(jnp.isnan(mean) & (status == 0), Status.UNKNOWN_TAIL)
        return mean, jnp.where(is_endless, jnp.inf, std), worst(status, undefined)

    def _reciprocal_moments(self) -> Summary:
        second = _distribution(self.second)
        if type(second) is TargetDistribution and isinstance(power := second.transform, Power):
            # Another power has the same closed forms, and otherwise compiles several times quicker than a cumulant.
            return self._moments(
                second.replace(transform=Power(1 / power.scale, -power.exponent), factor=1 / second.factor)
            )
        logs = jax.vmap(second.log_moment)(jnp.asarray([-1, -2], float_type(self)))
        once, twice = _finite_part(logs, 0)
        excess = jnp.expm1(twice - 2 * once)
        found = jnp.exp(once) * jnp.stack([1, jnp.sqrt(jnp.where(excess > 0, excess, 1)) * (excess > 0)])
        mean, std = jnp.where(jnp.isfinite(logs), found, jax.lax.stop_gradient(jnp.exp(logs)))
        unknown = Status.UNKNOWN_TAIL if self.is_last_rule else Status.NOT_CONVERGED
        return Summary(mean, std, logs[:0], flag(jnp.isnan(logs).any() & (mean != jnp.inf), unknown))

    def _moments(self, distribution: Any) -> Summary:
        quick = self.is_quick and hasattr(distribution, "quickly") and distribution.quickly()
        return (quick or distribution).summary()

    def mean(self) -> Array:
        """The mean."""
        return self.summary().mean

    def std(self) -> Array:
        """The standard deviation."""
        return self.summary().std

    def quantile(self, probability: ArrayLike) -> Array:
        """The quantile at one probability."""
        return self.quantiles_at(logit(jnp.asarray(probability, float_type(self)))[None])[0]

    def quantiles_at(self, log_odds: Array) -> Array:
        """The quantiles at a vector of log-odds."""
        return self._from_law(lambda law: law.quantiles_at(log_odds))[0]

    def log_tails(self, x: Array) -> Array:
        """``log P(X <= x)`` and ``log P(X > x)``."""
        return self._from_law(lambda law: law.log_tails(x))[0]

    def log_prob(self, x: Array) -> Array:
        """The log-density."""
        return self._from_law(lambda law: law.log_prob(x))[0]

    def mode(self) -> Array:
        """Where the density is highest."""
        return self._from_law(lambda law: law.mode())[0]

    def shortest(self, level: Array) -> Array:
        """The ends of the shortest interval of this mass."""
        return self._from_law(lambda law: law.shortest(level))[0]

    def shortfall(self, x: Array) -> Array:
        """``E max(x - X, 0)``."""
        return self._from_law(lambda law: law.shortfall(x))[0]

    def expect(self, function: Callable[[Array], Array], *, of_log: bool = False) -> Array:
        """The mean of a smooth function of one scalar: the result, or its logarithm if ``of_log``."""
        checked = lambda x: checks.returned("the function", function(x))
        return self._from_law(lambda law: law.expect(checked, of_log=of_log))[0]

    def log_moment(self, power: Array) -> Array:
        """``log E X**power``."""
        if isinstance(self.operation, Ratio):
            return _distribution(self.first).log_moment(power) + _distribution(self.second).log_moment(-power)
        return jnp.log(self.expect(lambda x: x**power))

    def log_mgf(self, amount: Array) -> Array:
        """``log E exp(amount * X)``."""
        if not isinstance(self.operation, Ratio):
            return _distribution(self.first).log_mgf(amount) + _distribution(self.second).log_mgf(-amount)
        steep = _distribution(jax.lax.stop_gradient(self.second)).log_moment(jnp.full_like(amount, _STEEP_POWER))
        is_endless = (amount > 0) & (steep == jnp.inf)
        amount = jnp.where(is_endless, 0, amount)
        return jnp.where(is_endless, jnp.inf, jnp.log(self.expect(lambda x: jnp.exp(amount * x))))

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Exact draws."""
        pairs = zip((self.first, self.second), jax.random.split(key), strict=True)
        return self.operation(*(_distribution(side).draw(own, shape) for side, own in pairs))


@operand_of.register
def _of_comparison(distribution: ComparedDistribution, quick: bool) -> Operand:
    first, second = distribution.operands()
    law, status = law_of(distribution.operation, first, second), worst(first.status, second.status)
    if not isinstance(law, ContinuousResult):
        return operand_of(law, quick).replace(status=status)
    return Operand.whole(Continuous(law.table(), law.link), law.support(), status)


def _distribution(side: Marginal) -> Any:
    return as_source(side.source).distribution(side.target)


def _with_status(result: Array, first: Operand, second: Operand) -> tuple[Array, Array]:
    known = worst(first.status, second.status)
    result = jnp.where(has_value(known), result, jnp.nan)
    return result, worst(known, flag(has_value(known) & jnp.isnan(result).any(), Status.NOT_CONVERGED))


def _finite_part(x: Array, otherwise: float = 1.0) -> Array:
    return jnp.where(jnp.isfinite(x), x, otherwise)
