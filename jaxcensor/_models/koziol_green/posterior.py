"""The Koziol-Green posterior, and what only two parameters have: dependence, and a law of each given the other."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.data import Stats
from jaxcensor._core.gamma_and_beta import LogGamma
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.marginal import Marginal
from jaxcensor._core.status import has_value, nan_where_failed
from jaxcensor._core.targets import Parameters, Target, as_target
from jaxcensor._models.koziol_green.priors import KoziolGreenPrior
from jaxcensor._models.posterior import ExactPosterior, Posterior
from jaxcensor._models.rate_model import Coordinate, RateJoint
from jaxcensor._models.two_rates.rate_and_odds import RateAndOdds
from jaxcensor._numerics.elementary import stop_gradient_unless
from jaxcensor._numerics.pytree import Numeric, static


class KoziolGreenJoint(RateJoint):
    """The posterior of one element."""

    prior: KoziolGreenPrior
    pair: RateAndOdds

    def is_proper(self) -> Array:
        return self.pair.is_proper()

    def log_evidence(self) -> Array:
        return self.pair.log_mass() - self.prior.log_normaliser()

    def law(self, coordinate: Coordinate) -> LogScaleDistribution:
        if coordinate.given is None:
            return self.pair.law(coordinate)
        if coordinate.name == "odds":
            return self.pair.odds_given(coordinate.given)
        return LogGamma.of(self.pair.total_shape, self.pair.rate + self.pair.other_rate * coordinate.given)

    def mode(self) -> Parameters:
        rate, odds = self.pair.mode()
        return {"rate": rate, "censoring_odds": odds}

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        rate, odds = self.pair.draw(key, shape)
        return {"rate": rate, "censoring_odds": odds}


class Given(Target):
    """A target of one parameter, when the other has a known value."""

    target: Target
    value: Numeric
    name: str = static()

    def check(self) -> Any:
        return self.target.check() & checks.positive(self.name, self.value)


class KoziolGreenPosterior(Posterior):
    """A ``Posterior`` of the rate and the censoring odds."""

    def conditional(self, target: str | Target, *, rate: Numeric = None, censoring_odds: Numeric = None) -> Marginal:
        """The law of a target of one parameter, given the other: ``post.conditional("rate", censoring_odds=0.5)``."""
        if (rate is None) == (censoring_odds is None):
            raise ValueError("give one of rate and censoring_odds")
        name, value = ("rate", rate) if censoring_odds is None else ("censoring_odds", censoring_odds)
        return self.marginal(Given(as_target(target), value, name))

    def covariance(self) -> Array:
        """The covariance of the rate and the censoring odds; ``-inf`` where it diverges with the mean of the odds."""
        return self._each(_covariance)

    def correlation(self) -> Array:
        """Their correlation; NaN where the odds have no variance."""
        scale = self.marginal("rate").std() * self.marginal("censoring_odds").std()
        return jnp.where(scale < jnp.inf, self.covariance() / scale, jnp.nan)

    def expected_stats(self, n: Numeric = 1) -> Stats:
        """The mean failures and exposure of ``n`` further units. With no data, these are the prior-predictive means."""
        checks.non_negative("n", n)
        failures, exposure = (self.marginal(name).mean() for name in ("failure_probability", "mean_observed_time"))
        return Stats(jnp.asarray(n) * failures, jnp.asarray(n) * exposure, n)


def _covariance(post: ExactPosterior) -> Array:
    status = post.status_of(None)
    return nan_where_failed(status, stop_gradient_unless(has_value(status), post).joint().pair.covariance())
