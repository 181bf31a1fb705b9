"""One target of a posterior that has no closed form. Each method puts one question to its quadrature."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcensor._core import checks, projected_points
from jaxcensor._core.checks import Valid
from jaxcensor._core.links import Link
from jaxcensor._core.log_scale import signed_expm1
from jaxcensor._core.status import Status, flag, worst
from jaxcensor._core.target_distribution import Summary
from jaxcensor._numerics.elementary import by_precision, safe_log, where_finite
from jaxcensor._numerics.incomplete import logit
from jaxcensor._numerics.plane.projection import Projection, farthest
from jaxcensor._numerics.plane.quadrature import Quadrature
from jaxcensor._numerics.plane.question import Answer, Question, smallest_tail
from jaxcensor._numerics.plane.table import Quantity
from jaxcensor._numerics.pytree import Pytree, as_pytree, static

Weights = list[tuple[Array, Array]]


class QuadratureDistribution(Pytree):
    """The target ``link.value(quantity)``. It has the methods of a ``TargetDistribution``, and NaN marks a failure.

    Attributes:
        sampler: A function from a key and a shape to draws of the quantity.
        diverges: Whether the target's moments are known to be infinite. A sum whose integrand becomes negligible before
            it rises again is still cut off there, and is finite: see ``plane.sums``.
        may_be_infinite: Whether an infinite value of the target is real, and not an overflow.
        is_last_rule: Whether no finer rule will be tried after this one, even if this one is not adaptive.
        is_improper: Whether the posterior from which this plane was derived was found to be improper.
        is_lenient: Whether a quantile below ``smallest_tail`` needs only three correct digits in its probability.
    """

    quadrature: Quadrature
    quantity: Quantity
    link: Link
    sampler: Callable[[Array, tuple[int, ...]], Array]
    diverges: Valid = False
    may_be_infinite: bool = static(default=False)
    is_last_rule: bool = static(default=False)
    is_improper: Valid = False
    is_lenient: bool = static(default=False)

    def summary(self, log_odds: Array | None = None) -> Summary:
        """The moments, and the quantiles at a vector of log-odds."""
        near = self.near_peak()
        reference, unit = self._reference(near)
        weights = Partial(_deviations, self.link, reference, unit)
        answer, status, quantiles = self._ask_with_quantiles(weights, log_odds)
        logs, factors = (jnp.where(answer.holds, x, 1)[1:] for x in (answer.logs, answer.factors))
        square = factors[1] - jnp.where(answer.holds[2], factors[0] ** 2 * jnp.exp(2 * logs[0] - logs[1]), 0)
        log_std = (logs[1] + jnp.log(jnp.where(square > 0, square, 1))) / 2
        if unit is not None:
            mean, log_std = reference + unit * jnp.exp(logs[0]) * factors[0], log_std + jnp.log(unit)
        else:
            mean, log_std = jnp.exp(reference + _log1p_of(logs[0], factors[0])), log_std + reference
        # A probability that underflows has no digits left beside its reference, and reads 0.
        vanished = self.link.is_bounded & (jnp.exp(logs[0]) * factors[0] < -0.999) & (reference <= _least_log(near))
        mean, std = jnp.where(vanished, 0, mean), jnp.where((square > 0) & ~vanished, jnp.exp(log_std), 0)
        mean, mean_status = self._with_status(answer, 1, mean)
        std, std_status = self._with_status(answer, 2, std)
        std = jnp.where(
            jnp.isfinite(mean), std, jnp.where(mean == jnp.inf, mean, jnp.where(std == jnp.inf, std, jnp.nan))
        )
        is_tiny = (not self.link.is_signed) & (mean < jnp.finfo(mean.dtype).tiny) & (near[1] > -farthest(mean))
        status = worst(status, mean_status, jnp.where(mean == jnp.inf, 0, std_status), flag(is_tiny, Status.UNDERFLOW))
        return Summary(mean, std, quantiles, status)

    def mean(self) -> Array:
        """The mean."""
        return self.summary().mean

    def std(self) -> Array:
        """The standard deviation."""
        return self.summary().std

    def quantile(self, probability: ArrayLike) -> Array:
        """The quantile at one probability."""
        return self.quantiles_at(logit(jnp.asarray(probability, self.quadrature.peak.outer.point.dtype))[None])[0]

    def quantiles_at(self, log_odds: Array) -> Array:
        """The quantiles at a vector of log-odds."""
        return self._ask_with_quantiles(None, log_odds)[2]

    def log_tails(self, x: Array) -> Array:
        """``log P(X <= x)`` and ``log P(X > x)``."""
        tails = self._locate(Partial(projected_points.tails, self.link.inverse(x)), 1)
        masses = jnp.stack([tails.below, tails.above])
        return safe_log(jnp.where(masses < smallest_tail(x), 0, jnp.minimum(masses, 1)))

    def log_prob(self, x: Array) -> Array:
        """The log-density."""
        y = self.link.inverse(x)
        below, above, density = self._locate(Partial(projected_points.tails, y), 1, density_tolerance=3.0)
        vanished = (jnp.minimum(below, above) < smallest_tail(x)) | (density <= 0)
        log = jnp.log(jnp.where(vanished, 1, density)) - self.link.log_slope(jnp.where(vanished, 0, y))
        return jnp.where(vanished, -jnp.inf, log)

    def mode(self) -> Array:
        """The highest peak of the density; or where it has none, the end of the support that it rises to."""
        locate = Partial(projected_points.mode, self.link, ends := self.support())
        return self._value(_within(ends, self._locate(locate, 1, density_tolerance=1.0)))[0]

    def shortest(self, level: Array) -> Array:
        """The ends of the shortest interval of this mass."""
        ends = self._locate(Partial(projected_points.shortest, self.link, level), 2, density_tolerance=5.0)
        return self._value(_within(self.support(), ends))[0]

    def log_moment(self, power: Array) -> Array:
        """``log E X**power``."""
        reference = jnp.nan_to_num(self.link.log_value(self.near_peak()[1]), nan=0, posinf=0, neginf=0)
        return power * reference + self._cumulant(Partial(_power, self.link, reference, power), self.diverges)

    def log_mgf(self, amount: Array) -> Array:
        """``log E exp(amount * X)``."""
        reference = jnp.nan_to_num(self.link.value(self.near_peak()[1]), posinf=0, neginf=0)
        weights = Partial(_exponential, self.link, reference, amount)
        return amount * reference + self._cumulant(weights, self.diverges & (amount > 0))

    def shortfall(self, x: Array) -> Array:
        """``E max(x - X, 0)``."""
        return self.expect(lambda value: jnp.maximum(x - value, 0))

    def expect(self, function: Callable[[Array], Array], *, of_log: bool = False) -> Array:
        """The mean of a function of one scalar: the target, or its logarithm if ``of_log``."""
        near, argument = self.near_peak(), self.link.log_value if of_log else self.link.value
        of_y = as_pytree(lambda y: checks.returned("the function", function(argument(y))), near[1])
        sizes = jnp.abs(jax.lax.stop_gradient(of_y)(near))
        floor = jnp.where(sizes < jnp.inf, sizes, 0).max() + jnp.finfo(near.dtype).tiny ** 0.5
        answer, status = self._ask(Question(self.quantity, Partial(_any_function, of_y, near[1], floor)))
        holds = answer.holds[1] & (status == 0)
        return jnp.where(holds, jnp.exp(jnp.where(holds, answer.logs[1], 0)) * answer.factors[1], jnp.nan)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Exact draws."""
        return self.link.value(self.sampler(key, shape))

    def projection(self, log_odds: Array) -> tuple[Projection, Array, Array]:
        """The quantity's distribution on nodes that suit some log-odds, the quantiles there, and the status."""
        locate = Partial(projected_points.whole_law, log_odds)
        answer, status = self._ask(Question(self.quantity, None, locate), len(log_odds))
        projection, points = answer.located
        return projection, points, status

    def _ask(self, question: Question, points: int = 0) -> tuple[Answer, Array]:
        answer, is_improper = self.quadrature.ask(question, points)
        return answer, worst(
            flag(is_improper | self.is_improper, Status.IMPROPER), flag(~answer.holds[0], Status.NOT_CONVERGED)
        )

    def _locate(self, locate: Partial, points: int, density_tolerance: float = 0.0) -> Any:
        answer, status = self._ask(Question(self.quantity, None, locate, None, density_tolerance), points)
        return jax.tree.map(lambda x: jnp.where(answer.is_located & (status == 0), x, jnp.nan), answer.located)

    def _ask_with_quantiles(self, weights: Partial | None, log_odds: Array | None) -> tuple[Answer, Array, Array]:
        def ask(levels: Array | None) -> tuple[Answer, Array]:
            locate = None if levels is None else Partial(projected_points.quantiles, levels)
            question = Question(self.quantity, weights, locate, Partial(type(self.link).resolution, self.link))
            question = question.replace(is_negligible=Partial(_is_tiny, self.link) if self.is_lenient else None)
            answer, status = self._ask(question, 0 if levels is None else len(levels))
            return answer._replace(
                holds=answer.holds & (status == 0), is_located=answer.is_located & (status == 0)
            ), status

        if log_odds is None:
            answer, status = ask(None)
            return answer, status, jnp.zeros(0, answer.logs.dtype)
        levels = jnp.where(jnp.isfinite(log_odds), log_odds, 0)
        if self.quadrature.is_adaptive and not self.quantity.is_outer and len(levels) > 1:
            # Each level has kinks or steps of its own to resolve, and they would not all fit in one mesh.
            answers, statuses = jax.lax.map(ask, levels[:, None])
            points = jnp.where(answers.is_located, answers.located[:, 0], jnp.nan)
            answer, status = jax.tree.map(lambda x: x[jnp.argmax(answers.holds.sum(-1))], (answers, statuses))
        else:
            answer, status = ask(levels)
            points = jnp.where(answer.is_located, answer.located, jnp.nan)
        ends = self.support()
        points = jnp.where(jnp.isinf(log_odds) & (status == 0), jnp.where(log_odds > 0, ends[1], ends[0]), points)
        values, statuses = self._value(jnp.where(jnp.isnan(log_odds), jnp.nan, points))
        return answer, worst(status, *statuses), values

    def _value(self, y: Array) -> tuple[Array, Array]:
        """The target at some points, and the status of each."""
        is_finite = jnp.abs(y) < farthest(y)
        fixed = jax.lax.stop_gradient(self.link).value(jax.lax.stop_gradient(jnp.where(is_finite, y, y * jnp.inf)))
        fits = is_finite & jnp.isfinite(fixed)
        value = jnp.where(fits, self.link.value(jnp.where(fits, y, 0)), jnp.where(is_finite, jnp.nan, fixed))
        is_tiny = (not self.link.is_signed) & is_finite & (value < jnp.finfo(y.dtype).tiny)
        overflow = flag(is_finite & ~fits, Status.OVERFLOW)
        return value, worst(flag(jnp.isnan(y), Status.NOT_CONVERGED), overflow, flag(is_tiny, Status.UNDERFLOW))

    def _with_status(
        self, answer: Answer, place: int, value: Array, diverges: Valid | None = None
    ) -> tuple[Array, Array]:
        """A moment and its status. If its integrand does not fall, it is ``inf`` only where known to diverge."""
        is_known = (self.diverges if diverges is None else diverges) | (self.may_be_infinite & answer.meets_infinity)
        holds, is_endless = answer.holds[place], answer.holds[0] & answer.is_open[place] & is_known
        has_tail = (self.quadrature.is_adaptive or self.is_last_rule) and not self.link.is_bounded
        is_doubtful = has_tail & answer.holds[0] & (answer.is_open[place] | answer.is_cut_short[place])
        status = jnp.where(is_doubtful, Status.UNKNOWN_TAIL.value, Status.NOT_CONVERGED.value)
        status = jnp.where(holds, flag(~jnp.isfinite(value), Status.OVERFLOW), jnp.where(is_endless, 0, status))
        return jnp.where(holds & (status == 0), value, jnp.where(is_endless, jnp.inf, jnp.nan)), status

    def _cumulant(self, weights: Partial, diverges: Valid) -> Array:
        """``log(1 + E weight)``, for a single weight."""
        answer, status = self._ask(Question(self.quantity, weights))
        log, factor = (jnp.where(answer.holds[1], x[1], 0) for x in (answer.logs, answer.factors))
        return jnp.where(status == 0, self._with_status(answer, 1, _log1p_of(log, factor), diverges)[0], jnp.nan)

    def near_peak(self) -> Array:
        """The quantity a width to one side of the peak, at it, and a width to the other side."""
        peak, quantity = self.quadrature.peak, jax.lax.stop_gradient(self.quantity)
        summit = peak.outer if quantity.is_outer or peak.inner is None else peak.inner
        place = None if quantity.is_outer else quantity.along(peak.place)
        values = quantity.at(place, summit.point + summit.width * np.arange(-1, 2, dtype=summit.point.dtype))
        return jnp.clip(values, -farthest(values), farthest(values))

    def _reference(self, near: Array) -> tuple[Array, Array | None]:
        """The origin and the unit of the deviations that are integrated.

        For a positive target they are its logarithm at the peak, and None. For a signed one, its value there and its
        spread.
        """
        link, is_finite = jax.lax.stop_gradient(self.link), jnp.abs(near[1]) < farthest(near)
        if link.is_bounded:
            return jnp.maximum(link.log_value(near[1]), _least_log(near)), None
        if not link.is_signed:
            return jnp.where(is_finite, link.log_value(near[1]), 0), None
        values = jnp.nan_to_num(link.value(near), posinf=0, neginf=0)
        return values[1], jnp.where(
            jnp.ptp(values) > 0, jnp.ptp(values), jnp.where(values[1] == 0, 1, jnp.abs(values[1]))
        )

    def support(self) -> Array:
        """The least and the greatest value of the quantity, from those at the far corners of the plane."""
        quantity, plane, peak = self.quantity, self.quadrature.plane, self.quadrature.peak.outer.point
        far = np.array([-1e30, 0, 1e30], peak.dtype)
        if quantity.is_outer:
            values = quantity.at(None, jnp.asarray(far))
        else:
            along = lambda v: quantity.at(quantity.along(plane.section(v).place), jnp.asarray(far))
            values = jax.vmap(along)(peak + np.array([-30, 0, 30], peak.dtype))
        ends = jax.lax.stop_gradient(jnp.stack([jnp.nanmin(values), jnp.nanmax(values)]))
        is_endless = (jnp.abs(self.link.log_value(ends)) > by_precision(ends, 600, 70)) & (ends * far[::2] > 0)
        return jnp.where(is_endless | (jnp.abs(ends) > 1e10), jnp.sign(ends) * jnp.inf, ends)


class OnePeakDistribution(QuadratureDistribution):
    """Its shortest interval is NaN unless that lies about one peak, clear of both ends of the support."""

    def shortest(self, level: Array) -> Array:
        locate = Partial(projected_points.shortest_about_peak, self.link, self.support(), level)
        return self._value(self._locate(locate, 2, density_tolerance=5.0))[0]


def _is_tiny(link: Link, y: Array) -> Array:
    return link.value(y) < smallest_tail(y)


def _within(ends: Array, y: Array) -> Array:
    return jnp.where(y == -jnp.inf, ends[0], jnp.where(y == jnp.inf, ends[1], y))


def _least_log(like: Array) -> float:
    return by_precision(like, -700.0, -85.0)


def _log1p_of(log: Array, factor: Array) -> Array:
    """``log(1 + exp(log) * factor)``."""
    is_large = (log > 1) & (factor > 0)
    large = log + jnp.log(jnp.where(is_large, factor + jnp.exp(-jnp.maximum(log, 0)), 1))
    return jnp.where(is_large, large, jnp.log1p(jnp.maximum(jnp.exp(jnp.where(is_large, 0, log)) * factor, -1 + 1e-7)))


def _as_weight(values: Array, floor: Array | float) -> tuple[Array, Array]:
    """Any values as a logarithm and a bounded factor. The floor keeps the sum from stopping at a zero."""
    size = jax.lax.stop_gradient(jnp.abs(values) + floor)
    is_finite = size < jnp.inf
    return jnp.log(size), jnp.where(is_finite, values, 1) / jnp.where(is_finite, size, 1)


def _less_one(x: Array) -> tuple[Array, Array]:
    """``signed_expm1``. Where the quantity was not computed, a finite log would seem to end a rising integrand."""
    log, factor = signed_expm1(x)
    return jnp.where(jnp.isnan(x), jnp.nan, log), factor


def _deviations(link: Link, reference: Array, unit: Array | None, y: Array) -> Weights:
    if unit is None:
        log, factor = _less_one(link.log_value(y) - reference)
    else:
        log, factor = _as_weight((where_finite(Partial(type(link).value, link), y, 0) - reference) / unit, 1.0)
    return [(log, factor), (2 * log, factor * factor)]


def _power(link: Link, reference: Array, power: Array, y: Array) -> Weights:
    return [_less_one(where_finite(Partial(_log_power, link, reference, power), y, 0))]


def _log_power(link: Link, reference: Array, power: Array, y: Array) -> Array:
    return power * (link.log_value(y) - reference)


def _exponential(link: Link, reference: Array, amount: Array, y: Array) -> Weights:
    return [_less_one(where_finite(Partial(_exponent, link, reference, amount), y, 0))]


def _exponent(link: Link, reference: Array, amount: Array, y: Array) -> Array:
    return amount * (link.value(y) - reference)


def _any_function(function: Callable[[Array], Array], centre: Array, floor: Array, y: Array) -> Weights:
    return [_as_weight(where_finite(function, y, centre), floor)]
