"""Readings from the posterior itself, for any priors, targets and datasets."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.sweep.scores import Question
from jaxcensor._analyses.sweep.study import Study
from jaxcensor._core.marginal import Marginal, equal_tails
from jaxcensor._core.stats import Stats
from jaxcensor._core.targets import Cause, Named, Target
from jaxcensor._core.view import View
from jaxcensor._execution.runner import Job, run
from jaxcensor._models.model import Model
from jaxcensor._models.posterior import Posterior
from jaxcensor._numerics.batching import precision
from jaxcensor._numerics.chebyshev import NODES
from jaxcensor._numerics.record import Record, static

_BUNDLE = len(NODES)
_SLIGHT_PADDING = 2048


@dataclasses.dataclass(frozen=True)
class Readings:
    """Arrays in float64 over prior, target, one more axis and dataset. For ``truth`` that axis has length 1."""

    values: np.ndarray
    scores: np.ndarray
    truth: np.ndarray

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Readings":
        """The function of each array."""
        return Readings(function(self.values), function(self.scores), function(self.truth))


class Reader:
    """Evaluates a study's question. Priors of one family go through the runner together."""

    def __init__(self, study: Study) -> None:
        values = [[option.value for option in axis] for axis in (study.priors, study.targets)]
        self.study, self.dtype = study, precision((study.model, study.scenarios, values))
        self.model, self.targets, self.question = self.as_floats((study.model, values[1], Question.of(study)))
        readings = len(self.question.estimators) + 2 * len(self.question.intervals)
        self._widths = readings, len(study.scores), 1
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

    def read(self, stats: Stats, parameters: dict[str, np.ndarray]) -> Readings:
        """The readings and scores of a row of datasets, given the true parameters of each, or one row for all."""
        rows, place = _bundle(stats.failures)
        varying = jax.tree.map(lambda x: x[np.minimum(rows, len(x) - 1)], (stats.exposure, parameters))
        shared = jax.tree.map(lambda x: x[rows[:, 0]], stats)
        bundles = _Rows.of(*jax.tree.flatten((shared, varying)), 1)
        shape = len(self.study.priors), len(self.targets)
        found = [np.empty((*shape, width, len(place))) for width in self._widths]
        for members, priors in self._families:
            for column, target in enumerate(self.targets):
                parts = run(_Read(self.model, priors, bundles, target, self.question))
                for whole, part in zip(found, parts, strict=True):
                    whole[members, column] = part.reshape(len(members), rows.size, -1)[:, place].swapaxes(1, 2)
        return Readings(*found)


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


class _Rows(Record):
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
    question: Question

    def run(self) -> tuple[Array, Array, Array]:
        stats, varying = self.bundles.one()
        return jax.vmap(lambda exposure, truth: self._one(stats.replace(exposure=exposure), truth))(*varying)

    def _one(self, stats: Stats, parameters: dict[str, Array]) -> tuple[Array, Array, Array]:
        model, question = self.model, self.question
        posterior = Posterior(model, self.priors.one(), model._adopt(stats))
        bayesian = Marginal(posterior, self.target)._one(_from_posterior, (question,))

        def estimate(place: int, estimator: Any) -> Array:
            if callable(estimator):
                return _call(estimator, stats, self.target)
            if estimator == "mle":
                return jnp.where(stats.failures.sum() > 0, model.evaluate(self.target, model.mle(stats)), jnp.nan)
            if estimator == "joint_mode":
                return model.evaluate(self.target, posterior.joint_mode())
            return bayesian[estimator or f"rule {place}"]

        estimates = [estimate(*pair) for pair in enumerate(question.estimators)]
        readings = jnp.stack([*estimates, *(end for kind in question.intervals for end in bayesian[kind])])
        truth = model.evaluate(self.target, parameters)
        return readings, question.score(readings, truth), truth[None]


def _from_posterior(view: View, question: Question) -> dict[str, Array]:
    """All that the question needs of the posterior. The mean, median and equal tails share one integral."""
    wanted = {name for name in (*question.estimators, *question.intervals) if isinstance(name, str)}
    found = {f"rule {place}": loss._bayes(view) for place, loss in question.rules.items()}
    if wanted & {"mean", "median", "equal_tailed"}:
        log_odds = [equal_tails(question.level)] * ("equal_tailed" in wanted)
        log_odds += [jnp.zeros_like(question.level)[None]] * ("median" in wanted)
        summary = view.summary(jnp.concatenate(log_odds) if log_odds else None)
        found |= {"mean": summary.mean, "equal_tailed": summary.quantiles[:2]}
        if "median" in wanted:
            found["median"] = summary.quantiles[-1]
    if "mode" in wanted:
        found["mode"] = view.mode()
    if "hpd" in wanted:
        found["hpd"] = view.shortest(question.level)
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
