"""The chance, at a fixed truth, of an event that holds between two values of the exposure.

That an interval covers, or that an estimate is below a value, is such an event. The two ends are found as roots, so
the chance is exact and has a gradient, where the integral of an indicator would have neither.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._analyses.estimators import Estimator
from jaxcensor._analyses.risk.average import OutcomeDensity, OutcomeSums, finiteness_of_each, over_outcomes
from jaxcensor._analyses.risk.experiment import Dataset, Experiment
from jaxcensor._analyses.risk.finiteness import Finiteness
from jaxcensor._analyses.risk.scores import Length, Mean, Score, rounding_factors
from jaxcensor._numerics.density import Density
from jaxcensor._numerics.elementary import by_precision, stop_gradient_unless
from jaxcensor._numerics.roots import find_root, implicit, with_rough_slope

# Gives a vector of margins, each monotone in the exposure. The event is that none is negative.
Margins = Callable[[Dataset], Array]

_SCAN = (-1.0, -0.25, -0.08, 0.0, 0.12, 0.3, 1.0)


def sum_coverage(experiment: Experiment, interval: Length, value: Array, among: Score) -> OutcomeSums:
    """The chance that the interval holds a value, and that the data have the score ``among``."""
    return over_outcomes(_chance, experiment, Partial(_inside, interval, value), among)


def coverage(experiment: Experiment, interval: Length, value: Array) -> Array:
    """The chance that the interval holds a value."""
    return jnp.minimum(sum_coverage(experiment, interval, value, interval).means(False)[0], 1)


def chance_below(experiment: Experiment, estimator: Estimator, value: Array) -> Array:
    """The chance that the estimate is at most a value."""
    sums = over_outcomes(_chance, experiment, Partial(_below, estimator, value), Mean(estimator))
    return jnp.minimum(sums.means(False)[0], 1)


def _margin(larger: Array, smaller: Array) -> Array:
    gap, size = larger - smaller, jnp.abs(larger) + jnp.abs(smaller)
    return jnp.where(size == jnp.inf, jnp.sign(gap), gap / jnp.where(size == 0, 1, size))


def _inside(interval: Length, value: Array, data: Dataset) -> Array:
    lower, upper = data.interval(interval.kind, interval.level) * rounding_factors(value)
    return jnp.stack([_margin(value, lower), _margin(upper, value)])


def _below(estimator: Estimator, value: Array, data: Dataset) -> Array:
    return _margin(value * rounding_factors(value)[1], estimator(data))[None]


@jax.jit
def _margins_at(weight: OutcomeDensity, margins: Margins, x: Array) -> Array:
    return margins(weight.dataset(x))


def _own_margins(weight: OutcomeDensity, margins: Margins, roots: Array) -> Array:
    return jnp.diagonal(jax.vmap(_margins_at, (None, None, 0))(weight, margins, roots))


def _range_of_event(weight: OutcomeDensity, margins: Margins, density: Density) -> tuple[Array, Array]:
    """The range of the outcome's variable in which the event holds; NaN if a margin is not monotone."""
    fixed = Partial(_margins_at, *jax.lax.stop_gradient((weight, margins)))
    events = jax.lax.stop_gradient(jnp.where(weight.outcome.events == 0, 1, weight.outcome.events))
    width = jnp.maximum(density.widths[0], 1 / (1 + jnp.sqrt(events)))
    steps = jnp.asarray(_SCAN, width.dtype)
    spans = jnp.where(steps < 0, 10 * width + jnp.minimum(40 / events, by_precision(width, 150, 15)), 12 * width)
    scan = jnp.minimum(density.centre + steps * spans, jax.lax.stop_gradient(density.upper))
    values = jax.vmap(fixed)(scan).T
    holds = values >= 0
    changes = holds[:, 1:] != holds[:, :-1]
    crosses, h = changes.any(-1), by_precision(width, 1e-5, 1e-2) * width

    def solve(which: Array) -> Array:
        rising = with_rough_slope(lambda x: jnp.where(holds[which, 0], -1, 1) * fixed(x)[which], h)
        cell = jnp.argmax(changes[which])
        left, right = scan[cell], jnp.where(crosses[which], scan[cell + 1], scan[cell])
        return find_root(rising, (left + right) / 2, lower=left, upper=right, scale=width).x

    roots = jax.vmap(solve)(jnp.arange(len(values)))
    roots = stop_gradient_unless(
        crosses, implicit(stop_gradient_unless(crosses.any(), Partial(_own_margins, weight, margins)), roots)
    )
    starts = jnp.where(holds[:, 0], -jnp.inf, jnp.where(crosses, roots, jnp.inf))
    ends = jnp.where(holds[:, 0] & crosses, roots, jnp.inf)
    sound = (changes.sum(-1) <= 1).all() & ~jnp.isnan(values).any()
    return jnp.where(sound, starts.max(), jnp.nan), ends.min()


def _chance(weight: OutcomeDensity, possible: Array, margins: Margins, score: Any) -> OutcomeSums:
    density = weight.locate()
    defined = finiteness_of_each(weight.finiteness_check(density.centre), (jax.lax.stop_gradient(score),)).defined
    start, end = _range_of_event(weight, margins, density)
    far = jnp.full_like(start, jnp.inf)
    parts = jax.vmap(Partial(density.log_part, None))(jnp.stack([start, -far]), jnp.stack([end, far]))
    inside, whole = jnp.exp(parts + weight.at(density.centre) + weight.outcome.log_ways())
    return OutcomeSums.of(
        jnp.where(jnp.isnan(start + 0 * jnp.sign(end)), jnp.nan, inside)[None], whole, Finiteness(defined), possible
    )
