"""A demonstration test, after section 8.3.1.5 of the NIST/SEMATECH e-Handbook of Statistical Methods."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._analyses.risk.average import OutcomeDensity
from jaxcensor._analyses.risk.experiment import Experiment
from jaxcensor._analyses.risk.outcomes import Outcome
from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Stats
from jaxcensor._core.designs import TypeI
from jaxcensor._core.status import Status
from jaxcensor._core.targets import Target
from jaxcensor._execution.runner import run_singly
from jaxcensor._models.exact_posterior import ExactPosterior
from jaxcensor._models.model import Model
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import Coordinate, require_statistics, transform_of
from jaxcensor._models.truth import TruthLike
from jaxcensor._numerics.batching import for_each
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.devices import is_direct
from jaxcensor._numerics.elementary import by_precision, stop_gradient_unless
from jaxcensor._numerics.incomplete import logit
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf
from jaxcensor._numerics.roots import find_root, implicit, with_rough_slope


class Demonstration(Pytree):
    """A demonstration test, as ``demonstration`` returns it. It is passed if no more than the allowed failures occur.

    Each array has the broadcast batch shape of the arguments.

    Attributes:
        exposure: The total time on test, on the model's clock (``time**alpha`` for a known Weibull shape ``alpha``).
            It is 0 where the prior alone shows the requirement, and ``inf`` where the prior rules it out.
        time: How long each unit runs.
        pass_probability: The probability of passing. It is NaN under an improper prior with no ``truth``.
    """

    exposure: Array
    time: Array
    pass_probability: Array


def _surplus(experiment: Experiment, failures: Array, log_rate: Array, level: Array, log_exposure: Array) -> Array:
    """By how much the posterior log-odds of a rate below the required one exceed those of the level."""
    joint = ExactPosterior(experiment.model, experiment.prior, Stats(failures, jnp.exp(log_exposure))).joint()
    below, above = joint.law(Coordinate("rate")).log_tails(log_rate)
    return below - above - logit(level)


def _check(requirement: Array, level: Array, failures: Array) -> Valid:
    ok = checks.positive("requirement", requirement) & checks.fraction("level", level)
    whole = lambda x: (x >= 0) & (x % 1 == 0)
    return ok & checks.require("failures", failures, whole, "a whole number, 0 or more")


def _demonstrate(experiment: Experiment, requirement: Array, level: Array, failures: Array) -> Demonstration:
    model = experiment.model
    log_rate = model.resolve_target(experiment.target)[1].inverse(requirement)
    surplus = Partial(_surplus, experiment, failures, log_rate, level)
    fixed, start = jax.lax.stop_gradient((surplus, jnp.log1p(failures) - log_rate))
    h, far = by_precision(start, 1e-6, 1e-2), by_precision(start, 25.0, 12.0)
    root = find_root(with_rough_slope(fixed, h), start, lower=start - far, upper=start + far).x
    inside = (root > start - far) & (root < start + far)
    log_exposure = implicit(stop_gradient_unless(inside, surplus), root)
    exposure = jnp.where(root <= start - far, 0, jnp.where(root >= start + far, jnp.inf, jnp.exp(log_exposure)))
    time = (exposure / experiment.design.units) ** (1 / model.alpha)

    # The test is passed if the first failure too many comes later.
    density = OutcomeDensity(experiment, Outcome(failures[None] + 1, experiment.design.units)).locate()
    chance = jnp.where(
        exposure == 0, 1, jnp.where(exposure == jnp.inf, 0, jax.nn.sigmoid(-density.log_odds(log_exposure)))
    )
    chance = jnp.where(experiment.truth.source.is_proper(), chance, jnp.nan)
    valid = _check(requirement, level, failures) & experiment.is_well_formed()
    return Demonstration(*(jnp.where(valid, x, jnp.nan) for x in (exposure, time, chance)))


@standard_promotion
def demonstration(
    model: Model,
    prior: Prior,
    target: str | Target = "mean_life",
    *,
    requirement: Numeric,
    level: Numeric = 0.95,
    failures: Numeric = 0,
    units: Numeric = 1,
    truth: TruthLike | None = None,
) -> Demonstration:
    """The shortest test that demonstrates a requirement with posterior probability ``level``.

    The test is passed if it sees at most ``failures`` failures. It is just long enough that, after exactly that many,
    the target meets the requirement with probability ``level``. A unit that fails is repaired and runs on. The numbers
    in all arguments broadcast, and the result passes through ``jit`` and ``grad``.

    Args:
        model: A one-rate model.
        prior: A prior on the rate. ``priors.Gamma(1, 0)`` gives the classical chi-square test plan.
        target: What the requirement is about: a name, or one of ``jaxcensor.targets``.
        requirement: The value to demonstrate. For a mean life or a reliability it is a minimum; for a rate it is a
            maximum.
        level: The posterior probability with which the requirement must hold, between 0 and 1.
        failures: The most failures with which the test is still passed.
        units: How many units share the exposure.
        truth: What the probability of passing is computed under, if not the prior: another proper prior, or parameters
            such as ``{"rate": 0.001}``.

    Returns:
        A ``Demonstration`` whose arrays have the batch shape.

    Raises:
        ValueError: If the model has more than one rate or an unknown shape, the requirement is outside the target's
            range, another concrete argument is invalid, or the posterior after ``failures`` failures is improper.

    Example:
        >>> import jaxcensor as jc
        >>> test = jc.plan.demonstration(
        ...     jc.Exponential(), jc.priors.Gamma(2, 1400), requirement=600, level=0.8, failures=2
        ... )
        >>> round(float(test.time), 3)
        1909.027
    """
    if require_statistics(model).hazard_count > 1:
        raise ValueError("a demonstration test needs a model with one rate")
    experiment = Experiment.of(model, prior, TypeI(units, 1.0), target, truth, needs_law=False)
    asked = as_leaf(requirement), as_leaf(level), as_leaf(failures)
    _check(*asked)
    ceiling = transform_of(experiment.model, experiment.target).ceiling()
    checks.require("requirement", asked[0], lambda x: x < ceiling, f"below {ceiling:g} for this target")
    if is_direct((experiment, asked)):
        proper = for_each(ExactPosterior.is_proper, ExactPosterior(model, experiment.prior, Stats(asked[2], 1.0)))
        if not proper.all():
            raise ValueError(f"with so few failures allowed, no test can show this. {Status.IMPROPER.advice}")
    return run_singly(_demonstrate, experiment, *asked)
