"""Which columns of a sheet would be those of a readout, and whether their numbers make it look like one."""

import numpy as np

from jaxcensor._reader import advice, names
from jaxcensor._reader.roles import MOST_SEARCHED
from jaxcensor._reader.sheet import Column
from jaxcensor._reader.table import Certainty, Suggestion, Table

FLAGS = frozenset({"time", "lower", "upper", "n", "failures", "removed"})
LAYOUT = advice.flags(layout="readout")
ONCE_EACH = (
    "If each row is of other units, inspected once, write it as two rows of lower, upper and count: the failed ones "
    "from 0 to the time, and the rest from the time to inf"
)


def columns_of(table: Table) -> dict[str, Column]:
    """The column of each role: the one that the user named, or else the only one whose name fits."""
    roles = table.roles
    found = {"time" if role == "upper" else role: column for role, column in roles.chosen.items() if role in FLAGS}
    searched = roles.columns[:MOST_SEARCHED]
    numeric = [column for column in searched if column not in roles.set_aside and table.seen(column).size]
    for role, pattern in names.READOUT_ROLES:
        fitting = [column for column in numeric if column not in found.values() and names.says(column.name, pattern)]
        if role not in ("time", "lower"):
            fitting = [column for column in fitting if not names.says(column.name, names.NOT_A_COUNT)]
        if role not in found and len(fitting := [each for each in fitting if not is_cumulative(each)] or fitting) == 1:
            found[role] = fitting[0]
    # A count of survivors is of those still on test if it never rises, and otherwise of those taken off.
    units = found.get("n")
    if (
        units
        and "n" not in roles.asked
        and names.says(units.name, names.LEFT_AFTER_READOUT)
        and _rises(table, found, units)
    ):
        found.setdefault("removed", found.pop("n"))
    return found


def is_cumulative(column: Column) -> bool:
    """Whether the column's name says that each row includes those before it."""
    return names.says(column.name, r"cum|to date|so far")


def _rises(table: Table, found: dict[str, Column], column: Column) -> bool:
    time = found.get("time") or found.get("lower")
    return time is not None and bool(((np.diff(table.peek(column)) > 0) & (np.diff(table.peek(time)) > 0)).any())


def _withdrawals(table: Table, time: Column, units: Column, failed: Column) -> np.ndarray | None:
    """For each readout but a test's last, the units that went missing by the next; None if the counts cannot be so."""
    times, at_risk, failures = (table.peek(column)[table.faults.is_data] for column in (time, units, failed))
    failures = np.nan_to_num(failures)
    failures = np.diff(failures, prepend=0).clip(0) if is_cumulative(failed) else failures
    at_risk = at_risk + failures * names.says(units.name, names.LEFT_AFTER_READOUT)
    # Without --by, the file may hold several tests, each of which starts again from its first time.
    is_same = np.diff(times) > 0
    missing = ((at_risk - failures)[:-1] - at_risk[1:])[is_same]
    missing = missing[~np.isnan(missing)]
    is_possible = not (failures > at_risk).any() and not (missing < 0).any() and 2 * is_same.sum() >= len(times) - 1
    return missing if is_possible and missing.size else None


def suggest(table: Table) -> Suggestion | None:
    """A readout has failures in counts; or units that fall by each failure, or stay level, and are never just one."""
    found = columns_of(table)
    time, failed, units, removed = (
        found.get("time") or found.get("lower"),
        *map(found.get, ("failures", "n", "removed")),
    )
    if time is None or failed is None or not table.seen(failed).size:
        return None
    is_named_count = names.says(failed.name, names.FAILURE_COUNT) or failed.name == "dx"
    are_counts = is_named_count and table.seen(failed).max() > 1
    readings = [("the failures were found at inspections at these times", LAYOUT)]
    if removed and "lower" not in found and not is_cumulative(failed):
        exact = advice.flags(count=failed, removed=removed, **({"ignore": units} if units else {}))
        readings.append((f"they came at these very times, and {removed.name!r} holds all the survivors", exact))
    if units is None:
        if not removed or not (are_counts or table.seen(removed).max() > 1):
            return None
        what = f"{advice.named((failed, removed))} look like counts of units at each {time.name!r}"
        # Withdrawals under their own name go beside a status, as in a progressive test.
        is_read = removed in (table.roles.chosen.get("removed"), *table.roles.candidates("removed"))
        certainty = Certainty.POSSIBLE if is_read or not is_named_count else Certainty.LIKELY
        return Suggestion(f"columns {what}. {advice.offer(readings)}", (removed,), certainty)

    sizes, missing = table.seen(units), _withdrawals(table, time, units, failed)
    is_level = is_named_count and len(sizes) > 1 and sizes.min() >= 5 and sizes.max() <= 1.5 * sizes.min()
    others = {*table.roles.candidates("event"), *table.roles.candidates("count")} - {failed}
    is_only_outcome = are_counts and not others and not table.roles.asked - {"time"}
    certainty = Certainty.CERTAIN if is_only_outcome else Certainty.LIKELY if is_level else Certainty.POSSIBLE
    both = advice.named((units, failed))
    if missing is None:
        if not (are_counts or is_level) or (table.peek(failed) > table.peek(units)).any():
            return None
        what = f"{both} look like units and the failures among them, though the units do not fall with each failure"
        tests = "the rows are readouts, of tests that a column tells apart", f"{LAYOUT} --by COL"
        return Suggestion(f"columns {what}. {advice.offer([tests])}. {ONCE_EACH}", (units, failed), certainty)
    message = f"columns {both} look like the units at risk and the failures up to each {time.name!r}"
    message += f". {advice.offer(readings)}"
    is_chain = len(missing) > 1 and 2 * (missing == 0).sum() > len(missing) and table.seen(failed)[:-1].any()
    if (is_chain or names.stem(units.name) in names.OBVIOUS["at risk"][0]) and (are_counts or sizes.min() > 1):
        is_exact = "removed" in table.roles.asked
        return Suggestion(message, (units,), Certainty.POSSIBLE if is_exact else Certainty.CERTAIN)
    return Suggestion(f"{message}. {ONCE_EACH}", (units, failed), certainty) if are_counts or is_level else None


def possible_reading(table: Table) -> str:
    """A sentence to add, if the sheet could be a readout although nothing shows that it is one."""
    found = columns_of(table)
    if (
        not {"time", "n", "failures"} <= set(found)
        or _withdrawals(table, *(found[role] for role in ("time", "n", "failures"))) is None
    ):
        return ""
    return f". {advice.offer([('it is the units at risk up to each time', LAYOUT)])}"
