"""The four models with one rate."""

from __future__ import annotations

import contextlib
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Stats
from jaxcensor._core.designs import Complete, Design, has_own_rule
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.targets import Hazard, Lifetime, Parameters, Target
from jaxcensor._core.transforms import Power, Transform
from jaxcensor._models.one_rate import records_posterior
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.one_rate.records_posterior import RecordsLikelihood
from jaxcensor._models.one_rate.standard_priors import Gamma
from jaxcensor._models.parameters import by_name
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import Coordinate, RateJoint, RateModel, lifetime_transform, refuse_unknown_causes
from jaxcensor._models.records import Records, Rows, interval_censored, read_rows, right_censored
from jaxcensor._numerics.batching import for_each
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.elementary import log1mexp, log_power, safe_log
from jaxcensor._numerics.incomplete import gamma_log_quantile
from jaxcensor._numerics.pytree import Numbers, Numeric, as_leaf


class _RateJoint(RateJoint):
    prior: RatePrior

    def mode(self) -> Parameters:
        return {"rate": TargetDistribution.of(self.law(Coordinate("rate")), Power(1.0, 1.0)).mode()}

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        return {"rate": self.law(Coordinate("rate")).draw(key, shape)}


class _FromStats(_RateJoint):
    failures: Array
    exposure: Array

    def is_proper(self) -> Array:
        return self.prior.has_proper_posterior(self.failures, self.exposure)

    def log_evidence(self) -> Array:
        return self.prior.log_evidence(self.failures, self.exposure)

    def law(self, coordinate: Coordinate) -> LogScaleDistribution:
        return self.prior.update(self.failures, self.exposure)


class _FromRecords(_RateJoint):
    likelihood: RecordsLikelihood

    def is_proper(self) -> Array:
        return records_posterior.has_proper_posterior(self.prior, self.likelihood)

    def log_evidence(self) -> Array:
        return records_posterior.update(self.prior, self.likelihood)[1]

    def law(self, coordinate: Coordinate) -> LogScaleDistribution:
        return records_posterior.update(self.prior, self.likelihood)[0]


class OneRate(RateModel):
    """``lifetime**alpha * rate`` is a unit gamma variate of shape ``nu``."""

    parameters = ("rate",)
    prior_family = RatePrior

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
    ) -> Any:
        """Reduce right-censored records to ``Stats``. Units run along the last axis, and datasets along the others.

        A bad record raises ``ValueError`` with its row, counted from 0; under tracing its dataset is NaN.

        Args:
            time: When each unit failed or was last seen.
            event: 1 for a failure and 0 for a censored time. Without it, all units failed.
            count: How many units share each row.
            entry: The age at which each unit came under observation.
            removed: How many survivors were withdrawn at each row's time, as under progressive censoring.
            mask: False for the padding of a ragged batch, which may hold anything.

        >>> float(Rayleigh().summarize([11.0], [1], entry=[5.0]).exposure)
        96.0
        """
        valid = self.check()
        if self._lacks_statistics(event, count, entry, removed, mask):
            return right_censored(time, event, count, entry, removed, mask)
        rows = self._usable(read_rows(self.alpha, time, event, count, entry, removed, mask))
        stats = Stats(rows.total(rows.failures), rows.total(rows.exposure), rows.total(rows.units))
        if valid is True:
            return stats
        stats = stats.replace(failures=stats.failures * jnp.asarray(self.nu, stats.failures.dtype))
        return jax.tree.map(lambda total: jnp.where(valid, total, jnp.nan), stats)

    @standard_promotion
    def summarize_intervals(
        self,
        lower: Numeric,
        upper: Numeric,
        *,
        count: Numeric | None = None,
        entry: Numeric | None = None,
        mask: Numeric | None = None,
    ) -> Records:
        """Check records of lifetimes that are known to lie from ``lower`` to ``upper``, and keep them whole.

        Equal ends are an exact failure, a ``lower`` of 0 is left censoring, and an ``upper`` of inf right censoring.
        ``posterior``, ``estimate`` and ``mcmc`` take the result in place of ``Stats``.
        """
        return interval_censored(lower, upper, count, entry, mask)

    def validate_data(self, stats: Any) -> Any:
        return stats if isinstance(stats, Records) else super().validate_data(stats)

    def check_data(self, stats: Any) -> Valid:
        return jnp.isfinite(stats.units).all() if isinstance(stats, Records) else super().check_data(stats)

    def log_likelihood(self, params: Parameters, stats: Any) -> Array:
        if isinstance(stats, Records):
            return for_each(_log_likelihood, self, by_name(self, params), stats)
        refuse_unknown_causes(self, stats)
        return log_power(params["rate"], stats.failures) - params["rate"] * stats.exposure

    @standard_promotion
    def mle(self, stats: Any) -> Parameters:
        if isinstance(stats, Records):
            return super().mle(stats)
        refuse_unknown_causes(self, stats)
        return {"rate": jnp.divide(stats.failures, stats.exposure)}

    def hazards(self, params: Parameters) -> Array:
        return jnp.asarray(params["rate"])[..., None] * 1.0

    def log_time_at(self, params: Parameters, log_survival: Array) -> Array:
        if (nu := self.gamma_shape) is None:
            log_clock = jnp.log(-log_survival)
        else:
            log_clock = gamma_log_quantile(nu, log1mexp(log_survival) - log_survival)
        return (log_clock - jnp.log(params["rate"])) / self.alpha

    def _lacks_statistics(self, *columns: Numeric | None) -> bool:
        return False

    def _usable(self, rows: Rows) -> Rows:
        return rows

    def default_prior(self) -> Prior:
        return Gamma(0.0, 0.0)

    def first_guess(self, stats: Any, prior: Prior | None = None) -> Array:
        """The maximum-likelihood estimate; with no failure, the lesser of the prior's peak and one failure's rate."""
        if isinstance(stats, Records):
            likelihood = RecordsLikelihood(self.alpha, self.gamma_shape, stats)
            stats = Stats(likelihood.failures(), likelihood.exposure())
        peak = jnp.ravel(jnp.asarray(prior.log_peaks() if isinstance(prior, RatePrior) else 0, stats.exposure.dtype))[0]
        unfailed, seen = -jnp.logaddexp(safe_log(stats.exposure), -peak), (stats.failures > 0) & (stats.exposure > 0)
        return jnp.where(seen, safe_log(stats.failures) - safe_log(stats.exposure), unfailed)[None]

    def closed_form(self, prior: Any, stats: Any) -> RateJoint:
        if isinstance(stats, Records):
            return _FromRecords(prior, records_posterior.likelihood_of(self.alpha, self.gamma_shape, stats))
        return _FromStats(prior, stats.failures, stats.exposure)

    def resolve_target(self, target: Target) -> tuple[Coordinate, Transform]:
        return Coordinate("rate"), lifetime_transform(target, self.alpha, self.gamma_shape)


def _log_likelihood(model: OneRate, params: Parameters, records: Records) -> Array:
    return RecordsLikelihood(model.alpha, model.gamma_shape, records).log_kernel(jnp.log(params["rate"]))


class Exponential(OneRate):
    """Reliability ``exp(-rate * t)``. The exposure is the total time on test."""

    alpha: ClassVar[Any] = 1.0
    nu: ClassVar[Any] = 1.0


class Rayleigh(OneRate):
    """Reliability ``exp(-rate * t**2)``. The exposure is the sum of squared times."""

    alpha: ClassVar[Any] = 2.0
    nu: ClassVar[Any] = 1.0


class Weibull(OneRate):
    """Reliability ``exp(-rate * t**shape)`` with a known shape; ``jaxcensor.parametric.weibull`` estimates one."""

    shape: Numbers
    nu: ClassVar[Any] = 1.0

    @property
    def alpha(self) -> Numeric:
        """The power of the clock, which is the shape."""
        return self.shape

    def check(self) -> Valid:
        return checks.positive("shape", self.shape)


class GeneralizedGamma(OneRate):
    """``lifetime**alpha`` is gamma with shape ``nu`` and the model's rate. Each lifetime adds ``nu`` to ``failures``.

    Unless ``nu`` is 1, a censored or late-entering unit has no sufficient statistic, and ``summarize`` keeps the
    records whole. Under tracing it cannot see that: use ``summarize_intervals``, which always does.
    """

    alpha: Numbers
    nu: Numbers

    def check(self) -> Valid:
        return checks.positive("alpha", self.alpha) & checks.positive("nu", self.nu)

    @property
    def gamma_shape(self) -> Array:
        return self.nu

    def _lacks_statistics(self, *columns: Numeric | None) -> bool:
        """From the event, count, entry, removed and mask, if they and ``nu`` are concrete."""
        if is_traced((columns, self.nu)) or np.all(np.asarray(self.nu) == 1):
            return False
        pairs = zip(columns, (1, 1, 0, 0, 1), strict=True)
        event, count, entry, removed, mask = (np.asarray(usual if x is None else as_leaf(x)) for x, usual in pairs)
        with contextlib.suppress(ValueError):  # Shapes that differ get their own message.
            return bool(((mask != 0) & ((removed != 0) | ((count != 0) & ((event != 1) | (entry != 0))))).any())
        return False

    def _usable(self, rows: Rows) -> Rows:
        wording = "complete unless nu is 1; under jit, give censored or late-entering units to summarize_intervals"
        memoryless = checks.on_host(self.nu)[..., None] == 1
        ok = checks.require("each record", rows.complete, lambda x: x | memoryless, wording, place="row")
        return rows._replace(valid=rows.valid & ok)

    def check_target(self, target: Target) -> Valid:
        ok, memoryless = super().check_target(target), checks.on_host(self.nu) == 1
        if isinstance(target, Hazard):
            ok = ok & checks.positive("t", target.t)
        if isinstance(target, Lifetime) and target.after is not None:
            wording = "0 unless nu is 1, because only then does a survivor start afresh"
            ok = ok & checks.require("after", target.after, lambda x: (x == 0) | memoryless, wording)
        return ok

    def check_design(self, design: Design) -> Valid:
        valid = super().check_design(design)
        if isinstance(design, Complete) and not has_own_rule(design):
            return valid
        wording = "1 unless the design is Complete(n), because a censored unit has no sufficient statistic"
        return valid & checks.require("nu", self.nu, lambda x: x == 1, wording)
