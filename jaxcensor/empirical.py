"""Empirical Bayes: learn the prior from a fleet of similar units, each with a failure rate of its own.

Start with ``npmle``, which assumes no shape for the prior. ``gamma`` fits a gamma prior, which suits a small fleet, and
``parametric`` any other family. Each returns a ``Fit``, whose ``estimate`` gives every unit's pooled estimate and
interval.

The rest is for studying methods. ``kernel`` is Pensky and Singh's estimator of the Bayes rule, ``oracle`` is the Bayes
rule under a known prior, and ``regret`` simulates what a method loses against that rule.
"""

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
