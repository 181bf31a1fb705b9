"""A dictionary of families as one vector of coordinates. Each part has the methods of a ``Reparameterization``."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._models.axis import NumPyroPart
from jaxcensor._models.one_rate.model import Exponential
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.prior import Prior
from jaxcensor._models.reparameterization import Reparameterization
from jaxcensor._numerics.pytree import Pytree, as_leaf, static


class Held(Pytree):
    """A part of the dictionary that is given as a whole prior, and is not fitted."""

    part: Any

    size = 0

    def check(self) -> Valid:
        """Where it is valid and proper; a concrete one that is not raises ``ValueError``."""
        ok = self.part.check()
        return ok & checks.require("a held prior", checks.on_host(self.part).is_proper(), lambda x: x, "proper")

    def prior(self, z: Array) -> Any:
        """The part."""
        return self.part


class NumPyroFamily(Pytree):
    """A NumPyro class whose arguments are real or positive.

    The ``loc`` and ``scale`` of a law on the whole line have the parameter's own unit. They are measured from
    ``origin`` in steps of ``unit``, so that the search is the same at any scale.
    """

    held_values: dict[str, Array]
    kind: Any = static()
    origin: Array | float = 0.0
    unit: Array | float = 1.0

    @staticmethod
    def of(kind: Any, fixed: Mapping[str, Any]) -> "NumPyroFamily":
        """The family of a NumPyro class, or a ``ValueError`` if it cannot be fitted."""
        names = hyperparameters_of(kind)
        if unknown := [name for name in fixed if name not in names]:
            raise ValueError(f"{kind.__name__} has no hyperparameter {unknown[0]!r}; it has {', '.join(names)}")
        if not names or not all(_is(kind.arg_constraints.get(name), "real", "positive") for name in names):
            raise ValueError(
                f"{kind.__name__} cannot be fitted, as its arguments are not all real or positive numbers: "
                "choose another family, or hold one such distribution with fixed="
            )
        return NumPyroFamily({name: as_leaf(value) for name, value in fixed.items()}, kind)

    @property
    def sizes(self) -> list[int]:
        """How many coordinates each free hyperparameter has."""
        return [1] * self.size

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(hyperparameters_of(self.kind)) - len(self.held_values)

    def check(self) -> Valid:
        """Where the held values are valid; a concrete one that is not raises ``ValueError``."""
        return checks.all_of(
            (checks.finite if self._is_real(name) else checks.positive)(name, value)
            for name, value in self.held_values.items()
        )

    def arguments(self, z: Array) -> dict[str, Array]:
        """The arguments of the NumPyro class at a vector of coordinates."""
        free = [name for name in hyperparameters_of(self.kind) if name not in self.held_values]
        values = {name: x if self._is_real(name) else jnp.exp(x) for name, x in zip(free, z, strict=True)}
        if _is(self.kind.support, "real"):
            shifts = {"loc": self.origin, "scale": 0}
            values |= {name: shift + self.unit * values[name] for name, shift in shifts.items() if name in values}
        return values | self.held_values

    def distribution(self, arguments: Mapping[str, Array]) -> Any:
        """A member. NumPyro's own check would refuse the NaN of a failed element."""
        return self.kind(**arguments, validate_args=False)

    def prior(self, z: Array) -> NumPyroPart:
        """The member at a vector of coordinates."""
        return NumPyroPart(self.distribution(self.arguments(z)))

    def coordinates(self) -> Array:
        """The coordinates of a default member, which are all 0."""
        return jnp.zeros(self.size, jnp.result_type(self.unit))

    def held_leaves(self) -> list[Array]:
        """The numbers that are held."""
        return list(self.held_values.values())

    def _is_real(self, name: str) -> bool:
        return _is(self.kind.arg_constraints[name], "real")


def hyperparameters_of(kind: Any) -> list[str]:
    """The arguments of a NumPyro class."""
    return [name for name in inspect.signature(kind.__init__).parameters if name not in ("self", "validate_args")]


def _is(constraint: Any, *names: str) -> bool:
    from numpyro.distributions import constraints

    return any(type(constraint) is type(getattr(constraints, name)) for name in names)


def is_on_whole_line(part: Any) -> bool:
    """Whether a part is a NumPyro distribution with a location and a scale in the parameter's own unit."""
    if not isinstance(part, NumPyroPart) or not _is(type(part.distribution).support, "real"):
        return False
    return {"loc", "scale"} <= set(part.distribution.arg_constraints)


def family_of(family: Any, fixed: Mapping[str, Any]) -> Reparameterization | NumPyroFamily:
    """The coordinates of one part's family, given as a class or as a member."""
    kind = family if isinstance(family, type) else type(family)
    if issubclass(kind, RatePrior):
        return Reparameterization.of(family, fixed)
    if not issubclass(kind, Prior):
        from numpyro.distributions import Distribution

        if issubclass(kind, Distribution):
            return NumPyroFamily.of(kind, fixed)
    raise ValueError(f"it must be a class of one-rate priors or of NumPyro distributions, got {family!r}")


def part_at(family: Any, z: Array) -> Any:
    """A member of one part's family, as a dictionary of priors reads it."""
    part = family.prior(z)
    return part.for_model(Exponential()) if isinstance(part, RatePrior) else part


def admits(family: Any, z: Array) -> Array:
    """Whether the member of a family at ``z`` is valid and proper."""
    part = part_at(family, z)
    return jnp.asarray(part.check() & part.is_proper())


class Families(Pytree):
    """The family of each part of a dictionary. Their coordinates are joined in the order of their names."""

    parts: dict[str, Any]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(family.size for family in self.parts.values())

    @property
    def free(self) -> list[str]:
        """The parts that have something to fit."""
        return [name for name in sorted(self.parts) if self.parts[name].size]

    def check(self) -> Valid:
        """Where all that is held is valid; a concrete value that is not raises ``ValueError``."""
        return checks.all_of(family.check() for family in self.parts.values())

    def only(self, names: Collection[str]) -> "Families":
        """Some of the parts."""
        return Families({name: self.parts[name] for name in names})

    def split(self, z: Array) -> dict[str, Array]:
        """Each part's coordinates."""
        own, used = {}, 0
        for name in sorted(self.parts):
            own[name], used = z[used : used + self.parts[name].size], used + self.parts[name].size
        return own

    def prior(self, z: Array) -> dict[str, Any]:
        """The parts that are not held whole. A NumPyro one is given by its arguments, which batch as it does not."""
        families = ((name, self.parts[name], own) for name, own in self.split(z).items())
        return {
            name: family.arguments(own) if isinstance(family, NumPyroFamily) else family.prior(own)
            for name, family, own in families
            if not isinstance(family, Held)
        }
