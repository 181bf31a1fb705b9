"""SAS data sets (.sas7bdat) and transport files (.xpt)."""

import codecs
import contextlib
import io
import re
import struct
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxcensor._reader.decoding import decode_cells
from jaxcensor._reader.sheet import Column, Sheet, assemble, check_width
from jaxcensor._reader.sources.frames import as_arrow, check_length, refusing_damage

DATA_SET = bytes(12) + b"\xc2\xea\x81\x60"
TRANSPORT = b"HEADER RECORD*******LIB"

_CARD = 80
_SECTION = re.compile(rb"HEADER RECORD\*{7}(MEMB|NAM|OBS).{4,5}HEADER RECORD!{7}")
_MISSING_MARKS = list(b"._ABCDEFGHIJKLMNOPQRSTUVWXYZ")


class _Field(NamedTuple):
    name: bytes
    is_number: bool
    length: int
    form: str


def read_data_set(data: bytes, encoding: str | None, max_rows: int, max_bytes: int) -> Sheet:
    """The sheet of a .sas7bdat file, through pandas."""
    import pandas as pd

    with refusing_damage("SAS"):
        reader: Any = pd.read_sas(io.BytesIO(data), format="sas7bdat", encoding=None, iterator=True)
        rows, row_length = reader.row_count, reader.row_length
    check_length(rows, max_rows)
    check_width(len(reader.column_names))
    if rows * row_length > max_bytes:
        raise ValueError(f"the SAS file unpacks to more than the limit of {max_bytes:,} bytes: keep fewer columns")
    with refusing_damage("SAS"):
        if len(frame := reader.read()) != rows:
            raise EOFError(f"it holds {len(frame):,} of its {rows:,} rows")
    declared = None
    with contextlib.suppress(LookupError):
        declared = codecs.lookup(reader.inferred_encoding).name
    # Text that passes for UTF-8 or Western needs no name, and a file's own is often just its writer's default.
    encoding = encoding or (None if declared in ("utf-8", "ascii", "iso8859-1", "cp1252") else declared)
    return _sheet([(name.encode("latin-1"), values.to_numpy()) for name, values in frame.items()], encoding)


def read_transport(data: bytes, encoding: str | None, max_rows: int) -> Sheet:
    """The sheet of an .xpt file. pandas reads only version 5, takes 0 for 5e-79, and loses rows that end in blanks."""
    sections = [match for match in _SECTION.finditer(data) if match.start() % _CARD == 0]
    if (members := sum(match[1] == b"MEMB" for match in sections)) > 1:
        raise ValueError(f"the SAS transport file holds {members} data sets: save the one with the lifetimes alone")
    with refusing_damage("SAS"):
        starts = {match[1]: match.start() + _CARD for match in sections}
        if len(starts) < 3 or len(data) % _CARD:
            raise EOFError("it is cut short")
        fields = _fields(data, starts[b"MEMB"], starts[b"NAM"])
        body = data[starts[b"OBS"] :]
        record = np.dtype([("", np.uint8, (field.length,)) for field in fields])
        # The number of rows is not stored: they end where only blanks fill the last card.
        records = np.frombuffer(body, record, -(-len(body.rstrip(b" ")) // record.itemsize))
    check_length(len(records), max_rows)
    columns = [(field.name, _values(records[f"f{place}"], field)) for place, field in enumerate(fields)]
    return _sheet(columns, encoding)


def _fields(data: bytes, member: int, start: int) -> list[_Field]:
    size, count = int(data[member - 6 : member - 2]), int(data[start - 27 : start - 22])
    has_long_names = data.startswith(TRANSPORT + b"V8")
    fields = []
    for place in range(count):
        kind, length, name, form, long_name = struct.unpack_from(">h2xh2x8s40x8s24x32s", data, start + place * size)
        if kind not in (1, 2) or length < 1 or (kind == 1 and length > 8):
            raise ValueError(f"column {place + 1} has no valid type")
        name = (has_long_names and long_name.strip(b"\0 ")) or name
        fields.append(
            _Field(name, kind == 1, length, form.strip(b"\0 ").decode("latin-1").upper().rstrip("0123456789."))
        )
    return fields


def _values(stored: np.ndarray, field: _Field) -> np.ndarray:
    """A column from its bytes. A number is IBM's: a sign, a power of 16, and a fraction of up to seven bytes."""
    from pandas.io.sas.sas_constants import sas_date_formats, sas_datetime_formats

    if not field.is_number:
        return stored.copy().view(f"S{field.length}")[:, 0].astype(object)
    padded = np.zeros((len(stored), 8), np.uint8)
    padded[:, 1 : field.length] = stored[:, 1:]
    first, fraction = stored[:, 0].astype(int), padded.view(">u8")[:, 0]
    values = np.where(first < 128, 1, -1) * np.ldexp(fraction.astype(float), 4 * (first % 128 - 64) - 56)
    values[(fraction == 0) & np.isin(first, _MISSING_MARKS)] = np.nan
    if field.form not in (*sas_date_formats, *sas_datetime_formats):
        return values
    milliseconds = np.round(values * (86_400_000 if field.form in sas_date_formats else 1000))
    # Beyond three thousand years it is no date.
    return np.datetime64("1960-01-01") + np.where(abs(milliseconds) < 1e14, milliseconds, np.nan).astype("m8[ms]")


def _sheet(stored: list[tuple[bytes, np.ndarray]], encoding: str | None) -> Sheet:
    names, notes = decode_cells([name for name, _ in stored], encoding)
    columns = []
    for name, (_, values) in zip(names, stored, strict=True):
        if values.dtype == object:
            encoded = pa.array(values, pa.binary(), from_pandas=True).dictionary_encode()
            texts, assumed = decode_cells(encoded.dictionary.to_pylist(), encoding)
            columns.append(Column(name, pa.array(texts, pa.string()).take(encoded.indices)))
            notes += assumed
        else:
            columns.append(Column(name, as_arrow(values)))
    return assemble(columns, 1, list(dict.fromkeys(notes)))
