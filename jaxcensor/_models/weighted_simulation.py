"""A simulated test with a weight of 1, whose derivative makes that of a weighted mean over tests unbiased.

Along the draws alone, a derivative would miss every unit that passes a time limit. So each lifetime keeps its place
between the design's cutoffs, and the weight follows the chance of lying there. With no cutoffs that is the plain
derivative along the draws. Where the lifetimes or the cutoffs cannot be seen, the data are held fixed and the weight
follows their likelihood.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core.data import Data
from jaxcensor._core.targets import Parameters, log_survival_at
from jaxcensor._models.model import checked_log_likelihood, lifetimes_at
from jaxcensor._models.simulation import Simulator, is_lifetime_law
from jaxcensor._numerics.batching import float_type
from jaxcensor._numerics.tangents import refusing_derivative
from jaxcensor._numerics.variates import open_uniform

_NO_DERIVATIVE = (
    "this simulation has a derivative in the prior and the truth, but not in the design or the model: that needs one "
    "rate or a Parametric law, drawn unit by unit, and a design with cutoffs"
)


def draw_weighted(simulator: Simulator, key: Array) -> tuple[Parameters, Data, Array]:
    """The true parameters, the data and the weight of one test."""
    (truth_key, life_key, design_key), model, units = jax.random.split(key, 3), simulator.model, simulator.units
    params = simulator.parameters(truth_key, ())
    cutoffs = simulator.design.cutoffs(design_key, units) if units and is_lifetime_law(model) else None
    if cutoffs is None:
        model, design = refusing_derivative(_NO_DERIVATIVE, (model, simulator.design))
        data = simulator.replace(model=model, design=design).test(life_key, jax.lax.stop_gradient(params))
        return params, data, jnp.exp(_change(checked_log_likelihood(model, params, model.validate_data(data))))
    log_survivals = jnp.log(open_uniform(life_key, (units,), dtype := float_type(params)))
    log_weight = jnp.zeros((), dtype)
    if cutoffs.size:
        at_cutoffs = jax.vmap(lambda time: log_survival_at(model, params, time))(cutoffs.astype(dtype).ravel())
        at_cutoffs = jnp.broadcast_to(at_cutoffs.reshape(cutoffs.shape), (units, cutoffs.shape[-1]))
        log_survivals, log_chances = jax.vmap(_between_cutoffs)(log_survivals, at_cutoffs)
        log_weight = jnp.where(jnp.arange(units, dtype=dtype) < simulator.design.units, log_chances, 0).sum()
    return params, simulator.censor(design_key, params, lifetimes_at(model, params, log_survivals)), jnp.exp(log_weight)


def _between_cutoffs(log_survival: Array, at_cutoffs: Array) -> tuple[Array, Array]:
    """The log-survival, moving with the cutoffs on either side of it; and 0, moving as the log chance of that cell."""
    earlier = jnp.where(at_cutoffs >= log_survival, at_cutoffs, 0).min()
    later = jnp.where(at_cutoffs < log_survival, at_cutoffs, -jnp.inf).max()
    # The chance of failing within the cell, for a unit that reaches it.
    failing = jnp.where(later > -jnp.inf, -jnp.expm1(jnp.where(later > -jnp.inf, later, earlier) - earlier), 1)
    share = jax.lax.stop_gradient(-jnp.expm1(log_survival - earlier) / failing)
    moved = earlier + jnp.log1p(-jnp.minimum(share, 1 - jnp.finfo(share.dtype).eps) * failing)
    return log_survival + _change(moved), _change(earlier + jnp.log(failing))


def _change(x: Array) -> Array:
    return x - jax.lax.stop_gradient(x)
