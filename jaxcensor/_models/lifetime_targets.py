"""The closed forms of the targets under a rate model: transforms of the log of the rate, with their tails declared."""

import math
from typing import Any

import jax.numpy as jnp

from jaxcensor._core import targets
from jaxcensor._core.transforms import Delayed, GammaHazard, Power, Survival, Transform
from jaxcensor._numerics.elementary import safe_log
from jaxcensor._numerics.gamma_function import log_gamma_excess
from jaxcensor._numerics.incomplete import gamma_log_quantile, logit

NAMES = ("rate", "mean_life", "life_variance")


def lifetime_transform(target: targets.Target, alpha: Any, nu: Any, others: tuple[str, ...] = ()) -> Transform:
    """The transform for a lifetime whose power ``alpha`` is a gamma variate of shape ``nu`` (None for 1) over the rate.

    ``others`` are the model's other named targets, for the message that refuses an unknown one.
    """
    root = 1 / alpha
    if targets.is_own_target(target):
        raise ValueError(f"{target!r} has no closed form, which this needs: use a built-in target, or simulate")
    match target:
        case targets.Named("rate"):
            return Power(1.0, 1.0)
        case targets.Named("mean_life"):
            return Power(_unit_moments(root, nu)[0], -root)
        case targets.Named("life_variance"):
            return Power(_unit_moments(root, nu)[1], -2 * root)
        case targets.RatePower(b):
            return Power(1.0, b)
        case targets.Reliability(t) | targets.Incidence(t):
            return Survival(_log_clock(t, alpha), nu, failed=isinstance(target, targets.Incidence))
        case targets.Hazard(t):
            if nu is None:
                return Power(alpha * t ** (alpha - 1), 1.0)
            return GammaHazard(alpha / t, _log_clock(t, alpha), nu)
        case targets.LifeQuantile(p):
            unit = -jnp.log1p(-p) if nu is None else jnp.exp(gamma_log_quantile(nu, logit(p)))
            return Power(unit**root, -root)
        case targets.Lifetime(after=after):
            return Power(1.0, root) if after is None else Delayed(_log_clock(after, alpha), root)
    raise ValueError(
        f"this model has no target {target!r}; choose from {', '.join(NAMES + others)}, or from jaxcensor.targets"
    )


def _log_clock(t: Any, alpha: Any) -> Any:
    return jnp.where(t == 0, -jnp.inf, alpha * safe_log(jnp.where(t == 0, 1, t)))


def _unit_moments(root: Any, nu: Any) -> tuple[Any, Any]:
    """The mean and variance of a lifetime at rate 1."""
    if isinstance(root, float) and nu is None:
        return math.gamma(1 + root), math.gamma(1 + 2 * root) - math.gamma(1 + root) ** 2
    shape = jnp.ones_like(root) if nu is None else nu
    once, twice = log_gamma_excess(shape, root), log_gamma_excess(shape, 2 * root)
    mean = jnp.exp(once) * shape**root
    return mean, mean**2 * jnp.expm1(twice - 2 * once)
