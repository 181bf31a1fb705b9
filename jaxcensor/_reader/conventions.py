"""The columns that other programs write together, and so can be told by their names."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxcensor._reader import advice, cells, dates, events, names
from jaxcensor._reader.sheet import Column
from jaxcensor._reader.table import Table

Found = Mapping[str, Column]


def _has_status(table: Table, _: Found) -> bool:
    roles = table.roles
    return any(role in roles.chosen or roles.candidates(role) for role in ("event", "censored", "coding"))


def _has_no_status(table: Table, found: Found) -> bool:
    return not _has_status(table, found)


def _is_only_status(table: Table, found: Found) -> bool:
    is_flag = events.looks_like_status(found["event"]) and not table.roles.candidates("cause")
    return is_flag and _has_no_status(table, found)


def _has_r_codes(table: Table, _: Found) -> bool:
    codes = [set(table.seen(column)) for column in table.roles.candidates("event")]
    return len(codes) == 1 and 3 in codes[0] and codes[0] <= {0, 1, 2, 3}


def _has_open_ends(table: Table, found: Found) -> bool:
    """An empty cell alone does not tell: it may be the end of a unit that still runs."""
    return any(cells.holding(column, cells.STAR, cells.INFINITE).any() for column in found.values())


def _is_r_interval2(table: Table, found: Found) -> bool:
    is_open = any(cells.holding(column, cells.EMPTY, cells.INFINITE).any() for column in found.values())
    return is_open and _has_no_status(table, found)


class Convention(NamedTuple):
    """For each of two roles, the earlier time first, the names that it may have; and what else must hold."""

    columns: Mapping[str, str]
    holds: Callable[[Table, Found], bool] = lambda table, found: True


_ANY_TIME = " ".join(name for tier in names.OBVIOUS["time"] for name in tier)
_CONVENTIONS = (
    Convention({"entry": "_t0", "time": "_t"}),  # Stata's stset
    Convention({"time": "_t", "event": "_d"}),
    Convention({"time": "t", "event": "e"}, _is_only_status),  # lifelines
    Convention({"entry": "tstart", "time": "tstop tend"}),  # R's tmerge, and SAS
    Convention({"entry": "start", "time": "stop"}, _has_status),  # R's survival, and lifelines
    Convention({"entry": "enter", "time": "exit"}),  # R's eha
    Convention({"entry": "time0 tstart", "time": "time1 time"}),
    Convention({"entry": "t0", "time": "t t1"}),
    Convention({"entry": "ageentry ageatentry agestart agein", "time": "ageexit ageatexit ageend agestop ageout"}),
    Convention({"entry": "tentry trunc lefttrunc ltrunc trunctime delayedentry lateentry", "time": _ANY_TIME}),
    Convention({"lower": "lower lowerbound lowertime lowerend", "upper": "upper upperbound uppertime upperend"}),
    Convention({"lower": "left lefttime timeleft leftendpoint", "upper": "right righttime timeright rightendpoint"}),
    Convention({"lower": "l ltime xl lb timel", "upper": "r u rtime utime xr ub timer timeu"}),  # SAS, Stata and R
    Convention({"lower": "intervalstart", "upper": "intervalend"}),
    Convention({"lower": "start starttime from", "upper": "end endtime stop to"}, _has_open_ends),  # Minitab and JMP
    Convention({"time": "time1 t1", "upper": "time2 t2"}, _has_r_codes),
    Convention({"lower": "time time1 t1", "upper": "time2 t2"}, _is_r_interval2),
    Convention({"lower": " ".join(names.OBVIOUS["lower"][0]), "time": "endtime stateendtime end inspectiontime"}),
)
_DESCRIPTIONS = {"entry": "the ages at entry and at exit", "lower": "the ends of an interval that holds the failure"}


def apply(table: Table) -> None:
    """Give their roles to columns with conventional names. Where another column is plainly the time, only warn."""
    roles = table.roles
    for convention in _CONVENTIONS:
        found = _find(table, convention)
        if not found or not convention.holds(table, found) or not _fits(table, found):
            continue
        if not (rivals := _rivals(table, found)):
            for role, column in found.items():
                roles.take(role, column)
        elif (meaning := _DESCRIPTIONS.get(next(iter(found)))) and table.questioned.isdisjoint(found.values()):
            table.questioned.update(found.values())
            instead = f" in place of --{rivals[0]}" if rivals[0] in roles.asked - set(found) else ""
            readings = [("they are", advice.flags(**found) + instead)]
            table.warn(
                f"columns {advice.named(found.values())} are named as {meaning}, but were not read so. "
                f"{advice.offer(readings)}"
            )


def _find(table: Table, convention: Convention) -> Found | None:
    """The one column for each role, unless a role has none, or all are in place already."""
    roles, found = table.roles, {}
    for role, spellings in convention.columns.items():
        # Stata's own names differ from others by their underscore alone.
        spelled = str if spellings.startswith("_") else names.stem
        taken = [roles.chosen[role]] if role in roles.chosen else []
        unused = roles.called({names.stem(name) for name in spellings.split()})
        fitting = [column for column in taken + unused if spelled(column.name) in spellings.split()]
        if (
            not fitting
            or (len(fitting) > 1 and fitting[0] not in taken)
            or (role != "time" and taken not in ([], fitting[:1]))
        ):
            return None
        found[role] = fitting[0]
    return None if found.items() <= roles.chosen.items() else found


def _fits(table: Table, found: Found) -> bool:
    """Whether the cells bear the names out: two times are in order in most rows, and a loose name's in all."""
    if "event" in found:
        return "censored" not in table.roles.chosen and not _rivals(table, found)
    if next(iter(found)) == "time" or any(column.uncomputed is not None for column in found.values()):
        return True
    if any(map(dates.holds_dates, found.values())):
        return "upper" in found and ("start" in table.roles.chosen or bool(table.roles.candidates("start")))
    earlier, later = map(table.peek, found.values())
    disordered, known = (earlier > later).sum(), (np.isfinite(earlier) & np.isfinite(later)).sum()
    if "entry" not in found:
        return 2 * disordered <= known and bool(np.isfinite([earlier, later]).any())
    is_loose = names.stem(found["time"].name) in _ANY_TIME.split() and found["time"].name != "_t"
    return known > 0 and (disordered == 0 if is_loose else 2 * disordered <= known)


def _rivals(table: Table, found: Found) -> list[str]:
    """The roles by which other columns give the lifetimes."""
    roles = table.roles
    is_other = lambda column: column not in found.values()
    is_dated = any(map(dates.holds_dates, found.values()))
    taken = ("time", "end", "upper") + ("start",) * (not is_dated)
    if rivals := [role for role in taken if role in roles.chosen and is_other(roles.chosen[role])]:
        return rivals
    if {"time", "upper"} & set(roles.chosen):
        return []
    # Beside columns like these, an age is that of a patient.
    if any(is_other(column) and names.stem(column.name) != "age" for column in roles.candidates("time")):
        return ["time"]
    spans = [[column for column in roles.candidates(role, tiers=1) if is_other(column)] for role in ("start", "end")]
    return ["end"] if all(spans) and not is_dated else []
