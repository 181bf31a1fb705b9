"""A lifetime law given by its log-survival."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.designs import Design
from jaxcensor._core.targets import Parameters
from jaxcensor._models.model import Model, likeliest
from jaxcensor._models.parameters import POSITIVE, Domain, by_name, check_parameters, domains_of, unconstrain
from jaxcensor._models.prior import Prior
from jaxcensor._models.records import (
    Records,
    censored_records,
    interval_censored,
    log_likelihood_of,
    no_records,
    right_censored,
    typical_log_time,
)
from jaxcensor._numerics.batching import as_type, for_each
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.pytree import Numeric

LifetimeFunction = Callable[[Parameters, Array], Array]
_TRIAL_STEP = 0.3


class Parametric(Model):
    """Your own lifetime law, whose data are whole records.

    Args:
        log_density: Like ``log_survival``. Without it, the density comes from that by automatic differentiation.
        log_survival: ``log_survival(params, t)`` is ``log P(T > t)``, for a dictionary of scalars and an array of
            positive times. Write it directly, not as ``log(1 - cdf)``.
        parameters: For each name ``"positive"``, ``"real"``, ``"unit_interval"``, a pair of bounds, or a NumPyro
            constraint. Their order is that of the rows of an information matrix.
        targets: Further targets by name, as functions of the parameters. A ``"mean_life"`` or ``"life_variance"``
            among them replaces the integral.
        start: Where searches begin, for a law that they lose their way in.

    >>> model = Parametric(log_survival=lambda p, t: -p["rate"] * t, parameters={"rate": "positive"})
    >>> float(model.log_likelihood({"rate": 1.0}, model.summarize([50.0], [0])))
    -50.0
    """

    __eq__, __hash__ = object.__eq__, object.__hash__

    @classmethod
    def _register(cls) -> None:
        """It holds functions and no arrays, so each instance is a structure of its own."""
        jax.tree_util.register_static(cls)

    def __init__(
        self,
        log_density: LifetimeFunction | None = None,
        log_survival: LifetimeFunction | None = None,
        parameters: Mapping[str, Any] | None = None,
        *,
        targets: Mapping[str, Callable[[Parameters], Array]] | None = None,
        start: Mapping[str, float] | None = None,
    ) -> None:
        if not (log_density is None or callable(log_density)) or not callable(log_survival):
            raise ValueError(
                "log_survival and any log_density must be functions of (params, t); give a log-survival alone by name, "
                "as in Parametric(log_survival=..., parameters=...)"
            )
        if not isinstance(parameters, Mapping) or not parameters:
            raise ValueError(f"parameters must be a dictionary such as {{'scale': 'positive'}}, got {parameters!r}")
        vars(self).update({"log_density": log_density} if log_density else {}, log_survival=log_survival)
        vars(self).update(domains={name: Domain.of(name, constraint) for name, constraint in parameters.items()})
        self._targets = dict(targets or {})
        self._start = None if start is None else by_name(self, start, "start")
        if self._start is not None:
            check_parameters(self, self._start)

    def __repr__(self) -> str:
        return f"<Parametric({', '.join(self.parameters)}) at {id(self):#x}>"

    @standard_promotion
    def summarize(
        self,
        time: Numeric,
        event: Numeric | None = None,
        *,
        count: Numeric | None = None,
        entry: Numeric | None = None,
        removed: Numeric | None = None,
        mask: Numeric | None = None,
    ) -> Records:
        """Check right-censored records. The arguments are those of ``Exponential.summarize``."""
        return right_censored(time, event, count, entry, removed, mask)

    def summarize_intervals(
        self,
        lower: Numeric,
        upper: Numeric,
        *,
        count: Numeric | None = None,
        entry: Numeric | None = None,
        mask: Numeric | None = None,
    ) -> Records:
        """Check records of lifetimes that are known to lie from ``lower`` to ``upper``.

        Equal ends are an exact failure, a ``lower`` of 0 is left censoring, and an ``upper`` of inf right censoring.
        """
        return interval_censored(lower, upper, count, entry, mask)

    def log_likelihood(self, params: Mapping[str, Numeric], records: Records) -> Array:
        """The whole log-likelihood of each dataset. Parameters broadcast with the batch."""
        return for_each(_log_likelihood, self, by_name(self, params), self.validate_data(records))

    @standard_promotion
    def mle(self, records: Records) -> Parameters:
        """The maximum-likelihood parameters; NaN for a dataset whose likelihood has no peak."""
        return super().mle(records)

    def validate_data(self, records: Any) -> Records:
        if records is None:
            return no_records()
        if not isinstance(records, Records):
            raise ValueError(f"the data must come from this model's summarize, got {type(records).__name__}")
        return records

    def check_data(self, records: Records) -> Valid:
        return jnp.isfinite(records.units).all()

    def first_guess(self, records: Records, prior: Prior | None = None) -> Array:
        """The user's start; or else the origin, with one parameter perhaps set to a power of the typical time."""
        log_time = typical_log_time(records)
        if self._start is not None:
            return unconstrain(self, as_type(self._start, log_time.dtype))
        return likeliest(self, records, log_time * jnp.asarray([0, 1, -1, -2], log_time.dtype))

    @property
    def named_targets(self) -> Mapping[str, Callable[[Parameters], Array]]:
        return {**super().named_targets, **self._targets}

    @functools.cached_property
    def _trials(self) -> dict[str, np.ndarray]:
        """A few log-survivals: under ``""``, and under each parameter's name with that one moved. It may be empty."""
        domains, times = domains_of(self), np.array([0.1, 0.5, 2, 10], jnp.result_type(float))

        def at(moved: str) -> np.ndarray:
            params = {
                name: domain.constrain(jnp.asarray(0.2 + _TRIAL_STEP * (name == moved)))[0]
                for name, domain in domains.items()
            }
            return np.asarray(jax.vmap(lambda time: self.log_survival(params, time))(times))

        with jax.ensure_compile_time_eval(), contextlib.suppress(jax.errors.JAXTypeError):
            return {name: at(name) for name in ("", *domains)}
        return {}

    @property
    def _ordering_parameters(self) -> tuple[str, ...]:
        """Those that move the reliability the same way at all times, as a scale does."""
        with np.errstate(all="ignore"):
            changes = {name: logs - self._trials[""] for name, logs in self._trials.items() if name}
        return tuple(name for name, change in changes.items() if not ((change > 0).any() and (change < 0).any()))

    @property
    def _multiplier(self) -> str | None:
        """A parameter to which the hazard seems to be proportional."""
        for name, domain in domains_of(self).items() if self._trials else ():
            with np.errstate(all="ignore"):
                ratios = self._trials[name] / self._trials[""]
            ratios = ratios[np.isfinite(ratios)]
            if domain == POSITIVE and len(ratios) and np.allclose(ratios, np.exp(_TRIAL_STEP), rtol=1e-5):
                return name
        return None

    def simulate(self, key: Array, params: Parameters, design: Design, units: int) -> Records:
        life_key, design_key = jax.random.split(key)
        return censored_records(design, design_key, self.draw_lifetimes(life_key, params, units))


def _log_likelihood(model: Parametric, params: Parameters, records: Records) -> Array:
    def checked(name: str, time: Array) -> Array:
        function = functools.partial(getattr(model, name), params)
        # One number for many times may be a constant or a sum, and taking the times singly is right for both.
        values = jax.vmap(function)(time) if np.ndim(values := function(time)) == 0 else values
        return checks.returned(name, values, time.shape)

    return log_likelihood_of(
        records, functools.partial(checked, "log_density"), functools.partial(checked, "log_survival")
    )
