"""One printed number beside ours, and the verdict on it."""

import csv
import dataclasses
import math
from importlib import resources
from typing import Any

AGREES, NOISE, MISPRINT = "agrees", "within noise", "known misprint"
OPEN, UNEXPLAINED, NOT_PRINTED = "known, with no explanation", "unexplained", "not printed"
ERRORS_OF_NOISE = 4  # A difference within this many standard errors counts as noise.


@dataclasses.dataclass(frozen=True)
class Fault:
    """What is known to be wrong with a printed number. It excuses only the difference that it accounts for.

    Attributes:
        ours: The range in which our number must lie, if it is right.
        replayed: What the faulty formula gives, which must match the print. A wrong factor is undone in ``ours``.
        slack: How far from the print that may be, beyond the cell's own slack.
        understood: Whether the cause is known, and not just the size.
    """

    reason: str
    ours: tuple[float, float]
    replayed: float | None = None
    slack: float = 0.0
    understood: bool = True


def near(value: float, tolerance: float = 1e-6) -> tuple[float, float]:
    """The range within a relative tolerance of a positive value."""
    return value * (1 - tolerance), value * (1 + tolerance)


def below(printed: float, least: float, most: float, margin: float = 0.0) -> tuple[float, float]:
    """The range of the right value, if the print is too high by a share from ``least`` to ``most``."""
    return printed / (1 + most) - margin, printed / (1 + least) + margin


@dataclasses.dataclass(frozen=True)
class Cell:
    """A number of a paper.

    Attributes:
        slack: How far the print may be off by its rounding, or by the tables that it was read from.
        noise: The standard error of the difference, where either number was simulated.
    """

    place: str
    row: str
    quantity: str
    printed: float
    computed: float
    slack: float = 0.0
    noise: float = 0.0
    fault: Fault | None = None

    def judged(self) -> tuple[str, str]:
        """The verdict, and a note on it."""
        gap, slack = abs(self.computed - self.printed), self.slack + 1e-8 * abs(self.printed)
        if math.isnan(self.computed):
            return UNEXPLAINED, "no value was found"
        if math.isnan(self.printed):
            return NOT_PRINTED, ""
        if (fault := self.fault) is not None:
            if not fault.ours[0] <= self.computed <= fault.ours[1]:
                return UNEXPLAINED, "the known fault puts the value from {:.6g} to {:.6g}".format(*fault.ours)
            if fault.replayed is not None and not abs(fault.replayed - self.printed) <= slack + fault.slack:
                return UNEXPLAINED, f"the known fault gives {fault.replayed:.6g}"
            return MISPRINT if fault.understood else OPEN, fault.reason
        if gap <= slack:
            return AGREES, ""
        if gap <= slack + ERRORS_OF_NOISE * self.noise:
            return NOISE, f"{gap / self.noise:.1f} errors"
        return UNEXPLAINED, ""


def printed(name: str) -> list[dict[str, Any]]:
    """The rows of a printed table. An empty cell is NaN."""
    text = resources.files(__package__).joinpath("printed", f"{name}.csv").read_text(encoding="utf-8")
    value = lambda cell: cell if cell[:1].isalpha() else float(cell or "nan")
    return [{name: value(cell) for name, cell in row.items()} for row in csv.DictReader(text.splitlines())]
