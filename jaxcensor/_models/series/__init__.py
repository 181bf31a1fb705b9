"""Competing causes, each with its own law. Its modules register what a ``Series`` does in a way of its own."""

from jaxcensor._models.series import posterior, priors, truth  # noqa: F401
