"""Simulated life tests: parameters from a truth, then data from the model under a design."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data, Records
from jaxcensor._core.designs import (
    Complete,
    Design,
    Hybrid,
    check_design,
    has_own_rule,
    observed,
    observed_intervals,
    sees_intervals,
)
from jaxcensor._core.targets import Parameters
from jaxcensor._core.timed_designs import Inspection, most_distinct_times
from jaxcensor._core.unknown_causes import censoring_and_loss
from jaxcensor._models.model import Model, check_model
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.parameters import by_name, domains_of, to_vector
from jaxcensor._models.parametric.model import Parametric
from jaxcensor._models.prior import Prior
from jaxcensor._models.random_censoring import RandomCensoring
from jaxcensor._models.rate_model import RateModel, require_causes_to_lose
from jaxcensor._models.rate_simulation import draw_records, draw_statistics, is_small
from jaxcensor._models.records import censored_records, merged
from jaxcensor._models.truth import TruthLike, as_truth
from jaxcensor._numerics.batching import Shape, as_key, as_type, draw_each, float_type, map_in_chunks
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.devices import DevicePolicy, is_traced, padded_size
from jaxcensor._numerics.pytree import Pytree, Tree, static

_BLIND_TO_SPARES = {
    *(kind.observe for kind in (Design, Hybrid, RandomCensoring)),
    *(kind.observe_intervals for kind in (Design, Inspection)),
}
_LEAST_ROOM = 32


@standard_promotion
def simulate(key: Array, model: Model, truth: TruthLike, design: Design, shape: Shape = ()) -> Data:
    """Simulate life tests, and return their data in the form that ``posterior`` and ``estimate`` take.

    For a model with sufficient statistics under a design such as ``TypeI`` or ``TypeII``, the statistics are drawn
    directly, at a cost that is bounded however many units there are. A gradient holds fixed which units fail.

    Args:
        key: A random key.
        model: Any model that has ``simulate``.
        truth: Parameters such as ``{"rate": 2.5}``, or a proper prior, from which each test draws its own. As in a
            dictionary of priors, a law's shape may come with its rate, its mean life or a B-life.
        design: How the tests are censored.
        shape: How many datasets to draw, as an array shape.

    Returns:
        The data, as ``model.summarize`` would give them. Their batch shape is ``shape`` followed by the broadcast batch
        shape of the model, the truth and the design.

    Raises:
        ValueError: If the key, the model, the truth or the design is invalid, the truth is an improper prior, or the
            design does not suit the model. Under tracing, an element with invalid numbers is NaN instead.

    Example:
        The mean exposure of a test that stops at the 12th failure is ``12 / rate``.

        >>> import jax
        >>> import jaxcensor as jc
        >>> design = jc.designs.TypeII(18, 12)
        >>> stats = jc.simulate(jax.random.key(0), jc.Exponential(), {"rate": 2.0}, design, (100_000,))
        >>> round(float(stats.exposure.mean()), 1)
        6.0
    """
    return draw_each(_data, Simulator.of(model, truth, design), as_key(key), shape)


@standard_promotion
def simulate_records(key: Array, model: Model, truth: TruthLike, design: Design, shape: Shape = ()) -> Records:
    """Simulate life tests, and return each unit's record.

    Under ``Progressive`` the units are in order of time, with each failure before the units withdrawn at it. Under the
    other designs their order is random.

    Args:
        key: A random key.
        model: Any model with a lifetime law.
        truth: Parameters such as ``{"rate": 2.5}``, or a proper prior, as for ``simulate``.
        design: How the tests are censored. Its number of units sizes the arrays, so it must be one concrete number.
        shape: How many datasets to draw, as an array shape.

    Returns:
        Records with the columns that ``model.summarize`` takes, each of shape ``shape + batch + (units,)``. These are
        ``time`` and ``event``; ``cause`` for a model with causes; and ``lower`` and ``upper`` under ``Inspection``.

    Raises:
        ValueError: If ``simulate`` would refuse the arguments, or the design has not one concrete number of units.

    Example:
        >>> import jax
        >>> import jaxcensor as jc
        >>> design = jc.designs.Progressive([2, 0, 1])
        >>> records = jc.simulate_records(jax.random.key(0), jc.Rayleigh(), {"rate": 2.0}, design)
        >>> records.event.astype(int).tolist()
        [1, 0, 0, 1, 1, 0]
    """
    simulator = Simulator.of(model, truth, design, by_unit=True)
    return draw_each(Simulator.records, simulator.replace(units=_unit_count(design)), as_key(key), shape)


class Simulator(Pytree):
    """A model, a truth and a design, checked. The fields broadcast, and the methods act on one element.

    Attributes:
        units: The number of units, where they are drawn one by one. A smaller test leaves the last of them out.
        small: Whether every test is known to have few units.
        keeps_records: Whether a model with one rate has no sufficient statistic under this design.
        rows: If not 0, whole records are merged by their times and padded to so many rows.
    """

    model: Model
    truth: Prior
    design: Design
    units: int = static()
    small: bool = static(default=False)
    keeps_records: bool = static(default=False)
    rows: int = static(default=0)

    @staticmethod
    def of(model: Model, truth: object, design: Design, *, by_unit: bool = False) -> Simulator:
        """The simulator of a caller's arguments, or a ``ValueError``."""
        check_model(model)
        keeps_records = check_simulated_design(model, design)
        censoring = censoring_and_loss(design)[0]
        is_by_unit = by_unit or keeps_records or not isinstance(model, RateModel) or has_own_rule(censoring)
        units = _unit_count(design, may_differ=_can_leave_out(model, design)) if is_by_unit else 0
        return Simulator(model, as_truth(model, truth), design, units, not units and is_small(design), keeps_records)

    def with_room(self) -> Simulator:
        """A copy whose array sizes are rounded up where possible, so that tests of many sizes compile once."""
        if not (self.units and _can_leave_out(self.model, self.design)):
            return self
        units = padded_size(max(self.units, _LEAST_ROOM))
        return self.replace(units=units, rows=self.rows and padded_size(max(self.rows, _LEAST_ROOM)))

    @property
    def gives_records(self) -> bool:
        """Whether the data are whole records that this package draws, and so can be merged by time."""
        return self.keeps_records or type(self.model).simulate is Parametric.simulate

    def fewest_rows(self) -> int:
        """The least ``rows`` that hold every test; or 0 if the data are no such records."""
        return most_distinct_times(self.design, self.units) if self.gives_records else 0

    def check(self) -> Valid:
        """Where every input is valid."""
        suits = check_design(self.design) if self.keeps_records else self.model.check_design(self.design)
        return self.truth.check() & self.truth.is_proper() & self.model.check() & suits

    def draw(self, key: Array, shape: tuple[int, ...], count: Array | None = None) -> tuple[Parameters, Data]:
        """The true parameters and the data of some tests. With a ``count``, later tests than that may be left as 0."""
        (truth_key, test_key, cause_key), model = jax.random.split(key, 3), self.model
        params = self.parameters(truth_key, shape)
        if isinstance(model, RateModel) and not self.units:
            return params, draw_statistics(test_key, cause_key, model, params, self.design, self.small)
        return params, self._each_test(self.test, test_key, params, shape, count)

    def test(self, key: Array, params: Parameters) -> Data:
        """The data of one test at given parameters."""
        model, (life_key, other_key) = self.model, jax.random.split(key)
        if isinstance(model, RateModel) and not self.units:
            return draw_statistics(life_key, other_key, model, params, self.design, self.small)
        if is_lifetime_law(model):
            return self.censor(other_key, params, model.draw_lifetimes(life_key, params, self.units))
        return self._finished(params, model.simulate(key, params, self.design, self.units))

    def censor(self, key: Array, params: Parameters, lifetimes: Array) -> Data:
        """The data that the design leaves of one test's lifetimes, under a model that ``is_lifetime_law``."""
        on_test = None
        if _can_leave_out(self.model, self.design):
            on_test = np.arange(self.units, dtype=lifetimes.dtype) < self.design.units
            lifetimes = jnp.where(on_test, lifetimes, jnp.inf)
        if self.gives_records:
            return self._finished(params, censored_records(self.design, key, lifetimes, on_test))
        time, event = observed(self.design, key, lifetimes)
        return self._finished(params, cast(OneRate, self.model).summarize(time, event, mask=on_test))

    def records(self, key: Array, shape: tuple[int, ...]) -> Records:
        """Each unit's record in some tests."""
        (truth_key, life_key, cause_key), model = jax.random.split(key, 3), self.model
        params = self.parameters(truth_key, shape)
        if isinstance(model, RateModel) and not sees_intervals(self.design):
            return draw_records(life_key, cause_key, model, params, self.design, self.units)
        one = lambda key, params: unit_records(model, key, params, self.design, self.units)
        return self._each_test(one, life_key, params, shape)

    def parameters(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        """Draws from the truth. They are NaN where an input is bad."""
        drawn, domains = by_name(self.model, self.truth.draw(key, shape), "a prior's draws"), domains_of(self.model)
        for name, domain in domains.items():
            checks.returned("the truth's draw", drawn[name], shape if domain.size is None else (*shape, domain.size))
        valid = self.check()
        return {name: jnp.where(valid, value, jnp.nan).astype(float_type(self)) for name, value in drawn.items()}

    def _finished(self, params: Parameters, data: Data) -> Data:
        """In the precision of the parameters, and NaN if they are."""
        data, valid = merged(data, self.rows) if self.rows else data, jnp.isfinite(to_vector(self.model, params)).all()
        return jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), as_type(data, float_type(params)))

    def _each_test(
        self,
        one: Callable[[Array, Parameters], Tree],
        key: Array,
        params: Parameters,
        shape: tuple[int, ...],
        count: Array | None = None,
    ) -> Tree:
        size = math.prod(shape)
        rows = jax.random.split(key, size), jax.tree.map(lambda x: x.reshape(size, *x.shape[len(shape) :]), params)
        tests = map_in_chunks(lambda row: one(*row), rows, DevicePolicy.current().chunk(8 * self.units), count)
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), tests)


@functools.singledispatch
def unit_records(model: Model, key: Array, params: Parameters, design: Design, units: int) -> Records:
    """Each unit's record in one test. A model whose failures have causes registers its own."""
    life_key, design_key = jax.random.split(key)
    lifetimes = model.draw_lifetimes(life_key, params, units)
    if not sees_intervals(design):
        return Records(*observed(design, design_key, lifetimes))
    lower, upper = observed_intervals(design, design_key, lifetimes)
    return Records(jnp.where(upper < jnp.inf, upper, lower), upper < jnp.inf, lower=lower, upper=upper)


def check_simulated_design(model: Model, design: Design) -> bool:
    """Refuse a design that does not suit the model. Return whether a one-rate model needs whole records under it."""
    check_design(design)
    require_causes_to_lose(model, design)
    if isinstance(model, OneRate):
        is_censored = not isinstance(design, Complete) or has_own_rule(design)
        nu = checks.on_host(model.nu)
        if sees_intervals(design) or (is_censored and not is_traced(nu) and bool(np.any(nu != 1))):
            return True
    model.check_design(design)
    return False


def is_lifetime_law(model: Model) -> bool:
    """Whether a model is simulated by inverting its log-survival and censoring the lifetimes, and no more."""
    kind = type(model)
    is_ours = kind.simulate is Parametric.simulate or (isinstance(model, OneRate) and kind.simulate is OneRate.simulate)
    return is_ours and kind.draw_lifetimes is Model.draw_lifetimes


def _can_leave_out(model: Model, design: Design) -> bool:
    """Whether spare units that never fail leave the test of the others as it is. Withdrawals would pick them too."""
    kind = type(design)
    return is_lifetime_law(model) and {kind.observe, kind.observe_intervals} <= _BLIND_TO_SPARES


def _unit_count(design: Design, *, may_differ: bool = False) -> int:
    units = checks.on_host(design).units
    if is_traced(units) or not (len(np.unique(units)) == 1 or (may_differ and np.size(units))):
        raise ValueError("to draw unit by unit, the design needs one concrete number of units, which sizes the arrays")
    return int(np.max(units))


def _data(simulator: Simulator, key: Array, shape: tuple[int, ...]) -> Data:
    return simulator.draw(key, shape)[1]
