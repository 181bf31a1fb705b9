"""The series model."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Records
from jaxcensor._core.designs import Design, observed, sees_intervals
from jaxcensor._core.targets import Parameters, Target, TargetLike
from jaxcensor._models.model import Model, acting_alone, check_model, target_of
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.parameters import by_name, domains_of
from jaxcensor._models.parametric.model import Parametric
from jaxcensor._models.prior import Prior
from jaxcensor._models.records import read_rows, right_censored
from jaxcensor._models.series import targets
from jaxcensor._models.series.names import each_cause, joined, of_cause
from jaxcensor._models.series.system import system_of
from jaxcensor._models.simulation import unit_records
from jaxcensor._numerics.batching import float_type, for_each
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf, subtree
from jaxcensor._numerics.variates import open_uniform


class SeriesData(Pytree):
    """What ``Series.summarize`` gives. ``causes[j]`` are the data of law ``j``, with the other causes censored."""

    causes: tuple[Any, ...] = subtree()


class Series(Model):
    """Each unit fails from the first of some independent causes, each with its own law.

    The parameters are those of the laws, with the number of the cause added: ``shape_0``, ``scale_0``, ``shape_1``.
    Such a name, or ``targets.Cause(j, target)``, is of that cause acting alone, and its posterior is exact. A bare
    lifetime target is the system's, and comes from a quasi-random rule.

    Args:
        laws: Two or more of ``jaxcensor.parametric``, a ``Parametric`` of your own, and the models with one rate.

    >>> import jaxcensor as jc
    >>> Series([jc.parametric.weibull, jc.Exponential()]).parameters
    ('shape_0', 'scale_0', 'rate_1')
    """

    laws: tuple[Any, ...] = subtree()

    def __post_init__(self) -> None:
        if not isinstance(self.laws, list | tuple) or len(self.laws) < 2:
            raise ValueError(f"laws must be a list with a law for each of two or more causes, got {self.laws!r}")
        for j, law in enumerate(self.laws):
            if not isinstance(law, Parametric | OneRate):
                kinds = "one of jaxcensor.parametric, a Parametric, or a model with one rate such as Exponential()"
                raise ValueError(f"the law of cause {j} must be {kinds}; got {law!r}")
        vars(self)["laws"] = tuple(self.laws)

    @property
    def domains(self) -> Mapping[str, object]:
        return joined(map(domains_of, self.laws))

    def check(self) -> Valid:
        return checks.all_of(each_cause(check_model, self.laws))

    @standard_promotion
    def summarize(
        self,
        time: Numeric,
        event: Numeric | None = None,
        cause: Numeric | None = None,
        *,
        count: Numeric | None = None,
        entry: Numeric | None = None,
        removed: Numeric | None = None,
        mask: Numeric | None = None,
    ) -> SeriesData:
        """Check right-censored records, with the arguments of ``Exponential.summarize``.

        ``cause`` counts from 0, and is not read for a censored unit. With no ``event``, a cause of -1 is censored.
        Every failure needs its cause.
        """
        self.check()
        if cause is None:
            raise ValueError(f"cause is needed: for each failure, a number from 0 to {len(self.laws) - 1}")
        cause = checks.on_host(as_leaf(cause))
        checks.require("cause", cause, lambda _: True, "numeric")
        rows = read_rows(1.0, time, cause != -1 if event is None else event, count, entry, removed, mask)
        if cause.ndim and cause.shape[-1] not in (1, rows.failures.shape[-1]):
            raise ValueError(f"cause has {cause.shape[-1]} entries for {rows.failures.shape[-1]} times")
        is_named = lambda x: (x[..., None] == np.arange(len(self.laws), dtype=x.dtype)).any(-1) | (rows.failures == 0)
        wording = f"from 0 to {len(self.laws) - 1} for a failure (only CompetingRisks takes an unknown cause)"
        valid = (rows.valid & checks.require("cause", cause, is_named, wording, place="row")).all(-1)

        def own(j: int, law: Any) -> Any:
            failed = (rows.failures > 0) & (cause == j)
            if isinstance(law, OneRate) and law.gamma_shape is not None:
                data: Any = right_censored(time, failed, count, entry, removed, mask)
            else:
                data = law.summarize(time, failed, count=count, entry=entry, removed=removed, mask=mask)
            if not is_traced(valid):
                return data
            return data.replace(failures=jnp.where(valid[..., *[None] * hasattr(data, "time")], data.failures, jnp.nan))

        return SeriesData(tuple(own(j, law) for j, law in enumerate(self.laws)))

    def validate_data(self, data: Any) -> SeriesData:
        if data is None:
            data = SeriesData((None,) * len(self.laws))
        if not isinstance(data, SeriesData):
            raise ValueError(f"the data must come from this model's summarize, got {type(data).__name__}")
        if len(data.causes) != len(self.laws):
            raise ValueError(f"the model has {len(self.laws)} causes, but the data have {len(data.causes)}")
        return SeriesData(each_cause(lambda law, own: law.validate_data(own), self.laws, data.causes))

    def check_data(self, data: SeriesData) -> Valid:
        return checks.all_of(each_cause(lambda law, own: law.check_data(own), self.laws, data.causes))

    def log_likelihood(self, params: Mapping[str, Numeric], data: SeriesData) -> Array:
        """The sum of the causes' own log-likelihoods. Parameters broadcast with the batch."""
        return for_each(_log_likelihood, self, by_name(self, params), self.validate_data(data))

    def mle(self, data: SeriesData) -> Parameters:
        """The maximum-likelihood parameters, cause by cause. One whose likelihood has no peak is NaN alone."""
        return joined(law.mle(own) for law, own in zip(self.laws, self.validate_data(data).causes, strict=True))

    def first_guess(self, data: SeriesData, prior: Prior | None = None) -> Array:
        return jnp.concatenate([law.first_guess(own) for law, own in zip(self.laws, data.causes, strict=True)])

    def evaluate(self, target: TargetLike, params: Mapping[str, Numeric]) -> Array:
        """The value of a target at given parameters. All broadcast, and any axis of causes is the last."""
        self.check_target(target := target_of(self, target))
        return targets.evaluate(self, target, by_name(self, params))

    @property
    def named_targets(self) -> Mapping[str, Callable[[Parameters], Array]]:
        moments = {name: super(Series, self).named_targets[name] for name in targets.MOMENTS}
        return {name: functools.partial(targets.named_value, self, name) for name in targets.names(self)} | moments

    def check_target(self, target: Target) -> Valid:
        return targets.check(self, target)

    def causes_of(self, target: Target) -> int | None:
        return len(self.laws) if targets.is_by_cause(self, target) else None

    def log_survival(self, params: Parameters, t: Array) -> Array:
        """That of the system."""
        return functools.reduce(jnp.add, (law.log_survival(of_cause(params, j), t) for j, law in enumerate(self.laws)))

    def hazard(self, params: Parameters, t: Array) -> Array:
        return system_of(self.laws, params).hazard(jnp.asarray(t, float_type(params)))

    def log_time_at(self, params: Parameters, log_survival: Array) -> Array:
        return system_of(self.laws, params).log_time_at(jnp.asarray(log_survival, float_type(params)))

    def draw_lifetimes(self, key: Array, params: Parameters, units: int) -> Array:
        components = system_of(self.laws, params).components
        log_survivals = jnp.log(open_uniform(key, (len(components), units), float_type(params)))
        logs = [jax.vmap(one.log_time_at)(own) for one, own in zip(components, log_survivals, strict=True)]
        return jnp.exp(jnp.stack(logs).min(0))

    def check_design(self, design: Design) -> Valid:
        valid = super().check_design(design)
        if sees_intervals(design):
            raise ValueError(
                f"Series takes right-censored records only: under {type(design).__name__} the likelihood does not "
                "split into one for each cause"
            )
        return valid

    def simulate(self, key: Array, params: Parameters, design: Design, units: int) -> SeriesData:
        records = _records(self, key, params, design, units)
        return self.summarize(records.time, records.event, records.cause)


@unit_records.register
def _records(model: Series, key: Array, params: Parameters, design: Design, units: int) -> Records:
    """A failure's cause is drawn from the hazards at its time, so a design may reorder the units as it likes."""
    life_key, design_key, cause_key = jax.random.split(key, 3)
    time, event = observed(design, design_key, model.draw_lifetimes(life_key, params, units))
    system, log_times = jax.lax.stop_gradient((system_of(model.laws, params), jnp.log(jnp.where(event, time, 1))))
    logs = jax.vmap(system.log_hazards)(log_times)
    is_lost = event & ~jnp.isfinite(logs.max(-1))
    cause = jnp.where(event, jax.random.categorical(cause_key, logs), -1)
    return Records(jnp.where(is_lost, jnp.nan, time), event, cause)


def _log_likelihood(model: Series, params: Parameters, data: SeriesData) -> Array:
    pairs = enumerate(zip(model.laws, data.causes, strict=True))
    return jnp.stack([law.log_likelihood(of_cause(params, j), own) for j, (law, own) in pairs]).sum()


target_of.register(Series, targets.resolved)
acting_alone.register(Series, targets.alone)
