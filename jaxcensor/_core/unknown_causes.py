"""The design in which the causes of some failures go unrecorded."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.designs import Design, check_design
from jaxcensor._numerics.pytree import Numbers


class UnknownCauses(Design):
    """Another design, in which the cause of each failure goes unrecorded with a fixed probability.

    A cause is lost independently of the time and of the cause itself. The design goes with ``CompetingRisks``, and its
    risks are simulated and not exact. Under the same random key, the simulated tests are those of the inner design
    except for the lost causes.

    Args:
        design: The design that censors the units. It cannot be another ``UnknownCauses``.
        probability: The chance that the cause of a failure is lost, from 0 to 1.

    Raises:
        ValueError: When used, if ``design`` is not a valid design or already loses causes, or ``probability`` is not
            from 0 to 1.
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

    # The override makes `has_own_rule` true, so an analysis that does not unwrap the design cannot take it for exact.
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
