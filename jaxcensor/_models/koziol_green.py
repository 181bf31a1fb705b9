"""Exponential lifetimes censored at random by an independent exponential time: the model, its priors and posterior.

The priors are those of Friesl and Hurt, "On Bayesian estimation in an exponential distribution under random
censorship".
"""

from __future__ import annotations

import abc
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Records, Stats
from jaxcensor._core.designs import Complete, Design, has_own_rule
from jaxcensor._core.gamma_and_beta import LogGamma
from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.marginal import Marginal
from jaxcensor._core.status import has_value, nan_where_failed
from jaxcensor._core.targets import Named, Parameters, Target, as_target
from jaxcensor._core.transforms import Logistic, Power, Transform
from jaxcensor._models.exact_posterior import ExactPosterior
from jaxcensor._models.parameters import POSITIVE, Domain
from jaxcensor._models.posterior import Posterior, posterior_class
from jaxcensor._models.prior import JointPrior, Prior, hyperparameter
from jaxcensor._models.rate_model import Coordinate, RateJoint, RateModel, lifetime_transform, refuse_unknown_causes
from jaxcensor._models.records import read_rows
from jaxcensor._models.two_rates import RateAndOdds
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.elementary import log_power, stop_gradient_unless
from jaxcensor._numerics.gamma_function import log_beta
from jaxcensor._numerics.pytree import Numbers, Numeric, static


def _log_gamma_integral(shape: Array, rate: Array) -> Array:
    return jax.lax.lgamma(shape) - shape * jnp.log(rate)


class KoziolGreenPrior(JointPrior):
    """A prior on the failure rate and the censoring odds."""

    @abc.abstractmethod
    def update(self, failures: Array, censored: Array, exposure: Array) -> RateAndOdds:
        """The kernel times the likelihood."""

    def _kernel(self) -> RateAndOdds:
        zero = jnp.zeros_like(jax.tree.leaves(self)[0])
        return self.update(zero, zero, zero)

    def log_joint(self, params: Parameters) -> Array:
        pair, rate, odds = self._kernel(), params["rate"], params["censoring_odds"]
        log = (pair.total_shape - 1) * jnp.log(rate) + (pair.other_shape - 1) * jnp.log(odds)
        log = log - rate * (pair.rate + pair.other_rate * odds)
        log = log if pair.odds_rate is None else log - pair.odds_rate * odds
        log = log if pair.power is None else log - pair.power * jnp.log1p(odds)
        return log - self.log_normaliser()

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        rate, odds = self._kernel().draw(key, shape)
        return {"rate": rate, "censoring_odds": odds}


class KoziolGreenConjugate(KoziolGreenPrior):
    """The conjugate prior (2.3): worth ``failures`` failures and ``censored`` censored units in ``exposure``.

    The failure rate and the censoring rate are independent gammas.
    """

    exposure: Numbers = hyperparameter(improper="at")
    failures: Numbers = hyperparameter(improper="at")
    censored: Numbers = hyperparameter(improper="at")

    def update(self, failures: Array, censored: Array, exposure: Array) -> RateAndOdds:
        total = self.exposure + exposure
        return RateAndOdds(self.failures + failures, total, self.censored + censored, total, common=True)

    def _log_mass(self) -> Array:
        return _log_gamma_integral(self.failures, self.exposure) + _log_gamma_integral(self.censored, self.exposure)


class GammaGamma(KoziolGreenPrior):
    """Prior (2.5): the rate is ``Gamma(shape, rate)`` and the odds, independently, ``Gamma(odds_shape, odds_rate)``."""

    shape: Numbers = hyperparameter(improper="at")
    rate: Numbers = hyperparameter(improper="at")
    odds_shape: Numbers = hyperparameter(improper="at")
    odds_rate: Numbers = hyperparameter()

    def update(self, failures: Array, censored: Array, exposure: Array) -> RateAndOdds:
        shape = self.shape - self.odds_shape + failures
        return RateAndOdds(shape, self.rate + exposure, self.odds_shape + censored, exposure, odds_rate=self.odds_rate)

    def _log_mass(self) -> Array:
        return _log_gamma_integral(self.shape, self.rate) + _log_gamma_integral(self.odds_shape, self.odds_rate)


class GammaBeta(KoziolGreenPrior):
    """Prior (2.7): the rate is ``Gamma(shape, rate)`` and the chance of failure, independently, ``Beta(alpha, beta)``.

    It is proper if all four are positive. Improper ones may have ``rate = 0``, and any real values for the others.
    """

    shape: Numbers = hyperparameter(improper="any")
    rate: Numbers = hyperparameter(improper="at")
    alpha: Numbers = hyperparameter(improper="any")
    beta: Numbers = hyperparameter(improper="any")

    def update(self, failures: Array, censored: Array, exposure: Array) -> RateAndOdds:
        shape = self.shape - self.beta + failures
        return RateAndOdds(shape, self.rate + exposure, self.beta + censored, exposure, power=self.alpha + self.beta)

    def _log_mass(self) -> Array:
        return _log_gamma_integral(self.shape, self.rate) + log_beta(self.alpha, self.beta)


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
    value: Numbers
    name: str = static()

    def check(self) -> Valid:
        return self.target.check() & checks.positive(self.name, self.value)


class KoziolGreenPosterior(Posterior):
    """A ``Posterior`` of the rate and the censoring odds."""

    @standard_promotion
    def conditional(
        self, target: str | Target, *, rate: Numeric | None = None, censoring_odds: Numeric | None = None
    ) -> Marginal:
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


_NAMED = {
    "censoring_odds": (Coordinate("odds"), Power(1.0, 1.0)),
    "failure_probability": (Coordinate("odds"), Logistic(-1.0)),
    "total_rate": (Coordinate("total"), Power(1.0, 1.0)),
    "mean_observed_time": (Coordinate("total"), Power(1.0, -1.0)),
}


class KoziolGreen(RateModel):
    """Exponential lifetimes, each censored by an independent exponential time of rate ``rate * censoring_odds``.

    It is two competing causes, failure and censoring. Lifetime targets and predictions are of the uncensored lifetime.
    Its ``Stats`` need ``n``.
    """

    parameters = ("rate", "censoring_odds")
    alpha = nu = 1.0
    prior_family = KoziolGreenPrior

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"rate": POSITIVE, "censoring_odds": POSITIVE._replace(true_at_lower=True)}

    @standard_promotion
    def summarize(
        self,
        time: Numeric,
        event: Numeric,
        *,
        count: Numeric | None = None,
        entry: Numeric | None = None,
        mask: Numeric | None = None,
    ) -> Stats:
        """Reduce records to ``Stats``, with the arguments of ``Exponential.summarize``."""
        rows = read_rows(1.0, time, event, count, entry, None, mask)
        return Stats(rows.total(rows.failures), rows.total(rows.exposure), rows.total(rows.units))

    def log_likelihood(self, params: Parameters, stats: Stats) -> Array:
        refuse_unknown_causes(self, stats)
        rate, odds = params["rate"], params["censoring_odds"]
        return log_power(rate, stats.n) + log_power(odds, stats.n - stats.failures) - rate * (1 + odds) * stats.exposure

    @standard_promotion
    def mle(self, stats: Stats) -> Parameters:
        refuse_unknown_causes(self, stats)
        odds = jnp.divide(stats.n - stats.failures, stats.failures)
        return {"rate": jnp.divide(stats.failures, stats.exposure), "censoring_odds": odds}

    def hazards(self, params: Parameters) -> Array:
        rate, odds = jnp.broadcast_arrays(params["rate"] * 1.0, params["censoring_odds"])
        return jnp.stack([rate, rate * odds], -1)

    def counts_of(self, stats: Stats) -> Array:
        return jnp.stack([stats.failures, stats.n - stats.failures], -1)

    def records_of(self, time: Array, ended: Array, hazard: Array) -> Records:
        return Records(time, hazard == 0)

    def check_design(self, design: Design) -> Valid:
        valid = super().check_design(design)
        if not isinstance(design, Complete) or has_own_rule(design):
            raise ValueError("the Koziol-Green model has its own censoring, so its design must be Complete(n)")
        return valid

    def default_prior(self) -> Prior:
        return GammaBeta(0.0, 0.0, 0.5, 0.5)

    def _sufficient(self, stats: Stats) -> Stats:
        if stats.n is None:
            raise ValueError("KoziolGreen needs the number of units: give Stats(failures, exposure, n=...)")
        return stats

    def check_data(self, stats: Stats) -> Valid:
        ok = super().check_data(stats) & checks.non_negative("n", stats.n)
        return ok & checks.require("failures", stats.failures, lambda x: x <= checks.on_host(stats.n), "at most n")

    def closed_form(self, prior: Any, stats: Stats) -> RateJoint:
        return KoziolGreenJoint(prior, prior.update(stats.failures, stats.n - stats.failures, stats.exposure))

    def resolve_target(self, target: Target) -> tuple[Coordinate, Transform]:
        if isinstance(target, Given):
            coordinate, transform = self.resolve_target(target.target)
            if coordinate.name != {"rate": "odds", "censoring_odds": "rate"}[target.name]:
                raise ValueError(f"given {target.name}, the target must be a function of the other parameter alone")
            return coordinate._replace(given=target.value), transform
        if isinstance(target, Named) and target.name in _NAMED:
            return _NAMED[target.name]
        return Coordinate("rate"), lifetime_transform(target, 1.0, None, tuple(_NAMED))


posterior_class.register(KoziolGreen, lambda _: KoziolGreenPosterior)
