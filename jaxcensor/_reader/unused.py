"""The columns that got no role: all are named, and one that may change the likelihood draws a warning with its flag."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxcensor._reader import advice, cells, dates, events, names
from jaxcensor._reader.faults import Fault
from jaxcensor._reader.sheet import Column
from jaxcensor._reader.table import Table

MOST_NAMED = 500
_MOST_WARNINGS = 20
_SUSPECT = f"{names.WEIGHT}|{names.COUNT_OR_INDEX}|{names.ANY_TIME}"

_MEANINGS = {
    **dict.fromkeys(("event", "censored", "coding"), "status"),
    **dict.fromkeys(("lower", "upper"), "end of an interval"),
    **dict.fromkeys(("count", "n", "removed"), "count of units"),
    "entry": "age at entry",
}

Reading = tuple[str, str]


def notes(table: Table, layout: str | None) -> list[str]:
    """A note that names the unused columns, and the warnings."""
    if not (unused := table.roles.unused):
        return []
    listed = ", ".join(repr(column.name) for column in unused[:MOST_NAMED])
    more = f" and {len(unused) - MOST_NAMED:,} more" * (len(unused) > MOST_NAMED)
    suspects = (
        column
        for place, column in enumerate(unused)
        if column not in table.questioned and (place < MOST_NAMED or names.says(column.name, _SUSPECT))
    )
    doubts = ((column, doubt) for column in suspects if (doubt := _doubt(table, column, layout)))
    return [f"Not used: {listed}{more}."] + [
        f"warning: column {column.name!r} was not used, and may change the answer. {doubt}."
        for column, doubt in itertools.islice(doubts, _MOST_WARNINGS)
    ]


def _doubt(table: Table, column: Column, layout: str | None) -> str:
    ignore = "it has no bearing on the lifetimes", advice.flags(ignore=column)
    is_suspect = names.says(column.name, _SUSPECT)
    is_formulas = column.uncomputed is not None or cells.holding(column.head, cells.FORMULA).any()
    if is_formulas and (is_suspect or _takes_all_for_failures(table)):
        return "It holds formulas without their values: open and save the workbook first"
    if len(found := {text.casefold() for text in column.head.distinct[0]}) > 1 and found <= names.UNITS - {"s", "d"}:
        return "It holds several units of time: write all the times in one"
    if layout == "readout" and names.says(column.name, names.LABEL) and 1 < len(found) < len(table):
        return advice.offer([("it tells several tests apart", advice.flags(by=column)), ignore])
    if layout is not None:
        is_suspect &= not names.says(column.name, f"{names.LABEL}|total|cum|rate") and table.seen(column).size > 0
        no_place = f"--layout {layout} has no place for it, so if it matters, write a row for each unit"
        return f"{advice.offer([ignore])}. {no_place}" * is_suspect
    readings = list(_readings(table, column))
    return advice.offer([*readings, ignore]) if readings else ""


def instead_of(table: Table, fault: Fault, is_most: bool) -> str:
    """How to do without a faulty column that was chosen unasked. ``is_most`` says that most of its rows are bad."""
    roles, column = table.roles, fault.column
    if any(fault is flaw for flaw in table.flaws):
        return ""
    role = next((role for role, chosen in roles.chosen.items() if chosen is column and role not in roles.asked), None)
    if role in ("time", "start", "end", "failures", "exposure"):
        return advice.offer([(f"another column holds the {role}", f"--{role} COL")]) * is_most
    # A few bad cells are no reason to take every unit for a failure.
    if role is None or (
        role in ("event", "censored", "coding", "cause", "lower", "upper") and (fault.remedy or not is_most)
    ):
        return ""
    readings = []
    if role == "entry":
        exits = (each for each in roles.unused[:MOST_NAMED] if _is_named_time(each))
        later = [each for each in exits if (table.peek(each) >= table.peek(column))[table.faults.is_data].all()]
        readings = [(f"{each.name!r} is the age at exit", advice.flags(time=each)) for each in later[:2]]
    return advice.offer(
        [*readings, (f"{column.name!r} is no {_MEANINGS.get(role, role)}", advice.flags(ignore=column))]
    )


def _readings(table: Table, column: Column) -> Iterator[Reading]:
    chosen, good = table.roles.chosen, table.faults.good
    if "exposure" in chosen:
        if names.says(column.name, names.TIME) and table.seen(column).size:
            yield "it is the total time on test", advice.flags(exposure=column)
        return
    if events.names_kinds(column) or ("upper" in chosen and events.looks_like_status(column) and _lacks_status(table)):
        yield "it tells how each row is censored", f"--censored {column.typed}[=VALUE] as the only status"
    elif _takes_all_for_failures(table) and events.may_be_status(column):
        yield "it tells which units failed", f"--event {column.typed}=VALUE with the codes of a failure"
    if dates.holds_dates(column):
        yield from _as_dates(table, column)
    values = table.peek(column)[good]
    if not (seen := values[np.isfinite(values)]).size or seen.min() < 0 or not seen.any():
        return
    is_whole = len(seen) == len(values) and (seen == np.floor(seen)).all()
    is_index = len(seen) > 2 and (np.diff(seen) == 1).all()
    is_label = is_index or names.says(column.name, names.LABEL)
    is_number = (
        (column.name == "#" or names.says(column.name, names.COUNT_OR_INDEX)) and not is_label and "count" not in chosen
    )
    if np.isin(seen, (0, 1)).all() and names.says(column.name, r"(left|interval) ?cens"):
        yield "it marks earlier failures, and these get a code of their own in the status", "--left-censored VALUE"
        return
    if (is_number or names.says(column.name, names.WEIGHT)) and (seen != 1).any():
        reading = (
            "it counts the units in each row" if is_whole else "it weights the rows, and can be made whole numbers"
        )
        yield reading, advice.flags(count=column)
    elif names.says(column.name, names.SURVIVORS) and is_whole and seen.max() > 1 and not _is_named_time(column):
        yield "it counts working units withdrawn at the row's time", advice.flags(removed=column)
    if time := chosen.get("time") or chosen.get("lower"):
        yield from _as_time(table, column, time, is_label)
    elif names.says(column.name, names.TIME) and len(seen) == len(values) and names.stem(column.name) != "age":
        yield "it is the lifetime", f"{advice.flags(time=column)} and no start or end"


def _lacks_status(table: Table) -> bool:
    return {"event", "censored", "coding"}.isdisjoint(table.roles.chosen)


def _takes_all_for_failures(table: Table) -> bool:
    return _lacks_status(table) and {"cause", "upper", "failures"}.isdisjoint(table.roles.chosen)


def _is_named_time(column: Column) -> bool:
    return names.says(column.name, names.ANY_TIME)


def _as_time(table: Table, column: Column, time: Column, is_label: bool) -> Iterator[Reading]:
    """The readings of a column that its name or its values make a time."""
    chosen, good = table.roles.chosen, table.faults.good
    values, times = table.peek(column)[good], table.peek(time)[good]
    both = np.isfinite(values) & np.isfinite(times)
    if not both.any() or (values[both] == times[both]).all():
        return
    is_complete, values, times = np.isfinite(values).all(), values[both], times[both]
    is_earlier, is_later = (values <= times).all(), (values >= times).all()
    # An order that holds in every row says nothing if one column is on a smaller scale altogether.
    is_entwined = values.max() >= times.min() and values.min() <= times.max()
    is_telling = (is_entwined and len(values) > 3) or (0 in values and len(np.unique(values)) > 2)
    # An age that was taken for want of a better name may be a patient's.
    is_age = names.stem(time.name) == "age" and "time" not in table.roles.asked
    is_rival = is_age and len(np.unique(values)) > 2 and not is_label
    if not (_is_named_time(column) or is_rival or (is_telling and values.max() > 2 and not is_label)):
        return
    if names.says(column.name, r"(right|upper) ?trunc|trunc\w* (right|upper)|^tr$"):
        yield (
            "it truncates the lives on the right, no model here allows for that. To go on",
            advice.flags(ignore=column),
        )
        return
    is_open = {"lower", "upper"}.isdisjoint(chosen)
    is_entry = is_earlier or names.says(column.name, r"entry|enter|trunc|t ?start|t 0\b")
    is_inspection = is_earlier or names.stem(column.name) in names.OBVIOUS["lower"][0]
    if is_entry or is_inspection:
        if is_entry and "entry" not in chosen:
            yield "it is the age at which a unit came under observation", advice.flags(entry=column)
        if is_inspection and is_open:
            yield "it is the last time that a failed unit was seen working", advice.flags(lower=column)
    elif is_later and is_open:
        yield f"a failure came between {time.name!r} and it", advice.flags(upper=column)
        if is_complete and "entry" not in chosen:
            yield f"it is the exit, and {time.name!r} the entry", advice.flags(entry=time, time=column)
    is_covariate = names.stem(column.name) == "age" and not is_earlier
    is_lifetime = is_rival or names.says(column.name, rf"{names.TIME}|exit") or (is_later and "entry" in chosen)
    if is_lifetime and is_complete and "time" in chosen and not is_covariate:
        yield "it is the lifetime", advice.flags(time=column)


def _as_dates(table: Table, column: Column) -> Iterator[Reading]:
    """Beside a start and an end, a third date may be an entry, an inspection or another kind of end."""
    chosen = table.roles.chosen
    if "start" in chosen and "end" in chosen:
        if names.says(column.name, r"inspect|check|seen|visit|ok\b|good") and "lower" not in chosen:
            yield "it is the last day on which a unit was seen working", advice.flags(lower=column)
        elif names.says(column.name, r"entry|enter|enrol|observ|since|record|monitor") and "entry" not in chosen:
            yield "it is the day on which a unit came under observation", advice.flags(entry=column)
        elif names.says(column.name, rf"{names.SURVIVORS}|{names.FAILURE_COUNT}|end|stop|retire|scrap|last"):
            yield "it ends some lives, and all the ends are moved into it beside a status", advice.flags(end=column)
