"""The long table of a study, and its formats."""

import dataclasses
import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcensor._analyses.sweep.study import Study
from jaxcensor._formats import tables

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

ERRORS = {"value": "mcse"}

_AXES = ("design", "truth", "prior", "target", "measure")
_NUMBERS = ("value", "mcse", "used", "note")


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


class SweepResult:
    """What ``sweep`` returns: a long table with one row for each cell and measure. Printing it shows the table.

    Attributes:
        replicates: The datasets drawn for each design and truth, or None where the values are exact.
    """

    def __init__(self, study: Study, cells: Cells, replicates: int | None) -> None:
        self._study, self._cells, self.replicates = study, cells, replicates

    def to_dict(self) -> dict[str, np.ndarray]:
        """The columns by name. A label that a row does not have is None."""
        return {name: column.copy() for name, column in self._columns.items()}

    def to_pandas(self) -> "pd.DataFrame":
        """The table, with every digit."""
        import pandas as pd

        return pd.DataFrame(self._columns, copy=True).infer_objects()

    def to_xarray(self) -> "xr.Dataset":
        """``value``, ``mcse`` and ``used`` over design, truth, prior, target, estimator and measure.

        Each varied value is a coordinate along its axis. This needs the ``xarray`` extra.
        """
        try:
            import xarray as xr
        except ImportError:
            raise ImportError("to_xarray needs xarray: pip install 'jaxcensor[xarray]'") from None

        study = self._study
        estimators = list(dict.fromkeys(row.estimator for row in study.measures))
        names = [f"{row.name}({row.score.loss})" if row.score.loss else row.name for row in study.measures]
        measures = list(dict.fromkeys(names))
        places = [estimators.index(row.estimator) for row in study.measures], [measures.index(x) for x in names]
        coordinates: dict[str, Any] = {}
        for axis, columns in zip(_AXES[:-1], self._labels, strict=False):
            coordinates |= {name: (axis, _numeric(column)) for name, column in columns.items()}
            coordinates[axis] = _unique_names(axis, columns, self._shape[_AXES.index(axis)])
        variables = {}
        for name in ("value", "mcse", "used"):
            spread = np.full((*self._shape[:-1], len(estimators), len(measures)), np.nan)
            spread[..., places[0], places[1]] = self._columns[name].astype(float).reshape(self._shape)
            variables[name] = (*_AXES[:-1], "estimator", "measure"), spread
        return xr.Dataset(variables, coordinates | {"estimator": estimators, "measure": measures})

    def to_csv(self, path: str | os.PathLike[str] | None = None, *, rounded: bool = False) -> str:
        """The table as CSV, also written to ``path`` if there is one. It keeps every digit unless ``rounded``."""
        columns: dict[str, Any] = dict(self._columns)
        if rounded:
            columns["value"], columns["mcse"] = zip(
                *map(tables.with_error, columns["value"], columns["mcse"]), strict=True
            )
        return _saved(tables.render(columns, "csv"), path)

    def to_markdown(self, path: str | os.PathLike[str] | None = None) -> str:
        """The table as Markdown, rounded to the digits that the errors support."""
        return _saved(tables.render(for_readers(self._columns), "markdown", errors=ERRORS), path)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """The table as a booktabs ``tabular``, rounded to the digits that the errors support."""
        return _saved(tables.render(for_readers(self._columns), "latex", errors=ERRORS), path)

    def __len__(self) -> int:
        return self._cells.value.size

    def __str__(self) -> str:
        return tables.render(for_readers(self._columns), errors=ERRORS).rstrip("\n")

    def __repr__(self) -> str:
        first = {name: column[:40] for name, column in for_readers(self._columns).items()}
        return tables.render(first, errors=ERRORS) + f"[{len(self):,} rows]"

    @property
    def _shape(self) -> tuple[int, ...]:
        study = self._study
        return len(study.designs), len(study.truths), len(study.priors), len(study.targets), len(study.measures)

    @functools.cached_property
    def _labels(self) -> list[dict[str, np.ndarray]]:
        """For each axis its label columns. A name that is taken gets that of the axis before it."""
        study = self._study
        axes = [
            [option.labels for option in axis] for axis in (study.designs, study.truths, study.priors, study.targets)
        ]
        axes.append(
            [{"estimator": row.estimator, "measure": row.name, "loss": row.score.loss} for row in study.measures]
        )
        reserved = {
            "design": 0,
            "truth": 1,
            "prior": 2,
            "target": 3,
            "cause": 3,
            "estimator": 4,
            "measure": 4,
            "loss": 4,
        }
        owners = reserved | dict.fromkeys(_NUMBERS, -1)
        found = []
        for place, rows in enumerate(axes):
            names = dict.fromkeys(name for row in rows for name, value in row.items() if value is not None)
            heading = lambda name: name if owners.setdefault(name, place) == place else f"{_AXES[place]}_{name}"  # noqa: B023
            found.append({heading(name): np.fromiter((row.get(name) for row in rows), object) for name in names})
        return found

    @functools.cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        picks = np.indices(self._shape).reshape(len(self._shape), -1)
        cells = self._cells
        return {
            **{
                name: column[pick]
                for axis, pick in zip(self._labels, picks, strict=True)
                for name, column in axis.items()
            },
            "value": cells.value.ravel(),
            "mcse": cells.mcse.ravel(),
            "used": np.full(len(self), np.nan) if cells.used is None else cells.used.ravel().astype(np.int64),
            "note": self._notes(),
        }

    def _notes(self) -> np.ndarray:
        cells = self._cells
        value, notes = cells.value.ravel(), np.full(len(self), "", object)
        notes[np.isinf(value)], notes[np.isnan(value)] = "infinite", "undefined"
        if cells.used is not None and cells.infinite is not None and self.replicates is not None:
            infinite, missing = cells.infinite.ravel().astype(int), self.replicates - cells.used.ravel().astype(int)
            for row in np.flatnonzero(infinite | missing):
                counts = {"infinite": infinite[row], "no estimate": missing[row]}
                notes[row] = "; ".join(f"{what} in {count}" for what, count in counts.items() if count)
        if cells.left_out is not None:
            for row in np.flatnonzero((cells.left_out.ravel() > 0) & np.isfinite(value)):
                notes[row] = f"no estimate in {100 * cells.left_out.flat[row]:.3g}%"
        return notes


def for_readers(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The table without the columns that say nothing."""
    empty = {"note": not columns["note"].any(), "used": bool(np.isnan(columns["used"]).all())}
    return {name: column for name, column in columns.items() if not empty.get(name)}


def _saved(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8", newline="")
    return text


def _numeric(column: np.ndarray) -> np.ndarray:
    return column if any(isinstance(cell, str) for cell in column) else column.astype(float)


def _unique_names(axis: str, columns: dict[str, np.ndarray], size: int) -> list[str]:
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
