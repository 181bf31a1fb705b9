"""The distribution of a real variable ``u``, such as a log-rate. From it ``Marginal`` derives every monotone target."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core.tails import Tails
from jaxcensor._core.transforms import Power, PowerWeight, Transform
from jaxcensor._numerics.density import Density, Kernel, Nested, Product
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.pytree import Pytree, static
from jaxcensor._numerics.roots import find_root, implicit
from jaxcensor._numerics.variates import open_uniform

# Whether the mean, and the variance, is finite. A law may return any finite number for one that is not.
Finite = tuple[Array, Array]


class LogScaleDistribution(Pytree, abc.ABC):
    """The distribution of ``u`` for one element of a batch. A result that missed its tolerance is NaN."""

    @abc.abstractmethod
    def tails(self) -> Tails:
        """How the density falls at each end."""

    @abc.abstractmethod
    def bounds(self) -> tuple[Array, Array]:
        """The ends of the support."""

    @abc.abstractmethod
    def peaks_and_widths(self) -> tuple[Array, Array]:
        """The peaks, roughly, and their widths. They are not differentiable."""

    @abc.abstractmethod
    def log_prob(self, u: Array) -> Array:
        """The log-density, elementwise."""

    @abc.abstractmethod
    def log_expect(self, factor: Kernel | None, lower: Array, upper: Array) -> Array:
        """The log of the mean of a factor times the indicator of ``lower < u <= upper``."""

    @abc.abstractmethod
    def expect(self, function: Callable[[Array], Array]) -> Array:
        """The mean of a smooth function of any sign, which is a pytree and acts elementwise, if that is finite."""

    @abc.abstractmethod
    def cumulant(self, weight: PowerWeight) -> Array:
        """The log of the mean of a weight, to relative precision even when it is near 0."""

    @abc.abstractmethod
    def moments(self, transform: Transform, finite: Finite) -> tuple[Array, Array]:
        """The mean and standard deviation of a target."""

    @abc.abstractmethod
    def quantile(self, log_odds: Array) -> Array:
        """The quantiles at a vector of levels, given as log-odds so that both tails keep their digits."""

    def summary(self, transform: Transform, finite: Finite, log_odds: Array) -> tuple[Array, Array, Array]:
        """``moments`` and ``quantile`` together."""
        return *self.moments(transform, finite), self.quantile(log_odds)

    def quickly(self) -> "LogScaleDistribution | None":
        """A copy that tries only a cheap method for moments and quantiles, and gives NaN if that fails; or None."""
        return None

    def log_mean(self, factor: Kernel) -> Array:
        """The log of the mean of a positive function."""
        far = jnp.full_like(self.bounds()[0], jnp.inf)
        return self.log_expect(factor, -far, far)

    def normalised(self) -> "LogScaleDistribution":
        """The same law with its normalising integral done, for a caller that will ask for many densities."""
        return self

    def log_kernel(self) -> Callable[[Array], Array]:
        """The log-density between the bounds, up to a constant, as a pytree."""
        return Partial(type(self).log_prob, self.normalised())

    def standardised(self, transform: Transform) -> tuple["LogScaleDistribution", Transform, Any]:
        """A law, a transform and a factor that give the same target, with all scale moved into the factor."""
        return self, transform, 1.0

    def log_tails(self, u: Array) -> Array:
        """``log P(U <= u)`` and ``log P(U > u)`` at a scalar."""
        far = jnp.full_like(u, jnp.inf)
        logs = jax.vmap(Partial(self.log_expect, None))(jnp.stack([-far, u]), jnp.stack([u, far]))
        return jnp.where(jnp.isnan(u), jnp.nan, logs)

    def invert_tails(self, log_odds: Array, start: Array, width: Array) -> Array:
        """``quantile`` as the root of ``log_tails``, for a law whose tails are cheaper than a mesh of its density."""
        inner = jnp.where(jnp.isinf(log_odds), 0, log_odds)
        fixed, levels, start, width = jax.lax.stop_gradient((self, inner, start, width))

        def solve(level: Array) -> Array:
            def excess(u: Array) -> tuple[Array, Array]:
                left, right = fixed.log_tails(u)
                return left - right - level, jnp.exp(fixed.log_prob(u) - left - right)

            return find_root(excess, start, scale=width, residual=0.01).x

        points = implicit(Partial(_log_odds_excess, self, inner), jax.lax.map(solve, levels))
        return jnp.where(jnp.isinf(log_odds), jnp.where(log_odds > 0, self.bounds()[1], self.bounds()[0]), points)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Exact draws of ``exp(u)``."""
        uniform = open_uniform(key, shape, self.bounds()[0].dtype).ravel()
        return jnp.exp(self.quantile(jnp.log(uniform) - jnp.log1p(-uniform))).reshape(shape)


def _log_odds_excess(law: LogScaleDistribution, log_odds: Array, u: Array) -> Array:
    left, right = jax.vmap(law.log_tails)(u).T
    return left - right - log_odds


def signed_expm1(x: Array) -> tuple[Array, Array]:
    """``expm1(x)`` as a logarithm and a bounded factor."""
    rises = x > 0
    return jnp.where(rises, x, 0), jnp.where(rises, -1, 1) * jnp.expm1(jnp.where(rises, -x, x))


class _Spread(Pytree):
    """The weights whose means give a target's mean and variance without cancellation.

    With ``r`` the target over its value at the centre, they are ``r``, ``((r - 1) / unit)**2`` and
    ``(r - 1) / unit + 1``. The 1 is added to the last so that its error is judged on that scale. Its mean follows from
    the first's unless the target is nearly constant, so it is left out if ``short``, as in the quick rule for a power.
    """

    transform: Transform
    finite_mean: Array
    finite_variance: Array
    unit: Any
    short: bool = static()

    def __call__(self, centre: Array, offset: Array) -> list[tuple[Array, Array | float]]:
        change = self.transform.log_change(centre, offset)
        log, factor = signed_expm1(jnp.where(self.finite_variance, change, 0))
        factor = factor / self.unit
        square = 2 * log, factor**2
        if (log_std := self.transform.log_conditional_std(centre + offset)) is not None:
            log_std = jnp.where(
                self.finite_variance, log_std - self.transform.log_value(centre) - jnp.log(self.unit), 0
            )
            top = jax.lax.stop_gradient(jnp.maximum(log, log_std))
            square = 2 * top, (factor * jnp.exp(log - top)) ** 2 + jnp.exp(2 * (log_std - top))
        weights = [(jnp.where(self.finite_mean, change, 0), 1.0), square]
        return weights if self.short else [*weights, (log, factor + jnp.exp(-log))]


def _weight_less_one(
    weight: PowerWeight, wanted: Array, centre: Array, offset: Array
) -> list[tuple[Array, Array | float]]:
    return [signed_expm1(jnp.where(wanted, weight.log_ratio(centre, offset), 0))]


def _as_weight(
    function: Callable[[Array], Array], width: Array, centre: Array, offset: Array
) -> list[tuple[Array, Array]]:
    """Any function as a logarithm and a bounded factor. One that overflows is held near the largest number."""
    limits = jnp.finfo(offset.dtype)
    values = jnp.clip(function(centre + jnp.append(offset, jnp.stack([-width, width]))), limits.min / 8, limits.max / 8)
    # The function's size one width from the peak is a floor, so that the mesh does not stop at a zero of the function.
    values, floor = values[:-2].reshape(offset.shape), jnp.fmax(jnp.abs(values[-2:]).min(), limits.tiny**0.5)
    size = jax.lax.stop_gradient(jnp.abs(values) + floor)
    return [(jnp.log(size), values / size)]


def _log_ratio(kernel: Kernel, centre: Array, u: Array) -> Array:
    return kernel.log_ratio(centre, u - centre)


class Integrated(LogScaleDistribution):
    """A distribution whose density is integrated numerically. Subclasses add the closed forms that they have."""

    density: Density
    ends: Tails
    log_area: Array | None = None

    def tails(self) -> Tails:
        return self.ends

    def bounds(self) -> tuple[Array, Array]:
        return self.density.lower, self.density.upper

    def peaks_and_widths(self) -> tuple[Array, Array]:
        return self.density.peaks, self.density.widths

    def quickly(self) -> "Integrated | None":
        # A nested kernel costs far more than the search for a mesh, so a quick rule would not repay its compilation.
        return (
            None if isinstance(self.density.kernel, Nested) else self.replace(density=self.density.replace(quick=True))
        )

    def area(self) -> Array:
        """The log of the kernel's integral over its value at the centre."""
        return self.density.log_area() if self.log_area is None else self.log_area

    def log_mass(self) -> Array:
        """The log of the kernel's integral."""
        return self.density.kernel.log_kernel(self.density.centre) + self.area()

    def normalised(self) -> "Integrated":
        return self.replace(log_area=self.area())

    def log_kernel(self) -> Callable[[Array], Array]:
        return Partial(_log_ratio, self.density.kernel, self.density.centre)

    def log_prob(self, u: Array) -> Array:
        density = self.density
        inside = (u >= density.lower) & (u <= density.upper)
        log = density.kernel.log_ratio(density.centre, jnp.where(inside, u - density.centre, 0)) - self.area()
        return jnp.where(inside, log, -jnp.inf)

    def log_expect(self, factor: Kernel | None, lower: Array, upper: Array) -> Array:
        return self.density.log_part(factor, lower, upper) - self.area()

    def expect(self, function: Callable[[Array], Array]) -> Array:
        log_scale, sums, *_ = self.density.integrate(Partial(_as_weight, function, self.density.widths[0]))
        return jnp.exp(log_scale[1] - log_scale[0]) * sums[1] / sums[0]

    def log_tails(self, u: Array) -> Array:
        log_odds = self.density.log_odds(u)
        return jax.nn.log_sigmoid(jnp.stack([log_odds, -log_odds]))

    def cumulant(self, weight: PowerWeight) -> Array:
        density, centre = self.density, self.density.centre
        # A weight can raise a second peak on a bound, or far out in a tail.
        edges = jnp.stack([density.lower, density.upper])
        edges = jnp.where(jnp.isfinite(edges), edges, centre + 10 * jnp.sign(edges))
        weighted = Density.locate(Product(density.kernel, weight), jnp.concatenate([density.peaks, edges]))
        weighted = weighted.replace(reach=None)
        height = density.kernel.log_ratio(centre, weighted.centre - centre) + weight.log_kernel(weighted.centre)
        coarse = weighted.log_area(height) - self.area()
        slight = jnp.abs(coarse - weight.log_kernel(centre)) < 0.5
        peaks = jnp.concatenate([density.peaks, jnp.where(slight, weighted.peaks, centre)])
        both = density.replace(peaks=peaks, widths=jnp.concatenate([density.widths, weighted.widths]))
        log_scale, sums, *_ = both.integrate(Partial(_weight_less_one, weight, slight))
        fine = weight.log_kernel(centre) + jnp.log1p(jnp.exp(log_scale[1] - log_scale[0]) * sums[1] / sums[0])
        return jnp.where(slight, fine, coarse)

    def closed_moments(self, transform: Transform, finite: Finite) -> tuple[Array, Array] | None:
        """``moments`` by a cheaper way than the integral of this density, if there is one."""
        return None

    def moments(self, transform: Transform, finite: Finite) -> tuple[Array, Array]:
        return self.closed_moments(transform, finite) or self._integrate(transform, finite, None)[:2]

    def quantile(self, log_odds: Array) -> Array:
        return self.density.integrate(None, log_odds).quantiles  # type: ignore[return-value]

    def summary(self, transform: Transform, finite: Finite, log_odds: Array) -> tuple[Array, Array, Array]:
        if moments := self.closed_moments(transform, finite):
            return *moments, self.quantile(log_odds)
        return self._integrate(transform, finite, log_odds)

    def _integrate(self, transform: Transform, finite: Finite, log_odds: Any) -> tuple[Array, Array, Any]:
        centre, short = self.density.centre, self.density.quick and isinstance(transform, Power)
        log_centre = transform.log_value(centre)
        unit: Any = 1.0
        if not short:
            # Measured in its own change over one width, a nearly constant target has squares that do not underflow.
            width = jnp.minimum(self.density.widths[0], jax.lax.stop_gradient(self.density.upper - self.density.lower))
            unit = jnp.abs(transform.log_change(centre, width))
            if (log_std := transform.log_conditional_std(centre)) is not None:
                unit = unit + jnp.exp(log_std - log_centre)
            unit = jax.lax.stop_gradient(jnp.clip(unit, jnp.finfo(centre.dtype).tiny ** 0.9, 1))
        log_scale, sums, _, quantiles, _ = self.density.integrate(_Spread(transform, *finite, unit, short), log_odds)
        log_scale, means = log_scale - log_scale[0], sums / sums[0]
        varies = means[2] != 0
        log_mean = log_scale[1] + jnp.log(means[1])
        log_square = log_scale[2] + jnp.log(jnp.where(varies, means[2], 1))
        if short:
            bias = jnp.expm1(jnp.where(finite[1], log_mean, 0)) * jnp.exp(-log_square / 2)
            bias = jnp.where(jnp.abs(bias) * jnp.exp(-log_square / 2) < by_precision(bias, 1e4, 1e2), bias, jnp.nan)
        else:
            bias = means[3] * jnp.exp(log_scale[3] - log_square / 2) - jnp.exp(-log_square / 2)
        log_std = (log_square + jnp.log1p(-(jnp.where(varies, bias, 0) ** 2))) / 2 + jnp.log(unit)
        return jnp.exp(log_centre + log_mean), jnp.where(varies, jnp.exp(log_centre + log_std), 0), quantiles
