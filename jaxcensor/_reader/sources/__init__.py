"""Opens the file, workbook or frame that the user names, by its content and not its suffix, within limits on size."""

import bz2
import contextlib
import lzma
import os
import re
import sys
import zlib
from collections.abc import Collection, Mapping
from typing import Any

from jaxcensor._reader import examples
from jaxcensor._reader.sheet import Sheet
from jaxcensor._reader.sources import sas, stata
from jaxcensor._reader.sources.delimited import read_delimited
from jaxcensor._reader.sources.frames import read_frame, read_parquet
from jaxcensor._reader.sources.workbook import read_workbook

MAX_BYTES = 2**30
MAX_ROWS = 50_000_000

# How the files that are not read begin, and what to do with each.
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or has a password: save it as a plain .xlsx or CSV file",
    rb"\$FL[23]@\(#\)|.{0,300}SPSS PORT FILE": "an SPSS data file: save it from SPSS as CSV, .xlsx or Stata",
    rb"RD[ABX][23]\n|[XB]\n\0\0\0[\2\3]": "an R data file: save its table from R with write.csv",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file: save it from SAS as .sas7bdat, or with the XPORT engine",
    rb"\x1f\x8b|BZh9|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed: unpack it, or pipe it in and give - as the file",
}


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
    _refuse_other_formats(data)
    if sheet is not None:
        raise ValueError("--sheet is for workbooks, and this file is not one")
    if data.startswith(b"PAR1"):
        return read_parquet(data, MAX_ROWS)
    if stata.SIGNATURE.match(data):
        return stata.read_stata(data, wanted, encoding, MAX_ROWS)
    if data.startswith(sas.DATA_SET):
        return sas.read_data_set(data, encoding, MAX_ROWS, MAX_BYTES)
    if data.startswith(sas.TRANSPORT):
        return sas.read_transport(data, encoding, MAX_ROWS)
    return read_delimited(data, wanted, encoding, decimal)


def _refuse_other_formats(data: bytes) -> None:
    starts = [data[:400]]
    # R packs its files, and unpacking one would not help.
    for unpacker in (zlib.decompressobj(31), bz2.BZ2Decompressor(), lzma.LZMADecompressor(lzma.FORMAT_XZ)):
        with contextlib.suppress(zlib.error, OSError, lzma.LZMAError):
            starts.append(unpacker.decompress(data[: 2**20], 400))
    for signature, kind in _REFUSED.items():
        if any(re.match(signature, start, re.DOTALL) for start in starts):
            raise ValueError(f"the file is {kind}")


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
