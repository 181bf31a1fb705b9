"""Simulated life tests: parameters from a truth, then data from the model under a design."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.data import Data, Records
from jaxcensor._core.designs import Design, has_own_rule, observed
from jaxcensor._core.names import match_name
from jaxcensor._core.targets import Parameters
from jaxcensor._models.general_priors import FixedParameters, is_prior_dictionary, resolve_prior
from jaxcensor._models.model import Model, check_model
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.parameters import by_name, domains_of, to_vector
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import RateModel
from jaxcensor._models.rate_simulation import draw_records, draw_statistics, is_small
from jaxcensor._numerics.batching import Shape, as_key, as_type, draw_each, float_type
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.pytree import Numeric, Pytree, Tree, as_leaf, static

# What data are drawn from: fixed parameters, or a proper prior.
TruthLike: TypeAlias = Mapping[str, Any] | Prior


@standard_promotion
def simulate(key: Array, model: Model, truth: TruthLike, design: Design, shape: Shape = ()) -> Data:
    """The data of simulated tests. For a built-in model these are statistics, at a cost bounded in the units.

    Args:
        key: A random key.
        model: Any model that has ``simulate``.
        truth: Parameters such as ``{"rate": 2.5}``, or a proper prior, from which each test draws its own.
        design: How the tests are censored.
        shape: How many datasets to draw, as an array shape. The batch axes of the model, truth and design broadcast,
            and come after it.

    A gradient holds fixed which units fail. Under tracing, an element with bad input is NaN.

    >>> import jaxcensor as jc
    >>> stats = simulate(jax.random.key(0), jc.Exponential(), {"rate": 2.0}, jc.designs.TypeII(18, 12), (100_000,))
    >>> round(float(stats.exposure.mean()), 1)
    6.0
    """
    return draw_each(_data, Simulator.of(model, truth, design), as_key(key), shape)


@standard_promotion
def simulate_records(key: Array, model: Model, truth: TruthLike, design: Design, shape: Shape = ()) -> Records:
    """Each unit's record in simulated tests. The arguments are those of ``simulate``.

    The number of units is a shape, so it must be one concrete number. Under ``Progressive`` the units are in order of
    time, each failure before those withdrawn at it; otherwise their order is random.

    >>> import jaxcensor as jc
    >>> records = simulate_records(jax.random.key(0), jc.Rayleigh(), {"rate": 2.0}, jc.designs.Progressive([2, 0, 1]))
    >>> records.event.astype(int).tolist()
    [1, 0, 0, 1, 1, 0]
    """
    return draw_each(Simulator.records, Simulator.of(model, truth, design, by_unit=True), as_key(key), shape)


class Simulator(Pytree):
    """A model, a truth and a design, checked. The fields broadcast, and the methods act on one element.

    Attributes:
        units: The number of units, where they are drawn one by one.
        small: Whether every test is known to have few units.
    """

    model: Model
    truth: Prior
    design: Design
    units: int = static()
    small: bool = static(default=False)

    @staticmethod
    def of(model: Model, truth: object, design: Design, *, by_unit: bool = False) -> "Simulator":
        """The simulator of a caller's arguments, or a ``ValueError``."""
        check_model(model)
        model.check_design(design)
        units = unit_count(model, design, by_unit)
        return Simulator(model, as_truth(model, truth), design, units, not units and is_small(design))

    def draw(self, key: Array, shape: tuple[int, ...]) -> tuple[Parameters, Data]:
        """The true parameters and the data of some tests."""
        (truth_key, test_key, cause_key), model = jax.random.split(key, 3), self.model
        params = self._parameters(truth_key, shape)
        if isinstance(model, RateModel) and not self.units:
            return params, draw_statistics(test_key, cause_key, model, params, self.design, self.small)
        data = _each_test(lambda key, one: model.simulate(key, one, self.design, self.units), test_key, params, shape)
        valid = jnp.isfinite(to_vector(model, params)).all(-1)
        blanked = lambda x: jnp.where(valid.reshape(shape + (1,) * (x.ndim - len(shape))), x, jnp.nan)
        return params, jax.tree.map(blanked, as_type(data, float_type(params)))

    def records(self, key: Array, shape: tuple[int, ...]) -> Records:
        """Each unit's record in some tests."""
        (truth_key, life_key, cause_key), model = jax.random.split(key, 3), self.model
        params = self._parameters(truth_key, shape)
        if isinstance(model, RateModel):
            return draw_records(life_key, cause_key, model, params, self.design, self.units)

        def one(key: Array, params: Parameters) -> Records:
            life_key, design_key = jax.random.split(key)
            return Records(*observed(self.design, design_key, model.draw_lifetimes(life_key, params, self.units)))

        return _each_test(one, life_key, params, shape)

    def _parameters(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        """They are NaN where an input is bad."""
        valid = self.truth.check() & self.truth.is_proper() & self.model.check() & self.model.check_design(self.design)
        drawn, domains = by_name(self.model, self.truth.draw(key, shape), "a prior's draws"), domains_of(self.model)
        for name, domain in domains.items():
            checks.returned("the truth's draw", drawn[name], shape if domain.size is None else (*shape, domain.size))
        return {name: jnp.where(valid, value, jnp.nan).astype(float_type(self)) for name, value in drawn.items()}


def unit_count(model: Model, design: Design, by_unit: bool = False) -> int:
    """How many units are drawn one by one. It is 0 where statistics are drawn directly."""
    if isinstance(model, RateModel) and not has_own_rule(design) and not by_unit:
        return 0
    units = checks.on_host(design).units
    if is_traced(units) or len(sizes := np.unique(units)) != 1:
        raise ValueError("to draw unit by unit, the design needs one concrete number of units, which sizes the arrays")
    return int(sizes[0])


def true_parameters(model: Model, truth: Mapping[str, Numeric]) -> Parameters:
    """The model's own parameters, spelled properly. The mean life may stand for a single rate."""
    names = [*model.parameters, *["mean_life"] * isinstance(model, OneRate)]
    values = {match_name("parameter of truth", str(name), names): as_leaf(x) for name, x in truth.items()}
    if not len(truth) == len(values) == len(model.parameters):
        raise ValueError(f"truth must give {' and '.join(model.parameters)} once, got {', '.join(truth) or 'nothing'}")
    if isinstance(model, OneRate) and "mean_life" in values:
        checks.positive("the true mean_life", values["mean_life"])
        return {"rate": (model.evaluate("mean_life", {"rate": jnp.asarray(1.0)}) / values["mean_life"]) ** model.alpha}
    return values


def as_truth(model: Model, truth: object) -> Prior:
    """Fixed parameters or a proper prior, as a prior. A bad concrete one raises ``ValueError``."""
    if isinstance(truth, Mapping) and not is_prior_dictionary(truth):
        prior = FixedParameters(true_parameters(model, truth), tuple(domains_of(model).items()))
    elif isinstance(truth, Prior) or hasattr(truth, "log_prob") or is_prior_dictionary(truth):
        prior = resolve_prior(model, truth)
    else:
        raise ValueError(f"truth must be parameters such as {{'rate': 2.5}}, or a proper prior, got {truth!r}")
    prior.check()
    if not is_traced(proper := checks.on_host(prior).is_proper()) and not np.all(proper):
        raise ValueError(f"truth must be a proper prior, for parameters to be drawn from it, got {truth!r}")
    return prior


def _each_test(
    one: Callable[[Array, Parameters], Tree], key: Array, params: Parameters, shape: tuple[int, ...]
) -> Tree:
    size = math.prod(shape)
    rows = jax.tree.map(lambda x: x.reshape(size, *x.shape[len(shape) :]), params)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), jax.vmap(one)(jax.random.split(key, size), rows))


def _data(simulator: Simulator, key: Array, shape: tuple[int, ...]) -> Data:
    return simulator.draw(key, shape)[1]
