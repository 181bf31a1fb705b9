"""The four models with one rate."""

from __future__ import annotations

import contextlib
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data, Stats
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
from jaxcensor._models.prior import Prior, PriorLike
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
    """A model with one parameter: ``rate * lifetime**alpha`` is a standard gamma variate of shape ``nu``."""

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
    ) -> Data:
        """Reduce right-censored records to their sufficient statistics: the failures and the exposure.

        Args:
            time: When each unit failed or was last seen, of shape ``batch + (rows,)``. All columns broadcast together.
            event: 1 for a failure and 0 for a censored time. If it is not given, all units failed.
            count: How many units share each row; 1 if not given.
            entry: The age at which each unit came under observation (left truncation); 0 if not given.
            removed: How many survivors were withdrawn at each row's time, as under progressive censoring.
            mask: False for the rows that only pad a ragged batch. Those rows may hold anything.

        Returns:
            ``Stats`` whose fields have the batch shape. Where a ``GeneralizedGamma`` has no sufficient statistic, a
            ``jaxcensor.parametric.Records`` instead.

        Raises:
            ValueError: If the columns are not numeric or do not broadcast, or a row is invalid: a negative or infinite
                number, an event other than 0 or 1, or an entry after the time. The message counts rows from 0. Under
                tracing, a dataset with an invalid row is NaN instead.

        Example:
            A unit that entered at 5 and failed at 11 has the Rayleigh exposure ``11**2 - 5**2``.

            >>> import jaxcensor as jc
            >>> float(jc.Rayleigh().summarize([11.0], [1], entry=[5.0]).exposure)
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

    def validate_data(self, stats: Data) -> Data:
        return stats if isinstance(stats, Records) else super().validate_data(stats)

    def check_data(self, stats: Stats | Records) -> Valid:
        return jnp.isfinite(stats.units).all() if isinstance(stats, Records) else super().check_data(stats)

    def log_likelihood(self, params: Parameters, stats: Stats | Records) -> Array:
        """The log-likelihood. For ``Stats`` it is ``failures * log(rate) - rate * exposure``.

        Args:
            params: ``{"rate": value}``, which broadcasts with the batch.
            stats: What ``summarize`` or ``summarize_intervals`` gives.

        Returns:
            An array with the batch shape. For ``Stats`` it leaves out terms that depend on the data alone.

        Raises:
            ValueError: If the statistics count failures of unknown cause.
        """
        if isinstance(stats, Records):
            return for_each(_log_likelihood, self, by_name(self, params), stats)
        refuse_unknown_causes(self, stats)
        return log_power(params["rate"], stats.failures) - params["rate"] * stats.exposure

    @standard_promotion
    def mle(self, stats: Stats | Records) -> Parameters:
        """The maximum-likelihood rate: ``failures / exposure``, or for whole records the result of a search.

        Args:
            stats: What ``summarize`` or ``summarize_intervals`` gives.

        Returns:
            ``{"rate": value}``, with the batch shape.

        Raises:
            ValueError: If the statistics count failures of unknown cause.
        """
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

    def first_guess(self, stats: Stats | Records, prior: Prior | None = None) -> Array:
        """A point from which to search for a peak: about the maximum-likelihood estimate.

        With no failure it is about the lesser of the prior's peak and ``1 / exposure``.

        Args:
            stats: One dataset.
            prior: The prior, if the search is for the peak of a posterior.

        Returns:
            The log of a rate, as a vector of shape ``(1,)``.
        """
        if isinstance(stats, Records):
            likelihood = RecordsLikelihood(self.alpha, self.gamma_shape, stats)
            stats = Stats(likelihood.failures(), likelihood.exposure())
        peak = jnp.ravel(jnp.asarray(prior.log_peaks() if isinstance(prior, RatePrior) else 0, stats.exposure.dtype))[0]
        unfailed, seen = -jnp.logaddexp(safe_log(stats.exposure), -peak), (stats.failures > 0) & (stats.exposure > 0)
        return jnp.where(seen, safe_log(stats.failures) - safe_log(stats.exposure), unfailed)[None]

    def closed_form(self, prior: PriorLike, stats: Stats | Records) -> RateJoint:
        """The posterior of the rate.

        Args:
            prior: Any ``RatePrior``.
            stats: One dataset.

        Returns:
            The joint posterior of one dataset, in an internal form. ``jaxcensor.posterior`` is the way to use it.
        """
        prior = cast(RatePrior, prior)
        if isinstance(stats, Records):
            return _FromRecords(prior, records_posterior.likelihood_of(self.alpha, self.gamma_shape, stats))
        return _FromStats(prior, stats.failures, stats.exposure)

    def resolve_target(self, target: Target) -> tuple[Coordinate, Transform]:
        return Coordinate("rate"), lifetime_transform(target, self.alpha, self.gamma_shape)


def _log_likelihood(model: OneRate, params: Parameters, records: Records) -> Array:
    return RecordsLikelihood(model.alpha, model.gamma_shape, records).log_kernel(jnp.log(params["rate"]))


class Exponential(OneRate):
    """Lifetimes with a constant hazard, and so the reliability ``exp(-rate * t)``.

    The one parameter is ``rate``, and the mean life is ``1 / rate``. The data reduce to the number of failures and the
    exposure, which is the total time on test. Any ``RatePrior`` gives an exact posterior, and the default prior is
    Jeffreys', ``1 / rate``.

    Example:
        Two units fail, and a third is still running at 60 hours.

        >>> import jaxcensor as jc
        >>> model = jc.Exponential()
        >>> stats = model.summarize([10.0, 30.0, 60.0], event=[1, 1, 0])
        >>> float(stats.failures), float(stats.exposure), float(model.mle(stats)["rate"])
        (2.0, 100.0, 0.02)
    """

    alpha: ClassVar[Any] = 1.0
    nu: ClassVar[Any] = 1.0


class Rayleigh(OneRate):
    """Lifetimes whose hazard grows in proportion to age, with the reliability ``exp(-rate * t**2)``.

    The one parameter is ``rate``. The data reduce to the number of failures and the exposure, which is the sum of the
    squared times. Any ``RatePrior`` gives an exact posterior, and the default prior is Jeffreys', ``1 / rate``.

    Example:
        >>> import jaxcensor as jc
        >>> stats = jc.Rayleigh().summarize([1.0, 2.0, 3.0], event=[1, 1, 0])
        >>> float(stats.failures), float(stats.exposure)
        (2.0, 14.0)
    """

    alpha: ClassVar[Any] = 2.0
    nu: ClassVar[Any] = 1.0


class Weibull(OneRate):
    """Weibull lifetimes of known shape, with the reliability ``exp(-rate * t**shape)``.

    The one parameter is ``rate``, which is ``scale**-shape``. The data reduce to the number of failures and the
    exposure, which is the sum of ``t**shape``. Any ``RatePrior`` gives an exact posterior, and the default prior is
    Jeffreys', ``1 / rate``. To estimate the shape too, use ``jaxcensor.parametric.weibull``.

    Args:
        shape: The known shape, above 0. An array is a batch of models.

    Raises:
        ValueError: When the model is used, if the shape is not positive and finite.

    Example:
        >>> import jaxcensor as jc
        >>> stats = jc.Weibull(shape=3).summarize([1.0, 2.0, 3.0], event=[1, 1, 0])
        >>> float(stats.failures), float(stats.exposure)
        (2.0, 36.0)
    """

    shape: Numbers
    nu: ClassVar[Any] = 1.0

    @property
    def alpha(self) -> Numeric:
        """The power of time in the exposure, which is the shape."""
        return self.shape

    def check(self) -> Valid:
        return checks.positive("shape", self.shape)


class GeneralizedGamma(OneRate):
    """Generalised gamma lifetimes of known shapes: ``lifetime**alpha`` is gamma with shape ``nu`` and an unknown rate.

    The reliability is ``Q(nu, rate * t**alpha)``, where ``Q`` is the regularised upper incomplete gamma function. The
    exposure is the sum of ``t**alpha``, and each lifetime adds ``nu`` to ``failures``.

    Unless ``nu`` is 1, data with a censored or late-entering unit have no sufficient statistic, and ``summarize``
    returns the whole records. Under tracing it cannot tell that there is such a unit, so use ``summarize_intervals``
    there, which always returns whole records.

    Args:
        alpha: The power of time, above 0. With 1, the lifetimes are gamma.
        nu: The shape of the gamma law, above 0. With 1, the lifetimes are Weibull.

    Raises:
        ValueError: When the model is used, if ``alpha`` or ``nu`` is not positive and finite.
    """

    alpha: Numbers
    nu: Numbers

    def check(self) -> Valid:
        return checks.positive("alpha", self.alpha) & checks.positive("nu", self.nu)

    @property
    def gamma_shape(self) -> Array:
        return self.nu

    def _lacks_statistics(self, *columns: Numeric | None) -> bool:
        """Whether the event, count, entry, removed and mask columns are known to leave no sufficient statistic."""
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
