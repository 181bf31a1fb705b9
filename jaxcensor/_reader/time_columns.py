"""Which columns give the lifetimes: a time, a start and an end, or the two ends of intervals."""

from jaxcensor._reader import advice, cells, dates
from jaxcensor._reader.clock import OPEN
from jaxcensor._reader.sheet import Column
from jaxcensor._reader.table import Table


def choose(table: Table) -> None:
    """Give their roles to the time, or to a start and an end, unless both ends of intervals have theirs."""
    roles = table.roles
    if {"lower", "upper"} <= set(roles.chosen):
        if roles.chosen.get("time") not in (None, roles.chosen["lower"], roles.chosen["upper"]):
            raise ValueError("beside --lower and --upper, --time must name one of the two: that of a censored row")
        if any(dates.holds_dates(roles.chosen[role]) for role in ("lower", "upper")):
            roles.require("start")
        return
    is_asked = table.settings.as_of is not None or {"start", "end"} & set(roles.chosen)
    plain_time = "time" in roles.chosen or roles.candidates("time", tiers=1)
    tiers = 1 if roles.candidates("time") else None
    if not is_asked and (plain_time or not (roles.candidates("start", tiers) and roles.candidates("end", tiers))):
        if len(roles.unused) == len(roles.columns) == 1 and not roles.candidates("time"):
            roles.take("time", roles.unused[0])
        if (ends := {"lower", "upper"} & set(roles.chosen)) and not (plain_time or roles.candidates("time")):
            raise ValueError(f"--{ends.pop()} needs the other end: give both --lower and --upper, or one with --time")
        roles.require("time")
    else:
        start, end = (_as_dates(table, role, roles.require(role)) for role in ("start", "end"))
        if not (is_asked or dates.holds_dates(start) or dates.holds_dates(end)):
            raise ValueError(f"columns {start.name!r} and {end.name!r} hold numbers. {_readings(table, start, end)}")
    if {"lower", "upper"}.isdisjoint(roles.chosen) and len(found := roles.candidates("lower")) == 1:
        is_dated = "start" in roles.chosen and dates.holds_dates(roles.chosen["start"])
        is_on_the_clock = dates.holds_dates(found[0]) if is_dated else _is_earlier(table, found[0])
        if is_on_the_clock:
            roles.take("lower", found[0])


def _as_dates(table: Table, role: str, column: Column) -> Column:
    """The role's column, with dates such as 20240115 and months such as 2024-01 written in full."""
    if (written := dates.in_full(column)) is not column:
        table.faults.notes.append(f"Column {column.name!r} is read as dates, and a month as its first day.")
        table.roles.set_aside.add(column)
        table.roles.chosen[role] = written
    return written


def _is_earlier(table: Table, column: Column) -> bool:
    time = table.roles.chosen.get("time")
    return bool(time and table.seen(column).size and not (table.peek(column) > table.peek(time)).any())


def _readings(table: Table, start: Column, end: Column) -> str:
    """The ways to read two columns of numbers, of which the first is the earlier."""
    is_open = [cells.holding(column, *OPEN[role]).any() for role, column in (("lower", start), ("upper", end))]
    readings = [("each failure came between the two", advice.flags(lower=start, upper=end))]
    if not is_open[0]:
        running = " --as-of READING, for the units with no end" * bool(is_open[1])
        readings.append(("they are clock readings", advice.flags(start=start, end=end) + running))
    if not any(is_open):
        readings.append(("they are the ages at entry and at exit", advice.flags(entry=start, time=end)))
    return advice.offer(readings)
