"""Two independent marginals as one source of marginals, whose targets are their ratio and their difference."""

import math
from collections.abc import Callable
from typing import Any, cast

from jax import Array

from jaxcensor._core.comparison.distribution import ComparedDistribution
from jaxcensor._core.comparison.operations import Operation
from jaxcensor._core.marginal import Marginal
from jaxcensor._core.marginal_source import MarginalSource, as_source
from jaxcensor._core.status import worst
from jaxcensor._core.targets import Cause, Target, without_cause
from jaxcensor._numerics.batch_map import map_batch
from jaxcensor._numerics.batching import batch_shape
from jaxcensor._numerics.devices import is_direct
from jaxcensor._numerics.pytree import static

# A direct call on this many pairs or fewer would not repay the quick rule's compilation.
_FEW_PAIRS = 32


def _operation(target: Target) -> Operation:
    return cast(Operation, without_cause(target))


def cause_count(side: Marginal) -> int | None:
    """The length of a side's axis of causes, if it has one."""
    return as_source(side.source).causes_of(side.target)


class Pair(MarginalSource):
    """Two marginals to compare. Its rules are numbered, and rule ``i`` uses each side's ``i``-th rule, or its last.

    Attributes:
        starts_quickly: Whether the first rule tabulates each side on a single panel.
    """

    first: Marginal
    second: Marginal
    starts_quickly: bool = static(default=True)
    rule: int = static(default=0)

    def rules(self, target: Target | None) -> tuple[str, ...]:
        own = (len(as_source(side.source).rules(side.target)) for side in (self.first, self.second))
        return tuple(map(str, range(max(1 + self.starts_quickly, *own))))

    def by(self, rule: str | None) -> "Pair":
        return self if rule is None else self.replace(rule=int(rule))

    def with_nodes(self, map_work: Callable[..., Any] = map_batch) -> "Pair":
        sides = (x.replace(source=as_source(x.source).with_nodes(map_work)) for x in (self.first, self.second))
        is_few = math.prod(batch_shape(self)) <= _FEW_PAIRS and is_direct(self)
        return Pair(next(sides), next(sides), not is_few)

    def causes_of(self, target: Target) -> int | None:
        return None if isinstance(target, Cause) else cause_count(self.first) or cause_count(self.second)

    def status_of(self, target: Target | None) -> Array:
        return worst(*(as_source(side.source).status_of(side.target) for side in self._sides(target)))

    def mle_of(self, target: Target) -> Array | None:
        first, second = (as_source(side.source).mle_of(side.target) for side in self._sides(target))
        return None if first is None or second is None else _operation(target)(first, second)

    def distribution(self, target: Target) -> Any:
        is_quick, is_last = self.starts_quickly and self.rule == 0, self.rule == len(self.rules(target)) - 1
        return ComparedDistribution(_operation(target), *self._sides(target), is_quick, is_last)

    def _sides(self, target: Target | None) -> tuple[Marginal, Marginal]:
        """Both marginals, each set to the current rule and narrowed to the cause that is asked for."""

        def one(side: Marginal) -> Marginal:
            source = as_source(side.source)
            rules = source.rules(side.target) or (None,)
            own = Cause(target.j, side.target) if isinstance(target, Cause) and cause_count(side) else side.target
            return Marginal(source.by(rules[min(self.rule, len(rules) - 1)]), own)

        return one(self.first), one(self.second)
