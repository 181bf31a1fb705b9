"""``--versus``: each other group set against one, target by target."""

from collections.abc import Sequence

import numpy as np

import jaxcensor as jc
from jaxcensor._analyses.compare import summaries
from jaxcensor._cli import console
from jaxcensor._cli.fit.results import Block, Fit, Part, as_estimate, blocks_of, joined_estimates
from jaxcensor._cli.fit.table import Table
from jaxcensor._core.marginal_source import as_source
from jaxcensor._execution.runner import run_work
from jaxcensor._numerics.batching import leaf_batch_shapes
from jaxcensor._numerics.pytree import flatten
from jaxcensor._reader.data import LifeData

RATIO = "ratio({})"
_NAMES = RATIO, "difference({})", "probability_less({})"


def reference_of(data: LifeData, label: str) -> int:
    """The index of the group that the others are set against."""
    # A column of numbers may show 105 as 105.0.
    label = label if label in data.groups or f"{label}.0" not in data.groups else f"{label}.0"
    if label not in data.groups:
        listed = ", ".join(map(repr, data.groups[:20])) + ", ..." * (len(data.groups) > 20)
        raise ValueError(f"--versus {label!r} is none of the groups, which are {listed}")
    if len(data.groups) < 2:
        raise ValueError(f"--versus needs another group beside {label!r}")
    return data.groups.index(label)


def others(data: LifeData, reference: int) -> np.ndarray:
    """The indices of the other groups."""
    return np.delete(np.arange(len(data.groups)), reference)


def compared(fit: Fit, parts: Sequence[Part], reference: int, quantiles: Sequence[float]) -> dict[str, Block]:
    """The ratio, the difference and the probability for each part, over the other groups."""

    def of_part(part: Part) -> list["jc.Estimate"]:
        batches, probabilities = part.fit.batches, fit.probabilities(quantiles)
        sides = [(batch.groups, part.fit.marginal(batch, part.target)) for batch in batches]
        base = next(_of_groups(side, groups == reference) for groups, side in sides if reference in groups)
        places, found = [], []
        for groups, side in sides:
            if (is_other := groups != reference).any():
                places.append(groups[is_other])
                found.append(map(as_estimate, summaries(jc.compare(_of_groups(side, is_other), base), probabilities)))
        return [joined_estimates(places, estimates) for estimates in zip(*found, strict=True)]

    console.note(
        f"Each ratio and difference is of a group to {fit.data.groups[reference]!r}. The mean of probability_less is "
        "the chance that the group's own value is the lower."
    )
    named = [part._replace(name=name.format(part.name)) for part in parts for name in _NAMES]
    return blocks_of(named, [estimate for three in fit.each(of_part, parts) for estimate in three])


def joined(own: Table, comparisons: Table, label: str) -> Table:
    """The rows of the comparisons after the others, with a column that names the reference."""
    rows = {name: np.concatenate([column, comparisons[name]]) for name, column in own.items()}
    versus = np.repeat(np.array([None, label], object), [len(own["group"]), len(comparisons["group"])])
    return {"group": rows.pop("group"), "versus": versus, **rows}


def _of_groups(marginal: "jc.Marginal", is_chosen: np.ndarray) -> "jc.Marginal":
    """The marginal of the chosen groups. It reuses the quadrature nodes of the whole batch."""
    marginal = marginal.replace(source=as_source(marginal.source).with_nodes(run_work))
    (leaves, structure), places = flatten(marginal), np.flatnonzero(is_chosen)
    pairs = zip(leaves, leaf_batch_shapes(marginal), strict=True)
    return structure.unflatten(leaf[places] if batch > (1,) else leaf for leaf, batch in pairs)
