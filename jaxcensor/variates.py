"""Gamma, beta and binomial variates, exact in law, and quicker on a CPU than those of ``jax.random``."""

from jaxcensor._numerics.variates import beta, binomial, gamma, log_gamma

__all__ = ["beta", "binomial", "gamma", "log_gamma"]
