"""Targets: the quantities that can be estimated, such as a reliability or a quantile of life.

Wherever a target is asked for, it can be given in three ways:

- A string, for a target with no argument: a parameter such as ``"rate"``, ``"mean_life"``, ``"life_variance"``, or a
  B-life such as ``"b10"``.
- An instance of one of these classes, such as ``Reliability(500)``, or of your own subclass of ``Target``.
- A function of the dictionary of parameters, such as ``lambda params: 1 / params["rate"]``.

The numbers of a target may be arrays, which broadcast with the batch: ``Reliability([100, 200, 500])`` gives a curve.
Times are in the unit of the data.
"""

from jaxcensor._core.targets import Cause, Hazard, Incidence, LifeQuantile, Lifetime, RatePower, Reliability, Target

__all__ = [
    "Cause",
    "Hazard",
    "Incidence",
    "LifeQuantile",
    "Lifetime",
    "RatePower",
    "Reliability",
    "Target",
]
