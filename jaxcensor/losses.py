"""Losses, each of which is also an estimator: its Bayes rule."""

from jaxcensor._core.losses import Absolute, Balanced, Custom, Entropy, Linex, Loss, Pinball, Squared, SquaredLog

__all__ = ["Absolute", "Balanced", "Custom", "Entropy", "Linex", "Loss", "Pinball", "Squared", "SquaredLog"]
