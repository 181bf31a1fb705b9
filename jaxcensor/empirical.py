"""Empirical Bayes: learn the prior from a fleet of units. ``npmle`` is the method to start with."""

from jaxcensor._analyses.empirical.kernel import KernelRule, kernel
from jaxcensor._analyses.empirical.npmle import NpmleFit, npmle
from jaxcensor._analyses.empirical.parametric import gamma, parametric
from jaxcensor._analyses.empirical.regret import BayesRule, Regret, oracle, regret
from jaxcensor._analyses.empirical.result import CollapseWarning, Fit, Pooled

__all__ = [
    "BayesRule",
    "CollapseWarning",
    "Fit",
    "KernelRule",
    "NpmleFit",
    "Pooled",
    "Regret",
    "gamma",
    "kernel",
    "npmle",
    "oracle",
    "parametric",
    "regret",
]
