"""What ``mcmc`` returns, and how well its chains mixed.

The split R-hat and the effective sizes are those of Vehtari, Gelman, Simpson, Carpenter and Buerkner,
"Rank-normalization, folding, and localization: an improved R-hat for assessing convergence of MCMC". NumPyro's and
ArviZ's run on the host; these pass ``jit`` and ``vmap``.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.mcmc.draws import Draws
from jaxcensor._core.marginal import Marginal
from jaxcensor._core.targets import Cause, Lifetime, Parameters, Target, TargetLike
from jaxcensor._models.model import target_of
from jaxcensor._models.parameters import from_vector
from jaxcensor._numerics.batching import batch_shape, for_each
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.pytree import Numeric, Pytree

if TYPE_CHECKING:
    import arviz


class Chains(Pytree):
    """The Markov chains of a dataset or a batch of datasets, as ``mcmc`` returns them.

    Read ``status`` first. Then ``marginal`` gives the posterior of any target, with the methods of an exact posterior.

    Attributes:
        r_hat: The largest rank-normalised split R-hat among the parameters, with the batch shape. It is near 1 when the
            chains agree.
        ess: The least bulk or tail effective sample size among the parameters, over all chains, with the batch shape.
        acceptance: The mean probability of acceptance, with the batch shape.
        diverging: Whether each trajectory diverged, of shape ``(*batch, chains, draws)``.
    """

    _source: Draws
    r_hat: Array
    ess: Array
    acceptance: Array
    diverging: Array

    def __repr__(self) -> str:
        *_, chains, draws = self.diverging.shape
        return f"Chains({', '.join(self._source.model.parameters)}; shape={self.shape}, chains={chains}, draws={draws})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return self.r_hat.shape

    @property
    def status(self) -> Array:
        """The ``Status`` code of each dataset, with the batch shape.

        A dataset with ``BAD_MIXING`` keeps its draws. The draws of a dataset with no posterior are NaN.
        """
        return self._source.status

    @property
    def divergences(self) -> Array:
        """How many trajectories of each dataset diverged after the warm-up, with the batch shape."""
        return self.diverging.sum((-2, -1))

    @property
    def draws(self) -> Parameters:
        """The draws of each parameter by name, of shape ``(*batch, chains, draws)`` and then any axis of causes."""
        return from_vector(self._source.model, self._source.rows)

    @standard_promotion
    def marginal(self, target: TargetLike) -> Marginal:
        """The posterior of one target, from the draws of all chains.

        Args:
            target: A name, one of ``jaxcensor.targets``, or a function of the parameters.

        Returns:
            A ``Marginal`` with the batch shape broadcast with the target's, then an axis of causes if the target has
            one. Its mode and its density are kernel estimates.

        Raises:
            ValueError: If the model has no such target, its concrete arguments are invalid, or the shapes do not
                broadcast.
        """
        self._source.model.check_target(target := target_of(self._source.model, target))
        batch_shape(marginal := Marginal(self._source, target))
        return marginal

    def predictive(self, n: Numeric = 1, order: Numeric = 1, *, after: Numeric | None = None) -> Marginal:
        """The predictive distribution of the time of failure number ``order`` among ``n`` units.

        It is estimated from one simulated future observation for each draw.

        Args:
            n: How many units there are. For the next failures of a censored sample, the number of its survivors.
            order: Which of their failures to predict, from 1 to ``n``.
            after: The age that the units have survived to, or None for new units.

        Returns:
            A ``Marginal`` with the batch shape, broadcast with the shapes of the arguments.

        Raises:
            ValueError: If a concrete argument is invalid, or the shapes do not broadcast.
        """
        return self.marginal(Lifetime(n, order, after))

    def mcse(self, target: TargetLike) -> Array:
        """The Monte Carlo standard error of the posterior mean of a target: ``std / sqrt(effective sample size)``.

        Args:
            target: A name, one of ``jaxcensor.targets``, or a function of the parameters.

        Returns:
            The errors, with the shape of ``marginal(target)``. They are NaN where the standard deviation is NaN.

        Raises:
            ValueError: For the same reasons as ``marginal``.
        """
        marginal = self.marginal(target)
        return marginal.std() / jnp.sqrt(for_each(_effective_size, self._source, marginal.target))

    def to_arviz(self) -> arviz.InferenceData:
        """Convert the draws and the divergences for ArviZ, which the ``arviz`` extra installs.

        Returns:
            An ``InferenceData`` (from ArviZ 1.0, a ``DataTree``) with the groups ``posterior`` and ``sample_stats``.
            The axes are ``chain``, ``draw``, those of the batch, and any ``cause``. One batch axis is named
            ``dataset``, and several ``dataset_0``, ``dataset_1`` and so on.

        Raises:
            ImportError: If ArviZ is not installed.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install 'jaxcensor[arviz]'") from error
        rank = len(self.shape)
        axes = ["dataset"] if rank == 1 else [f"dataset_{i}" for i in range(rank)]
        chains_first = lambda x: np.moveaxis(np.asarray(x), (rank, rank + 1), (0, 1))
        posterior = {name: chains_first(x) for name, x in self.draws.items()}
        dims = {name: axes + ["cause"] * (x.ndim - rank - 2) for name, x in posterior.items()} | {"diverging": axes}
        groups = {"posterior": posterior, "sample_stats": {"diverging": chains_first(self.diverging)}}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, dims=dims)
        return arviz.from_dict(groups, dims=dims)


def _effective_size(source: Draws, target: Target) -> Array:
    if (causes := source.causes_of(target)) is not None:
        return jax.vmap(lambda j: _effective_size(source, Cause(j, target)))(jnp.arange(causes))
    values = source.values(target)
    return jnp.where((values == values[0, 0]).all(), values.size, mixing(values)[1])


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


def convergence(draws: Array) -> tuple[Array, Array]:
    """The rank-normalised split R-hat of an array of chains by draws, and the lesser of its bulk and tail sizes."""
    n = draws.shape[1] // 2
    kept = jnp.concatenate([draws[:, :n], draws[:, -n:]], 1)
    ranks = _mid_ranks(kept.ravel()).reshape(kept.shape)
    scores = jax.scipy.special.ndtri((ranks + 0.625) / (kept.size + 0.25))
    below = [(ranks <= level * (kept.size - 1)).astype(draws.dtype) for level in (0.05, 0.95)]
    r_hats, sizes = jax.vmap(mixing)(jnp.stack([scores, *below]))
    return r_hats[0], sizes.min()


def _mid_ranks(values: Array) -> Array:
    """Ranks from 0. A chain that stays put gives ties, which share the mean of theirs."""
    places = jnp.arange(len(values), dtype=jnp.int32)
    ordered, order = jax.lax.sort((values, places), num_keys=1, is_stable=False)
    differs = ordered[1:] != ordered[:-1]
    first = jax.lax.cummax(jnp.where(jnp.append(True, differs), places, 0))
    last = jax.lax.cummin(jnp.where(jnp.append(differs, True), places, len(values)), reverse=True)
    return jnp.zeros_like(values).at[order].set((first + last).astype(values.dtype) / 2, unique_indices=True)
