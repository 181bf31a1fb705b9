"""The Koziol-Green model."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Records, Stats
from jaxcensor._core.designs import Complete, Design, has_own_rule
from jaxcensor._core.targets import Named, Parameters, Target
from jaxcensor._core.transforms import Logistic, Power, Transform
from jaxcensor._models.koziol_green.posterior import Given, KoziolGreenJoint, KoziolGreenPosterior
from jaxcensor._models.koziol_green.priors import GammaBeta, KoziolGreenPrior
from jaxcensor._models.lifetime_targets import lifetime_transform
from jaxcensor._models.parameters import POSITIVE, Domain
from jaxcensor._models.posterior import posterior_class
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import Coordinate, RateJoint, RateModel
from jaxcensor._models.records import read_rows
from jaxcensor._numerics.elementary import log_power
from jaxcensor._numerics.pytree import Numeric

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

    def summarize(
        self, time: Numeric, event: Numeric, *, count: Numeric = None, entry: Numeric = None, mask: Numeric = None
    ) -> Stats:
        """Reduce records to ``Stats``, with the arguments of ``Exponential.summarize``."""
        rows = read_rows(1.0, time, event, count, entry, None, mask)
        return Stats(rows.total(rows.failures), rows.total(rows.exposure), rows.total(rows.units))

    def log_likelihood(self, params: Parameters, stats: Stats) -> Array:
        rate, odds = params["rate"], params["censoring_odds"]
        return log_power(rate, stats.n) + log_power(odds, stats.n - stats.failures) - rate * (1 + odds) * stats.exposure

    def mle(self, stats: Stats) -> Parameters:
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

    def check_data(self, stats: Stats) -> Any:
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
