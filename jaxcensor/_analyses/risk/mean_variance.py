"""Two quick ways to the Bayes risk of the posterior mean, which is the mean posterior variance.

Under a conjugate prior it has a closed form, for any real count and any number of causes. Under any other prior on one
rate, the log of the rate and the log of ``rate * exposure`` are independent. So on one even grid for both, the
posterior moments at every exposure are a convolution, which is seven times faster than the general routine.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._analyses.risk.experiment import Experiment, for_each_cause
from jaxcensor._core.gamma_and_beta import LogGamma
from jaxcensor._core.log_scale import signed_expm1
from jaxcensor._core.tails import converges
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.transforms import Logistic, Power, PowerWeight, is_linear
from jaxcensor._models.competing_risks.priors import common_rate_gammas
from jaxcensor._models.exact_posterior import before_data
from jaxcensor._models.one_rate.prior import log_density_within_bounds
from jaxcensor._numerics.batching import trace_one
from jaxcensor._numerics.elementary import by_precision, differentiable_where
from jaxcensor._numerics.gamma_function import log_gamma_width

_POINTS, _TAPS, _TAPS_BELOW = 768, 128, 108


def closed_risk(experiment: Experiment) -> Array | None:
    """The mean posterior variance under a conjugate prior, or None where the general routine is needed."""
    model, prior, design = experiment.model, experiment.prior, experiment.design
    if experiment.misspecified is not None or design.time_limit is not None:
        return None
    coordinate, transform = model.resolve_target(experiment.target)
    count = design.failure_range[0] * model.nu
    if model.hazard_count == 1:
        return _power_of_gamma(before_data(model, prior).law(coordinate), transform, count)
    if (shares := common_rate_gammas(prior, coordinate.cause)) is None:
        return None
    own, others, rate, power = shares
    total = own + others
    share_risk = own * others / (total * (total + 1) * (total + count))
    if coordinate.name == "total":
        return _power_of_gamma(LogGamma.of(total + power, rate), transform, count)
    if coordinate.name == "odds" and isinstance(transform, Logistic):
        return share_risk
    if coordinate.name == "rate" and is_linear(transform):
        # The rate is the total times its share, and the two stay independent.
        shape, share_square = total + power, own * (own + 1) / (total * (total + 1))
        spread = (share_square + (shape + count) * share_risk) / (shape + count + 1)
        return (transform.scale / rate) ** 2 * shape * (shape + 1) * spread
    return None


def has_closed_risk(experiment: Experiment) -> bool:
    """Whether ``closed_risk`` gives a number for a batch."""
    return trace_one(_closed_for_each_cause, experiment) is not None


def _closed_for_each_cause(experiment: Experiment) -> Array | None:
    return for_each_cause(experiment, operation=closed_risk)


def _power_of_gamma(law: Any, transform: Any, count: Array) -> Array | None:
    """The posterior variance is a fixed share of the second moment, whose mean is the prior's second moment."""
    if not (isinstance(law, LogGamma) and isinstance(transform, Power)):
        return None
    shape, rate = law.parameters
    before = TargetDistribution.of(law, transform).summary()
    log_mean, log_std = transform.replace(scale=1.0).gamma_moments(shape + count, jnp.zeros_like(rate))
    finite = before.std < jnp.inf
    mean, std = (jnp.where(finite, differentiable_where(finite, x), 1) for x in (before.mean, before.std))
    risk = (mean**2 + std**2) / (1 + jnp.exp(2 * (log_mean - log_std)))
    return jnp.where(finite, jnp.where(risk < jnp.inf, risk, jnp.nan), before.std)


def suits_convolution(experiment: Experiment) -> bool:
    """Whether ``convolved_risk`` applies."""
    plain = experiment.misspecified is None and experiment.design.time_limit is None
    return plain and experiment.model.hazard_count == 1


def convolved_risk(experiment: Experiment) -> Array:
    """The mean posterior variance, or NaN where the grid proves too coarse or too short."""
    model, prior = experiment.model, experiment.prior
    coordinate, transform = model.resolve_target(experiment.target)
    count = experiment.design.failure_range[0] * model.nu
    peaks, widths = before_data(model, jax.lax.stop_gradient(prior)).law(coordinate).peaks_and_widths()
    step = jax.lax.stop_gradient(0.5 / jnp.sqrt(count + 2 + (1 / widths.min() - 1) ** 2))
    terms = _terms(prior, transform, peaks[0], step)
    z = step * (jnp.arange(_TAPS, dtype=step.dtype) - _TAPS_BELOW)
    taps = step * jnp.exp(count * (z - jnp.expm1(z)) - log_gamma_width(count))

    risk, lost = _mean_variance(terms, taps)
    rough, _ = _mean_variance(*jax.lax.stop_gradient((2 * terms[:, ::2], 2 * taps[::2])))
    # Halving the step squares the error, unless the prior has a kink or a spike; those show in its mass.
    beyond = (terms[2, 0] + terms[2, -1] + lost) / risk
    errors = [(rough / risk - 1) ** 2, terms[0].sum() - 1, (taps.sum() - 1) / 10, 100 * beyond]
    risk = risk * transform.value(peaks[0]) ** 2
    held = (jnp.abs(jnp.stack(errors)) < by_precision(risk, 2e-10, 2e-5)).all() & (risk > 0) & (risk < jnp.inf)
    finite, determined = converges(prior.tails(), PowerWeight(transform, 2.0).tails())
    return jnp.where(finite, jnp.where(held, risk, jnp.nan), jnp.where(determined, jnp.inf, jnp.nan))


def _terms(prior: Any, transform: Any, centre: Array, step: Array) -> Array:
    """The prior's mass at each point, times the powers 0, 1 and 2 of the target's relative change from the centre."""
    offset = step * (jnp.arange(_POINTS, dtype=step.dtype) - _POINTS // 2)
    log_mass = log_density_within_bounds(prior, centre + offset) + jnp.log(step)
    log, factor = signed_expm1(transform.log_change(centre, offset))
    logs = jnp.stack([log_mass, log_mass + log, log_mass + 2 * log])
    counted = ~(logs < by_precision(log, -700.0, -85.0))
    return jnp.where(counted, jnp.exp(differentiable_where(counted, logs)), 0) * jnp.stack(
        [jnp.ones_like(factor), factor, factor**2]
    )


def _mean_variance(terms: Array, taps: Array) -> tuple[Array, Array]:
    """The mean posterior variance, and the second moment where the density of the exposure underflows."""
    # As a product with a banded matrix, whose row i is the taps moved by i: XLA's convolutions are slow under vmap.
    size = len(taps)
    band = jnp.tile(jnp.pad(taps, (0, size + 1)), size)[: 2 * size * size].reshape(size, 2 * size)
    blocks = jnp.pad(terms, ((0, 0), (size, size))).reshape(3, -1, size)
    windows = jnp.concatenate([blocks[:, :-1], blocks[:, 1:]], -1)
    mass, first, second = jnp.matmul(windows, band.T, precision="highest")
    counted = mass > jnp.finfo(mass.dtype).tiny ** 0.45
    variance = second - first * (first / jnp.where(counted, mass, 1))
    return jnp.where(counted, variance, 0).sum(), jnp.where(counted, 0, second).sum()
