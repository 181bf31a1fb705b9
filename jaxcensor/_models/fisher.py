"""Expected and observed information, by automatic differentiation of a model's log-likelihood."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data
from jaxcensor._core.designs import Design, check_design, has_most, has_own_rule
from jaxcensor._core.targets import Parameters
from jaxcensor._models.fisher_integral import GammaLifetime, OwnLifetime, integrated_information, log_events
from jaxcensor._models.model import Model, check_model, checked_data
from jaxcensor._models.parameters import by_name, check_parameters, from_vector, to_vector
from jaxcensor._models.parametric.model import Parametric
from jaxcensor._models.rate_model import RateModel
from jaxcensor._numerics.batching import as_floats, for_each
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.pytree import Numbers, Pytree, as_leaf, static, vector

ParameterTransform = Callable[[Array], Mapping[str, Any]]


class ParameterPoint(Pytree):
    """A model at some parameters: its own in a row, or the coordinates that ``transform`` makes them from."""

    model: Model
    x: Numbers = vector()
    transform: ParameterTransform | None = static(default=None)

    @staticmethod
    def of(model: Model, params: Any, transform: ParameterTransform | None = None) -> "ParameterPoint":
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


def log_clock_limit(model: Model, design: Design) -> Array | None:
    """The log of the design's time limit on the model's clock, if it has one."""
    if design.time_limit is None:
        return None
    return (model.alpha if isinstance(model, RateModel) else 1.0) * jnp.log(design.time_limit)


def scaled_information(model: Model, x: Array, design: Design, log_limit: Array | None) -> tuple[Array, Array]:
    """The information about a row of parameters as ``exp(log_size) * matrix``, which holds however small it is.

    A log-likelihood with sufficient statistics is linear in them, so its mean Hessian is its Hessian at their mean.
    """
    if has_own_rule(design):
        raise ValueError("the expected information needs a design that stops at a count of failures or a time")
    if isinstance(model, Parametric):
        return integrated_information(OwnLifetime(x, model), design, log_limit)
    if not isinstance(model, RateModel):
        raise ValueError(f"the expected information of {type(model).__name__} is not known: use observed_information")
    nu = model.gamma_shape
    if nu is not None and (log_limit is not None or has_most(design)):
        return integrated_information(GammaLifetime(x, nu), design, log_limit)
    hazards = model.hazards(from_vector(model, x))
    total, weight = hazards.sum(), jnp.ones_like(x[0]) * (1 if nu is None else nu)
    shares = weight * hazards / total
    one_event = model.stats_of(shares, weight / total, weight)
    matrix = -jax.hessian(lambda x: model.log_likelihood(from_vector(model, x), one_event))(x)
    return log_events(design, None if log_limit is None else log_limit + jnp.log(total)).astype(x.dtype), matrix


def _scaled_at(point: ParameterPoint, design: Design) -> tuple[Array, Array]:
    row = lambda x: to_vector(point.model, point.params(x)).astype(x.dtype)
    log_size, matrix = scaled_information(point.model, row(point.x), design, log_clock_limit(point.model, design))
    if point.transform is not None:
        slopes = jax.jacfwd(row)(point.x)
        matrix = jnp.einsum("ai,ab,bj->ij", slopes, matrix, slopes, precision="highest")
    return jnp.where(point.valid() & design.check(), log_size, jnp.nan), matrix


def expected_at(point: ParameterPoint, design: Design) -> Array:
    """The Fisher information of one element."""
    log_size, matrix = _scaled_at(point, design)
    return jnp.exp(log_size) * matrix


def half_log_determinant(point: ParameterPoint, design: Design) -> Array:
    """Half the log of the determinant of the Fisher information of one element."""
    log_size, matrix = _scaled_at(point, design)
    return len(matrix) * log_size / 2 + jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrix))).sum()


def observed_at(point: ParameterPoint, data: Any) -> Array:
    """The observed information of one element."""
    valid = point.valid() & point.model.check_data(data)
    return jnp.where(valid, -jax.hessian(lambda x: point.model.log_likelihood(point.params(x), data))(point.x), jnp.nan)


@standard_promotion
def fisher_information(
    model: Model, params: Any, design: Design, *, transform: ParameterTransform | None = None
) -> Array:
    """The expected information of a whole design, ``-E[Hessian of the log-likelihood]``, on the last two axes.

    Rows follow ``model.parameters``, or the causes. With several ways to end, as under Koziol-Green, a design's
    ``failures`` counts the units that end in any of them.

    Args:
        params: A dictionary of parameters. With a ``transform``, an array with new coordinates on its last axis.
        transform: A function from one vector of new coordinates to the dictionary of parameters.

    >>> import jaxcensor as jc
    >>> fisher_information(jc.Exponential(), {"rate": 2.0}, jc.designs.TypeII(n=18, failures=12)).round(9)
    Array([[3.]], dtype=float64)
    """
    point = ParameterPoint.of(model, params, transform)
    check_design(design)
    return for_each(expected_at, point, design)


@standard_promotion
def observed_information(
    model: Model, params: Any, data: Data, *, transform: ParameterTransform | None = None
) -> Array:
    """``-Hessian of the log-likelihood`` of data from ``model.summarize``. The rest is as in ``fisher_information``."""
    point = ParameterPoint.of(model, params, transform)
    return for_each(observed_at, point, checked_data(model, data))
