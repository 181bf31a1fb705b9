"""The estimators whose risk can be asked for."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxcensor._analyses.risk.experiment import Dataset
from jaxcensor._analyses.sweep.estimates import _call
from jaxcensor._core import checks
from jaxcensor._core.losses import BUILT_IN, Absolute, Loss, Squared, has_rule_of
from jaxcensor._numerics.pytree import Pytree, static


class Estimator(Pytree):
    """The Bayes rule of a loss; or else ``"mode"``, ``"joint_mode"``, ``"mle"`` or a user's function.

    Attributes:
        needs_failure: Whether data with no failure count as having no estimate.
    """

    rule: Loss | None
    method: str | Callable[..., Any] | None = static(default=None)
    needs_failure: bool = static(default=False)

    @staticmethod
    def of(estimator: Any) -> "Estimator":
        """From a name, a loss or a function ``f(stats)`` or ``f(stats, target)``."""
        if isinstance(estimator, Loss):
            estimator._check()
            return Estimator(estimator)
        if callable(estimator) and not isinstance(estimator, type):
            return Estimator(None, estimator)
        rules = {"mean": Squared(), "median": Absolute(), "mode": None, "joint_mode": None, "mle": None}
        rule = checks.choose("estimator", estimator, rules)
        return Estimator(rule, None if rule else estimator)

    @property
    def uses_prior(self) -> bool:
        """Whether it comes from the posterior."""
        return self.method in (None, "mode", "joint_mode")

    @property
    def follows_tails(self) -> bool:
        """Whether the posterior's tails tell how it grows. That of a user's loss or function has to be measured."""
        return self.uses_prior and (self.rule is None or has_rule_of(self.rule, *BUILT_IN))

    @property
    def by_marginal(self) -> bool:
        """Whether it stays the same when the causes other than the target's are taken as one."""
        return self.method in (None, "mode", "mle")

    def check(self) -> Any:
        """Where the loss's arguments are valid."""
        return True if self.rule is None else self.rule._check()

    def __call__(self, data: Dataset) -> Array:
        return data.once(self.method or id(self.rule), lambda: self._compute(data))

    def _compute(self, data: Dataset) -> Array:
        if self.rule is not None:
            return data.summary.mean if has_rule_of(self.rule, Squared) else self.rule._bayes(data.distribution)
        if callable(self.method):
            return _call(self.method, data.stats, data.target)
        if self.method == "mode":
            return data.distribution.mode()
        parameters = data.joint.mode() if self.method == "joint_mode" else data.model.mle(data.stats)
        return data.model.evaluate(data.target, parameters)
