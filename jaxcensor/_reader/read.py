"""``read``: from any source to life data."""

from __future__ import annotations

import datetime
import functools
import os
from collections.abc import Mapping, Sequence
from typing import IO, Any, Protocol

import numpy as np

from jaxcensor._reader import advice, labels, layouts, names, unused
from jaxcensor._reader.causes import notes_on_unknown
from jaxcensor._reader.data import LifeData
from jaxcensor._reader.faults import bias_of_dropping
from jaxcensor._reader.roles import split_code
from jaxcensor._reader.sheet import Column, as_text
from jaxcensor._reader.sources import open_sheet
from jaxcensor._reader.table import Rows, Settings, Table
from jaxcensor._reader.totals import report_totals

_SHOWN_ROLES = (
    *("time", "start", "end", "lower", "upper", "failures", "exposure", "n", "count", "entry", "removed"),
    *("event", "censored", "cause"),
)


class DataFrame(Protocol):
    """A pandas or Polars frame, or an Arrow table."""

    @property
    def columns(self) -> Any:
        """The attribute by which a frame is recognised."""


def read(
    source: str | os.PathLike[str] | IO[Any] | DataFrame | Mapping[Any, Any],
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
    as_of: str | float | datetime.date | None = None,
    lower: str | None = None,
    upper: str | None = None,
    left_censored: str | int | Sequence[str | int] | None = None,
    interval_censored: str | int | Sequence[str | int] | None = None,
    layout: str | None = None,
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
    """Read life data from a file or a data frame.

    The rows may be records (the lifetimes of units) or summaries (the failures and the exposure of a test). Columns
    with obvious names, such as ``time`` and ``status``, are found without a keyword, and the result's ``notes`` list
    each choice and each unused column. Nothing ambiguous is guessed. The keywords are the command line's flags, so
    where a message suggests ``--as-of``, pass ``as_of``.

    Args:
        source: The path of a CSV, TSV, Excel, Parquet, Stata or SAS file; an open file; ``"-"`` for standard input;
            ``"example:NAME"``; a pandas or Polars frame; or a mapping from names to columns.
        time: The column of ages at failure or censoring. A cell such as ``12+`` is a censored time.
        event: The column in which 1 or yes marks a failure. For other codes, write ``"COLUMN=VALUE"``.
        censored: In place of ``event``, the column in which yes or a positive code marks a censored time. For other
            codes, write ``"COLUMN=VALUE"``.
        cause: The column of causes of failure. A failure with an empty cell there is of unknown cause.
        unknown_cause: One or more further labels that stand for an unknown cause.
        count: The column that says how many units share each row.
        entry: The column of ages at which the units came under observation (left truncation).
        removed: The column that says how many working units were withdrawn at each row's time.
        start: The column of dates or clock readings at which the units started. With ``end``, it replaces ``time``.
            Dates give times in days.
        end: The column of dates or clock readings at failure or censoring.
        as_of: The date or clock reading up to which the units with no ``end`` were still running.
        lower: For interval censoring, the column of times at which the units were last seen working. A cell is empty,
            ``*`` or NA if the unit never was. Use it with ``upper`` or with ``time``.
        upper: For interval censoring, the column of times by which the units had failed. A cell is empty, ``*``,
            NA or inf if the unit had not failed. Use it with ``lower`` or with ``time``.
        left_censored: The status code or codes of units that failed before the row's time.
        interval_censored: The status code or codes of units that failed between the row's two times.
        layout: How a table that has neither records nor summaries is arranged. ``"readout"`` has the units at risk
            (``n``) and the ``failures`` found at each inspection (``time``). ``"columns"`` has the times of
            ``failures`` beside the ``censored`` times. ``"warranty"`` has the units shipped (``count``) in each period
            (``start``), and a column of returns for each later period.
        failures: For summaries and readouts, the column of numbers of failures. For ``layout="columns"``, the column
            of failure times.
        exposure: For summaries, the column of exposures. An exposure is the total time on test for the exponential
            model, and the sum of squared times for the Rayleigh model.
        n: For summaries, the column of numbers of units. For readouts, the column of units at risk.
        by: The column that splits the rows into groups. Several columns give a group for each combination that occurs.
        ignore: One or more columns that are neither to be used nor warned about.
        sheet: The name of a workbook's sheet. It is needed if several sheets hold a table.
        encoding: The encoding of text that is not UTF-8, such as ``"cp1251"``.
        decimal: The decimal mark, ``"point"`` or ``"comma"``, for numbers such as 1,234 that leave it in doubt.
        date_order: ``"dmy"`` or ``"mdy"``, for dates such as 01/02/2024 that leave the order in doubt.
        similar_labels: Whether to ``"merge"`` labels such as "Pump" and "pump", or ``"keep"`` them apart.
        drop_bad_rows: Whether to leave out the rows that have a missing or bad cell. They are listed in ``notes``.

    Returns:
        The rows as a ``LifeData``. Its method ``stats(model)`` gives the data for ``posterior`` and ``estimate``.

    Raises:
        ValueError: If the table can be read in more than one way, a named column is absent, a cell is missing or bad,
            two keywords conflict, or the file is damaged, too large or of an unknown format. The message gives any row
            and column at fault, and the flag for each possible reading.
        OSError: If the file cannot be opened.

    Example:
        >>> import jaxcensor as jc
        >>> data = jc.read({"time": [5, 8, 12, 20], "status": [2, 1, 2, 1]}, event="status=2")
        >>> data.event.tolist(), float(data.time.sum())
        ([True, False, True, False], 45.0)
    """
    columns = {"time": time, "event": event, "censored": censored, "cause": cause, "count": count, "entry": entry}
    columns |= {"lower": lower, "upper": upper, "removed": removed, "start": start, "end": end}
    columns |= {"failures": failures, "exposure": exposure, "n": n}
    given = {role: text for role, text in columns.items() if text is not None}
    by, ignore = ([value] if isinstance(value, str) else list(value or ()) for value in (by, ignore))
    unknown, left, interval = map(_texts, (unknown_cause, left_censored, interval_censored))
    others = {"unknown-cause": unknown, "left-censored": left, "interval-censored": interval, "as-of": _texts(as_of)}
    flags = set(given) | {flag for flag, texts in others.items() if texts}
    layouts.refuse_clashes(layout, flags)
    wanted = {names.stem(text.partition("=")[0]) for text in (*given.values(), *by)}
    cells = open_sheet(source, wanted, sheet=sheet, encoding=encoding, decimal=decimal)
    if not len(cells.rows):
        raise ValueError("the table has a header but no rows")

    codes = {role: split_code(cells.columns, given[role]) for role in ("event", "censored") if role in given}
    coding = next((value for _, value in codes.values()), None)
    left_codes, interval_codes, date = (",".join(texts) or None for texts in (left, interval, others["as-of"]))
    settings = Settings(coding, left_codes, interval_codes, unknown, date, decimal, date_order, similar_labels)
    table = Table(cells, ignore, settings)
    report_totals(table, skip=layout in ("readout", "warranty"))
    for role, text in given.items():
        table.roles.give(role, codes[role][0] if role in codes else text)
    by_columns = [column for text in by for column in table.roles.several("by", text)]
    _read_groups(table, by_columns)
    rows = layouts.read(table, layout, flags)
    _settle(table, rows, drop_bad_rows)
    return _life_data(table, rows, cells.notes, by_columns, layout)


def _texts(values: Any) -> list[str]:
    return [] if values is None else list(map(as_text, np.array(values, object).ravel()))


def _read_groups(table: Table, columns: Sequence[Column]) -> None:
    table.roles.use("by", columns)
    parts = [labels.labels(column, table.faults, table.settings.similar_labels) for column in columns]
    for column, (texts, codes) in zip(columns, parts, strict=True):
        if "" in texts:
            is_cause = names.stem(column.name) in names.OBVIOUS["cause"][0]
            remedy = (
                f"These rows are data too: for each cause's rate, give {advice.flags(cause=column)} in place of --by"
            )
            table.faults.report(codes == texts.index(""), column, "is no label", remedy * is_cause)
    if parts:
        table.groups = labels.crossed(parts)


def _settle(table: Table, rows: Rows, drop: bool) -> None:
    """Raise for the faults, with what to do; or note the rows that the user asked to drop."""
    faults, bias = table.faults, ""
    if faults.found:
        kept, nothing = faults.is_data[rows.places], np.zeros(len(rows.places), bool)
        failed = rows.arrays.get("event", nothing)
        survived = rows.survived if rows.survived is not None else ~failed if "event" in rows.arrays else nothing
        units = np.clip(np.nan_to_num(rows.arrays.get("count", ~nothing), nan=1), 1, 2**53)
        bias = bias_of_dropping(*(each[kept] for each in (~rows.good, failed, survived, units)))
    faults.settle(drop, bias, functools.partial(unused.instead_of, table))
    if not rows.good.any():
        raise ValueError(f"no row is left. {' '.join(faults.notes)}")


def _life_data(table: Table, rows: Rows, notes: Sequence[str], by: Sequence[Column], layout: str | None) -> LifeData:
    roles, faults = table.roles, table.faults
    arrays = rows.arrays | {"group": table.groups[1][rows.places], "_file_rows": faults.rows[rows.places]}
    if not rows.good.all():
        arrays = {name: array[rows.good] for name, array in arrays.items()}
    groups, arrays["group"] = labels.in_use((table.groups[0], arrays["group"]))
    choices = [f"{role} from {roles.chosen[role].name!r}" for role in _SHOWN_ROLES if role in roles.chosen]
    choices += [f"groups from {column.name!r}" for column in by]
    read = f"Read {faults.good.sum():,} rows: {', '.join(choices)}."
    notes, causes = [*notes, read, *unused.notes(table, layout), *faults.notes], list[str]()
    if "cause" in arrays:
        causes, arrays["cause"] = labels.sorted_causes((list(rows.causes), arrays["cause"]), arrays["event"])
        notes += notes_on_unknown(causes, arrays["count"][arrays["event"] & (arrays["cause"] < 0)].sum())
    return LifeData(
        groups=tuple(groups),
        notes=tuple(notes),
        causes=tuple(causes),
        _row_labels=functools.partial(_row_labels, roles.candidates("label")[:1], faults.good),
        **_with_withdrawals(arrays),
    )


def _with_withdrawals(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays with the units in ``removed`` as censored rows of their own, at the end of their row's interval."""
    if "removed" not in arrays:
        return arrays
    some = arrays["removed"] > 0
    extra = {name: array[some] for name, array in arrays.items()}
    time = np.where(np.isnan(extra["time"]), extra.get("upper", np.nan), extra["time"])
    extra |= {"time": time, "lower": time, "upper": np.full(len(time), np.inf), "count": extra["removed"]}
    extra |= {"event": np.zeros(len(time), bool), "cause": np.full(len(time), -1)}
    return {name: np.concatenate([array, extra[name]]) for name, array in arrays.items() if name != "removed"}


def _row_labels(columns: Sequence[Column], good: np.ndarray) -> list[str]:
    places = np.flatnonzero(good)
    if not columns:
        return [str(place + 1) for place in places]
    texts, codes = columns[0].distinct
    return [texts[code] for code in codes[places].tolist()]
