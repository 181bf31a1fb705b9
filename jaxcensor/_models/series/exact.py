"""A series as the analyses use it. Its posterior is the product of those of its causes."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.data import Data
from jaxcensor._core.status import Status, worst
from jaxcensor._core.targets import Cause, FixedCause, Parameters, Target, without_cause
from jaxcensor._models.exact_posterior import ExactPosterior, exact_class
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._models.joint import JointPosterior
from jaxcensor._models.model import Model, acting_alone
from jaxcensor._models.quadrature.joint import rules_for_many
from jaxcensor._models.series import targets
from jaxcensor._models.series.distribution import has_exact_moments, system_distribution
from jaxcensor._models.series.model import Series
from jaxcensor._models.series.names import each_cause, joined
from jaxcensor._models.series.points import PointRule, Points
from jaxcensor._models.series.priors import ByCause
from jaxcensor._numerics.batch_map import map_batch
from jaxcensor._numerics.batching import batch_shape
from jaxcensor._numerics.pytree import is_alike, subtree

_POINT_RULES = {
    "points": PointRule(2**15, "fine", 33),
    "adaptive points": PointRule(2**15, "adaptive", 0),
    "few points": PointRule(2**11, "marginal", 25),
    "few adaptive points": PointRule(2**11, "adaptive", 0),
}
_FOR_ONE, _FOR_MANY = ("points", "adaptive points"), ("few points", "few adaptive points")


class ExactSeries(ExactPosterior):
    """The exact posterior of a series. ``rule`` is a cause's quadrature rule, or one of ``_POINT_RULES``.

    Attributes:
        nodes: The cached quadrature nodes of each cause.
        points: The quasi-random points of the rule, if they have been computed.
    """

    model: Series
    nodes: Any = subtree(default=None)
    points: Points | None = None

    @classmethod
    def _checked(cls, model: Model, prior: object, data: Data) -> "ExactSeries":
        if not isinstance(resolved := resolve_prior(model, prior), ByCause):
            raise ValueError(
                "this prior is of all the parameters together, so the posterior does not split into one for each "
                "cause: give a list with a prior for each, or sample it with jaxcensor.mcmc"
            )
        exact = ExactSeries(resolved.model, resolved, model.validate_data(data))
        batch_shape(exact)
        each_cause(ExactPosterior.of, exact.model.laws, resolved.causes, exact.data.causes)
        return exact

    def parts(self) -> list[ExactPosterior]:
        """The posterior of each cause alone: its closed form, or else by the adaptive rule."""
        laws, priors = self.model.laws, resolve_prior(self.model, self.prior).causes
        plain = map(ExactPosterior, laws, priors, self.data.causes)
        return [
            part if part.has_closed_form() else part.replace(rule="adaptive", nodes=nodes)
            for part, nodes in zip(plain, self.nodes or [None] * len(laws), strict=True)
        ]

    def _own_rules(self, target: Target) -> tuple[str, ...]:
        """The rules of the cause that a target is of; or for any cause the longest list, which includes the others."""
        if own := acting_alone(self.model, target):
            return self.parts()[own.j].rules(own.target)
        return max((part.rules(without_cause(target)) for part in self.parts()), key=len)

    def rules(self, target: Target | None) -> tuple[str, ...]:
        if target is None:
            return ()
        return _FOR_ONE if targets.is_of_system(self.model, target) else self._own_rules(target)

    def rules_for_many(self, target: Target) -> tuple[str, ...]:
        return _FOR_MANY if targets.is_of_system(self.model, target) else rules_for_many(self._own_rules(target))

    def by(self, rule: str | None) -> "ExactSeries":
        return self if rule is None else self.replace(rule=rule)

    def with_nodes(self, map_work: Callable[..., Any] = map_batch) -> "ExactSeries":
        if self.nodes or not math.prod(batch_shape(self)):
            return self
        if "_with_nodes" not in vars(self):
            nodes = tuple(part.with_nodes(map_work).nodes for part in self.parts())
            if not any(nodes):
                return self
            vars(self)["_with_nodes"] = self.replace(nodes=nodes)
        return vars(self)["_with_nodes"]

    def laid(self) -> "ExactSeries":
        laid = self.replace(nodes=tuple(part.laid().nodes for part in self._ruled_parts()))
        return laid.replace(points=laid.system_points()) if self.rule in _POINT_RULES else laid

    def _ruled_parts(self) -> list[ExactPosterior]:
        rule = _POINT_RULES[self.rule].quadrature if self.rule in _POINT_RULES else self.rule
        return [part if part.rule is None else part.by(rule) for part in self.parts()]

    def system_points(self) -> Points:
        """The points that stand for the posterior."""
        return self.points or Points.of(self._ruled_parts(), _POINT_RULES[self.rule or _FOR_ONE[-1]])

    def _are_alike(self) -> bool:
        first, *others = self.parts()
        return all(is_alike(first, other) for other in others)

    def _alone(self, target: Target) -> tuple[ExactPosterior, Target]:
        """The posterior of the cause that a target is of, by this rule, and the target as its law knows it."""
        if own := acting_alone(self.model, target):
            part, inner = self.parts()[own.j], own.target
        elif isinstance(target, Cause) and self._are_alike():
            j = jnp.asarray(target.j).astype(jnp.int32)
            part, inner = jax.tree.map(lambda *leaves: jnp.stack(leaves)[j], *self.parts()), target.target
        else:
            raise ValueError(
                "these causes differ in their laws or in the families of their priors, so this takes one at a time: "
                "name it as in targets.Cause(0, target), with a plain number that is not an argument of a jit"
            )
        return part.by(self.rule) if part.rule or part.rules(inner) else part, inner

    def joint(self) -> "_SeriesJoint":
        return _SeriesJoint(self)

    def distribution(self, target: Target) -> Any:
        if not targets.is_of_system(self.model, target):
            part, inner = self._alone(target)
            return part.distribution(inner)
        laid = self if self.points or self.nodes else self.laid()
        return system_distribution(self.model, target, laid._ruled_parts(), laid.system_points())  # noqa: SLF001

    def status_of(self, target: Target | None) -> Array:
        if target is not None and not targets.is_of_system(self.model, target):
            part, inner = self._alone(target)
            status = part.status_of(inner)
        else:
            status = worst(*(part.status_of(None) for part in self.parts()))
        return jnp.where(True if target is None else self.model.check_target(target), status, Status.INVALID.value)

    def apply(
        self, target: Target, operation: Callable[..., Any], arguments: tuple[Any, ...], value: Any = None
    ) -> Any:
        if (each := self._in_turn(target, value)) is None:
            return super().apply(target, operation, arguments, value)
        return _stacked([self.apply(one, operation, arguments, own) for one, own in each])

    def attempt(
        self,
        target: Target,
        operation: Callable[..., Any],
        arguments: tuple[Any, ...],
        value: Any = None,
        rule: str | None = None,
    ) -> tuple[Any, Array | None]:
        if rule and targets.is_of_system(self.model, target) and not has_exact_moments(target):
            # The next rule has the same points, so it is worth trying only if some points could not be computed.
            tried = lambda sample, *own: (operation(sample, *own), sample.is_sound())
            result, is_sound = self.by(rule)._apply(target, tried, arguments, value)  # noqa: SLF001
            return result, jnp.asarray(is_sound).all()
        if (each := self._in_turn(target, value)) is None:
            return super().attempt(target, operation, arguments, value, rule)
        found = [self._attempt_one(one, operation, arguments, own, rule) for one, own in each]
        held = [own for _, own in found if own is not None]
        return _stacked([result for result, _ in found]), jnp.asarray(checks.all_of(held)) if held else None

    def _attempt_one(self, target: Target, *rest: Any) -> tuple[Any, Array | None]:
        """Attempt one cause's target. A cause with a closed form ignores the rule, which is for the other causes."""
        *others, rule = rest
        if rule and not self.rules(target):
            return self.apply(target, *others), None
        return self.attempt(target, *others, rule=rule)  # type: ignore[misc]

    def _in_turn(self, target: Target, value: Any) -> list[tuple[Target, Any]] | None:
        """Each cause's target and value, where they cannot share the body of one loop."""
        if not self.causes_of(target) or targets.is_of_system(self.model, target) or self._are_alike():
            return None
        return [(FixedCause(j, target), value and value.values[j]) for j in range(len(self.model.laws))]


exact_class.register(Series, lambda _: ExactSeries)


def _stacked(results: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)


class _SeriesJoint(JointPosterior):
    exact: ExactSeries

    def is_proper(self) -> Array:
        return jnp.asarray(checks.all_of(part.is_proper() for part in self.exact.parts()))

    def log_evidence(self) -> Array:
        return jnp.stack([part.joint().log_evidence() for part in self.exact.parts()]).sum()

    def mode(self) -> Parameters:
        modes = ((part.is_proper(), part.joint().mode()) for part in self.exact.parts())
        return joined({name: jnp.where(proper, x, jnp.nan) for name, x in mode.items()} for proper, mode in modes)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        parts = self.exact.parts()
        return joined(part.draw(own, shape) for part, own in zip(parts, jax.random.split(key, len(parts)), strict=True))

    def distribution(self, model: Any, target: Target) -> Any:
        return self.exact.distribution(target)
