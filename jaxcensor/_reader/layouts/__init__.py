"""The ways in which life data are laid out in a sheet, the flags that go with each, and the choice among them."""

from collections.abc import Callable, Set
from typing import NamedTuple

from jaxcensor._reader.layouts import columns, readout, readout_columns, warranty
from jaxcensor._reader.layouts.records import records
from jaxcensor._reader.layouts.summaries import summaries
from jaxcensor._reader.table import Certainty, Rows, Suggestion, Table

_SUMMARY_FLAGS = {"failures", "exposure", "n"}
_EXCLUSIVE = (
    ("event", "censored"),
    ("time", "start"),
    ("time", "end"),
    ("time", "as-of"),
    ("upper", "end"),
    ("upper", "as-of"),
)


class Layout(NamedTuple):
    """A layout's reader, the flags that it takes, and the function that recognises a sheet like it."""

    read: Callable[[Table], Rows]
    flags: Set[str]
    suggest: Callable[[Table], Suggestion | None]


LAYOUTS = {
    "warranty": Layout(warranty.read, warranty.FLAGS, warranty.suggest),
    "readout": Layout(readout.read, readout_columns.FLAGS, readout_columns.suggest),
    "columns": Layout(columns.read, columns.FLAGS, columns.suggest),
}


def refuse_clashes(layout: str | None, flags: Set[str]) -> None:
    """Raise for flags that do not go together."""
    if layout is not None:
        if layout not in LAYOUTS:
            raise ValueError(f"layout must be 'readout', 'columns' or 'warranty', got {layout!r}")
        if foreign := sorted(flags - LAYOUTS[layout].flags):
            own = ", ".join(f"--{flag}" for flag in sorted(LAYOUTS[layout].flags))
            raise ValueError(f"--{foreign[0]} does not go with --layout {layout}, whose columns are named with {own}")
        return
    summary, record = sorted(flags & _SUMMARY_FLAGS), sorted(flags - _SUMMARY_FLAGS)
    if summary and record:
        raise ValueError(
            f"--{record[0]} is for records and --{summary[0]} is for summaries: give one kind, or a --layout"
        )
    for one, other in _EXCLUSIVE:
        if {one, other} <= flags:
            raise ValueError(f"give --{one} or --{other}, not both")


def read(table: Table, layout: str | None, flags: Set[str]) -> Rows:
    """Read the layout named. With none, read records or summaries, and warn or refuse if it looks like a layout."""
    if layout is not None:
        return LAYOUTS[layout].read(table)
    roles = table.roles
    if flags & _SUMMARY_FLAGS or (not flags and roles.candidates("failures") and roles.candidates("exposure")):
        return summaries(table)
    suggestion = next(filter(None, (each.suggest(table) for each in LAYOUTS.values())), None)
    if suggestion and suggestion.certainty is Certainty.CERTAIN and not flags - {"time"}:
        raise ValueError(suggestion.message)
    try:
        rows = records(table)
    except ValueError:
        # A formula without its value may be what made a column unreadable.
        for flaw in table.flaws:
            raise ValueError(f"{flaw.message}. {flaw.remedy or 'Mend the data'}") from None
        if suggestion:
            raise ValueError(suggestion.message) from None
        raise
    if suggestion and suggestion.certainty is not Certainty.POSSIBLE:
        table.questioned.update(suggestion.columns)
        table.warn(suggestion.message)
    return rows
