"""Test planning: the smallest test that reaches a goal, the best under a cost, and a demonstration test."""

from jaxcensor._analyses.plan.demonstration import Demonstration, demonstration
from jaxcensor._analyses.plan.size import Plan, best, smallest

__all__ = ["Demonstration", "Plan", "best", "demonstration", "smallest"]
