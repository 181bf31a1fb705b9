"""``read``: from any source to life data."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcensor._reader import labels, names, numbers
from jaxcensor._reader.causes import notes_on_unknown
from jaxcensor._reader.data import LifeData
from jaxcensor._reader.faults import Faults
from jaxcensor._reader.records import records, refuse_totals, with_withdrawals
from jaxcensor._reader.roles import Roles
from jaxcensor._reader.sheet import Column, as_text
from jaxcensor._reader.sources import open_sheet

_SUMMARY_ROLES = {"failures", "exposure", "n"}


def read(
    source: Any,
    *,
    time: str | None = None,
    event: str | None = None,
    censored: str | None = None,
    cause: str | None = None,
    unknown_cause: str | Sequence[str] | None = None,
    count: str | None = None,
    entry: str | None = None,
    removed: str | None = None,
    start: str | None = None,
    end: str | None = None,
    failures: str | None = None,
    exposure: str | None = None,
    n: str | None = None,
    by: str | Sequence[str] | None = None,
    ignore: str | Sequence[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    similar_labels: str | None = None,
    drop_bad_rows: bool = False,
) -> LifeData:
    """Read records of lifetimes, or summaries of them. The keywords are the command line's flags.

    Columns with obvious names are found without being named, and ``notes`` shows each choice. What is ambiguous, and
    any missing or bad cell, raises ``ValueError`` with its row, its column and the flag that settles it.

    Args:
        source: A CSV, TSV, Excel or Parquet file (a path, or open), ``"-"`` for standard input, ``"example:NAME"``,
            a pandas or Polars frame, or a mapping of columns.
        time: The column of failure and censoring times; ``12+`` is a censored time.
        event: The column in which 1 or yes marks a failure, or ``"COLUMN=VALUE"`` for any other code.
        censored: The column in which a positive code or yes marks a censored time, or ``"COLUMN=VALUE"``.
        cause: The column of causes of failure. A failed row in which it is empty is of unknown cause.
        unknown_cause: One or more other labels that stand for an unknown cause.
        count: The column of how many units share a row.
        entry: The column of ages at which units came under observation.
        removed: The column of how many working units were withdrawn at a row's time.
        start, end: Columns of dates, in place of ``time``, which is then in days.
        failures, exposure, n: The columns of a file of summaries.
        by: The column or columns of groups.
        ignore: Columns that have no role, whatever they look like.
        sheet: The name of a workbook's sheet.
        encoding: The encoding of a text file.
        decimal: ``"point"`` or ``"comma"``.
        date_order: ``"dmy"`` or ``"mdy"``.
        similar_labels: ``"merge"`` or ``"keep"``, for labels such as "Pump" and "pump".
        drop_bad_rows: Leave out rows with a missing or bad cell, and say which in ``notes``.

    >>> data = read({"time": [5, 8, 12, 20], "status": [2, 1, 2, 1]}, event="status=2")
    >>> data.event.tolist(), float(data.time.sum())
    ([True, False, True, False], 45.0)
    """
    flags = {"time": time, "event": event, "censored": censored, "cause": cause, "count": count, "entry": entry}
    flags |= {"removed": removed, "start": start, "end": end, "failures": failures, "exposure": exposure, "n": n}
    given = {role: text for role, text in flags.items() if text is not None}
    by, ignore = ([value] if isinstance(value, str) else list(value or ()) for value in (by, ignore))
    unknown = [] if unknown_cause is None else list(map(as_text, np.array(unknown_cause, object).ravel()))
    _refuse_clashes(set(given) | ({"unknown-cause"} if unknown else set()))
    wanted = {names.stem(text.partition("=")[0]) for text in (*given.values(), *by)}
    cells = open_sheet(source, wanted, sheet=sheet, encoding=encoding, decimal=decimal)
    if not len(cells.rows):
        raise ValueError("the table has a header but no rows")

    roles, faults = Roles(cells.columns, ignore), Faults(cells.rows, drop_bad_rows)
    codes = {role: roles.give(role, text) for role, text in given.items()}
    by_columns = [column for text in by for column in roles.several("by", text)]
    roles.set_aside += by_columns
    refuse_totals(roles.columns, faults, decimal)
    has_summaries = not (given or unknown) and roles.candidates("failures") and roles.candidates("exposure")
    if has_summaries or set(given) & _SUMMARY_ROLES:
        arrays, causes = _summaries(roles, faults, decimal), None
    else:
        coding = codes.get("event", codes.get("censored"))
        arrays, causes = records(roles, faults, coding, decimal, date_order, similar_labels, unknown)
    groups = [_groups(column, faults, similar_labels) for column in by_columns]
    if not faults.good.any():
        raise ValueError(f"no row is left. {' '.join(faults.notes)}")

    choices = [f"{role} from {column.name!r}" for role, column in roles.chosen.items() if role != "coding"]
    choices += [f"groups from {column.name!r}" for column in by_columns]
    notes = (*cells.notes, f"Read {faults.good.sum():,} rows: {', '.join(choices)}.", *faults.notes)
    group_labels, arrays["group"] = labels.crossed(groups) if groups else (["all"], np.zeros(len(cells.rows), int))
    arrays["_file_rows"] = cells.rows
    if causes:
        arrays["cause"] = causes[1]
    if not faults.good.all():
        arrays = {name: array[faults.good] for name, array in arrays.items()}
    kept_labels, arrays["group"] = labels.in_use((group_labels, arrays["group"]))
    if causes:
        causes = labels.sorted_causes((causes[0], arrays["cause"]), arrays["event"])
        arrays["cause"] = causes[1]
        notes += tuple(notes_on_unknown(causes[0], arrays["count"][arrays["event"] & (causes[1] < 0)].sum()))
    return LifeData(
        groups=tuple(kept_labels),
        notes=notes,
        causes=tuple(causes[0] if causes else ()),
        _row_labels=functools.partial(_row_labels, roles.candidates("label")[:1], faults.good),
        **with_withdrawals(arrays),
    )


def _row_labels(columns: Sequence[Column], good: np.ndarray) -> list[str]:
    places = np.flatnonzero(good)
    if not columns:
        return [str(place + 1) for place in places]
    texts, codes = columns[0].distinct
    return [texts[code] for code in codes[places].tolist()]


def _refuse_clashes(given: set[str]) -> None:
    summary, record = sorted(given & _SUMMARY_ROLES), sorted(given - _SUMMARY_ROLES)
    if summary and record:
        raise ValueError(f"--{record[0]} is for records and --{summary[0]} is for summaries: give one kind")
    for one, other in (("event", "censored"), ("time", "start"), ("time", "end")):
        if {one, other} <= given:
            raise ValueError(f"give --{one} or --{other}, not both")


def _groups(column: Column, faults: Faults, similar: str | None) -> labels.Labels:
    texts, codes = labels.labels(column, faults, similar)
    if "" in texts:
        faults.report(codes == texts.index(""), column, "is no label")
    return texts, codes


def _summaries(roles: Roles, faults: Faults, decimal: str | None) -> dict[str, np.ndarray]:
    failures = numbers.amounts(roles.require("failures"), faults, decimal, whole=True)
    exposure = numbers.amounts(roles.require("exposure"), faults, decimal)
    faults.report((exposure == 0) & (failures > 0), roles.chosen["exposure"], "is no exposure, yet there are failures")
    if causes := roles.candidates("cause"):
        name = causes[0].typed
        raise ValueError(
            f"rows for the causes in column {name} may share their exposure, which adding them would count twice: "
            f"give --by {name} for each cause's own rate, or --ignore {name} to add them"
        )
    counted = {"n": numbers.amounts(units, faults, decimal, whole=True)} if (units := roles.find("n")) else {}
    return {"failures": failures, "exposure": exposure, **counted}
