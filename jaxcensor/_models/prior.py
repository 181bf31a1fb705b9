"""What every prior has: hyperparameters with a declared domain, and draws."""

from __future__ import annotations

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data
from jaxcensor._core.targets import Parameters
from jaxcensor._models.model import Model
from jaxcensor._models.parameters import constrain
from jaxcensor._numerics.batching import draw_each, for_each
from jaxcensor._numerics.elementary import stop_gradient_unless
from jaxcensor._numerics.pytree import Pytree, Vectors, as_leaf, data_fields


def hyperparameter(
    floor: float | Callable[[Any], Any] = 0.0,
    *,
    improper: str = "",
    rank: int = 0,
    shares: bool = False,
    default: Any = dataclasses.MISSING,
) -> Any:
    """A field of a prior, with its domain. Checks and elicitation follow from it.

    Args:
        floor: The prior is proper when each hyperparameter lies above its floor. It is a number, ``-math.inf`` for any
            real, or a function of the prior that reads fields whose own floors do not read this one.
        improper: What else is allowed: ``"at"`` the floor, or ``"any"`` finite value.
        rank: 1 if the last axis runs over causes or components.
        shares: Whether only the ratios along that axis matter, so that a fit has one number fewer to find.
        default: The value if none is given.
    """
    declared = {"floor": floor, "improper": improper, "rank": rank, "shares": shares}
    return dataclasses.field(default=default, metadata=declared)


class Prior(Pytree):
    """A prior, or a batch of them: hyperparameters broadcast as in NumPy.

    A subclass declares its fields with ``hyperparameter`` and gives ``log_joint``, which is enough for ``mcmc``, and
    ``draw`` if it is to serve as a truth. For one positive parameter, subclass ``RatePrior`` and get exact posteriors.
    Write each method for one prior; ``sample`` and ``check`` take a batch.
    """

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Parameters:
        """Draws of the model's parameters, by name, each of shape ``shape`` + the batch's. The prior must be proper."""
        self.check()
        proper = checks.on_host(self).is_proper()
        checks.require("the prior", proper, lambda x: x, "proper to be sampled")
        return draw_each(draw_if_proper, self, key, shape)

    def _floors(self) -> list[tuple[str, Any, Any, Any]]:
        """The name, value, floor and declaration of each hyperparameter that is set."""
        host, floors = checks.on_host(self), []
        for field in data_fields(self):
            if "floor" in field.metadata and (value := getattr(host, field.name)) is not None:
                floor = field.metadata["floor"]
                with np.errstate(all="ignore"):
                    floors.append((field.name, value, floor(host) if callable(floor) else floor, field.metadata))
        return floors

    def check(self) -> Valid:
        """Where the hyperparameters are in their domain; a concrete one that is not raises ``ValueError``."""
        ok: Valid = True
        for field in data_fields(self):
            if "floor" in field.metadata and (value := getattr(self, field.name)) is not None:
                if np.ndim(value) < field.metadata["rank"]:
                    raise ValueError(f"{field.name} must be a list, with one entry for each cause or component")
                ok = ok & _over_events(checks.finite(field.name, value), field.metadata)
        for name, value, floor, declared in self._floors():
            least = f"{floor:g}" if isinstance(floor, float) else "the least value that the other hyperparameters allow"
            if declared["improper"] != "any":
                or_at = declared["improper"] == "at"
                wording = f"{'at least' if or_at else 'above'} {least}"
                ok = ok & _over_events(checks.require(name, value, checks.above(floor, or_at), wording), declared)
        return ok

    def is_proper(self) -> Valid:
        """Where the prior integrates to 1. It must work on NumPy arrays, and compile nothing for them."""
        above = (_over_events(value > floor, declared) for _, value, floor, declared in self._floors())
        return np.True_ & checks.all_of(above)

    def for_model(self, model: Model) -> Prior:
        """The prior that this one is under a model. Most are the same under all; one that does not suit raises."""
        return self

    def log_joint(self, params: Parameters) -> Array:
        """The log-density of the parameters; that of an improper prior is right up to a constant."""
        raise ValueError(f"{type(self).__name__} has no log_joint, so it gives the parameters no density")

    def at_point(self, model: Model, data: Data, x: Array) -> tuple[Parameters, Array]:
        """The parameters at a point of the space that samplers move in, and the prior's log-density of that point."""
        params, log_jacobian = constrain(model, x)
        return params, checks.returned("the prior's log-density", self.log_joint(params)) + log_jacobian

    def starting_points(self, model: Model, data: Data) -> Array:
        """Points of that space, as rows: one on the slopes of each peak that the posterior may have."""
        return model.first_guess(data, self)[None]

    def gives_proper_posterior(self, data: Data) -> Valid:
        """False where these data are known to leave the posterior improper. A closed form decides that itself."""
        return True

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        """Draws for one element of the batch."""
        raise ValueError(f"{type(self).__name__} depends on the model: draw from jaxcensor.posterior(model, prior)")


class JointPrior(Prior, abc.ABC):
    """A built-in prior on several rates."""

    _parameter_rank: ClassVar[int] = 0

    def log_prob(self, params: Parameters) -> Array:
        """The log-density of the parameters, given by name; that of an improper prior is right up to a constant."""
        self.check()
        values = {name: as_leaf(value) for name, value in params.items()}
        return for_each(_log_prob, self, Vectors(values) if self._parameter_rank else values)

    @abc.abstractmethod
    def _log_mass(self) -> Array:
        """The log of the integral of the density's kernel, if the prior is proper."""

    def log_normaliser(self) -> Array:
        """The log of the integral of the density's kernel, or 0 for an improper prior."""
        proper = self.is_proper()
        return jnp.where(proper, stop_gradient_unless(proper, self)._log_mass(), 0)  # noqa: SLF001


def _log_prob(prior: JointPrior, point: Vectors | Parameters) -> Array:
    params = point.values if isinstance(point, Vectors) else point
    outside = functools.reduce(jnp.logical_or, [(x <= 0).any() for x in params.values()])
    return jnp.where(prior.check(), jnp.where(outside, -jnp.inf, prior.log_joint(params)), jnp.nan)


def _over_events(ok: Any, declared: Any) -> Valid:
    return ok.all(-1) if declared["rank"] else ok


def draw_if_proper(source: Any, key: Array, shape: tuple[int, ...]) -> Parameters:
    """The draws of one prior or posterior; NaN unless it is valid and proper."""
    usable = source.check() & source.is_proper()
    return {name: jnp.where(usable, x, jnp.nan) for name, x in source.draw(key, shape).items()}


class NumPyroDistribution(Protocol):
    """A NumPyro distribution, told by its ``log_prob`` so that NumPyro need not be imported."""

    def log_prob(self, value: Any) -> Any: ...


PriorLike: TypeAlias = (
    Prior | NumPyroDistribution | Mapping[str, Any] | Callable[[Parameters], Array] | Sequence[Any] | None
)
