"""Tools for writing your own subclass of ``Model``, ``Prior``, ``Loss``, ``Design`` or ``Target``.

Each of those is a ``Pytree``, whose fields are declared as in a dataclass. ``static``, ``vector`` and
``hyperparameter`` mark the fields that are not plain numbers. ``Distribution`` is what a loss may ask of a posterior,
and ``Tail`` is how a prior says which of its moments exist.
"""

from jaxcensor._core.losses import Distribution
from jaxcensor._core.tails import Tail
from jaxcensor._models.prior import hyperparameter
from jaxcensor._numerics.pytree import Pytree, static, vector

__all__ = ["Distribution", "Pytree", "Tail", "hyperparameter", "static", "vector"]
