"""Beliefs for ``jaxcensor.elicit``. A target is any of the model's, or ``"lifetime"`` for that of a new unit."""

from jaxcensor._analyses.elicitation.beliefs import Belief, Between, Mean, Mode, Quantile, Std, Worth

__all__ = ["Belief", "Between", "Mean", "Mode", "Quantile", "Std", "Worth"]
