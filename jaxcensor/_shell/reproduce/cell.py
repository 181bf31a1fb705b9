"""One printed number beside ours, and the verdict on it."""

import csv
import dataclasses
import math
from importlib import resources
from typing import Any

AGREES, NOISE, MISPRINT = "agrees", "within noise", "known misprint"
OPEN, UNEXPLAINED, NOT_PRINTED = "known, with no explanation", "unexplained", "not printed"
_ERRORS_OF_NOISE = 4


@dataclasses.dataclass(frozen=True)
class Cell:
    """A number of a paper.

    Attributes:
        slack: How far the print may be off by its rounding, or by the tables that it was read from.
        noise: The standard error of the difference, where either number was simulated.
        misprint: Why the print is wrong, if it is known to be.
        doubt: What is known of a difference that has no explanation.
    """

    place: str
    row: str
    quantity: str
    printed: float
    computed: float
    slack: float = 0.0
    noise: float = 0.0
    misprint: str = ""
    doubt: str = ""

    def judged(self) -> tuple[str, str]:
        """The verdict, and a note on it. A known fault excuses any number, but not a missing one."""
        gap = abs(self.computed - self.printed)
        if math.isnan(self.computed):
            return UNEXPLAINED, "no value was found"
        if math.isnan(self.printed):
            return NOT_PRINTED, ""
        if gap <= self.slack + 1e-8 * abs(self.printed):
            return AGREES, ""
        if self.misprint:
            return MISPRINT, self.misprint
        if gap <= self.slack + _ERRORS_OF_NOISE * self.noise:
            return NOISE, f"{gap / self.noise:.1f} errors"
        return (OPEN, self.doubt) if self.doubt else (UNEXPLAINED, "")


def printed(name: str) -> list[dict[str, Any]]:
    """The rows of a printed table. An empty cell is NaN."""
    text = resources.files(__package__).joinpath("printed", f"{name}.csv").read_text(encoding="utf-8")
    value = lambda cell: cell if cell[:1].isalpha() else float(cell or "nan")
    return [{name: value(cell) for name, cell in row.items()} for row in csv.DictReader(text.splitlines())]
