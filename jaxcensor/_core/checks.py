"""Checks of input. Each raises ``ValueError`` on a bad concrete value, and returns a mask of the valid elements.

A traced value cannot raise, so there the caller uses the mask to set the bad elements to NaN.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.pytree import Numeric, Tree

# Which elements of a batch are valid.
Mask: TypeAlias = Array | np.ndarray
Valid: TypeAlias = Mask | np.bool_ | bool


def on_host(tree: Tree) -> Tree:
    """Concrete leaves as NumPy arrays, so that checking them compiles nothing and works inside a caller's ``jit``."""
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf), tree)


def require(name: str, value: Any, holds: Callable[[Any], Any], wording: str, *, place: str = "index") -> Mask:
    """Where ``holds(value)`` is true. If it is known to fail anywhere, raise a ``ValueError`` that says where."""
    if not is_traced(value):
        value = np.asarray(value)
        if value.dtype.kind not in "biuf":
            raise ValueError(f"{name} must be numeric, got {np.array2string(value, threshold=6)}")
    with np.errstate(all="ignore"):
        ok = holds(value)
    if is_traced((ok, value)) or np.all(ok):
        return ok
    ok, value = np.broadcast_arrays(ok, value)
    index = tuple(int(i) for i in np.unravel_index(np.argmin(ok), ok.shape))
    where = f" at {place} {index[0] if len(index) == 1 else index}" if index else ""
    raise ValueError(f"{name} must be {wording}, got {value[index]}{where}")


def above(floor: Any, or_at: bool = False) -> Callable[[Any], Any]:
    """A predicate for ``require``: a value is above ``floor``, or with ``or_at`` is not below it."""
    return lambda x: x >= floor if or_at else x > floor


def finite(name: str, value: Numeric) -> Mask:
    """Require a finite number."""
    return require(name, value, lambda x: abs(x * 1.0) < np.inf, "finite")


def positive(name: str, value: Numeric) -> Mask:
    """Require a finite number above 0."""
    return require(name, value, lambda x: (x > 0) & (x < np.inf), "positive and finite")


def non_negative(name: str, value: Numeric) -> Mask:
    """Require a finite number, 0 or more."""
    return require(name, value, lambda x: (x >= 0) & (x < np.inf), "finite and not negative")


def non_zero(name: str, value: Numeric) -> Mask:
    """Require a finite number other than 0."""
    return require(name, value, lambda x: (x != 0) & (abs(x) < np.inf), "finite and not 0")


def fraction(name: str, value: Numeric) -> Mask:
    """Require a number strictly between 0 and 1."""
    return require(name, value, lambda x: (x > 0) & (x < 1), "between 0 and 1 (write 95% as 0.95)")


def probability(name: str, value: Numeric) -> Mask:
    """Require a number from 0 to 1."""
    return require(name, value, lambda x: (x >= 0) & (x <= 1), "from 0 to 1")


def choose(kind: str, name: Any, options: Mapping[str, Any]) -> Any:
    """The option of this name, or a ``ValueError`` that lists them."""
    if not isinstance(name, str) or name not in options:
        raise ValueError(f"unknown {kind} {name!r}; choose from {', '.join(options)}")
    return options[name]


def whole_number(name: str, value: Any, most: int) -> int:
    """A count from 1 to ``most``, which may be written as ``1e6``."""
    number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not (number and 1 <= value <= most and value == int(value)):
        raise ValueError(f"{name} must be a whole number from 1 to {most:,}, got {value!r}")
    return int(value)


def returned(name: str, value: ArrayLike, shape: tuple[int, ...] = ()) -> Array:
    """The result of a user's function as an array. It raises ``ValueError`` unless that is real, of this shape."""
    import chex  # Only a caller with functions of their own waits for it.

    try:
        array = jnp.asarray(value)
        chex.assert_shape(array, shape)
        chex.assert_type(array * 1.0, float)
    except (AssertionError, TypeError, ValueError):
        wanted = f"an array of numbers of shape {shape}" if shape else "one number"
        got = jax.typeof(value).str_short() if isinstance(value, Array) else type(value).__name__
        raise ValueError(f"{name} must return {wanted}, got {got}") from None
    return array


def all_of(masks: Iterable[Valid]) -> Valid:
    """Where every one of some checks holds."""
    return functools.reduce(operator.and_, masks, True)
