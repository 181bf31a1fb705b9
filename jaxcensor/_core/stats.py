"""Sufficient statistics."""

from jaxcensor._numerics.pytree import Numeric, Pytree, vector


class Stats(Pytree):
    """All that the likelihood ``rate**failures * exp(-rate * exposure)`` keeps of a dataset, or of a batch of them.

    Attributes:
        failures: The failures seen. Under competing risks the causes are the last axis.
        exposure: The total time on test, on the model's clock: the sum of squared times for Rayleigh.
        n: The number of units. Only Koziol-Green needs it.
    """

    failures: Numeric
    exposure: Numeric
    n: Numeric = None


class CauseStats(Stats):
    """``Stats`` that know that the last axis of ``failures`` runs over causes, and is no batch axis."""

    failures: Numeric = vector()
