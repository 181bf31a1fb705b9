"""Designs of a life test: how many units start, and when each is censored."""

from jaxcensor._core.designs import Complete, Design, FirstFailure, Hybrid, Progressive, TypeI, TypeII
from jaxcensor._core.timed_designs import Adaptive, Inspection, ProgressiveHybrid
from jaxcensor._core.unknown_causes import UnknownCauses
from jaxcensor._models.random_censoring import RandomCensoring

__all__ = [
    "Adaptive",
    "Complete",
    "Design",
    "FirstFailure",
    "Hybrid",
    "Inspection",
    "Progressive",
    "ProgressiveHybrid",
    "RandomCensoring",
    "TypeI",
    "TypeII",
    "UnknownCauses",
]
