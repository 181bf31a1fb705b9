"""Views of the rows of life data: their ends, some of them, or the equal ones merged."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxcensor._reader.data import LifeData

_ROW_FIELDS = "time", "event", "count", "entry", "cause", "failures", "exposure", "n", "lower", "upper", "_file_rows"


def ends(data: "LifeData") -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bounds on each record's lifetime. A unit was alive when it entered."""
    if data.has_intervals:
        return np.maximum(data.lower, data.entry), data.upper
    return data.time, np.where(data.event, data.time, np.inf)


def last_seen(data: "LifeData") -> np.ndarray:
    """When each row's units failed, were found to have failed, or were last seen working."""
    return np.where(data.event, data.upper, data.lower) if data.has_intervals else data.time


def seen_working(data: "LifeData") -> np.ndarray:
    """How many units of each group were seen working after they entered."""
    return data.total(data.count * (ends(data)[0] > data.entry))


def only(data: "LifeData", rows: np.ndarray) -> "LifeData":
    """The data in these rows alone, without the groups that are left empty."""
    columns = {name: column[rows] for name in _ROW_FIELDS if (column := getattr(data, name)) is not None}
    is_kept = np.bincount(data.group[rows], minlength=len(data.groups)) > 0
    groups = tuple(data.groups[place] for place in np.flatnonzero(is_kept).tolist())
    return dataclasses.replace(data, groups=groups, group=(np.cumsum(is_kept) - 1)[data.group[rows]], **columns)


def merged(data: "LifeData") -> "LifeData":
    """The same data with equal intervals in one row, whatever their causes. Inspections leave few that differ."""
    from jaxcensor._models.grouped_rows import distinct

    if not data.has_intervals:
        return data
    rows, count = distinct([data.group, data.lower, data.upper, data.entry], data.count)
    return dataclasses.replace(only(data, rows), count=count)


def is_incomplete(data: "LifeData") -> np.ndarray:
    """Which rows hold units that were censored, or entered late."""
    return (~data.event | (data.entry > 0)) & (data.count > 0)
