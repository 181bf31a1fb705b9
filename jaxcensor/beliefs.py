"""Statements of what an expert believes, to which ``jaxcensor.elicit`` fits a prior.

``Quantile`` and ``Between`` state a probability. ``Mean``, ``Std`` and ``Mode`` state a summary of the prior, and
``Worth`` its effective number of failures. A belief may be about any target of the model, or about ``"lifetime"``, the
lifetime of one new unit. So "half of these units last 600 hours" is ``Quantile("lifetime", 0.5, 600)``.
"""

from jaxcensor._analyses.elicitation.beliefs import Belief, Between, Mean, Mode, Quantile, Std, Worth

__all__ = ["Belief", "Between", "Mean", "Mode", "Quantile", "Std", "Worth"]
