"""What every prior has: hyperparameters with a declared domain, and draws."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.marginal import as_shape, split_key, stop_gradient_unless
from jaxcensor._numerics.batching import as_floats, batch_shape, elementwise, vectorize
from jaxcensor._numerics.pytree import Pytree, as_leaf, vector

Parameters = dict[str, Array]


def hyperparameter(
    floor: float | Callable[[Any], Any] = 0.0,
    *,
    improper: str = "",
    rank: int = 0,
    shares: bool = False,
    default: Any = dataclasses.MISSING,
) -> Any:
    """A hyperparameter. The prior is proper when each lies above its floor.

    Args:
        floor: A number, or a function of the prior that reads fields whose own floors do not read this one.
        improper: What else is allowed: ``"at"`` the floor, or ``"any"`` finite value.
        rank: 1 if the last axis runs over causes or components.
        shares: Whether only the ratios along that axis matter, so that a fit has one number fewer to find.
    """
    declared = {"floor": floor, "improper": improper, "rank": rank, "shares": shares}
    return dataclasses.field(default=default, metadata=declared)


class Prior(Pytree):
    """A prior, or a batch of them: hyperparameters broadcast as in NumPy."""

    # Whether causes can be merged by adding their `shapes`, with no change to the law of the others.
    _merges_causes: ClassVar[bool] = False

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Parameters:
        """Draws of the model's parameters, by name, each of shape ``shape`` + the batch's. The prior must be proper."""
        self._check()
        proper = checks.on_host(self)._proper()
        checks.require("the prior", proper, lambda x: x, "proper to be sampled")
        return draw_batch(self, key, shape)

    def _floors(self) -> list[tuple[str, Any, Any, Any]]:
        """The name, value, floor and declaration of each hyperparameter that is set."""
        host, floors = checks.on_host(self), []
        for field in self._data_fields():
            if "floor" in field.metadata and (value := getattr(host, field.name)) is not None:
                floor = field.metadata["floor"]
                with np.errstate(all="ignore"):
                    floors.append((field.name, value, floor(host) if callable(floor) else floor, field.metadata))
        return floors

    def _check(self) -> Any:
        """Where the hyperparameters are in their domain; a concrete one that is not raises ``ValueError``."""
        ok = True
        for field in self._data_fields():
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

    def _proper(self) -> Any:
        """Where the prior integrates to 1."""
        above = (_over_events(value > floor, declared) for _, value, floor, declared in self._floors())
        return functools.reduce(lambda a, b: a & b, above, np.True_)

    def _for_model(self, model: Any) -> "Prior":
        """The prior that this one is under a model. Most are the same under all."""
        return self

    def _common_rate_gammas(self, cause: Any) -> tuple[Any, Any, Any, Any] | None:
        """If the hazards are gammas of one rate: a cause's shape, the others', that rate and the power of the total."""
        return None

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        """Draws for one element of the batch."""
        raise ValueError(f"{type(self).__name__} depends on the model: draw from jaxcensor.posterior(model, prior)")


class JointPrior(Prior, abc.ABC):
    """A prior on several parameters."""

    _parameter_rank: ClassVar[int] = 0

    def log_prob(self, params: Parameters) -> Array:
        """The log-density of the parameters, given by name; that of an improper prior is right up to a constant."""
        self._check()
        point = _CausePoint if self._parameter_rank else _Point
        return _log_prob(self, point({name: as_leaf(value) for name, value in params.items()}))

    @abc.abstractmethod
    def _log_prob(self, params: Parameters) -> Array:
        """``log_prob`` for one element."""

    @abc.abstractmethod
    def _log_mass(self) -> Array:
        """The log of the integral of the density's kernel, if the prior is proper."""

    def _log_normaliser(self) -> Array:
        """``_log_mass``, or 0 for an improper prior."""
        proper = self._proper()
        return jnp.where(proper, stop_gradient_unless(proper, self)._log_mass(), 0)


class _Point(Pytree):
    params: Parameters


class _CausePoint(_Point):
    params: Parameters = vector()


@elementwise
def _log_prob(prior: JointPrior, point: _Point) -> Array:
    outside = functools.reduce(jnp.logical_or, [(x <= 0).any() for x in point.params.values()])
    return jnp.where(prior._check(), jnp.where(outside, -jnp.inf, prior._log_prob(point.params)), jnp.nan)


def _over_events(ok: Any, declared: Any) -> Any:
    return ok.all(-1) if declared["rank"] else ok


def draw_batch(source: Any, key: Array, shape: Any) -> Parameters:
    """Independent draws for each element of a batch of priors or posteriors, with the draws' axes first."""
    return _draw_batch(as_floats(source), split_key(key, batch_shape(source)), as_shape(shape))


@functools.partial(jax.jit, static_argnums=2)
def _draw_batch(source: Any, keys: Array, shape: tuple[int, ...]) -> Parameters:
    def one(source: Any, key: Array) -> Parameters:
        usable = source._check() & source._proper()
        return {name: jnp.where(usable, x, jnp.nan) for name, x in source._draw(key, shape).items()}

    axes = range(keys.ndim, keys.ndim + len(shape))
    return {name: jnp.moveaxis(x, axes, range(len(shape))) for name, x in vectorize(one, source, keys).items()}
