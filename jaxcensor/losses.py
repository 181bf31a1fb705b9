"""Loss functions: the cost of reporting an estimate when the target has a given true value.

A loss has two uses. As an estimator it stands for its Bayes estimate, the value with the least posterior expected loss:
``marginal.estimate(Linex(0.5))``. As a score, in ``sweep`` or ``bayes_risk``, it measures any estimator against the
truth.

``Squared``, ``Absolute``, ``Pinball``, ``Linex`` and ``Balanced`` measure the difference between estimate and truth.
``Entropy`` and ``SquaredLog`` measure their ratio, so they need a positive target and do not depend on its unit. For
another loss, give a function to ``Custom`` or subclass ``Loss``.

The numbers of a loss may be arrays, which broadcast with the batch.
"""

from jaxcensor._core.losses import Absolute, Balanced, Custom, Entropy, Linex, Loss, Pinball, Squared, SquaredLog

__all__ = ["Absolute", "Balanced", "Custom", "Entropy", "Linex", "Loss", "Pinball", "Squared", "SquaredLog"]
