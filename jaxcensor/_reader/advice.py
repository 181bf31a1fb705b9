"""The wording of advice: each way to read a file in words, beside the flags that read it so."""

import shlex
from collections.abc import Iterable, Sequence

from jaxcensor._reader.sheet import Column


def flags(**values: Column | str) -> str:
    """Flags as they are typed.

    >>> flags(left_censored="L C", layout="readout")
    "--left-censored 'L C' --layout readout"
    """
    typed = lambda value: value.typed if isinstance(value, Column) else shlex.quote(value)
    return " ".join(f"--{name.replace('_', '-')} {typed(value)}" for name, value in values.items())


def offer(readings: Iterable[tuple[str, str]]) -> str:
    """A sentence from pairs of a reading and its flags.

    >>> offer([("it counts units", "--count w"), ("not", "--ignore w")])
    'If it counts units, give --count w; if not, give --ignore w'
    """
    return "I" + "; ".join(f"if {reading}, give {typed}" for reading, typed in readings)[1:]


def named(columns: Iterable[Column]) -> str:
    """The names of a few columns."""
    return " and ".join(repr(column.name) for column in columns)


def first_few(items: Sequence[object]) -> str:
    """The first eight, joined by commas."""
    return ", ".join(map(str, items[:8])) + ", ..." * (len(items) > 8)


def listed(texts: Iterable[str]) -> str:
    """The first few distinct texts, sorted and shortened."""
    return first_few(sorted({text[:30] or "(empty)" for text in texts})) or "none"
