"""Readings from the posterior itself, for any priors, targets and datasets."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.sweep.scores import Quantities
from jaxcensor._analyses.sweep.study import Study
from jaxcensor._core.marginal import Marginal, equal_tails
from jaxcensor._core.stats import Stats
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.targets import Cause, Named, Target
from jaxcensor._execution.runner import Job, run
from jaxcensor._models.model import Model
from jaxcensor._models.posterior import Posterior
from jaxcensor._numerics.batching import precision
from jaxcensor._numerics.chebyshev import NODES
from jaxcensor._numerics.pytree import Pytree, static

_BUNDLE = len(NODES)
_SLIGHT_PADDING = 2048


@dataclasses.dataclass(frozen=True)
class Estimates:
    """Arrays in float64 over prior, target, one more axis and dataset. For ``truth`` that axis has length 1."""

    values: np.ndarray
    scores: np.ndarray
    truth: np.ndarray

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Estimates":
        """The function of each array."""
        return Estimates(function(self.values), function(self.scores), function(self.truth))


class Evaluator:
    """Evaluates a study's question. Priors of one family go through the runner together."""

    def __init__(self, study: Study) -> None:
        values = [[option.value for option in axis] for axis in (study.priors, study.targets)]
        self.study, self.dtype = study, precision((study.model, study.scenarios, values))
        self.model, self.targets, self.quantities = self.as_floats((study.model, values[1], Quantities.of(study)))
        estimates = len(self.quantities.estimators) + 2 * len(self.quantities.intervals)
        self._widths = estimates, len(study.scores), 1
        self.numbers_each = len(study.priors) * len(study.targets) * sum(self._widths)

        families: dict[Any, dict[int, list[np.ndarray]]] = {}
        for place, prior in enumerate(values[0]):
            leaves, structure = jax.tree.flatten(self.as_floats(study.model._resolve(prior)))
            families.setdefault((structure, *(leaf.shape for leaf in leaves)), {})[place] = leaves
        self._families = [
            (list(found), _Rows.of([np.stack(x)[:, None] for x in zip(*found.values(), strict=True)], structure, 2))
            for (structure, *_), found in families.items()
        ]

    def as_floats(self, tree: Any) -> Any:
        """Every leaf in the precision of the study, on the host."""
        return jax.tree.map(lambda leaf: np.asarray(leaf, self.dtype), tree)

    def read(self, stats: Stats, parameters: dict[str, np.ndarray]) -> Estimates:
        """The readings and scores of a row of datasets, given the true parameters of each, or one row for all."""
        rows, place = _bundle(stats.failures)
        varying = jax.tree.map(lambda x: x[np.minimum(rows, len(x) - 1)], (stats.exposure, parameters))
        shared = jax.tree.map(lambda x: x[rows[:, 0]], stats)
        bundles = _Rows.of(*jax.tree.flatten((shared, varying)), 1)
        shape = len(self.study.priors), len(self.targets)
        found = [np.empty((*shape, width, len(place))) for width in self._widths]
        for members, priors in self._families:
            for column, target in enumerate(self.targets):
                parts = run(_Read(self.model, priors, bundles, target, self.quantities))
                for whole, part in zip(found, parts, strict=True):
                    whole[members, column] = part.reshape(len(members), rows.size, -1)[:, place].swapaxes(1, 2)
        return Estimates(*found)


def _bundle(failures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of datasets with equal counts, padded by repeating one; and where each dataset is among them, flattened.

    What depends on the counts alone, such as the unit quantiles of a gamma posterior, is then found once for a row.
    """
    total = len(failures)
    _, group, sizes = np.unique(failures.reshape(total, -1), axis=0, return_inverse=True, return_counts=True)
    padded = -(-sizes // _BUNDLE) * _BUNDLE
    if padded.sum() > 2 * total + _SLIGHT_PADDING:
        return np.arange(total)[:, None], np.arange(total)
    order, starts = np.argsort(group.ravel(), kind="stable"), np.cumsum(sizes) - sizes
    place = np.empty(total, int)
    place[order] = np.arange(total) + np.repeat(np.cumsum(padded) - padded - starts, sizes)
    rows = np.repeat(order[starts], padded)
    rows[place] = np.arange(total)
    return rows.reshape(-1, _BUNDLE), place


class _Rows(Pytree):
    """Any pytree, with batch axes put before each of its leaves."""

    leaves: dict[int, Any]
    structure: Any = static()
    ranks: tuple[int, ...] = static()

    @classmethod
    def of(cls, leaves: list[np.ndarray], structure: Any, axes: int) -> "_Rows":
        return cls(dict(enumerate(leaves)), structure, tuple(leaf.ndim - axes for leaf in leaves))

    def _event_ranks(self) -> list[int]:
        return list(self.ranks)

    def one(self) -> Any:
        return self.structure.unflatten(self.leaves.values())


class _Read(Job):
    model: Model
    priors: _Rows
    bundles: _Rows
    target: Target
    quantities: Quantities

    def run(self) -> tuple[Array, Array, Array]:
        stats, varying = self.bundles.one()
        return jax.vmap(lambda exposure, truth: self._one(stats.replace(exposure=exposure), truth))(*varying)

    def _one(self, stats: Stats, parameters: dict[str, Array]) -> tuple[Array, Array, Array]:
        model, quantities = self.model, self.quantities
        posterior = Posterior(model, self.priors.one(), model._adopt(stats))
        bayesian = Marginal(posterior, self.target)._one(_from_posterior, (quantities,))

        def estimate(place: int, estimator: Any) -> Array:
            if callable(estimator):
                return _call(estimator, stats, self.target)
            if estimator == "mle":
                return jnp.where(stats.failures.sum() > 0, model.evaluate(self.target, model.mle(stats)), jnp.nan)
            if estimator == "joint_mode":
                return model.evaluate(self.target, posterior.joint_mode())
            return bayesian[estimator or f"rule {place}"]

        points = [estimate(*pair) for pair in enumerate(quantities.estimators)]
        estimates = jnp.stack([*points, *(end for kind in quantities.intervals for end in bayesian[kind])])
        truth = model.evaluate(self.target, parameters)
        return estimates, quantities.score(estimates, truth), truth[None]


def _from_posterior(distribution: TargetDistribution, quantities: Quantities) -> dict[str, Array]:
    """All that the question needs of the posterior. The mean, median and equal tails share one integral."""
    wanted = {name for name in (*quantities.estimators, *quantities.intervals) if isinstance(name, str)}
    found = {f"rule {place}": loss._bayes(distribution) for place, loss in quantities.rules.items()}
    if wanted & {"mean", "median", "equal_tailed"}:
        log_odds = [equal_tails(quantities.level)] * ("equal_tailed" in wanted)
        log_odds += [jnp.zeros_like(quantities.level)[None]] * ("median" in wanted)
        summary = distribution.summary(jnp.concatenate(log_odds) if log_odds else None)
        found |= {"mean": summary.mean, "equal_tailed": summary.quantiles[:2]}
        if "median" in wanted:
            found["median"] = summary.quantiles[-1]
    if "mode" in wanted:
        found["mode"] = distribution.mode()
    if "hpd" in wanted:
        found["hpd"] = distribution.shortest(quantities.level)
    return found


def _call(function: Callable[..., Any], stats: Stats, target: Target) -> Array:
    """A user's estimate. A function that needs two arguments gets the target too, and one of all causes is indexed."""
    parameters = inspect.signature(function).parameters.values()
    needed = [p for p in parameters if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    inner = target.target if isinstance(target, Cause) else target
    arguments = (stats, inner.name if isinstance(inner, Named) else inner) if len(needed) > 1 else (stats,)
    try:
        value = jnp.asarray(function(*arguments), stats.exposure.dtype)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ValueError("an estimator must be a JAX function: use jax.numpy, and jnp.where in place of if") from error
    if isinstance(target, Cause) and value.ndim and value.shape == stats.failures.shape:
        return value[target.j.astype(jnp.int32)]
    if value.shape:
        raise ValueError(f"an estimator must return one number for one dataset, got shape {value.shape}")
    return value
