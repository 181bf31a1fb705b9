"""A study in the form that compiled code takes, and its estimates and scores from sufficient statistics."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcensor._analyses.replicates.estimation import rules_of, true_values
from jaxcensor._analyses.replicates.quantities import Quantities
from jaxcensor._analyses.sweep.patches import count_columns
from jaxcensor._analyses.sweep.study import Study
from jaxcensor._core.data import Stats
from jaxcensor._core.targets import Parameters, Target
from jaxcensor._execution.runner import run
from jaxcensor._execution.threads import in_parallel
from jaxcensor._models.exact_posterior import ExactPosterior
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._models.model import Model
from jaxcensor._models.rate_model import RateModel
from jaxcensor._models.simulation import Simulator
from jaxcensor._numerics.batching import precision
from jaxcensor._numerics.chebyshev import NODES
from jaxcensor._numerics.devices import DevicePolicy
from jaxcensor._numerics.pytree import Pytree, static

# Padding by this many datasets costs next to nothing, however few there are.
_SLIGHT_PADDING = 2048
_BUNDLE = len(NODES)


@dataclasses.dataclass(frozen=True)
class Estimates:
    """Arrays in float64 over prior, target, one more axis and dataset. For ``truth`` that axis has length 1."""

    values: np.ndarray
    scores: np.ndarray
    truth: np.ndarray

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Estimates":
        """The function of each array."""
        return Estimates(function(self.values), function(self.scores), function(self.truth))


class Family(NamedTuple):
    """Priors of one structure, which run as one batch: their places, their stack, and each target's rules."""

    members: list[int]
    priors: "Batch"
    rules: list[tuple[str, ...]]


class Evaluator:
    """A study in one precision, with its priors in families."""

    def __init__(self, study: Study) -> None:
        values = [[option.value for option in axis] for axis in (study.priors, study.targets)]
        self.study, self.dtype = study, precision((study.model, study.scenarios, values))
        self.model, self.targets, self.quantities = self.as_floats((study.model, values[1], study.quantities))
        self._widths = self.quantities.width, len(study.scores), 1
        self.numbers_each = len(study.priors) * len(study.targets) * sum(self._widths)

        alike: dict[Any, dict[int, Any]] = {}
        for place, prior in enumerate(values[0]):
            leaves, structure = jax.tree.flatten(prior := self.as_floats(resolve_prior(study.model, prior)))
            alike.setdefault((structure, *(leaf.shape for leaf in leaves)), {})[place] = prior
        self.families = [self._family(priors) for priors in alike.values()]

    def _family(self, priors: dict[int, Any]) -> Family:
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves)[:, None], *priors.values())
        is_exact = self.study.sampler is None and self.quantities.bayesian()
        rules = lambda target: rules_of(self.model, next(iter(priors.values())), target) if is_exact else ()
        return Family(list(priors), Batch.of(stacked, 2), [*map(rules, self.targets)])

    def as_floats(self, tree: Any) -> Any:
        """Every leaf in the precision of the study, on the host."""
        return jax.tree.map(lambda leaf: np.asarray(leaf, self.dtype), tree)

    def goes_by_statistics(self, simulator: Simulator) -> bool:
        """Whether every estimate is a closed form in the failures and the exposure of the simulator's tests."""
        has_statistics = isinstance(self.model, RateModel) and not simulator.keeps_records
        return has_statistics and not self.study.draws_again and not any(any(family.rules) for family in self.families)

    def read(self, data: Stats, parameters: dict[str, np.ndarray]) -> Estimates:
        """The estimates and scores of a row of datasets, given the true parameters of each, or one row for all."""
        (rows, place), exposure = _bundle(np.asarray(count_columns(data))), data.exposure
        varying = jax.tree.map(lambda x: x[np.minimum(rows, len(x) - 1)], (exposure, parameters))
        shared = jax.tree.map(lambda x: x[rows[:, 0]], data)
        bundles = Batch.of((shared, varying), 1)
        shape = len(self.study.priors), len(self.targets)
        found = [np.empty((*shape, width, len(place))) for width in self._widths]

        def fill(task: Any, _: object) -> None:
            (members, priors, _), (column, target) = task
            parts = run(_evaluate, self.model, priors, bundles, target, self.quantities, attempt=_attempt)
            for whole, part in zip(found, parts, strict=True):
                whole[members, column] = part.reshape(len(members), rows.size, -1)[:, place].swapaxes(1, 2)

        # One family is traced while another compiles.
        list(in_parallel(fill, itertools.product(self.families, enumerate(self.targets)), DevicePolicy.current(), 2))
        return Estimates(*found)


def _bundle(failures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of datasets with equal counts, padded by repeating one; and where each dataset is among them, flattened.

    What depends on the counts alone, such as the unit quantiles of a gamma posterior, is then found once for a row.
    That takes two fifths off a sweep of 200 gamma priors.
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


class Batch(Pytree):
    """Any pytree, with batch axes put before each of its leaves."""

    leaves: dict[int, Any]
    structure: Any = static()
    ranks: tuple[int, ...] = static()

    @classmethod
    def of(cls, tree: Any, axes: int) -> "Batch":
        """From a tree whose leaves all have this many leading batch axes."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(dict(enumerate(leaves)), structure, tuple(leaf.ndim - axes for leaf in leaves))

    def _event_ranks(self) -> list[int]:
        return list(self.ranks)

    def at(self, *index: Any) -> "Batch":
        """Some elements, on the host."""
        return self.replace(leaves={place: leaf[index] for place, leaf in self.leaves.items()})

    def one(self) -> Any:
        """The tree of one element."""
        return self.structure.unflatten(self.leaves.values())


def _evaluate(*arguments: Any) -> tuple[Array, Array, Array]:
    return _attempt(*arguments, quick=False)[0]  # type: ignore[misc]


def _attempt(
    model: Model, priors: Batch, bundles: Batch, target: Target, quantities: Quantities, quick: bool = True
) -> tuple[tuple[Array, Array, Array], Array | None]:
    shared, varying = bundles.one()

    def one(exposure: Array, params: Parameters) -> Any:
        data = shared.replace(exposure=exposure)
        posterior = ExactPosterior(model, priors.one(), model.validate_data(data))
        estimates = quantities.estimates(inference := quantities.inference(model, posterior, data, target, quick=quick))
        (truth,) = true_values(model, [target], params)
        return (estimates, quantities.score(estimates, truth), truth[None]), inference.held

    results, held = jax.vmap(one)(*varying)
    return results, None if held is None else held.all()
