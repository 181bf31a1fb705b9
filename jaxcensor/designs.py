"""Designs of a life test: how many units start, and when each is censored.

A design is needed wherever data are imagined and not observed: in ``simulate``, ``sweep``, ``bayes_risk``,
``fisher_information`` and planning. The posterior of observed data needs no design, unless its prior depends on one.

- ``Complete`` censors nothing.
- ``TypeI``, ``TypeII`` and ``Hybrid`` stop the whole test at a time, at a count of failures, or by both.
- ``Progressive``, ``FirstFailure``, ``Adaptive`` and ``ProgressiveHybrid`` withdraw survivors as the test runs.
- ``RandomCensoring`` gives each unit its own censoring time, and ``Inspection`` sees the units at fixed times only.
- ``UnknownCauses`` loses the causes of some failures under another design.

The numbers of a design may be arrays, which broadcast: ``TypeII(20, [10, 15])`` is a batch of two designs. For another
censoring scheme, subclass ``Design``.
"""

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
