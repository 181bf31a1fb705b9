"""The keys of a dictionary of priors, and any target as a function of their values."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core.links import Chance, Exponent, Link, Signed
from jaxcensor._core.targets import (
    Hazard,
    Incidence,
    LifeQuantile,
    Lifetime,
    Named,
    Parameters,
    Reliability,
    Target,
    b_life,
    log_survival_at,
)
from jaxcensor._models.independent import Independent
from jaxcensor._models.model import Model, target_of
from jaxcensor._models.parameters import POSITIVE, REAL, Domain, domains_of
from jaxcensor._models.parametric.scale_family import ScaleFamily
from jaxcensor._models.quadrature.general_plane import GeneralPlane
from jaxcensor._models.quadrature.parameter_plane import is_life_moment, value_of
from jaxcensor._models.restated import Restated, restated_domains
from jaxcensor._numerics.batching import float_type, leaf_batch_shapes
from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.elementary import safe_log
from jaxcensor._numerics.pytree import Pytree, flatten, static


class Keys(Pytree):
    """The parameters of a model; or one of them and a target that stands for the other, in that order."""

    model: Any
    named_domains: tuple[tuple[str, Domain], ...] = static()

    @staticmethod
    def of(model: Model, names: list[str]) -> "Keys":
        """The keys with these names, or a ``ValueError``."""
        domains = domains_of(model) if set(names) == set(model.parameters) else restated_domains(model, names)
        if domains is None:
            others = "; or the shape, and one of scale, rate, mean_life or a B-life such as b10"
            raise ValueError(
                f"family must be a dictionary with the keys {', '.join(model.parameters)}"
                f"{others * isinstance(model, ScaleFamily)}; got {', '.join(names)}"
            )
        return Keys(model, tuple(domains.items()))

    @property
    def domains(self) -> dict[str, Domain]:
        """The domain of each key."""
        return dict(self.named_domains)

    @property
    def outer(self) -> str:
        """The key that is least like a scale. Targets are likelier to be monotone in another."""
        return GeneralPlane(self.model, self._prior(), None).outer_name

    def _prior(self) -> Independent:
        is_restated = set(self.domains) != set(self.model.parameters)
        return Restated({}, self.model, *self.domains) if is_restated else Independent({})

    def resolve(self, target: Target) -> Target:
        """A target under its key's name if it is one, and else as the model knows it."""
        if isinstance(target, Named):
            target = target if target.name in self.domains else target_of(self.model, target.name)
        if type(target) is LifeQuantile and not is_traced(target) and not np.ndim(target.p):
            lives = {name: b_life(name) for name in self.domains if name not in self.model.named_targets}
            return next((Named(name) for name, life in lives.items() if life and life.p == float(target.p)), target)
        return target

    def key_of(self, target: Target) -> str | None:
        """The key that a resolved target is, if any."""
        return target.name if isinstance(target, Named) and target.name in self.domains else None

    def range_of(self, target: Target) -> Domain:
        """Where a target lies, as far as is known."""
        name = target.name if isinstance(target, Named) else ""
        if name in (domains := domains_of(self.model) | self.domains):
            return domains[name]
        if type(target) in (Reliability, Incidence):
            return Domain(0.0, 1.0)
        is_positive = type(target) in (Hazard, LifeQuantile, Lifetime) or is_life_moment(target)
        return POSITIVE if is_positive or (name and isinstance(self.model, ScaleFamily)) else REAL

    def link_of(self, target: Target) -> Link:
        """The rising map to a target from its ``quantity``."""
        if type(target) in (Reliability, Incidence):
            return Chance(isinstance(target, Incidence))
        return Exponent() if self.range_of(target).lower >= 0 else Signed()

    def quantity(self, target: Target, values: Mapping[str, Array]) -> Array:
        """A target on the scale of its link. Keys that it does not read may be left out of the values."""
        dtype, is_signed = float_type(values), self.link_of(target).is_signed
        if (key := self.key_of(target)) is not None:
            return values[key] if is_signed else safe_log(values[key])
        full = {name: values.get(name, each.constrain(jnp.zeros((), dtype))[0]) for name, each in self.named_domains}
        if isinstance(self.model, ScaleFamily) and (found := self._scaled_quantity(target, full)) is not None:
            return found
        # A parameter that has overflowed would give a wrong target, where NaN is counted as lost.
        params, domains = self._prior().params_of(full), domains_of(self.model)
        params = {name: jnp.where(_is_inside(domains[name], x), x, jnp.nan) for name, x in params.items()}
        if type(target) is Reliability or type(target) is Incidence:
            return _chance_quantity(target, log_survival_at(self.model, params, target.t)).astype(dtype)
        if type(target) is LifeQuantile:
            return self.model.log_time_at(params, jnp.log1p(-target.p)).astype(dtype)
        value = value_of(self.model, target, params)
        return value if is_signed else safe_log(value)

    def _scaled_quantity(self, target: Target, values: Parameters) -> Array | None:
        """``quantity`` by way of the log of the scale, as a small shape can make the scale itself overflow."""
        model, (kept, stated) = self.model, sorted(values, key=lambda name: name not in ("shape", "sigma"))
        shape = 1 / values[kept] if kept == "sigma" else values[kept]
        if isinstance(target, Named) and target.name in ("shape", "sigma"):
            return -jnp.log(values[kept])
        intercept, slope = model.line_of(target_of(model, stated), shape)
        log_scale = ((values[stated] if stated == "mu" else jnp.log(values[stated])) - intercept) / slope
        if (line := model.line_of(target, shape)) is not None:
            return line[0] + line[1] * log_scale
        if type(target) is Reliability or type(target) is Incidence:
            return _chance_quantity(target, model.standard_log_survival(shape, jnp.log(target.t) - log_scale))
        if type(target) is Hazard:
            return model.standard_log_hazard(shape, jnp.log(target.t) - log_scale) - jnp.log(target.t)
        return None

    def reads(self, target: Target) -> tuple[str, ...]:
        """The keys that a target is computed from, with the outer one first."""
        if (key := self.key_of(target)) is not None:
            return (key,)
        names = sorted(self.domains, key=lambda name: name != self.outer)
        target = Reliability(1.0) if isinstance(target, Lifetime) else target

        def quantity(values: list[Array], keys: Keys, target: Target) -> Array:
            return keys.quantity(target, dict(zip(names, values, strict=True)))

        return tuple(names[place] for place in _places_read(quantity, len(names), self, target))


def _is_inside(domain: Domain, x: Array) -> Array:
    return jnp.isfinite(x) & ((x != 0) | (domain.lower != 0))


def _chance_quantity(target: Target, log_survival: Array) -> Array:
    log_hazard = safe_log(jnp.maximum(-log_survival, 0))
    return log_hazard if isinstance(target, Incidence) else -log_hazard


def _places_read(function: Any, count: int, *others: Any) -> list[int]:
    """Which entries of a list of scalars, the first argument, the result for one element depends on."""
    dtype = float_type(others)
    leaves, structure = flatten(others)
    pairs = zip(leaves, leaf_batch_shapes(others), strict=True)
    element = structure.unflatten(jax.ShapeDtypeStruct(np.shape(x)[len(batch) :], dtype) for x, batch in pairs)
    jaxpr = jax.make_jaxpr(function)([jax.ShapeDtypeStruct((), dtype)] * count, *element).jaxpr
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if needed & set(map(id, equation.outvars)):
            needed |= set(map(id, equation.invars))
    return [place for place in range(count) if id(jaxpr.invars[place]) in needed]
