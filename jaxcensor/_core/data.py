"""The data of the rate models: sufficient statistics, and the simulated records that reduce to them."""

from __future__ import annotations

from typing import Any, TypeAlias

from jaxcensor._numerics.pytree import Numbers, OptionalNumbers, Pytree, scalar, vector

# A model's own data: any pytree of arrays.
Data: TypeAlias = Any


class Stats(Pytree):
    """The sufficient statistics of a rate model: the number of failures and the total exposure.

    The likelihood of a rate is ``rate**failures * exp(-rate * exposure)``, so these two numbers are all that matters
    of a dataset. Get them from ``model.summarize``, or build them from totals that you already have. The fields
    broadcast, and arrays make a batch of datasets.

    Args:
        failures: The number of failures seen. Under competing risks the last axis runs over the causes.
        exposure: The total time on test of all units, failed or not, on the model's time scale. That is the sum of
            the times for ``Exponential``, of their squares for ``Rayleigh``, and of ``time**shape`` for ``Weibull``.
        n: The number of units. Only ``KoziolGreen`` needs it.
        unknown: Under competing risks, the number of further failures whose cause is not known; None if there are none.

    Raises:
        ValueError: When the statistics are used, if a number is negative or not finite, or the shapes do not broadcast.

    Example:
        >>> import jaxcensor as jc
        >>> stats = jc.Exponential().summarize(time=[310.0, 599.0, 1000.0], event=[1, 1, 0])
        >>> float(stats.failures), float(stats.exposure)
        (2.0, 1909.0)
        >>> jc.posterior(jc.Exponential(), None, jc.Stats(failures=[2, 5], exposure=1909)).shape
        (2,)
    """

    failures: Numbers
    exposure: Numbers
    n: Numbers = scalar(default=None)
    unknown: OptionalNumbers = scalar(default=None)


class CauseStats(Stats):
    """``Stats`` that know that the last axis of ``failures`` runs over causes, and is no batch axis."""

    failures: Numbers = vector()


class Records(Pytree):
    """Simulated records with one entry for each unit, as ``simulate_records`` returns them.

    Pass the fields to ``model.summarize``, or ``lower`` and ``upper`` to ``model.summarize_intervals``. Each field has
    the shape of the batch of datasets, and then a last axis of units.

    Attributes:
        time: When each unit failed or was censored. Under ``Inspection``, the inspection at which the unit was found
            to have failed, or was last seen working.
        event: Whether each unit failed.
        cause: Under competing risks, the cause of each failure, counted from 0. It is -1 for a censored unit and for a
            failure of unknown cause. Otherwise None.
        lower: Under ``Inspection``, the lower end of the interval that holds each lifetime. Otherwise None.
        upper: Under ``Inspection``, the upper end of that interval, which is ``inf`` for a survivor. Otherwise None.
    """

    time: Numbers = vector()
    event: Numbers = vector()
    cause: OptionalNumbers = vector(default=None)
    lower: OptionalNumbers = vector(default=None)
    upper: OptionalNumbers = vector(default=None)
