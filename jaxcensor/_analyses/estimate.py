"""``estimate``: the mean, standard deviation and interval of a target, for a batch of any size."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.exposure_table import exposure_table
from jaxcensor._core import checks
from jaxcensor._core.data import Data
from jaxcensor._core.display import GAP, MOST_ROWS, Column, Printable, Printout, numbers_of, written
from jaxcensor._core.marginal import equal_tails
from jaxcensor._core.marginal_source import as_source
from jaxcensor._core.status import Status
from jaxcensor._core.target_distribution import Summary, TargetDistribution
from jaxcensor._core.targets import Target, TargetLike
from jaxcensor._execution.progress import progress_bar
from jaxcensor._execution.runner import run, run_work
from jaxcensor._models.exact_posterior import ExactPosterior
from jaxcensor._models.model import Model
from jaxcensor._models.posterior import Posterior, posterior
from jaxcensor._models.prior import PriorLike
from jaxcensor._numerics.batching import batch_shape
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.devices import is_direct
from jaxcensor._numerics.incomplete import logit
from jaxcensor._numerics.pytree import Numbers, Numeric, Pytree, as_leaf, vector

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("mean", "std", "lower", "upper")
_STATUS_NAMES = {code.value: code.name.lower() for code in Status}


class Estimate(Pytree, Printable):
    """What ``estimate`` returns: summaries of the posterior of one target, for each element of a batch.

    Each array has the shape of the batch, and then an axis of causes if the target has a value for each cause.

    Attributes:
        mean: The posterior mean; ``inf`` where it diverges.
        std: The posterior standard deviation; ``inf`` where it diverges.
        lower: The lower end of the equal-tailed credible interval.
        upper: The upper end of that interval.
        status: The ``Status`` of each element, as an integer. It says why a result is NaN.
        quantiles: The further quantiles that were asked for, along an extra first axis. So ``quantiles[i]`` has the
            shape of ``mean``.
    """

    mean: Array | np.ndarray
    std: Array | np.ndarray
    lower: Array | np.ndarray
    upper: Array | np.ndarray
    status: Array | np.ndarray
    quantiles: Array | np.ndarray

    def to_pandas(self) -> pd.DataFrame:
        """The results as a data frame.

        Returns:
            A frame with a row for each element, indexed by its place in the batch and then by its cause. The status is
            given by name, and ``quantiles[i]`` is the column ``quantile_i``.

        Example:
            >>> import jaxcensor as jc
            >>> jc.estimate(jc.Exponential(), None, jc.Stats([4, 0], [8.0, 8.0])).to_pandas().round(3)
               mean   std  lower  upper    status
            0   0.5  0.25  0.136  1.096        ok
            1   NaN   NaN    NaN    NaN  improper
        """
        import pandas as pd

        columns = {name: np.ravel(getattr(self, name)) for name in _COLUMNS}
        columns |= {f"quantile_{place}": np.ravel(values) for place, values in enumerate(self.quantiles)}
        status = np.array(list(_STATUS_NAMES.values()), object)[np.ravel(self.status)]
        shape = np.shape(self.mean)
        index = pd.MultiIndex.from_product(list(map(range, shape))) if len(shape) > 1 else None
        return pd.DataFrame(columns | {"status": status}, index, copy=True)

    def _printout(self) -> Printout:
        fields = {name: getattr(self, name) for name in (*_COLUMNS, "status")}
        arrays = {name: array for name, value in fields.items() if (array := numbers_of(value)) is not None}
        if len(arrays) < len(fields) or len({array.shape for array in arrays.values()}) > 1:
            return Printout("Estimate", {name: functools.partial(written, value) for name, value in fields.items()})
        status, quantiles = arrays.pop("status"), numbers_of(self.quantiles)
        if quantiles is not None and quantiles.ndim and quantiles.shape[1:] == status.shape:
            arrays |= {f"quantile_{place}": values for place, values in enumerate(quantiles[:MOST_ROWS])}
        title = f"Estimate of shape {status.shape}" if status.ndim else "Estimate"
        return Printout(title, table=_first_and_last_rows(arrays, status), closing=_statuses_in_words(status))


def _first_and_last_rows(numbers: dict[str, np.ndarray], status: np.ndarray) -> list[Column]:
    size, half = status.size, MOST_ROWS // 2
    rows = range(size) if size <= MOST_ROWS else [*range(half), None, *range(size - half, size)]
    places = [None if row is None else tuple(map(int, np.unravel_index(row, status.shape))) for row in rows]
    cells = lambda word: [GAP if place is None else word(place) for place in places]
    index = Column("", cells(lambda place: ", ".join(map(str, place))), is_numeric=False)
    body = [Column(name, cells(lambda place, x=x: f"{x[place]:.6g}")) for name, x in numbers.items()]
    names = Column("status", cells(lambda place: _status_name(status[place])), is_numeric=False)
    return [index] * bool(status.ndim) + body + [names]


def _statuses_in_words(status: np.ndarray) -> str:
    """How many statuses are not OK, by name; nothing if all are OK."""
    if not (others := status[status != Status.OK.value]).size:
        return ""
    counts = {name: np.count_nonzero(others == code) for code, name in _STATUS_NAMES.items()}
    listed = ", ".join(f"{count} {name}" for name, count in counts.items() if count) or "no known status"
    return f"{others.size} of {status.size} not ok: {listed}. Status(code).advice says what to do."


def _status_name(code: Any) -> str:
    return _STATUS_NAMES.get(code.item(), str(code))


class _Request(Pytree):
    target: Target
    level: Numbers
    probabilities: Numbers = vector()


def _summarise(posterior: ExactPosterior, request: _Request, rule: str | None = None) -> Summary:
    return posterior.by(rule).apply(request.target, _summary, (_log_odds(request),))


def _summarise_quickly(
    posterior: ExactPosterior, request: _Request, rule: str | None = None
) -> tuple[Summary, Array | None]:
    return posterior.attempt(request.target, _summary, (_log_odds(request),), rule=rule)


def _summary(distribution: TargetDistribution, log_odds: Array) -> Summary:
    return distribution.summary(log_odds)


def _log_odds(request: _Request) -> Array:
    ends = equal_tails(request.level)
    return jnp.concatenate([ends, logit(request.probabilities)]) if len(request.probabilities) else ends


@standard_promotion
def estimate(
    model: Model,
    prior: PriorLike,
    stats: Data,
    target: TargetLike = "rate",
    level: Numeric = 0.95,
    *,
    quantiles: Numeric = (),
    interpolate: bool = True,
    progress: bool = False,
) -> Estimate:
    """The posterior mean, standard deviation and equal-tailed interval of a target, for a batch of any size.

    Use it for many datasets: it works in chunks, in bounded memory, on all cores and local devices. Under ``jit``,
    ``vmap`` or ``grad`` it does the same work within JAX. For other summaries, use ``posterior``.

    Args:
        model: The model, as for ``posterior``.
        prior: The prior, in any form that ``posterior`` takes; None for the model's default.
        stats: The data, as ``model.summarize`` gives them, or a ``Stats``. Their batch broadcasts with the prior's.
        target: A name such as ``"mean_life"``, one of ``jaxcensor.targets``, or a function of the parameters.
        level: The posterior probability of the interval. It broadcasts with the batch.
        quantiles: A list of further probabilities, whose quantiles come from the same integral.
        interpolate: Whether to interpolate in the log of the exposure, where many datasets share a prior and their
            failure counts. This is done only where it is quicker, and where a check shows a relative error within
            1e-10 (3e-5 in float32). Every other dataset gets its own integral.
        progress: Whether to show a progress bar on standard error. A traced call shows none.

    Returns:
        An ``Estimate`` whose arrays have the shape of the batch, and then any axis of causes. They are NumPy arrays, or
        JAX arrays in a traced call. An element with no answer is NaN, and its ``status`` says why.

    Raises:
        ValueError: If ``posterior`` refuses the model, the prior or the data; if the model has no such target; if
            ``level`` or a probability is not strictly between 0 and 1; or if ``quantiles`` has more than one axis.

    Example:
        Jeffreys' prior needs a failure, so the second dataset has no posterior.

        >>> import jaxcensor as jc
        >>> jc.estimate(jc.Exponential(), jc.priors.Jeffreys(), jc.Stats([4, 0], [8.0, 8.0]), "rate")
        Estimate of shape (2,)
           mean   std     lower    upper  status
        0   0.5  0.25  0.136233  1.09591  ok
        1   nan   nan       nan      nan  improper
        1 of 2 not ok: 1 improper. Status(code).advice says what to do.
    """
    checks.fraction("level", level := as_leaf(level))
    checks.fraction("quantiles", quantiles := as_leaf(quantiles))
    if np.ndim(quantiles) > 1:
        raise ValueError(f"quantiles must be a list of probabilities, got shape {np.shape(quantiles)}")
    probabilities = quantiles if np.ndim(quantiles) else as_leaf([quantiles])
    return estimate_of(posterior(model, prior, stats), target, level, probabilities, interpolate, progress)


def estimate_of(
    post: Posterior,
    target: TargetLike,
    level: Array,
    probabilities: Array,
    interpolate: bool = True,
    progress: bool = False,
) -> Estimate:
    """``estimate`` for arguments that have been checked. Calls on one posterior share its quadrature nodes."""
    request = _Request((marginal := post.marginal(target)).target, level, probabilities)
    arguments = (source := as_source(marginal.source).with_nodes(run_work)), request
    rules = source.rules(request.target)
    shortcut = exposure_table if interpolate and not rules else None
    with progress_bar(math.prod(batch_shape(arguments)), shown=progress and is_direct(arguments)) as report:
        summary = run(_summarise, *arguments, attempt=_summarise_quickly, rules=rules, shortcut=shortcut, report=report)
    ends = summary.quantiles.transpose(-1, *range(summary.quantiles.ndim - 1))
    return Estimate(summary.mean, summary.std, ends[0, ...], ends[1, ...], summary.status, ends[2:])
