"""Gamma, beta and binomial random variates, which are quicker on a CPU than those of ``jax.random``.

The samplers are exact: they use rejection or inversion, and no approximation of the distribution. They work under
``jit`` and ``vmap``, and gamma and beta variates can be differentiated in their parameters. The same key does not give
the same numbers as in ``jax.random``.
"""

from jaxcensor._numerics.variates import beta, binomial, gamma, log_gamma

__all__ = ["beta", "binomial", "gamma", "log_gamma"]
