"""``compare``: two marginals as one source of marginals."""

import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.comparison.distribution import ComparedDistribution
from jaxcensor._core.comparison.operations import Difference, Operation, Ratio
from jaxcensor._core.marginal import Marginal, MarginalSource, as_source, ask
from jaxcensor._core.status import worst
from jaxcensor._core.target_distribution import Summary
from jaxcensor._core.targets import Cause, Target, without_cause
from jaxcensor._numerics.batch_map import map_batch
from jaxcensor._numerics.batching import batch_shape
from jaxcensor._numerics.devices import is_direct
from jaxcensor._numerics.incomplete import logit
from jaxcensor._numerics.pytree import Numeric, Pytree, Vectors, as_leaf, static

# A direct call on so many pairs would not repay the quick rule's compilation.
_FEW_PAIRS = 32


class Comparison(Pytree):
    """Two independent marginals, set against each other. Get one from ``compare``. It computes what is asked of it."""

    first: Marginal
    second: Marginal

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a result: that of both batches, and then any axis of causes."""
        return self.ratio.shape

    @property
    def probability(self) -> Array:
        """``P(first < second)``. For the predictive lifetimes of a stress and a strength, it is the reliability."""
        return self._chance().mean

    @property
    def status(self) -> Array:
        """The ``Status`` of the probability."""
        return self._chance().status

    @property
    def ratio(self) -> Marginal:
        """The posterior of ``first / second``."""
        return Marginal(_Pair(self.first, self.second), Ratio())

    @property
    def difference(self) -> Marginal:
        """The posterior of ``first - second``."""
        return Marginal(_Pair(self.first, self.second), Difference())

    def _chance(self) -> Summary:
        return ask(self.difference, _chance_of_less)


def compare(a: Marginal, b: Marginal) -> Comparison:
    """Set one posterior against another. They are taken as independent, as those of two groups are.

    Two targets of one posterior are seldom independent: give ``Posterior.marginal`` a function of both instead.

    Args:
        a, b: Any marginals, predictions among them, of any models. Their batches broadcast. If both have an axis of
            causes, each cause is set against itself.

    Returns:
        The ``probability`` that ``a`` is less than ``b``, and their ``ratio`` and ``difference`` as marginals.

    Raises:
        ValueError: If either is no ``Marginal``, or their shapes do not broadcast.

    >>> import jaxcensor as jc
    >>> rate = lambda *stats: jc.posterior(jc.Exponential(), None, jc.Stats(*stats)).marginal("rate")
    >>> round(float(compare(rate(9, 359), rate(21, 182)).probability), 6)
    0.999977
    """
    for name, side in (("a", a), ("b", b)):
        if not isinstance(side, Marginal):
            raise ValueError(f"{name} must be a Marginal, such as post.marginal('rate'); got {type(side).__name__}")
    if len({_causes(a), _causes(b)} - {None}) > 1:
        raise ValueError(f"a and b must have the same causes, got {_causes(a)} and {_causes(b)}")
    batch_shape((a, b))
    return Comparison(a, b)


def summaries(comparison: Comparison, probabilities: Numeric, map_work: Callable[..., Any]) -> list[Summary]:
    """Those of the ratio, the difference and the probability, which is a mean. Each side is tabulated once."""
    found = ask(comparison.ratio, _summaries, Vectors(as_leaf(probabilities)), map_work=map_work)
    return [jax.tree.map(lambda x, i=i: x.take(i, len(comparison.shape)), found) for i in range(3)]


def _summaries(ratio: ComparedDistribution, levels: Vectors) -> Summary:
    operands, log_odds = ratio.operands(), logit(levels.values)
    both = (one.summary(log_odds, operands) for one in (ratio, ratio.replace(operation=Difference())))
    chance = ratio.chance_of_less(operands).replace(quantiles=jnp.full_like(log_odds, jnp.nan))
    return jax.tree.map(lambda *three: jnp.stack(three), *both, chance)


def _chance_of_less(distribution: ComparedDistribution) -> Summary:
    return distribution.chance_of_less()


def _operation(target: Target) -> Operation:
    return cast(Operation, without_cause(target))


def _causes(side: Marginal) -> int | None:
    return as_source(side.source).causes_of(side.target)


class _Pair(MarginalSource):
    """Its rules take those of both sides in step, and are numbered.

    Attributes:
        starts_quickly: Whether the first rule has tables of one panel.
    """

    first: Marginal
    second: Marginal
    starts_quickly: bool = static(default=True)
    rule: int = static(default=0)

    def rules(self, target: Target | None) -> tuple[str, ...]:
        own = (len(as_source(side.source).rules(side.target)) for side in (self.first, self.second))
        return tuple(map(str, range(max(1 + self.starts_quickly, *own))))

    def by(self, rule: str | None) -> "_Pair":
        return self if rule is None else self.replace(rule=int(rule))

    def with_nodes(self, map_work: Callable[..., Any] = map_batch) -> "_Pair":
        sides = (x.replace(source=as_source(x.source).with_nodes(map_work)) for x in (self.first, self.second))
        is_few = math.prod(batch_shape(self)) <= _FEW_PAIRS and is_direct(self)
        return _Pair(next(sides), next(sides), not is_few)

    def causes_of(self, target: Target) -> int | None:
        return None if isinstance(target, Cause) else _causes(self.first) or _causes(self.second)

    def status_of(self, target: Target | None) -> Array:
        return worst(*(as_source(side.source).status_of(side.target) for side in self._sides(target)))

    def mle_of(self, target: Target) -> Array | None:
        first, second = (as_source(side.source).mle_of(side.target) for side in self._sides(target))
        return None if first is None or second is None else _operation(target)(first, second)

    def distribution(self, target: Target) -> Any:
        is_quick, is_last = self.starts_quickly and self.rule == 0, self.rule == len(self.rules(target)) - 1
        return ComparedDistribution(_operation(target), *self._sides(target), is_quick, is_last)

    def _sides(self, target: Target | None) -> tuple[Marginal, Marginal]:
        """Each by its rule, and for the cause that is asked for."""

        def one(side: Marginal) -> Marginal:
            source = as_source(side.source)
            rules = source.rules(side.target) or (None,)
            own = Cause(target.j, side.target) if isinstance(target, Cause) and _causes(side) else side.target
            return Marginal(source.by(rules[min(self.rule, len(rules) - 1)]), own)

        return one(self.first), one(self.second)
