"""The competing-risks model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import CauseStats, Records, Stats
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.shortcut_distribution import WithShortcut
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.targets import Cause, Incidence, Lifetime, Named, Parameters, Target, is_own_target
from jaxcensor._core.transforms import Logistic, Power, Transform
from jaxcensor._models.competing_risks.causes import CauseKernel
from jaxcensor._models.competing_risks.priors import CausePrior, GammaDirichlet
from jaxcensor._models.one_rate.standard_priors import gamma_evidence
from jaxcensor._models.parameters import POSITIVE, Domain
from jaxcensor._models.prior import Prior, PriorLike
from jaxcensor._models.rate_model import Coordinate, RateJoint, RateModel, lifetime_transform
from jaxcensor._models.records import read_rows_with_causes
from jaxcensor._numerics.batching import batch_shape
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.elementary import log_power
from jaxcensor._numerics.pytree import Numeric, as_leaf, static

_OF_THE_ODDS = {"cause_probability": Logistic(-1.0), "odds_against_cause": Power(1.0, 1.0)}


class _CauseJoint(RateJoint):
    prior: CauseKernel
    failures: Array
    exposure: Array
    unknown: Array | None

    def kernel(self) -> CauseKernel:
        kernel = self.prior.replace(shapes=self.prior.shapes + self.failures, rates=self.prior.rates + self.exposure)
        # A failure whose cause was lost at random multiplies the likelihood by the total rate.
        return kernel if self.unknown is None else kernel.raised(self.unknown)

    def is_proper(self) -> Array:
        return self.kernel().is_proper()

    def log_evidence(self) -> Array:
        independent = gamma_evidence(self.prior.shapes, self.prior.rates, self.failures, self.exposure).sum()
        prior = self.prior if self.unknown is None else self.prior.raised(jnp.zeros_like(self.unknown))
        moments = jax.vmap(CauseKernel.log_total_moment)(jax.tree.map(lambda *x: jnp.stack(x), self.kernel(), prior))
        return independent + moments[0] - moments[1]

    def law(self, coordinate: Coordinate) -> LogScaleDistribution:
        return self.kernel().law(coordinate)

    def mode(self) -> Parameters:
        return {"rate": self.kernel().mode()}

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        return {"rate": self.kernel().draw(key, shape)}

    def distribution(self, model: RateModel, target: Target) -> TargetDistribution:
        if not (isinstance(target, Cause) and isinstance(target.target, Incidence)):
            distribution = super().distribution(model, target)
            if self.unknown is None or self.prior.power is not None or model.resolve_target(target)[0].name != "rate":
                return distribution
            # A traced count is often 0, and the rate is then a gamma variate.
            simple = self.replace(unknown=None).distribution(model, target)
            return WithShortcut(**vars(distribution), simple=simple, departure=self.unknown)
        # At time 0 the incidence is 0 for sure, and has no log-odds.
        t = target.target.t
        distribution = super().distribution(model, Cause(target.j, Incidence(jnp.where(t > 0, t, 1))))
        return distribution.replace(factor=(t > 0).astype(t.dtype), constant=t == 0)


class CompetingRisks(RateModel):
    """Each unit fails from the first of several independent causes, each with a constant hazard.

    The one parameter, ``rate``, has the causes on its last axis. The data reduce to the failures from each cause and
    the total time on test. The priors are ``GammaDirichlet``, ``CauseGammas`` and, by default, ``Jeffreys``.

    A lifetime target, such as ``"mean_life"``, has a value for each cause acting alone. ``Incidence`` is instead the
    chance of failing from each cause while all act, and a prediction is of failure from any cause. The model adds the
    targets ``"total_rate"``, ``"cause_probability"`` and ``"odds_against_cause"``. For causes whose hazards change with
    age, use ``Series``.

    Args:
        causes: The number of causes, 2 or more.

    Raises:
        ValueError: When the model is used, if ``causes`` is not an integer of 2 or more.

    Example:
        >>> import jaxcensor as jc
        >>> model = jc.CompetingRisks(2)
        >>> stats = model.summarize([10.0, 20.0, 30.0, 40.0], event=[1, 1, 1, 0], cause=[0, 1, 1, -1])
        >>> model.mle(stats)["rate"].round(9).tolist()
        [0.01, 0.02]
    """

    causes: int = static()
    parameters = ("rate",)
    alpha = nu = 1.0
    prior_family = CausePrior

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"rate": POSITIVE._replace(size=self.causes)}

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
    ) -> Stats:
        """Reduce right-censored records to the failures from each cause and the total time on test.

        Args:
            time: When each unit failed or was last seen, of shape ``batch + (rows,)``. All columns broadcast together.
            event: 1 for a failure and 0 for a censored time. If it is not given, a cause of -1 marks a censored unit.
            cause: The cause of each failure, counted from 0. It is required, but is not read for a censored unit. With
                ``event``, a failure whose cause is -1 or NaN is of unknown cause.
            count: How many units share each row; 1 if not given.
            entry: The age at which each unit came under observation (left truncation); 0 if not given.
            removed: How many survivors were withdrawn at each row's time, as under progressive censoring.
            mask: False for the rows that only pad a ragged batch. Those rows may hold anything.

        Returns:
            ``Stats`` whose ``failures`` have the shape ``batch + (causes,)``, and whose other fields have the batch
            shape. ``unknown`` counts the failures of unknown cause, and is None if the data show that there are none.

        Raises:
            ValueError: If ``cause`` is missing or out of range, the columns do not broadcast, or a row is invalid.
                Under tracing, a dataset with an invalid row is NaN instead.

        Example:
            >>> import jaxcensor as jc
            >>> jc.CompetingRisks(2).summarize([3.0, 5.0, 9.0], cause=[1, 1, -1]).failures.tolist()
            [0.0, 2.0]
            >>> float(jc.CompetingRisks(2).summarize([3.0, 5.0, 9.0], [1, 1, 0], [1, -1, -1]).unknown)
            1.0
        """
        self.check()
        rows, cause = read_rows_with_causes(self.causes, time, event, cause, count, entry, removed, mask)
        chosen = cause[..., None] == np.arange(self.causes)
        lost = np.False_ if event is None else (cause == -1) | (cause != cause)
        named = lambda _: chosen.any(-1) | lost | (rows.failures == 0)
        otherwise = "or -1 if censored; an unknown cause needs event" if event is None else "or -1 or NaN if unknown"
        ok = checks.require(
            "cause", cause, named, f"from 0 to {self.causes - 1} for a failure ({otherwise})", place="row"
        )
        rows = rows._replace(valid=rows.valid & ok)
        unknown = rows.total(rows.failures * lost) if _may_occur(lost, event, count, mask) else None
        by_cause = rows.total(rows.failures[..., None] * chosen, -2)
        return CauseStats(by_cause, rows.total(rows.exposure), rows.total(rows.units), unknown)

    def log_likelihood(self, params: Parameters, stats: Stats) -> Array:
        """The log-likelihood, ``sum(failures * log(rate)) + unknown * log(sum(rate)) - sum(rate) * exposure``.

        Args:
            params: ``{"rate": values}``, of shape ``batch + (causes,)``.
            stats: What ``summarize`` gives.

        Returns:
            An array with the batch shape.

        Raises:
            ValueError: If the last axis of the rate does not have one entry for each cause.
        """
        rates = self.hazards(params)
        log = log_power(rates, stats.failures).sum(-1) - rates.sum(-1) * stats.exposure
        return log if stats.unknown is None else log + log_power(rates.sum(-1), stats.unknown)

    @standard_promotion
    def mle(self, stats: Stats) -> Parameters:
        """The maximum-likelihood rates: each cause's failures divided by the exposure.

        Failures of unknown cause are shared among the causes in proportion to the known ones. If there are failures
        but none has a known cause, the rates are NaN.

        Args:
            stats: What ``summarize`` gives.

        Returns:
            ``{"rate": values}``, of shape ``batch + (causes,)``.
        """
        failures = stats.failures
        if stats.unknown is not None:
            known = jnp.sum(failures, -1)
            failures = failures * (1 + stats.unknown / jnp.where(known + stats.unknown == 0, 1, known))[..., None]
        return {"rate": failures / jnp.asarray(stats.exposure)[..., None]}

    def hazards(self, params: Parameters) -> Array:
        self._check_length("rate", params["rate"])
        return jnp.asarray(params["rate"]) * 1.0

    def _check_length(self, name: str, value: Any) -> None:
        if (shape := np.shape(as_leaf(value)))[-1:] != (self.causes,):
            raise ValueError(f"{name} must have the {self.causes} causes on its last axis, got shape {shape}")

    def check(self) -> Valid:
        if not isinstance(self.causes, int | np.integer) or self.causes < 2:
            raise ValueError(f"causes must be a whole number, 2 or more, got {self.causes!r}")
        return True

    def default_prior(self) -> Prior:
        return GammaDirichlet([0.5] * self.causes, 0.0, -self.causes / 2)

    def stats_of(self, counts: Array | np.ndarray, exposure: Numeric, units: Numeric) -> Stats:
        return CauseStats(counts, exposure, units)

    def counts_of(self, stats: Stats) -> Array:
        return stats.failures

    def records_of(self, time: Array, ended: Array, hazard: Array) -> Records:
        return Records(time, ended, jnp.where(ended, hazard, -1))

    def _sufficient(self, stats: Stats) -> Stats:
        self._check_length("failures", stats.failures)
        plain = CauseStats(stats.failures, stats.exposure)
        whole = plain.replace(unknown=stats.unknown)
        is_plain = stats.unknown is None or (not _may_occur(stats.unknown) and batch_shape(whole) == batch_shape(plain))
        return plain if is_plain else whole

    def check_data(self, stats: Stats) -> Valid:
        ok = checks.non_negative("failures", stats.failures).all(-1) & checks.non_negative("exposure", stats.exposure)
        return ok if stats.unknown is None else ok & checks.non_negative("unknown", stats.unknown)

    def check_target(self, target: Target) -> Valid:
        if not isinstance(target, Cause):
            return super().check_target(target)
        is_cause = lambda j: (j >= 0) & (j < self.causes) & (j % 1 == 0)
        return super().check_target(target) & checks.require(
            "j", target.j, is_cause, f"a cause from 0 to {self.causes - 1}"
        )

    def closed_form(self, prior: PriorLike, stats: Stats) -> RateJoint:
        """The joint posterior of the causes' rates.

        Args:
            prior: A prior on the rates of all causes, such as ``GammaDirichlet``.
            stats: The statistics of one dataset.

        Returns:
            The joint posterior of one dataset, in an internal form. ``jaxcensor.posterior`` is the way to use it.
        """
        return _CauseJoint(cast(CausePrior, prior).kernel(), stats.failures, stats.exposure, stats.unknown)

    def causes_of(self, target: Target) -> int | None:
        whole = isinstance(target, Cause | Lifetime) or is_own_target(target) or target == Named("total_rate")
        return None if whole else self.causes

    def resolve_target(self, target: Target) -> tuple[Coordinate, Transform]:
        if not isinstance(target, Cause):
            return Coordinate("total"), lifetime_transform(
                target if isinstance(target, Lifetime) else Named("rate"), 1.0, None
            )
        j, inner = jnp.asarray(target.j).astype(jnp.int32), target.target
        if isinstance(inner, Incidence):
            return Coordinate("incidence", j, inner.t), Logistic(1.0)
        if isinstance(inner, Named) and inner.name in _OF_THE_ODDS:
            return Coordinate("odds", j), _OF_THE_ODDS[inner.name]
        if isinstance(inner, Named) and inner.name == "total_rate":
            raise ValueError("total_rate belongs to no one cause")
        return Coordinate("rate", j), lifetime_transform(inner, 1.0, None, (*_OF_THE_ODDS, "total_rate"))


def _may_occur(*factors: Numeric | None) -> bool:
    """Whether a product can be other than 0 anywhere, as far as its concrete factors tell."""
    concrete = (np.asarray(x) != 0 for x in map(as_leaf, factors) if x is not None and not is_traced(x))
    return bool(np.any(checks.all_of(concrete)))
