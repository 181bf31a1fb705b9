"""What the reader returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxcensor as jc
from jaxcensor._reader.selection import merged
from jaxcensor._reader.suitability import check_suits, clock_of, needs_records

if TYPE_CHECKING:
    from jaxcensor._models.model import Model

MAX_CAUSES = 1000
MAX_CELLS = 20_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class LifeData:
    """Records of lifetimes, or summaries of them, in groups. Each array has one element for each row.

    Attributes:
        groups: The groups' labels in order of appearance; ``("all",)`` where none were asked for.
        group: Each row's place in ``groups``.
        notes: How the source was read: the columns chosen, the coding of events, and any rows dropped.
        time, event, count, entry: Records: the exit time, whether it was a failure, how many units share the row, and
            their age at entry. Withdrawn units have censored rows of their own. None for summaries.
        lower, upper: None unless some failures are known only to an interval; their ``time`` is then NaN. Each row's
            lifetime lies between these ends, as ``summarize_intervals`` takes them.
        causes: The labels of the causes of failure, sorted.
        cause: Each row's place in ``causes``, and -1 where it is censored or the cause is unknown. None without causes.
        failures, exposure, n: Summaries. None for records, and ``n`` where no column gave it.
    """

    groups: tuple[str, ...]
    group: np.ndarray
    notes: tuple[str, ...]
    time: Any = None
    event: Any = None
    count: Any = None
    entry: Any = None
    causes: tuple[str, ...] = ()
    cause: Any = None
    failures: Any = None
    exposure: Any = None
    n: Any = None
    _row_labels: Callable[[], list[str]] = dataclasses.field(default=list, repr=False)
    lower: Any = None
    upper: Any = None
    _file_rows: Any = dataclasses.field(default=None, repr=False)

    @property
    def has_records(self) -> bool:
        """Whether the rows are lifetimes, and not summaries."""
        return self.time is not None

    @property
    def has_intervals(self) -> bool:
        """Whether some failures are known only to an interval."""
        return self.upper is not None

    def by_row(self) -> LifeData:
        """The same summaries with each row as its own group, named by a column such as ``unit`` or else numbered."""
        if self.has_records:
            raise ValueError("records need a column that says which unit each belongs to: name it with --by")
        return dataclasses.replace(self, groups=tuple(self._row_labels()), group=np.arange(len(self.group)))

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum in each group of one value for each row."""
        return np.bincount(self.group, values, len(self.groups))

    def stats(self, model: Model) -> Any:
        """The data as ``posterior``, ``estimate`` and ``mcmc`` take them, with one element for each group.

        They are the model's sufficient statistics. Where there are none, as for intervals or an unknown shape, they are
        the whole records, with each group padded to the length of the largest.
        """
        # JAX is imported where it is used, so that reading a file does not import it.
        from jaxcensor._models.records import read_rows

        check_suits(self, model)
        if needs_records(self, model):
            return self._records(model)
        if isinstance(model, jc.CompetingRisks):
            counts, overall = self._failures_by_cause(model.causes), self.stats(jc.Exponential())
            stats = model.stats_of(counts[:, 1:], overall.exposure, overall.n)
            return stats.replace(unknown=counts[:, 0]) if counts[:, 0].any() else stats
        alpha, nu = clock_of(model)
        if not self.has_records:
            n = None if self.n is None else self.total(self.n)
            return jc.Stats(self.total(self.failures) * nu, self.total(self.exposure), n)
        count, entry = self.count if (self.count != 1).any() else None, self.entry if self.entry.any() else None
        rows = read_rows(alpha, self.time, self.event, count, entry, None, None)
        return jc.Stats(nu * self.total(rows.failures), self.total(rows.exposure), self.total(rows.units))

    def _records(self, model: Model) -> Any:
        from jaxcensor._models.grouped_rows import padded, shared_width
        from jaxcensor._models.records import interval_censored, right_censored

        data = merged(self)
        sizes = np.bincount(data.group, minlength=len(data.groups))
        if len(sizes) * sizes.max() > MAX_CELLS:
            raise ValueError(
                f"the groups times the rows of the largest pass the limit of {MAX_CELLS:,}: split the file"
            )
        rows, mask = padded(data.group, sizes, shared_width(sizes) if data.has_intervals else sizes.max())
        count, entry = data.count[rows], data.entry[rows] if data.entry.any() else None
        if data.has_intervals:
            return interval_censored(data.lower[rows], data.upper[rows], count, entry, mask)
        if isinstance(model, jc.Series):
            columns = data.time[rows], data.event[rows], data.cause[rows]
            return model.summarize(*columns, count=count, entry=entry, mask=mask)
        return right_censored(data.time[rows], data.event[rows], count, entry, None, mask)

    def _failures_by_cause(self, causes: int) -> np.ndarray:
        """A row for each group: the failures of unknown cause, and then those of each cause."""
        if causes > MAX_CAUSES or causes * len(self.groups) > MAX_CELLS:
            raise ValueError(
                f"{causes:,} causes in {len(self.groups):,} groups pass the limit of {MAX_CAUSES:,} causes, or of "
                f"{MAX_CELLS:,} pairs of a group and a cause"
            )
        width = 1 + causes
        cell = self.group[self.event].astype(np.int64) * width + 1 + self.cause[self.event]
        return np.bincount(cell, self.count[self.event], len(self.groups) * width).reshape(-1, width).astype(float)
