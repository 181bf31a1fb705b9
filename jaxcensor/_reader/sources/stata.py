"""Stata's .dta files, through pandas. A column of labelled codes keeps both its numbers and its words."""

import dataclasses
import io
import re
import shlex
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from jaxcensor._reader import events, names
from jaxcensor._reader.decoding import decode_cells
from jaxcensor._reader.sheet import Column, Sheet, assemble, check_width
from jaxcensor._reader.sources.frames import as_arrow, check_length, refusing_damage

SIGNATURE = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00")

_AMOUNTS = ("time", "entry", "count", "start", "end", "exposure")


def read_stata(data: bytes, wanted: Collection[str], encoding: str | None, max_rows: int) -> Sheet:
    """The sheet of a Stata file. ``wanted`` holds the stems of the column names that the user gave."""
    from pandas.io.stata import StataReader

    with (
        refusing_damage("Stata"),
        StataReader(io.BytesIO(data), convert_categoricals=False, chunksize=max_rows + 1) as opened,
    ):
        reader: Any = opened
        if data.startswith(b"<") and b"</stata_dta>" not in data[-100:]:
            raise EOFError("its end is missing")
        frame = next(reader, None)
        # No public attribute tells which set of labels belongs to which column.
        sets, set_names = reader.value_labels(), reader._lbllist  # noqa: SLF001
    if frame is None:
        return assemble([], 1)
    check_length(len(frame), max_rows)
    check_width(frame.shape[1])
    is_unicode = re.match(rb"<stata_dta><header><release>(?!117)", data) is not None
    notes: list[str] = []

    def recoded(texts: list[str]) -> list[str]:
        """Before Stata 14 a file did not name its encoding, and pandas takes it for Latin-1."""
        if is_unicode:
            return texts
        texts, assumed = decode_cells([text.encode("latin-1", "replace") for text in texts], encoding)
        notes.extend(assumed)
        return texts

    columns = []
    for name, (_, values), set_name in zip(recoded(list(frame)), frame.items(), set_names, strict=True):
        cells = as_arrow(_as_typed(values.to_numpy()) if values.dtype == np.float32 else values)
        if values.dtype.kind == "O" and pa.types.is_string(cells.type):
            encoded = cells.dictionary_encode()
            cells = pa.array(recoded(encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)
        column = Column(name, cells)
        if values.dtype.kind in "if" and (labels := sets.get(set_name)):
            column, doubts = _labelled(
                column, dict(zip(map(str, labels), recoded(list(labels.values())), strict=True)), wanted
            )
            notes += doubts
        columns.append(column)
    return assemble(columns, 1, list(dict.fromkeys(notes)))


def _as_typed(values: np.ndarray) -> np.ndarray:
    """Numbers of single precision as they were typed: 0.1, and not 0.10000000149."""
    shortest = pa.array(values).cast(pa.string()).cast(pa.float64()).to_numpy()
    return np.where(values == np.floor(values), values, shortest)


def _labelled(column: Column, labels: Mapping[str, str], wanted: Collection[str]) -> tuple[Column, list[str]]:
    """The column with the labels of its codes, and warnings of those that may be misread."""
    codes = list(filter(None, column.distinct[0]))
    if not (used := {code: label for code in codes if (label := labels.get(code, "").strip())}):
        return column, []
    stem, bare = names.stem(column.name), [code for code in codes if code not in used]
    is_named = lambda *roles: any(stem in tier for role in roles for tier in names.OBVIOUS[role])
    notes = []
    if bare and (is_named(*_AMOUNTS) or stem in wanted):
        code, label = next(iter(used.items()))
        notes.append(
            f"warning: only some values of column {column.name!r} have labels, such as {code} for "
            f"{label!r}. A time or a count is read by its number."
        )
    if is_named(*_AMOUNTS):
        return column, notes
    if is_named("cause") and not events.says_censored(used.get("0", "")):
        flags = f"--cause {column.typed} --censored {shlex.quote(column.name + '=' + used['0'])}"
        notes.append(
            f"warning: in column {column.name!r}, 0 is labelled {used['0']!r}, which is read as a cause. "
            f"If it marks the survivors, and no other column does, give {flags}."
        )
    if bare and events.looks_like_status(dataclasses.replace(column, value_labels=used)):
        # Beside 2 for "dead", a bare 1 is no failure; beside 1 for "alive", a bare 0 is no survivor.
        zero_is_plain = is_named("censored") or not all(map(events.says_censored, used.values()))
        used |= {code: f"code {code}" for code in bare if code != "0" or not zero_is_plain}
    return dataclasses.replace(column, value_labels=used), notes
