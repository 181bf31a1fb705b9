"""Records of lifetimes from the columns of a sheet, without any row of totals, which would count their data twice."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcensor._reader import dates, events, labels, names, numbers
from jaxcensor._reader.causes import read_causes
from jaxcensor._reader.faults import Faults
from jaxcensor._reader.roles import Roles
from jaxcensor._reader.sheet import Column

_HINT = r"total|^\W*(sum|overall)\W*$"


def records(
    roles: Roles,
    faults: Faults,
    coding: str | None,
    decimal: str | None,
    date_order: str | None,
    similar: str | None,
    unknown: Sequence[str],
) -> tuple[dict[str, np.ndarray], labels.Labels | None]:
    """Each row's time, event, count and entry, and any withdrawals; and the causes, if a column gives them.

    ``coding`` is the VALUE of ``--event COL=VALUE`` or ``--censored COL=VALUE``, and ``unknown`` holds the labels of
    ``--unknown-cause``.
    """
    time, marked = _lifetimes(roles, faults, decimal, date_order)
    arrays = {"time": time, "count": np.ones_like(time), "entry": np.zeros_like(time)}
    for role in ("count", "entry", "removed"):
        if column := roles.find(role):
            arrays[role] = numbers.amounts(column, faults, decimal, whole=role != "entry")
    if "entry" in roles.chosen:
        faults.report(arrays["entry"] > time, roles.chosen["entry"], "is an entry after the exit")
    for column in [] if "count" in roles.chosen else roles.candidates("n"):
        if column.text(0)[:1].isdigit():
            name = column.typed
            raise ValueError(
                f"column {column.name!r} may count the units in each row: give --count {name} or --ignore {name}"
            )

    event, causes = _events(roles, faults, coding, similar, unknown)
    if event is None:
        _refuse_unused_status(roles)
        censoring = "Times marked with + or > are censored" if marked.any() else "No column marks censored times"
        faults.notes.append(f"{censoring}, so {'the other' if marked.any() else 'all'} rows are failures.")
    elif marked.any():
        faults.report(marked & event, roles.chosen["time"], "is marked as censored, in a row that says it failed")
    return arrays | {"event": ~marked if event is None else event}, causes


def with_withdrawals(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays with the units in ``removed`` as censored rows of their own."""
    if "removed" not in arrays:
        return arrays
    some = arrays["removed"] > 0
    extra = {name: array[some] for name, array in arrays.items()}
    extra |= {"count": extra["removed"], "event": np.zeros(some.sum(), bool), "cause": np.full(some.sum(), -1)}
    return {name: np.concatenate([array, extra[name]]) for name, array in arrays.items() if name != "removed"}


def _lifetimes(roles: Roles, faults: Faults, decimal: str | None, order: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's time, and whether the time itself is marked as censored."""
    asked = {"start", "end"} & set(roles.chosen)
    plain_time = "time" in roles.chosen or roles.candidates("time", tiers=1)
    if not asked and (plain_time or not (roles.candidates("start") and roles.candidates("end"))):
        if len(roles.unused) == len(roles.columns) == 1 and not roles.candidates("time"):
            roles.chosen.setdefault("time", roles.unused[0])
        return numbers.times(roles.require("time"), faults, decimal)
    start, end = roles.require("start"), roles.require("end")
    if dates.holds_dates(start) or dates.holds_dates(end):
        calendar = dates.Calendar([start, end], faults, order)
        first, last = calendar.seconds(start), calendar.seconds(end)
        faults.report(np.isnan(first), start, "is not a date")
        faults.report(np.isnan(last), end, "is not a date")
        lifetimes = (last - first) / 86400
        faults.notes.append("Times are in days.")
    elif asked:
        lifetimes = numbers.amounts(end, faults, decimal) - numbers.amounts(start, faults, decimal)
    else:
        raise ValueError(
            f"columns {start.name!r} and {end.name!r} hold numbers. If they are clock readings give --start "
            f"{start.typed} --end {end.typed}; if they are ages give --entry {start.typed} --time {end.typed}"
        )
    faults.report(lifetimes < 0, end, f"is before its {start.name!r}")
    return lifetimes, np.zeros(len(lifetimes), bool)


def _events(
    roles: Roles, faults: Faults, coding: str | None, similar: str | None, unknown: Sequence[str]
) -> tuple[np.ndarray | None, labels.Labels | None]:
    """Which rows failed, if a column tells; and their causes, if a column gives them."""
    role = next((role for role in ("event", "censored") if role in roles.chosen), None) or _find_status(roles)
    if unknown:
        roles.require("cause")
    if role and (coding is not None or roles.chosen[role] is not roles.chosen.get("cause")):
        event = events.failed(roles.chosen[role], role, coding, faults)
        if "cause" in roles.chosen:
            return read_causes(roles.chosen["cause"], event, faults, similar, unknown)
        # Most models need no causes, so a column that was not asked for is taken only if it is faultless.
        if len(found := roles.candidates("cause")) == 1:
            try:
                _, causes = read_causes(found[0], event & faults.good, Faults(faults.rows, drop=False), similar, ())
            except ValueError:
                name = found[0].typed
                faults.notes.append(f"Column {found[0].name!r} has a fault, and was not read: --cause {name} shows it.")
            else:
                roles.chosen["cause"] = found[0]
                return event, causes
        return event, None
    if (column := roles.find("cause")) is None:
        return None, None
    _refuse_unused_status(roles)
    return read_causes(column, None, faults, similar, unknown)


def _find_status(roles: Roles) -> str | None:
    """Give the one column with an obvious name for failure or censoring its role."""
    found = [(role, column) for role in ("event", "censored") for column in roles.candidates(role)]
    found = found or [("coding", column) for column in roles.candidates("coding") if events.looks_like_status(column)]
    if len(found) > 1:
        listed = " and ".join(repr(column.name) for _, column in found)
        raise ValueError(f"columns {listed} could each tell which units failed: pick one with --event or --censored")
    roles.chosen.update(found)
    return found[0][0] if found else None


def _refuse_unused_status(roles: Roles) -> None:
    for column in roles.unused:
        if events.looks_like_status(column):
            name = column.typed
            raise ValueError(
                f"column {column.name!r} looks like a status, but was not used. Give --event {name}[=VALUE] or "
                f"--censored {name}[=VALUE] if it tells which units failed, --failures {name} --exposure COL if it "
                f"counts failures, or else --ignore {name}"
            )


_CERTAIN = re.compile(r"\b(grand|sub)[\W_]*totals?\b", re.IGNORECASE)
_BARE = re.compile(r"totals?|sum|overall")


def refuse_totals(columns: Sequence[Column], faults: Faults, decimal: str | None) -> None:
    """Report the rows of totals. "Total" can also be a maker or a kind of failure, so the word alone is not enough."""
    for column in columns:
        if not pa.types.is_string(column.cells.type):
            continue
        if not pc.match_substring_regex(column.cells, _HINT, ignore_case=True).true_count:
            continue
        texts, codes = column.distinct
        hinted = np.array([bool(re.search(_HINT, text, re.IGNORECASE)) for text in texts])[codes]
        totals = np.array([bool(_CERTAIN.search(text)) for text in texts])[codes]
        if len(codes) > 2 and _BARE.fullmatch(names.key(texts[codes[-1]])):
            totals[-1] |= np.count_nonzero(codes == codes[-1]) == 1
        if (hinted & ~totals).any() and any(_adds_up(other, hinted, faults, decimal) for other in columns):
            totals = hinted
        faults.report(totals, column, "marks a row of totals, which are not data")


def _adds_up(column: Column, marked: np.ndarray, faults: Faults, decimal: str | None) -> bool:
    """Whether each marked row holds the sum of the run of rows above it, of that below it, or of all the others."""
    with contextlib.suppress(ValueError):
        values = np.nan_to_num(numbers.times(column, Faults(faults.rows, drop=True), decimal)[0], posinf=0, neginf=0)
        run, runs = np.cumsum(marked)[~marked], marked.sum() + 1
        sums, lengths = np.bincount(run, values[~marked], runs), np.bincount(run, minlength=runs)
        is_sum = lambda expected: np.isclose(values[marked], expected, rtol=1e-3, atol=0)
        whole = is_sum(sums.sum())
        # Flags of 0 and 1, and single rows, add up by chance.
        is_telling = lengths.max() > 1 and values[marked].any() and not np.isin(values, (0, 1)).all()
        return is_telling and any((is_sum(side) | whole).all() for side in (sums[:-1], sums[1:]))
    return False
