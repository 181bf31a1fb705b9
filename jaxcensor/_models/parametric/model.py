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
    """A lifetime law of your own, given by its log-survival function. The laws of ``jaxcensor.parametric`` are such.

    Its data are whole records, which may be right-, left- or interval-censored and left-truncated. With one or two
    parameters ``jaxcensor.posterior`` integrates the posterior by quadrature, and ``jaxcensor.mcmc`` samples it for any
    number. Build a model once and reuse it, because each instance compiles its own code.

    Args:
        log_density: ``log_density(params, t)``, called like ``log_survival``. If it is not given, the density comes
            from ``log_survival`` by automatic differentiation.
        log_survival: ``log_survival(params, t)`` is ``log P(T > t)``, for a dictionary of scalars and an array of
            positive times. It is required. Write it directly, not as ``log(1 - cdf)``.
        parameters: For each name ``"positive"``, ``"real"``, ``"unit_interval"``, a pair of bounds, or a NumPyro
            constraint. It is required. Its order is that of the rows of an information matrix.
        targets: Further targets by name, as functions of the parameters. A ``"mean_life"`` or ``"life_variance"``
            among them replaces the numerical integral.
        start: A value for each parameter, from which searches for a peak begin. Give it if they fail without.

    Raises:
        ValueError: If ``log_survival`` is no function, ``parameters`` is no dictionary of constraints, or ``start``
            lacks a parameter or lies outside the constraints.

    Example:
        >>> import jaxcensor as jc
        >>> model = jc.Parametric(log_survival=lambda p, t: -p["rate"] * t, parameters={"rate": "positive"})
        >>> float(model.log_likelihood({"rate": 1.0}, model.summarize([50.0], [0])))
        -50.0
    """

    __eq__, __hash__ = object.__eq__, object.__hash__

    @classmethod
    def _register(cls) -> None:
        """Register the class as static: an instance holds functions and no arrays, so it has no leaves."""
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
        """Check right-censored records. The law has no sufficient statistic, so every row is retained.

        Args:
            time: When each unit failed or was last seen, of shape ``batch + (rows,)``. All columns broadcast together.
            event: 1 for a failure and 0 for a censored time. If it is not given, all units failed.
            count: How many units share each row; 1 if not given.
            entry: The age at which each unit came under observation (left truncation); 0 if not given.
            removed: How many survivors were withdrawn at each row's time, as under progressive censoring.
            mask: False for the rows that only pad a ragged batch. Those rows may hold anything.

        Returns:
            A ``jaxcensor.parametric.Records``, whose columns have the shape ``batch + (rows,)``.

        Raises:
            ValueError: If the columns are not numeric or do not broadcast, or a row is invalid: a negative or infinite
                number, an event other than 0 or 1, an entry after the time, or a failure at time 0. Under tracing, a
                dataset with an invalid row is NaN instead.
        """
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
        """Check interval-censored records, whose lifetimes are known to lie from ``lower`` to ``upper``.

        Equal ends are an exact failure, a ``lower`` of 0 is left censoring, and an ``upper`` of ``inf`` is right
        censoring. Such data have no sufficient statistic, so every row is retained. ``posterior``, ``estimate`` and
        ``mcmc`` take the result as their data.

        Args:
            lower: When each unit was last seen alive, of shape ``batch + (rows,)``.
            upper: When each unit was found to have failed, of the same shape.
            count: How many units share each row; 1 if not given.
            entry: The age at which each unit came under observation (left truncation); 0 if not given.
            mask: False for the rows that only pad a ragged batch. Those rows may hold anything.

        Returns:
            A ``jaxcensor.parametric.Records``, whose columns have the shape ``batch + (rows,)``.

        Raises:
            ValueError: If the shapes differ or a row is invalid, as when ``lower`` is negative, or ``upper`` is 0 or
                below ``lower`` or ``entry``. Under tracing, a dataset with an invalid row is NaN instead.
        """
        return interval_censored(lower, upper, count, entry, mask)

    def log_likelihood(self, params: Mapping[str, Numeric], records: Records) -> Array:
        """The log-likelihood of each dataset, with no term left out.

        Args:
            params: A number or an array for each parameter, by name. They broadcast with the batch.
            records: What ``summarize`` or ``summarize_intervals`` gives.

        Returns:
            An array with the batch shape.

        Raises:
            ValueError: If ``params`` has other keys than the model's parameters, or the data are no such records.
        """
        return for_each(_log_likelihood, self, by_name(self, params), self.validate_data(records))

    @standard_promotion
    def mle(self, records: Records) -> Parameters:
        """The maximum-likelihood estimate, found by a numerical search.

        Args:
            records: What ``summarize`` or ``summarize_intervals`` gives.

        Returns:
            The parameters by name, each with the batch shape. They are NaN where the likelihood has no peak.

        Raises:
            ValueError: If the data are no such records.
        """
        return super().mle(records)

    def validate_data(self, records: Records | None) -> Records:
        """Check that the data are whole records.

        Args:
            records: What ``summarize`` or ``summarize_intervals`` gives, or None for no data.

        Returns:
            The records; for None, records that hold no unit.

        Raises:
            ValueError: If the data are of another kind.
        """
        if records is None:
            return no_records()
        if not isinstance(records, Records):
            raise ValueError(f"the data must come from this model's summarize, got {type(records).__name__}")
        return records

    def check_data(self, records: Records) -> Valid:
        """Check one dataset. Under tracing, ``summarize`` marks an invalid row with NaN, which this detects.

        Args:
            records: The records of one dataset.

        Returns:
            A boolean scalar. Where it is False, the dataset's results have the status ``INVALID``.
        """
        return jnp.isfinite(records.units).all()

    def first_guess(self, records: Records, prior: Prior | None = None) -> Array:
        """An unconstrained point from which to search for the peak of the likelihood, or of the posterior.

        It is ``start`` if that was given, and otherwise a guess from the typical time in the records.

        Args:
            records: The records of one dataset.
            prior: Not used.

        Returns:
            A vector of shape ``(parameters,)``.
        """
        log_time = typical_log_time(records)
        if self._start is not None:
            return unconstrain(self, as_type(self._start, log_time.dtype))
        return likeliest(self, records, log_time * jnp.asarray([0, 1, -1, -2], log_time.dtype))

    @property
    def named_targets(self) -> Mapping[str, Callable[[Parameters], Array]]:
        return {**super().named_targets, **self._targets}

    @functools.cached_property
    def _trials(self) -> dict[str, np.ndarray]:
        """The log-survival at a few times, from which the role of each parameter is guessed.

        The key ``""`` has a base point, and each parameter's name has that point with the parameter moved. The
        dictionary is empty if the law cannot be evaluated outside a trace.
        """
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
        """The parameters that move the reliability the same way at all times, as a scale does."""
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
