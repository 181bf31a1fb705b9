"""How much an estimate owes to each hyperparameter."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.data import Stats
from jaxcensor._core.losses import Loss
from jaxcensor._core.marginal import Marginal
from jaxcensor._core.targets import Target
from jaxcensor._models.model import Model
from jaxcensor._models.posterior import posterior
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.batching import as_floats, vectorize


def sensitivity(
    model: Model,
    prior: Prior,
    stats: Stats,
    target: str | Target = "rate",
    estimator: str | Loss | Callable[[Marginal], Array] = "mean",
    *,
    relative: bool = False,
) -> Any:
    """The derivative of an estimate in each hyperparameter, as a record with the prior's own fields.

    Each field has the estimate's shape, then its own last axis if it is a list. Where the estimate is not finite, the
    derivatives are NaN.

    Args:
        estimator: ``"mean"``, ``"median"``, ``"mode"``, a loss, or a function of the marginal, such as
            ``lambda marginal: marginal.quantile(0.05)``.
        relative: Give elasticities, ``d log(estimate) / d log(hyperparameter)``, which have no unit.

    >>> import jaxcensor as jc
    >>> slopes = jc.sensitivity(jc.Exponential(), jc.priors.Gamma(2, 4), jc.Stats(3, 6))
    >>> round(float(slopes.shape), 9), round(float(slopes.rate), 9)
    (0.1, -0.05)
    """
    if not jax.tree.leaves(prior):
        raise ValueError(f"{type(prior).__name__} has no hyperparameter to vary")
    marginal = posterior(model, prior, stats).marginal(target)
    if isinstance(estimator, Loss):
        estimator.check()
        return _slopes(*as_floats((marginal, estimator)), None, relative)
    return _slopes(as_floats(marginal), None, estimator, relative)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _slopes(marginal: Marginal, loss: Loss | None, rule: Any, relative: bool) -> Any:
    def one(marginal: Any, loss: Loss | None) -> Any:
        def estimate(prior: Prior) -> tuple[Array, Array]:
            varied = marginal.replace(source=marginal.source.replace(prior=prior))
            value = jnp.asarray(rule(varied) if callable(rule) else varied.estimate(loss or rule))
            return value, value

        def finish(slope: Array, hyper: Array) -> Array:
            own = value.reshape(value.shape + (1,) * hyper.ndim)
            slope = jnp.where(jnp.isinf(hyper), 0, slope * hyper / own if relative else slope)
            return jnp.where(jnp.isfinite(own), slope, jnp.nan)

        slopes, value = jax.jacrev(estimate, has_aux=True)(marginal.source.prior)
        return jax.tree.map(finish, slopes, marginal.source.prior)

    return vectorize(one, marginal, loss)
