"""A study's table as papers print it: designs down, estimators across."""

from __future__ import annotations

import collections
import dataclasses
import itertools
import os
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcensor._analyses.sweep.long_table import AXES, NUMBERS, LongTable, Outline
from jaxcensor._core.names import match_name
from jaxcensor._formats import notation, tables
from jaxcensor._formats.grouped import INFINITE, LEFT_OUT, GroupedTable

if TYPE_CHECKING:
    import pandas as pd

Names = str | Sequence[str] | None

_LEVELS = ("prior", "estimator", "measure")
_SHORTEST_RUN = 3
_MOST_EXAMPLES = 8


class PaperTable:
    """What ``SweepResult.table`` returns: a sweep's results as papers print them.

    Designs run down the side, and estimators run across under their priors. Printing it shows the whole table, with
    its footnotes.
    """

    def __init__(self, _grouped: GroupedTable, _numbers: dict[str, np.ndarray]) -> None:
        self._grouped, self._numbers = _grouped, _numbers

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """The table as a LaTeX ``tabular`` with grouped headings. It needs the booktabs package.

        Args:
            path: A file to write the text to as well, if any.

        Returns:
            The LaTeX source, with the footnotes as its last rows.
        """
        return tables.saved(self._grouped.lay_out("latex"), path)

    def to_markdown(self, path: str | os.PathLike[str] | None = None) -> str:
        """The table as Markdown, with the headings of each column joined into one.

        Args:
            path: A file to write the text to as well, if any.

        Returns:
            The Markdown text, with the footnotes below the table.
        """
        return tables.saved(self._grouped.lay_out("markdown"), path)

    def to_pandas(self, cells: str = "text") -> pd.DataFrame:
        """The table as a data frame.

        Args:
            cells: ``"text"`` for the cells as printed; or ``"value"``, ``"mcse"``, ``"used"`` or ``"note"`` for that
                column of the long table, with every digit.

        Returns:
            A frame with a ``MultiIndex`` on each side. The levels of its columns are prior, estimator and measure.
            A level that does not apply is ``""``. The footnotes are in ``attrs["footnotes"]``.

        Raises:
            ValueError: If ``cells`` is none of those names.
        """
        import pandas as pd

        grouped, cells = self._grouped, match_name("cells", str(cells), ["text", *NUMBERS])
        frame = pd.DataFrame(
            np.array(grouped.texts(), object).T if cells == "text" else self._numbers[cells],
            pd.MultiIndex.from_arrays(list(grouped.labels.values()), names=list(grouped.labels)),
            pd.MultiIndex.from_tuples(grouped.headings, names=_LEVELS),
            copy=True,
        )
        frame.attrs["footnotes"] = [" ".join(footnote).lstrip() for footnote in grouped.footnotes]
        return frame

    def __repr__(self) -> str:
        return self._grouped.lay_out("table").rstrip("\n")


@dataclasses.dataclass(frozen=True)
class _Column:
    """Its headings, and its places along the axes of priors and of measures."""

    headings: tuple[str, str, str]
    prior: int
    measure: int


def lay_out(
    table: LongTable, measure: Names = None, target: Names = None, prior: Names = None, estimator: Names = None
) -> tuple[GroupedTable, dict[str, np.ndarray]]:
    """The layout, and each of ``NUMBERS`` as a matrix of the same shape. The arguments are those of ``table``."""
    outline = table.outline
    numbers = {name: column.reshape(outline.shape) for name, column in table.numbers.items()}
    names = {axis: _names(outline, axis) for axis in AXES[:-1]}
    chosen = {axis: list(range(len(names[axis]))) for axis in ("design", "truth")}
    chosen["target"] = _pick("target", target, outline.labels[3]["target"], names["target"])
    priors = {
        place: names["prior"][place] for place in _pick("prior", prior, outline.labels[2]["prior"], names["prior"])
    }
    columns = _columns(outline, numbers, choose_measures(outline, measure), priors, estimator)

    rows = np.array(list(itertools.product(*chosen.values())))
    places = rows[:, :1], rows[:, 1:2], [x.prior for x in columns], rows[:, 2:], [x.measure for x in columns]
    cells = {name: array[places] for name, array in numbers.items()}
    labels = {
        axis: [names[axis][place] for place in along]
        for axis, along in zip(chosen, rows.T, strict=True)
        if axis == "design" or len(chosen[axis]) > 1
    }
    *others, last = dict.fromkeys(column.headings[-1] for column in columns)
    measures = f"{', '.join(others)} and {last}" if others else last
    subject = measures if "target" in labels else f"{measures} for {names['target'][chosen['target'][0]]}"
    marks, footnotes = _footnotes(cells, subject, table.replicates)
    error = cells["mcse"] if table.replicates else np.full(marks.shape, np.nan)
    headings = [column.headings for column in columns]
    return GroupedTable(labels, headings, cells["value"], error, marks, cells["note"], footnotes), cells


def choose_measures(outline: Outline, wanted: Names) -> list[int]:
    """The places of the measures asked for, in that order. The default is the MSE, or else the first measure."""
    plain = outline.labels[-1]["measure"]
    default = "mse" if "mse" in plain else plain[0]
    return _pick("measure", default if wanted is None else wanted, plain, outline.measures)


def _pick(what: str, wanted: Names, plain: list[str], full: list[str]) -> list[int]:
    """The places that go by these names. A plain name, such as a grid's, stands for all its members."""
    if wanted is None:
        return list(range(len(plain)))
    listed = [wanted] if isinstance(wanted, str) else wanted
    if not isinstance(listed, Sequence) or not listed or not all(isinstance(name, str) for name in listed):
        examples = ", ".join(map(repr, list(dict.fromkeys(full))[:_MOST_EXAMPLES]))
        raise ValueError(f"{what} must be a name from the table or a list of them, such as {examples}; got {wanted!r}")
    known = [*plain, *full]
    names = [name if name in known else match_name(f"{what} in this sweep", name, known) for name in listed]
    return list(dict.fromkeys(i for name in names for i in range(len(plain)) if name in (plain[i], full[i])))


def _columns(
    outline: Outline, numbers: dict[str, np.ndarray], measures: list[int], priors: dict[int, str], wanted: Names
) -> list[_Column]:
    """The columns: under each prior its estimators and then its intervals, and last those that use no prior."""
    estimators = outline.labels[-1]["estimator"]
    ranked = [estimators[place] for place in _pick("estimator", wanted, estimators, estimators)]
    places: dict[tuple[str, str], int] = {}
    for place in measures:
        if estimators[place] in ranked or not outline.of_estimator[place]:
            of_posterior = outline.uses_prior[place] and not outline.of_estimator[place]
            places.setdefault(("" if of_posterior else estimators[place], outline.measures[place]), place)
    if not places:
        raise ValueError(f"the estimator {wanted!r} has none of these measures")
    order = [*ranked, *estimators, ""]
    ordered = sorted(places.items(), key=lambda item: order.index(item[0][0]))
    # The MLE uses no prior, but its comparison with a Bayes estimator under each prior does.
    once = {place for _, place in ordered if not outline.uses_prior[place] and _same_under_each_prior(numbers, place)}
    return [
        *(_Column((priors[i], *names), i, place) for i in priors for names, place in ordered if place not in once),
        *(_Column(("", *names), next(iter(priors)), place) for names, place in ordered if place in once),
    ]


def _same_under_each_prior(numbers: dict[str, np.ndarray], place: int) -> bool:
    value, note = (numbers[name][..., place] for name in ("value", "note"))
    return np.allclose(value, value[:, :, :1], rtol=1e-6, atol=0, equal_nan=True) and (note == note[:, :, :1]).all()


def _footnotes(
    cells: dict[str, np.ndarray], subject: str, replicates: int | None
) -> tuple[np.ndarray, list[tuple[str, str]]]:
    """Each cell's marks, and the sentences below the table."""
    says = lambda words: np.vectorize(lambda note: words in note, otypes=[bool])(cells["note"])
    left_out, infinite = says("no estimate"), says("infinite")
    if replicates is None:
        footnotes = [("", f"Exact {subject}.")]
        shares = [float(note.split()[-1].rstrip("%")) for note in cells["note"][left_out]]
        missing = f"{_span(shares, '{:.3g}%')} of the datasets"
    else:
        footnotes = [("", f"Simulated {subject}, from {replicates:,} replicates; Monte Carlo errors in brackets.")]
        missing = f"{_span((replicates - cells['used'][left_out]).tolist(), '{:,}')} of the replicates"
    if left_out.any():
        footnotes.append((LEFT_OUT, f"Leaves out {missing}, which had no estimate."))
    if infinite.any():
        footnotes.append((INFINITE, "Infinite in at least one replicate." if replicates else "Infinite."))
    marks = np.where(left_out, LEFT_OUT, "").astype(object) + np.where(infinite, INFINITE, "").astype(object)
    return marks, footnotes


def _span(values: Sequence[float], form: str) -> str:
    return " to ".join(dict.fromkeys(map(form.format, (min(values, default=0), max(values, default=0)))))


def _names(outline: Outline, axis: str) -> list[str]:
    """A name for each option of an axis: its own name, with its varied values if that name is shared."""
    columns, size = outline.labels[AXES.index(axis)], outline.shape[AXES.index(axis)]
    own: list[Any] = columns.get(axis, [None] * size)
    counts = collections.Counter(filter(None, own))
    names = []
    for place, name in enumerate(own):
        varied = ", ".join(
            f"{re.sub(f'^(true|{axis})_', '', field)}={notation.to_text(column[place])}"
            for field, column in columns.items()
            if field != axis and column[place] is not None and (counts[name] != 1 or field == "cause")
        )
        names.append(f"{name}({varied})" if name and varied else name or varied or axis)
    return list(map(_short_schemes, names)) if axis == "design" else names


def _short_schemes(design: str) -> str:
    """With runs in its lists written as papers write them.

    >>> _short_schemes("progressive([10, 0, 0, 0, 0, 2, 2])"), _short_schemes("adaptive(removals=[0, 0, 0, 5], time=1)")
    ('progressive(10, 0*4, 2, 2)', 'adaptive(removals=[0*3, 5], time=1)')
    """

    def shortened(found: re.Match[str]) -> str:
        runs = [list(run) for _, run in itertools.groupby(found[0].split(", "))]
        return ", ".join(f"{run[0]}*{len(run)}" if len(run) >= _SHORTEST_RUN else ", ".join(run) for run in runs)

    return re.sub(r"\(\[([\d*, ]+)\]\)", r"(\1)", re.sub(r"(?<=\[)\d+(, \d+)*(?=\])", shortened, design))
