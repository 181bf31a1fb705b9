"""Any NumPyro distribution as a prior."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.targets import Incidence, Lifetime, Named, Parameters, Reliability, Target, as_target
from jaxcensor._core.transforms import Power, Transform
from jaxcensor._models.model import Model
from jaxcensor._models.numpyro_law.density import (
    check_distribution,
    is_proper,
    log_density,
    near_each_peak,
    split_mixture,
)
from jaxcensor._models.numpyro_law.support import leaf_ranks, one_element, support_of, with_expansions_applied
from jaxcensor._models.one_rate.mixture_priors import Mixture
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.prior import NumPyroDistribution, Prior
from jaxcensor._numerics.batching import float_type
from jaxcensor._numerics.pytree import event_ranks


class Custom(RatePrior):
    """Any NumPyro distribution as the prior of a one-rate model, stated on the rate or on another target.

    For example, ``Custom(dist.Weibull(600, 2), "mean_life")``. The tails are found numerically, from the density far
    out. If they follow no power, lognormal or exponential law, a moment that depends on them is NaN with a status.

    Args:
        distribution: A continuous NumPyro distribution of one number. It may be batched, transformed or a mixture. Its
            support must lie within the target's range, so truncate a normal distribution at 0.
        on: The target that has this distribution: a name such as ``"mean_life"``, or a built-in target such as
            ``targets.Reliability(100)``.

    Raises:
        ValueError: When the prior is used, if the distribution has a point mass or no density, its support leaves the
            target's range, or the target is not a built-in function of the rate.
    """

    distribution: NumPyroDistribution
    on: str | Target = "rate"
    _model: Any = None

    def __post_init__(self) -> None:
        self.__dict__.update(distribution=with_expansions_applied(self.distribution), on=as_target(self.on))

    def __repr__(self) -> str:
        return f"Custom({type(self.distribution).__name__}, on={self.on!r})"

    def _event_ranks(self) -> list[int]:
        return leaf_ranks(self.distribution) + event_ranks((self.on, self._model))

    def for_model(self, model: Model) -> Prior:
        if (split := split_mixture(self.distribution)) is None:
            return self.replace(_model=model)
        return Mixture(split[0], [Custom(part, self.on) for part in split[1]]).for_model(model)

    def _transform(self) -> Transform:
        if self.on == Named("rate"):
            return Power(1.0, 1.0)
        if self._model is None:
            raise ValueError(
                "a Custom prior on this target depends on the model: use jaxcensor.posterior(model, prior)"
            )
        return self._model.resolve_target(self.on)[1]

    def _support(self) -> tuple[Array | float, Array | float]:
        return support_of(self.distribution)

    def check(self) -> Valid:
        if isinstance(self.on, Lifetime):
            raise ValueError("on must be a function of the rate, not a future lifetime; see jaxcensor.elicit")
        ok = check_distribution(self.distribution) & cast(Target, self.on).check()
        (low, high), kind = self._support(), type(self.distribution).__name__
        wording = "0 or more: truncate the distribution, as with TruncatedNormal(loc, scale, low=0)"
        ok = ok & checks.require(f"the least value of {kind}", low, lambda x: x >= 0, wording)
        if isinstance(self.on, Reliability | Incidence):
            ok = ok & checks.require(f"the greatest value of {kind}", high, lambda x: x <= 1, "at most 1")
        return ok

    def is_proper(self) -> Valid:
        return np.bool_(is_proper(self.distribution))

    def _zero(self) -> Array:
        return jnp.zeros((), float_type(self))

    def log_bounds(self) -> tuple[Array | float, Array | float]:
        transform = self._transform()
        low, high = (self._zero() + end for end in self._support())
        sign, ends = transform.direction(), []
        for end, inside, open_end in ((low, low > 0, -jnp.inf), (high, high < transform.ceiling(), jnp.inf)):
            ends.append(jnp.where(inside, transform.inverse(jnp.where(inside, end, 0.5)), sign * open_end))
        return jnp.where(sign > 0, ends[0], ends[1]), jnp.where(sign > 0, ends[1], ends[0])

    def _raw(self, u: Array) -> Array:
        transform: Any = self._transform()
        distribution: Any = self.distribution
        if hasattr(transform, "log_complement") and type(distribution).__name__ == "Beta":
            # A probability rounds to 0 or 1 long before its logarithms do.
            a, b = distribution.concentration1, distribution.concentration0
            log = (a - 1) * transform.log_value(u) + (b - 1) * transform.log_complement(u)
            return log - jax.scipy.special.betaln(a, b) + transform.log_slope(u)
        low, high = self._support()
        eps = jnp.finfo(u.dtype).eps
        x = jnp.clip(transform.value(u), low * (1 + eps), high * (1 - eps))
        return (log_density(distribution, x) + transform.log_slope(u)).astype(u.dtype)

    def _probed_range(self) -> tuple[Array, Array]:
        """The range of ``u`` over which the target neither overflows nor rounds to an end of its range."""
        transform, zero = jax.lax.stop_gradient(self._transform()), self._zero()
        info = jnp.finfo(zero.dtype)
        least, most = float(info.tiny) * 1e4, min(float(info.max) / 1e4, transform.ceiling() - 1e3 * float(info.eps))
        ends = jax.vmap(transform.inverse)(jnp.asarray([least, most], zero.dtype))
        return ends.min(), ends.max()

    def log_prob_of_log(self, u: Array) -> Array:
        if type(self.distribution).__name__ == "Beta" and self._transform().ceiling() == 1:
            return self._raw(u)
        first, last = self._probed_range()
        inner = jnp.clip(u, first, last)
        left, right = self.tails()
        fall = lambda tail: jnp.where((tail.scale > 0) | ~tail.known, 1e3, jnp.minimum(tail.index, 1e3))
        return self._raw(inner) - jnp.where(u < first, fall(left), fall(right)) * jnp.abs(u - inner)

    def _probed(self) -> Callable[[Array], Array]:
        return Partial(Custom._raw, self)

    def log_peaks(self) -> Array:
        peak = super().log_peaks()
        distribution, transform = jax.lax.stop_gradient((self.distribution, self._transform()))
        if (draws := near_each_peak(distribution)) is None:
            return jnp.asarray(peak)
        return jnp.append(peak, jax.vmap(transform.inverse)(draws.astype(float_type(self))))

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        draws = one_element(self.distribution).sample(key, shape).astype(self._zero().dtype)
        return {"rate": jnp.exp(jax.vmap(self._transform().inverse)(draws.ravel())).reshape(shape)}
