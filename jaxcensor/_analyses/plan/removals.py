"""The best progressive scheme for so many units and failures.

A scheme only decides which failures of a complete test are seen, and its information is linear in the chances of that.
So the integrals are done once, and each scheme is a short recursion.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.plan import schemes
from jaxcensor._analyses.plan.family import require_one_number
from jaxcensor._core import checks
from jaxcensor._core.designs import Progressive
from jaxcensor._core.targets import Target, TargetLike
from jaxcensor._models import fisher
from jaxcensor._models.at_risk import next_failure, units_on_test
from jaxcensor._models.fisher import ParameterPoint
from jaxcensor._models.model import Model, check_model, target_of
from jaxcensor._models.truth import true_parameters
from jaxcensor._numerics.batching import for_each
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.devices import DevicePolicy, is_traced, kernel
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.pytree import Pytree, Vectors

_MOST_UNITS = 1000


class RemovalPlan(Pytree):
    """The best progressive censoring scheme, as ``removals`` returns it.

    The arrays are NumPy's, and have the batch shape of the parameters.

    Attributes:
        removals: How many survivors to withdraw at each failure, of shape ``(*batch, failures)``.
        design: The ``Progressive`` design with those removals.
        achieved: The value of the criterion under that design.
        exhaustive: Whether the scheme is known to be the best. If False, it is the best that a search found.
        tried: How many schemes were compared.
        tied: Whether all schemes have the same information, as under a constant hazard. The plan is then type II
            censoring, which ends soonest.
    """

    removals: np.ndarray
    design: Progressive
    achieved: np.ndarray
    exhaustive: np.ndarray
    tried: np.ndarray
    tied: np.ndarray

    def _event_ranks(self) -> list[int]:
        return [1, 1, 0, 0, 0, 0]


class _Criterion(NamedTuple):
    """``value`` takes information matrices and the target's gradient. ``sign`` is 1 to minimise it, -1 to maximise."""

    value: Callable[[np.ndarray, np.ndarray], np.ndarray]
    sign: int


_CRITERIA = {
    "determinant": _Criterion(lambda information, _: np.linalg.det(information), -1),
    "trace": _Criterion(lambda information, _: np.einsum("sii->s", information), -1),
    "total_variance": _Criterion(lambda information, _: np.einsum("sii->s", np.linalg.inv(information)), 1),
    "variance": _Criterion(lambda information, slopes: np.linalg.inv(information) @ slopes @ slopes, 1),
}


@standard_promotion
def removals(
    model: Model,
    params: Mapping[str, Any],
    units: int,
    failures: int,
    *,
    criterion: str | None = None,
    target: TargetLike | None = None,
    most: int = 1_000_000,
) -> RemovalPlan:
    """The progressive type II censoring scheme with the best expected information.

    A scheme says how many of the surviving units to withdraw at each failure. There are ``C(units - 1, failures - 1)``
    schemes. They are compared on the host, so this function does not pass through ``jit``, ``vmap`` or ``grad``.

    Args:
        model: A built-in model or a ``Parametric``.
        params: The parameters to plan for, by name, in any form that a fixed ``truth`` takes. A batch of them gives a
            plan for each.
        units: How many units go on test, up to 1,000.
        failures: How many failures the test waits for, up to ``units``.
        criterion: ``"determinant"`` or ``"trace"`` maximises that of the information about ``model.parameters``.
            ``"total_variance"`` minimises the trace of its inverse, and ``"variance"`` the large-sample variance of
            ``target``. The default is ``"variance"`` with a target, and otherwise ``"determinant"``.
        target: For ``"variance"``: a name such as ``"b10"``, a ``Target``, or a function of the parameters.
        most: If there are at most this many schemes, all are tried. Otherwise a deterministic local search moves blocks
            of units from one failure to another.

    Returns:
        A ``RemovalPlan`` with the removals, their design, the value achieved, and how they were found.

    Raises:
        ValueError: If an argument is invalid or traced, the criterion and the target do not go together, the target has
            a value for each cause, or the information is singular or not finite at these parameters.

    Example:
        >>> import jaxcensor as jc
        >>> jc.plan.removals(jc.parametric.weibull, {"shape": 1.5, "rate": 0.5}, units=10, failures=5).removals.tolist()
        [0, 5, 0, 0, 0]
    """
    check_model(model)
    if not isinstance(params, Mapping):
        raise ValueError(f"params must be values such as {{'shape': 1.5, 'scale': 2}}, got {type(params).__name__}")
    if is_traced((model, dict(params), units, failures, target)):
        raise ValueError("removals searches on the host, and does not pass through jit, vmap or grad")
    units = checks.whole_number("units", units, _MOST_UNITS)
    failures, most = checks.whole_number("failures", failures, units), checks.whole_number("most", most, 10**12)
    criterion = ("determinant" if target is None else "variance") if criterion is None else criterion
    chosen = checks.choose("criterion", criterion, _CRITERIA)
    if (criterion == "variance") != (target is not None):
        raise ValueError("the criterion 'variance' needs a target, and no other criterion takes one")
    point = ParameterPoint.of(model, true_parameters(model, params))
    fisher.require_exact(model, Progressive([0]))
    ranks = Vectors(np.arange(1, units + 1))
    by_rank, slopes = map(np.asarray, for_each(_information_and_gradient, point, ranks, _checked(model, target)))
    shape = slopes.shape[:-1]
    plans = [_best(by_rank[place], slopes[place], chosen, failures, most) for place in np.ndindex(shape)]
    found, *rest = (np.reshape(column, shape + np.shape(column[0])) for column in zip(*plans, strict=True))
    return RemovalPlan(found, Progressive(found), *rest)


def _checked(model: Model, target: TargetLike | None) -> Target | None:
    if target is None:
        return None
    model.check_target(target := target_of(model, target))
    require_one_number(model, target)
    return target


def _information_and_gradient(point: ParameterPoint, ranks: Vectors, target: Target | None) -> tuple[Array, Array]:
    """The information in the failure of each rank, which is NaN if their sum is singular; and the target's gradient."""
    by_rank = fisher.information_by_rank(point, ranks.values)
    by_rank = jnp.where(jnp.isnan(fisher.unit_cholesky(by_rank.sum(0))[1]).any(), jnp.nan, by_rank)
    if target is None:
        return by_rank, jnp.zeros_like(point.x)
    value = lambda x: checks.returned("the target", point.model.evaluate(target, point.params(x)))
    return by_rank, jnp.where(jnp.isfinite(value(point.x)), jax.jacfwd(value)(point.x), jnp.nan)


def _best(by_rank: np.ndarray, slopes: np.ndarray, criterion: _Criterion, failures: int, most: int) -> tuple[Any, ...]:
    """The fields of one ``RemovalPlan``, other than its design."""
    if not np.isfinite(by_rank).all():
        raise ValueError("at these parameters the information is singular or not finite, so no scheme is best")
    if not np.isfinite(slopes).all():
        raise ValueError("at these parameters the target or its gradient is not finite, so it has no variance")
    units, spread = len(by_rank), np.sqrt(np.diagonal(by_rank[0]))
    cost = lambda rows: criterion.sign * criterion.value(_information(by_rank, rows), slopes)
    tied = (np.ptp(by_rank, axis=0) <= by_precision(by_rank.dtype, 1e-9, 1e-4) * spread * spread[:, None]).all()
    exhaustive = tied or schemes.count(units, failures) <= most
    if tied:
        best, tried = schemes.one_step(units, failures)[0], 1
    elif exhaustive:
        best, tried = schemes.best_of_all(cost, units, failures), schemes.count(units, failures)
    else:
        best, tried = schemes.best_by_search(cost, units, failures)
    return best, criterion.sign * cost(best[None])[0], exhaustive, tried, tied


def _information(by_rank: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The information matrix of each scheme in ``rows``. The chunks have one shape, and so compile once."""
    size = max(DevicePolicy.current().chunk(8 * rows.shape[1]), 64)
    padded = np.pad(rows.T.astype(by_rank.dtype), ((0, 0), (0, -len(rows) % size)), mode="edge")
    parts = [_of_chunk(by_rank, chunk) for chunk in np.split(padded, padded.shape[1] // size, axis=1)]
    return np.concatenate(parts, dtype=float)[: len(rows)]


@kernel()
def _of_chunk(by_rank: Array, columns: Array) -> Array:
    """Weight the information of each rank by the chance that each scheme, a column, observes that failure."""
    on_test = units_on_test(columns)

    def fail(stages: Array, living: Array) -> tuple[Array, Array]:
        stages, seen = next_failure(stages, on_test, living)
        return stages, jnp.matmul(jnp.ones_like(seen[:, 0]), seen, precision="highest")

    living = jnp.arange(len(by_rank), 0, -1, dtype=by_rank.dtype)
    seen = jax.lax.scan(fail, jnp.zeros_like(on_test).at[0].set(1), living)[1]
    return jnp.einsum("rs,rij->sij", seen, by_rank, precision="highest")
