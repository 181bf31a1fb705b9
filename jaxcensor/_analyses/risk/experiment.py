"""The checked arguments of an exact risk, and one dataset that they can give."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.estimators import Inference
from jaxcensor._analyses.risk import outcomes
from jaxcensor._analyses.risk.truths import FixedTruth, PriorTruth, Truth
from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Stats
from jaxcensor._core.designs import Complete, Design, TypeII, has_own_rule
from jaxcensor._core.losses import Loss, with_mle
from jaxcensor._core.targets import Cause, Target, TargetLike, is_own_target, require_true_value, without_cause
from jaxcensor._core.timed_designs import Adaptive
from jaxcensor._execution.runner import run_singly
from jaxcensor._models.competing_risks.model import CompetingRisks
from jaxcensor._models.competing_risks.priors import GammaDirichlet
from jaxcensor._models.exact_posterior import ExactPosterior, resolve_exact_prior
from jaxcensor._models.general_priors import FixedParameters, is_prior_dictionary, resolve_prior
from jaxcensor._models.model import Model, check_model, target_of
from jaxcensor._models.parameters import POSITIVE
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import RateModel, own_and_others
from jaxcensor._models.simulation import check_simulated_design
from jaxcensor._models.truth import as_truth
from jaxcensor._numerics.batching import batch_shape
from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.elementary import stop_gradient_unless
from jaxcensor._numerics.pytree import Pytree, static

_USE_A_KEY = (
    "to simulate it, pass key= (on the command line, --seed) to bayes_risk, relative_risk, performance, plan.smallest "
    "or plan.best, or run a sweep"
)


class Experiment(Pytree):
    """A model, prior, design and target, which broadcast. Once it is ``summable``, its methods act on one element.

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
        model: Model,
        prior: object,
        design: Design,
        target: TargetLike,
        truth: object,
        *,
        needs_law: bool = True,
    ) -> "Experiment":
        """Check the arguments of a public function.

        Args:
            needs_law: Whether the data need a law, so that with no other truth the prior must be proper.
        """
        if not has_outcomes(model, prior, design, target, truth):
            raise ValueError(
                f"this has no exact value: {_USE_A_KEY}. Exact values need a built-in rate model with a prior of its "
                "own kind, a built-in target, and a design that stops by counts and one time and loses no causes"
            )
        (resolved := resolve_exact_prior(model, prior)).check()
        if design.time_limit is None and not isinstance(design, Complete):
            design = TypeII(design.units, design.failure_range[0])
        if isinstance(truth, Prior) or (truth is None and needs_law):
            require_proper(
                resolved if truth is None else resolve_prior(model, truth), "prior" if truth is None else "truth"
            )
        source = None if truth is None else as_truth(model, truth)
        misspecified = (
            None if source is None else (FixedTruth if isinstance(source, FixedParameters) else PriorTruth)(source)
        )
        experiment = Experiment(model, resolved, design, target_of(model, target), misspecified)
        batch_shape(experiment)
        return experiment

    def summable(self, *, by_marginals: bool = True) -> "Experiment":
        """The experiment prepared for the exact sum, or a ``ValueError`` if that sum is too long.

        Args:
            by_marginals: Whether the estimates depend on the data through the target's own posterior alone.
        """
        lumps = by_marginals and self.model.hazard_count > 2 and can_lump(self.prior, self.truth)
        design, limit = checks.on_host(self.design), outcomes.MOST_TIMED_FAILURES
        most = limit if is_traced(design.failure_range) else np.max(design.failure_range[1], initial=1)
        timed = design.time_limit is not None
        if timed and most > limit:
            raise ValueError(f"with a time limit, exact values need at most {limit} failures, got {most}; {_USE_A_KEY}")
        terms = outcomes.outcome_count(2 if lumps else self.model.hazard_count, design)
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

    def is_well_formed(self) -> Valid:
        """Whether every input is valid."""
        suit_the_model = self.model.check_design(self.design) & self.model.check_target(self.target)
        return self.model.check() & self.prior.check() & self.truth.source.check() & suit_the_model

    def lumped(self) -> "Experiment":
        """The experiment with all causes but the target's merged into one, where that is allowed."""
        if not self.lumps:
            return self
        model, prior, target, truth = _lump(self.prior, self.target, self.misspecified)
        return self.replace(model=model, prior=prior, target=target, misspecified=truth, lumps=False)


def has_outcomes(model: Model, prior: object, design: Design, target: TargetLike, truth: object) -> bool:
    """Whether the data reduce to counts and an exposure whose law is known. Bad arguments raise ``ValueError``."""
    check_model(model)
    keeps_records = check_simulated_design(model, design)
    require_true_value(target := target_of(model, target))
    model.check_target(target)
    if not isinstance(model, RateModel) or keeps_records or is_own_target(without_cause(target)):
        return False
    # Units that forget their age have the same exposure whenever they are withdrawn.
    is_untimed = type(design).observe is Adaptive.observe and design.time_limit is None
    laws = [prior, truth] if isinstance(truth, Prior) or is_prior_dictionary(truth) else [prior]
    is_closed = all(isinstance(resolve_prior(model, law), model.prior_family) for law in laws)
    return is_closed and (is_untimed or not has_own_rule(design))


def for_each_cause(experiment: Experiment, *arguments: Any, operation: Callable[..., Any], **settings: Any) -> Any:
    """``operation(experiment, *arguments)`` for one number of the target; causes go last. NaN for bad input."""
    if (count := experiment.model.causes_of(experiment.target)) is not None:
        of_cause = lambda j: experiment.replace(target=Cause(j, experiment.target))
        each = lambda j: for_each_cause(of_cause(j), *arguments, operation=operation, **settings)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), jax.lax.map(each, jnp.arange(count)))
    valid = experiment.is_well_formed() & experiment.truth.source.is_proper()
    valid = valid & checks.all_of(x.check() for x in arguments if hasattr(x, "check"))
    one, arguments = stop_gradient_unless(valid, (experiment, arguments))
    return jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), operation(one.lumped(), *arguments, **settings))


def run_experiments(operation: Callable[..., Any], experiment: Experiment, *arguments: Any) -> Any:
    """An operation that nests integrals, for each experiment of a batch and each cause."""
    return run_singly(for_each_cause, experiment, *arguments, operation=operation)


def require_proper(prior: Any, name: str) -> None:
    """Refuse a concrete prior that data cannot come from."""
    prior.check()
    proper = checks.on_host(prior).is_proper()
    if not is_traced(proper) and not np.all(proper):
        raise ValueError(
            f"the {name} is improper, so it gives the data no law and has no Bayes risk: "
            "give a proper prior, or parameters such as {'rate': 2.5}, as truth"
        )


class Dataset(Inference):
    """One dataset of one experiment, beside the truth that it came from."""

    def __init__(self, experiment: Experiment, stats: Stats) -> None:
        model = experiment.model
        super().__init__(
            model, ExactPosterior(model, experiment.prior, model.validate_data(stats)), stats, experiment.target
        )
        self.experiment = experiment

    @functools.cached_property
    def value(self) -> Array | None:
        """The target's true value, if that is fixed."""
        truth = self.experiment.truth
        return self.model.evaluate(self.target, truth.source.values) if isinstance(truth, FixedTruth) else None

    @functools.cached_property
    def informed(self) -> "Dataset":
        """The same data, analysed with the truth as the prior."""
        if self.experiment.misspecified is None:
            return self
        return Dataset(self.experiment.replace(prior=self.experiment.truth.source, misspecified=None), self.data)

    def loss_of(self, estimate: Array, loss: Loss) -> Array:
        """The loss of an estimate; its mean given the data, if the target's true value is not fixed."""
        loss = with_mle(loss, self.mle)
        return (
            loss.expected_loss(self.informed.distribution, estimate)
            if self.value is None
            else loss(estimate, self.value)
        )

    def true_moments(self) -> tuple[Array, Array]:
        """The mean and standard deviation of the target's true value, given the data."""
        if self.value is not None:
            return self.value, jnp.zeros_like(self.value)
        return self.informed.summary.mean, self.informed.summary.std


def can_lump(prior: Any, truth: Truth) -> bool:
    """Whether the other causes act as one, so that the sum over counts has one index and can reach 50 causes."""
    return isinstance(prior, GammaDirichlet) and isinstance(truth.source, GammaDirichlet | FixedParameters)


def _lump(prior: Any, target: Target, truth: Truth | None) -> tuple[CompetingRisks, Any, Target, Truth | None]:
    """The model, prior, target and truth of two causes: the target's, and all others."""
    cause = target.j if isinstance(target, Cause) else 0

    def two(values: Array) -> Array:
        return jnp.stack(own_and_others(values, cause))

    if isinstance(truth, FixedTruth):
        truth = FixedTruth(
            FixedParameters({"rate": two(truth.source.values["rate"])}, (("rate", POSITIVE._replace(size=2)),))
        )
    elif truth is not None:
        truth = truth.replace(source=truth.source.replace(shapes=two(truth.source.shapes)))
    if isinstance(target, Cause):
        target = Cause(jnp.zeros((), prior.shapes.dtype), target.target)
    return CompetingRisks(2), prior.replace(shapes=two(prior.shapes)), target, truth
