"""The general routine: the mean of any scores over the data. It knows no particular prior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.risk import outcomes
from jaxcensor._analyses.risk.experiment import Dataset, Experiment
from jaxcensor._analyses.risk.finiteness import Finiteness, FinitenessCheck
from jaxcensor._analyses.risk.outcomes import Outcome
from jaxcensor._analyses.risk.scores import Score
from jaxcensor._analyses.risk.truths import FixedTruth
from jaxcensor._numerics.adaptive_mesh import Window
from jaxcensor._numerics.density import Density, Kernel
from jaxcensor._numerics.elementary import by_precision, stop_gradient_unless
from jaxcensor._numerics.integrator import integrate, sum_over
from jaxcensor._numerics.pytree import Pytree, static

# A score can vanish near the peak and not beyond it, so the integral always spans this many widths on each side.
_REACH = 3
# Beyond this many spreads, the variable of integration is stretched. One panel a side then mostly takes in the tails.
_KNEE = 4


class OutcomeSums(NamedTuple):
    """For each score: its integral, the chance of having it, and how many outcomes lack it or lack a finite mean."""

    total: Array
    chance: Array
    missing: Array
    infinite: Array
    undetermined: Array

    @staticmethod
    def of(total: Array, chance: Array, finiteness: Finiteness, possible: Any) -> "OutcomeSums":
        """The terms of one outcome."""
        defined, infinite, undetermined = (jnp.broadcast_to(x, total.shape) for x in finiteness)
        counted = possible & defined
        flags = (x.astype(total.dtype) for x in (possible & ~defined, counted & infinite, counted & undetermined))
        return OutcomeSums(jnp.where(counted, total, 0), jnp.where(counted, chance, 0), *flags)

    def means(self, conditional: bool) -> Array:
        """The mean of each score, which is ``inf`` where it diverges.

        Where some data have no score it is NaN, or with ``conditional`` the mean over the other data.
        """
        value = self.total / self.chance if conditional else self.total
        value = jnp.where(
            self.infinite > 0, jnp.inf, jnp.where(jnp.isinf(value) | (self.undetermined > 0), jnp.nan, value)
        )
        return value if conditional else jnp.where(self.missing > 0, jnp.nan, value)


class OutcomeDensity(Kernel):
    """The density of an outcome's variable ``x``, for one order in which its failures can occur."""

    experiment: Experiment
    outcome: Outcome

    def at(self, x: Array) -> Array:
        """The log-density at a scalar ``x``."""
        log_weight = self.experiment.truth.log_weight(self.experiment.model, self.outcome, self.outcome.log_exposure(x))
        return log_weight + self.outcome.log_share(x)

    def log_kernel(self, u: Array) -> Array:
        return jax.vmap(self.at)(u.ravel()).reshape(u.shape)

    def log_ratio(self, centre: Array, offset: Array) -> Array:
        logs = self.log_kernel(centre + jnp.append(offset, 0))
        return (logs[:-1] - logs[-1]).reshape(offset.shape)

    def bounds(self) -> tuple[Array, Array]:
        return self.outcome.bounds()

    def dataset(self, x: Array) -> Dataset:
        """The dataset at a scalar ``x``."""
        return Dataset(
            self.experiment, self.outcome.stats(self.experiment.model, jnp.exp(self.outcome.log_exposure(x)))
        )

    def locate(self) -> Density:
        """The density with its peaks."""
        return Density.locate(
            self, self.outcome.guess(self.experiment.truth.peaks_and_widths(self.experiment.model)[0])
        )

    def peaks_and_widths(self) -> tuple[Array, Array]:
        """The peaks, roughly, and the standard deviation about each."""
        experiment, outcome = jax.lax.stop_gradient((self.experiment, self.outcome))
        if experiment.model.hazard_count > 1 or experiment.design.time_limit is not None:
            density = self.locate()
            return density.peaks, _spread(density.widths)
        log_rates, widths = experiment.truth.peaks_and_widths(experiment.model)
        return outcome.guess(log_rates), jnp.hypot(_spread(widths), jnp.minimum(outcome.events**-0.5, 2))

    def finiteness_check(self, x: Array) -> FinitenessCheck:
        """The finiteness check of this outcome, given a likely value of ``x``."""
        experiment, outcome = jax.lax.stop_gradient((self.experiment, self.outcome))
        return FinitenessCheck(experiment, outcome, jnp.exp(outcome.log_exposure(x)))


def _spread(width: Array) -> Array:
    """The standard deviation that a width of ``Density`` stands for."""
    return 1 / jnp.maximum(1 / width - 1, 0.5)


class _Stretch(Pytree):
    """``x = centre + spread * knee * sinh(y / knee)``."""

    centre: Array
    spread: Array

    def __call__(self, y: Array) -> Array:
        return self.centre + self.spread * _KNEE * jnp.sinh(y / _KNEE)

    def inverse(self, x: Array) -> Array:
        return _KNEE * jnp.arcsinh((x - self.centre) / (self.spread * _KNEE))

    def slope(self, y: Array) -> Array:
        return self.spread * jnp.cosh(y / _KNEE)


class _Integrand(Pytree):
    """The weight times each wanted score, and then alone if ``with_mass``; all times ``exp(lift)``."""

    weight: OutcomeDensity
    scores: tuple[Score, ...]
    wanted: Array
    stretch: _Stretch
    lift: Array
    with_mass: bool = static()

    def __call__(self, y: Array) -> list[tuple[Array, Array | float]]:
        return jax.tree.map(lambda values: values.reshape(y.shape), jax.vmap(_terms, (None, 0))(self, y.ravel()))


@jax.jit
def _terms(integrand: _Integrand, y: Array) -> list[tuple[Array, Array]]:
    weight, x = integrand.weight, jnp.minimum(integrand.stretch(y), integrand.weight.bounds()[1])
    # An exposure out of range is a failure, and NaN ends the inner loops at once.
    x = jnp.where(jnp.abs(weight.outcome.log_exposure(x)) < by_precision(x, 690.0, 86.0), x, jnp.nan)
    base, data = weight.at(x) + jnp.log(integrand.stretch.slope(y)) + integrand.lift, weight.dataset(x)
    terms = [
        (jnp.where(wanted, base + log, -jnp.inf), jnp.where(wanted, factor, 0))
        for wanted, (log, factor) in zip(integrand.wanted, (score(data) for score in integrand.scores), strict=True)
    ]
    return terms + [(base, jnp.ones_like(x))] * integrand.with_mass


def finiteness_of_each(finiteness_check: FinitenessCheck, scores: tuple[Score, ...]) -> Finiteness:
    """The finiteness of some scores, as vectors."""
    return Finiteness(
        *(jnp.stack(column) for column in zip(*(score.finiteness(finiteness_check) for score in scores), strict=True))
    )


def _integrals(weight: OutcomeDensity, possible: Array, scores: tuple[Score, ...], with_mass: bool) -> OutcomeSums:
    peaks, spreads = weight.peaks_and_widths()
    outcome, stretch = jax.lax.stop_gradient(weight.outcome), _Stretch(peaks[0], spreads[0])
    finiteness = finiteness_of_each(weight.finiteness_check(peaks[0]), jax.lax.stop_gradient(scores))
    wanted = possible & finiteness.defined & ~finiteness.infinite & ~finiteness.undetermined
    # The integrator allows for the rounding of large logarithms, so these are made as large as the terms that cancel.
    lift = -jax.lax.stop_gradient(weight.experiment.truth.rounding(outcome.events, outcome.log_exposure(peaks[0])))
    origins, (lower, upper) = stretch.inverse(peaks), map(stretch.inverse, outcome.bounds())
    widths = spreads / stretch.slope(origins)
    reach = (origins - _REACH * widths).min(), (origins + _REACH * widths).max()
    window = Window(jnp.where(wanted.any(), origins, jnp.nan), widths, lower, upper, reach)
    used_weight, used_scores = stop_gradient_unless(wanted.any(), (weight, scores))
    integrand = _Integrand(used_weight, used_scores, wanted, stretch, lift, with_mass)
    integral = integrate(integrand, window)
    scale = jnp.exp(integral.log_scale - lift + weight.outcome.log_ways())
    values = scale * integral.sums
    mass = values[-1] if with_mass else jnp.ones_like(lift)
    return OutcomeSums.of(jnp.where(wanted, values[: len(scores)], 0), jnp.where(wanted, mass, 1), finiteness, possible)


def over_outcomes(term: Callable[..., OutcomeSums], experiment: Experiment, *arguments: Any) -> OutcomeSums:
    """The sum of ``term(weight, possible, *arguments)``. Its length may be traced, and it has every derivative."""

    def at(parameters: Any, index: Array) -> OutcomeSums:
        experiment, arguments = parameters
        outcome, exists = outcomes.outcome_at(experiment.model, experiment.design, experiment.capacity, index)
        return term(
            OutcomeDensity(experiment, outcome), exists & experiment.truth.allows(experiment.model, outcome), *arguments
        )

    design, hazards = jax.lax.stop_gradient(experiment.design), experiment.model.hazard_count
    if hazards == 1 and design.time_limit is None:
        return at((experiment, arguments), jnp.int32(0))
    count = outcomes.outcome_count(hazards, design)
    within = (count <= outcomes.MOST_OUTCOMES) & (
        (design.time_limit is None) | (design.failure_range[1] < experiment.capacity)
    )
    sums = sum_over(at, (experiment, arguments), jnp.round(jnp.where(within, count, 0)))
    return sums._replace(total=sums.total * jnp.where(within, 1, jnp.nan))


def sum_scores(experiment: Experiment, scores: tuple[Score, ...], with_chance: bool = False) -> OutcomeSums:
    """The sums of each score over the data of one experiment with one target. Ask for the chance to condition on it."""
    several = experiment.design.time_limit is not None or experiment.model.hazard_count > 1
    with_mass = (with_chance and several) or isinstance(experiment.truth, FixedTruth)
    term = lambda weight, possible, scores: _integrals(weight, possible, scores, with_mass)
    return over_outcomes(term, experiment, scores)


def average(experiment: Experiment, scores: tuple[Score, ...]) -> Array:
    """The mean of each score over all the data. See ``OutcomeSums.means``."""
    return sum_scores(experiment, scores).means(conditional=False)
