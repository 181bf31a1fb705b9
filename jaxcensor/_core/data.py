"""The data of the rate models: sufficient statistics, and the simulated records that reduce to them."""

from __future__ import annotations

from typing import Any, TypeAlias

from jaxcensor._numerics.pytree import Numbers, OptionalNumbers, Pytree, scalar, vector

# A model's own data: any pytree of arrays.
Data: TypeAlias = Any


class Stats(Pytree):
    """All that the likelihood ``rate**failures * exp(-rate * exposure)`` keeps of a dataset, or of a batch of them.

    Attributes:
        failures: The failures seen. Under competing risks the causes are the last axis.
        exposure: The total time on test, on the model's clock: the sum of squared times for Rayleigh.
        n: The number of units. Only Koziol-Green needs it.
        unknown: Under competing risks, the further failures whose cause is not known; None if there are none.
    """

    failures: Numbers
    exposure: Numbers
    n: Numbers = scalar(default=None)
    unknown: OptionalNumbers = scalar(default=None)


class CauseStats(Stats):
    """``Stats`` that know that the last axis of ``failures`` runs over causes, and is no batch axis."""

    failures: Numbers = vector()


class Records(Pytree):
    """What ``model.summarize`` takes. Units are the last axis.

    Attributes:
        time: When each unit failed or was censored.
        event: Whether it failed.
        cause: Under competing risks, the cause of each failure, from 0; it is -1 for a censored unit, and for a
            failure of unknown cause.
        lower, upper: Under ``Inspection``, what ``model.summarize_intervals`` takes. ``time`` is then the inspection at
            which a unit was found to have failed, or was last seen.
    """

    time: Numbers = vector()
    event: Numbers = vector()
    cause: OptionalNumbers = vector(default=None)
    lower: OptionalNumbers = vector(default=None)
    upper: OptionalNumbers = vector(default=None)
