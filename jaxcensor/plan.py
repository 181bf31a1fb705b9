"""Test planning: choose the size, the duration or the censoring scheme of a life test before it is run.

- ``smallest`` finds the smallest test that reaches a Bayes risk or a mean interval length.
- ``best`` finds the test that minimises the Bayes risk plus a cost for each unit, failure or unit of time.
- ``demonstration`` finds how long a test must run to demonstrate a requirement, and the probability of passing it.
- ``removals`` finds the progressive censoring scheme with the best expected information.
"""

from jaxcensor._analyses.plan.demonstration import Demonstration, demonstration
from jaxcensor._analyses.plan.removals import RemovalPlan, removals
from jaxcensor._analyses.plan.size import Plan, best, smallest

__all__ = ["Demonstration", "Plan", "RemovalPlan", "best", "demonstration", "removals", "smallest"]
