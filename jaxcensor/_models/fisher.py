"""Expected and observed information, by automatic differentiation of a model's log-likelihood."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.designs import Design, has_most
from jaxcensor._core.stats import Stats
from jaxcensor._core.targets import Named
from jaxcensor._models.fisher_designs import log_events
from jaxcensor._models.fisher_integral import GammaLifetime, OwnLifetime, integrated_information
from jaxcensor._models.model import Model
from jaxcensor._models.parametric.model import Parametric, named
from jaxcensor._models.parametric.records import Records
from jaxcensor._models.prior import Parameters
from jaxcensor._numerics.batching import as_floats, for_each
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf, static, vector

AnyModel = Model | Parametric
ParameterTransform = Callable[[Array], Mapping[str, Any]]


class Point(Pytree):
    """A model at some parameters: its own in a row, or the coordinates that ``transform`` makes them from."""

    model: Any
    x: Numeric = vector()
    transform: ParameterTransform | None = static(default=None)

    @staticmethod
    def of(model: AnyModel, params: Any, transform: ParameterTransform | None = None) -> "Point":
        """The point that a caller describes, or a ``ValueError``."""
        check_model(model)
        if transform is None:
            params = named(model, params)
            _check_parameters(model, params)
            return Point(model, in_a_row(model, as_floats((model, params))[1]))
        if isinstance(params, Mapping) or np.ndim(params := as_leaf(params)) == 0:
            raise ValueError("with a transform, params must be an array with the new coordinates on its last axis")
        checks.finite("params", params)
        return Point(model, params, transform)

    def params(self, x: Array | None = None) -> Parameters:
        """The model's parameters, here or at other coordinates."""
        x = self.x if x is None else x
        return (
            by_name(self.model, x) if self.transform is None else named(self.model, self.transform(x), "transform(x)")
        )

    def valid(self) -> Any:
        """Whether the model and its parameters are in their domains."""
        return self.model._check() & _check_parameters(self.model, self.params())


def check_model(model: Any) -> None:
    """Refuse anything but a valid model."""
    if not isinstance(model, AnyModel):
        raise ValueError(f"model must be a model such as jaxcensor.Exponential() or a Parametric, got {model!r}")
    model._check()


def check_design(design: Any) -> Any:
    """Where a design is valid. Anything concrete that is not raises ``ValueError``."""
    if not isinstance(design, Design):
        raise ValueError(f"design must come from jaxcensor.designs, such as Complete(n); got {design!r}")
    return design.check()


def check_data(model: AnyModel, data: Any) -> Stats | Records:
    """The data in the form that the model reads, or a ``ValueError``."""
    if isinstance(model, Parametric):
        return model._adopt(data)
    if not isinstance(data, Stats):
        raise ValueError(f"the data must be jaxcensor.Stats, as model.summarize gives; got {type(data).__name__}")
    model._check_stats(data := model._adopt(data))
    return data


def causes_of(model: AnyModel) -> int | None:
    """The length of the last axis of the model's ``rate``, if it has one."""
    return model._causes(Named("rate"))


def in_a_row(model: AnyModel, params: Parameters) -> Array:
    """The parameters along one last axis."""
    if causes_of(model) is not None:
        return jnp.asarray(params["rate"])
    return jnp.stack(jnp.broadcast_arrays(*(params[name] for name in model.parameters)), -1)


def by_name(model: AnyModel, x: Array) -> Parameters:
    """The inverse of ``in_a_row``."""
    return {"rate": x} if causes_of(model) is not None else {name: x[..., i] for i, name in enumerate(model.parameters)}


def _check_parameters(model: AnyModel, params: Parameters) -> Any:
    if isinstance(model, Parametric):
        return model._check_parameters(params)
    if (causes := causes_of(model)) is None:
        return functools.reduce(lambda a, b: a & b, (checks.positive(name, x) for name, x in params.items()))
    if np.shape(params["rate"])[-1:] != (causes,):
        raise ValueError(f"rate must have {causes} causes on its last axis, got shape {np.shape(params['rate'])}")
    return checks.positive("rate", params["rate"]).all(-1)


def log_clock_limit(model: AnyModel, design: Design) -> Array | None:
    """The log of the design's time limit on the model's clock, if it has one."""
    return None if design.time_limit is None else getattr(model, "alpha", 1.0) * jnp.log(design.time_limit)


def scaled_information(model: AnyModel, x: Array, design: Design, log_limit: Array | None) -> tuple[Array, Array]:
    """The information about a row of parameters as ``exp(log_size) * matrix``, which holds however small it is.

    A log-likelihood with sufficient statistics is linear in them, so its mean Hessian is its Hessian at their mean.
    """
    if isinstance(model, Parametric):
        return integrated_information(OwnLifetime(x, model), design, log_limit)
    nu = model._unit_shape()
    if nu is not None and (log_limit is not None or has_most(design)):
        return integrated_information(GammaLifetime(x, nu), design, log_limit)
    hazards = model.hazards(by_name(model, x))
    total, weight = hazards.sum(), jnp.ones_like(x[0]) * (1 if nu is None else nu)
    shares = weight * hazards / total
    one_event = Stats(shares[0] if causes_of(model) is None else shares, weight / total, weight)
    matrix = -jax.hessian(lambda x: model.log_likelihood(by_name(model, x), model._adopt(one_event)))(x)
    return log_events(design, None if log_limit is None else log_limit + jnp.log(total)).astype(x.dtype), matrix


def _scaled_at(point: Point, design: Design) -> tuple[Array, Array]:
    row = lambda x: in_a_row(point.model, point.params(x)).astype(x.dtype)
    log_size, matrix = scaled_information(point.model, row(point.x), design, log_clock_limit(point.model, design))
    if point.transform is not None:
        slopes = jax.jacfwd(row)(point.x)
        matrix = jnp.einsum("ai,ab,bj->ij", slopes, matrix, slopes, precision="highest")
    return jnp.where(point.valid() & design.check(), log_size, jnp.nan), matrix


def expected(point: Point, design: Design) -> Array:
    """The Fisher information of one element."""
    log_size, matrix = _scaled_at(point, design)
    return jnp.exp(log_size) * matrix


def half_log_determinant(point: Point, design: Design) -> Array:
    """Half the log of the determinant of the Fisher information of one element."""
    log_size, matrix = _scaled_at(point, design)
    return len(matrix) * log_size / 2 + jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrix))).sum()


def observed(point: Point, data: Any) -> Array:
    """The observed information of one element."""
    valid = point.valid() & (True if isinstance(data, Records) else point.model._check_stats(data))
    return jnp.where(valid, -jax.hessian(lambda x: point.model.log_likelihood(point.params(x), data))(point.x), jnp.nan)


def fisher_information(
    model: AnyModel, params: Any, design: Design, *, transform: ParameterTransform | None = None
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
    point = Point.of(model, params, transform)
    check_design(design)
    return for_each(expected, point, design)


def observed_information(
    model: AnyModel, params: Any, data: Stats | Records, *, transform: ParameterTransform | None = None
) -> Array:
    """``-Hessian of the log-likelihood`` of data from ``model.summarize``. The rest is as in ``fisher_information``."""
    point = Point.of(model, params, transform)
    return for_each(observed, point, check_data(model, data))
