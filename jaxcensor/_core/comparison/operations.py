"""The ratio and the difference as targets. The package's docstring defines side, point and mark."""

import abc
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.links import Exponent, Link, Signed
from jaxcensor._core.targets import Target
from jaxcensor._numerics.elementary import by_precision, safe_log

# The width, in its logarithm, from which a law counts as wide.
_WIDE = 4.0


class Operation(Target, abc.ABC):
    """A way to combine the values of two sides. The result is an increasing link of a real point."""

    @abc.abstractmethod
    def __call__(self, first: Array, second: Array) -> Array:
        """The result for two values."""

    @abc.abstractmethod
    def link(self, first: Array, second: Array, in_logs: bool) -> tuple[Link, Array, Array]:
        """The link, and the centre and the width of the point, from a low, a middle and a high mark of each side."""

    @abc.abstractmethod
    def first_mark(self, link: Link, point: Array, second: Array, in_logs: bool) -> Array:
        """The mark of the first side that gives this result beside a mark of the second."""

    @abc.abstractmethod
    def second_mark(self, link: Link, point: Array, first: Array, in_logs: bool) -> Array:
        """The mark of the second side that gives this result beside a mark of the first."""

    def support(self, first: Array, second: Array) -> Array:
        """The least and the greatest result, from those of each side."""
        corners = self(first[:, None], second[None])
        return jnp.stack([jnp.nanmin(corners), jnp.nanmax(corners)])

    def _signed_link(self, first: Array, second: Array) -> tuple[Signed, Array, Array]:
        centre, changes = self(first[1], second[1]), jnp.append(self(first, second[1]), self(first[1], second))
        centre = jnp.where(jnp.isfinite(centre), centre, 0)
        unit = jnp.where(jnp.isfinite(changes), jnp.abs(changes - centre), 0).max()
        link = Signed(unit := jnp.where(unit > 0, unit, jnp.where(centre == 0, 1, jnp.abs(centre))))
        return link, link.inverse(centre), unit / jnp.hypot(unit, centre)


class Ratio(Operation):
    """``first / second``."""

    def __call__(self, first: Array, second: Array) -> Array:
        return first / second

    def link(self, first: Array, second: Array, in_logs: bool) -> tuple[Link, Array, Array]:
        if not in_logs:
            return self._signed_link(first, second)
        width = jnp.hypot(jnp.ptp(first), jnp.ptp(second)) / 2
        return Exponent(), jnp.nan_to_num(first[1] - second[1], posinf=0, neginf=0), jnp.where(width > 0, width, 1)

    def first_mark(self, link: Link, point: Array, second: Array, in_logs: bool) -> Array:
        return second + point if in_logs else second * link.value(point)

    def second_mark(self, link: Link, point: Array, first: Array, in_logs: bool) -> Array:
        if in_logs:
            return first - point
        # A ratio of 0 counts as positive, and a first value of 0 is that times a second of 0.
        ratio = link.value(point)
        return jnp.where(first == 0, 0, first / jnp.where(ratio == 0, jnp.abs(ratio), ratio))

    def support(self, first: Array, second: Array) -> Array:
        has_pole = (second[0] < 0) & (second[1] >= 0)
        return jnp.where(has_pole, jnp.asarray([-jnp.inf, jnp.inf], first.dtype), super().support(first, second))


class Difference(Operation):
    """``first - second``."""

    def __call__(self, first: Array, second: Array) -> Array:
        return first - second

    def link(self, first: Array, second: Array, in_logs: bool) -> tuple[Link, Array, Array]:
        if not in_logs:
            return self._signed_link(first, second)
        link, centre, width = self._signed_link(jnp.exp(first), jnp.exp(second))
        # Values that span many powers of ten differ by as many, so the link must be a logarithm down to the least.
        middles, widths = jnp.stack([first[1], second[1]]), jnp.stack([jnp.ptp(first), jnp.ptp(second)]) / 2
        own, limit = widths[jnp.argmax(middles)], by_precision(width, 690, 80)
        is_wide = (own > _WIDE) & (own < jnp.inf)
        link = Signed(
            jnp.where(is_wide, jnp.exp(jnp.clip((middles - 6 * widths).max(), -limit, limit)), cast(Array, link.unit))
        )
        wide_centre = link.inverse(self(*jnp.exp(jnp.minimum(middles, limit))))
        return link, jnp.where(is_wide, wide_centre, centre), jnp.where(is_wide, own, width)

    def first_mark(self, link: Link, point: Array, second: Array, in_logs: bool) -> Array:
        return _log_sum(second, link.value(point)) if in_logs else second + link.value(point)

    def second_mark(self, link: Link, point: Array, first: Array, in_logs: bool) -> Array:
        return self.first_mark(link, -point, first, in_logs)


def _log_sum(log: Array, shift: Array) -> Array:
    """``log(exp(log) + shift)``, which is smooth through a shift of 0; ``-inf`` where the sum is not positive."""
    is_large = jax.lax.stop_gradient(safe_log(jnp.abs(shift)) > log)
    small = jnp.where(is_large, 0, shift) * jnp.exp(jnp.minimum(-log, by_precision(log, 700, 85)))
    log_shift = jnp.log(jnp.where(is_large, jnp.abs(shift), 1))
    large = log_shift + jnp.log1p(jnp.exp(jnp.where(is_large, log - log_shift, 0)))
    return jnp.where(is_large, jnp.where(shift > 0, large, -jnp.inf), log + jnp.log1p(jnp.maximum(small, -1)))
