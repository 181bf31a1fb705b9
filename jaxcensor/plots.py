"""Pictures, by Matplotlib. Each function draws on the axes ``ax``, or on new ones, and returns them."""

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
