"""Targets with arguments. The others are strings, such as ``"rate"`` and ``"mean_life"``."""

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
