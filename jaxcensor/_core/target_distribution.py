"""One target of one posterior: what ``Marginal`` computes for each element of its batch."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcensor._core import checks, mode_and_hpd
from jaxcensor._core.checks import Valid
from jaxcensor._core.gamma_and_beta import LogGamma
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.measured import ladder, read_growth, with_margin
from jaxcensor._core.mixtures import Atoms, pooled_cumulant, pooled_moments, step_quantile
from jaxcensor._core.status import Status, flag, worst
from jaxcensor._core.tails import Tail, converges, power_index
from jaxcensor._core.transforms import ExponentialWeight, Power, PowerWeight, Transform
from jaxcensor._numerics.elementary import by_precision, safe_log
from jaxcensor._numerics.incomplete import logit
from jaxcensor._numerics.pytree import Numbers, Pytree, as_pytree

_MODE_CANDIDATES = 128


class Summary(Pytree):
    """The posterior mean, standard deviation and quantiles of a target, as ``Marginal.summary`` returns them.

    Below, ``shape`` is the marginal's: the batch shape, and then an axis of causes if the target has one.

    Attributes:
        mean: The mean, of shape ``shape``. It is ``inf`` where it diverges.
        std: The standard deviation, of shape ``shape``. It is ``inf`` where it diverges.
        quantiles: The quantiles that were asked for, of shape ``shape + (probabilities,)``.
        status: The most serious ``Status`` among these numbers, as integers of shape ``shape``.
    """

    mean: Numbers
    std: Numbers
    quantiles: Numbers
    status: Numbers


class TargetDistribution(Pytree):
    """The distribution of the target ``factor * transform(u)``, for one dataset, where ``u`` follows ``law``.

    ``constant`` says that the target does not depend on ``u``, so that a value of 0 is not an underflow.
    """

    law: LogScaleDistribution
    transform: Transform
    factor: Array | float = 1.0
    constant: Valid = False

    @staticmethod
    def of(law: LogScaleDistribution, transform: Transform) -> TargetDistribution:
        """The distribution of this transform; a discrete one if the law has atoms."""
        if isinstance(law, Atoms):
            return DiscreteDistribution.weighted(transform.at(law.values), law.weights)
        return TargetDistribution(*law.standardised(transform), transform.is_constant())

    def quickly(self) -> TargetDistribution | None:
        """A copy whose summaries and quantiles use the law's quick rule; None if the law has none."""
        return None if (law := self.law.quickly()) is None else self.replace(law=law)

    def summary(self, log_odds: Array | None = None) -> Summary:
        """The moments, and the quantiles at a vector of log-odds. A moment that diverges is ``inf``."""
        (has_mean, mean_determined), (has_var, var_determined) = (
            self.has_finite_mean(PowerWeight(self.transform, j)) for j in (1.0, 2.0)
        )
        if log_odds is None:
            mean, std = self.law.moments(self.transform, (has_mean, has_var))
            quantiles = jnp.zeros(0, mean.dtype)
        else:
            levels = self.transform.direction() * log_odds
            mean, std, points = self.law.summary(self.transform, (has_mean, has_var), levels)
            quantiles = self.transform.value(points)
        mean, mean_status = self._scaled_with_status(mean, has_mean, mean_determined)
        std, std_status = self._scaled_with_status(std, has_var, var_determined)
        quantiles, statuses = self._scaled_with_status(quantiles, True, True)
        status = worst(mean_status, std_status, *statuses)
        return Summary(mean, std, quantiles, jnp.where(self.constant & (status == Status.UNDERFLOW), 0, status))

    def mean(self) -> Array:
        """The mean."""
        return self.summary().mean

    def std(self) -> Array:
        """The standard deviation."""
        return self.summary().std

    def quantile(self, probability: ArrayLike) -> Array:
        """The quantile at one probability."""
        return self.quantiles_at(logit(jnp.asarray(probability, self.law.peaks_and_widths()[0].dtype))[None])[0]

    def has_finite_mean(self, weight: PowerWeight) -> tuple[Array, Array]:
        """Whether the weight has a finite mean, and whether that is sure."""
        return converges(self.law.tails(), weight.tails())

    def _scaled_with_status(self, unit: Array, finite: Array | bool, determined: Array | bool) -> tuple[Array, Array]:
        """Scale a result, and tell divergence from overflow."""
        value = unit * self.factor
        status = worst(
            flag(finite & jnp.isnan(unit), Status.NOT_CONVERGED),
            flag(jnp.logical_not(determined), Status.UNKNOWN_TAIL),
            flag(finite & ~(value < jnp.inf), Status.OVERFLOW),
            flag(finite & (value < jnp.finfo(value.dtype).tiny), Status.UNDERFLOW),
        )
        divergent = jnp.where(determined, jnp.inf, jnp.nan)
        return jnp.where(finite, jnp.where(value == jnp.inf, jnp.nan, value), divergent), status

    def quantiles_at(self, log_odds: Array) -> Array:
        """The quantiles at a vector of log-odds."""
        points = self.law.quantile(self.transform.direction() * log_odds)
        return self._at(points)

    def _at(self, u: Array) -> Array:
        value = self.transform.value(u)
        value = jnp.where(value == jnp.inf, value, jnp.where(value == jnp.inf, 0, value) * self.factor)
        return jnp.where((value == jnp.inf) & jnp.isfinite(u), jnp.nan, value)

    def log_scale_point(self, x: Array) -> tuple[Array, Array]:
        """The ``u`` of a value, infinite outside the target's range, and whether it is inside."""
        x, ceiling = x / self.factor, self.transform.ceiling()
        inside = (x > 0) & (x < ceiling)
        outside = self.transform.direction() * jnp.where(x >= ceiling, jnp.inf, jnp.where(x <= 0, -jnp.inf, jnp.nan))
        u = self.transform.inverse(jnp.where(inside, x, 0.5))
        return jnp.where(inside, u, jax.lax.stop_gradient(outside)), inside & jnp.isfinite(u)

    def log_tails(self, x: Array) -> Array:
        """``log P(X <= x)`` and ``log P(X > x)``."""
        logs = self.law.log_tails(self.log_scale_point(x)[0])
        return jnp.where(self.transform.direction() > 0, logs, logs[::-1])

    def log_prob(self, x: Array) -> Array:
        """The log-density."""
        u, inside = self.log_scale_point(x)
        log = mode_and_hpd.log_height(self.law, self.transform, jnp.where(inside, u, self.law.peaks_and_widths()[0][0]))
        return jnp.where(inside, log - jnp.log(self.factor), jnp.where(jnp.isnan(x), jnp.nan, -jnp.inf))

    def mode(self) -> Array:
        """Where the density is highest."""
        if isinstance(self.law, LogGamma) and isinstance(self.transform, Power):
            shape, rate = self.law.parameters
            excess = shape - self.transform.exponent
            return self.factor * jnp.where(excess > 0, self.transform.at(jnp.where(excess > 0, excess, 1) / rate), 0)
        return self._at(mode_and_hpd.mode(self.law, self.transform))

    def shortest(self, level: Array) -> Array:
        """The ends of the shortest interval of this mass."""
        ends = self._at(mode_and_hpd.shortest(self.law, self.transform, level))
        return jnp.where(self.transform.direction() > 0, ends, ends[::-1])

    def log_moment(self, power: Array) -> Array:
        """``log E X**power``."""
        return self._cumulant(PowerWeight(self.transform, power)) + power * jnp.log(self.factor)

    def log_mgf(self, amount: Array) -> Array:
        """``log E exp(amount * X)``."""
        return self._cumulant(ExponentialWeight(self.transform, amount * self.factor))

    def _cumulant(self, weight: PowerWeight) -> Array:
        finite, determined = self.has_finite_mean(weight)
        value = self.law.cumulant(weight.replace(amount=jnp.where(finite, weight.amount, 0)))
        return jnp.where(finite, value, jnp.where(determined, jnp.inf, jnp.nan))

    def shortfall(self, x: Array) -> Array:
        """``E max(x - X, 0)``."""
        u, rises = self.log_scale_point(x)[0], self.transform.direction() > 0
        lower, upper = jnp.where(rises, -jnp.inf, u), jnp.where(rises, u, jnp.inf)
        # The bound's own derivative cancels between the two terms.
        part = lambda power: jnp.exp(self.law.log_expect(PowerWeight(self.transform, power), lower, upper))
        mass, moment = jax.vmap(part)(jnp.arange(2, dtype=x.dtype))
        return x * mass - self.factor * moment

    def expect(self, function: Callable[[Array], Array], *, of_log: bool = False) -> Array:
        """The mean of a smooth function of one scalar: the target, or its logarithm if ``of_log``.

        It is infinite where the function grows faster than the density falls, and NaN where that cannot be told.
        """
        peak, (lower, upper) = self.law.peaks_and_widths()[0][0], self.law.bounds()

        def at(u: Array) -> Array:
            log, far = self.transform.log_value(u) + jnp.log(self.factor), by_precision(u, 700.0, 85.0)
            return checks.returned("the function", function(log if of_log else jnp.exp(jnp.clip(log, -far, far))))

        def divergence(points: Array, tail: Tail) -> Array:
            """0 if the mean is finite at this end, and else what it is."""
            values, side = of_u(points), jnp.sign(points - peak)
            regular = ~jnp.isnan(values) & (
                of_log | (jnp.abs(self.transform.log_value(points)) < by_precision(peak, 700, 85))
            )
            log_density = -tail.index * side * points - tail.scale * jnp.exp(tail.power * side * points)
            growth = read_growth(safe_log(jnp.abs(values)), log_density, regular)
            diverges = growth.runs_away | (with_margin(growth.slope) >= jnp.maximum(tail.index, 1e-6))
            endless = jnp.where(tail.known, jnp.sign(values[jnp.maximum(regular.sum() - 1, 0)]) * jnp.inf, jnp.nan)
            doubtful = jnp.where(growth.runs_away & growth.wins & (tail.power < jnp.inf), jnp.nan, 0)
            return jnp.where(diverges & (power_index(tail) < jnp.inf), endless, doubtful)

        of_u = as_pytree(at, peak)
        ladders = jnp.maximum(peak - ladder(peak), lower), jnp.minimum(peak + ladder(peak), upper)
        beyond = jax.lax.stop_gradient(jnp.add(*map(divergence, ladders, self.law.tails())))
        return jnp.where(beyond == 0, self.law.expect(of_u), beyond)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Exact draws."""
        return self.factor * self.transform.at(self.law.draw(key, shape))


class DiscreteDistribution(TargetDistribution):
    """A target with finitely many values, of any sign: under a discrete prior, or from the draws of a chain.

    Its ``log_prob`` is the log of a mass.
    """

    law: Atoms

    @staticmethod
    def weighted(values: Array, weights: Array) -> DiscreteDistribution:
        """The distribution of these values, whose weights add up to 1."""
        order = jnp.argsort(values)
        return DiscreteDistribution(Atoms(values[order], weights[order]), Power(1.0, 1.0))

    def summary(self, log_odds: Array | None = None) -> Summary:
        values, weights = self.law.values, self.law.weights
        mean, std = pooled_moments(weights, values, jnp.zeros_like(values))
        quantiles = jnp.zeros(0, mean.dtype) if log_odds is None else self.quantiles_at(log_odds)
        fits = jnp.isfinite(mean) & jnp.isfinite(std)
        return Summary(jnp.where(fits, mean, jnp.nan), std, quantiles, flag(~fits, Status.OVERFLOW))

    def quantiles_at(self, log_odds: Array) -> Array:
        return step_quantile(self.law.values, self.law.weights, log_odds)

    def log_tails(self, x: Array) -> Array:
        sides = jnp.stack([self.law.values <= x, self.law.values > x])
        return jnp.where(jnp.isnan(x), jnp.nan, jnp.minimum(safe_log((sides * self.law.weights).sum(-1)), 0))

    def log_prob(self, x: Array) -> Array:
        return safe_log(jnp.where(self.law.values == x, self.law.weights, 0).sum())

    def mode(self) -> Array:
        return self.law.values[jnp.argmax(self.law.weights)]

    def shortest(self, level: Array) -> Array:
        values, weights = self.law.values, self.law.weights
        running = jnp.cumsum(weights)
        last = jnp.searchsorted(running, running - weights + level * (1 - 8 * jnp.finfo(level.dtype).eps))
        first = jnp.argmin(jnp.where(last < len(values), values[last] - values, jnp.inf))
        return jnp.stack([values[first], values[last[first]]])

    def log_moment(self, power: Array) -> Array:
        return pooled_cumulant(self.law.weights, power * jnp.log(self.law.values))

    def log_mgf(self, amount: Array) -> Array:
        return pooled_cumulant(self.law.weights, amount * self.law.values)

    def shortfall(self, x: Array) -> Array:
        return (self.law.weights * jnp.maximum(x - self.law.values, 0)).sum()

    def expect(self, function: Callable[[Array], Array], *, of_log: bool = False) -> Array:
        return jnp.where(self.law.weights > 0, self.law.weights * self._apply(function, of_log), 0).sum()

    def _apply(self, function: Callable[[Array], Array], of_log: bool) -> Array:
        values = jnp.log(self.law.values) if of_log else self.law.values
        return jax.vmap(lambda x: checks.returned("the function", function(x)))(values)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.law.draw(key, shape)


class SmoothedSample(DiscreteDistribution):
    """Draws of a continuous target, whose density and mode are kernel estimates."""

    @staticmethod
    def of_draws(values: Array) -> SmoothedSample:
        """From a vector of draws."""
        return SmoothedSample(Atoms(jnp.sort(values), jnp.full_like(values, 1 / len(values))), Power(1.0, 1.0))

    def log_prob(self, x: Array) -> Array:
        """A normal kernel estimate, with Silverman's width from the quartiles."""
        ordered, size = self.law.values, len(self.law.values)
        width = 0.67 * (ordered[3 * size // 4] - ordered[size // 4]) * size**-0.2
        return jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(x, ordered, width), b=self.law.weights)

    def mode(self) -> Array:
        candidates = self.law.values[:: max(len(self.law.values) // _MODE_CANDIDATES, 1)]
        return candidates[jnp.argmax(jax.lax.map(self.log_prob, candidates))]
