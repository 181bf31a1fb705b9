"""Losses, each of which is also an estimator: its Bayes rule."""

from jaxcensor._core.losses import Absolute, Entropy, Linex, Loss, Pinball, Squared

__all__ = [
    "Absolute",
    "Entropy",
    "Linex",
    "Loss",
    "Pinball",
    "Squared",
]
