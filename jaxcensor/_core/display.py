"""How results print, as text and as HTML. Printing uses NumPy alone, so it compiles and integrates nothing."""

import abc
import dataclasses
import functools
import html
import inspect
import math
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxcensor._core.targets import Cause, FixedCause, Function, Named
from jaxcensor._numerics.pytree import Pytree

GAP = "..."
MOST_ROWS = 10
_WIDTH = 100
_LINES_PER_FACT = 3
_MOST_LISTED = 8
_NARROWEST_CLIPPED = 16
# The range of a larger array would take more than a few milliseconds to find.
_MOST_READ = 4_000_000

# Each fact is a label and a function that words it. A fact that cannot be worded does not stop the others.
Facts = dict[str, Callable[[], str]]


@dataclasses.dataclass(frozen=True)
class Column:
    """A column of a printed table. Numbers are aligned on the right, and are never clipped."""

    heading: str
    cells: list[str]
    is_numeric: bool = True

    @property
    def width(self) -> int:
        return max(map(len, [self.heading, *self.cells]))


@dataclasses.dataclass(frozen=True)
class Printout:
    """A title, labelled facts, a table and a closing line. All but the title may be empty."""

    title: str
    facts: Facts = dataclasses.field(default_factory=dict)
    table: list[Column] = dataclasses.field(default_factory=list)
    closing: str = ""

    def to_text(self) -> str:
        """Lines of at most 100 columns."""
        lines, label_width = _wrapped(self.title), max(map(len, self.facts), default=0)
        for label, fact in self.facts.items():
            lines += _wrapped(worded(fact), f"  {label:{label_width}}  ")
        columns = [
            [cell.rjust(x.width) if x.is_numeric else cell.ljust(x.width) for cell in (x.heading, *x.cells)]
            for x in _fitted(self.table)
        ]
        lines += ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
        return "\n".join(lines + _wrapped(self.closing))

    def to_html(self) -> str:
        """The same content for a notebook, with all text escaped."""

        def tag(name: str, text: str, is_numeric: bool = False) -> str:
            shown = html.escape(_clipped(_printable(text), _LINES_PER_FACT * _WIDTH))
            return f'<{name} style="text-align: {"right" if is_numeric else "left"}">{shown}</{name}>'

        def table(rows: list[Iterable[str]]) -> str:
            return f"<table>{''.join('<tr>' + ''.join(row) + '</tr>' for row in rows)}</table>" if rows else ""

        facts = table([(tag("th", label), tag("td", worded(fact))) for label, fact in self.facts.items()])
        columns = (
            [tag("th", x.heading, x.is_numeric), *(tag("td", cell, x.is_numeric) for cell in x.cells)]
            for x in self.table
        )
        closing = tag("p", self.closing) if self.closing else ""
        return f"<div>{tag('strong', self.title)}{facts}{table(list(zip(*columns, strict=True)))}{closing}</div>"


class Printable:
    """A result that prints its ``_printout``, in a terminal and in a notebook."""

    @abc.abstractmethod
    def _printout(self) -> Printout:
        """What to show. It must compile and integrate nothing."""

    def __repr__(self) -> str:
        return self._printout().to_text()

    def _repr_html_(self) -> str:
        return self._printout().to_html()


def worded(fact: Callable[[], str]) -> str:
    """The text of a fact. JAX can put anything in the leaves of a result, and printing it must not raise."""
    try:
        return fact()
    except Exception:
        return "unknown"


def numbers_of(value: Any) -> np.ndarray | None:
    """The numbers of a leaf; None if it is no numeric array, or is traced, deleted or held by another process."""
    if isinstance(value, jax.core.Tracer) or not isinstance(value, int | float | np.generic | np.ndarray | jax.Array):
        return None
    if isinstance(value, jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        if is_key or value.is_deleted() or not value.is_fully_addressable:
            return None
    array = np.asarray(value)
    return array if array.dtype.kind in "biuf" else None


def if_small(value: Any) -> np.ndarray | None:
    """``numbers_of``, for an array that is small enough to read through."""
    return numbers_of(value) if math.prod(getattr(value, "shape", ())) <= _MOST_READ else None


def shape_of(result: Any) -> str:
    """The shape of a result, which is known only if its leaves are numbers, arrays or shapes of arrays."""
    is_known = all(isinstance(leaf, int | float) or hasattr(leaf, "shape") for leaf in jax.tree.leaves(result))
    return str(result.shape) if is_known else "unknown"


def number(value: float) -> str:
    """Six significant digits, or every digit of a whole number below a billion."""
    return f"{value:.0f}" if abs(value) < 1e9 and value == int(value) else f"{value:.6g}"


def span(values: np.ndarray) -> str:
    """The one value of an array that is not empty, or its least and greatest. NaN counts only if all are NaN."""
    low, high = (number(float(extreme.reduce(values, axis=None))) for extreme in (np.fmin, np.fmax))
    return low if low == high else f"{low} to {high}"


@functools.singledispatch
def written(value: Any) -> str:
    """A model, prior, target or pytree as a user would write it, with a long array in words."""
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return _array(value)
    if inspect.isroutine(value) or inspect.isclass(value):
        return f"<function {value.__name__.strip('<>')}>"
    if dataclasses.is_dataclass(value):
        shown = (x for x in dataclasses.fields(value) if not (x.default is None and getattr(value, x.name) is None))
        return call(type(value).__name__, {field.name: getattr(value, field.name) for field in shown})
    if type(value).__module__.startswith("numpyro."):
        names = inspect.signature(type(value)).parameters
        held = {name.lstrip("_"): item for name, item in vars(value).items()}
        arguments = {name: held[name] for name in names if name in held and name != "validate_args"}
        return call("dist." + type(value).__name__, arguments)
    return without_address(repr(value))


def without_address(text: str) -> str:
    """A text that holds the ``repr`` of a function or another object, without its address in memory."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def call(name: str, arguments: Mapping[str, Any]) -> str:
    """``name(argument=value, ...)``, without private arguments."""
    shown = (f"{key}={written(value)}" for key, value in arguments.items() if not key.startswith("_"))
    return f"{name}({', '.join(shown)})"


@written.register(Pytree)
def _pytree(value: Pytree) -> str:
    if "__dataclass_fields__" in vars(type(value)):
        return written.dispatch(object)(value)
    # A Parametric model has no fields. Its repr is a law's name in the package, or its parameters and its address.
    return without_address(repr(value)).removeprefix("jaxcensor.").strip("<>")


@written.register(Mapping)
def _mapping(value: Mapping[Any, Any]) -> str:
    return "{" + _listed(value, lambda key: f"{key!r}: {written(value[key])}") + "}"


@written.register(list)
@written.register(tuple)
def _sequence(value: list[Any] | tuple[Any, ...]) -> str:
    return call(type(value).__name__, value._asdict()) if hasattr(value, "_asdict") else f"[{_listed(value, written)}]"


written.register(float, number)
written.register(Named, repr)
written.register(Function, lambda target: written(target.function))
written.register(FixedCause, lambda target: call(Cause.__name__, {"j": target.j, "target": target.target}))


def _array(value: Any) -> str:
    if (values := if_small(value)) is None or not values.size:
        return f"<{'traced' if isinstance(value, jax.core.Tracer) else 'array'}, shape {tuple(value.shape)}>"
    return written(values.tolist()) if values.size <= _MOST_LISTED else f"<{span(values)}, shape {values.shape}>"


def _listed(items: Iterable[Any], word: Callable[[Any], str]) -> str:
    first = zip(range(_MOST_LISTED + 1), items, strict=False)
    return ", ".join(word(item) if place < _MOST_LISTED else GAP for place, item in first)


def _printable(text: str) -> str:
    """The text with its control characters spelled out, so that a label cannot drive a terminal."""
    return text if text.isprintable() else "".join(x if x.isprintable() else ascii(x)[1:-1] for x in text)


def _clipped(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - len(GAP)] + GAP


def _wrapped(text: str, label: str = "") -> list[str]:
    options: dict[str, Any] = {"initial_indent": label, "subsequent_indent": " " * len(label), "placeholder": " " + GAP}
    shown = _printable(_clipped(text, _LINES_PER_FACT * _WIDTH))
    return textwrap.wrap(shown, _WIDTH, max_lines=_LINES_PER_FACT, break_on_hyphens=False, **options)


def _fitted(table: list[Column]) -> list[Column]:
    """The table within the width of a line: long labels are clipped, and then columns give way to a gap."""

    def clip(column: Column, width: int) -> Column:
        heading, *cells = (_clipped(_printable(text), width) for text in (column.heading, *column.cells))
        return Column(heading, cells, column.is_numeric)

    is_narrow = lambda columns: sum(column.width + 2 for column in columns) - 2 <= _WIDTH
    for width in range(_WIDTH // 2, _NARROWEST_CLIPPED - 1, -2):
        if is_narrow(columns := [clip(x, _WIDTH // 4 if x.is_numeric else width) for x in table]):
            return columns
    gap, left, right = Column(GAP, [GAP] * len(table[0].cells)), columns[:-4], columns[-4:]
    while not is_narrow([*left, gap, *right]):
        left.pop() if left else right.pop(0)
    return [*left, gap, *right]
