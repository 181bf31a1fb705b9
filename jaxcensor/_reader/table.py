"""A sheet while it is read: the roles of its columns, its faults, and the flags that say how to read its cells."""

import contextlib
import dataclasses
import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcensor._reader import cells, labels, numbers
from jaxcensor._reader.faults import Fault, Faults
from jaxcensor._reader.roles import Roles
from jaxcensor._reader.sheet import Column, Sheet

# The roles whose rows may be dropped for a spreadsheet's error. Elsewhere it may hide a survivor, an end or a cause.
_DROPPABLE = ("time", "start", "count", "entry", "removed", "failures", "exposure", "n", "by")
# The roles whose numbers are summed, so that a merged cell would count twice.
_ADDED = ("count", "removed", "failures", "exposure", "returns")


@dataclasses.dataclass(frozen=True)
class Settings:
    """The keywords of ``read`` that name no column. ``coding`` is the VALUE of ``--event`` or ``--censored``."""

    coding: str | None = None
    left_censored: str | None = None
    interval_censored: str | None = None
    unknown_causes: Sequence[str] = ()
    as_of: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    similar_labels: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None and self.decimal not in numbers.MARKS:
            raise ValueError(f"decimal must be 'point' or 'comma', got {self.decimal!r}")


class Rows(NamedTuple):
    """What a layout makes of a sheet: arrays of ``LifeData``, and for each of their rows its place in the sheet.

    Attributes:
        good: Whether the row is free of faults.
        survived: Whether it is known to be of survivors; None if that is so of every row that did not fail.
        causes: The labels that ``arrays["cause"]`` points to.
    """

    places: np.ndarray
    good: np.ndarray
    arrays: dict[str, np.ndarray]
    survived: np.ndarray | None = None
    causes: Sequence[str] = ()


class Certainty(enum.Enum):
    """A possible layout only explains a refusal. A likely one draws a warning, and a certain one a refusal."""

    POSSIBLE = enum.auto()
    LIKELY = enum.auto()
    CERTAIN = enum.auto()


class Suggestion(NamedTuple):
    """Why some columns look like another layout, and its flag."""

    message: str
    columns: tuple[Column, ...] = ()
    certainty: Certainty = Certainty.POSSIBLE


class Table:
    """What every step of the reading shares.

    Attributes:
        groups: The labels of ``--by``, and each row's place among them.
        flaws: The faults that a spreadsheet made: errors, formulas without values and merged numbers.
        questioned: The unused columns that a note already speaks of.
    """

    def __init__(self, sheet: Sheet, ignore: Sequence[str], settings: Settings) -> None:
        self.settings, self.faults, self.flaws = settings, Faults(sheet.rows), list[Fault]()
        self.roles = Roles(sheet.columns, ignore, self.report_flaws)
        self.groups: labels.Labels = ["all"], np.zeros(len(sheet.rows), int)
        self.questioned: set[Column] = set()
        self._peeked: dict[Column, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.faults.rows)

    def report_flaws(self, role: str, column: Column, faults: Faults | None = None) -> None:
        """Report a used column's errors and formulas without values."""
        accepted = [*self.settings.unknown_causes, *(self.settings.coding or "").split(",")]
        known = len(self.faults.found)
        cells.report_flaws(
            column, faults or self.faults, accepted, may_drop=role in _DROPPABLE, is_label=role in ("by", "cause")
        )
        if role in _ADDED:
            self.report_merged(column)
        self.flaws += self.faults.found[known:]

    def report_merged(self, column: Column) -> None:
        """Report the merged cells of a column whose numbers are added up."""
        if column.merged is not None:
            remedy = "Unmerge the cells, and write in each its own share"
            self.faults.report(column.merged, column, "is merged over several cells, and would count twice", remedy)

    def amounts(self, column: Column, skip: np.ndarray | None = None, faults: Faults | None = None) -> np.ndarray:
        """The column as finite numbers, none negative; NaN in the rows to ``skip``."""
        faults = faults or self.faults
        found = numbers.checked(column, faults, self.settings.decimal, skip)
        faults.report(found.marked, column, "is not a number")
        return found.values

    def counts(self, column: Column, skip: np.ndarray | None = None, faults: Faults | None = None) -> np.ndarray:
        """``amounts`` that are whole, and 0 in the rows to ``skip``."""
        faults = faults or self.faults
        faults.report(cells.holding(column, r".*:.*"), column, "is not a number")
        values = self.amounts(column, skip, faults)
        values = values if skip is None else np.where(skip, 0, values)
        faults.report(values != np.floor(values), column, "is not a whole number")
        faults.report(values > 2**53, column, "is too large for a count")
        return values

    def peek(self, column: Column) -> np.ndarray:
        """The numbers of a column that may get no role, reporting nothing; NaN where a cell holds none."""
        if column not in self._peeked:
            self._peeked[column] = np.full(len(self), np.nan)
            # A column of text is known by its first cells, and is not parsed.
            forms = cells.EMPTY, cells.STAR, cells.INFINITE, r"[-+>.,P]*\d.*"
            if (head := column.head).plain_numbers is not None or cells.holding(head, *forms).mean() > 0.5:
                skip = cells.holding(column, cells.EMPTY, cells.STAR, cells.INFINITE)
                for decimal in (self.settings.decimal, "point"):
                    with contextlib.suppress(ValueError):
                        self._peeked[column] = numbers.parse(column, Faults(self.faults.rows), decimal, skip).values
                        break
        return self._peeked[column]

    def seen(self, column: Column) -> np.ndarray:
        """The finite numbers in a column's rows of data."""
        values = self.peek(column)[self.faults.is_data]
        return values[np.isfinite(values)]

    def warn(self, message: str) -> None:
        """Add a warning to the notes."""
        self.faults.notes.append(f"warning: {message}.")
