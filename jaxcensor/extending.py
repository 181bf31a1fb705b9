"""What subclasses of ``Model``, ``Prior``, ``Loss``, ``Design`` and ``Target`` are written with."""

from jaxcensor._core.losses import Distribution
from jaxcensor._core.tails import Tail
from jaxcensor._models.prior import hyperparameter
from jaxcensor._numerics.pytree import Pytree, static, vector

__all__ = ["Distribution", "Pytree", "Tail", "hyperparameter", "static", "vector"]
