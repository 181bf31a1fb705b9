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
from jaxcensor._numerics.pytree import Numeric, Pytree, Vectors, as_leaf, data_fields


def hyperparameter(
    floor: float | Callable[[Any], Any] = 0.0,
    *,
    improper: str = "",
    rank: int = 0,
    shares: bool = False,
    default: Numeric | None = dataclasses.MISSING,  # type: ignore[assignment]
) -> Any:
    """Declare a field of a prior, with its domain. The prior's checks and its elicitation follow from the domain.

    Args:
        floor: The lower bound: the prior is proper when each hyperparameter lies above its floor. It is a number,
            ``-math.inf`` for any real, or a function of the prior. Such a function may read only fields whose own
            floors do not read this field.
        improper: Which further values are allowed, and make the prior improper: ``"at"`` for the floor itself, or
            ``"any"`` for every finite value. By default none are.
        rank: 1 if the last axis runs over causes or components, and so is no batch axis.
        shares: Whether only the ratios along that axis matter, so that a fit has one number fewer to find.
        default: The value if none is given.

    Returns:
        A dataclass field, to be assigned in the body of a ``Prior``, as in ``scale: float = hyperparameter()``.
    """
    declared = {"floor": floor, "improper": improper, "rank": rank, "shares": shares}
    return dataclasses.field(default=default, metadata=declared)


class Prior(Pytree):
    """The base class of every prior. Hyperparameters broadcast as in NumPy, so one instance can be a batch of priors.

    A subclass declares its fields with ``jaxcensor.extending.hyperparameter`` and defines ``log_joint``, which is
    enough for quadrature and ``mcmc``. To serve as the truth of a simulation it needs ``draw`` too. For one positive
    parameter, subclass ``RatePrior`` instead.

    Write each method for one prior. ``sample``, ``check`` and ``is_proper`` take a batch.
    """

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Parameters:
        """Draw the model's parameters from the prior.

        Args:
            key: A random key.
            shape: How many draws to make from each prior, as an array shape.

        Returns:
            The parameters by name, each of shape ``shape + batch``, and then an axis of causes if it has one.

        Raises:
            ValueError: If the prior is invalid or improper, or cannot be sampled without a model.
        """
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
        """Check that the hyperparameters are in their domains.

        Returns:
            True where valid, as a boolean that broadcasts to the batch shape. Only traced values can give False.

        Raises:
            ValueError: If a concrete hyperparameter is outside its domain, or has the wrong shape.
        """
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
        """Whether the prior integrates to 1.

        An override must work on NumPy arrays, and compile nothing for them.

        Returns:
            True where the prior is proper, as a boolean that broadcasts to the batch shape.
        """
        above = (_over_events(value > floor, declared) for _, value, floor, declared in self._floors())
        return np.True_ & checks.all_of(above)

    def for_model(self, model: Model) -> Prior:
        """The form that this prior takes under a model.

        Most priors are the same under every model that they suit. ``Jeffreys``, for one, is not.

        Args:
            model: The model.

        Returns:
            The prior to use with that model.

        Raises:
            ValueError: If the prior does not suit the model.
        """
        return self

    def log_joint(self, params: Parameters) -> Array:
        """The joint log-density of the parameters, for one prior. For an improper prior it is right up to a constant.

        Args:
            params: One value of each parameter, by name.

        Returns:
            A scalar.

        Raises:
            ValueError: If the prior defines no density, or none without a model.
        """
        raise ValueError(f"{type(self).__name__} has no log_joint, so it gives the parameters no density")

    def at_point(self, model: Model, data: Data, x: Array) -> tuple[Parameters, Array]:
        """Map a point of the unconstrained space, in which samplers move, to the model's parameters.

        Args:
            model: The model.
            data: One dataset, on which the choice of coordinates may depend.
            x: The point, of shape ``(parameters,)``.

        Returns:
            The parameters by name, and the prior's log-density of ``x`` as a scalar. That includes the Jacobian.

        Raises:
            ValueError: If ``log_joint`` does not return one number.
        """
        params, log_jacobian = constrain(model, x)
        return params, checks.returned("the prior's log-density", self.log_joint(params)) + log_jacobian

    def starting_points(self, model: Model, data: Data) -> Array:
        """Points of the space of ``at_point`` from which to search: one near each peak that the posterior may have.

        Args:
            model: The model.
            data: One dataset.

        Returns:
            An array of shape ``(points, parameters)``.
        """
        return model.first_guess(data, self)[None]

    def gives_proper_posterior(self, data: Data) -> Valid:
        """Whether the posterior may be proper, as far as the prior can tell from the data without integrating.

        A closed form decides this for itself, so the default is True.

        Args:
            data: One dataset.

        Returns:
            A boolean scalar, which is False if the posterior is known to be improper.
        """
        return True

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        """Draw from one prior, without checks. A subclass defines this, and users call ``sample``.

        Args:
            key: A random key.
            shape: How many draws to make, as an array shape.

        Returns:
            The parameters by name, each of shape ``shape``, and then an axis of causes if it has one.

        Raises:
            ValueError: If the prior cannot be sampled without a model.
        """
        raise ValueError(f"{type(self).__name__} depends on the model: draw from jaxcensor.posterior(model, prior)")


class JointPrior(Prior, abc.ABC):
    """A built-in prior on several rates."""

    _parameter_rank: ClassVar[int] = 0

    def log_prob(self, params: Parameters) -> Array:
        """The joint log-density of the parameters. For an improper prior it is right up to a constant.

        Args:
            params: The parameters by name. They broadcast with the batch; any causes are the last axis.

        Returns:
            An array with the broadcast batch shape. It is ``-inf`` where a parameter is not positive.

        Raises:
            ValueError: If a hyperparameter is outside its domain.
        """
        self.check()
        values = {name: as_leaf(value) for name, value in params.items()}
        return for_each(_log_prob, self, Vectors(values) if self._parameter_rank else values)

    @abc.abstractmethod
    def _log_mass(self) -> Array:
        """The log of the integral of the density's kernel, if the prior is proper."""

    def log_normaliser(self) -> Array:
        """The log of the integral of the unnormalised density, for one prior.

        Returns:
            A scalar, which is 0 for an improper prior.
        """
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
