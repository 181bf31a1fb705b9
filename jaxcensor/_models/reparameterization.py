"""Coordinates on a family of priors in which no constraint is left, read from the floors that its fields declare."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.pytree import Pytree, data_fields, static


class Reparameterization(Pytree):
    """Each free hyperparameter is ``floor + exp(z)``, or ``z`` itself where it has no floor. Shares add up to 1, and
    ``z`` is the log of their ratios to the last.

    The template gives the held values, and the shapes of the free ones. Methods act on one element of a batch.

    >>> from jaxcensor.priors import Gamma
    >>> coordinates = Reparameterization.of(Gamma, {"shape": 2.0})
    >>> coordinates.size, float(coordinates.prior(jnp.zeros(1)).rate)
    (1, 1.0)
    """

    template: Any
    held: tuple[str, ...] = static(default=())

    @staticmethod
    def of(
        family: type[Prior] | Prior, fixed: Mapping[str, Any] | None = None, length: int | None = None
    ) -> "Reparameterization":
        """The coordinates of a family, given as its class or as one of its members.

        Of a class, a hyperparameter that is None by default stays so, and one that is a list has ``length`` entries.
        """
        kind = family if isinstance(family, type) else type(family)
        if not issubclass(kind, Prior):
            raise ValueError(f"family must be a class of jaxcensor.priors, such as priors.Gamma; got {family!r}")
        fields, fixed = {field.name: field for field in dataclasses.fields(kind)}, dict(fixed or {})  # type: ignore[arg-type]
        if unknown := [name for name in fixed if name not in fields]:
            raise ValueError(f"{kind.__name__} has no hyperparameter {unknown[0]!r}; it has {', '.join(fields)}")
        if isinstance(family, Prior):
            return Reparameterization(family.replace(**fixed), tuple(sorted(fixed)))
        blanks = {name: _blank(kind, field, length) for name, field in fields.items() if name not in fixed}
        return Reparameterization(kind(**blanks, **fixed), tuple(sorted(fixed)))

    @property
    def sizes(self) -> list[int]:
        """How many coordinates each free hyperparameter has, in order."""
        own = [math.prod(shape) for _, shape in self._free()]
        return own + [size for _, parts in self._parts() for part in parts for size in part.sizes]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(self.sizes)

    def check(self) -> Valid:
        """Where the held values are above the floors that read no other field; a concrete one that is not raises."""
        ok: Valid = True
        for field in data_fields(self.template):
            floor, value = field.metadata.get("floor"), getattr(self.template, field.name)
            if field.name not in self.held or value is None or floor is None or callable(floor):
                continue
            # Only the family knows whether a value on its floor, such as a lower bound of 0, leaves it proper.
            closed = bool(field.metadata["improper"]) and type(self.template).is_proper is not Prior.is_proper
            wording = f"{'at least' if closed else 'above'} {floor:g} in a proper prior"
            holds = checks.require(field.name, value, checks.above(floor, closed), wording)
            ok = ok & (holds.all(-1) if field.metadata["rank"] else holds)
        return ok

    def prior(self, z: Array) -> Any:
        """The prior at a vector of coordinates. A held value can still make it invalid or improper."""
        own, used = [], 0
        for field, shape in self._free():
            own.append((field, z[used : used + math.prod(shape)].reshape(shape)))
            used += math.prod(shape)
        prior = self.template
        for name, parts in self._parts():
            members = []
            for part in parts:
                members.append(part.prior(z[used : used + part.size]))
                used += part.size
            prior = prior.replace(**{name: members})
        # A floor can read a field whose own floor reads others, so each pass settles one more of those.
        for _ in range(1 + sum(callable(field.metadata["floor"]) for field, _ in own)):
            prior = prior.replace(**{field.name: _constrained(field, prior, x) for field, x in own})
        return prior

    def coordinates(self) -> Array:
        """The coordinates of the template, which are infinite where it lies on a floor."""
        own = [_unconstrained(field, self.template) for field, _ in self._free()]
        inner = [part.coordinates() for _, parts in self._parts() for part in parts]
        return jnp.concatenate([x.ravel() for x in own + inner])

    def held_leaves(self) -> list[Array]:
        """The numbers that are held."""
        return jax.tree.leaves([getattr(self.template, name) for name in self.held])

    def _fields(self) -> Iterator[tuple[dataclasses.Field[Any], Any]]:
        for field in data_fields(self.template):
            if field.name not in self.held and (value := getattr(self.template, field.name)) is not None:
                yield field, value

    def _free(self) -> list[tuple[dataclasses.Field[Any], tuple[int, ...]]]:
        hypers = [(field, np.shape(value)) for field, value in self._fields() if "floor" in field.metadata]
        return [(field, _coordinate_shape(field, shape)) for field, shape in hypers]

    def _parts(self) -> list[tuple[str, list["Reparameterization"]]]:
        """The coordinates of the priors within this one, as in a mixture."""
        return [
            (field.name, [*map(Reparameterization, value)])
            for field, value in self._fields()
            if isinstance(value, tuple)
        ]


def _blank(kind: type, field: dataclasses.Field[Any], length: int | None) -> Any:
    is_hyper = "floor" in field.metadata
    if field.default is None or (not is_hyper and field.default is not dataclasses.MISSING):
        return field.default
    if not is_hyper or (field.metadata["rank"] and length is None):
        advice = "pass one such prior instead" + ", or declare a number with hyperparameter()" * (not is_hyper)
        raise ValueError(f"the class {kind.__name__} does not tell what {field.name} holds: {advice}")
    return [1.0] * length if length and field.metadata["rank"] else 1.0


def _coordinate_shape(field: dataclasses.Field[Any], shape: tuple[int, ...]) -> tuple[int, ...]:
    if not field.metadata["rank"]:
        return ()
    if not shape or not shape[-1]:
        raise ValueError(f"{field.name} must be a list, with one entry for each cause or component")
    return (shape[-1] - field.metadata["shares"],)


def _constrained(field: dataclasses.Field[Any], prior: Prior, z: Array) -> Array:
    if field.metadata["shares"]:
        return jax.nn.softmax(jnp.pad(z, (0, 1)))
    return z if _is_real(field) else _floor(field, prior) + jnp.exp(z)


def _unconstrained(field: dataclasses.Field[Any], prior: Prior) -> Array:
    value = jnp.asarray(getattr(prior, field.name))
    z = value if _is_real(field) else jnp.log(value - _floor(field, prior))
    return z[..., :-1] - z[..., -1:] if field.metadata["shares"] else z


def _is_real(field: dataclasses.Field[Any]) -> bool:
    return bool(field.metadata["floor"] == -math.inf)


def _floor(field: dataclasses.Field[Any], prior: Prior) -> Any:
    floor = field.metadata["floor"]
    return floor(prior) if callable(floor) else floor
