"""How a density falls at one end of the line. Whether an integral is finite is decided from this, never from a sum."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.checks import Valid
from jaxcensor._numerics.pytree import Pytree


class Tail(Pytree):
    """How fast a density falls at one end of the real line, which decides what moments exist.

    A prior's ``tails()`` returns two of these, the left and the right, for the density of ``u = log(rate)``. Far out,
    the log-density is ``-index * |u| - scale * exp(power * |u|)``, plus terms that grow more slowly than ``|u|``.

    For the logarithm of a ``Gamma(a, b)`` variate the left tail is ``Tail(a)`` and the right is ``Tail(-a, b, 1)``. A
    tail like the normal's, which falls faster than any line but slower than any exponential, is ``Tail(inf)``.

    Args:
        index: The coefficient of ``-|u|``. If ``scale`` is 0, the density is integrable at this end when it is
            positive.
        scale: The coefficient of the exponential term, or 0 if there is none.
        power: The rate at which the exponential term grows with ``|u|``.
        known: Whether the tail is exact. If false, ``index`` is only a lower bound.
    """

    index: Array | float
    scale: Array | float = 0.0
    power: Array | float = 0.0
    known: Array | bool = True

    def __add__(self, other: Tail) -> Tail:
        """The tail of the product of two functions."""
        own, others = jnp.where(self.scale == 0, 0.0, self.power), jnp.where(other.scale == 0, 0.0, other.power)
        scale = jnp.where(own >= others, self.scale, 0.0) + jnp.where(others >= own, other.scale, 0.0)
        return Tail(self.index + other.index, scale, jnp.maximum(own, others), self.known & other.known)

    def __mul__(self, exponent: Any) -> Tail:
        """The tail of a power of the function."""
        return Tail(self.index * exponent, self.scale * exponent, self.power, self.known)


Tails = tuple[Tail, Tail]
BOUNDED_TAIL = Tail(0.0, 1.0, jnp.inf)


def cut_off(bounded: Any, otherwise: Tail) -> Tail:
    """The tail of a bounded support where ``bounded`` is true, and elsewhere ``otherwise``."""
    scale, power = jnp.where(bounded, 1.0, otherwise.scale), jnp.where(bounded, jnp.inf, otherwise.power)
    return Tail(otherwise.index, scale, power, otherwise.known)


def _heavier_tail(tail: Tail, other: Tail, present: Any) -> Tail:
    """The tail of the sum of two functions, of which the other counts only where it is ``present``."""
    own, others = jnp.where(tail.scale == 0, 0.0, tail.power), jnp.where(other.scale == 0, 0.0, other.power)
    by_scale = (other.scale < tail.scale) | ((other.scale == tail.scale) & (other.index < tail.index))
    swap = present & ((others < own) | ((others == own) & by_scale))
    return jax.tree.map(lambda theirs, mine: jnp.where(swap, theirs, mine), other, tail)


def mixture_tails(parts: Sequence[Tails], present: Array) -> Tails:
    """The tails of a mixture: at each end the heaviest among the parts that are present."""
    left = right = BOUNDED_TAIL
    for (low, high), counts in zip(parts, present, strict=True):
        left, right = _heavier_tail(left, low, counts), _heavier_tail(right, high, counts)
    return left, right


def is_integrable(tail: Tail) -> Valid:
    """Whether the integral is sure to be finite at this end."""
    return (tail.scale > 0) | ((tail.scale == 0) & (tail.index > 0))


def power_index(tail: Tail) -> Array:
    """The index of a tail that falls as a power, and ``inf`` for a lighter one."""
    return jnp.where(tail.scale > 0, jnp.inf, tail.index)


def converges(density: Tails, weight: Tails) -> tuple[Any, Any]:
    """Whether a function with the tails ``weight`` has a finite mean under a proper density, and if that is sure."""
    finite = determined = jnp.asarray(True)
    for own, added in zip(density, weight, strict=True):
        bounded = (added.scale > 0) | ((added.scale == 0) & (added.index >= 0))
        here = bounded | is_integrable(own + added)
        finite, determined = finite & here, determined & (here | (own.known & added.known))
    return finite, determined
