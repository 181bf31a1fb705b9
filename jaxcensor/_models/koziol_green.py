"""Exponential lifetimes censored at random by an independent exponential time: the model, its priors and posterior.

The priors are those of Friesl and Hurt, "On Bayesian estimation in an exponential distribution under random
censorship".
"""

from __future__ import annotations

import abc
from collections.abc import Mapping
from typing import cast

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
from jaxcensor._models.prior import JointPrior, Prior, PriorLike, hyperparameter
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
        """Multiply the prior's unnormalised density by the likelihood of one dataset.

        Args:
            failures: The number of failures, as a scalar.
            censored: The number of censored units, as a scalar.
            exposure: The total time on test, as a scalar.

        Returns:
            The unnormalised posterior of the rate and the odds, in an internal form.
        """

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
    """The conjugate prior of ``KoziolGreen``, which is worth an earlier test with the given totals.

    The failure rate is ``Gamma(failures, exposure)``. Independently, the censoring rate ``rate * censoring_odds`` is
    ``Gamma(censored, exposure)``. This is prior (2.3) of Friesl and Hurt. A hyperparameter of 0 makes it improper.

    Args:
        exposure: The total time on test that the prior is worth, 0 or more.
        failures: The failures that it is worth, 0 or more.
        censored: The censored units that it is worth, 0 or more.

    Raises:
        ValueError: When the prior is used, if a hyperparameter is negative or not finite.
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
    """Independent gamma priors on the rate and the censoring odds of ``KoziolGreen``.

    The rate is ``Gamma(shape, rate)`` and the odds are ``Gamma(odds_shape, odds_rate)``. This is prior (2.5) of Friesl
    and Hurt. A hyperparameter of 0 makes it improper.

    Args:
        shape: The shape of the failure rate's prior, 0 or more.
        rate: The rate of the failure rate's prior, in units of time; 0 or more.
        odds_shape: The shape of the odds' prior, 0 or more.
        odds_rate: The rate of the odds' prior, above 0.

    Raises:
        ValueError: When the prior is used, if a hyperparameter is outside its range or not finite.
    """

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
    """For ``KoziolGreen``, a gamma prior on the rate and an independent beta prior on the chance of seeing a failure.

    The rate is ``Gamma(shape, rate)``, and the chance ``1 / (1 + censoring_odds)`` that a unit fails before it is
    censored is ``Beta(alpha, beta)``. This is prior (2.7) of Friesl and Hurt. It is proper if all four hyperparameters
    are positive.

    Args:
        shape: The shape of the failure rate's prior; any real number.
        rate: The rate of the failure rate's prior, in units of time; 0 or more.
        alpha: The beta's first shape, which counts as failures; any real number.
        beta: The beta's second shape, which counts as censored units; any real number.

    Raises:
        ValueError: When the prior is used, if ``rate`` is negative or a hyperparameter is not finite.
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
    """The joint posterior of the rate and the odds, for one element of a batch."""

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
    """A ``Posterior`` under ``KoziolGreen``, which also describes how the rate and the censoring odds vary together.

    ``jaxcensor.posterior`` returns one under ``KoziolGreenConjugate``, ``GammaGamma``, ``GammaBeta`` and ``Jeffreys``.
    Under any other prior it returns a plain ``Posterior``.

    Attributes:
        model: The model.
        prior: The prior.
        stats: The sufficient statistics. Their batch shape broadcasts with the prior's.
    """

    @standard_promotion
    def conditional(
        self, target: str | Target, *, rate: Numeric | None = None, censoring_odds: Numeric | None = None
    ) -> Marginal:
        """The posterior of a target of one parameter, given the value of the other parameter.

        For example, ``post.conditional("rate", censoring_odds=0.5)``.

        Args:
            target: Given the odds, a target of the rate alone, such as ``"mean_life"``. Given the rate,
                ``"censoring_odds"`` or ``"failure_probability"``.
            rate: The value of the rate, above 0.
            censoring_odds: The value of the odds, above 0.

        Returns:
            A ``Marginal`` with the broadcast shape of the posterior, the target and the given value.

        Raises:
            ValueError: If both values or neither are given, the value is not positive, or the target is not a function
                of the other parameter alone.
        """
        if (rate is None) == (censoring_odds is None):
            raise ValueError("give one of rate and censoring_odds")
        name, value = ("rate", rate) if censoring_odds is None else ("censoring_odds", censoring_odds)
        return self.marginal(Given(as_target(target), value, name))

    def covariance(self) -> Array:
        """The posterior covariance of the rate and the censoring odds.

        Returns:
            An array with the batch shape. It is ``-inf`` where it diverges because the odds have no finite mean.
        """
        return self._each(_covariance)

    def correlation(self) -> Array:
        """The posterior correlation of the rate and the censoring odds.

        Returns:
            An array with the batch shape. It is NaN where the odds have no finite variance.
        """
        scale = self.marginal("rate").std() * self.marginal("censoring_odds").std()
        return jnp.where(scale < jnp.inf, self.covariance() / scale, jnp.nan)

    def expected_stats(self, n: Numeric = 1) -> Stats:
        """The predictive means of the failures and the exposure of further units.

        For a posterior with no data, these are the prior-predictive means.

        Args:
            n: The number of further units, 0 or more.

        Returns:
            ``Stats`` whose ``failures`` and ``exposure`` have the broadcast shape of the posterior and ``n``.

        Raises:
            ValueError: If ``n`` is negative or not finite.
        """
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
    """Exponential lifetimes, each censored at random by an independent exponential time.

    The parameters are the failure ``rate`` and the ``censoring_odds``; the censoring times have the rate
    ``rate * censoring_odds``. Failure and censoring are thus two competing causes, and the data reduce to the failures,
    the total time on test and the number of units ``n``. The priors with a closed form are ``KoziolGreenConjugate``,
    ``GammaGamma``, ``GammaBeta`` and, by default, ``Jeffreys``.

    Lifetime targets and predictions are of the uncensored lifetime. The model adds the targets
    ``"failure_probability"``, ``"total_rate"`` and ``"mean_observed_time"``. Its posterior also has ``covariance``,
    ``correlation``, ``conditional`` and ``expected_stats``.

    Example:
        >>> import jaxcensor as jc
        >>> model = jc.KoziolGreen()
        >>> estimate = model.mle(model.summarize([10.0, 30.0, 60.0], event=[1, 1, 0]))
        >>> float(estimate["rate"]), float(estimate["censoring_odds"])
        (0.02, 0.5)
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
        """Reduce records to the failures, the total time on test and the number of units.

        Args:
            time: When each unit failed or was censored, of shape ``batch + (rows,)``. All columns broadcast together.
            event: 1 for a failure and 0 for a censored time.
            count: How many units share each row; 1 if not given.
            entry: The age at which each unit came under observation (left truncation); 0 if not given.
            mask: False for the rows that only pad a ragged batch. Those rows may hold anything.

        Returns:
            ``Stats`` whose fields have the batch shape.

        Raises:
            ValueError: If the columns are not numeric or do not broadcast, or a row is invalid: a negative or infinite
                number, an event other than 0 or 1, or an entry after the time. The message counts rows from 0. Under
                tracing, a dataset with an invalid row is NaN instead.
        """
        rows = read_rows(1.0, time, event, count, entry, None, mask)
        return Stats(rows.total(rows.failures), rows.total(rows.exposure), rows.total(rows.units))

    def log_likelihood(self, params: Parameters, stats: Stats) -> Array:
        """The log-likelihood, ``n * log(rate) + (n - failures) * log(odds) - rate * (1 + odds) * exposure``.

        Args:
            params: The ``rate`` and the ``censoring_odds``, by name. They broadcast with the batch.
            stats: What ``summarize`` gives.

        Returns:
            An array with the batch shape.

        Raises:
            ValueError: If the statistics count failures of unknown cause.
        """
        refuse_unknown_causes(self, stats)
        rate, odds = params["rate"], params["censoring_odds"]
        return log_power(rate, stats.n) + log_power(odds, stats.n - stats.failures) - rate * (1 + odds) * stats.exposure

    @standard_promotion
    def mle(self, stats: Stats) -> Parameters:
        """The maximum-likelihood estimate: the rate ``failures / exposure`` and the odds ``(n - failures) / failures``.

        Args:
            stats: What ``summarize`` gives.

        Returns:
            The ``rate`` and the ``censoring_odds`` by name, each with the batch shape.

        Raises:
            ValueError: If the statistics count failures of unknown cause.
        """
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

    def closed_form(self, prior: PriorLike, stats: Stats) -> RateJoint:
        """The joint posterior of the rate and the censoring odds.

        Args:
            prior: A prior on both parameters, such as ``GammaBeta``.
            stats: The statistics of one dataset.

        Returns:
            The joint posterior of one dataset, in an internal form. ``jaxcensor.posterior`` is the way to use it.
        """
        prior = cast(KoziolGreenPrior, prior)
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
