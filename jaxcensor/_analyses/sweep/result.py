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

    ``used`` counts the replicates that had an estimate, and ``infinite`` those in which the estimate was infinite.
    Exact values have neither count, and an ``mcse`` of 0. They have ``left_out``, the probability of no estimate.
    """

    value: np.ndarray
    mcse: np.ndarray
    used: np.ndarray | None = None
    infinite: np.ndarray | None = None
    left_out: np.ndarray | None = None


class SweepResult(Printable):
    """What ``sweep`` returns: a long table, with a row for each design, truth, prior, target, estimator and measure.

    The first columns name the row. Then come ``value``; ``mcse``, its Monte Carlo standard error; ``used``, the number
    of replicates that had an estimate; and ``note``, which reports missing or infinite estimates.

    At a prompt or in a notebook the result shows its size and its first rows. ``print`` shows every row, ``len`` counts
    them, and ``table`` lays them out for a paper.

    Attributes:
        replicates: The number of datasets drawn for each design and truth, or None if the values are exact.
    """

    def __init__(self, _study: Study, _cells: Cells, replicates: int | None) -> None:
        numbers = {
            "value": _cells.value.ravel(),
            "mcse": _cells.mcse.ravel(),
            "used": np.full(_cells.value.size, np.nan) if _cells.used is None else _cells.used.ravel().astype(np.int64),
            "note": _notes(_cells, replicates),
        }
        self._table, self.replicates = LongTable(Outline.of(_study), numbers, replicates), replicates

    def table(
        self,
        measure: str | Sequence[str] | None = None,
        *,
        target: str | Sequence[str] | None = None,
        prior: str | Sequence[str] | None = None,
        estimator: str | Sequence[str] | None = None,
    ) -> PaperTable:
        """The results as papers print them: designs down, estimators across under their priors, errors in brackets.

        Each argument is a name from the long table, or a list of names in the order wanted.

        Args:
            measure: The measures to show side by side; by default ``"mse"``, or else the sweep's first measure.
            target: The targets to show; by default all.
            prior: The priors to show; by default all. The name of a grid stands for all its members.
            estimator: The estimators to show; by default all. Measures of intervals are shown whichever are chosen.

        Returns:
            A ``PaperTable`` to print, or to export with ``to_latex``, ``to_markdown`` or ``to_pandas``.

        Raises:
            ValueError: If a name is not in the sweep, or the chosen estimators have none of the chosen measures.

        Example:
            >>> import jax
            >>> import jaxcensor as jc
            >>> result = jc.sweep(jax.random.key(0), jc.Exponential(), truth={"rate": 2.0},
            ...                   designs=jc.designs.TypeII(18, 12), priors=jc.priors.Jeffreys(), replicates=100_000)
            >>> result.table("bias")
                                            jeffreys
                                        ---------------
            design                                 mean
            --------------------------  ---------------
            type_ii(n=18, failures=12)  0.1828 (0.0022)
            <BLANKLINE>
            Simulated bias for rate, from 100,000 replicates; Monte Carlo errors in brackets.
        """
        return PaperTable(*lay_out(self._table, measure, target, prior, estimator))

    def to_dict(self) -> dict[str, np.ndarray]:
        """The long table as plain columns, with every digit.

        Returns:
            A NumPy array of shape ``(len(self),)`` for each column's name. A label that a row does not have is None.
        """
        return {name: column.copy() for name, column in self._columns.items()}

    def to_pandas(self) -> pd.DataFrame:
        """The long table as a data frame, with every digit.

        Returns:
            A new frame with one row for each row of the table.
        """
        import pandas as pd

        return pd.DataFrame(self._columns, copy=True).infer_objects()

    def to_xarray(self) -> xr.Dataset:
        """The numbers as labelled arrays. This needs the ``xarray`` extra.

        Returns:
            A dataset with ``value``, ``mcse`` and ``used`` over the axes design, truth, prior, target, estimator and
            measure. Each field that the sweep varies is a further coordinate along its axis.

        Raises:
            ImportError: If xarray is not installed.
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
        """The long table as CSV.

        Args:
            path: A file to write the text to as well, if any.
            rounded: Whether to round each Monte Carlo error to two digits, and its value to the same decimal place.
                By default every digit is kept.

        Returns:
            The CSV text, with a header row.
        """
        columns: dict[str, Any] = dict(self._columns)
        if rounded:
            columns["value"], columns["mcse"] = zip(
                *map(tables.with_error, columns["value"], columns["mcse"]), strict=True
            )
        return tables.saved(tables.render(columns, "csv"), path)

    def to_markdown(self, path: str | os.PathLike[str] | None = None) -> str:
        """The long table as Markdown.

        Each Monte Carlo error is rounded to two digits, and its value to the same decimal place.

        Args:
            path: A file to write the text to as well, if any.

        Returns:
            The Markdown text.
        """
        return tables.saved(tables.render(for_readers(self._columns), "markdown", errors=ERRORS), path)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """The long table as a LaTeX ``tabular``. It needs the booktabs package.

        Each Monte Carlo error is rounded to two digits, and its value to the same decimal place.

        Args:
            path: A file to write the text to as well, if any.

        Returns:
            The LaTeX source.
        """
        return tables.saved(tables.render(for_readers(self._columns), "latex", errors=ERRORS), path)

    def __len__(self) -> int:
        return len(self._table.numbers["value"])

    def __str__(self) -> str:
        return tables.render(for_readers(self._columns), errors=ERRORS).rstrip("\n")

    def _printout(self) -> Printout:
        outline, shown = self._table.outline, min(len(self), MOST_ROWS)
        # The last axis runs over pairs of an estimator and a measure.
        counts = dict(zip(AXES, outline.shape, strict=True)) | {"measure": len(set(outline.labels[-1]["measure"]))}
        sizes = ", ".join(f"{size} {axis}{'s' * (size != 1)}" for axis, size in counts.items())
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
    """The long table that a result holds."""
    return result._table  # noqa: SLF001


def result_of(table: LongTable) -> SweepResult:
    """The result that holds this table, with no study at hand."""
    result = object.__new__(SweepResult)
    vars(result).update(_table=table, replicates=table.replicates)
    return result


def for_readers(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The table without ``note`` and ``used`` where they are empty."""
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
