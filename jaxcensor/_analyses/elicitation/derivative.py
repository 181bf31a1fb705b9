"""The derivative of a fit, from the condition that it satisfies and not from the search that found it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.elicitation.problem import Problem, Trial
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.pytree import with_leaves
from jaxcensor._numerics.roots import moving_leaves


@jax.custom_jvp
def optimum(problem: Problem, found: Trial) -> tuple[Array, Array]:
    """The coordinates and levels that the search found, with their derivatives in everything that the problem holds.

    Where the beliefs leave the prior undetermined, it is the least change of coordinates that keeps them met.
    """
    return found.z, found.levels


def _optimum_jvp(primals: tuple[Problem, Trial], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    problem, found = primals
    z, levels = optimum(problem, found)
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


optimum.defjvp(_optimum_jvp, symbolic_zeros=True)


def _lagrangian(problem: Problem, x: Array) -> tuple[Array, Array]:
    """What is stationary at the fit, and the levels. Under greatest entropy the last unknown is the multiplier."""
    levels = problem.levels(x[: problem.reparameterization.size])
    if problem.maximises_entropy:
        return x[-1] * problem.gaps(levels)[0] - levels[1], levels
    return (problem.weights() * problem.stated_residuals(levels) ** 2).sum(), levels
