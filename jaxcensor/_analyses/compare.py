"""``compare``: the probability that one target is less than another, their ratio and their difference."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.comparison.distribution import ComparedDistribution
from jaxcensor._core.comparison.operations import Difference, Ratio
from jaxcensor._core.comparison.pair import Pair, cause_count
from jaxcensor._core.display import Facts, Printable, Printout, shape_of, worded, written
from jaxcensor._core.marginal import Marginal, ask
from jaxcensor._core.marginal_source import describe_source
from jaxcensor._core.target_distribution import Summary
from jaxcensor._core.targets import Target
from jaxcensor._execution.runner import run_work
from jaxcensor._numerics.batching import batch_shape
from jaxcensor._numerics.incomplete import logit
from jaxcensor._numerics.pytree import Numeric, Pytree, Vectors, as_leaf


class Comparison(Pytree, Printable):
    """What ``compare`` returns: the comparison of two independent marginals. It computes only what you ask for.

    Attributes:
        first: The marginal that ``compare`` took as ``a``.
        second: The marginal that ``compare`` took as ``b``.
    """

    first: Marginal
    second: Marginal

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a result, which is the broadcast of the two batches, and then any axis of causes."""
        return self.ratio.shape

    @property
    def probability(self) -> Array:
        """The posterior probability ``P(first < second)``, of shape ``self.shape``.

        If the two are the predictive distributions of a stress and a strength, this is the stress-strength reliability.
        """
        return self._chance().mean

    @property
    def status(self) -> Array:
        """The ``Status`` of ``probability``, as integers of shape ``self.shape``."""
        return self._chance().status

    @property
    def ratio(self) -> Marginal:
        """The ``Marginal`` of ``first / second``, of shape ``self.shape``."""
        return Marginal(Pair(self.first, self.second), Ratio())

    @property
    def difference(self) -> Marginal:
        """The ``Marginal`` of ``first - second``, of shape ``self.shape``."""
        return Marginal(Pair(self.first, self.second), Difference())

    def _chance(self) -> Summary:
        return jax.tree.map(jnp.asarray, ask(self.difference, _chance_of_less, map_work=run_work))

    def _printout(self) -> Printout:
        return Printout(
            "Comparison of two independent marginals",
            _sides(self) | {"batch": lambda: shape_of(self)},
            closing="Ask for .probability, which is P(first < second), or for the marginals .ratio and .difference.",
        )


@describe_source.register
def _describe(pair: Pair, target: Target) -> tuple[str, Facts]:
    formulas: dict[type, str] = {Ratio: "first / second", Difference: "first - second"}
    return "a comparison", {"target": lambda: formulas.get(type(target)) or written(target)} | _sides(pair)


def _sides(both: Comparison | Pair) -> Facts:
    def in_words(side: Marginal) -> str:
        facts = describe_source(side.source, side.target)[1]
        return "; ".join(f"{label} {worded(fact)}" for label, fact in facts.items())

    return {"first": lambda: in_words(both.first), "second": lambda: in_words(both.second)}


def compare(a: Marginal, b: Marginal) -> Comparison:
    """Compare two independent posteriors, such as those of the failure rates of two groups.

    Two targets of one posterior are seldom independent. To compare those, give ``Posterior.marginal`` a function of
    both instead.

    Args:
        a: Any ``Marginal`` of any model, including a predictive distribution.
        b: The ``Marginal`` to compare it with. The two batches broadcast. If both have an axis of causes, each cause
            of ``a`` is compared with the same cause of ``b``.

    Returns:
        A ``Comparison``, with the ``probability`` that ``a`` is less than ``b``, and their ``ratio`` and ``difference``
        as marginals.

    Raises:
        ValueError: If either argument is not a ``Marginal``, their numbers of causes differ, or their batch shapes do
            not broadcast.

    Example:
        >>> import jaxcensor as jc
        >>> treated = jc.posterior(jc.Exponential(), None, jc.Stats(failures=9, exposure=359))
        >>> control = jc.posterior(jc.Exponential(), None, jc.Stats(failures=21, exposure=182))
        >>> round(float(jc.compare(treated.marginal("rate"), control.marginal("rate")).probability), 6)
        0.999977
    """
    for name, side in (("a", a), ("b", b)):
        if not isinstance(side, Marginal):
            raise ValueError(f"{name} must be a Marginal, such as post.marginal('rate'); got {type(side).__name__}")
    if len({cause_count(a), cause_count(b)} - {None}) > 1:
        raise ValueError(f"a and b must have the same causes, got {cause_count(a)} and {cause_count(b)}")
    batch_shape((a, b))
    return Comparison(a, b)


def summaries(comparison: Comparison, probabilities: Numeric) -> list[Summary]:
    """Summaries of the ratio, the difference and the probability (held as a mean), which tabulate each side once."""
    found = ask(comparison.ratio, _summaries, Vectors(as_leaf(probabilities)), map_work=run_work)
    return [jax.tree.map(lambda x, i=i: x.take(i, len(comparison.shape)), found) for i in range(3)]


def _summaries(ratio: ComparedDistribution, levels: Vectors) -> Summary:
    operands, log_odds = ratio.operands(), logit(levels.values)
    both = (one.summary(log_odds, operands) for one in (ratio, ratio.replace(operation=Difference())))
    chance = ratio.chance_of_less(operands).replace(quantiles=jnp.full_like(log_odds, jnp.nan))
    return jax.tree.map(lambda *three: jnp.stack(three), *both, chance)


def _chance_of_less(distribution: ComparedDistribution) -> Summary:
    return distribution.chance_of_less()
