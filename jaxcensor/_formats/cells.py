"""Whole columns as text, for the table writer. Arrow formats and joins them some six times faster than Python does.

Arrays are built from buffers, because Arrow's own constructors import pandas, which would slow every short run.
"""

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Cells: TypeAlias = pa.Array


def of(texts: Sequence[str]) -> Cells:
    """An Arrow array of these texts."""
    encoded = [text.encode(errors="backslashreplace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.large_string(), len(texts), buffers)


def labels(column: Sequence[str | None], convert: Callable[[str], str], empty: str) -> Cells:
    """Each text converted. Labels repeat, so each is converted once."""
    places = {label: place for place, label in enumerate(dict.fromkeys(column))}
    codes = np.fromiter(map(places.__getitem__, column), np.int64, len(column))
    return of([empty if label is None else convert(label) for label in places]).take(_arrow(codes))


def numbers(values: np.ndarray, special: Mapping[str, str], digits: int | None = None) -> Cells:
    """The shortest text that reads back as each value, rounded first if ``digits`` is given.

    ``special`` spells "nan", "inf" and "-inf". Rounding leaves a number below 1e10 its whole part.

    >>> numbers(np.array([1 / 3, 12345678.9, -2e-5, 1.23456e-30, np.nan]), {"nan": ""}, 3).to_pylist()
    ['0.333', '12345679', '-2e-5', '1.23e-30', '']
    """
    cells = _arrow(_rounded(values, digits) if digits and values.dtype.kind == "f" else values).cast(pa.large_string())
    # Arrow writes out up to five leading zeros, which a reader would have to count.
    for zeros in (4, 5) if digits else ():
        if ((abs(values) < 10.0**-zeros) & (abs(values) > 0.9 * 10.0 ** -(zeros + 1))).any():
            cells = pc.replace_substring_regex(cells, rf"^(-?)0\.0{{{zeros}}}([1-9])(\d*)$", rf"\1\2.\3e-{zeros + 1}")
            cells = pc.replace_substring(cells, ".e", "e")
    if not np.isfinite(values).all():
        for word, spelling in special.items():
            cells = pc.if_else(pc.equal(cells, of([word])[0]), of([spelling])[0], cells)
    return cells


def padded(cells: Cells, right: bool) -> tuple[Cells, int]:
    """The cells padded to one width on a terminal, and that width."""
    if not pc.string_is_ascii(cells).false_count:
        widest = pc.max(pc.binary_length(cells)).as_py()
        return (pc.ascii_lpad if right else pc.ascii_rpad)(cells, widest), widest
    texts = cells.to_pylist()
    widths = list(map(width, texts))
    widest, pad = max(widths), str.rjust if right else str.ljust
    return of([pad(text, widest + len(text) - own) for text, own in zip(texts, widths, strict=True)]), widest


def rows(columns: Sequence[Cells], before: Sequence[str], after: str = "") -> Cells:
    """The columns side by side, each behind its text in ``before``."""
    *starts, end, nothing = of([*before, after, ""])
    parts = [part for pair in zip(starts, columns, strict=True) for part in pair]
    return pc.binary_join_element_wise(*parts, end, nothing)


def lines(cells: Cells, end: str = "\n") -> str:
    """One text of all the cells, each followed by ``end``."""
    ended = rows([cells], [""], end)
    size = pc.sum(pc.binary_length(ended)).as_py()
    return str(memoryview(ended.buffers()[2])[:size], "utf-8") if size else ""


def _arrow(values: np.ndarray) -> pa.Array:
    values = np.ascontiguousarray(values)
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(values)])


def _rounded(values: np.ndarray, digits: int) -> np.ndarray:
    values = values.astype(float)
    size = np.where(np.isfinite(values) & (values != 0), np.abs(values), 1.0)
    decimals = digits - 1 - np.floor(np.log10(size)).astype(int)
    # A whole number over an exact power of ten is the float nearest to the decimal. Powers above 1e22 are not exact.
    scale = np.array([float(10**power) for power in range(23)])[np.clip(decimals, 0, 22)]
    rounded = np.rint(values * scale) / scale
    extreme = (decimals > 22) | (size >= 1e10)
    rounded[extreme] = [float(f"{value:.{digits}g}") for value in values[extreme]]
    return rounded


def width(text: str) -> int:
    """The number of columns that a text takes on a terminal."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(unicodedata.category(character) in ("Mn", "Cf") for character in text)
