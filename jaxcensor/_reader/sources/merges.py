"""Merged cells: headers of several rows, and values that stand for every cell that they cover."""

import collections
import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcensor._reader.advice import first_few
from jaxcensor._reader.sheet import PADDING, as_text, is_unit
from jaxcensor._reader.sources.worksheet import Area, Grid


def as_name(value: Any) -> str:
    """A header's cell as text, with a date as 2023-02-01."""
    text = as_text(value).strip(PADDING)
    return text.removesuffix(" 00:00:00") if isinstance(value, datetime.datetime) else text


def header_names(grid: Grid, place: int) -> tuple[list[str], int]:
    """The names of a header that was found at ``place``, and the place of the first row of data.

    Merges may tie it to the rows above and below. A banner over several names is used only to tell equal ones apart.
    """
    top, stop = place, place + 1
    while top > 0 and _is_tied_to_next(grid, top - 1):
        top -= 1
    while stop < len(grid.rows) and _is_tied_to_next(grid, stop - 1):
        stop += 1
    banners = {row: _banners(grid, row) if row + 1 < stop else {} for row in range(top, stop)}
    names, in_full = [], []
    for column in range(len(grid.rows[place])):
        own = [as_name(grid.rows[row][column]) * (column not in banners[row]) for row in range(top, stop)]
        first, *rest = list(filter(None, own[place - top :])) or list(filter(None, own))[-1:] or [""]
        names.append(" ".join([first, *(part for part in rest if not is_unit(part))]))
        in_full.append(" ".join([*(over[column] for over in banners.values() if column in over), names[-1]]))
    short, long = collections.Counter(names), collections.Counter(in_full)
    return [
        full if name and long[full] < short[name] else name for name, full in zip(names, in_full, strict=True)
    ], stop


def fill_merges(grid: Grid, names: Sequence[str], first: int) -> tuple[dict[int, np.ndarray], list[str]]:
    """Give each merged value from row ``first`` on to the cells that it covers, in rows that hold anything else.

    Returns, by the place of each column that was filled, which of those rows were; and notes.
    """
    rows, areas = grid.rows, []
    for area in grid.merges:
        top, left = area.rows[0], area.columns[0]
        if first <= top < len(rows) and left < len(names) and (value := rows[top][left]) is not None:
            cells = [
                (row, column) for row in area.rows[: len(rows) - top] for column in area.columns[: len(names) - left]
            ]
            areas.append((area, value, cells[1:]))
            for row, column in cells[1:]:
                rows[row][column] = None
    if not areas:
        return {}, []
    has_data = [any(map(as_name, row)) for row in rows]
    kinds = [set(map(_kind, column)) for column in zip(*rows[first:], strict=True)]
    marks: dict[int, np.ndarray] = collections.defaultdict(lambda: np.zeros(len(rows) - first, bool))
    down: list[str] = []
    across: list[str] = []
    for area, value, cells in areas:
        # A time that spills over an empty cause is no cause.
        covered = [
            (row, column) for row, column in cells if has_data[row] and (column == area.columns[0] or names[column])
        ]
        for row, column in covered:
            if _kind(value) in kinds[column]:
                rows[row][column], marks[column][row - first] = value, True
        if covered:
            (across if any(column != area.columns[0] for _, column in covered) else down).append(str(area))
    notes = [f"Merged cells were read in each row that they cover: {first_few(down)}."] * bool(down)
    return dict(marks), notes + [
        f"warning: cells are merged across columns: {first_few(across)}. Each was read in its first column, and in the "
        "others that hold values of its kind. Unmerge them if that is wrong."
    ] * bool(across)


def _kind(value: Any) -> type:
    return float if type(value) is int else str if isinstance(value, str) else type(value)


def _over(grid: Grid, row: int) -> list[Area]:
    return [area for area in grid.merges if row in area.rows and area.columns[0] < len(grid.rows[row])]


def _banners(grid: Grid, row: int) -> dict[int, str]:
    """By column, the text that is merged across it and has several cells below."""
    return {
        column: text
        for area in _over(grid, row)
        if (text := as_name(grid.rows[area.rows[0]][area.columns[0]]))
        and sum(cell is not None for cell in grid.rows[row + 1][area.columns.start : area.columns.stop]) > 1
        for column in area.columns
    }


def _is_tied_to_next(grid: Grid, row: int) -> bool:
    """Whether a merge joins a row of a header to the next, and that holds no data."""
    banners = _banners(grid, row)
    if not (banners or any(row + 1 in area.rows for area in _over(grid, row))):
        return False
    below = list(map(as_name, grid.rows[row + 1]))
    if not any(character.isdigit() for cell in below for character in cell):
        return True
    # Periods such as 1, 2, 3 are names if the other columns have nothing beside them.
    beside = [cell for column, cell in enumerate(below) if column not in banners and grid.rows[row][column] is not None]
    return bool(banners and beside) and not any(beside)
