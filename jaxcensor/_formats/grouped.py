"""A table as papers print it: headings in groups, errors in brackets, and footnotes."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from jaxcensor._formats import cells, tables

LEFT_OUT, INFINITE = "\N{DAGGER}", "\N{DOUBLE DAGGER}"

_LATEX_MARKS = str.maketrans({LEFT_OUT: r"\dagger", INFINITE: r"\ddagger"})
_GAP = "  "

# A heading, and the columns from the first to before the last that it stands over.
Span = tuple[str, int, int]


@dataclasses.dataclass(frozen=True)
class GroupedTable(tables.LaidOut):
    """Labels down the side, and a matrix of values with their errors.

    Attributes:
        labels: The columns down the side, by name.
        headings: For each column of values, its headings from the top down. An empty one is none.
        error: Shown in brackets, unless it is NaN.
        marks: For each cell the marks of its footnotes.
        remarks: For each cell what its marks say of it, for programs.
        footnotes: Each a mark, or an empty one, and a sentence.
    """

    labels: dict[str, list[str]]
    headings: Sequence[tuple[str, ...]]
    value: np.ndarray
    error: np.ndarray
    marks: np.ndarray
    remarks: np.ndarray
    footnotes: list[tuple[str, str]]

    def items(self) -> Iterable[tuple[str, Sequence[object] | np.ndarray]]:
        columns: list[tuple[str, Sequence[object] | np.ndarray]] = [*self.labels.items()]
        for place, name in enumerate(map(_in_one_line, self.headings)):
            columns += [(name, self.value[:, place]), (f"{name}, mcse", self.error[:, place])]
            columns += [(f"{name}, note", self.remarks[:, place])] * any(self.remarks[:, place])
        return columns

    def lay_out(self, format: str) -> str:
        return {"table": self._terminal, "markdown": self._markdown, "latex": self._latex}[format]()

    def texts(self, format: str = "table") -> list[list[str]]:
        """Each column's cells, such as ``0.1235 (0.0043)``."""
        columns = []
        for values, errors, marks in zip(self.value.T, self.error.T, self.marks.T, strict=True):
            pairs = zip(*map(tables.with_error, values.tolist(), errors.tolist()), strict=True)
            values, errors = (tables.typeset(side, format) for side in pairs)
            columns.append(
                [
                    (value or "undefined") + f" ({error})" * bool(value and error) + _marked(mark, format)
                    for value, error, mark in zip(values, errors, marks, strict=True)
                ]
            )
        return columns

    def _terminal(self) -> str:
        rows, spans = self._rows("table"), self._spans("table")
        widths = _widths(rows)
        room = lambda first, last: sum(widths[first:last]) + len(_GAP) * (last - first - 1)
        for text, first, last in itertools.chain(*reversed(spans)):
            widths[last - 1] += max(cells.width(text) - room(first, last), 0)
        lines = []
        for level in spans[:-1]:
            lines.append([_centred(text, room(*ends)) for text, *ends in level])
            lines.append([("-" if text else " ") * room(*ends) for text, *ends in level])
        lines += [self._padded([text for text, *_ in spans[-1]], widths), ["-" * width for width in widths]]
        lines += [self._padded(row, widths) for row in rows]
        return "".join(line + "\n" for line in [*(_GAP.join(x).rstrip() for x in lines), "", *self._notes("table")])

    def _markdown(self) -> str:
        """Markdown has one row of headings."""
        names = [tables.escape(name, "markdown") for name in (*self.labels, *map(_in_one_line, self._shown()))]
        rows = [names, *self._rows("markdown")]
        widths = [max(width, 3) for width in _widths(rows)]
        rule = ["-" * (width - 1) + "-:"[place >= len(self.labels)] for place, width in enumerate(widths)]
        lines = [f"| {' | '.join(self._padded(row, widths))} |\n" for row in (names, rule, *rows[1:])]
        return "".join([*lines, *(f"\n{note}\n" for note in self._notes("markdown"))])

    def _latex(self) -> str:
        rows, alignment = self._rows("latex"), "l" * len(self.labels) + "r" * len(self.headings)
        *groups, lowest = self._spans("latex")
        lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
        for level in groups:
            lines.append(" & ".join(rf"\multicolumn{{{b - a}}}{{c}}{{{x}}}" if x else "" for x, a, b in level) + r" \\")
            lines.append(" ".join(rf"\cmidrule(lr){{{first + 1}-{last}}}" for text, first, last in level if text))
        widths = _widths([names := [text for text, *_ in lowest], *rows])
        head, *body = (" & ".join(self._padded(row, widths)) + r" \\" for row in (names, *rows))
        lines += [head, r"\midrule", *body, r"\bottomrule"]
        lines += [rf"\multicolumn{{{len(alignment)}}}{{l}}{{\footnotesize {x}}} \\" for x in self._notes("latex")]
        return "\n".join([*lines, r"\end{tabular}", ""])

    def _shown(self) -> list[tuple[str, ...]]:
        """The headings without the levels that say nothing: any empty level, and a lowest level that never varies."""
        *levels, lowest = zip(*self.headings, strict=True)
        levels = [level for level in levels if any(level)]
        is_needed = len(set(lowest)) > 1 or not levels or not all(levels[-1])
        return list(zip(*levels, *[lowest] * is_needed, strict=True))

    def _spans(self, format: str) -> list[list[Span]]:
        """Each row of headings. Neighbours share a heading if they share all those above it."""
        shown = self._shown()
        depth = len(shown[0])
        paths = [*[("",) * (depth - 1) + (name,) for name in self.labels], *shown]
        levels: list[list[Span]] = [[] for _ in range(depth)]
        for level, spans in enumerate(levels):
            for place, path in enumerate(paths):
                joins = level < depth - 1 and path[level] and paths[place - 1][: level + 1] == path[: level + 1]
                spans.append((tables.escape(path[level], format), spans.pop()[1] if joins else place, place + 1))
        return levels

    def _rows(self, format: str) -> list[tuple[str, ...]]:
        """A label is left out where it and all those before it repeat the row above."""
        rows = list(zip(*self.labels.values(), strict=True))
        repeats = lambda row, end: row > 0 and end < len(self.labels) and rows[row][:end] == rows[row - 1][:end]
        labels = [
            ["" if repeats(row, end) else tables.escape(label, format) for row, label in enumerate(column)]
            for end, column in enumerate(self.labels.values(), 1)
        ]
        return list(zip(*labels, *self.texts(format), strict=True))

    def _padded(self, row: Sequence[str], widths: Sequence[int]) -> list[str]:
        spaces = [" " * (width - cells.width(text)) for text, width in zip(row, widths, strict=True)]
        return [x + spaces[place] if place < len(self.labels) else spaces[place] + x for place, x in enumerate(row)]

    def _notes(self, format: str) -> list[str]:
        return [f"{_marked(mark, format)} {tables.escape(text, format)}".lstrip() for mark, text in self.footnotes]


def _marked(marks: str, format: str) -> str:
    return f"$^{{{marks.translate(_LATEX_MARKS)}}}$" if marks and format == "latex" else marks


def _in_one_line(headings: tuple[str, ...]) -> str:
    return ", ".join(filter(None, headings))


def _widths(rows: Sequence[Sequence[str]]) -> list[int]:
    return [max(map(cells.width, column)) for column in zip(*rows, strict=True)]


def _centred(text: str, width: int) -> str:
    return text.center(width + len(text) - cells.width(text))
