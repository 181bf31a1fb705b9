"""``elicit``: from beliefs to the prior of a family that meets them.

The derivative of a fit comes from the condition that it satisfies, and not from the search that found it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.elicitation.beliefs import Belief, check_belief, with_target
from jaxcensor._analyses.elicitation.contradictions import refuse_contradictions
from jaxcensor._analyses.elicitation.problem import Problem, Trial
from jaxcensor._analyses.elicitation.search import search
from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.status import Status, flag, nan_where_failed, worst
from jaxcensor._core.targets import Named
from jaxcensor._execution.runner import run
from jaxcensor._models.exact_posterior import resolve_exact_prior
from jaxcensor._models.model import Model
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import require_statistics, transform_of
from jaxcensor._models.reparameterization import Reparameterization
from jaxcensor._numerics.batching import batch_shape
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.elementary import by_precision, stop_gradient_unless
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf, vector, with_leaves
from jaxcensor._numerics.tangents import moving_leaves


class Elicitation(Pytree):
    """A fitted prior, or a batch of them.

    Attributes:
        asked: What each belief stated, on the last axis: a probability for ``Quantile`` and ``Between``, else a value.
        achieved: The same under the fitted prior.
        status: ``OK``, ``BELIEFS_NOT_MET`` or ``UNDETERMINED``. With either of those the prior is still the best found.
    """

    prior: Prior
    asked: Array = vector()
    achieved: Array = vector()
    status: Any = None


@standard_promotion
def elicit(
    model: Model,
    family: type[Prior] | Prior,
    beliefs: Sequence[Belief],
    *,
    fixed: Mapping[str, Numeric] | None = None,
    optimizer: Any = None,
    steps: int = 1000,
    tolerance: Numeric | None = None,
) -> Elicitation:
    """The proper prior of a family that comes closest to some beliefs. All numbers broadcast, to fit many at once.

    It minimises the weighted sum of squares of the errors of the stated probabilities, and of the logs of the stated
    values. For a single ``Between`` it takes the prior under which that target has the greatest entropy. Two beliefs
    that contradict each other raise ``ValueError``.

    Args:
        family: A class of ``jaxcensor.priors``. Or one of its members, to show the parts of a mixture or to free a
            hyperparameter that is None by default.
        fixed: Values of the hyperparameters that are not to be fitted, by name.
        optimizer: An optax optimiser in place of L-BFGS. It starts where Gauss-Newton steps on the log-odds end, and so
            has nothing to do if those meet the beliefs exactly.
        steps: The most that the optimiser may take.
        tolerance: The relative error of a value, or of the odds of a probability, beyond which a belief is not met:
            1e-6 by default, and 1e-3 in float32.

    >>> import jaxcensor as jc
    >>> stated = [jc.beliefs.Quantile("mean_life", 0.5, 600), jc.beliefs.Quantile("mean_life", 0.05, 250)]
    >>> prior = jc.elicit(jc.Exponential(), jc.priors.Gamma, stated).prior
    >>> round(float(prior.shape), 6), round(float(prior.rate), 4)
    (2.863055, 1522.5056)
    """
    model = require_statistics(model)
    stated = (beliefs,) if isinstance(beliefs, Belief) else tuple(beliefs)
    if not stated or not all(isinstance(belief, Belief) for belief in stated):
        raise ValueError(f"beliefs must be a list of one or more from jaxcensor.beliefs, got {beliefs!r}")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be an optax optimiser such as optax.adam(0.05), got {optimizer!r}")
    if not isinstance(steps, int) or steps < 0:
        raise ValueError(f"steps must be a whole number, 0 or more, got {steps!r}")
    if tolerance is not None:
        checks.positive("tolerance", tolerance := as_leaf(tolerance))
    model.check()
    reparameterization = Reparameterization.of(family, fixed, model.causes_of(Named("rate")))
    resolve_exact_prior(model, reparameterization.template)
    if reparameterization.size == 0:
        raise ValueError(f"{type(reparameterization.template).__name__} has no free hyperparameter to fit")
    problem = Problem(model, reparameterization, tuple(with_target(belief, model) for belief in stated))
    batch_shape(problem)
    _check(problem)
    refuse_contradictions(model, problem.beliefs)
    return run(_fit, problem, tolerance, optimizer=optimizer, steps=steps)


def _check(problem: Problem) -> Valid:
    """Where the input is valid; concrete input that is not raises ``ValueError``."""
    model, ok = problem.model, problem.model.check() & problem.reparameterization.check()
    for place, belief in enumerate(problem.beliefs):
        try:
            if model.causes_of(belief.target) is not None:
                raise ValueError(f"{belief.target!r} has a value for each cause: name one with targets.Cause")
            ok = ok & model.check_target(belief.target) & checks.non_negative("weight", belief.weight)
            ok = ok & check_belief(belief, transform_of(model, belief.target).ceiling())
        except ValueError as error:
            raise ValueError(f"in beliefs[{place}], {type(belief).__name__}: {error}") from None
    return ok & checks.positive("the sum of the weights", sum(checks.on_host(b.weight) for b in problem.beliefs))


def _fit(problem: Problem, given_tolerance: Array | None, *, optimizer: Any, steps: int) -> Elicitation:
    valid = jnp.asarray(_check(problem))
    problem = stop_gradient_unless(valid, problem)
    fixed, asked = jax.lax.stop_gradient(problem), problem.asked()
    tolerance = by_precision(asked, 1e-6, 1e-3) if given_tolerance is None else jax.lax.stop_gradient(given_tolerance)
    found = search(fixed, optimizer, tolerance, steps)
    z, levels = _optimum(problem, found)
    met = ((jnp.abs(fixed.gaps(found.levels)) <= tolerance) | (fixed.weights() == 0)).all()
    status = worst(
        flag(~(valid & fixed.admits(found.z)), Status.INVALID),
        flag(~met, Status.BELIEFS_NOT_MET),
        flag(~_is_determined(fixed, found), Status.UNDETERMINED),
    )
    prior, achieved = nan_where_failed(status, (problem.reparameterization.prior(z), problem.achieved(levels)))
    return Elicitation(prior, asked, achieved, status)


def _is_determined(problem: Problem, found: Trial) -> Array:
    """Whether every small change of the prior changes what it achieves."""
    size, least = len(found.z), by_precision(found.z, 1e-10, 1e-5)
    if problem.maximises_entropy:
        # One target of a model with several parameters tells of the two hyperparameters of its own law at most.
        one_parameter = problem.model.hazard_count == 1
        normal, rising = found.jacobian[:2]
        along = rising - (normal * rising).sum() / (normal**2).sum() * normal
        at_peak = jnp.abs(along).max() < by_precision(found.z, 1e-4, 3e-2)
        return at_peak & (jnp.abs(found.jacobian[:2]).max(0) > least).all() & (one_parameter or size <= 2)
    if len(problem.beliefs) < size:
        return jnp.asarray(False)
    values = jnp.linalg.svd(found.jacobian * (problem.weights() > 0)[:, None], compute_uv=False)
    return values[-1] > least * jnp.maximum(values[0], 1)


@jax.custom_jvp
def _optimum(problem: Problem, found: Trial) -> tuple[Array, Array]:
    """The coordinates and levels that the search found, with their derivatives in everything that the problem holds.

    Where the beliefs leave the prior undetermined, it is the least change of coordinates that keeps them met.
    """
    return found.z, found.levels


@standard_promotion
def _optimum_jvp(primals: tuple[Problem, Trial], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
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
