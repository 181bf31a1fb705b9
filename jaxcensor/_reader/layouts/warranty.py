"""Warranty tables: a row for each shipment, and a column for the returns in each later period, or at each age."""

import numpy as np

from jaxcensor._reader import advice, cells, names
from jaxcensor._reader.layouts import periods
from jaxcensor._reader.layouts.return_ages import Returns, ages_of
from jaxcensor._reader.sheet import Column
from jaxcensor._reader.table import Certainty, Rows, Suggestion, Table

FLAGS = frozenset({"start", "count", "n"})


def read(table: Table) -> Rows:
    """A row for each cell of returns, which fail at the age of their period, and one for each shipment's survivors."""
    roles, faults = table.roles, table.faults
    if (shipments := _shipments(table)) is None:
        raise ValueError("no column plainly holds the units shipped: name one with --count")
    roles.chosen.pop("n", None)
    roles.take("count", shipments)
    if not (columns := _returns(table, shipments)):
        raise ValueError(
            f"no column of returns follows {shipments.name!r}: name each for its period, as Feb or 2023-02"
        )
    roles.use("returns", columns)
    with faults.keeping_rows("Mend the data: its row holds the survivors of a shipment"):
        shipped = table.counts(shipments)
        is_empty = np.stack([cells.holding(column, cells.EMPTY, cells.STAR) for column in columns], -1)
        counts = np.stack([table.counts(*pair) for pair in zip(columns, is_empty.T, strict=True)], -1)
        faults.report(counts.sum(-1) > shipped, shipments, "is fewer than were returned")
    if not (places := np.flatnonzero(faults.good)).size:
        return Rows(places, places > 0, {})

    returns, shipped = Returns(columns, places, counts[places], is_empty[places]), shipped[places]
    ages = _ages(table, returns, shipped)
    count = np.column_stack([returns.counts, shipped - returns.counts.sum(-1)])
    time = np.column_stack([ages, np.nanmax(ages, -1, initial=0)])
    row, cell = np.nonzero(count > 0)
    arrays = {"time": time[row, cell], "event": cell < len(columns), "count": count[row, cell]}
    return Rows(places[row], np.ones(len(row), bool), arrays | {"entry": np.zeros(len(row))})


def _ages(table: Table, returns: Returns, shipped: np.ndarray) -> np.ndarray:
    """Each cell's age, from 1. If the table has returns in a shipment's own period, that period is the age 1."""
    (ages, unit), counts, is_filled = ages_of(table, returns, _start(table)), returns.counts, ~returns.is_empty
    remedy = "Mend the data, or write each period with its year"
    for column, is_early in zip(returns.columns, ((ages < 0) & (counts > 0)).T, strict=True):
        table.faults.refuse(returns.places[is_early], column, "came back before they were shipped", remedy)
    # Zeros in those cells say so too, unless zeros fill the cells before them as well.
    has_own_period = (is_filled & (ages == 0)).any(-1).all() and not is_filled[ages < 0].any()
    if has_own_period and not counts[ages == 0].any():
        table.warn(
            "each shipment's own period holds 0, so it counts as one in service. If it was not, empty those cells"
        )
    has_own_period |= counts[ages == 0].any()
    table.faults.notes.append(
        f"Times are in {unit}s: a return in the {unit} {'of' if has_own_period else 'after'} its shipment has the age "
        f"1. Columns {returns.columns[0].name!r} to {returns.columns[-1].name!r} hold {counts.sum():,.0f} returns of "
        f"{shipped.sum():,.0f} units."
    )
    return ages + has_own_period


def _shipments(table: Table) -> Column | None:
    roles = table.roles
    if column := roles.chosen.get("count") or roles.chosen.get("n"):
        return column
    named = [column for column in roles.first_unused if names.is_shipments(column.name) and table.seen(column).size]
    found = named or roles.candidates("count") or roles.candidates("n")
    return found[0] if len(found) == 1 else None


def _returns(table: Table, shipments: Column) -> list[Column]:
    """The columns named for a period; or, if their names are not all known, the counts after the shipments."""
    roles = table.roles
    is_empty = lambda column: cells.holding(column, cells.EMPTY).all()
    after = set(roles.columns[roles.columns.index(shipments) + 1 :])
    counts = [column for column in roles.unused if column in after and (table.seen(column).size or is_empty(column))]
    counts = [column for column in counts if not names.says(column.name, names.SUM)]
    found = [column for column in roles.unused if periods.is_period(column.name)]
    unnamed = [column for column in counts if column not in found]
    # Among names in another language, a few may be English too.
    if not found or (
        unnamed and roles.columns.index(unnamed[0]) < roles.columns.index(found[-1]) and _is_ragged(unnamed)
    ):
        found, unnamed = counts, []
    for column in unnamed:
        table.warn(f"column {column.name!r} names no period, so it is not counted among the returns")
    while len(found) > 1 and is_empty(found[-1]):
        table.warn(
            f"column {found.pop().name!r} is empty, so its period is taken as yet to come. For no returns write 0"
        )
    return found


def _is_ragged(columns: list[Column]) -> bool:
    """Whether some are empty for the later shipments, as columns of returns are."""
    return any(cells.holding(column, cells.EMPTY).any() for column in columns)


def _start(table: Table) -> Column | None:
    """The column of the periods of shipment."""
    roles = table.roles
    if "start" in roles.chosen:
        return roles.chosen["start"]
    place = int(np.argmax(table.faults.good))
    is_period = lambda column: periods.is_period(column.text(place))
    named = [column for column in roles.unused if names.says(column.name, names.PERIOD)]
    found = [each for each in named if is_period(each)] or named or list(filter(is_period, roles.unused[:1]))
    if len(found) > 1:
        raise ValueError(f"columns {advice.named(found)} could each be the period of shipment: pick one with --start")
    return roles.take("start", found[0]) if found else None


def suggest(table: Table) -> Suggestion | None:
    """A warranty table has a column of units, and several that are named for periods."""
    shipments = _shipments(table)
    returns = [column for column in table.roles.first_unused if periods.is_period(column.name)] if shipments else []
    if shipments is None or len(returns) < 2 or table.roles.candidates("time", tiers=1):
        return None
    reading = "each row is a shipment, and these columns count its returns", advice.flags(layout="warranty")
    what = f"{shipments.name!r} and {returns[0].name!r} to {returns[-1].name!r} look like a warranty table"
    is_certain = names.is_shipments(shipments.name) and not any(map(table.roles.candidates, ("event", "coding")))
    certainty = Certainty.CERTAIN if is_certain else Certainty.POSSIBLE
    return Suggestion(f"columns {what}. {advice.offer([reading])}", tuple(returns), certainty)
