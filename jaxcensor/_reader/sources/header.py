"""The search for a table's header among its first rows, below any title."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxcensor._reader import names
from jaxcensor._reader.sheet import MAX_COLUMNS, PADDING

SEARCH_ROWS = 100
NO_HEADER = "no header was found: the first row of the table must name its columns, such as time,event"

_LONGEST_NAME = 1000
_COLUMNS_BEFORE_PERIODS = 50
_NUMBER = re.compile(r"[-+>]?[.,]?\d[\d.,\s']*([eE][-+]?\d+)?\+?")


class Header(NamedTuple):
    """The place of a header among the rows, and how many of its names are obvious or were given by the user."""

    place: int
    score: int


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> Header | None:
    """The row with most known names, then most cells; None if no row can be a header.

    Words must outnumber numbers in it, unless the numbers name periods. ``wanted`` holds the stems of the column names
    that the user gave.
    """
    rows = [[cell.strip(PADDING)[:_LONGEST_NAME] for cell in row[:MAX_COLUMNS]] for row in rows]
    filled = [list(filter(None, row)) for row in rows]
    numbers = [sum(map(bool, map(_NUMBER.fullmatch, row))) for row in filled]
    best, best_rank = None, (0, 0)
    for place, row in enumerate(filled):
        if best is not None and best_rank[0] and numbers[place] and len(row) == best_rank[1]:
            # Data start here, unless this was a title such as "Test, 7" above a fuller header.
            later = (other for other, count in zip(filled[place:], numbers[place:], strict=True) if not count)
            if not any(len(other) >= len(row) and _score(other, wanted) > best_rank[0] for other in later):
                break
        is_below_header = best is not None and best_rank[0] > 0 and _reach(rows[best]) >= _reach(rows[place])
        has_periods = not is_below_header and _heads_periods(rows[place:], wanted)
        if has_periods or 2 * numbers[place] < len(row):
            rank = (max(_score(row, wanted), int(has_periods)), len(row))
            if rank > best_rank:
                best, best_rank = place, rank
    if best is None or any(numbers[place] and len(filled[place]) == best_rank[1] > 2 for place in range(best)):
        return None
    return Header(best, best_rank[0])


def _score(row: Sequence[str], wanted: Collection[str]) -> int:
    return sum(stem in names.KNOWN or stem in wanted for stem in map(names.stem, row))


def _reach(row: Sequence[str]) -> int:
    return next((place for place in range(len(row), 0, -1) if row[place - 1]), 0)


def _heads_periods(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> bool:
    """Whether the first row is like ``Month,Shipped,1,2,3``: a known name over a number, and then numbers or dates."""
    below = next(filter(any, rows[1:]), ())
    for place, (name, cell) in enumerate(zip(rows[0][:_COLUMNS_BEFORE_PERIODS], below, strict=False)):
        is_word = name[:1].isalpha() or name.startswith("#")
        if is_word and _NUMBER.fullmatch(cell) and (names.is_shipments(name) or _score([name], wanted)):
            return sum(any(map(str.isdigit, period)) for period in rows[0][place + 1 :]) > 1
    return False
