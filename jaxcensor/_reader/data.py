"""What the reader returns."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxcensor._core.stats import Stats


@dataclasses.dataclass(frozen=True, eq=False)
class LifeData:
    """Records of lifetimes, or summaries of them, in groups. Each array has one element for each row.

    Attributes:
        groups: The groups' labels in order of appearance; ``("all",)`` where none were asked for.
        group: Each row's place in ``groups``.
        notes: How the source was read: the columns chosen, the coding of events, and any rows dropped.
        time, event, count, entry: Records: the exit time, whether it was a failure, how many units share the row, and
            their age at entry. Withdrawn units have censored rows of their own. None for summaries.
        causes: The labels of the causes of failure, sorted.
        cause: Each row's place in ``causes``, and -1 where it is censored. None without causes.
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

    @property
    def has_records(self) -> bool:
        """Whether the rows are lifetimes, and not summaries."""
        return self.time is not None

    def by_row(self) -> "LifeData":
        """The same summaries with each row as its own group, named by a column such as ``unit`` or else numbered."""
        if self.has_records:
            raise ValueError("records need a column that says which unit each belongs to: name it with --by")
        return dataclasses.replace(self, groups=tuple(self._row_labels()), group=np.arange(len(self.group)))

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum in each group of one value for each row."""
        return np.bincount(self.group, values, len(self.groups))

    def stats(self, model: Any) -> "Stats":
        """The model's sufficient statistics, with one element for each group."""
        from jaxcensor._reader.reduce import reduce

        return reduce(self, model)
