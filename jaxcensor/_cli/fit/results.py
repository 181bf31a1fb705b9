"""The two ways to fit each group, exactly or by NUTS, and the estimates that a fit gives."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

import jaxcensor as jc
from jaxcensor._analyses.estimate import estimate_of
from jaxcensor._cli import console
from jaxcensor._core.marginal import as_source
from jaxcensor._core.target_distribution import Summary
from jaxcensor._execution.runner import run_work
from jaxcensor._execution.threads import in_parallel
from jaxcensor._models.rate_model import RateModel
from jaxcensor._models.records import right_censored
from jaxcensor._numerics.devices import DevicePolicy
from jaxcensor._numerics.pytree import as_leaf
from jaxcensor._reader.data import MAX_CELLS, LifeData

Task = TypeVar("Task")
Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class Fit:
    """A model fitted to each group, by any method.

    Attributes:
        stats, records: One is None: the first where the data have no sufficient statistics.
        posterior: A ``Posterior`` or ``Chains``, with the groups as its batch.
        alone: Under a ``Series``, the fit of each cause's own law, with the other causes censored.
    """

    data: LifeData
    model: Any
    prior: Any
    stats: Any
    records: Any
    level: float
    posterior: Any
    alone: tuple["Fit", ...] = ()

    def marginal(self, target: Any) -> "jc.Marginal":
        """That of a target, over the groups."""
        # As powers of the rate, the two usual targets share one compilation.
        is_exponential = isinstance(self.model, RateModel) and self.model.alpha == self.model.nu == 1
        if is_exponential and target in ("rate", "mean_life"):
            target = jc.targets.RatePower(1.0 if target == "rate" else -1.0)
        return self.posterior.marginal(target)

    def estimate(self, target: Any, quantiles: Sequence[float]) -> "jc.Estimate":
        """Over the groups, and then the causes if the target has them."""
        marginal = self.marginal(target)
        if isinstance(self.posterior, jc.Posterior):
            return estimate_of(self.posterior, marginal.target, as_leaf(self.level), as_leaf(list(quantiles)))
        return as_estimate(marginal.summary(self.probabilities(quantiles)))

    def probabilities(self, quantiles: Sequence[float]) -> list[float]:
        """Those of the interval's ends, and then these."""
        return [(1 - self.level) / 2, (1 + self.level) / 2, *quantiles]

    def estimates(self, requests: Iterable[tuple[Any, Sequence[float]]]) -> list["jc.Estimate"]:
        """``estimate`` of each pair."""
        return self.each(lambda request: self.estimate(*request), requests)

    def each(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
        """Some work for each task. That on records mostly waits to compile, and does so side by side."""
        if self.records is None:
            return list(map(work, tasks))
        return list(in_parallel(lambda task, _: work(task), tasks, DevicePolicy.current()))


def as_estimate(summary: Summary) -> "jc.Estimate":
    """From a summary at ``Fit.probabilities``."""
    found = jax.device_get(summary)
    ends = np.moveaxis(found.quantiles, -1, 0)
    return jc.Estimate(found.mean, found.std, ends[0], ends[1], found.status, ends[2:])


class Part(NamedTuple):
    """A target of one fit, which gives some of the rows under a name. ``cause`` is that of a fit of one alone."""

    name: str
    fit: Fit
    target: Any
    cause: int | None = None


class Block(NamedTuple):
    """The rows under one name. The estimate runs over the groups and then ``causes``, where None is the whole unit."""

    causes: tuple[int | None, ...]
    estimate: "jc.Estimate"


def blocks_of(parts: Sequence[Part], estimates: Sequence["jc.Estimate"]) -> dict[str, Block]:
    """The estimates of some parts, joined by name."""
    blocks: dict[str, Block] = {}
    for part, estimate in zip(parts, estimates, strict=True):
        if np.ndim(estimate.mean) > 1:
            block = Block(tuple(range(np.shape(estimate.mean)[1])), estimate)
        else:
            block = Block((part.cause,), jax.tree.map(lambda x: np.asarray(x)[..., None], estimate))
        if earlier := blocks.get(part.name):
            joined = jax.tree.map(lambda *two: np.concatenate(two, -1), earlier.estimate, block.estimate)
            block = Block(earlier.causes + block.causes, joined)
        blocks[part.name] = block
    return blocks


def exact(data: LifeData, model: Any, prior: Any, level: float) -> Fit:
    """All groups as one batch of ``estimate``. The targets share one posterior, and so its nodes."""
    stats, records = _reduced(data, model)
    post = jc.posterior(model, prior, stats or records)
    as_source(post).with_nodes(run_work)
    return Fit(data, model, prior, stats, records, level, post)


def _reduced(data: LifeData, model: Any) -> tuple[Any, Any]:
    """The sufficient statistics of each group, or else its records."""
    is_whole = lambda: not data.has_records or (data.event & (data.entry == 0))[data.count > 0].all()
    if isinstance(model, RateModel) and (model.nu == 1 or is_whole()):
        return data.stats(model), None
    return None, padded_records(data, model if isinstance(model, jc.Series) else None)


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
    return Fit(data, model, prior, stats, records, level, chains)


def padded_records(data: LifeData, series: "jc.Series | None" = None) -> Any:
    """The whole records, with a row for each group; with their causes, for a ``series``."""
    if not data.has_records:
        raise ValueError("summaries hold nothing about the shape: give records, or --model weibull with --shape")
    sizes = np.bincount(data.group)
    if len(sizes) * sizes.max() > MAX_CELLS:
        raise ValueError(f"the groups times the rows of the largest pass the limit of {MAX_CELLS:,}: split the file")
    mask = np.arange(sizes.max()) < sizes[:, None]
    rows = np.zeros(mask.shape, int)
    rows[mask] = np.argsort(data.group, kind="stable")
    entry = data.entry[rows] if data.entry.any() else None
    if series:
        columns = data.time[rows], data.event[rows], data.cause[rows]
        return series.summarize(*columns, count=data.count[rows], entry=entry, mask=mask)
    return right_censored(data.time[rows], data.event[rows], data.count[rows], entry, None, mask)
