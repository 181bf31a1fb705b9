"""A model, a prior, a design, a target and a truth, checked; and one dataset of them."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.risk import outcomes
from jaxcensor._analyses.risk.lumping import can_lump, lump
from jaxcensor._analyses.risk.truths import FixedTruth, PriorTruth, Truth
from jaxcensor._analyses.simulate_truth import as_source, causes, check_design
from jaxcensor._core import checks
from jaxcensor._core.designs import Design, TypeII
from jaxcensor._core.losses import Loss
from jaxcensor._core.marginal import equal_tails, stop_gradient_unless
from jaxcensor._core.stats import Stats
from jaxcensor._core.target_distribution import Summary, TargetDistribution
from jaxcensor._core.targets import Cause, Lifetime, Target, as_target
from jaxcensor._models.model import JointPosterior
from jaxcensor._models.posterior import Posterior
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.batching import batch_shape, is_traced
from jaxcensor._numerics.pytree import Pytree, static

_USE_A_KEY = "pass key= to bayes_risk for a Monte Carlo estimate with its error, or run a sweep"


class Experiment(Pytree):
    """The fields broadcast. Private methods act on one element.

    Attributes:
        misspecified: The truth, or None where it is the prior itself.
        lumps: Whether the causes other than the target's may be taken as one.
        capacity: More than the most failures under a time limit.
    """

    model: Any
    prior: Any
    design: Design
    target: Target
    misspecified: Truth | None
    lumps: bool = static(default=False)
    capacity: int = static(default=0)

    @staticmethod
    def of(
        model: Any, prior: Any, design: Design, target: str | Target, truth: Any, needs_law: bool = True
    ) -> "Experiment":
        """Check the arguments of a public function. Unless it ``needs_law`` of the data, the prior may be improper."""
        check_design(model, design)
        target = as_target(target)
        if isinstance(getattr(target, "target", target), Lifetime):
            raise ValueError("a future lifetime has no true value to measure an estimate against")
        prior = model._resolve(prior)
        prior._check()
        Posterior(model, prior, model._adopt(model._no_data())).marginal(target)
        if design.time_limit is None:
            design = TypeII(design.units, design.failure_range[0])
        if isinstance(truth, Prior) or (truth is None and needs_law):
            require_proper(model._resolve(prior if truth is None else truth), "prior" if truth is None else "truth")
        kind = FixedTruth if isinstance(truth, Mapping) else PriorTruth
        experiment = Experiment(model, prior, design, target, None if truth is None else kind(as_source(model, truth)))
        batch_shape(experiment)
        return experiment

    def summable(self, *, by_marginals: bool = True) -> "Experiment":
        """Ready for the exact sum, or a ``ValueError`` if that is too long.

        Args:
            by_marginals: Whether the estimates depend on the data through the target's own posterior alone.
        """
        lumps = by_marginals and (causes(self.model) or 0) > 2 and can_lump(self.prior, self.truth)
        design, limit = checks.on_host(self.design), outcomes.MOST_TIMED_FAILURES
        most = limit if is_traced(design.failure_range) else np.max(design.failure_range[1], initial=1)
        timed = design.time_limit is not None
        if timed and most > limit:
            raise ValueError(f"with a time limit, exact values need at most {limit} failures, got {most}; {_USE_A_KEY}")
        terms = outcomes.outcome_count(2 if lumps else outcomes.hazard_count(self.model), design)
        if not is_traced(terms) and np.any(terms > outcomes.MOST_OUTCOMES):
            raise ValueError(
                f"the exact sum over the counts has {np.max(terms):.3g} terms, more than {outcomes.MOST_OUTCOMES:,}; "
                + _USE_A_KEY
            )
        return self.replace(lumps=lumps, capacity=max(32, 2 ** int(most).bit_length()) if timed else 0)

    @property
    def truth(self) -> Truth:
        """What the data come from."""
        return self.misspecified or PriorTruth(self.prior)

    def _well_formed(self) -> Any:
        ok = self.model._check() & self.design.check() & self.prior._check() & self.model._check_target(self.target)
        if (nu := self.model._unit_shape()) is not None:
            ok = ok & (
                (nu == 1) | ((self.design.failure_range[0] == self.design.units) & (self.design.time_limit is None))
            )
        return ok & self.truth.source._check()

    def _each_cause(self, operation: Callable[..., Any], *arguments: Any, valid: Any = True) -> Any:
        """``operation(experiment, *arguments)`` for one number of the target; causes go last. NaN for bad input."""
        if (count := self.model._causes(self.target)) is not None:
            each = lambda j: self.replace(target=Cause(j, self.target))._each_cause(operation, *arguments, valid=valid)
            return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), jax.lax.map(each, jnp.arange(count)))
        valid = self._well_formed() & self.truth.source._proper() & valid
        one, arguments = stop_gradient_unless(valid, (self, arguments))
        return jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), operation(one._lumped(), *arguments))

    def _lumped(self) -> "Experiment":
        """With the other causes as one, where that is allowed."""
        if not self.lumps:
            return self
        model, prior, target, truth = lump(self.prior, self.target, self.misspecified)
        return self.replace(model=model, prior=prior, target=target, misspecified=truth, lumps=False)


def require_proper(prior: Any, name: str) -> None:
    """Refuse a concrete prior that data cannot come from."""
    prior._check()
    proper = checks.on_host(prior)._proper()
    if not is_traced(proper) and not np.all(proper):
        raise ValueError(
            f"the {name} is improper, so it gives the data no law and has no Bayes risk: "
            "give a proper prior, or parameters such as {'rate': 2.5}, as truth"
        )


class Dataset:
    """One dataset of one experiment. It traces each integral once, however many scores ask for it."""

    def __init__(self, experiment: Experiment, stats: Stats) -> None:
        self.experiment, self.model, self.target, self.stats = experiment, experiment.model, experiment.target, stats
        self._found: dict[Any, Any] = {}

    def once(self, key: Any, compute: Callable[[], Any]) -> Any:
        """``compute()``, remembered under the key."""
        if key not in self._found:
            self._found[key] = compute()
        return self._found[key]

    @functools.cached_property
    def joint(self) -> JointPosterior:
        """The analyst's posterior."""
        return Posterior(self.model, self.experiment.prior, self.model._adopt(self.stats))._joint()

    @functools.cached_property
    def distribution(self) -> TargetDistribution:
        """The analyst's posterior of the target."""
        return self.model._distribution(self.joint, self.target)

    @functools.cached_property
    def summary(self) -> Summary:
        """Its mean and standard deviation."""
        return self.distribution.summary()

    def interval(self, kind: str, level: Array) -> Array:
        """The two ends of a credible interval."""
        return self.once(
            kind,
            lambda: (
                self.distribution.shortest(level) if kind == "hpd" else self.distribution.quantile(equal_tails(level))
            ),
        )

    @functools.cached_property
    def value(self) -> Array | None:
        """The target's true value, if that is fixed."""
        truth = self.experiment.truth
        return self.model.evaluate(self.target, truth.source.values) if isinstance(truth, FixedTruth) else None

    @functools.cached_property
    def informed(self) -> "Dataset":
        """The same data before an analyst whose prior is the truth."""
        if self.experiment.misspecified is None:
            return self
        return Dataset(self.experiment.replace(prior=self.experiment.truth.source, misspecified=None), self.stats)

    def loss_of(self, estimate: Array, loss: Loss) -> Array:
        """The loss of an estimate; its mean given the data, if the target's true value is not fixed."""
        return (
            loss._posterior_mean(self.informed.distribution, estimate)
            if self.value is None
            else loss(estimate, self.value)
        )

    def true_moments(self) -> tuple[Array, Array]:
        """The mean and standard deviation of the target's true value, given the data."""
        if self.value is not None:
            return self.value, jnp.zeros_like(self.value)
        return self.informed.summary.mean, self.informed.summary.std
