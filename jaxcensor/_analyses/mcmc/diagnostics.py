"""Split R-hat and the effective sample size, as in Gelman et al., "Bayesian Data Analysis", third edition.

NumPyro's and ArviZ's run on the host; these pass ``jit`` and ``vmap``.
"""

import jax
import jax.numpy as jnp
from jax import Array


def mixing(draws: Array) -> tuple[Array, Array]:
    """R-hat and the effective size of one quantity, from an array of chains by draws."""
    n = draws.shape[1] // 2
    halves = jnp.concatenate([draws[:, :n], draws[:, -n:]]) - draws[0, 0]
    halves = halves / jnp.abs(halves).max()
    means = halves.mean(-1, keepdims=True)
    size = 2 ** (2 * n - 1).bit_length()
    spectrum = jnp.fft.rfft(halves - means, size)
    covariances = jnp.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(0), size)[:n] / n
    within, pooled = covariances[0] * n / (n - 1), covariances[0] + means.var(ddof=1)
    correlations = (1 - (within - covariances) / pooled).at[0].set(1)
    # Geyer's rule: sums of neighbours are positive and fall, until noise takes over.
    pairs = correlations[: n // 2 * 2].reshape(-1, 2).sum(-1)
    time = 2 * jax.lax.cummin(jnp.maximum(pairs, 0)).sum() - 1
    return jnp.sqrt(pooled / within), halves.size / jnp.maximum(time, 1 / jnp.log10(halves.size * 1.0))
