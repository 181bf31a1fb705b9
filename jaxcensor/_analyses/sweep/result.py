"""The long table of a study, and its formats."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcensor._analyses.sweep.long_table import AXES, LongTable, Outline
from jaxcensor._analyses.sweep.paper_table import PaperTable, lay_out
from jaxcensor._analyses.sweep.study import Study
from jaxcensor._core.display import MOST_ROWS, Column, Printable, Printout, number, without_address
from jaxcensor._formats import tables

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

ERRORS = {"value": "mcse"}


@dataclasses.dataclass(frozen=True)
class Cells:
    """The numbers of a study: arrays over its scenarios, priors, targets and measures.

    ``used`` counts the replicates that had an estimate, and ``infinite`` those of them in which it was infinite. Exact
    values have neither, and an ``mcse`` of 0; they have ``left_out``, the chance of a dataset with no estimate.
    """

    value: np.ndarray
    mcse: np.ndarray
    used: np.ndarray | None = None
    infinite: np.ndarray | None = None
    left_out: np.ndarray | None = None


class SweepResult(Printable):
    """What ``sweep`` returns: a long table with one row for each cell and measure. Printing it shows the table.

    Attributes:
        replicates: The datasets drawn for each design and truth, or None where the values are exact.
    """

    def __init__(self, study: Study, cells: Cells, replicates: int | None) -> None:
        numbers = {
            "value": cells.value.ravel(),
            "mcse": cells.mcse.ravel(),
            "used": np.full(cells.value.size, np.nan) if cells.used is None else cells.used.ravel().astype(np.int64),
            "note": _notes(cells, replicates),
        }
        self._table, self.replicates = LongTable(Outline.of(study), numbers, replicates), replicates

    def table(
        self,
        measure: str | Sequence[str] | None = None,
        *,
        target: str | Sequence[str] | None = None,
        prior: str | Sequence[str] | None = None,
        estimator: str | Sequence[str] | None = None,
    ) -> PaperTable:
        """The table as papers print it: designs down, estimators across under their priors, errors in brackets.

        Each argument is a name from the long table, or a list of them in the order wanted.

        Args:
            measure: The measures, side by side. By default ``"mse"``, or the first measure of a sweep without it.
            target: The targets; by default all.
            prior: The priors; by default all. A grid's name stands for all its members.
            estimator: The estimators; by default all. Intervals are shown whichever are chosen.

        Returns:
            A table to print, with ``to_latex``, ``to_markdown`` and ``to_pandas``.
        """
        return PaperTable(*lay_out(self._table, measure, target, prior, estimator))

    def to_dict(self) -> dict[str, np.ndarray]:
        """The columns by name. A label that a row does not have is None."""
        return {name: column.copy() for name, column in self._columns.items()}

    def to_pandas(self) -> pd.DataFrame:
        """The table, with every digit."""
        import pandas as pd

        return pd.DataFrame(self._columns, copy=True).infer_objects()

    def to_xarray(self) -> xr.Dataset:
        """``value``, ``mcse`` and ``used`` over design, truth, prior, target, estimator and measure.

        Each varied value is a coordinate along its axis. This needs the ``xarray`` extra.
        """
        try:
            import xarray as xr
        except ImportError:
            raise ImportError("to_xarray needs xarray: pip install 'jaxcensor[xarray]'") from None

        outline, shape = self._table.outline, self._table.outline.shape
        along = outline.labels[-1]["estimator"], outline.measures
        estimators, measures = (list(dict.fromkeys(names)) for names in along)
        places = [estimators.index(name) for name in along[0]], [measures.index(name) for name in along[1]]
        coordinates: dict[str, Any] = {}
        for axis, columns, size in zip(AXES[:-1], outline.labels, shape, strict=False):
            coordinates |= {name: (axis, _numeric(column)) for name, column in columns.items()}
            coordinates[axis] = _unique_names(axis, columns, size)
        variables = {}
        for name in ("value", "mcse", "used"):
            spread = np.full((*shape[:-1], len(estimators), len(measures)), np.nan)
            spread[..., places[0], places[1]] = self._columns[name].astype(float).reshape(shape)
            variables[name] = (*AXES[:-1], "estimator", "measure"), spread
        return xr.Dataset(variables, coordinates | {"estimator": estimators, "measure": measures})

    def to_csv(self, path: str | os.PathLike[str] | None = None, *, rounded: bool = False) -> str:
        """The table as CSV, also written to ``path`` if there is one. It keeps every digit unless ``rounded``."""
        columns: dict[str, Any] = dict(self._columns)
        if rounded:
            columns["value"], columns["mcse"] = zip(
                *map(tables.with_error, columns["value"], columns["mcse"]), strict=True
            )
        return tables.saved(tables.render(columns, "csv"), path)

    def to_markdown(self, path: str | os.PathLike[str] | None = None) -> str:
        """The table as Markdown, rounded to the digits that the errors support."""
        return tables.saved(tables.render(for_readers(self._columns), "markdown", errors=ERRORS), path)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """The table as a booktabs ``tabular``, rounded to the digits that the errors support."""
        return tables.saved(tables.render(for_readers(self._columns), "latex", errors=ERRORS), path)

    def __len__(self) -> int:
        return len(self._table.numbers["value"])

    def __str__(self) -> str:
        return tables.render(for_readers(self._columns), errors=ERRORS).rstrip("\n")

    def _printout(self) -> Printout:
        outline, shown = self._table.outline, min(len(self), MOST_ROWS)
        sizes = ", ".join(f"{size} {axis}{'s' * (size != 1)}" for axis, size in zip(AXES, outline.shape, strict=True))
        source = "exact" if self.replicates is None else f"from {self.replicates} replicates"
        shared, table = _first_rows(self._table, shown)
        rest = f"{len(self) - shown} more rows. " if len(self) > shown else ""
        return Printout(
            f"SweepResult of {len(self)} row{'s' * (len(self) != 1)} ({sizes}), {source}",
            {"all rows": lambda: ", ".join(shared)} if shared else {},
            table,
            rest + "Ask for .table(), .to_pandas() or .to_csv(); print() shows every row.",
        )

    @property
    def _columns(self) -> dict[str, np.ndarray]:
        return self._table.columns


def table_of(result: SweepResult) -> LongTable:
    """All that a result holds."""
    return result._table  # noqa: SLF001


def result_of(table: LongTable) -> SweepResult:
    """The result that holds this table, with no study at hand."""
    result = object.__new__(SweepResult)
    vars(result).update(_table=table, replicates=table.replicates)
    return result


def for_readers(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The table without the columns that say nothing."""
    empty = {"note": not columns["note"].any(), "used": bool(np.isnan(columns["used"]).all())}
    return {name: column for name, column in columns.items() if not empty.get(name)}


def _first_rows(table: LongTable, count: int) -> tuple[list[str], list[Column]]:
    """The labels that all rows share, as ``name=value``, and the first rows of the other columns."""
    word = lambda cell: "" if cell is None else number(cell) if isinstance(cell, float) else without_address(str(cell))
    shared, columns = [], []
    for labels, places in zip(table.outline.labels, np.unravel_index(range(count), table.outline.shape), strict=True):
        for name, cells in labels.items():
            if cells.count(cells[0]) == len(cells):
                shared.append(f"{name}={word(cells[0])}")
            else:
                is_numeric = not any(isinstance(cells[place], str) for place in places)
                columns.append(Column(name, [word(cells[place]) for place in places], is_numeric))
    first = {name: column[:count] for name, column in table.numbers.items()}
    values, errors = zip(*map(tables.with_error, first["value"], first["mcse"]), strict=True)
    columns.append(Column("value", list(values)))
    if table.replicates is not None:
        columns.append(Column("mcse", list(errors)))
    if any(first["note"]):
        columns.append(Column("note", list(map(word, first["note"])), is_numeric=False))
    return shared, columns


def _notes(cells: Cells, replicates: int | None) -> np.ndarray:
    value, notes = cells.value.ravel(), np.full(cells.value.size, "", object)
    notes[np.isinf(value)], notes[np.isnan(value)] = "infinite", "undefined"
    if cells.used is not None and cells.infinite is not None and replicates is not None:
        infinite, missing = cells.infinite.ravel().astype(int), replicates - cells.used.ravel().astype(int)
        for row in np.flatnonzero(infinite | missing):
            counts = {"infinite": infinite[row], "no estimate": missing[row]}
            notes[row] = "; ".join(f"{what} in {count}" for what, count in counts.items() if count)
    if cells.left_out is not None:
        for row in np.flatnonzero((cells.left_out.ravel() > 0) & np.isfinite(value)):
            notes[row] = f"no estimate in {100 * cells.left_out.flat[row]:.3g}%"
    return notes


def _numeric(column: list[Any]) -> np.ndarray:
    return np.array(column, object if any(isinstance(cell, str) for cell in column) else float)


def _unique_names(axis: str, columns: dict[str, list[Any]], size: int) -> list[str]:
    """A name for each option of an axis: its own label, with the varied values where that is shared or missing."""
    own = [name or "" for name in columns.get(axis, [""] * size)]
    varied = [
        ", ".join(
            f"{name}={column[row]}" for name, column in columns.items() if name != axis and column[row] is not None
        )
        for row in range(size)
    ]
    if all(own) and len(set(own)) == size:
        return own
    return [
        f"{name}({rest})" if name and rest else name or rest or axis for name, rest in zip(own, varied, strict=True)
    ]
