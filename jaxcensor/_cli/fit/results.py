"""The two ways to fit each group, exactly or by NUTS, and the estimates that a fit gives."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

import jaxcensor as jc
from jaxcensor._analyses.estimate import estimate_of
from jaxcensor._cli import console
from jaxcensor._core.marginal_source import as_source
from jaxcensor._core.target_distribution import Summary
from jaxcensor._execution.runner import run_work
from jaxcensor._execution.threads import in_parallel
from jaxcensor._models.grouped_rows import alike_in_size
from jaxcensor._models.rate_model import RateModel
from jaxcensor._numerics.devices import DevicePolicy
from jaxcensor._numerics.pytree import as_leaf
from jaxcensor._reader.data import LifeData
from jaxcensor._reader.reduction import reduced
from jaxcensor._reader.selection import merged, only
from jaxcensor._reader.suitability import check_suits, needs_records

Task = TypeVar("Task")
Result = TypeVar("Result")


class Batch(NamedTuple):
    """The indices of some groups, their statistics or records, and their ``Posterior`` or ``Chains``."""

    groups: np.ndarray
    reduced: Any
    posterior: Any


@dataclasses.dataclass(frozen=True)
class Fit:
    """A model fitted to each group, by any method.

    Attributes:
        batches: One, unless the groups have whole records of very unequal length.
        alone: Under a ``Series``, the fit of each cause's own law, with the other causes censored.
    """

    data: LifeData
    model: Any
    prior: Any
    level: float
    batches: Sequence[Batch]
    alone: tuple["Fit", ...] = ()

    @property
    def stats(self) -> Any:
        """The sufficient statistics of all the groups, or None if there are none."""
        # Where there are several batches, one of complete samples may have statistics although the others have none.
        first, *others = self.batches
        return first.reduced if isinstance(first.reduced, jc.Stats) and not others else None

    def marginal(self, batch: Batch, target: Any) -> "jc.Marginal":
        """The posterior of a target for each group of a batch."""
        # As powers of the rate, the two usual targets share one compilation.
        is_exponential = isinstance(self.model, RateModel) and self.model.alpha == self.model.nu == 1
        if is_exponential and target in ("rate", "mean_life"):
            target = jc.targets.RatePower(1.0 if target == "rate" else -1.0)
        return batch.posterior.marginal(target)

    def estimate_in(self, batch: Batch, target: Any, quantiles: Sequence[float]) -> "jc.Estimate":
        """The estimates for the groups of a batch, with a last axis of causes if the target has them."""
        marginal = self.marginal(batch, target)
        if isinstance(batch.posterior, jc.Posterior):
            return estimate_of(batch.posterior, marginal.target, as_leaf(self.level), as_leaf(list(quantiles)))
        return as_estimate(marginal.summary(self.probabilities(quantiles)))

    def estimate(self, target: Any, quantiles: Sequence[float]) -> "jc.Estimate":
        """The estimates for all the groups. The target must have no batch axes of its own."""
        estimates = [self.estimate_in(batch, target, quantiles) for batch in self.batches]
        return joined_estimates([batch.groups for batch in self.batches], estimates)

    def probabilities(self, quantiles: Sequence[float]) -> list[float]:
        """The probabilities of the interval's two ends, followed by ``quantiles``."""
        return [(1 - self.level) / 2, (1 + self.level) / 2, *quantiles]

    def each(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
        """Map ``work`` over the tasks. Work on records mostly waits for the compiler, so it runs in threads."""
        if self.stats is not None:
            return list(map(work, tasks))
        return list(in_parallel(lambda task, _: work(task), tasks, DevicePolicy.current()))


def in_order(groups: Sequence[np.ndarray], parts: Sequence[Any], axis: int = 0) -> np.ndarray:
    """One array in the order of the groups, from a part for each batch of them."""
    return np.take(np.concatenate(parts, axis), np.argsort(np.concatenate(groups)), axis)


def joined_estimates(groups: Sequence[np.ndarray], estimates: Sequence["jc.Estimate"]) -> "jc.Estimate":
    """``in_order`` for estimates."""
    rank = np.ndim(estimates[0].mean)
    return jax.tree.map(lambda *parts: in_order(groups, parts, -rank), *estimates)


def as_estimate(summary: Summary) -> "jc.Estimate":
    """Convert a summary whose quantiles are at ``Fit.probabilities``."""
    found = jax.device_get(summary)
    ends = np.moveaxis(found.quantiles, -1, 0)
    return jc.Estimate(found.mean, found.std, ends[0], ends[1], found.status, ends[2:])


class Part(NamedTuple):
    """A target, its name in the table, and the fit that estimates it. ``cause`` is set for a cause fitted alone."""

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


def reduced_batches(data: LifeData, model: Any) -> list[tuple[np.ndarray, Any]]:
    """The indices of the groups in each batch, and their statistics or records."""
    check_suits(data, model)
    if not needs_records(data, model):
        return [(np.arange(len(data.groups)), reduced(data, model))]
    data = merged(data)
    batches = alike_in_size(np.bincount(data.group), are_cheap=isinstance(model, RateModel) and model.nu == 1)
    return [(groups, reduced(only(data, np.isin(data.group, groups)), model)) for groups in batches]


def exact(data: LifeData, model: Any, prior: Any, level: float) -> Fit:
    """Fit by closed forms or quadrature. The targets share one posterior, so its quadrature nodes are found once."""
    batches = [Batch(groups, own, jc.posterior(model, prior, own)) for groups, own in reduced_batches(data, model)]
    for batch in batches:
        as_source(batch.posterior).with_nodes(run_work)
    return Fit(data, model, prior, level, batches)


def sampled(data: LifeData, model: Any, prior: Any, level: float, seed: int, settings: Mapping[str, Any]) -> Fit:
    """Fit by NUTS, and note the worst of the diagnostics."""
    key, batches = jax.random.key(seed), []
    for groups, own in reduced_batches(data, model):
        batches.append(Batch(groups, own, jc.mcmc(key, model, prior, own, **settings)))
        key = jax.random.fold_in(key, len(batches))
    of_all = lambda name: np.concatenate([getattr(batch.posterior, name) for batch in batches])
    if (ran := np.isfinite(of_all("r_hat"))).any():
        r_hat, ess, divergences = (of_all(name)[ran] for name in ("r_hat", "ess", "divergences"))
        console.note(
            f"NUTS, with Monte Carlo error: R-hat at most {r_hat.max():.3f}, at least {ess.min():,.0f} effective "
            f"draws, {divergences.sum():,.0f} divergences."
        )
    return Fit(data, model, prior, level, batches)
