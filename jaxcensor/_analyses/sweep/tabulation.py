"""A sweep's interpolation table: every prior's estimates at the nodes of the patches where the datasets fall."""

import dataclasses
import operator

import numpy as np

from jaxcensor._analyses.sweep.estimates import Estimates, Evaluator
from jaxcensor._analyses.sweep.patches import Patches, count_columns, cover, with_count_columns
from jaxcensor._core.data import Stats
from jaxcensor._numerics import chebyshev

_TOLERANCES = {np.dtype(np.float64): 1e-9, np.dtype(np.float32): 3e-5}
_MOST_NUMBERS = 2**23
_MOST_HALVINGS = 3
# The rough cost of one dataset for one prior and target, in units of drawing a dataset.
POSTERIOR_WORK, _INTERPOLATION_WORK = 20.0, 0.3


@dataclasses.dataclass(frozen=True)
class Tabulation:
    """The interpolation table.

    Attributes:
        capacity: The number of patches to which arrays are padded.
        at_nodes: The estimates, whose last two axes are the patch and the node.
        pooled: Whether each score is a smooth function of the exposure too, but for coverage. A patch's datasets can
            then be pooled into weights at its nodes, once for all priors.
        work: What a dataset costs on average, for each prior and target.
    """

    patches: Patches
    capacity: int
    at_nodes: Estimates
    pooled: bool
    work: float


def tabulate(
    evaluator: Evaluator,
    pilot: Stats,
    parameters: dict[str, np.ndarray],
    fixed_truth: bool,
    one_count: bool,
    replicates: int,
) -> Tabulation | None:
    """The table for datasets like the pilot's, or None where it would save nothing. ``parameters`` is one truth."""
    # The sizes of the table depend on the kind of study alone, so that new values compile nothing.
    (capacity, box), dtype = (128, 2**13) if one_count else (2048, 2**20), pilot.exposure.dtype
    fitting = max(_MOST_NUMBERS // (len(chebyshev.NODES) * evaluator.numbers_each), 16)
    capacity = min(capacity, 2 ** (fitting - 1).bit_length())
    counts = np.asarray(count_columns(pilot))
    usable = (pilot.exposure > 0) & np.isfinite(pilot.exposure + counts.sum(1))
    if not usable.any():
        return None
    counts, exposure = counts[usable], np.asarray(pilot.exposure)[usable]
    # A patch much wider than the spread of the datasets would make their sums cancel.
    middle, width = np.sort(exposure)[len(exposure) // 2], np.clip(1.5 * np.log(exposure, dtype=float).std(), 1e-4, 0.5)
    tables: list[Tabulation] = []
    for halvings in range(_MOST_HALVINGS + 1):
        narrowed = dtype.type(width / 2**halvings)
        if (covering := cover(counts, exposure, middle, narrowed, replicates, min(fitting, capacity), box)) is None:
            break
        patches, shares = covering.patches, covering.shares
        patches = patches.replace(numbers=np.pad(patches.numbers, (0, box - len(patches.numbers)), constant_values=-1))
        nodes = with_count_columns(pilot, np.repeat(covering.counts, len(chebyshev.NODES), 0).astype(dtype))
        nodes = nodes.replace(exposure=covering.exposures.ravel(), n=np.full(covering.exposures.size, pilot.n[0]))
        at_nodes = evaluator.read(nodes, parameters).map(lambda x: x.reshape(*x.shape[:-1], -1, len(chebyshev.NODES)))
        smooth, poolable = _check(evaluator, at_nodes, _TOLERANCES[pilot.exposure.dtype], fixed_truth)
        pooled = fixed_truth and POSTERIOR_WORK * shares[smooth & ~poolable].sum() <= _INTERPOLATION_WORK
        kept = poolable if pooled else smooth
        work = POSTERIOR_WORK * max(1 - shares[kept].sum(), 0) + _INTERPOLATION_WORK * (not pooled)
        if kept.any():
            table = at_nodes.map(operator.itemgetter((..., kept, slice(None))))
            tables.append(Tabulation(patches.keeping(kept), capacity, table, pooled, work))
        # Narrower patches are worth a try while what they could save exceeds the cost of twice the nodes.
        saving = POSTERIOR_WORK * shares[~kept].sum() + _INTERPOLATION_WORK * (fixed_truth and not pooled)
        if saving * replicates < 4 * len(nodes.exposure) * POSTERIOR_WORK:
            break
    return min(tables, key=lambda table: table.work, default=None)


def _check(
    evaluator: Evaluator, at_nodes: Estimates, tolerance: float, fixed_truth: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For each patch: whether every estimate can be interpolated, and whether every score can be too."""
    everywhere = lambda holds: holds.reshape(-1, holds.shape[-1]).all(0)
    size = np.abs(at_nodes.values).min(-1)
    if fixed_truth:
        size = np.maximum(size, np.abs(at_nodes.truth[..., 0]))
    smooth = everywhere(chebyshev.is_smooth(at_nodes.values, tolerance * size))
    if not fixed_truth:
        return smooth, smooth

    kinds = np.array([score.kind for score in evaluator.study.scores])
    with np.errstate(over="ignore", invalid="ignore"):
        derived = np.concatenate(
            [at_nodes.scores[:, :, kinds == "error"] ** 2, at_nodes.scores[:, :, kinds == "loss"]], 2
        )
        poolable = everywhere(chebyshev.is_smooth(derived, 10 * tolerance * np.abs(derived).max(-1)))
        ends = evaluator.quantities.margins(at_nodes.values, at_nodes.truth, evaluator.dtype)
    return smooth, smooth & poolable & everywhere(_crosses_at_most_once(ends))


def _crosses_at_most_once(margins: np.ndarray) -> np.ndarray:
    """Whether each end of an interval passes the truth no more than once among the nodes of a patch."""
    return np.diff(margins < 0, axis=-1).sum(-1) <= 1
