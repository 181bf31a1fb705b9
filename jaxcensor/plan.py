"""Test planning: the smallest test that reaches a goal, the best under a cost, a demonstration, and the removals."""

from jaxcensor._analyses.plan.demonstration import Demonstration, demonstration
from jaxcensor._analyses.plan.removals import RemovalPlan, removals
from jaxcensor._analyses.plan.size import Plan, best, smallest

__all__ = ["Demonstration", "Plan", "RemovalPlan", "best", "demonstration", "removals", "smallest"]
