"""Any NumPyro distribution as a prior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.tails import Tail, Tails
from jaxcensor._core.targets import Lifetime, Named, as_target
from jaxcensor._core.transforms import Power, Transform
from jaxcensor._models.numpyro_law.batch import leaf_ranks, one_element, with_expansions_applied
from jaxcensor._models.numpyro_law.density import (
    check_distribution,
    is_proper,
    log_density,
    near_each_peak,
    split_mixture,
)
from jaxcensor._models.numpyro_law.support import support_of
from jaxcensor._models.one_rate.mixture_priors import Mixture
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.prior import Parameters, Prior
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.pytree import event_ranks


class Custom(RatePrior):
    """A NumPyro distribution of one target of a one-rate model, such as ``Custom(dist.Weibull(600, 2), "mean_life")``.

    Its support must lie within the target's range: truncate a normal, say. Its tails are read off its density far out.
    Where they follow no power, log-normal or exponential law, a moment that depends on them is NaN with a status.
    It may be batched, transformed or a mixture. One with a point mass, or with no density, raises ``ValueError``.
    """

    distribution: Any
    on: Any = "rate"
    _model: Any = None

    def __post_init__(self) -> None:
        self.__dict__.update(distribution=with_expansions_applied(self.distribution), on=as_target(self.on))

    def __repr__(self) -> str:
        return f"Custom({type(self.distribution).__name__}, on={self.on!r})"

    def _event_ranks(self) -> list[int]:
        return leaf_ranks(self.distribution) + event_ranks((self.on, self._model))

    def _for_model(self, model: Any) -> Prior:
        if (split := split_mixture(self.distribution)) is None:
            return self.replace(_model=model)
        return Mixture(split[0], [Custom(part, self.on) for part in split[1]])._for_model(model)

    def _transform(self) -> Transform:
        if self.on == Named("rate"):
            return Power(1.0, 1.0)
        if self._model is None:
            raise ValueError(
                "a Custom prior on this target depends on the model: use jaxcensor.posterior(model, prior)"
            )
        return self._model._locate(self.on)[1]

    def _support(self) -> tuple[Any, Any]:
        return support_of(self.distribution)

    def _check(self) -> Any:
        if isinstance(self.on, Lifetime):
            raise ValueError("on must be a function of the rate, not a future lifetime; see jaxcensor.elicit")
        ok = check_distribution(self.distribution) & self.on._check()
        (low, high), kind = self._support(), type(self.distribution).__name__
        wording = "0 or more: truncate the distribution, as with TruncatedNormal(loc, scale, low=0)"
        ok = ok & checks.require(f"the least value of {kind}", low, lambda x: x >= 0, wording)
        if type(self.on).__name__ in ("Reliability", "Incidence"):
            ok = ok & checks.require(f"the greatest value of {kind}", high, lambda x: x <= 1, "at most 1")
        return ok

    def _proper(self) -> Any:
        return np.bool_(is_proper(self.distribution))

    def _zero(self) -> Array:
        return jnp.zeros((), jnp.result_type(float, *jax.tree.leaves(self)))

    def _bounds(self) -> tuple[Any, Any]:
        transform = self._transform()
        low, high = (self._zero() + end for end in self._support())
        sign, ends = transform.direction(), []
        for end, inside, open_end in ((low, low > 0, -jnp.inf), (high, high < transform.ceiling(), jnp.inf)):
            ends.append(jnp.where(inside, transform.inverse(jnp.where(inside, end, 0.5)), sign * open_end))
        return jnp.where(sign > 0, ends[0], ends[1]), jnp.where(sign > 0, ends[1], ends[0])

    def _raw(self, u: Array) -> Array:
        transform: Any = self._transform()
        distribution = self.distribution
        if hasattr(transform, "log_complement") and type(distribution).__name__ == "Beta":
            # A probability rounds to 0 or 1 long before its logarithms do.
            a, b = distribution.concentration1, distribution.concentration0
            log = (a - 1) * transform.log_value(u) + (b - 1) * transform.log_complement(u)
            return log - jax.scipy.special.betaln(a, b) + transform.log_slope(u)
        low, high = self._support()
        eps = jnp.finfo(u.dtype).eps
        x = jnp.clip(transform.value(u), low * (1 + eps), high * (1 - eps))
        return (log_density(distribution, x) + transform.log_slope(u)).astype(u.dtype)

    def _computable(self) -> tuple[Array, Array]:
        """The stretch of ``u`` over which the target is a number that its distribution can take."""
        transform, zero = jax.lax.stop_gradient(self._transform()), self._zero()
        info = jnp.finfo(zero.dtype)
        least, most = float(info.tiny) * 1e4, min(float(info.max) / 1e4, transform.ceiling() - 1e3 * float(info.eps))
        ends = jax.vmap(transform.inverse)(jnp.asarray([least, most], zero.dtype))
        return ends.min(), ends.max()

    def _log_density(self, u: Array) -> Array:
        if type(self.distribution).__name__ == "Beta" and self._transform().ceiling() == 1:
            return self._raw(u)
        first, last = self._computable()
        inner = jnp.clip(u, first, last)
        left, right = self._tails()
        fall = lambda tail: jnp.where((tail.scale > 0) | ~tail.known, 1e3, jnp.minimum(tail.index, 1e3))
        return self._raw(inner) - jnp.where(u < first, fall(left), fall(right)) * jnp.abs(u - inner)

    def _peak(self) -> Array:
        """The highest point of a coarse scan; the middle of the scan for a density with no peak."""
        (first, last), (lower, upper) = self._computable(), self._bounds()
        grid = jnp.linspace(jnp.maximum(first, lower), jnp.minimum(last, upper), 257)
        heights = self._raw(grid)
        best = jnp.argmax(jnp.where(jnp.isfinite(heights), heights, -jnp.inf))
        return grid[jnp.where(self._proper(), jnp.clip(best, 1, 255), 128)]

    def _location(self) -> Any:
        fixed = jax.lax.stop_gradient(self)
        peak = fixed._peak()
        if (draws := near_each_peak(fixed.distribution)) is None:
            return peak
        return jnp.append(peak, jax.vmap(fixed._transform().inverse)(draws.astype(peak.dtype)))

    def _tails(self) -> Tails:
        fixed = jax.lax.stop_gradient(self)
        peak, (lower, upper) = fixed._peak(), fixed._bounds()
        left, right = (_read_tail(fixed, peak, end) for end in fixed._computable())
        return Tail.cut(jnp.isfinite(lower), left), Tail.cut(jnp.isfinite(upper), right)

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        draws = one_element(self.distribution).sample(key, shape).astype(self._zero().dtype)
        return {"rate": jnp.exp(jax.vmap(self._transform().inverse)(draws.ravel())).reshape(shape)}


def _read_tail(prior: Custom, peak: Array, end: Array) -> Tail:
    """Tell a tail from the density's slope at four points on the way to ``end``: level, growing evenly, or doubling."""
    spacing = jnp.sign(end - peak) * jnp.minimum(jnp.abs(end - peak) / 5, by_precision(peak, 20.0, 4.0))
    points = peak + spacing * jnp.arange(2, 6, dtype=peak.dtype)
    logs, slopes = jax.jvp(prior._raw, (points,), (-jnp.sign(spacing) * jnp.ones_like(points),))
    slack = by_precision(peak, 1e-9, 1e-3)
    steps = jnp.diff(slopes)
    # A slope that settles geometrically is extrapolated to its limit.
    ratio = steps[2] / steps[1]
    settling = (ratio > 0) & (ratio < 0.2) & (jnp.abs(steps[1] / steps[0] - ratio) < 0.5 * ratio)
    level = jnp.abs(steps[1:]).max() <= slack * (1 + jnp.abs(slopes[3]))
    index = jnp.round((slopes[3] + jnp.where(settling, steps[2] * ratio / (1 - ratio), 0)) / slack) * slack
    whole = jnp.round(2 * index) / 2
    index = jnp.where(jnp.abs(index - whole) < 2 * slack, whole, index)
    growing = (steps > 0).all() & (ratio > 0.99)
    vanished = (logs[3] == -jnp.inf) & (slopes[0] > 100 * jnp.abs(spacing))
    exploding = (growing & (ratio > 2)) | vanished | (logs == -jnp.inf).all()
    power = jnp.round(jnp.log(ratio) / jnp.abs(spacing) / slack) * slack
    power = jnp.where(jnp.abs(power - 1) < 2 * slack, 1, power)
    scale = slopes[3] / power * jnp.exp(-power * jnp.sign(spacing) * points[3])
    measured = growing & (scale > 0) & (scale < jnp.inf)
    return Tail(
        jnp.where(level | settling, index, jnp.where(growing & ~exploding, jnp.inf, 0)),
        jnp.where(exploding, jnp.where(measured, scale, 1), 0),
        jnp.where(measured, power, by_precision(peak, 8.0, 4.0)),
        level | settling | growing | exploding,
    )
