"""What the reader returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcensor._reader.reduction import reduced
from jaxcensor._reader.selection import merged
from jaxcensor._reader.suitability import check_suits

if TYPE_CHECKING:
    from jaxcensor._core.data import Data
    from jaxcensor._models.model import Model


@dataclasses.dataclass(frozen=True, eq=False)
class LifeData:
    """The rows that ``read`` found, in groups.

    The rows are either records (the lifetimes of units) or summaries (the failures and the exposure of a test), and
    the arrays of the other kind are None. Every array has the shape ``(rows,)``. These rows need not match the file's:
    withdrawn units get censored rows of their own, and a ``layout`` is converted to records.

    Attributes:
        groups: The labels of the groups, in order of appearance. Without ``by`` it is ``("all",)``.
        group: Each row's index into ``groups``.
        notes: Sentences on how the source was read: the columns chosen, the meaning of each status code, any rows
            dropped, and warnings.
        time: For records, the age at failure or censoring. It is NaN for a failure that is known only to an interval.
        event: For records, whether the row's units failed.
        count: For records, how many units share the row.
        entry: For records, the age at which observation began. It is 0 for units that were followed from new.
        causes: The labels of the causes of failure, sorted.
        cause: Each row's index into ``causes``, or -1 if the row is censored or its cause is unknown. It is None if no
            column gave causes.
        failures: For summaries, the number of failures.
        exposure: For summaries, the exposure, such as the total time on test.
        n: For summaries, the number of units. It is None if no column gave it.
        lower: The lower end of each row's lifetime, as ``summarize_intervals`` takes it. It is None unless some
            failure is known only to an interval.
        upper: The upper end, which is inf for a right-censored row. It is None whenever ``lower`` is.
    """

    groups: tuple[str, ...]
    group: np.ndarray
    notes: tuple[str, ...]
    # "| Any" stands for "| None", and spares callers who know their kind of rows a test for None at each use.
    time: np.ndarray | Any = None
    event: np.ndarray | Any = None
    count: np.ndarray | Any = None
    entry: np.ndarray | Any = None
    causes: tuple[str, ...] = ()
    cause: np.ndarray | Any = None
    failures: np.ndarray | Any = None
    exposure: np.ndarray | Any = None
    n: np.ndarray | Any = None
    _row_labels: Callable[[], list[str]] = dataclasses.field(default=list, repr=False)
    lower: np.ndarray | Any = None
    upper: np.ndarray | Any = None
    _file_rows: np.ndarray | None = dataclasses.field(default=None, repr=False)

    @property
    def has_records(self) -> bool:
        """Whether the rows are records of lifetimes, and not summaries."""
        return self.time is not None

    @property
    def has_intervals(self) -> bool:
        """Whether some failures are known only to an interval."""
        return self.upper is not None

    def by_row(self) -> LifeData:
        """Make each row of summaries a group of its own, as for a fleet with one row for each unit.

        Returns:
            The same summaries, labelled by a column with a name such as ``unit`` or ``id``, or else by number.

        Raises:
            ValueError: If the rows are records. Group those with the ``by`` of ``read``.
        """
        if self.has_records:
            raise ValueError("records need a column that says which unit each belongs to: name it with --by")
        return dataclasses.replace(self, groups=tuple(self._row_labels()), group=np.arange(len(self.group)))

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up a value of each row within each group.

        Args:
            values: The numbers to add, of shape ``(rows,)``. For example, ``count * event`` gives the failures.

        Returns:
            The sums, of shape ``(len(groups),)``.
        """
        return np.bincount(self.group, values, len(self.groups))

    def stats(self, model: Model) -> Data:
        """Convert the rows to the data that ``posterior``, ``estimate`` and ``mcmc`` take.

        Args:
            model: The model that will be fitted.

        Returns:
            The model's sufficient statistics, as ``Stats`` with the batch shape ``(len(groups),)``. There are none for
            intervals, an unknown shape, a ``Series``, or a generalised gamma model with censoring or late entry. The
            result then holds each group's records, padded to a common length, with the same batch shape.

        Raises:
            ValueError: If the model cannot take these rows, such as summaries under an unknown shape, intervals under
                competing risks, or times beyond the range of the precision in use. Also if there are more than 1,000
                causes, or the result would have more than 20 million cells.
        """
        check_suits(self, model)
        return reduced(merged(self), model)
