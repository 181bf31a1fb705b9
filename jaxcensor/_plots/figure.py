"""What every plot shares: its axes, its look, and text that is shown as it was typed."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcensor._formats.tables import printable

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#666666"
MAX_LEGEND = 14


@contextlib.contextmanager
def saved(path: str | os.PathLike[str], panels: int = 1, *, height: float = 4.2) -> Iterator[list[Axes]]:
    """Axes in rows of up to three, on a figure that is saved at the end. No window or pyplot state is touched."""
    columns = 2 if panels == 4 else min(panels, 3)
    rows = -(-panels // columns)
    figure = Figure(figsize=(5.2 * columns + 1.2, height * rows), layout="constrained")
    yield [figure.add_subplot(rows, columns, place + 1) for place in range(panels)]
    with warnings.catch_warnings(record=True) as caught:
        figure.savefig(path, dpi=150)
    if any("missing from" in str(warning.message) for warning in caught):
        warnings.warn("the plot's font lacks some characters of the labels; an .svg file keeps them", stacklevel=3)


def axes(ax: Axes | None, x: str, y: str) -> Axes:
    """The given axes, or new ones from pyplot, with labels and a light grid."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=literal(x), ylabel=literal(y), axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e6e6e6", linewidth=0.7)
    if ax.get_xscale() == ax.get_yscale() == "linear" and not ax.has_data():
        ax.ticklabel_format(scilimits=(-3, 6), useMathText=True)
    return ax


def literal(text: Any) -> str:
    """Text that Matplotlib shows as it is: ``$x$`` is not mathematics, and ``_a`` does not vanish from a legend."""
    plain = printable(str(text))
    plain = (plain if len(plain) <= 80 else plain[:79] + "…").replace("$", r"\$")
    return "\u200b" + plain if plain.startswith("_") else plain


def colour(ax: Axes) -> str:
    """The colour of the next series on these axes."""
    return COLOURS[len({str(line.get_color()) for line in ax.lines} & set(COLOURS)) % len(COLOURS)]


def legend(ax: Axes) -> None:
    """A legend, unless there is nothing to name or too much."""
    if 0 < len(ax.get_legend_handles_labels()[1]) <= MAX_LEGEND:
        ax.legend(fontsize="small", framealpha=0.85, edgecolor="none")


def spans_decades(values: Any, ratio: float = 30) -> bool:
    """Whether the finite values are positive, and so far apart that a logarithmic axis shows them better."""
    finite = np.asarray(values, float)
    finite = finite[np.isfinite(finite)]
    return bool(finite.size and finite.min() > 0 and finite.max() > ratio * finite.min())
