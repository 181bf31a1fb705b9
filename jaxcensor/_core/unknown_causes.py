"""The design in which the causes of some failures go unrecorded."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.designs import Design, check_design
from jaxcensor._numerics.pytree import Numbers


class UnknownCauses(Design):
    """Another ``design``, in which each failure's cause is lost at random with this ``probability``.

    It goes with ``CompetingRisks``. Under one key, the tests are those of the inner design but for the lost causes.
    """

    design: Design
    probability: Numbers

    @property
    def units(self) -> Array:
        return self.design.units

    @property
    def time_limit(self) -> Array | None:
        return self.design.time_limit

    @property
    def failure_range(self) -> tuple[Array | int, Array | int]:
        return self.design.failure_range

    # As a rule of its own, this keeps any analysis that does not unwrap the design from its exact sums.
    def observe(self, key: Array, lifetimes: Array) -> tuple[Array, Array]:
        return self.design.observe(key, lifetimes)

    def check(self) -> Array:
        if isinstance(self.design, UnknownCauses):
            raise ValueError("UnknownCauses: design loses causes already; give the inner design and one probability")
        valid = check_design(self.design)
        return jnp.asarray(valid & checks.probability("UnknownCauses: probability", self.probability))


def censoring_and_loss(design: Design) -> tuple[Design, Array | None]:
    """The design that censors the units, and the chance that a cause is lost; None if the design loses none."""
    return (design.design, design.probability) if isinstance(design, UnknownCauses) else (design, None)
