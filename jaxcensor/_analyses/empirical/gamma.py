"""The gamma population of greatest marginal likelihood."""

from jax import Array

from jaxcensor._analyses.empirical.fleet import checked_fleet
from jaxcensor._analyses.empirical.result import Fit, GammaPopulation, Pooled, announced, gamma_population, kass_steffey
from jaxcensor._core.data import Stats
from jaxcensor._core.targets import Target
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.posterior import Posterior
from jaxcensor._numerics.batching import as_floats


class _GammaFit(Fit):
    def _pool(self, guard: GammaPopulation, target: Target, stats: Stats, level: Array) -> Pooled:
        mean = Posterior(self.model, self.prior, stats).marginal(target).mean()
        return kass_steffey(self.model, guard.widened, target, stats, level).replace(mean=mean)


def gamma(model: OneRate, stats: Stats) -> Fit:
    """Fit a ``Gamma`` prior to a fleet by maximising the negative-binomial likelihood of its units.

    If the units differ no more than chance would make them, the likelihood rises for ever with the shape. The fit is
    then flagged as collapsed, with the pooled rate as its mean and a shape of 10,000 or more.

    Args:
        model: A one-rate model.
        stats: One element for each unit. Use ``jax.vmap`` for many fleets, padded with units of no exposure.

    >>> import jaxcensor as jc
    >>> failures = [5, 1, 5, 14, 3, 19, 1, 1, 4, 22]
    >>> exposure = [94.3, 15.7, 62.9, 126, 5.24, 31.4, 1.05, 1.05, 2.1, 10.5]
    >>> prior = gamma(jc.Exponential(), jc.Stats(failures, exposure)).prior
    >>> round(float(prior.shape), 6), round(float(prior.rate), 6)
    (0.822965, 1.261653)
    """
    stats = as_floats(checked_fleet(model, stats))
    population = gamma_population(stats)
    return announced(_GammaFit(model, stats, population.prior, population.log_likelihood, population.status))
