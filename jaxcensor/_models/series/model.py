"""The series model."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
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
from jaxcensor._models.records import read_rows_with_causes, right_censored
from jaxcensor._models.series import targets
from jaxcensor._models.series.names import each_cause, joined, of_cause
from jaxcensor._models.series.system import system_of
from jaxcensor._models.simulation import unit_records
from jaxcensor._numerics.batching import float_type, for_each
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.pytree import Numeric, Pytree, subtree
from jaxcensor._numerics.variates import open_uniform


class SeriesData(Pytree):
    """What ``Series.summarize`` gives. ``causes[j]`` are the data of law ``j``, with the other causes censored."""

    causes: tuple[Any, ...] = subtree()


class Series(Model):
    """Competing risks in which each independent cause has its own lifetime law. A unit fails from the first cause.

    The parameters are those of the laws, with the number of the cause added: ``shape_0``, ``scale_0``, ``shape_1``.
    Such a name, or ``targets.Cause(j, target)``, refers to that cause acting alone, and its posterior is exact. A
    lifetime target without a cause, such as ``"b10"``, is the whole system's, and its posterior comes from quasi-random
    points. A prior is a list with a prior for each cause, or one prior that every cause takes independently.

    Args:
        laws: A list of two or more laws. Each is one of ``jaxcensor.parametric``, a ``Parametric`` of your own, or a
            model with one rate such as ``Exponential()``.

    Raises:
        ValueError: If ``laws`` is not a list of two or more such laws.

    Example:
        >>> import jaxcensor as jc
        >>> jc.Series([jc.parametric.weibull, jc.Exponential()]).parameters
        ('shape_0', 'scale_0', 'rate_1')
    """

    laws: Sequence[Parametric | OneRate] = subtree()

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
        """The domain of each parameter, by its numbered name."""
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
        """Check right-censored records, and give each cause its own data, in which the other causes censor it.

        Args:
            time: When each unit failed or was last seen, of shape ``batch + (rows,)``. All columns broadcast together.
            event: 1 for a failure and 0 for a censored time. If it is not given, a cause of -1 marks a censored unit.
            cause: The cause of each failure, counted from 0. Every failure needs one. It is not read for a censored
                unit.
            count: How many units share each row; 1 if not given.
            entry: The age at which each unit came under observation (left truncation); 0 if not given.
            removed: How many survivors were withdrawn at each row's time, as under progressive censoring.
            mask: False for the rows that only pad a ragged batch. Those rows may hold anything.

        Returns:
            The data of the series. Their field ``causes`` is a tuple with the data of each law.

        Raises:
            ValueError: If ``cause`` is missing or out of range, the columns do not broadcast, or a row is invalid.
                Under tracing, a dataset with an invalid row is NaN instead.
        """
        self.check()
        rows, cause = read_rows_with_causes(len(self.laws), time, event, cause, count, entry, removed, mask)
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

    def validate_data(self, data: SeriesData | None) -> SeriesData:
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
        """The log-likelihood, which is the sum of the causes' own log-likelihoods.

        Args:
            params: A number or an array for each parameter, by its numbered name. They broadcast with the batch.
            data: What ``summarize`` gives.

        Returns:
            An array with the batch shape.

        Raises:
            ValueError: If ``params`` has other keys than the model's parameters, or the data are of another model.
        """
        return for_each(_log_likelihood, self, by_name(self, params), self.validate_data(data))

    def mle(self, data: SeriesData) -> Parameters:
        """The maximum-likelihood estimate, cause by cause.

        Args:
            data: What ``summarize`` gives.

        Returns:
            The parameters by their numbered names, each with the batch shape. If one cause's likelihood has no peak,
            only that cause's parameters are NaN.

        Raises:
            ValueError: If the data are of another model.
        """
        return joined(law.mle(own) for law, own in zip(self.laws, self.validate_data(data).causes, strict=True))

    def first_guess(self, data: SeriesData, prior: Prior | None = None) -> Array:
        return jnp.concatenate([law.first_guess(own) for law, own in zip(self.laws, data.causes, strict=True)])

    def evaluate(self, target: TargetLike, params: Mapping[str, Numeric]) -> Array:
        """The value of a target at given parameters.

        Args:
            target: A target of the system, of one cause, or of each cause; or a function of the parameters.
            params: A number or an array for each parameter, by its numbered name.

        Returns:
            An array with the broadcast shape of the target and the parameters, and then an axis of causes if the
            target has one.

        Raises:
            ValueError: If the model has no such target, a parameter is missing, or one that the target depends on is
                outside its domain.
        """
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
        """The log of the system's reliability, which is the sum of the causes' log-survivals.

        Args:
            params: A scalar for each parameter, by its numbered name.
            t: Positive times, of any shape.

        Returns:
            An array with the shape of ``t``.
        """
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
