"""Tests that differ in one number, the criterion that judges them, and the sizes worth trying."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxcensor._analyses.plan.search import Sizes
from jaxcensor._analyses.replicates.quantities import Quantities
from jaxcensor._analyses.risk import outcomes
from jaxcensor._analyses.risk.bayes_risk import mean_score
from jaxcensor._analyses.risk.experiment import Experiment, has_outcomes
from jaxcensor._analyses.risk.scores import Length, Risk
from jaxcensor._analyses.risk.simulated import Trial, simulate_estimates, simulated_losses
from jaxcensor._core import checks
from jaxcensor._core.designs import Complete, Design, TypeI, TypeII
from jaxcensor._core.targets import LifeQuantile, Target, TargetLike
from jaxcensor._models.general_priors import is_prior_dictionary
from jaxcensor._models.model import Model, check_model, target_of
from jaxcensor._models.posterior import posterior
from jaxcensor._models.rate_model import RateModel
from jaxcensor._models.simulation import Simulator
from jaxcensor._models.truth import true_parameters
from jaxcensor._numerics.batching import as_key, batch_shape, draw_each, precision
from jaxcensor._numerics.pytree import Numeric, as_leaf

# Durations are sought between these multiples of a typical lifetime. The first is divided by the number of units.
_SHORTEST, _LONGEST = 1e-4, 1e4
_MOST_UNITS, _MOST_SUMMED_UNITS, _MOST_DRAWN_UNITS = 1_000_000, 4096, 2048
# A quadrature is slowest for the smallest tests, so a search by simulation comes down to them only if it must.
_FIRST_DRAWN_COUNT = 16


def require_one_number(model: Model, target: Target) -> None:
    """Refuse a target that has a value for each cause."""
    if model.causes_of(target) is not None:
        raise ValueError("a plan needs one number to aim at: choose a cause with targets.Cause(j, target)")


@dataclasses.dataclass(frozen=True)
class DesignFamily:
    """The fields are the arguments of ``smallest``; ``own_design`` is its ``design``."""

    model: Model
    prior: Any
    target: TargetLike
    truth: Any
    score: Risk | Length
    vary: str
    units: Numeric
    time: Numeric
    own_design: Callable[[Any], Design] | None
    key: Array | None
    replicates: int

    def __post_init__(self) -> None:
        checks.choose("vary", self.vary, dict.fromkeys(("units", "failures", "time")))
        if self.own_design is not None:
            if not callable(self.own_design) or self.units is not None or self.time is not None:
                raise ValueError("design must be a function from a size to a design, and comes without units or time")
        elif self.vary == "time" and self.units is None:
            raise ValueError("to plan a duration, give the number of units")
        if self.vary == "units" and self.units is not None:
            raise ValueError("units is what is sought: leave it out, or vary 'failures' or 'time'")
        if self.vary != "units" and self.time is not None:
            raise ValueError("a time limit goes only with vary='units'")
        check_model(self.model)
        require_one_number(self.model, target_of(self.model, self.target))

    @property
    def whole(self) -> bool:
        """Whether the size is a count."""
        return self.vary != "time"

    def design(self, size: np.ndarray) -> Design:
        """The test of each size; or under ``own_design``, of one."""
        if self.own_design is not None:
            return self.own_design(int(size) if self.whole else float(size))
        if self.vary == "time":
            return TypeI(self.units, size.astype(precision((self.prior, self.truth))))
        count = size.astype(int)
        if self.vary == "failures":
            return TypeII(count if self.units is None else self.units, count)
        return Complete(count) if self.time is None else TypeI(count, self.time)

    def planned(self, size: np.ndarray) -> Any:
        """The ``design`` of a ``Plan``. A user's designs may differ in their shapes, so they come as a tuple."""
        return tuple(map(self.design, size.flat)) if self.own_design and size.ndim else self.design(size)

    def measure(self, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The criterion at each size, and its Monte Carlo error."""
        if self.own_design is None and not self._is_drawn(size):
            return self._at(size)
        value, error = np.empty(size.shape), np.empty(size.shape)
        for one in np.unique(size):
            for column, found in zip((value, error), self._at_one(float(one)), strict=True):
                np.copyto(column, found, where=size == one)
        return value, error

    def criterion(self, size: np.ndarray) -> np.ndarray:
        """The criterion at each size."""
        return self.measure(size)[0]

    def limits(self, least: Numeric | None, most: Numeric | None, amount: Numeric) -> tuple[np.ndarray, Sizes]:
        """``amount``, which is the goal or the cost, and the sizes to try; both with the batch shape."""
        least, most = self._checked("least", least, np.ceil), self._checked("most", most, np.floor)
        if least is not None and most is not None:
            checks.require("least", least, lambda x: x <= most, "no more than most")
        sample = np.asarray(1.0 if least is None else least.max())
        is_drawn = self._is_drawn(sample)
        tried = (Trial if is_drawn else Experiment).of(*self._arguments(sample))
        if self.whole:
            start, first, usual = np.ones(()), np.asarray(_FIRST_DRAWN_COUNT), np.asarray(self._most_count(is_drawn))
        else:
            start, first, usual = self._durations(sample)
        start, usual = start if least is None else least, usual if most is None else most
        if self.vary == "failures" and self.units is not None:
            usual = np.minimum(usual, self.units)
        shape = batch_shape((tried, self.score, amount, start, usual))
        first = np.clip(first if is_drawn else start, start, usual)
        amount, *ends = (np.broadcast_to(np.asarray(x, float), shape) for x in (amount, start, first, usual))
        return amount, Sizes(np.minimum(ends[0], ends[2]), ends[1], ends[2], self.whole, is_drawn)

    def _checked(self, name: str, size: Numeric | None, to_whole: Callable[[Any], Any]) -> np.ndarray | None:
        if size is None:
            return None
        checks.require(name, size := as_leaf(size), lambda x: (x >= self.whole) & (x > 0) & (x < np.inf), "a size")
        return np.asarray(to_whole(np.asarray(size)) if self.whole else size)

    def _arguments(self, size: np.ndarray) -> tuple[Model, Any, Design, TargetLike, Any]:
        return self.model, self.prior, self.design(size), self.target, self.truth

    def _is_drawn(self, size: np.ndarray) -> bool:
        """Whether each dataset must be drawn and analysed as in a sweep."""
        return self.key is not None and not has_outcomes(*self._arguments(size))

    def _at(self, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.key is None or not self._is_drawn(size):
            found = mean_score(Experiment.of(*self._arguments(size)), self.score, self.key, self.replicates)
        else:
            trial, settings = Trial.of(*self._arguments(size)), (self.key, self.replicates)
            if isinstance(self.score, Risk):
                tests, values = simulated_losses(trial, self.score.estimator, self.score.loss, *settings, padded=True)
            else:
                asked = Quantities(self.score.level, {}, {}, (self.score.kind,))
                tests = simulate_estimates(trial, asked, *settings, padded=True)
                values = tests.estimates[1] - tests.estimates[0]
            found = tests.mean(values)
        value, error = (found, 0.0) if self.key is None else (found.value, found.mcse)
        return np.asarray(value, float), np.broadcast_to(error, np.shape(value))

    @functools.cached_property
    def _at_one(self) -> Callable[[float], tuple[np.ndarray, np.ndarray]]:
        return functools.cache(lambda size: self._at(np.asarray(size)))

    def _most_count(self, is_drawn: bool) -> int:
        """The largest count to try by default."""
        if is_drawn:
            return _MOST_DRAWN_UNITS
        if self.key is None and (self.time is not None or self.own_design is not None):
            return outcomes.MOST_TIMED_FAILURES
        is_one_rate = isinstance(self.model, RateModel) and self.model.hazard_count == 1
        return _MOST_UNITS if self.key is not None or is_one_rate else _MOST_SUMMED_UNITS

    def _durations(self, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shortest duration to try, a typical one, and the longest."""
        model, shortest = self.model, _SHORTEST / np.asarray(self.design(sample).units)
        if not isinstance(model, RateModel):
            simulator = Trial.of(*self._arguments(sample)).simulator
            params = draw_each(Simulator.parameters, simulator, as_key(self.key), 101)
            life = np.median(model.evaluate(LifeQuantile(0.5), params), 0)
            return shortest * life, life, _LONGEST * life
        if isinstance(self.truth, Mapping) and not is_prior_dictionary(self.truth):
            rate = model.hazards(true_parameters(model, self.truth)).sum(-1)
        else:
            total = "rate" if model.hazard_count == 1 else "total_rate"
            rate = posterior(model, self.truth or self.prior).marginal(total).median()
        duration = lambda clock: (clock / np.asarray(rate, float)) ** (1 / np.asarray(model.alpha))
        return duration(shortest), duration(1.0), duration(_LONGEST)
