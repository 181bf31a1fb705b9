"""Bad cells: which rows hold them, and what the user can do."""

import numpy as np

from jaxcensor._reader.sheet import Column


class Faults:
    """Gathers what the reader has to say about a sheet, and which of its rows are good."""

    def __init__(self, rows: np.ndarray, drop: bool) -> None:
        self.rows, self.drop = rows, drop
        self.good = np.ones(len(rows), bool)
        self.notes: list[str] = []

    def report(
        self, bad: np.ndarray, column: Column, problem: str, remedy: str = "leave such rows out with --drop-bad-rows"
    ) -> None:
        """Refuse the rows marked ``bad``, or drop them. ``problem`` follows the cell's text: "is negative"."""
        if not (places := np.flatnonzero(bad & self.good)).size:
            return
        cell = column.text(places[0])
        message = f"{self.where(places[0], column)}: {f'{cell[:60]!r} {problem}' if cell else 'the cell is empty'}"
        if others := ", ".join(map(str, self.rows[places[1:6]])):
            message += f" (also row{'s' * (len(places) > 2)} {others}{', ...' * (len(places) > 6)})"
        if not self.drop:
            raise ValueError(f"{message}. Mend the data, or {remedy}")
        self.good[places] = False
        self.notes.append(f"Dropped {len(places):,} row{'s' * (len(places) > 1)}: {message}.")

    def where(self, index: int, column: Column) -> str:
        """A cell's address."""
        return f"row {self.rows[index]}, column {column.name!r}"

    def first(self, place: int, column: Column) -> str:
        """The address of the first cell that holds the column's distinct text number ``place``."""
        return self.where(int(np.argmax(column.distinct[1] == place)), column)
