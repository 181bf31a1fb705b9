"""The general routine: the mean of any scores over the data. It knows no particular prior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.risk import strata
from jaxcensor._analyses.risk.experiment import Dataset, Experiment
from jaxcensor._analyses.risk.finiteness import Judge, Verdict
from jaxcensor._analyses.risk.scores import Score
from jaxcensor._analyses.risk.strata import Stratum
from jaxcensor._analyses.risk.truths import FixedTruth
from jaxcensor._core.marginal import isolate
from jaxcensor._numerics.density import Density, Kernel
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.integrator import integrate
from jaxcensor._numerics.march import Window
from jaxcensor._numerics.record import Record, static
from jaxcensor._numerics.summation import sum_over

# A score can vanish near the peak and not beyond it, so the integral always crosses this many widths.
_REACH = 3
# Beyond this many spreads, the variable of integration is stretched. One panel a side then mostly takes in the tails.
_KNEE = 4


class Tally(NamedTuple):
    """Sums over strata, for each score: of its integrals, of the chance of having one, and of the verdicts."""

    total: Array
    chance: Array
    missing: Array
    infinite: Array
    untold: Array

    @staticmethod
    def of(total: Array, chance: Array, verdict: Verdict, possible: Any) -> "Tally":
        """The terms of one stratum."""
        defined, infinite, untold = (jnp.broadcast_to(x, total.shape) for x in verdict)
        counted = possible & defined
        flags = (x.astype(total.dtype) for x in (possible & ~defined, counted & infinite, counted & untold))
        return Tally(jnp.where(counted, total, 0), jnp.where(counted, chance, 0), *flags)

    def means(self, conditional: bool) -> Array:
        """``inf`` is divergence. Where some data have no score: NaN, or if ``conditional`` the mean over the others."""
        value = self.total / self.chance if conditional else self.total
        value = jnp.where(self.infinite > 0, jnp.inf, jnp.where(jnp.isinf(value) | (self.untold > 0), jnp.nan, value))
        return value if conditional else jnp.where(self.missing > 0, jnp.nan, value)


class Weight(Kernel):
    """The density of a stratum's variable, for one order of the counts."""

    experiment: Experiment
    stratum: Stratum

    def at(self, x: Array) -> Array:
        """The logarithm at a scalar."""
        log_weight = self.experiment.truth.log_weight(self.experiment.model, self.stratum, self.stratum.log_exposure(x))
        return log_weight + self.stratum.log_share(x)

    def log_kernel(self, u: Array) -> Array:
        return jax.vmap(self.at)(u.ravel()).reshape(u.shape)

    def log_ratio(self, centre: Array, offset: Array) -> Array:
        logs = self.log_kernel(centre + jnp.append(offset, 0))
        return (logs[:-1] - logs[-1]).reshape(offset.shape)

    def bounds(self) -> tuple[Array, Array]:
        return self.stratum.bounds()

    def dataset(self, x: Array) -> Dataset:
        """The data at a scalar."""
        return Dataset(
            self.experiment, self.stratum.stats(self.experiment.model, jnp.exp(self.stratum.log_exposure(x)))
        )

    def locate(self) -> Density:
        """The density with its peaks."""
        return Density.locate(self, self.stratum.guess(self.experiment.truth.landmarks(self.experiment.model)[0]))

    def landmarks(self) -> tuple[Array, Array]:
        """The peaks, roughly, and the standard deviation about each."""
        experiment, stratum = jax.lax.stop_gradient((self.experiment, self.stratum))
        if strata.hazard_count(experiment.model) > 1 or experiment.design.time_limit is not None:
            density = self.locate()
            return density.peaks, _spread(density.widths)
        log_rates, widths = experiment.truth.landmarks(experiment.model)
        return stratum.guess(log_rates), jnp.hypot(_spread(widths), jnp.minimum(stratum.events**-0.5, 2))

    def judge(self, x: Array) -> Judge:
        """The judge of the stratum, in which ``x`` is likely."""
        experiment, stratum = jax.lax.stop_gradient((self.experiment, self.stratum))
        return Judge(experiment, stratum, jnp.exp(stratum.log_exposure(x)))


def _spread(width: Array) -> Array:
    """The standard deviation that a width of ``Density`` stands for."""
    return 1 / jnp.maximum(1 / width - 1, 0.5)


class _Stretch(Record):
    """``x = centre + spread * knee * sinh(y / knee)``."""

    centre: Array
    spread: Array

    def __call__(self, y: Array) -> Array:
        return self.centre + self.spread * _KNEE * jnp.sinh(y / _KNEE)

    def inverse(self, x: Array) -> Array:
        return _KNEE * jnp.arcsinh((x - self.centre) / (self.spread * _KNEE))

    def slope(self, y: Array) -> Array:
        return self.spread * jnp.cosh(y / _KNEE)


class _Integrand(Record):
    """The weight times each wanted score, and then alone if ``with_mass``; all times ``exp(lift)``."""

    weight: Weight
    scores: tuple[Score, ...]
    wanted: Array
    stretch: _Stretch
    lift: Array
    with_mass: bool = static()

    def __call__(self, y: Array) -> list[tuple[Array, Any]]:
        return jax.tree.map(lambda values: values.reshape(y.shape), jax.vmap(_terms, (None, 0))(self, y.ravel()))


@jax.jit
def _terms(integrand: _Integrand, y: Array) -> list[tuple[Array, Array]]:
    weight, x = integrand.weight, jnp.minimum(integrand.stretch(y), integrand.weight.bounds()[1])
    # An exposure out of range is a failure, and NaN ends the inner loops at once.
    x = jnp.where(jnp.abs(weight.stratum.log_exposure(x)) < by_precision(x, 690.0, 86.0), x, jnp.nan)
    base, data = weight.at(x) + jnp.log(integrand.stretch.slope(y)) + integrand.lift, weight.dataset(x)
    terms = [
        (jnp.where(wanted, base + log, -jnp.inf), jnp.where(wanted, factor, 0))
        for wanted, (log, factor) in zip(integrand.wanted, (score(data) for score in integrand.scores), strict=True)
    ]
    return terms + [(base, jnp.ones_like(x))] * integrand.with_mass


def stack_verdicts(judge: Judge, scores: tuple[Score, ...]) -> Verdict:
    """The verdicts on some scores, as vectors."""
    return Verdict(*(jnp.stack(column) for column in zip(*(score.verdict(judge) for score in scores), strict=True)))


def _integrals(weight: Weight, possible: Array, scores: tuple[Score, ...], with_mass: bool) -> Tally:
    peaks, spreads = weight.landmarks()
    stratum, stretch = jax.lax.stop_gradient(weight.stratum), _Stretch(peaks[0], spreads[0])
    verdict = stack_verdicts(weight.judge(peaks[0]), jax.lax.stop_gradient(scores))
    wanted = possible & verdict.defined & ~verdict.infinite & ~verdict.untold
    # The integrator allows for the rounding of large logarithms, so these are made as large as the terms that cancel.
    lift = -jax.lax.stop_gradient(weight.experiment.truth.rounding(stratum.events, stratum.log_exposure(peaks[0])))
    origins, (lower, upper) = stretch.inverse(peaks), map(stretch.inverse, stratum.bounds())
    widths = spreads / stretch.slope(origins)
    reach = (origins - _REACH * widths).min(), (origins + _REACH * widths).max()
    window = Window(jnp.where(wanted.any(), origins, jnp.nan), widths, lower, upper, reach)
    used_weight, used_scores = isolate(wanted.any(), (weight, scores))
    integrand = _Integrand(used_weight, used_scores, wanted, stretch, lift, with_mass)
    integral = integrate(integrand, window)
    scale = jnp.exp(integral.log_scale - lift + weight.stratum.log_ways())
    values = scale * integral.sums
    mass = values[-1] if with_mass else jnp.ones_like(lift)
    return Tally.of(jnp.where(wanted, values[: len(scores)], 0), jnp.where(wanted, mass, 1), verdict, possible)


def over_strata(term: Callable[..., Tally], experiment: Experiment, *arguments: Any) -> Tally:
    """The sum of ``term(weight, possible, *arguments)``. Its length may be traced, and it has every derivative."""

    def at(parameters: Any, index: Array) -> Tally:
        experiment, arguments = parameters
        stratum, exists = strata.stratum_at(experiment.model, experiment.design, experiment.capacity, index)
        return term(
            Weight(experiment, stratum), exists & experiment.truth.allows(experiment.model, stratum), *arguments
        )

    design, hazards = jax.lax.stop_gradient(experiment.design), strata.hazard_count(experiment.model)
    if hazards == 1 and design.time_limit is None:
        return at((experiment, arguments), jnp.int32(0))
    count = strata.strata_count(hazards, design)
    within = (count <= strata.MOST_STRATA) & (
        (design.time_limit is None) | (design.failure_range[1] < experiment.capacity)
    )
    tally = sum_over(at, (experiment, arguments), jnp.round(jnp.where(within, count, 0)))
    return tally._replace(total=tally.total * jnp.where(within, 1, jnp.nan))


def tally_scores(experiment: Experiment, scores: tuple[Score, ...], with_chance: bool = False) -> Tally:
    """The sums of each score over the data of one experiment with one target. Ask for the chance to condition on it."""
    several = experiment.design.time_limit is not None or strata.hazard_count(experiment.model) > 1
    with_mass = (with_chance and several) or isinstance(experiment.truth, FixedTruth)
    term = lambda weight, possible, scores: _integrals(weight, possible, scores, with_mass)
    return over_strata(term, experiment, scores)


def average(experiment: Experiment, scores: tuple[Score, ...]) -> Array:
    """The mean of each score over all the data. See ``Tally.means``."""
    return tally_scores(experiment, scores).means(conditional=False)
