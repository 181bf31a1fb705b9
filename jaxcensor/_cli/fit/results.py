"""The two ways to fit each group, exactly or by NUTS, and the long table of the estimates."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

import jaxcensor as jc
from jaxcensor._analyses.estimate import estimate_of
from jaxcensor._cli import console
from jaxcensor._core.marginal import as_source
from jaxcensor._execution.runner import run_work
from jaxcensor._execution.threads import in_parallel
from jaxcensor._models.rate_model import RateModel
from jaxcensor._models.records import right_censored
from jaxcensor._numerics.devices import DevicePolicy
from jaxcensor._numerics.pytree import as_leaf
from jaxcensor._reader.data import MAX_CELLS, LifeData


@dataclasses.dataclass(frozen=True)
class Fit:
    """A model fitted to each group, by any method.

    ``estimate(target, quantiles)`` gives an ``Estimate`` over the groups, and then the causes if the target has them.
    Of ``stats`` and ``records``, one is None: the first where the data have no sufficient statistics.
    """

    data: LifeData
    model: Any
    prior: Any
    stats: Any
    records: Any
    level: float
    estimate: Callable[[Any, Sequence[float]], "jc.Estimate"]

    def estimates(self, requests: Iterable[tuple[Any, Sequence[float]]]) -> list["jc.Estimate"]:
        """``estimate`` of each pair. Those from records mostly wait to compile, and do so side by side."""
        if self.records is None:
            return list(itertools.starmap(self.estimate, requests))
        return list(in_parallel(lambda request, _: self.estimate(*request), requests, DevicePolicy.current()))


def long_table(
    fit: Fit, estimates: Mapping[str, "jc.Estimate"], quantiles: Sequence[float], grouped: bool
) -> dict[str, np.ndarray]:
    """One row for each group, target and cause. The estimates' first quantile is the median."""
    data, groups = fit.data, len(fit.data.groups)
    has_causes = [np.ndim(estimate.mean) > 1 for estimate in estimates.values()]
    causes = [data.causes if each else (None,) for each in has_causes]
    width = sum(map(len, causes))
    down = lambda values: np.repeat(values, width)
    across = lambda labels: np.tile(np.array(labels, object), groups)
    side_by_side = lambda arrays: np.hstack([np.reshape(array, (groups, -1)) for array in arrays]).ravel()
    each = lambda pick: side_by_side(map(pick, estimates.values()))
    units, failures, exposure = _totals(fit)
    by_cause = np.asarray(fit.stats.failures) if any(has_causes) else None
    return {
        "group": down(np.array(data.groups if grouped else [None], object)),
        "cause": across([cause for labels in causes for cause in labels]),
        "target": across([name for name, labels in zip(estimates, causes, strict=True) for _ in labels]),
        "n": down(units),
        "failures": side_by_side(by_cause if each else failures for each in has_causes).astype(np.int64),
        "exposure": down(exposure),
        "mean": each(lambda estimate: estimate.mean),
        "std": each(lambda estimate: estimate.std),
        "median": each(lambda estimate: estimate.quantiles[0]),
        "lower": each(lambda estimate: estimate.lower),
        "upper": each(lambda estimate: estimate.upper),
        **{f"q{p:.12g}": each(lambda estimate, i=i: estimate.quantiles[i]) for i, p in enumerate(quantiles, start=1)},
        "status": np.array([status.name.lower() for status in jc.Status], object)[
            each(lambda estimate: estimate.status)
        ],
    }


def _totals(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's units, failures and exposure. Without a known clock, the exposure is the time on test."""
    data = fit.data
    if not data.has_records:
        units = np.full(len(data.groups), np.nan) if data.n is None else data.total(data.n).astype(np.int64)
        return units, data.total(data.failures), data.total(data.exposure)
    exposure = data.total(data.count * (data.time - data.entry)) if fit.stats is None else fit.stats.exposure
    return data.total(data.count).astype(np.int64), data.total(data.count * data.event), np.asarray(exposure)


def exact(data: LifeData, model: Any, prior: Any, level: float) -> Fit:
    """All groups as one batch of ``estimate``. The targets share one posterior, and so its nodes."""
    stats, records = _reduced(data, model)
    post = jc.posterior(model, prior, stats or records)
    as_source(post).with_nodes(run_work)
    is_exponential = isinstance(model, RateModel) and model.alpha == model.nu == 1

    def estimate(target: Any, quantiles: Sequence[float]) -> "jc.Estimate":
        # As powers of the rate, the two usual targets share one compilation.
        if is_exponential and target in ("rate", "mean_life"):
            target = jc.targets.RatePower(1.0 if target == "rate" else -1.0)
        return estimate_of(post, target, as_leaf(level), as_leaf(list(quantiles)))

    return Fit(data, model, prior, stats, records, level, estimate)


def _reduced(data: LifeData, model: Any) -> tuple[Any, Any]:
    """The sufficient statistics of each group, or else its records."""
    is_whole = lambda: not data.has_records or (data.event & (data.entry == 0))[data.count > 0].all()
    if isinstance(model, RateModel) and (model.nu == 1 or is_whole()):
        return data.stats(model), None
    return None, padded_records(data)


def sampled(data: LifeData, model: Any, prior: Any, level: float, seed: int, settings: Mapping[str, Any]) -> Fit:
    """All groups as one batch of ``mcmc``."""
    stats, records = _reduced(data, model)
    chains = jc.mcmc(jax.random.key(seed), model, prior, stats or records, **settings)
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

    return Fit(data, model, prior, stats, records, level, estimate)


def padded_records(data: LifeData) -> Any:
    """The whole records, with a row for each group."""
    if not data.has_records:
        raise ValueError("summaries hold nothing about the shape: give records, or --model weibull with --shape")
    sizes = np.bincount(data.group)
    if len(sizes) * sizes.max() > MAX_CELLS:
        raise ValueError(f"the groups times the rows of the largest pass the limit of {MAX_CELLS:,}: split the file")
    mask = np.arange(sizes.max()) < sizes[:, None]
    rows = np.zeros(mask.shape, int)
    rows[mask] = np.argsort(data.group, kind="stable")
    entry = data.entry[rows] if data.entry.any() else None
    return right_censored(data.time[rows], data.event[rows], data.count[rows], entry, None, mask)
