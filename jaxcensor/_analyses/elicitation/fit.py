"""``elicit``: from beliefs to the prior of a family that meets them.

The derivative of a fit comes from the condition that it satisfies, and not from the search that found it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcensor._analyses.elicitation.beliefs import Belief, naming_belief, with_target
from jaxcensor._analyses.elicitation.contradictions import refuse_contradictions
from jaxcensor._analyses.elicitation.dictionary import as_dictionary, dictionary_problem
from jaxcensor._analyses.elicitation.dictionary_problem import DictionaryProblem
from jaxcensor._analyses.elicitation.problem import Evaluation, Problem
from jaxcensor._analyses.elicitation.rate_problem import RateProblem
from jaxcensor._analyses.elicitation.search import search
from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.status import Status, flag, nan_where_failed, worst
from jaxcensor._core.targets import Named
from jaxcensor._execution.runner import run
from jaxcensor._models.exact_posterior import resolve_exact_prior
from jaxcensor._models.model import Model, check_model
from jaxcensor._models.prior import NumPyroDistribution, Prior
from jaxcensor._models.rate_model import RateModel
from jaxcensor._models.reparameterization import Reparameterization
from jaxcensor._numerics.batching import batch_shape
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.elementary import by_precision, stop_gradient_unless
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf, scalar, vector, with_leaves
from jaxcensor._numerics.tangents import moving_leaves


class Elicitation(Pytree):
    """A prior fitted to beliefs, or a batch of them, as ``elicit`` returns it.

    Attributes:
        prior: A member of the family, whose hyperparameters have the batch shape. For a dictionary of families, a
            dictionary of priors.
        asked: What each belief stated, of shape ``(*batch, beliefs)``. It is the probability of a ``Quantile`` or a
            ``Between``, and the value of any other belief.
        achieved: The same quantities under the fitted prior, of the same shape.
        status: The ``Status`` codes, with the batch shape. With ``BELIEFS_NOT_MET`` or ``UNDETERMINED``, the prior is
            still the best that was found. With any other but ``OK``, such as ``NOT_CONVERGED``, it is NaN.
    """

    if TYPE_CHECKING:  # The class depends on the family, and its hyperparameters must be readable.
        prior: Any
    else:
        prior: Prior | dict[str, Prior | NumPyroDistribution]
    asked: Array = vector()
    achieved: Array = vector()
    status: Array = scalar(default=None)


@standard_promotion
def elicit(
    model: Model,
    family: type[Prior] | Prior | Mapping[str, Any],
    beliefs: Sequence[Belief],
    *,
    fixed: Mapping[str, Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 1000,
    tolerance: Numeric | None = None,
) -> Elicitation:
    """Fit a prior to an expert's beliefs: find the proper member of a family that comes closest to them.

    The fit minimises a weighted sum of squared errors: those of the stated probabilities, and those of the logs of the
    stated values. For a single ``Between`` it takes the prior under which that target has the greatest entropy. It
    needs no starting guess. All numbers broadcast, to fit many experts at once, and the fit passes through ``jit``,
    ``vmap`` and ``grad``.

    Args:
        model: The lifetime model, which gives the targets their meaning.
        family: A class of ``jaxcensor.priors``. Give an instance instead to say what components a mixture has, or to
            free a hyperparameter that is None by default. For any model but the built-in rate models, give a dictionary
            of one-rate families or NumPyro classes, with the keys that a dictionary of priors would have.
        beliefs: One or more statements from ``jaxcensor.beliefs``.
        fixed: Values for the hyperparameters that are not to be fitted, by name. For a dictionary of families, give
            under each key a dictionary of such values, or a whole prior.
        optimizer: An optax optimiser in place of L-BFGS. It starts where a first stage of Gauss-Newton steps ends, and
            so has nothing to do if that stage meets the beliefs exactly.
        steps: The most steps that the optimiser may take.
        tolerance: The relative error of a value, or of the odds of a probability, beyond which a belief is not met. The
            default is 1e-6, or 1e-3 in float32.

    Returns:
        An ``Elicitation`` with the batch shape of the arguments. Read its ``status``. A family that cannot meet the
        beliefs gives ``BELIEFS_NOT_MET``, and too few beliefs give ``UNDETERMINED``.

    Raises:
        ValueError: If two beliefs contradict each other, a concrete belief or other argument is invalid, or the family
            does not suit the model or has nothing left to fit.

    Example:
        >>> import jaxcensor as jc
        >>> stated = [jc.beliefs.Quantile("mean_life", 0.5, 600), jc.beliefs.Quantile("mean_life", 0.05, 250)]
        >>> prior = jc.elicit(jc.Exponential(), jc.priors.Gamma, stated).prior
        >>> round(float(prior.shape), 6), round(float(prior.rate), 4)
        (2.863055, 1522.5056)
    """
    check_model(model)
    stated = (beliefs,) if isinstance(beliefs, Belief) else tuple(beliefs)
    if not stated or not all(isinstance(belief, Belief) for belief in stated):
        raise ValueError(f"beliefs must be a list of one or more from jaxcensor.beliefs, got {beliefs!r}")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be an optax optimiser such as optax.adam(0.05), got {optimizer!r}")
    if not isinstance(steps, int) or steps < 0:
        raise ValueError(f"steps must be a whole number, 0 or more, got {steps!r}")
    if tolerance is not None:
        checks.positive("tolerance", tolerance := as_leaf(tolerance))
    if not isinstance(model, RateModel):
        whole = dictionary_problem(model, family, stated, fixed)
        _check_batch(whole)
        refuse_contradictions(model, whole.beliefs, lambda target: whole.keys.range_of(target).lower < 0)
        fit = run(_fit_dictionary, whole, tolerance, optimizer=optimizer, steps=steps)
        return fit.replace(prior=as_dictionary(whole, fit.prior, fixed))
    problem = _rate_problem(model, family, stated, fixed)
    _check_batch(problem)
    refuse_contradictions(model, problem.beliefs)
    return run(_fit, problem, tolerance, optimizer=optimizer, steps=steps)


def _rate_problem(model: RateModel, family: Any, beliefs: Sequence[Belief], fixed: Mapping[str, Any] | None) -> Problem:
    reparameterization = Reparameterization.of(family, fixed, model.causes_of(Named("rate")))
    resolve_exact_prior(model, reparameterization.template)
    if reparameterization.size == 0:
        raise ValueError(f"{type(reparameterization.template).__name__} has no free hyperparameter to fit")
    return RateProblem(reparameterization, tuple(with_target(belief, model) for belief in beliefs), model)


def _check_batch(problem: Problem) -> None:
    batch_shape(problem)
    _check(problem)


def _check(problem: Problem) -> Valid:
    """Where the input is valid; concrete input that is not raises ``ValueError``."""
    ok = problem.check()
    for place, belief in enumerate(problem.beliefs):
        with naming_belief(place, belief):
            ok = ok & problem.check_belief(belief) & checks.non_negative("weight", belief.weight)
    return ok & checks.positive("the sum of the weights", sum(checks.on_host(b.weight) for b in problem.beliefs))


def _fit(problem: Problem, tolerance: Array | None, *, optimizer: Any, steps: int) -> Elicitation:
    prior, achieved, status = _solve(problem, jnp.asarray(_check(problem)), tolerance, optimizer, steps)
    prior, achieved = nan_where_failed(status, (prior, achieved))
    return Elicitation(prior, problem.asked(), achieved, status)


def _fit_dictionary(problem: DictionaryProblem, tolerance: Array | None, *, optimizer: Any, steps: int) -> Elicitation:
    valid, families = jnp.asarray(_check(problem)), problem.reparameterization
    places, blocks = zip(*problem.blocks(), strict=True)
    priors, levels, statuses = zip(*(_solve(x, valid, tolerance, optimizer, steps) for x in blocks), strict=True)
    unfitted = families.only(set(families.parts) - set(families.free)).prior(problem.asked()[:0])
    prior = unfitted | {name: part for own in priors for name, part in own.items()}
    achieved, status = jnp.concatenate(levels)[np.argsort(np.concatenate(places))], worst(*statuses)
    prior, achieved = nan_where_failed(status, (prior, achieved))
    return Elicitation(prior, problem.asked(), achieved, status)


def _solve(
    problem: Problem, valid: Array, given_tolerance: Array | None, optimizer: Any, steps: int
) -> tuple[Any, Array, Array]:
    """The best prior, what it achieves, and the status."""
    problem, starts, scores = stop_gradient_unless(valid, problem).with_starts()
    fixed = jax.lax.stop_gradient(problem)
    tolerance = by_precision(starts, 1e-6, 1e-3) if given_tolerance is None else jax.lax.stop_gradient(given_tolerance)
    found = search(fixed, starts, scores, optimizer, tolerance, steps)
    z, levels = _optimum(problem, found)
    met = ((jnp.abs(fixed.gaps(found.levels)) <= tolerance) | (fixed.weights() == 0)).all()
    status = worst(
        flag(~(valid & fixed.admits(found.z)), Status.INVALID),
        fixed.accuracy_status(found),
        flag(~met, Status.BELIEFS_NOT_MET),
        flag(~_is_determined(fixed, found), Status.UNDETERMINED),
    )
    return problem.reparameterization.prior(z), problem.achieved(levels), status


def _is_determined(problem: Problem, found: Evaluation) -> Array:
    """Whether every small change of the prior changes what it achieves."""
    size, least = len(found.z), by_precision(found.z, 1e-10, 1e-5)
    if problem.maximises_entropy:
        # One target of a model with several parameters tells of the two hyperparameters of its own law at most.
        normal, rising = found.jacobian[:2]
        along = rising - (normal * rising).sum() / (normal**2).sum() * normal
        at_peak = jnp.abs(along).max() < by_precision(found.z, 1e-4, 3e-2)
        return at_peak & (jnp.abs(found.jacobian[:2]).max(0) > least).all() & (problem.has_one_variable or size <= 2)
    if len(problem.beliefs) < size:
        return jnp.asarray(False)
    values = jnp.linalg.svd(found.jacobian * (problem.weights() > 0)[:, None], compute_uv=False)
    return values[-1] > least * jnp.maximum(values[0], 1)


@jax.custom_jvp
def _optimum(problem: Problem, found: Evaluation) -> tuple[Array, Array]:
    """The coordinates and levels that the search found, with their derivatives in everything that the problem holds.

    Where the beliefs leave the prior undetermined, it is the least change of coordinates that keeps them met.
    """
    return found.z, found.levels


@standard_promotion
def _optimum_jvp(primals: tuple[Problem, Evaluation], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    problem, found = primals
    z, levels = _optimum(problem, found)
    leaves = jax.tree.leaves(problem)
    moving = moving_leaves(tangents[0])
    unknowns = z
    if problem.maximises_entropy:
        normal, rising = found.jacobian[:2]
        unknowns = jnp.append(z, (normal * rising).sum() / (normal**2).sum())

    def stationarity(x: Array, values: dict[int, Array]) -> tuple[Array, Array]:
        varied = with_leaves(problem, values)
        return jax.jacfwd(_lagrangian, argnums=1, has_aux=True)(varied, x)

    (hessian, mixed), (by_x, by_values) = jax.jacfwd(stationarity, (0, 1))(unknowns, {i: leaves[i] for i in moving})

    def along_tangent(blocks: dict[int, Array], like: Array) -> Array:
        finite = {i: jnp.where(jnp.isfinite(block), block, 0) for i, block in blocks.items()}
        return sum(((finite[i] * t).sum(tuple(range(-t.ndim, 0))) for i, t in moving.items()), jnp.zeros_like(like))

    inverse = jnp.linalg.pinv(hessian, rtol=by_precision(z, 1e-12, 1e-6), hermitian=True)
    change = -(inverse * along_tangent(mixed, unknowns)).sum(-1)
    by_x = jnp.where(jnp.isfinite(by_x), by_x, 0)
    return (z, levels), (change[: len(z)], (by_x * change).sum(-1) + along_tangent(by_values, levels))


_optimum.defjvp(_optimum_jvp, symbolic_zeros=True)


def _lagrangian(problem: Problem, x: Array) -> tuple[Array, Array]:
    """What is stationary at the fit, and the levels. Under greatest entropy the last unknown is the multiplier."""
    levels = problem.levels(x[: problem.reparameterization.size])
    if problem.maximises_entropy:
        return x[-1] * problem.gaps(levels)[0] - levels[1], levels
    return (problem.weights() * problem.stated_residuals(levels) ** 2).sum(), levels
