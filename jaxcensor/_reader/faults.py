"""Bad cells: which rows hold them, and whether leaving those rows out would bias the answer.

Faults are gathered until the whole sheet is read, since only then is it known what dropping their rows would lose.
"""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxcensor._reader.sheet import Column


class Fault(NamedTuple):
    """Rows with one problem in one column. ``remedy`` is empty unless they are data that must not be left out."""

    message: str
    column: Column
    places: np.ndarray
    remedy: str


class Faults:
    """Gathers what the reader has to say about a sheet, and which of its rows are good.

    Attributes:
        is_data: False for a row of totals, which loses nothing by being dropped.
    """

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows
        self.good, self.is_data = np.ones(len(rows), bool), np.ones(len(rows), bool)
        self.found: list[Fault] = []
        self.notes: list[str] = []

    def report(self, bad: np.ndarray, column: Column, problem: str, remedy: str = "") -> None:
        """Mark the ``bad`` rows.

        Args:
            problem: What follows the cell's text: "is negative". Of an empty cell, only its part after a comma is said.
            remedy: A sentence, for rows that must not be left out.
        """
        if (places := np.flatnonzero(bad & self.good)).size:
            self.found.append(Fault(self.describe(places, column, problem), column, places, remedy))
            self.good[places] = False

    def refuse(self, places: np.ndarray, column: Column, problem: str, remedy: str) -> None:
        """Raise at once for the rows in these places, if any is good: without them the others cannot be read."""
        if (places := places[self.good[places]]).size:
            raise ValueError(f"{self.describe(np.sort(places), column, problem)}. {remedy}")

    @contextlib.contextmanager
    def keeping_rows(self, remedy: str) -> Iterator[None]:
        """The rows reported within are data that must not be left out, and this is what to do instead."""
        known = len(self.found)
        yield
        self.found[known:] = [fault._replace(remedy=fault.remedy or remedy) for fault in self.found[known:]]

    def apart(self) -> "Faults":
        """A copy that adds to the same faults but marks its own rows as bad, for cells that are separate units."""
        other = copy.copy(self)
        other.good = self.good.copy()
        return other

    def settle(self, drop: bool, bias: str, readings: Callable[[Fault, bool], str]) -> None:
        """Raise for the most serious fault; or if the user asked to ``drop`` bad rows, note them all.

        Args:
            bias: Why the bad rows as a whole must not be left out, if that is so.
            readings: Other ways to read a fault's column, given whether most of its rows are bad.
        """
        if drop:
            for fault in self.found:
                dropped = f"{len(fault.places):,} row{'s' * (len(fault.places) > 1)}: {fault.message}."
                warning = f"warning: dropped {dropped} That may bias the answer. {fault.remedy}."
                self.notes.append(warning if fault.remedy else f"Dropped {dropped}")
            if bias and not any(fault.remedy for fault in self.found):
                self.notes.append(f"warning: {bias}.")
        elif self.found:
            fault = max(self.found, key=lambda each: (bool(each.remedy), len(each.places) * bool(bias)))
            mend = f"Mend the data: {bias}" if bias else "Mend the data, or leave such rows out with --drop-bad-rows"
            is_most = 2 * sum(len(each.places) for each in self.found if each.column is fault.column) > len(self.rows)
            others = readings(fault, is_most)
            raise ValueError(". ".join(filter(None, (fault.message, fault.remedy or mend, others))))

    def describe(self, places: np.ndarray, column: Column, problem: str) -> str:
        """The first of some bad cells, and the rows of the next."""
        cell = column.text(places[0])
        said = f"{cell[:60]!r} {problem}" if cell else "the cell is empty" + "".join(problem.partition(", ")[1:])
        message = f"{self.where(places[0], column)}: {said}"
        if others := ", ".join(map(str, self.rows[places[1:6]])):
            message += f" (also row{'s' * (len(places) > 2)} {others}{', ...' * (len(places) > 6)})"
        return message

    def where(self, index: int, column: Column) -> str:
        """A cell's address."""
        return f"row {self.rows[index]}, column {column.name!r}"

    def first(self, place: int, column: Column) -> str:
        """The address of the first cell that holds the column's distinct text number ``place``."""
        return self.where(int(np.argmax(column.distinct[1] == place)), column)


def bias_of_dropping(bad: np.ndarray, failed: np.ndarray, survived: np.ndarray, units: np.ndarray) -> str:
    """Why these rows must not be left out; empty if they may be. All are arrays over the rows of data."""
    is_most = lambda some, weights: 2 * weights[some & bad].sum() > weights[some].sum()
    if is_most(np.ones_like(bad), np.ones(len(bad))):
        return f"the bad rows are {bad.sum():,} of {len(bad):,}, too many to do without"
    if is_most(survived, units) or (bad.sum() > 1 and survived[bad].all()):
        return "the bad rows hold survivors, and without them the lives would seem too short"
    if is_most(failed, units):
        return "the bad rows hold most of the failures, and without them the lives would seem too long"
    return ""
