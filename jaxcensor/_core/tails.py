"""How a density falls at one end of the line. Whether an integral is finite is decided from this, never from a sum."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcensor._numerics.pytree import Pytree


class Tail(Pytree):
    """The logarithm falls like ``-index * |u| - scale * exp(power * |u|)`` as ``|u|`` grows.

    Where ``known`` is false, ``index`` is only a lower bound. A tail like the normal's has an infinite index.
    """

    index: Any
    scale: Any = 0.0
    power: Any = 0.0
    known: Any = True

    @staticmethod
    def cut(bounded: Any, otherwise: "Tail") -> "Tail":
        """The tail of a support that ends, where ``bounded`` holds."""
        scale, power = jnp.where(bounded, 1.0, otherwise.scale), jnp.where(bounded, jnp.inf, otherwise.power)
        return Tail(otherwise.index, scale, power, otherwise.known)

    def __add__(self, other: "Tail") -> "Tail":
        """The tail of the product of two functions."""
        own, others = jnp.where(self.scale == 0, 0.0, self.power), jnp.where(other.scale == 0, 0.0, other.power)
        scale = jnp.where(own >= others, self.scale, 0.0) + jnp.where(others >= own, other.scale, 0.0)
        return Tail(self.index + other.index, scale, jnp.maximum(own, others), self.known & other.known)

    def __mul__(self, exponent: Any) -> "Tail":
        """The tail of a power of the function."""
        return Tail(self.index * exponent, self.scale * exponent, self.power, self.known)

    def heavier(self, other: "Tail", present: Any) -> "Tail":
        """The tail of the sum of two functions, of which the other counts only where it is ``present``."""
        own, others = jnp.where(self.scale == 0, 0.0, self.power), jnp.where(other.scale == 0, 0.0, other.power)
        by_scale = (other.scale < self.scale) | ((other.scale == self.scale) & (other.index < self.index))
        swap = present & ((others < own) | ((others == own) & by_scale))
        return jax.tree.map(lambda theirs, mine: jnp.where(swap, theirs, mine), other, self)

    def integrable(self) -> Any:
        """Whether the integral is sure to be finite at this end."""
        return (self.scale > 0) | ((self.scale == 0) & (self.index > 0))


Tails = tuple[Tail, Tail]
BOUNDED_TAIL = Tail(0.0, 1.0, jnp.inf)


def converges(density: Tails, weight: Tails) -> tuple[Any, Any]:
    """Whether a weight has a finite mean under a proper density, and whether that can be told."""
    finite = determined = jnp.asarray(True)
    for own, added in zip(density, weight, strict=True):
        bounded = (added.scale > 0) | ((added.scale == 0) & (added.index >= 0))
        here = bounded | (own + added).integrable()
        finite, determined = finite & here, determined & (here | own.known)
    return finite, determined
