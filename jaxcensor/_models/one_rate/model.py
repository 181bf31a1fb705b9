"""The four models with one rate."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Stats
from jaxcensor._core.designs import Complete, Design, has_own_rule
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.targets import Hazard, Lifetime, Parameters, Target
from jaxcensor._core.transforms import Power, Transform
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.one_rate.standard_priors import Gamma
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import Coordinate, RateJoint, RateModel, lifetime_transform
from jaxcensor._models.records import Rows, read_rows
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.elementary import log_power, safe_log
from jaxcensor._numerics.pytree import Numbers, Numeric


class _OneRateJoint(RateJoint):
    prior: RatePrior
    failures: Array
    exposure: Array

    def is_proper(self) -> Array:
        return self.prior.has_proper_posterior(self.failures, self.exposure)

    def log_evidence(self) -> Array:
        return self.prior.log_evidence(self.failures, self.exposure)

    def law(self, coordinate: Coordinate | None = None) -> LogScaleDistribution:
        return self.prior.update(self.failures, self.exposure)

    def mode(self) -> Parameters:
        return {"rate": TargetDistribution.of(self.law(), Power(1.0, 1.0)).mode()}

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        return {"rate": self.law().draw(key, shape)}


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
    ) -> Stats:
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
        rows = self._usable(read_rows(self.alpha, time, event, count, entry, removed, mask))
        stats = Stats(rows.total(rows.failures), rows.total(rows.exposure), rows.total(rows.units))
        if valid is True:
            return stats
        stats = stats.replace(failures=stats.failures * jnp.asarray(self.nu, stats.failures.dtype))
        return jax.tree.map(lambda total: jnp.where(valid, total, jnp.nan), stats)

    def log_likelihood(self, params: Parameters, stats: Stats) -> Array:
        return log_power(params["rate"], stats.failures) - params["rate"] * stats.exposure

    @standard_promotion
    def mle(self, stats: Stats) -> Parameters:
        return {"rate": jnp.divide(stats.failures, stats.exposure)}

    def hazards(self, params: Parameters) -> Array:
        return jnp.asarray(params["rate"])[..., None] * 1.0

    def _usable(self, rows: Rows) -> Rows:
        return rows

    def default_prior(self) -> Prior:
        return Gamma(0.0, 0.0)

    def first_guess(self, stats: Stats, prior: Prior | None = None) -> Array:
        """The maximum-likelihood estimate; with no failure, the lesser of the prior's peak and one failure's rate."""
        peak = jnp.ravel(jnp.asarray(prior.log_peaks() if isinstance(prior, RatePrior) else 0, stats.exposure.dtype))[0]
        unfailed, seen = -jnp.logaddexp(safe_log(stats.exposure), -peak), (stats.failures > 0) & (stats.exposure > 0)
        return jnp.where(seen, safe_log(stats.failures) - safe_log(stats.exposure), unfailed)[None]

    def closed_form(self, prior: Any, stats: Stats) -> RateJoint:
        return _OneRateJoint(prior, stats.failures, stats.exposure)

    def resolve_target(self, target: Target) -> tuple[Coordinate, Transform]:
        return Coordinate("rate"), lifetime_transform(target, self.alpha, self.gamma_shape)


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

    Unless ``nu`` is 1, a censored or late-entering unit has no sufficient statistic, and is refused.
    """

    alpha: Numbers
    nu: Numbers

    def check(self) -> Valid:
        return checks.positive("alpha", self.alpha) & checks.positive("nu", self.nu)

    @property
    def gamma_shape(self) -> Array:
        return self.nu

    def _usable(self, rows: Rows) -> Rows:
        wording = "complete unless nu is 1; fit censored or late-entering units with jaxcensor.Parametric"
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
