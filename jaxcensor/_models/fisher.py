"""Expected and observed information, by automatic differentiation of a model's log-likelihood."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data
from jaxcensor._core.designs import Design, check_design, has_most, has_own_rule
from jaxcensor._core.targets import Parameters
from jaxcensor._core.timed_designs import Inspection
from jaxcensor._core.unknown_causes import censoring_and_loss
from jaxcensor._models.at_risk import OneFailure, follows, has_periods, log_events
from jaxcensor._models.fisher_integral import (
    Clock,
    ExponentialLifetime,
    GammaLifetime,
    LogLifetime,
    OwnLifetime,
    Scaled,
    inspected_information,
    integrated_information,
    randomly_censored_information,
    seen_information,
)
from jaxcensor._models.fisher_simulation import MonteCarloInformation, simulated_information
from jaxcensor._models.model import Model, check_model, checked_data
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.parameters import by_name, check_parameters, from_vector, to_vector, vector_size
from jaxcensor._models.parametric.model import Parametric
from jaxcensor._models.random_censoring import RandomCensoring
from jaxcensor._models.rate_model import RateModel, require_causes_to_lose
from jaxcensor._models.simulation import Simulator
from jaxcensor._numerics.batching import as_floats, for_each, map_in_chunks
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.pytree import Numbers, Numeric, Pytree, as_leaf, static, vector

ParameterTransform = Callable[[Array], Mapping[str, Any]]


class ParameterPoint(Pytree):
    """A model at the vector ``x``: its own parameters, or the coordinates that ``transform`` maps to them."""

    model: Model
    x: Numbers = vector()
    transform: ParameterTransform | None = static(default=None)

    @staticmethod
    def of(model: Model, params: Any, transform: ParameterTransform | None = None) -> ParameterPoint:
        """The point that a caller describes, or a ``ValueError``."""
        check_model(model)
        if transform is None:
            params = by_name(model, params)
            check_parameters(model, params)
            return ParameterPoint(model, to_vector(model, as_floats((model, params))[1]))
        if isinstance(params, Mapping) or np.ndim(params := as_leaf(params)) == 0:
            raise ValueError("with a transform, params must be an array with the new coordinates on its last axis")
        checks.finite("params", params)
        return ParameterPoint(model, params, transform)

    def params(self, x: Array | None = None) -> Parameters:
        """The model's parameters, here or at other coordinates."""
        x = self.x if x is None else x
        return (
            from_vector(self.model, x)
            if self.transform is None
            else by_name(self.model, self.transform(x), "transform(x)")
        )

    def valid(self) -> Valid:
        """Whether the model and its parameters are in their domains."""
        return self.model.check() & check_parameters(self.model, self.params())


def is_inspected(design: Design) -> bool:
    """Whether a design censors as ``Inspection`` does."""
    return follows(design, Inspection)


def is_randomly_censored(design: Design) -> bool:
    """Whether a design censors as ``RandomCensoring`` does."""
    return follows(design, RandomCensoring) and type(design).cutoffs is RandomCensoring.cutoffs


def ends_at_a_count(design: Design) -> bool:
    """Whether the number of failures is fixed."""
    return has_periods(design) and design.time_limit is None


def require_exact(model: Model, design: Design) -> None:
    """Refuse a model and a design whose expected information can only be simulated, or that do not go together."""
    require_causes_to_lose(model, design)
    design = censoring_and_loss(design)[0]
    if is_inspected(design) and isinstance(model, RateModel) and not isinstance(model, OneRate):
        model.check_design(design)
    # Any other model may have data that tell less, or more, than the lifetimes of its log_survival.
    is_law = isinstance(model, Parametric | RateModel)
    if not (is_law and (has_periods(design) or is_inspected(design) or is_randomly_censored(design))):
        own = f"the design {type(design).__name__}" if is_law else f"the model {type(model).__name__}"
        raise ValueError(
            f"the expected information has no exact form under {own}, which has a rule of its own: pass "
            "key=jax.random.key(0) to fisher_information to simulate it, or use observed_information"
        )


def require_identified(model: Model, design: Design) -> None:
    """Refuse a design whose information is singular, whatever the parameters."""
    if is_inspected(design) and (times := vars(design)["times"].shape[-1]) < vector_size(model):
        raise ValueError(f"{times} inspection(s) cannot tell {vector_size(model)} parameters apart: add times")


def _of_law(law: LogLifetime, design: Any, clock: Clock) -> Scaled:
    if is_inspected(design):
        return inspected_information(law, design, clock)
    return (integrated_information if has_periods(design) else randomly_censored_information)(law, design, clock)


def per_failure(model: RateModel, x: Array, loss: Array | None = None) -> Array:
    """The information of one failure, where the hazards are constant or no unit is censored.

    A log-likelihood with sufficient statistics is linear in them, so its mean Hessian is its Hessian at their mean.
    ``loss`` is the chance that the cause is lost.
    """
    hazards = model.hazards(from_vector(model, x))
    total, weight = hazards.sum(), jnp.ones_like(x[0]) * (1 if model.gamma_shape is None else model.gamma_shape)
    one_event = model.stats_of(weight * hazards / total, weight / total, weight)
    if loss is not None:
        one_event = one_event.replace(failures=one_event.failures * (1 - loss), unknown=weight * loss)
    return -jax.hessian(lambda x: model.log_likelihood(from_vector(model, x), one_event))(x)


def scaled_information(model: Any, x: Array, design: Design, clock: Clock) -> Scaled:
    """The information about a vector of parameters, if the design's times are read on this clock."""
    require_exact(model, design)
    design, loss = censoring_and_loss(design)
    if isinstance(model, Parametric):
        return _of_law(OwnLifetime(x, model), design, clock)
    is_censored = has_own_rule(design) or design.time_limit is not None or has_most(design)
    if model.gamma_shape is not None and is_censored:
        return _of_law(GammaLifetime(x, model.gamma_shape), design, clock.then(model.alpha))
    clock = clock.then(model.alpha, jnp.log(model.hazards(from_vector(model, x)).sum()))
    matrix = per_failure(model, x, loss)
    if has_own_rule(design) and not ends_at_a_count(design):
        # The information about the log of the total rate is what a design leaves of the failures.
        log_size, failures = _of_law(ExponentialLifetime(jnp.ones(1, x.dtype)), design, clock)
        return log_size, failures * matrix
    log_hazard = None if design.time_limit is None else clock.log_age(jnp.log(design.time_limit))
    return log_events(design, log_hazard).astype(x.dtype), matrix


def information_by_rank(point: ParameterPoint, ranks: Array) -> Array:
    """The information in the first, second, ... failure of a complete test, given those before. ``ranks`` is 1 to n."""
    model: Any = point.model
    if isinstance(model, RateModel) and model.gamma_shape is None:
        return per_failure(model, point.x) * jnp.ones_like(ranks)[:, None, None]
    law = OwnLifetime(point.x, model) if isinstance(model, Parametric) else GammaLifetime(point.x, model.gamma_shape)
    log_sizes, matrices = map_in_chunks(lambda rank: seen_information(law, OneFailure(ranks[-1], rank)), ranks, 64)
    return jnp.exp(log_sizes)[:, None, None] * matrices


def _scaled_at(point: ParameterPoint, design: Design) -> Scaled:
    row = lambda x: to_vector(point.model, point.params(x)).astype(x.dtype)
    log_size, matrix = scaled_information(point.model, row(point.x), design, Clock())
    if point.transform is not None:
        slopes = jax.jacfwd(row)(point.x)
        matrix = jnp.einsum("ai,ab,bj->ij", slopes, matrix, slopes, precision="highest")
    return jnp.where(point.valid() & design.check(), log_size, jnp.nan), matrix


def unit_cholesky(information: Array) -> tuple[Array, Array]:
    """The scaling that gives a matrix a unit diagonal, and its Cholesky factor then; NaN if next to singular."""
    unit = jax.lax.rsqrt(jnp.diagonal(information))
    factor = jnp.linalg.cholesky(information * unit * unit[:, None])
    return unit, factor * jnp.where(jnp.diagonal(factor).min() ** 2 > by_precision(unit, 1e-12, 1e-5), 1, jnp.nan)


def expected_at(point: ParameterPoint, design: Design) -> Array:
    """The Fisher information of one element."""
    log_size, matrix = _scaled_at(point, design)
    return jnp.exp(log_size) * matrix


def half_log_determinant(point: ParameterPoint, design: Design) -> Array:
    """Half the log of the determinant of the Fisher information of one element."""
    require_identified(point.model, design)
    log_size, matrix = _scaled_at(point, design)
    return len(matrix) * log_size / 2 + jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrix))).sum()


def observed_at(point: ParameterPoint, data: Any) -> Array:
    """The observed information of one element."""
    valid = point.valid() & point.model.check_data(data)
    return jnp.where(valid, -jax.hessian(lambda x: point.model.log_likelihood(point.params(x), data))(point.x), jnp.nan)


@overload
def fisher_information(
    model: Model,
    params: Mapping[str, Numeric] | Numeric,
    design: Design,
    *,
    transform: ParameterTransform | None = None,
    key: None = None,
    replicates: int = 100_000,
) -> Array: ...
@overload
def fisher_information(
    model: Model,
    params: Mapping[str, Numeric] | Numeric,
    design: Design,
    *,
    transform: ParameterTransform | None = None,
    key: Array,
    replicates: int = 100_000,
) -> MonteCarloInformation: ...
@standard_promotion
def fisher_information(
    model: Model,
    params: Mapping[str, Numeric] | Numeric,
    design: Design,
    *,
    transform: ParameterTransform | None = None,
    key: Array | None = None,
    replicates: int = 100_000,
) -> Array | MonteCarloInformation:
    """The expected (Fisher) information of a whole life test: minus the mean Hessian of the log-likelihood.

    Rows and columns follow ``model.parameters``, or under competing risks the causes. If an observation can end in
    several ways, as under Koziol-Green, a design's ``failures`` counts the units that end in any of them.

    Args:
        model: Without a key, a built-in model with sufficient statistics or a ``Parametric``. With a key, any model
            that has ``simulate``.
        params: The parameters by name. With a ``transform``, an array with the new coordinates on its last axis.
        design: How the test is censored. Without a key, any design but one with your own ``observe`` or
            ``observe_intervals``.
        transform: A function from one vector of new coordinates to the dictionary of parameters. The information is
            then about those coordinates.
        key: A random key. With it, the observed information is averaged over simulated tests, and has no derivative.
        replicates: How many tests to simulate, if there is a key; at least 2.

    Returns:
        A matrix of shape ``batch + (k, k)`` for ``k`` parameters, where the batch shapes of the model, the parameters
        and the design broadcast. With a key, a ``MonteCarloInformation`` of that matrix and its standard errors.

    Raises:
        ValueError: If the model, the parameters, the design or ``replicates`` is invalid, or there is no key and the
            information has no exact form.

    Example:
        For an exponential rate the information is ``failures / rate**2``.

        >>> import jaxcensor as jc
        >>> jc.fisher_information(jc.Exponential(), {"rate": 2.0}, jc.designs.TypeII(n=18, failures=12)).round(9)
        Array([[3.]], dtype=float64)
    """
    point = ParameterPoint.of(model, params, transform)
    check_design(design)
    if key is None:
        require_exact(model, design)
        return for_each(expected_at, point, design)
    truth = params if transform is None else for_each(ParameterPoint.params, point)
    return simulated_information(observed_at, point, Simulator.of(model, truth, design), key, replicates)


@standard_promotion
def observed_information(
    model: Model, params: Mapping[str, Numeric] | Numeric, data: Data, *, transform: ParameterTransform | None = None
) -> Array:
    """The observed information of a dataset: minus the Hessian of its log-likelihood.

    At the maximum-likelihood estimate, its inverse is the usual estimate of that estimate's covariance. Rows and
    columns follow ``model.parameters``, or under competing risks the causes.

    Args:
        model: Any model.
        params: The parameters by name. With a ``transform``, an array with the new coordinates on its last axis.
        data: What ``model.summarize`` or ``model.summarize_intervals`` gives.
        transform: A function from one vector of new coordinates to the dictionary of parameters. The Hessian is then
            taken in those coordinates.

    Returns:
        A matrix of shape ``batch + (k, k)`` for ``k`` parameters, where the batch shapes of the model, the parameters
        and the data broadcast.

    Raises:
        ValueError: If the model, the parameters or the data are invalid.
    """
    point = ParameterPoint.of(model, params, transform)
    return for_each(observed_at, point, checked_data(model, data))
