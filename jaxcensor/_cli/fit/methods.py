"""The two ways to fit each group: exactly, or by NUTS."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

import jaxcensor as jc
from jaxcensor._cli import console
from jaxcensor._cli.fit.results import Fit
from jaxcensor._execution import executables
from jaxcensor._reader.data import MAX_CELLS, LifeData

_FEW_DATASETS = 500


def exact(data: LifeData, model: Any, prior: Any, level: float) -> Fit:
    """All groups as one batch of ``estimate``."""
    stats = data.stats(model)
    executables.expect_little_work(np.size(stats.failures) <= _FEW_DATASETS)
    is_exponential = model.alpha == model.nu == 1

    def estimate(target: Any, quantiles: Sequence[float]) -> "jc.Estimate":
        # As powers of the rate, the two usual targets share one compilation.
        if is_exponential and target in ("rate", "mean_life"):
            target = jc.targets.RatePower(1.0 if target == "rate" else -1.0)
        return jc.estimate(model, prior, stats, target, level, quantiles=quantiles)

    return Fit(data, model, prior, stats, level, estimate)


def sampled(
    data: LifeData, model: Any, prior: Any, level: float, seed: int, settings: Mapping[str, Any], *, sufficient: bool
) -> Fit:
    """All groups as one batch of ``mcmc``, from their statistics if these are ``sufficient`` and else their records."""
    stats = data.stats(model) if sufficient else None
    chains = jc.mcmc(jax.random.key(seed), model, prior, stats if sufficient else _padded(data, model), **settings)
    if (ran := np.isfinite(np.asarray(chains.r_hat))).any():
        r_hat, ess, divergences = (np.asarray(each)[ran] for each in (chains.r_hat, chains.ess, chains.divergences))
        console.note(
            f"NUTS, with Monte Carlo error: R-hat at most {r_hat.max():.3f}, at least {ess.min():,.0f} effective "
            f"draws, {divergences.sum():,.0f} divergences."
        )

    def estimate(target: Any, quantiles: Sequence[float]) -> "jc.Estimate":
        summary = jax.device_get(chains.marginal(target).summary([(1 - level) / 2, (1 + level) / 2, *quantiles]))
        ends = np.moveaxis(summary.quantiles, -1, 0)
        return jc.Estimate(summary.mean, summary.std, ends[0], ends[1], summary.status, ends[2:])

    return Fit(data, model, prior, stats, level, estimate)


def _padded(data: LifeData, model: Any) -> Any:
    """The model's records, with a row for each group."""
    if not data.has_records:
        raise ValueError("summaries hold nothing about the shape: give records, or --model weibull with --shape")
    sizes = np.bincount(data.group)
    if len(sizes) * sizes.max() > MAX_CELLS:
        raise ValueError(f"the groups times the rows of the largest pass the limit of {MAX_CELLS:,}: split the file")
    mask = np.arange(sizes.max()) < sizes[:, None]
    rows = np.zeros(mask.shape, int)
    rows[mask] = np.argsort(data.group, kind="stable")
    entry = data.entry[rows] if data.entry.any() else None
    return model.summarize(data.time[rows], data.event[rows], count=data.count[rows], entry=entry, mask=mask)
