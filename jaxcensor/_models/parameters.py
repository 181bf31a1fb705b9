"""A model's parameters: their domains, and the map to them from the whole line."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.targets import Parameters
from jaxcensor._models.numpyro_law.support import bounds_of
from jaxcensor._numerics.elementary import log1mexp, safe_log, softplus
from jaxcensor._numerics.pytree import as_leaf

if TYPE_CHECKING:
    from jaxcensor._models.model import Model


class Domain(NamedTuple):
    """An open interval.

    Attributes:
        size: For a parameter with one value for each cause, how many there are.
        true_at_lower: Whether data can be drawn with the parameter on its lower bound.
    """

    lower: float
    upper: float
    size: int | None = None
    true_at_lower: bool = False

    @staticmethod
    def of(name: str, constraint: Any) -> "Domain":
        """From a name, a pair of bounds or a NumPyro constraint."""
        if isinstance(constraint, Domain):
            return constraint
        if isinstance(constraint, str):
            return checks.choose("constraint", constraint, _NAMED)
        if isinstance(constraint, tuple | list) and len(constraint) == 2:
            domain = Domain(float(constraint[0]), float(constraint[1]))
        elif getattr(constraint, "event_dim", None) == 0 and not getattr(constraint, "is_discrete", True):
            return Domain.of(name, bounds_of(constraint))
        else:
            kinds = f"{', '.join(map(repr, _NAMED))}, a pair of bounds, or a NumPyro constraint on one real number"
            raise ValueError(f"the constraint on {name} must be {kinds}; got {constraint!r}")
        if not domain.lower < domain.upper:
            raise ValueError(f"the bounds of {name} must rise, got {constraint!r}")
        return domain

    def check(self, name: str, value: Array, is_truth: bool = False) -> Valid:
        """Where a value is inside; a concrete one that is not raises ``ValueError``."""
        if self.size is not None and np.shape(value)[-1:] != (self.size,):
            raise ValueError(f"{name} must have the {self.size} causes on its last axis, got shape {np.shape(value)}")
        closed = is_truth and self.true_at_lower
        wording = f"{'at least' if closed else 'above'} {self.lower:g} and below {self.upper:g}"
        wording = "positive and finite" if self[:2] == POSITIVE[:2] and not closed else wording
        inside = checks.require(name, value, lambda x: checks.above(self.lower, closed)(x) & (x < self.upper), wording)
        return inside if self.size is None else inside.all(-1)

    def constrain(self, z: Array) -> tuple[Array, Array]:
        """The value at a point of the whole line, by a rising map, and the log of that map's derivative."""
        match math.isfinite(self.lower), math.isfinite(self.upper):
            case True, True:
                span = self.upper - self.lower
                log_slope = math.log(span) + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
                return self.lower + span * jax.nn.sigmoid(z), log_slope
            case True, False:
                return self.lower + jnp.exp(z), z
            case False, True:
                return self.upper - jnp.exp(-z), -z
        return z, jnp.zeros_like(z)

    def unconstrain(self, value: Array) -> Array:
        """The inverse of ``constrain``; infinite for a value on or beyond a bound."""
        if math.isinf(self.lower) and math.isinf(self.upper):
            return value
        value = jnp.clip(value, self.lower, self.upper)
        above = safe_log(value - self.lower) if math.isfinite(self.lower) else 0
        below = safe_log(self.upper - value) if math.isfinite(self.upper) else 0
        return jnp.asarray(above - below)


POSITIVE, REAL = Domain(0.0, math.inf), Domain(-math.inf, math.inf)
_NAMED = {"positive": POSITIVE, "real": REAL, "unit_interval": Domain(0.0, 1.0)}


def domains_of(model: "Model") -> dict[str, Domain]:
    """The domain of each parameter, however the model wrote it."""
    if not isinstance(domains := getattr(model, "domains", None), Mapping) or not domains:
        kind = type(model).__name__
        raise ValueError(f"{kind} must set domains to a dictionary such as {{'scale': 'positive'}}, got {domains!r}")
    return {name: Domain.of(name, constraint) for name, constraint in domains.items()}


def by_name(model: "Model", params: object, argument: str = "params") -> dict[str, Any]:
    """A value for each of a model's parameters, in its order, or a ``ValueError``."""
    if not isinstance(params, Mapping) or set(params) != set(model.parameters):
        given = ", ".join(map(str, params)) if isinstance(params, Mapping) else type(params).__name__
        raise ValueError(f"{argument} must be a dictionary with the keys {', '.join(model.parameters)}; got {given}")
    return {name: as_leaf(params[name]) for name in model.parameters}


def check_parameters(model: "Model", params: Parameters) -> Valid:
    """Where all parameters are in their domains; a concrete one that is not raises ``ValueError``."""
    return checks.all_of(domain.check(name, params[name]) for name, domain in domains_of(model).items())


def vector_size(model: "Model") -> int:
    """How many numbers the parameters hold in all."""
    return sum(domain.size or 1 for domain in domains_of(model).values())


def to_vector(model: "Model", params: Parameters) -> Array:
    """The parameters along one last axis."""
    parts = [jnp.expand_dims(params[name], () if each.size else -1) for name, each in domains_of(model).items()]
    batch = jnp.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(part, batch + part.shape[-1:]) for part in parts], -1)


def from_vector(model: "Model", x: Array) -> Parameters:
    """The inverse of ``to_vector``."""
    params, start = {}, 0
    for name, domain in domains_of(model).items():
        params[name] = x[..., start : start + domain.size] if domain.size else x[..., start]
        start += domain.size or 1
    return params


def constrain(model: "Model", point: Array) -> tuple[Parameters, Array]:
    """The parameters at a point of the unconstrained space, and the log of the Jacobian."""
    pairs = {name: domains_of(model)[name].constrain(z) for name, z in from_vector(model, point).items()}
    return {name: value for name, (value, _) in pairs.items()}, jnp.hstack([log for _, log in pairs.values()]).sum()


def unconstrain(model: "Model", params: Parameters) -> Array:
    """The inverse of ``constrain``."""
    return to_vector(model, {name: domain.unconstrain(params[name]) for name, domain in domains_of(model).items()})


def squeeze(x: Array, lower: Array | float, upper: Array | float) -> tuple[Array, Array]:
    """A smooth rising map of the line onto an interval, and the log of its slope. Far from both ends it is ``x``."""
    below, above = jnp.isfinite(lower), jnp.isfinite(upper)
    low, high = jnp.where(below, lower, 0), jnp.where(above, upper, 0)
    lift, drop = jnp.where(below, softplus(low - x), 0), jnp.where(above, softplus(x - high), 0)
    narrowness = jnp.where(below & above, log1mexp(jnp.where(below & above, low - high, -1)), 0)
    # Beyond an end it is measured from that end, so that it never passes it.
    under, over = low + softplus(x - low) - drop, high - softplus(high - x) + lift
    squeezed = jnp.where(below & (x < low), under, jnp.where(above & (x > high), over, x + lift - drop))
    return squeezed, narrowness - lift - drop


def with_components(guess: Array, components: Array, lower: Array | float, upper: Array | float) -> Array:
    """Points of the line: one near a guess, then those that ``squeeze`` takes to a mixture's components, if any."""
    first = jnp.clip(guess, lower, upper)[None]
    if len(components) < 2:
        return first
    # A component may be narrow, so its place must be exact. One that peaks on a bound is moved just inside.
    closest = -(jnp.finfo(guess.dtype).eps ** 0.5)
    below, above = (log1mexp(jnp.minimum(gap, closest)) for gap in (lower - components, components - upper))
    return jnp.concatenate([first, components + below - above])
