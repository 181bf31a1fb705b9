"""Opens the file, workbook or frame that the user names, by its content and not its suffix, within limits on size."""

import os
import sys
from collections.abc import Collection, Mapping
from typing import Any

from jaxcensor._reader import examples
from jaxcensor._reader.delimited import read_delimited
from jaxcensor._reader.frames import read_frame, read_parquet
from jaxcensor._reader.sheet import Sheet
from jaxcensor._reader.workbook import read_workbook

MAX_BYTES = 2**30
MAX_ROWS = 50_000_000


def open_sheet(
    source: Any, wanted: Collection[str], *, sheet: str | None, encoding: str | None, decimal: str | None
) -> Sheet:
    """The cells of a path, ``-``, ``example:NAME``, an open file, a frame or a mapping of columns."""
    if isinstance(source, Mapping) or hasattr(source, "columns"):
        return read_frame(source, first_row=0)
    data = _content(source)
    if isinstance(data, str):
        data, encoding = data.encode(errors="surrogateescape"), None
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, wanted, sheet, MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("the file is an old .xls workbook, or has a password: save it as a plain .xlsx or CSV file")
    if data.startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")):
        raise ValueError("the file is compressed: unpack it, or pipe it in and give - as the file")
    if sheet is not None:
        raise ValueError("--sheet is for workbooks, and this file is not one")
    return read_parquet(data, MAX_ROWS) if data.startswith(b"PAR1") else read_delimited(data, wanted, encoding, decimal)


def _content(source: Any) -> bytes | str:
    too_large = ValueError(f"the file is larger than the limit of {MAX_BYTES:,} bytes: split it, or count equal rows")
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    elif isinstance(source, str) and source.startswith("example:"):
        source = examples.path(source.removeprefix("example:"), ".csv")
    if isinstance(source, str | os.PathLike):
        if os.stat(source).st_size > MAX_BYTES:
            raise too_large
        with open(source, "rb") as file:
            return _content(file)
    if not hasattr(source, "read"):
        raise ValueError(f"source must be a path, an open file or a data frame, got {type(source).__name__}")
    pieces, size = [], 0
    while piece := source.read(2**26):
        pieces.append(piece)
        if (size := size + len(piece)) > MAX_BYTES:
            raise too_large
    return piece.join(pieces)
