"""The density of a NumPyro distribution, and the refusal of those that have none."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.mixtures import reweigh
from jaxcensor._models.numpyro_law.support import (
    components_of,
    has_one_support,
    is_distribution,
    one_element,
    steps_of,
    support_of,
)

_WITHOUT_DENSITY = {
    "Delta": "is a point mass; use priors.Discrete",
    "HurdleProbs": "has a point mass at 0; use its base distribution",
    "ZeroInflatedProbs": "has a point mass at 0; use its base distribution",
    "LeftCensoredDistribution": "is a likelihood, not a density; truncate instead",
    "RightCensoredDistribution": "is a likelihood, not a density; truncate instead",
    "IntervalCensoredDistribution": "is a likelihood, not a density; truncate instead",
}


def check_distribution(distribution: Any, name: str = "distribution") -> Valid:
    """Where its parameters are valid. A concrete one that is not, or a kind with no density, raises ``ValueError``."""
    kind = type(distribution).__name__
    if not is_distribution(distribution) or distribution.event_shape:
        raise ValueError(f"{name} must be a continuous NumPyro distribution of one number; got {kind}")
    for layer in _layers(distribution):
        if fault := _fault(layer):
            raise ValueError(f"{name} cannot serve as a prior: {type(layer).__name__} {fault}")
    if distribution.batch_shape and not jax.tree.leaves(distribution):
        raise ValueError(f"{name} is a batch of {kind}, which has no parameter to vary: give one, and it broadcasts")
    ok = _check_parameters(distribution, 0)
    lower, upper = checks.on_host(support_of(distribution))
    return ok & checks.require(f"the greatest value of {kind}", upper, lambda x: x > lower, "above its least")


def is_proper(distribution: Any) -> bool:
    """Whether its density has a finite integral."""
    from numpyro.distributions import ImproperUniform

    is_flat = lambda layer: isinstance(layer, ImproperUniform) or getattr(layer, "_mask", None) is False
    return not any(map(is_flat, _layers(distribution)))


def split_mixture(distribution: Any) -> tuple[Array, list[Any]] | None:
    """The weights and components of a mixture, plain or transformed, whose density may have jumps and gaps."""
    mixture = _mixture_in(distribution)
    if mixture is None or has_one_support(mixture):
        return None
    return mixture.mixing_distribution.probs, [_rebased(distribution, mixture, x) for x in components_of(mixture)]


def log_density(distribution: Any, x: Array) -> Array:
    """The log-density of one element, at points between the ends of its support."""
    if (split := split_mixture(distribution)) is None:
        return one_element(distribution).log_prob(x)

    def of_part(part: Any) -> Array:
        lower, upper = support_of(part)
        inside = (x >= lower) & (x <= upper)
        harmless = jax.lax.stop_gradient(one_element(part).sample(jax.random.key(0)))
        return jnp.where(inside, log_density(part, jnp.where(inside, x, harmless)), -jnp.inf)

    return reweigh(split[0], jnp.stack([of_part(part) for part in split[1]], -1))[1]


def near_each_peak(distribution: Any) -> Array | None:
    """For one element that is a mixture which ``split_mixture`` leaves whole, a draw from each component."""
    distribution = one_element(distribution)
    if (mixture := _mixture_in(distribution)) is None or not has_one_support(mixture):
        return None
    return _rebased(distribution, mixture, mixture.component_distribution).sample(jax.random.key(0))


def in_each_component(distribution: Any) -> Array:
    """For one element, a draw from each component at any depth. It is empty if there is no mixture."""

    def draws(part: Any) -> Array:
        found = in_each_component(part)
        return found if found.size else one_element(part).sample(jax.random.key(0), (1,))

    if (split := split_mixture(distribution)) is not None:
        return jnp.concatenate([draws(part) for part in split[1]])
    whole = near_each_peak(distribution)
    return jnp.zeros(0) if whole is None else whole


def _mixture_in(distribution: Any) -> Any:
    while not hasattr(distribution, "mixing_distribution"):
        if not _is_wrapper(distribution):
            return None
        distribution = distribution.base_dist
    return distribution


def _is_wrapper(distribution: Any) -> bool:
    import numpyro.distributions as dist

    return isinstance(distribution, dist.TransformedDistribution | dist.MaskedDistribution | dist.Independent)


def _rebased(distribution: Any, old: Any, new: Any) -> Any:
    """The distribution with one that it wraps replaced."""
    if distribution is old:
        return new
    changed = copy.copy(distribution)
    changed.base_dist = _rebased(distribution.base_dist, old, new)
    return changed


def _layers(distribution: Any) -> Iterator[Any]:
    """The distribution, and all that it transforms or mixes."""
    yield distribution
    if _is_wrapper(distribution):
        yield from _layers(distribution.base_dist)
    elif hasattr(distribution, "mixing_distribution"):
        for part in getattr(distribution, "component_distributions", None) or [distribution.component_distribution]:
            yield from _layers(part)


def _fault(layer: Any) -> str | None:
    """Why NumPyro's ``log_prob`` is not the density of this distribution, if it is not."""
    import numpyro.distributions as dist

    for kind in type(layer).__mro__:
        if kind.__name__ in _WITHOUT_DENSITY:
            return _WITHOUT_DENSITY[kind.__name__]
    if isinstance(layer, dist.FoldedDistribution):
        lower, upper = support_of(layer.base_dist)
        is_whole_line = (
            isinstance(lower, float) and isinstance(upper, float) and (lower, upper) == (-math.inf, math.inf)
        )
        return None if is_whole_line else "needs a base on the whole line, such as Normal or StudentT"
    if isinstance(layer, dist.TransformedDistribution):
        folds = any(isinstance(step, dist.transforms.AbsTransform) for step in steps_of(layer.transforms))
        return "has no density after an AbsTransform; fold last, with FoldedDistribution" if folds else None
    if isinstance(layer, dist.MaskedDistribution):
        return None if isinstance(layer._mask, bool) else "takes only True or False for its mask here"  # noqa: SLF001
    if hasattr(layer, "mixing_distribution") or isinstance(layer, dist.Levy):
        return None
    if layer.support is None:
        return "declares no support"
    return "is discrete; use priors.Discrete" if layer.support.is_discrete else None


def _check_parameters(distribution: Any, axes: int) -> Valid:
    """Where the parameters of it and of all that it holds are valid, over so many last axes of components."""
    from numpyro.distributions.constraints import is_dependent

    ok: Valid = True
    for name, constraint in distribution.arg_constraints.items():
        value = vars(distribution).get(name)
        if value is not None and not is_dependent(constraint) and not constraint.event_dim:
            holds = checks.require(name, value, constraint, f"valid for {type(distribution).__name__}")
            ok = ok & (holds.all(tuple(range(-min(axes, np.ndim(holds)), 0))) if axes else holds)
    if _is_wrapper(distribution):
        return ok & _check_parameters(distribution.base_dist, axes)
    if hasattr(distribution, "component_distribution"):
        return ok & _check_parameters(distribution.component_distribution, axes + 1)
    for part in getattr(distribution, "component_distributions", ()):
        ok = ok & _check_parameters(part, axes)
    return ok
