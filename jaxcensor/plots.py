"""Plots, drawn with Matplotlib.

Each function draws on the axes ``ax``, or on a new pyplot figure, and returns the axes. Nothing is shown or saved: call
``matplotlib.pyplot.show()`` or ``ax.figure.savefig(path)``.

- One dataset: ``prior_posterior``, ``reliability``, ``probability`` and ``joint``.
- Many groups: ``forest`` and ``shrinkage``.
- An elicited prior: ``elicited``.
- Risks and simulation studies: ``risk_curve`` and ``sweep_measure``.
"""

from jaxcensor._plots.groups import forest, shrinkage
from jaxcensor._plots.laws import joint, probability
from jaxcensor._plots.posteriors import elicited, prior_posterior, reliability
from jaxcensor._plots.studies import risk_curve, sweep_measure

__all__ = [
    "elicited",
    "forest",
    "joint",
    "prior_posterior",
    "probability",
    "reliability",
    "risk_curve",
    "shrinkage",
    "sweep_measure",
]
